"""Trains that stand for functions of continuous variables, as series in orthonormal functions.

In a *coefficient train*, the middle axis of core k counts the basis functions f_0, f_1, ... of
variable k, and not the levels of a mode. The slice at the value x is::

    G_k(x) = sum(f_j(x) * core[:, j, :] for all j).

The functions are orthonormal under the distribution of x, and f_0 is the constant 1. So the mean
square of the whole function is the *sum* of the squared entries of the tensor of coefficients.
`algebra` is written for *index trains*, whose norm is the *mean* of the squared entries, so cores
go through `as_index_train` before it sees them and through `as_coefficients` afterwards.

The *features* of a variable are the values of its basis functions at the samples, as an array of
shape (n_samples, n_functions).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sktt._tensor_train import algebra
from sktt._utils.typing import Cores, Floats


def as_index_train(cores: Cores) -> Cores:
    """Scale a coefficient train, so that its norm in `algebra` is that of the function.

    Only the scale changes. The entries are still coefficients, and not values on a grid.
    """
    return [core * np.sqrt(core.shape[1]) for core in cores]


def as_coefficients(cores: Cores) -> Cores:
    """Undo `as_index_train`."""
    return [core / np.sqrt(core.shape[1]) for core in cores]


def contract(products: Floats, features: Floats, core: Floats) -> Floats:
    """Extend each sample's left product by its slice in one more core.

    `products` has the shape (n_samples, left rank), and the result (n_samples, right rank). The
    result is in Fortran order, as the arguments should be, so that NumPy's inner loops run along
    the many samples.
    """
    n_samples = len(products)
    right_rank = core.shape[2]
    # This has the shape (left rank, n_functions, n_samples), so one matrix product sums over both
    # the left rank and the functions.
    outer_products = products.T[:, None] * np.ascontiguousarray(features.T)
    return (core.reshape(-1, right_rank).T @ outer_products.reshape(-1, n_samples)).T


def left_products(features: Sequence[Floats], cores: Cores) -> list[Floats]:
    """Return, for k from 0 to d, each sample's product of its slices before core k.

    `features` has an array for each core. Item k of the result has the shape (n_samples, left rank
    of core k), and the last item is one column with the values of the function.
    """
    n_samples = len(features[0])
    products: list[Floats] = [np.ones((n_samples, 1))]
    for core_features, core in zip(features, cores):
        products.append(contract(products[-1], core_features, core))
    return products


def right_products(features: Sequence[Floats], cores: Cores) -> list[Floats]:
    """Return, for k from 0 to d, each sample's product of its slices from core k on.

    The shapes are those of `left_products`. Core k lies between left item k and right item k + 1.
    """
    return left_products(features[::-1], algebra.mirror(cores))[::-1]


def resized(cores: Cores, sizes: Sequence[int]) -> Cores:
    """Give core k ``sizes[k]`` functions, by dropping the last ones or by adding zeros."""
    result = []
    for core, size in zip(cores, sizes):
        n_missing = max(0, size - core.shape[1])
        result.append(np.pad(core[:, :size], ((0, 0), (0, n_missing), (0, 0))))
    return result


def constant(sizes: Sequence[int], value: float = 1.0) -> Cores:
    """Return a constant function as a train of rank 1, with ``sizes[k]`` functions in core k."""
    only_constant_functions = algebra.constant_train([1] * len(sizes), value)
    return resized(only_constant_functions, sizes)


def linear_combination(
    first: Cores, second: Cores, factors: tuple[float, float] = (1.0, 1.0)
) -> Cores:
    """Return ``factors[0] * first + factors[1] * second``.

    The two trains must be in the same bases, but may use different numbers of their functions.
    """
    sizes = [max(one.shape[1], other.shape[1]) for one, other in zip(first, second)]
    first_term = resized(algebra.scaled(first, factors[0]), sizes)
    second_term = resized(algebra.scaled(second, factors[1]), sizes)
    return algebra.add(first_term, second_term)


def norms_by_function(cores: Cores) -> list[Floats]:
    """Return, for each core, the norm of the part of the series that has each of its functions.

    Item k has the shape (n_functions of core k,). The parts are orthogonal, so the squares in each
    item add up to the mean square of the whole function.
    """
    singular_cores, spectra = algebra.truncate(as_index_train(cores))
    # The components of each core's left product are now orthonormal functions. Those of its right
    # product are orthogonal, with the singular values as norms. The last core's right product is 1.
    right_norms = [*spectra, np.ones(1)]
    norms = []
    for core, right_norm in zip(singular_cores, right_norms):
        squares = np.sum((core * right_norm) ** 2, axis=(0, 2))
        norms.append(np.sqrt(squares / core.shape[1]))
    return norms


def n_parts_needed(norms: Floats, tolerance: float) -> int:
    """Return how many leading parts to keep, so that the rest has a norm of at most `tolerance`.

    The parts are orthogonal and have these `norms`. At least one is kept.
    """
    squared_tails = np.cumsum(norms[::-1] ** 2)
    return max(1, int(np.sum(squared_tails > tolerance**2)))


def trimmed(cores: Cores, tolerance: float, ranks: Sequence[int] | None = None) -> Cores:
    """Drop the last functions of each core and the last singular values of each bond.

    What is dropped at any one core or bond has a norm of at most `tolerance`, in the units of the
    function. If `ranks` are given, they limit the bonds too, whatever that drops.
    """

    def choose_rank(bond: int, singular_values: Floats) -> int:
        rank = n_parts_needed(singular_values, tolerance)
        return rank if ranks is None else min(rank, ranks[bond])

    sizes = [n_parts_needed(norms, tolerance) for norms in norms_by_function(cores)]
    truncated, _ = algebra.truncate(as_index_train(resized(cores, sizes)), choose_rank)
    return as_coefficients(truncated)
