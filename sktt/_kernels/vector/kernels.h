/* The vector kernels as a table of functions; one table is compiled per instruction set.
 *
 * A kernel handles one chunk on one thread. Threads, memory and bounds are the caller's job.
 * A "row" is `width` numbers, zero beyond the rank; a "packed" matrix is a stack of rows. What is
 * untyped here has the precision of the RowKernels that take it.
 */
#ifndef SKTT_KERNELS_H
#define SKTT_KERNELS_H

#include <stddef.h>
#include <stdint.h>

#define SKTT_MAX_RANK 256
#define SKTT_MAX_SINGLE_RANK 32
#define SKTT_GRAM_BATCH 64
#define SKTT_CHAIN_BLOCK 4
#define SKTT_SERIES_TILE 48

/* The least-squares terms of one core. Term t is the sample
 *     weights[t] * (values[t] - near[near_rows[t]] . G . far[far_rows[t]])^2
 * or, if far_rows is NULL, all samples that share near_rows[t]: then `far` holds n_far + 1 rows
 * per term, the matrix sum(weight * far far^T) and the vector sum(weight * value * far). */
typedef struct {
    const void *near, *far;
    const double *values, *weights;
    const int32_t *near_rows, *far_rows;
    int n_near, n_far;
} Terms;

/* A train whose first and last cores are tables of rows. Offsets count floats, and hold alike in
 * `values` and in the arrays of changes and of pulls. */
typedef struct {
    int n_inner;
    const int32_t *ranks;        /* n_inner + 1 */
    const ptrdiff_t *offsets;    /* n_inner + 2: first table, inner cores, last table */
    const ptrdiff_t *transposed; /* the same, for the transposes of the inner cores' slices */
    const float *values;
} Chain;

/* A step in multiplying out cores: child[j * n_rows + p] = parent[p] . slices[j]. */
typedef struct {
    ptrdiff_t parent, slices, transposed, child, n_rows, n_slices, n_in, n_out;
} Stage;

/* Their rows are `width` floats. */
typedef struct {
    int width;
    void (*push)(const Stage *, const float *values, float *changes);
    void (*pull)(const Stage *, const float *values, float *pulls);
    void (*sides)(const Chain *, const int32_t *indices, ptrdiff_t count, float *out);
    void (*normal_product)(const Chain *, const int32_t *indices, const float *weights,
                           const float *sides, ptrdiff_t count, const float *changes, float *pulls);
} ProductKernels;

/* The kernel 1 + scale (prod(1 + in_product K_k) - 1) + sum(in_sum K_k) on n samples. Column k has
 * sizes[k] functions, between which K_k is a matrix. Per four samples, `sections` has their K_k
 * with every function, and `panels` their columns of the upper Cholesky factor. */
typedef struct {
    int d, n;
    const int32_t *sizes;
    const double *in_product, *in_sum, *matrices, *sections, *panels, *dual;
    double scale;
} Process;

typedef void (*Gram)(const Terms *, ptrdiff_t begin, ptrdiff_t end, double *out, void *scratch);

typedef struct {
    int width, row_bytes;
    void (*advance)(const void *table, const int32_t *rows, ptrdiff_t count, const void *matrix,
                    int n_in, void *out);
    double (*gradient)(const Terms *, ptrdiff_t begin, ptrdiff_t end, const void *matrix,
                       double *out);
    double (*curvature)(const Terms *, ptrdiff_t begin, ptrdiff_t end, const void *matrix);
    /* The second sums in single precision, whatever that of the rows. */
    Gram gram, single_gram;
    void (*summarise)(const Terms *, const ptrdiff_t *starts, ptrdiff_t n_groups, const void *core,
                      void *out);
    void (*fold)(const void *moments, ptrdiff_t stride, ptrdiff_t n_slices, const void *core,
                 int n_near, int n_far, void *out, void *scratch);
} RowKernels;

typedef struct {
    const char *name;
    const RowKernels *(*for_rank)(int rank);
    const RowKernels *(*single_for_rank)(int rank);
    const ProductKernels *(*products_for_rank)(int rank);
    void (*evaluate)(const double *cores, const ptrdiff_t *offsets, const int32_t *ranks, int d,
                     const int32_t *indices, ptrdiff_t count, double *out, double *scratch,
                     int scratch_width);
    int (*cholesky)(double *matrix, int size, int stride, double smallest_pivot);
    void (*solve_lower)(const double *factor, int size, int stride, double *vector);
    void (*solve_upper)(const double *factor, int size, int stride, double *vector);
    void (*qr)(double *columns, ptrdiff_t length, int count, double *triangle, double *scratch);
    void (*add_outer)(double *out, ptrdiff_t stride, const double *left, int n_left,
                      const double *right, int n_right, double weight);
    void (*sum_outers)(double *out, ptrdiff_t stride, const double *left, int n_left,
                       const double *right, int n_right, const ptrdiff_t *rows, ptrdiff_t count);
    void (*dual_matrix)(const double *a, int n_a, const double *b, int n_b, int size, int stride,
                        double *out);
    void (*as_columns)(const double *table, int width, int n, const int32_t *rows,
                       const float *scales, ptrdiff_t count, ptrdiff_t stride, float *out);
    void (*scan)(const float *left, int n_left, const float *right, int n_right, ptrdiff_t stride,
                 float *errors, double *z, double prior_precision, double overshoot,
                 const double *normals);
    void (*recur)(const double *points, const double *centres, const double *scales, int size,
                  int width, double *out);
    void (*contract)(const double *left, const double *features, const double *core, int n_left,
                     int size, int n_right, int width, double *out, double *scratch);
    void (*posterior)(const Process *, const double *features, int width, double *mean,
                      double *variance, double *scratch);
    void (*mix)(const float *slices, const double *weights, ptrdiff_t count, ptrdiff_t size,
                double *out);
} Kernels;

#ifdef __cplusplus
extern "C" {
#endif
/* The tables this CPU can run, slowest first; NULL past the last. */
const Kernels *sktt_kernels(int position);
#ifdef __cplusplus
}
#endif

#endif
