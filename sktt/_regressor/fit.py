"""The fit of `TTRegressor`: make the candidates, stack them, round to one train, calibrate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sktt._fitting.progress import Stages
from sktt._fitting.regression_samples import LeftOut, RegressionSamples
from sktt._fitting.stacking import stacking_weights
from sktt._gaussian_process import candidates
from sktt._gaussian_process.blend import Blend, Candidate
from sktt._gaussian_process.posterior import MOST_ROWS
from sktt._gaussian_process.process import GaussianProcess
from sktt._gaussian_process.radial import RadialProcess
from sktt._gaussian_process.rounding import as_train, probes
from sktt._gaussian_process.uncertainty import Uncertainty
from sktt._regressor.columns import ColumnPlan
from sktt._regressor.growth import EXACT, SHARP, Grown, Growth
from sktt._regressor.series import Series
from sktt._regressor.sparse import SparsePolynomial
from sktt._tensor_train import algebra, coefficients
from sktt._tensor_train.coefficients import combined, trimmed
from sktt._utils.typing import Floats

# The share of the blend's own error that rounding it to a train may add, in quadrature.
_ROUNDING = 0.1
_FEWEST_TO_SPLIT = 10
# A tenth of the samples is held out, within these numbers.
_FEWEST_HELD_OUT, _MOST_HELD_OUT = 20, 5000
# Polynomials run wild in corners that fewer samples miss. Those only show a far better train.
_ENOUGH_TO_STACK, _FAR_BETTER = 100, 0.1


@dataclass(frozen=True)
class Request:
    plans: list[ColumnPlan]
    #: The highest allowed, or None.
    ranks: Sequence[int] | None
    #: The value that the train's 0 stands for.
    zero: float
    #: Whether trains are grown, or only the blend is rounded.
    grows: bool
    #: The Gaussian process of a related response. Its kernel, adapted, is the only candidate.
    related: GaussianProcess | None = None

    @property
    def is_restricted(self) -> bool:
        """True if the user's choices may leave the train unable to hold the blend."""
        return self.ranks is not None or any(plan.is_restricted for plan in self.plans)


class Fitted(NamedTuple):
    series: Series
    #: At new samples.
    error: float
    uncertainty: Uncertainty | None
    n_steps: int
    left_out: LeftOut | None = None


def make_blend(request: Request, runs: RegressionSamples) -> tuple[Blend, list[ColumnPlan]]:
    """The radial kernel comes first, as it shows which columns matter and how fine they must be."""
    tuning, plans = candidates.tuning_rows(runs), request.plans
    if request.related:
        return Blend.of(
            [candidates.adapted_process(request.related, tuning)], [], tuning, runs
        ), plans
    radial = RadialProcess.tuned([plan.nodes for plan in plans], tuning)
    plans = [plan.resolving(length) for plan, length in zip(plans, radial.shortest_lengths)]
    processes = candidates.product_processes([plan.nodes for plan in plans], tuning, radial)
    others: list[Candidate] = []
    if not runs.vary_one_at_a_time:
        others.append(radial)
        if len(runs) >= _FEWEST_TO_SPLIT:
            others.append(SparsePolynomial.of(plans, tuning, candidates.leading_columns(radial)))
    return Blend.of(processes, others, tuning, runs), plans


def _signal_error(blend: Blend) -> float:
    return max(blend.signal_error, EXACT * blend.runs.spread)


def _rounded(blend: Blend, like: Series, tolerance: float, ranks: Sequence[int] | None) -> Series:
    frames = [plan.basis.frame(plan.most) for plan in like.plans]
    cores = as_train(blend, frames, like.order, tolerance)
    cores = combined(cores, coefficients.constant([1] * len(cores), -like.offset))
    return replace(like, cores=trimmed(cores, tolerance / 100, ranks))


def _as_one_train(
    blend: Blend, grown: Series, share: float, ranks: Sequence[int] | None
) -> tuple[Series, float]:
    """The `grown` train has this `share`. Return the error that rounding adds too."""
    if share == 1:
        return grown, 0.0
    tolerance, rows = _ROUNDING * _signal_error(blend), blend.runs.take(slice(500))
    series = _rounded(blend, grown, tolerance, ranks)
    added = rows.rms(series.values(rows.points) - blend.mean(rows.points))
    if share:
        cores = combined(grown.cores, series.cores, (share, 1 - share))
        series = replace(grown, cores=trimmed(cores, tolerance / 10))
    return series.in_whole_groups(), (1 - share) * added


def _of_blend(blend: Blend, like: Series, ranks: Sequence[int] | None, n_steps: int) -> Fitted:
    series, rounding = _as_one_train(blend, like, 0.0, ranks)
    variances = blend.process.left_out()[1]
    uncertainty = Uncertainty.calibrated(blend.process, blend.errors, variances, rounding)
    error = np.hypot(blend.runs.rms(blend.runs.new_errors(blend.errors)), rounding)
    return Fitted(series, float(error), uncertainty, n_steps, blend.left_out())


