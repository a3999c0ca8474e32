"""One Gibbs chain over the cores.

Slice j of a core is the identity plus a deviation W[j]. With C the coupling of `LevelPrior`,

    W[:, a, b]  ~  Normal(0, inv(C) / (u[a] v[b])),      u, v  ~  Gamma
    y_p         ~  Normal(train at sample p, 1 / t_p),   t     ~  Gamma.

Given all else a slice is normal, with the matrix of ALS plus ``C[j, j] diag(kron(u, v))`` as its
precision. u, v and t are again Gamma, and C is Wishart. A sweep draws each of them in turn.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sktt._bayesian.level_prior import CONFIDENCE, LevelPrior
from sktt._bayesian.likelihood import Likelihood, Noise
from sktt._kernels.gibbs import GibbsState
from sktt._kernels.threads import serial_blas
from sktt._tensor_train.algebra import feasible_ranks
from sktt._utils.state import stored
from sktt._utils.typing import Floats, Ints

_SHAPE, _RATE = 2.0, 0.2
# A chain holds some rows out during its burn-in, and is tried on them towards the end of it.
_TRIAL_BEGINS, _TRIAL_ENDS, _DRAWS_BEGIN = 0.25, 0.4, 0.45
_FIRST_PRECISION, _RISE = 0.1, 1e3
_TRIAL_DRAWS, _IGNORED = 6, 1e-8
_NUMBERS_AT_ONCE = 2**15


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

    def only(self, draw: int) -> Chain:
        one = slice(draw, draw + 1)
        deviations = [each[one] for each in self.deviations]
        return Chain(self.order, self.likelihood, deviations, self.options[one], self.noises[one])


class ChainResult(NamedTuple):
    trial: Chain
    final: Chain


def chain_ranks(shape: list[int], rank: int) -> list[int]:
    # One more than the shape needs leaves room for the identity, and lets the chain mix.
    return [1, *(min(rank, r + 1) for r in feasible_ranks(shape, [rank] * (len(shape) - 1))), 1]


def _spread_out(n_sweeps: int, begin: float, end: float, count: int) -> set[int]:
    return set(np.linspace(end * (n_sweeps - 1), begin * (n_sweeps - 1), count).round().tolist())


def _ceiling(progress: float) -> float:
    """On the precision of the noise. A chain that fits closely from the start stays overfitted."""
    return (
        _FIRST_PRECISION * _RISE ** (progress / _TRIAL_BEGINS)
        if progress < _TRIAL_BEGINS
        else np.inf
    )


def _random_numbers(state: GibbsState, rng: np.random.Generator) -> Iterator[tuple[Floats, ...]]:
    """For sweep after sweep, the first one backwards. Short ones are drawn for several at once."""
    count = 2 * max(1, min(5, _NUMBERS_AT_ONCE // (2 * state.n_normals)))
    shapes = np.tile(state.gamma_shapes[::-1], (count // 2, 1))
    while True:
        yield from zip(
            rng.standard_normal((count, state.n_normals)),
            rng.standard_gamma(shapes),
            rng.random((count, state.n_uniforms)),
        )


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
) -> ChainResult:
    """Return a few draws that have not seen the rows `held_out`, and up to `n_draws` that have."""
    rng = np.random.default_rng(seed)
    shape = [priors[k].n_levels for k in order]
    bonds = chain_ranks(shape, rank)
    start = 0.1 * rng.standard_normal(sum(map(math.prod, zip(shape, bonds, bonds[1:]))))
    kernels = [priors[k].base_kernels() for k in order]
    tried = _spread_out(n_sweeps, _TRIAL_BEGINS, _TRIAL_ENDS, _TRIAL_DRAWS)
    kept, last_tried = _spread_out(n_sweeps, _DRAWS_BEGIN, 1, n_draws), max(tried)
    snapshots, counted, noise = {}, np.ones(len(values)), Noise(likelihood, values, weights)
    with serial_blas():
        state = GibbsState(
            indices[:, order], shape, bonds, kernels, (_SHAPE, _RATE, CONFIDENCE), start
        )
        for sweep, randoms in zip(range(n_sweeps), _random_numbers(state, rng)):
            counted[held_out] = 1 if sweep > last_tried else _IGNORED
            damping = min(1, _ceiling(sweep / n_sweeps) / noise.precision)
            precisions = noise.precisions * counted * damping
            fitted = state.sweep(bool(sweep % 2), noise.latent, precisions, *randoms)
            noise.draw(fitted, counted, rng)
            if sweep in tried or sweep in kept:
                deviations = state.deviations.astype(np.float32)
                snapshots[sweep] = deviations, state.scales.copy(), state.options.copy(), noise.size

    def as_chain(sweeps: set[int]) -> Chain:
        deviations, scales, options, noises = map(
            np.array, zip(*(snapshots[sweep] for sweep in sorted(sweeps)))
        )
        return Chain(
            order, likelihood, _by_core(deviations, scales, shape, bonds, rng), options, noises
        )

    return ChainResult(as_chain(tried), as_chain(kept))


def _by_core(
    deviations: Floats, scales: Floats, shape: list[int], bonds: list[int], rng: np.random.Generator
) -> list[Floats]:
    """From a row per draw to `Chain.deviations`."""
    cores = []
    for n, left, right in zip(shape, bonds, bonds[1:]):
        core = np.empty((len(scales), n + 1, left, right), np.float32)
        core[:, :n] = deviations[:, : n * left * right].reshape(-1, n, left, right)
        precisions = scales[:, :left, None] * scales[:, None, left : left + right]
        core[:, n] = rng.standard_normal(precisions.shape) / np.sqrt(precisions)
        deviations, scales = deviations[:, n * left * right :], scales[:, left + right :]
        cores.append(core)
    return cores
