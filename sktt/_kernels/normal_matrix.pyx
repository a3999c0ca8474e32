"""The Gauss-Newton matrix ``J.T @ diag(weights) @ J`` of a train, as a dense array.

The Jacobian J has a row per sample and a column per unknown, that is, per entry of a core. The
unknowns are numbered slice by slice, as in ``flat_train.pyx``. A sample's row is zero except at its
own slice of each core, where it is the outer product of its left and its right product. These d
outer products, one after another, are its *compact row*.

The samples are taken in rounds. Each round first computes their compact rows. Then, for each pair
of cores k <= m, it sorts the samples by their two slices, and adds the products of their parts k
and m to the block of the matrix that belongs to those slices. One thread does all of a pair, so no
two write to the same block, and the order of the sums does not depend on the number of threads.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport parallel, threadid
from libc.math cimport sqrt
from libc.stdint cimport int32_t
from libc.string cimport memset

from sktt._kernels.dispatch cimport VectorPath, active_path, aligned_zeros, padded
from sktt._kernels.flat_train cimport FlatTrain
from sktt._kernels.team cimport Team, claim_task, form_team, n_pieces, threads_for

import numpy as np

cdef enum:
    # The compact rows of one round take at most this many doubles (8 MiB). Every pair of cores
    # reads them, so they should stay in the cache. But short rounds put few samples in each block.
    MAX_DOUBLES_PER_ROUND = 1 << 20
    # A thread computes this many compact rows at a time, to outweigh the cost of claiming a task.
    SAMPLES_PER_TASK = 48
    # The outer products of up to this many samples are added to a block at once. The C++ kernel
    # passes over their rows once for each tile of the block, so they should fit the first cache.
    MAX_SAMPLES_PER_PRODUCT = 48
    # This gap between the arrays of two threads keeps them from writing to the same cache line.
    WORDS_PER_CACHE_LINE = 8


def normal_matrix(cores, const int32_t[:, ::1] indices, const double[::1] weights, int n_threads):
    """Return ``J.T @ diag(weights) @ J`` for the samples at `indices`, of shape (n_samples, d).

    Only the upper triangle is complete. If `weights` is None, each sample weighs 1.
    """
    cdef Py_ssize_t n_samples = indices.shape[0]
    cdef _MatrixAssembly assembly = _MatrixAssembly(FlatTrain(cores), n_samples, n_threads)
    cdef const double *round_weights = NULL
    cdef Py_ssize_t start, count
    for start in range(0, n_samples, assembly.samples_per_round):
        PyErr_CheckSignals()
        count = min(assembly.samples_per_round, n_samples - start)
        if weights is not None:
            round_weights = &weights[start]
        assembly.compute_rows(&indices[start, 0], round_weights, count)
        assembly.add_rows_to_matrix(&indices[start, 0], count)
    return assembly.result


@cython.final
cdef class _MatrixAssembly:
    """The matrix while it is being summed, and the workspace for one round of samples.

    In its methods, `indices` points to the round's `count` rows of d indices, and samples are
    numbered from the start of the round.
    """

    cdef FlatTrain train
    cdef int n_threads
    cdef Py_ssize_t samples_per_round

    # The sum so far, of shape (n_unknowns, n_unknowns), as a NumPy array and as a view of it.
    cdef object result
    cdef double[:, ::1] matrix

    # The compact rows, each `row_size` doubles long. Core k's part of a row begins at
    # `part_offsets[k]`, and is padded to a cache line, since the C++ kernel reads that far.
    cdef double[::1] rows
    cdef Py_ssize_t row_size
    cdef Py_ssize_t[::1] part_offsets

    # The samples in their own order, and then for each mode sorted by its level.
    cdef Py_ssize_t[::1] unsorted
    cdef Py_ssize_t[:, ::1] by_level

    # For each thread: one sample's products at all bonds, the samples sorted for one pair of cores,
    # and the counters of that sort.
    cdef double[:, ::1] bond_products
    cdef Py_ssize_t[:, ::1] by_pair
    cdef Py_ssize_t[:, ::1] counters

    def __init__(self, FlatTrain train, Py_ssize_t n_samples, int n_threads):
        cdef int d = train.d
        cdef int k
        self.train = train
        self.result = np.zeros((train.offsets[d], train.offsets[d]))
        self.matrix = self.result

        self.part_offsets = np.zeros(d, np.intp)
        self.row_size = 0
        for k in range(d):
            self.part_offsets[k] = self.row_size
            self.row_size += padded(train.ranks[k] * train.ranks[k + 1])

        cdef Py_ssize_t per_round = max(1, min(n_samples, MAX_DOUBLES_PER_ROUND // self.row_size))
        self.samples_per_round = per_round
        self.rows = aligned_zeros(per_round * self.row_size)
        self.unsorted = np.arange(per_round, dtype=np.intp)
        self.by_level = np.empty((d, per_round), np.intp)

        n_threads = threads_for(<double>n_samples * self.row_size * self.row_size / 16, n_threads)
        self.n_threads = n_threads
        self.bond_products = np.empty((n_threads, (d + 1) * train.max_rank + WORDS_PER_CACHE_LINE))
        self.by_pair = np.empty((n_threads, per_round), np.intp)
        self.counters = np.empty((n_threads, max(train.sizes) + 1 + WORDS_PER_CACHE_LINE), np.intp)

    cdef void compute_rows(self, const int32_t *indices, const double *weights, Py_ssize_t count):
        """Fill `rows` with the compact rows, times the roots of `weights` unless that is NULL."""
        cdef Py_ssize_t task, start, i
        cdef double root_weight
        cdef double *products
        cdef const int32_t *index
        cdef Team team
        form_team(&team, n_pieces(count, SAMPLES_PER_TASK), self.n_threads)
        with nogil, parallel(num_threads=team.size):
            products = &self.bond_products[threadid(), 0]
            task = -1
            while claim_task(&team, &task):
                start = task * SAMPLES_PER_TASK
                for i in range(start, min(count, start + SAMPLES_PER_TASK)):
                    index = indices + i * self.train.d
                    root_weight = 1.0 if weights == NULL else sqrt(weights[i])
                    self._write_left_products(index, root_weight, products)
                    self._write_compact_row(index, products, &self.rows[i * self.row_size])

    cdef inline const double *_slice(self, int k, Py_ssize_t level) noexcept nogil:
        cdef Py_ssize_t slice_size = self.train.ranks[k] * self.train.ranks[k + 1]
        return &self.train.entries[self.train.offsets[k] + level * slice_size]

    cdef void _write_left_products(
        self, const int32_t *index, double scale, double *products
    ) noexcept nogil:
        """Write `scale` times one sample's left product at each bond k, at ``k * max_rank``."""
        cdef int stride = self.train.max_rank
        cdef int k, a, b, left_rank, right_rank
        cdef const double *matrix
        cdef const double *left
        cdef double total
        products[0] = scale
        for k in range(self.train.d):
            left_rank = self.train.ranks[k]
            right_rank = self.train.ranks[k + 1]
            matrix = self._slice(k, index[k])
            left = products + k * stride
            for b in range(right_rank):
                total = 0.0
                for a in range(left_rank):
                    total += left[a] * matrix[a * right_rank + b]
                products[(k + 1) * stride + b] = total

    cdef void _write_compact_row(
        self, const int32_t *index, double *products, double *row
    ) noexcept nogil:
        """Write one sample's compact row, from the `products` of `_write_left_products`.

        This goes from the last core to the first. Once a bond's left product has been used, the
        right product takes its place.
        """
        cdef int stride = self.train.max_rank
        cdef int k, a, b, left_rank, right_rank
        cdef const double *matrix
        cdef double *left
        cdef const double *right
        cdef double *part
        cdef double total
        products[self.train.d * stride] = 1.0
        for k in range(self.train.d - 1, -1, -1):
            left_rank = self.train.ranks[k]
            right_rank = self.train.ranks[k + 1]
            matrix = self._slice(k, index[k])
            left = products + k * stride
            right = products + (k + 1) * stride
            part = row + self.part_offsets[k]
            for a in range(left_rank):
                total = 0.0
                for b in range(right_rank):
                    part[a * right_rank + b] = left[a] * right[b]
                    total += matrix[a * right_rank + b] * right[b]
                left[a] = total

    cdef void add_rows_to_matrix(self, const int32_t *indices, Py_ssize_t count):
        """Add the outer product of each of `rows` with itself to the blocks of all cores k <= m."""
        cdef int d = self.train.d
        cdef int k, m, thread
        for m in range(d):
            self._sort_by_level(indices, m, &self.unsorted[0], count, &self.by_level[m, 0], 0)

        cdef Py_ssize_t pair
        cdef Py_ssize_t *order
        cdef Team team
        form_team(&team, d * d, self.n_threads)
        with nogil, parallel(num_threads=team.size):
            thread = threadid()
            order = &self.by_pair[thread, 0]
            pair = -1
            while claim_task(&team, &pair):
                k = pair // d
                m = pair % d
                if k <= m:
                    # The sort is stable, so samples with the same level in k stay sorted by m.
                    self._sort_by_level(indices, k, &self.by_level[m, 0], count, order, thread)
                    self._add_pair(indices, k, m, order, count)

    cdef void _sort_by_level(
        self, const int32_t *indices, int k, const Py_ssize_t *order, Py_ssize_t count,
        Py_ssize_t *out, int thread,
    ) noexcept nogil:
        """Write the samples of `order`, sorted stably by their level in mode k, to `out`."""
        cdef Py_ssize_t d = self.train.d
        cdef Py_ssize_t n_levels = self.train.sizes[k]
        cdef Py_ssize_t *next_position = &self.counters[thread, 0]
        cdef Py_ssize_t i, level

        # Count level j at j + 1, and accumulate, which gives the position at which each starts.
        memset(next_position, 0, (n_levels + 1) * sizeof(Py_ssize_t))
        for i in range(count):
            next_position[indices[i * d + k] + 1] += 1
        for level in range(n_levels):
            next_position[level + 1] += next_position[level]

        for i in range(count):
            level = indices[order[i] * d + k]
            out[next_position[level]] = order[i]
            next_position[level] += 1

    cdef void _add_pair(
        self, const int32_t *indices, int k, int m, const Py_ssize_t *order, Py_ssize_t count
    ) noexcept nogil:
        """Add the samples to the blocks that have the rows of core k and the columns of core m.

        In `order`, samples that have the same slices in both cores are next to each other.
        """
        cdef const VectorPath *path = active_path()
        cdef Py_ssize_t d = self.train.d
        cdef Py_ssize_t n_unknowns = self.matrix.shape[1]
        cdef int block_height = self.train.ranks[k] * self.train.ranks[k + 1]
        cdef int block_width = self.train.ranks[m] * self.train.ranks[m + 1]
        cdef const double *parts_k = &self.rows[self.part_offsets[k]]
        cdef const double *parts_m = &self.rows[self.part_offsets[m]]

        # Where the compact rows of the samples for one product begin in `rows`.
        cdef Py_ssize_t[MAX_SAMPLES_PER_PRODUCT] row_starts
        cdef Py_ssize_t n_collected, level_k, level_m, top, left_edge
        cdef const int32_t *index
        cdef Py_ssize_t i = 0
        while i < count:
            level_k = indices[order[i] * d + k]
            level_m = indices[order[i] * d + m]
            n_collected = 0
            while i < count and n_collected < MAX_SAMPLES_PER_PRODUCT:
                index = indices + order[i] * d
                if index[k] != level_k or index[m] != level_m:
                    break
                row_starts[n_collected] = order[i] * self.row_size
                n_collected += 1
                i += 1

            top = self.train.offsets[k] + level_k * block_height
            left_edge = self.train.offsets[m] + level_m * block_width
            path.add_outer_sum(
                &self.matrix[top, left_edge], n_unknowns, parts_k, block_height,
                parts_m, block_width, row_starts, n_collected,
            )
