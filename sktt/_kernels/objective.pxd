from libc.stdint cimport int32_t


# How precisely an objective forms its sums over the samples.
cpdef enum Precision:
    DOUBLE
    # Only the Gram blocks are summed in single precision. They merely shape a step, so they can be
    # rough as long as its gradient is exact.
    SINGLE_BLOCKS
    # The partial products and all sums are in single precision, which halves the memory traffic.
    SINGLE


cdef enum:
    # This stands for the loss where the sums do not give it, as in the cores of the head and tail.
    # The methods below therefore use -2 as the value that tells Cython to look for an exception.
    UNKNOWN_LOSS = -1


cdef class Objective:
    # The size of each mode.
    cdef readonly tuple shape
    cdef readonly int n_threads
    # The sum of the samples' weights.
    cdef readonly double total_weight
    # The precision in use, which may be higher than the one that was allowed.
    cdef readonly Precision precision

    # The number of modes, and `shape` as an array.
    cdef int d
    cdef Py_ssize_t[::1] sizes

    # The shape (left rank, size, right rank) of each core, or None while no train is loaded.
    cdef list core_shapes
    # The rank of each bond, of shape (d + 1,). Core k lies between the bonds k and k + 1.
    cdef int32_t[::1] ranks
    cdef int max_rank
    # The number of entries of the largest core.
    cdef Py_ssize_t max_core_size
    # The present train, slice by slice as in ``flat_train.pyx``, and where each core begins in it.
    cdef double[::1] entries
    cdef Py_ssize_t[::1] offsets

    cdef _change_ranks(self, list core_shapes)
    cdef double *core_entries(self, int k) noexcept
    cdef int slices_per_batch(self, int k) noexcept

    # Subclasses may override these.
    cdef allocate(self)
    cdef void mark_changed(self, int k) noexcept
    cpdef allow(self, Precision precision)
    cdef forbid_single(self)

    # Subclasses must override these.
    cpdef double gradient(self, int k, double[::1] out) except? -2
    cpdef int curvature(self, int k, const double[::1] direction, double[::1] out) except -1
    cpdef double gram(
        self, int k, Py_ssize_t first, Py_ssize_t last, double[::1] blocks, double[::1] gradient
    ) except? -2


cdef void unpack_gram_block(
    const double *block, int left_rank, int right_rank, double *out, Py_ssize_t stride
) noexcept nogil
