"""Planning the chains, running them, and judging them by the rows that they held out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import skew

from sktt._bayesian.gibbs import Chain, run_chain
from sktt._bayesian.level_prior import LevelPrior
from sktt._bayesian.likelihood import Likelihood
from sktt._bayesian.planning import ChainPlan
from sktt._bayesian.planning import sweep_cost as sweep_cost  # SHIM
from sktt._bayesian.posterior import GibbsPosterior, SliceSelection
from sktt._utils.typing import Floats, Ints

_FEWEST_FOR_PILOT = 100
# Each pair of chains holds out this share of the rows, and at most so many.
_HELD_OUT_SHARE, _MOST_HELD_OUT = 1 / 8, 375
# The draws that count have seen more rows and had longer to settle, which takes about this off.
_HINDSIGHT = 0.92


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
    queries: Callable[[slice], SliceSelection]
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

    def _errors(self, chain: Chain, rows: slice, queries: SliceSelection) -> Floats:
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
