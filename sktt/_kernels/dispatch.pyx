"""What the kernels need from the machine: a vector path, OpenMP's settings, and aligned memory.

The C++ kernels in ``vector/`` are compiled once per instruction set, and each such build is a
*vector path*. On import, this module picks the fastest path that the CPU can run. All other Cython
modules reach the C++ through `active_path` and `row_kernels`.
"""

import numpy as np


cdef extern from *:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #define SKTT_OPENMP_VERSION _OPENMP
    #else
    #define SKTT_OPENMP_VERSION 0
    #define omp_get_max_threads() 1
    #define omp_set_num_threads(n_threads)
    #endif

    /* Returns 0 if no pool of threads is left that could make a forked child hang. */
    static int sktt_dismiss_thread_pool(void) {
    #if !defined(_OPENMP) || defined(__clang__)
        return 0; /* There is no pool, or it is LLVM's, which copes with a fork. */
    #elif __GNUC__ >= 9
        return omp_pause_resource_all(omp_pause_soft);
    #else
        return 1; /* An older GCC has no way to dismiss its pool. */
    #endif
    }
    """
    int SKTT_OPENMP_VERSION
    int omp_get_max_threads()
    void omp_set_num_threads(int n_threads)
    int sktt_dismiss_thread_pool()

#: The highest rank that can be fitted.
MAX_RANK = SKTT_MAX_RANK
#: The date of the OpenMP standard that the kernels were built with, as yyyymm, or 0 without OpenMP.
OPENMP_VERSION = SKTT_OPENMP_VERSION

cdef const VectorPath *_active_path = NULL


cdef const VectorPath *active_path() noexcept nogil:
    """Return the kernels of the vector path in use."""
    return _active_path


cdef const RowKernels *row_kernels(int rank) except NULL:
    """Return the double-precision kernels whose rows hold `rank` numbers, or raise ValueError."""
    if rank > SKTT_MAX_RANK:
        raise ValueError(f"Ranks above {SKTT_MAX_RANK} cannot be fitted, got {rank}; lower it.")
    return _active_path.double_row_kernels(rank)


cpdef object aligned_zeros(Py_ssize_t size):
    """Return an array of at least `size` zero doubles that begins on a cache line.

    It is longer than `size`, by up to a cache line.
    """
    cdef object memory = np.zeros(size + DOUBLES_PER_CACHE_LINE)
    cdef double[::1] view = memory
    cdef size_t line_bytes = DOUBLES_PER_CACHE_LINE * sizeof(double)
    cdef size_t bytes_into_line = <size_t>&view[0] % line_bytes
    cdef size_t bytes_to_next_line = (line_bytes - bytes_into_line) % line_bytes
    cdef Py_ssize_t n_skipped = bytes_to_next_line // sizeof(double)
    return memory[n_skipped:]


cdef object aligned_floats(Py_ssize_t size):
    """Return an array of at least `size` zeros of type float32 that begins on a cache line."""
    return aligned_zeros(size // 2 + 1).view(np.float32)


cpdef object aligned(array):
    """Return `array` as doubles at an address that C may read them from, copied only if need be.

    An array that was unpickled or is mapped from a file can begin at any byte. The result begins at
    a multiple of 8 bytes, and need not begin on a cache line as that of `aligned_zeros` does.
    """
    array = np.asarray(array, float)
    return array if array.flags.aligned else array.copy()


def row_width(int rank):
    """Return the number of doubles to which the kernels pad a vector of `rank` numbers."""
    return row_kernels(rank).width


def openmp_threads():
    """Return the number of threads that OpenMP would give a loop of the calling thread."""
    return omp_get_max_threads()


def set_openmp_threads(int n_threads):
    """Set the number that `openmp_threads` returns. It holds for the calling thread only."""
    omp_set_num_threads(n_threads)


def prepare_fork():
    """Dismiss the calling thread's pool of OpenMP threads, whichever library has started it.

    Return whether a child that is forked now may use OpenMP. If GNU OpenMP still has a pool, the
    child would wait for ever for threads that the fork has not copied.
    """
    return sktt_dismiss_thread_pool() == 0


def vector_paths():
    """Name the vector paths that were built and that this CPU runs, slowest first."""
    cdef int position = 0
    names = []
    while sktt_vector_path(position) != NULL:
        names.append(sktt_vector_path(position).name.decode())
        position += 1
    return names


def vector_path():
    """Return the name of the vector path in use."""
    return _active_path.name.decode()


def use_vector_path(name):
    """Switch to one of the `vector_paths`.

    This is for tests and benchmarks. It must not happen while a fit is running, because the paths
    pad rows to different widths.
    """
    global _active_path
    position = vector_paths().index(name)
    _active_path = sktt_vector_path(position)


def _use_fastest_path():
    names = vector_paths()
    if not names:
        raise ImportError(
            "sktt was built for another CPU. Build it here, or with -Dvector_paths=all."
        )
    use_vector_path(names.pop())


_use_fastest_path()
