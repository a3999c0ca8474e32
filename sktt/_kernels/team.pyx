"""Parallel loops that give way on a busy machine.

A *team* is the threads of one loop. Every parallel loop of the kernels has this form, in which
`claim_task` hands out each of the tasks 0, 1, ..., n_tasks - 1 once:

    form_team(&team, n_tasks, n_threads)
    with nogil, parallel(num_threads=team.size):
        task = -1
        while claim_task(&team, &task):
            ...

Each thread owns a stretch of consecutive tasks. It does these first, since its cache has their data
from the loop before, and then helps the others. No result may depend on which thread does a task.

OpenMP's threads spin while they wait for each other. So once one of them loses its core to another
program, each of a fit's thousands of short loops costs a time slice of the operating system. Hence
every loop is timed, and a `Governor` shrinks the teams while they lose more time than they gain.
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
    #define sktt_wall_time() sktt_seconds(CLOCK_MONOTONIC)
    #define sktt_thread_cpu_time() sktt_seconds(CLOCK_THREAD_CPUTIME_ID)
    #define sktt_fetch_and_increment(counter) __atomic_fetch_add(counter, 1, __ATOMIC_RELAXED)
    #define sktt_increment_and_fetch(counter) __atomic_add_fetch(counter, 1, __ATOMIC_ACQ_REL)
    #define sktt_try_lock(flag) (!__atomic_test_and_set(flag, __ATOMIC_ACQUIRE))
    #define sktt_unlock(flag) __atomic_clear(flag, __ATOMIC_RELEASE)
    """
    # Both clocks count seconds. The second runs only while the calling thread is on a core.
    double wall_time "sktt_wall_time"()
    double thread_cpu_time "sktt_thread_cpu_time"()
    # Both add 1 atomically. The first returns the old value. The second returns the new one, and
    # lets the caller see all that other threads wrote before they incremented the counter.
    Py_ssize_t fetch_and_increment "sktt_fetch_and_increment"(Py_ssize_t *counter)
    int increment_and_fetch "sktt_increment_and_fetch"(int *counter)
    # `try_lock` never waits: it returns whether it got the lock.
    bint try_lock "sktt_try_lock"(char *flag)
    void unlock "sktt_unlock"(char *flag)
    int omp_get_num_threads()

# The seconds that teams may lose before they have gained anything. This covers the waking of their
# threads. A thread that also loses a time slice of 4 ms puts the account into debt.
cdef double _OPENING_BALANCE = 0.004
# The seconds of gain that can be saved up. These few time slices carry an idle machine over a
# passing interruption, while a lasting load still uses them up soon.
cdef double _MAX_BALANCE = 0.03
# The seconds from shrinking the teams to the first trial of larger ones. A trial that fails costs
# one or two time slices, which is a tenth of this.
cdef double _FIRST_WAIT = 0.06
# The longest wait between trials, in seconds. Failed trials then cost 1% of the time, and the
# threads are back within a second once the load has gone.
cdef double _MAX_WAIT = 1.0


