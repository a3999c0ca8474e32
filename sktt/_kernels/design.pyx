"""The least-squares equations of a train whose cores hold the coefficients of basis functions.

Every array by sample is cut into tiles, within which the samples run along the vector lanes.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport parallel, threadid
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dsyrk

from sktt._kernels.dispatch cimport (
    SKTT_SERIES_TILE as TILE,
    active,
    aligned_zeros,
)
from sktt._kernels.team cimport Team, claim, form, threads_for

import numpy as np

cdef enum:
    TILES_PER_PRODUCT = 5
    MOST_TILES_PER_CHUNK = 40


cdef double[:, :, ::1] _tiled(columns):
    """From (n_samples, count) to (n_tiles, count, TILE), with zeros after the last sample."""
    n, count = columns.shape
    rows = np.zeros(((n + TILE - 1) // TILE * TILE, count))
    rows[:n] = columns
    return np.ascontiguousarray(rows.reshape(-1, TILE, count).transpose(0, 2, 1))


cdef Py_ssize_t[::1] _starts(counts):
    return np.cumsum([0, *counts], dtype=np.intp)


@cython.final
cdef class Design:
    """The errors ``values - roots * train``, for `features` of shape (n_samples, n_k) per core.

    It holds the present train, and keeps its partial products until a core changes.
    """

    cdef readonly int n_threads
    cdef readonly object roots
    cdef list shapes
    cdef int d, left_valid, right_valid
    cdef Py_ssize_t n_tiles, height
    cdef Py_ssize_t[::1] sizes, ranks, feature_at, core_at, bond_at
    cdef double[::1] cores, mirrored, scratch
    cdef double[:, :, ::1] features, lefts, rights

    def __init__(self, features, roots, int n_threads):
        self.d, self.roots, self.n_threads, self.shapes = len(features), roots, n_threads, []
        self.features = _tiled(np.hstack(features))
        self.n_tiles = self.features.shape[0]
        self.sizes = np.array([each.shape[1] for each in features], np.intp)
        self.feature_at = _starts(self.sizes)
        if not len(features[0]) == len(roots) > 0:
            raise ValueError("The features do not match the weights.")
        self.height = max(64, max(self.sizes))
        self.scratch = aligned_zeros(n_threads * self.height * TILE)

    def load(self, cores):
        """Make a copy of `cores` the present train."""
        shapes = [core.shape for core in cores]
        if shapes != self.shapes:
            ranks = [1] + [shape[2] for shape in shapes]
            if ranks[len(shapes)] != 1 or shapes != list(zip(ranks, self.sizes, ranks[1:])):
                raise ValueError("The cores do not match their neighbours or their functions.")
            self.shapes, self.ranks = shapes, np.array(ranks, np.intp)
            self.core_at = _starts([core.size for core in cores])
            # `contract` writes its directions in fours, and reads that far in a core.
            self.bond_at = _starts([(rank + 3) // 4 * 4 for rank in ranks])
            self.cores, self.mirrored = np.zeros((2, self.core_at[self.d] + 4))
            lefts, rights = np.zeros((2, self.n_tiles, self.bond_at[self.d + 1], TILE))
            lefts[:, :1], rights[:, self.bond_at[self.d]] = _tiled(self.roots[:, None]), 1.0
            self.lefts, self.rights = lefts, rights
        for k, core in enumerate(cores):
            self.set_core(k, core)

    def set_core(self, int k, const double[:, :, :] core):
        cdef Py_ssize_t left = core.shape[0], size = core.shape[1], right = core.shape[2], a, j, b
        if k < 0 or (left, size, right) != self.shapes[k]:
            raise ValueError(f"Core {k} cannot change its shape.")
        for a in range(left):
            for j in range(size):
                for b in range(right):
                    self.cores[self.core_at[k] + (a * size + j) * right + b] = core[a, j, b]
                    self.mirrored[self.core_at[k] + (b * size + j) * left + a] = core[a, j, b]
        self.left_valid, self.right_valid = min(self.left_valid, k), max(self.right_valid, k + 1)

    cdef void _multiply(self, Py_ssize_t tile, int left, int right, int thread) noexcept nogil:
        cdef double *scratch = &self.scratch[thread * self.height * TILE]
        cdef int k
        for k in range(self.left_valid, left):
            active().contract(
                &self.lefts[tile, self.bond_at[k], 0], &self.features[tile, self.feature_at[k], 0],
                &self.cores[self.core_at[k]], self.ranks[k], self.sizes[k], self.ranks[k + 1],
                TILE, &self.lefts[tile, self.bond_at[k + 1], 0], scratch,
            )
        for k in range(self.right_valid - 1, right - 1, -1):
            active().contract(
                &self.rights[tile, self.bond_at[k + 1], 0],
                &self.features[tile, self.feature_at[k], 0], &self.mirrored[self.core_at[k]],
                self.ranks[k + 1], self.sizes[k], self.ranks[k], TILE,
                &self.rights[tile, self.bond_at[k], 0], scratch,
            )

    cdef _update(self, int left, int right):
        """Bring the left products up to date as far as bond `left`, and likewise the right ones."""
        if not self.shapes:
            raise ValueError("No train has been loaded.")
        left, right = max(left, self.left_valid), min(right, self.right_valid)
        cdef Py_ssize_t tile, work = (
            self.core_at[left] - self.core_at[self.left_valid]
            + self.core_at[self.right_valid] - self.core_at[right]
        )
        cdef int n_threads = threads_for(0.5 * work * self.n_tiles * TILE, self.n_threads)
        cdef Team team
        form(&team, self.n_tiles, n_threads)
        with nogil, parallel(num_threads=team.size):
            tile = -1
            while claim(&team, &tile):
                self._multiply(tile, left, right, threadid())
        self.left_valid, self.right_valid = left, right

    def fitted(self):
        """Return ``roots * train``."""
        self._update(self.d, self.d)
        return np.asarray(self.lefts)[:, self.bond_at[self.d]].flatten()[:len(self.roots)]

    cdef void _jacobian(
        self, Py_ssize_t tile, int first, int last, const double[::1] values, double *out,
        Py_ssize_t stride,
    ) noexcept nogil:
        """A row for each coefficient of these cores, for a constant, and for the errors."""
        cdef Py_ssize_t size = self.core_at[last] - self.core_at[first], k, a, j, b, i
        cdef double[TILE] outer, errors
        cdef double *row = out
        cdef const double *right
        cdef double entry
        for k in range(first, last):
            for a in range(self.bond_at[k], self.bond_at[k] + self.ranks[k]):
                for j in range(self.feature_at[k], self.feature_at[k + 1]):
                    for i in range(TILE):
                        outer[i] = self.lefts[tile, a, i] * self.features[tile, j, i]
                    for b in range(self.ranks[k + 1]):
                        right = &self.rights[tile, self.bond_at[k + 1] + b, 0]
                        for i in range(TILE):
                            row[i] = outer[i] * right[i]
                        row += stride
        for i in range(TILE):
            errors[i] = values[tile * TILE + i] if tile * TILE + i < values.shape[0] else 0.0
        for j in range(self.core_at[first + 1] - self.core_at[first]):
            entry = self.cores[self.core_at[first] + j]
            for i in range(TILE):
                errors[i] -= entry * out[j * stride + i]
        memcpy(out + size * stride, &self.lefts[tile, 0, 0], TILE * sizeof(double))
        memcpy(out + (size + 1) * stride, errors, TILE * sizeof(double))

    cdef void _sum_chunk(
        self, Py_ssize_t begin, Py_ssize_t end, int first, int last, const double[::1] values,
        double *rows, double *out,
    ) noexcept nogil:
        cdef int size = self.core_at[last] - self.core_at[first] + 2, depth
        cdef double one = 1.0, kept = 0.0
        cdef Py_ssize_t i
        while begin < end:
            depth = TILE * min(<Py_ssize_t>TILES_PER_PRODUCT, end - begin)
            for i in range(depth // TILE):
                self._jacobian(begin, first, last, values, rows + i * TILE, depth)
                begin += 1
            dsyrk("L", "T", &size, &depth, &one, rows, &depth, &kept, out, &size)
            kept = 1.0

    def equations(self, int first, int last, const double[::1] values):
        """Return the upper triangle of J^T J, and J^T errors.

        J has a column for each coefficient of the cores in ``range(first, last)``, and a last one
        for a constant that is added to the train.
        """
        if not 0 <= first < last <= self.d or len(values) != len(self.roots):
            raise ValueError("The cores or the values do not match the design.")
        self._update(last - 1, first + 1)
        cdef Py_ssize_t size = self.core_at[last] - self.core_at[first] + 2, done, i
        # The chunks depend on the sizes alone, and are added in their order.
        cdef Py_ssize_t n_chunks = threads_for(<double>self.n_tiles * size * size, 2)
        n_chunks *= (self.n_tiles - 1) // (n_chunks * MOST_TILES_PER_CHUNK) + 1
        n_chunks = min(n_chunks, self.n_tiles)
        cdef int count = min(<Py_ssize_t>self.n_threads, n_chunks)
        cdef double[:, ::1] rows = np.empty((count, size * TILES_PER_PRODUCT * TILE))
        parts, total = np.zeros((count, size, size)), None
        cdef double[:, :, ::1] out = parts
        cdef Team team
        for done in range(0, n_chunks, len(parts)):
            PyErr_CheckSignals()
            count = min(len(parts), n_chunks - done)
            form(&team, count, count)
            with nogil, parallel(num_threads=team.size):
                i = -1
                while claim(&team, &i):
                    self._sum_chunk(
                        self.n_tiles * (done + i) // n_chunks,
                        self.n_tiles * (done + i + 1) // n_chunks, first, last, values, &rows[i, 0],
                        &out[i, 0, 0],
                    )
            for part in parts[:count]:
                total = part.copy() if total is None else np.add(total, part, out=total)
        return total[:size - 1, :size - 1], total[:size - 1, size - 1].copy()
