"""The Gaussian processes that are tried on some samples."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from sktt._fitting.regression_samples import RegressionSamples
from sktt._gaussian_process.evidence import MOST_STEPS, NEXT_TO_NO_NOISE, tune
from sktt._gaussian_process.factors import Factor
from sktt._gaussian_process.nodes import CONSTANT_NODES, Nodes
from sktt._gaussian_process.product_kernel import ProductCovariance, ProductKernel
from sktt._gaussian_process.product_process import ProductProcess
from sktt._gaussian_process.radial import RadialProcess
from sktt._gaussian_process.warp import Warp
from sktt._utils.typing import Ints

# The cost of tuning grows with the cube of the rows that it sees.
_TUNING_ROWS = 400
# The product kernel has seven parameters per column, so it takes a column per seven rows, or these.
_FEWEST_COLUMNS = 24
# Of more columns, those are left out whose length is longer than the shortest by this logarithm.
_INERT = 5
# Enough for the shape of error bars, and to adapt a kernel to a related response.
_SKETCH_ROWS, _FEW_STEPS = 100, 5
# Where the warp's slope changes by this much across a typical error, it magnifies the errors.
_STRONG_BEND = 0.3


def select_tuning_samples(runs: RegressionSamples, count: int = _TUNING_ROWS) -> RegressionSamples:
    """The first ones. The evidence needs some variation, which those of a rare event may lack."""
    first = runs.take(slice(count))
    if np.ptp(first.values):
        return first
    return replace(first, values=first.values + 1e-9 * np.arange(len(first)))


def leading_columns(radial: RadialProcess) -> Ints:
    """Those that matter most, and as many as its samples could tune a product kernel for."""
    count, lengths = max(_FEWEST_COLUMNS, len(radial.values) // 7), radial.log_lengths
    if len(lengths) > count:
        count = np.clip(np.sum(lengths < lengths.min() + _INERT), _FEWEST_COLUMNS // 3, count)
    return np.sort(np.argsort(lengths, kind="stable")[:count])


class _ProductTuner:
    """Tunes kernels that depend on some of the `columns`."""

    def __init__(self, nodes: list[Nodes], runs: RegressionSamples, columns: Ints) -> None:
        self.nodes = [each if k in columns else CONSTANT_NODES for k, each in enumerate(nodes)]
        self.runs, self.columns = runs, columns
        features = [nodes[k].features(runs.points[:, k]) for k in columns]
        factors = [Factor(nodes[k], each) for k, each in zip(columns, features)]
        self.covariance = partial(ProductCovariance, factors, features)

    def __call__(
        self, start: ProductKernel, most_steps: int = MOST_STEPS, is_warped: bool = True
    ) -> ProductProcess:
        runs, own = self.runs, replace(start, columns=start.columns[:, self.columns])
        prior = own.prior(is_warped=is_warped, is_sum=runs.vary_one_at_a_time)
        found = tune(self.covariance, runs, prior, [own.parameters], most_steps)
        tuned, columns = ProductKernel.of(found.parameters), start.columns.copy()
        columns[:, self.columns] = tuned.columns
        kernel, warp = ProductKernel(columns, tuned.shared), Warp.of(runs.values, tuned.shared[2])
        samples = runs.points, runs.values, runs.weights, len(runs), found.freedom
        return ProductProcess(self.nodes, kernel, warp, *samples)


def tune_product_processes(
    nodes: list[Nodes], runs: RegressionSamples, radial: RadialProcess
) -> list[ProductProcess]:
    """A rough one; and a smooth one, or one without a warp, where these have a chance."""
    tuner = _ProductTuner(nodes, runs, leading_columns(radial))
    start = ProductKernel.first_guess(len(nodes)).with_short_lengths(radial.log_lengths)
    found = [rough := tuner(start)]
    if rough.noise < NEXT_TO_NO_NOISE:
        found.append(tuner(rough.kernel.smoothed()))
    if rough.bend_within_errors > _STRONG_BEND:
        found.append(tuner(start, is_warped=False))
    return [each.with_headroom() for each in found]


def sketched_process(nodes: list[Nodes], runs: RegressionSamples) -> ProductProcess:
    """A cheap one, which only says where errors will be larger and where smaller."""
    tuner = _ProductTuner(nodes, select_tuning_samples(runs, _SKETCH_ROWS), np.arange(len(nodes)))
    return tuner(ProductKernel.first_guess(len(nodes)), _FEW_STEPS)


def adapted_process(related: ProductProcess, runs: RegressionSamples) -> ProductProcess:
    """A few steps from the kernel of a related response, without a warp."""
    columns = np.flatnonzero([each is not CONSTANT_NODES for each in related.nodes])
    tuner = _ProductTuner(related.nodes, runs, columns if len(columns) else np.arange(1))
    return tuner(related.kernel.loosened(), _FEW_STEPS, is_warped=False)


tuning_rows = select_tuning_samples  # SHIM
product_processes = tune_product_processes  # SHIM
