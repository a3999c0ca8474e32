"""Between the user's samples and the solvers' problem.

The solvers assume that every level has a sample, and their thresholds assume values with a root
mean square of 1. So a `Reduction` drops the other levels and scales the values, by

    value = unit * (mean + scale * solver's value),

and it converts trains in both directions. `unit` is the largest absolute value. It is divided out
first, so that no square overflows or underflows while `mean` and `scale` are computed.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sktt._completion.levels import stand_in_slice
from sktt._completion.solvers.problem import Problem
from sktt._completion.solvers.samples import InputShard, SampleExtent, SolverShard
from sktt._completion.solvers.store import Store
from sktt._tensor_train import algebra
from sktt._utils.typing import Cores, Flags, Floats, Ints

#: A mean is taken off if it is this many times the spread. Alpha and the residuals are relative to
#: the root mean square, so the rest of the tensor would lie below the first alpha and hardly show
#: in the first residuals. A smaller mean stays, because taking it off costs a rank.
LARGE_MEAN_OVER_SPREAD = 100
# Such a mean is nearly all of the root mean square. Testing for this fraction first spares most
# fits the pass over the samples that the spread takes.
_MIN_MEAN_OVER_RMS = 0.99
# A number this small beside another one is only its round-off in double precision.
_RELATIVE_ROUND_OFF = 1e-15
# Keeps a threshold above zero, so that singular values of exactly zero are below it.
_TINY = 1e-300


class Reduction:
    """The samples as the solvers need them, and the way back.

    Parameters
    ----------
    store : Store
        Holds the samples as `InputShard` objects.
    shape : sequence of d ints
        The size of each mode, with its unobserved levels.
    extent : SampleExtent
        The largest value and weight of all samples.
    seed : int
        Seeds the pseudo-random order of the samples, which decides those that are held out.
    may_centre : bool
        Whether a mean that dwarfs the spread may be taken off.
    is_held_out : array of shape (n_samples,), default=None
        Prescribes the held-out samples of the first fold.

    Attributes
    ----------
    problem : Problem
        The scaled samples, with the observed levels of each mode numbered 0, 1, 2, ...
    order : array of shape (d,)
        The mode that each position stands for, in `problem` and in every train of this class.
    slice_counts : list of d arrays
        The number of samples at each level of each mode, not affected by `order`.
    observed_levels : list of d arrays
        The levels of each mode that have samples, not affected by `order`.
    unit, mean, scale : float
        As in the formula of this module. `mean` is 0 unless it has been taken off, and `scale` is
        0 if all values are.
    rms : float
        The root mean square of the values, in multiples of `unit`.
    """

    def __init__(
        self,
        store: Store,
        shape: Sequence[int],
        extent: SampleExtent,
        seed: int,
        *,
        may_centre: bool,
        is_held_out: Flags | None = None,
    ) -> None:
        # 1. Count the samples at each level. The counts come in one array, mode after mode.
        all_counts = store.total(InputShard.level_counts, shape)
        mode_ends = np.cumsum(shape)
        self.slice_counts = np.split(all_counts, mode_ends[:-1])
        self.observed_levels = [np.flatnonzero(counts) for counts in self.slice_counts]
        self.order = np.arange(len(shape))

        # 2. Shuffle the samples, divide their values by the unit, and drop the unobserved levels.
        self.unit = extent.largest_value if extent.largest_value else 1.0
        shards = store.derive(
            InputShard.to_solver_shard,
            seed,
            self.unit,
            extent.largest_weight,
            is_held_out,
            store.n_threads,
        )
        shards = self._without_unobserved_levels(shards)
        observed_shape = tuple(len(levels) for levels in self.observed_levels)

        # 3. Scale the values to a root mean square of 1.
        unscaled = Problem(shards, observed_shape)
        # The root mean square of the values is the error of predicting zero for all of them.
        self.rms = unscaled.residual_of_constant(0.0)
        if may_centre and _has_large_mean(unscaled, self.rms):
            self.mean = unscaled.mean
            self.scale = unscaled.spread
        else:
            self.mean = 0.0
            self.scale = self.rms
        scaled_shards = shards.derive(SolverShard.scaled, 1 / self._nonzero_scale, self.mean)
        self.problem = Problem(scaled_shards, observed_shape)

    def _without_unobserved_levels(self, shards: Store) -> Store:
        """Return the samples with the observed levels of each mode numbered 0, 1, 2, ..."""
        new_numbers = {}
        for mode, counts in enumerate(self.slice_counts):
            is_observed = counts > 0
            if not is_observed.all():
                # The new number of an observed level is the count of the observed ones before it.
                new_numbers[mode] = np.cumsum(is_observed) - 1
        if not new_numbers:
            return shards
        return shards.derive(SolverShard.renumbered, new_numbers)

    @property
    def _nonzero_scale(self) -> float:
        """The `scale`, or 1 in place of 0 so that values can be divided by it."""
        return self.scale if self.scale else 1.0

    @property
    def relative_scale(self) -> float:
        """The factor that makes a solver's residual or alpha relative to the user's values.

        It is 1 unless a mean has been taken off, since both are relative to a root mean square.
        """
        return self.scale / self.rms if self.mean else 1.0

    def reorder(self, order: Sequence[int]) -> None:
        """Put mode ``order[k]`` at position k. This may be done only once."""
        self.order = np.array(order)
        self.problem = self.problem.in_order(order)

    def add_mean(self, cores: Cores, max_ranks: Sequence[int], negligible: float | None) -> Cores:
        """Add the mean to a solver's train if it was taken off, still in multiples of `scale`.

        The sum has ranks that are higher by one, so it is rounded to `max_ranks`. Unless
        `negligible` is None, the singular values below it are dropped too, and those that are only
        round-off.
        """
        if not self.mean:
            return cores

        def rank_to_keep(bond: int, singular_values: Floats) -> int:
            threshold = 0.0
            if negligible is not None:
                round_off = _RELATIVE_ROUND_OFF * singular_values[0]
                threshold = negligible + _TINY + round_off
            n_above_threshold = int(np.count_nonzero(singular_values >= threshold))
            return min(max_ranks[bond], n_above_threshold)

        with_mean = self._plus_constant(cores, self.mean / self.scale)
        rounded, _ = algebra.truncate(with_mean, rank_to_keep)
        return rounded

    def _plus_constant(self, cores: Cores, constant: float) -> Cores:
        """Add a constant to every entry of a solver's train, which raises each rank by one."""
        return algebra.add(cores, algebra.constant_train(self.problem.shape, constant))

    def expand(self, cores: Cores, unobserved: str) -> Cores:
        """Give a result of `add_mean` a slice for every level, and the scale of the samples.

        `unobserved` is the parameter that says which slice a level without samples gets. The first
        core carries the scale.
        """
        full_cores = []
        for core, mode in zip(cores, self.order):
            all_levels = slice(None)  # A solver's core has only observed levels.
            stand_in = stand_in_slice(core, all_levels, unobserved)
            full_core = np.repeat(stand_in, len(self.slice_counts[mode]), axis=1)
            full_core[:, self.observed_levels[mode]] = core
            full_cores.append(full_core)
        full_cores[0] *= self.scale * self.unit
        return full_cores

    def restrict(self, earlier_cores: Cores, earlier_counts: list[Ints]) -> Cores:
        """Convert the train of an earlier fit to one that the solvers can start from.

        This undoes `expand` and `add_mean`, except that the earlier fit may have had other levels:
        `earlier_counts` are its `slice_counts`. A level that has samples only now starts with the
        mean of the slices that were fitted then. The result is right-orthogonal.
        """
        # 1. Give each core the levels that are observed now.
        cores = []
        for earlier_core, mode in zip(earlier_cores, self.order):
            levels = self.observed_levels[mode]
            earlier_levels = np.flatnonzero(earlier_counts[mode])
            mean_slice = stand_in_slice(earlier_core, earlier_levels, "mean")
            core = np.repeat(mean_slice, len(levels), axis=1)
            was_fitted = np.isin(levels, earlier_levels)
            core[:, was_fitted] = earlier_core[:, levels[was_fitted]]
            cores.append(core)

        # 2. Apply the scale and the mean of the new samples.
        cores[0] = cores[0] / self.unit / self._nonzero_scale
        if self.mean:
            centred = self._plus_constant(cores, -self.mean / self.scale)
            # This drops only the directions that the sizes of the modes leave no room for.
            cores, _ = algebra.truncate(centred)
        return algebra.right_orthogonalise(cores)


def _has_large_mean(problem: Problem, rms: float) -> bool:
    """Return whether the mean dwarfs the spread, without the values being constant."""
    if abs(problem.mean) <= _MIN_MEAN_OVER_RMS * rms:
        return False
    # The largest value is 1 here, so a spread below the round-off of 1 is that of a constant.
    return _RELATIVE_ROUND_OFF < problem.spread < abs(problem.mean) / LARGE_MEAN_OVER_SPREAD
