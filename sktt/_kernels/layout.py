"""The samples, arranged once for all the passes that a fit makes over them.

Head, tail and inner cores
--------------------------
The first few modes together have far fewer combinations of levels than there are samples. They form
the *head*, and the last few modes likewise form the *tail*. Samples with the same combination in
the head have the same left product there, so the cores of the head see them as one *summed term*,
and never visit a sample. The tail mirrors that. Only the *inner* cores in between, of which there
is at least one, keep their own copy of the samples, sorted by slice.

Terms and tables
----------------
With all other cores fixed, the loss is a sum of *terms*, each of which involves one slice G of the
core. For an inner core a term is one sample,

    weight * (value - near @ G @ far)**2,

and for the other cores it is the sum of these over all samples that share `near` and G. The vectors
`near` and `far` are the left and the right product. In the tail they change places, so that `near`
is always the one that a summed term shares. With ``p = near @ G``, such a sum is

    p @ sum(weight * outer(far, far)) @ p  -  2 p @ sum(weight * value * far)  +  constant.

So one matrix and one vector stand for all its samples. The constant is not kept.

These vectors are rows of *tables*, one per bond, which ``partial_products.pyx`` computes. When it
multiplies a table through a core, row t of the new table comes from term t of that core. So this
module holds no products, but only the number of the row that each term needs from each table.

It follows that combinations are numbered with the mode next to the inner cores varying slowest:
that is the last mode of the head, and the first of the tail.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from sktt._kernels.indices import number_combinations, sort_by_key, take, transposed_columns
from sktt._utils.typing import Floats, Ints

_Array = TypeVar("_Array")

# Head and tail grow only while a combination has this many samples on average. A summed term is a
# matrix where a sample is a vector, so it saves work only if it stands for several samples.
_MIN_SAMPLES_PER_COMBINATION = 4

# No chunk has much more than this fraction of a core's terms, so that there are tasks for all
# threads even if the mode has only two levels. It must not depend on the number of threads, since
# the chunks decide the order of the sums, and so their round-off.
_CHUNKS_PER_CORE = 64
# Segments up to this length stay whole, since each chunk has sums of its own to clear and add up.
_MAX_UNCUT_SEGMENT = 256

# Tiles are so large that even the longest inner mode has this many samples per segment on average.
# Smaller tiles fit the cache better, but cut a pass into more and shorter chunks.
_MIN_MEAN_SEGMENT_LENGTH = 384
# Tiling gives no core more segments than this, since each has a Gram block of its own in memory.
_MAX_TILED_SEGMENTS = 1024

# Inner modes are merged into a group while it has at most this many combinations. A larger group
# saves each sample more steps, but its slices are less likely to be in the cache.
_MAX_GROUP_SIZE = 100
# A group's slices are multiplied out for every product, which only pays if they serve many samples.
_MIN_SAMPLES_PER_GROUP_SLICE = 64
# In `MergedSamples`, this many samples in a row share their slice of the first group, on average.
# The C++ kernel is faster on samples that do. But longer stretches need larger tiles, each of which
# spans more combinations of the head, and so they scatter the reads of the head's table.
_MERGED_SEGMENT_LENGTH = 128


class TermChunks(NamedTuple):
    """A core's terms in *chunks*: consecutive terms of one slice, which are one task of a thread.

    Chunks are numbered in the order of the terms. To add up the sums of each slice, they are also
    put in the order of their slices.
    """

    #: Chunk c has the terms ``bounds[c]:bounds[c + 1]``. The shape is (n_chunks + 1,).
    bounds: Ints
    #: The level whose slice each chunk belongs to, of shape (n_chunks,).
    levels: Ints
    #: The chunks, sorted by level.
    by_level: Ints
    #: The position of each chunk in `by_level`.
    positions: Ints
    #: Level j has the chunks ``by_level[level_starts[j]:level_starts[j + 1]]``.
    level_starts: Ints


@dataclass(frozen=True)
class Arrangement:
    """The terms of one pass, in the order in which the pass visits them.

    All arrays but `starts` have an entry per term. Summed terms need only `near_rows`, since term t
    is summed term t of the far bond, which includes its values and weights.
    """

    #: Segment s has the terms ``starts[s]:starts[s + 1]``. For a core, a *segment* is the terms of
    #: one slice within one tile, and the segments go through all levels once for each tile.
    starts: Ints
    #: Each term's row in the table of the near bond.
    near_rows: Ints
    #: Each sample's row in the table of the far bond.
    far_rows: Ints | None = None
    values: Floats | None = None
    #: None also if all samples weigh 1.
    weights: Floats | None = None

    def chunks(self, n_levels: int) -> TermChunks:
        """Cut each segment into chunks of about equal length. An empty segment gives none."""
        n_terms = self.starts[-1]
        max_length = max(_MAX_UNCUT_SEGMENT, int(n_terms) // _CHUNKS_PER_CORE)

        # These have an entry per segment.
        lengths = np.diff(self.starts)
        n_chunks = (lengths + (max_length - 1)) // max_length
        first_chunks = np.cumsum(n_chunks) - n_chunks

        # These have an entry per chunk.
        segments = np.repeat(np.arange(len(lengths)), n_chunks)
        number_in_segment = np.arange(len(segments)) - first_chunks[segments]
        start_in_segment = number_in_segment * lengths[segments] // n_chunks[segments]
        chunk_starts = self.starts[segments] + start_in_segment
        levels = (segments % n_levels).astype(np.int32)

        by_level, positions, level_starts = sort_by_key(levels, n_levels)
        bounds = np.append(chunk_starts, n_terms)
        return TermChunks(bounds, levels, by_level, positions, level_starts)


class MergedSamples(NamedTuple):
    """The samples as indices into a shorter train, for the products in ``normal_operator.py``.

    That train has one core for the head, one for each *group* of neighbouring inner modes, and one
    for the tail.
    """

    #: The modes of each group. Within a group, the last mode varies slowest.
    groups: list[range]
    #: Each sample's combination in head, groups and tail, of shape (n_samples, len(groups) + 2).
    indices: Ints
    #: The samples' weights in the same order, or None.
    weights: Floats | None


def split_modes(shape: Sequence[int], n_samples: int) -> tuple[int, int]:
    """Choose head and tail, and return the first inner mode and the first mode of the tail.

    Whichever end would then have fewer combinations takes the next mode, until these would be too
    many for the samples or only one inner mode is left. Either end may stay empty.
    """
    first_inner = 0
    first_tail = len(shape)
    head_size = 1
    tail_size = 1
    while first_tail - first_inner > 1:
        longer_head_size = head_size * shape[first_inner]
        longer_tail_size = tail_size * shape[first_tail - 1]
        if min(longer_head_size, longer_tail_size) * _MIN_SAMPLES_PER_COMBINATION > n_samples:
            break
        if longer_head_size <= longer_tail_size:
            first_inner += 1
            head_size = longer_head_size
        else:
            first_tail -= 1
            tail_size = longer_tail_size
    return first_inner, first_tail


def _arrange_summed_terms(n_levels: int, n_near_rows: int) -> Arrangement:
    """Return the terms of a core of the head or tail: one for each level and each near row."""
    rows = np.arange(n_near_rows, dtype=np.int32)
    rows_for_each_level = rows[None].repeat(n_levels, axis=0).ravel()
    starts = np.arange(n_levels + 1) * n_near_rows
    return Arrangement(starts, rows_for_each_level)


class _SampleTiles:
    """A division of the positions 0 to n_samples - 1 into consecutive *tiles* of equal length.

    Each inner core sorts the samples by slice only within these tiles, so a sample stays in its
    tile from core to core. The rows that a tile needs from a table are then close together, and
    have been written shortly before by the same thread.
    """

    def __init__(self, n_samples: int, inner_sizes: Sequence[int]) -> None:
        if len(inner_sizes) == 1:
            self.n_tiles = 1  # There is no table between two inner cores.
        else:
            n_segments = min(n_samples // _MIN_MEAN_SEGMENT_LENGTH, _MAX_TILED_SEGMENTS)
            self.n_tiles = max(1, n_segments // max(inner_sizes))
        # Tile t starts at t * n_samples / n_tiles, rounded up.
        bounds = (np.arange(self.n_tiles + 1) * n_samples + (self.n_tiles - 1)) // self.n_tiles
        self._tile_of_position = np.repeat(np.arange(self.n_tiles, dtype=np.int32), np.diff(bounds))

    def sort_by_level(self, levels: Ints, n_levels: int) -> tuple[Ints, Ints, Ints]:
        """Sort stably within each tile. Return the order, its inverse and the segments' starts."""
        segments = self._tile_of_position * np.int32(n_levels) + levels
        return sort_by_key(segments, self.n_tiles * n_levels)


