"""Compiled kernels. They trust their callers: validation happens in the layers above."""
