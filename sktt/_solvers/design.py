"""Samples of a train whose cores hold the coefficients of basis functions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from sktt._typing import Cores, Floats

_ROWS_PER_CHUNK = 512


def contract(rows: Floats, features: Floats, core: Floats) -> Floats:
    """Multiply each row (left rank,) by the slice that its features select."""
    return np.einsum(
        "ij,ijb->ib",
        features,
        (rows @ core.reshape(len(core), -1)).reshape(len(rows), *core.shape[1:]),
    )


def left_products(features: Sequence[Floats], cores: Cores) -> list[Floats]:
    products: list[Floats] = [np.ones((len(features[0]), 1))]
    for each, core in zip(features, cores):
        products.append(contract(products[-1], each, core))
    return products


def right_products(features: Sequence[Floats], cores: Cores) -> list[Floats]:
    return left_products(features[::-1], [core.T for core in cores[::-1]])[::-1]


def core_jacobian(left: Floats, features: Floats, right: Floats) -> Floats:
    inner = (features[:, :, None] * right[:, None]).reshape(len(left), 1, -1)
    return (left[:, :, None] * inner).reshape(len(left), -1)


class Design:
    """Features (n_samples, n_k) per column, values, and weights of mean 1."""

    def __init__(
        self, features: list[Floats], values: Floats, weights: Floats, n_threads: int
    ) -> None:
        self.features, self.roots = features, np.sqrt(weights)
        self.values, self.n_threads = values * self.roots, n_threads

    def errors(self, cores: Cores) -> Floats:
        return self.values - self.roots * left_products(self.features, cores)[-1][:, 0]

    def _chunks(self) -> Iterator[slice]:
        length = max(_ROWS_PER_CHUNK, min(4 * _ROWS_PER_CHUNK, len(self.values) // 8))
        return (slice(start, start + length) for start in range(0, len(self.values), length))

    def normal_equations(self, cores: Cores) -> tuple[Floats, Floats]:
        """J^T J and J^T errors for all cores at once, summed in an order that threads keep."""

        def of_chunk(rows: slice) -> tuple[Floats, Floats]:
            features = [each[rows] for each in self.features]
            lefts, rights = left_products(features, cores), right_products(features, cores)
            lefts = [each * self.roots[rows, None] for each in lefts]
            jacobian = np.hstack(list(map(core_jacobian, lefts, features, rights[1:])))
            return jacobian.T @ jacobian, (self.values[rows] - lefts[-1][:, 0]) @ jacobian

        size, chunks = sum(core.size for core in cores), list(self._chunks())
        matrix, gradient = np.zeros((size, size)), np.zeros(size)
        with ThreadPoolExecutor(self.n_threads) as pool:
            for first in range(0, len(chunks), self.n_threads):
                for part, pull in pool.map(of_chunk, chunks[first : first + self.n_threads]):
                    matrix += part
                    gradient += pull
        return matrix, gradient

    def core_equations(
        self, k: int, core: Floats, left: Floats, right: Floats
    ) -> tuple[Floats, Floats]:
        matrix, gradient = np.zeros((core.size, core.size)), np.zeros(core.size)
        for rows in self._chunks():
            jacobian = core_jacobian(left[rows], self.features[k][rows], right[rows])
            matrix += jacobian.T @ jacobian
            gradient += (self.values[rows] - jacobian @ core.ravel()) @ jacobian
        return matrix, gradient
