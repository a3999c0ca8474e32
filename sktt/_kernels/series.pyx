"""The values and gradients of a train whose cores hold the coefficients of basis functions."""

cimport cython
from cython.parallel cimport parallel, threadid
from libc.string cimport memcpy

from sktt._kernels.dispatch cimport SKTT_SERIES_TILE as TILE, active, aligned, aligned_zeros, padded
from sktt._kernels.functions cimport Basis, Functions, fill, width_for
from sktt._kernels.team cimport Team, claim, form, n_pieces, threads_for

import numpy as np


cdef struct Core:
    const Basis *basis
    const double *entries
    const double *mirrored
    int column, left, right


@cython.final
cdef class CompiledSeries:
    """Core k holds the coefficients of ``functions[k]``, which take the column ``order[k]``."""

    cdef object kept
    cdef Core *cores
    cdef int d
    cdef Py_ssize_t height, n_entries

    def __init__(self, cores, functions, order):
        cdef int k, rank = 1
        cdef const double[::1] entries
        self.d, self.height = len(cores), 64
        if not self.d or sorted(order) != list(range(self.d)) or cores[self.d - 1].shape[2] != 1:
            raise ValueError("The cores do not form a train over the columns.")
        cdef unsigned char[::1] memory = np.zeros(self.d * sizeof(Core), np.uint8)
        self.cores, self.kept = <Core *>&memory[0], [memory, list(functions)]
        for k in range(self.d):
            left, size, right = cores[k].shape
            if left != rank or size != functions[k].size or not right:
                raise ValueError(f"Core {k} does not match its neighbour or its functions.")
            entries = np.concatenate([cores[k], cores[k].T, np.zeros(4)], axis=None)
            self.cores[k] = Core(
                &(<Functions?>functions[k]).basis, &entries[0], &entries[cores[k].size], order[k],
                left, right,
            )
            self.kept.append(entries)
            self.n_entries += cores[k].size
            rank, self.height = right, max(self.height, padded(max(size, right)))

    cdef void _values(
        self, const double *rows, Py_ssize_t step, Py_ssize_t across, int count, double *scratch,
        double *out,
    ) noexcept nogil:
        cdef Py_ssize_t block = self.height * TILE
        cdef double *left = scratch + 2 * block
        cdef double *right = scratch + 3 * block
        cdef const Core *core
        cdef int i, k
        for i in range(TILE):
            left[i] = 1.0
        for k in range(self.d):
            core = self.cores + k
            fill(core.basis, rows + core.column * across, step, count, scratch, NULL)
            active().contract(
                left, scratch, core.entries, core.left, core.basis.size, core.right,
                width_for(count), right, scratch + block,
            )
            left, right = right, left
        memcpy(out, left, count * sizeof(double))

    cdef void _gradients(
        self, const double *rows, Py_ssize_t step, Py_ssize_t across, int count, double *scratch,
        double *out,
    ) noexcept nogil:
        """Keep each core's functions, slopes and left product, and then go back from the right."""
        cdef Py_ssize_t block = self.height * TILE
        cdef double *right = scratch + block
        cdef double *following = scratch + 2 * block
        cdef double *own = scratch + 3 * block
        cdef double[TILE] sums
        cdef const Core *core
        cdef int i, k, a, width = width_for(count)
        for i in range(TILE):
            own[i] = right[i] = 1.0
        for k in range(self.d):
            core = self.cores + k
            fill(core.basis, rows + core.column * across, step, count, own + block, own + 2 * block)
            if k + 1 < self.d:
                active().contract(
                    own, own + block, core.entries, core.left, core.basis.size, core.right, width,
                    own + 3 * block, scratch,
                )
            own += 3 * block
        for k in range(self.d - 1, -1, -1):
            core, own = self.cores + k, own - 3 * block
            active().contract(
                right, own + 2 * block, core.mirrored, core.right, core.basis.size, core.left,
                width, following, scratch,
            )
            for i in range(width):
                sums[i] = 0.0
            for a in range(core.left):
                for i in range(width):
                    sums[i] += own[a * TILE + i] * following[a * TILE + i]
            for i in range(count):
                out[i * self.d + core.column] = sums[i]
            if k:
                active().contract(
                    right, own + block, core.mirrored, core.right, core.basis.size, core.left,
                    width, following, scratch,
                )
                right, following = following, right

    cdef _run(self, points, int n_threads, bint differentiate):
        cdef const double[:, :] rows = (
            points if points.dtype == float and points.flags.aligned else aligned(points)
        )
        cdef Py_ssize_t n = rows.shape[0], tile, first
        if rows.shape[1] != self.d:
            raise ValueError(f"Expected {self.d} columns, got {rows.shape[1]}.")
        result = np.empty(n * (self.d if differentiate else 1))
        cdef double[::1] out = result
        n_threads = threads_for(0.05 * n * self.n_entries, n_threads)
        cdef Py_ssize_t share = (3 + (3 * self.d if differentiate else 1)) * self.height * TILE
        cdef double[::1] scratch = aligned_zeros(n_threads * share)
        cdef Py_ssize_t step = rows.strides[0] // 8, across = rows.strides[1] // 8
        cdef Team team
        form(&team, n_pieces(n, TILE), n_threads)
        with nogil, parallel(num_threads=team.size):
            tile = -1
            while claim(&team, &tile):
                first = tile * TILE
                if differentiate:
                    self._gradients(
                        &rows[first, 0], step, across, min(<Py_ssize_t>TILE, n - first),
                        &scratch[threadid() * share], &out[first * self.d],
                    )
                else:
                    self._values(
                        &rows[first, 0], step, across, min(<Py_ssize_t>TILE, n - first),
                        &scratch[threadid() * share], &out[first],
                    )
        return result

    def values(self, points, int n_threads):
        """At points (n, d), of shape (n,)."""
        return self._run(points, n_threads, False)

    def gradients(self, points, int n_threads):
        """At points (n, d), of shape (n, d)."""
        return self._run(points, n_threads, True).reshape(-1, self.d)
