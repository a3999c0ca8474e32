"""Grid indices as users bring them, turned into what the kernels take."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from sktt._input.column import is_missing
from sktt._input.names import column_label
from sktt._input.table import Table, as_matrix, is_plain_array
from sktt._kernels.rows import narrow
from sktt._utils.memory import TooLargeError
from sktt._utils.typing import Ints

LARGEST_INDEX = 2**31 - 2
ENCODING_ADVICE = "Number the levels 0, 1, 2, ... first, for example with OrdinalEncoder."


def _refuse_indices(names: list[Any] | None, columns: Iterable[NDArray[Any]]) -> NoReturn:
    for k, column in enumerate(columns):
        if column.dtype.kind in "iuf":
            with np.errstate(invalid="ignore"):
                column = column[~((column >= 0) & (column < LARGEST_INDEX) & (column % 1 == 0))]
        for value in column:
            found = f"X has {value} in {column_label(names, k)}"
            if is_missing(value):
                raise ValueError(f"{found}: missing values (NaN) are not indices. Drop those rows.")
            if isinstance(value, str | bytes):
                raise ValueError(
                    f"{found}, a string, where an integer index is needed. {ENCODING_ADVICE}"
                )
            if isinstance(value, dict | list | set):
                raise TypeError(f"{found}: the argument must be a string or a real number.")
            if not issubclass(type(value), numbers.Real | np.bool_) or isinstance(
                value, np.timedelta64
            ):
                raise ValueError(f"{found}, where an integer index is needed. {ENCODING_ADVICE}")
            if value in (np.inf, -np.inf):
                raise ValueError(f"{found}: infinity is not an index. Drop those rows.")
            if value < 0:
                raise ValueError(
                    f"Negative values in data are not indices: {found}. {ENCODING_ADVICE}"
                )
            if value % 1:
                raise ValueError(
                    f"{found}, which is not a whole number. Bin it with "
                    "KBinsDiscretizer(encode='ordinal'), or use TTRegressor for real inputs."
                )
            if int(value) > LARGEST_INDEX:
                raise TooLargeError(
                    f"{found}: a mode that large cannot fit in memory. {ENCODING_ADVICE}"
                )
    raise ValueError(f"X does not hold integer indices. {ENCODING_ADVICE}")


def _as_numbers(column: NDArray[Any]) -> NDArray[Any] | None:
    if column.dtype.kind == "O":
        kinds = set(map(type, column.flat))
        if np.timedelta64 in kinds or not all(
            issubclass(k, numbers.Real | np.bool_) for k in kinds
        ):
            return None
    elif column.dtype.kind not in "biuf":
        return None
    try:
        return column if column.dtype in (np.int32, np.int64) else column.astype(float, copy=False)
    except OverflowError:
        return None


class Indices(NamedTuple):
    #: int32, of shape (n_samples, d). It may be the user's own array, so it is never written to.
    values: Ints
    largest: Ints
    names: list[Any] | None

    def require_within(self, shape: Sequence[int], mend: str) -> None:
        check_within(self.names, self.largest, shape, mend)


def read_indices(
    X: Any, n_threads: int, *, allow_empty: bool = False, expected: Sequence[Any] | None = None
) -> Indices:
    """`expected` are the names that the keys of dicts are put in the order of."""
    names = None
    columns: Any
    if is_plain_array(X):
        columns = as_matrix(X, allow_empty=allow_empty).T
        source = _as_numbers(columns.T)
    else:
        table = Table.read(X, allow_empty=allow_empty, expected=expected)
        names, columns = table.names, [column.values for column in table.columns]
        parts = [each for each in map(_as_numbers, columns) if each is not None]
        source = np.column_stack(parts) if len(parts) == len(columns) else None
    if source is None:
        _refuse_indices(names, columns)
    if not source.flags.c_contiguous or not source.flags.aligned:
        source = source.copy()
    indices = source if source.dtype == np.int32 else np.empty(source.shape, np.int32)
    largest = narrow(source, indices, n_threads)
    if largest is None:
        _refuse_indices(names, columns)
    return Indices(indices, largest, names)


def check_within(names: list[Any] | None, largest: Ints, shape: Sequence[int], mend: str) -> None:
    if len(largest) != len(shape):
        raise ValueError(
            f"X has {len(largest)} columns, but the shape has {len(shape)} modes. "
            "Give one column per mode."
        )
    for k in np.flatnonzero(largest >= np.asarray(shape)).tolist():
        raise ValueError(
            f"X has the index {largest[k]} in {column_label(names, k)}, outside the shape: that "
            f"mode has size {shape[k]} and indices start at 0. {mend}"
        )


ENCODE = ENCODING_ADVICE  # SHIM
