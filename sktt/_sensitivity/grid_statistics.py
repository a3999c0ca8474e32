"""Marginals and variances of all outputs on a weighted grid, with their posterior uncertainty.

On a grid, each model of a surrogate is a few tensor trains, and a statistic is computed exactly for
each. A `WeightedTrain` has one weight in the mean of the results, which is the estimate, and one in
their scatter about it, which is the posterior variance. A Gibbs draw of a `BayesianTTRegressor`
counts in both. The prediction of a `TTRegressor` counts only in the mean, and its posterior draws
only in the variance. The same holds for any Gaussian processes that a Bayesian model mixes in.

The outputs are ``offset + unit * (model_values @ mixing)``, with the arrays of the surrogate's
`output_map`. A marginal is linear in the function, so it is mixed in the same way. A variance is
not: that of an output that mixes several models needs their covariances over the grid. If there is
such an output, all variances are those of the prediction, and not means over Gibbs draws.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sktt._sensitivity.variance_splits import VarianceSplit
from sktt._sensitivity.weighted_grid import WeightedGrid
from sktt._surrogate import Surrogate
from sktt._surrogate.model import ComponentModel
from sktt._surrogate.output import side_by_side
from sktt._tensor_train.algebra import mirror
from sktt._tensor_train.moments import Moments
from sktt._tensor_train.ordering import in_natural_order
from sktt._utils.typing import Cores, Floats, Ints

# The number of posterior draws of all models together from which a standard deviation is estimated.
# Each costs as much as the estimate itself, and 12 normal draws give it to about a fifth.
_N_JOINT_DRAWS = 12

# An array that is computed from one train. The arguments are the train's `Moments`, and for each
# column the position of its core in the train.
_TrainStatistic = Callable[[Moments, Ints], Floats]


class VarianceShares(NamedTuple):
    """The variance of each output and its parts, or the posterior standard deviations of these."""

    #: The variance over the square of the output's unit, of shape (n_outputs,).
    variance: Floats
    #: The parts of a `VarianceSplit` as shares of the variance, of shape (n_parts, n_outputs).
    shares: Floats


@dataclass(frozen=True)
class GridStatistics:
    """The statistics of a surrogate's outputs, if its columns vary independently over a grid.

    Each public method returns an estimate and its posterior standard deviation.
    """

    surrogate: Surrogate
    grid: WeightedGrid
    #: Whether the standard deviations are wanted. If not, they are returned but mean nothing.
    with_std: bool

    def marginal(self, kept_columns: list[int]) -> tuple[Floats, Floats]:
        """Return the mean over all but the `kept_columns`, and its std, in the user's units.

        Both have an axis for each kept column, in the order given, and a last one for the outputs.
        """

        def marginal_of_train(moments: Moments, core_of_column: Ints) -> Floats:
            return moments.marginal(core_of_column[kept_columns].tolist())

        means, stds = self._estimate_for_each_model(marginal_of_train)
        _, unit, mixing, _ = self.surrogate.output_map
        # The errors of the models are taken as independent.
        return self.surrogate.to_outputs(means), unit * np.sqrt(stds**2 @ mixing**2)

    def split_variance(self, split: VarianceSplit) -> tuple[VarianceShares, VarianceShares]:
        """Return each output's variance with the shares of a `split`, and the stds of them all."""
        models_per_output = np.count_nonzero(self.surrogate.output_map.mixing, axis=0)
        if models_per_output.max() <= 1:
            estimate, std = self._split_of_unmixed_outputs(split)
        else:
            estimate, std = self._split_of_mixed_outputs(split)
        return VarianceShares(estimate[0], estimate[1:]), VarianceShares(std[0], std[1:])

    def _split_of_unmixed_outputs(self, split: VarianceSplit) -> tuple[Floats, Floats]:
        """Do the work of `split_variance` if each output is a multiple of one model, or constant.

        Both results have the shape (1 + n_parts, n_outputs), with the variance in the first row.
        """
        mixing = self.surrogate.output_map.mixing
        # An output has the shares of its model. Only the variance changes, by the squared factor.
        # Multiplying by this mask (n_models, n_outputs) picks each output's model, or gives zeros.
        is_model_of_output = mixing != 0
        estimate, std = self._estimate_for_each_model(split.of_one_function) @ is_model_of_output
        squared_factors = np.sum(mixing**2, axis=0)
        estimate[0] *= squared_factors
        std[0] *= squared_factors
        return estimate, std

    def _split_of_mixed_outputs(self, split: VarianceSplit) -> tuple[Floats, Floats]:
        """Do the work of `split_variance` if some output is a combination of several models.

        The estimate is the split of the prediction, and the standard deviation is how far those of
        some posterior draws are from it. Both have the shape (1 + n_parts, n_outputs).
        """
        models = self.surrogate.models
        predictions = [model.train_on(self.grid.values) for model in models]
        estimate = self._split_of_trains(split, predictions)
        if not self.with_std:
            return estimate, np.zeros_like(estimate)
        draws = joint_draws(models, self.grid.values)
        splits_of_draws = np.array([self._split_of_trains(split, trains) for trains in draws])
        return estimate, np.sqrt(np.mean((splits_of_draws - estimate) ** 2, axis=0))

    def _split_of_trains(self, split: VarianceSplit, trains: list[Cores]) -> Floats:
        """Return the variances and shares (1 + n_parts, n_outputs), from each model's train."""
        # The joined train gives the models' values at its last bond, and the split needs them at
        # the first. So the train is reversed.
        mirrored_cores = mirror(side_by_side(trains))
        matrices = split.of_several_functions(mirrored_cores, self.grid.probabilities[::-1])

        # An output with the factors v has the variance v @ C @ v, and so for each part of C.
        mixing = self.surrogate.output_map.mixing
        table = np.sum((matrices @ mixing) * mixing, axis=1)
        variances = table[0]
        table[1:] /= np.where(variances > 0, variances, np.inf)  # A constant has shares of 0.
        return np.maximum(table, 0)  # Round-off can make a part negative.

    def _estimate_for_each_model(self, statistic: _TrainStatistic) -> Floats:
        """Return the estimates of a statistic and their stds, as an array (2, ..., n_models)."""
        by_model = np.array([self._estimate(model, statistic) for model in self.surrogate.models])
        return np.moveaxis(by_model, 0, -1)

    def _estimate(self, model: ComponentModel, statistic: _TrainStatistic) -> tuple[Floats, Floats]:
        """Return the weighted mean of a statistic over a model's trains, and its posterior std."""
        results = []
        weights = []
        for train in model.weighted_trains(self.grid.values, with_std=self.with_std):
            probabilities_by_core = [self.grid.probabilities[k] for k in train.order]
            core_of_column = np.argsort(train.order)
            results.append(statistic(Moments(train.cores, probabilities_by_core), core_of_column))
            weights.append((train.weight_in_mean, train.weight_in_variance))

        weights_in_mean, weights_in_variance = np.transpose(weights)
        mean = np.tensordot(weights_in_mean, results, axes=1)
        variance = np.tensordot(weights_in_variance, (results - mean) ** 2, axes=1)
        return mean, np.sqrt(variance)


