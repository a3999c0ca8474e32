"""The values of a numeric column over which a model is questioned."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sktt._input.interval import Interval
from sktt._utils.typing import Floats

_SHOWN_POINTS = 101


@dataclass(frozen=True)
class Domain:
    bounds: Interval
    #: Between these values, the rule of `n_nodes` in the coordinate `scale` is exact enough.
    breakpoints: Floats
    n_nodes: int
    scale: Interval
    #: The smallest change that the model feels, as a share of the bounds.
    resolution: float
    #: If given, "uniform" means over these; `has_all_values` if they are all the values there were.
    levels: Floats | None = None
    has_all_values: bool = False

    def values_at(self, points: Floats, *, is_whole: bool) -> Floats:
        """The values at some points in [-1, 1] or, of few enough integers, all."""
        low, high = np.ceil(self.bounds.low), np.floor(self.bounds.high)
        values = np.clip(self.bounds.values(points), self.bounds.low, self.bounds.high)
        if not is_whole or low > high:
            return values
        if high - low < len(points):
            return np.arange(low, high + 1)
        return np.unique(np.clip(np.round(values), low, high))

    def grid_values(self, whole: bool) -> Floats:
        if self.levels is not None:
            return self.levels
        return np.unique(self.values_at(np.linspace(-1, 1, _SHOWN_POINTS), is_whole=whole))

    def spread_over(self, points: Floats, whole: bool) -> Floats:  # SHIM
        return self.values_at(points, is_whole=whole)
