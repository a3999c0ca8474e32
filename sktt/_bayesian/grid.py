"""The draws of a fitted model as trains on a grid, which is a list of numbers for each column.

Means, Sobol indices and optima are computed from trains. A draw of a chain with a linear likelihood
is one already. With a logarithm or a limit, a draw is a nonlinear function of a train. The mean of
all draws is no train of low rank either. `approximate_by_train` makes trains of these two.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sktt._bayesian.axes import Axes
from sktt._bayesian.gibbs import Chain
from sktt._bayesian.likelihood import Likelihood
from sktt._bayesian.posterior import GibbsPosterior, SliceSelection
from sktt._bayesian.process import RoundedProcess
from sktt._completion.fit import complete_quietly
from sktt._completion.options import CompletionOptions
from sktt._kernels.evaluation import evaluate
from sktt._kernels.threads import allowed_threads
from sktt._surrogate.model import WeightedTrain
from sktt._tensor_train.algebra import add, constant_train
from sktt._tensor_train.search import largest_entries
from sktt._tensor_train.train import TensorTrain
from sktt._utils.typing import Cores, Floats, Ints

#: A grid with up to this many entries is *small*, which means that all of them can be evaluated.
#: Of a larger grid, at least this many are sampled.
MAX_SMALL_GRID_SIZE = 50_000
#: Turning every draw into a train of its own is affordable on a grid that is smaller by this
#: factor.
_SIZE_DIVISOR_FOR_ALL_DRAWS = 5
#: Where it is not, about this many draws stand for all.
_N_THINNED_DRAWS = 20

#: The relative error to which the values on a small grid are compressed, far below any model's own.
_COMPRESSION_TOLERANCE = 1e-10
#: The rank of the train that is fitted to a sample of a large grid. It is the highest that a chain
#: has by default.
_FITTED_RANK = 16
#: The sample has so many entries for each level of the longest mode, which is more than twice the
#: number of unknowns in a slice of that rank.
_SAMPLES_PER_LEVEL = 600

#: In a search, each train proposes this many more entries than are wanted, because the best ones of
#: the mean need not be the very best of any one draw.
_N_SPARE_PROPOSALS = 200


def approximate_by_train(function: Callable[[Ints], Floats], shape: list[int]) -> Cores:
    """Return a train for a function that maps indices of shape (n, d) to n values.

    It is exact on a small grid, and otherwise completed from a random sample of the entries.
    """
    if math.prod(shape) <= MAX_SMALL_GRID_SIZE:
        dense = function(_all_indices(shape)).reshape(shape)
        return TensorTrain.from_dense(dense, tol=_COMPRESSION_TOLERANCE).cores

    rng = np.random.default_rng(0)
    n_samples = max(MAX_SMALL_GRID_SIZE, _SAMPLES_PER_LEVEL * max(shape))
    # All levels of a mode are sampled equally often.
    indices = np.column_stack([rng.permutation(n_samples) % n_levels for n_levels in shape])
    # The values are free of noise, so a quick solver with a faint penalty will do.
    options = CompletionOptions(
        rank=_FITTED_RANK, solver="adf", alpha=1e-4, eps_stop=0.03, n_threads=allowed_threads()
    )
    completion = complete_quietly(indices, function(indices), options)
    return completion.tensor.in_natural_order().cores


def points_at(grid: list[Floats], indices: Ints) -> Floats:
    """Return the points of the grid that have these indices. Both have the shape (n, d)."""
    return np.column_stack([numbers[levels] for numbers, levels in zip(grid, indices.T)])


@dataclass(frozen=True)
class GridTrains:
    """The parts of a fitted model, as `BayesianModel` describes them, as trains on one grid."""

    axes: Axes
    posterior: GibbsPosterior
    process: RoundedProcess | None
    #: The numbers of each column, in the order of the table.
    grid: list[Floats]

    def weighted_trains(self, *, with_std: bool) -> Iterator[WeightedTrain]:
        """Yield the trains to which a question is put, each with its weight in the answer.

        The draws of the chains give both the answer and its variance. The Gaussian processes give
        their mean for the answer and, if `with_std`, some draws about it for the variance.
        """
        yield from self._weighted_trains_of_chains()
        if self.process is not None:
            yield from self._weighted_trains_of_process(self.process, with_std=with_std)

    def promising_indices(self, count: int, sign: float) -> Ints:
        """Return indices (n, d) among which to seek the `count` best entries of the model's mean.

        The best are the highest if `sign` is 1, and the lowest if it is -1. A small grid is
        returned whole. On a large one, each of a few draws proposes its own best entries. It can do
        so by its latent values, since no likelihood reverses their order.
        """
        if self._size <= MAX_SMALL_GRID_SIZE:
            return _all_indices(self._shape)

        selection = self._select_slices()
        proposals = []
        for chain, draw in _thinned(self._draws_with_weight()):
            cores = selection.train_of_draw(chain, draw)
            proposals.append(_propose_entries(cores, chain.order, count, sign))
        if self.process is not None:
            cores = self.process.on_grid(self.process.cores, self.axes, self.grid)
            proposals.append(_propose_entries(cores, np.arange(len(self.grid)), count, sign))
        return np.unique(np.vstack(proposals), axis=0)

    @property
    def _shape(self) -> list[int]:
        return [len(numbers) for numbers in self.grid]

    @property
    def _size(self) -> int:
        return math.prod(self._shape)

    @property
    def _weight_of_chains(self) -> float:
        return 1.0 if self.process is None else 1 - self.process.weight

    def _select_slices(self) -> SliceSelection:
        return SliceSelection.for_columns(self.axes, self.posterior.priors, self.grid)

    def _draws_with_weight(self) -> list[tuple[Chain, int]]:
        """Return all draws of the chains, or none if the Gaussian processes have all the weight."""
        return self.posterior.list_draws() if self._weight_of_chains > 0 else []

    def _weighted_trains_of_chains(self) -> Iterator[WeightedTrain]:
        """Yield the expected measurement under each draw, or under a few if that is expensive."""
        draws = self._draws_with_weight()
        is_linear = all(chain.likelihood.is_linear for chain in self.posterior.chains)
        if not is_linear and self._size > MAX_SMALL_GRID_SIZE // _SIZE_DIVISOR_FOR_ALL_DRAWS:
            draws = _thinned(draws)

        selection = self._select_slices()
        for chain, draw in draws:
            latent = selection.train_of_draw(chain, draw)
            cores = _expected_measurement(latent, chain.likelihood, chain.noise_stds[draw])
            weight = self._weight_of_chains / len(draws)
            yield WeightedTrain(
                cores, chain.order, weight_in_mean=weight, weight_in_variance=weight
            )

    def _weighted_trains_of_process(
        self, process: RoundedProcess, *, with_std: bool
    ) -> Iterator[WeightedTrain]:
        """Yield the mean of the processes, held within the limits, and then any draws about it."""
        order = np.arange(len(self.grid))
        low, high = self.posterior.limits
        unlimited_mean = process.on_grid(process.cores, self.axes, self.grid)
        mean = _expected_measurement(unlimited_mean, Likelihood(low, high), noise_std=0.0)
        yield WeightedTrain(mean, order, weight_in_mean=process.weight, weight_in_variance=0.0)
        if not with_std:
            return

        error_trains = process.error_trains()
        weight = process.weight / len(error_trains)
        for error_train in error_trains:
            drawn = add(mean, process.on_grid(error_train, self.axes, self.grid))
            yield WeightedTrain(drawn, order, weight_in_mean=0.0, weight_in_variance=weight)


def _thinned(draws: list[tuple[Chain, int]]) -> list[tuple[Chain, int]]:
    """Return about `_N_THINNED_DRAWS` of the draws, spread evenly over the chains."""
    stride = max(1, len(draws) // _N_THINNED_DRAWS)
    return draws[::stride]


def _expected_measurement(latent: Cores, likelihood: Likelihood, noise_std: float) -> Cores:
    """Map a train of latent values to the train of the measurement's mean over the noise."""
    shape = [core.shape[1] for core in latent]
    if likelihood.is_linear:
        scaled = [likelihood.spread * latent[0], *latent[1:]]
        return add(scaled, constant_train(shape, likelihood.centre))

    def mean_measurement(indices: Ints) -> Floats:
        latent_values = evaluate(latent, np.ascontiguousarray(indices, np.int32), allowed_threads())
        means, _ = likelihood.mean_and_variance(latent_values, noise_std)
        return means

    return approximate_by_train(mean_measurement, shape)


def _propose_entries(cores: Cores, order: Ints, count: int, sign: float) -> Ints:
    """Return indices where `sign` times a train is highest: `count` of them and some to spare.

    Core k stands for column ``order[k]``, and the indices are in the order of the table.
    """
    signed = [sign * cores[0], *cores[1:]]
    indices, _ = largest_entries(signed, count + _N_SPARE_PROPOSALS)
    return indices[:, np.argsort(order)]


def _all_indices(shape: list[int]) -> Ints:
    """Return every index of a grid, with the shape (size, d), the last mode changing fastest.

    NumPy's own functions for this are limited in the number of modes.
    """
    strides = np.array([math.prod(shape[k + 1 :]) for k in range(len(shape))])
    flat_indices = np.arange(math.prod(shape))
    return flat_indices[:, None] // strides % shape