def joint_draws(models: list[ComponentModel], grid: list[Floats]) -> list[list[Cores]]:
    """Return a few equally likely posterior draws, each a list with one train for each model.

    `grid` lists the values of each column, and core k of every train is that of column k. The
    models' trains are paired in the order in which they are listed, without shuffling. So
    Gibbs draws tend to be paired with Gibbs draws, and those of Gaussian processes with their like.
    """
    draws_by_model = [_equally_likely_draws(model, grid) for model in models]
    return [[draws[i] for draws in draws_by_model] for i in range(_N_JOINT_DRAWS)]


def _equally_likely_draws(model: ComponentModel, grid: list[Floats]) -> list[Cores]:
    """Return `_N_JOINT_DRAWS` of a model's trains, picked by their weights in the variance.

    Those weights are the probabilities of the posterior draws, and are 0 for a fitted train. Trains
    are picked at even steps of the cumulative weight, so one may come more than once.
    """
    trains = [
        train
        for train in model.weighted_trains(grid, with_std=True)
        if train.weight_in_variance != 0
    ]
    if not trains:  # The model has no draws, so its prediction stands for each.
        return [model.train_on(grid)] * _N_JOINT_DRAWS
    cumulative_weights = np.cumsum([train.weight_in_variance for train in trains])
    quantiles = (np.arange(_N_JOINT_DRAWS) + 0.5) / _N_JOINT_DRAWS
    positions = np.searchsorted(cumulative_weights / cumulative_weights[-1], quantiles)
    return [in_natural_order(trains[i].cores, trains[i].order) for i in positions]
