"""Recognise the containers of optional libraries, without importing those libraries.

sktt depends on none of pandas, xarray, Arrow and Dask. Their objects are told by their attributes,
which also lets in subclasses and libraries that imitate them.
"""

from __future__ import annotations


def is_xarray(container: object) -> bool:
    """Return whether this is an xarray DataArray or Dataset."""
    return hasattr(container, "coords") and hasattr(container, "dims")


def is_pandas_like(container: object) -> bool:
    """Return whether this is a Series or DataFrame of pandas, or of a library that imitates it."""
    return hasattr(container, "iloc")


def library_of(container: object) -> str:
    """Return the name of the top-level package that defines the class of `container`."""
    return type(container).__module__.split(".")[0]
