"""Shapley effects when the inputs depend on each other, as some rows of them show.

The worth of a set of columns is the share of the variance that knowing them explains. It follows
from pairs of points that agree in those columns (Song, Nelson and Staum 2016). A row's partner
takes its other columns from their regression on the known ones, plus the residuals of a row with
like predictions (Little 1988). That keeps a blend a blend, and needs no model of the distribution.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree
from scipy.stats import rankdata

from sktt._sensitivity.answers import some_draws
from sktt._surrogate import Surrogate
from sktt._tensor_train import TensorTrain
from sktt._utils.typing import Flags, Floats, Ints

FEWEST_ROWS = 20
_MOST_ROWS, _PAIRS, _DONORS = 5000, 300_000, 5
# All sets of up to 10 columns fit within this many. Of more columns, sets are drawn.
_SETS = 2600
_ROWS_PER_TERM, _HIGHEST_DEGREE, _MOST_LABELS = 20, 4, 30
# The error bars come from trains on so many quantiles of each column.
_GRID_POINTS = 48


def _sets(d: int, rng: np.random.Generator) -> tuple[Flags, Floats]:
    """With the weights under which least squares gives Shapley's values (Lundberg and Lee 2017)."""
    sets, weights, most = [], [], max(_SETS // d, 2)
    for size in range(1, d // 2 + 1):
        if math.comb(d, size) <= max(most, d):
            own = np.array([np.isin(range(d), a) for a in itertools.combinations(range(d), size)])
        else:
            own = rng.permuted(np.tile(np.arange(d) < size, (most, 1)), axis=1)
        sets += [own, ~own]
        weights += [
            np.full(2 * len(own), (1 if 2 * size < d else 0.5) / (size * (d - size) * len(own)))
        ]
    distinct, group = np.unique(np.vstack(sets), axis=0, return_inverse=True)
    return distinct, np.bincount(group.ravel(), np.concatenate(weights)).astype(float)


def _terms(column: Floats, is_label: bool, degree: int) -> Floats:
    """Standardised functions of a column. The first of a numeric one is the column itself."""
    if is_label:
        levels, counts = np.unique(column, return_counts=True)
        terms = 1.0 * (column[:, None] == levels[np.argsort(-counts)[:_MOST_LABELS]])
    else:
        ranks = 2 * rankdata(column) / (len(column) + 1) - 1
        higher = np.polynomial.legendre.legvander(ranks, degree)[:, 2:]
        terms = np.column_stack([column / (np.abs(column).max() or 1.0), higher])
    terms -= terms.mean(axis=0)
    return terms / np.where(np.ptp(terms, axis=0) > 0, terms.std(axis=0), np.inf)


class _Partners:
    def __init__(self, points: Floats, is_label: Flags) -> None:
        self.points, self.is_label = points, is_label
        degree = int(np.clip(len(points) / _ROWS_PER_TERM / len(is_label), 1, _HIGHEST_DEGREE))
        terms = [_terms(column, flag, degree) for column, flag in zip(points.T, is_label)]
        self.terms = np.hstack(terms)
        self.owners = np.repeat(np.arange(len(terms)), [each.shape[1] for each in terms])
        self.is_first = np.diff(self.owners, prepend=-1) > 0
        self.gram = self.terms.T @ self.terms / len(points)

    def of(self, rows: Ints, known: Flags, rng: np.random.Generator) -> Floats:
        """For each of the `rows`, a point that could occur with the same `known` columns."""
        points, given = self.points, known[self.owners]
        wanted = ~given & (self.is_first | self.is_label[self.owners])
        gram = self.gram[np.ix_(given, given)] + 1e-9 * np.eye(given.sum())
        predicted = self.terms[:, given] @ np.linalg.solve(gram, self.gram[np.ix_(given, wanted)])
        # Rows with the same predictions, as labels give them, all get their turn.
        places = predicted + 1e-6 * rng.standard_normal(predicted.shape)
        tree, ranks = cKDTree(places, balanced_tree=False), rng.integers(_DONORS, size=len(rows))
        distinct, at = np.unique(rows, return_inverse=True)
        donors = tree.query(places[distinct], 1 + _DONORS, eps=1)[1][at, 1 + ranks]
        partners, numeric = np.where(known, points[rows], points[donors]), ~known & ~self.is_label
        predicted = predicted[:, ~self.is_label[self.owners[wanted]]]
        partners[:, numeric] += (predicted[rows] - predicted[donors]) * points[:, numeric].std(
            axis=0
        )
        return np.clip(partners, points.min(axis=0), points.max(axis=0))


class JointSample:
    """Pairs of points, for each of many sets of columns."""

    def __init__(self, surrogate: Surrogate, points: Floats) -> None:
        rng = np.random.default_rng(0)
        self.surrogate = surrogate
        self.points = rng.permutation(points[np.lexsort(points.T)])[:_MOST_ROWS]
        n, d = self.points.shape
        self.sets, self.weights = _sets(max(d, 2), rng)
        self.counts = np.ceil(_PAIRS * self.weights / self.weights.sum()).astype(int)
        is_label = np.array(surrogate.columns.is_label)
        source, self.rows = _Partners(self.points, is_label), np.arange(self.counts.sum()) % n
        pairs = zip(np.split(self.rows, np.cumsum(self.counts)[:-1]), self.sets)
        self.partners = np.vstack([source.of(*each, rng) for each in pairs]) if d > 1 else points

    def _shares(self, function: Callable[[Floats], Floats]) -> Floats:
        """Of shape (d, n_outputs), for a `function` that gives the models' values."""
        mixing, d = self.surrogate.output_map.mixing, self.points.shape[1]
        values = function(self.points)
        variances = np.var(values @ mixing, axis=0)
        if d == 1:
            return 1.0 * (variances[None] > 0)
        squares = ((function(self.partners) - values[self.rows]) @ mixing) ** 2
        left = np.add.reduceat(squares, np.cumsum(self.counts) - self.counts) / self.counts[:, None]
        worths = 1 - left / 2 / np.where(variances > 0, variances, np.inf)
        system = np.ones((d + 1, d + 1))
        system[:d, :d], system[d, d] = self.sets.T * self.weights @ self.sets, 0
        sides = np.vstack([self.sets.T * self.weights @ worths, np.ones(len(variances))])
        shares = np.maximum(np.linalg.solve(system, sides)[:d], 0)
        return shares / shares.sum(axis=0) * (variances > 0)

    def shares(self) -> Floats:
        return self._shares(
            lambda at: np.column_stack([m.rough_mean(at) for m in self.surrogate.models])
        )

    def deviations(self) -> Floats:
        """Those of the shares under the posterior."""
        levels = np.linspace(0, 1, _GRID_POINTS)
        grid = [np.unique(np.quantile(each, levels, method="nearest")) for each in self.points.T]

        def of(trains: list[TensorTrain]) -> Floats:
            def values(points: Floats) -> Floats:
                nearest = [
                    np.searchsorted(g[1:] / 2 + g[:-1] / 2, a) for g, a in zip(grid, points.T)
                ]
                return np.column_stack([each.evaluate(np.column_stack(nearest)) for each in trains])

            return self._shares(values)

        draws = zip(*(some_draws(model, grid) for model in self.surrogate.models))
        return np.std([of(list(map(TensorTrain, trains))) for trains in draws], axis=0, ddof=1)
