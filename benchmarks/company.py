"""Timing a job while other things run on the same cores."""

import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context

import numpy as np
from common import quietly, timed

# Each turn repeats the job for this long, so that the fits of a company overlap.
SECONDS_PER_TURN = 1.0


def turn(make_job, n_threads):
    """Mean seconds of the job that `make_job` returns for this number of threads."""
    job, seconds = make_job(n_threads), []
    while sum(seconds) < SECONDS_PER_TURN:
        seconds.append(timed(quietly, job)[1])
    return np.mean(seconds)


def spin(ready):
    ready.set()
    while True:
        pass


def multiply(ready):
    square = np.ones((1000, 1000))
    while True:
        square @ square
        ready.set()


@contextmanager
def at_once(make_pool, count):
    with make_pool(count) as pool:
        yield lambda *args: np.mean([*pool.map(turn, *zip(*[args] * count))])


@contextmanager
def beside(neighbour):
    context = get_context("spawn")
    process = context.Process(target=neighbour, args=[ready := context.Event()], daemon=True)
    process.start()
    ready.wait()
    try:
        yield turn
    finally:
        process.kill()


processes = partial(ProcessPoolExecutor, mp_context=get_context("spawn"))
COMPANIES = {
    **{f"{n} processes": partial(at_once, processes, n) for n in (2, 3, 4)},
    **{f"{n} threads": partial(at_once, ThreadPoolExecutor, n) for n in (2, 3, 4)},
    "a busy process": partial(beside, spin),
    "threaded BLAS": partial(beside, multiply),
}


def slowdowns(jobs, n_rounds=2):
    """Print each job's time with default threads over that with one, in every company."""
    assert not any(name.startswith(("OMP_", "GOMP_")) for name in os.environ)
    print(f"{'':16}", *(f"{name:>13}" for name in jobs))
    for name, company in COMPANIES.items():
        with company() as run:
            print(f"{name:16}", end="")
            for make_job in jobs.values():
                run(make_job, 1)  # lets every worker import and prepare
                rounds = [[run(make_job, n) for n in (None, 1)] for _ in range(n_rounds)]
                print(f"{np.divide(*np.mean(rounds, axis=0)):14.2f}", end="", flush=True)
            print()
        time.sleep(0.2)
