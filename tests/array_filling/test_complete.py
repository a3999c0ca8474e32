import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from sktt import PoorFitWarning, UnseenValueWarning, complete
from sktt._array_filling.gaps import hold_out


def traffic(seed, shape=(5, 40, 24)):
    rng = np.random.default_rng(seed)
    hours = 1.2 + np.sin(np.linspace(0, 6, shape[2]) + rng.normal(0, 0.5, (shape[0], 1, 1)))
    means = (
        10
        * rng.lognormal(0, 0.7, (shape[0], 1, 1))
        * rng.lognormal(0, 0.15, (*shape[:2], 1))
        * hours
    )
    return 2.0 + rng.poisson(means)


def error(filled, truth, missing):
    return np.sqrt(np.mean((filled - truth)[missing] ** 2))


def test_held_out_entries_have_the_pattern_of_the_gaps():
    missing = np.broadcast_to(np.random.default_rng(0).random((8, 30, 1)) < 0.3, (8, 30, 12))
    mask = hold_out(~missing, missing, np.zeros(missing.sum(), int), np.random.default_rng(0)).mask
    assert not (mask & missing).any()
    assert set(mask.sum(axis=2).ravel()) == {0, 12}
    assert 0.1 < mask.sum() / (~missing).sum() < 0.25


@pytest.mark.filterwarnings("ignore::sktt.UnseenValueWarning")
@pytest.mark.parametrize("seed", range(2))
def test_missing_days_are_no_worse_than_plain_means(seed):
    truth = traffic(seed)
    missing = np.broadcast_to(np.random.default_rng(seed).random((5, 40, 1)) < 0.3, truth.shape)
    holes = np.where(missing, np.nan, truth)
    filled, std = complete(holes, return_std=True)
    assert filled.min() >= 2
    assert error(filled, truth, missing) < 1.05 * error(
        np.nanmean(holes, 1, keepdims=True), truth, missing
    )
    assert 0.8 < np.mean((np.abs(filled - truth) < 1.645 * std)[missing]) < 0.97
    assert_array_equal(filled[~missing], truth[~missing])
    assert not std[~missing].any()


def test_a_smooth_field_of_high_rank():
    x, y = np.meshgrid(*[np.linspace(0, 1, 40)] * 2)
    truth = np.sin(25 * (x - 0.5) * (y - 0.3) + 9 * x**2)
    missing = np.random.default_rng(0).random((40, 40)) < 0.7
    holes = np.where(missing, np.nan, truth)
    assert error(complete(holes), truth, missing) < 0.5 * error(
        complete(holes, max_rank=20), truth, missing
    )


def test_an_exact_array_stays_exact_and_keeps_its_type():
    rng = np.random.default_rng(0)
    truth = np.einsum("ia,ja,ka->ijk", *rng.normal(size=(3, 10, 2)))
    holes = np.where(rng.random(truth.shape) < 0.5, np.nan, truth)
    filled, std = complete(holes, return_std=True)
    assert_allclose(filled, truth, atol=1e-6)
    assert std.max() < 1e-5
    assert (
        complete(holes.astype(np.float32), rank=2, alpha=0, return_std=True)[1].dtype == np.float32
    )


def test_labels_come_back_and_give_the_spacing():
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 10, 150))
    series = pd.Series(np.where(rng.random(150) < 0.3, np.nan, np.sin(times)), times, name="level")
    filled, missing = complete(series, keep_labels=True), series.isna().to_numpy()
    assert (filled.name, list(filled.index)) == ("level", list(times))
    assert error(filled.to_numpy(), np.sin(times), missing) < 0.5 * error(
        complete(series.to_numpy()), np.sin(times), missing
    )
    frame = pd.DataFrame({"a": [1.0, 2, 3], "b": [2, np.nan, 6]}, list("xyz"))
    for given in frame, pl.from_pandas(frame), xr.DataArray(frame, attrs={"unit": "m"}):
        filled = complete(given, keep_labels=True, rank=1, alpha=0)
        assert type(filled) is type(given)
        assert_allclose(np.asarray(filled)[1, 1], 4)
        assert type(complete(given, rank=1, alpha=0)) is np.ndarray
    assert (filled.attrs, list(filled.dim_0.values)) == ({"unit": "m"}, list("xyz"))


def test_what_the_data_cannot_determine_is_said():
    truth = np.outer(np.arange(1.0, 17), np.arange(1.0, 17))
    with pytest.warns(UnseenValueWarning, match="3 in mode 1.*keep_missing"):
        complete(np.where(np.arange(16) == 3, np.nan, truth))
    with pytest.warns(UnseenValueWarning, match="2 blocks that share no level"):
        complete(np.where(np.kron(np.eye(2), np.ones((8, 8))), truth, np.nan))
    noise = np.random.default_rng(0).normal(size=(30, 30))
    with pytest.warns(PoorFitWarning):
        complete(np.where(np.eye(30), np.nan, noise))


def test_threads_change_nothing():
    holes = np.where(
        np.random.default_rng(0).random((6, 8, 10)) < 0.4, np.nan, traffic(0, (6, 8, 10))
    )
    assert_array_equal(complete(holes, n_threads=1), complete(holes, n_threads=2))


@pytest.mark.parametrize("shape", [(70, 1), (1, 70), (20, 1, 4)])
def test_modes_of_size_one(shape):
    truth = np.sin(np.arange(np.prod(shape)) / 9).reshape(shape)
    missing = np.arange(truth.size).reshape(shape) % 9 == 4
    assert error(complete(np.where(missing, np.nan, truth)), truth, missing) < 0.05
