"""Single passes over arrays of indices: checking, hashing, counting, sorting and gathering.

`indices` is always a C-contiguous int32 array of shape (n_samples, d), with a row per sample. Most
of these functions have a counterpart in NumPy, which takes several passes or runs on one thread.
"""

from cython.parallel cimport parallel, threadid
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint64_t
from libc.string cimport memcpy

from sktt._kernels.team cimport Team, claim_task, form_team, n_pieces, threads_for

import numpy as np

cdef enum:
    # A thread takes this many rows at a time: enough to outweigh the cost of claiming a task, and
    # few enough that they stay in the cache if the task passes over them more than once.
    ROWS_PER_TASK = 1024
    # A transposition reads this many rows once for each column, so they must fit the first cache.
    ROWS_PER_TRANSPOSED_BLOCK = 128
    # This gap between the arrays of two threads keeps them from writing to the same cache line.
    INT32_PER_CACHE_LINE = 16

ctypedef fused number:
    int32_t
    int64_t
    double


def narrow_to_int32(const number[:, ::1] source, const int32_t[:, ::1] out, int n_threads):
    """Copy `source` to `out`, of the same shape, and return the largest value of each column.

    Return None instead if any value is not a whole number in ``range(2**31 - 1)``.

    If `out` is `source` itself, it is only checked. It may then be read-only, which is why it is
    declared const.
    """
    cdef Py_ssize_t n_rows = source.shape[0]
    cdef Py_ssize_t d = source.shape[1]
    cdef Team team
    form_team(&team, n_pieces(n_rows, ROWS_PER_TASK), threads_for(<double>n_rows * d, n_threads))

    maxima_by_thread = np.zeros((team.size, d + INT32_PER_CACHE_LINE), np.int32)
    cdef int32_t[:, ::1] maxima = maxima_by_thread
    # This is an array because each thread would get its own copy of a variable that it assigns.
    cdef bint[1] any_invalid = [False]
    cdef Py_ssize_t task, start, count
    with nogil, parallel(num_threads=team.size):
        task = -1
        while claim_task(&team, &task):
            start = task * ROWS_PER_TASK
            count = min(<Py_ssize_t>ROWS_PER_TASK, n_rows - start)
            if not _narrow_rows(
                &source[start, 0], count, d, <int32_t *>&out[start, 0], &maxima[threadid(), 0]
            ):
                any_invalid[0] = True

    if any_invalid[0]:
        return None
    if team.size == 1:
        return maxima_by_thread[0, :d]  # For a single row, NumPy's `max` would dominate the cost.
    return maxima_by_thread[:, :d].max(axis=0)


cdef bint _narrow_rows(
    const number *source, Py_ssize_t count, Py_ssize_t d, int32_t *out, int32_t *maxima
) noexcept nogil:
    """Copy `count` rows of d numbers, raise `maxima` to them, and return whether all are valid.

    The tests use `&` and `|`, which do not branch, so that the compiler can vectorise the loops.
    """
    cdef Py_ssize_t i, k
    cdef int is_in_range
    cdef int any_invalid = 0

    # The range comes first, because the cast of a double outside it is undefined. NaN fails here.
    for i in range(count * d):
        is_in_range = (source[i] >= 0) & (source[i] < INT32_MAX)
        any_invalid |= not is_in_range
    if any_invalid:
        return False

    if <const void *>source != out:
        for i in range(count * d):
            out[i] = <int32_t>source[i]
            any_invalid |= out[i] != source[i]  # The cast has cut off a fraction.

    for i in range(count):
        for k in range(d):
            maxima[k] = max(maxima[k], out[i * d + k])
    return not any_invalid


