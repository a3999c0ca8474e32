"""The passes of a product with the Gauss-Newton matrix; ``jacobian.py`` lays out their tables."""

cimport cython
from cython.parallel cimport parallel, threadid
from libc.math cimport fabs
from libc.stdint cimport int32_t
from libc.string cimport memset

from sktt._kernels.dispatch cimport (
    Chain,
    ProductKernels,
    Stage,
    active,
    aligned_zeros,
    row_kernels,
)
from sktt._kernels.team cimport Team, claim, form, n_pieces, threads_for

import numpy as np

cdef enum:
    TILE = 256


def float_width(int rank):
    """Return the number of floats that a row of this rank is padded to."""
    row_kernels(rank)
    return active().products_for_rank(rank).width


cdef float[::1] _zeros(Py_ssize_t size):
    return aligned_zeros(size // 2 + 1).view(np.float32)


@cython.final
cdef class NormalProduct:
    """Multiplies by J^T diag(weights) J. The samples' partial products are kept in `room` bytes."""

    cdef Chain chain
    cdef const ProductKernels *kernels
    cdef const int32_t[:, ::1] indices
    cdef const int32_t[::1] ranks
    cdef const float[::1] weights
    cdef const Py_ssize_t[::1] offsets, transposed, places, first_stage
    cdef const Py_ssize_t[:, ::1] stages
    cdef float[::1] values, changes, pulls, kept, scratch
    cdef Py_ssize_t size, per_sample, n_kept
    cdef int n_shares, n_threads, n_table_threads

    def __init__(self, tables, indices, weights, Py_ssize_t room, int n_threads):
        cdef int m = indices.shape[1] - 2
        cdef Py_ssize_t tile, first, n = len(indices)
        cdef Team team
        self.kernels = active().products_for_rank(tables.width)
        self.indices, self.ranks, self.places = indices, tables.ranks, tables.places
        self.weights = None if weights is None else weights.astype(np.float32)
        self.offsets, self.transposed = tables.offsets, tables.transposed
        self.stages, self.first_stage = tables.stages, tables.first_stage
        self.values, self.changes = _zeros(tables.size), _zeros(tables.size)
        tables.write(np.asarray(self.values))
        self.chain = Chain(
            m, &self.ranks[0], &self.offsets[0], &self.transposed[0], &self.values[0]
        )
        # Each share of the samples has its own sum: as many as are cheap to add up afterwards.
        self.size = self.offsets[m + 2] - self.offsets[0]
        work = n * (int(np.sum(tables.ranks)) + 2) * tables.width
        self.n_shares = 2
        while self.n_shares < 32 and 128 * self.n_shares * self.size < work:
            self.n_shares *= 2
        self.pulls = _zeros(self.offsets[0] + self.size * self.n_shares)
        self.n_threads = threads_for(work, n_threads)
        self.n_table_threads = threads_for(2.0 * self.size * max(tables.ranks), n_threads)
        self.per_sample = 2 * m * tables.width
        self.n_kept = min(n, room // (self.per_sample * sizeof(float)) // TILE * TILE)
        self.kept = _zeros(self.n_kept * self.per_sample)
        self.scratch = _zeros((self.n_kept < n) * TILE * self.per_sample * self.n_threads)
        form(&team, n_pieces(self.n_kept, TILE), self.n_threads)
        with nogil, parallel(num_threads=team.size):
            tile = -1
            while claim(&team, &tile):
                first = tile * TILE
                self.kernels.sides(
                    &self.chain, &self.indices[first, 0],
                    min(<Py_ssize_t>TILE, self.n_kept - first), &self.kept[first * self.per_sample],
                )

    cdef void _add_share(self, Py_ssize_t share, const float *weights, int thread) noexcept nogil:
        cdef Py_ssize_t n = self.indices.shape[0], n_tiles = (n + TILE - 1) // TILE, tile
        cdef Py_ssize_t first, count
        cdef float *out = &self.pulls[share * self.size]
        cdef float *sides
        memset(out + self.offsets[0], 0, self.size * sizeof(float))
        for tile in range(n_tiles * share // self.n_shares, n_tiles * (share + 1) // self.n_shares):
            first, count = tile * TILE, min(<Py_ssize_t>TILE, n - tile * TILE)
            if first < self.n_kept:
                sides = &self.kept[first * self.per_sample]
            else:
                sides = &self.scratch[thread * TILE * self.per_sample]
                self.kernels.sides(&self.chain, &self.indices[first, 0], count, sides)
            self.kernels.normal_product(
                &self.chain, &self.indices[first, 0], weights + first if weights else NULL, sides,
                count, &self.changes[0], out,
            )

    cdef void _push(self, Py_ssize_t part) noexcept nogil:
        cdef Py_ssize_t stage
        for stage in range(self.first_stage[part], self.first_stage[part + 1]):
            self.kernels.push(<Stage *>&self.stages[stage, 0], &self.values[0], &self.changes[0])

    cdef void _pull(self, Py_ssize_t part) noexcept nogil:
        cdef Py_ssize_t length = self.offsets[part + 1] - self.offsets[part], share, stage, i
        cdef float *total = &self.pulls[self.offsets[part]]
        for share in range(1, self.n_shares):
            for i in range(length):
                total[i] += total[share * self.size + i]
        for stage in range(self.first_stage[part + 1] - 1, self.first_stage[part] - 1, -1):
            self.kernels.pull(<Stage *>&self.stages[stage, 0], &self.values[0], &self.pulls[0])

    def __call__(self, const double[::1] vector):
        cdef Py_ssize_t n = self.places.shape[0], n_parts = self.chain.n_inner + 2, i
        cdef double largest = 1e-300, inverse
        cdef const float *weights = NULL
        cdef Team team
        if vector.shape[0] != n:
            raise ValueError("The vector does not match the train.")
        if self.weights is not None and self.weights.shape[0]:
            weights = &self.weights[0]
        result = np.empty(n)
        cdef double[::1] out = result
        with nogil:
            # Steps shrink with the residual, out of the range of single precision.
            for i in range(n):
                largest = max(largest, fabs(vector[i]))
            inverse = 1 / largest
            for i in range(n):
                self.changes[self.places[i]] = <float>(vector[i] * inverse)
            form(&team, n_parts, self.n_table_threads)
            with parallel(num_threads=team.size):
                i = -1
                while claim(&team, &i):
                    self._push(i)
            form(&team, self.n_shares, self.n_threads)
            with parallel(num_threads=team.size):
                i = -1
                while claim(&team, &i):
                    self._add_share(i, weights, threadid())
            form(&team, n_parts, self.n_table_threads)
            with parallel(num_threads=team.size):
                i = -1
                while claim(&team, &i):
                    self._pull(i)
            for i in range(n):
                out[i] = largest * self.pulls[self.places[i]]
        return result
