"""The entries of a train at given indices.

Each sample is taken through the whole train: a row vector is multiplied by the sample's slice in
one core after another. That costs O(d r**2) per sample.

With many samples it pays to multiply out the first few cores (the *head*) beforehand, into one
core that has a level for each combination of their levels, and likewise the last few (the *tail*).
Such a merged core is a table of row vectors, so a sample only has to look its vector up. The
first mode varies slowest in both tables, whereas ``layout.py`` numbers its head the other way.
"""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport parallel, threadid
from libc.stdint cimport int32_t, uint32_t

from sktt._kernels.dispatch cimport (
    SKTT_EVALUATE_BLOCK,
    SKTT_EVALUATE_PADDING,
    VectorPath,
    active_path,
    aligned_zeros,
    padded,
)
from sktt._kernels.flat_train cimport FlatTrain
from sktt._kernels.team cimport Team, claim_task, form_team, n_pieces, threads_for

from functools import reduce

import numpy as np

from sktt._kernels.layout import split_modes

cdef enum:
    # A thread takes this many samples at a time: enough to outweigh the cost of claiming a task,
    # and few enough that their indices are still in the cache after they have been checked.
    SAMPLES_PER_TASK = 512
    # Python gets to handle Ctrl-C after each round of this many samples, which is about a million.
    SAMPLES_PER_ROUND = 2048 * SAMPLES_PER_TASK
    # Up to this many samples, head and tail are not worth the calls to NumPy that merge them.
    MAX_SAMPLES_WITHOUT_TABLES = 2048


# The modes of the caller's train, to which the caller's indices refer.
cdef struct Modes:
    int d
    # The size of each mode.
    const int32_t *sizes
    # Whether the train that is evaluated has its head and its tail merged into one core each.
    bint has_merged_ends
    # If so, the head has the modes before `first_inner`, and the tail those from `first_tail` on.
    int first_inner
    int first_tail


def evaluate(cores, const int32_t[:, ::1] indices, int n_threads, bint by_tables=False):
    """Return the train's entries at `indices`, which has the shape (n_samples, d).

    Unlike most kernels, this one checks all its input, since that may come straight from a user.

    With `by_tables`, head and tail are multiplied out first wherever that saves work. How long they
    are depends on the number of samples, and so then does the round-off of each entry.
    """
    cdef FlatTrain train = FlatTrain(cores)
    if indices.shape[1] != train.d:
        raise ValueError(f"Expected {train.d} columns of indices, got {indices.shape[1]}.")

    cdef Py_ssize_t n_samples = indices.shape[0]
    cdef Modes modes = Modes(
        d=train.d, sizes=&train.sizes[0], has_merged_ends=False, first_inner=0, first_tail=train.d
    )
    if by_tables and n_samples > MAX_SAMPLES_WITHOUT_TABLES:
        shape = np.asarray(train.sizes).tolist()
        modes.first_inner, modes.first_tail = split_modes(shape, n_samples)
        modes.has_merged_ends = _merging_saves_cores(&modes)

    if modes.has_merged_ends:
        return _evaluate_in_rounds(_merge_ends(cores, &modes), &modes, indices, n_threads)
    return _evaluate_in_rounds(train, &modes, indices, n_threads)


cdef bint _merging_saves_cores(const Modes *modes) noexcept:
    """Return whether there are a head and a tail, and one of them has more than one core."""
    cdef int n_head_cores = modes.first_inner
    cdef int n_tail_cores = modes.d - modes.first_tail
    return n_head_cores > 0 and n_tail_cores > 0 and n_head_cores + n_tail_cores > 2


cdef FlatTrain _merge_ends(cores, const Modes *modes):
    """Return the same train with one core for the head, the inner cores, and one for the tail."""
    head = reduce(_merge_two_cores, cores[:modes.first_inner])
    tail = reduce(_merge_two_cores, cores[modes.first_tail:])
    return FlatTrain([head, *cores[modes.first_inner:modes.first_tail], tail])


def _merge_two_cores(first, second):
    """Return the product of neighbouring cores as one core. The level of `first` varies slowest."""
    left_rank = first.shape[0]
    shared_rank, _, right_rank = second.shape
    product = first.reshape(-1, shared_rank) @ second.reshape(shared_rank, -1)
    return product.reshape(left_rank, -1, right_rank)


