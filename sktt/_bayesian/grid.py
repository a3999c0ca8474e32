"""A posterior on a whole grid of parameter values."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from sktt._bayesian.gibbs import Chain
from sktt._bayesian.likelihood import Likelihood
from sktt._completion.estimator import TTCompletion
from sktt._kernels.chain import evaluate
from sktt._kernels.threads import allowed_threads
from sktt._surrogate.model import Version
from sktt._tensor_train.algebra import add, constant_train
from sktt._tensor_train.search import largest_entries, top
from sktt._tensor_train.train import TensorTrain
from sktt._utils.typing import Cores, Floats, Ints

if TYPE_CHECKING:
    from sktt._bayesian.model import BayesianModel

#: Up to this many combinations, every one is evaluated.
MAX_SMALL_GRID_SIZE = 50_000
SMALL_GRID = MAX_SMALL_GRID_SIZE  # SHIM
_DRAWS_ON_LARGE_GRIDS = 20


def as_train(function: Callable[[Ints], Floats], shape: list[int]) -> TensorTrain:
    """A function of indices as a train: exactly on a small grid, and else fitted to a sample."""
    if math.prod(shape) <= MAX_SMALL_GRID_SIZE:
        return TensorTrain.from_dense(function(_all_indices(shape)).reshape(shape), tol=1e-10)
    rng = np.random.default_rng(0)
    X = np.column_stack(
        [rng.permutation(max(MAX_SMALL_GRID_SIZE, 600 * max(shape))) % n for n in shape]
    )
    model = TTCompletion(16, solver="adf", alpha=1e-4, eps_stop=0.03, n_threads=allowed_threads())
    model._fit(X, function(X), None, warns="never")
    return model.tensor_train_


def _all_indices(shape: list[int]) -> Ints:
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    return np.arange(math.prod(shape))[:, None] // strides % shape


class ModelGrid:
    """`grid` lists each column's numbers."""

    def __init__(self, model: BayesianModel, grid: list[Floats]) -> None:
        self.model, self.grid = model, grid
        self.shape = [len(each) for each in grid]
        self.size = math.prod(self.shape)

    def mean(self, indices: Ints) -> Floats:
        points = np.column_stack([each[at] for each, at in zip(self.grid, indices.T)])
        return self.model.mean(points)

    def _draws(self, all_draws: bool) -> Iterator[tuple[Chain, float, Cores]]:
        """With its chain and its noise, each draw's latent train on the grid."""
        draws = self.model.posterior.draws() if self.model.share < 1 else []
        slices = self.model.slices(self.grid)
        stride = 1 if all_draws else max(1, len(draws) // _DRAWS_ON_LARGE_GRIDS)
        for chain, draw in draws[::stride]:
            yield chain, chain.noises[draw], slices.train_of_draw(chain, draw)

    def _measured(self, likelihood: Likelihood, noise: float, cores: Cores) -> Cores:
        """The expected measurement, for a latent train."""
        shape = [core.shape[1] for core in cores]
        if likelihood.is_linear:
            return add(
                [likelihood.spread * cores[0], *cores[1:]], constant_train(shape, likelihood.centre)
            )

        def response(indices: Ints) -> Floats:
            latent = evaluate(cores, np.ascontiguousarray(indices, np.int32), allowed_threads())
            return likelihood.moments(latent, noise)[0]

        return as_train(response, shape).cores

    def versions(self, with_spread: bool) -> Iterator[Version]:
        share, process = self.model.share, self.model.process
        is_linear = all(chain.likelihood.is_linear for chain in self.model.posterior.chains)
        all_draws = is_linear or self.size <= MAX_SMALL_GRID_SIZE // 5
        n_draws = len(self.model.posterior.draws())
        each = (1 - share) / len(
            range(0, n_draws, 1 if all_draws else max(1, n_draws // _DRAWS_ON_LARGE_GRIDS))
        )
        for chain, noise, cores in self._draws(all_draws):
            yield Version(self._measured(chain.likelihood, noise, cores), chain.order, each, each)
        if process:
            mean = self._measured(
                Likelihood(*self.model.limits), 0.0, self.model.process_on(self.grid, process.cores)
            )
            order = np.arange(len(self.shape))
            yield Version(mean, order, share, 0.0)
            for error in (errors := process.error_trains() if with_spread else []):
                yield Version(
                    add(mean, self.model.process_on(self.grid, error)),
                    order,
                    0.0,
                    share / len(errors),
                )

    def best(self, count: int, sign: float) -> Ints:
        """On a large grid, the candidates are what some of the draws consider best."""
        if self.size <= MAX_SMALL_GRID_SIZE:
            candidates = _all_indices(self.shape)
        else:
            trains = [(cores, chain.order) for chain, _, cores in self._draws(False)]
            if self.model.process:
                trains.append(
                    (
                        self.model.process_on(self.grid, self.model.process.cores),
                        np.arange(len(self.shape)),
                    )
                )
            found = [
                largest_entries([sign * cores[0], *cores[1:]], count + 200)[0][:, np.argsort(order)]
                for cores, order in trains
            ]
            candidates = np.unique(np.vstack(found), axis=0)
        return candidates[top(sign * self.mean(candidates), count)]
