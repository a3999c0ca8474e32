"""Between the user's samples and the solvers' problem: scale, and levels without a sample."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sktt._completion.solvers.problem import Problem
from sktt._completion.solvers.samples import IndexSamples, SampleShard
from sktt._completion.solvers.store import Store
from sktt._tensor_train import algebra
from sktt._utils.typing import Cores, Flags, Floats, Ints

# A mean this many times the spread hides the rest below the first penalty and the first residuals.
LARGE_OFFSET = 100


def filler(core: Floats, observed: Ints | slice, unobserved: str) -> Floats:
    """The slice, of shape (left rank, 1, right rank), that stands in for an unobserved level."""
    return core[:, observed].mean(axis=1, keepdims=True) * (unobserved != "zero")


def describe_levels(levels: dict[str, Ints]) -> str:
    parts = [
        f"{', '.join(map(str, missing[:5]))}{', ...' * (len(missing) > 5)} in {label}"
        for label, missing in list(levels.items())[:3]
    ]
    return "; ".join(parts) + "; ..." * (len(levels) > 3)


class Reduction:
    """Drops the levels that have no sample and scales the values to unit root mean square.

    If it `may_centre`, it also takes away a mean that dwarfs their spread.

    Attributes
    ----------
    counts : list of arrays of shape (n_k,)
        Rows per level.
    order : array of shape (d,)
        The modes along the problem, and along every train here.
    problem : Problem
    """

    def __init__(
        self,
        rows: Store,
        shape: Sequence[int],
        largest_value: float,
        largest_weight: float,
        seed: int,
        may_centre: bool,
        held_out: Flags | None = None,
    ) -> None:
        self.counts = np.split(rows.total(IndexSamples.level_counts, shape), np.cumsum(shape)[:-1])
        self.observed = [np.flatnonzero(each) for each in self.counts]
        self.order, self.unit = np.arange(len(shape)), largest_value or 1.0
        shards = rows.derive(
            IndexSamples.to_shard, seed, self.unit, largest_weight, held_out, rows.n_threads
        )
        numbers = {k: np.cumsum(n > 0) - 1 for k, n in enumerate(self.counts) if not n.all()}
        if numbers:
            shards = shards.derive(SampleShard.renumbered, numbers)
        reduced = tuple(map(len, self.observed))
        raw = Problem(shards, reduced)
        self.norm = self.size = raw.residual_of_constant(0.0)
        self.offset = 0.0
        if (
            may_centre
            and abs(raw.mean) > 0.99 * self.norm
            and 1e-15 < raw.spread < abs(raw.mean) / LARGE_OFFSET
        ):
            self.offset, self.size = raw.mean, raw.spread
        self.problem = Problem(
            shards.derive(SampleShard.scaled, 1 / (self.size or 1.0), self.offset), reduced
        )

    def reorder(self, order: Sequence[int]) -> None:
        self.order, self.problem = np.array(order), self.problem.in_order(order)

    @property
    def share(self) -> float:
        """The size of the solvers' values, relative to the user's."""
        return self.size / self.norm if self.offset else 1.0

    def _shifted(self, cores: Cores, sign: int) -> Cores:
        return algebra.add(
            cores, algebra.constant_train(self.problem.shape, sign * self.offset / self.size)
        )

    def with_offset(self, cores: Cores, ranks: Sequence[int], negligible: float) -> Cores:
        """Put the mean back within `ranks`, less the directions that are `negligible`."""
        if not self.offset:
            return cores

        def keep(bond: int, values: Floats) -> int:
            floor = negligible and negligible + 1e-15 * values[0]
            return min(ranks[bond], int(np.sum(values >= floor)))

        return algebra.truncate(self._shifted(cores, 1), keep)[0]

    def expand(self, cores: Cores, unobserved: str) -> Cores:
        """From a solver's train to the user's, whose first core carries the scale."""
        result = []
        for core, k in zip(cores, self.order):
            observed, counts = self.observed[k], self.counts[k]
            full = np.repeat(filler(core, slice(None), unobserved), len(counts), axis=1)
            full[:, observed] = core
            result.append(full)
        result[0] *= self.size * self.unit
        return result

    def restrict(self, cores: Cores, counts: list[Ints]) -> Cores:
        """From an earlier fit, whose rows per level were `counts`, to a solver's start."""
        result = []
        for core, k in zip(cores, self.order):
            old, observed = counts[k], self.observed[k]
            start = np.repeat(filler(core, np.flatnonzero(old), "mean"), len(observed), axis=1)
            known = np.isin(observed, np.flatnonzero(old))
            start[:, known] = core[:, observed[known]]
            result.append(start)
        result[0] = result[0] / self.unit / (self.size or 1.0)
        if self.offset:
            result = algebra.truncate(self._shifted(result, -1))[0]
        return algebra.right_orthogonalise(result)
