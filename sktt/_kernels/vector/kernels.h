/* The C interface of the vector kernels: their data layouts, and what each of them computes.
 *
 * README.md defines the terms: slice, left product, head and tail, near and far, row, width, table
 * and packed matrix. The entry point is `sktt_vector_path` at the end of this file. It returns a
 * `VectorPath`, through which every kernel is reached. ../dispatch.pxd repeats these declarations
 * for Cython.
 */
#ifndef SKTT_KERNELS_H
#define SKTT_KERNELS_H

#include <stddef.h>
#include <stdint.h>

/* The widest row that is compiled, and so the highest rank that can be fitted. */
#define SKTT_MAX_RANK 256

/* The highest rank for which `RowKernels` exist in single precision. Each further width would add
 * to the time that the build takes. */
#define SKTT_MAX_SINGLE_RANK 32

/* The number of terms that a Gram kernel collects for one matrix product in single precision. In
 * double precision it takes half as many, which fill the same memory. A longer batch would update
 * the sums less often, but take more of the cache. */
#define SKTT_GRAM_BATCH 64

/* The number of samples that `evaluate_train` takes through the train together. Four keep the
 * multiply-add units busy, and their sums still fit into the registers. */
#define SKTT_EVALUATE_BLOCK 4

/* The number of doubles by which `evaluate_train` may read past its cores, and write past a vector
 * in its scratch memory: two registers of the widest instruction set. */
#define SKTT_EVALUATE_PADDING 16

/* The number of points that lie side by side in a tile. Matrix products work on three registers at
 * a time, and 48 doubles are a whole number of such triples on every instruction set. */
#define SKTT_POINTS_PER_TILE 48

/* ---------------------------------------------------------------------------------------------- */
/* Fitting one core                                                                               */
/* ---------------------------------------------------------------------------------------------- */

/* The terms of the least-squares objective, as a function of one core.
 *
 * Let G be the slice that term t depends on, of shape (near_rank, far_rank), and let `near` be the
 * row near_rows[t] of `near_table`. There are two forms.
 *
 * For an inner core, each term is one sample. With `far` the row far_rows[t] of `far_table`, it is
 *
 *     weights[t] * (values[t] - near . G . far)^2.
 *
 * For a core of the head or tail, `far_rows` is NULL, and each term is a *summed term*: the sum of
 * the above over all samples that share both G and `near`. With p = near . G, it is
 *
 *     p . M . p - 2 p . m + constant,    M = sum(weight far far^T),    m = sum(weight value far).
 *
 * `far_table` then has far_rank + 1 rows per term, first the packed matrix M and then the vector m.
 * The constant is not stored, and `values` and `weights` are not read.
 */
typedef struct {
    /* Doubles or floats, as the `RowKernels` that take them expect. */
    const void *near_table;
    const void *far_table;
    const double *values;
    /* NULL if all weights are 1. */
    const double *weights;
    const int32_t *near_rows;
    const int32_t *far_rows;
    int near_rank;
    int far_rank;
} Terms;

/* Writes the Gram block of the terms begin <= t < end, which all depend on the same slice.
 *
 * That is the matrix of the slice's normal equations, sum(weight (near near^T) x (far far^T)),
 * where x is the Kronecker product. Both factors are symmetric, so only their lower triangles
 * count. Number the *pairs* c <= a of a side as a (a + 1) / 2 + c. Then
 *
 *     out[pair (a, c)][pair (b, e)] = sum(weight * near[a] near[c] * far[b] far[e]).
 *
 * `out` must have room for both of its dimensions rounded up to a multiple of 8, which is also its
 * stride. What the padding holds afterwards is meaningless. `GramScratch` in gram.hpp lays out
 * `scratch`, and `_gram_scratch_size` in ../sample_objective.pyx gives a size that is enough.
 */
typedef void (*GramKernel)(const Terms *terms, ptrdiff_t begin, ptrdiff_t end, double *out,
                           void *scratch);

/* The kernels for rows of one width and one precision. Every `void` pointer, here and in `Terms`,
 * points to numbers of that precision. */
