"""The sections of ``speed.py``, which measure time and memory.

A machine's speed drifts, so most sections time sktt in turns with something that does not change:
teneva, scikit-learn's Gaussian process, BLAS, or sktt itself on one thread.
"""
