"""`complete` on traffic arrays, sensor networks and fields. Each loader hides some entries."""

from functools import partial

import numpy as np
import tensorly.datasets
from common import coverage, timed
from scipy.ndimage import gaussian_filter

from cases.case import Case, Result
from sktt import complete

# The array, the share hidden, whether that goes by days, and the best error in xinychen/transdim.
# That of Indian Pines is the least of tensorly's masked CP and Tucker.
ARRAYS = [
    ("birmingham_parking", 0.4, False, 18.19),
    ("birmingham_parking", 0.4, True, 69.53),
    ("hangzhou_metro", 0.3, False, 24.95),
    ("hangzhou_metro", 0.7, False, 28.25),
    ("hangzhou_metro", 0.9, False, 34.44),
    ("hangzhou_metro", 0.4, True, 37.86),
    ("indian_pines", 0.9, False, 232),
]


def values_of(folder, name):
    if name == "indian_pines":
        return np.asarray(tensorly.datasets.load_indian_pines().tensor, float)[:72, :72, ::2]
    return np.load(f"{folder}/{name}.npz")["values"].astype(float)


def at_random(name, rate, by_days, folder, seed):
    truth = values_of(folder, name)
    shares = np.random.RandomState(1000 + seed).rand(*truth.shape[: 2 if by_days else 3])
    hidden = np.round(np.atleast_3d(shares) + 0.5 - rate) != 1
    return truth, np.broadcast_to(hidden, truth.shape)


def beijing(folder, seed):
    """The gaps are given, so another seed scores other months."""
    data = np.load(f"{folder}/beijing_pm25.npz")
    months = data["time"].astype("M8[M]").astype(int) % 12 + 1
    scored = data["hidden"] & (months % 3 == seed % 3)[:, None]
    return data["values"].astype(float), data["hidden"], scored


def clouds(folder, seed):
    truth = values_of(folder, "era5_temperature")[:240]
    cover = gaussian_filter(np.random.default_rng(1 + seed).normal(size=truth.shape), (0, 3, 3))
    return truth, cover > np.median(cover)


def stations(folder, seed):
    truth = values_of(folder, "era5_temperature")[:, ::5, ::8].reshape(744, 49)
    rng, hidden = np.random.default_rng(seed), np.zeros(truth.shape, bool)
    for _ in range(150):
        start = rng.integers(730)
        hidden[start : start + rng.integers(2, 40), rng.integers(49)] = True
    hidden[rng.choice(744, 40)] = True
    return truth, hidden | (rng.random(truth.shape) < 0.1)


def units(folder, seed):
    truth = values_of(folder, "era5_temperature")[:, 10, 10:16] * [1, 1, 1, 1, 1e-3, 400]
    return truth, np.random.default_rng(seed).random(truth.shape) < 0.2


def hangzhou_days(is_flat, folder, seed):
    truth = values_of(folder, "hangzhou_metro")
    days = np.random.default_rng(seed).random((80, 25, 1)) < 0.3
    found = truth, np.broadcast_to(days, truth.shape)
    return [each.reshape(80, -1).T for each in found] if is_flat else found


def root_mean_square(errors, _):
    return np.sqrt(np.nanmean(errors**2))


def mean_absolute(errors, _):
    return np.nanmean(np.abs(errors))


def worst_column(errors, truth):
    return np.max(np.sqrt(np.nanmean(errors**2, axis=0)) / truth.std(axis=0))


def filled(load, measure, folder, seed):
    truth, hidden, *scored = load(folder, seed)
    scored = (scored or [hidden])[0] & ~np.isnan(truth)
    (mean, std), seconds = timed(complete, np.where(hidden, np.nan, truth), return_std=True)
    error = measure(np.where(scored, mean - truth, np.nan), truth)
    return Result(error, seconds, coverage(mean[scored], std[scored], truth[scored]))


def case(name, peer, load, measure=root_mean_square, is_quick=True):
    return Case(name, peer, partial(filled, load, measure), is_quick)


KINDS = {
    "arrays": [
        case(
            f"{name} {rate:.0%}{' of days' * by_days}",
            peer,
            partial(at_random, name, rate, by_days),
            is_quick=rate == 0.4,
        )
        for name, rate, by_days, peer in ARRAYS
    ],
    # The peers: GRIN; straight lines in time, twice; and `complete` of format 2, with the columns
    # standardised first, and on the array of three modes.
    "sensors": [
        case("Beijing", 10.5, beijing, mean_absolute, is_quick=False),
        case("clouds", 0.42, clouds, is_quick=False),
        case("stations", 0.90, stations),
        case("units", 0.09, units, worst_column),
        case("flat Hangzhou", 22.7, partial(hangzhou_days, True), is_quick=False),
    ],
}
