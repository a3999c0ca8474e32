"""A Gaussian process whose kernel depends on distance alone, with a length scale per column.

It suits ridges and kinks that run across the columns. With r the distance in length scales,

    K  =  1  +  amplitude * sum_j roughness**j exp(-4**j r**2 / 2).

Each Gaussian in the sum is half as wide as the one before. Together they act as Matérn's kernel of
order nu if the *roughness* is ``4**-nu``. Unlike Matérn's kernel, each Gaussian is a product over
the columns, so the mean can be rounded to a train.

The vector of parameters has the logarithms of the d length scales, of the amplitude and of the
roughness, and then that of the noise variance and the warp's strength, which is held at 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from sktt._fitting.regression_samples import RegressionSamples
from sktt._gaussian_process.evidence import LOG_NOISE
from sktt._gaussian_process.nodes import Nodes
from sktt._gaussian_process.posterior import ProcessPosterior
from sktt._gaussian_process.tuning import (
    FIRST_LOG_NOISE,
    LOG_FAINT,
    NEXT_TO_NO_NOISE,
    ParameterPrior,
    PerColumnPrior,
    ScalarPrior,
    TuningResult,
    tune,
)
from sktt._gaussian_process.warp import Warp
from sktt._utils.typing import Floats

# Places in the vector of parameters.
_LOG_AMPLITUDE = -4
_LOG_ROUGHNESS = -3
_LOG_LENGTHS = slice(0, _LOG_AMPLITUDE)

# The most Gaussians in the sum. The narrowest is then a 64th as wide as the length scale.
_MAX_GAUSSIANS = 7
# A Gaussian whose weight is below this fraction of the first one's is lost in round-off.
_MIN_RELATIVE_WEIGHT = 1e-15
# Numbers near underflow are slow. So squared distances are capped, and a Gaussian is raised to a
# floor before its fourth power is taken. Either way, what is left is as good as 0.
_MAX_SQUARED_DISTANCE = 150
_MIN_GAUSSIAN = 1e-30
# The kernel is computed in blocks of about this many entries, so that the Gaussians fit the cache.
_ENTRIES_PER_BLOCK = 2**15

# The logarithm of the roughness that acts as Matérn's order 5/2, about log(4**-2.5).
_MATERN_LOG_ROUGHNESS = -3.5
# The logarithm of a roughness that leaves only the first Gaussian.
_GAUSSIAN_LOG_ROUGHNESS = -36.0
# The logarithms of the length scales to start from, in a column's standard deviations. From long
# ones alone, a descent would take waves for noise.
_FIRST_LOG_LENGTHS = (1.0, 0.0, -1.0, -2.0, -3.0)
# The search among Gaussian kernels starts from the rough kernel's length scales, shortened by each
# of these logarithms, since a Gaussian needs a shorter one to bend as much.
_GAUSSIAN_SHORTENINGS = (0, 1, 2)
# It starts from the rough kernel's amplitude too, up to this logarithm.
_MAX_FIRST_LOG_AMPLITUDE = 3


def _gaussian_weights(parameters: Floats) -> Floats:
    """Return ``amplitude * roughness**j`` for each Gaussian j that is not negligible."""
    relative_weights = np.exp(parameters[_LOG_ROUGHNESS] * np.arange(_MAX_GAUSSIANS))
    relative_weights = relative_weights[relative_weights > _MIN_RELATIVE_WEIGHT]
    return np.exp(parameters[_LOG_AMPLITUDE]) * relative_weights


def _gaussians(squared_distances: Floats, n_gaussians: int) -> Floats:
    """Return ``exp(-4**j r**2 / 2)`` for j below `n_gaussians`, stacked along a new first axis."""
    gaussians = np.empty((n_gaussians, *squared_distances.shape))
    np.exp(-np.minimum(squared_distances, _MAX_SQUARED_DISTANCE) / 2, out=gaussians[0])
    # Each is the fourth power of the one before, which is far cheaper than another exponential.
    for j in range(1, n_gaussians):
        narrower = gaussians[j]
        np.maximum(gaussians[j - 1], _MIN_GAUSSIAN, out=narrower)
        np.square(narrower, out=narrower)
        np.square(narrower, out=narrower)
    return gaussians


@dataclass(frozen=True)
class RadialKernelFamily:
    """The radial kernels at fixed samples, as tuning takes them (a `KernelFamily`)."""

    #: For each column, the samples' coordinates, of shape (n_samples, n_coordinates). A numeric
    #: column has one coordinate, and an unordered one has one for each level.
    coordinates: list[Floats]

    def covariance(self, parameters: Floats) -> RadialCovariance:
        return RadialCovariance(self.coordinates, parameters)


class RadialCovariance:
    """One radial kernel between the samples, with its derivatives (a `SampleCovariance`)."""

    def __init__(self, coordinates: list[Floats], parameters: Floats) -> None:
        # All coordinates side by side, in length scales, and where those of each column begin.
        self._scaled = np.hstack(
            [
                of_column / np.exp(log_length)
                for of_column, log_length in zip(coordinates, parameters[_LOG_LENGTHS])
            ]
        )
        widths = [of_column.shape[1] for of_column in coordinates]
        self._column_starts = np.cumsum([0, *widths[:-1]])

        self._weights = _gaussian_weights(parameters)
        squared_distances = cdist(self._scaled, self._scaled, "sqeuclidean")
        self._gaussians = _gaussians(squared_distances, len(self._weights))
        self.matrix = 1 + np.tensordot(self._weights, self._gaussians, 1)

    def derivative_terms(self, inverse: Floats, dual: Floats) -> tuple[Floats, Floats]:
        """Return ``trace(inverse @ K_i)`` and ``K_i @ dual`` for the kernel's own parameters.

        K_i is the derivative of the matrix by the logarithm of a length scale, of the amplitude or
        of the roughness. The shapes are (d + 2,) and (d + 2, n_samples).
        """
        # Three more weighted sums of the Gaussians give all derivatives. That by a length scale is
        # `slopes` times the squared differences in the column's scaled coordinates.
        j = np.arange(len(self._weights))
        weights = self._weights * np.array([4.0**j, np.ones(len(j)), j])
        slopes, by_amplitude, by_roughness = np.tensordot(weights, self._gaussians, 1)

        # Expanding (x_m - x_n)**2 turns the sums over pairs of samples into matrix products, for
        # all coordinates x at once.
        x = self._scaled
        weighted_slopes = inverse * slopes
        square_terms = weighted_slopes.sum(axis=1) @ x**2
        cross_terms = np.sum(x * (weighted_slopes @ x), axis=0)
        coordinate_traces = 2 * (square_terms - cross_terms)
        x_dual = x * dual[:, None]
        coordinate_images = (
            x**2 * (slopes @ dual)[:, None] - 2 * x * (slopes @ x_dual) + slopes @ (x * x_dual)
        )

        # The coordinates of one column share its length scale, so their terms add up.
        length_traces = np.add.reduceat(coordinate_traces, self._column_starts)
        length_images = np.add.reduceat(coordinate_images.T, self._column_starts)
        other_traces = [np.vdot(inverse, by_amplitude), np.vdot(inverse, by_roughness)]
        return (
            np.append(length_traces, other_traces),
            np.vstack([length_images, by_amplitude @ dual, by_roughness @ dual]),
        )


def _log_typical_distance(n_columns: int) -> float:
    """Return the logarithm of the factor by which length scales should grow with the columns.

    Distances grow with the root of their number (Hvarfner, Hellsten and Nardi 2024).
    """
    return np.log(n_columns) / 2


def _prior(n_columns: int, log_roughness: float) -> ParameterPrior:
    """Return the prior on the parameters of a radial kernel of about this roughness."""
    mean_log_length = 1 + _log_typical_distance(n_columns)
    lengths = PerColumnPrior(mean=mean_log_length, common_std=2, own_std=2, lowest=-6, highest=14)
    amplitude = ScalarPrior(mean=0, std=4, lowest=-8, highest=20)
    roughness = ScalarPrior(mean=log_roughness, std=2, lowest=_GAUSSIAN_LOG_ROUGHNESS, highest=-1)
    return ParameterPrior.from_parts([lengths], [amplitude, roughness], n_columns, is_warped=False)


def _parameter_vector(
    log_lengths: Floats, log_amplitude: float, log_roughness: float, log_noise: float
) -> Floats:
    warp_strength = 0.0
    return np.append(log_lengths, [log_amplitude, log_roughness, log_noise, warp_strength])


def _tune_rough(family: RadialKernelFamily, samples: RegressionSamples) -> TuningResult:
    """Search among the kernels that are about as rough as Matérn's of order 5/2."""
    n_columns = len(family.coordinates)
    starts = [
        _parameter_vector(
            log_lengths=np.full(n_columns, log_length + _log_typical_distance(n_columns)),
            log_amplitude=0,
            log_roughness=_MATERN_LOG_ROUGHNESS,
            log_noise=FIRST_LOG_NOISE,
        )
        for log_length in _FIRST_LOG_LENGTHS
    ]
    return tune(family, samples, _prior(n_columns, _MATERN_LOG_ROUGHNESS), starts)


