"""Kriging: a Gaussian process on the whole array, for fields that are smooth and of no low rank.

With y the known values less their mean, and K the correlation between any two entries, the
prediction is ``K[:, known] @ inv(K[known, known] + noise) @ y``.

K is a Kronecker product of one matrix for each mode. So a product with it takes only these small
matrices, and conjugate gradients solve the system without ever forming it. Each matrix is a Matérn
correlation with a *nugget*, which is the part of the variance that a level shares with no other.

The matrices are not fitted by their evidence, but each to the *variogram* along its mode: half the
mean squared difference between entries, as a function of their distance. Relative to the variance,
that is 1 less the correlation.
"""

from __future__ import annotations

import math

import numpy as np

from sktt._array_filling.task import StatelessCandidate
from sktt._gaussian_process.matern import matern12, matern52
from sktt._utils.linalg import conjugate_gradients
from sktt._utils.typing import Flags, Floats

# The most levels of any mode. Its correlation matrix is dense, and takes 32 MB at this limit.
_MAX_LEVELS = 2000
# Added to the diagonal of the system to keep it positive definite. Real noise is in the nuggets.
_NOISE_VARIANCE = 1e-5
# Conjugate gradients stop once the residual has fallen by this factor.
_TOLERANCE = 1e-5
# The multiply-adds that all their steps together should take,
_BUDGET = 4e9
# but they get at least this many steps, however large the array is,
_MIN_STEPS = 30
# and at most this many, however small.
_MAX_STEPS = 400
# Kriging is not tried if even the fewest steps would take this many multiply-adds.
_MAX_COST = 5 * _BUDGET

# The variogram is measured between levels up to this many apart. Near ones matter most for a fill.
_MAX_LAG = 6
# The search for a mode's correlation tries all combinations of these: a rough and a smooth shape,
_CORRELATIONS = (matern12, matern52)
# length scales, in units of the shortest distance in the variogram,
_RELATIVE_LENGTH_SCALES = np.geomspace(0.3, 300, 40)
# and nuggets, from none to 1, which makes the levels independent.
_NUGGETS = np.append(0, np.geomspace(1e-4, 1, 25))

# These keep a divisor, the measured variogram and the modelled one above 0, for the logarithm.
_TINY = 1e-300
_MEASURED_FLOOR = 1e-9
_MODELLED_FLOOR = 1e-12


def is_kriging_affordable(shape: tuple[int, ...]) -> bool:
    """Return whether an array of this shape can be kriged in reasonable time and memory."""
    cost_per_step = math.prod(shape) * sum(shape)
    return max(shape) <= _MAX_LEVELS and _MIN_STEPS * cost_per_step < _MAX_COST


class Kriging(StatelessCandidate):
    """Predicts by the mean of the Gaussian process that the module's docstring describes."""

    def predict_from(self, known: Flags) -> Floats:
        mean = self.task.values.mean(where=known)
        centred = np.where(known, self.task.values - mean, 0)
        correlations = [
            _fit_correlation(centred, known, mode, spacing)
            for mode, spacing in enumerate(self.task.layout.spacings)
        ]
        return mean + _conditional_mean(centred, known, correlations)


def _conditional_mean(centred: Floats, known: Flags, correlations: list[Floats]) -> Floats:
    """Return the process's mean at all entries, with one matrix of `correlations` for each mode."""

    def correlate_with_all(at_known: Floats) -> Floats:
        """Return ``K[:, known] @ at_known``, in the shape of the array."""
        array: Floats = np.zeros(centred.shape)
        array[known] = at_known
        for mode, correlation in enumerate(correlations):
            array = _multiply_along(correlation, array, mode)
        return array

    def multiply_by_system(at_known: Floats) -> Floats:
        return correlate_with_all(at_known)[known] + _NOISE_VARIANCE * at_known

    affordable_steps = _BUDGET / centred.size / sum(centred.shape)
    residual = centred[known]
    coefficients = np.zeros(len(residual))
    conjugate_gradients(
        multiply_by_system,
        precondition=lambda vector: vector,
        solution=coefficients,
        residual=residual,
        max_steps=int(np.clip(affordable_steps, _MIN_STEPS, _MAX_STEPS)),
        min_squared_residual=float(_TOLERANCE * np.linalg.norm(residual)) ** 2,
    )
    return correlate_with_all(coefficients)


def _multiply_along(matrix: Floats, array: Floats, mode: int) -> Floats:
    """Multiply every line of `array` along `mode` by a square matrix."""
    moved = np.moveaxis(array, mode, 0)
    product = matrix @ moved.reshape(len(moved), -1)
    return np.moveaxis(product.reshape(moved.shape), 0, mode)


def _fit_correlation(centred: Floats, known: Flags, mode: int, spacing: Floats) -> Floats:
    """Return the correlations between the levels of `mode` that best match its variogram.

    The result has the shape (n_levels, n_levels). `centred` is 0 where it is not `known`.
    """
    identity = np.eye(len(spacing))
    distances, measured = _variogram(centred, known, mode, spacing)
    if len(distances) == 0:
        return identity

    # The variograms of all models, of shape (n_nuggets, n_correlations, n_length_scales, n_lags).
    length_scales = distances[0] * _RELATIVE_LENGTH_SCALES
    scaled_distances = distances / length_scales[:, None]
    curves = np.array([correlation(scaled_distances) for correlation in _CORRELATIONS])
    modelled = 1 + _MODELLED_FLOOR - np.multiply.outer(1 - _NUGGETS, curves)

    # They are compared by ratios, since the small values of a smooth field are what matters.
    lag_weights = 1 / np.arange(1, len(distances) + 1)
    misfits = np.log(modelled / measured) ** 2 @ lag_weights
    best_nugget, best_correlation, best_length = np.unravel_index(np.argmin(misfits), misfits.shape)

    nugget = _NUGGETS[best_nugget]
    correlation = _CORRELATIONS[best_correlation]
    between_levels = np.abs(spacing[:, None] - spacing) / length_scales[best_length]
    return (1 - nugget) * correlation(between_levels) + nugget * identity


def _variogram(centred: Floats, known: Flags, mode: int, spacing: Floats) -> tuple[Floats, Floats]:
    """Measure how much entries differ that are 1, 2, ... levels apart along `mode`.

    Returns two vectors, with an item for each lag at which some pair of entries is known: the root
    mean square distance of these pairs, and their variogram relative to their variance.
    """
    n_levels = len(spacing)
    order = np.argsort(spacing)
    coordinates = spacing[order]
    lines = np.moveaxis(centred, mode, 0)[order].reshape(n_levels, -1)
    known_in_lines = np.moveaxis(known, mode, 0)[order].reshape(n_levels, -1)

    distances = []
    variogram = []
    for lag in range(1, min(_MAX_LAG + 1, n_levels)):
        is_pair = known_in_lines[lag:] & known_in_lines[:-lag]
        if not is_pair.any():
            continue
        later = lines[lag:]
        earlier = lines[:-lag]
        squared_differences = np.sum(is_pair * (later - earlier) ** 2)
        squared_values = np.sum(is_pair * (later**2 + earlier**2)) + _TINY
        variogram.append(squared_differences / squared_values + _MEASURED_FLOOR)

        squared_distances = (coordinates[lag:] - coordinates[:-lag]) ** 2
        distances.append(np.sqrt(np.average(squared_distances, weights=is_pair.sum(axis=1))))
    return np.array(distances), np.array(variogram)
