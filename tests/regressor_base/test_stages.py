"""What the regressors say while they fit, and designs and shapes that once went wrong."""

import numpy as np
import pytest
from sklearn.base import clone

from sktt import BayesianTTRegressor, TTRegressor

X = np.random.default_rng(0).uniform(-1, 1, (60, 2))
y = np.abs(X[:, 0]) + X[:, 1]
BOTH = pytest.mark.parametrize("model", [TTRegressor(), BayesianTTRegressor(n_chains=2, n_iter=20)])


@BOTH
def test_verbose_shows_the_stages(model, capsys):
    clone(model).fit(X, y)
    assert not capsys.readouterr().out
    clone(model).set_params(verbose=1).fit(X, y)
    lines = capsys.readouterr().out.splitlines()
    assert any("Gaussian processes" in line for line in lines)
    assert "validation error" in lines[-1]


@BOTH
@pytest.mark.parametrize("stops", [False, True])
def test_callbacks_get_a_usable_model_and_can_stop(model, stops):
    callback = pytest.importorskip("sklearn.callback")
    scores = []

    class Watch(callback.ScoringMonitor):
        def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
            if context.task_name == "stage":
                scores.append(fitted_estimator.score(X, y))
            return stops

    fitted = clone(model).set_callbacks(Watch(scoring="r2")).fit(X, y)
    assert min(scores) > 0.9 and fitted.score(X, y) == scores[-1]
    if isinstance(model, BayesianTTRegressor):
        assert len(scores) == 1
    else:
        assert len(scores) == (2 if stops else 3)


@BOTH
@pytest.mark.parametrize("base", [0.0, 0.5])
def test_one_input_at_a_time(model, base):
    steps = np.kron(np.eye(4), np.c_[np.linspace(0, 1, 7) - base])
    rows = base + steps
    test = np.random.default_rng(0).random((200, 4))

    def response(x):
        return x[:, 0] ** 2 + np.sin(2 * x[:, 1]) - x[:, 2] + 0.5 * x[:, 3]

    assert clone(model).fit(rows, response(rows)).score(test, response(test)) > 0.9


@pytest.mark.parametrize(
    ("function", "shape", "error"),
    [
        (lambda x: x[0] * np.sin(40 * x[0]), (200, 1), 1e-3),
        (lambda x: np.sum(x[1:] * x[:-1], axis=0), (120, 12), 1e-6),
        (lambda x: np.tanh(x.sum(axis=0) / 2), (120, 6), 0.1),
    ],
)
def test_waves_sparse_sums_and_ridges(function, shape, error):
    rows, test = np.random.default_rng(0).uniform(-1, 1, (2, *shape))
    predicted = TTRegressor().fit(rows, function(rows.T)).predict(0.95 * test)
    assert np.std(predicted - function(0.95 * test.T)) < error * function(test.T).std()


@BOTH
def test_more_columns_than_the_product_kernel_takes(model):
    rows, test = np.random.default_rng(0).uniform(-1, 1, (2, 80, 30))
    fitted = clone(model).fit(rows, np.sin(2 * rows[:, 3]) + rows[:, 27] ** 2)
    assert fitted.score(0.9 * test, np.sin(1.8 * test[:, 3]) + 0.81 * test[:, 27] ** 2) > 0.99
