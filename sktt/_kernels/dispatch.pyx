"""The choice of vector path and thread count, and memory aligned for the kernels."""

import numpy as np


cdef extern from *:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #define SKTT_OPENMP _OPENMP
    #else
    #define SKTT_OPENMP 0
    #define omp_get_max_threads() 1
    #define omp_set_num_threads(n)
    #endif
    #if !defined(_OPENMP) || defined(__clang__)
    #define sktt_keeps_pool() 0
    #elif __GNUC__ >= 9
    #define sktt_keeps_pool() omp_pause_resource_all(omp_pause_soft)
    #else
    #define sktt_keeps_pool() 1
    #endif
    """
    int SKTT_OPENMP
    int omp_get_max_threads()
    void omp_set_num_threads(int)
    int sktt_keeps_pool()

MAX_RANK = SKTT_MAX_RANK
OPENMP_VERSION = SKTT_OPENMP

cdef const Kernels *_active = NULL


cdef const Kernels *active() noexcept nogil:
    return _active


cdef const RowKernels *row_kernels(int rank) except NULL:
    if rank > SKTT_MAX_RANK:
        raise ValueError(f"Ranks above {SKTT_MAX_RANK} cannot be fitted, got {rank}; lower it.")
    return _active.for_rank(rank)


cpdef object aligned_zeros(Py_ssize_t size):
    """Return at least `size` zeros that start on a cache line."""
    cdef object memory = np.zeros(size + 8)
    cdef double[::1] view = memory
    cdef Py_ssize_t skip = (64 - <size_t>&view[0] % 64) % 64 // 8
    return memory[skip:]


cpdef object aligned(array):
    """Return doubles that C may read: an unpickled or mapped array can begin at any byte."""
    array = np.asarray(array, float)
    return array if array.flags.aligned else array.copy()


def row_width(int rank):
    """Return the number of doubles that a row of this rank is padded to."""
    return row_kernels(rank).width


def openmp_threads():
    """Return the number of threads that OpenMP would use."""
    return omp_get_max_threads()


def set_openmp_threads(int n_threads):
    """Set that number, for the calling thread."""
    omp_set_num_threads(n_threads)


def prepare_fork():
    """Dismiss the calling thread's pool, whoever started it; False if a child could still hang."""
    return not sktt_keeps_pool()


def vector_paths():
    """Return the names of the paths this CPU can run, slowest first."""
    names = []
    while sktt_kernels(len(names)) != NULL:
        names.append(sktt_kernels(len(names)).name.decode())
    return names


def vector_path():
    """Return the name of the path in use."""
    return _active.name.decode()


def use_vector_path(name):
    """Switch paths. For tests and benchmarks, never while a fit is running."""
    global _active
    _active = sktt_kernels(vector_paths().index(name))


if not vector_paths():
    raise ImportError("sktt was built for another CPU. Build it here, or with -Dvector_paths=all.")
use_vector_path(vector_paths().pop())
