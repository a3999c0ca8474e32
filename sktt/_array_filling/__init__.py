"""Filling the holes of a whole array."""

from sktt._array_filling.complete import complete

__all__ = ["complete"]
