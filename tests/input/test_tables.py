"""One table in many containers, and tables as people type them."""

import datetime as dt
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import sktt
from sktt import BayesianTTRegressor, TTCompletion, TTRegressor

BAYES = BayesianTTRegressor(3, n_chains=2, n_iter=20)
CONTAINERS = [
    pl.from_pandas,
    lambda frame: pl.from_pandas(frame).lazy(),
    lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    lambda frame: dd.from_pandas(frame, 3),
    xr.Dataset.from_dataframe,
    lambda frame: frame.to_dict("list"),
    lambda frame: frame.to_dict("records"),
    lambda frame: frame.to_records(index=False),
]


def random_table(seed, n_rows=40):
    """Return a frame with three columns of random types, and a response that all three affect."""
    rng = np.random.default_rng(seed)
    kinds = {
        "real": rng.normal(size=n_rows),
        "whole": rng.integers(-2, 5, n_rows),
        "label": rng.choice(["Cu", "Ni", "Pd"], n_rows),
        "flag": rng.random(n_rows) < 0.5,
        "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(30, size=n_rows), "D"),
        "wait": pd.to_timedelta(rng.integers(1, 9, n_rows), "h"),
    }
    names = rng.permutation(list(kinds))[:3].tolist()
    frame = pd.DataFrame({name: kinds[name] for name in names})
    effects = [pd.factorize(frame[name], sort=True)[0] for name in frame]
    signal = sum(effect / effect.max() for effect in effects)
    return frame, signal + rng.normal(0, 0.05, n_rows)


@pytest.mark.parametrize("model", [TTRegressor(), BAYES], ids=lambda m: type(m).__name__)
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_every_container_gives_the_same_fit(model, seed):
    frame, y = random_table(seed)
    expected = clone(model).fit(frame, y).predict(frame)
    for convert in CONTAINERS:
        fitted = clone(model).fit(convert(frame), y)
        assert list(fitted.feature_names_in_) == list(frame)
        assert_array_equal(fitted.predict(convert(frame)), expected)


@pytest.mark.parametrize("model", [TTRegressor(), BAYES], ids=lambda m: type(m).__name__)
@settings(max_examples=6)
@given(
    seed=st.integers(0, 10**6),
    factor=st.sampled_from([-1, 1e-9, -3e12]),
    shift=st.floats(-100, 100),
)
def test_an_affine_change_of_y_changes_the_fit_alike(model, seed, factor, shift):
    frame, y = random_table(seed)
    changed = clone(model).fit(frame, factor * (y + shift)).predict(frame) / factor - shift
    assert_allclose(changed, clone(model).fit(frame, y).predict(frame), atol=1e-3)


def test_indices_in_every_container():
    frame = pd.DataFrame(np.random.default_rng(0).integers(0, 6, (300, 3)), columns=list("abc"))
    y = frame.to_numpy() @ [1.0, 10, 100]
    for X in xr.DataArray(frame.to_numpy()), *(convert(frame) for convert in CONTAINERS):
        assert_allclose(np.asarray(TTCompletion(2, alpha=0).fit(X, y).predict(X)), y, atol=1e-6)


@pytest.mark.parametrize("zone", [None, "Asia/Kolkata"])
@pytest.mark.parametrize("features", ["from_dtype", ["day"]])
def test_dates_in_any_unit_come_back_as_dates(zone, features):
    days = pd.date_range("2024-01-01", periods=8, tz=zone, unit="ns").repeat(4)
    frame = pd.DataFrame({"day": days, "x": np.tile([0.0, 1, 2, 3], 8)})
    y = -((days.day - 3.0) ** 2)
    model = TTRegressor(categorical_features=features).fit(frame, y + frame.x)
    assert model.score(frame.assign(day=frame.day.dt.as_unit("us")), y + frame.x) > 0.999
    (best,), value = model.argmax()
    assert best["day"] == pd.Timestamp("2024-01-03", tz=zone)
    assert_allclose(model.predict([best]), value)


def test_days_and_durations_keep_their_class():
    rows = [
        {"day": dt.date(2024, 1, a), "wait": dt.timedelta(hours=b)}
        for a in range(1, 7)
        for b in range(5)
    ]
    y = [row["day"].day - row["wait"].seconds / 3600 for row in rows]
    assert TTRegressor().fit(rows, y).argmin()[0] == [rows[4]]


