"""The time of whole fits: on the paper's tensors, on everyday problems, and by solver."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from common import quietly, seconds_of, side_by_side, timed
from paper_problem import PaperProblem, Tensor

from sktt import BayesianTTRegressor, TTCompletion, TTCompletionCV, TTRegressor
from sktt.datasets import domino, inverse_norm
from timing.problems import noisy_cube, simulator_runs, small_table
from timing.teneva_reference import print_against_teneva


class PaperCase(NamedTuple):
    """One of the paper's tensors, with `d` modes of size `n`, and how it is to be fitted."""

    tensor: Tensor
    d: int
    n: int
    rank: int
    solver: str = "auto"

    def problem(self, seed: int) -> PaperProblem:
        return PaperProblem(self.tensor, self.d, self.n, self.rank, seed)


PAPER_CASES = {
    "domino r=8": PaperCase(domino, d=7, n=15, rank=8),
    "domino r=14": PaperCase(domino, d=7, n=15, rank=14),
    "inverse norm r=5": PaperCase(inverse_norm, d=7, n=12, rank=5),
    "inverse norm r=8": PaperCase(inverse_norm, d=7, n=12, rank=8),
    "inverse norm d=55": PaperCase(inverse_norm, d=55, n=8, rank=3),
    "domino r=8, ADF": PaperCase(domino, d=7, n=15, rank=8, solver="adf"),
    "domino r=8, ALS": PaperCase(domino, d=7, n=15, rank=8, solver="als"),
}
# ADF and ALS have the paper's thresholds, and "auto" has that of ALS.
_EPS_STOP = {"adf": 5e-4, "als": 15e-4, "auto": 15e-4}
# The solvers that "auto" is compared with, and the iterations that each may spend on one rank.
_MAX_ITER = {"adf": 100, "als": 40, "gauss-newton": 20}


def _fit_at_given_rank(case: PaperCase, seed: int) -> tuple[float, float, float]:
    eps_stop = _EPS_STOP[case.solver]
    model = TTCompletion(case.rank, solver=case.solver, alpha=0, eps_stop=eps_stop, n_threads=2)
    figures = case.problem(seed).fit(model)
    return figures.seconds, figures.res_c, figures.res_p


def _fit_with_defaults(case: PaperCase, seed: int) -> tuple[float, float, float]:
    figures = case.problem(seed).fit(TTCompletion())
    return figures.seconds, figures.res_c, figures.res_p


def paper_cases(_: Namespace) -> None:
    """Time the paper's cases at their ranks, and the defaults on the samples of the first."""
    jobs = {name: partial(_fit_at_given_rank, case) for name, case in PAPER_CASES.items()}
    first_case = PAPER_CASES["domino r=8"]
    jobs["the samples of domino r=8, defaults"] = partial(_fit_with_defaults, first_case)
    print("After the time come res_C and res_P.")
    print_against_teneva(jobs)


def _fit_on_two_threads_and_one(
    estimator: type, make_data: Callable[[int], tuple[Any, Any]], seed: int
) -> np.ndarray:
    X, y = make_data(seed)
    on_two = partial(quietly, estimator(n_threads=2).fit, X, y)
    on_one = partial(quietly, estimator(n_threads=1).fit, X, y)
    return side_by_side(on_two, on_one, repeats=3)


def _fit_and_suggest(seed: int) -> list[float]:
    """Time one round of an optimisation: a fit to a small table, and the next five settings."""
    table, response = small_table(seed)
    model, fit_seconds = timed(quietly, BayesianTTRegressor().fit, table, response)
    return [fit_seconds + seconds_of(model.suggest, 5, goal="max", exclude=table)]


def _time_prediction(model: Any, X: Any, repeats: int, _seed: int) -> np.ndarray:
    """Return the median seconds of `predict` as an array of one.

    `print_against_teneva` passes a seed to every job, and expects a sequence of figures back.
    """
    return side_by_side(partial(model.predict, X), repeats=repeats)


def everyday_cases(_: Namespace) -> None:
    """Time the defaults of each estimator on small problems, and the regressors' predictions."""
    borehole = partial(simulator_runs, "borehole")
    otl_circuit = partial(simulator_runs, "otl_circuit")
    fits = [
        (TTCompletion, "400 noisy entries", noisy_cube),
        (TTCompletionCV, "400 noisy entries", noisy_cube),
        (TTRegressor, "borehole", borehole),
        (TTRegressor, "OTL circuit", otl_circuit),
        (BayesianTTRegressor, "50 rows", small_table),
    ]
    jobs = {}
    for estimator, data_name, make_data in fits:
        name = f"{estimator.__name__}, {data_name}"
        jobs[name] = partial(_fit_on_two_threads_and_one, estimator, make_data)
    jobs["the same, and suggest"] = _fit_and_suggest

    X, y = borehole(0)
    regressor = TTRegressor().fit(X, y)
    many_rows = np.tile(X, (1000, 1))
    jobs["TTRegressor.predict, 10^6 rows"] = partial(_time_prediction, regressor, many_rows, 3)
    jobs["TTRegressor.predict, one row"] = partial(_time_prediction, regressor, X[:1], 99)
    table, response = small_table(0)
    bayesian = quietly(BayesianTTRegressor().fit, table, response)
    jobs["BayesianTTRegressor.predict, one row"] = partial(
        _time_prediction, bayesian, table[:1], 99
    )

    print("After the time of a fit come its seconds on one thread.")
    print_against_teneva(jobs)


def _seconds_until(history: dict[str, np.ndarray], is_reached: np.ndarray) -> float:
    """Return the time of the first sweep that `is_reached` marks, or infinity if there is none."""
    return history["seconds"][is_reached].min(initial=np.inf)


def automatic_solver_beside_the_others(_: Namespace) -> None:
    """Time each solver until it is within 5% of the final residual of ``solver="auto"``.

    The last figure of a line is the time of "auto" over that of the fastest other solver. Only
    "auto" must also have reached the final rank, so the comparison does not favour it. A solver
    that ends above the goal, as it may when `_MAX_ITER` cuts it off, gets an infinite time.
    """
    for name, case in PAPER_CASES.items():
        if case.solver != "auto":
            continue
        problem = case.problem(seed=0)
        history = TTCompletion(case.rank, alpha=0).fit(problem.X, problem.y).history_
        goal = 1.05 * history["residual"][-1]
        is_reached = (history["residual"] <= goal) & (history["rank"] == case.rank)
        auto_seconds = _seconds_until(history, is_reached)

        seconds = {}
        for solver, max_iter in _MAX_ITER.items():
            model = TTCompletion(case.rank, solver=solver, alpha=0, max_iter=max_iter)
            problem.fit(model)
            seconds[solver] = _seconds_until(model.history_, model.history_["residual"] <= goal)

        ratio = auto_seconds / min(seconds.values())
        others = ", ".join(f"{solver} {seconds[solver]:.2f}" for solver in seconds)
        print(f"{name:18} auto {auto_seconds:.2f} s; {others}: {ratio:.2f}")
