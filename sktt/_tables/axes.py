"""Numeric columns as the two regressors see them."""

from __future__ import annotations

import numpy as np

from sktt._input.columns import distinct_levels, match_levels, nearest_level
from sktt._utils.state import stored
from sktt._utils.typing import Floats, Ints

MOST_LEVELS = 64
# Values between levels are rounded to this many places over the column's range, which bounds
# the cost of predicting at very many different ones.
_PLACES = 1024


def _to_unit(values: Floats) -> Floats:
    return (values / 2 - values[0] / 2) / (values[-1] / 2 - values[0] / 2)


@stored("ordered")
class Ordered:
    """A numeric column as a list of levels: its values or, if they are too many, bin centres."""

    def __init__(self, values: Floats, n_distinct_rows: int) -> None:
        levels = distinct_levels(values)
        self.binned = len(levels) > min(MOST_LEVELS, max(8, n_distinct_rows // 4))
        if self.binned:
            n_bins = int(np.clip(1.5 * np.sqrt(n_distinct_rows), 8, 48))
            levels = np.quantile(levels, np.linspace(0, 1, min(n_bins, len(levels))))
        self.levels, self.logarithmic = levels, False
        if len(levels) > 2 and levels[0] > 0:
            even = np.linspace(0, 1, len(levels))
            misfits = [np.abs(_to_unit(each) - even).max() for each in (np.log(levels), levels)]
            self.logarithmic = bool(misfits[0] < misfits[1])

    def _scaled(self, values: Floats) -> Floats:
        return np.log(np.maximum(values, 1e-300)) if self.logarithmic else values

    def spacings(self) -> list[Floats]:
        """The levels in [0, 1]: evenly and, if that differs, by value or its logarithm."""
        if len(self.levels) < 2:
            return []
        even, by_value = np.linspace(0, 1, len(self.levels)), _to_unit(self._scaled(self.levels))
        return [by_value] if np.abs(even - by_value).max() < 0.03 else [even, by_value]

    def nearest(self, values: Floats) -> Ints:
        return nearest_level(self._scaled(self.levels), self._scaled(values))

    def locate(self, values: Floats) -> tuple[Ints, Floats]:
        """Return codes, and the fractional level numbers that codes past the levels stand for."""
        n = len(self.levels)
        if n == 1:
            return np.zeros(len(values), np.intp), np.empty(0)
        codes, knots = match_levels(self.levels, values), self._scaled(self.levels)
        between = self._scaled(values[codes < 0])
        below = np.clip(np.searchsorted(knots, between) - 1, 0, n - 2)
        with np.errstate(over="ignore"):
            positions = np.clip(below + (between - knots[below]) / np.diff(knots)[below], -n, 2 * n)
        steps = _PLACES // (n - 1)
        positions, places = np.unique(np.round(positions * steps) / steps, return_inverse=True)
        codes[codes < 0] = n + places
        return codes, positions


@stored("interval")
class Interval:
    """A numeric column mapped onto [-1, 1], and clipped at `margin` times its range beyond."""

    def __init__(self, low: float, high: float, margin: float) -> None:
        self.low, self.high, self.margin = low, high, margin

    def points(self, values: Floats) -> Floats:
        if self.low == self.high:
            return np.zeros(len(values))
        with np.errstate(over="ignore"):
            return (values / 2 - self.low / 2) / (self.high / 2 - self.low / 2) * 2 - 1

    @property
    def reach(self) -> float:
        return 1 + 2 * self.margin

    def values(self, points: Floats) -> Floats:
        return self.low * (1 - points) / 2 + self.high * (1 + points) / 2
