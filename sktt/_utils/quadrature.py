"""Find the orthonormal polynomials and the Gauss rule of any distribution on the real line.

The polynomials that are orthonormal under a distribution follow from p[0] = 1 by a *recurrence*::

    scales[m] p[m + 1] = (x - centres[m]) p[m] - scales[m - 1] p[m - 1].

The *Gauss rule* with n nodes is a weighted sum that gives the exact mean of every polynomial up to
the degree 2 n - 1. It follows from the first n centres and the first n - 1 scales.

The three functions are used in turn. `panel_rule` replaces a density by many points with masses,
`recurrence_coefficients` finds the centres and scales of these, and `gauss_rule` condenses them
into a few nodes.
"""

from __future__ import annotations

from functools import cache

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre

from sktt._utils.typing import Floats

# The number of nodes in each panel, which integrates exactly up to the degree 15. Callers that need
# more accuracy use more panels.
_NODES_PER_PANEL = 8
# If orthogonalising leaves no more than this fraction of a polynomial's norm, the rest is
# round-off: at the given points, that polynomial is a combination of the lower ones.
_MIN_INDEPENDENT_FRACTION = 1e-10


def panel_rule(starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """Return Gauss-Legendre nodes and weights for each of some intervals, which are called panels.

    `starts` and `ends` have the shape (n_panels,), and both results the shape (n_panels,
    `_NODES_PER_PANEL`). The weights of a panel add up to its width.
    """
    nodes, weights = _standard_panel_rule()
    half_widths = (ends - starts)[:, None] / 2
    return starts[:, None] + half_widths * (1 + nodes), half_widths * weights


@cache
def _standard_panel_rule() -> tuple[Floats, Floats]:
    """Return the nodes and weights for the panel [-1, 1]."""
    return legendre.leggauss(_NODES_PER_PANEL)


def recurrence_coefficients(points: Floats, masses: Floats, size: int) -> tuple[Floats, Floats]:
    """Return the recurrence of the polynomials that are orthonormal under a discrete distribution.

    This is Lanczos' method. It multiplies the last polynomial by x, and orthonormalises the product
    against all polynomials so far.

    Parameters
    ----------
    points : ndarray of shape (n_points,)
        The values that the distribution takes.
    masses : ndarray of shape (n_points,)
        Their probabilities, up to a factor.
    size : int
        The number of polynomials that is wanted, including the constant.

    Returns
    -------
    centres : ndarray of shape (n_polynomials,)
        There are `size` of them, or fewer if the distribution cannot tell that many polynomials
        apart, as when it has fewer distinct points.
    scales : ndarray of shape (n_polynomials - 1,)
        They are positive.
    """
    # Row m holds polynomial m at the points, times the roots of their probabilities. So the mean of
    # a product of two polynomials is the dot product of their rows.
    polynomials = np.zeros((size, len(points)))
    polynomials[0] = np.sqrt(masses / masses.sum())
    # Points far from zero would lose digits below, so x is measured from its mean.
    mean = polynomials[0] ** 2 @ points
    centred_points = points - mean

    centres = []
    scales = []
    for degree in range(size):
        next_polynomial = centred_points * polynomials[degree]
        centres.append(mean + next_polynomial @ polynomials[degree])
        if degree == size - 1:
            break

        norm_before = np.linalg.norm(next_polynomial)
        _orthogonalise_in_place(next_polynomial, polynomials[: degree + 1])
        norm = np.linalg.norm(next_polynomial)
        if norm <= _MIN_INDEPENDENT_FRACTION * norm_before:
            break
        scales.append(norm)
        polynomials[degree + 1] = next_polynomial / norm
    return np.array(centres), np.array(scales)


def _orthogonalise_in_place(vector: Floats, orthonormal_rows: Floats) -> None:
    """Subtract from `vector` its projection onto the rows.

    This is done twice. If the first pass cancels most of the vector, its round-off is large beside
    what is left, and the second pass removes it.
    """
    for _ in range(2):
        vector -= (orthonormal_rows @ vector) @ orthonormal_rows


def gauss_rule(centres: Floats, scales: Floats) -> tuple[Floats, Floats]:
    """Return the nodes and weights of the Gauss rule of a recurrence, with a node for each centre.

    The nodes rise, and the weights sum to 1. The nodes are the eigenvalues of the symmetric
    tridiagonal matrix with the centres on its diagonal and the scales beside it. Each weight is the
    squared first component of an eigenvector. Any scales beyond those that this needs are ignored.
    """
    n_nodes = len(centres)
    nodes, eigenvectors = scipy.linalg.eigh_tridiagonal(centres, scales[: n_nodes - 1])
    return nodes, eigenvectors[0] ** 2
