"""A fitted train of basis functions with its error bars, as a `Model`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sktt._gaussian_process.uncertainty import Uncertainty
from sktt._input.interval import Interval
from sktt._kernels.series import CompiledSeries
from sktt._kernels.threads import allowed_threads
from sktt._regressor.bases import EVERYWHERE, Basis, Fourier
from sktt._surrogate.domain import Domain
from sktt._surrogate.model import N_DRAWS, Version
from sktt._tensor_train import algebra, coefficients
from sktt._tensor_train.ordering import in_natural_order
from sktt._tensor_train.search import largest_entries
from sktt._utils.state import stored
from sktt._utils.typing import Cores, Floats, Ints

# The error bars have more functions than the train, and need so many nodes of their own.
_NODES_FOR_ERRORS = 12


@stored("series model")
@dataclass(frozen=True)
class SeriesModel:
    """Core k is that of column ``order[k]``. The lists go by column, with None for labels."""

    cores: Cores
    order: Ints
    bases: list[Basis]
    bounds: list[Interval | None]
    reaches: list[tuple[float, float] | None]
    #: None if all points had one mean, about which repeats `scatter`. That is NaN in format 1.
    uncertainty: Uncertainty | None
    scatter: float

    def size(self, k: int) -> int:
        """How many functions column k has."""
        return self.cores[self.order.tolist().index(k)].shape[1]

    def domain(self, k: int) -> Domain:
        basis, bounds = self.bases[k], self.bounds[k]
        assert bounds is not None
        n_pieces, n_nodes = basis.pieces(self.size(k))
        edges = basis.interval.values(np.linspace(-1, 1, n_pieces + 1)[1:-1])
        n_nodes = max(n_nodes, _NODES_FOR_ERRORS // n_pieces)
        return Domain(bounds, edges, n_nodes, basis.interval, 1e-6)

    def reach(self, k: int) -> tuple[float, float]:
        return EVERYWHERE if isinstance(self.bases[k], Fourier) else self.reaches[k] or EVERYWHERE

    def _held(self, k: int, numbers: Floats) -> Floats:
        if isinstance(self.bases[k], Fourier):
            period = self.bases[k].interval
            return period.values((np.clip(period.points(numbers), -1e15, 1e15) + 1) % 2 - 1)
        return np.clip(numbers, *self.reach(k))

    def _within_reach(self, points: Floats) -> Floats:
        return np.column_stack([self._held(k, each) for k, each in enumerate(points.T)])

    @cached_property
    def _compiled(self) -> CompiledSeries:
        functions = [self.bases[k].compiled(self.size(k), self.reach(k)) for k in self.order]
        return CompiledSeries(self.cores, functions, self.order)

    def mean(self, points: Floats) -> Floats:
        return self._compiled.values(points, allowed_threads())

    rough_mean = mean

    def gradient(self, points: Floats) -> Floats:
        return self._compiled.gradients(points, allowed_threads())

    def _noise(self, count: int) -> Floats:
        if np.isnan(self.scatter):
            raise ValueError(
                "This model was fitted by an earlier sktt, without error bars. Fit it again."
            )
        return np.full(count, self.scatter)

    def moments(self, points: Floats) -> tuple[Floats, Floats]:
        if self.uncertainty is None:
            return self.mean(points), self._noise(len(points))
        return self.mean(points), self.uncertainty.variance(self._within_reach(points))

    def covariance(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        if self.uncertainty is None:
            return np.atleast_2d(np.cov(self.draws(points, rng)[0].T)), self._noise(len(points))
        return self.uncertainty.covariance(self._within_reach(points))

    def draws(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        mean = self.mean(points)
        if self.uncertainty is None:  # round-off breaks the ties
            return rng.normal(mean, 1e-9, (N_DRAWS, len(mean))), self._noise(len(points))
        errors, noise = self.uncertainty.draws(self._within_reach(points), N_DRAWS, rng)
        return mean + errors, noise

    def _on(self, grid: list[Floats], cores: Cores, order: Ints) -> Cores:
        return [
            self.bases[k].values(self._held(k, grid[k]), core.shape[1]) @ core
            for k, core in zip(order, cores)
        ]

    def train_on(self, grid: list[Floats]) -> Cores:
        ordered = in_natural_order(coefficients.as_index_train(self.cores), self.order)
        return self._on(grid, coefficients.as_coefficients(ordered), np.sort(self.order))

    def versions(self, grid: list[Floats], with_spread: bool) -> Iterator[Version]:
        cores = self._on(grid, self.cores, self.order)
        yield Version(cores, self.order, 1.0, 0.0)
        if with_spread and self.uncertainty is not None:
            frames = [basis.frame(len(basis.groups)) for basis in self.bases]
            errors = self.uncertainty.error_trains(frames, self.order)
            for each in errors:
                drawn = algebra.add(cores, self._on(grid, each, self.order))
                yield Version(drawn, self.order, 0.0, 1 / len(errors))

    def best(self, grid: list[Floats], count: int, sign: float) -> Ints:
        first, *rest = self._on(grid, self.cores, self.order)
        return largest_entries([sign * first, *rest], count)[0][:, np.argsort(self.order)]
