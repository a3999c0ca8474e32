"""A fit at fixed ranks and degrees that learns its own regularisation.

The coefficients c of each group g of basis functions are normal with a variance v_g of their own,
and the noise has the variance s. Gauss-Newton steps lower ``|errors|**2 + s sum(c**2 / v)``. They
take turns with MacKay's updates, which raise the evidence of the model linearised by its Jacobian:

    H      =  J.T J + diag(s / v)
    gamma  =  1 - (s / v) diag(inv(H))         how far the samples fix each coefficient
    v_g   <-  sum_g(c**2) / sum_g(gamma)
    s     <-  |errors|**2 / (N - sum(gamma)).
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from sktt._kernels.design import Design
from sktt._kernels.normal import cholesky, inverse_diagonal
from sktt._tensor_train.algebra import n_unknowns
from sktt._utils.typing import Cores, Floats, Ints

#: Beyond this many coefficients, or samples times their square, the cores go one at a time.
MOST_JOINT_UNKNOWNS, _MOST_JOINT_COST = 2400, 6e10
_JITTER = 1e-13
_OFFSET_VARIANCE = 10.0
_MOST_TRIALS, _FIRST_DAMPING = 3, 0.1


class CoefficientPosterior:
    """The Gaussian whose precision is ``matrix + diag(ridge)``, in units of the noise."""

    def __init__(self, matrix: Floats, ridge: Floats, n_threads: int = 1) -> None:
        self.ridge, self.n_threads, jitter = ridge, n_threads, _JITTER
        self.diagonal = matrix.diagonal() + ridge
        if not np.isfinite(self.diagonal).all():
            raise FloatingPointError("The fit overflowed. Give a lower rank or degree.")
        while True:
            self.factor = matrix.copy()
            self.factor.flat[:: len(matrix) + 1] = (1 + jitter) * self.diagonal
            if cholesky(self.factor, n_threads):
                break
            jitter *= 100

    def solve(self, vector: Floats) -> Floats:
        return scipy.linalg.lapack.dpotrs(self.factor.T, vector, lower=True)[0]

    def determined(self) -> Floats:
        """How far the samples, not the prior, fix each coefficient: from 0 to 1."""
        variances = inverse_diagonal(self.factor, self.n_threads)
        return np.clip(1 - variances * (self.ridge + _JITTER * self.diagonal), 1e-9, 1)


def least_squares(
    left: Floats, features: Floats, right: Floats, values: Floats
) -> tuple[Floats, float]:
    """One core's coefficients without a prior, and the digits that they and the errors take."""
    inner = (features.T[:, None] * right.T).reshape(-1, len(left))
    jacobian = (left.T[:, None] * inner).reshape(-1, len(left))
    gram = jacobian @ jacobian.T
    posterior = CoefficientPosterior(gram, 1e-10 * np.diag(gram) + 1e-100)
    solution = posterior.solve(jacobian @ values)
    solution += posterior.solve(jacobian @ (values - solution @ jacobian))
    noise = np.mean((values - solution @ jacobian) ** 2) + 1e-30
    shape = left.shape[1], features.shape[1], right.shape[1], -1
    by_function = (solution[:, None] * jacobian).reshape(shape).sum(axis=(0, 2))
    digits = np.log1p(np.sum(by_function**2, axis=1) / (noise * shape[0] * shape[2]))
    return solution, float(len(values) * np.log(noise) + shape[0] * shape[2] * digits.sum())


def _rescale(variances: Floats, core: Floats, shares: Floats, labels: Ints) -> Floats:
    """MacKay's update of a factor that the coefficients with the same label have in common."""
    labels = np.broadcast_to(labels, core.shape)
    found, expected = (
        np.bincount(labels.ravel(), each.ravel()) for each in (core**2 / variances, shares)
    )
    return np.maximum(variances * np.clip(found / expected, 0.05, 20)[labels], 1e-40)


