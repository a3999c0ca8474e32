"""The samples, arranged once for every pass that follows.

The first modes together have far fewer index combinations than there are samples; they form
the *head*, and the last ones the *tail*. Samples that share a head combination share their left
product, so the head's cores see them as one summed term and never visit a sample. Only the
*inner* cores between head and tail, at least one, keep their own copy of the samples, sorted
by slice.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from sktt._kernels.rows import by_column, combinations, sort_by_key, take
from sktt._utils.typing import Floats, Ints

_Array = TypeVar("_Array")

# Chunks are cut from the data alone, so sums do not depend on the number of threads.
_CHUNKS_PER_CORE = 64
_SHORTEST_CHUNK = 256
_SAMPLES_PER_COMBINATION = 4
_SHORTEST_RUN = 384
_MOST_RUNS = 1024
_LARGEST_GROUP = 100
_SAMPLES_PER_GROUP_SLICE = 64
_RUN_IN_CHAIN = 128


@dataclass(frozen=True)
class Arrangement:
    """Terms in one order; the fields are those of ``Terms`` in ``vector/kernels.h``."""

    starts: Ints
    near_rows: Ints
    far_rows: Ints | None = None
    values: Floats | None = None
    weights: Floats | None = None

    def chunks(self, n_slices: int) -> tuple[Ints, Ints, Ints, Ints, Ints]:
        """Cut the runs that `starts` marks, which cycle through the slices, into chunks.

        Returns the chunks' bounds and slices, then their order by slice, its inverse, and where
        each slice begins in that order.
        """
        lengths = np.diff(self.starts)
        longest = max(_SHORTEST_CHUNK, int(self.starts[-1]) // _CHUNKS_PER_CORE)
        pieces = -(-lengths // longest)
        runs = np.repeat(np.arange(len(lengths)), pieces)
        within = np.arange(len(runs)) - (np.cumsum(pieces) - pieces)[runs]
        begins = self.starts[runs] + within * lengths[runs] // pieces[runs]
        slices = (runs % n_slices).astype(np.int32)
        return np.append(begins, self.starts[-1]), slices, *sort_by_key(slices, n_slices)


def split_modes(shape: Sequence[int], n_samples: int) -> tuple[int, int]:
    """Return the first inner core and the first core of the tail."""
    inner, tail = 0, len(shape)
    head_size = tail_size = 1
    while tail - inner > 1:
        longer_head, longer_tail = head_size * shape[inner], tail_size * shape[tail - 1]
        if min(longer_head, longer_tail) * _SAMPLES_PER_COMBINATION > n_samples:
            break
        if longer_head <= longer_tail:
            inner, head_size = inner + 1, longer_head
        else:
            tail, tail_size = tail - 1, longer_tail
    return inner, tail


def _summed_terms(n_slices: int, n_parents: int) -> Arrangement:
    parents = np.arange(n_parents, dtype=np.int32)[None].repeat(n_slices, axis=0).ravel()
    return Arrangement(np.arange(n_slices + 1) * n_parents, parents)


class SampleLayout:
    """Samples arranged by core.

    Parameters
    ----------
    indices : int32 array of shape (n_samples, d), within `shape`
    values : array of shape (n_samples,)
    weights : array of shape (n_samples,) or None
    shape : sequence of d ints
    split_for : int or None
        Choose head and tail as for this many samples, so that several layouts agree.
    n_threads : int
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
        d, n = len(shape), len(values)
        self.shape, self.n_threads = tuple(shape), n_threads
        self.indices, self.values, self.weights = indices, values, weights
        self.inner, self.tail = inner, tail = split_modes(
            shape, n if split_for is None else split_for
        )
        levels = by_column(indices, inner, tail)
        head_rows, tail_rows = self._end_rows()
        order, _, head_starts = sort_by_key(head_rows, math.prod(shape[:inner]))
        head_levels, head_values = self._take(levels[0], order), self._samples(order)

        self.cores = [_summed_terms(shape[k], math.prod(shape[:k])) for k in range(inner)]
        # Each order is a stable sort of the one before, within tiles of samples, so that a table
        # is read soon after it is written and by the same thread.
        n_runs = min(n // _SHORTEST_RUN, _MOST_RUNS) if tail - inner > 1 else 0
        n_tiles = max(1, n_runs // max(shape[inner:tail]))
        tile_sizes = np.diff(-(-np.arange(n_tiles + 1) * n // n_tiles))
        tiles = np.repeat(np.arange(n_tiles, dtype=np.int32), tile_sizes)

        def by_slice(levels: Ints, size: int) -> tuple[Ints, Ints, Ints]:
            return sort_by_key(tiles * np.int32(size) + levels, n_tiles * size)

        shuffle, from_head, starts = by_slice(head_levels, shape[inner])
        order = self._take(order, shuffle)
        near_rows = self._take(head_rows, order)
        for k in range(inner + 1, tail):
            shuffle, far_rows, following = by_slice(self._take(levels[k - inner], order), shape[k])
            self.cores.append(Arrangement(starts, near_rows, far_rows, *self._samples(order)))
            order, near_rows, starts = self._take(order, shuffle), shuffle, following
        far_rows = self._take(tail_rows, order)
        self.cores.append(Arrangement(starts, near_rows, far_rows, *self._samples(order)))
        self.cores += [_summed_terms(shape[k], math.prod(shape[k + 1 :])) for k in range(tail, d)]

        beyond_head = self._take(self.cores[inner].far_rows, from_head)
        self.by_head = Arrangement(head_starts, head_levels, beyond_head, *head_values)
        shuffle, _, starts = sort_by_key(far_rows, math.prod(shape[tail:]))
        order = self._take(order, shuffle)
        self.by_tail = Arrangement(
            starts,
            self._take(levels[-1], order),
            self._take(near_rows, shuffle),
            *self._samples(order),
        )

    def _take(self, array: _Array, order: Ints) -> _Array:
        return take(array, order, self.n_threads)

    def _samples(self, order: Ints) -> tuple[Floats, Floats | None]:
        return self._take(self.values, order), self._take(self.weights, order)

    def _combinations(self, modes: range) -> Ints:
        return combinations(self.indices, self.shape, modes, self.n_threads)

    def _end_rows(self) -> tuple[Ints, Ints]:
        """Each sample's combination in the head, and in the tail."""
        head, tail = range(self.inner), range(self.tail, len(self.shape))
        return self._combinations(head[::-1]), self._combinations(tail)

    @cached_property
    def chain(self) -> tuple[list[range], Ints, Floats | None]:
        """Groups of inner modes; each sample's combination in head, groups and tail; its weight.

        The samples come in tiles of the order of `by_head`, each sorted by the first group.
        """
        limit = min(_LARGEST_GROUP, len(self.values) // _SAMPLES_PER_GROUP_SLICE)
        groups = [range(self.inner, self.inner + 1)]
        for k in range(self.inner + 1, self.tail):
            if math.prod(self.shape[groups[-1].start : k + 1]) <= limit:
                groups[-1] = range(groups[-1].start, k + 1)
            else:
                groups.append(range(k, k + 1))
        head_rows, tail_rows = self._end_rows()
        inner = [self._combinations(group[::-1]) for group in groups]
        n_slices = math.prod(self.shape[groups[0].start : groups[0].stop])
        order = sort_by_key(head_rows, math.prod(self.shape[: self.inner]))[0]
        tiles = np.arange(len(self.values), dtype=np.int32) // _RUN_IN_CHAIN // n_slices
        keys = tiles * np.int32(n_slices) + self._take(inner[0], order)
        order = self._take(order, sort_by_key(keys, int(keys.max(initial=0)) + 1)[0])
        rows = self._take(np.transpose([head_rows, *inner, tail_rows]), order)
        return groups, rows, self._take(self.weights, order)
