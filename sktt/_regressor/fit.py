"""The fit of `TTRegressor` to one response: `fit_series` and its steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sktt._fitting.progress import Stages
from sktt._fitting.regression_samples import RegressionSamples
from sktt._fitting.stacking import stacking_weights
from sktt._gaussian_process import candidates
from sktt._gaussian_process.ensemble import ProcessEnsemble
from sktt._gaussian_process.product_process import ProductProcess
from sktt._gaussian_process.quadrature_basis import probe_points
from sktt._regressor import finishing
from sktt._regressor.columns import ColumnPlan
from sktt._regressor.finishing import SeriesFit
from sktt._regressor.growth import SHARP_ERROR, SeriesGrower
from sktt._regressor.series import Series
from sktt._regressor.sparse import SparsePolynomial
from sktt._regressor_base.ensemble import EnsembleBuilder, errors_of_stacked_pair
from sktt._tensor_train import algebra
from sktt._utils.typing import Floats

#: Of fewer samples than this none can be held out, so only Gaussian processes are fitted.
_MIN_SAMPLES_TO_HOLD_OUT = 10
#: Growth holds out one sample in so many.
_HELD_OUT_DIVISOR = 10
#: It holds out at least this many, so that they can tell its stages apart.
_MIN_HELD_OUT = 20
#: To reach that number, it never holds out more than one sample in so many.
_MIN_HELD_OUT_DIVISOR = 5
#: It holds out at most this many, since more would hardly sharpen the estimate of an error.
_MAX_HELD_OUT = 5000

#: It takes this many held-out samples to stack a grown series with the ensemble. Polynomials run
#: wild in corners that fewer samples miss, so those can only show that a series is far better.
_MIN_HELD_OUT_TO_STACK = 100
#: A grown series is far better than the ensemble if it has less than this fraction of its error.
_FAR_BETTER_RATIO = 0.1
#: Over the whole space, a grown series may move the ensemble by at most this many times its error.
_MAX_SHIFT_IN_ERRORS = 2


@dataclass(frozen=True)
class SeriesOptions:
    """What kind of series is wanted, and how much effort it may take."""

    #: How each column is modelled, in the order of the table.
    plans: list[ColumnPlan]
    #: The highest rank that the user allows at each bond, or None. With one column it is empty.
    max_ranks: Sequence[int] | None
    #: Whether series are grown. If not, the result is the rounded ensemble.
    may_grow: bool
    #: The constant beside the train, to begin with. Under `max_ranks` it stays that.
    offset: float = 0.0
    #: The Gaussian process of a related response, or None. Adapted to this response, it is then the
    #: only member of the ensemble, which is much cheaper than tuning several kernels anew.
    related_process: ProductProcess | None = None

    @property
    def is_restricted(self) -> bool:
        """Whether the user's choices may leave the series unable to hold the ensemble."""
        return self.max_ranks is not None or any(plan.is_restricted for plan in self.plans)


def fit_series(options: SeriesOptions, samples: RegressionSamples, stages: Stages) -> SeriesFit:
    """Fit a series to samples that are distinct and in random order, and give it error bars.

    `stages` is told of the beginning of each stage, with the fraction of the time that has usually
    passed by then. After steps 1 and 2 it is offered a function that finishes the fit as it stands,
    and answers whether the user's callback wants to stop there.
    """
    if np.ptp(samples.values) == 0:
        return _fit_constant(options, samples)
    has_too_few_samples = len(samples) < _MIN_SAMPLES_TO_HOLD_OUT
    # A design that varies one column at a time leaves a series free to invent interactions.
    if has_too_few_samples or not options.may_grow or samples.vary_one_at_a_time:
        return _fit_ensemble_alone(options, samples, stages)
    max_ranks = options.max_ranks

    # 1. Grow a series from rank 1. If the response has a low rank, that resolves it.
    stages.begin("a train from rank 1", 0)
    grower = SeriesGrower(samples, _n_held_out(len(samples)), max_ranks)
    grown = grower.grow_from_constant(options.plans, options.offset)
    finish_now = partial(finishing.finish_grown_series, grown, grower)
    if grown.relative_error < SHARP_ERROR or stages.end(finish_now):
        return finish_now()

    # 2. Fit the ensemble. It is to be rounded in the order and the bases that growth has found.
    stages.begin("Gaussian processes", 0.3)
    ensemble, refined_plans = fit_ensemble(options, samples)
    template = grown.series.in_finer_plans(refined_plans)
    if max_ranks is None:
        # The offset is free, so the train need only hold the ensemble's departures from the mean.
        template = replace(template, offset=float(samples.values.mean()))
    finish_now = partial(finishing.finish_ensemble, ensemble, template, max_ranks, grower.n_steps)
    if stages.end(finish_now):
        return finish_now()

    # 3. Score it without the held-out samples, and grow a second series from a coarse rounding.
    training_ensemble = ensemble.conditioned_on(grower.training)
    ensemble_errors: Floats = grower.held_out.values - training_ensemble.mean(
        grower.held_out.points
    )
    # Rounding may lose much of the ensemble under the user's restrictions. The second series is
    # then grown even if too few samples are held out for stacking.
    if options.is_restricted or len(grower.held_out) >= _MIN_HELD_OUT_TO_STACK:
        stages.begin("a train from their mean", 0.7)
        guess_error = finishing.signal_error(ensemble)
        guess = finishing.round_ensemble(training_ensemble, template, guess_error / 2, max_ranks)
        if options.is_restricted:
            # What counts is how much of the ensemble survives the user's restrictions.
            ensemble_errors = grower.held_out_errors(guess)
        grown = grower.grow_from_guess(guess, guess_error, ensemble_errors, earlier=grown)

    # 4. Stack the better series with the ensemble.
    errors = np.array([ensemble_errors, grower.held_out_errors(grown.series)])
    grown_weight = _weight_of_grown(
        grown.series, ensemble, errors, grower.held_out, may_average=max_ranks is None
    )

    # 5. Round the result to one series, and calibrate its error bars.
    stages.begin("rounding", 0.9)
    if grown_weight == 0:
        return finishing.finish_ensemble(ensemble, template, max_ranks, grower.n_steps)
    return finishing.finish_stacked(
        ensemble,
        grower.refit_on_all_samples(grown).in_finer_plans(refined_plans),
        grown_weight,
        held_out_errors=errors_of_stacked_pair(errors, grown_weight),
        training_process=training_ensemble.process,
        grower=grower,
        max_ranks=max_ranks,
    )


