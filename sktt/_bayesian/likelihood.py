"""How a measurement comes from the value of the train: by a scale, a kind of noise, and limits.

    value = clip(unwarp(centre + spread * (train + noise)), low, high)

``train + noise`` is the *latent* value. The *warp* is either nothing or ``log(value - origin)``,
which suits a response with a long upper tail. The noise is normal or follows Student's t. A value
at a limit is *censored*: it only says that the latent value lies somewhere beyond that limit.

`Likelihood` holds these choices, which are fixed for a chain. `NoiseSampler` is the part of the
Gibbs sampler that redraws what is unknown about the noise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from sktt._utils.state import stored
from sktt._utils.typing import Floats

#: The lowest or the highest value is taken as a limit if this fraction of the samples has it.
_MIN_FRACTION_AT_LIMIT = 0.02
#: It also takes this many samples, since fewer may tie by chance.
_MIN_SAMPLES_AT_LIMIT = 5
#: So many values must lie between the two extremes too. A response of only 0 and 1 has no limits.
_MIN_SAMPLES_BETWEEN_LIMITS = 10

#: The origin of the logarithm lies at least this far below the lowest value, relative to the height
#: of the median above that. Any closer, and the lowest values would be far outliers.
_MIN_ORIGIN_DISTANCE = 0.02
#: A logarithmic chain predicts at most exp(0.7), or about twice, as far above the origin as the
#: highest value lies. Without a cap, one wild draw would dominate the mean of all.
_LOG_HEADROOM = 0.7

#: The least standard deviation of a measurement, as a fraction of that of the noise.
_MIN_STD_FRACTION = 0.02

#: The degrees of freedom of heavy-tailed noise: few enough to discount outliers, and enough for a
#: finite variance.
_STUDENT_DEGREES_OF_FREEDOM = 4
#: The 90% interval of that distribution is so many times as wide as a normal one of the same scale.
_STUDENT_WIDTH = 1.3
#: The precision of the noise with which a chain starts. The latent values have a variance of 1.
_INITIAL_PRECISION = 10.0
#: The rate of the Gamma prior on that precision, whose shape is 1. It is small enough to leave the
#: precision to the samples, and keeps it finite where they are fitted exactly.
_PRECISION_PRIOR_RATE = 1e-4


def _equally_likely_normal_values(count: int) -> Floats:
    """Return the medians of `count` equally likely parts of a normal, scaled to a variance of 1."""
    medians = ndtri((np.arange(count) + 0.5) / count)
    return medians / medians.std()


#: A mean over the noise is taken at these values of it. Each costs a pass over all draws.
_NOISE_NODES = _equally_likely_normal_values(5)


@stored("likelihood", keys={"is_heavy_tailed": "heavy_tailed"})
@dataclass(frozen=True)
class Likelihood:
    """The map between latent values and measurements, and the kind of noise."""

    #: The lower limit of the values.
    low: float = -np.inf
    #: Their upper limit.
    high: float = np.inf
    #: The origin of the logarithm, below all values, or None for no warp.
    origin: float | None = None
    #: The highest logarithm that is mapped back to a value.
    ceiling: float = np.inf
    #: The mean of the warped training values.
    centre: float = 0.0
    #: Their standard deviation, which is 0 for a constant response.
    spread: float = 1.0
    #: Whether the noise follows Student's t.
    is_heavy_tailed: bool = False

    @classmethod
    def for_values(cls, values: Floats, *, origin_distance: float | None = None) -> Likelihood:
        """Return the likelihood with normal noise that standardises `values`.

        An extreme that many values hit exactly, such as a yield of 0, is taken as a limit. The
        warp is logarithmic if `origin_distance` is given, which suggests how far below the lowest
        value its origin should lie.
        """
        lowest = float(values.min())
        highest = float(values.max())
        n_between = np.count_nonzero((lowest < values) & (values < highest))
        may_have_limits = n_between >= _MIN_SAMPLES_BETWEEN_LIMITS
        has_lower_limit = may_have_limits and _is_hit_often(lowest, values)
        has_upper_limit = may_have_limits and _is_hit_often(highest, values)
        likelihood = cls(
            low=lowest if has_lower_limit else -np.inf,
            high=highest if has_upper_limit else np.inf,
        )

        if origin_distance is not None:
            median_height = float(np.median(values[values > lowest] - lowest))
            if has_lower_limit:
                # A steep warp just above a limit would spend the train on small differences.
                distance = median_height
            else:
                min_distance = _MIN_ORIGIN_DISTANCE * median_height
                distance = float(np.clip(origin_distance, min_distance, median_height))
            origin = lowest - distance
            ceiling = np.log(highest - origin) + _LOG_HEADROOM
            likelihood = replace(likelihood, origin=origin, ceiling=ceiling)

        warped = likelihood.to_latent(values)  # The centre is still 0, and the spread 1.
        return replace(likelihood, centre=float(warped.mean()), spread=float(warped.std()))

    @property
    def is_linear(self) -> bool:
        """Whether there is neither a warp nor a limit."""
        return self.origin is None and self.low == -np.inf and self.high == np.inf

    def to_latent(self, values: Floats) -> Floats:
        """Warp and standardise `values`."""
        warped = values if self.origin is None else np.log(values - self.origin)
        return (warped - self.centre) / self._nonzero_spread

    def to_values(self, latent: Floats) -> Floats:
        """Undo `to_latent`, and hold the result within the limits."""
        values = self.centre + self.spread * latent
        if self.origin is not None:
            values = self.origin + np.exp(np.minimum(values, self.ceiling))
        return np.clip(values, self.low, self.high)

    def to_latent_std(self, std: float) -> float:
        """Convert a small standard deviation about a typical value to the latent scale."""
        return std / self._typical_slope / self._nonzero_spread

    def mean_and_variance(self, latent: Floats, noise_std: Any) -> tuple[Floats, Any]:
        """Return the mean and the variance of a measurement where the train has these values.

        `noise_std` is on the latent scale, and is a number or an array that broadcasts to `latent`.
        The mean has the shape of `latent`, and the variance broadcasts to it.
        """
        if self.is_linear:
            return self.to_values(latent), (self.spread * noise_std) ** 2
        # The nodes are summed one at a time, so that a point's result does not depend on the
        # others.
        values_by_node = [self.to_values(latent + noise_std * node) for node in _NOISE_NODES]
        n_nodes = len(values_by_node)
        mean = sum(values_by_node, np.zeros_like(latent)) / n_nodes
        variance = sum((values - mean) ** 2 for values in values_by_node) / n_nodes
        # The nodes can all lie beyond a limit, but the tail that they leave out does not.
        min_std = _MIN_STD_FRACTION * self.spread * noise_std * self._typical_slope
        return mean, min_std**2 + variance

    @property
    def _nonzero_spread(self) -> float:
        return self.spread if self.spread else 1.0

    @property
    def _typical_slope(self) -> float:
        """The derivative of a value by its warp, at the centre."""
        return 1.0 if self.origin is None else float(np.exp(self.centre))


def _is_hit_often(extreme: float, values: Floats) -> bool:
    """Return whether enough of the `values` equal `extreme` for it to be a limit."""
    n_needed = max(_MIN_SAMPLES_AT_LIMIT, _MIN_FRACTION_AT_LIMIT * len(values))
    return bool(np.count_nonzero(values == extreme) >= n_needed)


class NoiseSampler:
    """A chain's present draw of the noise level, and of the latent values of censored samples.

    Student's t is a normal whose precision has a Gamma-distributed factor for each sample. Given
    these factors and the latent values, the cores therefore see plain weighted least squares.
    """

    def __init__(self, likelihood: Likelihood, values: Floats, weights: Floats) -> None:
        #: The latent value of each sample, to which the cores are fitted.
        self.latent = likelihood.to_latent(values)
        #: The inverse variance of the noise, for a sample of weight 1.
        self.precision = _INITIAL_PRECISION
        #: The inverse variance of each sample's noise.
        self.sample_precisions = _INITIAL_PRECISION * weights

        self._is_heavy_tailed = likelihood.is_heavy_tailed
        self._weights = weights
        #: The weights times the factors of Student's t, which are small for outliers.
        self._robust_weights = weights

        is_at_low = values == likelihood.low
        is_at_high = values == likelihood.high
        #: The samples that lie at a limit.
        self._censored = np.flatnonzero(is_at_low | is_at_high)
        #: For each of these, 1 if its latent value lies below its limit, and -1 if above.
        self._signs = np.where(is_at_low[self._censored], 1.0, -1.0)
        #: For each of these, its limit on the latent scale.
        self._limits = self.latent[self._censored]

    @property
    def std(self) -> float:
        """The standard deviation of the normal that has the same 90% interval as the noise."""
        scale = self.precision**-0.5
        return scale * _STUDENT_WIDTH if self._is_heavy_tailed else scale

    def redraw(self, fitted: Floats, inclusion: Floats, rng: np.random.Generator) -> None:
        """Draw everything anew, given the train's value at each sample.

        `inclusion` is 1 for a sample that counts, and next to 0 for one that is being held out.
        """
        if len(self._censored):
            self._redraw_censored_values(fitted, rng)
        squared_residuals = (self.latent - fitted) ** 2

        sum_of_squares = float((inclusion * self._robust_weights) @ squared_residuals)
        shape = 1 + float(inclusion.sum()) / 2
        rate = _PRECISION_PRIOR_RATE + sum_of_squares / 2
        self.precision = rng.standard_gamma(shape) / rate

        if self._is_heavy_tailed:
            self._redraw_robust_weights(squared_residuals, rng)
        self.sample_precisions = self.precision * self._robust_weights

    def _redraw_censored_values(self, fitted: Floats, rng: np.random.Generator) -> None:
        """Draw each from the part of its normal that lies beyond its limit.

        This inverts the distribution function, in logarithms so that it works far out in a tail.
        A negative standard deviation mirrors an upper limit into a lower one.
        """
        means = fitted[self._censored]
        signed_stds = self._signs / np.sqrt(self.sample_precisions[self._censored])
        log_mass_beyond_limit = log_ndtr((self._limits - means) / signed_stds)
        # The logarithm of a uniform number is minus an exponential one.
        log_quantiles = log_mass_beyond_limit - rng.exponential(size=len(means))
        self.latent[self._censored] = means + signed_stds * ndtri_exp(log_quantiles)

    def _redraw_robust_weights(self, squared_residuals: Floats, rng: np.random.Generator) -> None:
        """Draw each sample's factor of Student's t from its Gamma posterior."""
        squared_z_scores = self.precision * self._weights * squared_residuals
        shape = (_STUDENT_DEGREES_OF_FREEDOM + 1) / 2
        rates = (_STUDENT_DEGREES_OF_FREEDOM + squared_z_scores) / 2
        self._robust_weights = self._weights * rng.standard_gamma(shape, len(rates)) / rates
