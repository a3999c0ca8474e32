"""Matrix-free products with the Gauss-Newton matrix.

The cores of the head are multiplied out into one table, as are those of the tail and each group
of short inner cores: the pass over the samples then has fewer steps.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sktt._kernels.chain import NormalProduct
from sktt._kernels.layout import Layout
from sktt._utils.typing import Cores, Floats


def split_unknowns(vector: Floats, cores: Cores) -> list[Floats]:
    """View a vector of all unknowns as one array (n, left rank, right rank) per core."""
    parts, start = [], 0
    for core in cores:
        left, n, right = core.shape
        parts.append(vector[start : start + core.size].reshape(n, left, right))
        start += core.size
    return parts


class _Product:
    """The slices of some cores multiplied out, the last varying slowest, and its derivative."""

    def __init__(self, slices: list[Floats]) -> None:
        slices = slices or [np.ones((1, 1, 1))]
        self.slices = [np.ascontiguousarray(each) for each in slices[1:]]
        self.transposed = [each.transpose(0, 2, 1).copy() for each in slices[1:]]
        self.first_shape = slices[0].shape
        self.tables = [slices[0].reshape(-1, slices[0].shape[2])]
        for each in self.slices:
            self.tables.append((self.tables[-1] @ each).reshape(-1, each.shape[2]))
        self.value = self.tables[-1].reshape(-1, slices[0].shape[1], slices[-1].shape[2])

    def push(self, direction: list[Floats]) -> Floats:
        tangent = direction[0] if direction else np.zeros((1, 1, 1))
        for table, slices, change in zip(self.tables, self.slices, direction[1:]):
            tangent = tangent.reshape(table.shape) @ slices + table @ np.ascontiguousarray(change)
        return tangent.reshape(self.value.shape)

    def pull(self, gradient: Floats) -> list[Floats]:
        parts = []
        for table, slices in zip(self.tables[-2::-1], self.transposed[::-1]):
            gradient = gradient.reshape(len(slices), len(table), -1)
            parts.append(table.T @ gradient)
            gradient = (gradient @ slices).sum(axis=0)
        return [gradient.reshape(self.first_shape), *parts[::-1]]


def _mirrored(parts: list[Floats]) -> list[Floats]:
    return [part.transpose(0, 2, 1) for part in reversed(parts)]


def normal_operator(layout: Layout, cores: Cores, n_threads: int) -> Callable[[Floats], Floats]:
    """Return the map ``v -> J.T @ diag(weights) @ J @ v``, unknowns ordered slice by slice."""
    groups, indices = layout.chain

    def grouped(parts: list[Floats]) -> list[list[Floats]]:
        inner = [parts[group.start : group.stop] for group in groups]
        return [parts[: layout.inner], *inner, _mirrored(parts[layout.tail :])]

    products = list(map(_Product, grouped([core.transpose(1, 0, 2) for core in cores])))
    kernel = NormalProduct(
        [each.value for each in products], indices, layout.by_head.weights, n_threads
    )

    def apply(vector: Floats) -> Floats:
        directions = grouped(split_unknowns(vector, cores))
        images = kernel([each.push(parts) for each, parts in zip(products, directions)])
        # An empty head or tail has a stand-in core, whose gradient is dropped.
        pulled = [
            each.pull(image)[: len(parts)]
            for each, image, parts in zip(products, images, directions)
        ]
        pulled[-1] = _mirrored(pulled[-1])
        return np.concatenate([part for parts in pulled for part in parts], axis=None)

    return apply
