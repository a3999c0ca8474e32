"""What a second thread gains, beside what it gains in BLAS."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from common import side_by_side
from paper_problem import PaperProblem
from sklearn.model_selection import GridSearchCV
from threadpoolctl import ThreadpoolController

from sktt import TTCompletion
from sktt.datasets import domino
from timing.problems import uniform_domino_samples

#: The order of the square matrices whose product shows what the machine can do.
DGEMM_SIZE = 2000


def dgemm_on(n_threads: int) -> Callable[[], Any]:
    """Return a matrix product to be timed, with its allocations and the search for BLAS done."""
    square, product = np.ones((2, DGEMM_SIZE, DGEMM_SIZE))
    with_limit = ThreadpoolController().wrap(limits=n_threads)
    return with_limit(partial(np.matmul, square, square, out=product))


def _print_gain(name: str, X: np.ndarray, y: np.ndarray, repeats: int, **parameters: Any) -> None:
    on_one = partial(TTCompletion(alpha=0, n_threads=1, **parameters).fit, X, y)
    on_two = partial(TTCompletion(alpha=0, n_threads=2, **parameters).fit, X, y)
    one, two = side_by_side(on_one, on_two, repeats=repeats)
    print(f"{name:18} 1 thread {one:.4f} s, 2 threads {two:.4f} s: {one / two:.2f} times")


def _grid_search_on_two_workers(problem: PaperProblem, n_threads: int | None) -> None:
    model = TTCompletion(alpha=0, n_threads=n_threads)
    GridSearchCV(model, {"rank": [6, 8]}, n_jobs=2, refit=False).fit(problem.X, problem.y)


def gain_from_a_second_thread(_: Namespace) -> None:
    """Time fits on one thread and on two, and a grid search whose workers share the cores.

    The first fit has much work to share out. The second has only two slices per core, so the work
    within a slice must be shared too. The third is so small that it shows the threads' overhead.
    The grid search shows whether the default threads cost time when the workers fill the cores.
    """
    large = PaperProblem(domino, d=7, n=15, rank=14, seed=0)
    _print_gain("domino r=14", large.X, large.y, repeats=5, rank=14)
    X, y = uniform_domino_samples(200_000, d=40, n=2)
    _print_gain("mode size 2, d=40", X, y, repeats=5, rank=4, solver="adf", eps_stop=0.1)
    X, y = uniform_domino_samples(100, d=4, n=4)
    _print_gain("100 samples", X, y, repeats=101, rank=2)

    one, two = side_by_side(dgemm_on(1), dgemm_on(2), repeats=9)
    print(f"dgemm, for what a second thread gives on this machine: {one / two:.2f} times")

    problem = PaperProblem(domino, d=7, n=15, rank=8, seed=0)
    default, single = side_by_side(
        partial(_grid_search_on_two_workers, problem, n_threads=None),
        partial(_grid_search_on_two_workers, problem, n_threads=1),
        repeats=3,
    )
    print(f"GridSearchCV(n_jobs=2): default threads {default:.2f} s, one each {single:.2f} s")
