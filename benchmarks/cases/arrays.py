"""`complete` on traffic arrays, sensor networks and fields.

Each case has a loader, which takes the folder of the data and a seed. It returns a real array, and
says which of its entries to hide.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import tensorly.datasets
from common import coverage, timed
from scipy.ndimage import gaussian_filter

from cases.case import Case, Result
from sktt import complete


class MaskedTruth(NamedTuple):
    """A real array, and masks of the same shape."""

    #: The array, which is NaN where nothing was measured.
    truth: np.ndarray
    #: The entries that `complete` does not get to see.
    is_hidden: np.ndarray
    #: The hidden entries at which the error is measured, or None for all of them.
    is_scored: np.ndarray | None = None


def load_array(folder: str, name: str) -> np.ndarray:
    """Return an array of three modes, which is NaN where nothing was measured.

    The traffic arrays are place by day by time of day. ERA5's temperatures are 744 hours on a grid
    of 33 by 49 places. Indian Pines is a corner of a picture, with every second spectral band.
    """
    if name == "indian_pines":
        picture = np.asarray(tensorly.datasets.load_indian_pines().tensor, float)
        return picture[:72, :72, ::2]
    return np.load(f"{folder}/{name}.npz")["values"].astype(float)


def hidden_at_random(name: str, rate: float, by_days: bool, folder: str, seed: int) -> MaskedTruth:
    """Hide the share `rate` of the entries, or of the days, with the masks of xinychen/transdim."""
    truth = load_array(folder, name)
    n_places, n_days, _ = truth.shape
    mask_shape = (n_places, n_days, 1) if by_days else truth.shape
    draws = np.random.RandomState(1000 + seed).rand(*mask_shape)
    # This is ``draws < rate``. It has transdim's form, and seed 0 gives transdim's seed of 1000.
    is_hidden = np.round(draws + 0.5 - rate) != 1
    return MaskedTruth(truth, np.broadcast_to(is_hidden, truth.shape))


def beijing(folder: str, seed: int) -> MaskedTruth:
    """Return Beijing's air quality, as a matrix of hour by station.

    The data say which entries to hide, so the seed only picks the months that are scored. Seed 0
    picks March, June, September and December, as the published errors do.
    """
    data = np.load(f"{folder}/beijing_pm25.npz")
    months = data["time"].astype("M8[M]").astype(int) % 12 + 1
    is_scored_month = months % 3 == seed % 3
    is_scored = data["hidden"] & is_scored_month[:, None]
    return MaskedTruth(data["values"].astype(float), data["hidden"], is_scored)


def clouds(folder: str, seed: int) -> MaskedTruth:
    """Return ten days of a temperature field, half of which lies under random blobs."""
    truth = load_array(folder, "era5_temperature")[:240]
    noise = np.random.default_rng(1 + seed).normal(size=truth.shape)
    cover = gaussian_filter(noise, sigma=(0, 3, 3))
    return MaskedTruth(truth, cover > np.median(cover))


def stations(folder: str, seed: int) -> MaskedTruth:
    """Return the temperature at 49 places, with outages of single places and of all at once.

    The places are a 7 by 7 subgrid of the field. Hidden are 150 outages of 2 to 39 hours at one
    place each, up to 40 single hours at all places, and a tenth of the other entries.
    """
    truth = load_array(folder, "era5_temperature")[:, ::5, ::8].reshape(744, 49)
    rng = np.random.default_rng(seed)
    is_hidden = np.zeros(truth.shape, bool)
    for _ in range(150):
        start = rng.integers(730)
        length = rng.integers(2, 40)
        station = rng.integers(49)
        is_hidden[start : start + length, station] = True
    is_hidden[rng.choice(744, 40)] = True
    is_hidden |= rng.random(truth.shape) < 0.1
    return MaskedTruth(truth, is_hidden)


def mixed_units(folder: str, seed: int) -> MaskedTruth:
    """Return the temperature at six neighbouring places, two of them in units of their own."""
    truth = load_array(folder, "era5_temperature")[:, 10, 10:16] * [1, 1, 1, 1, 1e-3, 400]
    return MaskedTruth(truth, np.random.default_rng(seed).random(truth.shape) < 0.2)


def flat_hangzhou(folder: str, seed: int) -> MaskedTruth:
    """Return the metro's counts as a matrix of time by station, with 30% of the days hidden."""
    truth = load_array(folder, "hangzhou_metro")
    n_stations, n_days, _ = truth.shape
    is_hidden_day = np.random.default_rng(seed).random((n_stations, n_days, 1)) < 0.3
    is_hidden = np.broadcast_to(is_hidden_day, truth.shape)
    return MaskedTruth(truth.reshape(n_stations, -1).T, is_hidden.reshape(n_stations, -1).T)


