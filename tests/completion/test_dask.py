"""Fits on a real cluster of worker processes."""

import os
import pickle
import signal

import dask
import dask.array as da
import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from sktt import BayesianTTRegressor, TTCompletion, TTCompletionCV
from sktt._completion.job import prepare_job
from sktt._completion.options import CompletionOptions
from sktt._completion.reading import read_input
from sktt._completion.solvers import costs
from sktt._completion.solvers.history import History
from sktt.datasets import add_noise, domino, random_tensor_train

# So small a grid repeats rows, within shards and across them.
X = np.random.default_rng(0).integers(0, (6, 7, 5, 8), (3000, 4))
y = add_noise(domino(X), 0.01, random_state=0)
WEIGHTS = np.where(np.arange(3000) < 30, 0, np.random.default_rng(1).uniform(0.5, 2, 3000))
CHUNKS = (30, 0, 2200, 770)
SHARDED = da.from_array(X, (CHUNKS, 3)), da.from_array(y, 500)


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        yield client


def assert_same_fit(model, weights=None):
    local = clone(model).fit(X, y, weights)
    model.fit(*SHARDED, weights)
    assert_allclose(model.predict(X), local.predict(X), rtol=1e-8)
    assert_allclose(model.residual_, local.residual_, rtol=1e-8)
    assert (model.n_iter_, model.ranks_) == (local.n_iter_, local.ranks_)


@pytest.mark.parametrize("solver", ["als", "adf"])
def test_same_fit_on_a_cluster(client, solver):
    assert_same_fit(TTCompletion(2, solver=solver, alpha=0, eps_stop=0.3), WEIGHTS)


@pytest.mark.parametrize(
    "params",
    [
        {"rank": 3},
        {"max_rank": 1, "validation_fraction": 0.3},
        {"rank": 3, "solver": "gauss-newton", "alpha": 1e-3},
        {"rank": 2, "relaxation": "sor", "eps_stop": 0.1},
    ],
    ids=str,
)
def test_same_fit_with_every_option(params, monkeypatch):
    # No cluster: these take thousands of rounds, and it is the arithmetic that is tested.
    monkeypatch.setattr(costs, "_MAX_DENSE_UNKNOWNS", 0)
    with dask.config.set(scheduler="sync"):
        assert_same_fit(TTCompletion(**params))


def test_predict_is_lazy(client):
    model = TTCompletion(2, shape=(6, 7, 5, 8)).fit(X, y)
    assert_allclose(model.predict(SHARDED[0]).compute(), model.predict(X))
    postponed = model.predict(SHARDED[0] + 100)
    with pytest.raises(ValueError, match="outside the shape"):
        postponed.compute()


def test_traffic_does_not_depend_on_the_rows(monkeypatch):
    compute, largest = dask.compute, []

    def measured(*tasks, **options):
        results = compute(*tasks, **options)
        largest[-1] = max(largest[-1], len(pickle.dumps(results)))
        return results

    monkeypatch.setattr(dask, "compute", measured)
    for n_rows in 20_000, 200_000:
        largest.append(0)
        rows = da.random.default_rng(0).integers(20, size=(n_rows, 5), chunks=(n_rows // 2, 5))
        with dask.config.set(scheduler="sync"):
            TTCompletion(1, solver="als", alpha=0, eps_stop=0.5).fit(rows, rows.sum(axis=1))
    assert largest[1] <= largest[0] + 100


def test_bad_input_is_named(client):
    with pytest.raises(ValueError, match="Negative.*column 0"):
        TTCompletion(2).fit(SHARDED[0] - 1, SHARDED[1])
    with pytest.raises(ValueError, match="X has 3000 rows and y has 2999"):
        TTCompletion(2).fit(SHARDED[0], y[1:])
    with pytest.raises(TypeError, match="TTCompletionCV does not take Dask"):
        TTCompletionCV().fit(*SHARDED)


@pytest.mark.parametrize(
    "model",
    [
        GridSearchCV(TTCompletion(alpha=0), {"rank": [1, 2]}, cv=2, n_jobs=-1),
        TTCompletionCV(2, cv=2, alpha=0, n_jobs=-1),
        BayesianTTRegressor(2, n_chains=2, n_iter=10),
    ],
    ids=lambda model: type(model).__name__,
)
def test_joblib_backend(client, model):
    def tasks_done():
        return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.transition_counter)

    local, before = clone(model).fit(X, y), tasks_done()
    with joblib.parallel_config(backend="dask"):
        model.fit(X, y)
    assert tasks_done() > before
    assert_allclose(model.predict(X), local.predict(X), rtol=1e-12)


def test_shards_add_up_to_the_local_gauss_newton_product():
    cores = random_tensor_train((6, 7, 5, 8), 3, random_state=0).cores
    vector = np.random.default_rng(0).normal(size=sum(core.size for core in cores))
    options = CompletionOptions(rank=3)

    def normal_product(X, y):
        job = prepare_job(read_input(X, y, WEIGHTS, options), options)
        return job.problem.normal_operator(cores)(vector)

    with dask.config.set(scheduler="sync"):
        local = normal_product(X, y)
        sharded = normal_product(*SHARDED)
    assert_allclose(sharded, local, atol=1e-5 * np.abs(local).max())


def test_losing_a_worker_costs_only_time(client, monkeypatch):
    model = TTCompletion(2, solver="als", alpha=0, eps_stop=0.3)
    expected, record, ended = model.fit(X, y).predict(X), History.record, []

    def record_and_end_a_worker(history, *args):
        record(history, *args)
        if len(history.columns["rank"]) == 8:
            busiest = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
            ended.append(client.run(os.getpid, workers=[busiest])[busiest])
            os.kill(ended[0], signal.SIGKILL)

    monkeypatch.setattr(History, "record", record_and_end_a_worker)
    assert_allclose(model.fit(*SHARDED).predict(X), expected, rtol=1e-8)
    assert ended


def test_a_score_needs_some_weight():
    model = TTCompletion(2, alpha=0).fit(X, y)
    with pytest.raises(ValueError, match="Every sample weight is zero"):
        model.score(*SHARDED, sample_weight=da.zeros(len(y), chunks=500))
