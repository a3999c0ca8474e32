"""One output, as a weighted sum of independent models."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sktt._surrogate.model import ComponentModel
from sktt._tensor_train.search import largest_entries
from sktt._utils.memory import require_memory
from sktt._utils.typing import Cores, Floats, Ints


def side_by_side(trains: list[Cores]) -> Cores:
    """One train whose last bond is open, with an entry for each of `trains`."""
    sizes = np.sum([[core.shape for core in train] for train in trains], axis=0)
    sizes[:, 1], sizes[0, 0] = sizes[:, 1] // len(trains), 1
    require_memory(
        16 * int(sizes.prod(axis=1).sum()), "The train of all outputs", "Fit fewer outputs."
    )
    cores, corners = [np.zeros(size) for size in sizes], np.zeros(len(sizes) + 1, int)
    for train in trains:
        for core, part, left, right in zip(cores, train, corners, corners[1:]):
            core[left : left + len(part), :, right : right + part.shape[2]] = part
        corners[1:] += [part.shape[2] for part in train]
    return cores


@dataclass(frozen=True)
class OutputModel:
    """Its methods are those of a `ComponentModel`."""

    terms: list[tuple[float, ComponentModel]]
    #: The standard deviation of what no model holds.
    rest: float

    @classmethod
    def of(cls, factors: Floats, models: list[ComponentModel], rest: float = 0.0) -> OutputModel:
        terms = list(zip(factors.tolist(), models))
        return cls([term for term in terms if term[0]] or terms[:1], rest)

    def mean(self, points: Floats) -> Floats:
        return np.sum([factor * model.mean(points) for factor, model in self.terms], axis=0)

    def mean_and_variance(self, points: Floats) -> tuple[Floats, Floats]:
        mean, variance = np.zeros(len(points)), np.full(len(points), self.rest**2)
        for factor, model in self.terms:
            own, own_variance = model.mean_and_variance(points)
            mean, variance = mean + factor * own, variance + factor**2 * own_variance
        return mean, variance

    def covariance(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        total, noise = np.zeros((len(points),) * 2), np.zeros(len(points))
        for factor, model in self.terms:
            own, own_noise = model.covariance(points, rng)
            total, noise = total + factor**2 * own, noise + factor**2 * own_noise
        return total, noise

    def draws(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        total, noise = np.zeros(len(points)), np.zeros(len(points))
        for factor, model in self.terms:
            own, own_noise = model.draws(points, rng)
            total, noise = total + factor * rng.permutation(own), noise + factor**2 * own_noise
        return total, noise

    def best_indices(self, grid: list[Floats], count: int, sign: float) -> Ints:
        factors, models = zip(*self.terms)
        if len(models) == 1:
            return models[0].best_indices(grid, count, sign * (np.sign(factors[0]) or 1))
        *first, last = side_by_side([model.train_on(grid) for model in models])
        return largest_entries([*first, last @ (sign * np.array(factors)[:, None])], count)[0]

    moments = mean_and_variance  # SHIM
