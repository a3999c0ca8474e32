"""Learn where runs fail, from the points at which they have and those at which they have not."""

from __future__ import annotations

import numpy as np
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import ConstantKernel, DotProduct, Kernel, Matern

from sktt._input.interval import Interval
from sktt._utils.memory import row_batches
from sktt._utils.typing import Floats, Ints

#: To be measured for learning, a point needs this share of the best chance that any has to work.
#: A failed run teaches the model nothing, so there is little reason to take a risk.
MIN_RELATIVE_CHANCE_TO_LEARN = 0.85
#: To be measured for improving on the best value, a point needs this share. It is lower, because
#: optima often lie at the edge of failure, and are worth a risk.
MIN_RELATIVE_CHANCE_TO_IMPROVE = 0.7

# The classifier sees at most so many points that worked, and as many that failed. Its cost grows
# with the cube of their number.
_MAX_POINTS_PER_CLASS = 250
# The prior variance of the log odds if failures depend on the setting. It is large, because a limit
# beyond which runs fail is sharp.
_LOG_ODDS_VARIANCE = 100.0
# The prior variance of the log odds if runs fail at random. One standard deviation either way spans
# failure rates from 12% to 88%.
_CONSTANT_LOG_ODDS_VARIANCE = 4.0
# The length scales that are tried for a region of failures, from wide to narrow. They are in half
# ranges of a column, and are multiplied by sqrt(d), as the distances between points grow so.
_LENGTH_SCALES = (2.0, 0.7, 0.25)
# No chance is reported as lower than this, which keeps its logarithm finite.
_MIN_CHANCE = 1e-6
# This quantile of some points' chances counts as a good chance. Unlike the highest, it does not
# depend on one point.
_GOOD_CHANCE_QUANTILE = 0.9
# Chances are computed for so many points at a time, which bounds the size of the kernel matrix.
_POINTS_PER_BATCH = 4096


class FailureClassifier:
    """A Gaussian process classifier that gives the probability that a run works at a point.

    It is fitted to the points that `worked` and to those that `failed`, each of shape (n, d) with
    at least one row. `is_label` says which columns hold the numbers of labels. The evidence, or
    marginal likelihood, chooses between failures at random, beyond a plane, and in a region.
    """

    def __init__(self, worked: Floats, failed: Floats, is_label: list[bool]) -> None:
        all_points = np.vstack([worked, failed])
        self._is_label = is_label
        # The sorted distinct values of each column.
        self._levels = [np.unique(column) for column in all_points.T]

        rng = np.random.default_rng(0)
        worked_rows = rng.permutation(len(worked))[:_MAX_POINTS_PER_CLASS]
        failed_rows = len(worked) + rng.permutation(len(failed))[:_MAX_POINTS_PER_CLASS]
        rows = np.concatenate([worked_rows, failed_rows])
        features = self._features(all_points[rows])
        has_worked = rows < len(worked)

        classifiers = [
            GaussianProcessClassifier(kernel, optimizer=None).fit(features, has_worked)
            for kernel in _covariance_kernels(n_columns=len(is_label))
        ]
        self._classifier = max(classifiers, key=lambda fit: fit.log_marginal_likelihood_value_)

    def chances(self, points: Floats) -> Floats:
        """Return the probability that a run works at each of the points (n, d)."""
        chances = np.empty(len(points))
        for rows in row_batches(len(points), _POINTS_PER_BATCH):
            chances[rows] = self._classifier.predict_proba(self._features(points[rows]))[:, 1]
        return chances.clip(_MIN_CHANCE, 1)

    def safest_first(self, points: Floats, min_relative_chance: float) -> tuple[Ints, int]:
        """Return an order of the points (n, d) that puts the safe ones first, and their number.

        A point is safe if its chance to work is at least `min_relative_chance` times a good chance
        among these points. The safe ones keep their order, and the others follow by their chances.
        This serves `_adaptive_sampling`. `suggest` has its own rule in `BatchChooser`.
        """
        chances = self.chances(points)
        min_chance = min_relative_chance * np.quantile(chances, _GOOD_CHANCE_QUANTILE)
        order = np.argsort(-np.minimum(chances, min_chance), kind="stable")
        return order, int(np.count_nonzero(chances >= min_chance))

    def _features(self, points: Floats) -> Floats:
        """Return the classifier's inputs: an indicator for each label, and numbers in [-1, 1].

        Columns that were constant among the classifier's points are left out.
        """
        features = []
        for column, levels, is_label in zip(points.T, self._levels, self._is_label):
            if len(levels) == 1:
                continue
            if is_label:
                features.append(column[:, None] == levels)
            else:
                interval = Interval.from_levels(levels, levels[0], levels[-1])
                features.append(interval.normalise(column))
        # This makes sure that there is a feature, and that all are floats.
        features.append(np.zeros(len(points)))
        return np.column_stack(features)


def _covariance_kernels(n_columns: int) -> list[Kernel]:
    """Return priors of the log odds for failures at random, beyond a plane, and in regions."""
    kernels = [
        ConstantKernel(_CONSTANT_LOG_ODDS_VARIANCE),
        ConstantKernel(_LOG_ODDS_VARIANCE) * DotProduct(1.0),
    ]
    for length_scale in _LENGTH_SCALES:
        matern = Matern(length_scale * np.sqrt(n_columns), nu=2.5)
        region = ConstantKernel(_LOG_ODDS_VARIANCE) * matern
        kernels.append(ConstantKernel(_LOG_ODDS_VARIANCE) + region)
    return kernels
