"""Matrix-free products with the Gauss-Newton matrix.

The cores of the head are multiplied out into one table, as are those of the tail and each group
of short inner cores: the pass over the samples then has fewer steps. Single precision is enough, as
the products only shape a step whose gradient is exact.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sktt._kernels.layout import SampleLayout
from sktt._kernels.product import NormalProduct, float_width
from sktt._utils.typing import Cores, Floats, Ints

#: Bytes for the samples' partial products. Those that do not fit are made anew for each product.
KEPT_BYTES = 2**28


def split_unknowns(vector: Floats, cores: Cores) -> list[Floats]:
    """View a vector of all unknowns as one array (n, left rank, right rank) per core."""
    parts, start = [], 0
    for core in cores:
        left, n, right = core.shape
        parts.append(vector[start : start + core.size].reshape(n, left, right))
        start += core.size
    return parts


def _flipped(slices: Floats) -> Floats:
    return slices.transpose(0, 2, 1)


def _multiplied_out(slices: list[Floats]) -> list[Floats]:
    """The products of the first one, two, ... cores; the last core's level varies slowest."""
    tables = slices[:1] or [np.ones((1, 1, 1))]
    for each in slices[1:]:
        product = tables[-1].reshape(-1, each.shape[1]) @ each
        tables.append(product.reshape(-1, tables[0].shape[1], each.shape[2]))
    return tables


class _Tables:
    """The slices and their products as padded rows in one array: see ``Chain`` and ``Stage``.

    `parts` are the head, the groups and the mirrored tail, each a list of cores (n, left, right).
    """

    def __init__(self, parts: list[list[Floats]]) -> None:
        self.width = float_width(max(max(core.shape[1:]) for part in parts for core in part))
        self.size = 0
        self._arrays: list[tuple[int, Floats]] = []
        products = list(map(_multiplied_out, parts))
        ends = [tables.pop() for tables in products]
        self.ranks = np.array([each.shape[2] for each in ends[:-1]], np.int32)
        self.transposed = np.array([0, *(self._add(_flipped(e)) for e in ends[1:-1])], np.intp)
        at_tables = [list(map(self._add, tables)) for tables in products]
        at_slices = [list(map(self._add, part[1:])) for part in parts]
        at_flipped = [[self._add(_flipped(core)) for core in part[1:]] for part in parts]
        # The chain's own tables come last, as each share of the samples needs its copy of them.
        self.offsets = np.array([*map(self._add, ends), self.size], np.intp)
        stages, places = [], []
        for k, part in enumerate(parts):
            at = [*at_tables[k], int(self.offsets[k])]
            for i, (table, core) in enumerate(zip(products[k], part[1:])):
                offsets = at[i], at_slices[k][i], at_flipped[k][i], at[i + 1]
                stages.append((*offsets, table.size // core.shape[1], *core.shape))
            places.append(list(map(self._places, [at[0], *at_slices[k]], part)))
        places[-1] = [each.transpose(0, 2, 1) for each in reversed(places[-1])]
        #: Of the unknowns, in their order.
        self.places = np.concatenate([each for part in places for each in part], axis=None)
        self.stages = np.array(stages, np.intp).reshape(-1, 8)
        self.first_stage = np.cumsum([0, *map(len, products)], dtype=np.intp)

    def _add(self, array: Floats) -> int:
        self._arrays.append((start := self.size, array))
        self.size += -(-len(array) * array.shape[1] * self.width // 16) * 16
        return start

    def _places(self, start: int, core: Floats) -> Ints:
        rows = np.arange(core.size // core.shape[2], dtype=np.intp).reshape(len(core), -1, 1)
        return start + rows * self.width + np.arange(core.shape[2])

    def write(self, out: NDArray[np.float32]) -> None:
        for start, array in self._arrays:
            n, height, length = array.shape
            rows = out[start : start + n * height * self.width].reshape(n, height, self.width)
            rows[:, :, :length] = array


def normal_operator(
    layout: SampleLayout, cores: Cores, n_threads: int, room: int = KEPT_BYTES
) -> Callable[[Floats], Floats]:
    """Return the map ``v -> J.T @ diag(weights) @ J @ v``, unknowns ordered slice by slice."""
    groups, indices, weights = layout.chain
    slices = [core.transpose(1, 0, 2) for core in cores]
    inner = [slices[group.start : group.stop] for group in groups]
    tail = [_flipped(each) for each in reversed(slices[layout.tail :])]
    tables = _Tables([slices[: layout.inner], *inner, tail])
    return NormalProduct(tables, indices, weights, room, n_threads)
