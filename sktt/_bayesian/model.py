"""The fitted model of one response: the chains and the Gaussian processes together.

The model is a mixture. With the probability of its stacking weight the truth is what the Gaussian
processes say, and otherwise it is one of the draws of the chains.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktt._bayesian.axes import Axes, point_positions
from sktt._bayesian.grid import GridTrains, approximate_by_train, points_at
from sktt._bayesian.posterior import GibbsPosterior, SliceSelection
from sktt._bayesian.process import RoundedProcess
from sktt._kernels.series import CompiledSeries
from sktt._kernels.threads import allowed_threads
from sktt._surrogate.domain import Domain
from sktt._surrogate.model import N_DRAWS, WeightedTrain
from sktt._tensor_train.search import top_positions
from sktt._utils.memory import row_batches
from sktt._utils.state import stored
from sktt._utils.typing import Cores, Floats, Ints

#: So many points are predicted at once, which bounds the arrays that have a row for every draw.
_POINTS_PER_BATCH = 8192


@stored("bayesian model", keys={"repeat_variance": "scatter"})
@dataclass(frozen=True)
class BayesianModel:
    """Implements `ComponentModel`, the protocol through which a fitted regressor is questioned.

    Points have the shape (n_points, d). Results are in the units of the normalised response.
    """

    #: The levels of each numeric column.
    axes: Axes
    #: The draws of the chains.
    posterior: GibbsPosterior
    #: The Gaussian processes, or None if they have no weight.
    process: RoundedProcess | None
    #: The variance among repeated measurements at one point. The chains and the processes saw only
    #: the mean of such repeats, so it is added to their noise.
    repeat_variance: float

    @property
    def process_weight(self) -> float:
        """The stacking weight of the Gaussian processes. The chains have the rest."""
        return 0.0 if self.process is None else self.process.weight

    def domain(self, k: int) -> Domain:
        """Return the range over which questions integrate or search the numeric column k."""
        axis = self.axes[k]
        assert axis is not None
        return axis.domain()

    def reach(self, k: int) -> tuple[float, float]:
        """Return the range of column k beyond which the user is warned, which is everything.

        Beyond its levels the model extrapolates, with error bars that widen accordingly.
        """
        return -np.inf, np.inf

    def mean(self, points: Floats) -> Floats:
        """Return the posterior mean of a measurement at each point."""
        mean, _ = self._part_of_chains(points)
        if self.process is not None:
            mean += self._mean_part_of_process(points)
        return mean

    def rough_mean(self, points: Floats) -> Floats:
        """Return a cheaper mean, from only the last draw of each chain.

        The chains differ far more than the draws of one chain do, so little is lost.
        """
        last_draws = [chain.single_draw(len(chain) - 1) for chain in self.posterior.chains]
        thinned = replace(self, posterior=GibbsPosterior(self.posterior.priors, last_draws))
        return thinned.mean(points)

    def mean_and_variance(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance of a new measurement at each point.

        Both are weighted means of those of the chains and of the processes. The variance leaves out
        how far the two means are apart, so `draws` scatter somewhat more than it says.
        """
        mean, variance = self._part_of_chains(points)
        if self.process is not None:
            mean += self._mean_part_of_process(points)
            positions = point_positions(self.axes, points)
            variance += self.process.weight * self.process.uncertainty.variance(positions)
        return mean, variance + self.repeat_variance

    def covariance(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return the covariance of `draws` between the points, and the noise's variance at each."""
        draws, noise_variance = self.draws(points, rng)
        return np.atleast_2d(np.cov(draws.T)), noise_variance

    def draws(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return values that the noise-free response may have, and the variance of the noise.

        The values have the shape (N_DRAWS, n_points), and come from the chains and the processes in
        proportion to their weights. The variance has the shape (n_points,).
        """
        chain_draws, noise_variance = self._all_draws_of_chains(points)
        n_from_process = round(self.process_weight * N_DRAWS)
        draws = chain_draws[_choose_evenly(len(chain_draws), N_DRAWS - n_from_process, rng)]

        if self.process is not None:
            positions = point_positions(self.axes, points)
            errors, process_noise = self.process.uncertainty.draws(positions, N_DRAWS, rng)
            process_draws = self._mean_of_process(points) + errors[:n_from_process]
            draws = np.vstack([draws, self._within_limits(process_draws)])
            noise_variance = noise_variance + self.process.weight * (process_noise - noise_variance)
        return draws, noise_variance + self.repeat_variance

    def sample_measurements(self, points: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Return `count` joint draws of new measurements, noise included, as (n_points, count)."""
        n_from_process = 0
        if self.process is not None:
            # Rounding up or down at random gives the processes their weight even in a single draw.
            n_from_process = int(self.process.weight * count + rng.random())

        measurements = self._measurements_from_chains(points, count - n_from_process, rng)
        if self.process is not None and n_from_process > 0:
            measurements.extend(
                self._measurements_from_process(self.process, points, n_from_process, rng)
            )
        return rng.permutation(np.array(measurements)).T

    def train_on(self, grid: list[Floats]) -> Cores:
        """Return `mean` on a grid as a train, which is exact if the grid is small."""
        shape = [len(numbers) for numbers in grid]
        return approximate_by_train(lambda indices: self.mean(points_at(grid, indices)), shape)

    def weighted_trains(self, grid: list[Floats], *, with_std: bool) -> Iterator[WeightedTrain]:
        """Yield the trains on a grid over which an answer, and if asked its variance, is taken."""
        return self._trains_on(grid).weighted_trains(with_std=with_std)

    def best_indices(self, grid: list[Floats], count: int, sign: float) -> Ints:
        """Return the grid's indices (count, d) where `sign` times `mean` is highest, best first."""
        indices = self._trains_on(grid).promising_indices(count, sign)
        means = self.mean(points_at(grid, indices))
        return indices[top_positions(sign * means, count)]

    def _trains_on(self, grid: list[Floats]) -> GridTrains:
        return GridTrains(self.axes, self.posterior, self.process, grid)

    def _select_slices(self, points: Floats) -> SliceSelection:
        return SliceSelection.for_columns(self.axes, self.posterior.priors, list(points.T))

    def _within_limits(self, values: Floats) -> Floats:
        """Clip values from the processes to the limits of the response, which only chains know."""
        low, high = self.posterior.limits
        return np.clip(values, low, high)

    def _part_of_chains(self, points: Floats) -> Floats:
        """Return the chains' mean and variance times their weight, with the shape (2, n_points)."""
        moments = np.zeros((2, len(points)))
        weight = 1 - self.process_weight
        if weight > 0:
            for rows in row_batches(len(points), _POINTS_PER_BATCH):
                selection = self._select_slices(points[rows])
                moments[:, rows] = self.posterior.mean_and_variance(selection, allowed_threads())
            moments *= weight
        return moments

    def _mean_part_of_process(self, points: Floats) -> Floats:
        """Return the mean of the processes, held within the limits, times their weight."""
        return self.process_weight * self._within_limits(self._mean_of_process(points))

    def _mean_of_process(self, points: Floats) -> Floats:
        return self._compiled_process.values(points, allowed_threads())

    @cached_property
    def _compiled_process(self) -> CompiledSeries:
        assert self.process is not None
        return self.process.compile_mean(self.axes)

    def _all_draws_of_chains(self, points: Floats) -> tuple[Floats, Floats]:
        """Return each draw's expected measurement at each point, and the noise's mean variance.

        They have the shapes (n_draws, n_points) and (n_points,).
        """
        selection = self._select_slices(points)
        means_by_chain = []
        noise_by_chain = []
        for chain in self.posterior.chains:
            latent = selection.latent_values(chain, allowed_threads())
            means, variances = chain.likelihood.mean_and_variance(latent, chain.noise_stds[:, None])
            means_by_chain.append(means)
            noise_by_chain.append(np.broadcast_to(variances, means.shape).mean(axis=0))
        return np.concatenate(means_by_chain), np.mean(noise_by_chain, axis=0)

    def _measurements_from_chains(
        self, points: Floats, count: int, rng: np.random.Generator
    ) -> list[Floats]:
        """Return `count` arrays of shape (n_points,), each one draw of a chain with fresh noise."""
        selection = self._select_slices(points)
        draws = self.posterior.list_draws()
        measurements = []
        for chosen in _choose_evenly(len(draws), count, rng):
            chain, draw = draws[chosen]
            repeat_std = chain.likelihood.to_latent_std(np.sqrt(self.repeat_variance))
            noise_std = np.hypot(chain.noise_stds[draw], repeat_std)
            latent = selection.latent_values(chain.single_draw(draw), allowed_threads())[0]
            measurements.append(chain.likelihood.to_values(rng.normal(latent, noise_std)))
        return measurements

    def _measurements_from_process(
        self, process: RoundedProcess, points: Floats, count: int, rng: np.random.Generator
    ) -> Floats:
        """Return measurements of shape (count, n_points) that have the variance of the error bars.

        A random mixture of the process's error trains is a new draw of its error, with the right
        correlation between the points. Independent noise makes up the rest of the variance.
        """
        positions = point_positions(self.axes, points)
        total_variance = process.uncertainty.variance(positions)
        errors = np.array([process.evaluate(train, positions) for train in process.error_trains()])
        correlated_variance = np.minimum(np.mean(errors**2, axis=0), total_variance)

        # Scale the errors so that their sum with standard normal factors has just that variance.
        errors *= np.sqrt(correlated_variance / (np.sum(errors**2, axis=0) + 1e-300))
        correlated_errors = rng.standard_normal((count, len(errors))) @ errors

        means = self._mean_of_process(points) + correlated_errors
        noise_std = np.sqrt(total_variance - correlated_variance + self.repeat_variance)
        return self._within_limits(rng.normal(means, noise_std))


def _choose_evenly(n_available: int, count: int, rng: np.random.Generator) -> Ints:
    """Return `count` random numbers below `n_available`, repeating none until all have come up."""
    return np.resize(rng.permutation(n_available), count)
