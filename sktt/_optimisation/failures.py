"""Where runs fail, from the settings that did and those that did not."""

from __future__ import annotations

import numpy as np
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import ConstantKernel, DotProduct, Matern

from sktt._input.interval import Interval
from sktt._utils.memory import row_batches
from sktt._utils.typing import Floats, Ints

# The classifier's cost grows with the cube of its rows.
_MOST_OF_EACH = 250
# A limit is sharp, so the log odds may be large. Lengths are in half ranges, per root of a column.
_VARIANCE, _LENGTHS = 100.0, (2.0, 0.7, 0.25)
#: To learn, a point needs this share of the best chance that any has to work.
MIN_RELATIVE_CHANCE_TO_LEARN = 0.85


class FailureClassifier:
    """A Gaussian process classifier. Its evidence chooses between chance, a plane and a region."""

    def __init__(self, worked: Floats, failed: Floats, is_label: list[bool]) -> None:
        both, rng = np.vstack([worked, failed]), np.random.default_rng(0)
        self.levels, self.is_label = list(map(np.unique, both.T)), is_label
        parts = np.split(np.arange(len(both)), [len(worked)])
        rows = np.concatenate([rng.permutation(each)[:_MOST_OF_EACH] for each in parts])
        plane = ConstantKernel(_VARIANCE) * DotProduct(1.0)
        regions = (
            ConstantKernel(_VARIANCE) * Matern(a * np.sqrt(len(is_label)), nu=2.5) for a in _LENGTHS
        )
        fits = (
            GaussianProcessClassifier(kernel, optimizer=None).fit(
                self._places(both[rows]), rows < len(worked)
            )
            for kernel in (
                ConstantKernel(4.0),
                plane,
                *(ConstantKernel(_VARIANCE) + a for a in regions),
            )
        )
        self.classifier = max(fits, key=lambda each: each.log_marginal_likelihood_value_)

    def _places(self, points: Floats) -> Floats:
        parts = [
            column[:, None] == levels
            if is_label
            else Interval.around(levels, levels[0], levels[-1]).points(column)
            for column, levels, is_label in zip(points.T, self.levels, self.is_label)
            if len(levels) > 1
        ]
        return np.column_stack([*parts, np.zeros(len(points))])

    def chances(self, points: Floats) -> Floats:
        """That a run works."""
        if not len(points):
            return np.empty(0)
        batches = (self._places(points[rows]) for rows in row_batches(len(points), 4096))
        return np.concatenate([self.classifier.predict_proba(each)[:, 1] for each in batches]).clip(
            1e-6, 1
        )

    def safest_first(self, points: Floats, share: float) -> tuple[Ints, int]:
        """An order, and how many have this `share` of a good chance. Those keep their order."""
        chances = self.chances(points)
        least = share * np.quantile(chances, 0.9)
        return np.argsort(-np.minimum(chances, least), kind="stable"), int(np.sum(chances >= least))


Failures = FailureClassifier  # SHIM
SAFE_TO_LEARN = MIN_RELATIVE_CHANCE_TO_LEARN  # SHIM
