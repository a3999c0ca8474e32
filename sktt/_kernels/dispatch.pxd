from libc.stdint cimport int32_t


cdef extern from "vector/kernels.h" nogil:
    enum:
        SKTT_MAX_RANK
        SKTT_MAX_SINGLE_RANK
        SKTT_GRAM_BATCH
        SKTT_CHAIN_BLOCK
        SKTT_SERIES_TILE

    ctypedef struct Terms:
        const void *near
        const void *far
        const double *values
        const double *weights
        const int32_t *near_rows
        const int32_t *far_rows
        int n_near
        int n_far

    ctypedef struct Chain:
        int n_inner
        const int32_t *ranks
        const Py_ssize_t *offsets
        const Py_ssize_t *transposed
        const float *values

    ctypedef struct Stage:
        Py_ssize_t parent, slices, transposed, child, n_rows, n_slices, n_in, n_out

    ctypedef struct ProductKernels:
        int width
        void push(const Stage *, const float *, float *) nogil
        void pull(const Stage *, const float *, float *) nogil
        void sides(const Chain *, const int32_t *, Py_ssize_t, float *) nogil
        void normal_product(
            const Chain *, const int32_t *, const float *, const float *, Py_ssize_t,
            const float *, float *
        ) nogil

    ctypedef struct Process:
        int d, n
        const int32_t *sizes
        const double *in_product
        const double *in_sum
        const double *matrices
        const double *sections
        const double *panels
        const double *dual
        double scale

    ctypedef void (*Gram)(const Terms *, Py_ssize_t, Py_ssize_t, double *, void *) noexcept nogil

    ctypedef struct RowKernels:
        int width, row_bytes
        void advance(const void *, const int32_t *, Py_ssize_t, const void *, int, void *) nogil
        double gradient(const Terms *, Py_ssize_t, Py_ssize_t, const void *, double *) nogil
        double curvature(const Terms *, Py_ssize_t, Py_ssize_t, const void *) nogil
        Gram gram
        Gram single_gram
        void summarise(const Terms *, const Py_ssize_t *, Py_ssize_t, const void *, void *) nogil
        void fold(
            const void *, Py_ssize_t, Py_ssize_t, const void *, int, int, void *, void *
        ) nogil

    ctypedef struct Kernels:
        const char *name
        const RowKernels *for_rank(int) nogil
        const RowKernels *single_for_rank(int) nogil
        const ProductKernels *products_for_rank(int) nogil
        void evaluate(
            const double *, const Py_ssize_t *, const int32_t *, int, const int32_t *, Py_ssize_t,
            double *, double *, int
        ) nogil
        int cholesky(double *, int, int, double) nogil
        void solve_lower(const double *, int, int, double *) nogil
        void solve_upper(const double *, int, int, double *) nogil
        void qr(double *, Py_ssize_t, int, double *, double *) nogil
        void add_outer(
            double *, Py_ssize_t, const double *, int, const double *, int, double
        ) nogil
        void sum_outers(
            double *, Py_ssize_t, const double *, int, const double *, int, const Py_ssize_t *,
            Py_ssize_t
        ) nogil
        void dual_matrix(const double *, int, const double *, int, int, int, double *) nogil
        void as_columns(
            const double *, int, int, const int32_t *, const float *, Py_ssize_t, Py_ssize_t,
            float *
        ) nogil
        void scan(
            const float *, int, const float *, int, Py_ssize_t, float *, double *, double, double,
            const double *
        ) nogil
        void recur(const double *, const double *, const double *, int, int, double *) nogil
        void contract(
            const double *, const double *, const double *, int, int, int, int, double *, double *
        ) nogil
        void posterior(const Process *, const double *, int, double *, double *, double *) nogil
        void mix(const float *, const double *, Py_ssize_t, Py_ssize_t, double *) nogil

    const Kernels *sktt_kernels(int position)


cdef const Kernels *active() noexcept nogil
cdef const RowKernels *row_kernels(int rank) except NULL
cpdef object aligned_zeros(Py_ssize_t size)
cpdef object aligned(array)


cdef inline Py_ssize_t padded(Py_ssize_t size) noexcept nogil:
    """Round up to a cache line of doubles."""
    return (size + 7) // 8 * 8


cdef inline int n_pairs(int rank) noexcept nogil:
    return rank * (rank + 1) // 2
