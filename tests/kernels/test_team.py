"""The governor on a made-up clock, and the division of a loop's tasks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sktt import TTCompletion
from sktt._kernels import dispatch
from sktt._kernels.team import Governor, governor, who_does
from sktt.datasets import domino, sample_slices

LOOP, TIME_SLICE = 1e-4, 4e-3


def seconds_for(n_loops, n_threads, free_cores, governor=None, start=0.0):
    """Each loop is shared perfectly, and waits for a time slice if a thread has no core."""
    governor, time = governor or Governor(), start
    for number in range(n_loops):
        size = governor.allow(n_threads, time)
        seconds = LOOP / size + TIME_SLICE * (size > free_cores(number))
        time += seconds
        if size > 1:
            governor.book(size, LOOP - seconds, time)
    return time - start


@pytest.mark.parametrize("n_threads", [2, 8, 64])
def test_an_idle_machine_keeps_its_threads_through_an_interruption(n_threads):
    seconds = seconds_for(5000, n_threads, lambda number: 1 if number % 1000 == 999 else 64)
    assert seconds == pytest.approx(5000 * LOOP / n_threads + 5 * TIME_SLICE)


@pytest.mark.parametrize("n_threads", [2, 8])
@pytest.mark.parametrize("n_loops, most", [(1500, 1.2), (100_000, 1.02)])
def test_a_busy_machine_costs_little_more_than_one_thread(n_threads, n_loops, most):
    assert seconds_for(n_loops, n_threads, lambda _: 1) < most * n_loops * LOOP


def test_one_busy_core_of_many_leaves_half_of_the_threads():
    assert seconds_for(100_000, 16, lambda _: 15) < 1.05 * 100_000 * LOOP / 8


def test_threads_come_back_within_a_second_of_the_load():
    own = Governor()
    busy = seconds_for(100_000, 2, lambda _: 1, own)
    assert seconds_for(100, 2, lambda _: 2, own, busy + 1) == pytest.approx(100 * LOOP / 2)


@pytest.fixture
def own_governor():
    governor.__init__()
    yield governor
    governor.__init__()


@given(n_tasks=st.integers(0, 500), n_threads=st.integers(1, 5))
def test_every_task_is_done_once(own_governor, n_tasks, n_threads):
    own_governor.__init__()
    counts = who_does(n_tasks, n_threads)
    assert len(counts) == max(1, min(n_tasks, n_threads))
    assert_array_equal(counts.sum(axis=0), np.ones(n_tasks))


def test_loops_obey_the_governor_and_results_do_not_change(own_governor):
    X = sample_slices((12,) * 6, 6, 10, random_state=0)
    free = TTCompletion(6, n_threads=3).fit(X, domino(X)).predict(X)
    own_governor.book(2, -1.0, np.inf)
    assert len(who_does(100, 3)) == 1
    assert_array_equal(TTCompletion(6, n_threads=3).fit(X, domino(X)).predict(X), free)


@pytest.mark.skipif(not dispatch.OPENMP_VERSION, reason="needs threads")
def test_loops_report_to_the_governor(own_governor):
    """Empty loops gain nothing on any machine, so that their account must run into debt."""
    assert min(len(who_does(4, 4)) for _ in range(5000)) < 4
