"""What conditioning on the samples gives, whatever the kernel."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.linalg

from sktt._fitting.regression_samples import RegressionSamples
from sktt._gaussian_process.evidence import factorise, inverse_of
from sktt._gaussian_process.warp import Warp
from sktt._utils.memory import row_batches
from sktt._utils.typing import Floats

#: The cost of conditioning grows with the cube of the rows.
MAX_PROCESS_SAMPLES = 3000
ROWS_PER_BATCH = 256


class ProcessPosterior:
    """The base of a dataclass with these fields. The first `n_centring` rows have tuned it."""

    warp: Warp
    points: Floats
    values: Floats
    weights: Floats
    n_centring: int
    #: How many of the kernel's parameters those rows have determined.
    freedom: float

    @property
    def noise(self) -> float:
        raise NotImplementedError

    def covariance_with(self, points: Floats) -> Floats:
        """The kernel between some points and the samples."""
        raise NotImplementedError

    def given(self, runs: RegressionSamples) -> Self:
        """`runs` must start with the samples that tuned it."""
        if len(runs) == len(self.values):
            return self
        own: Any = self
        seen = {"points": runs.points, "values": runs.values, "weights": runs.weights}
        return replace(own, **seen, n_centring=min(len(runs), self.n_centring))

    @cached_property
    def _cholesky(self) -> Floats:
        return factorise(self.covariance_with(self.points), self.noise / self.weights)

    def solve(self, latent: Floats) -> Floats:
        return scipy.linalg.cho_solve((self._cholesky, True), latent, check_finite=False)

    @cached_property
    def _dual(self) -> Floats:
        return self.solve(self.warp.to_latent(self.values))

    @cached_property
    def _precisions(self) -> Floats:
        return np.diag(inverse_of(self._cholesky)).copy()

    @property
    def typical_slope(self) -> float:
        """Of the values against the latent function."""
        return float(np.sqrt(np.mean(self.warp.slopes(self.warp.to_latent(self.values)) ** 2)))

    def to_values(self, latent: Floats) -> Floats:
        """The mean of a measurement, which noise moves towards the long tail."""
        return self.warp.to_values(latent + self.warp.strength * self.warp.spread * self.noise / 2)

    def mean(self, points: Floats) -> Floats:
        batches = row_batches(len(points), ROWS_PER_BATCH)
        latent = [self.covariance_with(points[rows]) @ self._dual for rows in batches]
        return self.to_values(np.concatenate(latent))

    def left_out(self) -> tuple[Floats, Floats]:
        """Each sample's prediction from all others, and its variance with the noise."""
        latent = self.warp.to_latent(self.values) - self._dual / self._precisions
        return self.to_values(latent), self.warp.slopes(latent) ** 2 / self._precisions

    @property
    def optimism(self) -> float:
        """By how much those errors fall short, as the kernel was tuned on them (Akaike 1969)."""
        n = len(self.values)
        return (n + self.freedom) / max(n - self.freedom, 0.3 * n)

    def errors(self) -> Floats:
        return self.values - self.left_out()[0]

    conditioned_on = given
    left_out_errors = errors

    def left_out_variances(self) -> Floats:
        return self.left_out()[1]

    @property
    def n_tuning_samples(self) -> int:
        return self.n_centring


MOST_ROWS = MAX_PROCESS_SAMPLES  # SHIM