class EvidenceFit:
    """`groups` holds each basis function's group, and `noise` is a first value.

    If it `has_offset`, a constant is fitted beside the train: a product plus a constant then has
    rank 1, wherever the zero of y lies.
    """

    def __init__(
        self,
        design: Design,
        values: Floats,
        cores: Cores,
        groups: list[Ints],
        noise: float,
        has_offset: bool,
    ) -> None:
        self.values = values * design.roots
        self.design, self.cores, self.groups, self.noise = design, list(cores), groups, noise
        self.offset, self.offset_variance = 0.0, _OFFSET_VARIANCE if has_offset else 1e-60
        self.shares = [np.ones_like(core) for core in cores]
        # Start from a wide prior: what the updates have once switched off stays off.
        self.variances = [
            np.ones_like(core) * np.maximum(0.08 ** each[:, None], 1e-6)
            for core, each in zip(cores, groups)
        ]
        self.variances[-1] *= np.maximum(np.sum(cores[-1] ** 2, axis=(1, 2), keepdims=True), noise)
        self.freedom, self.damping = 0.0, _FIRST_DAMPING

    def _loss(self, values: Floats, cores: Cores) -> float:
        self.design.load(cores)
        errors = values - self.design.fitted()
        return float(errors @ errors)

    def _objective(self, values: Floats, cores: Cores) -> float:
        prior = sum(np.vdot(core, core / each) for core, each in zip(cores, self.variances))
        return float(self._loss(values, cores) + self.noise * prior)

    def _sweep(self, values: Floats, cores: Cores, measure: bool = False) -> Cores:
        cores, n_threads = list(cores), self.design.n_threads
        self.design.load(cores)
        for k, core in enumerate(cores):
            matrix, gradient = self.design.equations(k, k + 1, values)
            ridge = self.noise / self.variances[k].ravel()
            posterior = CoefficientPosterior(matrix[:-1, :-1], ridge, n_threads)
            step = posterior.solve(gradient[:-1] - ridge * core.ravel())
            cores[k] = core + step.reshape(core.shape)
            self.design.set_core(k, cores[k])
            if measure:
                self.shares[k] = posterior.determined().reshape(core.shape)
        return cores

    def _split(self, vector: Floats) -> Cores:
        parts = np.split(vector, np.cumsum([core.size for core in self.cores]))
        return [part.reshape(core.shape) for part, core in zip(parts, self.cores)]

    def _gauss_newton(self) -> None:
        before = self._objective(self.values, self.cores)
        matrix, gradient = self.design.equations(0, len(self.cores), self.values)
        ridge = self.noise / np.concatenate([*self.variances, self.offset_variance], axis=None)
        self.shares = self._split(
            CoefficientPosterior(matrix, ridge, self.design.n_threads).determined()
        )
        gradient -= ridge * np.concatenate([*self.cores, 0.0], axis=None)
        for _ in range(_MOST_TRIALS):
            # The prior alone holds the gauge, and a long step along it spoils a close fit.
            damped = CoefficientPosterior(
                matrix, ridge * (1 + self.damping / np.sqrt(self.noise)), self.design.n_threads
            )
            steps = damped.solve(gradient)
            values = self.values - steps[-1] * self.design.roots
            trial = self._sweep(values, [a + b for a, b in zip(self.cores, self._split(steps))])
            if self._objective(values, trial) < before:
                self.values, self.offset = values, self.offset + steps[-1]
                self.cores, self.damping = trial, self.damping / 2
                return
            self.damping *= 10
        self.cores = self._sweep(self.values, self.cores)

    def step(self) -> float:
        """Improve the cores and the prior; return the error expected at new samples."""
        n, size = len(self.values), n_unknowns(self.cores)
        if size <= MOST_JOINT_UNKNOWNS and n * size**2 <= _MOST_JOINT_COST:
            self._gauss_newton()
        else:
            self.cores = self._sweep(self.values, self.cores, measure=True)
        self.freedom = sum(float(each.sum()) for each in self.shares)
        left_over = max(n - self.freedom, 0.05 * n)
        self.noise = max(self._loss(self.values, self.cores) / left_over, 1e-28)
        for k, core in enumerate(self.cores):
            self.variances[k] = _rescale(
                self.variances[k], core, self.shares[k], self.groups[k][:, None]
            )
        return float(np.sqrt(self.noise * n / left_over))

    def settle(self, n_sweeps: int) -> None:
        """Sweeps alone, which are safe where the linearisation is not yet."""
        for _ in range(n_sweeps):
            self.cores = self._sweep(self.values, self.cores)
