"""Means, variances, Sobol indices and Shapley effects of a train with independent random indices.

Let level i of mode k have the probability w_k(i). Each slice is then split into the *mean slice* of
its mode and a *departure* from it::

    G_k(i) = M_k + D_k(i),    where    M_k = sum(w_k(i) * G_k(i) for all i).

Multiplying out the product of these sums gives a term for each set u of modes, which has D_k for
the modes in u and M_k for the others. These terms are uncorrelated: they are the tensor's ANOVA
decomposition. The term of the empty set is the mean. The mean squares V(u) of the other terms add
up to the variance, and every answer here is a sum of some of them::

    first-order part of k:  V({k})
    part of the pair j, k:  V({j, k})
    total part of k:        sum(V(u) for all u that contain k)
    Shapley part of k:      sum(V(u) / len(u) for all u that contain k)

Divided by the variance, these are the Sobol indices and Shapley effects. No sum runs over all sets.
A first-order or total part is the mean square of one product ``left @ D_k(i) @ right``, in which
`left` and `right` are products of mean slices or of whole slices. The other parts build on that.

Of a random row vector x, such as `left`, only the second moments matter. They are carried from bond
to bond as a *factor*: a matrix F with ``F.T @ F == E[x.T @ x]``, which a QR decomposition keeps
small. So every variance is a sum of squares and never a difference of moments, and the square of
a large mean never has to cancel. Only the round-off in the slices themselves remains.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sktt._tensor_train.algebra import (
    absorb,
    largest_rank,
    mirror,
    root_mean_square,
    triangular_factor,
)
from sktt._utils.memory import require_memory
from sktt._utils.typing import Cores, Floats

# A standard deviation below this fraction of the mean is round-off. The tensor then counts as
# constant, since shares of such a variance would be noise.
_ROUND_OFF = 1e-14
# The memory that `marginal` needs for each float of its largest table: 8 bytes, and as much again
# for the table that this one is computed from.
_MARGINAL_BYTES_PER_FLOAT = 16


class SobolIndices(NamedTuple):
    """The fractions of a train's variance that its modes account for."""

    #: The fraction of each mode alone, of shape (d,).
    first_order: Floats
    #: The fraction of each mode with all its interactions, of shape (d,).
    total: Floats
    #: The fraction of the interaction of each two modes, of shape (d, d) and symmetric.
    pairs: Floats