def hash_rows(const int32_t[:, ::1] indices, uint64_t seed):
    """Return a pseudo-random uint64 for each row, which depends on that row and `seed` alone.

    A choice of samples by their hashes is thus the same in whatever order or shards they come.
    """
    result = np.empty(indices.shape[0], np.uint64)
    cdef uint64_t[::1] out = result
    cdef uint64_t state
    cdef Py_ssize_t i, k
    with nogil:
        for i in range(indices.shape[0]):
            state = _scramble(seed + 1)  # The 1 is there because `_scramble` maps 0 to 0.
            for k in range(indices.shape[1]):
                state = _absorb(state, indices[i, k])
            out[i] = _scramble(state)
    return result


cdef inline uint64_t _absorb(uint64_t state, int32_t level) noexcept nogil:
    """Return the state of a hash after one more index. This is a cheaper mix than `_scramble`."""
    # The factor is 2**64 over the golden ratio. It carries low bits up, and the shift back down.
    state = (state + <uint64_t>level) * 0x9E3779B97F4A7C15ULL
    return state ^ (state >> 32)


cdef inline uint64_t _scramble(uint64_t bits) noexcept nogil:
    """Make every bit depend on all others. This is the last step of the generator SplitMix64."""
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL
    return bits ^ (bits >> 31)


def tally_levels(const int32_t[:, ::1] indices, const double[::1] weights, shape):
    """Return, for each level of each mode, the total weight of its samples and its first row.

    Both results have the shape (sum(shape),), with the modes one after another. A level that no
    sample has gets the row -1. If `weights` is None, each sample weighs 1.
    """
    n_levels = sum(shape)
    total_weights = np.zeros(n_levels)
    first_rows = np.full(n_levels, -1, np.intp)
    cdef double[::1] total_weight = total_weights
    cdef Py_ssize_t[::1] first_row = first_rows
    cdef Py_ssize_t[::1] mode_offsets = np.cumsum([0, *shape], dtype=np.intp)
    cdef bint is_weighted = weights is not None
    cdef Py_ssize_t i, k, position
    cdef double weight
    with nogil:
        # Going backwards, the row that is written last for a level is its first.
        for i in range(indices.shape[0] - 1, -1, -1):
            weight = weights[i] if is_weighted else 1.0
            for k in range(indices.shape[1]):
                position = mode_offsets[k] + indices[i, k]
                total_weight[position] += weight
                first_row[position] = i
    return total_weights, first_rows


def transposed_columns(const int32_t[:, ::1] indices, Py_ssize_t start, Py_ssize_t stop):
    """Return a C-contiguous copy of ``indices[:, start:stop].T``, made in blocks of rows."""
    cdef Py_ssize_t n_rows = indices.shape[0]
    result = np.empty((stop - start, n_rows), np.int32)
    cdef int32_t[:, ::1] out = result
    cdef Py_ssize_t block, block_start, block_end, i, k
    with nogil:
        for block in range(n_pieces(n_rows, ROWS_PER_TRANSPOSED_BLOCK)):
            block_start = block * ROWS_PER_TRANSPOSED_BLOCK
            block_end = min(n_rows, block_start + ROWS_PER_TRANSPOSED_BLOCK)
            for k in range(start, stop):
                for i in range(block_start, block_end):
                    out[k - start, i] = indices[i, k]
    return result


def number_combinations(const int32_t[:, ::1] indices, shape, modes, int n_threads):
    """Return, for each row, one int32 that stands for its combination of levels in `modes`.

    The first of `modes` varies slowest, as in `numpy.ravel_multi_index`. `shape` has the sizes of
    all d modes. If `modes` is empty, every row gets 0.
    """
    cdef Py_ssize_t n_rows = indices.shape[0]
    cdef Py_ssize_t n_modes = len(modes)
    cdef int32_t[::1] columns = np.array(modes, np.int32)
    cdef int32_t[::1] sizes = np.array(shape, np.int32)
    result = np.zeros(n_rows, np.int32)
    cdef int32_t[::1] out = result

    cdef Py_ssize_t task, start, end, position, k, i
    cdef Team team
    n_threads = threads_for(4.0 * n_rows * n_modes, n_threads)
    form_team(&team, n_pieces(n_rows, ROWS_PER_TASK), n_threads)
    with nogil, parallel(num_threads=team.size):
        task = -1
        while claim_task(&team, &task):
            start = task * ROWS_PER_TASK
            end = min(n_rows, start + ROWS_PER_TASK)
            for position in range(n_modes):
                k = columns[position]
                for i in range(start, end):
                    out[i] = out[i] * sizes[k] + indices[i, k]
    return result


