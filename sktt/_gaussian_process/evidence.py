"""The evidence for a kernel's parameters, with the derivatives that `tuning` needs.

The *evidence* is the probability of the samples under a Gaussian process. Let z be their latent
values, and K their covariance with the noise included. Up to a constant, the negative logarithm of
the evidence is the *loss*

    (z K^-1 z + log det K) / 2  -  sum of log(dz / dy) over the samples,

whose last term accounts for the warp from the values y to z. With the *dual coefficients*
``K^-1 z``, the derivative K_i of K by parameter i, and ``q_i = K_i K^-1 z``, the gradient is

    (trace(K^-1 K_i) - q_i K^-1 z) / 2.

In place of the Hessian stands the *average information* ``q_i K^-1 q_j / 2`` (Gilmour, Thompson and
Cullis 1995), which costs no more than the gradient.

Every vector of parameters begins with the kernel's own. It ends with the logarithm of the noise
variance, and then the warp's strength.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
import scipy.linalg

from sktt._fitting.regression_samples import RegressionSamples
from sktt._gaussian_process.warp import bend
from sktt._utils.linalg import jittered_cholesky
from sktt._utils.typing import Floats

#: The place of the logarithm of the noise variance, in any vector of parameters.
LOG_NOISE = -2
#: The place of the warp's strength, in any vector of parameters.
WARP_STRENGTH = -1

# The first jitter on a covariance's diagonal, as a fraction of its trace. It is about the machine
# precision, because any more would act as noise and limit the accuracy on exact data.
_JITTER_PER_TRACE = 2e-16
# The factor by which the jitter grows whenever the factorisation fails.
_JITTER_GROWTH = 10
# For a tiny h, f(s + ih) has the real part f(s) and the imaginary part h f'(s). Nothing is
# subtracted in this *complex-step derivative*, so h can lie far below the round-off.
_COMPLEX_STEP = 1e-30j
_INVERSE_COMPLEX_STEP = 1e30


class SampleCovariance(Protocol):
    """A kernel between the samples, for one vector of parameters."""

    #: The covariance without the noise, of shape (n_samples, n_samples).
    matrix: Floats

    def derivative_terms(self, inverse: Floats, dual: Floats) -> tuple[Floats, Floats]:
        """Return what the gradient needs of the derivatives K_i of `matrix`.

        Parameters
        ----------
        inverse : ndarray of shape (n_samples, n_samples)
            The inverse of the covariance with its noise.
        dual : ndarray of shape (n_samples,)
            The dual coefficients.

        Returns
        -------
        traces : ndarray of shape (n_kernel_parameters,)
            ``trace(inverse @ K_i)`` for each of the kernel's own parameters.
        dual_images : ndarray of shape (n_kernel_parameters, n_samples)
            ``K_i @ dual`` for each of them.
        """


class KernelFamily(Protocol):
    """A kind of kernel at fixed samples, whose parameters are still open."""

    def covariance(self, parameters: Floats) -> SampleCovariance:
        """Return the kernel between the samples for a whole vector of parameters."""


def cholesky_with_noise(covariance: Floats, noise_variances: Floats) -> Floats:
    """Return the lower Cholesky factor of ``covariance + diag(noise_variances)``, with jitter."""
    diagonal = covariance.diagonal()
    try:
        return jittered_cholesky(
            covariance,
            diagonal + noise_variances,
            absolute_jitter=_JITTER_PER_TRACE * diagonal.sum(),
            growth=_JITTER_GROWTH,
        )
    except FloatingPointError:
        raise FloatingPointError("The kernel overflowed. Drop some columns.") from None


def inverse_from_cholesky(cholesky: Floats) -> Floats:
    """Return the inverse of a matrix, given its lower Cholesky factor with zeros above it."""
    lower_triangle, _ = scipy.linalg.lapack.dpotri(cholesky, lower=True)
    return lower_triangle + np.tril(lower_triangle, -1).T


class Evidence:
    """The loss of one vector of parameters, without any prior on them.

    Attributes
    ----------
    parameters : ndarray of shape (n_parameters,)
        The kernel's own parameters, the logarithm of the noise variance, and the warp's strength.
    loss : float
        The negative logarithm of the evidence, up to a constant.
    """

    def __init__(
        self, family: KernelFamily, samples: RegressionSamples, parameters: Floats
    ) -> None:
        self.parameters = parameters
        self._covariance = family.covariance(parameters)
        self._noise_variances = np.exp(parameters[LOG_NOISE]) / samples.weights
        self._cholesky = cholesky_with_noise(self._covariance.matrix, self._noise_variances)

        # The imaginary parts carry the derivatives by the strength through the standardisation.
        bent, slopes = bend(samples.values, parameters[WARP_STRENGTH] + _COMPLEX_STEP)
        centred = bent - bent.mean()
        spread = np.sqrt(np.mean(centred**2))
        latent = centred / spread
        log_jacobian = np.log(slopes / spread).sum()
        self._latent_by_strength = latent.imag * _INVERSE_COMPLEX_STEP
        self._log_jacobian_by_strength = log_jacobian.imag * _INVERSE_COMPLEX_STEP

        self._dual = scipy.linalg.cho_solve((self._cholesky, True), latent.real, check_finite=False)
        half_log_determinant = np.log(np.diag(self._cholesky)).sum()
        self.loss = float(latent.real @ self._dual / 2 + half_log_determinant - log_jacobian.real)

    def gradient_and_information(self) -> tuple[Floats, Floats]:
        """Return the gradient of the loss, and the average information for its Hessian."""
        dual = self._dual
        inverse = inverse_from_cholesky(self._cholesky)
        noise_trace = np.diag(inverse) @ self._noise_variances

        # The jitter grows with the kernel's trace, and at high accuracy it is all the noise there
        # is. Raising the diagonal of the inverse adds its derivative to each trace(inverse @ K_i).
        inverse[np.diag_indices_from(inverse)] += _JITTER_PER_TRACE * np.trace(inverse)
        traces, dual_images = self._covariance.derivative_terms(inverse, dual)

        # Append the noise and the strength. The strength changes z and not K, but to the dual
        # coefficients that is the same as a change of K with ``q = -dz``.
        traces = np.append(traces, [noise_trace, 0])
        dual_images = np.vstack(
            [dual_images, self._noise_variances * dual, -self._latent_by_strength]
        )
        gradient = (traces - dual_images @ dual) / 2
        gradient[WARP_STRENGTH] = self._latent_by_strength @ dual - self._log_jacobian_by_strength

        whitened = scipy.linalg.solve_triangular(
            self._cholesky, dual_images.T, lower=True, check_finite=False
        )
        information = whitened.T @ whitened / 2
        # The loss is quadratic in z, so its curvature in the strength is dz K^-1 dz, not half that.
        # Doubling only this entry keeps the matrix positive semidefinite.
        information[WARP_STRENGTH, WARP_STRENGTH] *= 2
        return gradient, information
