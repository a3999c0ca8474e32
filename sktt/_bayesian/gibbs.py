"""One Gibbs chain over the cores.

Slice j of a core is the identity plus a deviation W[j]. With C the coupling of `LevelPrior`,

    W[:, a, b]  ~  Normal(0, inv(C) / (u[a] v[b])),      u, v  ~  Gamma
    y_p         ~  Normal(train at sample p, 1 / t_p),   t     ~  Gamma.

Given all else a slice is normal, with the matrix of ALS plus ``C[j, j] diag(kron(u, v))`` as its
precision. u, v and t are again Gamma, and C is Wishart. A sweep draws each of them in turn.
"""

from __future__ import annotations

from dataclasses import dataclass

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
_BURN_IN = 0.35


@stored("draw")
@dataclass(frozen=True)
class Draw:
    """One posterior sample. Core k stands for column ``order[k]``."""

    order: Ints
    likelihood: Likelihood
    #: float32, (n_levels + 1, left rank, right rank). The last is a draw from the prior, for
    #: levels that were not seen.
    deviations: list[Floats]
    #: The base kernel of each core.
    options: list[int]
    noise: float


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


def run_chain(
    indices: Ints,
    values: Floats,
    weights: Floats,
    priors: list[LevelPrior],
    likelihood: Likelihood,
    order: Ints,
    rank: int,
    n_sweeps: int,
    n_draws: int,
    seed: np.random.SeedSequence,
) -> list[Draw]:
    """Return up to `n_draws` draws, evenly spread over the sweeps after the burn-in."""
    rng = np.random.default_rng(seed)
    indices, shape = np.ascontiguousarray(indices[:, order]), [priors[k].n_levels for k in order]
    bonds = chain_ranks(shape, rank)
    states = [_CoreState(priors[k], a, b, rng) for k, a, b in zip(order, bonds, bonds[1:])]
    cores: Cores = [with_identity(each.shaped(each.deviations)) for each in states]
    latent, precisions, tails = likelihood.to_latent(values), 10 * weights, weights
    samples = Samples(Layout(indices, latent, precisions, shape, changing=True), 1)
    kept = set(np.linspace(n_sweeps - 1, _BURN_IN * (n_sweeps - 1), n_draws).round().tolist())
    draws = []
    with serial_blas():
        for sweep in range(n_sweeps):
            samples.layout.update(latent, precisions)
            samples.load(cores)
            for k in range(len(order))[:: 1 if sweep % 2 else -1]:
                states[k].draw(samples, k, rng)
            cores = samples.cores()
            fitted = evaluate(cores, indices, 1)
            if not likelihood.is_linear:
                latent = likelihood.draw_beyond_limits(values, fitted, precisions, rng)
            squares = (latent - fitted) ** 2
            precision = rng.standard_gamma(1 + len(values) / 2) / (1e-4 + tails @ squares / 2)
            if likelihood.heavy_tailed:
                rates = (STUDENT_FREEDOM + precision * weights * squares) / 2
                tails = weights * rng.standard_gamma((STUDENT_FREEDOM + 1) / 2, len(values)) / rates
            precisions = precision * tails
            if sweep in kept:
                # Student's t has a wider 90% interval than the normal of the same scale.
                noise = float(precision) ** -0.5 * (1.3 if likelihood.heavy_tailed else 1.0)
                draws.append(_snapshot(states, order, likelihood, noise, rng))
    return draws


def _snapshot(
    states: list[_CoreState],
    order: Ints,
    likelihood: Likelihood,
    noise: float,
    rng: np.random.Generator,
) -> Draw:
    deviations: list[Floats] = []
    for each in states:
        fresh = rng.standard_normal(each.deviations.shape[1]) / np.sqrt(each.precisions())
        deviations.append(each.shaped(np.vstack([each.deviations, fresh])).astype(np.float32))
    return Draw(order, likelihood, deviations, [each.levels.option for each in states], noise)
