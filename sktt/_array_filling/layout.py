"""What an array's modes are: which are ordered, which is time, and which holds the sensors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft
import scipy.signal
from numpy.typing import NDArray

from sktt._array_filling.modes import all_but
from sktt._utils.typing import Floats, Ints

# A mode is ordered if its neighbours differ by less than this share of what any two levels do.
_ORDERED = 0.5
# The levels that show a mode to be time, or to be smooth; and the entries that show a level's unit.
_FEWEST_TIMES, _FEWEST_SMOOTH, _FEWEST_ENTRIES = 16, 10, 15
# A table with this many rows per column has a unit in each. In any other array, levels have their
# own units only if one is this many times the typical one, or a part of it.
_TALL, _OTHER_UNIT = 4, 30
# Along a field, no level's mean or deviation leaves its neighbours' by this many deviations.
_STEP = 0.5
# A period recurs this often. It explains this share of the variance, and this part of the best's.
_FEWEST_PERIODS, _LEAST_SHARE, _NEARLY = 4, 0.2, 0.7
_MOST_CELLS = 10**6


def _lines(values: Floats, k: int) -> Floats:
    """Some of those along mode k, as columns with a mean of 0 and a deviation of 1."""
    lines = np.moveaxis(values, k, 0).reshape(values.shape[k], -1)
    if (count := max(_MOST_CELLS // len(lines), 1)) < lines.shape[1]:
        lines = lines[:, np.random.default_rng(0).choice(lines.shape[1], count, replace=False)]
    means, deviations = level_moments(lines, 1)
    return (lines - means)[:, deviations > 0] / deviations[deviations > 0]


def roughness(values: Floats, k: int, spacing: Floats) -> float:
    """The variance between neighbours, over that between any levels. 1 if order means nothing."""
    lines = _lines(values, k)[np.argsort(spacing)]
    counts = np.sum(~np.isnan(lines), axis=0)
    squares = np.diff(lines, axis=0) ** 2 * (1 - 1 / counts) / 2
    n_pairs = np.sum(~np.isnan(squares))
    return float(np.nansum(squares) / n_pairs) if n_pairs >= _FEWEST_ENTRIES else 1.0


def level_moments(values: Floats, k: int) -> tuple[Floats, Floats]:
    """Each level's mean and standard deviation, which are 0 where it has no entry."""
    others, known = all_but(values.ndim, k), ~np.isnan(values)
    counts = np.maximum(known.sum(others, keepdims=True), 1)
    means = values.sum(others, where=known, keepdims=True) / counts
    departures = values - means
    sizes = np.abs(departures).max(others, where=known, initial=0, keepdims=True)
    departures /= np.where(sizes > 0, sizes, 1)
    squares = np.square(departures, out=departures).sum(others, where=known, keepdims=True)
    deviations = np.where(sizes > 1e-14 * np.abs(means), sizes * np.sqrt(squares / counts), 0)
    return means.ravel(), deviations.ravel()


