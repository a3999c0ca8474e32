"""Forks, threads, failures and degenerate fits."""

import gc
import multiprocessing
import os
import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from naive import relative_error
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from threadpoolctl import threadpool_info, threadpool_limits

import sktt
from sktt import BayesianTTRegressor, TTCompletion, TTCompletionCV, TTRegressor
from sktt._kernels import dispatch, evaluation
from sktt._kernels.threads import serial_blas, thread_count
from sktt.datasets import domino, sample_slices

X = sample_slices((8,) * 5, 3, 10, random_state=0)
y = domino(X)
MODELS = [
    TTCompletion(3, n_threads=2),
    TTCompletionCV(2, cv=2, alpha=0),
    TTRegressor(2, degree=2),
    BayesianTTRegressor(2, n_chains=2, n_iter=5),
]
EVERY_MODEL = pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
SOLVERS = ["als", "adf", "gauss-newton", "auto"]


def samples_for(model):
    """A Gaussian process costs the cube of its rows, and a third of them takes every path too."""
    return (
        (X[::3].copy(), y[::3].copy())
        if isinstance(model, TTRegressor | BayesianTTRegressor)
        else (X, y)
    )


def fit_and_predict(model):
    X, y = samples_for(model)
    return clone(model).fit(X, y).predict(X)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_fork_after_openmp():
    expected = fit_and_predict(MODELS[0])
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(fit_and_predict, MODELS[:1]).get(60), expected)


def thread_limits():
    return {each["filepath"]: each["num_threads"] for each in threadpool_info()}


@EVERY_MODEL
def test_python_threads(model):
    X, y = samples_for(model)
    before, shared = thread_limits(), clone(model).fit(X, y)
    with ThreadPoolExecutor(4) as pool:
        results = [*pool.map(fit_and_predict, [model] * 4), *pool.map(shared.predict, [X] * 8)]
    assert_array_equal(results, [shared.predict(X)] * 12)
    assert thread_limits() == before


def test_blas_is_serial_in_whichever_thread_fits():
    def limits():
        with serial_blas():
            return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        assert limits() == pool.submit(limits).result() == {1}


def misaligned(value):
    """A copy with arrays at odd addresses. `make sanitize` stops where a kernel reads one."""
    buffers = []
    frame = pickle.dumps(value, 5, buffer_callback=buffers.append)
    return pickle.loads(frame, buffers=[memoryview(bytearray(1) + b.raw())[1:] for b in buffers])


@EVERY_MODEL
@pytest.mark.parametrize("dtype", [np.int32, float])
def test_misaligned_arrays(model, dtype):
    X, y = samples_for(model)
    given = X.astype(dtype), y, np.linspace(1, 2, len(y))
    moved = misaligned(given)
    assert not any(each.flags.aligned for each in moved)
    expected = clone(model).fit(*given).predict(given[0])
    fitted = misaligned(clone(model).fit(*moved))
    assert_allclose(fitted.predict(moved[0]), expected, rtol=1e-6)
    train = fitted.tensor_train_
    corner = np.zeros((1, X.shape[1]), np.int32)
    again = sktt.TensorTrain(misaligned(list(train.cores)))
    assert_array_equal(again.evaluate(misaligned(corner)), train.evaluate(corner))


@EVERY_MODEL
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_inputs_are_not_modified(model):
    X, y = samples_for(model)
    given = [X.astype(np.int32), y.copy(), np.linspace(0, 2, len(y))]
    copies = [each.copy() for each in given]
    given.append(given[0] + 3)
    copies.append(given[-1].copy())
    clone(model).fit(*given[:3]).predict(given[3])
    for each, original in zip(given, copies):
        assert_array_equal(each, original)


@EVERY_MODEL
def test_failed_fit_leaves_the_earlier_model(model, monkeypatch):
    X, y = samples_for(model)
    model = clone(model).fit(X, y)
    expected = model.predict(X)

    def fail(*_, **__):
        raise MemoryError

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(np, "unique", fail)
        model.fit(X[:, :3], y)
    assert_array_equal(model.predict(X), expected)


def run_python(code, *options, **settings):
    command = [sys.executable, *options, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, **settings)


