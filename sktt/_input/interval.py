"""Where a numeric column's samples lie: its range, its scale, and how far new ones may fall."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sktt._utils.state import stored
from sktt._utils.typing import Floats, Scale

_TAIL_SAMPLES, _TAIL_LENGTHS = 10, 8
# The kurtosis of samples that are surely uniform, and of those that surely have tails.
_FLAT, _PEAKED = 1.9, 2.3


@stored("interval")
@dataclass(frozen=True)
class Interval:
    """A range mapped onto [-1, 1], by value or by logarithm."""

    low: float
    high: float
    logarithmic: bool = False

    @classmethod
    def from_levels(cls, levels: Floats, low: float, high: float) -> Interval:
        """Logarithmic if the sorted `levels` span a decade and lie more evenly that way."""
        if len(levels) < 3 or not 0 < 10 * low <= high:
            return cls(low, high)
        even = np.linspace(-1, 1, len(levels))
        rivals = cls(levels[0], levels[-1]), cls(levels[0], levels[-1], True)
        linear, logarithmic = (np.abs(each.normalise(levels) - even).mean() for each in rivals)
        return cls(low, high, bool(logarithmic < linear))

    def normalise(self, values: Floats) -> Floats:
        if self.low == self.high:
            return np.zeros(np.shape(values))
        low, high = self.low, self.high
        if self.logarithmic:
            low, high, values = np.log(low), np.log(high), np.log(np.maximum(values, 5e-324))
        with np.errstate(over="ignore"):
            points = values * 0.5  # halves cannot overflow
            points -= low / 4 + high / 4
            points /= high / 4 - low / 4
        return points

    def kernel_scale(self, reach: tuple[float, float] = (-np.inf, np.inf)) -> Scale:
        """`points` for the kernels, which hold numbers within `reach`."""
        if self.low == self.high:
            return False, 0.0, 1.0, 0.0, 0.0
        low, high = np.log([self.low, self.high]) if self.logarithmic else (self.low, self.high)
        # Beyond this a point has no digits left to say where in a period it lies.
        lowest, highest = np.clip(self.normalise(np.array(reach)), -1e15, 1e15)
        return self.logarithmic, low / 4 + high / 4, high / 4 - low / 4, lowest, highest

    def denormalise(self, points: Floats) -> Floats:
        with np.errstate(over="ignore"):
            if self.logarithmic:
                return self.low ** ((1 - points) / 2) * self.high ** ((1 + points) / 2)
            return self.low * ((1 - points) / 2) + self.high * ((1 + points) / 2)


def estimate_reach(span: Interval, values: Floats) -> tuple[float, float]:
    """The range that new samples from the distribution of `values` will hardly ever leave."""
    points = np.sort(span.normalise(values))
    # n uniform samples miss a share m of the range at one end with probability exp(-m n).
    margins = np.full(2, 2 * np.clip(10 / len(np.unique(points)), 0.002, 0.02))
    is_continuous = len(np.unique(points)) > len(points) // 4
    if is_continuous:
        margins = np.maximum(margins, 2 * min(9 / len(points), 0.3))
    count = min(_TAIL_SAMPLES, len(points) // 3)
    if count:
        kurtosis = np.mean((points - points.mean()) ** 4) / points.var() ** 2
        excess = points[count] - points[:count].mean(), points[-count:].mean() - points[-count - 1]
        tails = _TAIL_LENGTHS * np.interp(kurtosis, [_FLAT, _PEAKED], [0, 1]) * np.array(excess)
        margins = np.maximum(margins, np.minimum(tails, 3))
    largest = np.finfo(float).max
    low, high = np.clip(
        span.denormalise(np.array([-1 - margins[0], 1 + margins[1]])), -largest, largest
    )
    return float(low), float(high)


Interval.around = Interval.from_levels  # SHIM
Interval.points = Interval.normalise  # SHIM
Interval.values = Interval.denormalise  # SHIM
Interval.scale = Interval.kernel_scale  # SHIM
reach_of = estimate_reach  # SHIM
