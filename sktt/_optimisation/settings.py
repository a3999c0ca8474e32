"""Tell whether settings are the same, so that `suggest` proposes none twice.

Points are not enough for that. A model gives one number to all labels that `fit` has not seen, but
to the user they are different settings. So a setting also has a *key*: a row of floats like its
point, in which every unseen label has a number of its own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sktt._input.column import Column, is_missing
from sktt._input.levels import Categorical, match_levels
from sktt._input.table import Table
from sktt._surrogate.columns import Columns
from sktt._utils.typing import Flags, Floats, Ints


def first_of_each_row(rows: Floats) -> Ints:
    """Return the ascending positions at which the distinct rows of a matrix first occur."""
    _, first_positions = np.unique(rows, axis=0, return_index=True)
    return np.sort(first_positions)


@dataclass(frozen=True)
class EncodedSettings:
    """The n rows of a table of settings, in both numeric forms."""

    #: The settings as a model takes them, of shape (n, d).
    points: Floats
    #: The settings in a form that tells unseen labels apart, of shape (n, d).
    keys: Floats


class SettingsEncoder:
    """Encodes the tables of one call of `suggest`, so that a label has one key in all of them.

    The labels of a column are numbered in this order: the levels that `fit` has seen, those that
    the column's type declares but no sample had, and then any others as they turn up.
    """

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        # By (column, label), how far beyond the declared labels each other one is numbered.
        self._offset_of_label: dict[tuple[int, Any], int] = {}

    def encode(self, table: Table | None) -> EncodedSettings:
        """Return the points and the keys of a table with the columns of `fit`. None has no rows."""
        if table is None or len(table) == 0:
            no_rows = np.empty((0, len(self._columns)))
            return EncodedSettings(no_rows, no_rows)
        points = self._columns.encode(table.columns)
        keys = points.copy()
        for k, reader in enumerate(self._columns.readers):
            if isinstance(reader, Categorical):
                keys[:, k] = self._number_labels(k, reader, table.columns[k])
        return EncodedSettings(points, keys)

    def _number_labels(self, k: int, reader: Categorical, column: Column) -> Ints:
        """Return the number of each label in column k of a table, and remember any new ones."""
        declared_reader = replace(reader, levels=[*reader.levels, *reader.unused])
        numbers = declared_reader.encode(column)
        # `encode` gives all other labels the one number after the last level. Their keys need only
        # differ, so the offsets may leave gaps, and one count serves all columns.
        for row in np.flatnonzero(numbers == len(declared_reader.levels)):
            cell = column.values[row]
            label = None if is_missing(cell) else cell
            next_offset = len(self._offset_of_label) + 1
            numbers[row] += self._offset_of_label.setdefault((k, label), next_offset)
        return numbers


class SettingSet:
    """A set of points or keys (n, d), in which numbers that differ only by round-off are the same.

    That includes the round-off of single precision, which a setting may have been stored in.
    """

    def __init__(self, rows: Floats) -> None:
        # The sorted distinct values of each column.
        self._levels = [np.unique(column) for column in rows.T]
        self._members = set(self._fingerprints(rows))

    def contains(self, rows: Floats) -> Flags:
        """Return for each of the `rows` (m, d) whether it is in the set."""
        if not self._members:
            return np.zeros(len(rows), bool)
        return np.array([row in self._members for row in self._fingerprints(rows)], bool)

    def _fingerprints(self, rows: Floats) -> list[bytes]:
        """Return each row in a hashable form: the number of its level in each column, or -1."""
        level_numbers = [
            match_levels(levels, column) for levels, column in zip(self._levels, rows.T)
        ]
        return [row.tobytes() for row in np.column_stack(level_numbers)]


@dataclass(frozen=True)
class TriedSettings:
    """The settings that the user has passed as `exclude` and `failed`. None is to be proposed."""

    #: The keys of them all, of shape (n, d).
    keys: Floats
    #: The points whose runs have failed.
    failed_points: Floats
    #: The points whose runs are done or under way, and have not failed. A batch allows for what
    #: these will show.
    pending_points: Floats

    @classmethod
    def from_settings(cls, excluded: EncodedSettings, failed: EncodedSettings) -> TriedSettings:
        """Combine both tables. A setting that is in both counts as failed."""
        has_failed = SettingSet(failed.keys).contains(excluded.keys)
        keys = np.vstack([excluded.keys, failed.keys])
        return cls(keys, failed.points, excluded.points[~has_failed])
