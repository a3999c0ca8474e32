"""The units in which an array is filled: one for all entries, or one for each sensor of a network.

The candidates minimise squared errors over all sensors together, so the scale of a sensor decides
how much it counts. It is chosen to make the noise of all sensors alike, so that a sensor with a
clear signal counts more than a noisy one, and the user's choice of units does not count at all.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sktt._array_filling.layout import ArrayLayout
from sktt._array_filling.modes import MAX_ENTRIES_EXAMINED, level_means_and_stds, other_modes
from sktt._tensor_train.algebra import root_mean_square
from sktt._utils.typing import Floats

# A network is rounded to this many binary places of each sensor's scale. Round-off from a change
# of units then seldom reaches the Gibbs chains, which would amplify it.
_BINARY_PLACES = 24
# A sensor is scaled up or down by at most this factor against the typical one, so that none of them
# decides the fit alone or drops out of it.
_MAX_SENSOR_WEIGHT = 8
# From this skewness on, values that reach down towards 0 are taken for counts or amounts.
_MIN_SKEWNESS_OF_AMOUNTS = 0.5

# A sensor counts in whole steps if its distinct values have at least this many differences,
_MIN_STEPS_OF_COUNTS = 5
# and this fraction of the differences
_MIN_FRACTION_OF_SINGLE_STEPS = 0.25
# is below this multiple of the smallest. The slack allows for round-off.
_MAX_SINGLE_STEP = 1.01
# A network is one of counts if more than this fraction of its sensors count in whole steps.
_MIN_FRACTION_OF_COUNTERS = 0.9

# These keep divisors above 0: the largest value, and the noise of the standardised sensors.
_TINY = 1e-300
_NOISE_FLOOR = 1e-9


class ArrayUnits(NamedTuple):
    """The map from normalised values to the user's, which are ``offsets + scales * normalised``."""

    #: Both broadcast against the original array. For a network they have one number per sensor, and
    #: otherwise one for all. A constant sensor has the scale 0.
    offsets: Floats
    scales: Floats
    #: The power of the normalised values that trains and spectral processes model: 1, or 0.5 for
    #: counts and amounts. In that case no normalised value is negative.
    power: float
    is_network: bool

    @classmethod
    def detect(cls, values: Floats, layout: ArrayLayout) -> ArrayUnits:
        """Choose the units for the user's array, which has the layout's original shape."""
        if layout.sensor_mode is not None:
            return _units_of_network(values, layout.sensor_mode, layout.time_mode)
        known_values = values[~np.isnan(values)]
        scale = np.array(root_mean_square(known_values))
        return cls(np.zeros(()), scale, _choose_power(known_values), is_network=False)

    def normalise(self, values: Floats) -> Floats:
        """Return a new array of the user's `values` in these units. A constant sensor becomes 0."""
        normalised = values - self.offsets
        normalised /= np.where(self.scales > 0, self.scales, np.inf)
        if self.is_network:
            np.ldexp(normalised, _BINARY_PLACES, out=normalised)
            np.round(normalised, out=normalised)
            np.ldexp(normalised, -_BINARY_PLACES, out=normalised)
        return normalised


