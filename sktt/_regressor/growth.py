"""Growing the ranks and degrees of a series for as long as that pays.

Growth goes in *stages*. A stage fits the series at fixed ranks and degrees, and measures its error
at held-out samples. The series is then restructured and enlarged for the next. A stage that gains
too little is a *setback*, and growth ends after one or two in a row. The best stage is the result.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sktt._fitting.regression_samples import RegressionSamples
from sktt._fitting.stopping import StoppingRule
from sktt._kernels.series_design import SeriesDesign
from sktt._kernels.threads import allowed_threads
from sktt._regressor import restructuring
from sktt._regressor.columns import ColumnPlan
from sktt._regressor.evidence import MAX_JOINT_UNKNOWNS, EvidenceFit
from sktt._regressor.series import Series
from sktt._tensor_train import algebra, coefficients
from sktt._tensor_train.coefficients import as_coefficients, as_index_train
from sktt._utils.typing import Floats

#: A Gaussian process seldom gets below this error, relative to the spread of the values.
SHARP_ERROR = 1e-5
#: Below this relative error, nothing is worth any further effort.
EXACT_ERROR = 1e-9
#: A fit's own estimate of its error is hopeful, so it only ends the steps once it is this small.
_EXACT_ESTIMATED_ERROR = EXACT_ERROR / 100

#: Growth ends after this many stages at the latest. Its other rules almost always end it sooner.
_MAX_STAGES = 20
#: A stage is a setback unless its error is below this fraction of the best so far.
_REQUIRED_ERROR_RATIO = 0.8
#: Once the best error is sharp, a stage has to gain much more to be worth its time.
_REQUIRED_ERROR_RATIO_IF_SHARP = 0.3
#: Growth gives up at its first setback if its error is this many times that of another model.
_HOPELESS_ERROR_RATIO = 2

#: To save time, a stage sees only this many samples for each coefficient.
_SAMPLES_PER_UNKNOWN = 4
#: It sees at least this many, if there are so many, since they cost little.
_MIN_SAMPLES_PER_STAGE = 2000
#: After a setback it sees this many times more, because noise hides weak terms from few samples.
_SAMPLE_GROWTH_AFTER_SETBACK = 10

#: While growth gains, a series may have this many coefficients for each training sample. The prior
#: can switch off many unknowns, but only while there is something to find.
_MAX_UNKNOWNS_PER_SAMPLE = 3
#: After a setback, or at a sharp error, it may only have this many.
_MAX_UNKNOWNS_PER_SAMPLE_IF_STALLED = 1.2

#: The relative error that is assumed of a constant. It is less than the true one of about 1, since
#: it sets the first noise level, and too much noise would switch off terms for good.
_ASSUMED_ERROR_OF_CONSTANT = 0.1
#: A guess is trimmed to this many coefficients for each training sample, so that it can be
#: refitted.
_GUESS_UNKNOWNS_PER_SAMPLE = 0.4
#: It is also trimmed to this many, which keeps the first stages cheap and leaves room to grow.
_MAX_GUESS_UNKNOWNS = 600
#: But it may keep this many for each core, however few the samples are.
_MIN_GUESS_UNKNOWNS_PER_CORE = 3

#: A stage begins with this many sweeps, which give the new terms a value before they are judged.
_N_WARM_UP_SWEEPS = 2
#: A stage ends when a step changes the estimated error by less than this fraction.
_STAGE_TOLERANCE = 0.1
#: It ends after this many steps at the latest, since the next stage goes on from it anyway.
_MAX_STAGE_STEPS = 5
#: The final fit is more patient: it ends when two steps change it by this fraction on average.
_FINAL_TOLERANCE = 0.02
#: It ends after this many steps at the latest, if its samples are few.
_MAX_FINAL_STEPS = 7
#: The samples count as few up to this number. With more, steps are dear and only two are made.
_MAX_SAMPLES_FOR_LONG_FINAL_FIT = 2 * _MIN_SAMPLES_PER_STAGE

#: The noise floor is this fraction of the norm of all the noise that a fit has taken up. A higher
#: one would drop real terms, and a lower one would carry noise from stage to stage.
_NOISE_FLOOR_FRACTION = 0.6


@dataclass(frozen=True)
class GrownSeries:
    """The outcome of one stage. Its numbers refer to values that are scaled to a spread of 1."""

    #: The fitted series, which itself is in the units of the values.
    series: Series
    #: Its root mean square error at the held-out samples.
    relative_error: float
    #: The variance of the noise, as the fit has estimated it.
    noise_variance: float
    #: The norm below which a part of the train is probably fitted noise.
    noise_floor: float


class SeriesGrower:
    """Grows series on all but the last `n_held_out` samples, and scores them on those.

    `max_ranks` has a limit for each bond, or is None. Limits refer to the table's order of the
    columns and to the response as it is, so with them neither the order nor the offset may change.
    """

    def __init__(
        self, samples: RegressionSamples, n_held_out: int, max_ranks: Sequence[int] | None
    ) -> None:
        #: All samples, in random order.
        self.samples = samples
        #: Those that the stages are fitted to.
        self.training = samples.take(slice(-n_held_out))
        #: Those that score the stages.
        self.held_out = samples.take(slice(-n_held_out, None))
        #: The number of steps that all fits so far have made.
        self.n_steps = 0

        self._max_ranks = max_ranks
        self._spread = samples.spread

    def held_out_errors(self, series: Series) -> Floats:
        """Return the held-out values less those of `series`."""
        return self.held_out.values - series.evaluate(self.held_out.points)

    def grow_from_constant(self, plans: list[ColumnPlan], offset: float) -> GrownSeries:
        """Grow a series from rank 1, starting with a constant train of the size of the spread."""
        start = Series.constant(plans, self._spread, offset)
        return self._grow(start, _ASSUMED_ERROR_OF_CONSTANT)

    def grow_from_guess(
        self, guess: Series, guess_error: float, rival_errors: Floats, earlier: GrownSeries
    ) -> GrownSeries:
        """Grow a series from a trimmed `guess`, and return the better of it and `earlier`.

        `guess_error` is about the root mean square error of the guess. `rival_errors` are the
        errors at the held-out samples of the model that would be the result without growth. Both
        are in the units of the values. Growth gives up early if it is far behind that model or the
        earlier series.
        """
        start, tolerance = self._trimmed_guess(guess, guess_error / 2)
        start_error = max(tolerance, guess_error) / self._spread
        rival_error = self.held_out.rms(rival_errors) / self._spread
        error_to_beat = min(rival_error, earlier.relative_error)

        grown = self._grow(start, start_error, error_to_beat)
        return grown if grown.relative_error < earlier.relative_error else earlier

    def refit_on_all_samples(self, grown: GrownSeries) -> Series:
        """Fit a series once more at its ranks and degrees, with the held-out samples too."""
        has_few_samples = len(self.samples) <= _MAX_SAMPLES_FOR_LONG_FINAL_FIT
        max_steps = _MAX_FINAL_STEPS if has_few_samples else 2
        rule = StoppingRule(_FINAL_TOLERANCE, max_steps, window=2)
        final = self._fit(grown.series, grown.noise_variance, self.samples, rule, n_warm_up=0)
        return final.series

    def _grow(
        self, series: Series, start_error: float, error_to_beat: float = np.inf
    ) -> GrownSeries:
        """Run stages from `series`, and return that with the least held-out error.

        The series is wrong by about `start_error`, and the best other model by `error_to_beat`.
        Both are relative to the spread.
        """
        stages: list[GrownSeries] = []
        noise_variance = start_error**2
        n_samples = _MIN_SAMPLES_PER_STAGE
        n_setbacks = 0
        best_error = np.inf

        for _ in range(_MAX_STAGES):
            # 1. Fit the series as it is.
            n_samples = max(n_samples, _SAMPLES_PER_UNKNOWN * algebra.n_unknowns(series.cores))
            samples = self.training.take(slice(n_samples))
            rule = StoppingRule(_STAGE_TOLERANCE, _MAX_STAGE_STEPS, window=1)
            grown = self._fit(series, noise_variance, samples, rule, n_warm_up=_N_WARM_UP_SWEEPS)
            stages.append(grown)

            # 2. Stop if it is exact, or has stopped gaining.
            if _is_progress(grown.relative_error, best_error):
                n_setbacks = 0
            else:
                n_setbacks += 1
                n_samples *= _SAMPLE_GROWTH_AFTER_SETBACK
            best_error = min(best_error, grown.relative_error)
            allowed_setbacks = 1 if _is_worth_a_retry(best_error, error_to_beat) else 0
            if best_error < EXACT_ERROR or n_setbacks > allowed_setbacks:
                break

            # 3. Enlarge it, unless it would get too large.
            series = self._restructured(grown, samples)
            noise_variance = grown.noise_variance
            is_stalled = n_setbacks > 0 or best_error < SHARP_ERROR
            if algebra.n_unknowns(series.cores) > self._max_unknowns(is_stalled=is_stalled):
                break
        return min(stages, key=lambda stage: stage.relative_error)

    def _fit(
        self,
        series: Series,
        noise_variance: float,
        samples: RegressionSamples,
        rule: StoppingRule,
        n_warm_up: int,
    ) -> GrownSeries:
        """Fit the coefficients of `series` to `samples`, and score the result on the held-out ones.

        The fit makes `n_warm_up` plain sweeps, and then steps until the `rule` stops it.
        `noise_variance` is its first estimate, for values with a spread of 1.
        """
        # 1. Scale to a spread of 1, and make the cores left-orthogonal, as the prior assumes.
        # Without a limit, `truncate` does that and drops nothing.
        series = series.scaled(1 / self._spread)
        orthogonal_cores, _ = algebra.truncate(as_index_train(series.cores))
        features = series.features(samples.points)
        design = SeriesDesign(features, np.sqrt(samples.weights), allowed_threads())
        del features  # The design has its own copy, and they are as large as the samples.

        # 2. Fit.
        fit = EvidenceFit(
            design,
            samples.values / self._spread - series.offset,
            as_coefficients(orthogonal_cores),
            series.groups(),
            noise_variance,
            fits_offset=self._max_ranks is None,
        )
        fit.warm_up(n_warm_up)
        while True:
            estimated_error = fit.step()
            self.n_steps += 1
            stop_reason = rule.record_step(estimated_error)
            if stop_reason is not None or estimated_error < _EXACT_ESTIMATED_ERROR:
                break

        # 3. Scale back, and score.
        fitted = replace(series, cores=fit.cores, offset=series.offset + fit.offset)
        fitted = fitted.scaled(self._spread)
        relative_error = self.held_out.rms(self.held_out_errors(fitted)) / self._spread
        # Least squares takes up the variance of the noise times the degrees of freedom per sample.
        fraction_taken_up = min(1, fit.effective_degrees_of_freedom / len(samples))
        noise_floor = _NOISE_FLOOR_FRACTION * relative_error * np.sqrt(fraction_taken_up)
        return GrownSeries(fitted, relative_error, fit.noise_variance, noise_floor)

    def _restructured(self, grown: GrownSeries, samples: RegressionSamples) -> Series:
        """Return the start of the next stage, from the last one and the `samples` that it saw."""
        series = grown.series.scaled(1 / self._spread)
        scaled_samples = replace(samples, values=samples.values / self._spread)
        series = restructuring.in_better_bases(series, scaled_samples)

        max_ranks = self._max_ranks
        if max_ranks is None:
            series = restructuring.in_better_order(series, grown.relative_error)
            # No rank can reach this limit, since growth ends at so many coefficients.
            max_ranks = [MAX_JOINT_UNKNOWNS] * (len(series.cores) - 1)
        series = restructuring.enlarged(series, grown.relative_error, grown.noise_floor, max_ranks)
        return series.scaled(self._spread)

    def _max_unknowns(self, *, is_stalled: bool) -> float:
        """Return the most coefficients that the next stage may have."""
        per_sample = _MAX_UNKNOWNS_PER_SAMPLE_IF_STALLED if is_stalled else _MAX_UNKNOWNS_PER_SAMPLE
        return min(MAX_JOINT_UNKNOWNS, per_sample * len(self.training))

    def _trimmed_guess(self, guess: Series, tolerance: float) -> tuple[Series, float]:
        """Drop the parts of `guess` below `tolerance`, and double that until it is small enough.

        Return the trimmed series and the last tolerance, which is in the units of the values.
        """
        max_unknowns = min(_GUESS_UNKNOWNS_PER_SAMPLE * len(self.training), _MAX_GUESS_UNKNOWNS)
        max_unknowns = max(max_unknowns, _MIN_GUESS_UNKNOWNS_PER_CORE * len(guess.cores))
        cores = coefficients.trimmed(guess.cores, tolerance, self._max_ranks)
        while algebra.n_unknowns(cores) > max_unknowns:
            tolerance *= 2
            cores = coefficients.trimmed(cores, tolerance, self._max_ranks)
        return replace(guess, cores=cores).padded_to_whole_groups(), tolerance


def _is_progress(error: float, best_error: float) -> bool:
    """Return whether a stage's relative `error` improves enough on the best one before it."""
    if best_error < SHARP_ERROR:
        return error < _REQUIRED_ERROR_RATIO_IF_SHARP * best_error
    return error < _REQUIRED_ERROR_RATIO * best_error


def _is_worth_a_retry(best_error: float, error_to_beat: float) -> bool:
    """Return whether growth should go on after one setback.

    A second try is dear where the error is small, and futile where another model is far ahead.
    """
    return SHARP_ERROR <= best_error <= _HOPELESS_ERROR_RATIO * error_to_beat
