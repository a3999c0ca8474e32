// Small dense linear algebra. Slices are too small for LAPACK's call overhead, and a threaded
// BLAS inside a parallel region would make results depend on the number of threads.
#pragma once

#include <cmath>

#include "rows.hpp"

namespace {

template <int W, class T>
SKTT_INLINE void product_tile(T *c, int ldc, const T *a, int lda, const T *b, int ldb, int depth,
                              T sign) {
    Row<W, T> sums[4];
    SKTT_UNROLL for (int s = 0; s < 4; s++) sums[s] = Row<W, T>::zero();
    for (int k = 0; k < depth; k++, a += lda, b += ldb) {
        const Row<W, T> row = Row<W, T>::load(b);
        SKTT_UNROLL for (int s = 0; s < 4; s++) sums[s].add(a[s], row);
    }
    SKTT_UNROLL for (int s = 0; s < 4; s++) sums[s].add_to(c + s * ldc, sign);
}

// C += sign * A^T B. Rows are handled in fours and columns in registers: pad for both.
template <class T>
void add_product(T *c, int ldc, const T *a, int lda, const T *b, int ldb, int rows, int columns,
                 int depth, T sign) {
    constexpr int L = SKTT_LANES * sizeof(double) / sizeof(T);
    for (int j = 0; j < columns; j += 3 * L) {
        for (int i = 0; i < rows; i += 4) {
            T *tile = c + (ptrdiff_t)i * ldc + j;
            if (columns - j > 2 * L)
                product_tile<3 * L>(tile, ldc, a + i, lda, b + j, ldb, depth, sign);
            else if (columns - j > L)
                product_tile<2 * L>(tile, ldc, a + i, lda, b + j, ldb, depth, sign);
            else
                product_tile<L>(tile, ldc, a + i, lda, b + j, ldb, depth, sign);
        }
    }
}

SKTT_INLINE double dot(const double *x, const double *y, ptrdiff_t n) {
    typedef Row<2 * SKTT_LANES> Pair;
    Pair sums = Pair::zero();
    ptrdiff_t i = 0;
    for (; i + 2 * SKTT_LANES <= n; i += 2 * SKTT_LANES) {
        const Pair u = Pair::load(x + i), v = Pair::load(y + i);
        sums.parts[0] += u.parts[0] * v.parts[0];
        sums.parts[1] += u.parts[1] * v.parts[1];
    }
    double sum = sum_lanes(sums.parts[0] + sums.parts[1]);
    for (; i < n; i++) sum += x[i] * y[i];
    return sum;
}

SKTT_INLINE void add_scaled(double *__restrict y, double factor, const double *__restrict x,
                            ptrdiff_t n) {
    for (ptrdiff_t i = 0; i < n; i++) y[i] += factor * x[i];
}

// Overwrites the upper triangle with U, where U^T U is the matrix; returns 1 on a pivot below
// smallest_pivot. The storage is stride x stride, finite throughout, with stride a multiple of 8.
int cholesky(double *matrix, int size, int stride, double smallest_pivot) {
    typedef Row<SKTT_LANES> Part;
    for (int top = 0; top < size; top += 4) {
        const int from = top / SKTT_LANES * SKTT_LANES;
        add_product(matrix + (ptrdiff_t)top * stride + from, stride, matrix + top, stride,
                    matrix + from, stride, 4, size - from, top, -1.0);
        for (int i = top; i < top + 4 && i < size; i++) {
            double *row = matrix + (ptrdiff_t)i * stride;
            const double *above = matrix + (ptrdiff_t)top * stride;
            double pivot = row[i];
            for (int k = 0; k < i - top; k++) pivot -= above[k * stride + i] * above[k * stride + i];
            if (!(pivot > smallest_pivot)) return 1;
            const double scale = 1.0 / std::sqrt(pivot);
            for (int j = from; j < size; j += SKTT_LANES) {
                Part part = Part::load(row + j);
                for (int k = 0; k < i - top; k++)
                    part.add(-above[k * stride + i], Part::load(above + k * stride + j));
                part.times(scale).store(row + j);
            }
        }
    }
    return 0;
}

constexpr int SHORT = 4;

// vector <- U^-T vector. Here and below, four rows at a time share one pass over the vector.
void solve_lower(const double *factor, int size, int stride, double *__restrict vector) {
    in_blocks<4>(0, size, SKTT_BLOCK(top, block) {
        constexpr int B = decltype(block)::value;
        const double *rows = factor + top * stride;
        double found[B];
        SKTT_UNROLL for (int s = 0; s < B; s++) {
            found[s] = vector[top + s];
            SKTT_UNROLL for (int k = 0; k < s; k++) found[s] -= found[k] * rows[k * stride + top + s];
            vector[top + s] = found[s] *= 1 / rows[s * stride + top + s];
        }
        in_blocks<SHORT>(top + B, size, SKTT_BLOCK(j, length) {
            if constexpr (decltype(length)::value == 1) {
                SKTT_UNROLL for (int s = 0; s < B; s++) vector[j] -= found[s] * rows[s * stride + j];
            } else {
                Row<SHORT> part = Row<SHORT>::load(vector + j);
                SKTT_UNROLL for (int s = 0; s < B; s++)
                    part.add(-found[s], Row<SHORT>::load(rows + s * stride + j));
                part.store(vector + j);
            }
        });
    });
}

// vector <- U^-1 vector
void solve_upper(const double *factor, int size, int stride, double *__restrict vector) {
    in_blocks<4>(0, size, SKTT_BLOCK(done, block) {
        constexpr int B = decltype(block)::value;
        const ptrdiff_t top = size - done - B;
        const double *rows = factor + top * stride;
        Row<SHORT>::Part sums[B] = {};
        ptrdiff_t j = size;
        for (; j - SHORT >= top + B; j -= SHORT) {
            const Row<SHORT> part = Row<SHORT>::load(vector + j - SHORT);
            SKTT_UNROLL for (int s = 0; s < B; s++)
                sums[s] += part.terms(Row<SHORT>::load(rows + s * stride + j - SHORT));
        }
        SKTT_UNROLL for (int s = B - 1; s >= 0; s--) {
            const double *row = rows + s * stride;
            double rest = vector[top + s] - sum_lanes(sums[s]);
            for (ptrdiff_t k = top + B; k < j; k++) rest -= row[k] * vector[k];
            SKTT_UNROLL for (int k = B - 1; k > s; k--) rest -= row[top + k] * vector[top + k];
            vector[top + s] = rest * (1 / row[top + s]);
        }
    });
}

// Householder QR of `count` contiguous columns, which become Q even if they are dependent.
void qr(double *columns, ptrdiff_t length, int count, double *triangle, double *scales) {
    auto reflect_later_columns = [&](int c) {
        const double *v = columns + c * length + c;
        for (int later = c + 1; later < count; later++) {
            double *x = columns + later * length + c;
            add_scaled(x, -scales[c] * dot(v, x, length - c), v, length - c);
        }
    };
    std::memset(triangle, 0, sizeof(double) * count * count);
    for (int c = 0; c < count; c++) {
        double *v = columns + c * length + c;
        const double squared = dot(v, v, length - c);
        scales[c] = 0.0;
        if (squared > 1e-290) {
            const double norm = std::copysign(std::sqrt(squared), v[0]);
            v[0] += norm;
            scales[c] = 1.0 / (norm * v[0]);
            triangle[c * count + c] = -norm;
            reflect_later_columns(c);
        }
        for (int later = c + 1; later < count; later++) {
            triangle[c * count + later] = columns[later * length + c];
            columns[later * length + c] = 0.0;
        }
    }
    for (int c = count - 1; c >= 0; c--) {
        reflect_later_columns(c);
        double *v = columns + c * length + c;
        const double factor = -scales[c] * v[0];
        for (ptrdiff_t i = 0; i < length - c; i++) v[i] *= factor;
        v[0] += 1.0;
    }
}

void add_outer(double *out, ptrdiff_t stride, const double *left, int n_left, const double *right,
               int n_right, double weight) {
    typedef Row<SKTT_LANES> Part;
    int c = 0;
    for (; c + SKTT_LANES <= n_right; c += SKTT_LANES) {
        const Part part = Part::load(right + c).times(weight);
        for (int a = 0; a < n_left; a++) part.add_to(out + a * stride + c, left[a]);
    }
    for (; c < n_right; c++)
        for (int a = 0; a < n_left; a++) out[a * stride + c] += left[a] * (weight * right[c]);
}

template <int W>
void outer_tile(double *out, ptrdiff_t stride, const double *left, int n_left, const double *right,
                int n_right, const ptrdiff_t *rows, ptrdiff_t count) {
    Row<W> sums[4];
    SKTT_UNROLL for (int s = 0; s < 4; s++) sums[s] = Row<W>::zero();
    for (ptrdiff_t i = 0; i < count; i++) {
        const Row<W> row = Row<W>::load(right + rows[i]);
        SKTT_UNROLL for (int s = 0; s < 4; s++) sums[s].add(left[rows[i] + s], row);
    }
    double tile[4][W];
    SKTT_UNROLL for (int s = 0; s < 4; s++) sums[s].store(tile[s]);
    for (int s = 0; s < 4 && s < n_left; s++)
        add_scaled(out + s * stride, 1.0, tile[s], n_right < W ? n_right : W);
}

// out += sum over i of the outer product of left + rows[i] and right + rows[i]. Both are read up
// to the next multiple of 8.
void sum_outers(double *out, ptrdiff_t stride, const double *left, int n_left, const double *right,
                int n_right, const ptrdiff_t *rows, ptrdiff_t count) {
    constexpr int L = SKTT_LANES;
    for (int j = 0; j < n_right; j += 3 * L) {
        const int rest = n_right - j;
        const auto tile =
            rest > 2 * L ? outer_tile<3 * L> : rest > L ? outer_tile<2 * L> : outer_tile<L>;
        for (int i = 0; i < n_left; i += 4)
            tile(out + i * stride + j, stride, left + i, n_left - i, right + j, rest, rows, count);
    }
}

}  // namespace
