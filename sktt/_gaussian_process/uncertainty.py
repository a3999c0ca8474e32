"""Error bars with the shape of a Gaussian process's variance, and the size of held-out errors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sktt._fitting.calibration import calibrated_std
from sktt._gaussian_process.product_process import ProductProcess
from sktt._gaussian_process.rounding import QuadratureBasis, error_train
from sktt._utils.state import stored
from sktt._utils.typing import Cores, Floats, Ints

N_ERROR_TRAINS = 24


@stored("uncertainty")
@dataclass(frozen=True)
class Uncertainty:
    process: ProductProcess
    #: Factors on the process's deviations: of a measurement, and of the function itself.
    scale: float
    function_scale: float
    #: The variance that rounding to a train has added everywhere.
    rounding: float

    @classmethod
    def calibrated(
        cls,
        process: ProductProcess,
        errors: Floats,
        variances: Floats,
        rounding_error: float,
        seen_fraction: float = 1.0,
    ) -> Uncertainty:
        """The process has `seen` this share of the samples that the model has."""
        scale = calibrated_std(errors / np.sqrt(variances))
        # A fresh copy leaves the large factorisation behind, which few users of a model will need.
        return cls(replace(process), scale, scale * np.sqrt(seen_fraction), rounding_error**2)

    def variance(self, points: Floats) -> Floats:
        return self.scale**2 * self.process.variance(points) + self.rounding

    def covariance(self, points: Floats) -> tuple[Floats, Floats]:
        """Of the function between the points, and the noise's variance."""
        covariance, noise = self.process.joint(points)
        return self.function_scale**2 * covariance, self.scale**2 * noise

    def draws(self, points: Floats, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Errors (count, n_points) of the function's covariance, and the noise's variance."""
        covariance, noise = self.covariance(points)
        sizes, vectors = (each[..., -count:] for each in np.linalg.eigh(covariance))
        normals = np.linalg.qr(rng.standard_normal((count, len(sizes))))[0] * np.sqrt(count)
        return normals * np.sqrt(np.maximum(sizes, 0)) @ vectors.T, noise

    def error_trains(self, frames: list[QuadratureBasis], order: Ints) -> list[Cores]:
        if "_error_trains" not in vars(self):
            rng = np.random.default_rng(0)
            trains = [error_train(self.process, frames, order, rng) for _ in range(N_ERROR_TRAINS)]
            vars(self)["_error_trains"] = [[self.function_scale * a, *rest] for a, *rest in trains]
        return vars(self)["_error_trains"]
