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
    edges: Floats
    n_nodes: int
    scale: Interval
    #: The smallest change that the model feels, as a share of the bounds.
    resolution: float
    #: If given, "uniform" means over these; `is_listed` if they are all the values there were.
    levels: Floats | None = None
    is_listed: bool = False

    def spread_over(self, points: Floats, whole: bool) -> Floats:
        """The values at some points in [-1, 1] or, of few enough integers, all."""
        low, high = np.ceil(self.bounds.low), np.floor(self.bounds.high)
        values = np.clip(self.bounds.values(points), self.bounds.low, self.bounds.high)
        if not whole or low > high:
            return values
        if high - low < len(points):
            return np.arange(low, high + 1)
        return np.unique(np.clip(np.round(values), low, high))

    def shown(self, whole: bool) -> Floats:
        if self.levels is not None:
            return self.levels
        return np.unique(self.spread_over(np.linspace(-1, 1, _SHOWN_POINTS), whole))
