"""Chosen ranks and regularisation, cross-validation, warm starts and complete."""

import numpy as np
import pandas as pd
import pytest
from naive import relative_error
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, GroupKFold

from sktt import TensorTrain, TTCompletion, TTCompletionCV, complete
from sktt._completion.job import prepare_job
from sktt._completion.options import CompletionOptions
from sktt._completion.reading import read_input
from sktt.datasets import add_noise, domino, inverse_norm, random_tensor_train, sample_slices

TRAIN = random_tensor_train((12,) * 5, (2, 5, 3, 4), random_state=0)
X = np.random.default_rng(0).integers(12, size=(20_000, 5))
y = TRAIN.evaluate(X)
SMALL_X = sample_slices((7,) * 4, 3, 6, random_state=0)
SMALL_Y = domino(SMALL_X)


def error(model, train=TRAIN):
    return relative_error(model.tensor_train_.to_dense(), train.to_dense())


def test_exact_ranks_are_found_and_the_penalty_vanishes():
    model = TTCompletion().fit(X, y)
    assert (model.ranks_, model.alpha_) == (TRAIN.ranks, 0)
    assert error(model) < 1e-10


def test_noise_costs_little_more_than_with_the_true_ranks():
    noisy = add_noise(y, 0.02, random_state=0)
    chosen, given = TTCompletion().fit(X, noisy), TTCompletion(TRAIN.ranks).fit(X, noisy)
    assert error(chosen) < 1.3 * error(given)
    assert 1e-4 < chosen.alpha_ < 1e-2


@pytest.mark.parametrize("solver", ["auto", "als", "adf", "gauss-newton"])
def test_penalty_tames_a_rank_that_is_too_high(solver):
    train = random_tensor_train((10,) * 3, 2, random_state=0)
    X = sample_slices(train.shape, 4, 3, random_state=0)
    noisy = add_noise(train.evaluate(X), 0.3, random_state=0)
    tamed, plain = (TTCompletion(5, solver=solver, alpha=a).fit(X, noisy) for a in ("auto", 0))
    assert tamed.ranks_ == (5, 5)
    assert error(tamed, train) < 0.6 * error(plain, train)


def test_recovery_from_few_samples():
    recovered = 0
    for seed in range(5):
        train = random_tensor_train((12,) * 4, 2, random_state=seed)
        X = sample_slices(train.shape, 2, 4, random_state=seed)
        recovered += error(TTCompletion().fit(X, train.evaluate(X)), train) < 1e-6
    assert recovered >= 4


def test_penalty_does_not_depend_on_the_gauge():
    models = [TTCompletion(2, alpha=0.01, warm_start=True).fit(SMALL_X, SMALL_Y) for _ in range(2)]
    cores, change = models[1].tensor_train_.cores, np.array([[30.0, 1], [2, 0.1]])
    cores[1], cores[2] = cores[1] @ change, np.tensordot(np.linalg.inv(change), cores[2], 1)
    assert_allclose(*(model.fit(SMALL_X[:600], SMALL_Y[:600]).predict(SMALL_X) for model in models))


def test_max_rank_and_no_validation():
    model = TTCompletion(max_rank=2, validation_fraction=0).fit(SMALL_X, SMALL_Y)
    assert model.ranks_ == (2, 2, 2)
    assert model.residual_ < 0.03


