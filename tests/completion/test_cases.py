"""Ordinary uses that are easy to get wrong."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sktt import PoorFitWarning, TTCompletion, TTCompletionCV, load
from sktt.datasets import random_tensor_train, sample_slices

X = np.random.default_rng(0).integers(0, 6, (600, 3))
FACTORS = [1.0, 10, 100]
y, FRAME = X @ FACTORS, pd.DataFrame(X, columns=list("abc"))


@pytest.mark.parametrize("offset", [0, 10, 1e2, 1e3, 1e5, 1e7])
def test_an_offset_hides_nothing(offset):
    rng = np.random.default_rng(0)
    indices = rng.integers(10, size=(2000, 4))
    values = rng.normal(size=(10, 4))[indices, range(4)].prod(axis=1) + offset
    assert (
        TTCompletion().fit(indices[:1000], values[:1000]).score(indices[1000:], values[1000:])
        > 0.9999
    )


def test_validation_error():
    noisy = y + np.random.default_rng(1).normal(0, 20, 600)
    for model in TTCompletion(), TTCompletion(2), TTCompletionCV(3):
        assert 0.7 < model.fit(X, noisy).validation_error_ / (20 / y.std()) < 1.5
    assert np.isnan(TTCompletion(2, alpha=0).fit(X, y).validation_error_)
    with pytest.warns(PoorFitWarning):
        TTCompletion().fit(X, noisy - y)


def test_shuffled_modes_are_put_in_order(tmp_path):
    train, shuffle = random_tensor_train((8,) * 6, 3, random_state=1), [0, 3, 1, 2, 5, 4]
    indices, test = (sample_slices((8,) * 6, 3, 32, seed) for seed in (0, 1))
    model = TTCompletion(mode_order="auto").fit(indices[:, shuffle], train.evaluate(indices))
    model.save(tmp_path / "model.npz")
    for predict in (
        model.predict,
        load(tmp_path / "model.npz").predict,
        model.tensor_train_.evaluate,
    ):
        assert_allclose(predict(test[:, shuffle]), train.evaluate(test), atol=1e-8)
    assert max(model.ranks_) < max(model.tensor_train_.ranks)


def test_cross_validation_with_a_scorer_that_takes_no_weights():
    with pytest.warns(UserWarning, match="does not support sample_weight"):
        model = TTCompletionCV(2, scoring="neg_max_error", alpha=0).fit(X, y, np.ones(600))
    assert model.rank_ == 2


def test_cross_validation_on_sorted_rows():
    grid = np.argwhere(np.ones((5, 6, 6)))
    assert TTCompletionCV(2, alpha=0).fit(grid, grid @ FACTORS).best_score_ > 0.9999


def test_a_scoring_monitor_gets_scores():
    callback = pytest.importorskip("sklearn.callback")
    monitor = callback.ScoringMonitor(scoring="r2")
    TTCompletion(2, alpha=0).set_callbacks(monitor).fit(X, y)
    assert max(row["r2"] for row in monitor.get_logs().data) > 0.9999


def test_a_random_dask_source_runs_once():
    draw = dask.delayed(lambda: np.random.default_rng().integers(0, 6, (300, 3)), pure=False)
    lazy = da.concatenate([da.from_delayed(draw(), (300, 3), int) for _ in range(2)])
    assert (
        TTCompletion(2, alpha=0)
        .fit(lazy, lazy.map_blocks(lambda b: b @ FACTORS, drop_axis=1, dtype=float))
        .score(X, y)
        > 0.9999
    )


def test_a_dask_merge_is_aligned():
    left, right = (
        dd.from_pandas(each.assign(key=range(600)), 4) for each in (FRAME, pd.DataFrame({"y": y}))
    )
    merged = left.merge(right)
    assert TTCompletion(2, alpha=0).fit(merged[list("abc")], merged.y).score(FRAME, y) > 0.9999


def test_dask_frames_keep_their_names_and_row_numbers():
    lazy = dd.from_pandas(FRAME.assign(y=y), 3)
    model = TTCompletion(2, alpha=0).fit(lazy[list("abc")], lazy.y)
    assert model.score(lazy[list("abc")], lazy.y) > 0.9999
    with pytest.raises(ValueError, match="same order as they were in fit"):
        model.predict(lazy[list("cba")])
    with pytest.raises(ValueError, match="NaN, first in row 450"):
        model.fit(
            da.from_array(X, 200), da.from_array(np.where(np.arange(600) == 450, np.nan, y), 200)
        )
