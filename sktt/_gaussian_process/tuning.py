"""The kernel's parameters, by their evidence.

With K_k the factor of column k at the samples, and w their weights, the warped response z has the
covariance

    K  =  1  +  c (prod_k (1 + a_k K_k) - 1)  +  sum_k b_k K_k  +  noise diag(1 / w).

The product is the limit of a train with normal cores, and the sum lets a column matter without
interacting. The loss is ``(z K^-1 z + log det K) / 2``, less the warp's log slopes, plus a prior.
Damped Newton steps lower it, with the *average information* ``q_i K^-1 q_j / 2`` for a Hessian,
where ``q_i = (dK / di) K^-1 z``: it costs no more than the gradient, and needs some twenty steps.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from sktt._gaussian_process.factors import Factor
from sktt._gaussian_process.warp import bend
from sktt._utils.state import stored
from sktt._utils.typing import Floats

# Per column: log a, log b and the SHAPES. The columns scatter about a common value, which has a
# prior too. A row has that value's mean and deviation, the scatter, and the limits.
_COLUMN_PRIORS = np.array(
    [
        (-2.0, 10, 6, -30, 10),
        (-3.0, 10, 6, -30, 10),
        (1.0, 1.5, 0.7, -2.5, 5),
        (0.0, 0.02, 0.2, -1, 1),
        (0.0, 4, 2, -25, 8),
        (-4.0, 5, 2, -25, 8),
        (-4.0, 4, 3.0, -25, 8),
    ]
)
# log c, log noise and the warp's strength: mean, deviation and limits.
_SHARED_PRIORS = np.array([(0.0, 4, -25, 4), (-12.0, 10, -34, 3), (0.0, 2, -12, 12)])
_ROUND_OFF = 2e-16
_LONGEST_STEP = 2.0
# In the logarithm of the evidence, and in those of the rough shares for a smooth kernel.
_SMALL_GAIN, _SMOOTHER = 0.2, 16


@stored("kernel")
@dataclass(frozen=True)
class Kernel:
    """The parameters, of shapes (7, d) and (3,), in the order of the priors above."""

    columns: Floats
    shared: Floats

    @classmethod
    def first_guess(cls, d: int) -> Kernel:
        columns = np.repeat(_COLUMN_PRIORS[:, :1], d, axis=1)
        columns[:2] = np.log([[1 / d], [0.3 / d]])
        return cls(columns, np.array([0.0, -4.0, 0.0]))

    def smoothed(self) -> Kernel:
        """A start among the Gaussian kernels, which no descent from a Matérn kernel finds."""
        columns, shared = self.columns.copy(), self.shared.copy()
        columns[2], columns[4:] = (
            np.minimum(columns[2], 2) - 0.7,
            _COLUMN_PRIORS[4:, :1] - _SMOOTHER,
        )
        # What has been switched off altogether would have no gradient to come back by.
        columns[:2], shared[1] = np.maximum(columns[:2], -12), max(shared[1], -12)
        return Kernel(columns, shared)

    @property
    def is_smooth(self) -> bool:
        return bool(self.columns[4].mean() < _COLUMN_PRIORS[4, 0] - _SMOOTHER / 2)

    def loosened(self) -> Kernel:
        """A start for another response, in which every column still has a gradient."""
        columns = self.columns.copy()
        columns[:2] = np.maximum(columns[:2], columns[:2].max(axis=1, keepdims=True) - 6)
        return Kernel(columns, np.array([self.shared[0], self.shared[1] + 1, 0.0]))

    @classmethod
    def of(cls, vector: Floats) -> Kernel:
        limits = _COLUMN_PRIORS[:, 3:4], _COLUMN_PRIORS[:, 4:]
        columns = np.clip(vector[:-3].reshape(len(_COLUMN_PRIORS), -1), *limits)
        return cls(columns, np.clip(vector[-3:], *_SHARED_PRIORS[:, 2:].T))

    @property
    def vector(self) -> Floats:
        return np.append(self.columns, self.shared)

    def matrices(self, factors: list[Factor]) -> list[Floats]:
        return [each.matrices(shape) for each, shape in zip(factors, self.columns[2:].T)]

    def combine(self, parts: Iterable[Floats]) -> tuple[Floats, Floats]:
        """From the columns' K_k, the kernel without its noise, and the product less 1."""
        excess: Any = 0.0
        additive: Any = 0.0
        for part, (a, b) in zip(parts, np.exp(self.columns[:2].T)):
            additive = additive + b * part
            excess = excess + a * part * (1 + excess)
        return 1 + np.exp(self.shared[0]) * excess + additive, excess

    def factorise(self, covariance: Floats, weights: Floats) -> Floats:
        """Add the noise in place, and return the lower Cholesky factor."""
        diagonal = np.einsum("ii->i", covariance)
        exact, jitter = diagonal + np.exp(self.shared[1]) / weights, _ROUND_OFF * diagonal.sum()
        while np.isfinite(jitter):
            diagonal[:] = exact + jitter
            factor, failed = scipy.linalg.lapack.dpotrf(covariance, lower=True, clean=True)
            if not failed:
                return factor
            jitter *= 10
        raise FloatingPointError("The kernel overflowed. Drop some columns.")


def _prior(d: int, smooth: bool, warped: bool) -> tuple[Floats, Floats]:
    """Its mean and precision."""
    blocks = [
        (np.eye(d) - common**2 / (scatter**2 + d * common**2)) / scatter**2
        for _, common, scatter, *_ in _COLUMN_PRIORS
    ]
    mean = np.append(np.repeat(_COLUMN_PRIORS[:, 0], d), _SHARED_PRIORS[:, 0])
    mean[4 * d : 7 * d] -= _SMOOTHER * smooth
    deviations = _SHARED_PRIORS[:, 1] * [1, 1, 1 if warped else 1e-6]
    return mean, scipy.linalg.block_diag(*blocks, np.diag(deviations**-2))


