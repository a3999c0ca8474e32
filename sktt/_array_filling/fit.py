"""The fill of an array: make the candidates, stack them by the kind of gap, calibrate."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from sktt._array_filling import candidates, error_bars
from sktt._array_filling.gaps import hold_out, kinds_of
from sktt._array_filling.layout import ArrayLayout, roughness
from sktt._array_filling.task import Candidate, Task
from sktt._array_filling.trains import Trains
from sktt._fitting.calibration import calibrated_std
from sktt._fitting.progress import Progress
from sktt._fitting.stacking import stacking_weights
from sktt._tensor_train.algebra import root_mean_square
from sktt._utils.typing import Flags, Floats, Ints

# As a share of the spread, an error that leaves nothing to gain.
_EXACT = 1e-5
# More trains and the chains seldom gain more than this factor on the first train.
_WITHIN_REACH = 1.35
# In an array of so many cells a Gaussian process is dear, and not tried on residuals this rough.
_LARGE, _WHITE = 10**6, 0.95
# With a lower share of known entries EM crawls, and the trains of three modes or more do better.
_SPARSE = 0.2
# A kind of gap gets half of its shares from all kinds if it has this many gaps held out.
_FEW_GAPS = 5


class Fill(NamedTuple):
    #: At the holes.
    mean: Floats
    std: Floats | None
    #: At the entries held out, as shares of the spread: its own, and that of each plain method.
    error: float
    plain_errors: dict[str, float]


class _Stack:
    """The candidates so far, with their errors at the entries held out."""

    def __init__(self, task: Task, gaps: Ints, real_kinds: Ints) -> None:
        self.task, self.gaps, self.truth = task, gaps, task.values[task.held_out]
        self.kinds = kinds_of(task.known(False), task.held_out, task.layout)
        self.n_kinds = 1 + max(self.kinds.max(), real_kinds.max())
        real, held = (
            np.bincount(each, minlength=self.n_kinds) for each in (real_kinds, self.kinds)
        )
        # Rare kinds are held out more than they occur, and count as much less.
        weights = ((real + 0.01 * real.sum() * held / held.sum()) / np.maximum(held, 1))[self.kinds]
        self.roots = np.sqrt(weights / weights.mean())
        self.candidates: list[Candidate] = []
        self.errors = np.empty((0, len(gaps)))

    def add(self, found: Iterable[Candidate]) -> Floats:
        """Return the root mean squares of their errors."""
        start = len(self.candidates)
        for each in found:
            self.candidates.append(each)
            self.errors = np.vstack([self.errors, each(False)[self.task.held_out] - self.truth])
        return np.array([self.size(each) for each in self.errors[start:]])

    def drop_last(self) -> None:
        self.candidates, self.errors = self.candidates[:-1], self.errors[:-1]

    def size(self, errors: Floats) -> float:
        return root_mean_square(self.roots * errors)

    def _shares(self, rows: Flags | slice, n_plain: int) -> Floats:
        """The best plain candidate gives way only as far as the gain is beyond chance."""
        errors = self.errors[:, rows] * self.roots[rows]
        gaps = np.unique(self.gaps[rows], return_inverse=True)[1]
        safest = np.eye(len(errors))[np.argmin(np.linalg.norm(errors[:n_plain], axis=1))]
        both = np.array([safest, stacking_weights(errors, groups=gaps)])
        return stacking_weights(both @ errors, groups=gaps, safest=0) @ both

    def shares(self, n_plain: int) -> Floats:
        """Of shape (n_candidates, n_kinds)."""
        shares = np.repeat(self._shares(slice(None), n_plain)[:, None], self.n_kinds, axis=1)
        for kind in np.unique(self.kinds):
            n_gaps = len(np.unique(self.gaps[rows := self.kinds == kind]))
            change = self._shares(rows, n_plain) - shares[:, kind]
            shares[:, kind] += n_gaps / (n_gaps + _FEW_GAPS) * change
        return shares

    def mean_of_last(self, count: int) -> Candidate:
        shares = stacking_weights(self.errors[-count:] * self.roots, groups=self.gaps)
        chosen = [each for each in zip(shares, self.candidates[-count:]) if each[0]]
        return lambda is_final: reduce(np.add, (share * each(is_final) for share, each in chosen))


def _moments(values: Iterable[tuple[Floats, Floats]], kinds: Ints) -> tuple[Floats, Floats]:
    """The mean and deviation of some candidates, given as their shares by kind and their values."""
    mean, squares = np.zeros((2, len(kinds)))
    totals: Floats = np.array(1e-300)
    for shares, each in values:
        totals = totals + shares
        step, each = shares / totals, each - mean
        mean += step[kinds] * each
        squares += (shares * (1 - step))[kinds] * each**2
    return mean, np.sqrt(squares)


def _leaves_noise(task: Task, candidate: Candidate) -> bool:
    """Whether its residuals say nothing of their neighbours, which is all a process could add."""
    residuals, spacings = task.values - candidate(False), task.layout.spacings
    return all(roughness(residuals, k, each) > _WHITE for k, each in enumerate(spacings))


def fill(
    values: Floats,
    holes: Flags,
    layout: ArrayLayout,
    power: float,
    seed: int,
    n_threads: int | None,
    with_std: bool,
    progress: Progress,
) -> Fill:
    """`values` are as for a `Task`."""
    known = ~np.isnan(values)
    kinds, spread = kinds_of(known, holes, layout), float(values[known].std())
    held_out = hold_out(known, holes, kinds, np.random.default_rng(seed))
    task = Task(values, held_out.mask, layout, power, seed, n_threads)
    tried, trains = _Stack(task, held_out.gaps, kinds), Trains(task)

    # 1. The candidates. If one train is exact, no other is needed.
    progress("plain methods", 0.05)
    plain = candidates.plain(task)
    plain_errors = dict(zip(plain, tried.add(plain.values()) / spread))
    of_train = np.inf
    if len(trains.shape) > 1:
        progress("a train", 0.1)
        of_train = tried.add([first := trains.train(trains.orders[0], 1.0)])[0]
        if of_train < _EXACT * spread:
            flat = np.full(len(kinds), calibrated_std(tried.errors[-1]))
            return Fill(first(True)[holes], flat, of_train / spread, plain_errors)
        if power < 1:  # it would follow the largest values, where the others model their roots
            tried.drop_last()
    progress("Gaussian processes", 0.25)
    if not (
        values.size > _LARGE and of_train < np.inf and power == 1 and _leaves_noise(task, first)
    ):
        tried.add(candidates.sums_and_kriging(task))
        tried.add(candidates.spectral(task) if known.mean() > _SPARSE or values.ndim < 3 else ())
    if of_train < _WITHIN_REACH * min(map(tried.size, tried.errors)):
        progress("more trains", 0.4)
        orders = trains.orders[task.power == 1 :]
        count = len(tried.add(trains.train(order, task.power) for order in orders))
        progress("chains", 0.6)
        if count := count + len(tried.add(map(cache, trains.chains()))):
            progress("departures from the trains", 0.75)
            tried.add(candidates.spectral(task, tried.mean_of_last(count)))

    # 2. Stack them, and let those with a share see the entries held out.
    progress("the fill", 0.85)
    shares = tried.shares(len(plain))
    errors, scatter = _moments(zip(shares, tried.errors), tried.kinds)
    is_used = shares[:, np.unique(kinds)].any(axis=1)
    finals = ((shares[k], tried.candidates[k](True)[holes]) for k in np.flatnonzero(is_used))
    mean, final_scatter = _moments(finals, kinds)
    error, std = tried.size(errors), None

    # 3. Calibrate the error bars.
    if with_std:
        unit, trial = error + 1e-300, tried.truth + errors
        features = error_bars.features(task, False, task.held_out, trial, scatter / unit)
        bars = error_bars.ErrorBars(errors, np.array(list(features)), tried.gaps, tried.kinds)
        std = bars.at(error_bars.features(task, True, holes, mean, final_scatter / unit), kinds)
    return Fill(mean, std, error / spread, plain_errors)
