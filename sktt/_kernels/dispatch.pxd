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
        SKTT_CHAIN_BLOCK "SKTT_EVALUATE_BLOCK"  # SHIM
        SKTT_SERIES_TILE "SKTT_POINTS_PER_TILE"  # SHIM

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
        const void *near "near_table"  # SHIM
        const void *far "far_table"  # SHIM
        int n_near "near_rank"  # SHIM
        int n_far "far_rank"  # SHIM

    # A kernel that writes the Gram block of one slice.
    ctypedef void (*GramKernel)(
        const Terms *terms, Py_ssize_t begin, Py_ssize_t end, double *out, void *scratch
    ) noexcept nogil
    ctypedef GramKernel Gram "GramKernel"  # SHIM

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
        # SHIM begin
        void advance "multiply_rows"(
            const void *, const int32_t *, Py_ssize_t, const void *, int, void *
        ) nogil
        void summarise "make_summed_terms"(
            const Terms *, const Py_ssize_t *, Py_ssize_t, const void *, void *
        ) nogil
        void fold "carry_summed_terms"(
            const void *, Py_ssize_t, Py_ssize_t, const void *, int, int, void *, void *
        ) nogil
        # SHIM end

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
    ctypedef MergedTrain Chain "MergedTrain"  # SHIM
    ctypedef MergeStage Stage "MergeStage"  # SHIM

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
        # SHIM begin
        void push "propagate_tangents"(const Stage *, const float *, float *) nogil
        void pull "propagate_adjoints"(const Stage *, const float *, float *) nogil
        void sides "partial_products"(const Chain *, const int32_t *, Py_ssize_t, float *) nogil
        void normal_product "add_normal_product"(
            const Chain *, const int32_t *, const float *, const float *, Py_ssize_t,
            const float *, float *
        ) nogil
        # SHIM end
    ctypedef NormalProductKernels ProductKernels "NormalProductKernels"  # SHIM

    # A fitted Gaussian process whose covariance is a product over the columns.
    ctypedef struct ProductProcess:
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

    # SHIM begin
    ctypedef struct Process "ProductProcess":
        int d "n_columns"
        int n "n_samples"
        const int32_t *sizes "n_functions"
        const double *in_product "product_weights"
        const double *in_sum "sum_weights"
        const double *matrices "column_matrices"
        const double *sections "sample_sections"
        const double *panels "factor_panels"
        const double *dual "dual_coefficients"
        double scale "product_scale"
    # SHIM end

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
            const ProductProcess *process, const double *features, int n_points, double *mean,
            double *variance, double *scratch
        ) nogil
        # SHIM begin
        const RowKernels *single_for_rank "single_row_kernels"(int) nogil
        const ProductKernels *products_for_rank "normal_product_kernels"(int) nogil
        void evaluate "evaluate_train"(
            const double *, const Py_ssize_t *, const int32_t *, int, const int32_t *, Py_ssize_t,
            double *, double *, int
        ) nogil
        void sum_outers "add_outer_sum"(
            double *, Py_ssize_t, const double *, int, const double *, int, const Py_ssize_t *,
            Py_ssize_t
        ) nogil
        void recur "evaluate_polynomials"(
            const double *, const double *, const double *, int, int, double *
        ) nogil
        void contract "contract_core"(
            const double *, const double *, const double *, int, int, int, int, double *, double *
        ) nogil
        void posterior "process_posterior"(
            const Process *, const double *, int, double *, double *, double *
        ) nogil
        # SHIM end
    ctypedef VectorPath Kernels "VectorPath"  # SHIM

    const VectorPath *sktt_vector_path(int position)


cdef enum:
    # A cache line of 64 bytes is also as wide as the widest vector register.
    DOUBLES_PER_CACHE_LINE = 8


# These are documented in dispatch.pyx.
cdef const VectorPath *active_path() noexcept nogil
cdef const VectorPath *active() noexcept nogil  # SHIM
cdef const RowKernels *row_kernels(int rank) except NULL
cpdef object aligned_zeros(Py_ssize_t size)
cpdef object aligned(array)


cdef inline Py_ssize_t padded(Py_ssize_t size) noexcept nogil:
    """Round a number of doubles up to whole cache lines."""
    cdef Py_ssize_t n_lines = (size + DOUBLES_PER_CACHE_LINE - 1) // DOUBLES_PER_CACHE_LINE
    return n_lines * DOUBLES_PER_CACHE_LINE


cdef inline int n_pairs(int rank) noexcept nogil:
    """Return the number of entries on and below the diagonal of a matrix of shape (rank, rank)."""
    return rank * (rank + 1) // 2
