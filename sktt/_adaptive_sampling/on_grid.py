"""Approximating a tensor: by cross interpolation while that gains, and else from random entries."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from sktt._adaptive_sampling.cross import Cross
from sktt._adaptive_sampling.judge import Judge, fit_quietly
from sktt._adaptive_sampling.ledger import BudgetSpent, Ledger
from sktt._completion import TTCompletion
from sktt._completion.outputs import OutputMode
from sktt._input.outputs import means_and_spreads
from sktt._kernels.threads import serial_blas
from sktt._tensor_train import TensorTrain
from sktt._utils.typing import Cores, Floats, Ints

# The cross has stalled if doubling the evaluations, over this many rounds, has not gained so much.
_PATIENCE, _GAIN = 4, 0.8
# Below this error, least squares on the cross's own entries has nothing to add.
_SHARP = 1e-7
_FREE_PROBES = 50_000
_WORTH_POLISHING, _PENALTY, _SWEEPS = 1e-3, 0.01, 30


class _Crossing:
    """Several outputs are a last mode, whose entries come free with their point."""

    def __init__(self, ledger: Ledger, judge: Judge) -> None:
        self.ledger, self.judge, self.d = ledger, judge, len(ledger.inputs.shape)
        self.points, self.values = ledger.rows(judge.points, asked_only=True)
        if not len(self.points):
            self.points, self.values = ledger.rows()
        self.n_outputs = self.values.shape[1]
        self.scales = OutputMode.of(np.nan_to_num(self.values), False)
        self.best: Cores | None = None
        self.error = self.least = np.inf

    def _entries(self, indices: Ints) -> Floats:
        values = self.ledger.values(indices[:, : self.d].astype(float))
        if self.n_outputs == 1:
            return values[:, 0]
        return values[np.arange(len(values)), indices[:, -1]] / self.scales.divisors[indices[:, -1]]

    def _is_affordable(self, indices: Ints) -> bool:
        return self.ledger.cost(indices[:, : self.d].astype(float)) <= self.ledger.room

    def _values(self, cores: Cores, points: Floats) -> Floats:
        indices = points.astype(int)
        if self.n_outputs > 1:
            indices = self.scales.entries(indices, np.zeros((len(points), self.n_outputs)), None)[0]
        return TensorTrain(cores).evaluate(indices).reshape(len(points), self.n_outputs)

    def distance_to(self, model: TTCompletion, rng: np.random.Generator) -> float:
        """As an error of the judge's, at far more points."""
        assert self.best is not None
        points = self.ledger.inputs.random(_FREE_PROBES // self.n_outputs + 1, rng)
        own = self._values(self.best, points)
        gaps = self._values(model.tensor_train_.cores, points) - own
        return float(np.sqrt(np.mean((gaps / (means_and_spreads(own)[1] + 1e-300)) ** 2)))

    def _judged(self, cores: Cores) -> float:
        if self.n_outputs > 1:
            cores = self.scales.to_values(cores, np.arange(self.d + 1))
        error = self.judge.error(self._values(cores, self.judge.points))
        # So few samples judge roughly, and a later train is the better guess.
        self.least = min(self.least, error)
        if not error > 2 * self.least:
            self.best, self.error = cores, error
        return error

    def run(self, rng: np.random.Generator) -> None:
        row, output = np.unravel_index(
            np.nanargmax(np.abs(self.values) / self.scales.divisors), self.values.shape
        )
        shape = self.ledger.inputs.shape + (self.n_outputs,) * (self.n_outputs > 1)
        start = np.append(self.points[row], output)[: len(shape)].astype(int)
        cross = Cross(shape, self._entries, self._is_affordable, start, rng)
        milestone, spent, n_rounds, misses = np.inf, 0, 0, 0
        cross.begin()
        while cross.fibres and not cross.has_holes and misses < _PATIENCE:
            with serial_blas():
                error = self._judged(cross.cores())
            n_rounds += 1
            if error < _GAIN * milestone:
                milestone, spent, n_rounds = error, len(self.ledger.asked), 0
            if error <= self.judge.tol or (
                n_rounds >= _PATIENCE
                and len(self.ledger.asked) > max(2 * spent, 0.4 * self.ledger.budget)
            ):
                return
            misses = 0 if cross.grow() else misses + 1


def _more_at_random(ledger: Ledger, count: int, rng: np.random.Generator) -> bool:
    inputs = ledger.inputs
    is_crowded = inputs.size < 8 * ledger.budget
    points = rng.permutation(inputs.listed()) if is_crowded else inputs.hypercube(2 * count, rng)
    points = ledger.likely_to_work(ledger.unasked(points), count)[:count]
    ledger.values(points)
    return bool(len(points))


def approximate_on_grid(
    ledger: Ledger, judge: Judge, rng: np.random.Generator, seed: int
) -> tuple[Any, float]:
    """Return the model and its error."""

    def least_squares(without: Floats | None) -> Any:
        model = TTCompletion(shape=ledger.inputs.shape, random_state=seed % 2**32)
        return fit_quietly(model, ledger, *ledger.rows(without))

    crossing, error = _Crossing(ledger, judge), np.inf
    with suppress(BudgetSpent):
        crossing.run(rng)
    is_over = crossing.error <= judge.tol or (
        crossing.error < _SHARP and ledger.room < 0.2 * ledger.budget
    )
    while not is_over:
        is_over = True
        with suppress(BudgetSpent):
            count = min(ledger.room, len(ledger.asked)) if judge.tol > 1e-10 else ledger.room
            is_over = not (count and _more_at_random(ledger, count, rng) and ledger.room)
        error = judge.error_of(least_squares(judge.points))
        is_over |= error <= judge.tol
    if crossing.best is None:
        return least_squares(None), error
    if not crossing.error <= error:
        # Fibres can leave a few combinations of levels open, where least squares runs wild and no
        # judged sample falls. The cross shows that for free, by the triangle inequality.
        model = least_squares(None)
        error = np.fmax(error, crossing.distance_to(model, rng) - crossing.error)
        if not crossing.error <= error:
            return model, error
    return _from_cross(ledger, judge, crossing.best, crossing.error)


def _from_cross(ledger: Ledger, judge: Judge, cores: Cores, error: float) -> tuple[Any, float]:
    """Interpolation is exact on few entries; least squares from there spreads the error evenly."""

    def adopted(without: Floats | None) -> Any:
        model, (points, values) = TTCompletion(shape=ledger.inputs.shape), ledger.rows(without)
        model._adopt(cores, points.astype(int), values[:, 0] if values.shape[1] == 1 else values)
        return model

    def polished(without: Floats | None) -> Any:
        model = adopted(without)
        model.set_params(
            rank=model.ranks_,
            alpha=_PENALTY * error,
            solver="als",
            max_iter=_SWEEPS,
            warm_start=True,
        )
        return fit_quietly(model, ledger, *ledger.rows(without)).set_params(warm_start=False)

    if _WORTH_POLISHING < error < 1 and (lower := judge.error_of(polished(judge.points))) < error:
        return polished(None), lower
    return adopted(None), error
