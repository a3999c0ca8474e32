"""Predicting from the chains' draws."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from sktt._bayesian.gibbs import Chain
from sktt._bayesian.level_prior import LevelPrior
from sktt._kernels.draws import evaluate_draws
from sktt._utils.state import stored
from sktt._utils.typing import Cores, Floats, Ints

# The mean of chains with different orders is better than any one model among them, so their full
# spread overstates its error: 90% intervals covered up to 94% on the measured tables.
_SPREAD_SHARE = 0.8


class SliceSelection:
    """The slices that some `codes` need: levels, and mixtures of them between and beyond.

    A code past a column's levels counts into its `positions`, or without them is an unseen label.
    """

    def __init__(
        self, priors: list[LevelPrior], codes: list[Ints], positions: list[Floats | None]
    ) -> None:
        self.needed, self.numbers = [], []
        for prior, column, between in zip(priors, codes, positions):
            is_used = np.bincount(column, minlength=prior.n_levels) > 0
            levels = np.flatnonzero(is_used[: prior.n_levels]).astype(np.int32)
            if between is None and len(is_used) == prior.n_levels:
                between = np.empty(0)
            self.needed.append((levels, prior.mixtures(between)))
            self.numbers.append((np.cumsum(is_used, dtype=np.int32) - 1)[column])

    @classmethod
    def for_all_levels(cls, priors: list[LevelPrior]) -> SliceSelection:
        codes = [np.arange(prior.n_levels) for prior in priors]
        return cls(priors, codes, [None] * len(priors))

    def train_of_draw(self, chain: Chain, draw: int) -> Cores:
        """A draw's train, for codes that are those of a grid."""
        cores = []
        for k, deviations, option in zip(chain.order, chain.deviations, chain.options[draw]):
            (levels, weights), stored = self.needed[k], deviations[draw].astype(float)
            slices = np.concatenate([stored[levels], np.tensordot(weights[option], stored, 1)])
            cores.append((slices[self.numbers[k]] + np.eye(*stored.shape[1:])).transpose(1, 0, 2))
        return cores

    cores = train_of_draw  # SHIM

    @cached_property
    def _indices(self) -> Ints:
        return np.column_stack(self.numbers)

    def latent(self, chain: Chain, n_threads: int) -> Floats:
        """For codes that are those of rows, the draws' values with shape (n_draws, n_rows)."""
        needed = [self.needed[k] for k in chain.order]
        indices = self._indices.take(chain.order, axis=1)
        options = chain.options.astype(np.int32, copy=False)
        return evaluate_draws(chain.deviations, options, needed, indices, n_threads)


@stored("posterior")
@dataclass(frozen=True)
class GibbsPosterior:
    priors: list[LevelPrior]
    chains: list[Chain]

    def draws(self) -> list[tuple[Chain, int]]:
        return [(chain, draw) for chain in self.chains for draw in range(len(chain))]

    @cached_property
    def _groups(self) -> list[list[Chain]]:
        return [list(chains) for _, chains in groupby(self.chains, lambda each: each.likelihood)]

    def moments(self, slices: SliceSelection, n_threads: int) -> tuple[Floats, Floats]:
        """The mean and variance of a new measurement. Sums run alike for any number of rows."""
        found, noises_by_group = [], []
        for chains in self._groups:
            latent = np.concatenate([slices.latent(chain, n_threads) for chain in chains])
            noises = np.concatenate([chain.noises for chain in chains])[:, None]
            values, variances = chains[0].likelihood.moments(latent, noises)
            found.append(values)
            noises_by_group.append(_total(variances))
        values = np.concatenate(found)
        mean = _total(values) / len(values)
        return mean, (_SPREAD_SHARE * _total((values - mean) ** 2) + sum(noises_by_group)) / len(
            values
        )


def _total(rows: Floats) -> Floats:
    """NumPy would sum a single column pairwise, and several in order."""
    return rows.sum(axis=0) if rows.shape[1] > 1 else rows.cumsum(axis=0)[-1]


Slices = SliceSelection  # SHIM
