"""Estimators in files and pickles, of this format and of earlier ones."""

import datetime as dt
import enum
import io
import json
import pickle
import subprocess
import sys
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import KFold, RepeatedKFold

import sktt
from sktt import BayesianTTRegressor, TensorTrain, TTCompletion, TTCompletionCV, TTRegressor
from sktt._persistence.archive import open_archive
from sktt._persistence.encoding import decode, encode
from sktt._persistence.estimator_file import VERSION, read_state
from sktt._utils.state import KIND

FIXTURES = Path(__file__).parents[1] / "fixtures"
X = pd.DataFrame(np.argwhere(np.ones((3, 4, 5))), columns=["a", "b", "größe"])
y = np.sin(X.a) + X.b * X.größe


@pytest.fixture(
    scope="module",
    params=[
        TTCompletion((2, 2), random_state=np.random.default_rng(0)),
        TTCompletionCV(range(1, 3), cv=KFold(2, shuffle=True, random_state=0), alpha=0),
        TTRegressor(2, basis={"b": "spline"}, categorical_features=["a"]),
        BayesianTTRegressor(2, n_chains=2, n_iter=8, categorical_features=["a"]),
    ],
    ids=lambda model: type(model).__name__,
)
def model(request):
    return request.param.fit(X, y)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "model.npz"


def stored(pattern):
    """Run a test on each of the released formats' files whose name matches `pattern`."""
    paths = sorted(FIXTURES.glob(f"format_*/{pattern}"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}/{p.stem}")


@stored("train.npz")
def test_trains_of_earlier_versions_open(path):
    expected = np.load(path.with_name("expected.npz"))
    for load in TensorTrain.load, sktt.load:
        assert_allclose(load(path).to_dense(), expected["train"])


def assert_stds_as_stored(found, expected, predictions):
    """Compare standard deviations as closely as their conditioning allows.

    They are not stored, but computed anew from the kernel matrix of a Gaussian process: its prior
    variance, less the part that the samples explain. For an accurate fit that is a difference of
    nearly equal numbers. Its round-off therefore has the size of the prior variance times the
    machine's precision, however small the result is.
    """
    # The prior variance of a smooth function can be thousands of times its squared values.
    round_off = 1e4 * np.finfo(float).eps * np.max(predictions**2)
    assert_allclose(found**2, expected**2, rtol=2e-9, atol=round_off)
    # The smallest variances lie below that bound. Builds of BLAS move their roots by up to 0.4%.
    assert_allclose(found, expected, rtol=0.02)


def assert_answers_as_stored(model, path):
    """Compare a model's answers with those that the release which stored it gave."""
    expected = np.load(path.with_name("expected.npz"))
    name = path.stem
    rows = expected[f"{name}_X"]
    found = model.predict(rows)
    is_zero = np.abs(expected[name]) < 1e-14
    assert_allclose(found[~is_zero], expected[name][~is_zero], rtol=1e-9)
    # A true zero was stored as round-off, which differs between builds.
    assert_allclose(found[is_zero], 0, atol=1e-14)
    assert_allclose(model.tensor_train_.mean(), expected[f"{name}_mean"], rtol=1e-9)
    if f"{name}_std" in expected:
        _, stds = model.predict(rows, return_std=True)
        assert_stds_as_stored(stds, expected[f"{name}_std"], found)


@stored("*.pkl")
def test_estimators_of_earlier_versions_open(path, file, tmp_path):
    model = pickle.loads(path.read_bytes())
    joblib.dump(model, tmp_path / "model")
    model.save(file)
    for each in model, joblib.load(tmp_path / "model", mmap_mode="r"), sktt.load(file):
        assert_answers_as_stored(each, path)
        assert each.get_params().keys() == type(each)().get_params().keys()


@stored("*.model.npz")
def test_files_of_earlier_versions_open(path):
    assert_answers_as_stored(sktt.load(path), path.with_suffix(""))


def stored_keys(state):
    """Return the set of all keys within a model's plain state, each with the kind of its part."""
    if isinstance(state, list | tuple):
        return set().union(*map(stored_keys, state))
    if not isinstance(state, dict):
        return set()
    return {(state.get(KIND), key) for key in state} | stored_keys(list(state.values()))


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob(f"format_{VERSION}/*.model.npz")), ids=lambda path: path.stem
)
def test_the_current_format_is_written_with_its_released_keys(path, file):
    """An attribute that is renamed in the code must keep its key in the files."""
    sktt.load(path).save(file)
    with open_archive(path) as released, open_archive(file) as written:
        assert stored_keys(read_state(written)) == stored_keys(read_state(released))