cdef _evaluate_in_rounds(
    FlatTrain train, const Modes *modes, const int32_t[:, ::1] indices, int n_threads
):
    """Return the entries of `train`, whose ends may be merged, at `indices` into `modes`."""
    cdef Py_ssize_t n_samples = indices.shape[0]
    result = np.empty(n_samples)
    cdef double[::1] out = result
    cdef const VectorPath *path = active_path()
    n_threads = threads_for(8.0 * n_samples * train.d * train.max_rank, n_threads)

    # The C++ kernel takes a block of samples at a time. For each of them it needs two vectors of
    # `vector_width` doubles: the product so far, and that times the next slice.
    cdef int vector_width = padded(train.max_rank) + SKTT_EVALUATE_PADDING
    cdef Py_ssize_t scratch_size = 2 * SKTT_EVALUATE_BLOCK * vector_width
    cdef double[::1] scratch = aligned_zeros(n_threads * scratch_size)
    cdef int32_t[:, ::1] merged_indices = None
    if modes.has_merged_ends:
        merged_indices = np.empty((n_threads, SAMPLES_PER_TASK * train.d), np.int32)

    # This is an array because each thread would get its own copy of a variable that it assigns.
    cdef bint[1] any_outside = [False]
    cdef const int32_t *task_indices
    cdef Py_ssize_t round_number, round_start, round_end, task, start, count
    cdef Team team
    for round_number in range(n_pieces(n_samples, SAMPLES_PER_ROUND)):
        PyErr_CheckSignals()
        round_start = round_number * SAMPLES_PER_ROUND
        round_end = min(n_samples, round_start + SAMPLES_PER_ROUND)
        form_team(&team, n_pieces(round_end - round_start, SAMPLES_PER_TASK), n_threads)
        with nogil, parallel(num_threads=team.size):
            task = -1
            while claim_task(&team, &task):
                start = round_start + task * SAMPLES_PER_TASK
                count = min(<Py_ssize_t>SAMPLES_PER_TASK, round_end - start)
                task_indices = &indices[start, 0]
                if not _are_within_shape(task_indices, count, modes):
                    any_outside[0] = True
                    continue
                if modes.has_merged_ends:
                    _merge_indices(task_indices, count, modes, &merged_indices[threadid(), 0])
                    task_indices = &merged_indices[threadid(), 0]
                path.evaluate_train(
                    &train.entries[0], &train.offsets[0], &train.ranks[0], train.d,
                    task_indices, count, &out[start],
                    &scratch[threadid() * scratch_size], vector_width,
                )
    if any_outside[0]:
        raise ValueError("An index lies outside the train's shape.")
    return result


cdef bint _are_within_shape(
    const int32_t *indices, Py_ssize_t count, const Modes *modes
) noexcept nogil:
    """Return whether each of `count` rows of d indices names a level of every mode."""
    cdef const int32_t *sizes = modes.sizes
    cdef Py_ssize_t d = modes.d
    cdef Py_ssize_t i, k
    cdef int any_outside = 0
    for i in range(count):
        for k in range(d):
            # Without its sign, a negative index is huge, so one comparison tests both bounds.
            any_outside |= <uint32_t>indices[i * d + k] >= <uint32_t>sizes[k]
    return not any_outside


cdef void _merge_indices(
    const int32_t *indices, Py_ssize_t count, const Modes *modes, int32_t *out
) noexcept nogil:
    """Translate `count` rows of d indices into rows of indices for the train of `_merge_ends`."""
    cdef const int32_t *sizes = modes.sizes
    cdef int d = modes.d
    cdef int first_inner = modes.first_inner
    cdef int first_tail = modes.first_tail
    cdef int n_inner = first_tail - first_inner
    cdef int k
    for _ in range(count):
        out[0] = _combination(indices, sizes, 0, first_inner)
        for k in range(n_inner):
            out[1 + k] = indices[first_inner + k]
        out[1 + n_inner] = _combination(indices, sizes, first_tail, d)
        indices += d
        out += n_inner + 2


cdef inline int32_t _combination(
    const int32_t *index, const int32_t *sizes, int start, int stop
) noexcept nogil:
    """Return one number for the levels in the modes ``range(start, stop)``, the first slowest."""
    cdef int32_t number = 0
    cdef int k
    for k in range(start, stop):
        number = number * sizes[k] + index[k]
    return number
