"""A kernel's parameters, by their evidence.

With K the covariance of the warped response z, noise included, the loss is
``(z K^-1 z + log det K) / 2``, less the warp's log slopes, plus a normal prior. Damped Newton steps
lower it, with the *average information* ``q_i K^-1 q_j / 2`` for a Hessian (Gilmour, Thompson and
Cullis 1995), where ``q_i = (dK / di) K^-1 z``. That costs no more than the gradient, and needs some
twenty steps. The last two parameters are always the log of the noise and the warp's strength.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg

from sktt._fitting.regression_samples import RegressionSamples
from sktt._gaussian_process.warp import bend
from sktt._utils.typing import Floats

MOST_STEPS = 50
#: The variance of the noise below which a Gaussian kernel may win over Matérn's, and is tried.
NEXT_TO_NO_NOISE = 1e-3
_ROUND_OFF = 2e-16
# All parameters are logarithms, and the average information holds only nearby.
_LONGEST_STEP = 2.0
# Two steps that each gain less than this in log evidence end the search.
_SMALL_GAIN = 0.2
_MOST_RETREATS = 6


class Covariance(Protocol):
    """A kernel at the samples, for some parameters."""

    matrix: Floats

    def pulls(self, weighing: Floats, dual: Floats) -> tuple[Floats, Floats]:
        """For each parameter but the last two, ``trace(weighing dK)`` and ``dK @ dual``."""


class Prior(NamedTuple):
    mean: Floats
    precision: Floats
    lowest: Floats
    highest: Floats

    @classmethod
    def of(cls, by_column: Floats, shared: Floats, d: int, is_warped: bool) -> Prior:
        """A row has a mean, a deviation, limits and, `by_column`, the columns' scatter."""
        shared = np.vstack([shared, (-12, 10, -34, 3), (0, 2 if is_warped else 1e-6, -12, 12)])
        blocks = [
            (np.eye(d) - common**2 / (scatter**2 + d * common**2)) / scatter**2
            for _, common, _, _, scatter in by_column
        ]
        mean, _, lowest, highest = np.vstack([np.repeat(by_column[:, :4], d, axis=0), shared]).T
        precision = scipy.linalg.block_diag(*blocks, np.diag(shared[:, 1] ** -2.0))
        return cls(mean, precision, lowest, highest)


class Tuned(NamedTuple):
    parameters: Floats
    loss: float
    #: How many of the parameters the samples have determined.
    freedom: float


def factorise(covariance: Floats, noise: Floats) -> Floats:
    """Add the noise in place, and return the lower Cholesky factor."""
    diagonal = np.einsum("ii->i", covariance)
    exact, jitter = diagonal + noise, _ROUND_OFF * diagonal.sum()
    while np.isfinite(jitter):
        diagonal[:] = exact + jitter
        factor, failed = scipy.linalg.lapack.dpotrf(covariance, lower=True, clean=True)
        if not failed:
            return factor
        jitter *= 10
    raise FloatingPointError("The kernel overflowed. Drop some columns.")


def inverse_of(factor: Floats) -> Floats:
    lower = scipy.linalg.lapack.dpotri(factor, lower=True)[0]
    return lower + np.tril(lower, -1).T


class Evidence:
    """The loss at some parameters, without the prior. The values lie within [0, 1]."""

    def __init__(
        self, kernel: Callable[[Floats], Covariance], runs: RegressionSamples, parameters: Floats
    ) -> None:
        self.parameters, self.covariance = parameters, kernel(parameters)
        self.noise = np.exp(parameters[-2]) / runs.weights
        self.factor = factorise(self.covariance.matrix, self.noise)
        # A complex step gives the derivatives by the warp's strength along with the values.
        bent, slopes = bend(runs.values, parameters[-1] + 1e-30j)
        spread = np.sqrt(np.mean((bent - bent.mean()) ** 2))
        self.latent, self.log_slope = (bent - bent.mean()) / spread, np.log(slopes / spread).sum()
        self.dual = scipy.linalg.cho_solve(
            (self.factor, True), self.latent.real, check_finite=False
        )
        fit = self.latent.real @ self.dual / 2 + np.log(np.diag(self.factor)).sum()
        self.loss = float(fit - self.log_slope.real)

    def derivatives(self) -> tuple[Floats, Floats]:
        """The gradient and the average information."""
        weighing = inverse_of(self.factor)
        of_noise = np.diag(weighing) @ self.noise
        # The jitter grows with the diagonal, and at high accuracy is all the noise there is.
        np.einsum("ii->i", weighing)[:] += _ROUND_OFF * np.trace(weighing)
        traces, pulls = self.covariance.pulls(weighing, self.dual)
        change = self.latent.imag * 1e30
        pulls = np.vstack([pulls, self.noise * self.dual, -change])
        gradient = (np.append(traces, [of_noise, 0]) - pulls @ self.dual) / 2
        gradient[-1] = change @ self.dual - self.log_slope.imag * 1e30
        whitened = scipy.linalg.solve_triangular(
            self.factor, pulls.T, lower=True, check_finite=False
        )
        information = whitened.T @ whitened / 2
        information[-1, -1] *= 2
        return gradient, information


def tune(
    kernel: Callable[[Floats], Covariance],
    runs: RegressionSamples,
    prior: Prior,
    starts: list[Floats],
    most_steps: int = MOST_STEPS,
) -> Tuned:
    """Descend from the best of the `starts`."""

    def at(parameters: Floats) -> Evidence:
        return Evidence(kernel, runs, np.clip(parameters, prior.lowest, prior.highest))

    def loss(evidence: Evidence) -> float:
        departure = evidence.parameters - prior.mean
        return evidence.loss + float(departure @ prior.precision @ departure) / 2

    present, damping, n_small = min(map(at, starts), key=loss), 1.0, 0
    for _ in range(most_steps):
        gradient, information = present.derivatives()
        gradient += prior.precision @ (present.parameters - prior.mean)
        hessian = information + prior.precision
        # Levenberg and Marquardt's damping follows how well the quadratic model foresees the gain.
        for _ in range(_MOST_RETREATS):
            change = np.linalg.solve(hessian + damping * np.eye(len(gradient)), -gradient)
            change *= _LONGEST_STEP / max(_LONGEST_STEP, np.abs(change).max())
            trial = at(present.parameters + change)
            gain = loss(present) - loss(trial)
            if gain > 0:
                foreseen = -gradient @ change - change @ hessian @ change / 2
                present, damping = trial, damping * (0.4 if gain > 0.5 * foreseen else 1.5)
                break
            damping = 5 * damping + 0.1
        n_small = n_small + 1 if gain < _SMALL_GAIN else 0
        if gain <= 0 or n_small == 2:
            break
    freedom = np.trace(np.linalg.solve(hessian, information))
    return Tuned(present.parameters, loss(present), float(freedom))
