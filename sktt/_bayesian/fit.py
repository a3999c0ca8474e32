"""The fit of `BayesianTTRegressor`: make the candidates, stack them, round, calibrate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sktt._bayesian.level_prior import LevelPrior
from sktt._bayesian.model import Axes, BayesianModel, fractions, slices_at
from sktt._bayesian.ordered import Ordered
from sktt._bayesian.planning import ChainPlan, plan_chains
from sktt._bayesian.posterior import SliceSelection
from sktt._bayesian.process import RoundedProcess
from sktt._bayesian.sampling import Sampler
from sktt._fitting.progress import Stages
from sktt._fitting.regression_samples import LeftOut, RegressionSamples
from sktt._fitting.stacking import stacking_weights
from sktt._gaussian_process import candidates
from sktt._gaussian_process.blend import Blend
from sktt._gaussian_process.nodes import LabelNodes, Nodes
from sktt._gaussian_process.posterior import MOST_ROWS
from sktt._gaussian_process.radial import RadialProcess
from sktt._input.levels import Categorical
from sktt._input.quantity import Quantity
from sktt._kernels.threads import allowed_threads
from sktt._utils.typing import Floats, Ints

# With more levels in a column, a Gaussian process would cost more than the chains.
_MOST_LEVELS = 256
# Rows per level and column, beyond which it adds nothing to chains that see the exact levels.
_PLENTY = 5


def _for_chains(axes: Axes, runs: RegressionSamples) -> tuple[Ints, Floats, Floats]:
    """Beyond those that may be held out, rows that share all their bins are merged."""
    codes = [
        each if axis is None else axis.nearest(each) for axis, each in zip(axes, runs.points.T)
    ]
    indices, n = np.column_stack(codes).astype(np.int32, order="C"), MOST_ROWS
    if len(runs) <= n or not any(axis and axis.binned for axis in axes):
        return indices, runs.values, runs.weights
    cells, group = np.unique(indices[n:], axis=0, return_inverse=True)
    totals, sums = (
        np.bincount(group.ravel(), each[n:]) for each in (runs.weights, runs.weights * runs.values)
    )
    # Means of equal values must stay equal to them, as they may mark a limit.
    means = np.round(sums / totals, 14)
    return (
        np.vstack([indices[:n], cells]),
        np.append(runs.values[:n], means),
        np.append(runs.weights[:n], totals),
    )


def _prior(reader: Categorical | Quantity, axis: Ordered | None) -> LevelPrior:
    if axis is not None:
        return LevelPrior(len(axis.levels), axis.spacings())
    assert isinstance(reader, Categorical)
    n = len(reader.levels)
    return LevelPrior(n, [np.linspace(0, 1, n)] if reader.ordered and n > 2 else [])


def _gaussian_processes(
    readers: list[Categorical | Quantity], axes: Axes, shape: list[int], runs: RegressionSamples
) -> Blend | None:
    """None where they cannot help the chains."""
    is_binned = any(axis and axis.binned for axis in axes)
    has_plenty = not is_binned and len(runs) >= _PLENTY * sum(shape) * len(shape)
    if has_plenty or max(shape) > _MOST_LEVELS or not np.ptp(runs.values):
        return None
    nodes: list[Nodes] = [
        LabelNodes(n, getattr(reader, "ordered", False)) if axis is None else axis.nodes()
        for reader, axis, n in zip(readers, axes, shape)
    ]
    seen = runs.take(slice(MOST_ROWS))
    seen = replace(seen, points=np.column_stack(fractions(axes, list(seen.points.T))))
    radial = RadialProcess.tuned(nodes, tuning := candidates.tuning_rows(seen))
    others = [] if runs.vary_one_at_a_time else [radial]
    # The rounded train takes its levels from the process, also in columns that this leaves out.
    processes = [each.on(nodes) for each in candidates.product_processes(nodes, tuning, radial)]
    return Blend.of(processes, others, tuning, seen)


def _errors_of_all_chains(pair: Floats, n_chains: int, others: Floats) -> Floats:
    """From those of a `pair` of chains. What they share with the `others` stays as it is.

    Two chains err independently about the mean of all, so the product of their errors is that
    mean's squared error.
    """
    mean, scatter = pair.mean(axis=0), np.sum(np.diff(pair, axis=0) ** 2) / 2
    shared = others * (others @ mean) / (others @ others + 1e-300)
    own, excess = mean - shared, scatter * (1 / 2 - 1 / n_chains)
    # A product of few errors can be near 0 by luck, and single chains are seldom twice as bad.
    return shared + own * np.sqrt(np.clip(1 - excess / (own @ own + 1e-300), 0.25, 1))


def fit_model(
    readers: list[Categorical | Quantity],
    points: Floats,
    runs: RegressionSamples,
    n_chains: int,
    rank: int | None,
    n_sweeps: int | None,
    seed: int,
    stages: Stages,
) -> tuple[BayesianModel, ChainPlan, float, LeftOut | None]:
    """The distinct `points` give the levels. Return the error to expect at new rows too."""
    axes = [
        Ordered.of(each) if isinstance(r, Quantity) else None for r, each in zip(readers, points.T)
    ]
    priors = list(map(_prior, readers, axes))
    shape, (indices, values, weights) = [each.n_levels for each in priors], _for_chains(axes, runs)
    plan = plan_chains(shape, len(values), n_chains, rank, n_sweeps, np.random.default_rng(seed))

    # 1. The candidates. A process's warp says where the chains' logarithm has its origin.
    stages.begin("Gaussian processes", 0)
    blend = _gaussian_processes(readers, axes, shape, runs)
    below = 1 / np.expm1(max(blend.process.warp.strength, 1e-9)) if blend else np.inf
    stages.begin("chains", 0.3)

    def queries(rows: slice) -> SliceSelection:
        return slices_at(axes, priors, list(runs.points[rows].T))

    sampler = Sampler(indices, values, weights, queries, priors, plan, allowed_threads())
    sampled = sampler.sample(seed, below)

    # 2. Stack them, by the rows that the chains have held out.
    tried = runs.take(slice(sampled.errors.shape[1]))
    roots = np.sqrt(tried.weights)
    of_blend = roots * blend.errors[: len(tried)] if blend else np.zeros(len(tried))
    errors = np.array([_errors_of_all_chains(roots * sampled.errors, n_chains, of_blend), of_blend])
    share = (
        0.0
        if blend is None
        else 1.0
        if runs.vary_one_at_a_time
        else float(stacking_weights(errors)[1])
    )

    # 3. Round the processes to a train, and calibrate its error bars.
    stages.begin("rounding", 0.9)
    process = RoundedProcess.of(blend, share, shape) if blend and share else None
    error = tried.rms(tried.new_errors([1 - share, share] @ errors / roots))
    scatter = float(np.mean(runs.weights * runs.scatter))
    left_out = blend.left_out()._replace(points=runs.points[: len(blend.runs)]) if blend else None
    return BayesianModel(axes, sampled.posterior, process, scatter), plan, error, left_out
