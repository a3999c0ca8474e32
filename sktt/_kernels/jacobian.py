"""Matrix-free products with the Gauss-Newton matrix.

The cores of the head are multiplied out into one table, and so are those of the tail: the pass
over the samples then visits the inner cores only.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sktt._kernels.chain import NormalProduct
from sktt._kernels.layout import Layout
from sktt._typing import Cores, Floats


def split_unknowns(vector: Floats, cores: Cores) -> list[Floats]:
    """View a vector of all unknowns as one array (n, left rank, right rank) per core."""
    parts, start = [], 0
    for core in cores:
        left, n, right = core.shape
        parts.append(vector[start : start + core.size].reshape(n, left, right))
        start += core.size
    return parts


class _End:
    """The product of the slices of some cores, outermost first, and its derivative."""

    def __init__(self, slices: list[Floats]) -> None:
        self.slices = [np.ascontiguousarray(each) for each in slices]
        self.transposed = [each.transpose(0, 2, 1).copy() for each in slices]
        self.tables = [np.ones((1, 1))]
        for each in self.slices:
            self.tables.append((self.tables[-1] @ each).reshape(-1, each.shape[2]))

    def push(self, direction: list[Floats]) -> Floats:
        tangent = np.zeros((1, 1))
        for table, slices, change in zip(self.tables, self.slices, direction):
            product = tangent @ slices + table @ np.ascontiguousarray(change)
            tangent = product.reshape(-1, slices.shape[2])
        return tangent[:, None]

    def pull(self, gradient: Floats) -> list[Floats]:
        parts = []
        for table, slices in zip(self.tables[-2::-1], self.transposed[::-1]):
            gradient = gradient.reshape(len(slices), len(table), -1)
            parts.append(table.T @ gradient)
            gradient = (gradient @ slices).sum(axis=0)
        return parts[::-1]


def _mirrored(parts: list[Floats]) -> list[Floats]:
    return [part.transpose(0, 2, 1) for part in reversed(parts)]


def normal_operator(layout: Layout, cores: Cores, n_threads: int) -> Callable[[Floats], Floats]:
    """Return the map ``v -> J.T @ diag(weights) @ J @ v``, unknowns ordered slice by slice."""
    inner, tail = layout.inner, layout.tail
    slices = [core.transpose(1, 0, 2) for core in cores]
    first, last = _End(slices[:inner]), _End(_mirrored(slices[tail:]))
    product = NormalProduct(
        [first.tables[-1][:, None], *slices[inner:tail], last.tables[-1][:, None]],
        layout.chain_indices,
        layout.by_head.weights,
        n_threads,
    )

    def apply(vector: Floats) -> Floats:
        parts = split_unknowns(vector, cores)
        out = product(
            [first.push(parts[:inner]), *parts[inner:tail], last.push(_mirrored(parts[tail:]))]
        )
        out = [*first.pull(out[0]), *out[1:-1], *_mirrored(last.pull(out[-1]))]
        return np.concatenate(out, axis=None)

    return apply
