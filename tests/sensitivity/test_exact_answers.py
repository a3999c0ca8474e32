"""Answers are about the model itself, not about a grid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sktt import BayesianTTRegressor, TTRegressor, UnseenValueWarning


@pytest.fixture(scope="module")
def logarithms():
    X = np.random.default_rng(0).lognormal(0, 1.5, (300, 2))
    return TTRegressor().fit(X, np.log(X).sum(axis=1))


@pytest.mark.parametrize("weight", [stats.lognorm(1.5), stats.lognorm(1.5).pdf])
def test_a_skewed_density(logarithms, weight):
    within = [stats.truncnorm(*np.log(ends) / 1.5, scale=1.5) for ends in logarithms.bounds_]
    weights = {0: weight, 1: weight}
    assert_allclose(logarithms.mean(weights), sum(each.mean() for each in within), atol=1e-6)
    assert_allclose(logarithms.var(weights), sum(each.var() for each in within), rtol=1e-6)


def test_a_narrow_density_and_one_that_leaves_the_bounds(logarithms):
    narrow = stats.norm(2, 1e-3)
    assert_allclose(logarithms.mean({0: narrow, 1: narrow.pdf}), 2 * np.log(2), atol=1e-5)
    with pytest.warns(UnseenValueWarning, match="column 0"):
        logarithms.mean({0: stats.lognorm(4)})


def test_a_peak_on_a_logarithmic_scale():
    X = 10 ** np.random.default_rng(0).uniform(-6, -1, (300, 2))
    model = TTRegressor().fit(X, -((np.log10(X) + 4) ** 2).sum(axis=1))
    (best,), value = model.argmax()
    assert_allclose(list(best.values()), 1e-4, rtol=1e-3)
    assert_allclose(value, 0, atol=1e-5)
    effect = model.marginal(0)
    assert_allclose(effect.levels[0][effect.mean.argmax()], 1e-4, rtol=0.1)
    assert model.tensor_train_.to_dense().max() > -1e-3


@pytest.mark.parametrize("model", [TTRegressor(), BayesianTTRegressor(n_chains=4)], ids=repr)
def test_integers_stay_whole(model):
    X = pd.DataFrame({"layers": np.arange(60) % 6 + 1, "rate": np.linspace(0, 1, 60)})
    (best,), _ = model.fit(X, X.rate - (X.layers - 3.4) ** 2).argmax()
    assert (best["layers"], type(best["layers"])) == (3, int)


def test_a_notebook_computes_nothing(logarithms):
    logarithms._repr_html_()
    assert "tensor_train_" not in vars(logarithms)
