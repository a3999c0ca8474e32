from sktt._kernels.gibbs_structs cimport CoreSide, GibbsCore, LevelSamples, SlicePrior, Sweep


cdef class DualSampler:
    # The roots of 1 / (precision * u) and of 1 / v. The prior's standard deviation of entry (a, b)
    # is ``left_stds[a] * right_stds[b]``.
    cdef double[::1] left_stds
    cdef double[::1] right_stds
    # The deviation that was drawn from the prior.
    cdef double[::1] prior_draw
    # The samples' left products times the slice of that draw, as padded rows.
    cdef double[::1] products
    # L and R, of the shapes (left rank, stride) and (right rank, stride). The stride is the number
    # of samples, `padded` with zeros.
    cdef double[::1] left_columns
    cdef double[::1] right_columns
    # K + I and then its Cholesky factor, of shape (stride, stride).
    cdef double[::1] dual_matrix
    # The right-hand side of the system and then its solution, with a number per sample.
    cdef double[::1] dual_vector

    cdef void draw(
        self, Sweep *sweep, const GibbsCore *core, const LevelSamples *samples, SlicePrior prior,
        double *deviation,
    ) noexcept nogil
    cdef void _draw_from_prior(
        self, Sweep *sweep, const GibbsCore *core, SlicePrior prior
    ) noexcept nogil
    cdef void _write_prior_residuals(
        self, Sweep *sweep, const GibbsCore *core, const LevelSamples *samples, double *out
    ) noexcept nogil
    cdef void _gather_columns(
        self, const Sweep *sweep, const GibbsCore *core, const LevelSamples *samples
    ) noexcept nogil
    cdef void _write_corrected_draw(
        self, const GibbsCore *core, int n_samples, double *deviation
    ) noexcept nogil


# The change of basis on one side of a core.
cdef struct Rotation:
    # B and ``inv(B).T``, each of shape (rank, rank).
    double *basis
    double *inverse_transpose
    # The side's table with each row p replaced by ``B @ p``, in padded rows.
    double *table


cdef class EntrywiseSampler:
    cdef Rotation left
    cdef Rotation right
    # The arrays that these two point into.
    cdef list owners

    # Workspace for finding a rotation: the prior's standard deviations on that side, the probes of
    # shape (n_probes, rank), and what LAPACK needs besides.
    cdef double[::1] stds
    cdef double[::1] probes
    cdef double[::1] eigenvalues
    cdef double[::1] lapack_scratch

    # Z, and a slice that has been rotated on one side only.
    cdef double[::1] rotated_slice
    cdef double[::1] half_rotated_slice
    # The samples of one slice, in single precision. Each is one row of `stride` floats, or one per
    # rank. The stride is the number of samples, padded with zeros to a cache line.
    cdef float[::1] residuals
    cdef float[::1] root_precisions
    cdef float[::1] left_columns
    cdef float[::1] right_columns

    cdef void set_up(self, const Sweep *sweep, const GibbsCore *core) noexcept nogil
    cdef void draw(
        self, Sweep *sweep, const GibbsCore *core, const LevelSamples *samples, SlicePrior prior,
        double *deviation,
    ) noexcept nogil
    cdef Rotation _allocate_rotation(self, int max_rank, Py_ssize_t max_table_size) except *
    cdef void _find_rotation(
        self, const Sweep *sweep, const CoreSide *side, Rotation rotation
    ) noexcept nogil
    cdef void _find_principal_axes(
        self, const Sweep *sweep, const CoreSide *side, double *axes
    ) noexcept nogil
    cdef void _gather_samples(
        self, const Sweep *sweep, const GibbsCore *core, const LevelSamples *samples,
        Py_ssize_t stride,
    ) noexcept nogil
    cdef void _rotate_slice(self, const GibbsCore *core, const double *entries) noexcept nogil
    cdef void _rotate_slice_back(self, const GibbsCore *core, double *entries) noexcept nogil
