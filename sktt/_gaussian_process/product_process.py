"""The Gaussian process with a product kernel: a candidate, and the source of all error bars.

`posterior` states the model, and `product_kernel` the kernel with its amplitudes a, b and scale c.
The *section* of column k at sample i is the column's kernel with one argument fixed at that sample,
``K_k(x_i, .)``. With the dual coefficients w, the latent mean is a sum of products of functions of
one column each, and so can be rounded to a train:

    sum_i c w_i prod_k (1 + a_k section_ik)  +  sum_k b_k sum_i w_i section_ik  +  (1 - c) sum_i w_i
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from sktt._gaussian_process.nodes import Nodes
from sktt._gaussian_process.posterior import ProcessPosterior
from sktt._gaussian_process.product_kernel import ProductKernel, ProductKernelFamily
from sktt._gaussian_process.warp import Warp
from sktt._kernels.gaussian_process import CompiledProcess
from sktt._kernels.threads import allowed_threads
from sktt._utils.memory import row_batches
from sktt._utils.state import stored
from sktt._utils.typing import Floats

# The warp's headroom is this number over `bend_within_errors`, but at least 1. So it grows once the
# warp's slope changes by less than 5% across a typical error.
_TRUSTED_BEND = 0.05
# The most headroom, however close the fit: a factor of e**12 beyond the samples.
_MAX_HEADROOM = 12
# The kernel is computed in blocks of about this many entries, so that its temporaries fit the
# cache. Each block has some extra rows, which keeps the matrix products efficient for many samples.
_ENTRIES_PER_BLOCK = 2**15
_EXTRA_ROWS_PER_BLOCK = 16
# Up to this many points, variances come from NumPy. So few would not repay the copy of the Cholesky
# factor that the compiled code makes.
_MAX_POINTS_FOR_NUMPY = 256
# Round-off can leave a latent variance of less than nothing, and is then all the noise there is.
# The floor is the lesser of this number and the smallest pivot of the samples' covariance.
_ROUND_OFF_VARIANCE = 1e-12
# At least this fraction of the variance of the errors is put down to the function. Where noise
# seems to explain it all, a tolerance that is derived from the rest would otherwise be 0.
_MIN_SIGNAL_VARIANCE_FRACTION = 0.01


@stored("process", keys={"n_tuning_samples": "n_centring", "degrees_of_freedom": "freedom"})
@dataclass(frozen=True)
class ProductProcess(ProcessPosterior):
    """A Gaussian process with a product kernel, conditioned on samples.

    The fields from `warp` on are described in `ProcessPosterior`. The column kernels stay centred
    on the tuning samples when more samples are added, so that the parameters keep their meaning.
    """

    #: The nodes of each column.
    nodes: list[Nodes]
    kernel: ProductKernel
    warp: Warp
    points: Floats
    values: Floats
    weights: Floats
    n_tuning_samples: int
    degrees_of_freedom: float = 0.0

    def with_nodes(self, nodes: list[Nodes]) -> ProductProcess:
        """Return the same process, with the real `nodes` in the columns that it has left out.

        Those columns have `CONSTANT_NODES` so far, and go on having no effect. In all others,
        `nodes` must hold the very objects that the process has. `BayesianTTRegressor` needs
        this, because its rounded train takes the levels of all columns from the process's nodes.
        """
        is_left_out = np.array([old is not new for old, new in zip(self.nodes, nodes)])
        if not is_left_out.any():
            return self
        return replace(self, nodes=nodes, kernel=self.kernel.without_columns(is_left_out))

    def with_headroom(self) -> ProductProcess:
        """Return the process with as much headroom in its warp as the fit has earned.

        Where the headroom ends, the warp turns into a straight line, and that bend costs ranks in a
        train. The closer the fit is, the further beyond the samples the warp can be trusted.
        """
        headroom = np.clip(_TRUSTED_BEND / (self.bend_within_errors + 1e-300), 1, _MAX_HEADROOM)
        process = replace(self, warp=replace(self.warp, headroom=float(headroom)))
        # No cached property depends on the headroom, so the costly factorisation can be kept.
        caches = {name: value for name, value in vars(self).items() if name.startswith("_")}
        vars(process).update(caches)
        return process

    @property
    def noise_variance(self) -> float:
        return self.kernel.noise_variance

    @property
    def signal_fraction(self) -> float:
        """The standard deviation of the function's error, over that of the error with noise."""
        noise_in_values = self.noise_variance * self.typical_slope**2
        noise_fraction = noise_in_values / self.left_out_variances().mean()
        return float(np.sqrt(np.clip(1 - noise_fraction, _MIN_SIGNAL_VARIANCE_FRACTION, 1)))

    @property
    def bend_within_errors(self) -> float:
        """The relative change of the warp's slope across a typical leave-one-out error."""
        typical_error = np.sqrt(np.mean(self._left_out_latent_errors() ** 2))
        return float(abs(self.warp.strength) * self.warp.spread * typical_error)

    # Covariances

    def covariance_with_samples(self, points: Floats) -> Floats:
        """Return the kernel between `points` and the samples, of shape (n_points, n_samples)."""
        return self._covariance_from_features(self._features(points))

    def variance(self, points: Floats) -> Floats:
        """Return the variance of a new measurement at each point, in the units of the values."""
        if len(points) > _MAX_POINTS_FOR_NUMPY:
            latent_means, latent_variances = self._compiled_latent_moments(points)
        else:
            latent_means, latent_variances = self._latent_moments(points)
        with_noise = np.maximum(latent_variances, 0) + self.noise_variance
        smallest_pivot = np.diag(self._cholesky).min() ** 2
        floor = min(smallest_pivot, _ROUND_OFF_VARIANCE)
        return self.warp.slopes(latent_means) ** 2 * np.maximum(with_noise, floor)

    def joint_covariance(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the posterior covariance of the function, and the variance of the noise.

        Both are in the units of the values, through the warp's slope at the mean. Their shapes are
        (n_points, n_points) and (n_points,).
        """
        features = self._features(points)
        with_samples = self._covariance_from_features(features)
        prior_covariance, _ = self.kernel.combine(
            column_features @ matrix @ column_features.T
            for column_features, matrix in zip(features, self._node_matrices)
        )
        whitened = self._whitened(with_samples)
        latent_covariance = prior_covariance - whitened.T @ whitened
        slopes = self.warp.slopes(with_samples @ self._dual)
        return latent_covariance * np.outer(slopes, slopes), self.noise_variance * slopes**2

    def _features(self, points: Floats) -> list[Floats]:
        """Return the points' interpolation weights in each column, of shape (n_points, n_nodes)."""
        return [nodes.features(numbers) for nodes, numbers in zip(self.nodes, points.T)]

    @cached_property
    def _node_matrices(self) -> list[Floats]:
        """Each column's kernel between its nodes, of shape (n_nodes, n_nodes)."""
        family = ProductKernelFamily(self.nodes, self.points[: self.n_tuning_samples])
        stacks = self.kernel.node_matrices_and_derivatives(family.column_kernels)
        return [stack[0] for stack in stacks]

    @cached_property
    def _sections(self) -> list[Floats]:
        """Each column's kernel between the samples and its nodes, of shape (n_samples, n_nodes)."""
        return [
            features @ matrix
            for features, matrix in zip(self._features(self.points), self._node_matrices)
        ]

    def _covariance_from_features(self, features: list[Floats]) -> Floats:
        """Return the kernel (n_points, n_samples) for the points that have these `_features`."""
        n_points = len(features[0])
        rows_per_block = _ENTRIES_PER_BLOCK // len(self.points) + _EXTRA_ROWS_PER_BLOCK
        blocks = []
        for rows in row_batches(n_points, rows_per_block):
            block, _ = self.kernel.combine(
                column_features[rows] @ sections.T
                for column_features, sections in zip(features, self._sections)
            )
            blocks.append(block)
        return np.vstack(blocks)

    def _whitened(self, with_samples: Floats) -> Floats:
        """Return ``L^-1 k`` (n_samples, n_points), for the Cholesky factor L and the kernel k.

        Its Gram matrix is the part of the points' prior covariance that the samples explain.
        """
        return scipy.linalg.solve_triangular(
            self._cholesky, with_samples.T, lower=True, check_finite=False
        )

    def _latent_moments(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the posterior mean and variance of the latent function at each point."""
        features = self._features(points)
        with_samples = self._covariance_from_features(features)
        prior_variances, _ = self.kernel.combine(
            ((column_features @ matrix) * column_features).sum(axis=1)
            for column_features, matrix in zip(features, self._node_matrices)
        )
        explained = np.square(self._whitened(with_samples)).sum(axis=0)
        return with_samples @ self._dual, prior_variances - explained

    def _compiled_latent_moments(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the same as `_latent_moments`, by compiled code that is faster for many points."""
        arguments = np.column_stack(
            [nodes.compiled_arguments(numbers) for nodes, numbers in zip(self.nodes, points.T)]
        )
        means, variances = self._compiled.moments(arguments, allowed_threads())
        return means, variances

    @cached_property
    def _compiled(self) -> CompiledProcess:
        """The posterior for compiled code, which has basis functions in place of the features."""
        bases = []
        matrices = []
        sections = []
        for k, nodes in enumerate(self.nodes):
            basis, to_features = nodes.compiled()
            bases.append(basis)
            matrices.append(to_features @ self._node_matrices[k] @ to_features.T)
            sections.append(self._sections[k] @ to_features.T)
        product_amplitudes, sum_amplitudes = self.kernel.amplitudes
        return CompiledProcess(
            bases,
            matrices,
            sections,
            product_amplitudes,
            sum_amplitudes,
            self.kernel.product_scale,
            self._cholesky,
            self._dual,
        )

    # Sums of products. Each is a pair: the terms' weights (n_terms,), and for each column their
    # factors, as their values at the nodes (n_terms, n_nodes) or on a grid (n_terms, n_numbers).

    def products(self, grid: list[Floats]) -> tuple[Floats, list[Floats]]:
        """Return the latent mean as a sum of products, on a `grid` of some numbers per column."""
        weights, at_nodes = self._mean_at_nodes(self._dual)
        return weights, self._interpolated(at_nodes, grid)

    def draw_error_products(
        self, grid: list[Floats], n_products: int, rng: np.random.Generator
    ) -> tuple[Floats, list[Floats]]:
        """Draw the latent function less its posterior mean, as a sum of products on the `grid`.

        A function is drawn from the prior and measured at the samples' points, with noise. What
        the posterior mean from those measurements misses of it has the posterior's covariance.
        `n_products` is the number of random products that stand for the kernel's product.
        """
        prior_weights, prior_factors = self._draw_prior_at_nodes(n_products, rng)

        factors_at_samples = [
            features @ factors.T
            for features, factors in zip(self._features(self.points), prior_factors)
        ]
        measured = np.prod(factors_at_samples, axis=0) @ prior_weights
        measured += rng.normal(0, np.sqrt(self.noise_variance / self.weights))
        mean_weights, mean_factors = self._mean_at_nodes(self._solve(measured))

        weights = np.append(prior_weights, -mean_weights)
        at_nodes = [np.vstack(pair) for pair in zip(prior_factors, mean_factors)]
        return weights, self._interpolated(at_nodes, grid)

    def _mean_at_nodes(self, dual: Floats) -> tuple[Floats, list[Floats]]:
        """Return the latent mean with these dual coefficients, as a sum of products at the nodes.

        As in the module's formula, there is a term for each sample, one for each column, and a
        constant.
        """
        n_columns = len(self.nodes)
        scale = self.kernel.product_scale
        weights = np.concatenate([scale * dual, np.ones(n_columns), [(1 - scale) * dual.sum()]])
        factors = []
        for k, (a, b) in enumerate(self.kernel.amplitudes.T):
            sections = self._sections[k]
            main_effect = (b * dual) @ sections
            factors.append(np.vstack([1 + a * sections, self._additive_factors(k, main_effect)]))
        return weights, factors

    def _draw_prior_at_nodes(
        self, n_products: int, rng: np.random.Generator
    ) -> tuple[Floats, list[Floats]]:
        """Draw a function with the prior's covariance, as a sum of products at the nodes.

        If each f_k is drawn from its column's kernel, ``prod_k (1 + sqrt(a_k) f_k)`` has the
        kernel's product for its second moments. The terms are `n_products` of these with random
        signs, one for each column, and a constant. Their sum is not exactly normal.
        """
        n_columns = len(self.nodes)
        product_weights = np.full(n_products, np.sqrt(self.kernel.product_scale / n_products))
        product_weights *= rng.choice([-1, 1], n_products)
        # The constant has the variance 1, and also takes the 1 out of each product.
        constant = rng.standard_normal() - product_weights.sum()
        weights = np.concatenate([product_weights, np.ones(n_columns), [constant]])

        factors = []
        for k, (a, b) in enumerate(self.kernel.amplitudes.T):
            eigenvalues, eigenvectors = np.linalg.eigh(self._node_matrices[k])
            square_root = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))
            draws = rng.standard_normal((n_products + 1, len(eigenvalues))) @ square_root.T
            in_products = 1 + np.sqrt(a) * draws[:-1]
            main_effect = np.sqrt(b) * draws[-1]
            factors.append(np.vstack([in_products, self._additive_factors(k, main_effect)]))
        return weights, factors

    def _additive_factors(self, k: int, main_effect: Floats) -> Floats:
        """Return column k's factors (d + 1, n_nodes) in the columns' own terms and the constant.

        They are 1, except in the column's own term, which is its `main_effect` at the nodes.
        """
        factors = np.ones((len(self.nodes) + 1, len(main_effect)))
        factors[k] = main_effect
        return factors

    def _interpolated(self, at_nodes: list[Floats], grid: list[Floats]) -> list[Floats]:
        """Take each column's factors from its nodes to its numbers in `grid`."""
        return [
            factors @ nodes.features(numbers).T
            for factors, nodes, numbers in zip(at_nodes, self.nodes, grid)
        ]