def _calibrated(
    series: Series, errors: Floats, process: GaussianProcess, growth: Growth, rounding: float = 0.0
) -> Fitted:
    """By the `errors` at the samples held out, which the `process` has not seen."""
    variances, rows = process.variance(growth.held_out.points), growth.held_out
    seen = min(1.0, len(process.values) / len(growth.training))
    process = process.given(growth.runs.take(slice(MOST_ROWS))) if seen == 1 else process
    uncertainty = Uncertainty.calibrated(process, errors, variances, rounding, seen)
    error = float(np.hypot(rows.rms(rows.new_errors(errors)), rounding))
    return Fitted(series, error, uncertainty, 1 + growth.n_steps)


def _of_grown(grown: Grown, growth: Growth) -> Fitted:
    nodes = [plan.nodes for plan in grown.series.plans]
    process = candidates.sketched_process(nodes, growth.training)
    return _calibrated(growth.finish(grown), growth.errors(grown.series), process, growth)


def _share_of_grown(
    grown: Series, errors: Floats, blend: Blend, held_out: RegressionSamples
) -> float:
    """`errors` are those of the blend and of the grown train, at the samples held out."""
    of_blend, of_grown = map(held_out.rms, errors)
    if of_grown < _FAR_BETTER * of_blend or len(held_out) < _ENOUGH_TO_STACK:
        return float(of_grown < _FAR_BETTER * of_blend)
    share = float(stacking_weights(errors * np.sqrt(held_out.weights), safest=0)[1])
    if not share:
        return 0.0
    # Polynomials can run wild in tails and corners that so few samples never visit.
    points = probes([plan.basis.frame(1) for plan in grown.plans])
    gap = algebra.root_mean_square(grown.values(points) - blend.mean(points))
    return min(share, 2 * blend.runs.rms(blend.errors) / (gap + 1e-300))


def fit_series(request: Request, runs: RegressionSamples, stages: Stages) -> Fitted:
    plans, ranks, zero = request.plans, request.ranks, request.zero
    if not np.ptp(runs.values):
        flat = Series.constant(plans, runs.values[0] - zero, zero, 0)
        return Fitted(flat, runs.rms(np.sqrt(runs.scatter)), None, 1)
    if len(runs) < _FEWEST_TO_SPLIT or not request.grows or runs.vary_one_at_a_time:
        stages.begin("Gaussian processes", 0)
        blend, plans = make_blend(request, runs)
        return _of_blend(blend, Series.constant(plans, 0.0, zero), ranks, 1)

    # 1. Grow a train from rank 1. If the response has a low rank, that resolves it.
    stages.begin("a train from rank 1", 0)
    n_held_out = min(max(len(runs) // 10, min(_FEWEST_HELD_OUT, len(runs) // 5)), _MOST_HELD_OUT)
    growth = Growth(runs, n_held_out, ranks)
    grown = growth.from_constant(plans, zero)
    if grown.error < SHARP or stages.end(partial(_of_grown, grown, growth)):
        return _of_grown(grown, growth)

    # 2. Stack the candidates that know their own errors.
    stages.begin("Gaussian processes", 0.3)
    blend, finer = make_blend(request, runs)
    trial = blend.given(growth.training)
    like = grown.series.in_plans(finer)
    like = like if ranks else replace(like, offset=float(runs.values.mean()))
    if stages.end(so_far := partial(_of_blend, blend, like, ranks, 1 + growth.n_steps)):
        return so_far()
    errors: Floats = growth.held_out.values - trial.mean(growth.held_out.points)

    # 3. Grow a second train from a coarse rounding of them, and stack the better train with them.
    if request.is_restricted or n_held_out >= _ENOUGH_TO_STACK:
        stages.begin("a train from their mean", 0.7)
        start = _rounded(trial, like, _signal_error(blend) / 2, ranks)
        errors = growth.errors(start) if request.is_restricted else errors
        grown = growth.from_guess(start, _signal_error(blend), errors, grown)
    errors = np.array([errors, growth.errors(grown.series)])
    if ranks is None:
        share = _share_of_grown(grown.series, errors, blend, growth.held_out)
    else:  # a mean of both would exceed them
        share = float(growth.held_out.rms(errors[1]) < growth.held_out.rms(errors[0]))

    # 4. Round to one train, and calibrate its error bars.
    stages.begin("rounding", 0.9)
    if not share:
        return _of_blend(blend, like, ranks, 1 + growth.n_steps)
    series, rounding = _as_one_train(blend, growth.finish(grown).in_plans(finer), share, ranks)
    errors = [1 - share, share] @ errors
    if len(growth.training) <= blend.process.n_centring:  # those held out have helped to tune it
        errors *= blend.optimism
    return _calibrated(series, errors, trial.process, growth, rounding)
