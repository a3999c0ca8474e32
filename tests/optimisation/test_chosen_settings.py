"""The settings that `suggest` and `argmax` choose, with and without constraints."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sktt import BayesianTTRegressor, TTRegressor

GRID = pd.MultiIndex.from_product(
    [list("abcd"), range(8), range(8)], names=["kind", "x", "t"]
).to_frame(index=False)
RESPONSE = (
    GRID.kind.map(dict(zip("abcd", [0, 3, 1, 2]))) - ((GRID.x - 5) ** 2 + (GRID.t - 2) ** 2) / 5
).to_numpy(float)
DONE = np.random.default_rng(0).permutation(len(GRID))[:40]


@pytest.fixture(scope="module", params=[TTRegressor, BayesianTTRegressor])
def model(request):
    return request.param().fit(GRID.iloc[DONE], RESPONSE[DONE])


@pytest.fixture(scope="module")
def shares():
    """A model of eight shares, which rises with all of them and fastest with the first two."""
    X = np.random.default_rng(0).uniform(size=(120, 8))
    return TTRegressor(bounds=[(0, 1)] * 8).fit(
        X, np.sqrt(0.1 + X[:, :2]).sum(axis=1) + X[:, 2:].sum(axis=1) / 5
    )


def as_set(rows):
    return set(pd.DataFrame(rows).itertuples(index=False))


@pytest.mark.parametrize("candidates", [None, GRID])
@pytest.mark.parametrize("goal", ["learn", "max", "min"])
def test_a_batch_is_distinct_new_and_feasible(model, goal, candidates):
    settings = {
        "exclude": GRID.iloc[DONE],
        "fixed": {"kind": "b"},
        "where": lambda t: t["x"] + t["t"] < 9,
    }
    batch = model.suggest(6, goal=goal, candidates=candidates, **settings)
    assert len(as_set(batch) - as_set(GRID.iloc[DONE])) == 6
    assert as_set(batch) <= as_set(GRID.query("kind == 'b' and x + t < 9"))
    assert batch == model.suggest(6, goal=goal, candidates=candidates, **settings)


def test_goals_pull_their_way(model):
    high, low = (model.predict(model.suggest(3, goal=goal)) for goal in ("max", "min"))
    assert high.min() > np.quantile(RESPONSE, 0.9)
    assert low.max() < np.quantile(RESPONSE, 0.2)


def test_too_few_settings(model):
    for call in (
        lambda: model.suggest(5, where=lambda t: t.x + t.t == 0),
        lambda: model.suggest(2, candidates=GRID[:3], exclude=GRID[:2]),
        lambda: model.argmax(where=lambda t: t.x > 99),
    ):
        with pytest.raises(ValueError, match="Too few feasible settings"):
            call()
    with pytest.raises(ValueError, match="where must return a boolean for each"):
        model.suggest(where=lambda t: t.x)


def test_unseen_labels_stay_apart(model):
    candidates = [{"kind": kind, "x": 1, "t": 1} for kind in "uvw"]
    batch = model.suggest(2, candidates=candidates, exclude=candidates[1:2])
    assert as_set(batch) == as_set(candidates[::2])


def test_the_constrained_optimum_of_a_grid(model):
    feasible = GRID[GRID.x < GRID.t]
    descending = np.sort(model.predict(feasible))[::-1]
    _, values = model.argmax(3, where=lambda t: t.x < t.t)
    assert_allclose(values, descending[:3])


def test_shares_that_add_up_to_at_most_one(shares):
    def where(table):
        return sum(table.values()) <= 1

    (best,), _ = shares.argmax(where=where)
    assert_allclose(list(best.values()), [0.5, 0.5, *[0] * 6], atol=0.05)
    for goal in "learn", "max":
        batch = pd.DataFrame(shares.suggest(5, goal=goal, where=where))
        assert len(as_set(batch)) == 5
        assert batch.sum(axis=1).max() <= 1


def test_learning_goes_to_the_gaps_that_are_not_under_way():
    x = np.concatenate([np.linspace(0, 0.2, 8), np.linspace(0.45, 0.55, 5), np.linspace(0.8, 1, 8)])
    model = TTRegressor().fit(x[:, None], np.abs(np.sin(9 * x)))
    low, high = sorted(each[0] for each in model.suggest(2))
    assert 0.2 < low < 0.45 < 0.55 < high < 0.8
    assert model.suggest(exclude=[[0.28], [0.32], [0.37]])[0][0] > 0.55


def test_a_batch_with_nothing_left_to_gain_goes_on_to_learn():
    X = np.random.default_rng(0).random((6, 1))
    batch = TTRegressor(bounds=[(0, 1)]).fit(X, 1 - X[:, 0]).suggest(5, goal="min")
    places = [each[0] for each in batch]
    assert places[0] > 0.99
    assert np.ptp(places) > 0.3


@pytest.mark.filterwarnings("ignore::sktt.PoorFitWarning")
def test_a_row_is_repeated_only_when_there_is_noise_or_nothing_else():
    grid = np.array(np.meshgrid(*[[-1, -0.5, 0.5, 1]] * 2)).reshape(2, -1).T
    X = grid[np.random.default_rng(0).permutation(16)[:6]]
    model = BayesianTTRegressor(n_chains=4)
    for _ in range(4):
        batch = model.fit(X, 4 * X[:, 0] ** 2 + X[:, 1]).suggest(1, goal="min")
        X = np.vstack([X, list(batch[0].values())])
    assert len(np.unique(X, axis=0)) == len(X)
    assert len(model.fit(grid, grid.sum(axis=1)).suggest(3, goal="min")) == 3


@pytest.mark.parametrize("model", [TTRegressor(), BayesianTTRegressor(n_chains=4)])
def test_declared_labels_are_part_of_the_space(model):
    X = pd.DataFrame({"metal": pd.Categorical(["Cu", "Ni"] * 2, ["Ag", "Cu", "Ni", "Pd"])})
    X["heated"] = [False, False, True, True]
    batch = model.fit(X, [1, 2, 3, 4]).suggest(4, goal="max", exclude=X)
    assert sorted(each["metal"] for each in batch) == ["Ag", "Ag", "Pd", "Pd"]
    remaining = model.suggest(2, exclude=[*X.to_dict("records"), *batch[:2]])
    assert {each["metal"] for each in remaining} == {each["metal"] for each in batch[2:]}
    assert model.argmax()[0][0]["metal"] in ("Cu", "Ni")