def _units_of_network(values: Floats, sensor_mode: int, time_mode: int | None) -> ArrayUnits:
    """Choose an offset and a scale for each sensor, and one power for all."""
    # 1. Standardise the sensors. A sensor's zero is its lowest value, which for counts is about 0.
    # So these stay products of factors, whereas taking off the means would add to their rank. A
    # sensor without a known entry gets the median units.
    known = ~np.isnan(values)
    others = other_modes(values.ndim, sensor_mode)
    offsets = values.min(others, where=known, initial=np.inf, keepdims=True)
    _, stds = level_means_and_stds(values, sensor_mode)
    scales = stds.reshape(offsets.shape)
    has_entries = offsets < np.inf
    offsets = np.where(has_entries, offsets, np.median(offsets[has_entries]))
    scales = np.where(has_entries, scales, np.median(scales[has_entries]))
    standardised = ArrayUnits(offsets, scales, power=1.0, is_network=True).normalise(values)
    power = _choose_power(standardised[known])

    # 2. Find the weights that make their noise alike. For counts, that is so if one count has the
    # same size for all sensors, as the root of a Poisson count has a variance near 1/4 at any but a
    # low rate. Otherwise the noise has to be measured, which needs a time mode. It is measured on
    # the power of the values, but the weights multiply the values themselves: hence the 1 / power.
    weights = None
    if power < 1:
        weights = _counts_per_std(standardised, sensor_mode)
    if weights is None and time_mode is not None:
        weights = _signal_to_noise(standardised**power, sensor_mode, time_mode) ** (1 / power)

    # 3. Scale by them. A sensor whose weight could not be measured counts as a typical one.
    if weights is not None:
        is_measured = weights > 0
        weights = np.where(is_measured, weights / np.median(weights[is_measured]), 1)
        weights = weights.clip(1 / _MAX_SENSOR_WEIGHT, _MAX_SENSOR_WEIGHT)
        scales = scales / weights.reshape(scales.shape)
    return ArrayUnits(offsets, scales, power, is_network=True)


def _choose_power(known_values: Floats) -> float:
    """Return 0.5 if a vector of values looks like counts or amounts, and otherwise 1.

    Counts and amounts scatter more where they are large, and their square roots much less so. They
    are told by being skewed, never negative, and reaching down to half of their median.
    """
    stride = 1 + len(known_values) // MAX_ENTRIES_EXAMINED
    sample = known_values[::stride]
    sample = sample / np.abs(sample).max(initial=_TINY)  # Now the cubes cannot overflow.
    third_moment = np.mean((sample - sample.mean()) ** 3)
    is_skewed = third_moment > _MIN_SKEWNESS_OF_AMOUNTS * sample.std() ** 3
    if is_skewed and known_values.min() >= 0 and sample.min() <= np.median(sample) / 2:
        return 0.5
    return 1.0


def _counts_per_std(standardised: Floats, sensor_mode: int) -> Floats | None:
    """Return how many counts make up each sensor's standard deviation, of shape (n_sensors,).

    One count is the smallest step between the sensor's values. The result is 0 for a sensor whose
    values do not come in whole steps, and None unless those of nearly all sensors do.
    """
    counts_per_std = np.zeros(standardised.shape[sensor_mode])
    for sensor, series in enumerate(np.moveaxis(standardised, sensor_mode, 0)):
        steps = np.diff(np.unique(series[~np.isnan(series)]))
        if len(steps) < _MIN_STEPS_OF_COUNTS:
            continue
        if np.quantile(steps, _MIN_FRACTION_OF_SINGLE_STEPS) < _MAX_SINGLE_STEP * steps.min():
            counts_per_std[sensor] = 1 / steps.min()
    if np.mean(counts_per_std > 0) > _MIN_FRACTION_OF_COUNTERS:
        return counts_per_std
    return None


def _signal_to_noise(values: Floats, sensor_mode: int, time_mode: int) -> Floats:
    """Return each sensor's standard deviation over the size of its noise, of shape (n_sensors,).

    The noise is measured by the mean absolute second difference in time, to which a smooth signal
    adds little. Each sensor is lent one typical difference, in case it has few or none itself.

    The differences are between times as they are stored, so they overstate the noise if the times
    are shuffled.
    """
    others = other_modes(values.ndim, sensor_mode)
    differences = np.abs(np.diff(values, 2, axis=time_mode))
    is_known = ~np.isnan(differences)
    sums = differences.sum(others, where=is_known)
    counts = is_known.sum(others)
    typical_difference = sums.sum() / max(counts.sum(), 1) + _NOISE_FLOOR
    _, stds = level_means_and_stds(values, sensor_mode)
    return stds * (counts + 1) / (sums + typical_difference)
