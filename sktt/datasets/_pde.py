"""The paper's elliptic PDE with a random coefficient."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array

from sktt._input.indices import read_indices
from sktt._input.parameters import check_number
from sktt._utils.memory import row_batches
from sktt._utils.typing import Floats


def _integral_of_solution(coefficients: Floats, width: float) -> Floats:
    """Eliminate the tridiagonal systems, one per column of the elements' mean coefficients."""
    stiffness = coefficients / width
    pivot, load = stiffness[0] + stiffness[1], np.full(stiffness.shape[1], width)
    # The integral is load^T K^-1 load, so with K = L D L^T no back substitution is needed.
    integral = load**2 / pivot
    for shared, following in zip(stiffness[1:-1], stiffness[2:]):
        factor = shared / pivot
        pivot, load = shared + following - factor * shared, width + factor * load
        integral += load**2 / pivot
    return integral


def karhunen_loeve_pde(X: ArrayLike, n_levels: int | None = 100, *, n_nodes: int = 50) -> Floats:
    """Solve ``-(a u')' = 1`` on [-1, 1] with ``u = 0`` at both ends, and integrate u.

    The paper gives the decay of the coefficient's terms but not their shape. Here
    ``a(x) = 1 + sum(sin(m * pi * x) * y[m] / (1 + m)**2 for m = 1..d)``, with y in [-1, 1]^d.
    The solve uses linear finite elements on a uniform mesh.

    Parameters
    ----------
    X : array-like of shape (n_samples, d)
        Indices into `n_levels` equally spaced values from -1 to 1, or the parameters y
        themselves if `n_levels` is None.
    n_levels : int or None, default=100
        The grid's size in each parameter.
    n_nodes : int, default=50
        The mesh's inner nodes.

    Returns
    -------
    ndarray of shape (n_samples,)
    """
    n_levels = check_number("n_levels", n_levels, 2, integer=True, also=(None,))
    n_nodes = check_number("n_nodes", n_nodes, 1, integer=True)
    if n_levels is None:
        parameters = check_array(X, dtype=np.float64)
        if np.abs(parameters).max() > 1 + 1e-12:
            raise ValueError("The parameters must lie in [-1, 1]. For indices, give n_levels.")
    else:
        indices = read_indices(X, 1)
        indices.require_within([n_levels] * len(indices.largest), "Raise n_levels.")
        parameters = np.linspace(-1, 1, n_levels)[indices.values]
    nodes, width = np.linspace(-1, 1, n_nodes + 2, retstep=True)
    m = np.arange(1, parameters.shape[1] + 1)
    means = -np.diff(np.cos(np.pi * np.outer(nodes, m)), axis=0) / (np.pi * m * width)
    terms = means / (1 + m) ** 2
    return np.concatenate(
        [
            _integral_of_solution(1 + terms @ parameters[batch].T, float(width))
            for batch in row_batches(len(parameters), 4096)
        ]
    )