@pytest.mark.skipif(
    sys.platform != "linux" or "ASAN_OPTIONS" in os.environ,
    reason="needs a limit on address space, which AddressSanitizer cannot live with",
)
def test_failed_allocation_is_a_memory_error():
    result = run_python("""
import resource, numpy as np, sktt
X = np.random.default_rng(0).integers(10, size=(100_000, 40))
model = sktt.TTCompletion(1, solver="adf", alpha=0, eps_stop=0.9).fit(X, X[:, 0])
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 200 * 2**20,) * 2)
try:
    model.set_params(rank=9, max_iter=1).fit(X, X[:, 1])
except MemoryError:
    print("MemoryError", model.score(X, X[:, 0]) > 0.99)
""")
    assert result.stdout.strip() == "MemoryError True", result.stderr


def test_a_thousand_fits_leak_nothing():
    # The kernels take all their memory from NumPy, which reports to tracemalloc.
    models = [
        TTCompletion(2, solver=solver, alpha=0.01, eps_stop=0.9, max_iter=9) for solver in SOLVERS
    ]
    rows, values = X[:300, :2], y[:300]

    def traced_after(n_fits):
        for number in range(n_fits):
            models[number % len(models)].fit(rows, values)
        gc.collect()
        sys._clear_type_cache()  # it keeps thousands of names, but no more
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before = traced_after(100)
        assert traced_after(1000) - before < 50_000
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("alpha", [0, "auto"])
@pytest.mark.parametrize("solver", SOLVERS)
class TestStaysFinite:
    def test_exact_rank_one_without_a_threshold(self, solver, alpha):
        values = np.prod(X + 1.0, axis=1)
        model = TTCompletion(3, solver=solver, alpha=alpha, eps_stop=0).fit(X, values)
        assert_allclose(model.predict(X), values, rtol=1e-7)
        assert model.history_["stop"][-1] == "round-off"

    def test_diagonal_of_a_matrix(self, solver, alpha):
        rows, values = np.tile(np.arange(10)[:, None], 2), np.arange(1.0, 11)
        model = TTCompletion(15, solver=solver, alpha=alpha).fit(rows, values)
        assert np.abs(model.tensor_train_.to_dense()).max() < 1000
        assert_allclose(model.residual_, relative_error(model.predict(rows), values), atol=1e-15)


def test_altered_cores_cannot_reach_out_of_bounds():
    model = TTCompletion(2).fit(X, y)
    cores = model.tensor_train_.cores
    cores[1] = cores[1][:, :3]
    with pytest.raises(ValueError, match="outside"):
        model.predict(X)
    with pytest.raises(ValueError, match="ranks do not match"):
        evaluation.evaluate([cores[0], cores[1][:1], *cores[2:]], np.zeros((1, 5), np.int32), 1)


def test_show_versions(capsys):
    sktt.show_versions()
    report = dict(line.strip().split(": ", 1) for line in capsys.readouterr().out.splitlines())
    assert report["vector path"].startswith(dispatch.vector_paths()[-1])
    assert report["OpenMP"].startswith("yes") == bool(dispatch.OPENMP_VERSION)
    assert int(report["threads"]) >= 1


def test_unbuilt_checkout_says_what_to_do():
    result = run_python(
        "import sys; sys.path.insert(0, '.'); import sktt", "-S", cwd=Path(__file__).parents[2]
    )
    assert "kernels are not built. Run `pip install .`" in result.stderr


def test_a_forkserver_child_has_its_threads():
    result = run_python("""
import multiprocessing
from sktt._kernels.threads import thread_count
context = multiprocessing.get_context("forkserver")
context.set_forkserver_preload(["sktt"])
with context.Pool(1) as pool:
    print(pool.apply(thread_count, [2]) == thread_count(2))
""")
    assert result.stdout.strip() == "True", result.stderr


def test_holding_blas_does_not_hold_the_kernels():
    """A BLAS built on OpenMP is limited through the setting that the kernels go by."""
    outside, setting = thread_count(None), dispatch.openmp_threads()
    with serial_blas():
        assert (dispatch.openmp_threads(), thread_count(None)) == (1, outside)
    assert dispatch.openmp_threads() == setting
