from libc.stdint cimport int32_t


cpdef enum Precision:
    DOUBLE
    # Gram blocks only shape a step, so they can be rough where its gradient is exact.
    SINGLE_BLOCKS
    SINGLE


cdef class Objective:
    cdef readonly tuple shape
    cdef readonly int n_threads
    cdef readonly double total_weight
    cdef readonly Precision precision
    cdef list core_shapes
    cdef int d, max_rank
    cdef Py_ssize_t largest_core
    cdef Py_ssize_t[::1] sizes, offsets
    cdef int32_t[::1] ranks
    cdef double[::1] entries

    cdef double *core(self, int k) noexcept
    cdef int batch(self, int k) noexcept
    cdef reserve(self)
    cpdef allow(self, Precision precision)
    cdef forbid_single(self)
    cdef void changed(self, int k) noexcept
    cpdef double gradient(self, int k, double[::1] out) except? -2
    cpdef int curvature(self, int k, const double[::1] direction, double[::1] out) except -1
    cpdef double gram(
        self, int k, Py_ssize_t first, Py_ssize_t last, double[::1] blocks, double[::1] gradient
    ) except? -2


cdef void expand_block(
    const double *block, int left, int right, double *out, Py_ssize_t stride
) noexcept nogil
