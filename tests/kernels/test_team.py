"""The governor on a made-up clock, and the division of a loop's tasks among its threads."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sktt import TTCompletion
from sktt._kernels import dispatch, team
from sktt._kernels.team import Governor, count_tasks_by_thread
from sktt.datasets import domino, sample_slices

# The seconds that a simulated loop takes on one thread.
LOOP_SECONDS = 1e-4
# The seconds for which a simulated loop waits if one of its threads has no core.
TIME_SLICE = 4e-3


def simulate_loops(n_loops, n_threads, free_cores, governor=None, start_time=0.0):
    """Return the seconds that `n_loops` loops take under a governor, by default a new one.

    ``free_cores(loop)`` is the number of cores that are free during that loop. A loop is shared
    perfectly among its threads, and waits for a time slice if one of them has no core.
    """
    if governor is None:
        governor = Governor()
    time = start_time
    for loop in range(n_loops):
        team_size = governor.allowed_size(n_threads, time)
        seconds = LOOP_SECONDS / team_size
        if team_size > free_cores(loop):
            seconds += TIME_SLICE
        time += seconds
        if team_size > 1:
            governor.record_gain(team_size, LOOP_SECONDS - seconds, time)
    return time - start_time


@pytest.mark.parametrize("n_threads", [2, 8, 64])
def test_an_idle_machine_keeps_its_threads_through_an_interruption(n_threads):
    def free_cores(loop):
        is_interrupted = loop % 1000 == 999
        return 1 if is_interrupted else 64

    seconds = simulate_loops(5000, n_threads, free_cores)
    assert seconds == pytest.approx(5000 * LOOP_SECONDS / n_threads + 5 * TIME_SLICE)


@pytest.mark.parametrize("n_threads", [2, 8])
@pytest.mark.parametrize("n_loops, max_slowdown", [(1500, 1.2), (100_000, 1.02)])
def test_a_busy_machine_costs_little_more_than_one_thread(n_threads, n_loops, max_slowdown):
    seconds = simulate_loops(n_loops, n_threads, free_cores=lambda _: 1)
    assert seconds < max_slowdown * n_loops * LOOP_SECONDS


def test_one_busy_core_of_many_leaves_half_of_the_threads():
    seconds = simulate_loops(100_000, 16, free_cores=lambda _: 15)
    assert seconds < 1.05 * 100_000 * LOOP_SECONDS / 8


def test_threads_come_back_within_a_second_of_the_load():
    governor = Governor()
    end_of_load = simulate_loops(100_000, 2, free_cores=lambda _: 1, governor=governor)
    seconds = simulate_loops(
        100, 2, free_cores=lambda _: 2, governor=governor, start_time=end_of_load + 1
    )
    assert seconds == pytest.approx(100 * LOOP_SECONDS / 2)


@pytest.fixture
def process_governor():
    """The governor that real loops obey, which is reset before and after the test."""
    team.governor.__init__()
    yield team.governor
    team.governor.__init__()


@given(n_tasks=st.integers(0, 500), n_threads=st.integers(1, 5))
def test_every_task_is_done_once(process_governor, n_tasks, n_threads):
    process_governor.__init__()  # The fixture runs only once for all examples.
    counts = count_tasks_by_thread(n_tasks, n_threads)
    assert len(counts) == max(1, min(n_tasks, n_threads))
    assert_array_equal(counts.sum(axis=0), np.ones(n_tasks))


def test_loops_obey_the_governor_and_results_do_not_change(process_governor):
    X = sample_slices((12,) * 6, 6, 10, random_state=0)
    unrestricted = TTCompletion(6, n_threads=3).fit(X, domino(X)).predict(X)

    # A loss at the end of time limits all teams to one thread, and no trial is ever due.
    process_governor.record_gain(team_size=2, gain=-1.0, time=np.inf)
    assert len(count_tasks_by_thread(100, 3)) == 1
    restricted = TTCompletion(6, n_threads=3).fit(X, domino(X)).predict(X)
    assert_array_equal(restricted, unrestricted)


@pytest.mark.skipif(not dispatch.OPENMP_VERSION, reason="needs threads")
def test_loops_report_to_the_governor(process_governor):
    """Empty loops gain nothing on any machine, so that their account must run into debt."""
    team_sizes = [len(count_tasks_by_thread(4, 4)) for _ in range(5000)]
    assert min(team_sizes) < 4
