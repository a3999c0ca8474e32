"""The values of a train whose cores hold the coefficients of basis functions."""

from cython.parallel cimport parallel, threadid
from libc.string cimport memcpy, memset

from sktt._kernels.dispatch cimport (
    SKTT_SERIES_TILE as TILE,
    Kernels,
    active,
    aligned,
    aligned_zeros,
    padded,
)
from sktt._kernels.team cimport Team, claim, form, n_pieces, threads_for

import numpy as np


cdef struct Column:
    const double *core
    const double *data
    const double *centres
    const double *scales
    int left, size, right


cdef const double *_first(const double[::1] array):
    return &array[0]


cdef void _evaluate_tile(
    const Column *columns, int d, Py_ssize_t n, Py_ssize_t first, Py_ssize_t height,
    double *scratch, double *out,
) noexcept nogil:
    cdef const Kernels *kernels = active()
    cdef Py_ssize_t count = min(<Py_ssize_t>TILE, n - first), i, j
    cdef double *left = scratch
    cdef double *right = scratch + height * TILE
    cdef double *features = scratch + 2 * height * TILE
    cdef double *spare = scratch + 3 * height * TILE
    cdef const Column *column
    for i in range(TILE):
        left[i] = i < count
    for i in range(d):
        column = columns + i
        if column.centres:
            memset(spare, 0, TILE * sizeof(double))
            memcpy(spare, column.data + first, count * sizeof(double))
            kernels.recur(spare, column.centres, column.scales, column.size, features)
        else:
            for j in range(column.size):
                memcpy(features + j * TILE, column.data + j * n + first, count * sizeof(double))
        kernels.contract(
            left, features, column.core, column.left, column.size, column.right, right, spare
        )
        left, right = right, left
    memcpy(out + first, left, count * sizeof(double))


def evaluate_series(cores, columns, Py_ssize_t n, int n_threads):
    """Return the n values.

    A column is its functions' values, of shape (n, size), or for polynomials a tuple: the n points,
    and the centres and scales of their recurrence.
    """
    cdef int d = len(cores), k
    cdef unsigned char[::1] memory = np.zeros(d * sizeof(Column), np.uint8)
    cdef Column *table = <Column *>&memory[0]
    cdef Py_ssize_t height = 64, tile
    cdef Team team
    kept, rank = [], 1
    for k in range(d):
        left, size, right = cores[k].shape
        is_recurrence = isinstance(columns[k], tuple)
        parts = [cores[k], *columns[k]] if is_recurrence else [cores[k], columns[k].T]
        parts = [aligned(each).ravel() for each in parts]
        needed = [1, n, size - 1, size - 1] if is_recurrence else [1, n * size]
        if left != rank or any([len(each) < least for each, least in zip(parts, needed)]):
            raise ValueError(f"Core {k} does not match its neighbour or its functions.")
        parts = [
            each if each is parts[1] and n else np.concatenate([each, np.zeros(4)])
            for each in parts
        ]
        table[k] = Column(_first(parts[0]), _first(parts[1]), NULL, NULL, left, size, right)
        if is_recurrence:
            table[k].centres, table[k].scales = _first(parts[2]), _first(parts[3])
        kept.append(parts)
        rank, height = right, max(height, padded(max(size, right)))
    result = np.empty(n)
    cdef double[::1] out = result
    n_threads = threads_for(0.05 * n * sum([core.size for core in cores]), n_threads)
    cdef double[::1] scratch = aligned_zeros(n_threads * 4 * height * TILE)
    form(&team, n_pieces(n, TILE), n_threads)
    with nogil, parallel(num_threads=team.size):
        tile = -1
        while claim(&team, &tile):
            _evaluate_tile(
                table, d, n, tile * TILE, height, &scratch[threadid() * 4 * height * TILE], &out[0]
            )
    return result
