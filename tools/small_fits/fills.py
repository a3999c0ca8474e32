"""`complete`, on each kind of array that it treats in a way of its own."""

from typing import Any

import numpy as np
import pandas as pd

from sktt import complete, datasets


def _with_holes(array: np.ndarray, share: float = 0.2) -> np.ndarray:
    """Return a copy of `array` in which this share of the entries is NaN."""
    return np.where(np.random.default_rng(1).random(array.shape) < share, np.nan, array)


def _daily_counts(n_sensors: int, n_days: int) -> np.ndarray:
    """Return counts with a daily cycle, of shape (n_sensors, n_days, 24)."""
    rng = np.random.default_rng(0)
    cycle = 1.2 + np.sin(np.linspace(0, 6, 24) + rng.normal(0, 0.5, (n_sensors, 1, 1)))
    sensor_scales = rng.lognormal(2, 0.7, (n_sensors, 1, 1))
    day_scales = rng.lognormal(0, 0.15, (n_sensors, n_days, 1))
    return rng.poisson(sensor_scales * day_scales * cycle).astype(float)


def exact_low_rank() -> Any:
    array = datasets.random_tensor_train((9, 8, 10), 2, random_state=0).to_dense()
    return complete(_with_holes(array, 0.5), return_std=True)


def noisy_low_rank() -> Any:
    array = datasets.random_tensor_train((9, 8, 10, 4), 2, random_state=0).to_dense()
    noise = 0.1 * array.std() * np.random.default_rng(0).normal(size=array.shape)
    return complete(_with_holes(array + noise, 0.5), return_std=True)


def counts_with_outages() -> Any:
    array = _with_holes(_daily_counts(5, 14), 0.1)
    array[2, 4:6] = np.nan
    return complete(array, return_std=True)


def periodic_sensor_table() -> Any:
    table = _daily_counts(6, 15).reshape(6, -1).T * [1, 10, 100, 1, 1, 0.01]
    table[100:130, 1] = np.nan
    return complete(_with_holes(table, 0.1), return_std=True)


def uneven_times() -> Any:
    times = np.sort(np.random.default_rng(0).uniform(0, 20, 150))
    values = np.sin(times[:, None] + np.arange(3))
    return complete(pd.DataFrame(_with_holes(values), index=times), keep_labels=True)


def smooth_field_with_land() -> Any:
    i, j = np.indices((30, 40))
    field = np.sin(np.hypot(i - 10, j - 25) / 4) + 0.01 * np.cos(i * j)
    is_land = i + j < 8
    field[is_land] = np.nan
    return complete(_with_holes(field, 0.6), keep_missing=is_land, return_std=True)


def one_series() -> Any:
    walk = np.random.default_rng(0).normal(size=300).cumsum()
    return complete(_with_holes(walk), return_std=True)


def one_train() -> list[Any]:
    """Fill an array that is too small for stacking, and one for which the train is described."""
    small = np.outer(np.arange(1.0, 7), np.arange(2.0, 8))
    large = _daily_counts(4, 6)
    return [
        complete(_with_holes(small), return_std=True),
        complete(_with_holes(large), rank=2, solver="als", return_std=True),
    ]


def gross_errors() -> list[Any]:
    array = datasets.random_tensor_train((9, 8, 10), 2, random_state=0).to_dense()
    array[1, 2, 3] += 30 * array.std()
    return [complete(_with_holes(array), robust=robust) for robust in (False, True)]
