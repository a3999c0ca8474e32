"""A Gaussian process that is conditioned on samples, whatever its kernel.

The model is that each sample's value, once it is warped (see `warp`), is a *latent function* at the
sample's point plus normal noise. The latent function has mean 0, and the kernel is its covariance.

Let z be the samples' latent values, K their covariance with the noise on its diagonal, and k(x) the
kernel between a point x and the samples. With the *dual coefficients* ``K^-1 z``, the posterior of
the latent function at x has

    the mean  k(x) K^-1 z,   and the variance  k(x, x) - k(x) K^-1 k(x).

No refit is needed to leave a sample out. Predicted from all others, sample i has the latent error
``(K^-1 z)_i / (K^-1)_ii``, and the variance ``1 / (K^-1)_ii``, which includes its noise.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.linalg

from sktt._fitting.regression_samples import RegressionSamples
from sktt._gaussian_process.evidence import cholesky_with_noise, inverse_from_cholesky
from sktt._gaussian_process.warp import Warp
from sktt._utils.memory import row_batches
from sktt._utils.typing import Floats

#: The most samples that a process is conditioned on. The time for that grows with their cube, and
#: the memory with their square: 72 MB for each matrix at this limit.
MAX_PROCESS_SAMPLES = 3000

# Means are predicted for this many points at a time, which bounds the memory of their kernel.
_POINTS_PER_BATCH = 256
# The optimism has the samples less the degrees of freedom for a denominator. It counts as at least
# this fraction of the samples, or the factor would grow without bound where they are very few.
_MIN_SPARE_FRACTION = 0.3


class ProcessPosterior:
    """The base of both kinds of process, each a frozen dataclass that has the fields below.

    A subclass supplies `noise_variance` and `covariance_with_samples`.
    """

    #: The map between the values and the latent values.
    warp: Warp
    #: The samples' points, of shape (n_samples, d).
    points: Floats
    #: The samples' values, in [0, 1].
    values: Floats
    #: The samples' weights. A sample's noise variance is `noise_variance` over its weight.
    weights: Floats
    #: The kernel's parameters were tuned on so many samples, which are the first ones.
    n_tuning_samples: int
    #: The effective number of the kernel's parameters that those samples have determined.
    degrees_of_freedom: float

    @property
    def noise_variance(self) -> float:
        """The variance of the latent noise in a sample of weight 1."""
        raise NotImplementedError

    def covariance_with_samples(self, points: Floats) -> Floats:
        """Return the kernel between `points` and the samples, of shape (n_points, n_samples)."""
        raise NotImplementedError

    def conditioned_on(self, samples: RegressionSamples) -> Self:
        """Return the process with the same kernel and warp, conditioned on more or fewer samples.

        Its present samples and the new ones must both be the first rows of the same set. So if they
        are equally many, they are the same, and the process itself is returned. A product kernel is
        centred on the tuning samples, so it shifts a little if fewer than those remain.
        """
        if len(samples) == len(self.values):
            return self
        dataclass_instance: Any = self  # The type checker cannot know that subclasses are that.
        return replace(
            dataclass_instance,
            points=samples.points,
            values=samples.values,
            weights=samples.weights,
            n_tuning_samples=min(len(samples), self.n_tuning_samples),
        )

    def mean(self, points: Floats) -> Floats:
        """Return the predicted values at `points`, of shape (n_points,)."""
        latent_means = [
            self.covariance_with_samples(points[rows]) @ self._dual
            for rows in row_batches(len(points), _POINTS_PER_BATCH)
        ]
        return self.to_values(np.concatenate(latent_means))

    def to_values(self, latent: Floats) -> Floats:
        """Return the mean of a measurement where the latent function is `latent`.

        The way back from latent values is an exponential, so noise moves this mean towards the long
        tail. The shift is that of a log-normal distribution.
        """
        shift = self.warp.strength * self.warp.spread * self.noise_variance / 2
        return self.warp.to_values(latent + shift)

    @property
    def typical_slope(self) -> float:
        """The factor from latent errors to errors in the values, as a root mean square."""
        slopes = self.warp.slopes(self.warp.to_latent(self.values))
        return float(np.sqrt(np.mean(slopes**2)))

    def left_out_errors(self) -> Floats:
        """Return each sample's value less its prediction from all other samples."""
        return self.values - self.to_values(self._left_out_latent_means())

    def left_out_variances(self) -> Floats:
        """Return the variance that the process expects of each of the `left_out_errors`."""
        slopes = self.warp.slopes(self._left_out_latent_means())
        return slopes**2 / self._inverse_diagonal

    @property
    def optimism(self) -> float:
        """The factor by which errors at new samples are expected to exceed `left_out_errors`.

        A sample that is left out has still helped to tune the kernel. The factor has the form of
        the final prediction error (Akaike 1969). That is for squared errors. Applying it to the
        errors themselves is a more cautious rule of thumb.
        """
        n_samples = len(self.values)
        n_spare = max(n_samples - self.degrees_of_freedom, _MIN_SPARE_FRACTION * n_samples)
        return (n_samples + self.degrees_of_freedom) / n_spare

    def _left_out_latent_errors(self) -> Floats:
        return self._dual / self._inverse_diagonal

    def _left_out_latent_means(self) -> Floats:
        return self.warp.to_latent(self.values) - self._left_out_latent_errors()

    def _solve(self, latent: Floats) -> Floats:
        """Return ``K^-1 latent``: the dual coefficients for any latent values of the samples."""
        return scipy.linalg.cho_solve((self._cholesky, True), latent, check_finite=False)

    @cached_property
    def _cholesky(self) -> Floats:
        """The lower Cholesky factor of K, the samples' covariance with their noise."""
        covariance = self.covariance_with_samples(self.points)
        return cholesky_with_noise(covariance, self.noise_variance / self.weights)

    @cached_property
    def _dual(self) -> Floats:
        """The dual coefficients ``K^-1 z``, of shape (n_samples,)."""
        return self._solve(self.warp.to_latent(self.values))

    @cached_property
    def _inverse_diagonal(self) -> Floats:
        """The diagonal of ``K^-1``. It is copied, so that the whole inverse can be freed."""
        return np.diag(inverse_from_cholesky(self._cholesky)).copy()
