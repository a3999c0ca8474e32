"""Put the times of an array on an even grid, and find the period with which its series repeat.

A period shows as peaks of the autocorrelation at all its multiples. But the autocorrelation of a
real series also decays slowly, so a peak counts by how far it stands above its surroundings.
"""

from __future__ import annotations

import numpy as np
import scipy.fft
import scipy.signal

from sktt._array_filling.modes import standardised_lines
from sktt._utils.typing import Floats, Ints

# Steps between times up to this multiple of the shortest are one step of the grid. It leaves room
# for months, which differ by a tenth.
_MAX_SINGLE_STEP = 1.2
# Every step between times has to be within this distance of a whole number of the grid's steps.
_MAX_OFF_GRID = 0.2
# A grid may have this many slots for each time. The empty ones cost as much as the others.
_MAX_SLOTS_PER_TIME = 2

# A period has to fit into the series this often. Fewer repeats may be chance.
_MIN_REPEATS = 4
# A period has to explain this fraction of the variance. A weaker one is not worth a mode.
_MIN_STRENGTH = 0.2
# The multiples of a period are about as strong as it is. So the shortest lag is taken that has this
# fraction of the strength of the best.
_MIN_FRACTION_OF_STRONGEST = 0.7
# Added to the variance within a stretch, which is near 0 for a very smooth series, to divide by it.
_VARIANCE_FLOOR = 1e-3
# The exact period is sought within one part in this many of the lag at which the peak was found.
_REFINEMENT_DIVISOR = 10


def find_time_slots(spacing: Floats) -> Ints | None:
    """Return the slot of each time on an even grid, or None if there is no such grid.

    The grid's step is about the shortest between times, and they must fill at least half of it.
    The earliest time has slot 0. Slots that no time has stand for rows that the array lacks.
    """
    steps = np.diff(np.sort(spacing))
    grid_step = np.median(steps[steps < _MAX_SINGLE_STEP * steps.min()])
    steps_on_grid = steps / grid_step
    whole_steps = np.round(steps_on_grid)
    if np.abs(steps_on_grid - whole_steps).max() > _MAX_OFF_GRID:
        return None
    if steps_on_grid.sum() > _MAX_SLOTS_PER_TIME * len(spacing):
        return None
    sorted_slots = np.append(0, np.cumsum(whole_steps)).astype(int)
    position_in_time = np.argsort(np.argsort(spacing))
    return sorted_slots[position_in_time]


def find_period(values: Floats, time_mode: int, time_slots: Ints) -> int:
    """Return the shortest lag, in slots, at which the series repeat nearly as well as at any.

    Return 1 if they have no period.
    """
    # 1. Estimate the autocorrelation of all series together. Lags that no pair of known entries has
    # are interpolated.
    lines = standardised_lines(values, time_mode)
    n_slots = time_slots.max() + 1
    series = np.full((n_slots, lines.shape[1]), np.nan)
    series[time_slots] = lines
    known = ~np.isnan(series)
    products = _lagged_products(np.where(known, series, 0))
    n_pairs = _lagged_products(known)
    has_pairs = n_pairs > 0.5  # The counts are whole numbers only up to round-off.
    autocorrelation = np.interp(
        np.arange(n_slots), np.flatnonzero(has_pairs), products[has_pairs] / n_pairs[has_pairs]
    )

    # 2. Find the first lag that is a strong peak. The appended 0 lets the last lag be one. The
    # first cannot be one, so a period of 2 is found only as a multiple of it.
    lags = np.arange(2, (n_slots - 1) // _MIN_REPEATS + 1)
    strengths = np.append(_period_strengths(autocorrelation, lags), 0)
    min_strength = max(_MIN_STRENGTH, _MIN_FRACTION_OF_STRONGEST * strengths.max())
    peaks, _ = scipy.signal.find_peaks(strengths, height=min_strength)
    if len(peaks) == 0:
        return 1

    # 3. A peak is broad, so settle the exact lag.
    return _refine_period(lags[peaks[0]], products)


def _lagged_products(series: Floats) -> Floats:
    """Return the sum of ``x[t] * x[t + lag]`` over all times and columns, for each lag from 0.

    `series` has the shape (n_times, n_series). It is padded to twice its length, so that the
    Fourier transform does not wrap its end round to its start.
    """
    n_times = len(series)
    coefficients = scipy.fft.rfft(series, 2 * n_times, axis=0)
    power = np.sum(np.abs(coefficients) ** 2, axis=1)
    return scipy.fft.irfft(power)[:n_times]


def _period_strengths(autocorrelation: Floats, lags: Ints) -> Floats:
    """Return for each of the `lags` how well the series repeat with it as their period.

    That is how far the autocorrelation stands above its surroundings at the first multiples of the
    lag, as a fraction of the variance within a stretch of that length.

    Let M be the moving average over one lag, which wipes out whatever has that period. The height
    of a peak in the autocorrelation r is then ``(1 - M)**2 r = r - 2 M r + M M r``. Taking off the
    average once removes the slow decay, and doing it again removes the decay's curvature.
    """
    # Differences of these running sums give M r and M M r at any place, for any lag.
    sums = np.append(0, np.cumsum(autocorrelation))
    double_sums = np.append(0, np.cumsum(sums))

    multiples = np.outer(range(1, _MIN_REPEATS), lags)  # Of shape (n_multiples, n_lags).
    window_starts = multiples - lags // 2
    averaged_once = (sums[window_starts + lags] - sums[window_starts]) / lags
    averaged_twice = (
        double_sums[multiples + lags + 1]
        - 2 * double_sums[multiples + 1]
        + double_sums[multiples - lags + 1]
    ) / lags**2
    heights = np.mean(autocorrelation[multiples] - 2 * averaged_once + averaged_twice, axis=0)

    variance_within_stretch = 1 - sums[lags] / lags
    return heights / (variance_within_stretch + _VARIANCE_FLOOR)


def _refine_period(rough_period: int, products: Floats) -> int:
    """Return the period near `rough_period` whose mean cycle explains most of the series.

    `products` is a result of `_lagged_products`. All multiples of a period count here, and at the
    far ones even an error of one slot has added up.
    """

    def explained(period: int) -> float:
        # Up to a constant factor, this is the sum of squares of the mean cycle over the series.
        # That is the squared sum at each place in the period, over the n_slots / period cycles.
        # The squared sums hold the products at lag 0 once, and those at each multiple twice.
        return period * (products[::period].sum() - products[0] / 2)

    reach = rough_period // _REFINEMENT_DIVISOR
    return max(range(rough_period - reach, rough_period + reach + 1), key=explained)
