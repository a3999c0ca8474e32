"""The dense Gauss-Newton matrix, its Cholesky factor, and those of its diagonal blocks."""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport parallel, threadid
from libc.math cimport sqrt
from libc.stdint cimport int32_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf

from sktt._kernels.chain cimport FlatTrain
from sktt._kernels.dispatch cimport Kernels, active, aligned_zeros, n_pairs, padded
from sktt._kernels.objective cimport expand_block
from sktt._kernels.team cimport Team, claim, form, n_pieces, threads_for

import numpy as np

cdef enum:
    ENTRIES_PER_ROUND = 1 << 20
    ROWS_PER_PRODUCT = 48
    TILE = 128
    LARGEST_UNTILED = 700
    NARROW_TILE = 64


cdef void _jacobian_row(
    FlatTrain train, const int32_t *index, double scale, const Py_ssize_t *at, double *lefts,
    double *out,
) noexcept nogil:
    """Write the non-zero part of a sample's Jacobian row: an outer product per core."""
    cdef int k, a, b, left, right, width = train.max_rank
    cdef const double *matrix
    cdef double *row
    cdef double *following
    cdef double total
    lefts[0] = scale
    for k in range(train.d):
        left, right = train.ranks[k], train.ranks[k + 1]
        matrix = &train.entries[train.offsets[k] + <Py_ssize_t>index[k] * left * right]
        row = lefts + k * width
        for b in range(right):
            total = 0.0
            for a in range(left):
                total += row[a] * matrix[a * right + b]
            row[width + b] = total
    lefts[train.d * width] = 1.0
    for k in range(train.d - 1, -1, -1):
        left, right = train.ranks[k], train.ranks[k + 1]
        matrix = &train.entries[train.offsets[k] + <Py_ssize_t>index[k] * left * right]
        row, following = lefts + k * width, lefts + (k + 1) * width
        for a in range(left):
            total = 0.0
            for b in range(right):
                out[at[k] + a * right + b] = row[a] * following[b]
                total += matrix[a * right + b] * following[b]
            row[a] = total  # the left product is spent: its place takes the right one


cdef void _sort_by_column(
    const int32_t *column, Py_ssize_t d, Py_ssize_t n_levels, const Py_ssize_t *order,
    Py_ssize_t count, Py_ssize_t *starts, Py_ssize_t *out,
) noexcept nogil:
    cdef Py_ssize_t i
    memset(starts, 0, (n_levels + 1) * sizeof(Py_ssize_t))
    for i in range(count):
        starts[column[i * d] + 1] += 1
    for i in range(n_levels):
        starts[i + 1] += starts[i]
    for i in range(count):
        out[starts[column[order[i] * d]]] = order[i]
        starts[column[order[i] * d]] += 1


cdef void _add_pair(
    FlatTrain train, int k, int m, const int32_t *indices, const Py_ssize_t *order,
    Py_ssize_t count, const double *rows, const Py_ssize_t *at, double *out,
) noexcept nogil:
    """Add to the blocks of cores k and m; in `order`, samples with the same slices are adjacent."""
    cdef Py_ssize_t[ROWS_PER_PRODUCT] chosen
    cdef Py_ssize_t i = 0, filled, d = train.d, size = train.offsets[d]
    cdef int height = train.ranks[k] * train.ranks[k + 1]
    cdef int length = train.ranks[m] * train.ranks[m + 1]
    cdef const int32_t *first
    cdef const Kernels *kernels = active()
    while i < count:
        first, filled = indices + order[i] * d, 0
        while (
            i < count and filled < ROWS_PER_PRODUCT
            and indices[order[i] * d + k] == first[k] and indices[order[i] * d + m] == first[m]
        ):
            chosen[filled] = order[i] * at[d]
            filled += 1
            i += 1
        kernels.sum_outers(
            out + (train.offsets[k] + <Py_ssize_t>first[k] * height) * size
            + train.offsets[m] + <Py_ssize_t>first[m] * length,
            size, rows + at[k], height, rows + at[m], length, chosen, filled,
        )


