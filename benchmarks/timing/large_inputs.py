"""Time and memory on large inputs. Each measurement of memory runs in a process of its own."""

import math
import tracemalloc
from argparse import Namespace
from collections.abc import Callable
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from common import relative_error, seconds_of, timed

from sktt import BayesianTTRegressor, TTCompletion, TTRegressor, complete
from sktt.datasets import random_tensor_train
from timing.problems import uniform_domino_samples
from timing.sweeps import seconds_per_adf_sweep

# The numbers of samples and of modes at which one sweep is measured.
_SWEEP_SIZES = [
    (67_200, 7),
    (672_000, 7),
    (6_720_000, 7),
    (67_200, 70),
    (672_000, 70),
    (67_200, 700),
]
# Of the ten million samples of a whole fit, this many are kept back to measure its error.
_N_CONTROL = 10_000


def _in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    with get_context("spawn").Pool(1) as pool:
        return pool.apply(function, args)


def _peak_gigabytes() -> float:
    """Return the peak memory of this process, on Linux. `getrusage` would count its parent's."""
    status = Path("/proc/self/status").read_text()
    kibibytes = int(status.split("VmHWM:")[1].split()[0])
    return kibibytes * 1024 / 1e9


def _measure_complete(shape: tuple[int, ...]) -> tuple[float, float]:
    """Return the seconds and the gigabytes to fill 30% of a noisy array of rank 4."""
    rng = np.random.default_rng(0)
    array = 0.05 * rng.normal(size=shape)
    for _ in range(4):
        random_walks = [rng.normal(size=n).cumsum() / n**0.5 for n in shape]
        array += math.prod(np.ix_(*random_walks))
    array[rng.random(shape) < 0.3] = np.nan
    return seconds_of(complete, array), _peak_gigabytes()


def wide_tables_and_large_arrays(_: Namespace) -> None:
    """Time the regressors on 100 columns of which 4 matter, and `complete` on 12 million cells."""
    X = np.random.default_rng(0).uniform(-1, 1, (200, 100))
    y = np.sin(2 * X[:, 3]) * X[:, 17] + X[:, 40] ** 2 + np.exp(X[:, 77])
    for model in TTRegressor(), BayesianTTRegressor():
        print(f"{model}, 200 rows of 100 columns: {seconds_of(model.fit, X, y):.1f} s")
    for shape in (200, 250, 240), (24_000, 500):
        seconds, memory = _in_new_process(_measure_complete, shape)
        print(f"complete, {shape}: {seconds:.0f} s, peak {memory:.2f} GB")


def _measure_sweep(n_samples: int, d: int) -> tuple[float, float]:
    """Return the seconds of one sweep at rank 8, and the gigabytes that sktt allocates for it."""
    X, y = uniform_domino_samples(n_samples, d, 15)
    tracemalloc.start()
    seconds = seconds_per_adf_sweep(X, y, rank=8)
    _, peak_bytes = tracemalloc.get_traced_memory()
    return seconds, peak_bytes / 1e9


def _measure_fit(X: np.ndarray, y: np.ndarray, rank: int) -> tuple[float, float, float]:
    """Return the seconds, the gigabytes and the control error of a whole fit."""
    model, seconds = timed(TTCompletion(rank, alpha=0).fit, X[:-_N_CONTROL], y[:-_N_CONTROL])
    error = relative_error(model.predict(X[-_N_CONTROL:]), y[-_N_CONTROL:])
    return seconds, _peak_gigabytes(), error


def _measure_many_modes() -> tuple[float, float, float]:
    X, y = uniform_domino_samples(10**7, d=10, n=20)
    return _measure_fit(X, y, rank=8)


def _measure_long_modes() -> tuple[float, float, float]:
    """Fit a large and sparse matrix, as one of ratings is."""
    X = np.random.default_rng(0).integers(100_000, size=(10**7, 2))
    y = random_tensor_train((100_000, 100_000), 5, random_state=0).evaluate(X)
    return _measure_fit(X, y, rank=5)


def scaling_with_samples_and_modes(_: Namespace) -> None:
    """Measure single sweeps of growing size, and two whole fits of ten million samples."""
    for n_samples, d in _SWEEP_SIZES:
        seconds, memory = _in_new_process(_measure_sweep, n_samples, d)
        print(f"N={n_samples:7} d={d:3} r=8: {1e3 * seconds:7.1f} ms per sweep, {memory:.3f} GB")
    whole_fits = {
        "N=1e7 d=10 n=20 r=8": _measure_many_modes,
        "N=1e7 d=2 n=1e5 r=5": _measure_long_modes,
    }
    for name, measure in whole_fits.items():
        seconds, memory, error = _in_new_process(measure)
        print(f"{name}: {seconds:.1f} s, peak {memory:.2f} GB, res_C {error:.1e}")
