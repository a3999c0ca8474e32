"""The fit of `BayesianTTRegressor`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sktt._bayesian.level_prior import LevelPrior
from sktt._bayesian.model import Axes, BayesianModel, fractions, slices_at
from sktt._bayesian.ordered import Ordered
from sktt._bayesian.partner import Partner, blend, may_help
from sktt._bayesian.sampling import Plan, Sampler, make_plan
from sktt._fitting.runs import Runs
from sktt._gaussian_process.factors import LabelNodes, Nodes
from sktt._gaussian_process.process import MOST_ROWS, Limit
from sktt._input.levels import Categorical
from sktt._input.quantity import Quantity
from sktt._kernels.threads import allowed_threads
from sktt._utils.typing import Floats, Ints


def _for_chains(axes: Axes, runs: Runs) -> tuple[Ints, Floats, Floats]:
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


def fit_model(
    readers: list[Categorical | Quantity],
    points: Floats,
    runs: Runs,
    n_chains: int,
    rank: int | None,
    n_sweeps: int | None,
    seed: int,
) -> tuple[BayesianModel, Plan, float]:
    """The distinct `points` give the levels. Return the error to expect at new rows too."""
    axes = [
        Ordered.of(each) if isinstance(r, Quantity) else None for r, each in zip(readers, points.T)
    ]
    priors = list(map(_prior, readers, axes))
    shape, limit, below = [prior.n_levels for prior in priors], None, np.inf
    indices, values, weights = _for_chains(axes, runs)
    plan = make_plan(shape, len(values), n_chains, rank, n_sweeps, np.random.default_rng(seed))
    if may_help(shape, len(runs), any(a and a.binned for a in axes)) and np.ptp(runs.values):
        nodes: list[Nodes] = [
            LabelNodes(n, getattr(reader, "ordered", False)) if axis is None else axis.nodes()
            for reader, axis, n in zip(readers, axes, shape)
        ]
        seen = runs.take(slice(MOST_ROWS))
        seen = replace(seen, points=np.column_stack(fractions(axes, list(seen.points.T))))
        limit = Limit.tuned(nodes, seen).given(seen)
        below = 1 / np.expm1(max(limit.members[0].warp.strength, 1e-9))
    sampler = Sampler(
        indices,
        values,
        weights,
        lambda rows: slices_at(axes, priors, list(runs.points[rows].T)),
        priors,
        plan,
        allowed_threads(),
    )
    sampled, partner = sampler.sample(seed, below), None
    tried = runs.take(slice(sampled.errors.shape[1]))
    if limit is None:
        error = blend(sampled.errors, None, n_chains, tried)[1]
    else:
        errors, variances = limit.left_out()
        errors *= limit.optimism(len(errors))
        share, error = blend(sampled.errors, errors[: len(tried)], n_chains, tried)
        partner = Partner.of(limit, share, shape, errors, variances) if share else None
    scatter = float(np.mean(runs.weights * runs.scatter))
    return BayesianModel(axes, sampled.posterior, partner, scatter), plan, error
