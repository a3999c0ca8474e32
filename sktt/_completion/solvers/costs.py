"""The time and the memory that the solvers need, estimated from sizes alone.

No clock is read, so a fit that chooses its solver by these estimates is reproducible. Times are in
about nanoseconds on one core with AVX-512, but only their ratios are used. The form of each term
follows from its operations, and the coefficients are empirical. Changing one changes when "auto"
switches solvers, and so the results of fits.

The *slice size* of a core is its left rank times its right rank. Only the inner cores make passes
over the samples: see ``_kernels/layout.py`` for those, and for the head and the tail.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate
from operator import mul

from sktt._kernels.dispatch import row_width
from sktt._kernels.layout import split_modes

# An ADF microstep on an inner core costs this per sample, and this per entry of its slice.
_ADF_NS_PER_SAMPLE = 25
_ADF_NS_PER_SLICE_ENTRY = 0.45
# What any microstep costs, however few the samples are.
_NS_PER_MICROSTEP = 5e3
# Adding a sample to a Gram block costs this, and a nanosecond for so many of the block's entries.
_GRAM_NS_PER_SAMPLE = 12
_GRAM_ENTRIES_PER_NS = 40
# Solving for a slice costs this, this for each entry of its Gram block, and the cube of the slice
# size over this for the factorisation.
_SOLVE_NS_PER_SLICE = 200
_SOLVE_NS_PER_GRAM_ENTRY = 3
_SLICE_SIZE_CUBED_PER_NS = 30

# Besides its linear system, a Gauss-Newton step costs this many ALS sweeps: one to sum the gradient
# and the Gram blocks, and one to mend the step.
_ALS_SWEEPS_PER_STEP = 2
# Setting up the preconditioner of CG costs this many times as much as solving for every slice.
_SOLVES_PER_PRECONDITIONER = 4
# A step of CG costs this share of ADF's passes over the samples, this whatever the sizes, and this
# for each entry of the Gram blocks that precondition it.
_CG_SHARE_OF_ADF_PASSES = 0.45
_NS_PER_CG_STEP = 6e4
_CG_NS_PER_GRAM_ENTRY = 0.5
# The number of steps that CG is expected to take before it has been tried.
_TYPICAL_CG_STEPS = 25

# For the dense matrix, a sample's slices are each padded to a multiple of this many entries.
_DENSE_PADDING = 8
# Adding a sample to it costs a nanosecond for so many entries, and this for each pair of cores.
_DENSE_ENTRIES_PER_NS = 10
_DENSE_NS_PER_PAIR_OF_CORES = 20
# Factorising it costs the cube of the number of unknowns over this.
_UNKNOWNS_CUBED_PER_NS = 40
# No dense matrix is formed for more unknowns than this, at which it takes 200 MB.
_MAX_DENSE_UNKNOWNS = 5000
# A dense step is worth up to this many times the cost of CG. It is exact and so goes further, and
# the next CG would take more steps than the last.
_WORTH_OF_DENSE_STEP = 2

_BYTES_PER_DOUBLE = 8
# The bytes that are allowed for each index of a sample: room for three copies as int32.
_BYTES_PER_INDEX = 12
# Those for the rest of a sample, such as its value, weight and key, in all their copies.
_BYTES_PER_SAMPLE = 120
# Each inner core keeps its own copy of a sample's value, its weight and two row numbers.
_BYTES_PER_SAMPLE_AND_INNER_CORE = 24
# The copies of the train that are allowed for, counting gradients and other arrays of its size.
_N_COPIES_OF_TRAIN = 6
# The copies of the largest core with padded rows.
_N_PADDED_COPIES_OF_CORE = 2
# The Gram blocks that are allowed for each slice that is being solved, and those for all others.
_N_BLOCKS_PER_SOLVE = 2
_N_OTHER_BLOCKS = 16


def _slice_sizes(ranks: Sequence[int]) -> list[int]:
    all_ranks = [1, *ranks, 1]
    return [left_rank * right_rank for left_rank, right_rank in zip(all_ranks, all_ranks[1:])]


class Costs:
    """The estimated time of one step of each solver.

    Parameters
    ----------
    shape : sequence of d ints
    ranks : sequence of d - 1 ints
    n_samples : int
    is_local : bool, default=True
        Whether the samples are in this process. If not, a dense Gauss-Newton step is ruled out,
        since each shard would have to send a whole matrix.

    Attributes
    ----------
    adf_sweep, als_sweep : float
        The time of a sweep.
    gauss_newton_step : float
        The time of a typical step, with the cheaper of the two ways to solve its system.
    """

    def __init__(
        self, shape: Sequence[int], ranks: Sequence[int], n_samples: int, *, is_local: bool = True
    ) -> None:
        slice_sizes = _slice_sizes(ranks)
        first_inner, first_tail = split_modes(shape, n_samples)
        inner_sizes = slice_sizes[first_inner:first_tail]

        # ADF passes over the samples for each inner core, and about once more for head and tail.
        passes = [_adf_time_per_sample(size) * n_samples for size in inner_sizes]
        self.adf_sweep = sum(passes) + max(passes) + _NS_PER_MICROSTEP * len(shape)

        # ALS also sums the Gram blocks, and solves for each slice.
        grams = sum(_gram_time_per_sample(size) * n_samples for size in inner_sizes)
        solves = sum(n * _time_to_solve_slice(size) for n, size in zip(shape, slice_sizes))
        self.als_sweep = self.adf_sweep + grams + solves

        # Gauss-Newton also solves one system for all unknowns, by CG or by a dense factorisation.
        n_gram_entries = sum(n * size**2 for n, size in zip(shape, slice_sizes))
        self._preconditioner = _SOLVES_PER_PRECONDITIONER * solves
        self._cg_step = (
            _CG_SHARE_OF_ADF_PASSES * sum(passes)
            + _NS_PER_CG_STEP
            + _CG_NS_PER_GRAM_ENTRY * n_gram_entries
        )
        self._dense_solve = math.inf
        if is_local:
            self._dense_solve = _time_of_dense_solve(shape, slice_sizes, n_samples)
        solve = min(self._dense_solve, self._iterative_solve(_TYPICAL_CG_STEPS))
        self.gauss_newton_step = _ALS_SWEEPS_PER_STEP * self.als_sweep + solve

    def _iterative_solve(self, n_cg_steps: int) -> float:
        return self._preconditioner + n_cg_steps * self._cg_step

    def iterative_step_in_sweeps(self, n_cg_steps: int) -> int:
        """Return how many ADF sweeps cost as much as a Gauss-Newton step with so many CG steps."""
        step = _ALS_SWEEPS_PER_STEP * self.als_sweep + self._iterative_solve(n_cg_steps)
        return round(step / self.adf_sweep)

    def prefers_dense(self, n_cg_steps: int = _TYPICAL_CG_STEPS) -> bool:
        """Return whether Gauss-Newton should factorise its matrix, if CG takes so many steps."""
        return self._dense_solve < _WORTH_OF_DENSE_STEP * self._iterative_solve(n_cg_steps)


def _adf_time_per_sample(slice_size: int) -> float:
    return _ADF_NS_PER_SAMPLE + _ADF_NS_PER_SLICE_ENTRY * slice_size


def _gram_time_per_sample(slice_size: int) -> float:
    return _GRAM_NS_PER_SAMPLE + slice_size**2 / _GRAM_ENTRIES_PER_NS


def _time_to_solve_slice(slice_size: int) -> float:
    factorisation = slice_size**3 / _SLICE_SIZE_CUBED_PER_NS
    return _SOLVE_NS_PER_SLICE + factorisation + _SOLVE_NS_PER_GRAM_ENTRY * slice_size**2


def _time_of_dense_solve(shape: Sequence[int], slice_sizes: list[int], n_samples: int) -> float:
    """Return the time to form and factorise the Gauss-Newton matrix, or inf if it is too large."""
    n_unknowns = sum(n * size for n, size in zip(shape, slice_sizes))
    if n_unknowns > _MAX_DENSE_UNKNOWNS:
        return math.inf
    # A sample's row of the Jacobian is zero but for one slice of each core.
    row_length = sum(math.ceil(size / _DENSE_PADDING) * _DENSE_PADDING for size in slice_sizes)
    outer_product = row_length**2 / _DENSE_ENTRIES_PER_NS
    per_sample = outer_product + _DENSE_NS_PER_PAIR_OF_CORES * len(shape) ** 2
    return n_samples * per_sample + n_unknowns**3 / _UNKNOWNS_CUBED_PER_NS


def working_memory(
    shape: Sequence[int], ranks: Sequence[int], n_samples: int, n_solves: int
) -> int:
    """Estimate the bytes that sweeps at these ranks need, if the samples are in this process.

    `n_solves` is the number of slices that ALS solves for at the same time, or 0 for ADF. What
    Gauss-Newton needs besides is left out, since it has fixed limits.
    """
    all_ranks = [1, *ranks, 1]
    max_rank = max(all_ranks)
    slice_sizes = _slice_sizes(ranks)
    padded_row = _BYTES_PER_DOUBLE * row_width(max_rank)
    first_inner, first_tail = split_modes(shape, n_samples)
    n_inner = first_tail - first_inner

    # 1. The samples, each with a partial product at every bond between two inner cores.
    per_sample = _BYTES_PER_SAMPLE + _BYTES_PER_INDEX * len(shape)
    per_sample += _BYTES_PER_SAMPLE_AND_INNER_CORE * n_inner
    per_sample += padded_row * (n_inner - 1)
    n_bytes = n_samples * per_sample

    # 2. At each bond of head and tail, a matrix and two vectors for each combination of levels.
    head_sizes = shape[:first_inner]
    tail_sizes = shape[first_tail:][::-1]
    n_combinations = sum(accumulate(head_sizes, mul)) + sum(accumulate(tail_sizes, mul))
    n_bytes += n_combinations * (max_rank + 2) * padded_row

    # 3. The train, and the workspace for one core.
    n_unknowns = sum(n * size for n, size in zip(shape, slice_sizes))
    n_bytes += _N_COPIES_OF_TRAIN * _BYTES_PER_DOUBLE * n_unknowns
    rows_by_core = [n * max(all_ranks[k], all_ranks[k + 1]) for k, n in enumerate(shape)]
    n_bytes += _N_PADDED_COPIES_OF_CORE * max(rows_by_core) * padded_row

    # 4. The Gram blocks of ALS.
    if n_solves:
        n_blocks = _N_BLOCKS_PER_SOLVE * n_solves + _N_OTHER_BLOCKS
        n_bytes += n_blocks * _BYTES_PER_DOUBLE * max(slice_sizes) ** 2
    return n_bytes
