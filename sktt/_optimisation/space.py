"""The settings that a search may visit, however many they are."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from sktt._input.levels import Categorical
from sktt._input.names import by_position
from sktt._surrogate import Surrogate
from sktt._surrogate.domain import Domain
from sktt._utils.typing import Flags, Floats

Score = Callable[[Floats], Floats]
_MOST_LISTED, _TRIES, _TRIES_PER_ROUND = 20_000, 40, 10_000
_PARENTS, _CHILDREN = 24, 240


def satisfies(where: Any, table: dict[Any, Any], n_rows: int) -> Flags:
    if where is None:
        return np.ones(n_rows, bool)
    if not callable(where):
        raise TypeError(f"where must be a function from a table to a mask, got {where!r}.")
    settings = Bunch()
    settings.update(table)
    mask = np.asarray(where(settings))
    if mask.dtype != bool or mask.shape != (n_rows,):
        raise ValueError(
            f"where must return a boolean for each of the {n_rows} rows, and returned {mask.dtype} "
            f"of shape {mask.shape}. It gets a dict of columns: join conditions with & and |."
        )
    return mask


def too_few(found: int, wanted: int, note: str = "") -> ValueError:
    return ValueError(
        f"Too few feasible settings: {wanted} were asked for and {found} found. Ask for fewer, or "
        f"loosen where, fixed or exclude.{note}"
    )


def distinct_rows(points: Floats) -> Floats:
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]


class Space:
    """Each column is a list of values in `grid`, or has one of `domains` and values between."""

    def __init__(self, surrogate: Surrogate, fixed: Any, where: Any) -> None:
        self.columns, self.where, d = surrogate.columns, where, len(surrogate.columns)
        self.held = by_position(fixed, self.columns.names, d, "fixed")
        self.grid = [
            surrogate.numbers(k, [self.held[k]]) if k in self.held else surrogate.grid_values(k)
            for k in range(d)
        ]
        self.relations = surrogate.relations
        self.domains: dict[int, Domain] = {}
        self.whole: list[int] = []
        self.is_new: Callable[[Floats], Flags] = lambda points: np.ones(len(points), bool)
        for k, (reader, values) in enumerate(zip(self.columns.readers, self.grid)):
            if not isinstance(reader, Categorical) and len(values) > 1:
                domain = surrogate.domain(k)
                if not (domain.has_all_values or (reader.is_whole and np.diff(values).max() == 1)):
                    self.domains[k] = domain
                    self.whole += [k] * reader.is_whole

    def with_unused_labels(self) -> Space:
        """Those that a column's type declares are worth a run, though they are no optimum."""
        for k, reader in enumerate(self.columns.readers):
            if isinstance(reader, Categorical) and k not in self.held:
                self.grid[k] = np.arange(len(reader.levels) + len(reader.unused), dtype=float)
        return self

    def with_midpoints(self) -> Space:
        """A real column that had only a few values can take those between them too."""
        for k, (reader, values) in enumerate(zip(self.columns.readers, self.grid)):
            if not (isinstance(reader, Categorical) or reader.is_whole):
                self.grid[k] = np.union1d(values, values[1:] / 2 + values[:-1] / 2)
        return self

    @property
    def is_small(self) -> bool:
        return not self.domains and math.prod(map(len, self.grid)) <= _MOST_LISTED

    def too_few(self, found: int, wanted: int) -> ValueError:
        note = f" They must obey {self.relations.text(self.columns)}, as all rows in fit do."
        return too_few(found, wanted, note if len(self.relations) else "")

    def _on_relations(self, points: Floats) -> Floats:
        """Columns with steps take one in turn, and the others make up for it."""
        is_free = np.array([len(values) > 1 for values in self.grid])
        ends = np.transpose([(values.min(), values.max()) for values in self.grid])
        points = self.relations.nearest(points, is_free, ends)
        for k in self.relations.columns.tolist():
            if is_free[k] and (k in self.whole or k not in self.domains):
                values, is_free[k] = self.grid[k], False
                nearest = values[np.searchsorted(values[1:] / 2 + values[:-1] / 2, points[:, k])]
                points[:, k] = np.round(points[:, k]) if k in self.whole else nearest
                points = self.relations.nearest(points, is_free, ends)
        return points

    def feasible(self, points: Floats) -> Floats:
        if len(self.relations):
            points = points if self.is_small else self._on_relations(points)
            points = points[self.relations.hold(points)]
        points = distinct_rows(points[self.is_new(points)])
        if self.where is None or not len(points):
            return points
        return points[satisfies(self.where, self.columns.decoded(points), len(points))]

    def _points(self, shares: Floats) -> Floats:
        """From places in the unit cube."""
        points = np.empty_like(shares)
        for k, (values, each) in enumerate(zip(self.grid, np.clip(shares, 0, 1).T)):
            if k in self.domains:
                numbers = self.domains[k].bounds.values(2 * each - 1)
                points[:, k] = np.clip(
                    np.round(numbers) if k in self.whole else numbers, *values[[0, -1]]
                )
            else:
                points[:, k] = values[np.minimum(each * len(values), len(values) - 1).astype(int)]
        return points

    def _neighbours(
        self, parents: Floats, count: int, step: float, rng: np.random.Generator
    ) -> Floats:
        """A few columns of a parent change: to any level, or by about `step` of their range."""
        d, children = len(self.grid), parents[rng.integers(len(parents), size=count)]
        shares = rng.random((count, d))
        # Differences of parents point along a boundary that they all lie on.
        pairs, is_along = rng.integers(len(parents), size=(2, count)), rng.random(count) < 0.5
        for k, domain in self.domains.items():
            places = (domain.bounds.points(parents[:, k]) + 1) / 2
            moves = step * rng.standard_normal(count) * np.where(is_along, 0.1, 1)
            shares[:, k] = (domain.bounds.points(children[:, k]) + 1) / 2 + moves
            shares[:, k] += 0.7 * is_along * (places[pairs[0]] - places[pairs[1]])
        changes = rng.random((count, d)) < np.maximum(rng.random((count, 1)) ** 2, 1.5 / d)
        changes[np.ix_(is_along, np.array([*self.domains], int))] = True
        return np.where(changes, self._points(shares), children)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """All feasible points of a small space; else up to `count`, about uniform."""
        if self.is_small:
            listed = np.ones((1, 0))
            for values in self.grid:
                listed = np.column_stack(
                    [
                        np.repeat(listed, len(values), 0),
                        np.resize(values, len(listed) * len(values)),
                    ]
                )
            return self.feasible(listed)
        d, found = len(self.grid), self.feasible(self._points(rng.random((count, len(self.grid)))))
        for attempt in range(_TRIES):
            if len(found) >= count:
                break
            shares = rng.random((_TRIES_PER_ROUND, d))
            if attempt > 3:  # a narrow region is most often near the lowest or the highest corner
                shares *= rng.random((len(shares), 1)) ** 2
                shares[::4] = 1 - shares[::4]
            more = self._points(shares)
            if attempt > 3 and len(found):
                more[::2] = self._neighbours(found, len(more) // 2, 0.1, rng)
            found = distinct_rows(np.vstack([found, self.feasible(more)]))
        return found[:count]

    def climb(
        self, score: Score, points: Floats, n_rounds: int, rng: np.random.Generator
    ) -> Floats:
        """Add feasible neighbours of the best, in ever smaller steps; return all, best first."""
        scores = score(points) if len(points) else np.empty(0)
        for step in 0.3 * 0.8 ** np.arange(0 if self.is_small or not len(points) else n_rounds):
            parents = points[np.argsort(-scores, kind="stable")[:_PARENTS]]
            if len(children := self.feasible(self._neighbours(parents, _CHILDREN, step, rng))):
                points, scores = np.vstack([points, children]), np.append(scores, score(children))
        return distinct_rows(points[np.argsort(-scores, kind="stable")])
