"""Candidates of low rank: trains in several orders of the modes, and Gibbs chains."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from joblib import Parallel, delayed

from sktt._array_filling.modes import seen_levels
from sktt._array_filling.task import Candidate, Task, undo_power
from sktt._bayesian.gibbs import run_chain
from sktt._bayesian.level_prior import LevelPrior
from sktt._bayesian.likelihood import Likelihood
from sktt._bayesian.posterior import Slices
from sktt._bayesian.sampling import sweep_cost
from sktt._completion import TTCompletion
from sktt._completion.levels import filler
from sktt._kernels.threads import thread_count
from sktt._tensor_train.algebra import multiply_out
from sktt._utils.typing import Cores, Floats, Ints

_HIGHEST_RANK, _MOST_ORDERS = 48, 4
# The eps_stop for time by sensors, where a train seldom has much of a share.
_HASTY = 0.05
# More samples than this cost time and memory, and tell a train of that rank little more.
_MOST_SAMPLES = 2 * 10**6
_CHAIN_RANKS, _N_CHAINS, _N_SWEEPS, _N_DRAWS = (32, 24, 16, 8), 6, 60, 12
# In the nanoseconds of `sweep_cost`: per known entry, at least, and at most.
_CHAIN_EFFORT, _LEAST_CHAIN_EFFORT, _MOST_CHAIN_EFFORT = 2e5, 3e8, 1.5e10


class Trains:
    """They see the array folded."""

    def __init__(self, task: Task) -> None:
        self.task, self.shape = task, task.layout.folded_shape
        self.n_held_out = int(task.held_out.sum())

    @cached_property
    def _samples(self) -> tuple[Ints, Floats]:
        """Those held out come first."""
        task, rest = self.task, np.flatnonzero(self.task.known(False))
        if len(rest) > _MOST_SAMPLES:
            rest = rest[
                np.random.default_rng(task.seed).random(len(rest)) < _MOST_SAMPLES / len(rest)
            ]
        places = np.append(np.flatnonzero(task.held_out), rest)
        indices = np.column_stack(np.unravel_index(places, self.shape)).astype(np.int32)
        return indices, task.values.ravel()[places]

    @cached_property
    def orders(self) -> list[Ints]:
        """Up to reversal, the given one first."""
        d, rng = len(self.shape), np.random.default_rng(self.task.seed)
        found = [np.arange(d), *(rng.permutation(d) for _ in range(30))]
        distinct = dict.fromkeys(tuple(each[:: 1 if each[0] < each[-1] else -1]) for each in found)
        most = _MOST_ORDERS if 2 * len(self._samples[1]) < _MOST_SAMPLES else 1
        return list(map(np.array, distinct))[:most]

    def _dense(self, cores: Cores, order: Ints) -> Floats:
        array = multiply_out(cores).reshape([core.shape[1] for core in cores])
        return array.transpose(np.argsort(order)).reshape(self.task.values.shape)

    def train(self, order: Ints, power: float) -> Candidate:
        (indices, values), task = self._samples, self.task
        # Towards full rank a matrix is dear, and with time the spectral process does that better.
        is_series = len(self.shape) == 2 and task.layout.time is not None
        model = TTCompletion(
            max_rank=min(_HIGHEST_RANK, max(min(self.shape) // 6, 8))
            if is_series
            else _HIGHEST_RANK,
            shape=[self.shape[k] for k in order],
            eps_stop=_HASTY if is_series else TTCompletion().eps_stop,
            n_threads=task.n_threads,
            random_state=task.seed % 2**32,
        )
        is_held_out = np.arange(len(values)) < self.n_held_out
        trains = model._trial_and_final(indices[:, order], values**power, is_held_out)
        # The solver keeps a sample of every level, so it has seen those that are held out whole.
        known = task.known(False).reshape(self.shape)
        for at, k in enumerate(order):
            is_seen = seen_levels(known, k)
            core = trains[0][at]
            trains[0][at] = np.where(
                is_seen[:, None], core, filler(core, np.flatnonzero(is_seen), "mean")
            )
        return lambda is_final: undo_power(self._dense(trains[is_final], order), power)

    def chains(self) -> list[Candidate]:
        """Their mean, if affordable. They learn which modes are smooth and which levels alike."""
        (indices, values), shape, task = self._samples, self.shape, self.task
        orders = ([each[::step] for step in (1, -1) for each in self.orders] * _N_CHAINS)[
            :_N_CHAINS
        ]
        budget = np.clip(_CHAIN_EFFORT * len(values), _LEAST_CHAIN_EFFORT, _MOST_CHAIN_EFFORT)

        def cost(rank: int) -> float:
            costs = [sweep_cost([shape[k] for k in each], rank, len(values)) for each in orders]
            return _N_SWEEPS * sum(costs)

        rank = next((each for each in _CHAIN_RANKS if cost(each) <= budget), None)
        if rank is None:
            return []
        priors = [LevelPrior(len(a), [a] * (len(a) > 2)) for a in task.layout.folded_spacings]
        values = values**task.power
        data = indices, values, np.ones(len(values)), priors
        likelihood = Likelihood(centre=float(values.mean()), spread=float(values.std()))
        settings = slice(self.n_held_out), rank, _N_SWEEPS, _N_DRAWS
        found = Parallel(thread_count(task.n_threads), prefer="threads")(
            delayed(run_chain)(*data, likelihood, order, *settings, seed)
            for order, seed in zip(orders, np.random.SeedSequence(task.seed).spawn(_N_CHAINS))
        )
        slices = Slices(priors, list(map(np.arange, shape)), [np.empty(0)] * len(shape))

        def mean(is_final: bool) -> Floats:
            total, chains = np.zeros(task.values.shape), [each[is_final] for each in found]
            for chain in chains:
                for draw in range(len(chain)):
                    latent = self._dense(slices.cores(chain, draw), chain.order)
                    total += undo_power(chain.likelihood.to_values(latent), task.power)
            return total / sum(map(len, chains))

        return [mean]
