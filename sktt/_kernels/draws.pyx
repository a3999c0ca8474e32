"""The entries of all the trains that a Gibbs chain has drawn, at the same indices.

A chain keeps each slice as its deviation from the identity, in single precision. A prediction needs
the slices of some levels. It also needs slices for what is not a level, such as a number between
two levels or an unseen label. Each of these is *mixed*: its deviation is a weighted sum of all the
stored ones, with weights that depend on the core's base kernel in that draw.

A task is one draw. It first builds a train of just the needed slices, in double precision and laid
out as in ``flat_train.pyx``, and then takes all indices through that train.
"""

cimport cython
from cython.parallel cimport parallel, threadid
from libc.stdint cimport int32_t

from sktt._kernels.dispatch cimport (
    SKTT_EVALUATE_BLOCK,
    SKTT_EVALUATE_PADDING,
    active_path,
    aligned_zeros,
    padded,
)
from sktt._kernels.team cimport Team, claim_task, form_team, threads_for

import numpy as np


# One core in all draws, and the slices that are needed of it. It points into the caller's arrays.
cdef struct DrawnCore:
    int left_rank
    int right_rank
    # The deviations, of shape (n_draws, n_stored, left rank, right rank).
    Py_ssize_t n_stored
    const float *deviations
    # The first slices to be built are copies of the stored ones with these numbers.
    Py_ssize_t n_copied
    const int32_t *copied_levels
    # The others are mixed with these weights, of shape (n_kernels, n_mixed, n_stored).
    Py_ssize_t n_kernels
    Py_ssize_t n_mixed
    const double *weights


def evaluate_draws(
    deviations, const int32_t[:, ::1] kernel_choices, recipes, const int32_t[:, ::1] indices,
    int n_threads,
):
    """Return the entry of each draw at each index, with the shape (n_draws, n_points).

    Unlike most kernels, this one checks the arrays' shapes and indices, since the draws may come
    from a file.

    Parameters
    ----------
    deviations : sequence of d float32 arrays of shape (n_draws, n_stored, left rank, right rank)
    kernel_choices : int32 array of shape (n_draws, d)
        The base kernel of each core in each draw.
    recipes : sequence of d pairs of arrays
        The slices that are needed of each core. The first array has the int32 numbers of the stored
        slices to copy. The second has the weights of the slices to mix, with the shape (n_kernels,
        n_mixed, n_stored).
    indices : int32 array of shape (n_points, d)
        Each point's slice of each core, counting first the copied and then the mixed ones.
    n_threads : int
    """
    cdef Py_ssize_t n_draws = kernel_choices.shape[0]
    cdef Py_ssize_t n_points = indices.shape[0]
    cdef _DrawnTrains trains = _DrawnTrains(deviations, recipes, kernel_choices, indices)
    result = np.empty((n_draws, n_points))
    if n_points == 0:
        return result
    cdef double[:, ::1] out = result

    # A thread needs room for one train, and for the vectors of the C++ kernel: two for each point
    # of a block, which are the product so far and that times the next slice.
    cdef Py_ssize_t train_size = padded(trains.offsets[trains.d] + SKTT_EVALUATE_PADDING)
    cdef int vector_width = padded(trains.max_rank) + SKTT_EVALUATE_PADDING
    cdef Py_ssize_t scratch_size = train_size + 2 * SKTT_EVALUATE_BLOCK * vector_width
    n_threads = threads_for(0.1 * n_draws * trains.work_per_draw(n_points), n_threads)
    cdef double[::1] scratch = aligned_zeros(n_threads * scratch_size)

    cdef double *train
    cdef Py_ssize_t draw
    cdef Team team
    form_team(&team, n_draws, n_threads)
    with nogil, parallel(num_threads=team.size):
        train = &scratch[threadid() * scratch_size]
        draw = -1
        while claim_task(&team, &draw):
            trains.build(draw, &kernel_choices[draw, 0], train)
            active_path().evaluate_train(
                train, &trains.offsets[0], &trains.ranks[0], trains.d,
                &indices[0, 0], n_points, &out[draw, 0], train + train_size, vector_width,
            )
    return result


