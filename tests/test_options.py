"""Every public estimator and function, with every documented value of every option.

The problems are easy, but large enough to take the usual path and not the one for tiny inputs.
Each option is varied alone, and the result must be right.
"""

import inspect
import re
from functools import cache

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold

import sktt
from sktt import (
    BayesianTTRegressor,
    TensorTrain,
    TTCompletion,
    TTCompletionCV,
    TTRegressor,
    datasets,
    plot,
)

matplotlib.use("agg")

SHAPE = (6, 5, 7)
SEEDS = [None, 0, 2**32 - 1, np.random.RandomState(0), np.random.default_rng(0)]
THREADS = [None, -1, 1, 2]
FLAGS = [False, True]


def response(X):
    """A smooth tensor of rank 2, which is largest at the last index and smallest at the first."""
    X = np.asarray(X)
    return (1 + X[:, 0]) * (1 + X[:, 1] / 4) + X[:, 2]


GRID = pd.DataFrame(np.argwhere(np.ones(SHAPE)), columns=["a", "b", "c"])
TENSOR = response(GRID).reshape(SHAPE)
IS_KNOWN = np.random.default_rng(0).random(len(GRID)) < 0.8
KNOWN, UNKNOWN = GRID[IS_KNOWN], GRID[~IS_KNOWN]

SOLVER_OPTIONS = {
    "shape": [None, SHAPE],
    "solver": ["auto", "als", "adf", "gauss-newton"],
    "relaxation": ["slice", "block", "sor"],
    "sweep": ["symmetric", "forward", "alternating"],
    "eps_stop": [1e-2],
    "max_iter": [200],
    "alpha": ["auto", 0, 1e-4],
    "unobserved": ["mean", "zero", "error"],
    "validation_fraction": [0, 0.2],
    "n_threads": THREADS,
    "random_state": SEEDS,
    "verbose": [0, 1, 2],
    "robust": FLAGS,
}
COMPLETION_OPTIONS = SOLVER_OPTIONS | {
    "rank": ["auto", 2, (2, 2)],
    "max_rank": [3],
    "warm_start": FLAGS,
    "mode_order": ["given", "auto"],
}
REGRESSOR_OPTIONS = {
    "categorical_features": ["from_dtype", None, ["a"], [0], [True, False, False]],
    "n_threads": THREADS,
    "random_state": SEEDS,
    "robust": FLAGS,
    "verbose": [0, 1],
}
OPTIONS = {
    TTCompletion: COMPLETION_OPTIONS,
    TTCompletionCV: SOLVER_OPTIONS
    | {
        "ranks": [3, [1, 2]],
        "eps_stop": [1e-2, [1e-2, 1e-3]],
        "cv": [None, 3, KFold(3, shuffle=True, random_state=0), [(np.r_[:140], np.r_[140:150])]],
        "scoring": [None, "neg_mean_squared_error", lambda model, X, y: model.score(X, y)],
        "n_jobs": [None, 2],
    },
    TTRegressor: REGRESSOR_OPTIONS
    | {
        "rank": ["auto", 2, (2, 2)],
        "basis": ["legendre", "spline", "fourier", ["spline"] * 3, {"b": "spline"}],
        "degree": ["auto", 2, [1, 2, 3], {"b": 1}],
        "bounds": [None, [(0, 6)] * 3, {"a": (0, 5)}],
    },
    BayesianTTRegressor: REGRESSOR_OPTIONS
    | {"rank": ["auto", 3], "n_chains": [1, 16], "n_iter": ["auto", 30]},
    sktt.complete: {
        **{name: values for name, values in COMPLETION_OPTIONS.items() if name != "shape"},
        "return_std": FLAGS,
        "keep_labels": FLAGS,
        "keep_missing": [None, np.zeros(SHAPE[-1], bool)],
    },
    sktt.approximate: {
        "max_evals": [120],
        "tol": [1e-3],
        "batch_size": [None, 7],
        "vectorized": FLAGS,
        "log": [None, "runs.csv"],
        "n_jobs": [None, 2],
        "random_state": SEEDS,
        "verbose": [0, 1],
    },
}
# What is not being varied is set so that the fits are quick, or can be exact.
SETTINGS = {
    TTCompletion: {},
    TTCompletionCV: {"ranks": 2, "cv": 3},
    # A Fourier basis has the bounds as its period, so they must not join the two ends of a mode.
    TTRegressor: {"bounds": [(-0.5, size - 0.5) for size in SHAPE]},
    BayesianTTRegressor: {"rank": 3, "n_chains": 2},
}


def cases_of(options, *leading):
    """Return one pytest case for each value of each option, as a dict of keyword arguments."""
    prefix = "".join(f"{each.__name__}-" for each in leading)
    return [
        pytest.param(*leading, {name: value}, id=f"{prefix}{name}-{position}")
        for name, values in options.items()
        for position, value in enumerate(values)
    ]


