"""The fitted model of one response: a train of basis functions, with its error bars."""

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
from sktt._surrogate.model import N_DRAWS, WeightedTrain
from sktt._tensor_train import algebra
from sktt._tensor_train.coefficients import as_coefficients, as_index_train
from sktt._tensor_train.ordering import in_natural_order
from sktt._tensor_train.search import largest_entries
from sktt._utils.state import stored
from sktt._utils.typing import Cores, Floats, Ints

#: A column is integrated with about this many nodes at least. The draws of the error have more
#: functions than the train, and need them even where the train is constant.
_MIN_NODES_FOR_ERRORS = 12
#: A search for an optimum does not tell numbers apart that differ by this fraction of the bounds.
_RESOLUTION = 1e-6
#: Beyond this coordinate, a number has no digits left to say where in a period it lies.
_MAX_PERIODIC_COORDINATE = 1e15
#: The standard deviation of the draws of a constant model, which only serves to break their ties.
_TIE_BREAKING_STD = 1e-9


@stored("series model", keys={"repeat_variance": "scatter"})
@dataclass(frozen=True)
class SeriesModel:
    """Implements `ComponentModel`, the protocol through which a fitted regressor is questioned.

    Points have the shape (n_points, d). Results are in the units of the normalised response, and
    lack the offset of the fitted series, which the estimator adds.
    """

    #: The coefficients, each of shape (left rank, number of functions, right rank).
    cores: Cores
    #: Core i stands for column ``order[i]``.
    order: Ints
    #: The basis of each column. This list and the next two are in the order of the table.
    bases: list[Basis]
    #: The range of each column to which questions refer, or None for labels.
    bounds: list[Interval | None]
    #: The range of each column beyond which the model is constant, or None for labels.
    reaches: list[tuple[float, float] | None]
    #: The error bars. They are None if the response had the same mean at all points, and in a model
    #: that was stored in format 1.
    uncertainty: Uncertainty | None
    #: The variance among repeated measurements at one point, which stands in for missing error
    #: bars. It is NaN in a model of format 1.
    repeat_variance: float

    def n_functions(self, k: int) -> int:
        """Return how many basis functions column k has in the train."""
        position = self.order.tolist().index(k)
        return self.cores[position].shape[1]

    def domain(self, k: int) -> Domain:
        """Return the range of the numeric column k, with a rule to integrate the model over it."""
        basis = self.bases[k]
        bounds = self.bounds[k]
        assert bounds is not None
        n_pieces, nodes_per_piece = basis.integration_pieces(self.n_functions(k))
        inner_edges = np.linspace(-1, 1, n_pieces + 1)[1:-1]
        return Domain(
            bounds,
            breakpoints=basis.interval.denormalise(inner_edges),
            n_nodes=max(nodes_per_piece, _MIN_NODES_FOR_ERRORS // n_pieces),
            scale=basis.interval,
            resolution=_RESOLUTION,
        )

    def reach(self, k: int) -> tuple[float, float]:
        """Return the numbers of column k beyond which the model keeps its value at the edge."""
        reach = self.reaches[k]
        if reach is None or isinstance(self.bases[k], Fourier):
            return EVERYWHERE
        return reach

    def mean(self, points: Floats) -> Floats:
        """Return the prediction at each point."""
        return self._compiled.values(points, allowed_threads())

    #: The protocol's cheap approximation of the mean. A train is cheap enough as it is.
    rough_mean = mean

    def gradient(self, points: Floats) -> Floats:
        """Return the derivative of `mean` by each column, with the shape (n_points, d)."""
        return self._compiled.gradients(points, allowed_threads())

    def mean_and_variance(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the prediction, and the variance of a new measurement about it."""
        if self.uncertainty is None:
            return self.mean(points), self._variance_without_error_bars(len(points))
        return self.mean(points), self.uncertainty.variance(self._points_within_reach(points))

    def covariance(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return the function's covariance between the points, and the noise's variance at each."""
        if self.uncertainty is None:
            draws, noise_variance = self.draws(points, rng)
            return np.atleast_2d(np.cov(draws.T)), noise_variance
        return self.uncertainty.covariance(self._points_within_reach(points))

    def draws(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return values that the noise-free response may have, and the variance of the noise.

        They have the shapes (N_DRAWS, n_points) and (n_points,).
        """
        mean = self.mean(points)
        if self.uncertainty is None:
            draws = rng.normal(mean, _TIE_BREAKING_STD, (N_DRAWS, len(mean)))
            return draws, self._variance_without_error_bars(len(points))
        points = self._points_within_reach(points)
        errors, noise_variance = self.uncertainty.draws(points, N_DRAWS, rng)
        return mean + errors, noise_variance

    def train_on(self, grid: list[Floats]) -> Cores:
        """Return the prediction on a grid as a train, with the columns in the table's order."""
        # Reordering the coefficients is far cheaper than reordering the values on a fine grid.
        cores = as_coefficients(in_natural_order(as_index_train(self.cores), self.order))
        return self._values_on_grid(cores, np.arange(len(cores)), grid)

    def weighted_trains(self, grid: list[Floats], *, with_std: bool) -> Iterator[WeightedTrain]:
        """Yield the trains on a grid to which a question is put.

        The prediction alone gives the answer. If `with_std`, some draws of the true function
        follow, whose answers give its variance.
        """
        mean = self._values_on_grid(self.cores, self.order, grid)
        yield WeightedTrain(mean, self.order, weight_in_mean=1.0, weight_in_variance=0.0)
        if not with_std or self.uncertainty is None:
            return

        whole_bases = [basis.with_quadrature(len(basis.groups)) for basis in self.bases]
        error_trains = self.uncertainty.error_trains(whole_bases, self.order)
        weight = 1 / len(error_trains)
        for error_train in error_trains:
            drawn = algebra.add(mean, self._values_on_grid(error_train, self.order, grid))
            yield WeightedTrain(drawn, self.order, weight_in_mean=0.0, weight_in_variance=weight)

    def best_indices(self, grid: list[Floats], count: int, sign: float) -> Ints:
        """Return the grid's indices (count, d) where `sign` times `mean` is highest, best first."""
        cores = self._values_on_grid(self.cores, self.order, grid)
        indices, _ = largest_entries(algebra.scaled(cores, sign), count)
        return indices[:, np.argsort(self.order)]

    @cached_property
    def _compiled(self) -> CompiledSeries:
        """The train in the form that compiled code evaluates, which holds numbers within reach."""
        bases = [self.bases[k].compiled(self.n_functions(k), self.reach(k)) for k in self.order]
        return CompiledSeries(self.cores, bases, self.order)

    def _numbers_within_reach(self, k: int, numbers: Floats) -> Floats:
        """Clip numbers of column k to its reach, or wrap them into its period if it has one."""
        basis = self.bases[k]
        if not isinstance(basis, Fourier):
            lowest, highest = self.reach(k)
            return np.clip(numbers, lowest, highest)
        coordinates = basis.interval.normalise(numbers)
        coordinates = np.clip(coordinates, -_MAX_PERIODIC_COORDINATE, _MAX_PERIODIC_COORDINATE)
        return basis.interval.denormalise((coordinates + 1) % 2 - 1)

    def _points_within_reach(self, points: Floats) -> Floats:
        columns = [self._numbers_within_reach(k, numbers) for k, numbers in enumerate(points.T)]
        return np.column_stack(columns)

    def _values_on_grid(self, cores: Cores, order: Ints, grid: list[Floats]) -> Cores:
        """Turn a train of coefficients into the train of its values on a grid.

        Core i stands for column ``order[i]``, in `cores` and in the result.
        """
        cores_on_grid = []
        for k, core in zip(order, cores):
            numbers = self._numbers_within_reach(k, grid[k])
            cores_on_grid.append(self.bases[k].values(numbers, core.shape[1]) @ core)
        return cores_on_grid

    def _variance_without_error_bars(self, n_points: int) -> Floats:
        """Return the variance among repeats for each point. Raise ValueError if it is unknown."""
        if np.isnan(self.repeat_variance):
            raise ValueError(
                "This model was fitted by an earlier sktt, without error bars. Fit it again."
            )
        return np.full(n_points, self.repeat_variance)