def normal_matrix(cores, const int32_t[:, ::1] indices, const double[::1] weights, int n_threads):
    """Return the upper triangle of J^T diag(weights) J, unknowns ordered slice by slice."""
    cdef FlatTrain train = FlatTrain(cores)
    cdef Py_ssize_t n = indices.shape[0], d = train.d, first = 0, count, i, task, pair, thread
    cdef Py_ssize_t[::1] at = np.cumsum(
        [0] + [padded(core.shape[0] * core.shape[2]) for core in cores], dtype=np.intp
    )
    cdef Py_ssize_t per_round = max(1, min(n, ENTRIES_PER_ROUND // at[d]))
    result = np.zeros((train.offsets[d], train.offsets[d]))
    n_threads = threads_for(<double>n * at[d] * at[d] / 16, n_threads)
    cdef double[:, ::1] out = result, lefts = np.empty((n_threads, (d + 1) * train.max_rank + 8))
    cdef double[::1] rows = aligned_zeros(per_round * at[d])
    cdef Py_ssize_t[::1] unsorted = np.arange(per_round, dtype=np.intp)
    cdef Py_ssize_t[:, ::1] by_core = np.empty((d, per_round), np.intp)
    cdef Py_ssize_t[:, ::1] by_pair = np.empty((n_threads, per_round), np.intp)
    cdef Py_ssize_t[:, ::1] starts = np.empty((n_threads, max(train.sizes) + 9), np.intp)
    cdef bint weighted = weights is not None
    cdef int k, m
    cdef Team team
    while first < n:
        PyErr_CheckSignals()
        count = min(per_round, n - first)
        form(&team, n_pieces(count, ROWS_PER_PRODUCT), n_threads)
        with nogil, parallel(num_threads=team.size):
            task = -1
            while claim(&team, &task):
                for i in range(task * ROWS_PER_PRODUCT, min(count, (task + 1) * ROWS_PER_PRODUCT)):
                    _jacobian_row(
                        train, &indices[first + i, 0],
                        sqrt(weights[first + i]) if weighted else 1.0, &at[0],
                        &lefts[threadid(), 0], &rows[i * at[d]],
                    )
        for m in range(d):
            _sort_by_column(
                &indices[first, m], d, train.sizes[m], &unsorted[0], count, &starts[0, 0],
                &by_core[m, 0],
            )
        form(&team, d * d, n_threads)
        with nogil, parallel(num_threads=team.size):
            pair = -1
            while claim(&team, &pair):
                k, m, thread = pair // d, pair % d, threadid()
                if k <= m:
                    _sort_by_column(
                        &indices[first, k], d, train.sizes[k], &by_core[m, 0], count,
                        &starts[thread, 0], &by_pair[thread, 0],
                    )
                    _add_pair(
                        train, k, m, &indices[first, 0], &by_pair[thread, 0], count, &rows[0],
                        &at[0], &out[0, 0],
                    )
        first += count
    return result


cdef void _update_tile(double *matrix, int n, int done, int first) noexcept nogil:
    """Subtract the finished columns from the rows `first`... of the panel that starts at `done`."""
    cdef int rows = min(<int>TILE, n - first), columns = min(<int>TILE, n - done)
    cdef double one = 1.0, minus_one = -1.0
    dgemm(
        "N", "T", &rows, &columns, &done, &minus_one, matrix + first, &n, matrix + done, &n, &one,
        matrix + <Py_ssize_t>done * n + first, &n,
    )


cdef void _solve_tile(double *matrix, int n, int done, int first) noexcept nogil:
    cdef int rows = min(<int>TILE, n - first), columns = TILE
    cdef double one = 1.0
    cdef double *panel = matrix + <Py_ssize_t>done * n
    dtrsm("R", "L", "T", "N", &rows, &columns, &one, panel + done, &n, panel + first, &n)


def cholesky(double[:, ::1] matrix, int n_threads):
    """Overwrite the upper triangle with U, where U^T U is the matrix; False if there is none.

    Tiles go to a serial BLAS from OpenMP's threads, so the result does not depend on their number.
    """
    cdef int n = matrix.shape[0], done, size, failed = 0
    cdef Py_ssize_t tile
    cdef Team team
    cdef double *entries = &matrix[0, 0]
    if n <= LARGEST_UNTILED:
        dpotrf("L", &n, entries, &n, &failed)
        return not failed
    for done in range(0, n, TILE):
        PyErr_CheckSignals()
        if done:
            form(&team, n_pieces(n - done, TILE), n_threads)
            with nogil, parallel(num_threads=team.size):
                tile = -1
                while claim(&team, &tile):
                    _update_tile(entries, n, done, done + tile * TILE)
        size = min(<int>TILE, n - done)
        dpotrf("L", &size, &matrix[done, done], &n, &failed)
        if failed:
            return False
        form(&team, n_pieces(n - done, TILE) - 1, n_threads)
        with nogil, parallel(num_threads=team.size):
            tile = -1
            while claim(&team, &tile):
                _solve_tile(entries, n, done, done + (tile + 1) * TILE)
    return True


cdef void _inverse_columns(
    double *factor, int n, int first, double *room, double *out
) noexcept nogil:
    cdef int rows = n - first, count = min(<int>NARROW_TILE, rows), i, c
    cdef double one = 1.0
    memset(room, 0, <Py_ssize_t>rows * count * sizeof(double))
    for c in range(count):
        room[c * (rows + 1)] = 1.0
    factor += <Py_ssize_t>first * (n + 1)
    dtrsm("L", "L", "N", "N", &rows, &count, &one, factor, &n, room, &rows)
    for c in range(count):
        for i in range(c, rows):
            out[first + c] += room[c * rows + i] ** 2


def inverse_diagonal(double[:, ::1] factor, int n_threads):
    """Return the diagonal of the inverse of the matrix that `cholesky` has made `factor` of."""
    cdef int n = factor.shape[0]
    cdef Py_ssize_t tile
    cdef Team team
    n_threads = threads_for(<double>n * n * n / 100, n_threads)
    result = np.zeros(n)
    cdef double[::1] out = result
    cdef double[:, ::1] room = np.empty((n_threads, n * NARROW_TILE))
    form(&team, n_pieces(n, NARROW_TILE), n_threads)
    with nogil, parallel(num_threads=team.size):
        tile = -1
        while claim(&team, &tile):
            _inverse_columns(&factor[0, 0], n, tile * NARROW_TILE, &room[threadid(), 0], &out[0])
    return result


cdef struct Block:
    const double *gram
    double *factor
    Py_ssize_t start
    int left, right


cdef class BlockSolver:
    """Solves with the Gram blocks of all slices, each plus its part of the diagonal `shift`.

    Per core, `grams` has the packed blocks (n, left pairs, right pairs), and `bonds` its ranks.
    """

    cdef double[::1] factors
    cdef unsigned char[::1] memory
    cdef Block *blocks
    cdef Py_ssize_t n, size
    cdef int n_threads

    def __init__(self, grams, bonds, const double[::1] shift, int n_threads):
        cdef const double[:, :, ::1] gram
        cdef Py_ssize_t j, at = 0
        cdef int left, right
        cdef Block *block
        cdef Team team
        cores = list(zip(grams, bonds, bonds[1:]))
        self.factors = aligned_zeros(sum([len(g) * padded(a * b) ** 2 for g, a, b in cores]))
        self.memory = np.zeros(sum(map(len, grams)) * sizeof(Block), np.uint8)
        self.blocks = <Block *>&self.memory[0]
        for gram, left, right in cores:
            if gram.shape[1] != n_pairs(left) or gram.shape[2] != n_pairs(right):
                raise ValueError("The blocks do not match their ranks.")
            for j in range(gram.shape[0]):
                self.blocks[self.n] = Block(
                    &gram[j, 0, 0], &self.factors[at], self.size, left, right
                )
                at += padded(left * right) ** 2
                self.n, self.size = self.n + 1, self.size + left * right
        if shift.shape[0] != self.size:
            raise ValueError("The blocks do not match their diagonals.")
        self.n_threads = threads_for(4.0 * at, n_threads)
        form(&team, self.n, self.n_threads)
        with nogil, parallel(num_threads=team.size):
            j = -1
            while claim(&team, &j):
                block = self.blocks + j
                _factorise_block(
                    block.gram, &shift[block.start], block.left, block.right, block.factor
                )

    def __call__(self, vector):
        result = np.array(vector, float)
        cdef double[::1] out = result
        cdef const Kernels *kernels = active()
        cdef const Block *block
        cdef Py_ssize_t j
        cdef int size
        cdef Team team
        if out.shape[0] != self.size:
            raise ValueError("The vector does not match the blocks.")
        form(&team, self.n, self.n_threads)
        with nogil, parallel(num_threads=team.size):
            j = -1
            while claim(&team, &j):
                block = self.blocks + j
                size = block.left * block.right
                kernels.solve_lower(block.factor, size, padded(size), &out[block.start])
                kernels.solve_upper(block.factor, size, padded(size), &out[block.start])
        return result


cdef void _factorise_block(
    const double *block, const double *shift, int left, int right, double *out
) noexcept nogil:
    """Where round-off leaves no factor, the diagonal grows until there is one."""
    cdef Py_ssize_t stride = padded(left * right), i
    cdef double growth = 1e-13
    while True:
        expand_block(block, left, right, out, stride)
        for i in range(left * right):
            out[i * (stride + 1)] = (out[i * (stride + 1)] + shift[i]) * (1 + growth)
        if not active().cholesky(out, left * right, stride, 0.0) or growth > 1e4:
            return
        growth *= 1000
