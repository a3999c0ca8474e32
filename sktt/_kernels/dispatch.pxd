# The way from Cython to the C++ kernels in vector/.
#
# The declarations repeat those of vector/kernels.h, which says what each field holds and what each
# kernel computes. A kernel is reached through `active_path()`, or through `row_kernels(rank)` if it
# is compiled for several widths of row.

from libc.stdint cimport int32_t


cdef extern from "vector/kernels.h" nogil:
    enum:
        SKTT_MAX_RANK
        SKTT_MAX_SINGLE_RANK
        SKTT_GRAM_BATCH
        SKTT_EVALUATE_BLOCK
        SKTT_EVALUATE_PADDING
        SKTT_POINTS_PER_TILE

    # The terms of the least-squares objective, as a function of one core.
    ctypedef struct Terms:
        const void *near_table
        const void *far_table
        const double *values
        const double *weights
        const int32_t *near_rows
        const int32_t *far_rows
        int near_rank
        int far_rank

    # A kernel that writes the Gram block of one slice.
    ctypedef void (*GramKernel)(
        const Terms *terms, Py_ssize_t begin, Py_ssize_t end, double *out, void *scratch
    ) noexcept nogil

    # The kernels that fit one core, for rows of one width and precision.
    ctypedef struct RowKernels:
        int width
        int row_bytes
        void multiply_rows(
            const void *table, const int32_t *rows, Py_ssize_t n_rows, const void *slice,
            int rank_in, void *out
        ) nogil
        double gradient(
            const Terms *terms, Py_ssize_t begin, Py_ssize_t end, const void *slice, double *out
        ) nogil
        double curvature(
            const Terms *terms, Py_ssize_t begin, Py_ssize_t end, const void *direction
        ) nogil
        GramKernel gram
        GramKernel single_gram
        void make_summed_terms(
            const Terms *samples, const Py_ssize_t *starts, Py_ssize_t n_groups, const void *core,
            void *out
        ) nogil
        void carry_summed_terms(
            const void *summed_terms, Py_ssize_t term_stride, Py_ssize_t n_slices,
            const void *core, int near_rank, int far_rank, void *out, void *scratch
        ) nogil

    # A train whose head and tail are each multiplied out into a table.
    ctypedef struct MergedTrain:
        int n_inner
        const int32_t *ranks
        const Py_ssize_t *offsets
        const Py_ssize_t *transposed_offsets
        const float *entries

    # One step in multiplying cores out.
    ctypedef struct MergeStage:
        Py_ssize_t parent_offset
        Py_ssize_t slices_offset
        Py_ssize_t transposed_offset
        Py_ssize_t child_offset
        Py_ssize_t n_parent_rows
        Py_ssize_t n_slices
        Py_ssize_t rank_in
        Py_ssize_t rank_out

    # The kernels that multiply by the Gauss-Newton matrix, for rows of one width.
    ctypedef struct NormalProductKernels:
        int width
        void propagate_tangents(
            const MergeStage *stage, const float *entries, float *tangents
        ) nogil
        void propagate_adjoints(
            const MergeStage *stage, const float *entries, float *adjoints
        ) nogil
        void partial_products(
            const MergedTrain *train, const int32_t *indices, Py_ssize_t n_samples, float *out
        ) nogil
        void add_normal_product(
            const MergedTrain *train, const int32_t *indices, const float *weights,
            const float *partial_products, Py_ssize_t n_samples, const float *tangents,
            float *adjoints
        ) nogil

    # A fitted Gaussian process whose covariance is a product over the columns.
    ctypedef struct PackedProcess:
        int n_columns
        int n_samples
        const int32_t *n_functions
        const double *product_weights
        const double *sum_weights
        const double *column_matrices
        const double *sample_sections
        const double *factor_panels
        const double *dual_coefficients
        double product_scale

    # All kernels, as compiled for one instruction set.
    ctypedef struct VectorPath:
        const char *name
        const RowKernels *double_row_kernels(int rank) nogil
        const RowKernels *single_row_kernels(int rank) nogil
        const NormalProductKernels *normal_product_kernels(int rank) nogil
        void evaluate_train(
            const double *cores, const Py_ssize_t *offsets, const int32_t *ranks, int n_modes,
            const int32_t *indices, Py_ssize_t n_samples, double *out, double *scratch,
            int scratch_width
        ) nogil

        # Small dense matrices. `cholesky` returns 1 if it fails.
        int cholesky(double *matrix, int size, int stride, double min_pivot) nogil
        void solve_lower(const double *factor, int size, int stride, double *vector) nogil
        void solve_upper(const double *factor, int size, int stride, double *vector) nogil
        void qr(
            double *columns, Py_ssize_t length, int n_columns, double *triangle, double *scratch
        ) nogil
        void add_outer(
            double *out, Py_ssize_t stride, const double *left, int n_left, const double *right,
            int n_right, double weight
        ) nogil
        void add_outer_sum(
            double *out, Py_ssize_t stride, const double *left, int n_left, const double *right,
            int n_right, const Py_ssize_t *offsets, Py_ssize_t n_offsets
        ) nogil

        # The Gibbs sampler.
        void dual_matrix(
            const double *left, int left_rank, const double *right, int right_rank, int n_samples,
            int stride, double *out
        ) nogil
        void gather_columns(
            const double *table, int width, int rank, const int32_t *rows, const float *scales,
            Py_ssize_t n_rows, Py_ssize_t stride, float *out
        ) nogil
        void redraw_entries(
            const float *left, int left_rank, const float *right, int right_rank,
            Py_ssize_t stride, float *residuals, double *slice, double prior_precision,
            double overshoot, const double *normals
        ) nogil
        void mix_slices(
            const float *slices, const double *weights, Py_ssize_t n_slices, Py_ssize_t slice_size,
            double *out
        ) nogil

        # Tiles of SKTT_POINTS_PER_TILE points.
        void evaluate_polynomials(
            const double *points, const double *centres, const double *scales, int n_polynomials,
            int n_points, double *out
        ) nogil
        void contract_core(
            const double *left, const double *features, const double *core, int left_rank,
            int n_functions, int right_rank, int n_points, double *out, double *scratch
        ) nogil
        void process_posterior(
            const PackedProcess *process, const double *features, int n_points, double *mean,
            double *variance, double *scratch
        ) nogil

    const VectorPath *sktt_vector_path(int position)


cdef enum:
    # A cache line of 64 bytes is also as wide as the widest vector register.
    DOUBLES_PER_CACHE_LINE = 8


# These are documented in dispatch.pyx.
cdef const VectorPath *active_path() noexcept nogil
cdef const RowKernels *row_kernels(int rank) except NULL
cpdef object aligned_zeros(Py_ssize_t size)
cdef object aligned_floats(Py_ssize_t size)
cpdef object aligned(array)


cdef inline Py_ssize_t padded(Py_ssize_t size) noexcept nogil:
    """Round a number of doubles up to whole cache lines."""
    cdef Py_ssize_t n_lines = (size + DOUBLES_PER_CACHE_LINE - 1) // DOUBLES_PER_CACHE_LINE
    return n_lines * DOUBLES_PER_CACHE_LINE


cdef inline int n_pairs(int rank) noexcept nogil:
    """Return the number of entries on and below the diagonal of a matrix of shape (rank, rank)."""
    return rank * (rank + 1) // 2
