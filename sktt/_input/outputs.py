"""A response with several outputs, of which a row may lack some."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from sktt._input.outliers import warn_about_response
from sktt._input.table import Table, is_table
from sktt._input.targets import as_numbers, check_targets
from sktt._utils.typing import Floats

_MOST_SCREENED = 200


class Outputs(NamedTuple):
    #: Of shape (n_samples,) or, with NaN for what was not measured, (n_samples, n_outputs >= 2).
    values: Floats
    names: list[Any] | None


def output_label(names: list[Any] | None, k: int) -> str:
    return f"output {k}" if names is None else f"output {names[k]!r}"


def has_several_outputs(y: Any) -> bool:
    """Lazy input is not computed for this."""
    if hasattr(y, "columns") and not hasattr(y, "to_numpy"):  # a shape would count the rows
        return len(y.columns) > 1
    if is_table(y):
        return len(y.columns if hasattr(y, "columns") else Table.read(y).columns) > 1
    try:
        shape = y.shape if hasattr(y, "shape") else np.shape(np.asarray(y))
    except ValueError:
        raise ValueError("The rows of y differ in length. Mark what is missing with NaN.") from None
    return len(shape) == 2 and shape[1] > 1


def read_outputs(y: Any, n_samples: int) -> Outputs:
    if not has_several_outputs(y):
        return Outputs(check_targets(y, n_samples), None)
    if is_table(y) or hasattr(y, "coords"):
        table = Table.read(y)
        names, columns = table.names, [column.values for column in table.columns]
        if names and len(set(names)) < len(names):
            raise ValueError(f"y has a name twice in {names}. Give each output its own.")
        values = np.column_stack(
            [as_numbers(each, f"y's {output_label(names, k)}") for k, each in enumerate(columns)]
        )
    else:
        names, values = None, as_numbers(np.ma.getdata(y), "y")
        values = np.where(np.ma.getmaskarray(y), np.nan, values) if np.ma.is_masked(y) else values
    if len(values) != n_samples:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {n_samples} rows and y has shape "
            f"{values.shape}. Give one row of outputs per row."
        )
    for row, k in np.argwhere(np.isinf(values))[:1]:
        raise ValueError(
            f"Input y contains infinity, first in row {row} of {output_label(names, k)}. "
            "Mark what was not measured with NaN."
        )
    return Outputs(values, names)


def require_measured(outputs: Outputs, weights: Floats | None) -> None:
    counted = outputs.values if weights is None else outputs.values[weights > 0]
    for k in np.flatnonzero(np.isnan(counted).all(axis=0))[:1]:
        raise ValueError(
            f"y has no measurement of {output_label(outputs.names, k)}: it is NaN in every row "
            "that counts. Drop that output."
        )


def output_scales(values: Floats) -> tuple[Floats, Floats]:
    """Each output's mean and standard deviation, free of overflow. A constant's is exactly 0."""
    low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    half = high / 2 - low / 2
    scaled = (values / 2 - low / 2) / np.where(half > 0, half, 1)
    means = np.nanmean(scaled, axis=0)
    return low + half * means + half * means, 2 * np.nanstd(scaled, axis=0) * half


def warn_about_outputs(outputs: Outputs, weights: Floats | None) -> None:
    """A failed run spoils all of them, so a few stand for many and one warning is enough."""
    n_outputs = outputs.values.shape[1]
    for k in np.unique(np.linspace(0, n_outputs - 1, min(n_outputs, _MOST_SCREENED)).astype(int)):
        column = outputs.values[:, k]
        rows = np.flatnonzero(~np.isnan(column) & (weights is None or weights > 0))
        if warn_about_response(column[rows], rows, f"y's {output_label(outputs.names, k)}"):
            return
