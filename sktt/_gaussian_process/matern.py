"""Matérn's correlation functions, and the Gaussian one that is their limit.

The *order* nu says how smooth a process with that correlation is: it is continuous for 1/2, has
one derivative for 3/2, two for 5/2, and all of them in the Gaussian limit. With the distance r in
length scales, and the *scaled distance* ``s = sqrt(2 nu) r``, the correlations are

    order 1/2:   exp(-s)
    order 3/2:   (1 + s) exp(-s)
    order 5/2:   (1 + s + s**2 / 3) exp(-s)
    Gaussian:    exp(-r**2 / 2)

The plain forms serve `_array_filling.kriging` and `_bayesian.level_prior`. The forms less 1 serve
`column_kernel`.
"""

from __future__ import annotations

import numpy as np

from sktt._utils.typing import Floats

# Below this scaled distance, the terms of the correlation of order 5/2 less 1 nearly cancel, and
# its Taylor series is used. A higher limit would need more terms of the series.
_MAX_DISTANCE_FOR_SERIES = 0.02


def matern12(scaled_distances: Floats) -> Floats:
    """Return Matérn's correlation of order 1/2, at distances in length scales."""
    return np.exp(-scaled_distances)


def matern32(scaled_distances: Floats, variance: Floats | float = 1.0) -> Floats:
    """Return Matérn's covariance of order 3/2, at ``sqrt(3) * distance / length_scale``."""
    return variance * (1 + scaled_distances) * np.exp(-scaled_distances)


def matern52(scaled_distances: Floats) -> Floats:
    """Return Matérn's correlation of order 5/2, at ``sqrt(5) * distance / length_scale``."""
    polynomial = 1 + (scaled_distances + scaled_distances**2 / 3)
    return polynomial * np.exp(-scaled_distances)


# For a long length scale all correlations are close to 1, and what matters is how they differ from
# it. The functions below return the correlation less 1, computed so that this difference keeps its
# digits. They also return the derivative by the logarithm of the distance, which tuning needs.


def gaussian_less_one(distances: Floats) -> tuple[Floats, Floats]:
    """Return the Gaussian correlation less 1, and its derivative by the log of the distance.

    The `distances` are in length scales.
    """
    squares = distances**2
    values = np.expm1(-squares / 2)
    return values, -squares * (1 + values)


def matern32_less_one(distances: Floats) -> tuple[Floats, Floats]:
    """Return the correlation of order 3/2 less 1, and its derivative by the log of the distance.

    The `distances` are in length scales.
    """
    s = np.sqrt(3) * distances
    decay_less_one = np.expm1(-s)
    decay = 1 + decay_less_one
    return decay_less_one + s * decay, -(s**2) * decay


def matern52_less_one(distances: Floats) -> tuple[Floats, Floats]:
    """Return the correlation of order 5/2 less 1, and its derivative by the log of the distance.

    The `distances` are in length scales.
    """
    s = np.sqrt(5) * distances
    decay_less_one = np.expm1(-s)
    decay = 1 + decay_less_one
    closed_form = decay_less_one + (s + s**2 / 3) * decay
    taylor_series = s**2 * (-1 / 6 + s**2 * (1 / 24 + s * (-1 / 45 + s * (1 / 144 - s / 630))))
    values = np.where(s < _MAX_DISTANCE_FOR_SERIES, taylor_series, closed_form)
    return values, -(s**2) / 3 * (1 + s) * decay
