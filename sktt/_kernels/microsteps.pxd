from sktt._kernels.dispatch cimport VectorPath
from sktt._kernels.objective cimport Objective
from sktt._kernels.penalty cimport SlicePenalty


# The loss of the present train, without the penalty. Only some cores' sums measure it, but every
# microstep knows by how much it changes it.
cdef struct RunningLoss:
    # The latest loss that the objective has returned.
    double last_measured
    # That, plus the changes since.
    double current


# What has come of factorising the matrix of one slice's normal equations.
cdef enum Factorisation:
    FACTORISED
    # The Gram block was summed in single precision, and is too close to singular for that.
    NEEDS_DOUBLE
    # No ridge helps: the block is zero because no sample sees this slice, or it has overflowed.
    UNSOLVABLE


cdef class AdfMicrostep:
    cdef Objective objective
    cdef SlicePenalty penalty
    # These have room for the largest core.
    cdef double[::1] gradient
    cdef double[::1] direction
    # These have a number for each slice. With D the slice's direction, they are ``<D, Gram D>``,
    # the same with the penalty added to the Gram block, and ``<D, D>``.
    cdef double[::1] loss_curvatures
    cdef double[::1] curvatures
    cdef double[::1] slopes
    # Room for one slice.
    cdef double[::1] penalty_term

    cdef int update(self, int k, bint has_step_per_slice, RunningLoss *loss) except -1
    cdef void _set_direction(self, int k) noexcept
    cdef int _measure_direction(self, int k) except -1
    cdef void _step_slice(
        self, int k, Py_ssize_t j, double slope, double curvature, RunningLoss *loss
    ) noexcept


cdef class AlsMicrostep:
    cdef Objective objective
    cdef SlicePenalty penalty
    cdef const VectorPath *path
    # The packed Gram blocks and the gradients of one batch of slices.
    cdef double[::1] blocks
    cdef double[::1] gradient
    # By how much the update of each slice has changed the loss.
    cdef double[::1] loss_changes
    # Each thread has `scratch_size` doubles, for two vectors and the matrix of one slice.
    cdef double[::1] scratch
    cdef Py_ssize_t scratch_size

    cdef int update(self, int k, RunningLoss *loss) except -1
    cdef double _solve_batch(self, int k, Py_ssize_t first, Py_ssize_t last) except? -2
    cdef double _solve_slice(
        self, const double *block, const double *gradient, double *slice_entries, double *scratch
    ) noexcept nogil
    cdef Factorisation _factorise(
        self, const double *block, double *factor, double *diagonal, double *ridge_out
    ) noexcept nogil
