// Cholesky and QR factorisations of small matrices, and solves with a Cholesky factor.
//
// These stand in for LAPACK, for the reasons that dense.hpp gives for BLAS.
#pragma once

#include <cmath>

#include "dense.hpp"
#include "loops.hpp"

namespace {

// ---------------------------------------------------------------------------------------------- //
// Cholesky factorisation
//
// From A = U^T U follows, for j >= i,
//
//     U[i][i] U[i][j] = A[i][j] - sum over k < i of U[k][i] U[k][j].
//
// So row i of U is row i of A, less a multiple of each row of U above it, and scaled. The
// right-hand side for j = i is the *pivot*, U[i][i]^2.
// ---------------------------------------------------------------------------------------------- //

// Turns row i into a row of U, or returns false if its pivot is not above `min_pivot`.
//
// The rows above `top` have been subtracted from it already, and those from `top` to i - 1 are rows
// of U that have not. The columns first_column <= j < size are computed, in whole registers.
SKTT_INLINE bool finish_cholesky_row(StridedMatrix<double> matrix, int i, int top, int first_column,
                                     int size, double min_pivot) {
    double *row = matrix.row(i);
    const StridedMatrix<double> above = matrix.from(top, 0);
    const int n_above = i - top;

    double pivot = row[i];
    for (int k = 0; k < n_above; k++) {
        pivot -= above.row(k)[i] * above.row(k)[i];
    }
    if (!(pivot > min_pivot)) return false;  // Written so, a NaN fails too.

    const double inverse_diagonal = 1.0 / std::sqrt(pivot);
    for (int j = first_column; j < size; j += SKTT_LANES) {
        auto entries = Row<SKTT_LANES>::load(row + j);
        for (int k = 0; k < n_above; k++) {
            entries.add(-above.row(k)[i], Row<SKTT_LANES>::load(above.row(k) + j));
        }
        entries.times(inverse_diagonal).store(row + j);
    }
    return true;
}

// Overwrites the upper triangle of A by U. Returns 0, or 1 if a pivot is not above `min_pivot`.
//
// It goes down a block of rows at a time, so that most of the work is a matrix product.
int cholesky(double *entries, int size, int stride, double min_pivot) {
    const StridedMatrix<double> matrix{entries, stride};
    const StridedMatrix<const double> finished_rows{entries, stride};
    for (int top = 0; top < size; top += PATCH_ROWS) {
        // Begin with the register that holds the diagonal, so that the last one ends within the
        // stride. That also computes a few meaningless entries below the diagonal.
        const int first_column = top / SKTT_LANES * SKTT_LANES;

        // 1. Subtract all rows above the block from it.
        add_matrix_product(matrix.from(top, first_column), PATCH_ROWS, size - first_column,
                           /*factor=*/-1.0, finished_rows.from(0, top),
                           finished_rows.from(0, first_column), /*depth=*/top);

        // 2. Finish the rows of the block, each of which depends on those before.
        for (int i = top; i < top + PATCH_ROWS && i < size; i++) {
            if (!finish_cholesky_row(matrix, i, top, first_column, size, min_pivot)) return 1;
        }
    }
    return 0;
}

// ---------------------------------------------------------------------------------------------- //
// Triangular solves
//
// Both read U along its rows, and both overwrite the right-hand side by the solution x. They
// multiply by the reciprocal of a diagonal entry, since that division need not wait for x.
// ---------------------------------------------------------------------------------------------- //

// This many rows of U share one pass over the vector.
constexpr int SOLVE_BLOCK = 4;
// A pass takes this many entries at a time, and the last few one by one, as the vector is not
// padded.
constexpr int SOLVE_WIDTH = 4;

// Solves U^T x = vector by forward substitution. As soon as x[i] is known, x[i] times row i of U is
// subtracted from the rest of the vector.
void solve_lower(const double *factor, int size, int stride, double *__restrict vector) {
    for_each_block<SOLVE_BLOCK>(0, size, [&](ptrdiff_t top, auto block_size) SKTT_ALWAYS_INLINE {
        constexpr int Block = block_size.value;
        // rows[s * stride + j] is U[top + s][j].
        const double *rows = factor + top * stride;

        // 1. Solve for the block's own unknowns, with the small triangle on the diagonal.
        double x[Block];
        SKTT_UNROLL for (int s = 0; s < Block; s++) {
            x[s] = vector[top + s];
            SKTT_UNROLL for (int k = 0; k < s; k++) {
                x[s] -= x[k] * rows[k * stride + top + s];
            }
            x[s] *= 1 / rows[s * stride + top + s];
            vector[top + s] = x[s];
        }

        // 2. Eliminate them from all later equations.
        ptrdiff_t j = top + Block;
        for (; j + SOLVE_WIDTH <= size; j += SOLVE_WIDTH) {
            auto entries = Row<SOLVE_WIDTH>::load(vector + j);
            SKTT_UNROLL for (int s = 0; s < Block; s++) {
                entries.add(-x[s], Row<SOLVE_WIDTH>::load(rows + s * stride + j));
            }
            entries.store(vector + j);
        }
        for (; j < size; j++) {
            SKTT_UNROLL for (int s = 0; s < Block; s++) {
                vector[j] -= x[s] * rows[s * stride + j];
            }
        }
    });
}

// Solves U x = vector by back substitution, from the last row up:
//
//     x[i] = (vector[i] - sum over j > i of U[i][j] x[j]) / U[i][i].
void solve_upper(const double *factor, int size, int stride, double *__restrict vector) {
    for_each_block<SOLVE_BLOCK>(0, size, [&](ptrdiff_t n_solved,
                                             auto block_size) SKTT_ALWAYS_INLINE {
        constexpr int Block = block_size.value;
        // The block is the rows top <= i < top + Block, and x is known from there on.
        const ptrdiff_t top = size - n_solved - Block;
        const double *rows = factor + top * stride;

        // 1. Sum U[i][j] x[j] for all rows of the block, from the last j down to `first_summed`.
        Row<SOLVE_WIDTH>::Part sums[Block] = {};
        ptrdiff_t first_summed = size;
        for (; first_summed - SOLVE_WIDTH >= top + Block; first_summed -= SOLVE_WIDTH) {
            const ptrdiff_t j = first_summed - SOLVE_WIDTH;
            const auto x = Row<SOLVE_WIDTH>::load(vector + j);
            SKTT_UNROLL for (int s = 0; s < Block; s++) {
                sums[s] += x.dot_by_lane(Row<SOLVE_WIDTH>::load(rows + s * stride + j));
            }
        }

        // 2. Finish each row with the columns that step 1 left over, and then with the block's own.
        SKTT_UNROLL for (int s = Block - 1; s >= 0; s--) {
            const double *row = rows + s * stride;
            double remainder = vector[top + s] - sum_lanes(sums[s]);
            for (ptrdiff_t j = top + Block; j < first_summed; j++) {
                remainder -= row[j] * vector[j];
            }
            SKTT_UNROLL for (int k = Block - 1; k > s; k--) {
                remainder -= row[top + k] * vector[top + k];
            }
            vector[top + s] = remainder * (1 / row[top + s]);
        }
    });
}

// ---------------------------------------------------------------------------------------------- //
// QR factorisation, by Householder reflections
//
// Let x be column c from its diagonal entry down, and let `norm` be |x| with the sign of x[0], so
// that nothing cancels in v = x + norm e_0. The reflection
//
//     H_c = I - scale v v^T,    scale = 2 / |v|^2 = 1 / (norm v[0]),
//
// maps x to -norm e_0. Reflecting one column after another in this way leaves R, and
// Q = H_0 H_1 ... is orthonormal whatever the columns were.
//
// The matrix is stored column by column: its entry (i, c) is columns[c * length + i].
// ---------------------------------------------------------------------------------------------- //

// If |x|^2 is not above this, x counts as zero and H_c is the identity. The scale is about
// 1 / |x|^2, so this keeps it well clear of overflow.
constexpr double MIN_SQUARED_NORM = 1e-290;

// Applies H_c to all columns after column c, which holds v from its diagonal entry down.
inline void reflect_later_columns(double *columns, ptrdiff_t length, int n_columns, int c,
                                  double scale) {
    const double *v = columns + c * length + c;
    for (int later = c + 1; later < n_columns; later++) {
        double *x = columns + later * length + c;
        add_scaled(x, -scale * dot(v, x, length - c), v, length - c);
    }
}

// Writes R to `triangle`. Column c is left with zeros above its diagonal entry and with the v of
// H_c from there down, and scales[c] with the scale of H_c.
SKTT_INLINE void reduce_to_triangle(double *columns, ptrdiff_t length, int n_columns,
                                    double *triangle, double *scales) {
    set_to_zero(triangle, size_t(n_columns) * n_columns);
    for (int c = 0; c < n_columns; c++) {
        double *v = columns + c * length + c;
        const double squared_norm = dot(v, v, length - c);
        scales[c] = 0.0;
        if (squared_norm > MIN_SQUARED_NORM) {
            const double norm = std::copysign(std::sqrt(squared_norm), v[0]);
            v[0] += norm;
            scales[c] = 1.0 / (norm * v[0]);
            triangle[c * n_columns + c] = -norm;
            reflect_later_columns(columns, length, n_columns, c, scales[c]);
        }
        // No later reflection touches row c, so it is a row of R.
        for (int later = c + 1; later < n_columns; later++) {
            triangle[c * n_columns + later] = columns[later * length + c];
            columns[later * length + c] = 0.0;
        }
    }
}

// Replaces what `reduce_to_triangle` has left in the columns by Q.
//
// Column c of Q is H_0 ... H_c e_c, since later reflections leave e_c alone. So the reflections are
// applied from the last to the first, and each v is overwritten once it has been used.
SKTT_INLINE void multiply_out_reflections(double *columns, ptrdiff_t length, int n_columns,
                                          const double *scales) {
    for (int c = n_columns - 1; c >= 0; c--) {
        reflect_later_columns(columns, length, n_columns, c, scales[c]);
        // Column c becomes H_c e_c = e_c - scale v[0] v.
        double *v = columns + c * length + c;
        const double factor = -scales[c] * v[0];
        for (ptrdiff_t i = 0; i < length - c; i++) {
            v[i] *= factor;
        }
        v[0] += 1.0;
    }
}

// Replaces the columns by Q and writes R to `triangle`. `scales` is room for `n_columns` doubles.
void qr(double *columns, ptrdiff_t length, int n_columns, double *triangle, double *scales) {
    reduce_to_triangle(columns, length, n_columns, triangle, scales);
    multiply_out_reflections(columns, length, n_columns, scales);
}

}  // namespace
