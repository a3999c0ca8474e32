"""Greedy rules that choose a batch of points to measure, to learn the function or to improve on it.

Both rules take the posterior of the function at n points. The first `n_pending` of these are
*pending*: their runs are done or under way, so they are not chosen, but the batch allows for what
they show. In the same way each choice allows for those before it, which keeps a batch diverse.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from sktt._utils.typing import Floats

# This is added to the noise, as a share of the total variance, so that a point at which an exact
# model has no doubt left causes no division by 0.
_MIN_RELATIVE_NOISE = 1e-12

# An expected improvement below this share of the range of the measured values is as good as none.
_NEGLIGIBLE_IMPROVEMENT = 1e-4
# Two points are alike if they differ by at most this share of the range in every column.
_ALIKE_DISTANCE = 0.02

# The width of the upper tail of a point's draws is the distance between these two quantiles.
_TAIL_QUANTILES = (0.85, 0.99)
# Each draw is blurred by that width divided by this. For normal draws the blur is a tenth of their
# standard deviation, which changes the improvement little where some draws improve.
_TAIL_WIDTH_OVER_BLUR = 13
#: This is added to a standard deviation that may be 0, before `log_expected_improvement`.
MIN_STD = 1e-12
# Below this z-score, the formula for the expected improvement loses its digits and then underflows.
_LOWEST_Z_SCORE = -5


def most_informative(
    covariance: Floats, noise: Floats, n_pending: int, count: int, weights: Floats
) -> list[int]:
    """Return the positions of `count` points whose measurement lowers the total variance most.

    `covariance` (n, n) is that of the function, and `noise` (n,) the variance of the noise. The
    total is the sum of the function's variances at all points, times their `weights` (n,). For a
    normal posterior, measuring point i lowers the variance at point j by

        covariance[i, j]**2 / (covariance[i, i] + noise[i]),

    whatever value is found.
    """
    total_variance = np.trace(covariance)
    scale = total_variance if total_variance != 0 else 1.0
    remaining = covariance / scale
    noise = noise / scale + _MIN_RELATIVE_NOISE

    for position in range(n_pending):
        _condition_in_place(remaining, position, noise[position])

    chosen: list[int] = []
    for _ in range(count):
        weighted_squares = np.einsum("ij,ij,j->i", remaining, remaining, weights)
        gains = weighted_squares / (np.abs(remaining.diagonal()) + noise)
        # No gain is negative, so this rules out the points that are pending or chosen.
        gains[:n_pending] = -1
        gains[chosen] = -1
        best = int(np.argmax(gains))
        chosen.append(best)
        _condition_in_place(remaining, best, noise[best])
    return chosen


def _condition_in_place(covariance: Floats, position: int, noise: float) -> None:
    """Update a covariance matrix for a measurement at one position, with this noise variance."""
    # Round-off can make a variance that has been used up slightly negative.
    measurement_variance = abs(covariance[position, position]) + noise
    covariance -= np.outer(covariance[position], covariance[position] / measurement_variance)


def most_promising(
    points: Floats, draws: Floats, chances: Floats, best_so_far: float, n_pending: int, count: int
) -> list[int]:
    """Return the positions of up to `count` points that raise the expected best value most.

    `draws` (n_draws, n) are joint draws of the results at the `points` (n, d), and `chances` (n,)
    the probabilities that their runs work. `best_so_far` is the highest value measured. Values are
    in units in which the measured ones have a range of about 1.

    The batch ends early, though never empty, if the next point would promise next to nothing and be
    like one that is already chosen.
    """
    # In each draw, a point has to beat all that is measured, pending or chosen.
    best_pending = draws[:, :n_pending].max(axis=1, initial=-np.inf)
    to_beat = np.maximum(best_pending, best_so_far)
    alike_distances = _ALIKE_DISTANCE * np.ptp(points, axis=0)

    chosen: list[int] = []
    for _ in range(count):
        log_gains = log_mean_improvement(draws, to_beat[:, None]) + np.log(chances)
        log_gains[:n_pending] = -np.inf
        log_gains[chosen] = -np.inf
        best = int(np.argmax(log_gains))

        distances = np.abs(points[chosen] - points[best])
        is_like_a_chosen = (distances <= alike_distances).all(axis=1).any()
        if is_like_a_chosen and log_gains[best] < np.log(_NEGLIGIBLE_IMPROVEMENT):
            break
        chosen.append(best)
        to_beat = np.maximum(to_beat, draws[:, best])
    return chosen


def log_mean_improvement(draws: Floats, to_beat: Floats | float) -> Floats:
    """Return the logarithm of the mean of ``max(draws - to_beat, 0)`` for each of n points.

    `draws` have the shape (n_draws, n), and `to_beat` is a number or has the shape (n_draws, 1).
    Where no draw improves, that mean is 0 for good and bad points alike. So each draw is blurred
    into a narrow normal distribution, which ranks such points by how near their upper tail comes.
    """
    tail_start, tail_end = np.quantile(draws, _TAIL_QUANTILES, axis=0)
    blur = (tail_end - tail_start) / _TAIL_WIDTH_OVER_BLUR + MIN_STD
    log_improvements = log_expected_improvement(draws - to_beat, blur)
    # Taking the largest out of the mean keeps the exponentials from all underflowing.
    largest = log_improvements.max(axis=0)
    return largest + np.log(np.exp(log_improvements - largest).mean(axis=0))


def log_expected_improvement(means: Floats, stds: Floats) -> Floats:
    """Return the logarithm of the mean of ``max(x, 0)``, for normal x with these moments.

    With ``z = mean / std``, that mean is ``std * (z * cdf(z) + pdf(z))``. For very low z, its
    logarithm is continued by its leading term ``-z**2 / 2``, so that hopeless points keep an order.
    """
    z_scores = means / stds
    clipped = np.maximum(z_scores, _LOWEST_Z_SCORE)
    density = np.exp(-(clipped**2) / 2) / np.sqrt(2 * np.pi)
    log_improvements = np.log(stds * (clipped * ndtr(clipped) + density))
    decay_beyond = (np.minimum(z_scores, _LOWEST_Z_SCORE) ** 2 - _LOWEST_Z_SCORE**2) / 2
    return log_improvements - decay_beyond
