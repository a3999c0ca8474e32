"""The columns that a regressor was fitted on, and the conversion between settings and points."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sktt._input.column import Column
from sktt._input.levels import Categorical
from sktt._input.names import column_label
from sktt._input.quantity import Quantity
from sktt._utils.state import stored
from sktt._utils.typing import Floats


@stored("columns", keys={"dropped_names": "left_out"})
@dataclass(frozen=True)
class Columns:
    """The names and types of the d columns of the table in `fit`."""

    #: The names of the columns, or None if the table had none.
    names: list[Any] | None
    #: For each column, what converts its values to floats and back. A `Categorical` numbers labels
    #: from 0, and a `Quantity` handles numbers, dates and durations.
    readers: list[Categorical | Quantity]
    #: The names of further columns that had no value at all. New tables may still have them.
    dropped_names: tuple[Any, ...] = ()

    def __len__(self) -> int:
        return len(self.readers)

    @property
    def keys(self) -> list[Any]:
        """The keys of the columns in dicts for the user: their names, or else their positions."""
        if self.names:
            return self.names
        return list(range(len(self)))

    @property
    def is_label(self) -> list[bool]:
        """For each column, whether it holds labels and not numbers, dates or durations."""
        return [isinstance(reader, Categorical) for reader in self.readers]

    def label(self, k: int) -> str:
        """Return what messages call column k, such as ``column 'dose'`` or ``column 2``."""
        return column_label(self.names, k)

    def encode(self, table_columns: Iterable[Column]) -> Floats:
        """Return the rows of a table as points, of shape (n, d).

        Every label that `fit` has not seen gets the number after the last level, with no warning.
        """
        numbers = [reader.encode(column) for reader, column in zip(self.readers, table_columns)]
        return np.column_stack(numbers).astype(float)

    def merge_unseen_labels(self, points: Floats) -> Floats:
        """Return the points with all labels that `fit` has not seen as one, as models need them.

        `suggest` tells such labels apart by numbering on beyond a column's levels. A model has only
        the first of these numbers, which stands for any unseen label.
        """
        highest_numbers = [
            len(reader.levels) if isinstance(reader, Categorical) else np.inf
            for reader in self.readers
        ]
        return np.minimum(points, highest_numbers)

    def decode_columns(self, points: Floats) -> dict[Any, Any]:
        """Return points (n, d) as a dict with an array of n values for each column."""
        arrays = [reader.decode(numbers) for reader, numbers in zip(self.readers, points.T)]
        return dict(zip(self.keys, arrays))

    def decode_settings(self, points: Floats) -> list[dict[Any, Any]]:
        """Return points (n, d) as n settings, each a dict with one value for each column."""
        values_by_column = [
            reader.decode_scalars(numbers) for reader, numbers in zip(self.readers, points.T)
        ]
        return self.as_settings(values_by_column)

    def as_settings(self, values_by_column: list[list[Any]]) -> list[dict[Any, Any]]:
        """Return d lists of n values each as n dicts by column."""
        rows = zip(*values_by_column)
        return [dict(zip(self.keys, row)) for row in rows]
