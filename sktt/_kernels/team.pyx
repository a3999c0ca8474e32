"""Parallel loops that give way on a busy machine.

Every loop of the kernels has this form, in which `claim` hands out the tasks 0, 1, 2, ...:

    form(&team, n_tasks, n_threads)
    with nogil, parallel(num_threads=team.size):
        task = -1
        while claim(&team, &task):
            ...

A thread takes its own run of the tasks first, whose data its cache has from the loop before, and
then helps the others. No result may depend on who does a task.

OpenMP's threads spin while they wait. So once one of them loses its core to another program, each
of a fit's thousands of short loops costs a time slice. Hence every loop is timed, and a `Governor`
shrinks the teams while they lose more than they gain.
"""

cimport cython
from cython.parallel cimport parallel, threadid

import numpy as np


cdef extern from "team.h" nogil:
    """
    #include <time.h>
    #ifdef _OPENMP
    #include <omp.h>
    #else
    #define omp_get_num_threads() 1
    #endif
    static inline double sktt_seconds(clockid_t clock) {
        struct timespec time;
        clock_gettime(clock, &time);
        return time.tv_sec + 1e-9 * time.tv_nsec;
    }
    #define sktt_now() sktt_seconds(CLOCK_MONOTONIC)
    #define sktt_time_on_core() sktt_seconds(CLOCK_THREAD_CPUTIME_ID)
    #define sktt_take(counter) __atomic_fetch_add(counter, 1, __ATOMIC_RELAXED)
    #define sktt_count(counter) __atomic_add_fetch(counter, 1, __ATOMIC_ACQ_REL)
    #define sktt_try_lock(flag) (!__atomic_test_and_set(flag, __ATOMIC_ACQUIRE))
    #define sktt_unlock(flag) __atomic_clear(flag, __ATOMIC_RELEASE)
    """
    double now "sktt_now"()
    double time_on_core "sktt_time_on_core"()
    Py_ssize_t take "sktt_take"(Py_ssize_t *)
    int count "sktt_count"(int *)
    bint try_lock "sktt_try_lock"(char *)
    void unlock "sktt_unlock"(char *)
    int omp_get_num_threads()

# All in seconds. What a team may lose before it has gained anything. It covers the waking of its
# threads, but not one time slice of 4 ms.
cdef double ADVANCE = 0.004
# Gains are saved up to a few time slices, which carry an idle machine over a passing interruption.
cdef double MOST_SAVED = 0.03
# A trial that fails costs one or two time slices, so a tenth of the first wait and 1% of the last.
cdef double FIRST_WAIT = 0.06, LONGEST_WAIT = 1.0


@cython.final
cdef class Governor:
    """Keeps an account of what threads gain. In debt it halves the teams, and later tries again.

    The wait doubles with each trial that fails, as in a network's exponential backoff.
    """

    cdef readonly int limit
    cdef double balance, wait, next_trial
    cdef bint is_on_trial
    cdef char is_locked

    def __init__(self):
        self.limit, self.balance, self.wait = SKTT_MOST_THREADS, ADVANCE, FIRST_WAIT
        self.next_trial, self.is_on_trial, self.is_locked = 0.0, False, False

    cdef int _allow(self, int wanted, double time) noexcept nogil:
        if wanted > self.limit and time >= self.next_trial:
            self.limit, self.next_trial = 2 * self.limit, time + self.wait
            self.balance, self.is_on_trial = ADVANCE, True
        return min(wanted, self.limit)

    cdef void _book(self, int size, double gain, double time) noexcept nogil:
        self.balance += gain
        if self.balance >= MOST_SAVED:
            self.balance = MOST_SAVED
            if self.is_on_trial:
                self.wait, self.next_trial, self.is_on_trial = FIRST_WAIT, time, False
        elif self.balance < 0:
            self.limit, self.balance = max(1, min(size, self.limit) // 2), ADVANCE
            self.next_trial, self.wait = time + self.wait, min(2 * self.wait, LONGEST_WAIT)
            self.is_on_trial = False

    def allow(self, int wanted, double time):
        """Return the size of a team that would like to have `wanted` threads at this time."""
        return self._allow(wanted, time)

    def book(self, int size, double gain, double time):
        """Note the seconds that a team of this size has gained over one thread."""
        self._book(size, gain, time)


cdef Governor _governor = Governor()
#: That of this process. Nobody waits for its lock: a loop that finds it taken runs on one thread.
governor = _governor


cdef void form(Team *team, Py_ssize_t n_tasks, int n_threads) noexcept nogil:
    """Decide the team's size, which is at most `n_threads`, and divide the tasks."""
    cdef int thread
    team.size, team.n_done = 1, 0
    if min(n_threads, n_tasks) > 1 and try_lock(&_governor.is_locked):
        team.start = now()
        team.size = _governor._allow(min(n_threads, n_tasks, SKTT_MOST_THREADS), team.start)
        unlock(&_governor.is_locked)
    for thread in range(team.size):
        team.members[thread].next = n_tasks * thread // team.size
        team.members[thread].end = n_tasks * (thread + 1) // team.size
        team.members[thread].helped = 0


cdef void _settle(Team *team, int n_present, double time) noexcept nogil:
    """Book the gain over one thread. Time off a core counts again: the other program lost too."""
    cdef double busy = 0.0, kept_off = 0.0
    cdef int thread
    for thread in range(n_present):
        busy += team.members[thread].busy
        kept_off = max(kept_off, team.members[thread].kept_off)
    if try_lock(&_governor.is_locked):
        _governor._book(team.size, busy - (time - team.start) - kept_off, time)
        unlock(&_governor.is_locked)


cdef bint claim(Team *team, Py_ssize_t *task) noexcept nogil:
    """Replace `task`, which is -1 at a thread's first call, by its next; False if none is left."""
    if team.size == 1:
        task[0] += 1
        return task[0] < team.members[0].end
    cdef int thread = threadid()
    cdef Member *own = &team.members[thread]
    cdef Member *owner
    if task[0] < 0:
        own.busy = -time_on_core()
    while own.helped < team.size:
        owner = &team.members[(thread + own.helped) % team.size]
        task[0] = take(&owner.next)
        if task[0] < owner.end:
            return True
        own.helped += 1
    own.busy += time_on_core()
    cdef double time = now()
    own.kept_off = time - team.start - own.busy
    if count(&team.n_done) == omp_get_num_threads():
        _settle(team, omp_get_num_threads(), time)
    return False


def who_does(Py_ssize_t n_tasks, int n_threads):
    """Run an empty loop; return how often each thread did each task, (team size, n_tasks)."""
    cdef Team team
    cdef Py_ssize_t task
    form(&team, n_tasks, n_threads)
    result = np.zeros((team.size, n_tasks), np.intc)
    cdef int[:, ::1] counts = result
    with nogil, parallel(num_threads=team.size):
        task = -1
        while claim(&team, &task):
            counts[threadid(), task] += 1
    return result
