"""The pass that takes each sample through the whole train, for its value."""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, uint32_t

from sktt._kernels.dispatch cimport (
    SKTT_CHAIN_BLOCK,
    Kernels,
    active,
    aligned_zeros,
    padded,
    threads_for,
)

import numpy as np

cdef enum:
    ROWS_PER_TASK = 512
    TASKS_PER_ROUND = 2048


cdef class FlatTrain:
    """Cores in one array, slice by slice, with their shapes checked."""

    def __init__(self, cores):
        # Sizes are read from a private copy, so nothing a caller does can make them wrong.
        slices = [np.array(np.transpose(core, (1, 0, 2)), float, order="C") for core in cores]
        ranks = [1] + [each.shape[2] for each in slices]
        if not slices or min(ranks) < 1 or [each.shape[1] for each in slices] + [1] != ranks:
            raise ValueError("The cores do not form a train: their ranks do not match.")
        self.d, self.max_rank = len(slices), max(ranks)
        self.ranks = np.array(ranks, np.int32)
        self.sizes = np.array([len(each) for each in slices], np.int32)
        self.offsets = np.cumsum([0] + [each.size for each in slices], dtype=np.intp)
        self.entries = aligned_zeros(self.offsets[self.d] + 16)
        np.concatenate(
            [each.ravel() for each in slices], out=np.asarray(self.entries)[:self.offsets[self.d]]
        )

    cdef bint contains(self, const int32_t *indices, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t i, k
        cdef int outside = 0
        for i in range(count):
            for k in range(self.d):
                outside |= <uint32_t>indices[i * self.d + k] >= <uint32_t>self.sizes[k]
        return not outside


def evaluate(cores, const int32_t[:, ::1] indices, int n_threads):
    """Return the train's entries at `indices`, of shape (n_samples, d). Checks all bounds."""
    cdef FlatTrain train = FlatTrain(cores)
    if indices.shape[1] != train.d:
        raise ValueError(f"Expected {train.d} columns of indices, got {indices.shape[1]}.")
    cdef Py_ssize_t n = indices.shape[0], first = 0, last, begin, count
    result = np.empty(n)
    cdef double[::1] out = result
    cdef const Kernels *kernels = active()
    cdef int width = padded(train.max_rank) + 16, outside = 0
    n_threads = threads_for(8.0 * n * train.d * train.max_rank, n_threads)
    cdef double[::1] scratch = aligned_zeros(n_threads * 2 * SKTT_CHAIN_BLOCK * width)
    while first < n:
        PyErr_CheckSignals()
        last = min(n, first + ROWS_PER_TASK * TASKS_PER_ROUND)
        for begin in prange(
            first, last, ROWS_PER_TASK, nogil=True, schedule="guided", num_threads=n_threads
        ):
            count = min(<Py_ssize_t>ROWS_PER_TASK, last - begin)
            if train.contains(&indices[begin, 0], count):
                kernels.evaluate(
                    &train.entries[0], &train.offsets[0], &train.ranks[0], train.d,
                    &indices[begin, 0], count, &out[begin],
                    &scratch[threadid() * 2 * SKTT_CHAIN_BLOCK * width], width,
                )
            else:
                outside |= 1
        first = last
    if outside:
        raise ValueError("An index lies outside the train's shape.")
    return result
