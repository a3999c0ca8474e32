import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from naive import relative_error
from numpy.testing import assert_allclose

from sktt import TensorTrain, TTRegressor
from sktt._tensor_train import ordering
from sktt.datasets import random_tensor_train

X, TEST = np.random.default_rng(0).uniform(-1, 1, (2, 400, 6))


def nested_pairs(X):
    a, b, c, d, e, f = np.transpose(X)
    return (2 + a * f + a**2 * f**2) * (2 - b * e + b**2 * e**2) + c * d


@pytest.fixture(scope="module")
def model():
    return TTRegressor(bounds=[(-1, 1)] * 6).fit(X, nested_pairs(X))


@given(st.permutations(range(4)))
def test_sorting_transposes(order):
    train = random_tensor_train((2, 3, 4, 3), 2, random_state=0)
    cores = ordering.in_natural_order(train.cores, np.array(order))
    expected = train.to_dense().transpose(np.argsort(order))
    assert_allclose(TensorTrain(cores).to_dense(), expected, atol=1e-12 * train.norm())


def test_sorting_says_when_it_cuts(monkeypatch):
    monkeypatch.setattr(ordering, "_MAX_RANK", 3)
    cores = random_tensor_train((5,) * 4, 3, random_state=0).cores
    with pytest.warns(UserWarning, match="only approximates"):
        ordering.in_natural_order(cores, np.array([0, 2, 1, 3]))


def test_columns_that_interact_become_neighbours(model):
    place = np.argsort(model.order_)
    assert list(np.abs(place[:3] - place[:2:-1])) == [1, 1, 1]
    assert relative_error(model.predict(TEST), nested_pairs(TEST)) < 1e-4


def test_answers_keep_the_order_of_the_table(model):
    indices = np.random.default_rng(0).integers(256, size=(50, 6))
    points = np.column_stack([levels[each] for levels, each in zip(model.levels_, indices.T)])
    assert_allclose(model.tensor_train_.evaluate(indices), nested_pairs(points), atol=1e-3)
    assert_allclose(model.mean(), (2 + 1 / 9) ** 2, rtol=1e-4)
    effect = model.marginal(0)
    assert_allclose(effect.mean, (2 + effect.levels[0] ** 2 / 3) * (2 + 1 / 9), rtol=1e-4)
    (best,), (value,) = model.argmax(fixed={0: -1.0, 1: -1.0, 2: 1.0})
    assert [best[k] for k in (3, 4, 5)] == [1, 1, -1]
    assert_allclose(value, 17, rtol=1e-4)


def test_a_given_rank_keeps_the_order():
    assert list(TTRegressor(3, degree=2).fit(X, nested_pairs(X)).order_) == list(range(6))
