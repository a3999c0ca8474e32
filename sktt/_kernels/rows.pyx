"""Single passes over rows of indices: checking, hashing, counting, sorting and gathering."""

from cython.parallel cimport parallel, threadid
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcpy

from sktt._kernels.team cimport Team, claim, form, n_pieces, threads_for

import numpy as np

cdef enum:
    ROWS_PER_TASK = 1024

ctypedef fused number:
    int32_t
    int64_t
    double


cdef bint _narrow_rows(
    const number *source, Py_ssize_t count, Py_ssize_t d, int32_t *out, int32_t *largest
) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef int is_bad = 0
    for i in range(count * d):
        is_bad |= not (0 <= source[i]) & (source[i] < 2147483647)
    if is_bad:
        return False
    if <const void *>source != out:
        for i in range(count * d):
            out[i] = <int32_t>source[i]
            is_bad |= out[i] != source[i]
    for i in range(count):
        for k in range(d):
            largest[k] = max(largest[k], out[i * d + k])
    return not is_bad


def narrow(const number[:, ::1] source, const int32_t[:, ::1] out, int n_threads):
    """Copy to int32; return the column maxima, or None unless all are whole and in [0, 2^31).

    If `out` is `source`, it is only checked.
    """
    cdef Py_ssize_t n = source.shape[0], d = source.shape[1], task, first
    cdef bint[1] is_bad = [False]
    cdef Team team
    form(&team, n_pieces(n, ROWS_PER_TASK), threads_for(<double>n * d, n_threads))
    result = np.zeros((team.size, d + 16), np.int32)
    cdef int32_t[:, ::1] largest = result
    with nogil, parallel(num_threads=team.size):
        task = -1
        while claim(&team, &task):
            first = task * ROWS_PER_TASK
            if not _narrow_rows(
                &source[first, 0], min(<Py_ssize_t>ROWS_PER_TASK, n - first), d,
                <int32_t *>&out[first, 0], &largest[threadid(), 0],
            ):
                is_bad[0] = True
    return None if is_bad[0] else result[0, :d] if team.size == 1 else result[:, :d].max(axis=0)


cdef inline uint64_t _mix(uint64_t x) noexcept nogil:
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9ULL
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBULL
    return x ^ (x >> 31)


def hash_rows(const int32_t[:, ::1] indices, uint64_t seed):
    """Return a pseudo-random uint64 per row that depends on the row and the seed alone."""
    result = np.empty(indices.shape[0], np.uint64)
    cdef uint64_t[::1] out = result
    cdef uint64_t state
    cdef Py_ssize_t i, k
    with nogil:
        for i in range(indices.shape[0]):
            state = _mix(seed + 1)
            for k in range(indices.shape[1]):
                state = (state + <uint64_t>indices[i, k]) * 0x9E3779B97F4A7C15ULL
                state ^= state >> 32
            out[i] = _mix(state)
    return result


def tally_levels(const int32_t[:, ::1] indices, const double[::1] weights, shape):
    """Return the weight and the first row (or -1) of each level, the modes one after another."""
    cdef Py_ssize_t[::1] offsets = np.cumsum([0, *shape], dtype=np.intp)
    result = np.zeros(sum(shape)), np.full(sum(shape), -1, np.intp)
    cdef double[::1] totals = result[0]
    cdef Py_ssize_t[::1] first = result[1]
    cdef Py_ssize_t i, k
    cdef bint weighted = weights is not None
    with nogil:
        for i in range(indices.shape[0] - 1, -1, -1):
            for k in range(indices.shape[1]):
                totals[offsets[k] + indices[i, k]] += weights[i] if weighted else 1.0
                first[offsets[k] + indices[i, k]] = i
    return result


def by_column(const int32_t[:, ::1] indices, Py_ssize_t first, Py_ssize_t last):
    """Return the columns in ``range(first, last)`` as rows, copied in blocks that stay in cache."""
    cdef Py_ssize_t n = indices.shape[0], block, i, k
    result = np.empty((last - first, n), np.int32)
    cdef int32_t[:, ::1] out = result
    with nogil:
        for block in range(0, n, 128):
            for k in range(first, last):
                for i in range(block, min(n, block + 128)):
                    out[k - first, i] = indices[i, k]
    return result


def combinations(const int32_t[:, ::1] indices, shape, modes, int n_threads):
    """Number the index combinations of `modes`, the first of them varying slowest."""
    cdef Py_ssize_t n = indices.shape[0], n_modes = len(modes), task, i, k
    cdef int32_t[::1] columns = np.array(modes, np.int32), sizes = np.array(shape, np.int32)
    result = np.zeros(n, np.int32)
    cdef int32_t[::1] out = result
    cdef Team team
    form(&team, n_pieces(n, ROWS_PER_TASK), threads_for(4.0 * n * n_modes, n_threads))
    with nogil, parallel(num_threads=team.size):
        task = -1
        while claim(&team, &task):
            for k in range(n_modes):
                for i in range(task * ROWS_PER_TASK, min(n, (task + 1) * ROWS_PER_TASK)):
                    out[i] = out[i] * sizes[columns[k]] + indices[i, columns[k]]
    return result


cdef inline void _copy_rows(
    const char *source, const int32_t *rows, Py_ssize_t count, Py_ssize_t size, char *out
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        memcpy(out + i * size, source + rows[i] * size, size)


def take(array, const int32_t[::1] rows, int n_threads):
    """``array[rows]`` on several threads, for rows that are known to exist. None stays None."""
    if array is None:
        return None
    result = np.empty((len(rows), *array.shape[1:]), array.dtype)
    if not result.size:
        return result
    cdef const unsigned char[::1] source = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    cdef unsigned char[::1] out = result.reshape(-1).view(np.uint8)
    cdef Py_ssize_t n = len(rows), size = len(out) // n, task, first, count
    cdef const char *start = <const char *>&source[0]
    cdef Team team
    form(&team, n_pieces(n, ROWS_PER_TASK), threads_for(<double>n * size, n_threads))
    with nogil, parallel(num_threads=team.size):
        task = -1
        while claim(&team, &task):
            first = task * ROWS_PER_TASK
            count = min(<Py_ssize_t>ROWS_PER_TASK, n - first)
            # With its size known, the copy of a number compiles to one move.
            if size == 4:
                _copy_rows(start, &rows[first], count, 4, <char *>&out[first * size])
            elif size == 8:
                _copy_rows(start, &rows[first], count, 8, <char *>&out[first * size])
            else:
                _copy_rows(start, &rows[first], count, size, <char *>&out[first * size])
    return result


def sort_by_key(const int32_t[::1] keys, Py_ssize_t n_keys):
    """Counting sort: return the stable order, its inverse and where each key's run starts."""
    cdef Py_ssize_t n = keys.shape[0], i, position
    result = np.empty(n, np.int32), np.empty(n, np.int32), np.zeros(n_keys + 2, np.intp)
    cdef int32_t[::1] order = result[0], inverse = result[1]
    cdef Py_ssize_t[::1] starts = result[2]
    with nogil:
        for i in range(n):
            starts[keys[i] + 2] += 1
        for i in range(n_keys):
            starts[i + 2] += starts[i + 1]
        for i in range(n):
            position = starts[keys[i] + 1]
            starts[keys[i] + 1] += 1
            order[position] = <int32_t>i
            inverse[i] = <int32_t>position
    return result[0], result[1], result[2][:n_keys + 1]