class Moments:
    """The moments of a train's entries, if its indices are random and independent.

    `weights` holds, for each core, the probabilities of its levels.

    Lists that describe the bonds have d + 1 items here, since they include both ends of the train.
    So item k belongs to the left side of core k, and item k + 1 to its right side.
    """

    def __init__(self, cores: Cores, weights: list[Floats]) -> None:
        self.cores = cores
        self.weights = weights
        #: The mean slice of each core, of shape (left rank, right rank).
        self.mean_slices: list[Floats] = [
            mode_weights @ core for core, mode_weights in zip(cores, weights)
        ]
        #: At each bond, the product of the mean slices to its left, of shape (1, rank).
        self.left_means = _running_products(self.mean_slices)
        #: At each bond, the product of the mean slices to its right, transposed to (1, rank).
        self.right_means = _running_products(mirror(self.mean_slices))[::-1]

    def mean(self) -> float:
        return float(self.left_means[-1][0, 0])

    def std(self) -> float:
        return self._std_from(self._right_factors())

    def marginal(self, modes: Sequence[int]) -> Floats:
        """Return the mean over all other modes, with an axis for each of `modes` in their order."""
        n_entries = math.prod(self.cores[k].shape[1] for k in modes)
        n_bytes = _MARGINAL_BYTES_PER_FLOAT * n_entries * largest_rank(self.cores)
        require_memory(n_bytes, "This marginal", "Ask for fewer modes.")

        # The table has a row for each index of the kept modes so far, and runs along the bonds.
        table: Floats = np.ones((1, 1))
        for k, core in enumerate(self.cores):
            if k in modes:
                table = absorb(table, core).reshape(-1, core.shape[2])
            else:
                table = table @ self.mean_slices[k]
        table = table.reshape([self.cores[k].shape[1] for k in sorted(modes)])
        axis_of_each_mode = np.argsort(np.argsort(modes))
        return table.transpose(axis_of_each_mode)

    def sobol(self, pairs: bool) -> SobolIndices:
        """Return the Sobol indices. Those of the `pairs` are left at zero unless asked for."""
        d = len(self.cores)
        right_factors = self._right_factors()
        std = self._std_from(right_factors)
        if self._is_constant(std):
            return SobolIndices(np.zeros(d), np.zeros(d), np.zeros((d, d)))

        left_factors = _second_moment_factors(self.cores, self.weights)
        first_order = (self._departure_norms(self.left_means, self.right_means) / std) ** 2
        total = (self._departure_norms(left_factors, right_factors) / std) ** 2
        pair_indices = self._pair_indices(std) if pairs else np.zeros((d, d))
        return SobolIndices(first_order, total, pair_indices)

    def shapley(self) -> Floats:
        """Return the Shapley effects, of shape (d,).

        ``1 / len(u)`` is the integral of ``t**(len(u) - 1)`` over t in [0, 1]. So the Shapley part
        of a mode is the integral of its total part in a *damped* train, in which the squared
        departures of every other mode count t times (Owen 2014). That is a polynomial in t of
        degree at most d - 1, which a Gauss rule integrates exactly. All nodes are handled at once.
        """
        d = len(self.cores)
        std = self.std()
        if self._is_constant(std):
            return np.zeros(d)

        nodes, node_weights = shapley_rule(d)
        departures = [self._weighted_departures(k) for k in range(d)]
        # These two lists have an item for each core, not each bond: item k of both is for core k.
        left_factors = _damped_factors(self.mean_slices, departures, nodes)
        right_factors = _damped_factors(mirror(self.mean_slices), mirror(departures), nodes)[::-1]

        effects = np.empty(d)
        for k in range(d):
            products = _absorb_at_each_node(left_factors[k], departures[k])
            products = products @ right_factors[k].swapaxes(1, 2)
            total_index_at_nodes = np.sum((products / std) ** 2, axis=(1, 2))
            effects[k] = node_weights @ total_index_at_nodes
        return effects

    def _is_constant(self, std: float) -> bool:
        return std <= _ROUND_OFF * abs(self.mean())

    def _weighted_departures(self, k: int) -> Floats:
        """Return the departures of core k, each times the root of its level's probability.

        The result has the shape of the core, and a sum of squares over its levels is a mean square.
        """
        departures = self.cores[k] - self.mean_slices[k][:, None]
        return departures * np.sqrt(self.weights[k])[:, None]

    def _right_factors(self) -> list[Floats]:
        """Return, at each bond, the factor of the product of the slices to its right.

        That product is a column r, so this is the factor of its transpose: a matrix F of shape
        (n_rows, rank of the bond) with ``F.T @ F == E[r @ r.T]``.
        """
        return _second_moment_factors(mirror(self.cores), self.weights[::-1])[::-1]

    def _departure_norms(self, lefts: list[Floats], rights: list[Floats]) -> Floats:
        """Return, for each mode k, the root mean square of ``left @ D_k(i) @ right``.

        `lefts` and `rights` hold the factors of `left` and `right` at each bond. A product of mean
        slices is not random, and is its own factor.
        """
        norms = np.empty(len(self.cores))
        for k in range(len(self.cores)):
            products = absorb(lefts[k], self._weighted_departures(k)) @ rights[k + 1].T
            norms[k] = _frobenius_norm(products)
        return norms

    def _std_from(self, right_factors: list[Floats]) -> float:
        """Return the standard deviation, given the result of `_right_factors`.

        Mean slices on the left of mode k and whole slices on its right give the terms of all sets
        whose first mode is k. Over all k, that counts every set once.
        """
        return _frobenius_norm(self._departure_norms(self.left_means, right_factors))

    def _pair_indices(self, std: float) -> Floats:
        """Return the Sobol index of every pair of modes, as a symmetric matrix.

        The term of the modes j < k has departures in these two, and mean slices elsewhere. One
        sweep finds all: it *opens* a product at each mode j, carries it along through the mean
        slices, and *closes* a copy of it at each later mode k.
        """
        d = len(self.cores)
        indices = np.zeros((d, d))
        # The factors of the open products, of shape (modes so far, n_rows, rank of the bond). They
        # are padded with rows of zeros to one height, so that they can be carried along together.
        n_rows = largest_rank(self.cores)
        open_factors: Floats = np.zeros((0, n_rows, 1))
        for k in range(d):
            departures = self._weighted_departures(k)
            # This is the factor of ``D_k(i) @ right``, transposed, with mean slices as `right`. The
            # sum of its squared products with the open factor of mode j is V({j, k}).
            closing_factor = triangular_factor((departures @ self.right_means[k + 1][0]).T)
            indices[:k, k] = np.sum((open_factors @ closing_factor.T / std) ** 2, axis=(1, 2))

            new_factor = triangular_factor(absorb(self.left_means[k], departures)[0])
            new_factor = np.pad(new_factor, ((0, n_rows - len(new_factor)), (0, 0)))
            open_factors = np.concatenate([open_factors @ self.mean_slices[k], new_factor[None]])
        return indices + indices.T


