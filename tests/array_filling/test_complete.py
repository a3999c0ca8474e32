"""`complete` on arrays of counts, of low rank and with labels, and what it warns of."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from sktt import PoorFitWarning, UnseenValueWarning, complete
from sktt._array_filling.hold_out import hold_out


def traffic(seed, shape=(5, 40, 24)):
    """Return counts of at least 2, with the modes sensor, day and hour."""
    rng = np.random.default_rng(seed)
    n_sensors, n_days, n_hours = shape
    phases = rng.normal(0, 0.5, (n_sensors, 1, 1))
    daily_cycle = 1.2 + np.sin(np.linspace(0, 6, n_hours) + phases)
    sensor_scales = 10 * rng.lognormal(0, 0.7, (n_sensors, 1, 1))
    day_scales = rng.lognormal(0, 0.15, (n_sensors, n_days, 1))
    return 2.0 + rng.poisson(sensor_scales * day_scales * daily_cycle)


def missing_days(seed, shape):
    """Return holes in which each sensor lacks about 30% of its days, whole."""
    is_day_missing = np.random.default_rng(seed).random((*shape[:2], 1)) < 0.3
    return np.broadcast_to(is_day_missing, shape)


def rms_error(filled, truth, holes):
    return np.sqrt(np.mean((filled - truth)[holes] ** 2))


def test_held_out_entries_have_the_pattern_of_the_gaps():
    holes = missing_days(0, (8, 30, 12))
    classes = np.zeros(holes.sum(), int)
    held_out = hold_out(~holes, holes, classes, np.random.default_rng(0)).mask
    assert not (held_out & holes).any()
    assert set(held_out.sum(axis=2).ravel()) == {0, 12}
    assert 0.1 < held_out.sum() / (~holes).sum() < 0.25


@pytest.mark.filterwarnings("ignore::sktt.UnseenValueWarning")
@pytest.mark.parametrize("seed", range(2))
def test_missing_days_are_no_worse_than_plain_means(seed):
    truth = traffic(seed)
    holes = missing_days(seed, truth.shape)
    values = np.where(holes, np.nan, truth)
    filled, std = complete(values, return_std=True)

    mean_day = np.nanmean(values, axis=1, keepdims=True)
    assert filled.min() >= 2
    assert rms_error(filled, truth, holes) < 1.05 * rms_error(mean_day, truth, holes)
    is_in_90_percent_interval = np.abs(filled - truth) < 1.645 * std
    assert 0.8 < is_in_90_percent_interval[holes].mean() < 0.97
    assert_array_equal(filled[~holes], truth[~holes])
    assert not std[~holes].any()


def test_a_smooth_field_of_high_rank():
    x, y = np.meshgrid(np.linspace(0, 1, 40), np.linspace(0, 1, 40))
    truth = np.sin(25 * (x - 0.5) * (y - 0.3) + 9 * x**2)
    holes = np.random.default_rng(0).random((40, 40)) < 0.7
    values = np.where(holes, np.nan, truth)
    error_of_one_train = rms_error(complete(values, max_rank=20), truth, holes)
    assert rms_error(complete(values), truth, holes) < 0.5 * error_of_one_train


def test_an_exact_array_stays_exact_and_keeps_its_type():
    rng = np.random.default_rng(0)
    truth = np.einsum("ia,ja,ka->ijk", *rng.normal(size=(3, 10, 2)))
    values = np.where(rng.random(truth.shape) < 0.5, np.nan, truth)
    filled, std = complete(values, return_std=True)
    assert_allclose(filled, truth, atol=1e-6)
    assert std.max() < 1e-5

    _, std = complete(values.astype(np.float32), rank=2, alpha=0, return_std=True)
    assert std.dtype == np.float32


def test_labels_give_the_spacing():
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 10, 150))
    truth = np.sin(times)
    holes = rng.random(150) < 0.3
    series = pd.Series(np.where(holes, np.nan, truth), times, name="level")

    filled = complete(series, keep_labels=True)
    assert filled.name == "level"
    assert list(filled.index) == list(times)
    error_without_times = rms_error(complete(series.to_numpy()), truth, holes)
    assert rms_error(filled.to_numpy(), truth, holes) < 0.5 * error_without_times


def test_labels_come_back_on_request():
    frame = pd.DataFrame({"a": [1.0, 2, 3], "b": [2, np.nan, 6]}, list("xyz"))
    data_array = xr.DataArray(frame, attrs={"unit": "m"})
    for labelled in frame, pl.from_pandas(frame), data_array:
        filled = complete(labelled, keep_labels=True, rank=1, alpha=0)
        assert type(filled) is type(labelled)
        assert_allclose(np.asarray(filled)[1, 1], 4)
        assert type(complete(labelled, rank=1, alpha=0)) is np.ndarray

    filled = complete(data_array, keep_labels=True, rank=1, alpha=0)
    assert filled.attrs == {"unit": "m"}
    assert list(filled.dim_0.values) == list("xyz")


def test_what_the_data_cannot_determine_is_said():
    truth = np.outer(np.arange(1.0, 17), np.arange(1.0, 17))
    with pytest.warns(UnseenValueWarning, match="3 in mode 1.*keep_missing"):
        complete(np.where(np.arange(16) == 3, np.nan, truth))

    diagonal_blocks = np.kron(np.eye(2), np.ones((8, 8)))
    with pytest.warns(UnseenValueWarning, match="2 blocks that share no level"):
        complete(np.where(diagonal_blocks, truth, np.nan))

    noise = np.random.default_rng(0).normal(size=(30, 30))
    with pytest.warns(PoorFitWarning):
        complete(np.where(np.eye(30), np.nan, noise))


def test_threads_change_nothing():
    truth = traffic(0, (6, 8, 10))
    values = np.where(np.random.default_rng(0).random(truth.shape) < 0.4, np.nan, truth)
    assert_array_equal(complete(values, n_threads=1), complete(values, n_threads=2))


@pytest.mark.parametrize("shape", [(70, 1), (1, 70), (20, 1, 4)])
def test_modes_of_size_one(shape):
    positions = np.arange(np.prod(shape)).reshape(shape)
    truth = np.sin(positions / 9)
    holes = positions % 9 == 4
    assert rms_error(complete(np.where(holes, np.nan, truth)), truth, holes) < 0.05


@pytest.mark.parametrize("n_modes", [1, 2])
def test_a_pandas_mask_is_matched_by_the_labels_of_its_rows(n_modes):
    array = pd.DataFrame(np.outer(np.arange(1.0, 21), np.arange(1.0, 7)))
    array.loc[[2, 17], 0] = np.nan
    mask = pd.DataFrame(False, array.index, array.columns)
    mask.loc[2, 0] = True
    if n_modes == 1:
        array, mask = array[0], mask[0]
    filled = complete(array, keep_missing=mask.iloc[::-1])
    assert_array_equal(np.isnan(filled), mask)


def test_an_integer_beyond_the_floats_is_named():
    with pytest.raises(ValueError, match="needs real numbers, but .* has 1000"):
        complete(np.array([[1, 2, None], [10**400, 3, 4]], object))