def test_a_declared_order_is_kept():
    order = ["low", "mid", "high"]
    frame = pd.DataFrame(
        {"dose": pd.Categorical(order * 8, order, ordered=True), "x": np.arange(24) // 3}
    )
    for X in frame, pl.from_pandas(frame).cast({"dose": pl.Enum(order)}):
        effect = clone(BAYES).fit(X, frame.dose.cat.codes + frame.x / 8).marginal("dose")
        assert list(effect.levels[0]) == order
        assert (np.diff(effect.mean) > 0.8).all()


def test_complete_names_a_column_of_dates():
    frame = pd.DataFrame(np.outer(range(1, 31), [1.0, 2, 3])).assign(
        day=pd.date_range("2024", periods=30)
    )
    frame.iloc[1, 1] = np.nan
    with pytest.raises(ValueError, match="column 'day'.*set_index"):
        sktt.complete(frame)


NUMBERS = np.round(np.random.default_rng(0).uniform(20, 80, 40), 1)
METALS = np.resize(["Pd", "Ni", "Co"], 40).tolist()


@pytest.mark.parametrize(
    "cells",
    [
        NUMBERS.astype(str),
        np.char.replace(NUMBERS.astype(str), ".", ","),
        ["n.d.", *NUMBERS[1:].astype(str)],
    ],
)
def test_numbers_held_as_text(cells):
    with pytest.warns(UserWarning) as record:
        clone(BAYES).fit({"t": cells, "metal": METALS}, NUMBERS)
    assert any(w.category is sktt.NumbersAsTextWarning and "'t'" in str(w.message) for w in record)


@pytest.mark.parametrize(
    "variant", ["Pd ", "PD", "Pd.", "Ｐｄ", "<b>Pd</b>", "**Pd**", "\x1b[31mPd\x1b[0m"]
)
def test_labels_that_look_alike_are_listed_and_not_merged(variant):
    with pytest.warns(sktt.SimilarLabelsWarning, match="metal") as record:
        model = clone(BAYES).fit({"t": NUMBERS, "metal": [variant, *METALS[1:]]}, NUMBERS)
    assert repr(variant) in str(record[0].message)
    assert len(model.levels_[1]) == 4


@pytest.mark.parametrize("model", [TTRegressor(), BAYES], ids=lambda m: type(m).__name__)
def test_an_unseen_label_gets_the_nearest_known_one(model):
    model = clone(model).fit({"t": NUMBERS, "metal": METALS}, NUMBERS)
    with pytest.warns(sktt.UnseenValueWarning, match="'pd'.*'Pd'"):
        model.predict([{"t": 50, "metal": "pd"}])


@pytest.mark.parametrize(
    "model", [TTCompletion(2), TTRegressor(2), BAYES], ids=lambda m: type(m).__name__
)
@pytest.mark.parametrize("marker", [1e6, 1e20, -9999])
def test_a_marker_of_failure_is_named(model, marker):
    X = np.argwhere(np.ones((6, 6)))
    y = np.where(np.arange(36) == 17, marker, 1.0 + X @ [1, 0.9])
    with pytest.warns(UserWarning) as record:
        clone(model).fit(X, y)
    assert any(w.category is sktt.OutlierWarning and "row 17" in str(w.message) for w in record)


@pytest.mark.parametrize("seed", range(5))
def test_real_heavy_tails_give_no_warning(seed):
    rng = np.random.default_rng(seed)
    X = rng.integers(8, size=(500, 2))
    with warnings.catch_warnings():
        warnings.simplefilter("error", sktt.DataWarning)
        for y in rng.lognormal(0, 2, 500), rng.pareto(1.5, 500):
            assert TTCompletion(1, alpha=0).fit(X, y).n_iter_ > 0


def test_a_response_of_zeros_has_no_row_of_totals():
    X = np.argwhere(np.ones((6, 6)))
    with warnings.catch_warnings():
        warnings.simplefilter("error", sktt.OutlierWarning)
        TTRegressor().fit(X, np.zeros(len(X)))


@pytest.mark.parametrize("labels", [("かき", "かぎ"), ("कल", "कुल"), ("ปา", "ป่า")])
def test_marks_that_make_another_word_are_not_taken_for_accents(labels):
    table = pd.DataFrame({"word": labels * 15, "x": np.linspace(0, 1, 30)})
    with warnings.catch_warnings():
        warnings.simplefilter("error", sktt.SimilarLabelsWarning)
        TTRegressor().fit(table, table["x"])
    with pytest.warns(sktt.SimilarLabelsWarning):
        TTRegressor().fit(table.assign(word=("cafe", "café") * 15), table["x"])


def test_empty_columns_that_are_not_listed_are_counted():
    X = np.full((30, 9), np.nan)
    X[:, 0] = np.linspace(0, 1, 30)
    with pytest.warns(sktt.DataWarning, match="column 5 and 3 more"):
        TTRegressor().fit(X, X[:, 0])


def test_an_empty_row_does_not_unmask_the_weights():
    X = np.random.default_rng(0).random((30, 2))
    X[3] = np.nan
    weights = np.ma.masked_array(np.ones(30), mask=np.isin(np.arange(30), [3, 5]))
    with pytest.warns(sktt.DataWarning), pytest.raises(ValueError, match="has masked values"):
        TTRegressor().fit(X, X.sum(axis=1), weights)


@pytest.mark.parametrize("labels", [("كتب", "كَتَبَ"), ("שלום", "שָׁלוֹם")])
def test_vowel_points_that_writers_may_omit_count_as_accents(labels):
    table = pd.DataFrame({"word": labels * 15, "x": np.linspace(0, 1, 30)})
    with pytest.warns(sktt.SimilarLabelsWarning):
        TTRegressor().fit(table, table["x"])
