"""A Gaussian process whose kernel depends on distance alone, with a length scale per column.

It suits ridges and kinks that run across the columns. With r the scaled distance,

    K  =  1  +  amplitude  sum_j roughness**j exp(-4**j r**2 / 2),

which acts as Matérn's kernel of order nu for a roughness of 4**-nu. Each Gaussian is a product over
the columns, so the mean can be rounded to a train.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.spatial.distance import cdist

from sktt._fitting.regression_samples import RegressionSamples
from sktt._gaussian_process.evidence import NEXT_TO_NO_NOISE, Prior, tune
from sktt._gaussian_process.nodes import Nodes
from sktt._gaussian_process.posterior import ProcessPosterior
from sktt._gaussian_process.warp import Warp
from sktt._utils.typing import Floats

_N_SCALES = 7
# Logarithms: of the roughness for Matérn's order 5/2 and for a Gaussian, and of the lengths to
# start from, in a column's deviations. From long ones alone, a descent takes waves for noise.
_MATERN, _GAUSSIAN, _FIRST_LENGTHS = -3.5, -36.0, (1.0, 0.0, -1.0, -2.0, -3.0)


def _shares(log_roughness: float) -> Floats:
    shares = np.exp(log_roughness * np.arange(_N_SCALES))
    return shares[shares > 1e-15]


def _gaussians(squares: Floats, count: int) -> Floats:
    found = np.empty((count, *squares.shape))
    # Numbers near underflow are slow, and this is as good as 0.
    np.exp(-np.minimum(squares, 150) / 2, out=found[0])
    for wider, narrower in zip(found, found[1:]):
        np.square(np.square(np.maximum(wider, 1e-30, out=narrower), out=narrower), out=narrower)
    return found


def _prior(d: int, log_roughness: float) -> Prior:
    # Distances grow with the root of the columns (Hvarfner, Hellsten and Nardi 2024).
    lengths = np.array([(1 + np.log(d) / 2, 2, -6, 14, 2)])
    shared = np.array([(0, 4, -8, 20), (log_roughness, 2, _GAUSSIAN, -1)])
    return Prior.of(lengths, shared, d, False)


class RadialCovariance:
    """A `Covariance`. The parameters are the logarithms of the lengths, amplitude and roughness."""

    def __init__(self, coordinates: list[Floats], parameters: Floats) -> None:
        self.starts = np.cumsum([0, *(each.shape[1] for each in coordinates[:-1])])
        self.scaled = np.hstack([each / np.exp(p) for each, p in zip(coordinates, parameters)])
        self.shares = np.exp(parameters[-4]) * _shares(parameters[-3])
        self.gaussians = _gaussians(
            cdist(self.scaled, self.scaled, "sqeuclidean"), len(self.shares)
        )
        self.matrix = 1 + np.tensordot(self.shares, self.gaussians, 1)

    def pulls(self, weighing: Floats, dual: Floats) -> tuple[Floats, Floats]:
        z, orders = self.scaled, np.arange(len(self.shares))
        factors = self.shares * np.array([4.0**orders, orders**0, orders])
        # A length's derivative is `slopes` times the squared differences in its coordinates.
        slopes, *others = np.tensordot(factors, self.gaussians, 1)
        weighted, pulled = weighing * slopes, z * dual[:, None]
        traces = 2 * (weighted.sum(axis=1) @ z**2 - np.sum(z * (weighted @ z), axis=0))
        pulls = z**2 * (slopes @ dual)[:, None] - 2 * z * (slopes @ pulled) + slopes @ (z * pulled)
        return (
            np.append(np.add.reduceat(traces, self.starts), [np.vdot(weighing, m) for m in others]),
            np.vstack([np.add.reduceat(pulls.T, self.starts), *(m @ dual for m in others)]),
        )


@dataclass(frozen=True)
class RadialProcess(ProcessPosterior):
    nodes: list[Nodes]
    #: Of each column's coordinates.
    deviations: Floats
    parameters: Floats
    warp: Warp
    points: Floats
    values: Floats
    weights: Floats
    n_centring: int
    freedom: float

    @classmethod
    def tuned(cls, nodes: list[Nodes], runs: RegressionSamples) -> RadialProcess:
        """It has no warp, and so stands in where the product kernel's magnifies the errors."""
        coordinates = [each.coordinates(column) for each, column in zip(nodes, runs.points.T)]
        deviations = np.array([np.sqrt(each.var(axis=0).sum()) or 1.0 for each in coordinates])
        centred = [(each - each.mean(axis=0)) / size for each, size in zip(coordinates, deviations)]
        d, kernel = len(nodes), partial(RadialCovariance, centred)

        starts = [
            np.r_[np.full(d, first + np.log(d) / 2), 0, _MATERN, -4, 0] for first in _FIRST_LENGTHS
        ]
        found = tune(kernel, runs, _prior(d, _MATERN), starts)
        lengths, (amplitude, _, noise, _) = np.split(found.parameters, [d])
        if noise < np.log(NEXT_TO_NO_NOISE):
            starts = [
                np.r_[lengths - k, min(amplitude, 3), _GAUSSIAN, max(noise, -12), 0]
                for k in (0, 1, 2)
            ]
            found = min(
                found, tune(kernel, runs, _prior(d, _GAUSSIAN), starts), key=lambda each: each.loss
            )
        samples = runs.points, runs.values, runs.weights, len(runs), found.freedom
        return cls(nodes, deviations, found.parameters, Warp.of(runs.values, 0.0), *samples)

    @property
    def noise(self) -> float:
        return float(np.exp(self.parameters[-2]))

    @property
    def log_lengths(self) -> Floats:
        """In each column's deviations."""
        return self.parameters[:-4]

    @property
    def shortest_lengths(self) -> Floats:
        """In each column's coordinate: that of the narrowest Gaussian above the error."""
        error = np.mean(1 / self._precisions)
        n_halvings = max(0, int(np.sum(self._shares > error)) - 1)
        return self.deviations * np.exp(self.log_lengths) / 2**n_halvings

    def _scaled(self, k: int, numbers: Floats) -> Floats:
        return self.nodes[k].coordinates(numbers) / (
            self.deviations[k] * np.exp(self.parameters[k])
        )

    def _all_scaled(self, points: Floats) -> Floats:
        return np.hstack([self._scaled(k, each) for k, each in enumerate(points.T)])

    @cached_property
    def _samples(self) -> Floats:
        return self._all_scaled(self.points)

    @cached_property
    def _shares(self) -> Floats:
        return np.exp(self.parameters[-4]) * _shares(self.parameters[-3])

    def covariance_with(self, points: Floats) -> Floats:
        matrix = cdist(self._all_scaled(points), self._samples, "sqeuclidean")
        for block in np.array_split(matrix, 1 + matrix.size // 2**15):
            block[:] = 1 + np.tensordot(self._shares, _gaussians(block, len(self._shares)), 1)
        return matrix

    def products(self, grid: list[Floats]) -> tuple[Floats, list[Floats]]:
        factors = []
        for k, numbers in enumerate(grid):
            squares = cdist(
                self._scaled(k, self.points[:, k]), self._scaled(k, numbers), "sqeuclidean"
            )
            factors.append(
                np.vstack([*_gaussians(squares, len(self._shares)), np.ones(len(numbers))])
            )
        return np.append(np.outer(self._shares, self._dual), self._dual.sum()), factors
