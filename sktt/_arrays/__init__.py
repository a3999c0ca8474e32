"""Filling the holes of a whole array."""

from sktt._arrays.complete import complete

__all__ = ["complete"]
