"""Several outputs, in all four estimators."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import DataConversionWarning

import sktt
from sktt import BayesianTTRegressor, TTCompletion, TTCompletionCV, TTRegressor

GRID = np.argwhere(np.ones((6, 5, 7)))[np.random.default_rng(0).permutation(210)]
FIRST, SECOND = np.sin(GRID[:, 0] / 2) * (1 + GRID[:, 1]), GRID[:, 2] * (1 + GRID[:, 0] / 5)
Y = pd.DataFrame({"tiny": 1e-9 * FIRST, "huge": 1e12 * (FIRST + SECOND), "flat": 7.0})
TIMES = np.linspace(0, 1, 40)
CURVES = np.outer(FIRST, np.cos(3 * TIMES)) + np.outer(SECOND, TIMES) + 10 * TIMES
MODELS = [
    TTCompletion(),
    TTCompletionCV(4, cv=3),
    TTRegressor(),
    BayesianTTRegressor(4, n_chains=4, n_iter=60),
]


@pytest.fixture(scope="module", params=MODELS, ids=lambda model: type(model).__name__)
def model(request):
    return clone(request.param).fit(
        GRID[:150], Y[:150].mask(np.random.default_rng(1).random((150, 3)) < 0.2)
    )


@pytest.fixture(scope="module", params=MODELS[2:], ids=lambda model: type(model).__name__)
def curves(request):
    return clone(request.param).fit(GRID[:150], pd.DataFrame(CURVES[:150], columns=TIMES))


def test_scales_constants_and_holes(model):
    predicted = model.predict(GRID[150:])
    assert (predicted.shape, model.n_outputs_) == ((60, 3), 3)
    assert_allclose(predicted[:, 2], 7, rtol=1e-9)
    assert ((predicted - Y[150:]).std() / Y.std())[:2].max() < 0.08
    assert model.validation_error_ < 0.2
    assert model.score(GRID[150:], Y[150:].assign(flat=np.nan)) > 0.99


def test_the_outputs_are_the_last_mode_of_the_train(model):
    scales = Y.abs().max().to_numpy()
    assert_allclose(
        model.tensor_train_.to_dense()[*GRID.T] / scales, model.predict(GRID) / scales, atol=1e-7
    )


def test_stored_whole(model, tmp_path):
    model.save(tmp_path / "model.npz")
    for twin in sktt.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
        assert_array_equal(twin.predict(GRID), model.predict(GRID))


def test_one_column_is_one_output_again(model):
    with pytest.warns(DataConversionWarning):
        refitted = pickle.loads(pickle.dumps(model)).fit(GRID, Y[["tiny"]])
    assert (refitted.predict(GRID).shape, len(refitted.tensor_train_.shape)) == ((210,), 3)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
@pytest.mark.parametrize(
    "spoilt, message",
    [
        (Y.assign(flat=np.nan), "no measurement of output 'flat'"),
        (Y.assign(flat=np.inf), "infinity, first in row 0 of output 'flat'"),
        (Y.assign(flat="n.d."), "output 'flat' must hold numbers"),
        (Y[1:], "inconsistent numbers of samples"),
    ],
)
def test_bad_outputs_are_named(model, spoilt, message):
    with pytest.raises(ValueError, match=message):
        clone(model).fit(GRID, spoilt)


def test_dask():
    lazy = da.from_array(GRID, 100), da.from_array(Y.to_numpy(), 100)
    with pytest.raises(TypeError, match="Dask input with several outputs"):
        TTCompletion().fit(*lazy)
    model = TTCompletion().fit(GRID, Y)
    assert_allclose(model.predict(lazy[0]).compute(), model.predict(GRID))
    assert clone(MODELS[3]).fit(*lazy).score(*lazy) > 0.99


def test_a_rare_output_learns_from_a_frequent_one():
    X = np.random.default_rng(0).uniform(size=(400, 3))
    cheap = np.sin(5 * X[:, 0] * X[:, 1]) + np.cos(6 * X[:, 2])
    both = np.column_stack([2 * cheap + X[:, 0], cheap])
    holes = np.where(np.arange(400)[:, None] >= [15, 200], np.nan, both)
    assert np.std(TTRegressor().fit(X[:200], holes[:200]).predict(X[200:]) - both[200:]) < 0.02


def test_answers_by_output(curves):
    dense = curves.tensor_train_.to_dense()
    assert curves.tensor_train_.ranks[-1] < 8
    assert_allclose(curves.mean(), dense.mean(axis=(0, 1, 2)), atol=1e-6)
    assert_allclose(curves.var(), dense.var(axis=(0, 1, 2)), rtol=1e-6)
    assert_allclose(curves.marginal([2, 0]).mean, dense.mean(axis=1).swapaxes(0, 1), atol=1e-6)
    found, spread = curves.sobol_indices(pairs=True, return_std=True)
    expected = sktt.TensorTrain.from_dense(dense[..., 25]).sobol_indices(pairs=True)
    for name in "first_order", "total":
        assert_allclose([each[25] for each in found[name].values()], expected[name], atol=1e-6)
    assert_allclose(
        [each[25] for each in found.pairs.values()],
        expected.pairs[np.triu_indices(3, 1)],
        atol=1e-6,
    )
    assert_allclose(found.aggregated.total[0], np.average(found.total[0], weights=curves.var()))
    assert 0 <= spread.total[0].max() < 0.05


def test_optima_take_an_output(curves):
    settings, values = curves.argmax(2, output=TIMES[25])
    assert_allclose(values, np.sort(curves.predict(GRID)[:, 25])[:-3:-1])
    assert_allclose(curves.predict(settings)[:, 25], values)
    assert len(curves.suggest(3)) == len(curves.suggest(3, goal="min", output=25)) == 3
    with pytest.raises(ValueError, match="which of the model's outputs"):
        curves.argmin()


def test_answers_of_separate_outputs():
    model = TTRegressor().fit(GRID, Y)
    assert_allclose(model.var(), Y.var(ddof=0), rtol=1e-5)
    assert_allclose(model.sobol_indices().total[2][[0, 2]], 0, atol=1e-9)
    assert_allclose(model.argmin(output="tiny")[1], Y.tiny.min(), atol=1e-14)
