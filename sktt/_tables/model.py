"""What the questions ask of a fitted regressor."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sktt._input.column import Column
from sktt._input.levels import Categorical
from sktt._input.names import by_position, column_label
from sktt._input.quantity import Quantity
from sktt._input.text import nearest_label
from sktt._tables.distributions import Domain, discretised
from sktt._tensor_train import algebra
from sktt._tensor_train.moments import Moments, probabilities
from sktt._tensor_train.search import largest_entries
from sktt._utils.typing import Cores, Floats, Ints

N_DRAWS = 400


class Version(NamedTuple):
    """One train that the response may be. Core k is that of column ``order[k]``."""

    cores: Cores
    order: Ints
    #: Its shares in an answer, and in the answer's variance.
    share: float
    spread_share: float


class TableModel:
    """Models see numbers alone: level numbers for labels, and a response within about [0, 1].

    A *grid* is a list of each column's numbers, which differ in length.
    """

    _names: list[Any] | None
    _readers: list[Categorical | Quantity]
    _offset: Any
    _unit: Any
    validation_error_: float

    def _domain(self, k: int) -> Domain:
        raise NotImplementedError

    def _versions(self, grid: list[Floats], with_spread: bool) -> Iterator[Version]:
        raise NotImplementedError

    def _best(self, grid: list[Floats], count: int, sign: float) -> Ints:
        """Positions in the grid, best first."""
        first, *rest = self._train_on(grid)
        return largest_entries([sign * first, *rest], count)[0]

    def _train_on(self, grid: list[Floats]) -> Cores:
        """The prediction, with the columns in their own order."""
        raise NotImplementedError

    def _draws(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Values (N_DRAWS, n) that the response may have, and each point's noise variance."""
        raise NotImplementedError

    def _moments(self, points: Floats, with_variance: bool = False) -> tuple[Floats, Floats]:
        """The prediction at points (n, d) and, if asked for, the variance of a measurement."""
        raise NotImplementedError

    def _covariance(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Of the response between the points, and the noise's variance at each."""
        draws, noise = self._draws(points, rng)
        return np.atleast_2d(np.cov(draws.T)), noise

    def _quiet_moments(self, points: Floats) -> tuple[Floats, Floats]:
        """With the variance, and no warning about where the points lie."""
        return self._moments(self._within_range(points), True)

    def _within_range(self, points: Floats) -> Floats:
        return points

    def _keys(self) -> list[Any]:
        return self._names or list(range(len(self._readers)))

    def _encoded(self, columns: Iterable[Column]) -> Floats:
        """The columns of a table as points, with no warning about unseen labels."""
        return np.column_stack([r.encode(c) for r, c in zip(self._readers, columns)]).astype(float)

    def _shown(self, k: int) -> Floats:
        reader = self._readers[k]
        if isinstance(reader, Categorical):
            return np.arange(len(reader.levels), dtype=float)
        return self._domain(k).shown(reader.is_whole)

    def _numbers(self, k: int, values: list[Any]) -> Floats:
        reader, column = self._readers[k], Column.read(values, column_label(self._names, k))
        numbers = reader.encode(column)
        if isinstance(reader, Categorical):
            for at in np.flatnonzero(numbers == len(reader.levels)):
                raise ValueError(
                    f"{values[at]!r} is not a level of {column.label}, which has "
                    f"{reader.scalars(self._shown(k)[:50])}.{nearest_label(values[at], reader)}"
                )
        return numbers.astype(float)

    def _distribution(self, k: int, weight: Any, is_kept: bool) -> tuple[Floats, Floats]:
        reader, label = self._readers[k], column_label(self._names, k)
        masses: Any = None
        if hasattr(weight, "items"):
            chosen = dict(weight.items())
            probabilities(masses := list(chosen.values()), max(len(chosen), 1), label)
            values = self._numbers(k, list(chosen))
        elif is_kept or (weight is None and isinstance(reader, Categorical)):
            values = self._shown(k)
        elif isinstance(reader, Quantity):
            values, masses = discretised(weight, self._domain(k), reader, label)
        elif callable(function := getattr(weight, "pmf", weight)):
            values = self._shown(k)
            masses = [function(level) for level in reader.scalars(values)]
        else:
            raise ValueError(
                f"The weights of {label} must be a dict from its values to their weights, or a "
                "function of the value."
            )
        return values, probabilities(masses, len(values), label)

    def _grid(self, weights: Any, kept: list[int]) -> tuple[list[Floats], list[Floats]]:
        """Each column's values and their probabilities."""
        d = len(self._readers)
        given = by_position(weights, self._names, d, "weights")
        grid, masses = zip(*(self._distribution(k, given.get(k), k in kept) for k in range(d)))
        return list(grid), list(masses)

    def _answer(
        self,
        grid: list[Floats],
        masses: list[Floats],
        question: Callable[[Moments, Ints], Any],
        with_spread: bool,
    ) -> tuple[Any, Any]:
        """The answer and its deviation. `question` also gets each column's core."""
        answers, shares = [], []
        for cores, order, *share in self._versions(grid, with_spread):
            answers.append(question(Moments(cores, [masses[k] for k in order]), np.argsort(order)))
            shares.append(share)
        in_mean, in_spread = np.transpose(shares)
        mean = np.tensordot(in_mean, answers, 1)
        return mean, np.sqrt(np.tensordot(in_spread, (answers - mean) ** 2, 1))

    def _marginal(
        self, grid: list[Floats], masses: list[Floats], kept: list[int], with_spread: bool
    ) -> tuple[Any, Any]:
        """In the user's units, with its deviation. With no column kept, it is the mean."""
        mean, std = self._answer(
            grid, masses, lambda each, at: each.marginal(at[kept].tolist()), with_spread
        )
        return self._offset + self._unit * mean, abs(self._unit) * std

    def _variances(
        self, grid: list[Floats], masses: list[Floats], sobol: bool, pairs: bool, with_spread: bool
    ) -> tuple[Floats, Floats]:
        """The variance in units of `_unit`, then any shares in the order of `covariances`."""

        def answer(moments: Moments, at: Ints) -> Floats:
            if not sobol:
                return np.square([moments.std()])
            first, total, second = moments.sobol(pairs)
            couples = second[np.ix_(at, at)][np.triu_indices(len(at) * pairs, 1)]
            return np.concatenate([[moments.std() ** 2], first[at], total[at], couples])

        return self._answer(grid, masses, answer, with_spread)

    def _in_users_units(self, cores: Cores) -> Cores:
        cores = [self._unit * cores[0], *cores[1:]]
        if not self._offset:
            return cores
        return algebra.add(cores, algebra.constant_train([c.shape[1] for c in cores], self._offset))

    def _settings(self, points: Floats) -> list[dict[Any, Any]]:
        rows = zip(*(reader.scalars(each) for reader, each in zip(self._readers, points.T)))
        return [dict(zip(self._keys(), row)) for row in rows]