@cache
def fitted(estimator, n_outputs=1):
    y = response(KNOWN)
    if n_outputs == 2:
        y = pd.DataFrame({"up": y, "down": -y}, index=KNOWN.index)
    return estimator(**SETTINGS[estimator]).fit(KNOWN, y)


@pytest.fixture(params=[TTRegressor, BayesianTTRegressor])
def regressor(request):
    return fitted(request.param)


@pytest.mark.parametrize("function", OPTIONS, ids=lambda function: function.__name__)
def test_no_option_or_documented_choice_is_left_out(function):
    parameters = inspect.signature(function).parameters.values()
    optional = {each.name for each in parameters if each.default is not each.empty}
    assert optional <= OPTIONS[function].keys()
    for name, description in re.findall(r"^(\w+) : (.*)", inspect.getdoc(function), re.MULTILINE):
        for choice in re.findall(r'"([\w-]+)"', description):
            assert choice in OPTIONS[function][name]


@pytest.mark.parametrize(
    "estimator, option",
    [case for estimator in SETTINGS for case in cases_of(OPTIONS[estimator], estimator)],
)
def test_estimators(estimator, option):
    model = estimator(**SETTINGS[estimator] | option).fit(KNOWN, response(KNOWN))
    assert model.score(UNKNOWN, response(UNKNOWN)) > 0.99


@pytest.mark.parametrize("option", cases_of(OPTIONS[sktt.complete]))
def test_complete(option):
    # With noise no train is exact, so the fill goes on to stack its candidates.
    noisy = TENSOR + 0.05 * np.random.default_rng(1).normal(size=SHAPE)
    is_known = IS_KNOWN.reshape(SHAPE)
    filled = sktt.complete(np.where(is_known, noisy, np.nan), **option)
    if option.get("return_std"):
        filled, std = filled
        assert np.array_equal(std > 0, ~is_known)
    assert r2_score(TENSOR[~is_known], filled[~is_known]) > 0.99


@pytest.mark.parametrize("option", cases_of(OPTIONS[sktt.approximate]))
@pytest.mark.parametrize("is_named", FLAGS, ids=["shape", "named"])
def test_approximate(option, is_named, tmp_path, monkeypatch):
    # Worker processes cannot import this module, so they could not call `response`.
    def function(points):
        a, b, c = points.values() if is_named else points.T
        return (1 + a) * (1 + b / 4) + c

    monkeypatch.chdir(tmp_path)
    named = {"a": (0, 5), "b": stats.uniform(0, 4), "c": list(range(7))}
    settings = {"max_evals": 30 if is_named else 150} | option
    result = sktt.approximate(function, named if is_named else SHAPE, **settings)
    assert result.model.score(GRID if is_named else GRID.to_numpy(), TENSOR.ravel()) > 0.99


@pytest.mark.parametrize("return_std", FLAGS)
@pytest.mark.parametrize(
    "weights",
    [None, {"a": dict.fromkeys(range(6), 1)}, {0: stats.uniform(0, 5)}, {"a": np.ones_like}],
    ids=["none", "dict", "distribution", "density"],
)
def test_questions_under_uniform_weights(regressor, weights, return_std):
    def ask(question, **options):
        answer = question(weights, return_std=return_std, **options)
        return answer[0] if return_std else answer

    assert ask(regressor.mean) == pytest.approx(TENSOR.mean(), rel=0.02)
    # Whether a mode counts as its levels or as their range changes the variance by a third.
    assert ask(regressor.var) == pytest.approx(TENSOR.var(), rel=0.35)
    assert sum(ask(regressor.shapley_effects).values()) == pytest.approx(1, abs=0.02)
    for pairs in FLAGS:
        indices = ask(regressor.sobol_indices, pairs=pairs)
        assert max(indices.total, key=indices.total.get) == "a"
        assert ("pairs" in indices) == pairs
    for columns in "c", 2, ["c"]:
        marginal = regressor.marginal(columns, weights)
        assert np.corrcoef(marginal.levels[0], marginal.mean)[0, 1] > 0.99


def test_shapley_effects_of_joint_rows(regressor):
    effects = regressor.shapley_effects(joint=GRID)
    assert list(effects.values()) == pytest.approx(
        TensorTrain.from_dense(TENSOR).shapley_effects(), abs=0.1
    )


SEARCH_OPTIONS = {
    "fixed": [None, {"b": 2}, {1: 2}],
    "where": [lambda columns: columns["b"] < 3],
    "output": [lambda y: 2 * y],
}


@pytest.mark.parametrize("option", cases_of(SEARCH_OPTIONS | {"k": [2], "return_std": [True]}))
def test_optima(regressor, option):
    assert regressor.argmax(**option)[0][0]["a"] >= 5
    assert regressor.argmin(**option)[0][0]["a"] <= 0


