"""The fit of `TTRegressor`: a train of finite rank, the limit of infinite rank, and their blend."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sktt._fitting.runs import Runs
from sktt._gaussian_process.process import MOST_ROWS, Limit
from sktt._gaussian_process.rounding import limit_as_train, probes
from sktt._gaussian_process.uncertainty import Uncertainty
from sktt._regressor.columns import Plan
from sktt._regressor.growth import EXACT, SHARP, Growth
from sktt._regressor.series import Series
from sktt._tensor_train import algebra, coefficients
from sktt._tensor_train.coefficients import combined, trimmed
from sktt._utils.typing import Floats

# The share of the limit's own error that rounding it to a train may add, in quadrature.
_ROUNDING = 0.1
# A finite train with this share of the limit's error is better beyond doubt.
_ROUT = 0.1
_FEWEST_TO_SPLIT, _ENOUGH_HELD_OUT, _MOST_HELD_OUT = 10, 20, 5000
# The coefficients that growth from the limit starts with: per sample, and at most.
_START_SHARE, _LARGEST_START = 0.4, 600


@dataclass(frozen=True)
class Surrogate:
    series: Series
    #: At new samples.
    error: float
    uncertainty: Uncertainty | None
    n_steps: int


def _share_of_finite(limit_errors: Floats, finite_errors: Floats) -> float:
    """The least-squares share, less its standard error: the limit is the safer of the two."""
    if len(limit_errors) < _ENOUGH_HELD_OUT:  # so few show only a rout
        return float(np.linalg.norm(finite_errors) < _ROUT * np.linalg.norm(limit_errors))
    gaps = limit_errors - finite_errors
    share = gaps @ limit_errors / (gaps @ gaps + 1e-300)
    doubt = np.linalg.norm(gaps * (limit_errors - share * gaps)) / (gaps @ gaps + 1e-300)
    # Whatever is left of the limit would be most of the error of a train that is far better.
    if share - 2 * doubt > 0.8:
        return 1.0
    return min(float(share - doubt), 1.0) if share - 3 * doubt > 0.1 else 0.0


class _Floor:
    """The limit on all samples, which needs none held out."""

    def __init__(
        self, plans: list[Plan], runs: Runs, ranks: Sequence[int] | None, kin: Limit | None = None
    ) -> None:
        self.ranks, self.seen = ranks, runs.take(slice(MOST_ROWS))
        tuned = kin.retuned(runs) if kin else Limit.tuned([plan.nodes for plan in plans], runs)
        self.limit = tuned.given(runs)
        self.errors, self.variances = self.limit.left_out()
        self.errors *= self.limit.optimism(len(self.seen))
        # Noise is no reason to round coarsely: what counts is the error in the function itself.
        signal = self.limit.members[0].signal_share(self.variances)
        self.doubt = max(self.seen.rms(self.errors) * signal, EXACT * runs.spread)

    def as_series(self, limit: Limit, like: Series, tolerance: float) -> Series:
        frames = [plan.basis.frame(plan.most) for plan in like.plans]
        cores = limit_as_train(limit, frames, like.order, tolerance)
        cores = combined(cores, coefficients.constant([1] * len(cores), -like.offset))
        return replace(like, cores=trimmed(cores, tolerance / 100, self.ranks))

    def coarse(self, series: Series, n_samples: int) -> tuple[Series, float]:
        """The most accurate truncation that the samples could fix, and about its error."""
        cores, error = series.cores, self.doubt / 2
        most = max(min(_START_SHARE * n_samples, _LARGEST_START), 3 * len(cores))
        while algebra.n_unknowns(cores := trimmed(cores, error, self.ranks)) > most:
            error *= 2
        return replace(series, cores=cores).in_whole_groups(), max(error, self.doubt)

    def blended(self, finite: Series, share: float) -> tuple[Series, float]:
        """One train for both, and the error that rounding to it adds."""
        rounded = self.as_series(self.limit, finite, _ROUNDING * self.doubt)
        rows = self.seen.take(slice(500))
        added = rows.rms(rounded.values(rows.points) - self.limit.mean(rows.points))
        if share:
            cores = combined(finite.cores, rounded.cores, (share, 1 - share))
            rounded = replace(finite, cores=trimmed(cores, _ROUNDING * self.doubt / 10))
        return rounded.in_whole_groups(), (1 - share) * added

    def alone(self, like: Series, n_steps: int) -> Surrogate:
        series, rounding = self.blended(like, 0.0)
        uncertainty = Uncertainty.calibrated(
            self.limit.members[0], self.errors, self.variances, rounding
        )
        error = np.hypot(self.seen.rms(self.seen.new_errors(self.errors)), rounding)
        return Surrogate(series, float(error), uncertainty, n_steps)


class _Contest:
    """Finite trains grow without the last samples, which then judge them and the limit."""

    def __init__(
        self,
        plans: list[Plan],
        runs: Runs,
        ranks: Sequence[int] | None,
        zero: float,
        n_threads: int,
    ) -> None:
        self.plans, self.runs, self.ranks, n = plans, runs, ranks, len(runs)
        cut = n - min(max(n // 10, min(_ENOUGH_HELD_OUT, n // 5)), _MOST_HELD_OUT)
        self.training, self.held_out = runs.take(slice(cut)), runs.take(slice(cut, None))
        self.growth = Growth(
            self._scaled(self.training), self._scaled(self.held_out), ranks, n_threads
        )
        self.best = self.growth.run(Series.constant(plans, 1.0, zero / runs.spread), 0.1)

    def _scaled(self, runs: Runs) -> Runs:
        return replace(runs, values=runs.values / self.runs.spread)

    def _errors(self, series: Series) -> Floats:
        return self.held_out.values - series.values(self.held_out.points)

    def _finished(self) -> Series:
        return self.growth.finish(self.best, self._scaled(self.runs)).times(self.runs.spread)

    def _judged(self, series: Series, errors: Floats, limit: Limit, rounding: float) -> Surrogate:
        """`limit` has not seen the samples held out, and gives the error bars their shape."""
        variances, rows = limit.members[0].variance(self.held_out.points), self.held_out
        seen = min(1.0, len(limit.members[0].values) / len(self.training))
        process = (limit.given(self.runs) if seen == 1 else limit).members[0]
        uncertainty = Uncertainty.calibrated(process, errors, variances, rounding, seen)
        error = float(np.hypot(rows.rms(rows.new_errors(errors)), rounding))
        return Surrogate(series, error, uncertainty, 1 + self.growth.n_steps)

    def uncontested(self) -> Surrogate:
        limit = Limit.sketched([plan.nodes for plan in self.plans], self.training)
        errors = self._errors(self.best.series.times(self.runs.spread))
        return self._judged(self._finished(), errors, limit, 0.0)

    def _grow_rival(self, floor: _Floor, rounded: Series, limit_errors: Floats) -> None:
        """Grow a second train from the `rounded` limit, and keep the better."""
        spread = self.runs.spread
        start, error = floor.coarse(rounded, len(self.training))
        to_beat = min(self.held_out.rms(limit_errors) / spread, self.best.error)
        rival = self.growth.run(start.times(1 / spread), error / spread, to_beat)
        self.best = min(self.best, rival, key=lambda each: each.error)

    def _share(self, floor: _Floor, limit: Limit, limit_errors: Floats) -> tuple[float, Floats]:
        """The best train's share in the blend, and its errors."""
        best, roots = self.best.series.times(self.runs.spread), np.sqrt(self.held_out.weights)
        errors = self._errors(best)
        error, limit_error = self.held_out.rms(errors), self.held_out.rms(limit_errors)
        if self.ranks is not None:  # a blend would exceed them
            return float(error < limit_error), errors
        share = _share_of_finite(roots * limit_errors, roots * errors)
        if share and error > _ROUT * limit_error:
            # Polynomials can run wild in tails and corners that so few samples never visit.
            points = probes([plan.basis.frame(1) for plan in self.plans])
            gap = algebra.root_mean_square(best.values(points) - limit.mean(points))
            share = min(share, 2 * floor.seen.rms(floor.errors) / (gap + 1e-300))
        return share, errors

    def against(self, floor: _Floor) -> Surrogate:
        n, first = len(self.training), self.best.series
        if self.ranks is None:
            first = replace(first, offset=float(self.runs.values.mean()))
        else:
            first = first.times(self.runs.spread)
        limit = floor.limit if n >= MOST_ROWS else floor.limit.given(self.training)
        limit_errors: Floats = self.held_out.values - limit.mean(self.held_out.points)
        is_restricted = self.ranks is not None or any(plan.is_restricted for plan in self.plans)
        if is_restricted or len(self.held_out) >= _ENOUGH_HELD_OUT:
            rounded = floor.as_series(limit, first, floor.doubt / 2)
            limit_errors = self._errors(rounded) if is_restricted else limit_errors
            self._grow_rival(floor, rounded, limit_errors)
        share, errors = self._share(floor, limit, limit_errors)
        if not share:
            return floor.alone(first, 1 + self.growth.n_steps)
        series, rounding = (
            floor.blended(self._finished(), share) if share < 1 else (self._finished(), 0.0)
        )
        errors = share * errors + (1 - share) * limit_errors
        if n <= limit.members[0].n_centring:  # the samples held out have helped to tune the limit
            errors *= limit.optimism(len(self.runs))
        return self._judged(series, errors, limit, rounding)


def fit_surrogate(
    plans: list[Plan],
    runs: Runs,
    ranks: Sequence[int] | None,
    zero: float,
    grows: bool,
    kin: Limit | None,
    n_threads: int,
) -> Surrogate:
    """`ranks` are the highest allowed, or None; `zero` is the value that the train's 0 stands for.

    Unless it `grows`, it is the limit alone, which may start from that of a `kin` response.
    """
    if not np.ptp(runs.values):
        flat = Series.constant(plans, runs.values[0] - zero, zero, 0)
        return Surrogate(flat, runs.rms(np.sqrt(runs.scatter)), None, 1)
    if len(runs) < _FEWEST_TO_SPLIT or not grows:
        return _Floor(plans, runs, ranks, kin).alone(Series.constant(plans, 0.0, zero), 1)
    # 1. Grow a train from rank 1. If the response has a low rank, that resolves it.
    contest = _Contest(plans, runs, ranks, zero, n_threads)
    if contest.best.error < SHARP:
        return contest.uncontested()
    # 2. Else fit the limit, grow a second train from it, and blend the better train with it.
    return contest.against(_Floor(plans, runs, ranks))
