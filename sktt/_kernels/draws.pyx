"""The values of all draws of a Gibbs chain."""

from cython.parallel cimport parallel, threadid
from libc.stdint cimport int32_t

from sktt._kernels.dispatch cimport SKTT_EVALUATE_BLOCK, active_path, aligned_zeros, padded
from sktt._kernels.team cimport Team, claim_task, form_team, threads_for

import numpy as np


cdef struct Core:
    const float *deviations
    const int32_t *levels
    const double *weights
    Py_ssize_t n_stored, n_levels, n_mixed
    int left, right


cdef void _build(const Core *core, Py_ssize_t draw, int option, double *out) noexcept nogil:
    cdef Py_ssize_t size = core.left * core.right, j, i
    cdef const float *stored = core.deviations + draw * core.n_stored * size
    cdef const double *weights = core.weights + option * core.n_mixed * core.n_stored
    for j in range(core.n_levels + core.n_mixed):
        if j < core.n_levels:
            for i in range(size):
                out[i] = stored[core.levels[j] * size + i]
        else:
            active_path().mix_slices(stored, weights, core.n_stored, size, out)
            weights += core.n_stored
        for i in range(min(core.left, core.right)):
            out[i * (core.right + 1)] += 1.0
        out += size


def evaluate_draws(
    deviations, const int32_t[:, ::1] options, slices, const int32_t[:, ::1] indices, int n_threads
):
    """Return the values, of shape (n_draws, n_rows).

    Per core, `deviations` are float32 of shape (n_draws, n, left rank, right rank), and `slices` is
    a pair: some levels, and weights (n_options, n_mixed, n) on all levels. `indices` count through
    first the one and then the other. `options` (n_draws, d) pick the weights.
    """
    cdef int d = len(deviations), k, rank = 1, width = 0
    cdef Py_ssize_t n_draws = options.shape[0], n = indices.shape[0], draw, i, work = 0
    cdef double[::1] memory = np.zeros(d * sizeof(Core) // 8)
    cdef Core *cores = <Core *>&memory[0]
    cdef Core *core
    cdef Py_ssize_t[::1] offsets = np.zeros(d + 1, np.intp)
    cdef int32_t[::1] ranks = np.ones(d + 1, np.int32)
    cdef const float[:, :, :, ::1] stored
    cdef const int32_t[::1] levels
    cdef const double[:, :, ::1] weights
    cdef bint is_sound = options.shape[1] == indices.shape[1] == d
    for k in range(d if is_sound else 0):
        stored, (levels, weights), core = deviations[k], slices[k], cores + k
        core.n_stored, core.left, core.right = stored.shape[1], stored.shape[2], stored.shape[3]
        core.n_levels, core.n_mixed = levels.shape[0], weights.shape[1]
        is_sound &= stored.shape[0] == n_draws > 0 and core.left == rank and core.right > 0
        is_sound &= weights.shape[2] == core.n_stored > 0
        for i in range(core.n_levels):
            is_sound &= 0 <= levels[i] < core.n_stored
        for i in range(n):
            is_sound &= 0 <= indices[i, k] < core.n_levels + core.n_mixed
        for draw in range(n_draws):
            is_sound &= 0 <= options[draw, k] < weights.shape[0]
        if not is_sound:
            break
        core.deviations = &stored[0, 0, 0, 0]
        core.levels = &levels[0] if core.n_levels else NULL
        core.weights = &weights[0, 0, 0] if core.n_mixed else NULL
        rank = ranks[k + 1] = core.right
        width = max(width, padded(rank) + 16)
        offsets[k + 1] = offsets[k] + (core.n_levels + core.n_mixed) * core.left * rank
        work += (n + core.n_mixed * core.n_stored) * core.left * rank
    if not is_sound:
        raise ValueError("The draws do not form trains that hold these indices.")
    result = np.empty((n_draws, n))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t size = padded(offsets[d] + 16), share = size + 2 * SKTT_EVALUATE_BLOCK * width
    n_threads = threads_for(0.1 * n_draws * work, n_threads)
    cdef double[::1] scratch = aligned_zeros(n_threads * share)
    cdef double *train
    cdef Team team
    form_team(&team, n_draws if n else 0, n_threads)
    with nogil, parallel(num_threads=team.size):
        draw = -1
        while claim_task(&team, &draw):
            train = &scratch[threadid() * share]
            for k in range(d):
                _build(cores + k, draw, options[draw, k], train + offsets[k])
            active_path().evaluate_train(
                train, &offsets[0], &ranks[0], d, &indices[0, 0], n, &out[draw, 0], train + size,
                width,
            )
    return result
