cdef extern from "team.h" nogil:
    enum:
        SKTT_MOST_THREADS

    ctypedef struct Member:
        Py_ssize_t next, end
        int helped
        double busy, kept_off

    ctypedef struct Team:
        int size, n_done
        double start
        Member members[SKTT_MOST_THREADS]


cdef void form(Team *team, Py_ssize_t n_tasks, int n_threads) noexcept nogil
cdef bint claim(Team *team, Py_ssize_t *task) noexcept nogil


cdef inline int threads_for(double work, int n_threads) noexcept nogil:
    """Threads worth waking for `work` multiply-adds: each should get some microseconds."""
    return <int>max(1.0, min(<double>n_threads, work / 1.2e5))


cdef inline Py_ssize_t n_pieces(Py_ssize_t count, Py_ssize_t size) noexcept nogil:
    return (count + size - 1) // size
