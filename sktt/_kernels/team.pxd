# What a module needs to write a parallel loop. team.pyx shows the form of such a loop, and team.h
# documents the fields.

cdef extern from "team.h" nogil:
    enum:
        SKTT_MAX_THREADS

    ctypedef struct Member:
        Py_ssize_t next_task
        Py_ssize_t end_task
        int n_exhausted
        double seconds_on_core
        double seconds_off_core

    ctypedef struct Team:
        int size
        int n_done
        double start_time
        Member members[SKTT_MAX_THREADS]


cdef enum:
    # The multiply-adds for which it is worth waking a thread. They take some microseconds, and with
    # fewer the waking would cost more than the thread saves.
    MIN_WORK_PER_THREAD = 120000


cdef void form_team(Team *team, Py_ssize_t n_tasks, int n_threads) noexcept nogil
cdef bint claim_task(Team *team, Py_ssize_t *task) noexcept nogil


cdef inline int threads_for(double work, int n_threads) noexcept nogil:
    """Return how many threads are worth waking for `work` multiply-adds, from 1 to `n_threads`."""
    cdef double n_worthwhile = work / <double>MIN_WORK_PER_THREAD
    return <int>max(1.0, min(<double>n_threads, n_worthwhile))


cdef inline Py_ssize_t n_pieces(Py_ssize_t n_items, Py_ssize_t piece_size) noexcept nogil:
    """Return how many pieces of at most `piece_size` items it takes to hold `n_items`."""
    return (n_items + piece_size - 1) // piece_size
