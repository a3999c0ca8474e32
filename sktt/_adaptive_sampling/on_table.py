"""Approximating a function of named inputs, by samples where the model's variance falls most."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from sktt._adaptive_sampling.judge import Judge, fit_quietly
from sktt._adaptive_sampling.ledger import BudgetSpent, Ledger
from sktt._gaussian_process.posterior import MOST_ROWS
from sktt._input.table import Table
from sktt._kernels.threads import threads_limited_to
from sktt._optimisation.batches import most_informative
from sktt._regressor import TTRegressor
from sktt._utils.typing import Floats

# Each round adds this share to the samples, of which so many at most are chosen together.
_GROWTH, _MOST_CHOSEN = 0.3, 200
_TYPICAL, _SCANNED, _EXTREME = 500, 4000, 300


class _Scout(TTRegressor):
    """Only the Gaussian processes, which are all that the choice of samples goes by."""

    _GROWS = False


def _informative(model: Any, ledger: Ledger, count: int, rng: np.random.Generator) -> Floats:
    """Among typical points and the most uncertain of many, those that teach most about them all."""
    inputs, whole = ledger.inputs, model._surrogate.all_outputs()
    is_small = inputs.size < _SCANNED
    points = ledger.unasked(
        rng.permutation(inputs.listed()) if is_small else inputs.random(_SCANNED, rng)
    )
    points = ledger.likely_to_work(points, count)
    if len(points) <= count:
        return points
    numbers = model._surrogate.columns.encoded(Table.read(inputs.table(points)).columns)
    with threads_limited_to(None):
        by_doubt = np.argsort(-whole.moments(numbers)[1], kind="stable")
        rest = by_doubt[_EXTREME:]
        pool = np.append(by_doubt[:_EXTREME], np.sort(rest)[:_TYPICAL])
        weights = np.where(np.arange(len(pool)) < _EXTREME, 1, max(1, len(rest) / _TYPICAL))
        covariance, noise = whole.covariance(numbers[pool], rng)
        chosen = most_informative(covariance, noise, 0, count, weights)
    return points[pool[chosen]]


def approximate_on_table(
    ledger: Ledger, judge: Judge, rng: np.random.Generator, seed: int
) -> tuple[Any, float]:
    """Return the model and its error."""
    inputs = ledger.inputs
    bounds = {
        name: each.bounds()
        for name, each in zip(inputs.names or (), inputs.columns)
        if each.bounds()
    }
    settings = {"bounds": bounds or None, "random_state": seed % 2**32}

    def fitted(kind: type, without: Floats | None, asked_only: bool = False) -> Any:
        return fit_quietly(kind(**settings), ledger, *ledger.rows(without, asked_only=asked_only))

    error = np.nan
    with suppress(BudgetSpent):
        while ledger.room and len(ledger.rows(judge.points, asked_only=True)[0]):
            model = fitted(TTRegressor if judge.tol > 1e-10 else _Scout, judge.points, True)
            if (error := judge.error_of(model)) <= judge.tol:
                return fitted(TTRegressor, None), error
            count = max(4, int(_GROWTH * len(ledger.asked)))
            count = ledger.room if ledger.room < 1.5 * count else count
            # A Gaussian process sees only so many rows, and beyond them its variance says nothing.
            n_chosen = min(count, _MOST_CHOSEN) * (len(ledger.asked) < MOST_ROWS)
            chosen = _informative(model, ledger, n_chosen, rng) if n_chosen else judge.points[:0]
            others = ledger.likely_to_work(inputs.hypercube(count - n_chosen, rng), 1)
            points = ledger.unasked(np.vstack([chosen, others]))
            if not len(points):
                break
            ledger.values(points)
    return fitted(TTRegressor, None), judge.error_of(fitted(TTRegressor, judge.points))
