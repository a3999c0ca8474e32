"""The fit of `TTRegressor`: the limit of infinite rank, a train grown from it, and their blend."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sktt._regressor.columns import Plan, with_rival
from sktt._regressor.growth import EXACT, Growth
from sktt._tables.limit.process import MOST_ROWS, Limit
from sktt._tables.limit.trains import HIGHEST_RANK, limit_as_train
from sktt._tables.limit.uncertainty import Uncertainty
from sktt._tables.runs import Runs
from sktt._tensor_train import algebra, coefficients
from sktt._tensor_train.coefficients import as_coefficients, as_index_train, combined, trimmed
from sktt._tensor_train.ordering import simplest_order
from sktt._utils.typing import Cores, Floats, Ints

# The share of the limit's own error that rounding it to a train may add, in quadrature.
_ROUNDING = 0.1
# Below this many samples too few can be held out to show that a finite rank does better.
_FEWEST_TO_GROW = 100
_FEWEST_HELD_OUT, _MOST_HELD_OUT = 20, 5000
# The coefficients that growth starts with: per sample, and at most.
_START_SHARE, _LARGEST_START = 0.4, 600
_MOST_FUNCTIONS_TO_REORDER = 100


@dataclass(frozen=True)
class Surrogate:
    """The values are `offset` plus the train, whose core k is that of column ``order[k]``."""

    plans: list[Plan]
    order: Ints
    cores: Cores
    offset: float
    #: At new samples.
    error: float
    uncertainty: Uncertainty | None
    n_steps: int


def _share_of_finite(limit_errors: Floats, finite_errors: Floats) -> float:
    """The least-squares share, less its standard error: the limit is the safer of the two."""
    gaps = limit_errors - finite_errors
    share = gaps @ limit_errors / (gaps @ gaps + 1e-300)
    doubt = np.linalg.norm(gaps * (limit_errors - share * gaps)) / (gaps @ gaps + 1e-300)
    # Whatever is left of the limit would be most of the error of a train that is far better.
    if share - 2 * doubt > 0.8:
        return 1.0
    return float(min(share - doubt, 1)) if share - 3 * doubt > 0.1 else 0.0


@dataclass(frozen=True)
class Contest:
    """A finite train, its share beside the limit, and their blend's errors at samples held out."""

    cores: Cores
    share: float
    held_out: Runs
    errors: Floats
    #: The limit's there.
    variances: Floats
    n_steps: int