class SampleLayout:
    """The samples of one shard, arranged for each core of a train of the given shape.

    Parameters
    ----------
    indices : C-contiguous int32 array of shape (n_samples, d)
        They are trusted to lie within `shape`.
    values : array of shape (n_samples,)
    weights : array of shape (n_samples,), or None
    shape : sequence of d ints
    split_for : int, default=None
        Choose head and tail as for this many samples, so that the layouts of several shards agree.
    n_threads : int, default=1
        The threads that may be used for arranging the samples.

    Attributes
    ----------
    first_inner, first_tail : int
        The inner modes are ``range(first_inner, first_tail)``.
    by_core : list of d Arrangement
        The terms of each core.
    by_head : Arrangement
        The samples with one segment for each combination in the head, from which the summed terms
        are made. Here `near_rows` holds the *levels* in the first inner mode, and `far_rows` the
        rows in the table to the right of that core.
    by_tail : Arrangement
        The mirror image of `by_head`, with the levels in the last inner mode, and the rows in the
        table to the left of that core.
    """

    def __init__(
        self,
        indices: Ints,
        values: Floats,
        weights: Floats | None,
        shape: Sequence[int],
        split_for: int | None = None,
        n_threads: int = 1,
    ) -> None:
        self.indices = indices
        self.values = values
        self.weights = weights
        self.shape = tuple(shape)
        self.n_threads = n_threads
        if split_for is None:
            split_for = len(values)
        self.first_inner, self.first_tail = split_modes(shape, split_for)

        head_cores = [
            _arrange_summed_terms(shape[k], n_near_rows=math.prod(shape[:k]))
            for k in range(self.first_inner)
        ]
        tail_cores = [
            _arrange_summed_terms(shape[k], n_near_rows=math.prod(shape[k + 1 :]))
            for k in range(self.first_tail, len(shape))
        ]
        self.by_head, inner_cores, self.by_tail = self._arrange_samples()
        self.by_core = head_cores + inner_cores + tail_cores

    def _arrange_samples(self) -> tuple[Arrangement, list[Arrangement], Arrangement]:
        """Return the samples by head combination, for each inner core, and by tail combination.

        Each arrangement is a stable sort of the one before it. Throughout, `order` has the original
        number of the sample at each position of the latest one. A sort brings the sample at
        ``previous_positions[i]`` to position i, and the sample at i to ``next_positions[i]``.

        A table between two inner cores is in the order of the core that it was computed through.
        So a core finds its left products at the `previous_positions` of its own sort, and its right
        products at the `next_positions` of the next core's sort.
        """
        inner_sizes = self.shape[self.first_inner : self.first_tail]
        inner_levels = transposed_columns(self.indices, self.first_inner, self.first_tail)
        tiles = _SampleTiles(len(self.values), inner_sizes)

        # 1. Sort by head combination. The far rows are not known until step 3.
        head_rows = self._head_combinations()
        order, _, starts = sort_by_key(head_rows, self._n_head_combinations)
        first_levels = self._take(inner_levels[0], order)
        by_head = self._arrangement(order, starts, first_levels, far_rows=None)

        # 2. Sort for the first inner core, whose left products are the rows of the head's table.
        previous_positions, positions_in_first_core, starts = tiles.sort_by_level(
            first_levels, inner_sizes[0]
        )
        order = self._take(order, previous_positions)
        near_rows = self._take(head_rows, order)

        # 3. Sort for each further inner core. That gives the far rows of the core before it.
        inner_cores = []
        for levels, size in zip(inner_levels[1:], inner_sizes[1:]):
            previous_positions, next_positions, next_starts = tiles.sort_by_level(
                self._take(levels, order), size
            )
            inner_cores.append(self._arrangement(order, starts, near_rows, next_positions))
            order = self._take(order, previous_positions)
            starts = next_starts
            near_rows = previous_positions

        # The right products of the last inner core are the rows of the tail's table.
        tail_rows = self._take(self._tail_combinations(), order)
        inner_cores.append(self._arrangement(order, starts, near_rows, tail_rows))
        rows_beyond_first_core = self._take(inner_cores[0].far_rows, positions_in_first_core)
        by_head = replace(by_head, far_rows=rows_beyond_first_core)

        # 4. Sort by tail combination. The tail's summed terms are made from the samples' left
        # products, so its far rows are the last inner core's near rows.
        previous_positions, _, starts = sort_by_key(tail_rows, self._n_tail_combinations)
        order = self._take(order, previous_positions)
        last_levels = self._take(inner_levels[-1], order)
        rows_beyond_last_core = self._take(near_rows, previous_positions)
        by_tail = self._arrangement(order, starts, last_levels, rows_beyond_last_core)
        return by_head, inner_cores, by_tail

    def _arrangement(
        self, order: Ints, starts: Ints, near_rows: Ints, far_rows: Ints | None
    ) -> Arrangement:
        """Return an arrangement with its own copy of the values and weights, put in `order`."""
        values = self._take(self.values, order)
        weights = self._take(self.weights, order)
        return Arrangement(starts, near_rows, far_rows, values, weights)

    @cached_property
    def merged_samples(self) -> MergedSamples:
        """The samples for products with the Gauss-Newton matrix, arranged when first needed."""
        groups = self._group_inner_modes()
        head_rows = self._head_combinations()
        group_rows = [self._combinations(group[::-1]) for group in groups]
        tail_rows = self._tail_combinations()

        order = self._merged_order(head_rows, group_rows[0], self._n_combinations(groups[0]))
        indices = np.transpose([head_rows, *group_rows, tail_rows])
        return MergedSamples(groups, self._take(indices, order), self._take(self.weights, order))

    def _group_inner_modes(self) -> list[range]:
        """Divide the inner modes, from the left, into groups that each have few combinations."""
        max_size = min(_MAX_GROUP_SIZE, len(self.values) // _MIN_SAMPLES_PER_GROUP_SLICE)
        groups = [range(self.first_inner, self.first_inner + 1)]
        for k in range(self.first_inner + 1, self.first_tail):
            longer_group = range(groups[-1].start, k + 1)
            if self._n_combinations(longer_group) <= max_size:
                groups[-1] = longer_group
            else:
                groups.append(range(k, k + 1))
        return groups

    def _merged_order(self, head_rows: Ints, first_group_rows: Ints, first_group_size: int) -> Ints:
        """Return the samples sorted by head combination, and then by first group within tiles."""
        order, _, _ = sort_by_key(head_rows, self._n_head_combinations)
        positions = np.arange(len(order), dtype=np.int32)
        tiles = positions // _MERGED_SEGMENT_LENGTH // first_group_size
        segments = tiles * np.int32(first_group_size) + self._take(first_group_rows, order)
        n_segments = int(segments.max(initial=0)) + 1
        previous_positions, _, _ = sort_by_key(segments, n_segments)
        return self._take(order, previous_positions)

    @property
    def _n_head_combinations(self) -> int:
        return math.prod(self.shape[: self.first_inner])

    @property
    def _n_tail_combinations(self) -> int:
        return math.prod(self.shape[self.first_tail :])

    def _n_combinations(self, modes: range) -> int:
        return math.prod(self.shape[modes.start : modes.stop])

    def _head_combinations(self) -> Ints:
        """Return each sample's row in the table of the head, whose last mode varies slowest."""
        return self._combinations(range(self.first_inner)[::-1])

    def _tail_combinations(self) -> Ints:
        """Return each sample's row in the table of the tail, whose first mode varies slowest."""
        return self._combinations(range(self.first_tail, len(self.shape)))

    def _combinations(self, modes: range) -> Ints:
        """Return a number for each sample's levels in `modes`, whose first varies slowest."""
        return number_combinations(self.indices, self.shape, modes, self.n_threads)

    def _take(self, array: _Array, order: Ints) -> _Array:
        """Return ``array[order]``, or None for None."""
        return take(array, order, self.n_threads)
