"""Wrong rows, in every estimator."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sktt import (
    BayesianTTRegressor,
    OutlierWarning,
    TTCompletion,
    TTCompletionCV,
    TTRegressor,
    complete,
)
from sktt.datasets import domino, sample_slices

GRID = sample_slices((8,) * 4, rank=3, slice_density=8, random_state=0)
TABLE = np.random.default_rng(0).uniform(-1, 1, (150, 3))


def product_sum(X):
    return np.prod(1 + X / 7, axis=1) + np.prod(np.cos(X / 9), axis=1)


def smooth(X):
    return X[:, 1] * np.sin(2 * X[:, 0]) + X[:, 2] ** 2


def spoilt(y):
    rows, wrong = np.arange(3, len(y), 33), y.copy()
    wrong[rows] += 1.5 * y.std() * (-1) ** np.arange(len(rows))
    return wrong, rows


CASES = [
    (TTCompletion(), GRID, product_sum, 1e-6),
    (TTCompletion(2, solver="als", alpha=0), GRID, product_sum, 1e-4),
    (TTCompletionCV(3, cv=2), GRID, product_sum, 1e-6),
    (TTRegressor(), TABLE, smooth, 1e-6),
    (BayesianTTRegressor(n_chains=2, n_iter=20), TABLE, smooth, 3e-3),
]


@pytest.mark.parametrize(("model", "X", "function", "error"), CASES)
def test_wrong_rows_are_named_and_left_out(model, X, function, error):
    wrong, rows = spoilt(function(X))
    with pytest.warns(OutlierWarning, match=f"rows: .*{rows[1]}.*robust=True"):
        assert len(model.set_params(robust=False).fit(X, wrong).outliers_) == 0
    assert_array_equal(model.set_params(robust=True).fit(X, wrong).outliers_, rows)
    assert np.std(model.predict(X) - function(X)) < error * function(X).std()


@pytest.mark.parametrize(("model", "X", "function", "error"), [CASES[0], CASES[3]])
def test_with_weights_and_several_outputs(model, X, function, error):
    (wrong, rows), weights = spoilt(y := function(X)), 1.0 + np.arange(len(X)) % 3
    weights[rows[0]] = 0
    outputs = np.c_[np.where(np.arange(len(X)) % 7, 2 * y, np.nan), 1e3 * wrong]
    model.set_params(robust=True).fit(X, outputs, weights)
    assert_array_equal(model.outliers_, rows[1:])
    assert_allclose(model.predict(X) / [2, 1e3], np.c_[y, y], atol=100 * error)


def test_with_dask():
    wrong, rows = spoilt(product_sum(GRID))
    model = TTCompletion(2, alpha=0, robust=True)
    model.fit(da.from_array(GRID, (500, -1)), da.from_array(wrong, 500))
    assert_array_equal(model.outliers_, rows)


def test_clean_data_keep_their_fit():
    X = sample_slices((10,) * 5, rank=4, random_state=0)
    plain, robust = (TTCompletion(robust=each).fit(X, domino(X)) for each in (False, True))
    test = np.random.default_rng(0).integers(10, size=(20_000, 5))
    errors = [np.std(each.predict(test) - domino(test)) for each in (plain, robust)]
    assert errors[1] < 1.1 * errors[0]


def test_a_peak_that_several_rows_agree_on_stays():
    rng = np.random.default_rng(0)
    X = np.vstack([rng.normal(0.3, 0.01, (4, 2)), TABLE[:, :2]])
    y = (
        X.sum(axis=1)
        + 3 * np.exp(-np.sum((X - 0.3) ** 2, axis=1) / 0.002)
        + rng.normal(0, 0.02, 154)
    )
    y[50] += 3
    model = TTRegressor(robust=True).fit(X, y)
    assert model.outliers_.tolist() == [50]
    assert model.predict([[0.3, 0.3]])[0] > 2.5


@pytest.mark.parametrize("params", [{}, {"rank": 2, "alpha": 0}])
def test_wrong_entries_stay_but_do_not_shape_the_fill(params):
    truth = product_sum(np.argwhere(np.ones((10, 11, 12)))).reshape(10, 11, 12)
    holes = (rng := np.random.default_rng(0)).random(truth.shape) < 0.4
    given = np.where(holes, np.nan, truth + (rng.random(truth.shape) < 0.03))
    filled = complete(given, robust=True, **params)
    assert_array_equal(filled[~holes], given[~holes])
    assert_allclose(filled[holes], truth[holes], atol=1e-4)
