"""The column handling that both table regressors share."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sktt import BayesianTTRegressor, TTRegressor
from sktt._input.column import Column
from sktt._input.levels import Categorical, distinct_levels

rng = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "metal": rng.choice(["Cu", "Ni", "Pd"], 160),
        "stirred": rng.random(160) < 0.5,
        "hours": rng.integers(1, 6, 160),
        "dose": rng.choice([0.1, 0.3, 0.7, 1.1], 160),
    }
)
y = (X.metal.map({"Cu": 1, "Ni": 4, "Pd": 2}) * X.dose + X.stirred + 0.2 * X.hours).to_numpy(float)


@pytest.fixture(
    scope="module", params=[TTRegressor(3), BayesianTTRegressor(3, n_chains=2, n_iter=30)], ids=repr
)
def fitted(request):
    return clone(request.param).fit(X, y)


SPELLINGS = {
    "category": X.astype({"metal": "category", "stirred": "category"}),
    "nullable": X.astype(
        {"metal": "string", "stirred": "boolean", "hours": "Int8", "dose": "Float64"}
    ),
    "objects": X.astype(object),
    "array": X.to_numpy(),
    "lists": X.to_numpy().tolist(),
    "round-off": X.assign(dose=np.where((X.dose == 0.3) & X.stirred, 0.1 + 0.2, X.dose)),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spelling_does_not_matter(fitted, name):
    model = clone(fitted).fit(SPELLINGS[name], y)
    assert list(model.is_categorical_) == [True, True, False, False]
    assert_allclose(model.predict(SPELLINGS[name]), fitted.predict(X), rtol=1e-5)
    assert model.score(SPELLINGS[name], y) > 0.99


def test_a_name_that_occurs_twice_is_refused(fitted):
    with pytest.raises(ValueError, match="2 columns named 7"):
        clone(fitted).fit(X.set_axis([7, 8, 9, 7], axis=1), y)


def test_single_precision_at_predict(fitted):
    assert_allclose(fitted.predict(X.astype({"dose": "float32"})), fitted.predict(X), rtol=1e-6)


def test_levels_that_differ_by_round_off_alone():
    two_values = np.array([0.3, 0.1 + 0.2, np.float32(0.3), 0, 0.1 + 0.2 - 0.3])
    assert len(distinct_levels(two_values)) == 2
    assert len(distinct_levels(1.7e9 + np.arange(200))) == 200
    assert len(distinct_levels(1.7e9 + np.arange(200) / 2)) == 200
    assert len(distinct_levels(10.0 ** np.arange(-30, 1))) == 31
    labels = Categorical.from_column(Column(np.array([0.3, 0.1 + 0.2, 2, np.nan]), "x"))
    assert labels.levels == [0.3, 2, None]
    single_precision = Column(np.array([0.3, 2, 5, np.nan], np.float32), "x")
    assert list(labels.encode(single_precision)) == [0, 1, 3, 2]


def test_constant_columns_are_harmless(fitted):
    padded = X.assign(site="A", pressure=2.5)
    assert clone(fitted).fit(padded, y).score(padded, y) > 0.99


@pytest.mark.parametrize("value", [0.0, -7.0])
def test_constant_response(fitted, value):
    assert_allclose(clone(fitted).fit(X, np.full(len(X), value)).predict(X), value, atol=1e-9)


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_scale_of_the_response(fitted, scale):
    assert_allclose(
        clone(fitted).fit(X, scale * y).predict(X) / scale, fitted.predict(X), rtol=1e-4
    )


@pytest.mark.parametrize("missing", [None, np.nan, pd.NA])
def test_missing_category_is_a_level(fitted, missing):
    holes = X.assign(metal=X.metal.astype(object).where(X.metal != "Ni", missing))
    model = clone(fitted).fit(holes, y)
    assert list(model.levels_[0]) == ["Cu", "Pd", None]
    assert model.score(holes, y) > 0.99


def test_missing_number_is_an_error(fitted):
    holes = X.assign(dose=X.dose.where(X.index != 5))
    for call in fitted.predict, lambda table: clone(fitted).fit(table, y):
        with pytest.raises(
            ValueError, match="missing value .NaN. in the numeric column 'dose'. Impute"
        ):
            call(holes)
    with pytest.raises(ValueError, match="not numbers in column 'hours'"):
        fitted.predict(X.assign(hours="long"))


def test_reordered_or_renamed_columns(fitted):
    for changed in X.iloc[:, ::-1], X.rename(columns={"dose": "amount"}):
        with pytest.raises(ValueError, match="feature names should match"):
            fitted.predict(changed)
    numbered = X.set_axis(range(4), axis=1)
    with pytest.raises(ValueError, match="same order"):
        clone(fitted).fit(numbered, y).predict(numbered[[0, 1, 3, 2]])


@pytest.mark.parametrize("features", [["metal", "hours"], [0, 2], [True, False, True, False]])
def test_categorical_features(fitted, features):
    model = clone(fitted).set_params(categorical_features=features).fit(X, y)
    assert list(model.is_categorical_) == [True, False, True, False]


def test_weights_and_threads(fitted):
    is_spoilt = X.index < 20
    spoilt = np.where(is_spoilt, y + 50, y)
    weights = np.where(is_spoilt, 0, 3.0)
    model = clone(fitted).set_params(n_threads=1)
    assert_array_equal(model.fit(X, y).predict(X), fitted.predict(X))
    assert_allclose(
        model.fit(X, spoilt, weights).predict(X), model.fit(X[20:], y[20:]).predict(X), rtol=1e-6
    )


@pytest.mark.parametrize("attribute", ["columns", "column_names"])
def test_an_unknown_kind_of_table_keeps_its_names(fitted, attribute):
    members = {"columns": list(X.to_numpy().T), "__array__": lambda *_, **__: X.to_numpy()}
    table = type("Table", (), members | {attribute: list(X)})()
    assert list(clone(fitted).fit(table, y).sobol_indices().total) == list(X)


def test_inside_meta_estimators(fitted):
    inner = TransformedTargetRegressor(clone(fitted), func=np.log, inverse_func=np.exp)
    grid = {"transformedtargetregressor__regressor__rank": [1, 3]}
    search = GridSearchCV(make_pipeline(FunctionTransformer(), inner), grid, cv=2).fit(X, y)
    assert search.best_estimator_[-1].regressor_.rank == search.best_params_[next(iter(grid))]
    assert search.cv_results_["mean_test_score"].min() > 0.5
    assert search.score(X, y) > 0.98


@pytest.mark.parametrize("model", [TTRegressor(), BayesianTTRegressor(2, n_chains=2, n_iter=8)])
def test_a_bare_array_gets_the_answers_and_complaints_of_any_table(model):
    X = np.random.default_rng(0).uniform(0, 9, (40, 2))
    model.fit(X, X.sum(axis=1))
    for rows in X[:3], X[:3].astype(int) % 5 + 2, X[:3].astype(np.float32), X[::-2, ::-1]:
        assert (model.predict(rows) == model.predict(rows.tolist())).all()
    for rows, message in (
        (np.array([[1, np.nan]]), "missing value"),
        (np.array([[np.inf, 1]]), "infinity"),
        (np.ones((1, 3)), "3 features"),
        (np.ones(2), "2D array"),
        (np.ones((0, 2)), "0 sample"),
    ):
        with pytest.raises(ValueError, match=message):
            model.predict(rows)
    model.fit({"a": X[:, 0], "b": X[:, 1]}, X.sum(axis=1))
    with pytest.warns(UserWarning, match="valid feature names"):
        model.predict(X[:1])
