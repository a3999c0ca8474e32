"""Choosing where to evaluate a function."""

from sktt._adaptive_sampling.approximate import approximate

__all__ = ["approximate"]
