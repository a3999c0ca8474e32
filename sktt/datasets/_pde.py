"""The paper's elliptic PDE, whose coefficient depends on many parameters.

The equation is ``-(a u')' = 1`` on [-1, 1], with u = 0 at both ends. It is solved by linear finite
elements on a uniform mesh of width h. If s[j] is the mean of the coefficient a over element j,
divided by h, then the values of u at the inner nodes solve ``K u = f``, where::

    K[j, j] = s[j] + s[j + 1],    K[j, j + 1] = K[j + 1, j] = -s[j + 1],    f[j] = h.

K is the *stiffness matrix* and f the *load*. The response is the integral of u, which is ``f @ u``.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array

from sktt._input.indices import read_indices
from sktt._input.parameters import check_number
from sktt._utils.memory import row_batches
from sktt._utils.typing import Floats

# The number of samples that are solved together. It bounds the memory, which is a few floats for
# each of them and each element, and leaves NumPy long rows to work on.
_SAMPLES_PER_BATCH = 4096
# A parameter may lie this far outside of [-1, 1], to allow for round-off in the user's own scaling.
_ROUND_OFF = 1e-12


def karhunen_loeve_pde(X: ArrayLike, n_levels: int | None = 100, *, n_nodes: int = 50) -> Floats:
    """Solve ``-(a u')' = 1`` on [-1, 1] with ``u = 0`` at both ends, and integrate u.

    The coefficient a is a random function, written as a truncated Karhunen-Loève expansion: a sum
    of fixed terms with random factors y. The paper gives the terms' decay but not their shape. Here
    ``a(x) = 1 + sum(sin(m * pi * x) * y[m] / (1 + m)**2 for m = 1..d)``, with y in [-1, 1]^d.
    In that range a is positive for any d. The solve uses linear finite elements on a uniform mesh.

    The equation and the default sizes are the paper's. The sines are this library's choice, so the
    values need not be those of the paper's tensor.

    Parameters
    ----------
    X : array-like of shape (n_samples, d)
        Indices into `n_levels` equally spaced values from -1 to 1, or the parameters y
        themselves if `n_levels` is None.
    n_levels : int or None, default=100
        The number of values that each parameter can take.
    n_nodes : int, default=50
        The number of inner nodes of the mesh.

    Returns
    -------
    ndarray of shape (n_samples,)
        The integral of u over [-1, 1], for each row of X.
    """
    n_levels = check_number("n_levels", n_levels, 2, integer=True, also=(None,))
    n_nodes = check_number("n_nodes", n_nodes, 1, integer=True)
    parameters = _read_parameters(X, n_levels)

    nodes, step = np.linspace(-1, 1, n_nodes + 2, retstep=True)  # These include the two ends.
    mesh_width = float(step)
    term_means = _mean_terms_by_element(nodes, mesh_width, n_terms=parameters.shape[1])
    integrals = []
    for batch in row_batches(len(parameters), _SAMPLES_PER_BATCH):
        mean_coefficients = 1 + term_means @ parameters[batch].T
        integrals.append(_integral_of_solution(mean_coefficients, mesh_width))
    return np.concatenate(integrals)


def _read_parameters(X: ArrayLike, n_levels: int | None) -> Floats:
    """Return the parameters y that X stands for, of shape (n_samples, d), or raise."""
    if n_levels is None:
        parameters = check_array(X, dtype=np.float64)
        if np.abs(parameters).max() > 1 + _ROUND_OFF:
            raise ValueError("The parameters must lie in [-1, 1]. For indices, give n_levels.")
        return parameters
    indices = read_indices(X, n_threads=1)
    d = indices.values.shape[1]
    indices.require_within([n_levels] * d, "Raise n_levels.")
    return np.linspace(-1, 1, n_levels)[indices.values]


def _mean_terms_by_element(nodes: Floats, mesh_width: float, n_terms: int) -> Floats:
    """Return the exact mean of ``sin(m * pi * x) / (1 + m)**2`` between each two adjacent nodes.

    The result has the shape (n_elements, n_terms), and its columns are for m = 1, 2, ...
    """
    m = np.arange(1, n_terms + 1)
    # The sine has the antiderivative -cos(m * pi * x) / (m * pi).
    cosines = np.cos(np.pi * np.outer(nodes, m))
    mean_sines = -np.diff(cosines, axis=0) / (np.pi * m * mesh_width)
    return mean_sines / (1 + m) ** 2


def _integral_of_solution(mean_coefficients: Floats, mesh_width: float) -> Floats:
    """Return ``f @ u`` for each sample, given the means of a, of shape (n_elements, n_samples).

    Gaussian elimination factorises K as ``L D L.T``, one node at a time and for all samples at
    once. The integral is then the sum of ``g**2 / D``, where g solves ``L g = f``. So the solution
    u is not needed, and there is no back substitution.
    """
    stiffness = mean_coefficients / mesh_width
    n_elements, n_samples = stiffness.shape
    # `pivot` and `load` are the entries of D and g at the present node.
    pivot = stiffness[0] + stiffness[1]
    load = np.full(n_samples, mesh_width)
    integral = load**2 / pivot
    for node in range(1, n_elements - 1):
        left_element = stiffness[node]  # This one couples the node to the one before.
        right_element = stiffness[node + 1]
        multiplier = left_element / pivot
        pivot = left_element + right_element - multiplier * left_element
        load = mesh_width + multiplier * load
        integral += load**2 / pivot
    return integral
