"""The limit, given the samples: its mean, its variance, and its errors at samples left out."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from scipy.special import softmax

from sktt._fitting.runs import Runs
from sktt._gaussian_process.factors import Factor, Nodes
from sktt._gaussian_process.tuning import Kernel, Samples, inverse_of, tune
from sktt._gaussian_process.warp import Warp
from sktt._kernels.process import CompiledProcess
from sktt._kernels.threads import allowed_threads
from sktt._utils.memory import row_batches
from sktt._utils.state import stored
from sktt._utils.typing import Floats

# The costs of tuning and of conditioning grow with the cube of the rows that they see.
_TUNING_ROWS, _TUNING_ROWS_PER_COLUMN, MOST_ROWS = 400, 6, 3000
_MOST_STEPS, _STEPS_FROM_KIN = 50, 5
_SKETCH_ROWS, _SKETCH_STEPS = 100, 4
# Evidence is overconfident about kernels that are all wrong: they share by this much per sample.
_TEMPERATURE, _LEAST_SHARE = 0.05, 0.1
# A noise variance, and a relative change of the warp's slope across a typical error.
_NOISY, _BENT, _TRUSTED, _MOST_HEADROOM = 1e-3, 0.3, 0.05, 12
_ROWS_PER_BATCH = 256


@stored("process")
@dataclass(frozen=True)
class Process:
    """One kernel on some samples. Its factors are centred on the first `n_centring` of them."""

    nodes: list[Nodes]
    kernel: Kernel
    warp: Warp
    points: Floats
    values: Floats
    weights: Floats
    n_centring: int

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

    @cached_property
    def _cholesky(self) -> Floats:
        return self.kernel.factorise(self._covariance(self.features(self.points)), self.weights)

    def solve(self, latent: Floats) -> Floats:
        return scipy.linalg.cho_solve((self._cholesky, True), latent, check_finite=False)

    @cached_property
    def _dual(self) -> Floats:
        return self.solve(self.warp.to_latent(self.values))

    @property
    def noise(self) -> float:
        return float(np.exp(self.kernel.shared[1]))

    @property
    def typical_slope(self) -> float:
        """Of the values against the latent function."""
        return float(np.sqrt(np.mean(self.warp.slopes(self.warp.to_latent(self.values)) ** 2)))

    def signal_share(self, variances: Floats) -> float:
        """The share of these `variances` that is not noise, as a ratio of deviations."""
        return float(
            np.sqrt(np.clip(1 - self.noise * self.typical_slope**2 / variances.mean(), 0.01, 1))
        )

    def to_values(self, latent: Floats) -> Floats:
        """The mean of a measurement, which noise moves towards the long tail."""
        return self.warp.to_values(latent + self.warp.strength * self.warp.spread * self.noise / 2)

    def left_out(self) -> tuple[Floats, Floats]:
        """Each sample's prediction from all others, and its variance with the noise."""
        precisions = np.diag(inverse_of(self._cholesky))
        latent = self.warp.to_latent(self.values) - self._dual / precisions
        return self.to_values(latent), self.warp.slopes(latent) ** 2 / precisions

    def bend_within_errors(self) -> float:
        errors = self._dual / np.diag(inverse_of(self._cholesky))
        return float(abs(self.warp.strength) * self.warp.spread * np.sqrt(np.mean(errors**2)))

    def _batches(self, points: Floats) -> Iterator[tuple[list[Floats], Floats]]:
        for rows in row_batches(len(points), _ROWS_PER_BATCH):
            features = self.features(points[rows])
            yield features, self._covariance(features)

    def mean(self, points: Floats) -> Floats:
        return self.to_values(np.concatenate([c @ self._dual for _, c in self._batches(points)]))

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
        if len(points) > _ROWS_PER_BATCH:  # fewer do not repay the kernel's copy of the factor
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

    def terms(self, dual: Floats | None = None) -> tuple[Floats, list[Floats]]:
        """The latent mean as a sum of products: their weights, and per column their node values."""
        dual = self._dual if dual is None else dual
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

    def error_terms(self, n_products: int, rng: np.random.Generator) -> tuple[Floats, list[Floats]]:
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
        known_weights, known = self.terms(self.solve(seen))
        return np.append(weights, -known_weights), [np.vstack(each) for each in zip(factors, known)]


