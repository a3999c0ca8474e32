"""Parameters and arguments as users bring them, where they could be misread."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sktt import BayesianTTRegressor, TTCompletion, TTCompletionCV, TTRegressor, complete
from sktt.datasets import domino, karhunen_loeve_pde, random_tensor_train, sample_slices

X = sample_slices((5, 6, 4), 2, 6, random_state=0)
y = domino(X)
LARGE = random_tensor_train((300, 300, 300), 2, random_state=0)


def predictions(model):
    return model.fit(X, y).predict(X)


def bayesian(number):
    return BayesianTTRegressor(number(3), n_chains=number(2), n_iter=number(4)).fit(X, y)


# Each call takes an integer type n, and has numbers that would overflow in uint8 arithmetic.
CALLS = {
    "completion": lambda n: predictions(TTCompletion(n(2), max_iter=n(255), eps_stop=n(1))),
    "ranks": lambda n: predictions(TTCompletionCV(n(255), cv=2, alpha=0.01)),
    "degree": lambda n: predictions(TTRegressor(2, basis="fourier", degree=n(128))),
    "chains": lambda n: bayesian(n).sample_y(X[:2], n(255)),
    "fixed": lambda n: LARGE.argmax(fixed={0: n(255)})[0],
    "k": lambda n: LARGE.argmin(n(200))[0],
    "density": lambda n: sample_slices((9, 9), n(10), n(10), random_state=0),
    "mesh": lambda n: karhunen_loeve_pde([[0, 199]], n(200), n_nodes=n(255)),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CALLS)
def test_narrow_integers_do_not_overflow(name):
    assert_array_equal(CALLS[name](np.uint8), CALLS[name](int))


def test_narrow_floats_do_not_overflow():
    def fit(number):
        return predictions(TTCompletion(2, alpha=number(2**-8), eps_stop=number(2**-9)))

    assert_array_equal(fit(np.float16), fit(float))


def test_a_vanishing_validation_fraction_holds_nothing_out():
    expected = predictions(TTCompletion(validation_fraction=0))
    assert_array_equal(predictions(TTCompletion(validation_fraction=1e-320)), expected)


def test_sizes_may_come_from_an_iterator():
    assert TTCompletion(iter([2, 3]), shape=iter([5, 6, 4])).fit(X, y).ranks_ == (2, 3)


def test_candidate_ranks_need_no_order():
    assert list(TTCompletionCV({2, 1}, cv=2).fit(X, y).cv_results_["param_rank"]) == [1, 2]


@pytest.mark.parametrize(
    "model, message",
    [
        (TTCompletion({2, 3}), "rank must be a sequence"),
        (TTCompletion({1: 3, 2: 3}), "rank must be a sequence"),
        (TTCompletion(shape={7, 8, 9}), "shape must be a sequence"),
        (TTCompletion(warm_start="no"), "warm_start must be True or False"),
        (TTRegressor(degree={1, 2, 3}), "degree is a set"),
        (TTCompletionCV(2, cv=[([0, 1], [])]), "no training or no test rows"),
    ],
)
def test_what_could_be_misread_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)


def test_weights_with_keys_go_by_them():
    train = random_tensor_train((4, 3), 2, random_state=0)
    expected = np.array([1, 0, 3, 2]) @ train.to_dense().mean(axis=1) / 6
    for weights in pd.Series([2, 0, 2, 3, 3, 2]).value_counts(), {3: 2, 0: 1, 2: 3}:
        assert_allclose(train.mean({0: weights}), expected)
    with pytest.raises(ValueError, match="index in the weights of mode 1"):
        train.mean({1: {3: 1}})
    with pytest.raises(ValueError, match="weights of mode 1"):
        train.mean({1: np.ma.masked_equal([1, 2, 3], 2)})


def test_columns_may_be_named_by_tuples():
    names = pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)])
    named = TTRegressor(2).fit(pd.DataFrame(X, columns=names), y)
    unnamed = TTRegressor(2).fit(X, y)
    assert_allclose(named.marginal(("a", 2)).mean, unnamed.marginal(1).mean)
    assert_allclose(named.marginal([("b", 1), ("a", 1)]).mean, unnamed.marginal((2, 0)).mean)


def test_ambiguous_questions_are_refused():
    model = TTRegressor(2).fit(pd.DataFrame(X, columns=list("abc")), y)
    for several in [1, 2], np.array([1, 2]), range(2):
        with pytest.raises(ValueError, match="not numbers in column 'b'"):
            model.argmax(fixed={"b": several})
    with pytest.raises(ValueError, match="a column twice"):
        model.mean({"a": {0: 1}, 0: {1: 1}})


def test_answers_beyond_memory_are_refused():
    with pytest.raises(MemoryError, match="Lower k"):
        LARGE.argmax(10**12)
    with pytest.raises(MemoryError, match="Lower n_samples"):
        bayesian(int).sample_y(X, 10**12)


def test_any_tolerance_rounds():
    assert LARGE.round(tol=1e200).ranks == (1, 1)


def test_parameters_are_checked_wherever_they_are_given():
    with pytest.raises(ValueError, match="rank must be"):
        complete(np.ones((2, 2)), rank="all")
    with pytest.raises(ValueError, match="unobserved must be"):
        TTCompletion(2).fit(X, y).set_params(unobserved="eror").predict(X)
