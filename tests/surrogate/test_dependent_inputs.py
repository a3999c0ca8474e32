"""Blends, Shapley effects, and the warning about dependent columns."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import qmc

from sktt import BayesianTTRegressor, DataWarning, TensorTrain, TTRegressor
from sktt._surrogate.dependence import dependent_pairs
from sktt._surrogate.relations import LinearRelations
from sktt._tensor_train import algebra
from sktt.datasets import random_tensor_train

ignore_relation_warning = pytest.mark.filterwarnings("ignore:All rows in fit obey")
BLENDS = pd.DataFrame(np.random.default_rng(0).dirichlet(np.ones(5), 40), columns=list("abcde"))


def quality(x):
    return 10 * x.a * x.b + 3 * x.c - 2 * x.d**2


def few_chains():
    return BayesianTTRegressor(n_chains=2, n_iter=20)


@pytest.fixture(scope="module", params=[TTRegressor, few_chains])
def blender(request):
    """Each regressor, fitted to blends whose five parts add up to 1."""
    return request.param().fit(BLENDS, quality(BLENDS))


def test_the_best_blend_is_a_blend_and_that_is_said_once(blender):
    with pytest.warns(DataWarning, match=r"a \+ b \+ c \+ d \+ e = 1,"):
        best = pd.DataFrame(blender.argmax()[0])
    assert_allclose(best.sum(axis=1), 1, atol=1e-6)
    others = pd.DataFrame(
        np.random.default_rng(1).dirichlet(np.full(5, 0.3), 10**6), columns=[*"abcde"]
    )
    allowed = others[((others >= BLENDS.min()) & (others <= BLENDS.max())).all(axis=1)]
    assert quality(best)[0] > 0.95 * quality(allowed).max()
    assert_allclose(pd.DataFrame(blender.argmin(3)[0]).sum(axis=1), 1, atol=1e-6)


@ignore_relation_warning
@pytest.mark.parametrize("goal", ["learn", "max"])
def test_blends_with_fixed_and_where(blender, goal):
    limits = {"fixed": {"e": 0.3}, "where": lambda x: x.a < 0.2}
    found = pd.DataFrame(blender.suggest(3, goal=goal, **limits) + blender.argmax(**limits)[0])
    assert_allclose(found.sum(axis=1), 1, atol=1e-6)
    assert (found.e == 0.3).all() and (found.a < 0.2).all()
    given = BLENDS[:2] * 0.95 + 0.05 * BLENDS.max()
    assert blender.suggest(1, goal=goal, candidates=given)[0] in given.to_dict("records")


def test_fixed_values_that_break_a_relation_are_refused(blender):
    with pytest.raises(ValueError, match=r"must obey a \+ b"):
        blender.argmax(fixed={"a": 0.55, "b": 0.55})


@ignore_relation_warning
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_best_blend_does_not_depend_on_the_unit(unit):
    shares = np.random.default_rng(0).dirichlet(np.ones(3), 80)
    model = TTRegressor().fit(unit * shares, shares[:, 0] * shares[:, 1])
    (best,), _ = model.argmax()
    assert_allclose([best[k] / unit for k in range(3)], [0.5, 0.5, 0], atol=0.02)


@ignore_relation_warning
def test_whole_per_cents_and_two_units():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.multinomial(100, rng.dirichlet(np.ones(3), 40)), columns=list("abc"))
    X["celsius"] = rng.uniform(0, 80, 40)
    X["fahrenheit"] = np.round(32 + 1.8 * X.celsius, 1)
    model = TTRegressor().fit(X, X.a * X.b / 100 - (X.celsius - 30) ** 2 / 50)
    found = pd.DataFrame(model.argmax()[0] + model.suggest(4))
    assert found.a.dtype.kind == "i" and (found.a + found.b + found.c == 100).all()
    assert_allclose(found.fahrenheit, 32 + 1.8 * found.celsius, atol=0.1)
    assert abs(found.celsius[0] - 30) < 2


def relations_of(points):
    return LinearRelations.from_points(points, is_label=[False] * points.shape[1])


def test_chance_and_constant_columns_are_no_relations():
    rng = np.random.default_rng(0)
    for n_rows in range(2, 12):
        for _ in range(20):
            assert len(relations_of(rng.random((n_rows, 5)))) == 0
    with_a_constant = np.c_[rng.random((50, 3)), np.full(50, 0.1)]
    assert len(relations_of(with_a_constant)) == 0
    rounded = np.round(100 * BLENDS.to_numpy())
    assert_allclose(relations_of(np.c_[rounded, rng.random(40)]).factors, [[1, 1, 1, 1, 1, 0]])


def by_enumeration(worth, d):
    """Return the effects by Shapley's own formula, from the `worth` of each list of columns."""
    effects = np.zeros(d)
    for size, k in itertools.product(range(d), range(d)):
        for known in itertools.combinations(set(range(d)) - {k}, size):
            gain = worth([*known, k]) - worth([*known])
            effects[k] += gain / d / math.comb(d - 1, size)
    return effects / worth([*range(d)])


