"""A fitted model's error bars: a Gaussian process gives their shape, and real errors their size.

The process knows where samples are near and where they are far, but its own variances are only
right if its prior is. So they are *calibrated*: scaled so that 90% intervals hold 90% of the
model's errors at samples that it has not seen. Everything here is in the units of the values.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sktt._fitting.calibration import calibrated_std
from sktt._gaussian_process.error_trains import draw_error_train
from sktt._gaussian_process.product_process import ProductProcess
from sktt._gaussian_process.quadrature_basis import QuadratureBasis
from sktt._utils.state import stored
from sktt._utils.typing import Cores, Floats, Ints

# Each error train costs one more answer to every question. This many give a standard deviation to
# within about 15%.
_N_ERROR_TRAINS = 24


@stored("uncertainty", keys={"measurement_scale": "scale", "rounding_variance": "rounding"})
@dataclass(frozen=True)
class Uncertainty:
    """A Gaussian process with the factors that calibrate it."""

    process: ProductProcess
    #: The factor on the process's standard deviation of a new measurement, and of its noise.
    measurement_scale: float
    #: The factor on the process's standard deviation of the function itself, without noise.
    function_scale: float
    #: The variance that rounding the model to a train has added everywhere.
    rounding_variance: float

    @classmethod
    def calibrated(
        cls,
        process: ProductProcess,
        errors: Floats,
        variances: Floats,
        rounding_error: float,
        seen_fraction: float = 1.0,
    ) -> Uncertainty:
        """Scale the variances of `process` to a model's real errors.

        Parameters
        ----------
        process : ProductProcess
            The process that shapes the error bars.
        errors : ndarray of shape (n,)
            The model's errors at samples that were left out or held out.
        variances : ndarray of shape (n,)
            The variances that the process expects of these errors.
        rounding_error : float
            The root mean square error that rounding to a train adds to them.
        seen_fraction : float, default=1.0
            The fraction of the model's samples that the process has seen. The model knows the
            function better than a process that has seen fewer, so the function's variance is
            multiplied by this, as if it were inversely proportional to the number of samples. That
            of a measurement is not, since `errors` have calibrated it directly. The fraction is
            below 1 for a `cheap_process`, or beyond `MAX_PROCESS_SAMPLES`.
        """
        scale = calibrated_std(errors / np.sqrt(variances))
        # A fresh copy leaves the large factorisation behind, which few users of a model will need.
        without_caches = replace(process)
        return cls(
            process=without_caches,
            measurement_scale=scale,
            function_scale=scale * np.sqrt(seen_fraction),
            rounding_variance=rounding_error**2,
        )

    def variance(self, points: Floats) -> Floats:
        """Return the variance of a new measurement at each point, about the model's prediction."""
        return self.measurement_scale**2 * self.process.variance(points) + self.rounding_variance

    def covariance(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the function's covariance (n, n) and the noise variances (n,) at n points.

        Unlike `variance`, neither includes the error of rounding, whose correlations are unknown.
        """
        covariance, noise_variances = self.process.joint_covariance(points)
        return self.function_scale**2 * covariance, self.measurement_scale**2 * noise_variances

    def draws(self, points: Floats, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return draws (count, n) of the function's error at n points, and the noise variances.

        The draws are not independent. Their second moments are exactly the function's covariance,
        or its `count` leading directions if there are more points than that.
        """
        covariance, noise_variances = self.covariance(points)
        eigenvalues, eigenvectors = np.linalg.eigh(covariance)
        stds = np.sqrt(np.maximum(eigenvalues[-count:], 0))
        directions = eigenvectors[:, -count:]

        # Orthogonalising normal numbers removes the chance correlations between the directions.
        orthonormal, _ = np.linalg.qr(rng.standard_normal((count, len(stds))))
        normals = orthonormal * np.sqrt(count)
        return (normals * stds) @ directions.T, noise_variances

    def error_trains(self, bases: list[QuadratureBasis], order: Ints) -> list[Cores]:
        """Return some draws of the function's error, as trains of coefficients in the `bases`.

        Core k belongs to column ``order[k]``. The trains are drawn once and then kept, so every
        call must have the same arguments.
        """
        cache = vars(self)  # The class is frozen. The underscore keeps the trains out of files.
        if "_error_trains" not in cache:
            rng = np.random.default_rng(0)
            trains = []
            for _ in range(_N_ERROR_TRAINS):
                cores = draw_error_train(self.process, bases, order, rng)
                trains.append([self.function_scale * cores[0], *cores[1:]])
            cache["_error_trains"] = trains
        return cache["_error_trains"]
