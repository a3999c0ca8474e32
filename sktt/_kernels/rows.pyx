"""Single passes over rows of indices: checking, hashing, counting and sorting."""

from cython.parallel cimport parallel
from libc.stdint cimport int32_t, int64_t, uint64_t

from sktt._kernels.team cimport Team, claim, form, threads_for

import numpy as np

ctypedef fused number:
    int32_t
    int64_t
    double


def narrow(const number[:, ::1] source, int32_t[:, ::1] out, int n_threads):
    """Copy to int32; return the column maxima, or None unless all are whole and in [0, 2^31)."""
    cdef Py_ssize_t n_rows = source.shape[0], d = source.shape[1], i, k, part
    cdef int n_parts = threads_for(n_rows * d / 4.0, n_threads)
    cdef bint[1] bad = [False]
    cdef Team team
    cdef int32_t[:, ::1] largest = np.zeros((n_parts, d + 16), np.int32)
    cdef number value
    form(&team, n_parts, n_parts)
    with nogil, parallel(num_threads=team.size):
        part = -1
        while claim(&team, &part):
            for i in range(n_rows * part // n_parts, n_rows * (part + 1) // n_parts):
                for k in range(d):
                    value = source[i, k]
                    if 0 <= value < 2147483647 and <int32_t>value == value:
                        out[i, k] = <int32_t>value
                        if value > largest[part, k]:
                            largest[part, k] = <int32_t>value
                    else:
                        bad[0] = True
    return None if bad[0] else np.asarray(largest)[:, :d].max(axis=0)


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


def by_column(const int32_t[:, ::1] indices):
    """Return a copy in Fortran order, made in blocks that stay in cache."""
    cdef Py_ssize_t n = indices.shape[0], block, i, k
    result = np.empty((indices.shape[1], n), np.int32)
    cdef int32_t[:, ::1] out = result
    with nogil:
        for block in range(0, n, 128):
            for k in range(indices.shape[1]):
                for i in range(block, min(n, block + 128)):
                    out[k, i] = indices[i, k]
    return result.T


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
