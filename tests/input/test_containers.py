"""Every container gives the same fit and the same fill."""

import datetime as dt
import io

import cftime
import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from sktt import (
    BayesianTTRegressor,
    DataWarning,
    TTCompletion,
    TTCompletionCV,
    TTRegressor,
    complete,
)

rng = np.random.default_rng(0)
MASKED = np.ma.masked_array(np.outer(range(1, 7), range(2, 7)), rng.random((6, 5)) < 0.2)
MASKED.data[MASKED.mask] = -999  # A reader that drops the mask takes this for a value.
LEVELS = pd.Categorical([0, 10, 20] * 10, [20, 0, 10], ordered=True)
NUMBERS = rng.integers(50, size=30)
RESPONSE = np.sin(NUMBERS / 9) + (LEVELS == 10)


def by_name(makers):
    """Run a test once for each function in this dict, which it gets as `make`."""
    return pytest.mark.parametrize("make", makers.values(), ids=makers)


def in_a_file(array):
    dataset = netCDF4.Dataset("in_memory", "w", diskless=True)
    dimensions = [dataset.createDimension(name, n) for name, n in zip("ab", array.shape)]
    dataset.createVariable("v", "f8", dimensions, fill_value=-999)[:] = array
    return dataset["v"]


@by_name(
    {
        "dask": lambda m: da.from_array(m, 2, asarray=False),
        "cells": lambda m: [list(row) for row in m],
        "rows": list,
        "netCDF": in_a_file,
        "lazy xarray": lambda m: xr.DataArray(m).chunk(2),
        "dict": lambda m: dict(zip("abcde", m.T)),
        "lazy dict": lambda m: dict(zip("abcde", da.from_array(m, 2, asarray=False).T)),
    }
)
def test_masks_survive_any_container(make):
    assert_array_equal(complete(make(MASKED), rank=1), complete(MASKED, rank=1))


def test_each_variable_of_a_dataset_is_filled():
    dataset = xr.Dataset({"u": (("t", "s"), MASKED), "v": (("s", "t"), 2 * MASKED.T)})
    dataset = dataset.assign(site=("s", list("abcde"))).assign_attrs(title="Two fields")
    filled, std = complete(dataset, rank=1, keep_labels=True, return_std=True)
    assert_array_equal(filled.u, complete(MASKED, rank=1))
    assert_array_equal(filled.v, complete(dataset, rank=1)["v"])
    assert filled.site.equals(dataset.site) and filled.title == "Two fields"
    assert list(std) == ["u", "v"]


@pytest.mark.filterwarnings("error")
@by_name(
    {
        "zone": lambda t: t.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        "period": lambda t: t.to_period("D"),
        "date": lambda t: pd.Index(t.date),
        "cftime": lambda t: pd.Index([cftime.DatetimeNoLeap(e.year, e.month, e.day) for e in t]),
        "arrow": lambda t: pd.Index(t, dtype=pd.ArrowDtype(pa.timestamp("s"))),
        "nullable": lambda t: pd.Index(t.day_of_year, dtype="Int64"),
    }
)
def test_any_kind_of_time_gives_its_spacing(make):
    days = np.cumsum(np.random.default_rng(0).integers(1, 7, 80))
    times = pd.DatetimeIndex([dt.datetime(2023, 1, 1) + dt.timedelta(int(each)) for each in days])
    values = np.where(np.arange(80) % 5 == 2, np.nan, np.sin(days / 20))
    expected = complete(pd.Series(values, days))
    assert not np.allclose(complete(values), expected, atol=1e-3)
    assert_allclose(complete(pd.Series(values, make(times))), expected, atol=1e-6)
    assert_allclose(complete(xr.DataArray(values, [("t", make(times))])), expected, atol=1e-6)


@pytest.fixture(scope="module")
def reference():
    return TTRegressor().fit(pd.DataFrame({"c": LEVELS, "n": NUMBERS}), RESPONSE)


@by_name(
    {
        "dict": lambda: ({"c": LEVELS, "n": NUMBERS}, {"y": RESPONSE}),
        "xarray": lambda: (xr.Dataset({"c": ("row", LEVELS), "n": ("row", NUMBERS)}), RESPONSE),
        "arrow arrays": lambda: ({"c": pa.array(LEVELS), "n": pa.array(NUMBERS)}, RESPONSE),
        "arrow in pandas": lambda: (
            pa.table({"c": LEVELS, "n": NUMBERS}).to_pandas(types_mapper=pd.ArrowDtype),
            pl.LazyFrame({"y": RESPONSE}),
        ),
        "int128": lambda: (
            {"c": pd.Index(LEVELS), "n": pl.Series(NUMBERS, dtype=pl.Int128)},
            RESPONSE,
        ),
        "lazy columns": lambda: (
            {"c": LEVELS, "n": da.from_array(NUMBERS, 7)},
            da.asarray(RESPONSE),
        ),
    }
)
def test_any_table_gives_the_fit_of_a_frame(make, reference):
    model = TTRegressor().fit(*make())
    X, y = make()
    assert list(model.levels_[0]) == [20, 0, 10]
    assert_array_equal(model.predict(X), reference.predict(X))
    assert model.score(X, y) == reference.score(X, RESPONSE)


def read(lines):
    """Return X and y from the lines of a CSV file."""
    table = pd.read_csv(io.StringIO("\n".join(lines)))
    return table.drop(columns="y"), table.y


@pytest.mark.parametrize("model", [TTRegressor(), BayesianTTRegressor(2, n_chains=2, n_iter=8)])
def test_empty_rows_and_columns_are_left_out(model):
    lines = ["n,flag,y", *(f"{n},{c == 10},{y}" for n, c, y in zip(NUMBERS, LEVELS, RESPONSE))]
    X, y = read(lines)
    expected = model.fit(X, y).predict(X)
    best = model.argmax()[0]

    dirty = [f"{line}," for line in lines]  # The comma adds an empty column.
    with pytest.warns(DataWarning) as caught:
        model.fit(*read([*dirty[:9], ",,,", *dirty[9:], ",,,"]))
    assert "row 8" in str(caught[0].message)
    assert "Unnamed: 3" in str(caught[1].message)
    assert_array_equal(model.predict(X), expected)
    assert_array_equal(model.predict(read(dirty)[0]), expected)
    assert model.argmax()[0] == best

    # An error counts the empty rows, as the user does.
    with pytest.raises(ValueError, match="column 'n'.*row 4"), pytest.warns(DataWarning):
        model.fit(*read([*lines[:2], ",,", *lines[2:4], ",True,1", *lines[4:]]))


@pytest.mark.parametrize("model", [TTCompletion(2), TTCompletionCV([2], cv=2), TTRegressor()])
def test_outputs_are_scored_by_name(model):
    X = np.argwhere(np.ones((6, 7)))
    Y = pd.DataFrame({"a": X.sum(axis=1), "b": 9.0 - X[:, 0]})
    assert model.fit(X, Y).score(X, Y[["b", "a"]]) == model.score(X, Y) > 0.9
    with pytest.raises(ValueError, match="Name them as in fit"):
        model.score(X, Y.set_axis(["b", "c"], axis=1))
