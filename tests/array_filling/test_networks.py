"""`complete` on sensors over time, and on fields."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

from sktt import UnseenValueWarning, complete
from sktt._array_filling.baselines import interpolate_lines
from sktt._array_filling.layout import ArrayLayout
from sktt._array_filling.spectrum import Spectrum

N_TIMES = 480
N_SENSORS = 8


def hourly_network():
    """Return times by sensors: a daily cycle, weather that they share, and a drift of each."""
    rng = np.random.default_rng(0)

    def persistent_noise(n_series):
        return lfilter([1], [1, -0.95], rng.normal(size=(N_TIMES, n_series)), axis=0)

    weather = persistent_noise(2)
    drift = persistent_noise(N_SENSORS)
    hours = np.arange(N_TIMES)[:, None]
    daily = np.sin(2 * np.pi * hours / 24 + rng.normal(0, 0.4, N_SENSORS))
    return 20 + 4 * daily + weather @ rng.normal(0.5, 0.5, (2, N_SENSORS)) + 0.2 * drift


def hole_patterns():
    """Return three masks: scattered holes, long outages of one sensor, and short ones of all."""
    rng = np.random.default_rng(0)
    scattered = rng.random((N_TIMES, N_SENSORS)) < 0.1
    outages = np.zeros_like(scattered)
    blackouts = np.zeros_like(scattered)
    for _ in range(8):
        start = rng.integers(N_TIMES - 30)
        outages[start : start + 30, rng.integers(N_SENSORS)] = True
        start = rng.integers(N_TIMES - 3)
        blackouts[start : start + 3] = True
    return scattered, outages, blackouts


TRUTH = hourly_network()
HOLE_PATTERNS = hole_patterns()
HOLES = np.any(HOLE_PATTERNS, axis=0)
MEASURED = np.where(HOLES, np.nan, TRUTH)
IS_THIRD_SENSOR = np.arange(N_SENSORS) == 2


def rms_error(filled, where, truth=TRUTH):
    return np.sqrt(np.mean((filled - truth)[where] ** 2))


@pytest.fixture(scope="module")
def filled_and_std():
    return complete(MEASURED, return_std=True)


def test_no_pattern_of_holes_is_behind_a_baseline(filled_and_std):
    filled, std = filled_and_std
    frame = pd.DataFrame(MEASURED)
    lines = frame.interpolate(limit_direction="both").to_numpy()
    means = frame.fillna(frame.mean()).to_numpy()
    for holes in HOLE_PATTERNS:
        assert rms_error(filled, holes) < min(rms_error(lines, holes), rms_error(means, holes))
    is_in_90_percent_interval = np.abs(filled - TRUTH) < 1.645 * std
    assert 0.85 < is_in_90_percent_interval[HOLES].mean() < 0.96


@pytest.mark.parametrize(("unit", "offset"), [(1e-3, 0), (400, -1e4)])
def test_the_unit_of_one_sensor_changes_nothing_else(filled_and_std, unit, offset):
    units = np.where(IS_THIRD_SENSOR, unit, 1)
    offsets = np.where(IS_THIRD_SENSOR, offset, 0)
    filled, std = complete(MEASURED * units + offsets, return_std=True)
    assert_allclose([(filled - offsets) / units, std / units], filled_and_std, atol=1e-6)


@pytest.mark.parametrize("order", [(2, 0, 1), (0, 2, 1), (0, 1, 2)])
@pytest.mark.parametrize("unit", [1, 1e-3, 400])
def test_sensors_are_found_along_any_mode(order, unit):
    by_day_and_hour = (MEASURED * np.where(IS_THIRD_SENSOR, unit, 1)).reshape(20, 24, N_SENSORS)
    values = by_day_and_hour.transpose(order)
    spacings = [np.linspace(0, 1, n_levels) for n_levels in values.shape]
    assert ArrayLayout.detect(values, spacings).sensor_mode == order.index(2)


def test_a_period_is_found_though_rows_are_absent_and_shuffled():
    rows = np.random.default_rng(0).permutation(N_TIMES)[:400]
    spacings = [np.linspace(0, 1, N_SENSORS), rows / (N_TIMES - 1)]
    layout = ArrayLayout.detect(MEASURED[rows].T, spacings)
    assert (layout.time_mode, layout.sensor_mode, layout.period) == (1, 0, 24)

    frame = pd.DataFrame(MEASURED[rows], pd.date_range("2024", periods=N_TIMES, freq="h")[rows])
    lines = frame.interpolate("time", limit_direction="both").to_numpy()
    error_of_lines = rms_error(lines, HOLES[rows], TRUTH[rows])
    assert rms_error(complete(frame), HOLES[rows], TRUTH[rows]) < 0.5 * error_of_lines


def test_straight_lines_are_those_of_numpy():
    times = np.random.default_rng(0).random(N_TIMES)
    order = np.argsort(times)
    lines = interpolate_lines(MEASURED, ~HOLES, mode=0, spacing=times)
    for sensor in range(N_SENSORS):
        known_rows = order[~HOLES[order, sensor]]
        expected = np.interp(times, times[known_rows], MEASURED[known_rows, sensor])
        assert_allclose(lines[:, sensor], expected)


@pytest.mark.parametrize(("shape", "field_axes"), [((40, 3), ()), ((16, 11, 10), (1, 2))])
def test_conditioning_solves_the_dense_system(shape, field_axes):
    rng = np.random.default_rng(0)
    series = gaussian_filter(rng.normal(size=shape), 0.5).astype(np.float32)
    holes = rng.random(shape) < 0.1
    spectrum = Spectrum(series, field_axes)

    # The rows of the precision matrix that belong to the holes, each in the shape of the series.
    precision = spectrum.precision()
    unit_vectors = np.eye(series.size, dtype=np.float32)[holes.ravel()]
    rows = np.array([precision(vector.reshape(shape)) for vector in unit_vectors])
    expected = -np.linalg.solve(rows[:, holes], rows[:, ~holes] @ series[~holes])

    spectrum.move_towards_mean(series, holes, n_steps=200)
    assert_allclose(series[holes], expected, atol=2e-3)


def test_land_stays_missing_or_is_named():
    rng = np.random.default_rng(0)
    truth = gaussian_filter(rng.normal(size=(20, 12, 14)), 2)
    # The mask has its dimensions in another order than the array, and is matched by their names.
    land = xr.DataArray(np.add.outer(range(14), range(12)) < 4, dims=("lon", "lat"))
    is_land = np.broadcast_to(land.T, truth.shape)
    holes = rng.random(truth.shape) < 0.2
    sea = xr.DataArray(np.where(holes | is_land, np.nan, truth), dims=("time", "lat", "lon"))

    with pytest.warns(UnseenValueWarning, match="10 whole series along mode 0.*keep_missing"):
        assert np.isfinite(complete(sea)).all()

    filled, std = complete(sea, keep_missing=land, return_std=True)
    assert_array_equal(np.isnan(filled), is_land)
    assert_array_equal(np.isnan(std), is_land)
    assert rms_error(filled, holes & ~is_land, truth) < 0.05 * truth.std()

    with pytest.raises(ValueError, match="does not broadcast"):
        complete(sea, keep_missing=land.values)
    with pytest.raises(ValueError, match="True and False"):
        complete(sea, keep_missing="land")


def test_spikes_do_not_shape_a_robust_fill(filled_and_std):
    filled_without_spikes, _ = filled_and_std
    spikes = np.where(np.random.default_rng(1).random(MEASURED.shape) < 0.02, 8, 0)
    filled = complete(MEASURED + spikes, robust=True)
    assert rms_error(filled, HOLES) < 1.3 * rms_error(filled_without_spikes, HOLES)


def test_spikes_are_found_though_the_times_are_shuffled(capsys):
    rng = np.random.default_rng(0)
    walk = rng.normal(size=400).cumsum()
    walk[25::50] += 20
    walk[3::10] = np.nan
    in_order = pd.Series(walk)
    for series in in_order, in_order.sample(frac=1, random_state=0):
        complete(series, robust=True, verbose=1)
        assert capsys.readouterr().out.startswith("8 entries are far off")


def test_progress_is_shown(capsys):
    complete(MEASURED[:100], verbose=1)
    *stages, last_line = capsys.readouterr().out.splitlines()
    assert stages[0].startswith("  0%")
    assert stages[-1].startswith("100%")
    assert "The best plain method, " in last_line


def test_too_large_an_array_gets_one_train(monkeypatch):
    # As an attribute of its package, this module is hidden by the function of the same name.
    module = sys.modules["sktt._array_filling.complete"]
    monkeypatch.setattr(module, "_MAX_ENTRIES_TO_STACK", 100)
    with pytest.warns(UserWarning, match="so one train fills it"):
        complete(np.where(np.eye(100, N_SENSORS), np.nan, TRUTH[:100]))
