"""Samples of a train whose cores hold the coefficients of basis functions."""

from __future__ import annotations

import copy
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from sklearn.utils import gen_even_slices

from sktt._tensor_train.algebra import n_unknowns
from sktt._tensor_train.coefficients import left_products, right_products
from sktt._utils.typing import Cores, Floats

_MOST_ROWS_PER_CHUNK = 2048
_WORTH_A_THREAD = 1.5e8


def core_jacobian(
    left: Floats, features: Floats, right: Floats, out: Floats | None = None
) -> Floats:
    """Transposed: a row for each coefficient."""
    inner = (features.T[:, None] * right.T).reshape(-1, len(left))
    out = np.empty((left.shape[1] * len(inner), len(left))) if out is None else out
    np.multiply(left.T[:, None], inner, out=out.reshape(-1, *inner.shape))
    return out


class Design:
    """Features (n_samples, n_k) per column, values, and weights of mean 1."""

    def __init__(
        self, features: list[Floats], values: Floats, weights: Floats, n_threads: int
    ) -> None:
        self.features, self.roots = list(map(np.asfortranarray, features)), np.sqrt(weights)
        self.values, self.n_threads = values * self.roots, n_threads

    def less(self, offset: float) -> Design:
        twin = copy.copy(self)
        twin.values = self.values - offset * self.roots
        return twin

    def errors(self, cores: Cores) -> Floats:
        return self.values - self.roots * left_products(self.features, cores)[-1][:, 0]

    def _summed(
        self, jacobian_and_errors: Callable[[slice], tuple[Floats, Floats]], size: int
    ) -> tuple[Floats, Floats]:
        """J^T J and J^T errors, summed over chunks of rows in an order that threads keep."""

        def of_chunk(rows: slice) -> tuple[Floats, Floats]:
            jacobian, errors = jacobian_and_errors(rows)
            return jacobian @ jacobian.T, jacobian @ errors

        n = len(self.values)
        n_chunks = 2 * -(-n // (2 * _MOST_ROWS_PER_CHUNK)) if n * size**2 > _WORTH_A_THREAD else 1
        chunks = list(gen_even_slices(n, n_chunks))
        if len(chunks) == 1:
            return of_chunk(chunks[0])
        with ThreadPoolExecutor(self.n_threads) as pool:
            rounds = range(0, len(chunks), self.n_threads)
            parts = (p for k in rounds for p in pool.map(of_chunk, chunks[k : k + self.n_threads]))
            matrix, gradient = next(parts)
            for part, pull in parts:
                matrix += part
                gradient += pull
        return matrix, gradient

    def normal_equations(self, cores: Cores) -> tuple[Floats, Floats]:
        """For all cores at once and, last, a constant that is added to the train."""

        def linearised(rows: slice) -> tuple[Floats, Floats]:
            features = [each[rows] for each in self.features]
            lefts, rights = left_products(features, cores), right_products(features, cores)
            lefts = [each * self.roots[rows, None] for each in lefts]
            jacobian = np.empty((n_unknowns(cores) + 1, len(lefts[0])))
            jacobian[-1] = self.roots[rows]
            parts = np.split(jacobian, np.cumsum([core.size for core in cores]))
            for each in zip(lefts, features, rights[1:], parts):
                core_jacobian(*each)
            return jacobian, self.values[rows] - lefts[-1][:, 0]

        return self._summed(linearised, n_unknowns(cores) + 1)

    def core_equations(
        self, k: int, core: Floats, left: Floats, right: Floats
    ) -> tuple[Floats, Floats]:
        def linearised(rows: slice) -> tuple[Floats, Floats]:
            jacobian = core_jacobian(left[rows], self.features[k][rows], right[rows])
            return jacobian, self.values[rows] - core.ravel() @ jacobian

        return self._summed(linearised, core.size)
