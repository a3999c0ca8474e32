"""The prior on how the slices of one core resemble each other.

Their covariance is inverse-Wishart around a base kernel. So it learns which levels act alike,
and for a numeric column the base kernel, one of a short list, says how smooth the response is.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from sktt._utils.state import stored
from sktt._utils.typing import Floats

_LENGTH_SCALES = 0.1, 0.25, 0.5, 1.0, 2.5
_NUGGETS = 0.003, 0.03, 0.3
# How many columns of evidence the base kernel is worth.
_CONFIDENCE = 25
# With more levels than this, they are independent: their covariance would cost too much.
_MOST_COUPLED = 128


def _matern(first: Floats, second: Floats, length: float) -> Floats:
    distances = np.sqrt(3) * np.abs(first[:, None] - second) / length
    return (1 + distances) * np.exp(-distances)


def _along(coordinates: Floats, positions: Floats) -> Floats:
    """Coordinates at fractional level numbers, continued straight beyond the ends."""
    below = np.clip(np.floor(positions).astype(int), 0, len(coordinates) - 2)
    return coordinates[below] + (positions - below) * np.diff(coordinates)[below]


@stored("level prior")
class LevelPrior:
    """`spacings` are ways to place the levels in [0, 1]; a categorical column has none."""

    def __init__(self, n_levels: int, spacings: list[Floats]) -> None:
        self.n_levels = n_levels
        self.options = [(np.linspace(0, 1, n_levels), 1.0, 1.0)] + [
            (each, length, nugget)
            for each in spacings
            for length in _LENGTH_SCALES
            for nugget in _NUGGETS
        ]

    def kernel(self, option: int) -> Floats:
        """The added 1 is what all slices have in common."""
        spacing, length, nugget = self.options[option]
        return 1 + (1 - nugget) * _matern(spacing, spacing, length) + nugget * np.eye(self.n_levels)

    def interpolation(self, option: int, positions: Floats) -> Floats:
        """Weights (n_positions, n_levels + 1) on the slices and on a standard normal draw."""
        spacing, length, nugget = self.options[option]
        covariances = 1 + (1 - nugget) * _matern(_along(spacing, positions), spacing, length)
        weights = np.linalg.solve(self.kernel(option), covariances.T).T
        variances = np.maximum(2 - np.sum(weights * covariances, axis=1), 0)
        return np.column_stack([weights, np.sqrt(variances)])


class CouplingSampler:
    """Draws the inverse covariance of the slices; None stands for the identity."""

    def __init__(self, prior: LevelPrior) -> None:
        self.option, self.n = len(prior.options) // 2, prior.n_levels
        self.coupling: Floats | None = None
        if self.n <= _MOST_COUPLED:
            self.kernels = np.array([prior.kernel(each) for each in range(len(prior.options))])
            self.log_determinants = np.linalg.slogdet(self.kernels)[1]
            self.coupling = np.linalg.inv(self.kernels[self.option])
            self.below_diagonal = np.tri(self.n, k=-1)

    def draw(self, standardised: Floats, rng: np.random.Generator) -> None:
        if self.coupling is None:
            return
        n, m = standardised.shape
        freedom = _CONFIDENCE + n + 1
        # The present base kernel against a few others, which is far cheaper than against all.
        options = np.unique([self.option, *rng.integers(len(self.kernels), size=3)])
        factors = np.linalg.cholesky(
            _CONFIDENCE * self.kernels[options] + standardised @ standardised.T
        )
        scores = freedom / 2 * self.log_determinants[options]
        scores -= (freedom + m) * np.log(np.einsum("kii->ki", factors)).sum(axis=1)
        chosen = np.argmax(scores + rng.gumbel(size=len(options)))
        bartlett = rng.standard_normal((n, n)) * self.below_diagonal
        np.fill_diagonal(bartlett, np.sqrt(rng.chisquare(freedom + m - np.arange(n))))
        root = scipy.linalg.blas.dtrsm(1.0, factors[chosen], bartlett, lower=True, trans_a=True)
        self.option, self.coupling = int(options[chosen]), np.ascontiguousarray(root @ root.T)
