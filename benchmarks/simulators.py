"""Measure the regressors on smooth simulators, with many samples or with many outputs."""

import argparse
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
from common import error_over_spread, geometric_mean, quietly, run_sections, seconds_of, timed
from paper_problem import PaperProblem

from sktt import BayesianTTRegressor, TTCompletion, TTRegressor
from sktt.datasets import karhunen_loeve_pde, sample_simulator


def error_and_seconds(model: Any, name: str, n_samples: int, seed: int) -> tuple[float, float]:
    """Fit `model` to uniform samples of a simulator, and test it on 5,000 others."""
    training = sample_simulator(name, n_samples, seed)
    test = sample_simulator(name, 5000, 100)
    seconds = seconds_of(quietly, model.fit, training.data, training.target)
    return error_over_spread(model.predict(test.data), test.target), seconds


def traced(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """Call `function`, and return its result and the most gigabytes that it had allocated."""
    tracemalloc.start()
    result = function(*args)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return result, peak_bytes / 1e9


def thousand(_: argparse.Namespace) -> None:
    """Fit each simulator from 1,000 samples, with three seeds."""
    for name in "borehole", "piston", "otl_circuit", "ishigami":
        by_seed = [error_and_seconds(TTRegressor(), name, 1000, seed) for seed in range(3)]
        error, seconds = geometric_mean(by_seed)
        print(f"{name:12} {error:.1e} in {seconds:.1f} s", flush=True)


def many_samples(_: argparse.Namespace) -> None:
    """Show how the time and the memory grow with the number of samples."""
    for model in TTRegressor(), BayesianTTRegressor():
        for n_samples in 10_000, 100_000:
            (error, seconds), memory = traced(error_and_seconds, model, "otl_circuit", n_samples, 0)
            print(f"{model} {n_samples}: {error:.1e} in {seconds:.1f} s and {memory:.2f} GB")


def pde(_: argparse.Namespace) -> None:
    """Compare completing the paper's PDE with a regression on a tenth of the samples."""
    problem = PaperProblem(karhunen_loeve_pde, d=5, n=100, rank=6, seed=0, slice_density=6)
    error, _, seconds = problem.fit(TTCompletion(6))
    print(f"TTCompletion(6), {len(problem.y)} samples: res_C {error:.1e} in {seconds:.1f} s")

    levels = np.linspace(-1, 1, 100)
    n_samples = len(problem.y) // 10
    parameters = levels[problem.X[:n_samples]]
    model, seconds = timed(TTRegressor().fit, parameters, problem.y[:n_samples])
    error = problem.control_error(lambda indices: model.predict(levels[indices]))
    print(f"TTRegressor, {n_samples} samples: res_C {error:.1e} in {seconds:.1f} s")


def pde_solution(parameters: np.ndarray, n_points: int) -> np.ndarray:
    """Solve -(a u')' = 1 with u = 0 at both ends, for the coefficient a of `karhunen_loeve_pde`.

    Integrating once gives u' = (c - x) / a, with the constant c that makes u vanish at the right
    end. The result has the shape (n_samples, n_points), and holds u at evenly spaced inner points.
    """
    midpoints = (np.arange(n_points + 1) + 0.5) / (n_points + 1)
    terms = np.arange(1, parameters.shape[1] + 1)
    amplitudes = parameters / (1 + terms) ** 2
    coefficient = 1 + amplitudes @ np.sin(np.pi * np.outer(terms, midpoints))
    sums_of_1_over_a = np.cumsum(1 / coefficient, axis=1)
    sums_of_x_over_a = np.cumsum(midpoints / coefficient, axis=1)
    constant = sums_of_x_over_a[:, -1:] / sums_of_1_over_a[:, -1:]
    solution = (constant * sums_of_1_over_a - sums_of_x_over_a) / len(midpoints)
    return solution[:, :-1]


def pde_outputs(parameters: np.ndarray, n_outputs: int) -> np.ndarray:
    """Return the solution at this many points. A single one lies a third of the way along."""
    if n_outputs == 1:
        return pde_solution(parameters, 999)[:, 333]
    return pde_solution(parameters, n_outputs)


def fields(_: argparse.Namespace) -> None:
    """Fit the whole solution of the PDE from 300 samples, at more and more points."""
    X, X_test = np.random.default_rng(0).uniform(-1, 1, (2, 300, 5))

    def fit_and_test(Y: np.ndarray, Y_test: np.ndarray) -> float:
        predicted = TTRegressor().fit(X, Y).predict(X_test)
        return np.mean(error_over_spread(predicted, Y_test))

    for n_outputs in 1, 1000, 10_000:
        Y = pde_outputs(X, n_outputs)
        # Tracing the memory slows a fit, so the time comes from another one.
        seconds = seconds_of(TTRegressor().fit, X, Y)
        error, memory = traced(fit_and_test, Y, pde_outputs(X_test, n_outputs))
        print(f"{n_outputs} outputs: {error:.1e} in {seconds:.1f} s and {memory:.2f} GB")


if __name__ == "__main__":
    sections = thousand, many_samples, pde, fields
    parser = argparse.ArgumentParser(description=__doc__)
    run_sections(parser, {section.__name__: section for section in sections})
