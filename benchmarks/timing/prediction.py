"""The time of `predict`, beside teneva and beside scikit-learn's Gaussian process."""

from argparse import Namespace
from functools import partial

import numpy as np
import teneva
from common import quietly, side_by_side
from paper_problem import PaperProblem
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from sktt import BayesianTTRegressor, TTCompletion, TTRegressor
from sktt.datasets import domino, sample_simulator


def many_rows_of_a_train(_: Namespace) -> None:
    """Time the evaluation of a train of rank 8 at a million indices."""
    problem = PaperProblem(domino, d=7, n=15, rank=8, seed=0)
    model = TTCompletion(8, alpha=0, n_threads=2).fit(problem.X, problem.y)
    cores = model.tensor_train_.cores
    X = np.random.default_rng(0).integers(15, size=(10**6, 7))
    ours, peer = side_by_side(partial(model.predict, X), partial(teneva.get_many, cores, X))
    print(f"{1 / ours:.1f} M rows/s, teneva {1 / peer:.2f}: {peer / ours:.0f} times")


def beside_a_gaussian_process(_: Namespace) -> None:
    """Time predictions of models that were fitted to 300 rows of 8 columns.

    The last figure of a line is the model's time over that of scikit-learn's Gaussian process.
    """
    runs = sample_simulator("borehole", 300, 0)
    X = runs.data
    y = runs.target
    rng = np.random.default_rng(0)
    indices = rng.integers(6, size=(300, 8))
    # The Bayesian model stacks Gaussian processes with trains from Gibbs chains, which predict more
    # slowly. The processes fit steps badly, so this response makes it use the trains.
    is_high = X[:, :4] > np.median(X[:, :4], axis=0)
    steps = is_high.all(axis=1) + rng.normal(0, 0.02, 300)

    kernel = 1.0 * RBF(4 * X.std(axis=0)) + WhiteKernel(1e-4)
    process = GaussianProcessRegressor(kernel, normalize_y=True, optimizer=None).fit(X, y)
    regressor = TTRegressor().fit(X, y)
    row = X[:2].mean(axis=0, keepdims=True)
    models_and_rows = {
        "TTRegressor": (regressor, row),
        "TTCompletion": (quietly(TTCompletion(3).fit, indices, y), indices[:1]),
        "Bayesian": (BayesianTTRegressor().fit(X, y), row),
        "Bayesian, with steps in y": (quietly(BayesianTTRegressor().fit, X, steps), row),
    }
    for name, (model, its_row) in models_and_rows.items():
        ours, peer = side_by_side(
            partial(model.predict, its_row), partial(process.predict, row), repeats=301
        )
        print(f"{name}, one row: {1e6 * ours:.0f} us, {ours / peer:.2f} times")

    rows = np.resize(X, (10**5, 8))
    ours, peer = side_by_side(
        partial(regressor.predict, rows, return_std=True),
        partial(process.predict, rows, return_std=True),
        repeats=3,
    )
    print(f"TTRegressor, 10^5 rows with return_std: {ours:.2f} s, {ours / peer:.2f} times")