@pytest.mark.parametrize("goal", ["learn", "max", "min"])
@pytest.mark.parametrize(
    "option",
    cases_of(
        SEARCH_OPTIONS
        | {"candidates": [UNKNOWN], "exclude": [UNKNOWN[:3]], "failed": [UNKNOWN[:3]]}
    ),
)
def test_suggest(regressor, goal, option):
    first, second = regressor.suggest(2, goal=goal, **option)
    assert first != second
    assert np.isfinite(regressor.predict([first, second])).all()


@pytest.mark.parametrize("output", ["down", 1, lambda y: y[:, 1]], ids=["name", "position", "goal"])
def test_choosing_an_output(output):
    model = fitted(TTRegressor, n_outputs=2)
    assert model.argmax(output=output)[0][0]["a"] <= 0
    assert len(model.suggest(2, goal="max", output=output)) == 2


@pytest.mark.parametrize("seed", SEEDS)
def test_everything_else_that_takes_a_seed(seed):
    model = fitted(BayesianTTRegressor)
    assert r2_score(response(UNKNOWN), model.sample_y(UNKNOWN, 20, seed).mean(axis=1)) > 0.99
    for rank in 2, (2, 3):
        X = datasets.sample_slices(SHAPE, rank, 2, random_state=seed)
        assert tuple(X.max(axis=0) + 1) == SHAPE
        for spectrum in "flat", "decaying", "gap":
            train = datasets.random_tensor_train(SHAPE, rank, spectrum=spectrum, random_state=seed)
            assert train.ranks == tuple(np.broadcast_to(rank, 2))
    values = TENSOR.ravel()
    assert 0 < np.abs(datasets.add_noise(values, random_state=seed) / values - 1).max() < 0.1
    for name in "borehole", "piston", "otl_circuit", "ishigami":
        runs = datasets.sample_simulator(name, 5, random_state=seed)
        assert np.array_equal(runs.target, getattr(datasets, name)(runs.data))


def test_the_pde_takes_levels_or_parameters():
    of_levels = datasets.karhunen_loeve_pde([[0, 4]], n_levels=5, n_nodes=20)
    of_parameters = datasets.karhunen_loeve_pde([[-1.0, 1.0]], n_levels=None, n_nodes=20)
    assert of_levels == pytest.approx(of_parameters)


@pytest.mark.parametrize("rank", [None, 2, (2, 2)])
@pytest.mark.parametrize("weights", [None, [np.ones(n) for n in SHAPE], {1: np.ones(5)}])
def test_trains(rank, weights):
    train = TensorTrain.from_dense(TENSOR, rank, tol=1e-10).round(rank, tol=1e-10)
    assert train.ranks == (2, 2)
    for n_threads in THREADS:
        assert train.evaluate(GRID, n_threads=n_threads) == pytest.approx(TENSOR.ravel())
    assert train.mean(weights) == pytest.approx(TENSOR.mean())
    assert train.var(weights) == pytest.approx(TENSOR.var())
    for modes in 0, [0]:
        assert train.marginal(modes, weights) == pytest.approx(TENSOR.mean(axis=(1, 2)))
    for pairs in FLAGS:
        assert train.sobol_indices(weights, pairs=pairs).total.argmax() == 0
    assert train.shapley_effects(weights).sum() == pytest.approx(1)
    assert train.argmax(2, fixed={1: 0})[1][0] == pytest.approx(TENSOR[:, 0].max())
    assert train.argmin(2)[1][0] == pytest.approx(TENSOR.min())


@pytest.mark.parametrize(
    "draw, estimator, n_outputs, options",
    [
        (plot.convergence, TTCompletion, 1, {"x": "sweep"}),
        (plot.convergence, TTCompletionCV, 1, {"x": "seconds", "label": "final fit"}),
        (plot.error_by_rank, TTCompletionCV, 1, {}),
        (plot.singular_values, TTCompletion, 1, {}),
        (plot.slice_coverage, TTCompletion, 1, {}),
        (plot.parity, TTRegressor, 1, {"X": UNKNOWN, "y": response(UNKNOWN)}),
        (plot.sobol_indices, TTRegressor, 1, {"weights": {"a": stats.norm(2, 1)}}),
        (plot.sobol_indices_by_output, TTRegressor, 2, {"total": True}),
        (plot.sobol_indices_by_output, TTRegressor, 2, {"total": False}),
        (plot.shapley_effects, TTRegressor, 1, {"joint": GRID}),
        (plot.shapley_effects, TTRegressor, 2, {"output": "down"}),
        (plot.shapley_effects, TTRegressor, 2, {"output": 1}),
        (plot.main_effects, TTCompletion, 1, {"columns": 0}),
        (plot.main_effects, TTRegressor, 2, {"columns": "a", "output": "down"}),
        (plot.main_effects, TTRegressor, 2, {"columns": ["a", "c"], "output": 1}),
    ],
)
def test_plots(draw, estimator, n_outputs, options):
    axes = draw(fitted(estimator, n_outputs), **options)
    assert all(each.has_data() for each in np.ravel(axes))
    plt.close("all")
