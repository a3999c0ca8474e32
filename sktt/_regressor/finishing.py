"""The end of a fit: rounding its result to one series, and calibrating its error bars.

The result is the ensemble, a grown series, or a weighted mean of both, and there is a function for
each. The error bars always take their shape from the variance of a Gaussian process, and their size
from the errors at samples that the model had not seen. Errors are in the units of the values.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from sktt._fitting.regression_samples import LeaveOneOutPredictions
from sktt._gaussian_process import candidates
from sktt._gaussian_process.ensemble import ProcessEnsemble
from sktt._gaussian_process.posterior import MAX_PROCESS_SAMPLES
from sktt._gaussian_process.product_process import ProductProcess
from sktt._gaussian_process.rounding import round_to_train
from sktt._gaussian_process.uncertainty import Uncertainty
from sktt._regressor.growth import EXACT_ERROR, GrownSeries, SeriesGrower
from sktt._regressor.series import Series
from sktt._regressor_base.ensemble import calibrate_error_bars, expected_error
from sktt._tensor_train import coefficients
from sktt._utils.typing import Floats

#: Rounding may change the ensemble by this fraction of its own error. The two add in quadrature, so
#: the total grows by about 0.5%, while the ranks stay low.
_ROUNDING_FRACTION = 0.1
#: Subtracting an offset raises all ranks by one. They are trimmed again to the tolerance over this
#: number, which removes the redundant directions and next to nothing else.
_OFFSET_TRIM_DIVISOR = 100
#: Likewise for the sum of the rounded ensemble and a grown series, whose ranks add up.
_SUM_TRIM_DIVISOR = 10
#: What rounding has changed is measured at this many samples, which is enough for a mean square.
_N_SAMPLES_TO_CHECK_ROUNDING = 500


class SeriesFit(NamedTuple):
    """The result of a fit to one response."""

    #: The model.
    series: Series
    #: The root mean square error to expect at new samples.
    error: float
    #: The error bars, or None if the response is constant.
    uncertainty: Uncertainty | None
    #: The steps that all grown series have made, whether or not they are part of the result.
    n_growth_steps: int
    #: The prediction of each sample from the others, if the model is the ensemble alone. The search
    #: for gross errors needs it, since a flexible model bends towards a wrong sample.
    left_out: LeaveOneOutPredictions | None = None


def signal_error(ensemble: ProcessEnsemble) -> float:
    """Return the ensemble's error without the noise, which is no reason to round it coarsely.

    It is never less than what counts as exact, since tolerances are derived from it.
    """
    return max(ensemble.signal_error, EXACT_ERROR * ensemble.samples.spread)


def round_ensemble(
    ensemble: ProcessEnsemble, template: Series, tolerance: float, max_ranks: Sequence[int] | None
) -> Series:
    """Return the ensemble's mean as a series with the bases, order and offset of `template`.

    Its root mean square error is about `tolerance`, as far as the bases and `max_ranks` allow.
    """
    bases = [plan.basis.with_quadrature(plan.max_size) for plan in template.plans]
    cores = round_to_train(ensemble, bases, template.order, tolerance)
    minus_offset = coefficients.constant([1] * len(cores), -template.offset)
    cores = coefficients.linear_combination(cores, minus_offset)
    cores = coefficients.trimmed(cores, tolerance / _OFFSET_TRIM_DIVISOR, max_ranks)
    return replace(template, cores=cores)


def finish_ensemble(
    ensemble: ProcessEnsemble,
    template: Series,
    max_ranks: Sequence[int] | None,
    n_growth_steps: int,
) -> SeriesFit:
    """Make the ensemble the result, as a series like `template`.

    It knows its own error at each sample when that is left out, and so needs none held out.
    """
    series, rounding_error = _round_finely(ensemble, template, max_ranks)
    return SeriesFit(
        series.padded_to_whole_groups(),
        error=expected_error(ensemble.samples, ensemble.expected_errors, rounding_error),
        uncertainty=calibrate_error_bars(ensemble, rounding_error),
        n_growth_steps=n_growth_steps,
        left_out=ensemble.left_out(),
    )


def finish_grown_series(grown: GrownSeries, grower: SeriesGrower) -> SeriesFit:
    """Make a grown series the result, when no ensemble has been fitted.

    A cheap Gaussian process is tuned just to say where the errors will be larger and where smaller.
    """
    nodes = [plan.nodes for plan in grown.series.plans]
    process = candidates.cheap_process(nodes, grower.training)
    series = grower.refit_on_all_samples(grown)
    held_out_errors = grower.held_out_errors(grown.series)
    return _calibrate_on_held_out(series, held_out_errors, process, grower, rounding_error=0.0)


def finish_stacked(
    ensemble: ProcessEnsemble,
    grown: Series,
    grown_weight: float,
    *,
    held_out_errors: Floats,
    training_process: ProductProcess,
    grower: SeriesGrower,
    max_ranks: Sequence[int] | None,
) -> SeriesFit:
    """Make the weighted mean of the ensemble and a grown series the result.

    Both have seen all samples. `held_out_errors` are the errors that the same mean had at the
    grower's held-out samples before they saw these. `training_process` has not seen them either.
    """
    if grown_weight == 1:
        series = grown
        rounding_error = 0.0
    else:
        series, rounding_error = _round_weighted_mean(ensemble, grown, grown_weight, max_ranks)

    if len(grower.training) <= ensemble.process.n_tuning_samples:
        # The kernels are tuned on the first samples, which here reach into the held-out ones at the
        # end. So the errors there are too small. `optimism` is the factor that makes up for tuning,
        # and is applied whatever the weight of the ensemble.
        held_out_errors = held_out_errors * ensemble.optimism
    return _calibrate_on_held_out(series, held_out_errors, training_process, grower, rounding_error)


def _final_tolerance(ensemble: ProcessEnsemble) -> float:
    """Return the error that rounding may add to an ensemble that is to be part of the result."""
    return _ROUNDING_FRACTION * signal_error(ensemble)


def _round_finely(
    ensemble: ProcessEnsemble, template: Series, max_ranks: Sequence[int] | None
) -> tuple[Series, float]:
    """Round the ensemble to the final tolerance, and return the error that this really added too.

    That error is far above the tolerance if the user's bases or ranks cannot hold the ensemble.
    """
    series = round_ensemble(ensemble, template, _final_tolerance(ensemble), max_ranks)
    samples = ensemble.samples.take(slice(_N_SAMPLES_TO_CHECK_ROUNDING))
    differences = series.evaluate(samples.points) - ensemble.mean(samples.points)
    return series, samples.rms(differences)


def _round_weighted_mean(
    ensemble: ProcessEnsemble, grown: Series, grown_weight: float, max_ranks: Sequence[int] | None
) -> tuple[Series, float]:
    """Return the weighted mean of `grown` and the ensemble as a series, and its rounding error."""
    ensemble_weight = 1 - grown_weight
    rounded, rounding_error = _round_finely(ensemble, grown, max_ranks)
    # The two have the same offset, and so has their weighted mean.
    cores = coefficients.linear_combination(
        grown.cores, rounded.cores, (grown_weight, ensemble_weight)
    )
    cores = coefficients.trimmed(cores, _final_tolerance(ensemble) / _SUM_TRIM_DIVISOR)
    series = replace(grown, cores=cores).padded_to_whole_groups()
    return series, ensemble_weight * rounding_error


def _calibrate_on_held_out(
    series: Series,
    held_out_errors: Floats,
    process: ProductProcess,
    grower: SeriesGrower,
    rounding_error: float,
) -> SeriesFit:
    """Give `series` the error bars of `process`, scaled to the errors at the held-out samples.

    The process must have seen only the grower's training samples, or the first of them.
    """
    held_out_variances = process.variance(grower.held_out.points)
    # A process sees at most `MAX_PROCESS_SAMPLES`. If the series has seen more, it knows the
    # function better, so the function's variance is multiplied by this fraction.
    seen_fraction = min(1.0, len(process.values) / len(grower.training))
    if seen_fraction == 1:
        # It has seen all training samples, so like the series it now gets the held-out ones too.
        process = process.conditioned_on(grower.samples.take(slice(MAX_PROCESS_SAMPLES)))
    uncertainty = Uncertainty.calibrated(
        process, held_out_errors, held_out_variances, rounding_error, seen_fraction
    )
    error = expected_error(grower.held_out, held_out_errors, rounding_error)
    return SeriesFit(series, error, uncertainty, grower.n_steps)