def _for_tuning(nodes: list[Nodes], runs: Runs) -> tuple[Samples, Callable[[Kernel], Process]]:
    """The first rows, and the way from a kernel to its process on them."""
    first = runs.take(
        slice(min(max(_TUNING_ROWS, _TUNING_ROWS_PER_COLUMN * len(nodes)), MOST_ROWS))
    )
    features = [each.features(column) for each, column in zip(nodes, first.points.T)]
    # The evidence needs some variation, which the first rows of a rare event may lack.
    values = first.values if np.ptp(first.values) else first.values + 1e-9 * np.arange(len(first))

    def process(kernel: Kernel) -> Process:
        warp = Warp.of(values, kernel.shared[2])
        return Process(nodes, kernel, warp, first.points, first.values, first.weights, len(first))

    return Samples(list(map(Factor, nodes, features)), features, values, first.weights), process


@dataclass(frozen=True)
class Limit:
    """A few kernels with their shares, the largest first."""

    members: list[Process]
    shares: Floats
    #: How many of the kernel's parameters the samples that tuned it have determined.
    freedom: float

    @classmethod
    def sketched(cls, nodes: list[Nodes], runs: Runs) -> Limit:
        """A cheap one, which only says where errors will be larger and where smaller."""
        return cls.tuned(nodes, runs.take(slice(_SKETCH_ROWS)), _SKETCH_STEPS)

    @classmethod
    def tuned(cls, nodes: list[Nodes], runs: Runs, most_steps: int = _MOST_STEPS) -> Limit:
        samples, process = _for_tuning(nodes, runs)
        start = Kernel.first_guess(len(nodes))
        found = [tune(samples, start, most_steps)]
        # A smooth kernel wins only where there is next to no noise.
        if process(found[0][0]).noise < _NOISY:
            found.append(tune(samples, found[0][0].smoothed(), most_steps, smooth=True))
        kernels, losses, freedoms = zip(*sorted(found, key=lambda each: each[1]))
        shares = softmax(-np.array(losses) / (_TEMPERATURE * len(samples.values)))
        limit = cls._of(list(map(process, kernels)), shares, freedoms[0])
        if (bend := limit.members[0].bend_within_errors()) < _BENT:
            # A close fit has earned trust beyond the samples, and a kink there would cost ranks.
            headroom = float(np.clip(_TRUSTED / (bend + 1e-300), 1, _MOST_HEADROOM))
            members = [replace(m, warp=replace(m.warp, headroom=headroom)) for m in limit.members]
            return replace(limit, members=members)
        # The evidence judges on the warped scale, and large errors there grow on the way back.
        kernel, _, freedom = tune(samples, start, most_steps, warped=False)
        plain = cls([process(kernel)], np.ones(1), freedom)
        errors, rivals = (np.sqrt(samples.weights) * each.left_out()[0] for each in (limit, plain))
        share = float(np.clip(errors @ (errors - rivals) / np.sum((errors - rivals) ** 2), 0, 1))
        shares = np.append((1 - share) * limit.shares, share)
        return cls._of(limit.members + plain.members, shares, max(limit.freedom, freedom))

    def retuned(self, runs: Runs) -> Limit:
        """One kernel without a warp for another response, by a few steps from this one's."""
        nodes, kernel = self.members[0].nodes, self.members[0].kernel
        samples, process = _for_tuning(nodes, runs)
        kernel, _, freedom = tune(
            samples, kernel.loosened(), _STEPS_FROM_KIN, smooth=kernel.is_smooth, warped=False
        )
        return Limit([process(kernel)], np.ones(1), freedom)

    @classmethod
    def _of(cls, members: list[Process], shares: Floats, freedom: float) -> Limit:
        kept = [k for k in np.argsort(-shares) if shares[k] >= _LEAST_SHARE]
        return cls([members[k] for k in kept], shares[kept] / shares[kept].sum(), freedom)

    def given(self, runs: Runs) -> Limit:
        """`runs` must start with the samples that tuned it."""
        runs = runs.take(slice(MOST_ROWS))
        seen: dict[str, Any] = {
            "points": runs.points,
            "values": runs.values,
            "weights": runs.weights,
        }
        n_centring = min(len(runs), self.members[0].n_centring)
        return replace(
            self, members=[replace(m, **seen, n_centring=n_centring) for m in self.members]
        )

    def optimism(self, n_rows: int) -> float:
        """By how much errors at `n_rows` fall short, as the kernel was tuned on some of them."""
        n = max(n_rows, self.members[0].n_centring)
        return (n + self.freedom) / max(n - self.freedom, 0.3 * n)

    def mean(self, points: Floats) -> Floats:
        return self.shares @ [member.mean(points) for member in self.members]

    def left_out(self) -> tuple[Floats, Floats]:
        """Each sample's error when it is left out, and the first member's variance there."""
        means, variances = zip(*(member.left_out() for member in self.members))
        return self.members[0].values - self.shares @ means, variances[0]
