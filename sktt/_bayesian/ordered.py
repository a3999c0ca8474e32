"""A numeric column as the chains see it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sktt._gaussian_process.nodes import LevelNodes
from sktt._input.interval import Interval
from sktt._input.levels import distinct_levels, match_levels, nearest_level
from sktt._kernels.functions import AS_GIVEN, Functions, pieces
from sktt._surrogate.domain import Domain
from sktt._utils.state import stored
from sktt._utils.typing import Floats, Ints

MOST_LEVELS = 64
# Values between levels are rounded to this many places over the column's range, which bounds
# the cost of predicting at very many different ones.
_PLACES = 1024


def _to_unit(values: Floats) -> Floats:
    return (values / 2 - values[0] / 2) / (values[-1] / 2 - values[0] / 2)


@stored("ordered")
@dataclass(frozen=True)
class Ordered:
    """A list of levels: the column's values or, if they are too many, the centres of bins."""

    levels: Floats
    binned: bool
    logarithmic: bool

    @classmethod
    def of(cls, values: Floats) -> Ordered:
        """`values` are those of the table's distinct rows."""
        levels, logarithmic = distinct_levels(values), False
        binned = len(levels) > min(MOST_LEVELS, max(8, len(values) // 4))
        if binned:
            n_bins = int(np.clip(1.5 * np.sqrt(len(values)), 8, 48))
            centres = np.quantile(levels, np.linspace(0, 1, min(n_bins, len(levels))))
            levels = centres if (levels % 1).any() else np.unique(np.round(centres))
        if len(levels) > 2 and levels[0] > 0:
            even = np.linspace(0, 1, len(levels))
            misfits = [np.abs(_to_unit(each) - even).max() for each in (np.log(levels), levels)]
            logarithmic = bool(misfits[0] < misfits[1])
        return cls(levels, binned, logarithmic)

    def _scaled(self, values: Floats) -> Floats:
        return np.log(np.maximum(values, 1e-300)) if self.logarithmic else values

    def spacings(self) -> list[Floats]:
        """The levels in [0, 1]: evenly and, if that differs, by value or its logarithm."""
        if len(self.levels) < 2:
            return []
        even, by_value = np.linspace(0, 1, len(self.levels)), _to_unit(self._scaled(self.levels))
        return [by_value] if np.abs(even - by_value).max() < 0.03 else [even, by_value]

    def nodes(self) -> LevelNodes:
        """Those who chose a column's values will have put more of them where more happens."""
        return LevelNodes((self.spacings() or [np.zeros(1)])[-self.binned], not self.binned)

    def domain(self) -> Domain:
        bounds = Interval(float(self.levels[0]), float(self.levels[-1]), self.logarithmic)
        return Domain(
            bounds, self.levels[1:-1], 3, bounds, 2 / _PLACES, self.levels, not self.binned
        )

    def nearest(self, values: Floats) -> Ints:
        return nearest_level(self._scaled(self.levels), self._scaled(values))

    def fractions(self, values: Floats) -> Floats:
        """Fractional level numbers, which go on straight beyond the ends."""
        n, knots, scaled = len(self.levels), self._scaled(self.levels), self._scaled(values)
        if n == 1:
            return np.zeros(len(values))
        below = np.clip(np.searchsorted(knots, scaled) - 1, 0, n - 2)
        with np.errstate(over="ignore"):
            return np.clip(below + (scaled - knots[below]) / np.diff(knots)[below], -n, 2 * n)

    def compiled(self, function: Callable[[Floats], Floats]) -> Functions:
        """For the kernels, a `function` of `fractions` that is a cubic between whole numbers."""
        n = len(self.levels)
        if n == 1:
            return pieces(AS_GIVEN, lambda _: function(np.zeros(1)), [0, 1], 0)
        span = Interval(self.levels[0], self.levels[-1], self.logarithmic)
        inner = span.points(self.levels)
        ends = inner[0] - n * (inner[1] - inner[0]), inner[-1] + (n + 1) * (inner[-1] - inner[-2])
        knots, fractions = [ends[0], *inner, ends[1]], [-n, *range(n), 2 * n]
        scale = *span.scale()[:3], *ends
        return pieces(scale, lambda at: function(np.interp(at, knots, fractions)), knots, 3)

    def locate(self, values: Floats) -> tuple[Ints, Floats]:
        """Return codes, and the fractional level numbers that codes past the levels stand for."""
        n = len(self.levels)
        codes = match_levels(self.levels, values) if n > 1 else np.zeros(len(values), np.intp)
        if codes.min(initial=0) >= 0:
            return codes, np.empty(0)
        steps = _PLACES // (n - 1)
        rounded = np.round(self.fractions(values[codes < 0]) * steps) / steps
        positions, places = np.unique(rounded, return_inverse=True)
        codes[codes < 0] = n + places
        return codes, positions
