"""TTCompletion: solvers, what it reports, and how it fits into scikit-learn."""

import _thread
import signal
import threading

import numpy as np
import pytest
from naive import relative_error
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import KBinsDiscretizer, OrdinalEncoder

from sktt import TTCompletion, TTCompletionCV
from sktt._completion.solvers import costs, gauss_newton
from sktt._fitting.stopping import StoppingRule
from sktt.datasets import domino, inverse_norm, random_tensor_train, sample_slices

SOLVERS = ["als", "adf", "gauss-newton", "auto"]
X = sample_slices((6, 7, 5, 8), 3, 8, random_state=0)
y = domino(X)


@pytest.mark.parametrize("solver", SOLVERS)
def test_unequal_modes_and_ranks(solver):
    train = random_tensor_train((5, 9, 4, 7), (2, 4, 3), spectrum="decaying", random_state=0)
    X = sample_slices(train.shape, 4, 4, random_state=0)
    model = TTCompletion((2, 4, 3), solver=solver, alpha=0).fit(X, train.evaluate(X))
    assert model.ranks_ == (2, 4, 3)
    assert model.shape_ == train.shape
    assert relative_error(model.tensor_train_.to_dense(), train.to_dense()) < 1e-9


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("shape", [(9,) * 6, (2,) * 30])
def test_threads_do_not_change_a_bit(solver, shape):
    X = np.random.default_rng(0).integers(0, shape, (6000, len(shape)))

    def predictions_with(n_threads):
        model = TTCompletion(3, solver=solver, eps_stop=0.02, n_threads=n_threads)
        return model.fit(X, domino(X)).predict(X)

    serial = predictions_with(1)
    assert_array_equal(predictions_with(2), serial)
    assert_array_equal(predictions_with(3), serial)


@pytest.mark.parametrize("solver", SOLVERS)
def test_weights_count_like_repeats(solver):
    weights = np.random.default_rng(0).integers(0, 4, len(y))
    model = TTCompletion(2, solver=solver, alpha=0)
    repeated = model.fit(X.repeat(weights, axis=0), y.repeat(weights)).predict(X)
    # Only the ratios of the weights count, however large they are.
    weighted = model.fit(X, y, 1e200 * weights).predict(X)
    unweighted = model.fit(X, y).predict(X)
    assert_allclose(weighted, repeated, rtol=1e-8)
    assert relative_error(unweighted, repeated) > 1e-4


@pytest.mark.parametrize("variant", ["dense", "blocks", "diagonal"])
@pytest.mark.parametrize("alpha", [0, 1e-6])
def test_gauss_newton_ends_a_swamp(variant, alpha, monkeypatch):
    monkeypatch.setattr(costs.Costs, "prefers_dense", lambda *_: variant == "dense")
    if variant == "diagonal":
        monkeypatch.setattr(gauss_newton, "_MAX_BLOCK_ENTRIES", 0)
    X = sample_slices((6,) * 7, 4, 10, random_state=0)
    weights = np.random.default_rng(0).uniform(0.5, 2, len(X))

    def history_of(solver):
        model = TTCompletion(4, solver=solver, alpha=alpha, eps_stop=1e-4)
        return model.fit(X, inverse_norm(X), weights).history_

    newton = history_of("gauss-newton")
    als = history_of("als")
    assert newton["residual"][-1] < 1.02 * als["residual"][-1]
    n_newton_steps = np.count_nonzero(newton["rank"] == 4)
    n_als_sweeps = np.count_nonzero(als["rank"] == 4)
    assert n_newton_steps < n_als_sweeps / 4


def test_auto_changes_solver_only_in_a_swamp():
    X = sample_slices((10,) * 7, 4, 10, random_state=0)
    easy = TTCompletion(4, alpha=0).fit(X, domino(X)).history_
    swamp = TTCompletion(4, alpha=0).fit(X, inverse_norm(X)).history_
    assert set(easy["solver"]) == {"adf"}
    assert swamp["solver"][0] == "adf"
    assert swamp["solver"][-1] == "gauss-newton"


def test_history_and_residual():
    model = TTCompletion(3, solver="adf", alpha=0).fit(X, y)
    history = model.history_
    assert {len(column) for column in history.values()} == {model.n_iter_}
    assert list(history["rank"][history["stop"] == "eps_stop"]) == [1, 2, 3]
    assert np.all(np.diff(history["seconds"]) >= 0)
    residual = relative_error(model.predict(X), y)
    assert_allclose(model.residual_, residual)
    assert_allclose(history["residual"][-1], residual)
    for counts, column in zip(model.slice_counts_, X.T):
        assert_array_equal(counts, np.bincount(column))


