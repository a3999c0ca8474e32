"""One Gibbs chain over the cores.

Slice j of a core is the identity plus a deviation W[j]. With C the coupling of `LevelPrior`,

    W[:, a, b]  ~  Normal(0, inv(C) / (u[a] v[b])),      u, v  ~  Gamma
    y_p         ~  Normal(train at sample p, 1 / t_p),   t     ~  Gamma.

Given all else a slice is normal, with the matrix of ALS plus ``C[j, j] diag(kron(u, v))`` as its
precision. u, v and t are again Gamma, and C is Wishart. A sweep draws each of them in turn.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sktt._bayesian.level_prior import CouplingSampler, LevelPrior
from sktt._bayesian.likelihood import STUDENT_FREEDOM, Likelihood
from sktt._kernels.chain import evaluate
from sktt._kernels.gibbs import draw_core
from sktt._kernels.layout import Layout
from sktt._kernels.samples import Samples
from sktt._kernels.threads import serial_blas
from sktt._tensor_train.algebra import feasible_ranks
from sktt._utils.state import stored
from sktt._utils.typing import Cores, Floats, Ints

_SHAPE, _RATE = 2.0, 0.2
# A chain holds some rows out for the first half of its sweeps, and is tried on them late in that half.
_TRIAL_BEGINS, _TRIAL_ENDS, _DRAWS_BEGIN = 0.3, 0.5, 0.55
_TRIAL_DRAWS = 6


@stored("chain")
@dataclass(frozen=True)
class Chain:
    """Some posterior draws. Core k stands for column ``order[k]``."""

    order: Ints
    likelihood: Likelihood
    #: Per core, float32 of shape (n_draws, n_levels + 1, left rank, right rank). The last level is
    #: a draw from the prior, for those that were not seen.
    deviations: list[Floats]
    #: The base kernel of each draw and core, and the noise of each draw.
    options: Ints
    noises: Floats

    def __len__(self) -> int:
        return len(self.noises)


def with_identity(deviations: Floats) -> Floats:
    """The core, of shape (left rank, n, right rank), that some deviations stand for."""
    return (deviations + np.eye(*deviations.shape[1:])).transpose(1, 0, 2)


def chain_ranks(shape: list[int], rank: int) -> list[int]:
    # One more than the shape needs leaves room for the identity, and lets the chain mix.
    return [1, *(min(rank, r + 1) for r in feasible_ranks(shape, [rank] * (len(shape) - 1))), 1]


class _CoreState:
    def __init__(self, prior: LevelPrior, left: int, right: int, rng: np.random.Generator) -> None:
        self.deviations = 0.1 * rng.standard_normal((prior.n_levels, left * right))
        self.u: Floats = np.full(left, 3.0)
        self.v: Floats = np.full(right, 3.0)
        self.levels = CouplingSampler(prior)

    def precisions(self) -> Floats:
        return (self.u[:, None] * self.v).ravel()

    def shaped(self, deviations: Floats) -> Floats:
        return deviations.reshape(-1, len(self.u), len(self.v))

    def snapshot(self, rng: np.random.Generator) -> Floats:
        fresh = rng.standard_normal(self.deviations.shape[1]) / np.sqrt(self.precisions())
        return self.shaped(np.vstack([self.deviations, fresh])).astype(np.float32)

    def draw(self, samples: Samples, k: int, rng: np.random.Generator) -> None:
        deviations, coupling = self.deviations, self.levels.coupling
        draw_core(
            samples,
            k,
            deviations,
            coupling,
            self.precisions(),
            rng.standard_normal(deviations.shape),
        )
        coupled = deviations if coupling is None else coupling @ deviations
        sizes = self.shaped((deviations * coupled).sum(axis=0))[0] / 2
        half = len(deviations) / 2
        self.u = rng.standard_gamma(_SHAPE + half * len(self.v), len(self.u)) / (
            _RATE + sizes @ self.v
        )
        self.v = rng.standard_gamma(_SHAPE + half * len(self.u), len(self.v)) / (
            _RATE + self.u @ sizes
        )
        self.levels.draw(deviations * np.sqrt(self.precisions()), rng)


def _spread_out(n_sweeps: int, begin: float, end: float, count: int) -> set[int]:
    return set(np.linspace(end * (n_sweeps - 1), begin * (n_sweeps - 1), count).round().tolist())


def run_chain(
    indices: Ints,
    values: Floats,
    weights: Floats,
    priors: list[LevelPrior],
    likelihood: Likelihood,
    order: Ints,
    held_out: slice,
    rank: int,
    n_sweeps: int,
    n_draws: int,
    seed: np.random.SeedSequence,
) -> tuple[Chain, Chain]:
    """Return a few draws that have not seen the rows `held_out`, and up to `n_draws` that have."""
    rng = np.random.default_rng(seed)
    indices, shape = np.ascontiguousarray(indices[:, order]), [priors[k].n_levels for k in order]
    bonds = chain_ranks(shape, rank)
    states = [_CoreState(priors[k], a, b, rng) for k, a, b in zip(order, bonds, bonds[1:])]
    cores: Cores = [with_identity(each.shaped(each.deviations)) for each in states]
    latent, precisions, tails = likelihood.to_latent(values), 10 * weights, weights
    samples = Samples(Layout(indices, latent, precisions, shape, changing=True), 1)
    tried = _spread_out(n_sweeps, _TRIAL_BEGINS, _TRIAL_ENDS, _TRIAL_DRAWS)
    kept = _spread_out(n_sweeps, _DRAWS_BEGIN, 1, n_draws)
    trials, draws, counted = [], [], np.ones(len(values))
    with serial_blas():
        for sweep in range(n_sweeps):
            counted[held_out] = sweep > max(tried)
            samples.layout.update(latent, precisions * counted)
            samples.load(cores)
            for k in range(len(order))[:: 1 if sweep % 2 else -1]:
                states[k].draw(samples, k, rng)
            cores = samples.cores()
            fitted = evaluate(cores, indices, 1)
            if not likelihood.is_linear:
                latent = likelihood.draw_beyond_limits(values, fitted, precisions, rng)
            squares = (latent - fitted) ** 2
            precision = rng.standard_gamma(1 + counted.sum() / 2) / (
                1e-4 + counted * tails @ squares / 2
            )
            if likelihood.heavy_tailed:
                rates = (STUDENT_FREEDOM + precision * weights * squares) / 2
                tails = weights * rng.standard_gamma((STUDENT_FREEDOM + 1) / 2, len(values)) / rates
            precisions = precision * tails
            for wanted, found in (tried, trials), (kept, draws):
                if sweep in wanted:
                    # Student's t has a wider 90% interval than the normal of the same scale.
                    noise = float(precision) ** -0.5 * (1.3 if likelihood.heavy_tailed else 1.0)
                    found.append(
                        (
                            [each.snapshot(rng) for each in states],
                            [each.levels.option for each in states],
                            noise,
                        )
                    )
    return _as_chain(trials, order, likelihood), _as_chain(draws, order, likelihood)


def _as_chain(snapshots: list[Any], order: Ints, likelihood: Likelihood) -> Chain:
    deviations, options, noises = zip(*snapshots)
    return Chain(
        order,
        likelihood,
        list(map(np.array, zip(*deviations))),
        np.array(options),
        np.array(noises),
    )
