"""The rows and columns without any value that spreadsheets leave in a file."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from sktt._input.column import Column, is_missing
from sktt._input.containers import as_array
from sktt._input.table import Table, is_table
from sktt._input.targets import check_weights
from sktt._utils.typing import Flags, Ints
from sktt._utils.warnings import DataWarning, warn


def _are_missing(values: Any) -> Flags:
    if values.dtype.kind == "O":
        return np.frompyfunc(is_missing, 1, 1)(values).astype(bool)
    return np.ma.filled(values != values, True)


def _rows_of(column: Column, rows: Ints) -> Column:
    """In the type that it would have had without its blanks, which made floats of integers."""
    values = column.values[rows]
    if values.dtype.kind == "f" and (np.abs(values) < 2**53).all() and not (values % 1).any():
        values = values.astype(np.int64)
    elif values.dtype.kind == "O":
        values = Column.read(values.tolist(), column.label).values
    return replace(column, values=values)


def without_empty_rows(X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any, Any]:
    """Each becomes a copy of another row, with no weight, so that all rows keep their numbers."""
    try:
        response = Table.read(y) if is_table(y) else None
        parts = [each.values for each in response.columns] if response else [as_array(y)]
    except ValueError:  # the reader of y words this better
        return X, y, sample_weight
    if not all(part.ndim and part.size for part in parts):
        return X, y, sample_weight
    is_empty = np.all([_are_missing(p).reshape(len(p), -1).all(axis=1) for p in parts], axis=0)
    if not is_empty.any() or len(table := Table.read(X)) != len(is_empty):
        return X, y, sample_weight
    is_empty &= np.all([_are_missing(each.values) for each in table.columns], axis=0)
    if not is_empty.any() or is_empty.all():
        return X, y, sample_weight
    warn(
        f"{is_empty.sum()} rows have no value at all, and are left out. The first is row "
        f"{is_empty.argmax()}. To be rid of them, call dropna(how='all') on the table.",
        DataWarning,
    )
    rows = np.where(is_empty, is_empty.argmin(), np.arange(len(table)))
    if response:
        y = replace(response, columns=[each.take(rows) for each in response.columns])
    weights = 1.0 if sample_weight is None else as_array(sample_weight)
    if np.shape(weights) == is_empty.shape or not np.ndim(weights):
        weights = np.where(is_empty, 0, weights)
    X = replace(table, columns=[_rows_of(each, rows) for each in table.columns])
    return X, y if response else parts[0][rows], check_weights(weights, len(rows))


def empty_columns(table: Table) -> list[int]:
    """Unless all of them are."""
    found = [
        k
        for k, each in enumerate(table.columns)
        if _are_missing(each.values[:1]).all() and _are_missing(each.values).all()
    ]
    if len(found) in (0, len(table.columns)):
        return []
    labels = ", ".join(table.columns[k].label for k in found[:5])
    warn(f"X has no value at all in {labels}, which is left out. Drop it.", DataWarning)
    return found
