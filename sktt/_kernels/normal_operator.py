"""Products with the Gauss-Newton matrix ``J.T @ diag(weights) @ J``, without forming it.

J is the derivative of the train's entries at the samples with respect to the unknowns, which are
the entries of its cores. A pass over the samples costs one step for each core, so the train is
shortened first. It is cut into *parts*: the head, each group of short inner cores, and the tail
(see ``layout.py``). The cores of each part are multiplied out into one core of the *merged train*,
one core after another. Each of these multiplications is a *stage*.

This module lays out all those arrays, and ``normal_product.pyx`` makes the passes over them. Single
precision is enough for that, as the products only shape a step whose gradient is exact.

Here, a core is always an array of shape (size, left rank, right rank). The tail is *mirrored*: its
cores are reversed and their slices transposed. So it starts from rank 1, like the head, and both
merge into a table with one row for each combination of levels.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sktt._kernels.layout import SampleLayout
from sktt._kernels.normal_product import NormalProduct, float_row_width
from sktt._utils.typing import Cores, Floats, Ints

# The samples' partial products are kept in at most this much memory (256 MiB). Those that do not
# fit are computed anew for each product, which takes longer and gives the same result.
_MAX_KEPT_BYTES = 2**28
# Every array starts at a multiple of this many floats, and so on a cache line of its own.
_FLOATS_PER_CACHE_LINE = 16


def normal_operator(
    layout: SampleLayout, cores: Cores, n_threads: int, max_kept_bytes: int = _MAX_KEPT_BYTES
) -> Callable[[Floats], Floats]:
    """Return the map ``v -> J.T @ diag(weights) @ J @ v`` for the samples of `layout`.

    `cores` have the usual shape (left rank, size, right rank). The unknowns are in the order that
    `split_unknowns` describes.
    """
    samples = layout.merged_samples
    slices = [core.transpose(1, 0, 2) for core in cores]
    head = slices[: layout.first_inner]
    groups = [slices[group.start : group.stop] for group in samples.groups]
    tail = _mirrored(slices[layout.first_tail :])
    tables = MergedTrainTables([head, *groups, tail])
    return NormalProduct(tables, samples.indices, samples.weights, max_kept_bytes, n_threads)


def split_unknowns(vector: Floats, cores: Cores) -> list[Floats]:
    """Return a view of each core's part of a vector of all unknowns.

    The views have the shape (size, left rank, right rank), so the unknowns go slice by slice. Only
    the shapes of `cores` matter, which are the usual (left rank, size, right rank).
    """
    views = []
    start = 0
    for core in cores:
        left_rank, size, right_rank = core.shape
        views.append(vector[start : start + core.size].reshape(size, left_rank, right_rank))
        start += core.size
    return views


class _MergeStageFields(NamedTuple):
    """One multiplication by a core: ``child[j * n_parent_rows + p] = parent[p] @ slices[j]``.

    The parent is the product of the part's cores so far, seen as one stack of rows. The fields are
    those of ``MergeStage`` in ``vector/kernels.h``, in the same order.
    """

    parent_offset: int
    slices_offset: int
    #: Where the transposes of the slices are, which the way back through the stage needs.
    transposed_offset: int
    child_offset: int
    n_parent_rows: int
    n_slices: int
    rank_in: int
    rank_out: int


class MergedTrainTables:
    """The places, in one array of floats, of the merged train and of all that it is made from.

    Each core or product of cores is stored slice by slice, with every row of a slice padded to
    `width`. All offsets count floats. The merged cores come last and next to each other, because
    `NormalProduct` needs several copies of just that stretch.

    Parameters
    ----------
    parts : list of lists of arrays of shape (size, left rank, right rank)
        The cores of the head, of each group, and of the mirrored tail. Head and tail may be empty.

    Attributes
    ----------
    width : int
        The length of a padded row.
    size : int
        The length of the whole array.
    ranks : int32 array of shape (n_parts - 1,)
        The ranks between the merged cores.
    merged_offsets : intp array of shape (n_parts + 1,)
        Where each merged core begins, and where the last one ends.
    transposed_offsets : intp array of shape (n_parts - 1,)
        Where each merged group begins with its slices transposed. The first entry stands for the
        head, and is not used.
    stages : intp array of shape (n_stages, 8)
        The fields of each `_MergeStageFields`, part after part.
    stage_starts : intp array of shape (n_parts + 1,)
        Part p has the stages ``stage_starts[p]:stage_starts[p + 1]``.
    unknown_positions : intp array of shape (n_unknowns,)
        Where each entry of the original cores lies in the array.
    """

    def __init__(self, parts: list[list[Floats]]) -> None:
        max_rank = max(max(core.shape[1:]) for part in parts for core in part)
        self.width = float_row_width(max_rank)
        self.size = 0
        self._placed: list[tuple[int, Floats]] = []

        # 1. Multiply out each part. Its last product is its core in the merged train.
        products = [_running_products(part) for part in parts]
        merged_cores = [part_products[-1] for part_products in products]
        self.ranks = np.array([core.shape[2] for core in merged_cores[:-1]], np.int32)

        # 2. Give each array its place, the merged cores last.
        merged_groups = merged_cores[1:-1]
        transposed_offsets = self._place_all([_transposed(core) for core in merged_groups])
        self.transposed_offsets = np.array([0, *transposed_offsets], np.intp)
        offsets = [self._place_part(part, own) for part, own in zip(parts, products)]
        merged_offsets = self._place_all(merged_cores)
        self.merged_offsets = np.array([*merged_offsets, self.size], np.intp)
        for part_offsets, merged_offset in zip(offsets, merged_offsets):
            part_offsets.products.append(merged_offset)

        # 3. Describe the stages, and find the unknowns.
        stages: list[_MergeStageFields] = []
        stage_starts = [0]
        positions = []
        for part, part_products, part_offsets in zip(parts, products, offsets):
            stages += _stages_of_part(part, part_products, part_offsets)
            stage_starts.append(len(stages))
            positions.append(self._positions_of_part(part, part_offsets))
        self.stages = np.array(stages, np.intp).reshape(-1, len(_MergeStageFields._fields))
        self.stage_starts = np.array(stage_starts, np.intp)

        # The unknowns are in the order of the original train, in which the tail is not mirrored.
        positions[-1] = _mirrored(positions[-1])
        positions_by_core = [core for part in positions for core in part]
        self.unknown_positions = np.concatenate(positions_by_core, axis=None)

    def _place_all(self, cores: list[Floats]) -> list[int]:
        """Reserve room for `cores` at the end of the array so far, and return their offsets."""
        offsets = []
        for core in cores:
            offsets.append(self.size)
            self._placed.append((self.size, core))
            n_floats = core.shape[0] * core.shape[1] * self.width
            n_lines = (n_floats + _FLOATS_PER_CACHE_LINE - 1) // _FLOATS_PER_CACHE_LINE
            self.size += n_lines * _FLOATS_PER_CACHE_LINE
        return offsets

    def _place_part(self, part: list[Floats], products: list[Floats]) -> _PartOffsets:
        """Reserve room for all that the stages of a part need, except for its last product."""
        later_cores = part[1:]
        return _PartOffsets(
            products=self._place_all(products[:-1]),
            slices=self._place_all(later_cores),
            transposed=self._place_all([_transposed(core) for core in later_cores]),
        )

    def _positions_of_part(self, part: list[Floats], offsets: _PartOffsets) -> list[Ints]:
        """Return, for each core of a part, an array of its shape with its entries' positions."""
        # The first core has no place of its own, since it is the first product.
        core_offsets = [offsets.products[0], *offsets.slices]
        positions = []
        for core, offset in zip(part, core_offsets):
            size, left_rank, right_rank = core.shape
            rows = np.arange(size * left_rank, dtype=np.intp).reshape(size, left_rank, 1)
            positions.append(offset + rows * self.width + np.arange(right_rank))
        return positions

    def write(self, out: NDArray[np.float32]) -> None:
        """Copy all cores and products to their places in `out`, which holds `size` zeros."""
        for offset, core in self._placed:
            size, left_rank, right_rank = core.shape
            stretch = out[offset : offset + size * left_rank * self.width]
            stretch.reshape(size, left_rank, self.width)[:, :, :right_rank] = core


