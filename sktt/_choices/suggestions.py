"""The next settings to try, from a table of candidates or from the whole space."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sktt._choices import batches
from sktt._choices.space import Space, satisfies, too_few
from sktt._input.column import is_missing
from sktt._input.levels import Categorical, match_levels
from sktt._input.table import Table
from sktt._surrogate.columns import Columns
from sktt._surrogate.model import N_DRAWS
from sktt._surrogate.output import Output
from sktt._utils.typing import Flags, Floats, Ints

_POOL, _MOST_PENDING, _SAMPLED, _CLIMBS = 300, 100, 2000, 4
_MOST_IN_A_BATCH = 2000


@dataclass(frozen=True)
class Rows:
    """Settings as the model's numbers, and as `keys`, which tell unseen labels apart too."""

    points: Floats
    keys: Floats

    @classmethod
    def of(cls, known: Columns, table: Table, unseen: dict[tuple[int, Any], int]) -> Rows:
        points = known.encoded(table.columns)
        keys = points.copy()
        for k, reader in enumerate(known.readers):
            if isinstance(reader, Categorical):
                for row in np.flatnonzero(points[:, k] == len(reader.levels)):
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


@dataclass(frozen=True)
class Chooser:
    """`sign` is 0 to learn, else that of the direction in the model's own values."""

    model: Output
    sign: float
    best_so_far: float
    rng: np.random.Generator

    def promise(self, points: Floats) -> Floats:
        """Of each point by itself."""
        mean, variance = self.model.moments(points)
        if not self.sign:
            return variance
        return batches.log_improvement(
            self.sign * mean - self.best_so_far, np.sqrt(variance) + 1e-12
        )

    def _pool(self, points: Floats, size: int) -> Ints:
        """The most promising, and others that keep it varied and stand for the whole."""
        if len(points) <= size:
            return np.arange(len(points))
        shuffled = self.rng.permutation(len(points))
        best = shuffled[np.argsort(-self.promise(points[shuffled]), kind="stable")]
        first = best[: size * 2 // 3 if self.sign else size // 4]
        return np.append(first, shuffled[~np.isin(shuffled, first)][: size - len(first)])

    def choose(self, points: Floats, pending: Floats, count: int) -> Ints:
        if len(points) < count:
            raise too_few(len(points), count)
        if count > _MOST_IN_A_BATCH:
            raise ValueError(f"n must be at most {_MOST_IN_A_BATCH}, got {count}. Ask in rounds.")
        if len(pending) > _MOST_PENDING:
            pending = pending[np.argsort(-self.promise(pending))[:_MOST_PENDING]]
        pool, n_pending = self._pool(points, max(_POOL, 2 * count)), len(pending)
        together = np.vstack([pending, points[pool]])
        if self.sign:
            draws, noise = self.model.draws(together, self.rng)
            draws[:, n_pending:] += self.rng.normal(
                0, np.sqrt(noise[n_pending:]), (N_DRAWS, len(pool))
            )
            chosen = batches.most_promising(self.sign * draws, self.best_so_far, n_pending, count)
        else:
            weights = 1.0 * (np.arange(len(together)) >= n_pending)
            chosen = batches.most_informative(
                *self.model.covariance(together, self.rng), n_pending, count, weights
            )
        return pool[np.array(chosen) - n_pending]


def _cells(reader: Any, table: Table, k: int, numbers: Floats) -> Any:
    """A column of the candidates, with labels as they were given."""
    column = table.columns[k]
    if isinstance(reader, Categorical):
        return (
            reader.quantity.as_given(column) if reader.quantity and column.zone else column.values
        )
    return reader.decode(numbers)


def from_candidates(
    chooser: Chooser, space: Space, table: Table, done: Table | None, count: int
) -> list[dict[Any, Any]]:
    known, unseen = space.columns, dict[tuple[int, Any], int]()
    rows = Rows.of(known, table, unseen)
    pending = Rows.of(known, done, unseen) if done else Rows(rows.points[:0], rows.keys[:0])
    cells = [_cells(reader, table, k, rows.points[:, k]) for k, reader in enumerate(known.readers)]
    is_open = _absent_from(pending.keys)(rows.keys)
    is_open &= satisfies(space.where, dict(zip(known.keys, cells)), len(table))
    for k in space.held:
        is_open &= match_levels(space.grid[k], rows.keys[:, k]) == 0
    numbers = np.flatnonzero(is_open)
    numbers = numbers[np.sort(np.unique(rows.keys[numbers], axis=0, return_index=True)[1])]
    chosen = numbers[chooser.choose(rows.points[numbers], pending.points, count)]
    columns = [
        (cells[k][chosen].tolist() if cells[k].dtype.kind not in "mM" else list(cells[k][chosen]))
        if isinstance(reader, Categorical)
        else reader.scalars(rows.points[chosen, k])
        for k, reader in enumerate(known.readers)
    ]
    return [dict(zip(known.keys, row)) for row in zip(*columns)]


def from_space(
    chooser: Chooser, space: Space, done: Table | None, count: int
) -> list[dict[Any, Any]]:
    pending: Floats = np.empty((0, len(space.grid)))
    if done:
        pending = Rows.of(space.columns, done, {}).points
        space.is_new = _absent_from(pending)
    points = space.sample(max(_SAMPLED, 4 * count), chooser.rng)
    if chooser.sign:
        points = space.climb(chooser.promise, points, _CLIMBS, chooser.rng)
    return space.columns.settings(points[chooser.choose(points, pending, count)])