def test_validation_split_leaves_no_slice_empty():
    X = np.column_stack([np.arange(6000) // 2, np.arange(6000) % 7])
    options = CompletionOptions()
    problem = prepare_job(read_input(X, np.ones(6000), None, options), options).problem
    training, held_out = (part.store.shard.indices for part in problem.split(0.5))
    assert len(np.unique(training[:, 0])) == 3000
    assert len(held_out) == 6000 - len(training) > 1000


def test_noise_alone_gets_a_warning():
    with pytest.warns(UserWarning, match="does not generalise"):
        TTCompletion().fit(SMALL_X, np.random.default_rng(0).normal(size=len(SMALL_X)))


@pytest.mark.parametrize("solver", ["als", "auto"])
def test_warm_start_goes_on_to_a_higher_rank(solver):
    model = TTCompletion(2, solver=solver, alpha=0, warm_start=True).fit(SMALL_X, SMALL_Y)
    model.set_params(rank=4).fit(SMALL_X, SMALL_Y)
    cold = TTCompletion(4, solver=solver, alpha=0).fit(SMALL_X, SMALL_Y)
    assert model.history_["rank"][0] == 3
    assert_allclose(model.residual_, cold.residual_, rtol=0.02)
    assert model.set_params(rank=1).fit(SMALL_X, SMALL_Y).ranks_ == (1, 1, 1)


@pytest.mark.parametrize("rank", [TRAIN.ranks, "auto"])
def test_warm_start_takes_new_samples_and_levels(rank):
    early = X[:, 2] < 9
    model = TTCompletion(rank, warm_start=True).fit(X[early], y[early]).fit(X, y)
    assert (model.shape_, model.ranks_) == (TRAIN.shape, TRAIN.ranks)
    assert model.history_["rank"][0] >= 5
    assert error(model) < 1e-9
    with pytest.raises(ValueError, match="features"):
        model.fit(X[:, :4], y)


def test_cross_validation_agrees_with_a_grid_search():
    shared = {"cv": GroupKFold(3), "scoring": "neg_mean_absolute_error"}
    groups, fixed = np.arange(len(SMALL_Y)) % 7, {"solver": "als", "alpha": 0}
    path = TTCompletionCV([1, 3, 2], [0.1, 1e-3], n_jobs=2, **shared, **fixed)
    grid = GridSearchCV(
        TTCompletion(**fixed), {"rank": [1, 2, 3], "eps_stop": [0.1, 1e-3]}, **shared
    )
    for search in path, grid:
        search.fit(SMALL_X, SMALL_Y, groups=groups)
    assert path.cv_results_.keys() == grid.cv_results_.keys()
    assert path.cv_results_["params"] == grid.cv_results_["params"]
    for key in "mean_test_score", "std_test_score", "split1_test_score":
        assert_allclose(path.cv_results_[key], grid.cv_results_[key], rtol=1e-6)
    assert {"rank": path.rank_, "eps_stop": path.eps_stop_} == grid.best_params_
    assert_array_equal(path.predict(SMALL_X), grid.predict(SMALL_X))


def test_cross_validation_prefers_the_lowest_exact_rank():
    assert TTCompletionCV(4).fit(SMALL_X, SMALL_X.sum(axis=1)).rank_ == 2


def test_cross_validation_weighs_the_scores():
    spoilt, weights = SMALL_Y.copy(), np.ones(len(SMALL_Y))
    spoilt[::9], weights[::9] = 50.0, 0.0
    assert TTCompletionCV([3]).fit(SMALL_X, spoilt, weights).best_score_ > 0.99


@pytest.mark.parametrize("masked", [False, True])
def test_complete(masked):
    full = TensorTrain(random_tensor_train((8, 9, 7), 2, random_state=0).cores).to_dense()
    holes = np.random.default_rng(0).random(full.shape) < 0.4
    given = (
        np.ma.array(np.where(holes, 99, full), mask=holes)
        if masked
        else np.where(holes, np.nan, full)
    )
    filled = complete(given)
    assert type(filled) is np.ndarray
    assert_array_equal(filled[~holes], full[~holes])
    assert_allclose(filled, full, atol=1e-9)
    assert_array_equal(np.ma.masked_invalid(given).mask, holes)


def test_complete_edge_cases():
    full = np.ones((2, 3), np.float32)
    assert complete(full).dtype == np.float32
    assert not np.shares_memory(complete(full), full)
    for array, message in (
        ([np.nan], "no known"),
        ([1, np.inf], r"infinite at \(1,\)"),
        (["a"], "real"),
    ):
        with pytest.raises(ValueError, match=message):
            complete(array)


def test_folds_pick_the_rows_of_a_frame_by_position():
    values, held_out = domino(SMALL_X), np.arange(len(SMALL_X)) % 4 == 0
    frame = pd.DataFrame(SMALL_X, index=np.arange(len(SMALL_X))[::-1]).add_prefix("x")
    positions = np.flatnonzero(~held_out), np.flatnonzero(held_out)
    expected = TTCompletionCV(2, cv=[positions], alpha=0).fit(SMALL_X, values).best_score_
    for fold in positions, (~held_out, held_out), [list(each) for each in positions]:
        assert TTCompletionCV(2, cv=[fold], alpha=0).fit(frame, values).best_score_ == expected


def test_a_plain_automatic_fit_does_not_end_in_a_swamp():
    rows = sample_slices((12,) * 7, 3, 10, random_state=4)
    chosen = TTCompletion().fit(rows, inverse_norm(rows))
    given = TTCompletion(chosen.ranks_, alpha=0).fit(rows, inverse_norm(rows))
    assert chosen.alpha_ == 0
    assert chosen.residual_ < 1.2 * given.residual_


def test_a_plain_fit_that_is_far_ahead_of_annealing_is_kept():
    # Here one held-out corner makes the plain fit look noisy, and annealing gives up at 1e-2.
    X, control = (sample_slices((12,) * 7, 3, 10, seed) for seed in (47, 1047))
    model = TTCompletion().fit(X, inverse_norm(X))
    assert model.alpha_ == 0
    assert relative_error(model.predict(control), inverse_norm(control)) < 6e-3
