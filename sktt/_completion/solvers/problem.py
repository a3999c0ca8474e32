"""The samples as the solvers see them, wherever they are kept."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sktt._completion.solvers.samples import SKETCH_SIZE, Keys, SolverShard, without_repeats
from sktt._completion.solvers.store import Store
from sktt._kernels.objective import Objective
from sktt._tensor_train.algebra import degrees_of_freedom
from sktt._utils.linalg import LinearMap
from sktt._utils.typing import Cores, Floats

# With fewer samples than this, the time of a sweep no longer goes into its sums over them. So no
# problem is thinned below it, and only one that has as many gains by single precision.
_MANY_SAMPLES = 8000
# A thinned problem also keeps this many samples per degree of freedom of the train, and this many
# per unknown of its sparsest slice. With fewer it overfits, and with more it saves less time.
_MIN_THINNED_PER_DEGREE_OF_FREEDOM = 6
_MIN_THINNED_SLICE_DENSITY = 8
# The share of samples in a thinned problem is a power of one over this. Steps this coarse let
# several ranks in a row use the same samples, which are costly to arrange for the kernels.
_THINNING_FACTOR = 4


class _LevelSummary(NamedTuple):
    """What a problem knows about its levels."""

    #: For each mode, the share of the total weight that its lightest level has.
    lightest_shares: list[float]
    #: The smallest key of each level, sorted and without duplicates. These samples are never held
    #: out, so that every level has one to train on.
    first_keys: Keys


class Problem:
    """The samples that a train is to be fitted to, or validated on.

    The solvers assume that the values have a root mean square of about 1, and that every level has
    a sample. The *loss* of a train is the weighted sum of its squared errors, and its *residual* is
    their weighted root mean square. Nothing here depends on how the samples are divided among
    the shards, except for which repeats of a level's first sample are held out.

    Parameters
    ----------
    store : Store
        Holds the samples as `SolverShard` objects.
    shape : tuple of d ints
        The size of each mode.
    expected_n_samples : float, default=None
        What the number of samples should be, if they are a part of another problem. It is used
        when they are too many to count exactly.

    Attributes
    ----------
    total_weight : float
        The sum of all weights.
    scatter : float
        The loss among repeated samples of the same index, which no train can remove.
    n_samples : int
        The number of distinct indices. It is exact up to `SKETCH_SIZE`, and within a few per cent
        beyond.
    """

    def __init__(
        self, store: Store, shape: tuple[int, ...], expected_n_samples: float | None = None
    ) -> None:
        self.store = store
        self.shape = shape
        totals = store.gather(SolverShard.totals)
        self.total_weight = math.fsum(of_shard.weight for of_shard in totals)
        self.scatter = math.fsum(of_shard.scatter for of_shard in totals)
        smallest_keys = np.concatenate([of_shard.smallest_keys for of_shard in totals])
        self.n_samples = _count_distinct(smallest_keys, expected_n_samples)
        # The last result of `thinned`, under its share of the samples.
        self._thinned: dict[float, tuple[Problem, Problem]] = {}

    @cached_property
    def objective(self) -> Objective:
        """The compiled object that holds the present train, and sums over the samples for it.

        It keeps the samples arranged by core, which takes time to set up and much memory.
        """
        return self.store.objective(self.shape, self.total_weight)

    def release_caches(self) -> None:
        """Free the memory of the objective and of the thinned problems. They return on demand.

        This makes room when the work moves between a problem and its folds, each of which arranges
        its own copy of the samples. The train goes with the objective, so no solver of this problem
        may be used afterwards.
        """
        vars(self).pop("objective", None)
        self._thinned.clear()

    @property
    def gains_by_single_precision(self) -> bool:
        """Whether a sweep's time goes into its sums. In a small or a Dask fit it does not."""
        return self.store.is_local and self.n_samples >= _MANY_SAMPLES

    def residual_of_loss(self, loss: float) -> float:
        """Convert a loss at the merged samples, which lacks the `scatter`, to a residual."""
        return math.sqrt((loss + self.scatter) / self.total_weight)

    def residual(self, cores: Cores) -> float:
        """Return the weighted root mean square error of a train at these samples."""
        loss = self.store.total(SolverShard.loss, cores, self.store.n_threads)
        return self.residual_of_loss(loss)

    def residual_of_constant(self, constant: float) -> float:
        """Return the residual of the tensor whose entries all equal `constant`."""
        return self.residual_of_loss(self.store.total(SolverShard.loss_of_constant, constant))

    @cached_property
    def mean(self) -> float:
        """The weighted mean of the values."""
        return math.fsum(self.store.gather(SolverShard.weighted_sum)) / self.total_weight

    @cached_property
    def spread(self) -> float:
        """The weighted standard deviation of the values, which is the residual of their mean."""
        return self.residual_of_constant(self.mean)

    def normal_matrix(self, cores: Cores) -> Floats:
        """Return the upper triangle of the Gauss-Newton matrix ``J.T @ W @ J`` at `cores`.

        J is the Jacobian of the train's entries at the samples with respect to all entries of its
        cores, and W has the weights on its diagonal.
        """
        return self.store.total(SolverShard.normal_matrix, cores, self.store.n_threads)

    def normal_operator(self, cores: Cores) -> LinearMap:
        """Return the function that multiplies a vector by `normal_matrix`, without forming that."""
        return self.store.normal_operator(self.objective, cores)

    @cached_property
    def _levels(self) -> _LevelSummary:
        by_shard = self.store.gather(SolverShard.level_weights_and_keys, self.shape)
        level_weights = sum(weights for weights, _ in by_shard)
        level_keys = np.min([keys for _, keys in by_shard], axis=0)
        # Both arrays have the levels of one mode after those of the other.
        mode_starts = np.cumsum([0, *self.shape[:-1]])
        lightest_weights = np.minimum.reduceat(level_weights, mode_starts)
        return _LevelSummary(list(lightest_weights / self.total_weight), np.unique(level_keys))

    def slice_density(self, ranks: Sequence[int]) -> float:
        """Return the samples per unknown in the sparsest slice, counting them by their weights."""
        all_ranks = [1, *ranks, 1]
        shares_per_unknown = [
            share / (all_ranks[k] * all_ranks[k + 1])
            for k, share in enumerate(self._levels.lightest_shares)
        ]
        return self.n_samples * min(shares_per_unknown)

    def in_order(self, order: Sequence[int]) -> Problem:
        """Return the same samples with mode ``order[k]`` at position k."""
        store = self.store.derive(SolverShard.in_order, list(order))
        shape = tuple(self.shape[mode] for mode in order)
        return Problem(store, shape, self.n_samples)

    def split(self, fraction: float, fold: int = 0) -> tuple[Problem, Problem]:
        """Return the training samples and the held-out samples of a fold.

        About this `fraction` is held out, except that every level keeps a sample for training.
        Fold 0 holds out the highest keys, fold 1 the next lower ones, and so on.
        """
        low = 1 - (fold + 1) * fraction
        high = 1 - fold * fraction
        return self._outside_range(low, high), self._inside_range(low, high)

    def _inside_range(self, low: float, high: float) -> Problem:
        """Return the samples whose keys are in a range, except for the first of each level.

        `low` and `high` are shares of all possible keys, between 0 and 1.
        """
        store = self.store.derive(SolverShard.inside_range, low, high, self._levels.first_keys)
        return Problem(store, self.shape, self.n_samples * (high - low))

    def _outside_range(self, low: float, high: float) -> Problem:
        """Return all the samples that `_inside_range` does not, and so some of every level."""
        store = self.store.derive(SolverShard.outside_range, low, high, self._levels.first_keys)
        return Problem(store, self.shape, self.n_samples * (1 - high + low))

    def thinned(self, ranks: Sequence[int]) -> tuple[Problem, Problem] | None:
        """Return a random quarter, sixteenth, ... of the samples that is still plenty for `ranks`.

        It comes with as many other samples, on which a fit to it can be validated. The result is
        None if even a quarter would be too few.
        """
        share = self._thinned_share(ranks)
        if share == 1:
            self._thinned.clear()
            return None
        if share not in self._thinned:
            subset = self._outside_range(share, 1.0)
            others = self._inside_range(share, 2 * share)
            self._thinned = {share: (subset, others)}
        return self._thinned[share]

    def _thinned_share(self, ranks: Sequence[int]) -> float:
        """Return the smallest of 1, 1/4, 1/16, ... that leaves enough samples for `ranks`."""
        n_parameters = degrees_of_freedom(self.shape, ranks)
        n_needed = max(_MANY_SAMPLES, _MIN_THINNED_PER_DEGREE_OF_FREEDOM * n_parameters)
        if self.n_samples < _THINNING_FACTOR * n_needed:
            return 1.0
        surplus = min(
            self.n_samples / n_needed, self.slice_density(ranks) / _MIN_THINNED_SLICE_DENSITY
        )
        n_thinnings = math.floor(math.log(max(surplus, 1), _THINNING_FACTOR))
        return (1 / _THINNING_FACTOR) ** n_thinnings


def _count_distinct(smallest_keys: Keys, expected_count: float | None) -> int:
    """Return the number of distinct samples, given the smallest keys of each shard.

    If there are more than `SKETCH_SIZE`, the result is `expected_count`, or else an estimate: keys
    are uniform, so if the lowest k of them take up a share s of the range, there are about k / s.
    """
    keys = without_repeats(np.sort(smallest_keys))
    if len(keys) <= SKETCH_SIZE:
        return len(keys)
    if not expected_count:
        expected_count = SKETCH_SIZE * 2**64 / int(keys[SKETCH_SIZE])
    return max(SKETCH_SIZE, round(expected_count))
