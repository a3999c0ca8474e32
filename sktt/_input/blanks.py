"""Leave out the rows and columns without any value that spreadsheets put into a file."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sktt._input.column import Column, is_missing
from sktt._input.containers import as_array
from sktt._input.quantity import MAX_EXACT_INTEGER
from sktt._input.table import Table, is_table
from sktt._input.targets import check_weights
from sktt._utils.typing import Flags, Floats, Ints
from sktt._utils.warnings import DataWarning, warn

# A warning names at most this many empty columns, to stay readable.
_MAX_COLUMNS_SHOWN = 5


def disregard_empty_rows(X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any, Any]:
    """Return X, y and the weights so that rows with no value in X or y do not count, and warn.

    Such a row is not removed. It becomes a copy of the first row that is not empty, with a weight
    of zero, so that all rows keep their numbers in messages and in the user's splits.

    If no row is empty, the arguments are returned as they are. So they are if they are malformed,
    since the readers that come next word those errors better. Otherwise X comes back as a `Table`.

    Lazy arguments must have passed through `in_memory` together, since each is read by itself here.
    """
    unchanged = X, y, sample_weight

    # 1. Find the rows without a response. Usually there are none, and X need not be read.
    try:
        response = Table.read(y) if is_table(y) else as_array(y)
    except ValueError:
        return unchanged
    is_empty = _rows_without_response(response)
    if not is_empty.any():
        return unchanged

    # 2. Of those, keep the ones that have no value in X either.
    table = Table.read(X)
    if len(table) != len(is_empty):
        return unchanged
    for column in table.columns:
        is_empty &= _are_missing(column.values)
    if not is_empty.any() or is_empty.all():
        return unchanged
    warn(
        f"{is_empty.sum()} rows have no value at all, and are left out. The first is row "
        f"{is_empty.argmax()}. To be rid of them, call dropna(how='all') on the table.",
        DataWarning,
    )

    # 3. Fill them in, and take their weight away.
    first_filled_row = is_empty.argmin()
    source_rows = np.where(is_empty, first_filled_row, np.arange(len(table)))
    X = replace(table, columns=[_take_and_retype(column, source_rows) for column in table.columns])
    if isinstance(response, Table):
        y = replace(response, columns=[column.take(source_rows) for column in response.columns])
    else:
        y = response[source_rows]
    return X, y, _weights_without(is_empty, sample_weight)


def empty_columns(table: Table) -> list[int]:
    """Return the positions of the columns without any value, and warn that they are left out.

    If all columns are empty, none is returned, since nothing would be left to fit.
    """
    positions = [k for k, column in enumerate(table.columns) if _is_empty(column)]
    if not positions or len(positions) == len(table.columns):
        return []
    labels = ", ".join(table.columns[k].label for k in positions[:_MAX_COLUMNS_SHOWN])
    if len(positions) > _MAX_COLUMNS_SHOWN:
        labels += f" and {len(positions) - _MAX_COLUMNS_SHOWN} more"
    warn(f"X has no value at all in {labels}, which is left out. Drop it.", DataWarning)
    return positions


def _are_missing(values: NDArray[Any]) -> Flags:
    """Return, in the shape of `values`, whether each cell is missing or masked."""
    if values.dtype.kind == "O":
        return np.frompyfunc(is_missing, nin=1, nout=1)(values).astype(bool)
    is_nan = values != values  # Unlike `np.isnan`, this works for every type.
    return np.ma.filled(is_nan, fill_value=True)


def _is_empty(column: Column) -> bool:
    # The first cell nearly always settles it, and spares a pass over the column.
    return bool(_are_missing(column.values[:1]).all() and _are_missing(column.values).all())


def _rows_without_response(response: Table | NDArray[Any]) -> Flags:
    """Return whether each row lacks all of its outputs. A response without rows gives no flags."""
    if isinstance(response, Table):
        is_missing_by_output = [_are_missing(column.values) for column in response.columns]
        return np.all(is_missing_by_output, axis=0)
    if response.ndim == 0 or response.size == 0:
        return np.zeros(0, bool)
    is_missing_by_row = _are_missing(response).reshape(len(response), -1)
    return np.asarray(is_missing_by_row.all(axis=1))


def _take_and_retype(column: Column, rows: Ints) -> Column:
    """Return these rows of a column, in the type that it would have had without its empty cells.

    Those make floats of a column of integers, and objects of a column of booleans. The original
    type is not known, so any column of floats that are all whole is taken for one of integers.
    """
    values = column.values[rows]
    if values.dtype.kind == "f":
        if (np.abs(values) < MAX_EXACT_INTEGER).all() and not (values % 1).any():
            values = values.astype(np.int64)
    elif values.dtype.kind == "O":
        values = Column.read(values.tolist(), column.label).values
    return replace(column, values=values)


def _weights_without(is_empty: Flags, sample_weight: Any) -> Floats | None:
    """Return the checked weights, with 0 in the empty rows, where the user's may be missing."""
    weights = np.array(1.0) if sample_weight is None else as_array(sample_weight)
    if weights.ndim == 0 or weights.shape == is_empty.shape:  # The check refuses other shapes.
        weights = np.ma.where(is_empty, 0, weights)  # The check must see any masked weights.
    return check_weights(weights, len(is_empty))