def inverse_of(factor: Floats) -> Floats:
    lower = scipy.linalg.lapack.dpotri(factor, lower=True)[0]
    return lower + np.tril(lower, -1).T


@dataclass(frozen=True)
class Samples:
    factors: list[Factor]
    features: list[Floats]
    #: Within [0, 1].
    values: Floats
    weights: Floats


class _Evidence:
    """The loss at one kernel, without the prior."""

    def __init__(self, samples: Samples, kernel: Kernel) -> None:
        self.samples, self.kernel = samples, kernel
        self.matrices = kernel.matrices(samples.factors)
        self.parts = [f @ each[0] @ f.T for f, each in zip(samples.features, self.matrices)]
        covariance, self.excess = kernel.combine(self.parts)
        self.factor = kernel.factorise(covariance, samples.weights)
        # A complex step gives the derivatives by the warp's strength along with the values.
        bent, slopes = bend(samples.values, kernel.shared[2] + 1e-30j)
        spread = np.sqrt(np.mean((bent - bent.mean()) ** 2))
        self.latent, self.log_slope = (bent - bent.mean()) / spread, np.log(slopes / spread).sum()
        self.dual = scipy.linalg.cho_solve(
            (self.factor, True), self.latent.real, check_finite=False
        )
        fit = self.latent.real @ self.dual / 2 + np.log(np.diag(self.factor)).sum()
        self.loss = float(fit - self.log_slope.real)

    def _pulls(self, inverse: Floats) -> tuple[Floats, Floats]:
        """For each parameter of K, ``trace(K^-1 dK)`` and q."""
        kernel, dual, n = self.kernel, self.dual, len(self.dual)
        scale = np.exp(kernel.shared[0])
        traces, pulls = np.zeros(kernel.columns.shape), np.zeros((*kernel.columns.shape, n))
        # The jitter grows with the diagonal, and at high accuracy is all the noise there is.
        weighing = inverse + _ROUND_OFF * np.trace(inverse) * np.eye(n)
        product = scale * (1 + self.excess)
        for k, (features, matrices) in enumerate(zip(self.samples.features, self.matrices)):
            a, b = np.exp(kernel.columns[:2, k])
            others = product / (1 / a + self.parts[k] + 1e-300)
            weighted = features * dual[:, None]
            sums = (
                features.T @ ((weighing * others) @ features),
                b * features.T @ (weighing @ features),
            )
            ends = others @ weighted, b * weighted.sum(axis=0)
            rows = features @ matrices
            for term in 0, 1:
                traces[term, k] = np.vdot(sums[term], matrices[0])
                pulls[term, k] = (rows[0] * ends[term]).sum(axis=1)
            shapes = slice(2, 1 + len(matrices))
            traces[shapes, k] = np.tensordot(matrices[1:], sums[0] + sums[1])
            pulls[shapes, k] = np.einsum("snp,np->sn", rows[1:], ends[0] + ends[1])
        noise = np.exp(kernel.shared[1]) / self.samples.weights
        shared_traces = scale * np.vdot(weighing, self.excess), np.diag(inverse) @ noise, 0.0
        shared_pulls = scale * self.excess @ dual, noise * dual, np.zeros(n)
        return np.append(traces, shared_traces), np.vstack([*pulls, *shared_pulls])

    def derivatives(self) -> tuple[Floats, Floats]:
        """The gradient and the average information."""
        traces, pulls = self._pulls(inverse_of(self.factor))
        change = self.latent.imag * 1e30
        gradient = (traces - pulls @ self.dual) / 2
        gradient[-1] = change @ self.dual - self.log_slope.imag * 1e30
        pulls[-1] = -change
        whitened = scipy.linalg.solve_triangular(
            self.factor, pulls.T, lower=True, check_finite=False
        )
        information = whitened.T @ whitened / 2
        information[-1, -1] *= 2
        return gradient, information


def tune(
    samples: Samples, start: Kernel, most_steps: int, *, smooth: bool = False, warped: bool = True
) -> tuple[Kernel, float, float]:
    """Return the kernel, its loss, and how many of its parameters the samples have determined."""
    mean, precision = _prior(len(samples.factors), smooth, warped)

    def loss(evidence: _Evidence) -> float:
        departure = evidence.kernel.vector - mean
        return evidence.loss + float(departure @ precision @ departure) / 2

    present, damping, n_small = _Evidence(samples, start), 1.0, 0
    for _ in range(most_steps):
        vector = present.kernel.vector
        gradient, information = present.derivatives()
        gradient += precision @ (vector - mean)
        for _ in range(6):
            matrix = information + precision + damping * np.eye(len(vector))
            change = np.linalg.solve(matrix, -gradient)
            change *= _LONGEST_STEP / max(_LONGEST_STEP, np.abs(change).max())
            trial = _Evidence(samples, Kernel.of(vector + change))
            gain = loss(present) - loss(trial)
            if gain > 0:
                foreseen = -gradient @ change - change @ (information + precision) @ change / 2
                present, damping = trial, damping * (0.4 if gain > 0.5 * foreseen else 1.5)
                break
            damping = 5 * damping + 0.1
        n_small = n_small + 1 if gain < _SMALL_GAIN else 0
        if gain <= 0 or n_small == 2:
            break
    freedom = np.trace(np.linalg.solve(information + precision, information))
    return present.kernel, loss(present), float(freedom)
