"""Between the user's samples and the solvers' problem: scale, and levels without a sample."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sktt._completion.solvers.problem import Problem
from sktt._completion.solvers.store import Store
from sktt._fitting.samples import Rows, Shard
from sktt._tensor_train.algebra import constant_train, right_orthogonalise
from sktt._utils.typing import Cores, Floats, Ints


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

    Attributes
    ----------
    counts : list of arrays of shape (n_k,)
        Rows per level.
    problem : Problem
    """

    def __init__(
        self,
        rows: Store,
        shape: Sequence[int],
        largest_value: float,
        largest_weight: float,
        seed: int,
    ) -> None:
        self.counts = np.split(rows.total(Rows.level_counts, shape), np.cumsum(shape)[:-1])
        self.observed = [np.flatnonzero(each) for each in self.counts]
        self.unit = largest_value or 1.0
        shards = rows.derive(Rows.to_shard, seed, self.unit, largest_weight)
        numbers = {k: np.cumsum(n > 0) - 1 for k, n in enumerate(self.counts) if not n.all()}
        if numbers:
            shards = shards.derive(Shard.renumbered, numbers)
        reduced = tuple(map(len, self.observed))
        self.size = Problem(shards, reduced).residual(constant_train(reduced, 0.0))
        self.problem = Problem(shards.derive(Shard.scaled, 1 / (self.size or 1.0)), reduced)

    def expand(self, cores: Cores, unobserved: str) -> Cores:
        """From a solver's train to the user's, whose first core carries the scale."""
        result = []
        for core, observed, counts in zip(cores, self.observed, self.counts):
            full = np.repeat(filler(core, slice(None), unobserved), len(counts), axis=1)
            full[:, observed] = core
            result.append(full)
        result[0] *= self.size * self.unit
        return result

    def restrict(self, cores: Cores, counts: list[Ints]) -> Cores:
        """From an earlier fit, whose rows per level were `counts`, to a solver's start."""
        result = []
        for core, old, observed in zip(cores, counts, self.observed):
            start = np.repeat(filler(core, np.flatnonzero(old), "mean"), len(observed), axis=1)
            known = np.isin(observed, np.flatnonzero(old))
            start[:, known] = core[:, observed[known]]
            result.append(start)
        result[0] = result[0] / self.unit / (self.size or 1.0)
        return right_orthogonalise(result)