def shapley_rule(d: int) -> tuple[Floats, Floats]:
    """Return Gauss-Legendre nodes and weights on [0, 1] that are exact up to the degree d - 1."""
    nodes, weights = np.polynomial.legendre.leggauss((d + 1) // 2)
    return (nodes + 1) / 2, weights / 2


def _frobenius_norm(array: Floats) -> float:
    """Return the root of the sum of squares, even if the squares overflow."""
    return root_mean_square(array) * math.sqrt(array.size)


def _running_products(matrices: list[Floats]) -> list[Floats]:
    """Return the products of the first 0, 1, ..., d matrices. The first matrix has one row."""
    products: list[Floats] = [np.ones((1, 1))]
    for matrix in matrices:
        products.append(products[-1] @ matrix)
    return products


def _second_moment_factors(cores: Cores, weights: list[Floats]) -> list[Floats]:
    """Return, at each of the d + 1 bonds, the factor of the product of the slices to its left."""
    factors: list[Floats] = [np.ones((1, 1))]
    for core, mode_weights in zip(cores, weights):
        weighted_products = absorb(factors[-1], core) * np.sqrt(mode_weights)[:, None]
        factors.append(triangular_factor(weighted_products.reshape(-1, core.shape[2])))
    return factors


def _damped_factors(mean_slices: list[Floats], departures: Cores, nodes: Floats) -> list[Floats]:
    """Return, for each of the d cores, the factors of its left product in the damped trains.

    There is one damped train for each of the `nodes` t, with the slices ``M + sqrt(t) * D(i)``. So
    each item has the shape (n_nodes, n_rows, left rank). The `departures` are the weighted ones.
    """
    root_nodes = np.sqrt(nodes)[:, None, None]
    factors: list[Floats] = [np.ones((len(nodes), 1, 1))]
    for mean_slice, mode_departures in zip(mean_slices[:-1], departures):
        # Mean and departure are uncorrelated, so the second moments of their products add up, and
        # the two factors can be stacked.
        mean_rows = factors[-1] @ mean_slice
        departure_rows = _absorb_at_each_node(factors[-1] * root_nodes, mode_departures)
        stacked_rows = np.concatenate([mean_rows, departure_rows], axis=1)
        factors.append(np.asarray(np.linalg.qr(stacked_rows, mode="r")))
    return factors


def _absorb_at_each_node(factors: Floats, core: Floats) -> Floats:
    """Multiply each factor by every slice of `core`, and stack the products of one factor as rows.

    `factors` has the shape (n_nodes, n_rows, left rank), and the result the shape (n_nodes,
    n_rows * size, right rank).
    """
    return np.tensordot(factors, core, axes=1).reshape(len(factors), -1, core.shape[2])
