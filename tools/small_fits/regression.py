"""The fits and predictions of `TTRegressor` and `BayesianTTRegressor`."""

from typing import Any

import numpy as np
import pandas as pd

from sktt import BayesianTTRegressor, TTRegressor, datasets


def _laboratory_table(n_rows: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Return noisy runs with a column of each type: labels, reals, integers, flags and dates."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "solvent": rng.choice(["water", "ethanol", "acetone"], n_rows),
            "dose": 10 ** rng.uniform(-2, 1, n_rows),
            "passes": rng.integers(1, 7, n_rows),
            "stirred": rng.random(n_rows) < 0.5,
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 90, n_rows), "D"),
        }
    )
    y = np.log(table.dose) * table.solvent.str.len() / 5 + np.sqrt(table.passes) * table.stirred
    return table, y.to_numpy() + 0.1 * rng.normal(size=n_rows)


def _quick_bayesian(**parameters: Any) -> BayesianTTRegressor:
    return BayesianTTRegressor(4, n_chains=4, n_iter=20, **parameters)


def _fit(model: Any, X: Any, y: Any, sample_weight: Any = None) -> list[Any]:
    """Return the fitted model, with its predictions and their error bars."""
    model.fit(X, y, sample_weight=sample_weight)
    return [model, model.predict(X[:20], return_std=True), model.predict(X[:1])]


def few_runs_of_a_simulator() -> list[Any]:
    runs = datasets.sample_simulator("piston", 70, random_state=0)
    model = TTRegressor()
    return [
        _fit(model, runs.data, runs.target),
        model.predict_gradient(runs.data[:5]),
        model.predict(runs.data[:5] * 2),
    ]


def many_runs_of_a_simulator() -> list[Any]:
    runs = datasets.sample_simulator("ishigami", 1100, random_state=0)
    noisy = runs.target + 0.05 * np.random.default_rng(0).normal(size=1100)
    return _fit(TTRegressor(), runs.data, noisy)


def exact_train_in_another_order() -> list[Any]:
    X = np.random.default_rng(0).uniform(1, 9, (400, 4))
    a, b, c, d = X.T
    return _fit(TTRegressor(), X, (1 + np.log(a) * c) * (9 + b * d))


def given_bases() -> list[Any]:
    X = np.random.default_rng(0).uniform(size=(150, 3))
    y = np.abs(X[:, 0] - 0.3) + np.sin(2 * np.pi * X[:, 1]) * X[:, 2]
    model = TTRegressor(
        2, basis=["spline", "fourier", "legendre"], degree=[6, 2, 3], bounds=[(0, 1)] * 3
    )
    return [_fit(model, X, y), model.predict_gradient(X[:5])]


def one_input_at_a_time() -> list[Any]:
    steps = [step * np.eye(4) for step in (-1, -0.5, 0.5, 1)]
    X = np.vstack([np.zeros((1, 4)), *steps])
    return [_fit(model, X, np.exp(X).sum(axis=1)) for model in (TTRegressor(), _quick_bayesian())]


def mixed_columns_with_weights() -> list[Any]:
    table, y = _laboratory_table(90)
    weights = np.random.default_rng(1).integers(0, 4, len(y))
    unseen = table[:3].assign(solvent="toluene")
    results = []
    for model in TTRegressor(random_state=1), _quick_bayesian(random_state=1):
        results += [_fit(model, table, y, weights), model.predict(unseen, return_std=True)]
    return results


def bayesian_defaults_on_a_grid() -> list[Any]:
    X = datasets.sample_slices((5, 6, 4, 7), 2, slice_density=5, random_state=0)
    y = datasets.add_noise(datasets.domino(X), 0.01, random_state=0)
    model = BayesianTTRegressor(categorical_features=[0, 2])
    return [_fit(model, X, y), model.sample_y(X[:4], 3), model.tensor_train_]


def bayesian_skewed_and_censored() -> list[Any]:
    rng = np.random.default_rng(0)
    X = rng.integers(1, 9, (500, 3))
    signal = X[:, 0] * X[:, 1] / 15 + 0.1 * rng.standard_t(2, 500).clip(-9, 9)
    responses = np.exp(signal), np.clip(signal, 0.3, 2.5)
    return [_fit(BayesianTTRegressor(2, n_chains=4, n_iter=200), X, y) for y in responses]


def curves_as_outputs() -> list[Any]:
    X = np.random.default_rng(0).uniform(1, 9, (50, 2))
    curves = np.sin(np.outer(X[:, 0] + X[:, 1] / 2, np.linspace(0.1, 0.3, 24)))
    curves[::9, 5] = np.nan
    model = TTRegressor()
    return [_fit(model, X, curves), model.predict_gradient(X[:2])]


def unrelated_outputs() -> list[Any]:
    table, y = _laboratory_table(60)
    outputs = pd.DataFrame({"yield": y, "cost": table.passes * 3 + table.dose + y})
    outputs.iloc[::3, 1] = np.nan
    return [_fit(model, table, outputs) for model in (TTRegressor(), _quick_bayesian())]


def gross_errors() -> list[Any]:
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(100, 2))
    y = np.sin(3 * X[:, 0]) + X[:, 1] + 0.01 * rng.normal(size=100)
    y[[7, 40]] += 1.5
    models = TTRegressor(), TTRegressor(robust=True), _quick_bayesian(robust=True)
    return [_fit(model, X, y) for model in models]