typedef struct {
    /* The size of a row, in numbers and in bytes. */
    int width;
    int row_bytes;

    /* Sets row i of the table `out` to (row rows[i] of `table`) . slice, for i < n_rows. This
     * carries left or right products across one core. The packed `slice` has `rank_in` rows, and
     * for right products it is transposed. */
    void (*multiply_rows)(const void *table, const int32_t *rows, ptrdiff_t n_rows,
                          const void *slice, int rank_in, void *out);

    /* Writes minus half the gradient of the terms begin <= t < end at their packed `slice`, as a
     * packed matrix of doubles. Returns the sum of these terms, or 0 if they are summed terms. */
    double (*gradient)(const Terms *terms, ptrdiff_t begin, ptrdiff_t end, const void *slice,
                       double *out);

    /* Returns sum(weight * (near . direction . far)^2) over the terms begin <= t < end. That is
     * half their second derivative along `direction`, a packed matrix of the slice's shape. */
    double (*curvature)(const Terms *terms, ptrdiff_t begin, ptrdiff_t end, const void *direction);

    /* `gram` sums in the precision of the rows. `single_gram` sums in single precision even if the
     * rows are doubles, provided that the width is at most SKTT_MAX_SINGLE_RANK. A Gram block
     * only shapes a step, so it may be rough as long as the gradient is exact. */
    GramKernel gram;
    GramKernel single_gram;

    /* Writes the summed terms of the last core of the head, or of the first core of the tail.
     *
     * Term g sums the samples starts[g] <= t < starts[g + 1], which share a combination of levels.
     * `core` is not the core that the terms are for, but the inner core next to it, and the two
     * ranks in `samples` are those of `core`. Its near side is the one that faces that head or
     * tail. Its packed slices have the shape (far_rank, near_rank), so they are transposed for the
     * head, and not for the tail. The `far` that is summed for sample t is
     *
     *     (row far_rows[t] of `far_table`) . (slice near_rows[t] of `core`).
     *
     * So `near_rows` holds levels here, and `near_table` is not used. `out` gets near_rank + 1 rows
     * per term. */
    void (*make_summed_terms)(const Terms *samples, const ptrdiff_t *starts, ptrdiff_t n_groups,
                              const void *core, void *out);

    /* Carries summed terms across a `core` of the head or tail, towards the near end of the train.
     *
     * It combines the terms (M_j, m_j) whose combinations differ only in the level j of `core` into
     * one, with M = sum(S_j^T M_j S_j) and m = sum(m_j . S_j). That level varies slowest in the
     * table `summed_terms`, so term j begins at row j * term_stride. The packed slices S_j have the
     * shape (far_rank, near_rank), so they are transposed in the head, and not in the tail. `out`
     * gets near_rank + 1 rows, and `scratch` needs far_rank + 1. */
    void (*carry_summed_terms)(const void *summed_terms, ptrdiff_t term_stride, ptrdiff_t n_slices,
                               const void *core, int near_rank, int far_rank, void *out,
                               void *scratch);
} RowKernels;

/* ---------------------------------------------------------------------------------------------- */
/* Products with the Gauss-Newton matrix                                                          */
/* ---------------------------------------------------------------------------------------------- */

/* Let J be the Jacobian of the train's values at the samples with respect to the entries of all
 * cores. These kernels multiply a vector by J^T diag(weights) J, in single precision, by automatic
 * differentiation: forwards for J, and backwards for J^T. They use three arrays of floats that have
 * the same layout, so that one offset holds in all of them:
 *
 *     entries    the packed cores, and the tables into which some of them are multiplied out;
 *     tangents   the derivative of each entry along the vector that is multiplied;
 *     adjoints   the result: for each entry, the sum over the samples of the derivative of the
 *                sample's value by that entry, times the weighted tangent of that value.
 *
 * The caller copies the vector to the tangents of the cores, and clears the adjoints to which
 * `add_normal_product` adds. Transposed copies are used only in `entries`. ../normal_operator.py
 * lays out the arrays.
 */

