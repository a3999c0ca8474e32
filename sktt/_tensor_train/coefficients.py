"""Trains whose cores hold the coefficients of orthonormal functions, the constant first."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sktt._tensor_train import algebra
from sktt._utils.typing import Cores, Floats


def as_index_train(cores: Cores) -> Cores:
    """Scaled like values at points, coefficients can go through the algebra of index trains."""
    return [core * np.sqrt(core.shape[1]) for core in cores]


def as_coefficients(cores: Cores) -> Cores:
    return [core / np.sqrt(core.shape[1]) for core in cores]


def contract(rows: Floats, features: Floats, core: Floats) -> Floats:
    """Multiply each row (left rank,) by the slice that its features select.

    Arrays by sample are in Fortran order, so that NumPy's inner loops run along the samples.
    """
    products = rows.T[:, None] * np.ascontiguousarray(features.T)
    return (core.reshape(-1, core.shape[2]).T @ products.reshape(-1, len(rows))).T


def left_products(features: Sequence[Floats], cores: Cores) -> list[Floats]:
    products: list[Floats] = [np.ones((len(features[0]), 1))]
    for each, core in zip(features, cores):
        products.append(contract(products[-1], each, core))
    return products


def right_products(features: Sequence[Floats], cores: Cores) -> list[Floats]:
    return left_products(features[::-1], [core.T for core in cores[::-1]])[::-1]


def resized(cores: Cores, sizes: Sequence[int]) -> Cores:
    return [
        np.pad(core[:, :size], ((0, 0), (0, max(0, size - core.shape[1])), (0, 0)))
        for core, size in zip(cores, sizes)
    ]


def constant(sizes: Sequence[int], value: float = 1.0) -> Cores:
    return resized(algebra.constant_train([1] * len(sizes), value), sizes)


def linear_combination(
    first: Cores, second: Cores, factors: tuple[float, float] = (1.0, 1.0)
) -> Cores:
    sizes = [max(a.shape[1], b.shape[1]) for a, b in zip(first, second)]
    trains = (
        resized([f * train[0], *train[1:]], sizes) for f, train in zip(factors, (first, second))
    )
    return algebra.add(*trains)


def norms_by_function(cores: Cores) -> list[Floats]:
    cores, spectra = algebra.truncate(as_index_train(cores))
    return [
        np.sqrt(np.sum((core * weights) ** 2, axis=(0, 2)) / core.shape[1])
        for core, weights in zip(cores, [*spectra, np.ones(1)])
    ]


def n_parts_needed(norms: Floats, floor: float) -> int:
    """How many of some orthogonal parts leave a rest below `floor`; at least one."""
    return max(1, int(np.sum(np.cumsum(norms[::-1] ** 2) > floor**2)))


def trimmed(cores: Cores, floor: float, ranks: Sequence[int] | None = None) -> Cores:
    """At each bond and column, drop the directions and last functions that carry under `floor`."""

    def keep(bond: int, values: Floats) -> int:
        return min(n_parts_needed(values, floor), len(values) if ranks is None else ranks[bond])

    cores = resized(cores, [n_parts_needed(each, floor) for each in norms_by_function(cores)])
    return as_coefficients(algebra.truncate(as_index_train(cores), keep)[0])


combined = linear_combination  # SHIM


n_needed = n_parts_needed  # SHIM
