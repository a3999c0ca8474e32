"""The levels of a column, which are its distinct values: numbers up to round-off, or labels.

``0.1 + 0.2`` and ``0.3`` are one level, and so are a number and its copy in single precision. The
*code* of a level is its position in the list of levels, and is all that a model sees of a label.
"""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sktt._input.column import Column, is_missing, object_array
from sktt._input.quantity import MAX_EXACT_INTEGER, Quantity
from sktt._utils.state import stored
from sktt._utils.typing import Flags, Floats, Ints

# Numbers are one level if they differ by at most this share of their size. It is 18 times the
# machine epsilon, which allows for a short calculation.
_DOUBLE_ROUND_OFF = 4e-15
# This share applies if either may have come from single precision, and is 2.5 times that epsilon.
_SINGLE_ROUND_OFF = 3e-7
# Large numbers such as time stamps may differ in their last digits on purpose. So a gap is put down
# to single precision only if it is below this share of the column's range,
_MAX_SINGLE_GAP_IN_RANGES = 1e-3
# or below this absolute size, which serves a column whose range is itself only round-off.
_MAX_ABSOLUTE_SINGLE_GAP = 1e-4
# A difference such as 0.1 + 0.2 - 0.3 is not close to 0 relative to its own size. It counts as 0 if
# it is below this share of the column's range, which is about twice the machine epsilon.
_CANCELLATION_ROUND_OFF = 4e-16


def distinct_levels(values: Floats) -> Floats:
    """Return the sorted distinct values. Of those that differ by round-off, the lowest is kept."""
    levels = np.unique(values)
    if len(levels) < 2:
        return levels
    repeats_previous = _are_same_level(levels[1:], levels[:-1], levels[-1] - levels[0])
    is_kept = np.concatenate([[True], ~repeats_previous])
    return levels[is_kept]


def nearest_level(levels: Floats, values: Floats) -> Ints:
    """Return, for each value, the position of the nearest of the sorted `levels`."""
    midpoints = levels[1:] / 2 + levels[:-1] / 2  # The sum of two halves cannot overflow.
    return np.searchsorted(midpoints, values)


def match_levels(levels: Floats, values: Floats) -> Ints:
    """Return each value's position in the sorted `levels` up to round-off, or -1 if it has none."""
    if not len(levels):
        return np.full(len(values), -1)
    nearest = nearest_level(levels, values)
    is_match = _are_same_level(levels[nearest], values, levels[-1] - levels[0])
    return np.where(is_match, nearest, -1)


def _are_same_level(a: Floats, b: Floats, column_range: float) -> Flags:
    """Return where `a` and `b` are equal but for round-off.

    `column_range` is the distance from the lowest level of their column to the highest.
    """
    size = np.maximum(np.abs(a), np.abs(b))
    gap = np.abs(a / 2 - b / 2) * 2  # The difference of two halves cannot overflow.

    # The original type is not known here, but a number that was a float32 survives a cast to one.
    with np.errstate(over="ignore"):
        may_be_single = (a.astype(np.float32) == a) | (b.astype(np.float32) == b)
    # So do many exact numbers, such as 1000000.5, which is why the gap is limited too.
    max_single_gap = np.maximum(_MAX_SINGLE_GAP_IN_RANGES * column_range, _MAX_ABSOLUTE_SINGLE_GAP)
    may_be_single &= gap < max_single_gap
    are_close = gap <= size * np.where(may_be_single, _SINGLE_ROUND_OFF, _DOUBLE_ROUND_OFF)
    # One is exactly 0, and the other no more than what cancellation leaves of 0.
    one_is_zero = (a == 0) | (b == 0)
    are_zero_and_nearly_zero = one_is_zero & (gap < _CANCELLATION_ROUND_OFF * column_range)

    # Two whole numbers that a float holds exactly have no round-off, however close they are.
    may_be_inexact = (a % 1 != 0) | (b % 1 != 0) | (size > float(MAX_EXACT_INTEGER))
    return (a == b) | ((are_close | are_zero_and_nearly_zero) & may_be_inexact)


