"""A posterior on a whole grid of parameter values."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from sktt._bayesian.gibbs import Draw
from sktt._bayesian.posterior import Posterior, Queries
from sktt._completion.estimator import TTCompletion
from sktt._kernels.chain import evaluate
from sktt._tensor_train.algebra import add, constant_train
from sktt._tensor_train.search import largest_entries, top
from sktt._tensor_train.train import TensorTrain
from sktt._utils.typing import Cores, Floats, Ints

#: Up to this many combinations, every one is evaluated.
SMALL_GRID = 50_000
_DRAWS_ON_LARGE_GRIDS = 20


def as_train(function: Callable[[Ints], Floats], shape: list[int], n_threads: int) -> TensorTrain:
    """A function of indices as a train: exactly on a small grid, and else fitted to a sample."""
    if math.prod(shape) <= SMALL_GRID:
        return TensorTrain.from_dense(function(_all_indices(shape)).reshape(shape), tol=1e-10)
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.permutation(max(SMALL_GRID, 600 * max(shape))) % n for n in shape])
    model = TTCompletion(16, solver="adf", alpha=1e-4, eps_stop=0.03, n_threads=n_threads)
    return model.fit(X, function(X)).tensor_train_


def _all_indices(shape: list[int]) -> Ints:
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    return np.arange(math.prod(shape))[:, None] // strides % shape


class PosteriorGrid:
    """`codes` and `positions` are those of `Queries`, column by column."""

    def __init__(
        self,
        posterior: Posterior,
        codes: list[Ints],
        positions: list[Floats | None],
        n_threads: int,
    ) -> None:
        self.posterior, self.codes, self.positions, self.n_threads = (
            posterior,
            codes,
            positions,
            n_threads,
        )
        self.shape = [len(each) for each in codes]
        self.is_small = math.prod(self.shape) <= SMALL_GRID

    def moments(self, indices: Ints) -> tuple[Floats, Floats]:
        codes = np.column_stack([each[at] for each, at in zip(self.codes, indices.T)])
        return self.posterior.moments(Queries(codes, self.positions), self.n_threads)

    def _latent(self, all_draws: bool) -> Iterator[tuple[Draw, Cores]]:
        draws, cache = self.posterior.draws, dict[tuple[int, int], Floats]()
        for draw in draws[:: 1 if all_draws else max(1, len(draws) // _DRAWS_ON_LARGE_GRIDS)]:
            cores = self.posterior.cores(draw, self.positions, cache)
            yield draw, [core[:, self.codes[k]] for core, k in zip(cores, draw.order)]

    def _response(self, draw: Draw, cores: Cores, indices: Ints) -> Floats:
        latent = evaluate(cores, np.ascontiguousarray(indices, np.int32), self.n_threads)
        return draw.likelihood.moments(latent, draw.noise)[0]

    def trains(self) -> Iterator[tuple[Cores, Ints]]:
        """The expected measurement under each draw, with the draw's order of the columns."""
        is_linear = all(draw.likelihood.is_linear for draw in self.posterior.draws)
        for draw, cores in self._latent(is_linear or math.prod(self.shape) <= SMALL_GRID // 5):
            shape, likelihood = [core.shape[1] for core in cores], draw.likelihood
            if likelihood.is_linear:
                scaled = [likelihood.spread * cores[0], *cores[1:]]
                yield add(scaled, constant_train(shape, likelihood.centre)), draw.order
            else:
                train = as_train(partial(self._response, draw, cores), shape, self.n_threads)
                yield train.cores, draw.order

    def best(self, count: int, sign: float) -> tuple[Ints, Floats, Floats]:
        """On a large grid, the candidates are what some of the draws consider best."""
        if self.is_small:
            candidates = _all_indices(self.shape)
        else:
            found = [
                largest_entries([sign * cores[0], *cores[1:]], count + 200)[0][
                    :, np.argsort(draw.order)
                ]
                for draw, cores in self._latent(False)
            ]
            candidates = np.unique(np.vstack(found), axis=0)
        mean, variance = self.moments(candidates)
        chosen = top(sign * mean, count)
        return candidates[chosen], mean[chosen], variance[chosen]
