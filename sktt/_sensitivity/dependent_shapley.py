"""Estimate Shapley effects when the columns depend on each other, as some rows of them show.

The *worth* of a set of columns is the share of the variance that knowing them explains. It follows
from pairs of points x and x' that agree in these columns, and are otherwise drawn independently
(Song, Nelson and Staum 2016):

    worth(set)  =  1  -  mean((f(x) - f(x'))**2) / (2 * var(f)).

Here x is a row, and x' is its *partner* from `partners.py`. The Shapley effects are the d numbers,
one for each column, that sum to 1 and whose sums over the sets fit the worths best. That is a
least-squares problem, in which all sets of s columns together have the weight ``1 / (s * (d - s))``
(Lundberg and Lee 2017). It needs only a sample of the sets if they are too many.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sktt._input.levels import nearest_level
from sktt._sensitivity.grid_statistics import joint_draws
from sktt._sensitivity.partners import PartnerSampler
from sktt._surrogate import Surrogate
from sktt._tensor_train import TensorTrain
from sktt._utils.typing import Flags, Floats, Ints

#: Fewer rows than this are refused. The few donors of a partner would be much of the whole table,
#: and so say nothing about the rows that are like its own.
MIN_JOINT_ROWS = 20
# At most so many rows are used. Each set of columns costs a regression and a search among them all.
_MAX_ROWS = 5000
# The number of pairs over all sets. Each costs a prediction, and the error that comes from drawing
# them falls with the root of their number.
_N_PAIRS = 300_000
# About so many sets are used at most, with an equal allowance for each size. For d up to 10, all
# sets fit within it. For a larger d, those of the middle sizes are drawn at random.
_MAX_SETS = 2600
# However many columns there are, at least so many sets of each size are drawn.
_MIN_SETS_PER_SIZE = 2
# Posterior draws are trains on a grid of so many quantiles of each column, to which the points are
# rounded. A finer grid would follow the draws more closely, and make their cores larger.
_N_GRID_QUANTILES = 48


class _PointPairs(NamedTuple):
    """Pairs of points for each of many sets of columns. Those of one set follow each other."""

    #: Which columns are in each set, of shape (n_sets, d).
    sets: Flags
    #: The weight of each set in the least-squares problem, of shape (n_sets,).
    weights: Floats
    #: The number of pairs of each set, which is in proportion to its weight, of shape (n_sets,).
    counts: Ints
    #: The row that is the first point of each pair, of shape (n_pairs,).
    rows: Ints
    #: The second point of each pair, of shape (n_pairs, d). It agrees with the first in the set.
    partners: Floats


class DependentShapley:
    """The Shapley effects of a surrogate's outputs, if its columns are distributed like `points`.

    `points` have the shape (n, d). The pairs are drawn once, so that the estimate and all posterior
    draws share them, and differ only by the function.
    """

    def __init__(self, surrogate: Surrogate, points: Floats) -> None:
        self._surrogate = surrogate
        # With a fixed seed and sorted rows, the result does not depend on the order of the rows.
        rng = np.random.default_rng(0)
        self._points = rng.permutation(points[np.lexsort(points.T)])[:_MAX_ROWS]
        # A single column has all of the variance, and needs no pairs.
        self._pairs: _PointPairs | None = None
        if points.shape[1] > 1:
            self._pairs = _draw_pairs(self._points, np.array(surrogate.columns.is_label), rng)

    def effects(self) -> Floats:
        """Return the effects of the prediction, of shape (d, n_outputs)."""

        def predict(points: Floats) -> Floats:
            # The pairs are many. To save time, `rough_mean` uses only the last draw of each Gibbs
            # chain. For a `TTRegressor` it is the same as `mean`.
            return np.column_stack([model.rough_mean(points) for model in self._surrogate.models])

        return self._effects_of(predict)

    def posterior_stds(self) -> Floats:
        """Return the standard deviation of the effects over posterior draws, as (d, n_outputs)."""
        probabilities = np.linspace(0, 1, _N_GRID_QUANTILES)
        grid = [
            np.unique(np.quantile(column, probabilities, method="nearest"))
            for column in self._points.T
        ]
        effects_of_draws = []
        for draw in joint_draws(self._surrogate.models, grid):
            trains = [TensorTrain(cores) for cores in draw]
            effects_of_draws.append(self._effects_of(partial(_evaluate_nearest, trains, grid)))
        return np.std(effects_of_draws, axis=0, ddof=1)

    def _effects_of(self, model_values_at: Callable[[Floats], Floats]) -> Floats:
        """Return the effects (d, n_outputs) if the models have the values that a function gives.

        The function maps points (n, d) to values (n, n_models). A constant output has effects of 0.
        """
        # The offsets and units of the outputs change no share, so only the mixing is applied.
        mixing = self._surrogate.output_map.mixing
        values = model_values_at(self._points)
        variances = np.var(values @ mixing, axis=0)
        is_varying = variances > 0
        pairs = self._pairs
        if pairs is None:
            return is_varying[None].astype(float)

        squared_differences = ((model_values_at(pairs.partners) - values[pairs.rows]) @ mixing) ** 2
        first_pairs = np.cumsum(pairs.counts) - pairs.counts
        mean_squares = np.add.reduceat(squared_differences, first_pairs) / pairs.counts[:, None]
        worths = 1 - mean_squares / 2 / np.where(is_varying, variances, np.inf)
        return _fit_effects(pairs.sets, pairs.weights, worths) * is_varying


def _fit_effects(sets: Flags, weights: Floats, worths: Floats) -> Floats:
    """Return the effects (d, n_outputs) that sum to 1, and whose sums over `sets` fit the worths.

    `sets` have the shape (n_sets, d), `weights` (n_sets,), and `worths` (n_sets, n_outputs).
    """
    d = sets.shape[1]
    n_outputs = worths.shape[1]
    # These are the normal equations, with a last row for the sum and a last column for its Lagrange
    # multiplier.
    weighted_sets = sets.T * weights
    matrix = np.ones((d + 1, d + 1))
    matrix[:d, :d] = weighted_sets @ sets
    matrix[d, d] = 0
    right_sides = np.vstack([weighted_sets @ worths, np.ones(n_outputs)])
    effects = np.linalg.solve(matrix, right_sides)[:d]

    # No true effect is negative, but the estimate of a small one may be.
    effects = np.maximum(effects, 0)
    return effects / effects.sum(axis=0)


def _evaluate_nearest(trains: list[TensorTrain], grid: list[Floats], points: Floats) -> Floats:
    """Return the entries (n, n_trains) of trains on a grid that are nearest to `points` (n, d)."""
    indices = np.column_stack(
        [nearest_level(values, column) for values, column in zip(grid, points.T)]
    )
    return np.column_stack([train.evaluate(indices) for train in trains])


def _draw_pairs(points: Floats, is_label: Flags, rng: np.random.Generator) -> _PointPairs:
    """Choose sets of columns, and draw pairs for each. The rows of `points` (n, d) take turns."""
    n, d = points.shape
    sets, weights = _choose_sets(d, rng)
    counts = np.ceil(_N_PAIRS * weights / weights.sum()).astype(int)
    rows = np.arange(counts.sum()) % n
    rows_by_set = np.split(rows, np.cumsum(counts)[:-1])

    sampler = PartnerSampler(points, is_label)
    partners = [
        sampler.draw(rows_of_set, is_in_set, rng)
        for rows_of_set, is_in_set in zip(rows_by_set, sets)
    ]
    return _PointPairs(sets, weights, counts, rows, np.vstack(partners))


def _choose_sets(d: int, rng: np.random.Generator) -> tuple[Flags, Floats]:
    """Return distinct sets of 1 to d - 1 columns as masks (n_sets, d), and their weights.

    Each set comes with its complement, so only the sizes up to d / 2 have to be chosen.
    """
    sets = []
    weights = []
    for size in range(1, d // 2 + 1):
        small_sets = _sets_of_size(d, size, rng)
        sets += [small_sets, ~small_sets]
        # Sets of half the columns and their complements have one size, and share its weight.
        share_of_size = 0.5 if 2 * size == d else 1
        weight = share_of_size / (size * (d - size) * len(small_sets))
        weights.append(np.full(2 * len(small_sets), weight))

    # A set that has come up several times is kept once, with the sum of its weights.
    distinct_sets, position_of_set = np.unique(np.vstack(sets), axis=0, return_inverse=True)
    summed_weights = np.bincount(position_of_set.ravel(), np.concatenate(weights))
    return distinct_sets, summed_weights.astype(float)


def _sets_of_size(d: int, size: int, rng: np.random.Generator) -> Flags:
    """Return masks (n_sets, d) of all sets of `size` columns, or of random ones if they are many.

    The d sets of one column have the largest weight, and are always listed in full.
    """
    allowance = max(_MAX_SETS // d, _MIN_SETS_PER_SIZE)
    if math.comb(d, size) <= max(allowance, d):
        members_of_sets = itertools.combinations(range(d), size)
        return np.array([np.isin(range(d), members) for members in members_of_sets])
    first_columns = np.arange(d) < size
    return rng.permuted(np.tile(first_columns, (allowance, 1)), axis=1)