class _Fit:
    """`zero` is the value that the train's 0 stands for."""

    def __init__(
        self,
        plans: list[Plan],
        runs: Runs,
        ranks: Sequence[int] | None,
        zero: float,
        n_threads: int,
    ) -> None:
        self.plans, self.runs, self.ranks, self.zero = list(plans), runs, ranks, zero
        self.order, self.n_threads = np.arange(len(plans)), n_threads
        self.tuned = Limit.tuned([plan.nodes for plan in plans], runs)
        self.limit = self.tuned.given(runs)
        self.seen = runs.take(slice(MOST_ROWS))
        self.left_out, self.variances = self.limit.left_out()
        self.left_out *= self.limit.optimism(len(self.seen))
        self.is_restricted = any(plan.is_restricted for plan in plans)
        # Noise is no reason to round coarsely: what counts is the error in the function itself.
        self.doubt = max(
            self.seen.rms(self.left_out) * self.limit.members[0].signal_share(self.variances),
            EXACT * runs.spread,
        )

    def values(self, cores: Cores, runs: Runs) -> Floats:
        features = [
            self.plans[k].basis.values(runs.points[:, k], c.shape[1])
            for k, c in zip(self.order, cores)
        ]
        return self.zero + coefficients.left_products(features, cores)[-1][:, 0]

    def as_train(self, limit: Limit, tolerance: float) -> Cores:
        frames = [plan.basis.frame(plan.most) for plan in self.plans]
        cores = limit_as_train(limit, frames, self.order, tolerance)
        cores = combined(cores, coefficients.constant([1] * len(cores), -self.zero))
        return trimmed(cores, tolerance / 100, self.ranks)

    def choose_bases(self, cores: Cores, floor: float) -> None:
        """Change to a rival basis where it carries the same train in fewer functions."""
        cores, spectra = algebra.truncate(as_index_train(cores))
        for k, core, weights in zip(self.order, as_coefficients(cores), [*spectra, 1.0]):
            plan = self.plans[k]
            if plan.rival is not None:
                frame = plan.rival.frame(len(plan.rival.groups))
                numbers = np.clip(frame.points, plan.basis.interval.low, plan.basis.interval.high)
                other = frame.projection.T @ plan.basis.values(numbers, core.shape[1]) @ core
                own, rival = (
                    np.log1p(np.sum((c * weights)[:, 2:] ** 2, axis=(0, 2)) / floor**2).sum()
                    for c in (core, other)
                )
                if rival < own - 1:
                    self.plans[k] = with_rival(plan)

    def coarse(self, cores: Cores, n_samples: int) -> tuple[Cores, float]:
        """The most accurate truncation that the samples could fix, and about its error."""
        floor = self.doubt / 2
        while True:
            cores = trimmed(cores, floor, self.ranks)
            if (
                algebra.n_unknowns(cores) <= min(_START_SHARE * n_samples, _LARGEST_START)
                or floor > 0.1
            ):
                return cores, floor
            floor *= 2

    def choose_order(self, cores: Cores, error: float) -> None:
        if max(core.shape[1] for core in cores) <= _MOST_FUNCTIONS_TO_REORDER:
            self.order = self.order[simplest_order(as_index_train(cores), error)[0]]

    def contest(self) -> Contest:
        """Grow a train from the limit, without some samples that then judge the two."""
        n, spread = len(self.runs), self.runs.spread
        n_held_out = min(max(n // 10, min(_FEWEST_HELD_OUT, n // 5)), _MOST_HELD_OUT)
        training, held_out = (
            self.runs.take(slice(n - n_held_out)),
            self.runs.take(slice(n - n_held_out, None)),
        )
        limit = self.limit if len(training) >= MOST_ROWS else self.tuned.given(training)
        cores = self.as_train(limit, self.doubt / 2)
        predicted = (
            limit.mean(held_out.points)
            if self.ranks is None and not self.is_restricted
            else self.values(cores, held_out)
        )
        limit_errors = held_out.values - predicted
        before = [plan.basis for plan in self.plans], self.order.tolist()
        start, error = self.coarse(cores, len(training))
        self.choose_bases(cores, self.doubt)
        if self.ranks is None:
            self.choose_order(start, error)
        if (
            any(a is not b.basis for a, b in zip(before[0], self.plans))
            or before[1] != self.order.tolist()
        ):
            start, error = self.coarse(self.as_train(limit, self.doubt / 2), len(training))

        def standardised(runs: Runs) -> Runs:
            return replace(runs, values=(runs.values - self.zero) / spread)

        growth = Growth(
            self.plans, self.order, self.ranks or [HIGHEST_RANK] * (len(cores) - 1), self.n_threads
        )
        start = coefficients.resized([start[0] / spread, *start[1:]], self.sizes(start))
        to_beat = held_out.rms(limit_errors) / spread
        grown = growth.run(
            start,
            max(error, self.doubt) / spread,
            standardised(training),
            standardised(held_out),
            to_beat,
        )
        errors = held_out.values - self.values(
            [spread * grown.cores[0], *grown.cores[1:]], held_out
        )
        roots = np.sqrt(held_out.weights)
        share = _share_of_finite(roots * limit_errors, roots * errors)
        if self.ranks is not None:  # a blend would exceed them
            share = float(held_out.rms(errors) < held_out.rms(limit_errors))
        first, *rest = growth.finish(grown, standardised(self.runs)) if share else grown.cores
        errors = share * errors + (1 - share) * limit_errors
        errors *= limit.optimism(n) if n <= limit.members[0].n_centring + n_held_out else 1
        variances = limit.members[0].variance(held_out.points) if share else np.empty(0)
        return Contest([spread * first, *rest], share, held_out, errors, variances, growth.n_steps)

    def sizes(self, cores: Cores) -> list[int]:
        """Whole groups of functions, and all of them where the user has said how many."""
        plans = [self.plans[k] for k in self.order]
        return [
            plan.most
            if plan.fixed
            else int(np.sum(plan.basis.groups[: plan.most] <= plan.basis.groups[core.shape[1] - 1]))
            for plan, core in zip(plans, cores)
        ]


def fit_surrogate(
    plans: list[Plan], runs: Runs, ranks: Sequence[int] | None, zero: float, n_threads: int
) -> Surrogate:
    """`ranks` are the highest allowed, or None; `zero` is the value that the train's 0 stands for."""
    if not np.ptp(runs.values):
        cores = coefficients.constant(
            [plan.most if plan.fixed else 1 for plan in plans], runs.values[0] - zero
        )
        return Surrogate(
            plans, np.arange(len(plans)), cores, zero, runs.rms(np.sqrt(runs.scatter)), None, 1
        )
    # 1. The limit is a floor that needs no samples held out.
    fit = _Fit(plans, runs, ranks, zero, n_threads)
    # 2. A finite rank resolves more digits, takes any number of samples, and obeys a given size.
    may_gain = len(runs) >= (5 if ranks is not None or fit.is_restricted else _FEWEST_TO_GROW)
    contest = fit.contest() if may_gain else None
    share, cores, rounding = (
        contest.share if contest else 0.0,
        contest.cores if contest else [],
        0.0,
    )
    # 3. The two become one train, which predicts and answers.
    if share < 1:
        rounded, checked = fit.as_train(fit.limit, _ROUNDING * fit.doubt), fit.seen.take(slice(500))
        rounding = checked.rms(fit.values(rounded, checked) - fit.limit.mean(checked.points)) * (
            1 - share
        )
        cores = (
            trimmed(combined(cores, rounded, (share, 1 - share)), _ROUNDING * fit.doubt / 10)
            if share
            else rounded
        )
    # 4. Errors at samples left out give the size of the error bars.
    judged, errors, variances = fit.seen, fit.left_out, fit.variances
    if contest and share:
        judged, errors, variances = contest.held_out, contest.errors, contest.variances
    uncertainty = Uncertainty.calibrated(
        fit.limit.members[0],
        errors,
        variances,
        rounding,
        len(fit.seen) / len(runs) if share else 1.0,
    )
    error = float(np.hypot(judged.rms(judged.new_errors(errors)), rounding))
    cores = coefficients.resized(cores, fit.sizes(cores))
    return Surrogate(
        fit.plans,
        fit.order,
        cores,
        zero,
        error,
        uncertainty,
        1 + (contest.n_steps if contest else 0),
    )
