"""Planning the chains, running them, and predicting from their draws."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import skew

from sktt._bayesian.gibbs import Draw, chain_ranks, run_chain, with_identity
from sktt._bayesian.level_prior import LevelPrior
from sktt._bayesian.likelihood import Likelihood
from sktt._fitting.costs import Costs, working_memory
from sktt._kernels.chain import evaluate
from sktt._utils.memory import require_memory
from sktt._utils.state import stored
from sktt._utils.typing import Cores, Floats, Ints

MOST_DRAWS, MOST_BYTES = 360, 64 * 2**20
_HIGHEST_RANK, _LOWEST_RANK = 16, 4
_ENOUGH_SWEEPS, _FEWEST_SWEEPS, _MOST_SWEEPS = 70, 16, 200
_FEWEST_FOR_PILOT = 100
# The mean of chains with different orders is better than any one model among them, so their full
# spread overstates its error: 90% intervals covered up to 94% on the measured tables.
_SPREAD_SHARE = 0.8


@dataclass(frozen=True)
class Plan:
    orders: list[Ints]
    rank: int
    n_sweeps: int
    n_draws: int


def make_plan(
    shape: list[int],
    n_samples: int,
    n_chains: int,
    rank: int | None,
    n_sweeps: int | None,
    rng: np.random.Generator,
) -> Plan:
    """Spend an effort that grows with the samples: on the rank first, then on longer chains."""
    d = len(shape)
    orders: list[Ints] = [np.arange(d), *(rng.permutation(d) for _ in range(n_chains - 1))]
    shapes = [[shape[k] for k in order] for order in orders]
    budget = 1e9 * min(0.012 * n_samples, 0.3 * n_samples**0.55) * n_chains / 11

    def affordable_sweeps(rank: int) -> float:
        costs = [Costs(each, chain_ranks(each, rank)[1:-1], n_samples).als for each in shapes]
        return budget / (sum(costs) + 3e5 * (d + 1) * n_chains)

    if rank is None:
        candidates = range(_HIGHEST_RANK, _LOWEST_RANK, -2)
        rank = next((r for r in candidates if affordable_sweeps(r) >= _ENOUGH_SWEEPS), _LOWEST_RANK)
    largest = max((chain_ranks(each, rank)[1:-1] for each in shapes), key=lambda r: sum(r))
    require_memory(
        working_memory(shapes[0], largest, n_samples, 1), f"A chain of rank {rank}", "Lower rank."
    )
    if n_sweeps is None:
        fewest = max(_FEWEST_SWEEPS, min(n_samples // 5, _ENOUGH_SWEEPS))
        n_sweeps = int(np.clip(affordable_sweeps(rank), fewest, _MOST_SWEEPS))
    per_round = 4 * n_chains * (sum(shape) + d) * max(largest, default=1) ** 2
    return Plan(
        orders, rank, n_sweeps, max(1, min(MOST_DRAWS // n_chains, MOST_BYTES // per_round))
    )


@dataclass(frozen=True)
class Queries:
    """Rows to predict. A code past a column's levels counts into its `positions`, if numeric."""

    codes: Ints
    positions: list[Floats | None]


@stored("posterior")
@dataclass(frozen=True)
class Posterior:
    priors: list[LevelPrior]
    draws: list[Draw]

    def cores(
        self, draw: Draw, positions: list[Floats | None], cache: dict[tuple[int, int], Floats]
    ) -> Cores:
        """The draw's train on the known levels, followed by the positions or the unseen level."""
        cores = []
        for k, single, option in zip(draw.order.tolist(), draw.deviations, draw.options):
            between, deviations = positions[k], single.astype(float)
            if between is None:
                deviations[-1] += deviations[:-1].sum(axis=0) / len(deviations)
            elif len(between):
                if (k, option) not in cache:
                    cache[k, option] = self.priors[k].interpolation(option, between)
                extra = np.tensordot(cache[k, option], deviations, 1)
                deviations = np.concatenate([deviations[:-1], extra])
            cores.append(with_identity(deviations))
        return cores

    def latent(
        self, queries: Queries, n_threads: int, chosen: Ints | None = None
    ) -> Iterator[tuple[Draw, Floats]]:
        cache: dict[tuple[int, int], Floats] = {}
        order, codes = None, queries.codes
        for draw in self.draws if chosen is None else [self.draws[each] for each in chosen]:
            if order is None or (order != draw.order).any():
                order, codes = (
                    draw.order,
                    np.ascontiguousarray(queries.codes[:, draw.order], np.int32),
                )
            yield draw, evaluate(self.cores(draw, queries.positions, cache), codes, n_threads)

    def moments(self, queries: Queries, n_threads: int) -> tuple[Floats, Floats]:
        """The mean and variance of a new measurement, by Welford's running sums."""
        mean, squares = np.zeros((2, len(queries.codes)))
        for count, (draw, latent) in enumerate(self.latent(queries, n_threads), 1):
            value, variance = draw.likelihood.moments(latent, draw.noise)
            change = value - mean
            mean += change / count
            squares += _SPREAD_SHARE * change * (value - mean) + variance
        return mean, squares / len(self.draws)


def share_out(n_chains: int, candidates: list[Likelihood], errors: list[float]) -> list[Likelihood]:
    """The first candidate gets the chains that its rivals, the best first, do not take from it."""
    taken: list[Likelihood] = []
    for error, rival in sorted(zip(errors[1:], candidates[1:]), key=lambda each: each[0]):
        share = np.interp(error / errors[0], [0.7, 0.9, 1.1], [1, 0.3, 0])
        taken = [rival] * round((n_chains - len(taken)) * share) + taken
    return candidates[:1] * (n_chains - len(taken)) + taken


def sample_posterior(
    indices: Ints,
    values: Floats,
    weights: Floats,
    priors: list[LevelPrior],
    plan: Plan,
    seed: int,
    n_jobs: int,
) -> Posterior:
    """The rows must come in random order."""
    seeds = np.random.SeedSequence(seed).spawn(len(plan.orders) + 1)

    def run(
        rows: slice, jobs: list[tuple[Likelihood, Ints, np.random.SeedSequence]], n_sweeps: int
    ) -> list[list[Draw]]:
        data = indices[rows], values[rows], weights[rows], priors
        return Parallel(n_jobs=n_jobs, prefer="threads")(
            delayed(run_chain)(*data, likelihood, order, plan.rank, n_sweeps, plan.n_draws, each)
            for likelihood, order, each in jobs
        )

    plain = Likelihood.for_values(values)
    likelihoods = [plain] * len(plan.orders)
    if len(values) >= _FEWEST_FOR_PILOT and plain.spread > 1e-9 * abs(plain.centre):
        # Short chains on part of the rows show whether another likelihood suits the rest better.
        rivals = [replace(plain, heavy_tailed=True)]
        if skew(values) > 1:
            rivals.append(Likelihood.for_values(values, logarithmic=True))
        n_held_out = min(len(values) // 5, 2000)
        jobs = [(each, plan.orders[0], seeds[-1]) for each in (plain, *rivals)]
        held_out = Queries(indices[:n_held_out], [None] * len(priors))
        errors = [
            np.abs(Posterior(priors, draws).moments(held_out, 1)[0] - values[:n_held_out]).mean()
            for draws in run(slice(n_held_out, None), jobs, max(1, plan.n_sweeps // 2))
        ]
        likelihoods = share_out(len(plan.orders), [plain, *rivals], errors)
    chains = run(slice(None), list(zip(likelihoods, plan.orders, seeds)), plan.n_sweeps)
    return Posterior(priors, [draw for chain in chains for draw in chain])
