"""The chains and the Gaussian process together, at points of the table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktt._bayesian.grid import ModelGrid, as_train
from sktt._bayesian.level_prior import LevelPrior
from sktt._bayesian.ordered import Ordered
from sktt._bayesian.posterior import GibbsPosterior, SliceSelection
from sktt._bayesian.process import RoundedProcess
from sktt._kernels.series import CompiledSeries
from sktt._kernels.threads import allowed_threads
from sktt._surrogate.domain import Domain
from sktt._surrogate.model import N_DRAWS, Version
from sktt._utils.memory import row_batches
from sktt._utils.state import stored
from sktt._utils.typing import Cores, Floats, Ints

#: None for a column of labels, whose numbers are its level numbers already.
Axes = list[Ordered | None]
_ROWS_PER_BATCH = 8192


def slices_at(axes: Axes, priors: list[LevelPrior], columns: list[Floats]) -> SliceSelection:
    found = [
        (each.astype(np.intp), None) if axis is None else axis.locate(each)
        for axis, each in zip(axes, columns)
    ]
    return SliceSelection(
        priors, [codes for codes, _ in found], [positions for _, positions in found]
    )


def fractions(axes: Axes, columns: list[Floats]) -> list[Floats]:
    return [each if axis is None else axis.fractions(each) for axis, each in zip(axes, columns)]


@stored("bayesian model")
@dataclass(frozen=True)
class BayesianModel:
    axes: Axes
    posterior: GibbsPosterior
    process: RoundedProcess | None
    #: The variance among repeats of a row, which the chains do not see.
    scatter: float

    @property
    def share(self) -> float:
        """The process's."""
        return self.process.share if self.process else 0.0

    @property
    def limits(self) -> tuple[float, float]:
        likelihood = self.posterior.chains[0].likelihood
        return likelihood.low, likelihood.high

    def slices(self, columns: list[Floats]) -> SliceSelection:
        return slices_at(self.axes, self.posterior.priors, columns)

    def places(self, points: Floats) -> Floats:
        """The points as the process takes them."""
        return np.column_stack(fractions(self.axes, list(points.T)))

    def process_on(self, grid: list[Floats], cores: Cores) -> Cores:
        assert self.process is not None
        return self.process.on(fractions(self.axes, grid), cores)

    def domain(self, k: int) -> Domain:
        axis = self.axes[k]
        assert axis is not None
        return axis.domain()

    def reach(self, k: int) -> tuple[float, float]:
        return -np.inf, np.inf

    @cached_property
    def _compiled_process(self) -> CompiledSeries:
        assert self.process is not None
        return self.process.compiled(self.axes)

    def _of_process(self, points: Floats) -> Floats:
        return self._compiled_process.values(points, allowed_threads())

    def _moments(self, points: Floats, with_variance: bool) -> Floats:
        moments = np.zeros((2, len(points)))
        for rows in row_batches(len(points), _ROWS_PER_BATCH) if self.share < 1 else ():
            slices = self.slices(list(points[rows].T))
            moments[:, rows] = self.posterior.moments(slices, allowed_threads())
        moments *= 1 - self.share
        if self.process:
            moments[0] += self.share * np.clip(self._of_process(points), *self.limits)
            if with_variance:
                moments[1] += self.share * self.process.uncertainty.variance(self.places(points))
        return moments

    def mean(self, points: Floats) -> Floats:
        return self._moments(points, False)[0]

    def rough_mean(self, points: Floats) -> Floats:
        """The chains differ far more than the draws of one, so a draw of each will do."""
        chains = [each.only(len(each) - 1) for each in self.posterior.chains]
        return replace(self, posterior=GibbsPosterior(self.posterior.priors, chains)).mean(points)

    def moments(self, points: Floats) -> tuple[Floats, Floats]:
        mean, variance = self._moments(points, True)
        return mean, variance + self.scatter

    def covariance(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        draws, noise = self.draws(points, rng)
        return np.atleast_2d(np.cov(draws.T)), noise

    def train_on(self, grid: list[Floats]) -> Cores:
        on_grid = ModelGrid(self, grid)
        return as_train(on_grid.mean, on_grid.shape).cores

    def versions(self, grid: list[Floats], with_spread: bool) -> Iterator[Version]:
        return ModelGrid(self, grid).versions(with_spread)

    def best(self, grid: list[Floats], count: int, sign: float) -> Ints:
        return ModelGrid(self, grid).best(count, sign)

    def _from_chains(self, points: Floats, count: int, rng: np.random.Generator) -> list[Floats]:
        slices, draws, found = self.slices(list(points.T)), self.posterior.draws(), []
        for at in np.resize(rng.permutation(len(draws)), count):
            chain, draw = draws[at]
            noise = np.hypot(
                chain.noises[draw], chain.likelihood.latent_size(np.sqrt(self.scatter))
            )
            latent = slices.latent(chain.only(draw), allowed_threads())[0]
            found.append(chain.likelihood.to_values(rng.normal(latent, noise)))
        return found

    def _from_process(
        self, process: RoundedProcess, points: Floats, count: int, rng: np.random.Generator
    ) -> list[Floats]:
        places, mean = self.places(points), self._of_process(points)
        variance = process.uncertainty.variance(places)
        errors = np.array([process.evaluate(places, each) for each in process.error_trains()])
        # Random mixtures of the stored errors are new draws; noise makes up the rest.
        joint = np.minimum(np.mean(errors**2, axis=0), variance)
        errors *= np.sqrt(joint / (np.sum(errors**2, axis=0) + 1e-300))
        shared = rng.standard_normal((count, len(errors))) @ errors
        return list(
            np.clip(
                rng.normal(mean + shared, np.sqrt(variance - joint + self.scatter)), *self.limits
            )
        )

    def draws(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        slices, count = self.slices(list(points.T)), N_DRAWS
        found = [
            c.likelihood.moments(slices.latent(c, allowed_threads()), c.noises[:, None])
            for c in self.posterior.chains
        ]
        draws = np.concatenate([values for values, _ in found])
        noise = np.mean([np.broadcast_to(v, m.shape).mean(axis=0) for m, v in found], axis=0)
        n_process = round(self.share * count)
        draws = draws[np.resize(rng.permutation(len(draws)), count - n_process)]
        if self.process:
            errors, own = self.process.uncertainty.draws(self.places(points), count, rng)
            theirs = self._of_process(points) + errors[:n_process]
            draws = np.vstack([draws, np.clip(theirs, *self.limits)])
            noise = noise + self.share * (own - noise)
        return draws, noise + self.scatter

    def sample(self, points: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Measurements, of shape (n_points, count)."""
        n_process = int(self.share * count + rng.random()) if self.process else 0
        found = self._from_chains(points, count - n_process, rng)
        if self.process and n_process:
            found += self._from_process(self.process, points, n_process, rng)
        return rng.permutation(np.array(found)).T