def test_max_iter_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        model = TTCompletion(3, solver="als", alpha=0, max_iter=2).fit(X, y)
    assert list(model.history_["stop"]) == ["", "max_iter"] * 3


def test_verbose(capsys):
    TTCompletion(2, alpha=0).fit(X, y)
    assert not capsys.readouterr().out
    model = TTCompletion(2, alpha=0, verbose=2).fit(X, y)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == model.n_iter_
    assert f"{model.residual_:.3e}" in lines[-1]


@pytest.fixture
def interruptible():
    """Make Ctrl-C raise KeyboardInterrupt. A process started in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_interrupt_leaves_the_earlier_model(interruptible):
    model = TTCompletion(2).fit(X, y)
    before = model.predict(X)
    # With these parameters, the next fit goes on until it is interrupted.
    model.set_params(solver="adf", alpha=0, eps_stop=0, max_iter=10**5)
    threading.Timer(0.2, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        model.fit(X[:, :3], y)
    assert_array_equal(model.predict(X), before)


def test_grid_search():
    grid = {"rank": [1, 3], "eps_stop": [1e-2, 1e-3]}
    search = GridSearchCV(TTCompletion(), grid, n_jobs=2, error_score="raise").fit(X, y)
    assert search.best_params_["rank"] == 3
    assert search.best_score_ > 0.999


def test_pipeline_with_labels():
    labels = np.array(list("abcdefgh"))[X]
    pipeline = make_pipeline(OrdinalEncoder(), TTCompletion(3)).fit(labels, y)
    assert pipeline.score(labels, y) > 0.999


def test_pipeline_with_real_numbers():
    points = np.random.default_rng(0).uniform(size=(3000, 3))
    bins = KBinsDiscretizer(12, encode="ordinal", strategy="uniform")
    values = np.exp(points.sum(axis=1))
    pipeline = make_pipeline(bins, TTCompletion(2)).fit(points, values)
    assert pipeline.score(points, values) > 0.98


@pytest.mark.parametrize(
    "last, conclusive, expected",
    [(0.475, False, None), (0.475, True, "eps_stop"), (0.4, True, None)],
)
def test_a_conclusive_step_needs_no_second_one(last, conclusive, expected):
    rule = StoppingRule(1.5e-3, 100, window=2)
    assert rule.record_step(1, effort=20) is None
    assert rule.record_step(0.5, effort=20) is None
    assert rule.record_step(last, effort=20, conclusive=conclusive) == expected


def test_gauss_newton_stops_at_the_minimum():
    X = sample_slices((6,) * 7, 4, 10, random_state=0)
    y = inverse_norm(X)
    usual = TTCompletion(4, solver="gauss-newton", alpha=0, eps_stop=1.5e-3).fit(X, y)
    thorough = TTCompletion(4, solver="gauss-newton", alpha=0, eps_stop=1e-7).fit(X, y)
    assert usual.residual_ < 1.01 * thorough.residual_
    assert usual.n_iter_ < thorough.n_iter_


@pytest.mark.parametrize("settings", [{"rank": 5, "alpha": 0}, {}, {"rank": 5, "max_iter": 50}])
def test_a_callback_can_stop_the_fit(settings):
    pytest.importorskip("sklearn.callback")

    class StopAtOnce:
        def setup(self, estimator, context): ...
        def teardown(self, estimator, context): ...
        def on_fit_task_begin(self, estimator, context): ...
        def on_fit_task_end(self, estimator, context):
            return True

    X = np.random.default_rng(0).integers(8, size=(900, 4))
    y = 1 / (2 + X.sum(axis=1))
    model = TTCompletion(**settings).set_callbacks(StopAtOnce()).fit(X, y)
    assert model.ranks_ == (1, 1, 1)
    assert model.history_["stop"][-1] == "callback"
    assert model.score(X, y) > 0.5


@pytest.mark.parametrize("is_requested", [False, True])
def test_a_scorer_gets_the_weights_that_it_requests(is_requested):
    rng = np.random.default_rng(0)
    X = rng.integers(5, size=(300, 3))
    weights = rng.random(300)
    y = X.sum(axis=1) + rng.normal(size=300)
    with config_context(enable_metadata_routing=True):
        scorer = get_scorer("r2").set_score_request(sample_weight=is_requested)
        shared = {"cv": KFold(3), "scoring": scorer}
        completion = TTCompletion(alpha=0).set_fit_request(sample_weight=True)
        search = GridSearchCV(completion, {"rank": [1]}, **shared).fit(X, y, sample_weight=weights)
        model = TTCompletionCV([1], alpha=0, **shared).fit(X, y, sample_weight=weights)
    assert model.best_score_ == pytest.approx(search.best_score_)
