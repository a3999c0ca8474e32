"""Predicting from the chains' draws."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sktt._bayesian.gibbs import Chain, with_identity
from sktt._bayesian.level_prior import LevelPrior
from sktt._kernels.chain import evaluate
from sktt._utils.state import stored
from sktt._utils.typing import Cores, Floats, Ints

# The mean of chains with different orders is better than any one model among them, so their full
# spread overstates its error: 90% intervals covered up to 94% on the measured tables.
_SPREAD_SHARE = 0.8


@dataclass(frozen=True)
class Queries:
    """Rows to predict. A code past a column's levels counts into its `positions`, if numeric."""

    codes: Ints
    positions: list[Floats | None]


class Interpolations:
    """The weights on a column's slices at its positions, by base kernel, made as they are needed."""

    def __init__(self, priors: list[LevelPrior], positions: list[Floats | None]) -> None:
        self.priors, self.positions = priors, positions
        self.known: dict[tuple[int, int], Floats] = {}

    def weights(self, k: int, option: int) -> Floats:
        if (k, option) not in self.known:
            self.known[k, option] = self.priors[k].interpolation(
                option, np.asarray(self.positions[k])
            )
        return self.known[k, option]

    def cores(self, chain: Chain, draw: int) -> Cores:
        """A draw's train on the known levels, followed by the positions or the unseen level."""
        cores = []
        for k, single, option in zip(
            chain.order.tolist(), chain.deviations, chain.options[draw].tolist()
        ):
            between, deviations = self.positions[k], single[draw].astype(float)
            if between is None:
                deviations[-1] += deviations[:-1].sum(axis=0) / len(deviations)
            elif len(between):
                extra = np.tensordot(self.weights(k, option), deviations, 1)
                deviations = np.concatenate([deviations[:-1], extra])
            cores.append(with_identity(deviations))
        return cores

    def latent(self, chain: Chain, draws: Ints, codes: Ints, n_threads: int) -> Floats:
        """The values of some draws' trains, with shape (n_draws, n_rows)."""
        ordered = np.ascontiguousarray(codes[:, chain.order], np.int32)
        return np.array([evaluate(self.cores(chain, draw), ordered, n_threads) for draw in draws])


@stored("posterior")
@dataclass(frozen=True)
class Posterior:
    priors: list[LevelPrior]
    chains: list[Chain]

    def draws(self) -> list[tuple[Chain, int]]:
        return [(chain, draw) for chain in self.chains for draw in range(len(chain))]

    def moments(self, queries: Queries, n_threads: int) -> tuple[Floats, Floats]:
        """The mean and variance of a new measurement, pooled chain by chain."""
        mean, squares = np.zeros((2, len(queries.codes)))
        count, slices = 0, Interpolations(self.priors, queries.positions)
        for chain in self.chains:
            latent = slices.latent(chain, np.arange(len(chain)), queries.codes, n_threads)
            values, variances = chain.likelihood.moments(latent, chain.noises[:, None])
            own = sum(values) / len(chain)
            change, count = own - mean, count + len(chain)
            mean += change * len(chain) / count
            spread = sum((values - own) ** 2) + len(chain) * change * (own - mean)
            squares += _SPREAD_SHARE * spread + sum(variances)
        return mean, squares / count
