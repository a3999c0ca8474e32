import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sktt import PoorFitWarning, TTRegressor, UnseenValueWarning


def score(model, X, y):
    return np.sqrt(np.mean((model.predict(X) - y) ** 2)) / y.std()


def beam(n_samples, seed):
    """A deflection, of normal and lognormal inputs of which the last is inert."""
    normals = np.random.default_rng(seed).standard_normal((n_samples, 5))
    X = np.column_stack([10 + normals[:, 0], np.exp(0.3 * normals[:, 1:3]), normals[:, 3:]])
    return X, X[:, 0] ** 3 * X[:, 1] / X[:, 2] + 100 * np.sin(X[:, 3])


@pytest.fixture(scope="module")
def model():
    return TTRegressor().fit(*beam(100, 0))


def test_tails_are_predicted_and_what_lies_far_beyond_is_held(model):
    X, y = beam(2000, 1)
    seen = beam(100, 0)[0]
    outside = ((seen.min(axis=0) > X) | (seen.max(axis=0) < X)).any(axis=1)
    assert outside.sum() > 100
    assert score(model, X[outside], y[outside]) < 0.03
    with pytest.warns(UnseenValueWarning, match="outside of .* in column 0"):
        assert np.ptp(model.predict([[1e3, 1, 1, 0, 0], [1e9, 1, 1, 0, 0]])) == 0


def test_it_knows_its_error(model):
    X, y = beam(2000, 1)
    mean, std = model.predict(X, return_std=True)
    assert 0.75 < np.mean(np.abs(mean - y) < 1.645 * std) < 0.99
    # No hundred samples could show the errors at the rarest of 2,000.
    batches = [score(model, X[k::20], y[k::20]) for k in range(20)]
    assert 1 / 3 < model.validation_error_ / np.median(batches) < 3


def test_answers_are_about_the_prediction(model):
    values = np.linspace(model.bounds_[:, 0], model.bounds_[:, 1], 3)
    weights = {k: dict.fromkeys(values[:, k], 1) for k in range(5)}
    predicted = model.predict(values[np.argwhere(np.ones((3,) * 5)), range(5)])
    assert_allclose([model.mean(weights), model.var(weights)], [predicted.mean(), predicted.var()])
    corner = [[levels[7] for levels in model.levels_]]
    assert_allclose(model.tensor_train_.evaluate([[7] * 5]), model.predict(corner))


def test_the_spread_of_an_answer_falls_with_the_samples():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(400, 2))
    y = X[:, 0] + X[:, 1] ** 2 + rng.normal(0, 0.2, 400)
    for n in 25, 400:
        mean, std = TTRegressor(bounds=[(0, 1)] * 2).fit(X[:n], y[:n]).mean(return_std=True)
        assert 0.5 < std / (0.2 / np.sqrt(n)) < 2
        assert abs(mean - 5 / 6) < 3 * std


def test_twenty_samples():
    X = np.random.default_rng(0).uniform(size=(500, 3))
    y = np.exp(X[:, 0]) + X[:, 1] * X[:, 2]
    assert score(TTRegressor().fit(X[:20], y[:20]), X[20:], y[20:]) < 0.05


def test_a_hundred_columns_of_which_five_matter():
    X = np.random.default_rng(0).uniform(size=(700, 100))
    y = np.sin(3 * X[:, 5] * X[:, 20]) + 2 * (X[:, 41] - 0.5) ** 2 + X[:, 77] + 0.5 * X[:, 99]
    assert score(TTRegressor().fit(X[:150], y[:150]), X[150:], y[150:]) < 0.1


def test_noisy_labels_with_many_zeros():
    rng = np.random.default_rng(0)
    X = rng.integers(6, size=(1200, 4))
    y = (
        np.maximum(rng.normal(size=(6, 4))[X, range(4)].sum(axis=1) + rng.normal(0, 0.7, 1200), 0)
        ** 2
    )
    model = TTRegressor(categorical_features=range(4)).fit(X[:200], y[:200])
    ridge = make_pipeline(OneHotEncoder(), RidgeCV()).fit(X[:200], y[:200])
    assert model.score(X[200:], y[200:]) > ridge.score(X[200:], y[200:])


def test_a_product_plus_a_constant_is_resolved():
    X = np.random.default_rng(0).uniform(size=(800, 4))
    y = 50 + np.prod(np.cos(4 * X + np.arange(4)), axis=1)
    assert score(TTRegressor().fit(X[:300], y[:300]), X[300:], y[300:]) < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_is_called_that(seed):
    rng = np.random.default_rng(seed)
    with pytest.warns(PoorFitWarning, match="explains next to nothing"):
        model = TTRegressor().fit(rng.uniform(size=(120, 4)), rng.normal(size=120))
    with pytest.warns(PoorFitWarning, match="shares of fitted noise"):
        model.sobol_indices()


def test_a_long_product_of_lognormal_inputs():
    X = np.random.default_rng(0).lognormal(0, np.linspace(0.1, 0.45, 9), (1100, 9))
    y = -np.prod(X, axis=1) * X[:, 0] * X[:, 1]
    assert score(TTRegressor().fit(X[:100], y[:100]), X[100:], y[100:]) < 0.1
