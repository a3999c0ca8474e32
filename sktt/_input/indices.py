"""Turn the grid indices that users bring into the int32 matrix that the compiled kernels take.

Each row of X is the index of one entry of a tensor, and each column belongs to one mode (axis).
Valid input is checked and converted in one compiled pass. Only if that fails is X searched again in
Python, to tell the user which value is at fault.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from sktt._input.column import is_missing
from sktt._input.names import column_label
from sktt._input.table import Table, as_matrix, is_uniform_array
from sktt._kernels.indices import narrow_to_int32
from sktt._utils.memory import TooLargeError
from sktt._utils.typing import Ints

# The size of a mode is its largest index plus one, and has to fit into an int32 as well.
_MAX_INDEX = 2**31 - 2

#: The end of each error about values that are probably labels, and not indices.
ENCODING_ADVICE = "Number the levels 0, 1, 2, ... first, for example with OrdinalEncoder."


class Indices(NamedTuple):
    """The indices of some entries of a tensor, checked to be whole and not negative."""

    #: C-contiguous int32, of shape (n_samples, n_modes). It may be the user's own array, so it must
    #: never be written to.
    values: Ints
    #: The largest index in each column, of shape (n_modes,).
    largest: Ints
    #: The names of the columns, if they had any.
    names: list[Any] | None

    def require_within(self, shape: Sequence[int], advice: str) -> None:
        """Raise an error that ends in `advice` unless all lie within a tensor of this shape."""
        check_within(self.names, self.largest, shape, advice)


def read_indices(
    X: Any, n_threads: int, *, allow_empty: bool = False, expected: Sequence[Any] | None = None
) -> Indices:
    """Read a table of whole numbers from 0 up, of any numeric type, on `n_threads` threads.

    `allow_empty` and `expected` are those of `Table.read`.
    """
    # 1. Get one matrix of a type that the kernel reads, or None if X does not hold numbers.
    columns: Iterable[NDArray[Any]]
    if is_uniform_array(X):
        names = None
        matrix = as_matrix(X, allow_empty=allow_empty)
        columns = matrix.T
        source = _as_kernel_numbers(matrix)
    else:
        table = Table.read(X, allow_empty=allow_empty, expected=expected)
        names = table.names
        columns = [column.values for column in table.columns]
        source = _stack_as_kernel_numbers(columns)
    if source is None:
        _raise_for_first_bad_index(names, columns)
    if not source.flags.c_contiguous or not source.flags.aligned:
        source = source.copy()

    # 2. The kernel copies it to int32, or only checks it if it is that already. It returns the
    # maximum of each column, or None if it meets a value that is no index.
    indices = source if source.dtype == np.int32 else np.empty(source.shape, np.int32)
    largest = narrow_to_int32(source, indices, n_threads)
    if largest is None:
        _raise_for_first_bad_index(names, columns)
    return Indices(indices, largest, names)


def check_within(names: list[Any] | None, largest: Ints, shape: Sequence[int], advice: str) -> None:
    """Raise unless the `largest` index of each column lies within a tensor of this shape.

    `names` are those of the columns. `advice` ends the error about an index that is too large.
    """
    if len(largest) != len(shape):
        raise ValueError(
            f"X has {len(largest)} columns, but the shape has {len(shape)} modes. "
            "Give one column per mode."
        )
    modes_exceeded = np.flatnonzero(largest >= np.asarray(shape))
    if len(modes_exceeded):
        k = int(modes_exceeded[0])
        raise ValueError(
            f"X has the index {largest[k]} in {column_label(names, k)}, outside the shape: that "
            f"mode has size {shape[k]} and indices start at 0. {advice}"
        )


def _is_real_type(cell_type: type) -> bool:
    """Return whether an index may have this type. NumPy counts its durations among the integers."""
    return issubclass(cell_type, numbers.Real | np.bool_) and cell_type is not np.timedelta64


def _as_kernel_numbers(array: NDArray[Any]) -> NDArray[Any] | None:
    """Return an array as int32, int64 or float64, or None if it cannot be converted to these."""
    if array.dtype.kind == "O":
        cell_types = set(map(type, array.flat))
        if not all(map(_is_real_type, cell_types)):
            return None
    elif array.dtype.kind not in "biuf":
        return None
    if array.dtype in (np.int32, np.int64):
        return array
    try:
        return array.astype(float, copy=False)
    except OverflowError:  # Python's integers can exceed the largest float.
        return None


def _stack_as_kernel_numbers(columns: Iterable[NDArray[Any]]) -> NDArray[Any] | None:
    """Return the columns as one matrix, or None if `_as_kernel_numbers` refuses any of them."""
    converted = []
    for column in columns:
        column_numbers = _as_kernel_numbers(column)
        if column_numbers is None:
            return None
        converted.append(column_numbers)
    return np.column_stack(converted)


def _raise_for_first_bad_index(
    names: list[Any] | None, columns: Iterable[NDArray[Any]]
) -> NoReturn:
    """Search the columns in turn for a value that is no index, and raise an error that names it."""
    for k, column in enumerate(columns):
        suspects = column
        if column.dtype.kind in "iuf":  # Spare the slow loop the values that are surely valid.
            with np.errstate(invalid="ignore"):
                is_valid = (column >= 0) & (column < _MAX_INDEX) & (column % 1 == 0)
            suspects = column[~is_valid]
        for value in suspects:
            _check_index(value, column_label(names, k))
    raise ValueError(f"X does not hold integer indices. {ENCODING_ADVICE}")


def _check_index(value: Any, label: str) -> None:
    """Raise the error that says why a value in the column `label` is no index, if it is none.

    scikit-learn's estimator checks look for some of these phrases, and for the TypeError.
    """
    finding = f"X has {value} in {label}"
    if is_missing(value):
        raise ValueError(f"{finding}: missing values (NaN) are not indices. Drop those rows.")
    if isinstance(value, str | bytes):
        raise ValueError(
            f"{finding}, a string, where an integer index is needed. {ENCODING_ADVICE}"
        )
    if isinstance(value, dict | list | set):
        raise TypeError(f"{finding}: the argument must be a string or a real number.")
    if not _is_real_type(type(value)):
        raise ValueError(f"{finding}, where an integer index is needed. {ENCODING_ADVICE}")
    if value in (np.inf, -np.inf):
        raise ValueError(f"{finding}: infinity is not an index. Drop those rows.")
    if value < 0:
        raise ValueError(f"Negative values in data are not indices: {finding}. {ENCODING_ADVICE}")
    if value % 1:
        raise ValueError(
            f"{finding}, which is not a whole number. Bin it with "
            "KBinsDiscretizer(encode='ordinal'), or use TTRegressor for real inputs."
        )
    if int(value) > _MAX_INDEX:
        raise TooLargeError(f"{finding}: a mode that large cannot fit in memory. {ENCODING_ADVICE}")
