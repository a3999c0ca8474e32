"""The units that an array is filled in, which for a network are each sensor's own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sktt._array_filling.layout import ArrayLayout, level_moments
from sktt._array_filling.modes import all_but
from sktt._tensor_train.algebra import root_mean_square
from sktt._utils.typing import Floats

# A network is rounded to this many binary places of each sensor's scale. Round-off from a change
# of units then seldom reaches the chains, which would amplify it.
_PLACES = 24
# A sensor counts at most this many times as much as the typical one, or as little.
_MOST_GAIN = 8
# From this skewness on, values that reach down towards 0 are taken for counts or amounts.
_SKEWED = 0.5


def _power(values: Floats) -> float:
    """Counts and amounts scatter more where they are large, and their roots much less so."""
    lowest, values = values.min(), values[:: 1 + len(values) // 10**6]
    values = values / np.abs(values).max(initial=1e-300)
    is_skewed = np.mean((values - values.mean()) ** 3) > _SKEWED * values.std() ** 3
    return 0.5 if is_skewed and lowest >= 0 and values.min() <= np.median(values) / 2 else 1.0


def _clarity(values: Floats, sensors: int, time: int) -> Floats:
    """Each sensor's deviation over that of its noise, as second differences in time show it."""
    others = all_but(values.ndim, sensors)
    bends = np.abs(np.diff(values, 2, axis=time))
    is_seen = ~np.isnan(bends)
    sums, counts = (each.sum(others, where=is_seen) for each in (bends, is_seen))
    typical = sums.sum() / max(counts.sum(), 1) + 1e-9
    return level_moments(values, sensors)[1] * (counts + 1) / (sums + typical)


def _counts_per_deviation(values: Floats, sensors: int) -> Floats | None:
    """None unless nearly all sensors have values in whole steps, as counts do."""
    found = np.zeros(values.shape[sensors])
    for at, series in enumerate(np.moveaxis(values, sensors, 0)):
        steps = np.diff(np.unique(series[~np.isnan(series)]))
        if len(steps) > 4 and np.quantile(steps, 0.25) < 1.01 * steps.min():
            found[at] = 1 / steps.min()
    return found if np.mean(found > 0) > 0.9 else None


class Units(NamedTuple):
    """The user's values are ``offsets + scales * values``. Candidates model a `power` of those."""

    offsets: Floats
    scales: Floats
    power: float
    is_network: bool

    @classmethod
    def of(cls, values: Floats, layout: ArrayLayout) -> Units:
        """A sensor's zero is its lowest value, so that counts stay products of factors.

        Its scale makes its noise that of the others, so that a clear one weighs more. For counts
        that is the size of one count.
        """
        known, sensors = ~np.isnan(values), layout.sensors
        if sensors is None:
            seen = values[known]
            return cls(np.zeros(()), np.array(root_mean_square(seen)), _power(seen), False)
        others = all_but(values.ndim, sensors)
        offsets = values.min(others, where=known, initial=np.inf, keepdims=True)
        scales, is_seen = level_moments(values, sensors)[1].reshape(offsets.shape), offsets < np.inf
        offsets, scales = (np.where(is_seen, a, np.median(a[is_seen])) for a in (offsets, scales))
        standardised = cls(offsets, scales, 1.0, True).normalised(values)
        power = _power(standardised[known])
        gains = _counts_per_deviation(standardised, sensors) if power < 1 else None
        if gains is None and layout.time is not None:
            gains = _clarity(standardised**power, sensors, layout.time) ** (1 / power)
        if gains is not None:
            gains = np.where(gains > 0, gains / np.median(gains[gains > 0]), 1)
            scales = scales / gains.clip(1 / _MOST_GAIN, _MOST_GAIN).reshape(scales.shape)
        return cls(offsets, scales, power, True)

    def normalised(self, given: Floats) -> Floats:
        values = given - self.offsets
        values /= np.where(self.scales > 0, self.scales, np.inf)
        if self.is_network:
            np.ldexp(np.round(np.ldexp(values, _PLACES, values), out=values), -_PLACES, values)
        return values
