from libc.stdint cimport int32_t


cdef class FlatTrain:
    cdef int d, max_rank
    cdef double[::1] entries
    cdef int32_t[::1] ranks, sizes
    cdef Py_ssize_t[::1] offsets
