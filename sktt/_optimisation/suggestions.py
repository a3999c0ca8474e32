"""The next settings to try, from a table of candidates or from the whole space."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sktt._input.column import is_missing
from sktt._input.levels import Categorical, match_levels
from sktt._input.table import Table
from sktt._optimisation import batches
from sktt._optimisation.failures import MIN_RELATIVE_CHANCE_TO_LEARN, FailureClassifier
from sktt._optimisation.goals import Goal
from sktt._optimisation.space import Space, satisfies, too_few
from sktt._surrogate.columns import Columns
from sktt._surrogate.measured import SampledSettings
from sktt._surrogate.model import N_DRAWS
from sktt._surrogate.output import OutputModel
from sktt._utils.typing import Flags, Floats, Ints

_POOL, _MOST_PENDING, _SAMPLED, _CLIMBS = 300, 100, 2000, 4
_MOST_IN_A_BATCH = 2000
# As a share of the best chance that any point has to work.
_SAFE_TO_IMPROVE = 0.7


@dataclass(frozen=True)
class SettingsTable:
    """Settings as the model's numbers, and as `keys`, which tell unseen labels apart too."""

    points: Floats
    keys: Floats

    @classmethod
    def of(cls, known: Columns, table: Table, unseen: dict[tuple[int, Any], int]) -> SettingsTable:
        points = known.encode(table.columns)
        keys = points.copy()
        for k, reader in enumerate(known.readers):
            if isinstance(reader, Categorical):
                declared = replace(reader, levels=[*reader.levels, *reader.unused])
                keys[:, k] = declared.encode(table.columns[k])
                for row in np.flatnonzero(keys[:, k] == len(declared.levels)):
                    cell = table.columns[k].values[row]
                    keys[row, k] += unseen.setdefault(
                        (k, None if is_missing(cell) else cell), len(unseen) + 1
                    )
        return cls(points, keys)


def _absent_from(known: Floats) -> Callable[[Floats], Flags]:
    """Up to the round-off of single precision."""
    levels = [np.unique(column) for column in known.T]

    def codes(keys: Floats) -> list[bytes]:
        return [row.tobytes() for row in np.column_stack(list(map(match_levels, levels, keys.T)))]

    taken = set(codes(known)) if len(known) else None
    return lambda keys: np.array(
        [row not in taken for row in codes(keys)] if taken else [True] * len(keys), bool
    )


class Tried:
    """The settings not to propose: those `done` or under way, and those that `failed`."""

    def __init__(self, known: Columns, done: Table | None, failed: Table | None) -> None:
        self.unseen: dict[tuple[int, Any], int] = {}
        none = SettingsTable(*np.empty((2, 0, len(known))))
        begun, lost = (
            SettingsTable.of(known, each, self.unseen) if each else none for each in (done, failed)
        )
        self.keys, self.failed = np.vstack([begun.keys, lost.keys]), lost.points
        #: A run that has failed will show nothing.
        self.pending = begun.points[_absent_from(lost.keys)(begun.keys)]


