"""Approximate a function of named inputs, by sampling where the model's variance falls most.

Each round fits a `TTRegressor` to the samples so far. Its Gaussian processes say how the function's
values at any points covary, and so how much a run at one point would lower the variance at all the
others. The next runs are those that lower the mean variance over the inputs' distribution most.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from sktt._adaptive_sampling.fitting import Approximation, as_random_state, fit_quietly
from sktt._adaptive_sampling.ledger import BudgetSpent, Ledger
from sktt._adaptive_sampling.validation import Validator
from sktt._gaussian_process.posterior import MAX_PROCESS_SAMPLES
from sktt._input.table import Table
from sktt._kernels.threads import threads_limited_to
from sktt._optimisation.batches import most_informative
from sktt._regressor import TTRegressor
from sktt._utils.typing import Floats, Ints

# Each round adds this share to the samples. Smaller rounds adapt better, but each costs a fit.
_GROWTH_PER_ROUND = 0.3
# A round has at least this many points, so that a small budget does not take a fit for each run.
_MIN_ROUND_SIZE = 4
# If less than this many rounds' worth of the budget is left, one round takes it all. That saves
# a fit for a few last points.
_MAX_LAST_ROUND_RATIO = 1.5
# At most this many points of a round are chosen by their variance, and the others are random. They
# are chosen from the pool below, and must be few enough to leave a choice.
_MAX_CHOSEN_PER_ROUND = 200

# The variance, which is cheap, is computed at this many random points.
_N_SCANNED = 4000
# The covariance grows with the square of the points, so it is computed only for a *pool* of them.
# That has this many of the most uncertain ones, which are the likeliest to be chosen,
_N_UNCERTAIN_IN_POOL = 300
# and this many of the others, which stand for the rest of the space.
_N_TYPICAL_IN_POOL = 500


class _QuickRegressor(TTRegressor):
    """A regressor that fits only the ensemble, whose Gaussian processes choose the points.

    `TTRegressor` also fits trains to the samples, raising their ranks step by step. This one skips
    that. It predicts with the ensemble, a weighted mean of Gaussian processes and a sparse
    polynomial, compressed into a train.
    """

    _GROWS = False


def approximate_on_table(
    ledger: Ledger, validator: Validator, rng: np.random.Generator, seed: int
) -> Approximation:
    """Spend the budget on a space of named inputs, and return a `TTRegressor`.

    `rng` chooses the points, and `seed` seeds the fits.
    """
    # To stop at `tol`, each round has to measure the error of the kind of model that is returned.
    round_class = TTRegressor if validator.expects_to_stop_early else _QuickRegressor
    with suppress(BudgetSpent):
        while ledger.remaining_budget and _has_training_samples(ledger, validator):
            # Samples of a log that have not been requested yet would change the choice of points,
            # and so keep a resumed call from retracing the steps of the interrupted one.
            model = _new_regressor(round_class, ledger, seed)
            fit_quietly(model, ledger, excluding=validator.points, requested_only=True)
            error = validator.error_of_model(model)
            if error <= validator.tol:
                final_model = fit_quietly(_new_regressor(TTRegressor, ledger, seed), ledger)
                return Approximation(final_model, error)

            points = _next_points(model, ledger, rng)
            if not len(points):
                break
            ledger.request(points)

    final_model = fit_quietly(_new_regressor(TTRegressor, ledger, seed), ledger)
    trial = _new_regressor(TTRegressor, ledger, seed)
    fit_quietly(trial, ledger, excluding=validator.points)
    return Approximation(final_model, validator.error_of_model(trial))


def _has_training_samples(ledger: Ledger, validator: Validator) -> bool:
    """Return whether any requested run has succeeded, apart from the held-out ones."""
    points, _ = ledger.samples(excluding=validator.points, requested_only=True)
    return len(points) > 0


def _new_regressor(regressor_class: type[TTRegressor], ledger: Ledger, seed: int) -> TTRegressor:
    """Return an unfitted regressor that knows the finite ranges, which the samples may not span."""
    bounds_by_name = {}
    for name, variable in zip(ledger.space.column_names, ledger.space.variables):
        bounds = variable.bounds()
        if bounds is not None:
            bounds_by_name[name] = bounds
    return regressor_class(
        bounds=bounds_by_name if bounds_by_name else None, random_state=as_random_state(seed)
    )


def _next_points(model: TTRegressor, ledger: Ledger, rng: np.random.Generator) -> Floats:
    """Return the new points of one round: the most informative ones, and then random ones."""
    count = max(_MIN_ROUND_SIZE, int(_GROWTH_PER_ROUND * ledger.n_requested))
    if ledger.remaining_budget < _MAX_LAST_ROUND_RATIO * count:
        count = ledger.remaining_budget

    if ledger.n_requested < MAX_PROCESS_SAMPLES:
        n_chosen = min(count, _MAX_CHOSEN_PER_ROUND)
        chosen = _most_informative_points(model, ledger, n_chosen, rng)
    else:  # A Gaussian process sees only so many samples. Beyond them its variance says nothing.
        n_chosen = 0
        chosen = np.empty((0, ledger.space.n_inputs))

    drawn = ledger.space.latin_hypercube(count - n_chosen, rng)
    at_random = ledger.likely_to_work(drawn, min_count=1)
    return ledger.unrequested(np.vstack([chosen, at_random]))


def _most_informative_points(
    model: TTRegressor, ledger: Ledger, count: int, rng: np.random.Generator
) -> Floats:
    """Return up to `count` new points whose runs would lower the model's mean variance most."""
    space = ledger.space
    if space.size < _N_SCANNED:
        drawn = rng.permutation(space.all_points())
    else:
        drawn = space.random_points(_N_SCANNED, rng)
    scanned = ledger.likely_to_work(ledger.unrequested(drawn), min_count=count)
    if len(scanned) <= count:
        return scanned

    # The surrogate is the regressor's fitted model. It numbers labels in its own way, and its
    # pooled output is one function whose variance stands for that of all outputs.
    surrogate = model._surrogate
    output = surrogate.pooled_output()
    encoded = surrogate.columns.encode(Table.read(space.as_table(scanned)).columns)
    with threads_limited_to(None):  # BLAS gets one thread, and sktt's kernels their default.
        _, variances = output.mean_and_variance(encoded)
        pool, weights = _weighted_pool(variances)
        covariance, noise_variances = output.covariance(encoded[pool], rng)
        n_pending = 0  # No run is under way.
        chosen = most_informative(covariance, noise_variances, n_pending, count, weights)
    return scanned[pool[chosen]]


def _weighted_pool(variances: Floats) -> tuple[Ints, Floats]:
    """Return the positions of the most uncertain points and of typical ones, and their weights.

    A weight is the number of points that a member of the pool stands for. So a weighted sum over
    the pool estimates the sum over all points.
    """
    most_uncertain_first = np.argsort(-variances, kind="stable")
    uncertain = most_uncertain_first[:_N_UNCERTAIN_IN_POOL]
    others = most_uncertain_first[_N_UNCERTAIN_IN_POOL:]
    typical = np.sort(others)[:_N_TYPICAL_IN_POOL]  # The points are in random order.
    pool = np.append(uncertain, typical)

    weight_of_typical = max(1, len(others) / _N_TYPICAL_IN_POOL)
    is_uncertain = np.arange(len(pool)) < _N_UNCERTAIN_IN_POOL
    return pool, np.where(is_uncertain, 1, weight_of_typical)
