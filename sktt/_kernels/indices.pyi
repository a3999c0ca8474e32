"""All arrays of indices, keys and rows are C-contiguous int32, and are trusted to be in bounds."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from sktt._utils.typing import Floats, Ints

_Array = TypeVar("_Array")

def narrow_to_int32(source: NDArray[Any], out: Ints, n_threads: int) -> Ints | None:
    """Copy int32, int64 or float64 to `out`. Return column maxima, or None for a bad index."""

def hash_rows(indices: Ints, seed: int) -> NDArray[np.uint64]: ...
def tally_levels(
    indices: Ints, weights: Floats | None, shape: Sequence[int]
) -> tuple[Floats, Ints]:
    """Return each level's total weight and first row (or -1), both of shape (sum(shape),)."""

def transposed_columns(indices: Ints, start: int, stop: int) -> Ints:
    """Return ``indices[:, start:stop].T`` as a C-contiguous array."""

def number_combinations(
    indices: Ints, shape: Sequence[int], modes: Sequence[int], n_threads: int
) -> Ints:
    """Return one number per row for its levels in `modes`, the first of which varies slowest."""

def take(array: _Array, rows: Ints, n_threads: int) -> _Array:
    """Return ``array[rows]``, or None for None."""

def sort_by_key(keys: Ints, n_keys: int) -> tuple[Ints, Ints, Ints]:
    """Return the stable order, its inverse, and the n_keys + 1 bounds between the keys."""
