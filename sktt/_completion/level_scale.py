"""The size that a train's error usually has at an index, against which an error is judged.

A train's errors are larger on some levels than on others, most often at a corner of the tensor. One
threshold for all samples would call the right ones there wrong, or miss the wrong ones elsewhere.
So the usual size of an error is modelled with one factor for each level of each mode,

    size(i_1, ..., i_d) = std * f_1(i_1) * ... * f_d(i_d),

and a sample's *z-score* is its absolute error divided by that size.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sktt._fitting.gross_errors import robust_std
from sktt._utils.typing import Floats, Ints

# A level with this many samples gets a factor halfway, in the logarithm, from 1 to what they show.
# Without such shrinkage, a wrong sample at a rare level would explain itself. A larger count is
# slower to believe that a level is hard to fit. The value is empirical.
_HALF_TRUSTED_COUNT = 5
# This fraction of the typical error is added to each before the logarithm is taken, so that errors
# which happen to be near zero do not drag down the factors of their levels.
_LOG_OFFSET_FRACTION = 0.1


@dataclass(frozen=True)
class LevelScale:
    """The usual size of a train's error at an index: `std` times one factor for each level."""

    #: For each mode, the logarithm of the factor of each level.
    log_factors: list[Floats]
    #: The robust standard deviation of the errors, once they are divided by their factors.
    std: float
    #: No usual size is below this, so that the round-off of an exact fit makes no suspects.
    min_size: float
    #: The median weight. A sample with a lower weight is expected to be further off.
    typical_weight: float

    @classmethod
    def fit(cls, indices: Ints, errors: Floats, weights: Floats, min_size: float) -> LevelScale:
        """Fit the scale to the `errors` and positive `weights` of some samples.

        Both have the shape (n_samples,), and `indices` has the shape (n_samples, d). `min_size` is
        in the units of the errors, and must be positive.
        """
        log_sizes = np.log(np.abs(errors) + _LOG_OFFSET_FRACTION * robust_std(errors) + min_size)
        log_factors = _level_effects(indices, log_sizes)
        typical_weight = float(np.median(weights))
        factors_alone = cls(log_factors, std=1.0, min_size=0.0, typical_weight=typical_weight)
        std = robust_std(factors_alone.standardise(indices, errors, weights))
        return cls(log_factors, std, min_size, typical_weight)

    def standardise(self, indices: Ints, errors: Floats, weights: Floats | None) -> Floats:
        """Return the z-scores: each absolute error over the size that is usual at its index."""
        # A level beyond those that `fit` has seen gets the factor of the last one.
        log_products = sum(
            log_factors.take(levels, mode="clip")
            for log_factors, levels in zip(self.log_factors, indices.T)
        )
        usual_sizes = np.maximum(self.std * np.exp(log_products), self.min_size)
        z_scores = np.abs(errors) / usual_sizes
        if weights is None:
            return z_scores
        # In least squares, a weight stands for the inverse of a variance. A low one excuses an
        # error, but a high one does not make it more suspect.
        relative_weights = np.minimum(weights / self.typical_weight, 1)
        return z_scores * np.sqrt(relative_weights)


def _level_effects(indices: Ints, values: Floats) -> list[Floats]:
    """Fit `values` by their mean plus one effect per level, and return the effects of each mode.

    The modes take one turn each at explaining what those before them have left. The effect of a
    level is the mean of that remainder over its samples, shrunk towards zero if they are few.
    """
    unexplained = values - values.mean()
    effects_by_mode: list[Floats] = []
    for levels in indices.T:
        sums = np.bincount(levels, weights=unexplained)
        effects = sums / (np.bincount(levels) + _HALF_TRUSTED_COUNT)
        effects_by_mode.append(effects)
        unexplained -= effects[levels]
    return effects_by_mode
