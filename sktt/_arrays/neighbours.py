"""What the residuals around an entry say about its own.

A train leaves local detail behind, which neighbours along a smooth mode share, as do levels whose
residuals go together. Each kind of neighbourhood gives a mean residual, and the entries held out
say how far to trust each.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import scipy.sparse

from sktt._utils.typing import Flags, Floats

# In typical steps of a mode.
_LENGTHS, _REACH = (0.7, 3, 12), 3
_MOST_CORRELATED, _MOST_FOR_PAIRS = 600, 4


def along(matrix: Floats, array: Floats, k: int) -> Floats:
    moved = np.moveaxis(array, k, 0)
    return np.moveaxis((matrix @ moved.reshape(len(moved), -1)).reshape(moved.shape), 0, k)


def _kernel(spacing: Floats, length: float) -> Floats:
    order, n = np.argsort(spacing), len(spacing)
    step = np.median(np.diff(spacing[order])) if n > 1 else 1.0
    band = np.arange(-int(_REACH * length), int(_REACH * length) + 1)
    rows, columns = np.repeat(np.arange(n), len(band)), np.add.outer(np.arange(n), band).ravel()
    inside = (columns >= 0) & (columns < n)
    rows, columns = order[rows[inside]], order[columns[inside]]
    weights = np.exp(-np.abs(spacing[rows] - spacing[columns]) / (length * step))
    return scipy.sparse.csr_array((weights, (rows, columns)), (n, n))


def _from_similar_levels(residuals: Floats, k: int) -> Floats:
    """Each level's regression on the others, with their covariance shrunk towards its diagonal."""
    rows = np.moveaxis(residuals, k, 0).reshape(residuals.shape[k], -1)
    covariance = rows @ rows.T
    variances = np.diag(covariance) + 1e-3 * np.trace(covariance) / len(rows) + 1e-300
    precision = np.linalg.inv(
        covariance + np.diag(variances) * (0.3 + 10 * len(rows) / rows.shape[1])
    )
    return along(np.eye(len(rows)) - precision / np.diag(precision)[:, None], residuals, k)


def mean_residuals(residuals: Floats, known: Flags, spacings: list[Floats]) -> Iterator[Floats]:
    """`residuals` are 0 where they are not `known`."""
    modes = range(known.ndim)
    groups: list[tuple[int, ...]] = [(k,) for k in modes]
    groups += combinations(modes, 2) if known.ndim <= _MOST_FOR_PAIRS else ()
    for length in _LENGTHS:
        kernels = [_kernel(each, length) for each in spacings]
        for group in groups if length < _LENGTHS[-1] else groups[: known.ndim]:
            sums, counts = residuals, known.astype(float)
            for k in group:
                sums, counts = along(kernels[k], sums, k), along(kernels[k], counts, k)
            yield sums / (counts + 0.3)
    for k in modes:
        if known.shape[k] <= _MOST_CORRELATED:
            yield _from_similar_levels(residuals, k)