def fit_ensemble(
    options: SeriesOptions, samples: RegressionSamples
) -> tuple[ProcessEnsemble, list[ColumnPlan]]:
    """Fit and stack Gaussian processes and a sparse polynomial.

    Return the plans of the columns too, refined where the response has detail that they lacked.
    """
    if options.related_process is not None:
        tuning_samples = candidates.select_tuning_samples(samples)
        process = candidates.adapted_process(options.related_process, tuning_samples)
        return ProcessEnsemble.fit([process], [], tuning_samples, samples), options.plans

    builder = EnsembleBuilder(
        [plan.nodes for plan in options.plans],
        samples,
        may_fit_interactions=not samples.vary_one_at_a_time,
    )
    # The builder has tuned a first process, with a radial kernel. Its length scales show how fine
    # the detail in each column is, and which columns matter most.
    length_scales = builder.radial.shortest_lengths
    plans = [plan.refined_for(length) for plan, length in zip(options.plans, length_scales)]
    processes = builder.tune_product_processes([plan.nodes for plan in plans])

    if len(samples) < _MIN_SAMPLES_TO_HOLD_OUT:
        return builder.stack(processes), plans
    leading_columns = candidates.leading_columns(builder.radial)
    polynomial = SparsePolynomial.with_lowest_terms(plans, builder.tuning_samples, leading_columns)
    return builder.stack(processes, extra_members=[polynomial]), plans


def _fit_constant(options: SeriesOptions, samples: RegressionSamples) -> SeriesFit:
    """Fit samples that all have one value. The only error is then the scatter among repeats."""
    value_of_train = samples.values[0] - options.offset
    series = Series.constant(options.plans, value_of_train, options.offset, degree=0)
    error = samples.rms(np.sqrt(samples.scatter))
    return SeriesFit(series, error, uncertainty=None, n_growth_steps=0)


def _fit_ensemble_alone(
    options: SeriesOptions, samples: RegressionSamples, stages: Stages
) -> SeriesFit:
    """Fit the ensemble, and round it with the columns in the order of the table."""
    stages.begin("Gaussian processes", 0)
    ensemble, plans = fit_ensemble(options, samples)
    template = Series.constant(plans, 0.0, options.offset)
    return finishing.finish_ensemble(ensemble, template, options.max_ranks, n_growth_steps=0)


def _n_held_out(n_samples: int) -> int:
    """Return how many samples growth holds out: a tenth, but more of few and less of very many."""
    fewest = min(_MIN_HELD_OUT, n_samples // _MIN_HELD_OUT_DIVISOR)
    return min(max(n_samples // _HELD_OUT_DIVISOR, fewest), _MAX_HELD_OUT)


def _weight_of_grown(
    grown: Series,
    ensemble: ProcessEnsemble,
    errors: Floats,
    held_out: RegressionSamples,
    *,
    may_average: bool,
) -> float:
    """Return the stacking weight of a grown series, from 0 to 1. The ensemble gets the rest.

    `errors`, of shape (2, n_held_out), are those of the ensemble and then of the series. Unless
    `may_average`, the better one gets everything, because a mean would exceed the user's ranks.
    """
    ensemble_error = held_out.rms(errors[0])
    grown_error = held_out.rms(errors[1])
    if not may_average:
        return 1.0 if grown_error < ensemble_error else 0.0
    if grown_error < _FAR_BETTER_RATIO * ensemble_error:
        return 1.0
    if len(held_out) < _MIN_HELD_OUT_TO_STACK:
        return 0.0

    # The ensemble, in row 0, is the safer one and gets the benefit of the doubt.
    _, weight = stacking_weights(errors * np.sqrt(held_out.weights), safest=0).tolist()
    if weight == 0:
        return 0.0
    return min(weight, _max_safe_weight(grown, ensemble))


def _max_safe_weight(grown: Series, ensemble: ProcessEnsemble) -> float:
    """Return the weight up to which a grown series cannot spoil the ensemble much anywhere.

    Polynomials can run wild in tails and corners that the held-out samples never visit. So the two
    are compared at random points that reach into these.
    """
    points = probe_points([plan.basis.with_quadrature(size=1) for plan in grown.plans])
    distance = algebra.root_mean_square(grown.evaluate(points) - ensemble.mean(points))
    ensemble_error = ensemble.samples.rms(ensemble.expected_errors)
    return _MAX_SHIFT_IN_ERRORS * ensemble_error / (distance + 1e-300)
