"""The time of a single ADF sweep, beside what the machine can compute and read in that time."""

import time
from argparse import Namespace

import numpy as np
from common import side_by_side
from threadpoolctl import threadpool_limits

from sktt._completion.job import prepare_job
from sktt._completion.options import CompletionOptions
from sktt._completion.reading import read_input
from sktt._completion.solvers.adf import ADF
from sktt._completion.solvers.penalty import Penalty
from sktt._completion.solvers.sweeps import Sweeps, sweep_order
from sktt._kernels import dispatch
from sktt._kernels.layout import split_modes
from sktt.datasets import random_tensor_train
from timing.problems import uniform_domino_samples
from timing.threads import DGEMM_SIZE, dgemm_on

# As many as the paper takes of the domino tensor at rank 14.
_N_SAMPLES = 205_800
_MODE_SIZE = 15


def seconds_per_adf_sweep(X: np.ndarray, y: np.ndarray, rank: int) -> float:
    """Time one sweep from a random train of this rank, without the climb from rank 1."""
    options = CompletionOptions(rank=rank, n_threads=2)
    problem = prepare_job(read_input(X, y, None, options), options).problem
    cores = random_tensor_train(problem.shape, rank, random_state=0).cores
    # The cores' entries are uniform with a variance of 1/12. Scaling that to 1/rank keeps the
    # entries of a long train near 1, and so away from underflow.
    cores = [core * (12 / rank) ** 0.5 for core in cores]
    sweeps = Sweeps(problem, cores, sweep_order("symmetric", X.shape[1]), ADF("slice"), Penalty())
    (seconds,) = side_by_side(sweeps.step)
    return seconds


def _machine_limits() -> tuple[float, float]:
    """Return the operations per second of dgemm and the bytes read per second, on two threads."""
    long_vector = np.ones(2**26)
    with threadpool_limits(2):
        gemm_seconds, dot_seconds = side_by_side(dgemm_on(2), lambda: long_vector @ long_vector)
    return 2 * DGEMM_SIZE**3 / gemm_seconds, long_vector.nbytes / dot_seconds


def _work_of_a_sweep(d: int, rank: int) -> tuple[int, int]:
    """Return the useful operations of a sweep, and the fewest bytes that it must read.

    Both are estimates. The head and the tail are the first and the last few modes, whose cores see
    only sums over samples. The inner cores between them visit each sample. A table holds the left
    or the right products at one bond, and a sample finds its own there by a row number.
    ``sktt/_kernels/layout.py`` has the details.
    """
    first_inner, first_of_tail = split_modes((_MODE_SIZE,) * d, _N_SAMPLES)
    n_inner = first_of_tail - first_inner
    # Per sample, an inner core takes three products with its slice and, on average, two more to
    # move a table on. Summing the samples for the head and for the tail counts as two in all.
    # The cores of head and tail visit no sample, and are left out.
    operations = 2 * rank**2 * _N_SAMPLES * (5 * n_inner + 2)
    # Each pass reads two row numbers of 4 bytes per sample. The count allows three passes for each
    # inner core and four more, and eight rows of `rank` doubles for each bond between inner cores.
    traffic = _N_SAMPLES * (24 * n_inner + 32 + (n_inner - 1) * 8 * 8 * rank)
    return operations, traffic


def vector_paths_beside_the_machines_limits(_: Namespace) -> None:
    """Time a sweep on each vector path, for a train with one inner core and one with many.

    A vector path is the kernels as compiled for one instruction set, such as AVX2.
    """
    flop_rate, bandwidth = _machine_limits()
    print(f"2 threads: dgemm {flop_rate / 1e9:.0f} GFLOP/s, reading {bandwidth / 1e9:.1f} GB/s")
    time.sleep(1)  # This lets the threads of BLAS go to sleep.
    for d, rank in (7, 14), (30, 8):
        X, y = uniform_domino_samples(_N_SAMPLES, d, _MODE_SIZE)
        operations, traffic = _work_of_a_sweep(d, rank)
        for name in dispatch.vector_paths():
            dispatch.use_vector_path(name)
            seconds = seconds_per_adf_sweep(X, y, rank)
            print(
                f"d={d:2} r={rank:2} {name:8} {1e3 * seconds:6.1f} ms per ADF sweep: "
                f"{operations / seconds / flop_rate:4.0%} of dgemm, "
                f"{traffic / seconds / bandwidth:4.0%} of the bandwidth"
            )
