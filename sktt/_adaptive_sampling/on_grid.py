"""Approximate a tensor: by cross interpolation while that gains, and else from random entries.

Cross interpolation needs the fewest entries if they are exact, but it passes through any noise, and
cannot go on once a run on one of its fibres has failed. Least squares, which here is a fit of
`TTCompletion`, copes with both. The held-out samples decide between the two.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from sktt._adaptive_sampling.cross_search import ScoredTrain, evaluate_train, search_by_cross
from sktt._adaptive_sampling.fitting import (
    Approximation,
    as_named_response,
    as_random_state,
    fit_quietly,
)
from sktt._adaptive_sampling.ledger import BudgetSpent, Ledger
from sktt._adaptive_sampling.validation import TINY, Validator
from sktt._completion import TTCompletion
from sktt._completion.estimator import estimator_from_train
from sktt._input.outputs import means_and_spreads
from sktt._utils.typing import Cores, Floats

# If the cross's error is below this, least squares is unlikely to beat it without new entries.
_SHARP_ERROR = 1e-7
# Below that error, least squares is therefore tried only if this share of the budget is left.
_MIN_BUDGET_SHARE_TO_GO_ON = 0.2
# On a grid with fewer points than this many times the budget, many random draws would be repeats.
# All of its points are then listed and shuffled, which would take too much memory on a large one.
_MAX_GRID_TO_BUDGET_RATIO_TO_LIST = 8
# On a larger grid, this many times the wanted points are drawn, since some will be known or unsafe.
_OVERSAMPLING = 2
# Two trains are compared at about this many random entries. These cost no runs, so they can be
# enough to hit the rare combinations of levels that the held-out samples miss.
_N_COMPARED_ENTRIES = 50_000

# *Polishing* is a few sweeps of least squares that start from the cross's train. It is tried if the
# cross's error is above this. A more accurate train is not thought worth the time of two more fits.
_MIN_ERROR_TO_POLISH = 1e-3
# Its `alpha` is this share of the error. `TTCompletion` suppresses singular values below about
# `alpha`, relative to the tensor's norm. That keeps small the parts of the train that the samples
# leave undetermined, and costs far less than the error that the train has anyway.
_POLISH_ALPHA_PER_ERROR = 0.01
# It starts near a solution, so its time is limited to this many sweeps.
_MAX_POLISH_SWEEPS = 30


def approximate_on_grid(
    ledger: Ledger, validator: Validator, rng: np.random.Generator, seed: int
) -> Approximation:
    """Spend the budget on a grid, and return a `TTCompletion`.

    `rng` chooses the points, and `seed` seeds the fits.
    """
    # 1. Interpolate for as long as that gains.
    cross = search_by_cross(ledger, validator, rng)
    if cross is not None and _is_good_enough(cross, ledger, validator):
        return _model_from_cross(cross, ledger, validator)

    # 2. Spend the rest on random entries, and find the error of least squares on all samples.
    error = _sample_for_least_squares(ledger, validator, rng, seed)

    # 3. Take the better of the two. If an error is NaN, that is least squares.
    if cross is not None and cross.error <= error:
        return _model_from_cross(cross, ledger, validator)
    model = _fit_least_squares(ledger, seed)
    if cross is None:
        return Approximation(model, error)

    # 4. Fibres can leave a few combinations of levels open, where least squares runs wild and no
    # held-out sample falls. The cross shows that for free: by the triangle inequality, the error of
    # least squares is at least its distance from the cross, less the error of the cross.
    distance = _distance_between(model.tensor_train_.cores, cross.cores, ledger, rng)
    error = np.fmax(error, distance - cross.error)
    if cross.error <= error:
        return _model_from_cross(cross, ledger, validator)
    return Approximation(model, error)


def _is_good_enough(cross: ScoredTrain, ledger: Ledger, validator: Validator) -> bool:
    """Return whether the cross has reached `tol`, or least squares is unlikely to beat it."""
    if cross.error <= validator.tol:
        return True
    is_budget_low = ledger.remaining_budget < _MIN_BUDGET_SHARE_TO_GO_ON * ledger.budget
    return cross.error < _SHARP_ERROR and is_budget_low


def _sample_for_least_squares(
    ledger: Ledger, validator: Validator, rng: np.random.Generator, seed: int
) -> float:
    """Run random points until least squares reaches `tol` or the budget ends. Return its error.

    If `tol` may be reached, each round doubles the samples. Otherwise one round takes them all.
    """
    while True:
        count = ledger.remaining_budget
        if validator.expects_to_stop_early:
            count = min(count, ledger.n_requested)
        can_go_on = False
        with suppress(BudgetSpent):
            n_run = _run_random_points(ledger, count, rng)
            can_go_on = n_run > 0 and ledger.remaining_budget != 0

        model = _fit_least_squares(ledger, seed, excluding=validator.points)
        error = validator.error_of_model(model)
        if error <= validator.tol or not can_go_on:
            return error


def _run_random_points(ledger: Ledger, count: int, rng: np.random.Generator) -> int:
    """Request up to `count` new random points that are likely to work, and return their number."""
    if count == 0:
        return 0
    space = ledger.space
    if space.size < _MAX_GRID_TO_BUDGET_RATIO_TO_LIST * ledger.budget:
        drawn = rng.permutation(space.all_points())
    else:
        drawn = space.latin_hypercube(_OVERSAMPLING * count, rng)
    points = ledger.likely_to_work(ledger.unrequested(drawn), min_count=count)[:count]
    ledger.request(points)
    return len(points)


def _fit_least_squares(ledger: Ledger, seed: int, excluding: Floats | None = None) -> TTCompletion:
    """Fit a train from scratch, with ranks of its own choice, to the samples but `excluding`."""
    model = TTCompletion(shape=ledger.space.shape, random_state=as_random_state(seed))
    return fit_quietly(model, ledger, excluding=excluding)


def _distance_between(
    cores: Cores, reference_cores: Cores, ledger: Ledger, rng: np.random.Generator
) -> float:
    """Return the root mean square difference of two trains, at random points of the grid.

    Each output is in units of its spread in the reference, so this compares with a held-out error.
    """
    n_outputs = ledger.n_outputs
    points = ledger.space.random_points(_N_COMPARED_ENTRIES // n_outputs + 1, rng)
    reference_values = evaluate_train(reference_cores, points, n_outputs)
    differences = evaluate_train(cores, points, n_outputs) - reference_values
    _, spreads = means_and_spreads(reference_values)
    return float(np.sqrt(np.mean((differences / (spreads + TINY)) ** 2)))


def _model_from_cross(cross: ScoredTrain, ledger: Ledger, validator: Validator) -> Approximation:
    """Make an estimator of the cross's train, polished if that lowers its error.

    Interpolation is exact on its fibres and worst far from them. Least squares from there spreads
    the error evenly. A train whose error is 1 or more is no better than the mean, and no start.
    """
    if _MIN_ERROR_TO_POLISH < cross.error < 1:
        trial = _polish(cross, ledger, excluding=validator.points)
        polished_error = validator.error_of_model(trial)
        if polished_error < cross.error:
            return Approximation(_polish(cross, ledger), polished_error)
    return Approximation(_as_estimator(cross, ledger), cross.error)


def _as_estimator(
    cross: ScoredTrain, ledger: Ledger, excluding: Floats | None = None
) -> TTCompletion:
    """Return a fitted estimator that holds the train as it is, as if it came from the samples."""
    points, values = ledger.samples(excluding=excluding)
    y = as_named_response(values, ledger)
    return estimator_from_train(cross.cores, points.astype(int), y, shape=ledger.space.shape)


def _polish(cross: ScoredTrain, ledger: Ledger, excluding: Floats | None = None) -> TTCompletion:
    """Fit a train to the samples but `excluding`, starting from the cross's and with its ranks."""
    model = _as_estimator(cross, ledger, excluding)
    model.set_params(
        rank=model.ranks_,
        alpha=_POLISH_ALPHA_PER_ERROR * cross.error,
        solver="als",
        max_iter=_MAX_POLISH_SWEEPS,
        warm_start=True,
    )
    fit_quietly(model, ledger, excluding=excluding)
    model.set_params(warm_start=False)  # A later fit by the user should start afresh.
    return model
