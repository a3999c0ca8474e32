"""A Gaussian process on the whole grid, for fields that are smooth and have no low rank.

Its kernel is a product over the modes, so a product with it takes one small matrix per mode, and
conjugate gradients do the rest. Each factor is fitted to how entries differ along its mode.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from sktt._utils.typing import Flags, Floats

_MOST_LEVELS, _LAGS, _NOISE = 2000, 6, 1e-5
# In multiply-adds for all steps, and in steps.
_EFFORT, _FEWEST_STEPS, _MOST_STEPS = 4e9, 30, 400


def _along(matrix: Floats, array: Floats, k: int) -> Floats:
    moved = np.moveaxis(array, k, 0)
    return np.moveaxis((matrix @ moved.reshape(len(moved), -1)).reshape(moved.shape), 0, k)


def _correlation(distances: Floats, smooth: bool) -> Floats:
    """Matérn's, of order 5/2 or 1/2."""
    return (1 + smooth * (distances + distances**2 / 3)) * np.exp(-distances)


def _factor(values: Floats, known: Flags, spacing: Floats, k: int) -> Floats:
    order, n = np.argsort(spacing), len(spacing)
    lines = np.moveaxis(values, k, 0)[order].reshape(n, -1)
    seen = np.moveaxis(known, k, 0)[order].reshape(n, -1)
    steps, halves = [], []
    for lag in range(1, min(_LAGS + 1, n)):
        if (both := seen[lag:] & seen[:-lag]).any():
            squares = np.sum(both * (lines[lag:] ** 2 + lines[:-lag] ** 2)) + 1e-300
            halves.append(np.sum(both * (lines[lag:] - lines[:-lag]) ** 2) / squares + 1e-9)
            steps.append(
                np.sqrt(
                    np.average(
                        (spacing[order][lag:] - spacing[order][:-lag]) ** 2, weights=both.sum(1)
                    )
                )
            )
    if not steps:
        return np.eye(n)
    lengths = steps[0] * np.geomspace(0.3, 300, 40)
    nuggets = np.append(0, np.geomspace(1e-4, 1, 25))
    curves = np.array([_correlation(steps / lengths[:, None], smooth) for smooth in (False, True)])
    misfits = np.log((1 + 1e-12 - np.multiply.outer(1 - nuggets, curves)) / halves) ** 2
    best = np.unravel_index(
        np.argmin(misfits @ (1 / np.arange(1, len(steps) + 1))), misfits.shape[:3]
    )
    nugget, distances = nuggets[best[0]], np.abs(spacing[:, None] - spacing) / lengths[best[2]]
    return (1 - nugget) * _correlation(distances, bool(best[1])) + nugget * np.eye(n)


def is_affordable(shape: tuple[int, ...]) -> bool:
    return (
        max(shape) <= _MOST_LEVELS and _FEWEST_STEPS * math.prod(shape) * sum(shape) < 5 * _EFFORT
    )


def kriged(values: Floats, known: Flags, spacings: list[Floats]) -> Floats:
    """`values` have a mean of 0, and are 0 where they are not `known`."""
    factors = [_factor(values, known, each, k) for k, each in enumerate(spacings)]

    def spread(dual: Floats) -> Floats:
        field: Floats = np.zeros(values.shape)
        field[known] = dual
        for k, factor in enumerate(factors):
            field = _along(factor, field, k)
        return field

    matrix = LinearOperator(
        (known.sum(),) * 2, lambda v: spread(v)[known] + _NOISE * v, dtype=float
    )
    n_steps = int(np.clip(_EFFORT / values.size / sum(values.shape), _FEWEST_STEPS, _MOST_STEPS))
    return spread(cg(matrix, values[known], rtol=1e-5, maxiter=n_steps)[0])
