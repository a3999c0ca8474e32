from sktt._kernels.dispatch cimport VectorPath
from sktt._kernels.objective cimport Objective


cdef class SlicePenalty:
    cdef const VectorPath *path
    # False without regularisation. The penalty is then zero, and the arrays below are not read.
    cdef bint is_active
    # The ranks of the core that the penalty was last set up for.
    cdef int left_rank
    cdef int right_rank
    # The symmetric matrices A (left rank, left rank) and B (right rank, right rank), unpadded.
    cdef double *left_matrix
    cdef double *right_matrix
    # ``A @ M + M @ B`` for the matrix M that the slices shrink towards.
    cdef double *target_term
    # Room for one square matrix with padded sides.
    cdef double *scratch
    # The array that these four point into.
    cdef double[:, ::1] memory

    cdef void set_up(
        self, Objective objective, int k, double alpha, double floor, double pooling
    ) noexcept
    cdef void apply(self, const double *matrix, double *out) noexcept nogil
    cdef void half_gradient(self, const double *slice_entries, double *out) noexcept nogil
    cdef void add_to_gram(self, double *gram, Py_ssize_t stride) noexcept nogil

    cdef void _sum_left_gram(self, const double *core, Py_ssize_t size) noexcept
    cdef void _sum_right_gram(self, const double *core, Py_ssize_t size) noexcept
    cdef void _invert_gram(self, int rank, double floor, double strength, double *out) noexcept
    cdef void _set_target(self, const double *core, Py_ssize_t size, double pooling) noexcept