def take(array, const int32_t[::1] rows, int n_threads):
    """Return ``array[rows]``, copied on several threads and with no check that the rows exist.

    `array` may have any numeric dtype and any number of axes. None, as absent weights are, stays
    None.
    """
    if array is None:
        return None
    cdef Py_ssize_t n_rows = len(rows)
    result = np.empty((n_rows, *array.shape[1:]), array.dtype)
    if not result.size:
        return result

    cdef const unsigned char[::1] source = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    cdef unsigned char[::1] out = result.reshape(-1).view(np.uint8)
    cdef Py_ssize_t row_bytes = len(out) // n_rows

    cdef Py_ssize_t task, start, count
    cdef Team team
    n_threads = threads_for(<double>n_rows * row_bytes, n_threads)
    form_team(&team, n_pieces(n_rows, ROWS_PER_TASK), n_threads)
    with nogil, parallel(num_threads=team.size):
        task = -1
        while claim_task(&team, &task):
            start = task * ROWS_PER_TASK
            count = min(<Py_ssize_t>ROWS_PER_TASK, n_rows - start)
            # Where the compiler knows the size, it copies an int32 or a double with one move.
            if row_bytes == 4:
                _gather_rows(&source[0], &rows[start], count, 4, &out[start * 4])
            elif row_bytes == 8:
                _gather_rows(&source[0], &rows[start], count, 8, &out[start * 8])
            else:
                _gather_rows(&source[0], &rows[start], count, row_bytes, &out[start * row_bytes])
    return result


cdef inline void _gather_rows(
    const unsigned char *source, const int32_t *rows, Py_ssize_t count, Py_ssize_t row_bytes,
    unsigned char *out,
) noexcept nogil:
    """Copy row ``rows[i]`` of `source` to row i of `out`, for each i below `count`."""
    cdef Py_ssize_t i
    for i in range(count):
        memcpy(out + i * row_bytes, source + rows[i] * row_bytes, row_bytes)


def sort_by_key(const int32_t[::1] keys, Py_ssize_t n_keys):
    """Sort `keys`, which lie in ``range(n_keys)``, by counting. Equal keys keep their order.

    Returns
    -------
    order : int32 array of shape (len(keys),)
        The positions that the keys come from, so ``keys[order]`` is sorted.
    inverse : int32 array of shape (len(keys),)
        The positions that the keys go to, so ``order[inverse[i]]`` is i.
    starts : intp array of shape (n_keys + 1,)
        The key j fills the positions ``starts[j]:starts[j + 1]`` of the sorted keys.
    """
    cdef Py_ssize_t n = keys.shape[0]
    order_array = np.empty(n, np.int32)
    inverse_array = np.empty(n, np.int32)
    counters_array = np.zeros(n_keys + 2, np.intp)
    cdef int32_t[::1] order = order_array
    cdef int32_t[::1] inverse = inverse_array
    cdef Py_ssize_t[::1] counters = counters_array
    cdef Py_ssize_t i, key, position
    with nogil:
        # 1. Count key j at j + 2, and accumulate. Then counters[j + 1] is where key j starts.
        for i in range(n):
            counters[keys[i] + 2] += 1
        for key in range(n_keys):
            counters[key + 2] += counters[key + 1]

        # 2. Use counters[j + 1] as the next free position of key j. It stops where key j + 1
        # starts, which turns the counters into `starts`.
        for i in range(n):
            key = keys[i]
            position = counters[key + 1]
            counters[key + 1] += 1
            order[position] = <int32_t>i
            inverse[i] = <int32_t>position
    return order_array, inverse_array, counters_array[:n_keys + 1]
