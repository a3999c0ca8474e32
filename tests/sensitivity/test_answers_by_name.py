"""The regressors' answers, by column name."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sktt import BayesianTTRegressor, TensorTrain, TTRegressor
from sktt._bayesian import grid

GRID = pd.MultiIndex.from_product(
    [list("abc"), [1.0, 2, 3, 4, 5], [0.0, 10, 20, 30]], names=["kind", "x", "t"]
).to_frame(index=False)
RESPONSE = (GRID.kind.map({"a": 1, "b": 3, "c": 2}) * GRID.x - (GRID.t - 10) ** 2 / 100).to_numpy(
    float
)


def test_regressor_answers_in_the_users_units():
    model = TTRegressor().fit(GRID, RESPONSE)
    assert_allclose(model.mean(), 6 - 1, rtol=1e-5)
    assert_allclose(
        model.mean({"kind": {"b": 1}, "x": lambda x: x, "t": {10: 5}}), 3 * 31 / 9, rtol=1e-5
    )
    effect = model.marginal(["x", "kind"])
    assert list(effect.levels[1]) == list("abc")
    assert_allclose(effect.mean, np.outer(effect.levels[0], [1, 3, 2]) - 1, atol=1e-4)
    (best,), value = model.argmax(fixed={"x": 2.5})
    assert best == {"kind": "b", "x": 2.5, "t": pytest.approx(10, abs=0.15)}
    assert_allclose(value, 7.5, rtol=1e-4)
    assert model.argmin()[0] == [{"kind": "a", "x": 1, "t": 30}]
    with pytest.raises(ValueError, match="'z' is not a level of column 'kind'"):
        model.argmax(fixed={"kind": "z"})
    with pytest.raises(ValueError, match="one of .'kind', 'x', 't'."):
        model.marginal("y")


@pytest.mark.parametrize("floor", [-np.inf, 2])
@pytest.mark.parametrize("small", [True, False])
def test_bayesian_answers_agree_with_its_predictions(floor, small, monkeypatch):
    values = np.maximum(RESPONSE + np.random.default_rng(0).normal(0, 0.2, len(GRID)), floor)
    model = BayesianTTRegressor(3, n_chains=3, n_iter=60).fit(GRID, values)
    if not small:
        monkeypatch.setattr(grid, "MAX_SMALL_GRID_SIZE", 1)
    dense = model.predict(GRID).reshape(3, 5, 4)
    tolerance = 1e-6 if small else 0.1
    mean, std = model.mean(return_std=True)
    assert_allclose(mean, dense.mean(), atol=tolerance)
    assert 0.005 < std < 0.1
    assert_allclose(model.marginal(["t", "kind"]).mean, dense.mean(axis=1).T, atol=tolerance)
    assert_allclose(model.tensor_train_.to_dense(), dense, atol=tolerance)
    shares, stds = model.sobol_indices(return_std=True)
    expected = TensorTrain.from_dense(dense).sobol_indices().total
    assert_allclose([shares.total[name] for name in GRID], expected, atol=0.02)
    assert 0 < stds.total["x"] < 0.05
    settings, best = model.argmax(3)
    assert_allclose(best, np.sort(dense, axis=None)[::-1][:3])
    assert_allclose(model.predict(pd.DataFrame(settings)), best)