@dataclass(frozen=True)
class Chooser:
    """`sign` is 0 to learn, else that of the direction in the model's own values."""

    model: OutputModel | Goal
    sign: float
    best_so_far: float
    rng: np.random.Generator
    measured: SampledSettings | None
    failures: FailureClassifier | None

    def promise(self, points: Floats) -> Floats:
        """Of each point by itself."""
        if self.sign and isinstance(self.model, Goal):
            draws = self.sign * self.model.single_draws(points)
            return batches.log_mean_improvement(draws, self.best_so_far)
        mean, variance = self.model.mean_and_variance(points)
        if not self.sign:
            return variance
        return batches.log_improvement(
            self.sign * mean - self.best_so_far, np.sqrt(variance) + 1e-12
        )

    def chances(self, points: Floats) -> Floats:
        return self.failures.chances(points) if self.failures else np.ones(len(points))

    def least_chance(self, chances: Floats) -> float:
        """That a run must have to work. Optima lie at the edge of failure, and are worth a risk."""
        return (_SAFE_TO_IMPROVE if self.sign else MIN_RELATIVE_CHANCE_TO_LEARN) * chances.max(
            initial=0
        )

    def _pool(self, points: Floats, size: int) -> Ints:
        """The most promising, and others that keep it varied and stand for the whole."""
        if len(points) <= size:
            return np.arange(len(points))
        shuffled = self.rng.permutation(len(points))
        best = shuffled[np.argsort(-self.promise(points[shuffled]), kind="stable")]
        first = best[: size * 2 // 3 if self.sign else size // 4]
        return np.append(first, shuffled[~np.isin(shuffled, first)][: size - len(first)])

    def are_worth_a_run(self, points: Floats) -> Flags:
        """Until repeats have shown noise, a model only guesses it, and another repeat is not."""
        if self.measured is None or self.measured.shows_noise:
            return np.ones(len(points), bool)
        return _absent_from(self.measured.points)(points)

    def _to_improve(self, points: Floats, pending: Floats, count: int) -> list[int]:
        """Up to `count`: only as many as can gain something."""
        draws, noise = self.model.draws(together := np.vstack([pending, points]), self.rng)
        shape = N_DRAWS, len(points)
        draws[:, len(pending) :] += self.rng.normal(0, np.sqrt(noise[len(pending) :]), shape)
        return batches.most_promising(
            together,
            self.sign * draws,
            self.chances(together),
            self.best_so_far,
            len(pending),
            count,
        )

    def _to_learn(self, points: Floats, pending: Floats, count: int) -> list[int]:
        together = np.vstack([pending, points])
        weights = 1.0 * (np.arange(len(together)) >= len(pending))
        covariance, noise = self.model.covariance(together, self.rng)
        return batches.most_informative(covariance, noise, len(pending), count, weights)

    def choose(self, points: Floats, pending: Floats, count: int) -> Ints:
        if len(points) < count:
            raise too_few(len(points), count)
        if count > _MOST_IN_A_BATCH:
            raise ValueError(f"n must be at most {_MOST_IN_A_BATCH}, got {count}. Ask in rounds.")
        kept = pending
        if len(pending) > _MOST_PENDING:
            kept = pending[np.argsort(-self.promise(pending))[:_MOST_PENDING]]
        chances = self.chances(points)
        is_worthy = self.are_worth_a_run(points) & (chances >= self.least_chance(chances))
        pool = np.lexsort([-chances, ~is_worthy])[: max(count, is_worthy.sum())]
        pool = pool[self._pool(points[pool], max(_POOL, 2 * count))]
        method = self._to_improve if self.sign else self._to_learn
        chosen = pool[np.array(method(points[pool], kept, count)) - len(kept)]
        if len(chosen) == count:
            return chosen
        others = np.setdiff1d(np.arange(len(points)), chosen)
        pending, learner = np.vstack([pending, points[chosen]]), replace(self, sign=0)
        return np.append(
            chosen, others[learner.choose(points[others], pending, count - len(chosen))]
        )


def _cells(reader: Any, table: Table, k: int, numbers: Floats) -> Any:
    """A column of the candidates, with labels as they were given."""
    column = table.columns[k]
    if isinstance(reader, Categorical):
        return (
            reader.quantity.as_given(column) if reader.quantity and column.zone else column.values
        )
    return reader.decode(numbers)


def from_candidates(
    chooser: Chooser, space: Space, table: Table, tried: Tried, count: int
) -> list[dict[Any, Any]]:
    known, rows = space.columns, SettingsTable.of(space.columns, table, tried.unseen)
    cells = [_cells(reader, table, k, rows.points[:, k]) for k, reader in enumerate(known.readers)]
    is_open = _absent_from(tried.keys)(rows.keys)
    is_open &= satisfies(space.where, dict(zip(known.keys, cells)), len(table))
    for k in space.held:
        is_open &= match_levels(space.grid[k], rows.keys[:, k]) == 0
    numbers = np.flatnonzero(is_open)
    numbers = numbers[np.sort(np.unique(rows.keys[numbers], axis=0, return_index=True)[1])]
    chosen = numbers[chooser.choose(rows.points[numbers], tried.pending, count)]
    columns = [
        (cells[k][chosen].tolist() if cells[k].dtype.kind not in "mM" else list(cells[k][chosen]))
        if isinstance(reader, Categorical)
        else reader.scalars(rows.points[chosen, k])
        for k, reader in enumerate(known.readers)
    ]
    return [dict(zip(known.keys, row)) for row in zip(*columns)]


def from_space(chooser: Chooser, space: Space, tried: Tried, count: int) -> list[dict[Any, Any]]:
    space.is_new = _absent_from(tried.keys)
    points, as_seen = space.sample(max(_SAMPLED, 4 * count), chooser.rng), space.columns.as_seen
    if chooser.are_worth_a_run(points).sum() < count <= len(points):
        points = space.with_midpoints().sample(max(_SAMPLED, 4 * count), chooser.rng)
    if len(points) < count:
        raise space.too_few(len(points), count)
    if chooser.sign:
        least = chooser.least_chance(chooser.chances(as_seen(points)))

        def score(points: Floats) -> Floats:
            is_safe = chooser.chances(as_seen(points)) >= least
            return np.where(is_safe, chooser.promise(as_seen(points)), -np.inf)

        points = space.climb(score, points, _CLIMBS, chooser.rng)
    return space.columns.settings(points[chooser.choose(as_seen(points), tried.pending, count)])