/* A train whose head and tail are each multiplied out into a table, with one row per combination of
 * levels. Its inner cores may likewise be products of neighbouring cores that together have few
 * combinations of levels, with one slice per combination. That saves each sample some steps.
 *
 * The head table, the inner cores and the tail table are its n_inner + 2 *parts*. A sample has one
 * index per part: its row in the head table, its slice in each inner core, and its row in the tail
 * table. Its value is head row . slice . ... . slice . tail row.
 */
typedef struct {
    /* The number of inner cores, at least 1. */
    int n_inner;
    /* The slices of inner core k have the shape (ranks[k], ranks[k + 1]). */
    const int32_t *ranks;
    /* Where each part begins in `entries`. Inner core k is part k + 1. */
    const ptrdiff_t *offsets;
    /* The same for copies of the inner cores with transposed slices. Item 0 is not used. */
    const ptrdiff_t *transposed_offsets;
    const float *entries;
} MergedTrain;

/* One step in multiplying cores out. Each row of a parent table is multiplied by each slice of a
 * core, which gives a child table:
 *
 *     child[j * n_parent_rows + p] = parent[p] . slices[j].
 *
 * The first parent of a part is its first core, with the rows of all slices as one table. Each
 * child is the next parent, and the last child is the part. The tail is multiplied out from the
 * right end of the train, with transposed slices, so that it gives a table as the head does.
 *
 * So the level of the latest core varies slowest. In an inner part, each combination of levels has
 * as many consecutive rows as the part's left rank, and these are its packed slice. A part that
 * consists of a single core has no stage.
 */
typedef struct {
    /* Where the parent table, the packed core, a copy of it with transposed slices, and the child
     * table begin. */
    ptrdiff_t parent_offset;
    ptrdiff_t slices_offset;
    ptrdiff_t transposed_offset;
    ptrdiff_t child_offset;
    ptrdiff_t n_parent_rows;
    ptrdiff_t n_slices;
    /* The shape of a slice. */
    ptrdiff_t rank_in;
    ptrdiff_t rank_out;
} MergeStage;

/* The kernels for rows of one width. A product runs `propagate_tangents` on all stages, then
 * `add_normal_product` on all samples, and then `propagate_adjoints` on the stages in reverse. */
typedef struct {
    /* The number of floats in a row. */
    int width;

    /* Writes the tangents of the child table, from those of the parent table and the slices. */
    void (*propagate_tangents)(const MergeStage *stage, const float *entries, float *tangents);

    /* Writes the adjoints of the parent table and the slices, from those of the child table. */
    void (*propagate_adjoints)(const MergeStage *stage, const float *entries, float *adjoints);

    /* Writes the samples' *partial products*, a table with 2 * n_inner rows per sample. Of these,
     * row 2 k is the product from inner core k to the right end of the train, and row 2 k + 1 is
     * that from the left end to inner core k. Both include core k. `indices` has the shape
     * (n_samples, n_inner + 2). */
    void (*partial_products)(const MergedTrain *train, const int32_t *indices, ptrdiff_t n_samples,
                             float *out);

    /* Adds J^T diag(weights) J tangents to `adjoints`, where J is the Jacobian of these samples
     * with respect to the parts of `train`. `weights` is NULL if all are 1. The samples may come
     * in any order, but runs that share their slice of inner core 0 can be faster. */
    void (*add_normal_product)(const MergedTrain *train, const int32_t *indices,
                               const float *weights, const float *partial_products,
                               ptrdiff_t n_samples, const float *tangents, float *adjoints);
} NormalProductKernels;

/* ---------------------------------------------------------------------------------------------- */
/* Gaussian processes                                                                             */
/* ---------------------------------------------------------------------------------------------- */

/* A Gaussian process that has been fitted to samples with several input columns. Its covariance is
 *
 *     1 + product_scale * (prod_k(1 + product_weights[k] K_k) - 1) + sum_k(sum_weights[k] K_k).
 *
 * K_k depends on column k alone, through the vector f_k(x) of that column's basis functions:
 * K_k(x, x') = f_k(x) . C_k . f_k(x'). The samples are stored in groups of four, and the last group
 * is filled up with zeros.
 */
