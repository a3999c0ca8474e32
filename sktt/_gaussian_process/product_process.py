"""The Gaussian process with a product kernel, which gives the error bars their shape."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from sktt._gaussian_process.factors import Factor
from sktt._gaussian_process.nodes import Nodes
from sktt._gaussian_process.posterior import ROWS_PER_BATCH, ProcessPosterior
from sktt._gaussian_process.product_kernel import ProductKernel
from sktt._gaussian_process.warp import Warp
from sktt._kernels.process import CompiledProcess
from sktt._kernels.threads import allowed_threads
from sktt._utils.memory import row_batches
from sktt._utils.state import stored
from sktt._utils.typing import Floats

# The warp is followed beyond the samples for as many e-folds as this is a multiple of its bend
# across a typical error, up to the second number.
_TRUSTED_BEND, _MOST_HEADROOM = 0.05, 12
# The logarithm of an amplitude far below round-off.
_NO_EFFECT = -80


@stored("process")
@dataclass(frozen=True)
class ProductProcess(ProcessPosterior):
    """Its factors are centred on the first `n_centring` samples."""

    nodes: list[Nodes]
    kernel: ProductKernel
    warp: Warp
    points: Floats
    values: Floats
    weights: Floats
    n_centring: int
    freedom: float = 0.0

    def on(self, nodes: list[Nodes]) -> ProductProcess:
        """The same process, with `nodes` in place of its constant ones."""
        is_left_out = np.array([own is not other for own, other in zip(self.nodes, nodes)])
        if not is_left_out.any():
            return self
        columns = self.kernel.columns.copy()
        columns[:2, is_left_out] = _NO_EFFECT
        return replace(self, nodes=nodes, kernel=replace(self.kernel, columns=columns))

    def features(self, points: Floats) -> list[Floats]:
        return [nodes.features(column) for nodes, column in zip(self.nodes, points.T)]

    @cached_property
    def _matrices(self) -> list[Floats]:
        factors = list(map(Factor, self.nodes, self.features(self.points[: self.n_centring])))
        return [each[0] for each in self.kernel.matrices(factors)]

    @cached_property
    def _sections(self) -> list[Floats]:
        """Each factor between the samples and its nodes."""
        return [f @ matrix for f, matrix in zip(self.features(self.points), self._matrices)]

    def _covariance(self, features: list[Floats]) -> Floats:
        blocks = []
        for rows in row_batches(len(features[0]), 2**15 // len(self.points) + 16):
            matrices = (f[rows] @ each.T for f, each in zip(features, self._sections))
            blocks.append(self.kernel.combine(matrices)[0])
        return np.vstack(blocks)

    def covariance_with(self, points: Floats) -> Floats:
        return self._covariance(self.features(points))

    @property
    def noise(self) -> float:
        return float(np.exp(self.kernel.shared[1]))

    @property
    def signal_share(self) -> float:
        """The part of its errors that is not noise, as a ratio of deviations."""
        noise_share = self.noise * self.typical_slope**2 / self.left_out()[1].mean()
        return float(np.sqrt(np.clip(1 - noise_share, 0.01, 1)))

    @property
    def bend_within_errors(self) -> float:
        """The relative change of the warp's slope across a typical error."""
        errors = self._dual / self._precisions
        return float(abs(self.warp.strength) * self.warp.spread * np.sqrt(np.mean(errors**2)))

    def with_headroom(self) -> ProductProcess:
        """A close fit has earned trust beyond the samples, where a kink would cost ranks."""
        headroom = np.clip(_TRUSTED_BEND / (self.bend_within_errors + 1e-300), 1, _MOST_HEADROOM)
        trusted = replace(self, warp=replace(self.warp, headroom=float(headroom)))
        vars(trusted).update({name: each for name, each in vars(self).items() if name[0] == "_"})
        return trusted

    def _whitened(self, covariance: Floats) -> Floats:
        return scipy.linalg.solve_triangular(
            self._cholesky, covariance.T, lower=True, check_finite=False
        )

    @cached_property
    def _compiled(self) -> CompiledProcess:
        functions, changes = zip(*(each.compiled() for each in self.nodes))
        in_product, in_sum = np.exp(self.kernel.columns[:2])
        return CompiledProcess(
            functions,
            [change @ matrix @ change.T for change, matrix in zip(changes, self._matrices)],
            [sections @ change.T for change, sections in zip(changes, self._sections)],
            in_product,
            in_sum,
            np.exp(self.kernel.shared[0]),
            self._cholesky,
            self._dual,
        )

    def _latent_moments(self, points: Floats) -> tuple[Floats, Floats]:
        if len(points) > ROWS_PER_BATCH:  # fewer do not repay the kernel's copy of the factor
            arguments = [nodes.arguments(column) for nodes, column in zip(self.nodes, points.T)]
            mean, variance = self._compiled.moments(np.column_stack(arguments), allowed_threads())
            return mean, variance
        covariance = self._covariance(features := self.features(points))
        own = (((f @ c) * f).sum(axis=1) for f, c in zip(features, self._matrices))
        explained = np.square(self._whitened(covariance)).sum(axis=0)
        return covariance @ self._dual, self.kernel.combine(own)[0] - explained

    def variance(self, points: Floats) -> Floats:
        """That of a new measurement."""
        latent, left = self._latent_moments(points)
        # Round-off can leave less than nothing, and is then all the noise there is.
        least = min(np.diag(self._cholesky).min() ** 2, 1e-12)
        return self.warp.slopes(latent) ** 2 * np.maximum(np.maximum(left, 0) + self.noise, least)

    def joint(self, points: Floats) -> tuple[Floats, Floats]:
        """The covariance of the function between the points, and the variance of the noise."""
        features = self.features(points)
        covariance = self._covariance(features)
        own = self.kernel.combine(f @ c @ f.T for f, c in zip(features, self._matrices))[0]
        whitened, slopes = self._whitened(covariance), self.warp.slopes(covariance @ self._dual)
        return (own - whitened.T @ whitened) * np.outer(slopes, slopes), self.noise * slopes**2

    def _terms(self, dual: Floats) -> tuple[Floats, list[Floats]]:
        """A latent mean as a sum of products: their weights, and per column their node values."""
        d, scale = len(self.nodes), np.exp(self.kernel.shared[0])
        weights = np.concatenate([scale * dual, np.ones(d), [(1 - scale) * dual.sum()]])
        factors = []
        for k, (sections, (a, b)) in enumerate(
            zip(self._sections, np.exp(self.kernel.columns[:2].T))
        ):
            additive = np.ones((d + 1, sections.shape[1]))
            additive[k] = b * dual @ sections
            factors.append(np.vstack([1 + a * sections, additive]))
        return weights, factors

    def _on(self, grid: list[Floats], factors: list[Floats]) -> list[Floats]:
        return [each @ nodes.features(at).T for each, nodes, at in zip(factors, self.nodes, grid)]

    def products(self, grid: list[Floats]) -> tuple[Floats, list[Floats]]:
        weights, factors = self._terms(self._dual)
        return weights, self._on(grid, factors)

    def error_products(
        self, grid: list[Floats], n_products: int, rng: np.random.Generator
    ) -> tuple[Floats, list[Floats]]:
        """A draw of the latent function less its mean: a prior draw, less what its samples show."""
        d, factors = len(self.nodes), []
        weights = np.append(
            np.full(n_products, np.sqrt(np.exp(self.kernel.shared[0]) / n_products)), np.ones(d + 1)
        )
        weights[:n_products] *= rng.choice([-1, 1], n_products)
        weights[-1] = rng.standard_normal() - weights[:n_products].sum()
        for k, (matrix, (a, b)) in enumerate(
            zip(self._matrices, np.exp(self.kernel.columns[:2].T))
        ):
            sizes, vectors = np.linalg.eigh(matrix)
            draws = (
                rng.standard_normal((n_products + 1, len(sizes)))
                @ (vectors * np.sqrt(np.maximum(sizes, 0))).T
            )
            additive = np.ones((d + 1, len(sizes)))
            additive[k] = np.sqrt(b) * draws[-1]
            factors.append(np.vstack([1 + np.sqrt(a) * draws[:-1], additive]))
        seen = (
            np.prod([f @ each.T for f, each in zip(self.features(self.points), factors)], axis=0)
            @ weights
        )
        seen += rng.normal(0, np.sqrt(self.noise / self.weights))
        known_weights, known = self._terms(self.solve(seen))
        factors = [np.vstack(each) for each in zip(factors, known)]
        return np.append(weights, -known_weights), self._on(grid, factors)

    with_nodes = on
    joint_covariance = joint
