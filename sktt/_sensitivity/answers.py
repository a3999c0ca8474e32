"""Marginals and variances of all outputs, with their posterior deviations, on a weighted grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sktt._surrogate import Surrogate
from sktt._surrogate.model import ComponentModel
from sktt._surrogate.output import side_by_side
from sktt._tensor_train import algebra
from sktt._tensor_train.covariances import covariances, shapley_covariances
from sktt._tensor_train.moments import Moments
from sktt._tensor_train.ordering import in_natural_order
from sktt._utils.typing import Cores, Floats, Ints

_N_JOINT_DRAWS = 12


def some_draws(model: ComponentModel, grid: list[Floats]) -> list[Cores]:
    versions = [
        each for each in model.weighted_trains(grid, with_std=True) if each.weight_in_variance
    ]
    if not versions:
        return [model.train_on(grid)] * _N_JOINT_DRAWS
    shares = np.cumsum([each.weight_in_variance for each in versions])
    chosen = np.searchsorted(
        shares / shares[-1], (np.arange(_N_JOINT_DRAWS) + 0.5) / _N_JOINT_DRAWS
    )
    return [in_natural_order(versions[at].cores, versions[at].order) for at in chosen]


@dataclass(frozen=True)
class Answers:
    """Each is a pair, the answer and its deviation, with a last axis for the outputs."""

    surrogate: Surrogate
    grid: list[Floats]
    masses: list[Floats]
    with_spread: bool

    def _by_model(self, question: Callable[[Moments, Ints], Any]) -> Floats:
        """With a last axis for the models. `question` also gets each column's core."""
        found = []
        for model in self.surrogate.models:
            answers, shares = [], []
            for cores, order, *share in model.weighted_trains(self.grid, with_std=self.with_spread):
                moments = Moments(cores, [self.masses[k] for k in order])
                answers.append(question(moments, np.argsort(order)))
                shares.append(share)
            in_mean, in_spread = np.transpose(shares)
            mean = np.tensordot(in_mean, answers, 1)
            found.append((mean, np.sqrt(np.tensordot(in_spread, (answers - mean) ** 2, 1))))
        return np.moveaxis(np.array(found), 0, -1)

    def marginal(self, kept: list[int]) -> tuple[Floats, Floats]:
        """In the user's units. With no column kept, it is the mean."""
        means, stds = self._by_model(lambda each, at: each.marginal(at[kept].tolist()))
        _, unit, mixing, _ = self.surrogate.output_map
        return self.surrogate.to_outputs(means), unit * np.sqrt(stds**2 @ mixing**2)

    def variances(self, sobol: bool = False, pairs: bool = False) -> tuple[Floats, Floats]:
        """The variance over the squared unit, then any shares in the order of `covariances`."""

        def of_one(moments: Moments, at: Ints) -> Floats:
            if not sobol:
                return np.square([moments.std()])
            first, total, second = moments.sobol(pairs)
            couples = second[np.ix_(at, at)][np.triu_indices(len(at) * pairs, 1)]
            return np.concatenate([[moments.std() ** 2], first[at], total[at], couples])

        def of_all(cores: Cores, masses: list[Floats]) -> Floats:
            d, found = len(masses), covariances(cores, masses, sobol, pairs)
            if not sobol:
                return found
            table = np.zeros((d, d, *found.shape[1:]))
            table[np.triu_indices(d * pairs, 1)] = found[1 + 2 * d :]
            couples = table[::-1, ::-1].swapaxes(0, 1)[np.triu_indices(d * pairs, 1)]
            return np.vstack([found[:1], found[d:0:-1], found[2 * d : d : -1], couples])

        return self._shares(of_one, of_all)

    def shapley(self) -> tuple[Floats, Floats]:
        """The variance over the squared unit, and then each column's share."""

        def of_all(cores: Cores, masses: list[Floats]) -> Floats:
            found = shapley_covariances(cores, masses)
            return np.vstack([found[:1], found[:0:-1]])

        return self._shares(lambda each, at: np.append(each.std() ** 2, each.shapley()[at]), of_all)

    def _shares(
        self,
        of_one: Callable[[Moments, Ints], Floats],
        of_all: Callable[[Cores, list[Floats]], Floats],
    ) -> tuple[Floats, Floats]:
        """The variance, and then parts of it as shares.

        Outputs that mix several models need the covariances `of_all`. That gets the mirrored train
        of them all, whose columns come in reverse.
        """
        models, mixing = self.surrogate.models, self.surrogate.output_map.mixing
        if np.count_nonzero(mixing, axis=0).max() <= 1:
            mean, std = self._by_model(of_one) @ (mixing != 0)
            for each in mean, std:
                each[0] *= np.sum(mixing**2, axis=0)
            return mean, std

        def joint(trains: list[Cores]) -> Floats:
            matrices = of_all(algebra.mirror(side_by_side(trains)), self.masses[::-1])
            found = np.sum(matrices @ mixing * mixing, axis=1)
            found[1:] /= np.where(found[0] > 0, found[0], np.inf)
            return np.maximum(found, 0)

        mean = joint([model.train_on(self.grid) for model in models])
        if not self.with_spread:
            return mean, np.zeros_like(mean)
        draws = zip(*(some_draws(model, self.grid) for model in models))
        others = [joint(list(trains)) for trains in draws]
        return mean, np.sqrt(np.mean((others - mean) ** 2, axis=0))
