"""The samples as the solvers see them, wherever they are kept."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from sktt._completion.solvers.samples import SKETCH, Keys, SampleShard
from sktt._completion.solvers.store import Store
from sktt._kernels.objective import Objective
from sktt._tensor_train.algebra import degrees_of_freedom
from sktt._utils.typing import Cores, Floats

# A thinned problem keeps at least this many samples: in all, per degree of freedom, and per
# unknown of its sparsest slice.
_THINNEST, _THINNEST_PER_FREEDOM, _THINNEST_PER_UNKNOWN = 8000, 6, 8


class Problem:
    """Shards whose values have a root mean square of about 1 and that reach every level.

    Nothing here depends on how the samples are divided among the shards.
    """

    def __init__(self, store: Store, shape: tuple[int, ...], estimate: float | None = None) -> None:
        self.store, self.shape = store, shape
        weights, scatters, sketches = zip(*store.gather(SampleShard.totals))
        self.total_weight, self.scatter = math.fsum(weights), math.fsum(scatters)
        sketch = np.sort(np.concatenate(sketches))
        sketch = np.delete(sketch, np.flatnonzero(sketch[1:] == sketch[:-1]))
        #: Distinct samples: exact up to `SKETCH`, and within a few per cent beyond.
        self.n_samples = len(sketch)
        if len(sketch) > SKETCH:
            self.n_samples = max(SKETCH, round(estimate or SKETCH * 2**64 / int(sketch[SKETCH])))
        self._thinned: dict[float, tuple[Problem, Problem]] = {}

    @cached_property
    def objective(self) -> Objective:
        return self.store.objective(self.shape, self.total_weight)

    @property
    def gains_by_single_precision(self) -> bool:
        """The time of a small or a distributed fit does not go into its sums."""
        return self.store.is_local and self.n_samples >= _THINNEST

    def release(self) -> None:
        """Free the arrangements and tables; they come back on demand."""
        self.__dict__.pop("objective", None)
        self._thinned.clear()

    def residual_of_loss(self, loss: float) -> float:
        return math.sqrt((loss + self.scatter) / self.total_weight)

    def residual(self, cores: Cores) -> float:
        """The weighted root mean square error."""
        return self.residual_of_loss(
            self.store.total(SampleShard.loss, cores, self.store.n_threads)
        )

    def residual_of_constant(self, constant: float) -> float:
        return self.residual_of_loss(self.store.total(SampleShard.loss_of_constant, constant))

    @cached_property
    def spread(self) -> float:
        """The error of the best constant."""
        return self.residual_of_constant(self.mean)

    @cached_property
    def mean(self) -> float:
        return math.fsum(self.store.gather(SampleShard.weighted_sum)) / self.total_weight

    def normal_matrix(self, cores: Cores) -> Floats:
        """The upper triangle of J^T W J."""
        return self.store.total(SampleShard.normal_matrix, cores, self.store.n_threads)

    def normal_operator(self, cores: Cores) -> Callable[[Floats], Floats]:
        """Multiplication by J^T W J."""
        return self.store.normal_operator(self.objective, cores)

    @cached_property
    def _levels(self) -> tuple[list[float], Keys]:
        """The lightest slice of each mode as a share of all weight, and a key for every level."""
        weights, keys = zip(*self.store.gather(SampleShard.levels, self.shape))
        lightest = np.minimum.reduceat(sum(weights), np.cumsum([0, *self.shape[:-1]]))
        return list(lightest / self.total_weight), np.unique(np.min(keys, axis=0))

    def slice_density(self, ranks: Sequence[int]) -> float:
        """Samples per unknown in the sparsest slice, counted by their weight."""
        bonds = [1, *ranks, 1]
        return self.n_samples * min(
            share / (left * right) for share, left, right in zip(self._levels[0], bonds, bonds[1:])
        )

    def _part(self, low: float, high: float, inside: bool) -> Problem:
        store = self.store.derive(SampleShard.part, low, high, self._levels[1], inside)
        return Problem(
            store, self.shape, self.n_samples * (high - low if inside else 1 - high + low)
        )

    def in_order(self, order: Sequence[int]) -> Problem:
        store = self.store.derive(SampleShard.in_order, list(order))
        return Problem(store, tuple(self.shape[k] for k in order), self.n_samples)

    def split(self, fraction: float, fold: int = 0) -> tuple[Problem, Problem]:
        """Return a training part, which keeps a sample of every level, and the rest."""
        low, high = 1 - (fold + 1) * fraction, 1 - fold * fraction
        return self._part(low, high, False), self._part(low, high, True)

    def thinned(self, ranks: Sequence[int]) -> tuple[Problem, Problem] | None:
        """A random quarter, sixteenth, ... if that is plenty for `ranks`, and as many others."""
        needed = max(_THINNEST, _THINNEST_PER_FREEDOM * degrees_of_freedom(self.shape, ranks))
        surplus = 1.0
        if self.n_samples >= 4 * needed:
            surplus = min(
                self.n_samples / needed, self.slice_density(ranks) / _THINNEST_PER_UNKNOWN
            )
        share = 0.25 ** math.floor(math.log(max(surplus, 1), 4))
        if share == 1:
            self._thinned.clear()
        elif share not in self._thinned:
            parts = self._part(share, 1.0, False), self._part(share, 2 * share, True)
            self._thinned = {share: parts}
        return self._thinned.get(share)
