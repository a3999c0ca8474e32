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
# A sum of one term for each mode has rank 2.
y = X @ FACTORS
COLUMNS = ["a", "b", "c"]
FRAME = pd.DataFrame(X, columns=COLUMNS)


@pytest.mark.parametrize("offset", [0, 10, 1e2, 1e3, 1e5, 1e7])
def test_an_offset_hides_nothing(offset):
    rng = np.random.default_rng(0)
    indices = rng.integers(10, size=(2000, 4))
    factor_by_level_and_mode = rng.normal(size=(10, 4))
    rank_one_values = factor_by_level_and_mode[indices, range(4)].prod(axis=1)
    values = rank_one_values + offset
    model = TTCompletion().fit(indices[:1000], values[:1000])
    assert model.score(indices[1000:], values[1000:]) > 0.9999


def test_validation_error():
    noise_std = 20
    noisy = y + np.random.default_rng(1).normal(0, noise_std, len(y))
    expected = noise_std / y.std()
    for model in TTCompletion(), TTCompletion(2), TTCompletionCV(3):
        assert 0.7 < model.fit(X, noisy).validation_error_ / expected < 1.5

    # With nothing to choose, no samples are held out.
    assert np.isnan(TTCompletion(2, alpha=0).fit(X, y).validation_error_)

    pure_noise = noisy - y
    with pytest.warns(PoorFitWarning):
        TTCompletion().fit(X, pure_noise)


def test_shuffled_modes_are_put_in_order(tmp_path):
    train = random_tensor_train((8,) * 6, 3, random_state=1)
    shuffle = [0, 3, 1, 2, 5, 4]
    indices = sample_slices(train.shape, 3, 32, random_state=0)
    test_indices = sample_slices(train.shape, 3, 32, random_state=1)
    model = TTCompletion(mode_order="auto").fit(indices[:, shuffle], train.evaluate(indices))
    model.save(tmp_path / "model.npz")
    loaded = load(tmp_path / "model.npz")

    expected = train.evaluate(test_indices)
    for predict in model.predict, loaded.predict, model.tensor_train_.evaluate:
        assert_allclose(predict(test_indices[:, shuffle]), expected, atol=1e-8)
    # `tensor_train_` has the modes in the shuffled order, which needs higher ranks.
    assert max(model.ranks_) < max(model.tensor_train_.ranks)


def test_cross_validation_with_a_scorer_that_takes_no_weights():
    with pytest.warns(UserWarning, match="does not support sample_weight"):
        model = TTCompletionCV(2, scoring="neg_max_error", alpha=0).fit(X, y, np.ones(600))
    assert model.rank_ == 2


def test_cross_validation_refuses_a_scorer_that_returns_nothing():
    with pytest.raises(TypeError, match="NoneType"):
        TTCompletionCV(1, scoring=lambda model, X, y: None, alpha=0).fit(X, y)


def test_cross_validation_on_sorted_rows():
    grid = np.argwhere(np.ones((5, 6, 6)))
    assert TTCompletionCV(2, alpha=0).fit(grid, grid @ FACTORS).best_score_ > 0.9999


def test_a_scoring_monitor_gets_scores():
    callback = pytest.importorskip("sklearn.callback")
    monitor = callback.ScoringMonitor(scoring="r2")
    TTCompletion(2, alpha=0).set_callbacks(monitor).fit(X, y)
    assert max(row["r2"] for row in monitor.get_logs().data) > 0.9999


def test_a_random_dask_source_runs_once():
    """If X and y were computed separately, they would come from different draws."""
    draw = dask.delayed(lambda: np.random.default_rng().integers(0, 6, (300, 3)), pure=False)
    lazy_X = da.concatenate([da.from_delayed(draw(), (300, 3), int) for _ in range(2)])
    lazy_y = lazy_X.map_blocks(lambda block: block @ FACTORS, drop_axis=1, dtype=float)
    model = TTCompletion(2, alpha=0).fit(lazy_X, lazy_y)
    assert model.score(X, y) > 0.9999


def test_a_dask_merge_is_aligned():
    keys = range(len(y))
    left = dd.from_pandas(FRAME.assign(key=keys), 4)
    right = dd.from_pandas(pd.DataFrame({"y": y, "key": keys}), 4)
    merged = left.merge(right)
    model = TTCompletion(2, alpha=0).fit(merged[COLUMNS], merged.y)
    assert model.score(FRAME, y) > 0.9999


def test_dask_frames_keep_their_names_and_row_numbers():
    lazy = dd.from_pandas(FRAME.assign(y=y), 3)
    model = TTCompletion(2, alpha=0).fit(lazy[COLUMNS], lazy.y)
    assert model.score(lazy[COLUMNS], lazy.y) > 0.9999
    with pytest.raises(ValueError, match="same order as they were in fit"):
        model.predict(lazy[["c", "b", "a"]])

    y_with_nan = y.copy()
    y_with_nan[450] = np.nan  # This is row 50 of the third block.
    with pytest.raises(ValueError, match="NaN, first in row 450"):
        model.fit(da.from_array(X, 200), da.from_array(y_with_nan, 200))
