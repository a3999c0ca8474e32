"""The posterior mean and variance of a Gaussian process with a product kernel."""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport parallel, threadid
from libc.stdint cimport int32_t

from sktt._kernels.dispatch cimport (
    SKTT_SERIES_TILE as TILE,
    Process,
    active,
    aligned,
    aligned_zeros,
    padded,
)
from sktt._kernels.functions cimport Basis, Functions, fill, width_for
from sktt._kernels.team cimport Team, claim, form, n_pieces, threads_for

import numpy as np

cdef enum:
    TILES_PER_ROUND = 128


@cython.final
cdef class CompiledProcess:
    """The kernel is ``1 + scale (prod(1 + in_product K_k) - 1) + sum(in_sum K_k)``.

    With f the `functions` of column k, K_k is ``f @ matrices[k] @ f`` between new points, and
    ``sections[k] @ f`` with the n samples. `factor` is the lower Cholesky factor of their
    covariance, and `dual` its inverse times their values.
    """

    cdef list kept
    cdef Process process
    cdef const Basis **bases
    cdef Py_ssize_t n_functions

    cdef const double *_keep(self, arrays) except NULL:
        cdef const double[::1] view = np.concatenate([*arrays, np.zeros(4)], axis=None)
        self.kept.append(view)
        return &view[0]

    def __init__(self, functions, matrices, sections, in_product, in_sum, scale, factor, dual):
        cdef int32_t[::1] sizes = np.array([each.size for each in functions], np.int32)
        cdef int k, d = len(functions), n = len(dual)
        if (
            [each.shape for each in matrices] != [(size, size) for size in sizes]
            or [each.shape for each in sections] != [(n, size) for size in sizes]
            or (len(in_product), len(in_sum), factor.shape) != (d, d, (n, n))
        ):
            raise ValueError("The parts of the Gaussian process do not match.")
        cdef unsigned char[::1] memory = np.zeros(d * sizeof(void *), np.uint8)
        self.kept, self.bases = [memory, sizes, list(functions)], <const Basis **>&memory[0]
        for k in range(d):
            self.bases[k] = &(<Functions?>functions[k]).basis
        self.n_functions, spare = sum(sizes), (0, 3 - (n + 3) % 4)
        stacked, factor = np.pad(np.hstack(sections), (spare, (0, 0))), np.pad(factor, spare)
        self.process = Process(
            d, n, &sizes[0], self._keep([in_product]), self._keep([in_sum]), self._keep(matrices),
            self._keep([stacked.reshape(-1, 4, self.n_functions).swapaxes(1, 2)]),
            self._keep([factor[top:top + 4, :top + 4].T for top in range(0, n, 4)]),
            self._keep([dual]), scale,
        )

    cdef void _tile(
        self, const double *rows, int count, double *scratch, double *mean, double *variance
    ) noexcept nogil:
        cdef double *features = scratch
        cdef int k
        for k in range(self.process.d):
            fill(self.bases[k], rows + k, self.process.d, count, scratch, NULL)
            scratch += self.bases[k].size * TILE
        active().posterior(&self.process, features, width_for(count), mean, variance, scratch)

    def moments(self, points, int n_threads):
        """Return the mean and the variance without noise at points (n, d), of shape (2, n)."""
        cdef const double[:, ::1] rows = aligned(np.ascontiguousarray(points))
        if rows.shape[1] != self.process.d:
            raise ValueError(f"Expected {self.process.d} columns, got {rows.shape[1]}.")
        cdef Py_ssize_t n = rows.shape[0], begin, tile, first
        result = np.empty((2, padded(n)))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t height = padded(2 * self.n_functions + self.process.n + 4)
        n_threads = threads_for(0.1 * n * self.process.n * height, n_threads)
        cdef double[::1] scratch = aligned_zeros(n_threads * height * TILE)
        cdef Team team
        for begin in range(0, n, TILES_PER_ROUND * TILE):
            PyErr_CheckSignals()
            form(&team, min(<Py_ssize_t>TILES_PER_ROUND, n_pieces(n - begin, TILE)), n_threads)
            with nogil, parallel(num_threads=team.size):
                tile = -1
                while claim(&team, &tile):
                    first = begin + tile * TILE
                    self._tile(
                        &rows[first, 0], min(<Py_ssize_t>TILE, n - first),
                        &scratch[threadid() * height * TILE], &out[0, first], &out[1, first],
                    )
        return result[:, :n]