# Each measure takes the errors, which are NaN where nothing is scored, and the truth.


def root_mean_square(errors: np.ndarray, _truth: np.ndarray) -> float:
    return np.sqrt(np.nanmean(errors**2))


def mean_absolute(errors: np.ndarray, _truth: np.ndarray) -> float:
    return np.nanmean(np.abs(errors))


def worst_column(errors: np.ndarray, truth: np.ndarray) -> float:
    """Return the largest of the columns' errors, each over that column's standard deviation."""
    return np.max(np.sqrt(np.nanmean(errors**2, axis=0)) / truth.std(axis=0))


def fill(
    load: Callable[[str, int], MaskedTruth],
    folder: str,
    seed: int,
    measure: Callable[[np.ndarray, np.ndarray], float] = root_mean_square,
) -> Result:
    """Complete the array that `load` gives, and measure the error at its scored entries."""
    truth, is_hidden, is_scored = load(folder, seed)
    if is_scored is None:
        is_scored = is_hidden
    is_scored = is_scored & ~np.isnan(truth)
    (mean, std), seconds = timed(complete, np.where(is_hidden, np.nan, truth), return_std=True)
    error = measure(np.where(is_scored, mean - truth, np.nan), truth)
    return Result(error, seconds, coverage(mean[is_scored], std[is_scored], truth[is_scored]))


def random_mask_case(name: str, rate: float, peer_error: float, by_days: bool = False) -> Case:
    label = f"{name} {rate:.0%}"
    if by_days:
        label += " of days"
    load = partial(hidden_at_random, name, rate, by_days)
    return Case(label, peer_error, partial(fill, load), is_quick=rate == 0.4)


KINDS = {
    # The peers' errors are the best in xinychen/transdim. That of Indian Pines is the lower one of
    # tensorly's masked CP and Tucker.
    "arrays": [
        random_mask_case("birmingham_parking", rate=0.4, peer_error=18.19),
        random_mask_case("birmingham_parking", rate=0.4, peer_error=69.53, by_days=True),
        random_mask_case("hangzhou_metro", rate=0.3, peer_error=24.95),
        random_mask_case("hangzhou_metro", rate=0.7, peer_error=28.25),
        random_mask_case("hangzhou_metro", rate=0.9, peer_error=34.44),
        random_mask_case("hangzhou_metro", rate=0.4, peer_error=37.86, by_days=True),
        random_mask_case("indian_pines", rate=0.9, peer_error=232),
    ],
    "sensors": [
        # The peer is GRIN, a graph neural network.
        Case("Beijing", 10.5, partial(fill, beijing, measure=mean_absolute), is_quick=False),
        # The peer of these two is straight lines in time.
        Case("clouds", 0.42, partial(fill, clouds), is_quick=False),
        Case("stations", 0.90, partial(fill, stations)),
        # The peer of these two is an earlier version of `complete` on an easier form of the data.
        # For "units" its columns were standardised, and for Hangzhou it had all three modes.
        Case("units", 0.09, partial(fill, mixed_units, measure=worst_column)),
        Case("flat Hangzhou", 22.7, partial(fill, flat_hangzhou), is_quick=False),
    ],
}