def _largest_step(values: Floats, k: int, spacing: Floats) -> float:
    """The most that a level departs from its two neighbours, in mean or in deviation."""
    levels = np.moveaxis(values, k, 0).reshape(len(spacing), -1)
    levels = levels[np.argsort(spacing), :: 1 + levels.size // _MOST_CELLS]
    own, around = levels[1:-1], (levels[2:] + levels[:-2]) / 2
    shared = ~np.isnan(own + around)
    shared &= shared.sum(axis=1, keepdims=True) >= _FEWEST_ENTRIES
    first, second = (level_moments(np.where(shared, each, np.nan), 0) for each in (own, around))
    steps = np.hypot(*np.subtract(first, second))
    sizes = np.minimum(first[1], second[1])
    return float(np.max(steps[sizes > 0] / sizes[sizes > 0], initial=0))


def _runs_on(values: Floats, k: int, time: int) -> bool:
    """Whether each level of mode k begins where the last has ended, as days do."""
    first, last = np.moveaxis(values, (time, k), (0, 1))[[0, -1]].reshape(2, values.shape[k], -1)
    sizes = level_moments(first, 1)[1]
    on, back = (
        np.abs(a[1:] - b[:-1])[:, sizes > 0] / sizes[sizes > 0]
        for a, b in ((first, last), (last, first))
    )
    return bool(on.sum(where=(both := ~np.isnan(on + back))) < _ORDERED * back.sum(where=both))


def _sensors(
    values: Floats, spacings: list[Floats], ordered: list[int], time: int | None
) -> int | None:
    """The mode whose levels may each have a unit and an offset, if there is one."""
    shape, n_known, found = values.shape, np.sum(~np.isnan(values)), []
    for k, n in enumerate(shape):
        if k == time or n == 1 or n_known < _FEWEST_ENTRIES * n or len(shape) == 1:
            continue
        if time is not None and len(shape) > 2 and _runs_on(values, k, time):
            continue
        if k in ordered and n >= _FEWEST_SMOOTH and _largest_step(values, k, spacings[k]) < _STEP:
            continue
        means, deviations = level_moments(values, k)
        means, deviations = means[deviations > 0], deviations[deviations > 0]
        if not len(deviations):
            continue
        # How much smaller each level's own deviation is than that about one common mean.
        gains = np.log(np.hypot.reduce(np.append(deviations, means - means.mean())) / deviations)
        gains -= np.log(len(means)) / 2
        is_tall = len(shape) == 2 and values.size >= _TALL * n**2
        is_mixed = max(gains.max(), -gains.min() + np.median(gains)) > np.log(_OTHER_UNIT)
        if time is not None or is_tall or is_mixed:
            found.append((is_mixed and k not in ordered, k not in ordered, gains.mean(), k))
    return max(found)[-1] if found else None


def _slots(spacing: Floats) -> Ints | None:
    """The levels' places on an even grid, if there is one that they fill at least half of."""
    steps = np.diff(np.sort(spacing))
    # Months differ by a tenth.
    counts = steps / np.median(steps[steps < 1.2 * steps.min()])
    if np.abs(counts - np.round(counts)).max() > 0.2 or counts.sum() > 2 * len(spacing):
        return None
    return np.append(0, np.cumsum(np.round(counts))).astype(int)[np.argsort(np.argsort(spacing))]


def _period(lines: Floats) -> int:
    """The shortest lag that repeats nearly as well as any, or 1.

    How well is how far the autocorrelation stands above its surroundings at the first multiples,
    as a share of the variance within so long a stretch.
    """
    known, n = ~np.isnan(lines), len(lines)
    sums, counts = (
        scipy.fft.irfft(np.sum(np.abs(scipy.fft.rfft(each, 2 * n, axis=0)) ** 2, axis=1))[:n]
        for each in (np.where(known, lines, 0), known)
    )
    is_seen = counts > 0.5
    correlations = np.interp(np.arange(n), np.flatnonzero(is_seen), sums[is_seen] / counts[is_seen])
    # Moving averages over a lag, once and twice, take out the slow decay and its curvature.
    once = np.append(0, np.cumsum(correlations))
    twice, lags = np.append(0, np.cumsum(once)), np.arange(2, (n - 1) // _FEWEST_PERIODS + 1)
    at = np.outer(range(1, _FEWEST_PERIODS), lags)
    around = (once[at - lags // 2 + lags] - once[at - lags // 2]) / lags
    further = (twice[at + lags + 1] - 2 * twice[at + 1] + twice[at - lags + 1]) / lags**2
    peaks = np.mean(correlations[at] - 2 * around + further, axis=0)
    shares = np.append(peaks / (1 - once[lags] / lags + 1e-3), 0)
    least = max(_LEAST_SHARE, _NEARLY * shares.max())
    for lag in lags[scipy.signal.find_peaks(shares, least)[0]][:1]:
        # All its multiples together tell it from the lags around it.
        near = range(lag - lag // 10, lag + lag // 10 + 1)
        return max(near, key=lambda each: each * (sums[::each].sum() - sums[0] / 2))
    return 1


@dataclass(frozen=True)
class ArrayLayout:
    """The array is worked on with its times on an even grid of whole periods, if they have one."""

    given_shape: tuple[int, ...]
    given_spacings: list[Floats]
    roughness: list[float]
    #: The longest of the ordered modes.
    time: int | None
    sensors: int | None
    #: Each time's place on the grid, and the grid's period. Without a grid, None and 1.
    slots: Ints | None
    period: int

    @classmethod
    def of(cls, values: Floats, spacings: list[Floats]) -> ArrayLayout:
        shape = values.shape
        measured = [roughness(values, k, each) for k, each in enumerate(spacings)]
        ordered = [k for k, each in enumerate(measured) if each < _ORDERED]
        long = [k for k in ordered if shape[k] >= _FEWEST_TIMES]
        time = max(long, key=shape.__getitem__, default=None)
        sensors = _sensors(values, spacings, ordered, time)
        slots, period = None if time is None else _slots(spacings[time]), 1
        # A field has modes enough.
        if time is not None and slots is not None and len(shape) <= 2 + (sensors is not None):
            lines = _lines(values, time)
            on_grid = np.full((slots.max() + 1, lines.shape[1]), np.nan)
            on_grid[slots] = lines
            period = _period(on_grid)
        return cls(shape, spacings, measured, time, sensors, slots, period)

    @property
    def ordered(self) -> list[int]:
        return [k for k, each in enumerate(self.roughness) if each < _ORDERED]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        if self.slots is None:
            return self.given_shape
        n = (int(self.slots.max()) // self.period + 1) * self.period
        return tuple(n if k == self.time else each for k, each in enumerate(self.given_shape))

    @cached_property
    def spacings(self) -> list[Floats]:
        return [
            np.linspace(0, 1, n) if k == self.time and self.slots is not None else each
            for k, (n, each) in enumerate(zip(self.shape, self.given_spacings))
        ]

    @cached_property
    def folded_spacings(self) -> list[Floats]:
        """With time as two modes: the periods, and the place within one."""
        spacings = list(self.spacings)
        if self.period > 1 and (k := self.time) is not None:
            sizes = self.shape[k] // self.period, self.period
            spacings[k : k + 1] = (np.linspace(0, 1, n) for n in sizes)
        return spacings

    @property
    def folded_shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.folded_spacings))

    @property
    def _places(self) -> tuple[slice | Ints, ...] | None:
        if self.time is None or self.slots is None:
            return None
        is_same = np.array_equal(self.slots, np.arange(self.shape[self.time]))
        return None if is_same else (*[slice(None)] * self.time, self.slots)

    def arranged(self, given: NDArray[Any], padding: float) -> NDArray[Any]:
        if self._places is None:
            return given
        array = np.full_like(given, padding, shape=self.shape)
        array[self._places] = given
        return array

    def restored(self, array: Floats) -> Floats:
        return array if self._places is None else array[self._places]
