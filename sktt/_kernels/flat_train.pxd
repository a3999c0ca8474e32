from libc.stdint cimport int32_t


cdef class FlatTrain:
    # The number of cores.
    cdef int d
    cdef int max_rank
    # The size of each mode, of shape (d,).
    cdef int32_t[::1] sizes
    # The rank of each bond, of shape (d + 1,). The first and the last are 1.
    cdef int32_t[::1] ranks
    # Where each core begins in `entries`, and then where the last one ends, of shape (d + 1,).
    cdef Py_ssize_t[::1] offsets
    # All cores, followed by zeros that the C++ kernel may read past the last slice.
    cdef double[::1] entries


cdef void core_to_slices(const double[:, :, :] core, double *slices) noexcept
cdef void slices_to_core(const double *slices, double[:, :, ::1] core) noexcept
