"""Several guesses at a whole array: trains in several orders and scales, and plain baselines."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from sktt._arrays import kriging
from sktt._bayesian.gibbs import Chain, run_chain
from sktt._bayesian.level_prior import LevelPrior
from sktt._bayesian.likelihood import Likelihood
from sktt._bayesian.posterior import Slices
from sktt._bayesian.sampling import sweep_cost
from sktt._completion import TTCompletion
from sktt._kernels.threads import thread_count
from sktt._tensor_train.algebra import multiply_out
from sktt._utils.typing import Cores, Flags, Floats, Ints

#: A whole array: from all known entries if its argument is True, else without those held out.
Member = Callable[[bool], Floats]
_HIGHEST_RANK, _MOST_ORDERS, _MANY_ENTRIES = 48, 4, 10**6
_CHAIN_RANKS, _N_CHAINS, _N_SWEEPS, _N_DRAWS = (32, 24, 16, 8), 6, 60, 12
# In the nanoseconds of `sweep_cost`: per known entry, and in all.
_CHAIN_EFFORT, _MOST_CHAIN_EFFORT = 2e5, 1.5e10
_BACKFITTING_ROUNDS = 8


def _dense(cores: Cores, order: Ints) -> Floats:
    shape = [core.shape[1] for core in cores]
    return multiply_out(cores).reshape(shape).transpose(np.argsort(order))


def _means_along(values: Floats, known: Flags, modes: tuple[int, ...]) -> Floats:
    counts = known.sum(modes, keepdims=True)
    return np.where(known, values, 0).sum(modes, keepdims=True) / np.maximum(counts, 1)


def _sum_of_means(values: Floats, known: Flags, terms: list[tuple[int, ...]]) -> Floats:
    """Each term is a mean along some modes, of what the others leave."""
    fitted = np.full(values.shape, values[known].mean())
    for modes in terms * (_BACKFITTING_ROUNDS if len(terms) > 2 else 1):
        fitted += _means_along(values - fitted, known, modes)
    return fitted


def _interpolated(values: Floats, known: Flags, k: int, spacing: Floats) -> Floats:
    order = np.argsort(spacing)
    lines, seen = np.moveaxis(values, k, -1)[..., order], np.moveaxis(known, k, -1)[..., order]
    # One call serves all lines, laid end to end so far apart that each end keeps its own value.
    places = spacing[order] + 1e3 * np.arange(seen.size // len(order)).reshape(*seen.shape[:-1], 1)
    filled = np.interp(places, places[seen], lines[seen])[..., np.argsort(order)]
    plain = _sum_of_means(values, known, [tuple(m for m in range(values.ndim) if m != k)])
    return np.where(known.any(k, keepdims=True), np.moveaxis(filled, -1, k), plain)


@dataclass
class Members:
    """`values` has NaN in its holes, and a root mean square of about 1."""

    values: Floats
    held_out: Flags
    spacings: list[Floats]
    seed: int
    params: dict[str, Any]

    def known(self, is_final: bool) -> Flags:
        return ~np.isnan(self.values) & (is_final | ~self.held_out)

    @cached_property
    def _samples(self) -> tuple[Ints, Floats]:
        """Those held out come first."""
        indices = np.vstack([np.argwhere(self.held_out), np.argwhere(self.known(False))])
        return indices.astype(np.int32), self.values[tuple(indices.T)]

    @cached_property
    def _power(self) -> float:
        """Counts and amounts scatter more where they are large, and their roots much less so."""
        values = self._samples[1]
        return 0.5 if 0 <= values.min() < np.median(values) / 2 + 1e-300 else 1.0

    def _orders(self) -> list[Ints]:
        """Up to reversal, the given one first."""
        d, rng = self.values.ndim, np.random.default_rng(self.seed)
        found = [np.arange(d), *(rng.permutation(d) for _ in range(30))]
        distinct = dict.fromkeys(tuple(each[:: 1 if each[0] < each[-1] else -1]) for each in found)
        most = _MOST_ORDERS if len(self._samples[1]) < _MANY_ENTRIES else 1
        return list(map(np.array, distinct))[:most]

    def train(self, order: Ints, power: float = 1.0) -> Member:
        indices, values = self._samples
        model = TTCompletion(
            max_rank=_HIGHEST_RANK, shape=[self.values.shape[k] for k in order], **self.params
        )
        is_held_out = np.arange(len(values)) < self.held_out.sum()
        trains = model._trial_and_final(indices[:, order], values**power, is_held_out)
        if power == 1:
            return lambda is_final: _dense(trains[is_final], order)
        return lambda is_final: np.maximum(_dense(trains[is_final], order), 0) ** (1 / power)

    def other_trains(self) -> Iterator[Member]:
        for order in self._orders()[self._power == 1 :]:
            yield self.train(order, self._power)

    def _mean_of(
        self, priors: list[LevelPrior], chains: tuple[Chain, Chain], is_final: bool
    ) -> Floats:
        chain, total = chains[is_final], np.zeros(self.values.shape)
        slices = Slices(
            priors, [np.arange(n) for n in self.values.shape], [np.empty(0)] * total.ndim
        )
        for draw in range(len(chain)):
            values = chain.likelihood.to_values(_dense(slices.cores(chain, draw), chain.order))
            total += values if self._power == 1 else np.maximum(values, 0) ** (1 / self._power)
        return total / len(chain)

    def chains(self) -> list[Member]:
        """They learn which modes are smooth, and which levels act alike."""
        (indices, values), shape = self._samples, self.values.shape
        orders = [each[::step] for step in (1, -1) for each in self._orders()] * _N_CHAINS
        orders, budget = orders[:_N_CHAINS], min(_CHAIN_EFFORT * len(values), _MOST_CHAIN_EFFORT)

        def cost(rank: int) -> float:
            costs = [sweep_cost([shape[k] for k in each], rank, len(values)) for each in orders]
            return _N_SWEEPS * sum(costs)

        rank = next((each for each in _CHAIN_RANKS if cost(each) <= max(budget, 3e8)), None)
        if rank is None:
            return []
        priors = [LevelPrior(len(each), [each] * (len(each) > 2)) for each in self.spacings]
        values = values**self._power
        data = indices, values, np.ones(len(values)), priors
        likelihood = Likelihood(centre=float(values.mean()), spread=float(values.std()))
        settings = slice(int(self.held_out.sum())), rank, _N_SWEEPS, _N_DRAWS
        found = Parallel(thread_count(self.params.get("n_threads")), prefer="threads")(
            delayed(run_chain)(*data, likelihood, order, *settings, seed)
            for order, seed in zip(orders, np.random.SeedSequence(self.seed).spawn(_N_CHAINS))
        )
        return [partial(self._mean_of, priors, each) for each in found]

    def _terms(self) -> tuple[list[tuple[int, ...]], list[tuple[int, ...]]]:
        """The modes to average along: each alone, and all but each."""
        modes = range(self.values.ndim)
        return [(k,) for k in modes], [tuple(m for m in modes if m != k) for k in modes]

    def plain(self) -> list[Member]:
        """Means along modes, and straight lines between neighbours."""
        terms = [[], *([each] for each in dict.fromkeys(sum(self._terms(), [])) if each)]
        methods = [partial(_sum_of_means, terms=each) for each in terms]
        methods += [
            partial(_interpolated, k=k, spacing=each) for k, each in enumerate(self.spacings)
        ]
        return [partial(self._baseline, each) for each in methods]

    def sums_and_kriging(self) -> list[Member]:
        along, within = self._terms()
        methods = [
            partial(_sum_of_means, terms=each)
            for each in (within, within + along)
            if len(along) > 1
        ]
        if kriging.is_affordable(self.values.shape):
            methods += [partial(self._kriged, terms=each) for each in ([], within)[: len(along)]]
        return [partial(self._baseline, each) for each in methods]

    def _kriged(self, values: Floats, known: Flags, terms: list[tuple[int, ...]]) -> Floats:
        trend = _sum_of_means(values, known, terms)
        return trend + kriging.kriged(np.where(known, values - trend, 0), known, self.spacings)

    def _baseline(self, method: Callable[[Floats, Flags], Floats], is_final: bool) -> Floats:
        return method(self.values, self.known(is_final))
