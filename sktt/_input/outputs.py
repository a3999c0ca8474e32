"""Read a response that may have several outputs, and match outputs by their names.

An *output* is one column of y. If there are several, a row may lack some of them, which NaN marks.
A single output must be finite in every row.
"""

from __future__ import annotations

import numbers
from typing import Any, NamedTuple

import numpy as np

from sktt._input.containers import as_array
from sktt._input.outliers import warn_about_response
from sktt._input.table import Table, is_table
from sktt._input.targets import as_numbers, check_targets
from sktt._utils.typing import Floats

# At most this many outputs are searched for outliers, which bounds the cost for a whole curve or
# field. A failed run spoils all of its outputs, so these stand for the rest.
_MAX_OUTPUTS_SCREENED = 200


class Outputs(NamedTuple):
    """A response that has been read."""

    #: Of shape (n_samples,) or, with NaN for what was not measured, (n_samples, n_outputs >= 2).
    values: Floats
    #: The names of several outputs. None if they have none, or if there is only one.
    names: list[Any] | None


def has_several_outputs(y: Any) -> bool:
    """Return whether y has two or more columns. A lazy frame or array is not computed for this."""
    if hasattr(y, "collect_schema"):  # a frame of polars
        return len(y.collect_schema()) > 1
    if is_table(y):  # The shape of a lazy frame would count its rows.
        columns = y.columns if hasattr(y, "columns") else Table.read(y).columns
        return len(columns) > 1
    try:
        shape = y.shape if hasattr(y, "shape") else as_array(y).shape
    except ValueError:
        raise ValueError("The rows of y differ in length. Mark what is missing with NaN.") from None
    return len(shape) == 2 and shape[1] > 1


def read_outputs(y: Any, n_samples: int) -> Outputs:
    """Read a response with one or several outputs, which must have `n_samples` rows."""
    if not has_several_outputs(y):
        return Outputs(check_targets(y, n_samples), names=None)
    if is_table(y) or hasattr(y, "coords"):  # The coordinates of a DataArray may be names.
        values, names = _outputs_from_table(Table.read(y))
    else:
        values = as_numbers(as_array(y), "y")
        names = None

    if len(values) != n_samples:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {n_samples} rows and y has shape "
            f"{values.shape}. Give one row of outputs per row."
        )
    infinite_cells = np.argwhere(np.isinf(values))
    if len(infinite_cells):
        row, k = infinite_cells[0]
        raise ValueError(
            f"Input y contains infinity, first in row {row} of {_output_label(names, k)}. "
            "Mark what was not measured with NaN."
        )
    return Outputs(values, names)


def observed_outputs(y: Any, predicted: Floats, names: list[Any] | None) -> Floats:
    """Read the true values that a prediction is to be compared with.

    `names` are those of the predicted outputs. If y has names too, its columns are put in their
    order.
    """
    observed, observed_names = read_outputs(y, len(predicted))
    if observed.size != predicted.size:
        raise ValueError(f"y has shape {observed.shape}, and the prediction {predicted.shape}.")
    if names and observed_names:
        return observed[:, match_outputs(names, observed_names, "Name them as in fit.")]
    return observed


def require_measured(outputs: Outputs, weights: Floats | None) -> None:
    """Raise if one of several outputs is NaN in every row that has a positive weight."""
    values = outputs.values if weights is None else outputs.values[weights > 0]
    unmeasured = np.flatnonzero(np.isnan(values).all(axis=0))
    if len(unmeasured):
        label = _output_label(outputs.names, unmeasured[0])
        raise ValueError(
            f"y has no measurement of {label}: it is NaN in every row that counts. "
            "Drop that output."
        )


def warn_about_outputs(outputs: Outputs, weights: Floats | None) -> None:
    """Warn about outliers in the first of several outputs that has any.

    A failed run spoils all of its outputs, so one warning is enough. Rows without weight are
    ignored.
    """
    n_outputs = outputs.values.shape[1]
    n_screened = min(n_outputs, _MAX_OUTPUTS_SCREENED)
    screened = np.unique(np.linspace(0, n_outputs - 1, n_screened).astype(int))
    for k in screened:
        column = outputs.values[:, k]
        is_counted = ~np.isnan(column)
        if weights is not None:
            is_counted &= weights > 0
        rows = np.flatnonzero(is_counted)
        has_warned = warn_about_response(
            column[rows], rows, subject=f"y's {_output_label(outputs.names, k)}"
        )
        if has_warned:
            return


def means_and_spreads(values: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the standard deviation of each column of `values`, ignoring NaN.

    Both are computed on values that are mapped to [0, 1]. So nothing overflows, even near the
    largest float, and the standard deviation of a constant output is exactly 0.
    """
    low = np.nanmin(values, axis=0)
    high = np.nanmax(values, axis=0)
    half_range = high / 2 - low / 2  # The whole range might overflow.
    scaled = (values / 2 - low / 2) / np.where(half_range > 0, half_range, 1)

    half_rise = half_range * np.nanmean(scaled, axis=0)  # This is half the way from low to mean.
    means = low + half_rise + half_rise
    spreads = 2 * np.nanstd(scaled, axis=0) * half_range
    return means, spreads


def have_same_names(known: list[Any], names: list[Any]) -> bool:
    """Return whether two lists name the same outputs, in any order."""
    return sorted(_as_text(known)) == sorted(_as_text(names))


def match_outputs(known: list[Any], names: list[Any], advice: str) -> list[int]:
    """Return the position among `names` of each of the `known` outputs.

    Outputs may have been reordered, and are then matched by name. Or they may have been renamed,
    and are then matched by position. Both at once would be a guess, and raise an error that ends in
    `advice`. So does another number of outputs.
    """
    old_names = _as_text(known)
    new_names = _as_text(names)
    if old_names != new_names and have_same_names(known, names):
        return [new_names.index(name) for name in old_names]
    has_moved = any(old != new and old in new_names for old, new in zip(old_names, new_names))
    if has_moved or len(new_names) != len(old_names):
        raise ValueError(f"The outputs are {names}, and earlier they were {known}. {advice}")
    return list(range(len(new_names)))


def _as_text(names: list[Any]) -> list[str]:
    """Return names in a form that survives a CSV file, so that 100, 100.0 and "100" are one name.

    Numbers keep 14 digits, since a spreadsheet may round away the last few of a float's 17.
    """
    texts = []
    for name in names:
        is_number = isinstance(name, numbers.Real) and not isinstance(name, bool)
        texts.append(f"{float(name):.14g}" if is_number else str(name))
    return texts


def _output_label(names: list[Any] | None, k: int) -> str:
    """Return what a message calls output k: "output 'yield'", or "output 3" if it has no name."""
    return f"output {k}" if names is None else f"output {names[k]!r}"


def _outputs_from_table(table: Table) -> Outputs:
    """Convert each column to floats by itself, so that an error can name the output at fault."""
    names = table.names
    if names and len(set(names)) < len(names):
        raise ValueError(f"y has a name twice in {names}. Give each output its own.")
    columns = [
        as_numbers(column.values, f"y's {_output_label(names, k)}")
        for k, column in enumerate(table.columns)
    ]
    return Outputs(np.column_stack(columns), names)
