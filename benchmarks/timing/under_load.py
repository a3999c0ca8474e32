"""How much the default threads lose against one thread while other things use the same cores.

OpenMP's threads spin while they wait for each other, so a careless parallel loop can become many
times slower on a busy machine. A figure near 1 means that sktt gives way as it should.
"""

import os
import threading
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from multiprocessing import get_context
from multiprocessing.synchronize import Event
from typing import Any

import numpy as np
from common import quietly, seconds_of
from paper_problem import PaperProblem

from sktt import BayesianTTRegressor, TTCompletion, TTCompletionCV, TTRegressor, complete
from sktt.datasets import domino
from timing.problems import simulator_runs

_JOBS = "TTCompletion", "CV", "TTRegressor", "Bayesian", "complete", "predict"
# A job is repeated for this long, so that the copies of it that run at once overlap.
_SECONDS_PER_TURN = 1.0
_N_ROUNDS = 2

#: A timer takes a job's name and `n_threads`, and returns the job's mean seconds under some load.
Timer = Callable[[str, int | None], float]


@cache
def _prepared_job(name: str, n_threads: int | None, _thread_id: int) -> Callable[[], Any]:
    """Return the call to be timed. It is made once for each thread, so that none shares a model."""
    if name == "complete":
        is_known = np.random.default_rng(0).random((30, 30, 30)) < 0.3
        array = np.full(is_known.shape, np.nan)
        array[is_known] = domino(np.argwhere(is_known))
        return partial(complete, array, n_threads=n_threads)
    if name == "TTRegressor":
        return partial(TTRegressor(n_threads=n_threads).fit, *simulator_runs("borehole", 0))

    problem = PaperProblem(domino, d=7, n=15, rank=8, seed=0)
    if name == "CV":
        search = TTCompletionCV([6, 8], cv=2, alpha=0, n_threads=n_threads)
        return partial(search.fit, problem.X, problem.y)
    if name == "Bayesian":
        bayesian = BayesianTTRegressor(n_iter=20, n_threads=n_threads)
        # Every 67th row gives about 1,000 samples.
        return partial(bayesian.fit, problem.X[::67], problem.y[::67])
    model = TTCompletion(8, alpha=0, n_threads=n_threads)
    if name == "predict":
        return partial(model.fit(problem.X, problem.y).predict, problem.X[:20_000])
    return partial(model.fit, problem.X, problem.y)


def _mean_seconds(name: str, n_threads: int | None) -> float:
    """Repeat a job for one turn, and return its mean seconds."""
    job = _prepared_job(name, n_threads, threading.get_ident())
    seconds = []
    while sum(seconds) < _SECONDS_PER_TURN:
        seconds.append(seconds_of(quietly, job))
    return np.mean(seconds)


@contextmanager
def _copies_at_once(make_pool: Callable[[int], Executor], n_copies: int) -> Iterator[Timer]:
    """Yield a timer under which the load is further copies of the same job."""
    with make_pool(n_copies) as pool:

        def timer(name: str, n_threads: int | None) -> float:
            futures = [pool.submit(_mean_seconds, name, n_threads) for _ in range(n_copies)]
            return np.mean([future.result() for future in futures])

        yield timer


def _spin(is_running: Event) -> None:
    is_running.set()
    while True:
        pass


def _multiply_matrices(is_running: Event) -> None:
    """Keep the threads of BLAS busy for ever, and signal once the first product is done."""
    square = np.ones((1000, 1000))
    while True:
        square @ square
        is_running.set()


@contextmanager
def _beside(endless_loop: Callable[[Event], None]) -> Iterator[Timer]:
    """Yield a timer under which the load is another process that runs `endless_loop`."""
    context = get_context("spawn")
    is_running = context.Event()
    process = context.Process(target=endless_loop, args=[is_running], daemon=True)
    process.start()
    is_running.wait()
    try:
        yield _mean_seconds
    finally:
        process.kill()


def _loads() -> Iterator[tuple[str, AbstractContextManager[Timer]]]:
    """Yield the name of each load, and a context within which that load runs."""
    process_pool = partial(ProcessPoolExecutor, mp_context=get_context("spawn"))
    for n_copies in 2, 3, 4:
        yield f"{n_copies} processes", _copies_at_once(process_pool, n_copies)
    for n_copies in 2, 3, 4:
        yield f"{n_copies} threads", _copies_at_once(ThreadPoolExecutor, n_copies)
    yield "a busy process", _beside(_spin)
    yield "threaded BLAS", _beside(_multiply_matrices)


def _slowdown(timer: Timer, job: str) -> float:
    """Return a job's time with the default threads over that with one."""
    timer(job, 1)  # This lets every worker import sktt and prepare the job.
    with_default = []
    with_one = []
    for _ in range(_N_ROUNDS):
        with_default.append(timer(job, None))
        with_one.append(timer(job, 1))
    return np.mean(with_default) / np.mean(with_one)


def slowdowns(_: Namespace) -> None:
    """Print a table of slowdowns, with a row for each load and a column for each job."""
    if any(variable.startswith(("OMP_", "GOMP_")) for variable in os.environ):
        raise SystemExit("This section measures OpenMP's defaults. Unset OMP_* and GOMP_*.")
    print(f"{'':16}", *(f"{job:>13}" for job in _JOBS))
    for name, load in _loads():
        with load as timer:
            print(f"{name:16}", end="")
            for job in _JOBS:
                print(f"{_slowdown(timer, job):14.2f}", end="", flush=True)
            print()
        time.sleep(0.2)