@stored("categorical")
@dataclass
class Categorical:
    """The conversion between the labels of a categorical column and their codes."""

    #: The labels that occurred in `fit`, in their declared order or else sorted. A missing value is
    #: the level None, which comes last.
    levels: list[Any]
    #: Whether the user has declared an order.
    ordered: bool = False
    #: If the labels are dates or durations, this converts them, and `levels` holds its numbers.
    quantity: Quantity | None = None
    #: The labels that the column's type declares, but that no row in `fit` had. In decoding, the
    #: codes from ``len(levels)`` on stand for these, so that `suggest` can offer an untried one.
    #: `encode` does not tell them apart: to a model, ``len(levels)`` is any label it has not seen.
    unused: tuple[Any, ...] = ()

    @classmethod
    def from_column(cls, column: Column) -> Categorical:
        """Collect the levels of a column of the table that a model is fitted to."""
        quantity = Quantity.from_column(column) if column.is_time else None
        cells = column.values if quantity is None else quantity.to_numbers(column)
        labels, _ = _factorise(cells)

        levels = _merge_round_off([label for label in labels if label is not None])
        levels.sort(key=_numbers_first)
        if column.is_ordered and quantity is None:  # Times keep their natural order.
            declared_position = {label: k for k, label in enumerate(column.categories or [])}
            levels.sort(key=lambda label: declared_position.get(label, len(declared_position)))
        if None in labels:
            levels.append(None)

        categorical = cls(levels, column.is_ordered, quantity)
        if column.categories:
            declared = Column.read(column.categories, column.label)
            categorical.unused = categorical._unseen_labels(declared)
        return categorical

    def encode(self, column: Column) -> Ints:
        """Return the code of each cell. All labels that are no level get ``len(levels)``."""
        if self.quantity is not None:
            cells = self.quantity.to_numbers(column)
        elif column.zone is None:
            cells = column.values
        else:
            # In `fit` the column may have mixed dates with other labels, and so kept them as
            # objects with their zones. Now it has only dates, and `column.values` lacks the zone.
            cells = Quantity.from_column(column).original_times(column)
        labels, label_of_cell = _factorise(cells)

        code_of_level = {level: code for code, level in enumerate(self.levels)}
        unseen_code = len(self.levels)
        codes = np.array([code_of_level.get(label, unseen_code) for label in labels], np.intp)

        # A number that is not exactly a level may still be one up to round-off.
        inexact = [
            k for k, label in enumerate(labels) if label not in code_of_level and _is_real(label)
        ]
        if inexact:
            codes[inexact] = self._codes_up_to_round_off([labels[k] for k in inexact])
        return codes[label_of_cell]

    def decode(self, codes: NDArray[Any]) -> NDArray[Any]:
        """Return the labels of these codes as an array of objects. The codes may be floats."""
        return object_array(self.decode_scalars(codes))

    def decode_scalars(self, codes: NDArray[Any]) -> list[Any]:
        """Return the labels of these codes as a list, with times in the user's own class."""
        all_labels = [*self.levels, *self.unused]
        labels = [all_labels[int(code)] for code in codes]
        if self.quantity is None:
            return labels
        # One at a time, so that no label's type or unit depends on the others.
        return [
            None if number is None else self.quantity.decode_scalars(np.array([number]))[0]
            for number in labels
        ]

    def _unseen_labels(self, column: Column) -> tuple[Any, ...]:
        """Return the cells of a column that are no level, in the form that `levels` has."""
        cells = column.values if self.quantity is None else self.quantity.to_numbers(column)
        is_unseen = self.encode(column) == len(self.levels)
        return tuple(cells[is_unseen].tolist())

    def _codes_up_to_round_off(self, reals: list[Any]) -> Ints:
        """Return the code of the level that each number all but equals, or else ``len(levels)``."""
        unseen_code = len(self.levels)
        real_codes = [code for code, level in enumerate(self.levels) if _is_real(level)]
        if not real_codes:
            return np.full(len(reals), unseen_code)
        real_codes.sort(key=lambda code: self.levels[code])
        sorted_levels = np.array([self.levels[code] for code in real_codes], float)
        matches = match_levels(sorted_levels, np.array(reals, float))
        return np.where(matches >= 0, np.array(real_codes)[matches], unseen_code)


def _is_real(label: Any) -> bool:
    """Return whether a label is a real number other than infinity."""
    return isinstance(label, numbers.Real) and label not in (np.inf, -np.inf)


def _has_fractional_part(label: object) -> bool:
    return isinstance(label, float | np.floating) and bool(np.isfinite(label)) and label % 1 != 0


def _numbers_first(label: Any) -> tuple[int, Any]:
    """Return a key that sorts labels of mixed types: numbers by value, and then others by repr."""
    if isinstance(label, numbers.Real):
        return 0, label
    return 1, repr(label)


def _merge_round_off(labels: list[Any]) -> list[Any]:
    """Return the labels with numbers that differ only by round-off counted once.

    Merging makes floats of all numbers. It is skipped if all are whole, so integers stay integers.
    """
    if not any(map(_has_fractional_part, labels)):
        return labels
    reals = np.array([label for label in labels if _is_real(label)], float)
    others = [label for label in labels if not _is_real(label)]
    return distinct_levels(reals).tolist() + others


def _factorise(values: NDArray[Any]) -> tuple[list[Any], Ints]:
    """Return the distinct labels in the order of their appearance, and each cell's place in them.

    All kinds of missing value become the one label None. NumPy's strings, booleans and integers
    become Python's. Unlike `np.unique`, this needs no order among the labels.
    """
    cells = values.tolist()
    try:
        place_of_cell = dict.fromkeys(cells, 0)
    except TypeError as error:  # It reads "unhashable type: 'list'".
        raise TypeError(
            f"Each argument must be a string or a number, but X has an {error}."
        ) from None

    place_of_label: dict[Any, int] = {}
    for cell in place_of_cell:
        if is_missing(cell):
            label = None
        elif isinstance(cell, np.str_ | np.bool_ | np.integer):
            label = cell.item()
        else:
            label = cell
        place_of_cell[cell] = place_of_label.setdefault(label, len(place_of_label))
    places = np.fromiter(map(place_of_cell.__getitem__, cells), np.intp, len(cells))
    return list(place_of_label), places
