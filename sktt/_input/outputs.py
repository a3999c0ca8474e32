"""A response with several outputs, of which a row may lack some."""

from __future__ import annotations

import numbers
from typing import Any, NamedTuple

import numpy as np

from sktt._input.containers import as_array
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


def _key(name: Any) -> str:
    """Names are compared as a file would give them back."""
    is_number = isinstance(name, numbers.Real) and not isinstance(name, bool)
    return f"{float(name):.14g}" if is_number else str(name)


def same_names(known: list[Any], names: list[Any]) -> bool:
    return sorted(map(_key, known)) == sorted(map(_key, names))


def places_of(known: list[Any], names: list[Any], mend: str) -> list[int]:
    """Where the `known` outputs are among `names`. Those that were renamed keep their place."""
    before, now = list(map(_key, known)), list(map(_key, names))
    if same_names(known, names) and before != now:
        return list(map(now.index, before))
    if len(now) != len(before) or any(a in now and a != b for a, b in zip(before, now)):
        raise ValueError(f"The outputs are {names}, and earlier they were {known}. {mend}")
    return list(range(len(now)))


def observed_outputs(y: Any, predicted: Floats, names: list[Any] | None) -> Floats:
    """The values to compare a prediction with, in the order of the `names` that it has."""
    observed, given = read_outputs(y, len(predicted))
    if observed.shape != predicted.shape and observed.size != predicted.size:
        raise ValueError(f"y has shape {observed.shape}, and the prediction {predicted.shape}.")
    return (
        observed[:, places_of(names, given, "Name them as in fit.")]
        if names and given
        else observed
    )


def has_several_outputs(y: Any) -> bool:
    """Lazy input is not computed for this."""
    if hasattr(y, "collect_schema"):
        return len(y.collect_schema()) > 1
    if is_table(y):  # the shape of a lazy frame would count its rows
        return len(y.columns if hasattr(y, "columns") else Table.read(y).columns) > 1
    try:
        shape = y.shape if hasattr(y, "shape") else as_array(y).shape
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
        names, values = None, as_numbers(as_array(y), "y")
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


def means_and_spreads(values: Floats) -> tuple[Floats, Floats]:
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


output_scales = means_and_spreads  # SHIM
