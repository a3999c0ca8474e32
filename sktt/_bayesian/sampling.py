"""Planning the chains, running them, and judging them by the rows that they held out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import skew

from sktt._bayesian.gibbs import Chain, chain_ranks, run_chain
from sktt._bayesian.level_prior import MOST_COUPLED, LevelPrior
from sktt._bayesian.likelihood import Likelihood
from sktt._bayesian.posterior import GibbsPosterior, Slices
from sktt._kernels.dispatch import row_width
from sktt._utils.memory import require_memory
from sktt._utils.typing import Floats, Ints

MOST_DRAWS, MOST_BYTES = 360, 64 * 2**20
_HIGHEST_RANK, _LOWEST_RANK = 16, 4
_ENOUGH_SWEEPS, _FEWEST_SWEEPS, _MOST_SWEEPS = 40, 24, 200
# In the nanoseconds of `sweep_cost`, for 16 chains.
_BASE_BUDGET = 2.6e9
_FEWEST_FOR_PILOT = 100
# Each pair of chains holds out this share of the rows, and at most so many.
_HELD_OUT_SHARE, _MOST_HELD_OUT = 1 / 8, 375
# The draws that count have seen more rows and had longer to settle, which takes about this off.
_HINDSIGHT = 0.92


@dataclass(frozen=True)
class ChainPlan:
    orders: list[Ints]
    rank: int
    n_sweeps: int
    n_draws: int
    #: False if a sweep is so short that threads would only wait for the interpreter.
    is_worth_threads: bool


def sweep_cost(shape: list[int], rank: int, n_samples: int) -> float:
    """In about nanoseconds: by sample, by slice, for the coupling and the bases, and in Python."""
    bonds = chain_ranks(shape, rank)
    sizes, n = np.multiply(bonds[1:], bonds[:-1]), np.array(shape, float)
    coupled = np.minimum(n, MOST_COUPLED)
    by_slice = n * (1000 + sizes * (25 + 0.3 * coupled)) + 0.5 * coupled**3
    return float(np.sum(n_samples * (20 + 0.33 * sizes) + by_slice + 300 * sizes) + 6e4)


def make_plan(
    shape: list[int],
    n_samples: int,
    n_chains: int,
    rank: int | None,
    n_sweeps: int | None,
    rng: np.random.Generator,
) -> ChainPlan:
    """Spend an effort that grows with the samples: on the rank first, then on longer chains."""
    d = len(shape)
    orders: list[Ints] = [np.arange(d), *(rng.permutation(d) for _ in range(n_chains - 1))]
    shapes = [[shape[k] for k in order] for order in orders]
    budget = min(2.2e6 * n_samples, _BASE_BUDGET + 2.2e5 * n_samples)

    def affordable_sweeps(rank: int, budget: float) -> float:
        return budget * n_chains / 16 / sum(sweep_cost(each, rank, n_samples) for each in shapes)

    if rank is None:
        candidates = range(_HIGHEST_RANK, _LOWEST_RANK, -4)
        within = (r for r in candidates if affordable_sweeps(r, budget) >= _ENOUGH_SWEEPS)
        rank = next(within, _LOWEST_RANK)
    largest = max(max(chain_ranks(each, rank)) for each in shapes)
    needed = 8 * row_width(largest) * n_samples * (2 * d + 5) + 64 * sum(shape) * largest**2
    require_memory(needed, f"A chain of rank {rank}", "Lower rank.")
    if n_sweeps is None:
        fewest = max(_FEWEST_SWEEPS, min(n_samples // 5, _ENOUGH_SWEEPS))
        # Many rows narrow the posterior, so what they add to the budget buys rank, not length.
        affordable = affordable_sweeps(rank, min(budget, _BASE_BUDGET))
        n_sweeps = int(np.clip(affordable, fewest, _MOST_SWEEPS))
    per_round = 4 * n_chains * (sum(shape) + d) * largest**2
    n_draws = max(1, min(MOST_DRAWS // n_chains, MOST_BYTES // per_round))
    return ChainPlan(orders, rank, n_sweeps, n_draws, sweep_cost(shape, rank, n_samples) > 2e5)


def share_out(n_chains: int, candidates: list[Likelihood], errors: list[float]) -> list[Likelihood]:
    """The first candidate gets the chains that its rivals, the best first, do not take from it."""
    taken: list[Likelihood] = []
    for error, rival in sorted(zip(errors[1:], candidates[1:]), key=lambda each: each[0]):
        share = np.interp(error / errors[0], [0.7, 0.9, 1.1], [1, 0.3, 0])
        taken = [rival] * round((n_chains - len(taken)) * share) + taken
    return candidates[:1] * (n_chains - len(taken)) + taken


@dataclass(frozen=True)
class Sampled:
    posterior: GibbsPosterior
    #: Shape (2, n): two chains' errors at each of the first n rows, which neither had seen.
    errors: Floats


@dataclass(frozen=True)
class Sampler:
    """The rows must come in random order. `queries` gives some of the first, unbinned."""

    indices: Ints
    values: Floats
    weights: Floats
    queries: Callable[[slice], Slices]
    priors: list[LevelPrior]
    plan: ChainPlan
    n_jobs: int

    def _run(
        self,
        jobs: list[tuple[Likelihood, Ints, slice, np.random.SeedSequence]],
        first: int,
        n_sweeps: int,
    ) -> list[tuple[Chain, Chain]]:
        data = self.indices[first:], self.values[first:], self.weights[first:], self.priors
        return Parallel(n_jobs=self.n_jobs if self.plan.is_worth_threads else 1, prefer="threads")(
            delayed(run_chain)(*data, *job, self.plan.rank, n_sweeps, self.plan.n_draws, seed)
            for *job, seed in jobs
        )

    def _errors(self, chain: Chain, rows: slice, queries: Slices) -> Floats:
        return self.values[rows] - GibbsPosterior(self.priors, [chain]).moments(queries, 1)[0]

    def _likelihoods(self, below: float, seed: np.random.SeedSequence) -> list[Likelihood]:
        """Short chains on part of the rows show whether another likelihood suits better."""
        plain, n_chains = Likelihood.for_values(self.values), len(self.plan.orders)
        if len(self.values) < _FEWEST_FOR_PILOT or not plain.spread:
            return [plain] * n_chains
        candidates = [plain, replace(plain, heavy_tailed=True)]
        if skew(self.values) > 1:
            candidates.append(Likelihood.for_values(self.values, below=below))
        n_held_out = min(len(self.values) // 5, 2000)
        jobs = [(each, self.plan.orders[0], slice(0), seed) for each in candidates]
        chains = self._run(jobs, n_held_out, max(1, self.plan.n_sweeps // 2))
        rows = slice(n_held_out)
        queries = self.queries(rows)
        errors = [float(np.abs(self._errors(chain, rows, queries)).mean()) for _, chain in chains]
        return share_out(n_chains, candidates, errors)

    def sample(self, seed: int, below: float) -> Sampled:
        """`below` is as in `Likelihood.for_values`."""
        n, n_chains = len(self.values), len(self.plan.orders)
        *seeds, pilot_seed = np.random.SeedSequence(seed).spawn(n_chains + 1)
        size = min(max(1, int(_HELD_OUT_SHARE * n)), _MOST_HELD_OUT)
        n_folds = min(max(1, n_chains // 2), n // size, round(1 / _HELD_OUT_SHARE))
        folds = [slice(size * (c % n_folds), size * (c % n_folds + 1)) for c in range(n_chains)]
        jobs = list(zip(self._likelihoods(below, pilot_seed), self.plan.orders, folds, seeds))
        trials, chains = zip(*self._run(jobs, 0, self.plan.n_sweeps))
        queries = [self.queries(rows) for rows in folds[:n_folds]] * 2
        errors = list(map(self._errors, trials, folds, queries))
        both = [np.concatenate(part) for part in (errors[:n_folds], errors[-n_folds:])]
        return Sampled(GibbsPosterior(self.priors, list(chains)), _HINDSIGHT * np.array(both))
