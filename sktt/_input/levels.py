"""The distinct values of a column: numbers up to round-off, and labels."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sktt._input.column import Column, is_missing, objects
from sktt._input.quantity import Quantity
from sktt._utils.state import stored
from sktt._utils.typing import Floats, Ints

_DOUBLE_ROUND_OFF, _SINGLE_ROUND_OFF = 4e-15, 3e-7


def _same_level(a: Floats, b: Floats, spread: float) -> NDArray[np.bool_]:
    """Equal but for round-off, in single precision too if either may have come from it."""
    size, gap = np.maximum(np.abs(a), np.abs(b)), np.abs(a / 2 - b / 2) * 2
    with np.errstate(over="ignore"):
        single = (a.astype(np.float32) == a) | (b.astype(np.float32) == b)
    # Large numbers such as time stamps may differ in their last digits on purpose.
    single &= gap < np.maximum(1e-3 * spread, 1e-4)
    close = gap <= size * np.where(single, _SINGLE_ROUND_OFF, _DOUBLE_ROUND_OFF)
    cancelled = ((a == 0) | (b == 0)) & (gap < 4e-16 * spread)
    return (a == b) | ((close | cancelled) & ((a % 1 != 0) | (b % 1 != 0) | (size > 2.0**53)))


def distinct_levels(values: Floats) -> Floats:
    """Sorted, with values that differ by round-off counted once."""
    levels = np.unique(values)
    if len(levels) < 2:
        return levels
    repeats = _same_level(levels[1:], levels[:-1], levels[-1] - levels[0])
    return levels[np.append(True, ~repeats)]


def nearest_level(levels: Floats, values: Floats) -> Ints:
    return np.searchsorted(levels[1:] / 2 + levels[:-1] / 2, values)


def match_levels(levels: Floats, values: Floats) -> Ints:
    """The number of each value's level, or -1."""
    if not len(levels):
        return np.full(len(values), -1)
    nearest = nearest_level(levels, values)
    return np.where(_same_level(levels[nearest], values, levels[-1] - levels[0]), nearest, -1)


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and value not in (np.inf, -np.inf)


def _is_fraction(value: object) -> bool:
    return isinstance(value, float | np.floating) and bool(np.isfinite(value)) and value % 1 != 0


def _distinct(values: NDArray[Any]) -> tuple[list[Any], Ints]:
    """The distinct labels, with None for all that are missing, and each value's place in them."""
    cells = values.tolist()
    try:
        number = dict.fromkeys(cells, 0)
    except TypeError as error:
        raise TypeError(
            f"Each argument must be a string or a number, but X has an {error}."
        ) from None
    labels: dict[Any, int] = {}
    for cell in number:
        label = cell.item() if isinstance(cell, np.str_ | np.bool_ | np.integer) else cell
        number[cell] = labels.setdefault(None if is_missing(cell) else label, len(labels))
    return list(labels), np.fromiter(map(number.__getitem__, cells), np.intp, len(cells))


@stored("categorical")
@dataclass
class Categorical:
    """A column of labels. A missing value is the level None."""

    levels: list[Any]
    #: Whether the user has declared an order.
    ordered: bool = False
    #: If the labels are dates or durations, the levels are its numbers.
    quantity: Quantity | None = None
    #: The labels that the column's type declares, and no row has. `scalars` counts on through them.
    unused: tuple[Any, ...] = ()

    @classmethod
    def from_column(cls, column: Column) -> Categorical:
        quantity = Quantity.from_column(column) if column.is_time else None
        labels = _distinct(quantity.to_numbers(column) if quantity else column.values)[0]
        known = [each for each in labels if each is not None]
        if any(map(_is_fraction, known)):
            reals = [each for each in known if _is_real(each)]
            others = [each for each in known if not _is_real(each)]
            known = [*distinct_levels(np.array(reals, float)).tolist(), *others]
        known.sort(key=lambda v: (0, v, "") if isinstance(v, numbers.Real) else (1, 0, repr(v)))
        declared = column.categories or []
        if column.is_ordered and not quantity:
            place = {label: position for position, label in enumerate(declared)}
            known.sort(key=lambda label: place.get(label, len(place)))
        found = cls(known + [None] * (None in labels), column.is_ordered, quantity)
        if declared:
            listed = Column.read(declared, column.label)
            values = quantity.to_numbers(listed) if quantity else listed.values
            found.unused = tuple(values[found.encode(listed) == len(found.levels)].tolist())
        return found

    def encode(self, column: Column) -> Ints:
        """Level numbers; ``len(levels)`` for a label that was not seen."""
        if self.quantity:
            values = self.quantity.to_numbers(column)
        else:
            values = (
                column.values
                if column.zone is None
                else Quantity.from_column(column).original_times(column)
            )
        labels, places = _distinct(values)
        number = {level: position for position, level in enumerate(self.levels)}
        codes = np.array([number.get(label, len(self.levels)) for label in labels], np.intp)
        unsure = [i for i, label in enumerate(labels) if label not in number and _is_real(label)]
        reals = sorted(v for v in self.levels if _is_real(v)) if unsure else []
        if reals:
            matches = match_levels(
                np.array(reals, float), np.array([labels[i] for i in unsure], float)
            )
            codes[unsure] = np.array([*map(number.get, reals), len(self.levels)])[matches]
        return codes[places]

    def decode_scalars(self, codes: NDArray[Any]) -> list[Any]:
        labels = [*self.levels, *self.unused]
        levels = [labels[int(code)] for code in codes]
        if self.quantity is None:
            return levels
        return [v if v is None else self.quantity.decode_scalars(np.array([v]))[0] for v in levels]

    def decode(self, codes: NDArray[Any]) -> NDArray[Any]:
        return objects(self.decode_scalars(codes))


Categorical.of = Categorical.from_column  # SHIM
Categorical.scalars = Categorical.decode_scalars  # SHIM
