"""Choosing a batch among points, by their covariance or their draws (n_draws, n_points).

The first points are pending. Each choice allows for those before it, which keeps a batch diverse.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from sktt._utils.typing import Floats

# As shares of the range of the values measured, and of each column's range.
_NEGLIGIBLE_GAIN, _ALIKE = 1e-4, 0.02


def most_informative(
    covariance: Floats, noise: Floats, n_pending: int, count: int, weights: Floats
) -> list[int]:
    """Those that lower the weighted sum of all points' variances most."""
    chosen: list[int] = []
    left = covariance / (np.trace(covariance) or 1.0)
    noise = noise / (np.trace(covariance) or 1.0) + 1e-12
    for step in range(n_pending + count):
        best = step
        if step >= n_pending:
            gains = np.einsum("ij,ij,j->i", left, left, weights) / (np.abs(left.diagonal()) + noise)
            gains[[*range(n_pending), *chosen]] = -1
            chosen.append(best := int(np.argmax(gains)))
        left -= np.outer(left[best], left[best] / (abs(left[best, best]) + noise[best]))
    return chosen


def most_promising(
    points: Floats, draws: Floats, chances: Floats, best_so_far: float, n_pending: int, count: int
) -> list[int]:
    """Those that raise the expected best value most. Fewer, once the next is more of the same.

    A run at each point works with these `chances`.
    """
    chosen: list[int] = []
    best = np.maximum(draws[:, :n_pending].max(axis=1, initial=-np.inf), best_so_far)
    for _ in range(count):
        scores = log_mean_improvement(draws, best[:, None]) + np.log(chances)
        scores[[*range(n_pending), *chosen]] = -np.inf
        gaps = np.abs(points[chosen] - points[np.argmax(scores)])
        is_alike = (gaps <= _ALIKE * np.ptp(points, axis=0)).all(axis=1).any()
        if is_alike and scores.max() < np.log(_NEGLIGIBLE_GAIN):
            break
        chosen.append(int(np.argmax(scores)))
        best = np.maximum(best, draws[:, chosen[-1]])
    return chosen


def log_mean_improvement(draws: Floats, best: Floats | float) -> Floats:
    """A soft hinge, as wide as the upper tail allows, ranks points where no draw improves."""
    softness = np.subtract(*np.quantile(draws, [0.99, 0.85], axis=0)) / 13 + 1e-12
    gains = log_improvement(draws - best, softness)
    peaks = gains.max(axis=0)
    return peaks + np.log(np.exp(gains - peaks).mean(axis=0))


def log_improvement(margins: Floats, deviations: Floats) -> Floats:
    """The logarithm of the expected positive part of a normal, continued where it underflows."""
    z = margins / deviations
    near = np.maximum(z, -5)
    tail = (np.minimum(z, -5) ** 2 - 25) / 2
    return (
        np.log(deviations * (near * ndtr(near) + np.exp(-(near**2) / 2) / np.sqrt(2 * np.pi)))
        - tail
    )