@pytest.mark.parametrize("name", json.loads((FIXTURES / "answers_1.json").read_text()))
def test_format_1_gives_the_answers_of_its_release(name, file):
    expected = json.loads((FIXTURES / "answers_1.json").read_text())[name]
    pickle.loads((FIXTURES / "format_1" / f"{name}.pkl").read_bytes()).save(file)
    model = sktt.load(file)
    assert_allclose([model.mean(), model.var()], expected["moments"], rtol=1e-9)
    assert_allclose(list(model.sobol_indices().total.values()), expected["total"], rtol=1e-9)
    assert_allclose(model.marginal(1).mean[::7], expected["marginal"], rtol=1e-9)
    assert model.argmax()[1][0] >= expected["largest"] * (1 - 1e-9)


def test_format_1_opens_before_sktt_is_imported():
    path = FIXTURES / "format_1" / "TTCompletionCV.pkl"
    code = f"import pickle; print(pickle.load(open({str(path)!r}, 'rb')).shape_)"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout.strip() == "(3, 4, 5, 7)", result.stderr


def test_a_pickle_names_only_public_classes(model):
    named = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    assert_array_equal(Spy(io.BytesIO(pickle.dumps(model))).load().predict(X), model.predict(X))
    assert {each for each in named if "sktt" in each[0]} == {("sktt", type(model).__name__)}


def test_round_trip(model, file):
    model.save(file)
    loaded = sktt.load(file)
    assert type(loaded) is type(model) and vars(loaded).keys() == vars(model).keys()
    assert_array_equal(loaded.predict(X), model.predict(X))
    assert list(loaded.feature_names_in_) == list(X)
    assert_equal(getattr(loaded, "cv_results_", 0), getattr(model, "cv_results_", 0))
    assert all(each.dtype != object for each in np.load(file, allow_pickle=False).values())
    with pytest.raises(ValueError, match="which sktt.load opens"):
        TensorTrain.load(file)


@pytest.mark.parametrize(
    "value",
    [
        {1: (2.5, None), ("a", b"\xff"): [True, "\ud800", 10**30, -np.inf]},
        np.float32(0.1),
        np.datetime64("2024-01-03T01", "h"),
        Decimal("1.10"),
        dt.date(2024, 2, 29),
        dt.datetime(2024, 3, 31, 12, tzinfo=ZoneInfo("Europe/Berlin")),
        pd.Timestamp("2024-01-01 00:00:00.000000001", tz="UTC"),
        pd.Timedelta(1, "ns"),
        pd.Interval(0, 1.5),
        pd.Period("2024Q1"),
        RepeatedKFold(n_splits=3, n_repeats=2, random_state=1),
    ],
    ids=lambda value: type(value).__name__,
)
def test_values_keep_their_type(value):
    arrays = []
    found = decode(json.loads(json.dumps(encode(value, arrays))), arrays.__getitem__)
    assert type(found) is type(value) and repr(found) == repr(value)


@pytest.mark.parametrize("random", [np.random.default_rng(1), np.random.RandomState(1)])
def test_generators_keep_their_state(random):
    arrays = []
    assert decode(encode(random, arrays), arrays.__getitem__).random() == random.random()


def test_what_a_file_cannot_hold_is_named_before_anything_is_written(file):
    class Mine(TTCompletion):
        pass

    Colour = enum.Enum("Colour", "red green blue")
    labelled = X.assign(a=[list(Colour)[each] for each in X.a])
    for model, message in (
        (TTCompletionCV(1, cv=2, scoring=lambda *_: 0).fit(X, y), "parameter scoring.*lambda"),
        (TTRegressor(1, categorical_features=["a"]).fit(labelled, y), "label.*of type Colour"),
        (Mine(1).fit(X, y), "Mine.*subclass"),
    ):
        with pytest.raises(TypeError, match=message):
            model.save(file)
    with pytest.raises(NotFittedError):
        TTRegressor().save(file)
    assert not list(file.parent.iterdir())


def test_damaged_newer_or_inconsistent_files_are_refused(model, file):
    model.save(file)
    whole, arrays = file.read_bytes(), dict(np.load(file))
    for length in range(0, len(whole), len(whole) // 20):
        file.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="Cannot load"):
            sktt.load(file)
    not_finite = {k: v * np.nan for k, v in arrays.items() if v.dtype.kind == "f" and v.ndim > 2}
    for changes, message in (
        ({"version": 99}, "version 99.*upgrade"),
        ({"format": "os.system"}, "another program"),
        ({"state": np.frombuffer(b'{"rank": {"eval": ["1"]}}', np.uint8)}, "eval"),
        ({"state": np.frombuffer(b"{}", np.uint8)}, "no attribute"),
        (not_finite, "NaN"),
    ):
        np.savez(file, **arrays | changes)
        with pytest.raises(ValueError, match=f"Cannot load.*{message}"):
            sktt.load(file)


def test_newer_pickle_is_refused():
    with pytest.raises(ValueError, match="Upgrade sktt"):
        TTCompletion().__setstate__({"_sktt_version": 99})
