"""Where the samples of a numeric column lie: their range, its scale, and how far new ones may fall.

Models work on *normalised* values, for which the range of the samples is [-1, 1]. The *reach* of a
column is a somewhat wider range, which new samples from the same source will hardly ever leave.
Beyond it, a model warns and repeats its prediction at the edge.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sktt._utils.state import stored
from sktt._utils.typing import Floats, Scale

# A logarithmic scale is considered only for a range of at least a decade. Over a narrower one the
# two scales differ little.
_MIN_LOGARITHMIC_RATIO = 10
# The smallest positive float. On a logarithmic scale it stands in for zero and negative values.
_TINIEST_FLOAT = 5e-324
# The kernels clip normalised values to this size. Beyond it a float has no digits left to say where
# in the period of a Fourier basis it lies.
_MAX_NORMALISED = 1e15

# The width of [-1, 1], which turns a share of the range into a normalised margin.
_NORMALISED_WIDTH = 2
# Any column gets a margin of this many mean gaps between its distinct values, at each end. Uniform
# samples fall short of an end by more than that with probability exp(-10), if the cap below does
# not apply. It does apply to fewer than 500 distinct values.
_MARGIN_IN_GAPS = 10
# As a share of the range, that margin is at least this, however dense the values are,
_MIN_MARGIN = 0.002
# and at most this, since a column with a few repeated levels is unlikely to get new ones far out.
_MAX_MARGIN = 0.02
# A column counts as continuous if its values occur fewer than this many times on average.
_MAX_REPEATS_IF_CONTINUOUS = 4
# A continuous column gets at least this many mean gaps, which fall short with probability exp(-9),
_CONTINUOUS_MARGIN_IN_GAPS = 9
# up to this share of the range. A wider margin spends a basis's resolution where no sample is. This
# cap is far above `_MAX_MARGIN`, so with few samples these gaps give the wider of the two margins.
_MAX_CONTINUOUS_MARGIN = 0.3

# The length of a tail is estimated from this many of the most extreme values. Fewer would give a
# noisy estimate, and more would reach into the bulk of the distribution.
_TAIL_SAMPLES = 10
# The margin for a tail is this many times its length. An exponential tail goes beyond that exp(-8)
# times as often as it goes beyond the most extreme sample.
_MARGIN_IN_TAIL_LENGTHS = 8
# The normalised margin for a tail is at most this, so that one wild value cannot blow up the reach.
_MAX_TAIL_MARGIN = 3
# Up to this kurtosis, samples are taken to have no tails. A uniform distribution has 1.8.
_FLAT_KURTOSIS = 1.9
# From this kurtosis on, they surely have tails. A normal distribution has 3.
_PEAKED_KURTOSIS = 2.3


@stored("interval")
@dataclass(frozen=True)
class Interval:
    """A range [low, high] that is mapped onto [-1, 1], linearly or by the logarithm."""

    low: float
    high: float
    logarithmic: bool = False

    @classmethod
    def from_levels(cls, levels: Floats, low: float, high: float) -> Interval:
        """Return the range [low, high] with the scale on which `levels` lie more evenly.

        `levels` are the sorted distinct values of a column. Two of them lie evenly on any scale.
        `low` and `high` are either their ends or bounds that the user has given.
        """
        may_be_logarithmic = len(levels) >= 3 and 0 < _MIN_LOGARITHMIC_RATIO * low <= high
        # A level may miss the user's bounds by round-off relative to their width. So it may be 0
        # although `low` is positive, as with the bounds (1e-20, 1).
        if not may_be_logarithmic or levels[0] <= 0:
            return cls(low, high)
        evenly_spaced = np.linspace(-1, 1, len(levels))

        def unevenness(*, logarithmic: bool) -> float:
            normalised = cls(levels[0], levels[-1], logarithmic).normalise(levels)
            return np.abs(normalised - evenly_spaced).mean()

        is_logarithmic = unevenness(logarithmic=True) < unevenness(logarithmic=False)
        return cls(low, high, bool(is_logarithmic))

    def normalise(self, values: Floats) -> Floats:
        """Map `low` to -1 and `high` to 1. Values outside of the range are not clipped.

        If the range is a single number, everything is mapped to 0.
        """
        if self.low == self.high:
            return np.zeros(np.shape(values))
        low, high = self.low, self.high
        if self.logarithmic:
            low, high = np.log(low), np.log(high)
            values = np.log(np.maximum(values, _TINIEST_FLOAT))
        # This is (value - centre) / radius with all three halved, so that no difference overflows.
        with np.errstate(over="ignore"):
            normalised = values * 0.5
            normalised -= low / 4 + high / 4
            normalised /= high / 4 - low / 4
        return normalised

    def denormalise(self, normalised: Floats) -> Floats:
        """Undo `normalise`. -1 and 1 give exactly `low` and `high`."""
        with np.errstate(over="ignore"):
            if self.logarithmic:
                return self.low ** ((1 - normalised) / 2) * self.high ** ((1 + normalised) / 2)
            return self.low * ((1 - normalised) / 2) + self.high * ((1 + normalised) / 2)

    def kernel_scale(self, reach: tuple[float, float] = (-np.inf, np.inf)) -> Scale:
        """Return the numbers from which the compiled kernels compute `normalise`.

        They are (logarithmic, shift, divisor, lowest, highest). A kernel maps a value x, or its
        logarithm, to ``(x / 2 - shift) / divisor``, and clips the result to [lowest, highest].
        These two are the normalised ends of `reach`.
        """
        if self.low == self.high:
            return False, 0.0, 1.0, 0.0, 0.0  # The clipping alone makes everything 0.
        low, high = self.low, self.high
        if self.logarithmic:
            low, high = np.log([low, high])
        shift = low / 4 + high / 4
        divisor = high / 4 - low / 4
        normalised_reach = self.normalise(np.array(reach))
        lowest, highest = np.clip(normalised_reach, -_MAX_NORMALISED, _MAX_NORMALISED)
        return self.logarithmic, shift, divisor, lowest, highest


def estimate_reach(span: Interval, values: Floats) -> tuple[float, float]:
    """Return the range that new samples from the distribution of `values` will hardly ever leave.

    `span` is the range of `values`, with its scale. It is widened at each end by the larger of two
    margins: one for a distribution with sharp ends, and one for a distribution with tails.
    The values must not all be equal, since they would have no kurtosis.
    """
    normalised = np.sort(span.normalise(values))
    margins = np.maximum(_margin_for_sharp_ends(normalised), _margins_for_tails(normalised))
    ends = span.denormalise(np.array([-1 - margins[0], 1 + margins[1]]))
    largest_float = np.finfo(float).max
    low, high = np.clip(ends, -largest_float, largest_float)
    return float(low), float(high)


def _margin_for_sharp_ends(normalised: Floats) -> float:
    """Return how far beyond the normalised values the ends of a uniform distribution may lie.

    n uniform samples miss a share m of the range at one end with a probability of about exp(-m n).
    """
    n_samples = len(normalised)
    n_distinct = len(np.unique(normalised))
    share = np.clip(_MARGIN_IN_GAPS / n_distinct, _MIN_MARGIN, _MAX_MARGIN)
    is_continuous = n_distinct > n_samples // _MAX_REPEATS_IF_CONTINUOUS
    if is_continuous:
        continuous_share = min(_CONTINUOUS_MARGIN_IN_GAPS / n_samples, _MAX_CONTINUOUS_MARGIN)
        share = max(share, continuous_share)
    return _NORMALISED_WIDTH * share


def _margins_for_tails(normalised: Floats) -> Floats:
    """Return the margins (lower, upper) that the tails of the sorted, normalised values call for.

    Each tail is taken to decay exponentially. Its length is then the mean distance by which the
    most extreme values exceed the next one. The kurtosis says whether there are tails at all.
    """
    n_extreme = min(_TAIL_SAMPLES, len(normalised) // 3)  # Each tail gets at most a third.
    if n_extreme == 0:
        return np.zeros(2)
    lower_length = normalised[n_extreme] - normalised[:n_extreme].mean()
    upper_length = normalised[-n_extreme:].mean() - normalised[-n_extreme - 1]

    kurtosis = np.mean((normalised - normalised.mean()) ** 4) / normalised.var() ** 2
    belief_in_tails = np.interp(kurtosis, [_FLAT_KURTOSIS, _PEAKED_KURTOSIS], [0, 1])
    margins = _MARGIN_IN_TAIL_LENGTHS * belief_in_tails * np.array([lower_length, upper_length])
    return np.minimum(margins, _MAX_TAIL_MARGIN)
