"""The Cholesky factor of a large dense matrix, and the diagonal of its inverse.

sktt holds BLAS to one thread, because its threads would spin against OpenMP's, and because its
results depend on their number. So the matrix is cut into tiles of a fixed size here, and OpenMP's
threads hand these to the serial BLAS.

BLAS reads arrays column by column. What NumPy sees as the upper triangle U of a C-contiguous array
is to BLAS the lower triangle L = U.T. The private functions and the comments take that view: entry
(row, column) of an n by n matrix is at ``row + column * n``.
"""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport parallel, threadid
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf

from sktt._kernels.team cimport Team, claim_task, form_team, n_pieces, threads_for

import numpy as np

cdef enum:
    # Up to this many rows, there are too few tiles to share, and one call to LAPACK does it all.
    MAX_UNTILED_SIZE = 700
    # The side of a tile. BLAS runs faster on larger ones, but fewer threads then have a tile.
    TILE_SIZE = 128
    # A task computes this many columns of the inverse factor, for which each thread needs memory.
    INVERSE_COLUMNS_PER_TASK = 64


def cholesky(double[:, ::1] matrix, int n_threads):
    """Overwrite the upper triangle of a symmetric matrix with U, where ``U.T @ U`` is the matrix.

    Return True, or False if the matrix is not positive definite, which leaves it half overwritten.
    The result does not depend on the lower triangle, parts of which are overwritten too.
    """
    cdef int n = matrix.shape[0]
    cdef double *entries = &matrix[0, 0]
    if n <= MAX_UNTILED_SIZE:
        return _factorise_square(entries, n, n)

    # The left-looking algorithm finishes one *panel* of TILE_SIZE columns of L after another.
    cdef int panel_start, panel_width
    for panel_start in range(0, n, TILE_SIZE):
        PyErr_CheckSignals()
        panel_width = min(<int>TILE_SIZE, n - panel_start)
        if panel_start > 0:
            _subtract_finished_columns(entries, n, panel_start, n_threads)
        if not _factorise_square(_entry(entries, n, panel_start, panel_start), panel_width, n):
            return False
        _solve_below_diagonal(entries, n, panel_start, n_threads)
    return True


cdef inline double *_entry(double *matrix, int n, int row, int column) noexcept nogil:
    """Return the address of an entry of an n by n matrix that is stored column by column."""
    return matrix + row + <Py_ssize_t>column * n


cdef bint _factorise_square(double *corner, int size, int stride) noexcept nogil:
    """Factorise a square on the diagonal in place, and return whether it is positive definite."""
    cdef int info = 0
    dpotrf("L", &size, corner, &stride, &info)
    return info == 0


cdef void _subtract_finished_columns(double *matrix, int n, int panel_start, int n_threads):
    """Take the finished columns' part of ``L @ L.T`` off the panel, from its diagonal tile down."""
    cdef Py_ssize_t tile
    cdef Team team
    form_team(&team, n_pieces(n - panel_start, TILE_SIZE), n_threads)
    with nogil, parallel(num_threads=team.size):
        tile = -1
        while claim_task(&team, &tile):
            _subtract_from_tile(matrix, n, panel_start + tile * TILE_SIZE, panel_start)


cdef void _subtract_from_tile(double *matrix, int n, int top, int panel_start) noexcept nogil:
    """Do ``tile -= L[tile's rows, :panel_start] @ L[panel's columns, :panel_start].T``.

    The tile begins at the row `top` and the column `panel_start`.
    """
    cdef int n_rows = min(<int>TILE_SIZE, n - top)
    cdef int n_columns = min(<int>TILE_SIZE, n - panel_start)
    cdef int n_finished = panel_start
    cdef double one = 1.0
    cdef double minus_one = -1.0
    dgemm(
        "N", "T", &n_rows, &n_columns, &n_finished,
        &minus_one, _entry(matrix, n, top, 0), &n, _entry(matrix, n, panel_start, 0), &n,
        &one, _entry(matrix, n, top, panel_start), &n,
    )


cdef void _solve_below_diagonal(double *matrix, int n, int panel_start, int n_threads):
    """Finish the tiles of a panel below its diagonal tile, which has been factorised."""
    cdef int first_row = panel_start + TILE_SIZE
    cdef Py_ssize_t n_tiles = n_pieces(n - panel_start, TILE_SIZE) - 1
    cdef Py_ssize_t tile
    cdef Team team
    form_team(&team, n_tiles, n_threads)
    with nogil, parallel(num_threads=team.size):
        tile = -1
        while claim_task(&team, &tile):
            _solve_tile(matrix, n, first_row + tile * TILE_SIZE, panel_start)


cdef void _solve_tile(double *matrix, int n, int top, int panel_start) noexcept nogil:
    """Do ``tile = tile @ inv(D.T)``, where D is the factor in the panel's diagonal tile.

    The tile begins at the row `top` and the column `panel_start`.
    """
    cdef int n_rows = min(<int>TILE_SIZE, n - top)
    cdef int n_columns = TILE_SIZE  # Only the last panel is narrower, and it has no such tiles.
    cdef double one = 1.0
    dtrsm(
        "R", "L", "T", "N", &n_rows, &n_columns,
        &one, _entry(matrix, n, panel_start, panel_start), &n,
        _entry(matrix, n, top, panel_start), &n,
    )


def inverse_diagonal(double[:, ::1] factor, int n_threads):
    """Return the diagonal of the inverse of the matrix that `cholesky` has turned into `factor`.

    That inverse is ``inv(L).T @ inv(L)``, so its diagonal has the squared norms of the columns of
    ``inv(L)``. These are computed a few at a time, and never all held in memory.
    """
    cdef int n = factor.shape[0]
    result = np.zeros(n)
    cdef double[::1] out = result
    n_threads = threads_for(<double>n * n * n / 100, n_threads)
    cdef double[:, ::1] scratch = np.empty((n_threads, n * INVERSE_COLUMNS_PER_TASK))

    cdef Py_ssize_t task
    cdef Team team
    form_team(&team, n_pieces(n, INVERSE_COLUMNS_PER_TASK), n_threads)
    with nogil, parallel(num_threads=team.size):
        task = -1
        while claim_task(&team, &task):
            _square_inverse_columns(
                &factor[0, 0], n, task * INVERSE_COLUMNS_PER_TASK, &scratch[threadid(), 0], &out[0]
            )
    return result


cdef void _square_inverse_columns(
    double *factor, int n, int first, double *scratch, double *out
) noexcept nogil:
    """Write the squared norms of one task's columns of ``inv(L)`` to ``out[first:]``.

    These columns begin with the column `first`. They are zero above the row `first`, so only the
    corner ``L[first:, first:]`` is needed to solve for them.
    """
    cdef int n_rows = n - first
    cdef int n_columns = min(<int>INVERSE_COLUMNS_PER_TASK, n_rows)
    cdef double *columns = scratch
    cdef int row, column

    # The right-hand sides are columns of the identity, which BLAS overwrites with the solutions.
    memset(columns, 0, <Py_ssize_t>n_rows * n_columns * sizeof(double))
    for column in range(n_columns):
        columns[column * n_rows + column] = 1.0
    cdef double one = 1.0
    dtrsm(
        "L", "L", "N", "N", &n_rows, &n_columns,
        &one, _entry(factor, n, first, first), &n, columns, &n_rows,
    )

    cdef double squared_norm
    for column in range(n_columns):
        squared_norm = 0.0
        for row in range(column, n_rows):
            squared_norm += columns[column * n_rows + row] ** 2
        out[first + column] = squared_norm
