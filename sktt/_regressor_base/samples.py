"""Read the arguments of a regressor's `fit` into samples, and warn of what looks wrong in them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sktt._input import label_warnings
from sktt._input.blanks import disregard_empty_rows, empty_columns
from sktt._input.column import Column
from sktt._input.lazy import in_memory
from sktt._input.levels import Categorical
from sktt._input.outliers import warn_about_response, warn_if_far
from sktt._input.outputs import read_outputs, require_measured, warn_about_outputs
from sktt._input.quantity import Quantity
from sktt._input.table import Table
from sktt._input.targets import check_weights
from sktt._surrogate.columns import Columns
from sktt._utils.typing import Floats, Ints


@dataclass(frozen=True)
class TableSamples:
    """The n rows of the user's table that count: those with a positive weight and some value."""

    #: The names and types of the d columns.
    columns: Columns
    #: The names of the outputs, or None if the response has none.
    output_names: list[Any] | None
    #: The settings as floats, of shape (n, d).
    points: Floats
    #: The response in the user's units, of shape (n,) for one output and (n, n_outputs) for
    #: several. Among several, NaN marks those that were not measured.
    values: Floats
    #: The weights, in (0, 1], of shape (n,).
    weights: Floats

    @property
    def value_matrix(self) -> Floats:
        """The values with the shape (n, n_outputs), even if there is one output."""
        return self.values.reshape(len(self.points), -1)

    def without(self, positions: Ints) -> TableSamples:
        """Return all samples but those at the given positions."""
        if len(positions) == 0:
            return self
        return replace(
            self,
            points=np.delete(self.points, positions, axis=0),
            values=np.delete(self.values, positions, axis=0),
            weights=np.delete(self.weights, positions, axis=0),
        )


class TableReading(NamedTuple):
    """The result of `read_samples`."""

    samples: TableSamples
    #: The row of the user's table that each sample comes from, of shape (n,).
    table_rows: Ints
    #: Whether the user has been warned of values of the response that look wrong.
    has_warned_of_response: bool


def read_samples(
    X: Any, y: Any, sample_weight: Any, *, categorical_features: Any, screen_response: bool
) -> TableReading:
    """Check and convert the arguments of `fit`.

    `categorical_features` is the estimator's parameter. With `screen_response`, a response with one
    output is searched for values that are far from all others.
    """
    # 1. Read the three arguments, and find the rows that count.
    X, y, sample_weight = in_memory(X, y, sample_weight)
    # This removes no row, so that all keep their numbers. It gives the empty ones a weight of zero.
    X, y, sample_weight = disregard_empty_rows(X, y, sample_weight)
    table = Table.read(X)
    table.require_distinct_names()
    outputs = read_outputs(y, len(table))
    weights = _relative_weights(sample_weight, len(table))
    has_several_outputs = outputs.values.ndim > 1
    if has_several_outputs:
        require_measured(outputs, weights)
        warn_about_outputs(outputs, weights)
        is_unmeasured = np.isnan(outputs.values).all(axis=1)
        weights = np.where(is_unmeasured, 0.0, weights)
    rows = np.flatnonzero(weights)

    # 2. Decide on the type of each column.
    table, columns = _read_columns(table, rows, categorical_features)

    # 3. Screen the response.
    values = outputs.values[rows]
    has_warned = False
    if screen_response and not has_several_outputs:
        has_warned = warn_about_response(values, rows)

    points = columns.encode(column.take(rows) for column in table.columns)
    samples = TableSamples(columns, outputs.names, points, values, weights[rows])
    return TableReading(samples, rows, has_warned)


def _relative_weights(sample_weight: Any, n_rows: int) -> Floats:
    """Return the checked weights of all rows, scaled so that the largest is 1."""
    weights = check_weights(sample_weight, n_rows)
    if weights is None:
        return np.ones(n_rows)
    return weights / weights.max()


def _read_columns(table: Table, rows: Ints, categorical_features: Any) -> tuple[Table, Columns]:
    """Return the table without its named empty columns, and the description of those that stay.

    Only the given `rows` count for the levels of a column, but all rows must be readable.
    """
    is_label = table.categorical_mask(categorical_features)
    empty = empty_columns(table)
    dropped_names: tuple[Any, ...] = ()
    if table.names is None:
        # Without names, a position is all that identifies a column. So an empty one stays, as a
        # column of labels whose only level is "missing".
        is_label = [flag or k in empty for k, flag in enumerate(is_label)]
    else:
        dropped_names = tuple(table.names[k] for k in empty)
        kept = [k for k in range(len(is_label)) if k not in empty]
        is_label = [is_label[k] for k in kept]
        table = table.select(kept)

    # The only string that the parameter takes is "from_dtype".
    is_type_guessed = isinstance(categorical_features, str)
    readers: list[Categorical | Quantity] = []
    for column, holds_labels in zip(table.columns, is_label):
        if holds_labels:
            readers.append(_read_labels(column, rows, is_type_guessed=is_type_guessed))
        else:
            readers.append(_read_numbers(column, rows))
    label_warnings.warn_if_header_is_off(table.names, readers)
    return table, Columns(table.names, readers, dropped_names)


def _read_labels(column: Column, rows: Ints, *, is_type_guessed: bool) -> Categorical:
    """Return the levels that a column has in `rows`, and warn of labels that look like slips.

    Labels that look like numbers are suspicious only if the user has not asked for labels, either
    in `categorical_features` or by the column's own type.
    """
    reader = Categorical.from_column(column.take(rows))
    labels_are_times = reader.quantity is not None
    if not labels_are_times:
        if is_type_guessed and not column.is_declared:
            label_warnings.warn_if_numbers(column, reader)
        label_warnings.warn_if_similar(column, reader)
    return reader


def _read_numbers(column: Column, rows: Ints) -> Quantity:
    """Return the reader of a numeric column, and warn of numbers in `rows` far from the others."""
    reader = Quantity.from_column(column)
    # Encoding also raises if a value is missing or is no number.
    numbers = reader.encode(column)[rows]
    if not reader.is_time:
        warn_if_far(numbers, f"X's {column.label}", lambda position: f"row {rows[position]}")
    return reader
