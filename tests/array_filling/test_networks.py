"""Sensors over time, and fields."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

from sktt import UnseenValueWarning, complete
from sktt._array_filling.layout import ArrayLayout
from sktt._array_filling.plain import straight_lines
from sktt._array_filling.spectral import Spectrum


def network(seed=0, n_times=480, n_sensors=8):
    rng = np.random.default_rng(seed)
    weather, own = (
        lfilter([1], [1, -0.95], rng.normal(size=(n_times, n)), axis=0) for n in (2, n_sensors)
    )
    daily = np.sin(2 * np.pi * np.arange(n_times)[:, None] / 24 + rng.normal(0, 0.4, n_sensors))
    return 20 + 4 * daily + weather @ rng.normal(0.5, 0.5, (2, n_sensors)) + 0.2 * own


def gaps(shape, seed=0):
    rng, kinds = np.random.default_rng(seed), np.zeros((3, *shape), bool)
    kinds[0] = rng.random(shape) < 0.1
    for _ in range(8):
        kinds[1, (start := rng.integers(shape[0] - 30)) : start + 30, rng.integers(shape[1])] = True
        kinds[2, (start := rng.integers(shape[0] - 3)) : start + 3] = True
    return kinds


TRUTH = network()
KINDS = gaps(TRUTH.shape)
GIVEN = np.where(KINDS.any(axis=0), np.nan, TRUTH)


def error(filled, where, truth=TRUTH):
    return np.sqrt(np.mean((filled - truth)[where] ** 2))


@pytest.fixture(scope="module")
def filled():
    return complete(GIVEN, return_std=True)


def test_no_kind_of_gap_is_behind_a_plain_method(filled):
    frame = pd.DataFrame(GIVEN)
    plain = frame.interpolate(limit_direction="both"), frame.fillna(frame.mean())
    for kind in KINDS:
        assert error(filled[0], kind) < min(error(each.to_numpy(), kind) for each in plain)
    assert 0.85 < np.mean((np.abs(filled[0] - TRUTH) < 1.645 * filled[1])[np.isnan(GIVEN)]) < 0.96


@pytest.mark.parametrize(("unit", "offset"), [(1e-3, 0), (400, -1e4)])
def test_the_unit_of_one_sensor_changes_nothing_else(filled, unit, offset):
    units, offsets = np.where(np.arange(8) == 2, [[unit], [offset]], [[1], [0]])
    mean, std = complete(GIVEN * units + offsets, return_std=True)
    assert_allclose([(mean - offsets) / units, std / units], filled, atol=1e-6)


@pytest.mark.parametrize("order", [(2, 0, 1), (0, 2, 1), (0, 1, 2)])
@pytest.mark.parametrize("unit", [1, 1e-3, 400])
def test_sensors_are_found_along_any_mode(order, unit):
    given = (GIVEN * np.where(np.arange(8) == 2, unit, 1)).reshape(20, 24, 8).transpose(order)
    assert ArrayLayout.of(
        given, [np.linspace(0, 1, n) for n in given.shape]
    ).sensors == order.index(2)


def test_a_period_is_found_though_rows_are_absent_and_shuffled():
    rows = np.random.default_rng(0).permutation(480)[:400]
    layout = ArrayLayout.of(GIVEN[rows].T, [np.linspace(0, 1, 8), rows / 479])
    assert (layout.time, layout.sensors, layout.period) == (1, 0, 24)
    frame = pd.DataFrame(GIVEN[rows], pd.date_range("2024", periods=480, freq="h")[rows])
    holes, lines = frame.isna().to_numpy(), frame.interpolate("time", limit_direction="both")
    assert error(complete(frame), holes, TRUTH[rows]) < 0.5 * error(
        lines.to_numpy(), holes, TRUTH[rows]
    )


def test_straight_lines_are_those_of_numpy():
    places, known = np.random.default_rng(0).random(480), ~np.isnan(GIVEN)
    order = np.argsort(places)
    for line, given, seen in zip(straight_lines(GIVEN, known, 0, places).T, GIVEN.T, known.T):
        assert_allclose(line, np.interp(places, *(a[order][seen[order]] for a in (places, given))))


@pytest.mark.parametrize(("shape", "smooth"), [((40, 3), ()), ((16, 11, 10), (1, 2))])
def test_conditioning_solves_the_dense_system(shape, smooth):
    rng = np.random.default_rng(0)
    series = gaussian_filter(rng.normal(size=shape), 0.5).astype(np.float32)
    spectrum, holes = Spectrum(series, smooth), rng.random(shape) < 0.1
    precision, units = spectrum.operator(-1, -1, -1), np.eye(series.size, dtype=np.float32)
    rows = np.array([precision(each.reshape(shape)) for each in units[holes.ravel()]])
    expected = -np.linalg.solve(rows[:, holes], rows[:, ~holes] @ series[~holes])
    spectrum.condition(series, holes, 200)
    assert_allclose(series[holes], expected, atol=2e-3)


def test_land_stays_missing_or_is_named():
    rng = np.random.default_rng(0)
    truth = gaussian_filter(rng.normal(size=(20, 12, 14)), 2)
    land = xr.DataArray(np.add.outer(range(14), range(12)) < 4, dims=("lon", "lat"))
    holes = rng.random(truth.shape) < 0.2
    given = xr.DataArray(np.where(holes, np.nan, truth), dims=("time", "lat", "lon")).where(~land)
    with pytest.warns(UnseenValueWarning, match="10 whole series along mode 0.*keep_missing"):
        assert np.isfinite(complete(given)).all()
    for each in (found := complete(given, keep_missing=land, return_std=True)):
        assert_array_equal(np.isnan(each), np.broadcast_to(land.T, truth.shape))
    assert error(found[0], holes & ~land.T.values, truth) < 0.05 * truth.std()
    for mask, message in (land.values, "does not broadcast"), ("land", "True and False"):
        with pytest.raises(ValueError, match=message):
            complete(given, keep_missing=mask)


def test_spikes_do_not_shape_a_robust_fill(filled):
    spikes = 8 * (np.random.default_rng(1).random(GIVEN.shape) < 0.02)
    holes = np.isnan(GIVEN)
    assert error(complete(GIVEN + spikes, robust=True), holes) < 1.3 * error(filled[0], holes)


def test_progress_and_the_limit_of_size(capsys, monkeypatch):
    complete(GIVEN[:100], verbose=1)
    *stages, last = capsys.readouterr().out.splitlines()
    assert stages[0].startswith("  0%") and stages[-1].startswith("100%")
    assert "The best plain method, " in last
    monkeypatch.setitem(complete.__globals__, "_MOST_TO_STACK", 100)
    with pytest.warns(UserWarning, match="so one train fills it"):
        complete(TRUTH[:100] + np.where(np.eye(100, 8), np.nan, 0))