class _PartOffsets(NamedTuple):
    """Where the arrays of one part begin. Stage i turns product i into product i + 1."""

    #: The offset of each running product.
    products: list[int]
    #: For each stage, the offset of the core that it multiplies by, and of that core transposed.
    slices: list[int]
    transposed: list[int]


def _stages_of_part(
    part: list[Floats], products: list[Floats], offsets: _PartOffsets
) -> list[_MergeStageFields]:
    """Return a stage for each core of a part but the first."""
    stages = []
    for i, core in enumerate(part[1:]):
        n_slices, rank_in, rank_out = core.shape
        stage = _MergeStageFields(
            parent_offset=offsets.products[i],
            slices_offset=offsets.slices[i],
            transposed_offset=offsets.transposed[i],
            child_offset=offsets.products[i + 1],
            n_parent_rows=products[i].size // rank_in,
            n_slices=n_slices,
            rank_in=rank_in,
            rank_out=rank_out,
        )
        stages.append(stage)
    return stages


def _running_products(part: list[Floats]) -> list[Floats]:
    """Return the products of a part's first one, two, ... cores, each in the shape of a core.

    A product has a slice for each combination of levels, with the latest core's varying slowest. An
    empty part gives one product, which is the number 1.
    """
    if not part:
        return [np.ones((1, 1, 1))]
    left_rank = part[0].shape[1]
    products = [part[0]]
    for core in part[1:]:
        _, rank_in, rank_out = core.shape
        parent_rows = products[-1].reshape(-1, rank_in)
        products.append((parent_rows @ core).reshape(-1, left_rank, rank_out))
    return products


def _transposed(core: NDArray[Any]) -> NDArray[Any]:
    """Return a view of a core with each slice transposed."""
    return core.transpose(0, 2, 1)


def _mirrored(cores: list[NDArray[Any]]) -> list[NDArray[Any]]:
    """Return views of cores as they are met from the other end of the train."""
    return [_transposed(core) for core in reversed(cores)]