typedef struct {
    int n_columns;
    int n_samples;
    /* The length of f_k, for each column. */
    const int32_t *n_functions;
    const double *product_weights;
    const double *sum_weights;
    /* The symmetric matrices C_k one after the other, and three more doubles that may be read. */
    const double *column_matrices;
    /* The *section* of sample i is the vector whose dot product with f_k(x) is K_k(x_i, x). The
     * shape is (groups, functions of all columns, 4 samples). */
    const double *sample_sections;
    /* The upper Cholesky factor U of the covariance matrix of the samples, noise included, as one
     * *panel* per group. That of the samples i to i + 3 is U[:i + 4, i:i + 4]. */
    const double *factor_panels;
    /* The inverse of that covariance matrix times the values of the samples, with zeros that
     * fill up the last group. */
    const double *dual_coefficients;
    double product_scale;
} PackedProcess;

/* ---------------------------------------------------------------------------------------------- */
/* All kernels of one instruction set                                                             */
/* ---------------------------------------------------------------------------------------------- */

typedef struct {
    /* "portable", "avx2" or "avx512". */
    const char *name;

    /* Each returns the kernels with the narrowest rows that hold `rank` numbers, or NULL if the
     * rank is above SKTT_MAX_RANK, or for single rows above SKTT_MAX_SINGLE_RANK. */
    const RowKernels *(*double_row_kernels)(int rank);
    const RowKernels *(*single_row_kernels)(int rank);
    const NormalProductKernels *(*normal_product_kernels)(int rank);

    /* Writes the entries of a train of any rank at `indices`, of shape (n_samples, n_modes).
     *
     * Core k begins at cores + offsets[k], with offsets[0] = 0, and has the shape
     * (levels, ranks[k], ranks[k + 1]) without padding. SKTT_EVALUATE_PADDING doubles after the
     * last core may be read. `scratch` has room for 2 * SKTT_EVALUATE_BLOCK vectors of
     * `scratch_width` doubles, which is at least the highest rank plus SKTT_EVALUATE_PADDING. */
    void (*evaluate_train)(const double *cores, const ptrdiff_t *offsets, const int32_t *ranks,
                           int n_modes, const int32_t *indices, ptrdiff_t n_samples, double *out,
                           double *scratch, int scratch_width);

    /* --- Small dense matrices --- */

    /* Overwrites the upper triangle of a symmetric matrix by the U for which U^T U is the matrix.
     *
     * Returns 0, or 1 if the square of a diagonal entry of U is not above `min_pivot`. The storage
     * is stride x stride finite numbers, with `stride` a multiple of 8. What it holds afterwards
     * outside of the triangle is meaningless. */
    int (*cholesky)(double *matrix, int size, int stride, double min_pivot);

    /* These overwrite `vector` by U^-T vector and by U^-1 vector, for a factor U from `cholesky`.
     * The first followed by the second solves a linear system with the factorised matrix. */
    void (*solve_lower)(const double *factor, int size, int stride, double *vector);
    void (*solve_upper)(const double *factor, int size, int stride, double *vector);

    /* Factorises a matrix of shape (length, n_columns), with n_columns <= length, that is stored
     * column by column. Q replaces it, and is orthonormal even if the columns are dependent. R goes
     * to `triangle`, of shape (n_columns, n_columns). `scratch` has room for n_columns doubles.
     * The columns are not rescaled, so their squared norms must not overflow. */
    void (*qr)(double *columns, ptrdiff_t length, int n_columns, double *triangle, double *scratch);

    /* Adds weight * left[a] * right[b] to out[a * stride + b], for a < n_left and b < n_right. It
     * serves for small matrix products whose factors have no padding, such as that of a triangle
     * from `qr` with a slice in ../sweep.pyx. */
    void (*add_outer)(double *out, ptrdiff_t stride, const double *left, int n_left,
                      const double *right, int n_right, double weight);

    /* Adds left[offsets[i] + a] * right[offsets[i] + b] to out[a * stride + b], for i < n_offsets,
     * a < n_left and b < n_right. Each vector may be read up to the next multiple of 8 numbers.
     * ../normal_matrix.pyx sums the blocks of the dense Gauss-Newton matrix with it. */
    void (*add_outer_sum)(double *out, ptrdiff_t stride, const double *left, int n_left,
                          const double *right, int n_right, const ptrdiff_t *offsets,
                          ptrdiff_t n_offsets);

    /* --- The Gibbs sampler; gibbs.hpp has the model of a slice --- */

    /* Writes the upper triangle of (L^T L) o (R^T R) + I as `cholesky` takes it, where o is the
     * entrywise product. L is `left`, of shape (left_rank, stride), and R is `right`, of shape
     * (right_rank, stride). Both have a column per sample, and zeros from column `n_samples` on.
     * `stride` is a multiple of 8, and `out` has room for stride x stride numbers. */
    void (*dual_matrix)(const double *left, int left_rank, const double *right, int right_rank,
                        int n_samples, int stride, double *out);

    /* Copies some rows of a table into the columns of `out`, of shape (rank, stride):
     *
     *     out[a * stride + i] = scales[i] * table[rows[i] * width + a]    for i < n_rows.
     *
     * `stride` is n_rows > 0 rounded up to a multiple of 16, and the spare columns become zero.
     * `scales` is NULL if all are 1. A row may be read up to the next multiple of 4 numbers. */
    void (*gather_columns)(const double *table, int width, int rank, const int32_t *rows,
                           const float *scales, ptrdiff_t n_rows, ptrdiff_t stride, float *out);

    /* Redraws each entry of `slice`, of shape (left_rank, right_rank), given all the others.
     *
     * `left` and `right` come from `gather_columns`. `residuals` has `stride` items, one per sample
     * and then zeros, and is kept up to date. The noise has variance 1, and each entry has a
     * normal prior of mean 0 and precision `prior_precision`. `overshoot` in [0, 1) is the amount
     * of over-relaxation, and `normals` has one standard normal number per entry. */
    void (*redraw_entries)(const float *left, int left_rank, const float *right, int right_rank,
                           ptrdiff_t stride, float *residuals, double *slice,
                           double prior_precision, double overshoot, const double *normals);

    /* Writes the sum of weights[j] times slice j, for j < n_slices. A slice is `slice_size`
     * floats. */
    void (*mix_slices)(const float *slices, const double *weights, ptrdiff_t n_slices,
                       ptrdiff_t slice_size, double *out);

    /* --- Tiles of points ---
     *
     * A *tile row* is SKTT_POINTS_PER_TILE doubles, which are the values of one quantity at the
     * points of a tile. Only the first `n_points` of them are in use, and that is a
     * multiple of 8. */

    /* Writes a tile row for each of the first `n_polynomials` polynomials of the recurrence
     *
     *     p_0 = 1,    scales[m] p_{m+1}(x) = (x - centres[m]) p_m(x) - scales[m - 1] p_{m-1}(x),
     *
     * whose last term is absent for m = 0. */
    void (*evaluate_polynomials)(const double *points, const double *centres, const double *scales,
                                 int n_polynomials, int n_points, double *out);

    /* Carries left products across a core of shape (left_rank, n_functions, right_rank) that holds
     * the coefficients of basis functions. In tile rows,
     *
     *     out[b] = sum over a and j of left[a] * features[j] * core[a, j, b].
     *
     * `out` has room for right_rank tile rows rounded up to a multiple of 4, and `scratch` for
     * max(64, n_functions). Three doubles after `core` may be read. */
    void (*contract_core)(const double *left, const double *features, const double *core,
                          int left_rank, int n_functions, int right_rank, int n_points, double *out,
                          double *scratch);

    /* Writes the posterior mean and the posterior variance without noise at each point.
     *
     * `features` has a tile row for each basis function of each column. `scratch` has room for a
     * tile row per sample, and also for one per function of any column, both rounded up to a
     * multiple of 4. */
    void (*process_posterior)(const PackedProcess *process, const double *features, int n_points,
                              double *mean, double *variance, double *scratch);
} VectorPath;

#ifdef __cplusplus
extern "C" {
#endif

/* Returns one of the paths that were built and that this CPU can run. Position 0 is the slowest,
 * and any position past the fastest gives NULL. */
const VectorPath *sktt_vector_path(int position);

#ifdef __cplusplus
}
#endif

#endif
