"""The pass that takes each sample through the whole train, for its value."""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport parallel, threadid
from libc.stdint cimport int32_t, uint32_t

from sktt._kernels.dispatch cimport (
    SKTT_CHAIN_BLOCK,
    Kernels,
    active,
    aligned,
    aligned_zeros,
    padded,
)
from sktt._kernels.team cimport Team, claim, form, n_pieces, threads_for

from functools import reduce
from itertools import accumulate

import numpy as np

from sktt._kernels.layout import split_modes

cdef enum:
    ROWS_PER_TASK = 512
    TASKS_PER_ROUND = 2048


cdef class FlatTrain:
    """Cores in one array, slice by slice, with their shapes checked."""

    def __init__(self, cores):
        # Sizes are read once, from views, so nothing a caller does can make them wrong.
        cdef const double[:, :, :] core
        cdef Py_ssize_t j, a, b, at = 0
        views = [aligned(each).view() for each in cores]
        if not views or any([each.ndim != 3 for each in views]):
            raise ValueError("The cores do not form a train: each must have three axes.")
        lefts, sizes, rights = zip(*[each.shape for each in views])
        if min(rights) < 1 or lefts + (1,) != (1,) + rights:
            raise ValueError("The cores do not form a train: their ranks do not match.")
        self.d, self.max_rank = len(views), max(rights)
        self.ranks, self.sizes = np.array((1,) + rights, np.int32), np.array(sizes, np.int32)
        self.offsets = np.array([0, *accumulate([each.size for each in views])], np.intp)
        self.entries = aligned_zeros(self.offsets[self.d] + 16)
        for core in views:
            for j in range(core.shape[1]):
                for a in range(core.shape[0]):
                    for b in range(core.shape[2]):
                        self.entries[at] = core[a, j, b]
                        at += 1


cdef bint _within(
    const int32_t *indices, Py_ssize_t count, const int32_t[::1] sizes
) noexcept nogil:
    cdef Py_ssize_t i, k, d = sizes.shape[0]
    cdef int outside = 0
    for i in range(count):
        for k in range(d):
            outside |= <uint32_t>indices[i * d + k] >= <uint32_t>sizes[k]
    return not outside


cdef void _merge_ends(
    const int32_t *indices, Py_ssize_t count, const int32_t[::1] sizes, int inner, int tail,
    int32_t *out,
) noexcept nogil:
    cdef Py_ssize_t k, d = sizes.shape[0]
    cdef int32_t first, last
    for _ in range(count):
        first = last = 0
        for k in range(inner):
            first = first * sizes[k] + indices[k]
        for k in range(tail, d):
            last = last * sizes[k] + indices[k]
        for k in range(inner, tail):
            out[1 + k - inner] = indices[k]
        out[0], out[1 + tail - inner] = first, last
        indices, out = indices + d, out + 2 + tail - inner


def _joined(first, second):
    product = first.reshape(-1, len(second)) @ second.reshape(len(second), -1)
    return product.reshape(len(first), -1, second.shape[2])


def evaluate(cores, const int32_t[:, ::1] indices, int n_threads, bint by_tables=False):
    """Return the train's entries at `indices`, of shape (n_samples, d). Checks all bounds.

    `by_tables` multiplies head and tail out first, so round-off depends on the number of samples.
    """
    cdef FlatTrain train = FlatTrain(cores)
    if indices.shape[1] != train.d:
        raise ValueError(f"Expected {train.d} columns of indices, got {indices.shape[1]}.")
    cdef int32_t[::1] sizes = train.sizes
    cdef int32_t[:, ::1] merged = None
    cdef int inner = 0, tail = 0
    if by_tables and indices.shape[0] > 4 * ROWS_PER_TASK:
        inner, tail = split_modes(np.asarray(sizes).tolist(), indices.shape[0])
    by_tables = 0 < inner and tail < train.d and 2 + tail - inner < train.d
    if by_tables:
        train = FlatTrain(
            [reduce(_joined, cores[:inner]), *cores[inner:tail], reduce(_joined, cores[tail:])]
        )
        merged = np.empty((n_threads, ROWS_PER_TASK * train.d), np.int32)
    cdef const int32_t *rows
    cdef Py_ssize_t n = indices.shape[0], first = 0, last, task, begin, count
    cdef Team team
    result = np.empty(n)
    cdef double[::1] out = result
    cdef const Kernels *kernels = active()
    cdef int width = padded(train.max_rank) + 16
    cdef bint[1] outside = [False]
    n_threads = threads_for(8.0 * n * train.d * train.max_rank, n_threads)
    cdef double[::1] scratch = aligned_zeros(n_threads * 2 * SKTT_CHAIN_BLOCK * width)
    while first < n:
        PyErr_CheckSignals()
        last = min(n, first + ROWS_PER_TASK * TASKS_PER_ROUND)
        form(&team, n_pieces(last - first, ROWS_PER_TASK), n_threads)
        with nogil, parallel(num_threads=team.size):
            task = -1
            while claim(&team, &task):
                begin = first + task * ROWS_PER_TASK
                count = min(<Py_ssize_t>ROWS_PER_TASK, last - begin)
                rows = &indices[begin, 0]
                if not _within(rows, count, sizes):
                    outside[0] = True
                    continue
                if by_tables:
                    _merge_ends(rows, count, sizes, inner, tail, &merged[threadid(), 0])
                    rows = &merged[threadid(), 0]
                kernels.evaluate(
                    &train.entries[0], &train.offsets[0], &train.ranks[0], train.d, rows, count,
                    &out[begin], &scratch[threadid() * 2 * SKTT_CHAIN_BLOCK * width], width,
                )
        first = last
    if outside[0]:
        raise ValueError("An index lies outside the train's shape.")
    return result