@cython.final
cdef class _DrawnTrains:
    """The arguments of `evaluate_draws`, checked, and the layout of the train of any one draw."""

    cdef int d
    cdef DrawnCore *cores
    # The array that `cores` lies in.
    cdef unsigned char[::1] core_memory

    # The d + 1 ranks, and where each core of a built train begins and the last one ends.
    cdef int32_t[::1] ranks
    cdef Py_ssize_t[::1] offsets
    cdef int max_rank

    def __init__(
        self, deviations, recipes, const int32_t[:, ::1] kernel_choices,
        const int32_t[:, ::1] indices,
    ):
        self.d = len(deviations)
        _require(len(recipes) == self.d)
        _require(kernel_choices.shape[1] == self.d and indices.shape[1] == self.d)
        self.core_memory = np.zeros(self.d * sizeof(DrawnCore), np.uint8)
        self.cores = <DrawnCore *>&self.core_memory[0]
        self.ranks = np.ones(self.d + 1, np.int32)
        self.offsets = np.zeros(self.d + 1, np.intp)

        cdef DrawnCore core
        cdef Py_ssize_t k, n_slices
        for k in range(self.d):
            copied_levels, weights = recipes[k]
            core = _read_core(deviations[k], copied_levels, weights, kernel_choices.shape[0])
            n_slices = core.n_copied + core.n_mixed
            _require(core.left_rank == self.ranks[k])
            _require(_is_column_below(indices, k, n_slices))
            _require(_is_column_below(kernel_choices, k, core.n_kernels))

            self.cores[k] = core
            self.ranks[k + 1] = core.right_rank
            self.max_rank = max(self.max_rank, core.right_rank)
            self.offsets[k + 1] = self.offsets[k] + n_slices * core.left_rank * core.right_rank
        _require(self.ranks[self.d] == 1)

    cdef Py_ssize_t work_per_draw(self, Py_ssize_t n_points) noexcept:
        """Return the multiply-adds for mixing one draw's slices and evaluating it at the points."""
        cdef Py_ssize_t work = 0
        cdef const DrawnCore *core
        cdef int k
        for k in range(self.d):
            core = &self.cores[k]
            work += (n_points + core.n_mixed * core.n_stored) * core.left_rank * core.right_rank
        return work

    cdef void build(
        self, Py_ssize_t draw, const int32_t *kernel_choices, double *train
    ) noexcept nogil:
        """Write the needed slices of one draw to `train`, given its d `kernel_choices`."""
        cdef int k
        for k in range(self.d):
            _build_core(&self.cores[k], draw, kernel_choices[k], train + self.offsets[k])


cdef DrawnCore _read_core(
    const float[:, :, :, ::1] deviations, const int32_t[::1] copied_levels,
    const double[:, :, ::1] weights, Py_ssize_t n_draws,
) except *:
    """Return the struct for one core's arrays, after checking that these fit together."""
    cdef DrawnCore core
    core.n_stored = deviations.shape[1]
    core.left_rank = deviations.shape[2]
    core.right_rank = deviations.shape[3]
    core.n_copied = copied_levels.shape[0]
    core.n_kernels = weights.shape[0]
    core.n_mixed = weights.shape[1]

    _require(n_draws > 0 and core.n_stored > 0 and core.left_rank > 0 and core.right_rank > 0)
    _require(deviations.shape[0] == n_draws)
    _require(core.n_kernels > 0 and weights.shape[2] == core.n_stored)
    cdef Py_ssize_t i
    for i in range(core.n_copied):
        _require(0 <= copied_levels[i] < core.n_stored)

    core.deviations = &deviations[0, 0, 0, 0]
    core.copied_levels = &copied_levels[0] if core.n_copied > 0 else NULL
    core.weights = &weights[0, 0, 0] if core.n_mixed > 0 else NULL
    return core


cdef inline int _require(bint condition) except -1:
    """Unless `condition` holds, raise the error that stands for any mismatch of the arguments."""
    if not condition:
        raise ValueError("The draws do not form trains that hold these indices.")
    return 0


cdef bint _is_column_below(
    const int32_t[:, ::1] numbers, Py_ssize_t column, Py_ssize_t limit
) noexcept:
    """Return whether all of ``numbers[:, column]`` lie in ``range(limit)``."""
    cdef Py_ssize_t i
    for i in range(numbers.shape[0]):
        if not 0 <= numbers[i, column] < limit:
            return False
    return True


cdef void _build_core(
    const DrawnCore *core, Py_ssize_t draw, int kernel, double *out
) noexcept nogil:
    """Write one draw's copied and then its mixed slices, for the base kernel number `kernel`."""
    cdef Py_ssize_t slice_size = core.left_rank * core.right_rank
    cdef const float *stored = core.deviations + draw * core.n_stored * slice_size
    cdef const float *deviation
    cdef Py_ssize_t j, i
    for j in range(core.n_copied):
        deviation = stored + core.copied_levels[j] * slice_size
        for i in range(slice_size):
            out[i] = deviation[i]
        _add_identity(out, core.left_rank, core.right_rank)
        out += slice_size

    cdef const double *weights
    for j in range(core.n_mixed):
        weights = core.weights + (kernel * core.n_mixed + j) * core.n_stored
        active_path().mix_slices(stored, weights, core.n_stored, slice_size, out)
        _add_identity(out, core.left_rank, core.right_rank)
        out += slice_size


cdef inline void _add_identity(double *matrix, int n_rows, int n_columns) noexcept nogil:
    cdef Py_ssize_t a
    for a in range(min(n_rows, n_columns)):
        matrix[a * n_columns + a] += 1.0
