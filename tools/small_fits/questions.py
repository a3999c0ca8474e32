"""What a fitted regressor answers: moments, sensitivities, optima and the next runs."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sktt import BayesianTTRegressor, TTRegressor


@cache
def _runs() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a table of settings, and two outputs that were measured there."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "heat": rng.uniform(0, 1, 60),
            "passes": rng.integers(1, 6, 60),
            "tool": rng.choice(["drill", "saw", "file"], 60),
        }
    )
    quality = np.sin(3 * table.heat) * table.passes + (table.tool == "saw")
    outputs = pd.DataFrame({"quality": quality, "cost": table.heat**2 + table.passes})
    return table, outputs + 0.02 * rng.normal(size=outputs.shape)


@cache
def _models() -> list[Any]:
    """Return each regressor fitted to one output, and then `TTRegressor` fitted to both."""
    table, outputs = _runs()
    return [
        TTRegressor().fit(table, outputs.quality),
        BayesianTTRegressor(3, n_chains=4, n_iter=20).fit(table, outputs.quality),
        TTRegressor().fit(table, outputs),
    ]


def moments_and_marginals() -> list[Any]:
    distributions = (
        None,
        {"heat": stats.beta(2, 3), "tool": {"drill": 1, "saw": 3}},
        {"heat": lambda heat: 1 + heat, "passes": stats.poisson(2)},
    )
    answers = []
    for model in _models():
        for weights in distributions:
            answers += [
                model.mean(weights, return_std=True),
                model.var(weights, return_std=True),
                model.marginal(["tool", "heat"], weights),
            ]
    return answers


def sensitivities() -> list[Any]:
    table, _ = _runs()
    answers = []
    for model in _models():
        answers += [
            model.sobol_indices(pairs=True, return_std=True),
            model.shapley_effects(return_std=True),
            model.shapley_effects(joint=table),
        ]
    return answers


def sensitivities_of_curves() -> list[Any]:
    """Many outputs share a few components, whose covariances then matter."""
    X = np.random.default_rng(0).uniform(1, 9, (50, 3))
    curves = np.sin(np.outer(X @ [1, 0.5, 0.1], np.linspace(0.1, 0.3, 24)))
    model = TTRegressor().fit(X, curves)
    return [
        model.var(return_std=True),
        model.sobol_indices(pairs=True, return_std=True),
        model.shapley_effects(return_std=True),
    ]


def optima() -> list[Any]:
    *one_output, two_outputs = _models()
    answers = [
        two_outputs.argmax(output="cost"),
        two_outputs.argmax(2, output=lambda y: y[:, 0] - y[:, 1], return_std=True),
    ]
    for model in one_output:
        answers += [
            model.argmax(3, return_std=True),
            model.argmin(fixed={"tool": "saw"}, where=lambda x: x["heat"] * x["passes"] > 1),
        ]
    return answers


def suggestions() -> list[Any]:
    table, _ = _runs()
    others = table.assign(heat=table.heat[::-1].to_numpy())
    *one_output, two_outputs = _models()
    answers = [
        two_outputs.suggest(2),
        two_outputs.suggest(2, goal="max", output=lambda y: y[:, 0] - y[:, 1]),
    ]
    for model in one_output:
        answers += [
            model.suggest(3, exclude=others[:4]),
            model.suggest(2, goal="max", failed=others[others.heat > 0.8]),
            model.suggest(2, goal="min", candidates=others),
        ]
    return answers


def blends_with_a_fixed_sum() -> list[Any]:
    X = np.random.default_rng(0).dirichlet([2, 2, 2], 50)
    model = TTRegressor().fit(X, X[:, 0] * X[:, 1] + 0.1 * X[:, 2])
    return [model.argmax(), model.suggest(2), model.sobol_indices(), model.shapley_effects(joint=X)]
