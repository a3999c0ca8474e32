"""Passes that take each sample through the whole train: its value, and Jacobian products."""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, uint32_t
from libc.string cimport memset

from sktt._kernels.dispatch cimport (
    SKTT_CHAIN_BLOCK,
    SKTT_CHAIN_TILE,
    Chain,
    Kernels,
    RowKernels,
    active,
    aligned_zeros,
    padded,
    row_kernels,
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


cdef class NormalProduct:
    """Products with J^T diag(weights) J, for a train whose end cores are tables of rows.

    `parts` are the first table (rows, 1, rank), the inner cores (n, left rank, right rank) and
    the last table (rows, 1, rank). Directions and results are lists of the same shapes.
    """

    cdef Chain chain
    cdef const RowKernels *kernels
    cdef const int32_t[:, ::1] indices
    cdef const double[::1] weights
    cdef int32_t[::1] ranks
    cdef Py_ssize_t[::1] offsets
    cdef double[::1] cores, transposed, direction, partials, scratch
    cdef Py_ssize_t size, scratch_size
    cdef int n_shares, n_threads
    cdef list inputs, outputs

    def __init__(self, parts, indices, weights, int n_threads):
        cdef int m = len(parts) - 2
        ranks = [part.shape[2] for part in parts[:m + 1]]
        self.kernels = row_kernels(max(ranks))
        width = self.kernels.width
        heights = [1] + [max(part.shape[1:]) for part in parts[1:m + 1]] + [1]
        offsets = np.cumsum(
            [0] + [padded(len(part) * height * width) for part, height in zip(parts, heights)],
            dtype=np.intp,
        )

        def views(memory, arrays):
            return [
                np.asarray(memory)[start:start + len(part) * height * width].reshape(
                    len(part), height, width
                )[:, :part.shape[1], :part.shape[2]]
                for part, start, height in zip(arrays, offsets, heights)
            ]

        self.indices, self.weights = indices, weights
        self.ranks, self.offsets, self.size = np.array(ranks, np.int32), offsets, offsets[m + 2]
        # Each share of the samples has its own sum: as many as are cheap to add up afterwards.
        work = len(indices) * sum(heights) * width
        self.n_shares = 2
        while self.n_shares < 32 and 64 * self.n_shares * self.size < work:
            self.n_shares *= 2
        self.n_threads = threads_for(4.0 * work, n_threads)
        self.cores, self.transposed, self.direction = [aligned_zeros(self.size) for _ in range(3)]
        self.partials = aligned_zeros(self.size * self.n_shares)
        self.scratch_size = (m + 2) * SKTT_CHAIN_TILE * width
        self.scratch = aligned_zeros(self.scratch_size * self.n_threads)
        flipped = [parts[0], *[part.transpose(0, 2, 1) for part in parts[1:m + 1]], parts[m + 1]]
        for view, part in zip(
            views(self.cores, parts) + views(self.transposed, flipped), parts + flipped
        ):
            view[...] = part
        self.inputs, self.outputs = views(self.direction, parts), views(self.partials, parts)
        self.chain = Chain(
            m, &self.ranks[0], &self.offsets[0], &self.cores[0], &self.transposed[0],
            &self.direction[0],
        )

    def __call__(self, direction):
        """Return views of the product, valid until the next call."""
        for view, part in zip(self.inputs, direction):
            view[...] = part
        cdef Py_ssize_t n = self.indices.shape[0], share, begin, end, i
        cdef const double *weights = NULL
        cdef double *out = &self.partials[0]
        if self.weights is not None and n:
            weights = &self.weights[0]
        for share in prange(self.n_shares, nogil=True, num_threads=self.n_threads):
            begin, end = n * share // self.n_shares, n * (share + 1) // self.n_shares
            memset(out + share * self.size, 0, self.size * sizeof(double))
            if begin < end:
                self.kernels.normal_product(
                    &self.chain, &self.indices[begin, 0], weights + begin if weights else NULL,
                    end - begin, out + share * self.size,
                    &self.scratch[threadid() * self.scratch_size],
                )
        for share in range(1, self.n_shares):
            for i in range(self.size):
                out[i] += out[share * self.size + i]
        return self.outputs