@cython.final
cdef class Governor:
    """Limits the size of teams, by an account of the seconds that they gain over one thread.

    When the account runs into debt, the limit is halved. After a wait it is doubled again, on
    trial. The trial succeeds if the balance reaches its maximum, and fails if it runs into debt.
    The wait doubles with each failure, as in the exponential backoff of a network.

    All times are in seconds on one clock, which the caller reads, so that tests can make it up.
    """

    # The largest team that is allowed at present.
    cdef readonly int limit
    # The seconds that teams may still lose before the limit is halved.
    cdef double balance
    # The seconds that will lie between the next change of the limit and the trial after it.
    cdef double wait
    # The time from which the limit may be doubled.
    cdef double next_trial_time
    # Whether the limit was doubled, and has neither proved itself nor failed since.
    cdef bint is_on_trial
    # The flag of `try_lock` and `unlock`, which guards all other fields.
    cdef char lock

    def __init__(self):
        self.limit = SKTT_MAX_THREADS
        self.balance = _OPENING_BALANCE
        self.wait = _FIRST_WAIT
        self.next_trial_time = 0.0
        self.is_on_trial = False
        self.lock = 0

    def allowed_size(self, int wanted_size, double time):
        """Return the size that a team may have at this time. Asking for more may start a trial."""
        return self._allowed_size(wanted_size, time)

    def record_gain(self, int team_size, double gain, double time):
        """Enter the seconds that a team has gained over one thread. A loss is negative."""
        self._record_gain(team_size, gain, time)

    cdef int _allowed_size(self, int wanted_size, double time) noexcept nogil:
        """Do `allowed_size` without the GIL."""
        if wanted_size > self.limit and time >= self.next_trial_time:
            self._start_trial(time)
        return min(wanted_size, self.limit)

    cdef void _record_gain(self, int team_size, double gain, double time) noexcept nogil:
        """Do `record_gain` without the GIL."""
        self.balance += gain
        if self.balance >= _MAX_BALANCE:
            self.balance = _MAX_BALANCE
            if self.is_on_trial:
                self._pass_trial(time)
        elif self.balance < 0:
            self._back_off(team_size, time)

    cdef void _start_trial(self, double time) noexcept nogil:
        """Double the limit, with a new account."""
        self.limit = 2 * self.limit
        self.balance = _OPENING_BALANCE
        self.next_trial_time = time + self.wait
        self.is_on_trial = True

    cdef void _pass_trial(self, double time) noexcept nogil:
        """Keep the limit that was on trial, and allow it to be doubled again at once."""
        self.wait = _FIRST_WAIT
        self.next_trial_time = time
        self.is_on_trial = False

    cdef void _back_off(self, int team_size, double time) noexcept nogil:
        """Allow half as many threads as have run into debt, and put off the next trial."""
        self.limit = max(1, min(team_size, self.limit) // 2)
        self.balance = _OPENING_BALANCE
        self.next_trial_time = time + self.wait
        self.wait = min(2 * self.wait, _MAX_WAIT)
        self.is_on_trial = False


# The governor of all loops in this process. Nobody waits for its lock: a loop that finds it taken
# runs on one thread, or does not report its gain.
cdef Governor _governor = Governor()
#: The same object, for Python.
governor = _governor


cdef void form_team(Team *team, Py_ssize_t n_tasks, int n_threads) noexcept nogil:
    """Decide the size of the team, from 1 to `n_threads`, and divide the tasks evenly among it."""
    cdef int wanted_size = min(n_threads, n_tasks, SKTT_MAX_THREADS)
    cdef int thread
    team.size = 1
    team.n_done = 0
    if wanted_size > 1 and try_lock(&_governor.lock):
        team.start_time = wall_time()
        team.size = _governor._allowed_size(wanted_size, team.start_time)
        unlock(&_governor.lock)
    for thread in range(team.size):
        team.members[thread].next_task = n_tasks * thread // team.size
        team.members[thread].end_task = n_tasks * (thread + 1) // team.size
        team.members[thread].n_exhausted = 0


cdef bint claim_task(Team *team, Py_ssize_t *task) noexcept nogil:
    """Replace `task` by the calling thread's next one, or return False if none is left.

    `task` must be -1 at a thread's first call, and each thread must go on until it gets False.
    """
    if team.size == 1:
        task[0] += 1
        return task[0] < team.members[0].end_task

    cdef int thread = threadid()
    cdef Member *member = &team.members[thread]
    cdef Member *owner
    if task[0] < 0:
        # `_finish` adds the clock's last reading, which leaves the difference.
        member.seconds_on_core = -thread_cpu_time()
    while member.n_exhausted < team.size:
        owner = &team.members[(thread + member.n_exhausted) % team.size]
        task[0] = fetch_and_increment(&owner.next_task)
        if task[0] < owner.end_task:
            return True
        member.n_exhausted += 1
    _finish(team, member)
    return False


cdef void _finish(Team *team, Member *member) noexcept nogil:
    """Stop the clocks of a thread that has run out of tasks. The last one reports for the team."""
    member.seconds_on_core += thread_cpu_time()
    cdef double time = wall_time()
    member.seconds_off_core = time - team.start_time - member.seconds_on_core
    # OpenMP may have started fewer threads than the team has members.
    cdef int n_started = omp_get_num_threads()
    if increment_and_fetch(&team.n_done) == n_started:
        _report_gain(team, n_started, time)


cdef void _report_gain(Team *team, int n_started, double end_time) noexcept nogil:
    """Tell the governor how many seconds the team has gained over one thread.

    One thread would have needed the CPU time of all of them. The longest time that a member was off
    its core is subtracted once more, because the program that competed for it has lost time too.
    """
    cdef double serial_seconds = 0.0
    cdef double longest_off_core = 0.0
    cdef int thread
    for thread in range(n_started):
        serial_seconds += team.members[thread].seconds_on_core
        longest_off_core = max(longest_off_core, team.members[thread].seconds_off_core)
    cdef double elapsed_seconds = end_time - team.start_time
    cdef double gain = serial_seconds - elapsed_seconds - longest_off_core
    if try_lock(&_governor.lock):
        _governor._record_gain(team.size, gain, end_time)
        unlock(&_governor.lock)


def count_tasks_by_thread(Py_ssize_t n_tasks, int n_threads):
    """Run a loop of empty tasks, for the tests, and return how often each thread did each task.

    The result has the shape (size of the team, n_tasks).
    """
    cdef Team team
    cdef Py_ssize_t task
    form_team(&team, n_tasks, n_threads)
    result = np.zeros((team.size, n_tasks), np.intc)
    cdef int[:, ::1] counts = result
    with nogil, parallel(num_threads=team.size):
        task = -1
        while claim_task(&team, &task):
            counts[threadid(), task] += 1
    return result