@pytest.mark.parametrize("shape", [(4,), (3, 4), (3, 4, 2, 5, 3)])
@pytest.mark.parametrize("offset", [0, 1e8])
def test_shapley_effects_of_a_train(shape, offset):
    train = random_tensor_train(shape, 2, random_state=0)
    dense = train.to_dense()
    rng = np.random.default_rng(0)
    weights = [rng.dirichlet(np.ones(n)) for n in shape]
    masses = math.prod(np.ix_(*weights))

    def worth(known):
        """Return the variance of the mean over all other modes."""
        others = tuple(set(range(len(shape))) - set(known))
        means = (dense * masses).sum(others, keepdims=True) / masses.sum(others, keepdims=True)
        return np.sum(masses * (means - np.sum(masses * dense)) ** 2)

    shifted = TensorTrain(algebra.add(train.cores, algebra.constant_train(shape, offset)))
    assert_allclose(shifted.shapley_effects(weights), by_enumeration(worth, len(shape)), atol=1e-6)


@pytest.mark.parametrize("n_outputs", [1, 12])
def test_shapley_effects_split_an_interaction(n_outputs):
    X = np.random.default_rng(0).uniform(-1, 1, (80, 3))
    t = np.linspace(1, 2, n_outputs)
    y = np.squeeze(X[:, :1] * X[:, 1:2] * 3 + X[:, :1] * t)
    model = TTRegressor(bounds=[(-1, 1)] * 3).fit(X, y)
    # The product has a variance of 1, which its two columns share. The line's is t**2 / 3.
    expected = np.squeeze([0.5 + t**2 / 3, 0.5 + 0 * t, 0 * t] / (1 + t**2 / 3))
    joint = np.random.default_rng(1).uniform(-1, 1, (3000, 3)) * 0.999
    for how, tolerance in ({}, 1e-3), ({"joint": joint}, 0.03):
        effects, stds = model.shapley_effects(return_std=True, **how)
        assert_allclose(list(effects.values()), expected, atol=tolerance)
        assert np.shape(stds[0]) == np.shape(effects[0]) and np.max(stds[0]) < 0.01


@pytest.mark.parametrize("d", [3, 7])
def test_shapley_effects_of_correlated_normals(d):
    rng = np.random.default_rng(0)
    slopes = np.linspace(1, (d - 1) / 2, d)
    covariance = np.eye(d)
    covariance[1:, 1:] = (-0.9) ** np.abs(np.subtract.outer(range(d - 1), range(d - 1)))
    X = rng.multivariate_normal(np.zeros(d), covariance, 2000)
    model = TTRegressor(bounds=[(-6, 6)] * d).fit(X[:200], X[:200] @ slopes)

    def worth(known):
        """Return the variance that the regression on the known columns explains."""
        links = covariance[known] @ slopes
        return links @ np.linalg.solve(covariance[np.ix_(known, known)], links)

    found = list(model.shapley_effects(joint=X).values())
    assert_allclose(found, by_enumeration(worth, d), atol=0.03)
    for question in model.sobol_indices, model.mean, model.var, lambda: model.marginal(0):
        with pytest.warns(DataWarning, match="fit, column 1, column 2.* depend on each other"):
            question()


def test_shapley_effects_of_labels_and_blends():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.random(1500), "z": rng.normal(size=1500).clip(-2, 2)})
    X = X.assign(b=1 - X.a, kind=np.where(X.z > 0, "high", "low"))
    y = 12**0.5 * X.a + np.where(X.kind == "high", 1, -1)
    effects = TTRegressor().fit(X[:100], y[:100]).shapley_effects(joint=X)
    assert_allclose(list(effects.values()), 0.25, atol=0.04)


def test_bad_arguments_of_shapley_effects(blender):
    with pytest.raises(ValueError, match="Pass one"):
        blender.shapley_effects({}, joint=BLENDS)
    with pytest.raises(ValueError, match="joint has 3 rows"):
        blender.shapley_effects(joint=BLENDS[:3])
    with pytest.warns(DataWarning, match="'a'.*'e' depend"):
        blender.shapley_effects()


def test_sound_designs_raise_no_alarm():
    rng = np.random.default_rng(0)
    crowded = np.vstack([rng.random((15, 3)), 0.95 + 0.02 * rng.normal(size=(60, 3))])
    full_grid = np.argwhere(np.ones((3, 4, 5))).astype(float)
    designs = [full_grid, crowded, rng.lognormal(size=(500, 8))]
    for d, n_rows in itertools.product((2, 20), (8, 30, 300)):
        designs.append(qmc.LatinHypercube(d, seed=n_rows).random(n_rows))
    for design in designs:
        assert not dependent_pairs(design, is_label=[False] * design.shape[1])
    assert not dependent_pairs(full_grid, is_label=[True] * 3)

    labelled = np.c_[crowded[:, 0] > 0.94, crowded[:, 0] > 0.95, rng.random(75) < 0.5]
    assert dependent_pairs(labelled.astype(float), is_label=[True] * 3) == [(0, 1)]
