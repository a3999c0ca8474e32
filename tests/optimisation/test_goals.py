"""Failed runs, goals of the user's own, and gradients."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from sktt import DataWarning, TTRegressor, approximate

TIMES = np.linspace(0, 3, 20)
BOUNDS = [(0.5, 2), (1, 3), (0.2, 1)]


def curves(X):
    """Return a damped oscillation at `TIMES` for each row of X."""
    size, frequency, damping = np.atleast_2d(X).T[..., None]
    return size * np.cos(frequency * TIMES) * np.exp(-damping * TIMES)


@pytest.fixture(scope="module")
def oscillator():
    X = np.random.default_rng(0).uniform(*np.transpose(BOUNDS), (100, 3))
    return TTRegressor(bounds=BOUNDS).fit(X, curves(X))


def as_rows(settings):
    return np.array([list(each.values()) for each in settings])


def campaign(seed):
    """Return the share of the suggestions that failed, and the best value."""
    X = np.random.default_rng(seed).random((10, 2))
    for _ in range(7):
        works = X.sum(axis=1) <= 1.3
        y = X.sum(axis=1) - (X[:, 0] - X[:, 1]) ** 2
        if len(X) < 40:
            model = TTRegressor(bounds=[(0, 1)] * 2).fit(X[works], y[works])
            batch = model.suggest(5, goal="max", exclude=X, failed=X[~works])
            X = np.vstack([X, as_rows(batch)])
    return np.mean(~works[10:]), y[works].max()


def test_suggestions_keep_away_from_failures():
    failed, best = np.mean([campaign(seed) for seed in (0, 1)], axis=0)
    assert failed <= 0.5 and best > 1.25


def test_approximate_keeps_away_from_failures():
    def function(x):
        return np.where(
            (x.a > 0.5) & (x.b > 0.5), np.nan, np.sin(4 * x.a) * x.b + np.abs(x.c - 0.4)
        )

    with pytest.warns(DataWarning, match="The function failed"):
        result = approximate(function, dict.fromkeys("abc", (0, 1)), max_evals=200, tol=0)
    assert len(result.failed.a) <= 0.15 * 200
    assert result.error < 0.05


def test_calibration_recovers_the_inputs(oscillator):
    truth = np.array([1.3, 2.2, 0.45])

    def misfit(predicted):
        return np.sum((predicted - curves(truth)) ** 2, axis=1)

    settings, values, stds = oscillator.argmin(output=misfit, return_std=True)
    assert np.all(np.abs(as_rows(settings) - truth) < 0.01 * np.ptp(BOUNDS, axis=1))
    assert_allclose(values, misfit(oscillator.predict(settings)))
    assert 0 < stds[0] < 0.01
    assert misfit(curves(as_rows(oscillator.suggest(2, goal="min", output=misfit)))).min() < 0.05


def test_a_goal_is_applied_to_the_draws():
    X = np.r_[np.linspace(0, 0.3, 12), np.linspace(0.9, 1, 5)][:, None]
    model = TTRegressor().fit(
        X, np.sin(40 * X[:, 0]) + np.random.default_rng(0).normal(0, 0.02, 17)
    )
    # The mean never gets so far, but draws do where nothing is known.
    far = 1.05 * np.abs(model.predict(np.linspace(0, 1, 500)[:, None])).max()
    batch = as_rows(model.suggest(2, goal="max", output=lambda y: np.abs(y) > far))
    assert ((batch > 0.3) & (batch < 0.9)).all()


def test_goals_without_a_value(oscillator):
    assert oscillator.argmin(output=lambda y: np.sqrt(y[:, 0] - 1))[1][0] < 0.05
    with pytest.raises(ValueError, match="a number for each of the"):
        oscillator.argmax(output=np.sum)
    with pytest.raises(ValueError, match="NaN or infinity for all"):
        oscillator.suggest(goal="max", output=lambda y: np.nan * y[:, 0])
    with pytest.raises(ValueError, match="failed must be a table"):
        oscillator.suggest(output=0, failed=[[1.0]])


@pytest.mark.parametrize("basis", ["legendre", "spline", "fourier"])
def test_gradients_are_those_of_differences(basis):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"dose": 10 ** rng.uniform(-2, 2, 90), "x": rng.random(90)})
    X = X.assign(
        kind=rng.choice(list("ab"), 90), wait=pd.to_timedelta(rng.integers(900, size=90), "h")
    )
    y = np.log(X.dose) * np.sin(2 * np.pi * X.x) + (X.kind == "a") + X.wait.dt.total_seconds() / 1e6
    model = TTRegressor(basis={"x": basis}).fit(X, 1e3 * y)
    rows = X[:20]
    found = model.predict_gradient(rows)
    assert np.isnan(found[:, 2]).all()
    for k, step, size in (
        (0, 1e-5 * rows.dose, 1e-5 * rows.dose),
        (1, 1e-6, 1e-6),
        (3, pd.Timedelta(1, "s"), 1),
    ):
        name = X.columns[k]
        up = model.predict(rows.assign(**{name: rows[name] + step}))
        down = model.predict(rows.assign(**{name: rows[name] - step}))
        assert_allclose(
            found[:, k], (up - down) / 2 / size, rtol=1e-4, atol=1e-6 * np.abs(found[:, k]).max()
        )


def test_gradients_of_several_outputs_serve_an_optimiser(oscillator):
    truth = np.array([1.3, 2.2, 0.45])
    assert oscillator.predict_gradient([truth] * 4).shape == (4, 20, 3)

    def loss(x):
        misses = oscillator.predict([x])[0] - curves(truth)[0]
        return misses @ misses, 2 * misses @ oscillator.predict_gradient([x])[0]

    found = scipy.optimize.minimize(loss, [1, 2, 0.7], jac=True, bounds=BOUNDS)
    assert_allclose(found.x, truth, atol=0.01)
