// Products of small dense matrices and vectors, whose sizes are known only at run time.
//
// These stand in for BLAS. Slices are too small for the overhead of its calls, and a threaded BLAS
// inside a parallel loop would make the results depend on the number of threads.
//
// A matrix product is computed one *patch* of the result at a time: four rows, each up to three
// registers wide. A patch stays in the registers until its sums are complete. Each step of the sums
// loads three registers of one factor and four numbers of the other, for twelve multiply-adds.
#pragma once

#include "rows.hpp"

namespace {

// The shape of a full patch. Its twelve sums, three operands and one factor are the 16 registers
// that every instruction set has.
constexpr int PATCH_ROWS = 4;
constexpr int PATCH_REGISTERS = 3;

// A row-major matrix, or the part of one from some entry on. It does not know its shape.
template <class Number> struct StridedMatrix {
    Number *entries;
    int stride;

    SKTT_INLINE Number *row(int i) const { return entries + ptrdiff_t(i) * stride; }

    // Returns the part whose first entry is the entry (i, j) of this matrix.
    SKTT_INLINE StridedMatrix from(int i, int j) const { return {row(i) + j, stride}; }
};

// Sets `patch` to left^T right, where `left` has the shape (depth, PATCH_ROWS), and `right` has the
// shape (depth, Width).
template <int Width, class Real>
SKTT_INLINE void multiply_patch(StridedMatrix<const Real> left, StridedMatrix<const Real> right,
                                int depth, Row<Width, Real> (&patch)[PATCH_ROWS]) {
    set_to_zero(patch);
    const Real *left_row = left.entries;
    const Real *right_row = right.entries;
    for (int k = 0; k < depth; k++) {
        const auto right_numbers = Row<Width, Real>::load(right_row);
        SKTT_UNROLL for (int s = 0; s < PATCH_ROWS; s++) {
            patch[s].add(left_row[s], right_numbers);
        }
        left_row += left.stride;
        right_row += right.stride;
    }
}

// Does `add_matrix_product` for one patch of the shape (PATCH_ROWS, Width).
template <int Width, class Real>
SKTT_INLINE void add_patch(StridedMatrix<Real> out, Real factor, StridedMatrix<const Real> left,
                           StridedMatrix<const Real> right, int depth) {
    Row<Width, Real> patch[PATCH_ROWS];
    multiply_patch(left, right, depth, patch);
    SKTT_UNROLL for (int s = 0; s < PATCH_ROWS; s++) {
        patch[s].add_to(out.row(s), factor);
    }
}

// Adds factor * left^T right to `out`, of shape (n_rows, n_columns). `left` has the shape
// (depth, n_rows), and `right` has the shape (depth, n_columns).
//
// In effect `n_rows` is rounded up to a multiple of PATCH_ROWS, and `n_columns` to whole registers.
// All three matrices need room for that. What their padding holds affects only the padding of
// `out`.
template <class Real>
void add_matrix_product(StridedMatrix<Real> out, int n_rows, int n_columns, Real factor,
                        StridedMatrix<const Real> left, StridedMatrix<const Real> right,
                        int depth) {
    constexpr int LANES = MAX_LANES<Real>;
    for (int j = 0; j < n_columns; j += PATCH_REGISTERS * LANES) {
        const int n_remaining = n_columns - j;
        const auto right_columns = right.from(0, j);
        for (int i = 0; i < n_rows; i += PATCH_ROWS) {
            const auto left_columns = left.from(0, i);
            if (n_remaining > 2 * LANES) {
                add_patch<3 * LANES>(out.from(i, j), factor, left_columns, right_columns, depth);
            } else if (n_remaining > LANES) {
                add_patch<2 * LANES>(out.from(i, j), factor, left_columns, right_columns, depth);
            } else {
                add_patch<LANES>(out.from(i, j), factor, left_columns, right_columns, depth);
            }
        }
    }
}

// Returns the dot product of two vectors that need no padding.
SKTT_INLINE double dot(const double *x, const double *y, ptrdiff_t length) {
    // Two registers take turns, so that a multiply-add need not wait for the one just before.
    constexpr int STEP = 2 * SKTT_LANES;
    auto sums = Row<STEP>::zero();
    ptrdiff_t i = 0;
    for (; i + STEP <= length; i += STEP) {
        const auto x_numbers = Row<STEP>::load(x + i);
        const auto y_numbers = Row<STEP>::load(y + i);
        sums.parts[0] += x_numbers.parts[0] * y_numbers.parts[0];
        sums.parts[1] += x_numbers.parts[1] * y_numbers.parts[1];
    }
    double sum = sum_lanes(sums.parts[0] + sums.parts[1]);
    for (; i < length; i++) {
        sum += x[i] * y[i];
    }
    return sum;
}

// Adds factor * x to `out`. The two vectors need no padding, and must not overlap.
SKTT_INLINE void add_scaled(double *__restrict out, double factor, const double *__restrict x,
                            ptrdiff_t length) {
    for (ptrdiff_t i = 0; i < length; i++) {
        out[i] += factor * x[i];
    }
}

// Adds weight * outer(left, right) to `out`, of shape (n_left, n_right). Nothing needs padding: the
// columns that fill no whole register are done one by one.
void add_outer(double *out, ptrdiff_t stride, const double *left, int n_left, const double *right,
               int n_right, double weight) {
    int b = 0;
    for (; b + SKTT_LANES <= n_right; b += SKTT_LANES) {
        const auto weighted_right = Row<SKTT_LANES>::load(right + b).times(weight);
        for (int a = 0; a < n_left; a++) {
            weighted_right.add_to(out + a * stride + b, left[a]);
        }
    }
    for (; b < n_right; b++) {
        for (int a = 0; a < n_left; a++) {
            out[a * stride + b] += left[a] * (weight * right[b]);
        }
    }
}

// Does `add_outer_sum` for the first PATCH_ROWS rows and `Width` columns of `out`, or for as many
// of them as exist.
template <int Width>
void add_outer_sum_patch(double *out, ptrdiff_t stride, const double *left, int n_left,
                         const double *right, int n_right, const ptrdiff_t *offsets,
                         ptrdiff_t n_offsets) {
    Row<Width> patch[PATCH_ROWS];
    set_to_zero(patch);
    for (ptrdiff_t i = 0; i < n_offsets; i++) {
        const auto right_numbers = Row<Width>::load(right + offsets[i]);
        SKTT_UNROLL for (int s = 0; s < PATCH_ROWS; s++) {
            patch[s].add(left[offsets[i] + s], right_numbers);
        }
    }

    // `out` has no padding, so the patch goes through memory, from where a part of it can be added.
    double stored_patch[PATCH_ROWS * Width];
    store_rows(patch, stored_patch);
    for (int s = 0; s < PATCH_ROWS && s < n_left; s++) {
        add_scaled(out + s * stride, 1.0, stored_patch + s * Width, smaller(n_right, Width));
    }
}

// Adds the sum over i of outer(left + offsets[i], right + offsets[i]) to `out`, of shape
// (n_left, n_right). This is `add_matrix_product` for factors whose rows are scattered.
void add_outer_sum(double *out, ptrdiff_t stride, const double *left, int n_left,
                   const double *right, int n_right, const ptrdiff_t *offsets,
                   ptrdiff_t n_offsets) {
    for (int b = 0; b < n_right; b += PATCH_REGISTERS * SKTT_LANES) {
        const int n_remaining = n_right - b;
        auto *add_next_patch = add_outer_sum_patch<SKTT_LANES>;
        if (n_remaining > 2 * SKTT_LANES) {
            add_next_patch = add_outer_sum_patch<3 * SKTT_LANES>;
        } else if (n_remaining > SKTT_LANES) {
            add_next_patch = add_outer_sum_patch<2 * SKTT_LANES>;
        }
        for (int a = 0; a < n_left; a += PATCH_ROWS) {
            add_next_patch(out + a * stride + b, stride, left + a, n_left - a, right + b,
                           n_remaining, offsets, n_offsets);
        }
    }
}

}  // namespace
