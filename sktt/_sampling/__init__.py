"""Choosing where to evaluate a function."""

from sktt._sampling.approximate import approximate

__all__ = ["approximate"]
