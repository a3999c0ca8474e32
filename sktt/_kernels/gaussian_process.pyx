"""The posterior mean and variance of a Gaussian process with a product covariance kernel.

The covariance of two points is

    K = 1 + product_scale * (prod(1 + product_weights[k] K_k) - 1) + sum(sum_weights[k] K_k),

where K_k depends only on their numbers in column k, and is given in terms of a basis. The product
holds the interactions, the sum lets a column matter on its own, and the 1 is the variance of an
unknown constant: see ``sktt/_gaussian_process/product_kernel.py``.

Let c be the vector of covariances between a new point x and the n samples, and L the lower Cholesky
factor of the samples' own covariance. Then

    mean      =  c @ dual_coefficients
    variance  =  K(x, x) - |inv(L) c|**2.

The new points are taken in the tiles of ``point_tiles.pxd``. For each tile the C++ kernel computes
c and ``inv(L) c`` together, for one *step* of ROWS_PER_STEP samples after another. This module puts
the arrays in the order in which it reads them.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport parallel, threadid
from libc.stdint cimport int32_t

from sktt._kernels.basis cimport BasisData, CompiledBasis, evaluate_basis
from sktt._kernels.dispatch cimport (
    SKTT_POINTS_PER_TILE as TILE,
    PackedProcess,
    active_path,
    aligned,
    aligned_zeros,
    padded,
)
from sktt._kernels.point_tiles cimport ROWS_PER_STEP, tile_width, whole_steps_of_rows
from sktt._kernels.team cimport Team, claim_task, form_team, n_pieces, threads_for

import numpy as np

cdef enum:
    # Python gets to handle Ctrl-C after each round of this many tiles. A point costs O(n**2), so
    # the rounds are much shorter than those for a train.
    TILES_PER_ROUND = 128


@cython.final
cdef class CompiledProcess:
    """A copy of a Gaussian process on d columns that is conditioned on n samples.

    Parameters
    ----------
    bases : sequence of d CompiledBasis
        The functions f_k of each column.
    column_matrices : sequence of d arrays of shape (size of f_k, size of f_k)
        Between two new points x and y, K_k is ``f_k(x) @ column_matrices[k] @ f_k(y)``.
    sample_sections : sequence of d arrays of shape (n, size of f_k)
        Between the samples and a new point x, K_k is ``sample_sections[k] @ f_k(x)``. A sample's
        *section* is K_k with one argument fixed at that sample, as coefficients of f_k. It is
        ``f_k(sample) @ column_matrices[k]``, so the samples themselves are not needed.
    product_weights, sum_weights : arrays of shape (d,)
    product_scale : float
        These three combine the K_k into the covariance K, as the module's docstring shows.
    lower_factor : array of shape (n, n)
        The lower Cholesky factor of the samples' covariance, noise included.
    dual_coefficients : array of shape (n,)
        The inverse of that covariance, times the samples' values.
    """

    # The process as the C++ kernel takes it, and the basis of each column.
    cdef PackedProcess process
    cdef const BasisData **bases
    # The objects that these two point into.
    cdef list owners
    # The number of functions of all columns together.
    cdef Py_ssize_t total_functions

    def __init__(
        self, bases, column_matrices, sample_sections, product_weights, sum_weights, product_scale,
        lower_factor, dual_coefficients,
    ):
        cdef int d = len(bases)
        cdef int n_samples = len(dual_coefficients)
        sizes = [basis.size for basis in bases]
        if (
            [matrix.shape for matrix in column_matrices] != [(size, size) for size in sizes]
            or [rows.shape for rows in sample_sections] != [(n_samples, size) for size in sizes]
            or len(product_weights) != d
            or len(sum_weights) != d
            or lower_factor.shape != (n_samples, n_samples)
        ):
            raise ValueError("The parts of the Gaussian process do not match.")

        cdef int32_t[::1] n_functions = np.array(sizes, np.int32)
        self.owners = [n_functions]
        self.total_functions = sum(sizes)
        self._keep_bases(bases)
        self.process = PackedProcess(
            n_columns=d,
            n_samples=n_samples,
            n_functions=&n_functions[0],
            product_weights=self._keep([product_weights]),
            sum_weights=self._keep([sum_weights]),
            column_matrices=self._keep(column_matrices),
            sample_sections=self._keep([_sections_by_step(sample_sections)]),
            factor_panels=self._keep(_factor_panels(lower_factor)),
            dual_coefficients=self._keep([dual_coefficients]),
            product_scale=product_scale,
        )

    cdef _keep_bases(self, bases):
        """Fill the C array `self.bases`, and keep the objects that it points into alive."""
        cdef unsigned char[::1] memory = np.zeros(len(bases) * sizeof(void *), np.uint8)
        self.owners += [memory, list(bases)]
        self.bases = <const BasisData **>&memory[0]
        cdef int k
        for k in range(len(bases)):
            self.bases[k] = &(<CompiledBasis?>bases[k]).basis

    cdef const double *_keep(self, arrays) except NULL:
        """Return the address of a flat copy of all `arrays`, which lives as long as this object.

        It is followed by zeros, since the C++ kernel reads up to the end of a step.
        """
        padding = np.zeros(ROWS_PER_STEP)
        cdef const double[::1] copy = np.concatenate([*arrays, padding], axis=None)
        self.owners.append(copy)
        return &copy[0]

    def moments(self, points, int n_threads):
        """Return the posterior mean and noise-free variance at `points` of shape (n_points, d).

        They are the two rows of an array of shape (2, n_points).
        """
        cdef const double[:, ::1] rows = aligned(np.ascontiguousarray(points))
        if rows.shape[1] != self.process.n_columns:
            raise ValueError(f"Expected {self.process.n_columns} columns, got {rows.shape[1]}.")
        cdef Py_ssize_t n_points = rows.shape[0]
        # The C++ kernel writes the whole `tile_width` of the last tile.
        result = np.empty((2, padded(n_points)))
        cdef double[:, ::1] out = result

        # A thread needs a tile row for each function. The C++ kernel needs one for each sample or
        # for each function of a column, whichever is more, and up to a step beyond.
        cdef Py_ssize_t n_samples = self.process.n_samples
        cdef Py_ssize_t kernel_rows = n_samples + self.total_functions + ROWS_PER_STEP
        cdef Py_ssize_t scratch_rows = padded(self.total_functions + kernel_rows)
        n_threads = threads_for(0.1 * n_points * n_samples * scratch_rows, n_threads)
        cdef double[::1] scratch = aligned_zeros(n_threads * scratch_rows * TILE)

        cdef Py_ssize_t n_tiles = n_pieces(n_points, TILE)
        cdef Py_ssize_t round_number, first_tile, task, start, count
        cdef Team team
        for round_number in range(n_pieces(n_tiles, TILES_PER_ROUND)):
            PyErr_CheckSignals()
            first_tile = round_number * TILES_PER_ROUND
            form_team(&team, min(<Py_ssize_t>TILES_PER_ROUND, n_tiles - first_tile), n_threads)
            with nogil, parallel(num_threads=team.size):
                task = -1
                while claim_task(&team, &task):
                    start = (first_tile + task) * TILE
                    count = min(<Py_ssize_t>TILE, n_points - start)
                    self._write_moments(
                        &rows[start, 0], count, &scratch[threadid() * scratch_rows * TILE],
                        &out[0, start], &out[1, start],
                    )
        return result[:, :n_points]

    cdef void _write_moments(
        self, const double *points, int n_points, double *scratch, double *mean, double *variance
    ) noexcept nogil:
        """Write the mean and the variance at one tile of `points`, a row-major (n_points, d)."""
        cdef int d = self.process.n_columns
        # The values of all columns' functions come first in `scratch`, and the rest is workspace.
        cdef double *function_values = scratch
        cdef double *first_free = scratch
        cdef int k
        for k in range(d):
            evaluate_basis(self.bases[k], points + k, d, n_points, first_free, NULL)
            first_free += self.bases[k].size * TILE
        active_path().process_posterior(
            &self.process, function_values, tile_width(n_points), mean, variance, first_free
        )


cdef _sections_by_step(sample_sections):
    """Return the sections of all columns in the shape (n_steps, total functions, ROWS_PER_STEP).

    The last step is filled up with zeros.
    """
    side_by_side = np.hstack(sample_sections)
    n_samples, total_functions = side_by_side.shape
    n_missing = whole_steps_of_rows(n_samples) - n_samples
    filled_up = np.pad(side_by_side, ((0, n_missing), (0, 0)))
    return filled_up.reshape(-1, ROWS_PER_STEP, total_functions).swapaxes(1, 2)


cdef list _factor_panels(lower_factor):
    """Return, for each step, its rows of the factor as far as the diagonal, transposed.

    The panel of the step that ends before row e has the shape (e, ROWS_PER_STEP). The last step is
    filled up with zeros.
    """
    n_samples = len(lower_factor)
    n_missing = whole_steps_of_rows(n_samples) - n_samples
    filled_up = np.pad(lower_factor, (0, n_missing))
    panels = []
    for start in range(0, n_samples, ROWS_PER_STEP):
        end = start + ROWS_PER_STEP
        panels.append(filled_up[start:end, :end].T)
    return panels