def _tune_gaussian(
    family: RadialKernelFamily, samples: RegressionSamples, rough_parameters: Floats
) -> TuningResult:
    """Search among the Gaussian kernels, starting near the parameters of a tuned rough one."""
    starts = [
        _parameter_vector(
            log_lengths=rough_parameters[_LOG_LENGTHS] - shortening,
            log_amplitude=min(rough_parameters[_LOG_AMPLITUDE], _MAX_FIRST_LOG_AMPLITUDE),
            log_roughness=_GAUSSIAN_LOG_ROUGHNESS,
            log_noise=max(rough_parameters[LOG_NOISE], LOG_FAINT),
        )
        for shortening in _GAUSSIAN_SHORTENINGS
    ]
    n_columns = len(family.coordinates)
    return tune(family, samples, _prior(n_columns, _GAUSSIAN_LOG_ROUGHNESS), starts)


@dataclass(frozen=True)
class RadialProcess(ProcessPosterior):
    """A Gaussian process with a radial kernel, conditioned on samples.

    Its warp only standardises the values. So it stands in where the product process's warp would
    magnify the errors. The fields from `warp` on are described in `ProcessPosterior`.
    """

    #: The nodes of each column, which here only supply the coordinates.
    nodes: list[Nodes]
    #: The standard deviation of each column's coordinates, which is the unit of its length scale.
    column_stds: Floats
    #: The vector of parameters, as the module describes it.
    parameters: Floats
    warp: Warp
    points: Floats
    values: Floats
    weights: Floats
    n_tuning_samples: int
    degrees_of_freedom: float

    @classmethod
    def tuned(cls, nodes: list[Nodes], samples: RegressionSamples) -> RadialProcess:
        """Return the process with the most probable radial kernel for the samples."""
        column_stds = np.ones(len(nodes))
        standardised = []
        for k, column_nodes in enumerate(nodes):
            coordinates = column_nodes.coordinates(samples.points[:, k])
            std = np.sqrt(coordinates.var(axis=0).sum())
            if std != 0:
                column_stds[k] = std
            standardised.append((coordinates - coordinates.mean(axis=0)) / column_stds[k])
        family = RadialKernelFamily(standardised)

        best = _tune_rough(family, samples)
        if best.parameters[LOG_NOISE] < np.log(NEXT_TO_NO_NOISE):
            gaussian = _tune_gaussian(family, samples, best.parameters)
            if gaussian.loss < best.loss:
                best = gaussian

        return cls(
            nodes=nodes,
            column_stds=column_stds,
            parameters=best.parameters,
            warp=Warp.from_values(samples.values, strength=0.0),
            points=samples.points,
            values=samples.values,
            weights=samples.weights,
            n_tuning_samples=len(samples),
            degrees_of_freedom=best.degrees_of_freedom,
        )

    @property
    def noise_variance(self) -> float:
        return float(np.exp(self.parameters[LOG_NOISE]))

    @property
    def log_lengths(self) -> Floats:
        """The logarithm of each column's length scale, in the column's standard deviations."""
        return self.parameters[_LOG_LENGTHS]

    @property
    def shortest_lengths(self) -> Floats:
        """For each column, the finest detail that the samples resolve, in `Nodes.coordinates`.

        That is the width of the narrowest Gaussian whose weight exceeds the variance of the errors.
        `TTRegressor` chooses from it how many nodes and basis functions the column needs.
        """
        error_variance = np.mean(1 / self._inverse_diagonal)
        n_resolved = int(np.sum(self._weights_of_gaussians > error_variance))
        n_halvings = max(0, n_resolved - 1)
        return self.column_stds * np.exp(self.log_lengths) / 2**n_halvings

    def covariance_with_samples(self, points: Floats) -> Floats:
        """Return the kernel between `points` and the samples, of shape (n_points, n_samples)."""
        weights = self._weights_of_gaussians
        # The matrix starts as the squared distances, and is overwritten block by block.
        matrix = cdist(self._scaled_points(points), self._scaled_samples, "sqeuclidean")
        for block in np.array_split(matrix, 1 + matrix.size // _ENTRIES_PER_BLOCK):
            block[:] = 1 + np.tensordot(weights, _gaussians(block, len(weights)), 1)
        return matrix

    def products(self, grid: list[Floats]) -> tuple[Floats, list[Floats]]:
        """Return the latent mean as a sum of products, on a `grid` of some numbers per column.

        There is a term for each Gaussian around each sample, and a constant. The result is the
        terms' weights (n_terms,), and for each column their factors (n_terms, n_numbers).
        """
        n_gaussians = len(self._weights_of_gaussians)
        factors = []
        for k, numbers in enumerate(grid):
            at_samples = self._scaled_column(k, self.points[:, k])
            squared_distances = cdist(at_samples, self._scaled_column(k, numbers), "sqeuclidean")
            gaussians = _gaussians(squared_distances, n_gaussians)
            factors.append(np.vstack([*gaussians, np.ones(len(numbers))]))
        weights = np.append(np.outer(self._weights_of_gaussians, self._dual), self._dual.sum())
        return weights, factors

    def _scaled_column(self, k: int, numbers: Floats) -> Floats:
        """Return the coordinates of some numbers of column k, in that column's length scale."""
        length_scale = self.column_stds[k] * np.exp(self.log_lengths[k])
        return self.nodes[k].coordinates(numbers) / length_scale

    def _scaled_points(self, points: Floats) -> Floats:
        """Return the coordinates of all columns side by side, each in its length scale."""
        return np.hstack([self._scaled_column(k, numbers) for k, numbers in enumerate(points.T)])

    @cached_property
    def _scaled_samples(self) -> Floats:
        return self._scaled_points(self.points)

    @cached_property
    def _weights_of_gaussians(self) -> Floats:
        return _gaussian_weights(self.parameters)
