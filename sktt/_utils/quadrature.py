"""Gauss rules and orthonormal polynomials of any distribution that is given by many points."""

from __future__ import annotations

from functools import cache

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre

from sktt._utils.typing import Floats

_NODES_PER_PANEL = 8
_legendre_rule = cache(legendre.leggauss)


def panel_rule(starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights, with a row per panel."""
    nodes, weights = _legendre_rule(_NODES_PER_PANEL)
    halves = (ends - starts)[:, None] / 2
    return starts[:, None] + halves * (1 + nodes), halves * weights


def recurrence_coefficients(points: Floats, masses: Floats, size: int) -> tuple[Floats, Floats]:
    """Lanczos' a and b, for ``b[m] p[m + 1] = (x - a[m]) p[m] - b[m - 1] p[m - 1]``.

    They define `size` polynomials, or fewer if the distribution cannot tell that many apart.
    """
    basis = np.zeros((size, len(points)))
    basis[0] = np.sqrt(masses / masses.sum())
    mean = basis[0] ** 2 @ points
    centres, scales, centred = [], [], points - mean
    for m in range(size):
        following = centred * basis[m]
        centres.append(mean + following @ basis[m])
        before = np.linalg.norm(following)
        for _ in range(2):
            following -= (basis[: m + 1] @ following) @ basis[: m + 1]
        norm = np.linalg.norm(following)
        if m + 1 == size or norm <= 1e-10 * before:
            break
        scales.append(norm)
        basis[m + 1] = following / norm
    return np.array(centres), np.array(scales)


def gauss_rule(centres: Floats, scales: Floats) -> tuple[Floats, Floats]:
    """The nodes of a `recurrence_coefficients`, and weights that sum to 1."""
    nodes, vectors = scipy.linalg.eigh_tridiagonal(centres, scales[: len(centres) - 1])
    return nodes, vectors[0] ** 2


recurrence = recurrence_coefficients  # SHIM
