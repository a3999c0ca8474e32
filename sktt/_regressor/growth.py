"""Growing the ranks and degrees of a train of basis functions for as long as that pays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sktt._fitting.ranks import raise_ranks
from sktt._fitting.regression_samples import RegressionSamples
from sktt._fitting.stopping import StoppingRule
from sktt._kernels.design import Design
from sktt._kernels.threads import allowed_threads
from sktt._regressor.columns import ColumnPlan
from sktt._regressor.evidence import MOST_JOINT_UNKNOWNS, EvidenceFit, least_squares
from sktt._regressor.series import Series
from sktt._tensor_train import algebra, coefficients
from sktt._tensor_train.coefficients import as_coefficients, as_index_train
from sktt._tensor_train.ordering import simplest_order
from sktt._utils.typing import Floats

#: Errors, relative to the spread of y. A Gaussian process seldom gets below the first. Below the
#: second, nothing is worth any effort.
SHARP, EXACT = 1e-5, 1e-9
# While the model grows it sees this many samples per coefficient, and at least the second number.
_SAMPLES_PER_UNKNOWN, _FEWEST_SAMPLES = 4, 2000
_MOST_STAGES, _MOST_FUNCTIONS_TO_REORDER = 20, 100
# A stage is a setback unless it leaves this share of the error, or of one that is already SHARP.
_PROGRESS, _SHARP_PROGRESS = 0.8, 0.3
# The coefficients that growth from a guess starts with: per sample, and at most.
_START_SHARE, _LARGEST_START = 0.4, 600


@dataclass(frozen=True)
class Grown:
    series: Series
    #: The error expected at new samples, and the variance of the noise.
    error: float
    noise: float
    #: The norm below which a part of the train is probably fitted noise.
    floor: float


def _in_better_bases(series: Series, runs: RegressionSamples) -> Series:
    """Refit each core alone in its own basis and in the rival one, and keep the better."""
    cores = as_coefficients(algebra.right_orthogonalise(as_index_train(series.cores)))
    series = replace(series, cores=cores, plans=list(series.plans))
    columns = list(map(np.asfortranarray, series.features(runs.points)))
    roots = np.sqrt(runs.weights)
    left, rights = roots[:, None], coefficients.right_products(columns, cores)
    values = roots * (runs.values - series.offset)
    for at, (k, features) in enumerate(zip(series.order, columns)):
        if (rival := series.plans[k].rival) is not None:
            other = rival.values(runs.points[:, k], features.shape[1])
            (_, present), (core, changed) = (
                least_squares(left, each, rights[at + 1], values) for each in (features, other)
            )
            if changed < present - 2:
                series.plans[k] = series.plans[k].with_rival()
                cores[at], features = core.reshape(cores[at].shape), other
        left = coefficients.contract(left, features, cores[at])
    return series


def _in_better_order(series: Series, error: float) -> Series:
    if max(core.shape[1] for core in series.cores) > _MOST_FUNCTIONS_TO_REORDER:
        return series
    order, cores = simplest_order(as_index_train(series.cores), error)
    return replace(series, order=series.order[order], cores=as_coefficients(cores))


def _enlarged(series: Series, grown: Grown, largest: Sequence[int]) -> Series:
    parts = coefficients.norms_by_function(series.cores)
    sizes = [series.plans[k].next_size(each, grown.floor) for k, each in zip(series.order, parts)]
    cores, spectra = algebra.truncate(as_index_train(coefficients.resized(series.cores, sizes)))
    wanted = [min(rank, 1 + int(np.sum(s > grown.floor))) for rank, s in zip(largest, spectra)]
    cores = raise_ranks(cores, wanted, grown.error, as_index_train(coefficients.constant(sizes)))
    return replace(series, cores=as_coefficients(cores))


class Growth:
    """Trains grow without the last samples, which judge them.

    Only without `ranks` may the order and the offset change. A `Grown` error is relative to the
    spread of the values.
    """

    def __init__(
        self, runs: RegressionSamples, n_held_out: int, ranks: Sequence[int] | None
    ) -> None:
        self.runs, self.ranks, self.spread, self.n_steps = runs, ranks, runs.spread, 0
        self.training, self.held_out = (
            runs.take(rows) for rows in (slice(-n_held_out), slice(-n_held_out, None))
        )

    def errors(self, series: Series) -> Floats:
        return self.held_out.values - series.values(self.held_out.points)

    def _fit(
        self,
        series: Series,
        noise: float,
        runs: RegressionSamples,
        rule: StoppingRule,
        n_sweeps: int,
    ) -> Grown:
        series = series.times(1 / self.spread)
        cores = as_coefficients(algebra.truncate(as_index_train(series.cores))[0])
        design = Design(series.features(runs.points), np.sqrt(runs.weights), allowed_threads())
        values = runs.values / self.spread - series.offset
        fit = EvidenceFit(design, values, cores, series.groups(), noise, self.ranks is None)
        fit.settle(n_sweeps)
        while True:
            error = fit.step()
            self.n_steps += 1
            if rule.reason(error) or error < EXACT / 100:
                break
        series = replace(series, cores=fit.cores, offset=series.offset + fit.offset)
        series = series.times(self.spread)
        error = self.held_out.rms(self.errors(series)) / self.spread
        floor = 0.6 * error * np.sqrt(min(1, fit.freedom / len(runs)))
        return Grown(series, error, fit.noise, floor)

    def _next(self, grown: Grown, runs: RegressionSamples) -> Series:
        scaled = replace(runs, values=runs.values / self.spread)
        series = _in_better_bases(grown.series.times(1 / self.spread), scaled)
        series = series if self.ranks else _in_better_order(series, grown.error)
        largest = self.ranks or [MOST_JOINT_UNKNOWNS] * (len(series.cores) - 1)
        return _enlarged(series, grown, largest).times(self.spread)

    def _run(self, series: Series, error: float, to_beat: float = np.inf) -> Grown:
        """Return the stage with the least held-out error. `series` is wrong by about `error`."""
        stages: list[Grown] = []
        noise, n_rows, setbacks, least = error**2, _FEWEST_SAMPLES, 0, np.inf
        for _ in range(_MOST_STAGES):
            n_rows = max(n_rows, _SAMPLES_PER_UNKNOWN * algebra.n_unknowns(series.cores))
            runs = self.training.take(slice(n_rows))
            stages.append(grown := self._fit(series, noise, runs, StoppingRule(0.1, 5, 1), 2))
            progress = _SHARP_PROGRESS if least < SHARP else _PROGRESS
            setbacks = 0 if grown.error < progress * least else setbacks + 1
            least = min(least, grown.error)
            # A second try is dear where the error is small, and futile where another is far ahead.
            is_worth_a_retry = SHARP <= least <= 2 * to_beat
            if least < EXACT or setbacks > is_worth_a_retry:
                break
            n_rows *= 10 if setbacks else 1  # noise hides weak terms from a few samples
            series, noise = self._next(grown, runs), grown.noise
            # The prior can switch off many unknowns, but only while there is something to find.
            per_sample = 1.2 if setbacks or least < SHARP else 3
            if algebra.n_unknowns(series.cores) > min(
                MOST_JOINT_UNKNOWNS, per_sample * len(self.training)
            ):
                break
        return min(stages, key=lambda each: each.error)

    def from_constant(self, plans: list[ColumnPlan], zero: float) -> Grown:
        return self._run(Series.constant(plans, self.spread, zero), 0.1)

    def from_guess(self, guess: Series, error: float, errors: Floats, earlier: Grown) -> Grown:
        """Or the `earlier` train, if that stays better. The guess has these `errors` held out."""
        cores, floor = guess.cores, error / 2
        most = max(min(_START_SHARE * len(self.training), _LARGEST_START), 3 * len(cores))
        while algebra.n_unknowns(cores := coefficients.trimmed(cores, floor, self.ranks)) > most:
            floor *= 2
        start = replace(guess, cores=cores).in_whole_groups()
        to_beat = min(self.held_out.rms(errors) / self.spread, earlier.error)
        grown = self._run(start, max(floor, error) / self.spread, to_beat)
        return min(earlier, grown, key=lambda each: each.error)

    def finish(self, grown: Grown) -> Series:
        """Fit on all samples."""
        rule = StoppingRule(0.02, 7 if len(self.runs) <= 2 * _FEWEST_SAMPLES else 2, 2)
        return self._fit(grown.series, grown.noise, self.runs, rule, 0).series
