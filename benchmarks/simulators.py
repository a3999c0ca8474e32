"""The regressors from a thousand samples and more of smooth simulators."""

import tracemalloc

import numpy as np
from common import Case, geometric_mean, quietly, run_sections, score, timed

from sktt import BayesianTTRegressor, TTCompletion, TTRegressor
from sktt.datasets import karhunen_loeve_pde, sample_simulator

NAMES = "borehole", "piston", "otl_circuit", "ishigami"


def error_and_time(model, name, n_samples, seed):
    training, test = sample_simulator(name, n_samples, seed), sample_simulator(name, 5000, 100)
    seconds = timed(quietly, model.fit, training.data, training.target)[1]
    return score(model.predict(test.data), test.target), seconds


def thousand(_):
    for name in NAMES:
        error, seconds = geometric_mean(
            [error_and_time(TTRegressor(), name, 1000, s) for s in range(3)]
        )
        print(f"{name:12} {error:.1e} in {seconds:.1f} s", flush=True)


def many_samples(_):
    for model in TTRegressor(), BayesianTTRegressor():
        for n_samples in 10_000, 100_000:
            tracemalloc.start()
            error, seconds = error_and_time(model, "otl_circuit", n_samples, 0)
            memory = tracemalloc.get_traced_memory()[1] / 1e9
            tracemalloc.stop()
            print(
                f"{model} {n_samples}: {error:.1e} in {seconds:.1f} s and {memory:.2f} GB",
                flush=True,
            )


def pde(_):
    case, levels = Case(karhunen_loeve_pde, 5, 100, 6, 0, slice_density=6), np.linspace(-1, 1, 100)
    error, _, seconds = case.run(TTCompletion(6))
    print(f"TTCompletion(6), {len(case.y)} samples: res_C {error:.1e} in {seconds:.1f} s")
    n = len(case.y) // 10
    model, seconds = timed(TTRegressor().fit, levels[case.X[:n]], case.y[:n])
    print(
        f"TTRegressor, {n} samples: res_C "
        f"{case.error(lambda X: model.predict(levels[X])):.1e} in {seconds:.1f} s"
    )


def pde_solution(parameters, n_points):
    """Of -(a u')' = 1 with u = 0 at both ends, for the coefficient a of `karhunen_loeve_pde`."""
    x = (np.arange(n_points + 1) + 0.5) / (n_points + 1)
    terms = np.arange(1, parameters.shape[1] + 1)
    coefficient = 1 + parameters / (1 + terms) ** 2 @ np.sin(np.pi * np.outer(terms, x))
    plain, weighted = np.cumsum(1 / coefficient, axis=1), np.cumsum(x / coefficient, axis=1)
    return (plain * weighted[:, -1:] / plain[:, -1:] - weighted)[:, :-1] / len(x)


def fields(_):
    X, test = np.random.default_rng(0).uniform(-1, 1, (2, 300, 5))
    for n_points in 1, 1000, 10_000:
        Y, truth = (np.squeeze(pde_solution(each, max(n_points, 999))) for each in (X, test))
        Y, truth = (Y[:, 333], truth[:, 333]) if n_points == 1 else (Y, truth)
        seconds = timed(TTRegressor().fit, X, Y)[1]
        tracemalloc.start()
        error = np.mean(score(TTRegressor().fit(X, Y).predict(test), truth))
        print(
            f"{n_points} outputs: {error:.1e} in {seconds:.1f} s and "
            f"{tracemalloc.get_traced_memory()[1] / 1e9:.2f} GB"
        )
        tracemalloc.stop()


if __name__ == "__main__":
    run_sections(__doc__, {each.__name__: each for each in (thousand, many_samples, pde, fields)})
