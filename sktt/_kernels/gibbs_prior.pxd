from sktt._kernels.gibbs_structs cimport GibbsCore, SlicePrior, Sweep


cdef enum:
    # Each sweep weighs a core's base kernel against this many others, which are picked at random.
    # Each costs a Cholesky factorisation, so to weigh all of them would slow the sweep down.
    N_RIVAL_KERNELS = 3
    # A core needs one uniform number to pick each rival, and one to choose among the contenders.
    UNIFORMS_PER_CORE = N_RIVAL_KERNELS + 1


cdef class PriorSampler:
    # The shape and the rate of the Gamma prior on each rank precision.
    cdef double gamma_shape
    cdef double gamma_rate
    # The weight of the base kernel in the prior of the coupling.
    cdef double confidence

    # Each of these has room for one slice. The first is what `slice_prior` returns.
    cdef double[::1] slice_mean
    cdef double[::1] half_squares
    cdef double[::1] root_entry_precisions
    # Room for the deviations of a coupled core, multiplied by the coupling or by the above roots.
    cdef double[::1] transformed_deviations
    # S and A, of shape (n_levels, n_levels), and such a Cholesky factor for each contender. As
    # LAPACK has them, they are stored column by column, and only their lower triangles count.
    cdef double[::1] scatter
    cdef double[::1] bartlett_factor
    cdef double[:, ::1] contender_factors

    cdef list gamma_shapes(self, const GibbsCore *core)
    cdef Py_ssize_t count_normals(self, const GibbsCore *core) noexcept
    cdef SlicePrior slice_prior(self, const GibbsCore *core, Py_ssize_t level) noexcept nogil
    cdef void draw_rank_precisions(self, Sweep *sweep, const GibbsCore *core) noexcept nogil
    cdef void draw_coupling(
        self, Sweep *sweep, const GibbsCore *core, const double *uniforms
    ) noexcept nogil

    cdef void _sum_half_squares(self, const GibbsCore *core) noexcept nogil
    cdef void _sum_scatter(self, const GibbsCore *core) noexcept nogil
    cdef void _draw_bartlett_factor(self, Sweep *sweep, int n_levels) noexcept nogil
    cdef double *_draw_base_kernel(
        self, const GibbsCore *core, const double *uniforms
    ) noexcept nogil
    cdef bint _factorise(self, const GibbsCore *core, int kernel, double *factor) noexcept nogil
    cdef double _log_evidence(
        self, const GibbsCore *core, int kernel, const double *factor
    ) noexcept nogil
    cdef double _prior_degrees_of_freedom(self, int n_levels) noexcept nogil
