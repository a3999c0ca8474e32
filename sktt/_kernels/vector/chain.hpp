// Passes that follow a few samples through the whole train and so need no tables.
#pragma once

#include "rows.hpp"

namespace {

template <int W, int B>
SKTT_INLINE void multiply_columns(const double *const *vectors, const double *const *matrices,
                                  int n, int stride, int column, double *out, int out_stride) {
    Row<W> sums[B];
    SKTT_UNROLL for (int s = 0; s < B; s++) sums[s] = Row<W>::zero();
    for (int a = 0; a < n; a++) {
        SKTT_UNROLL for (int s = 0; s < B; s++)
            sums[s].add(vectors[s][a], Row<W>::load(matrices[s] + (ptrdiff_t)a * stride + column));
    }
    SKTT_UNROLL for (int s = 0; s < B; s++) sums[s].store(out + s * out_stride + column);
}

// Entries of a train of any rank. Slices are stored unpadded, so loads run up to 16 doubles past a
// row, into lanes that are never read back: the caller pads the end of `cores` for that.
void evaluate(const double *cores, const ptrdiff_t *offsets, const int32_t *ranks, int d,
              const int32_t *indices, ptrdiff_t count, double *out, double *scratch, int width) {
    constexpr int L = SKTT_LANES, NARROW = L < 4 ? L : 4;
    in_blocks<SKTT_CHAIN_BLOCK>(0, count, SKTT_BLOCK(t, size) {
        constexpr int B = decltype(size)::value;
        const double *vectors[B], *slices[B];
        SKTT_UNROLL for (int s = 0; s < B; s++)
            vectors[s] = cores + (ptrdiff_t)indices[(t + s) * d] * ranks[1];
        for (int k = 1; k < d; k++) {
            const int n_in = ranks[k], n_out = ranks[k + 1];
            double *next = scratch + (k & 1) * B * width;
            SKTT_UNROLL for (int s = 0; s < B; s++)
                slices[s] = cores + offsets[k] + (ptrdiff_t)indices[(t + s) * d + k] * n_in * n_out;
            int c = 0;
            for (; n_out - c > L; c += 2 * L)
                multiply_columns<2 * L, B>(vectors, slices, n_in, n_out, c, next, width);
            if (n_out - c > NARROW)
                multiply_columns<L, B>(vectors, slices, n_in, n_out, c, next, width);
            else if (n_out > c)
                multiply_columns<NARROW, B>(vectors, slices, n_in, n_out, c, next, width);
            SKTT_UNROLL for (int s = 0; s < B; s++) vectors[s] = next + s * width;
        }
        SKTT_UNROLL for (int s = 0; s < B; s++) out[t + s] = vectors[s][0];
    });
}

// out += J^T diag(weights) J direction, where J is the Jacobian of the samples' values.
// An inner slice takes as many rows as the larger of its ranks, so that its transpose fits too.
template <int W>
void normal_product(const Chain *given, const int32_t *indices, const double *weights,
                    ptrdiff_t count, double *out, double *scratch) {
    const Chain chain = *given;
    const int m = chain.n_inner, columns = m + 2;
    in_blocks<(Row<W>::count <= 2 ? SKTT_CHAIN_BLOCK : 1)>(0, count, SKTT_BLOCK(t, size) {
        constexpr int B = decltype(size)::value;
        const int32_t *index = indices + t * columns;
        alignas(64) double carried[B][W];
        ptrdiff_t at[B];
        Row<W> left[B], tangent[B];
        auto locate = [&](int column, int rows) __attribute__((always_inline)) {
            SKTT_UNROLL for (int s = 0; s < B; s++)
                at[s] = chain.offsets[column] + (ptrdiff_t)index[s * columns + column] * rows * W;
        };
        auto stride = [&](int k) {
            return chain.ranks[k] > chain.ranks[k + 1] ? chain.ranks[k] : chain.ranks[k + 1];
        };
        locate(0, 1);
        SKTT_UNROLL for (int s = 0; s < B; s++) {
            left[s] = Row<W>::load(chain.cores + at[s]);
            tangent[s] = Row<W>::load(chain.direction + at[s]);
        }
        for (int k = 0; k < m; k++) {
            double *saved = scratch + (ptrdiff_t)k * B * W;
            locate(k + 1, stride(k));
            SKTT_UNROLL for (int s = 0; s < B; s++) {
                left[s].store(saved + s * W);
                tangent[s].store(carried[s]);
                left[s] = tangent[s] = Row<W>::zero();
            }
            for (int a = 0; a < chain.ranks[k]; a++) {
                SKTT_UNROLL for (int s = 0; s < B; s++) {
                    const Row<W> row = Row<W>::load(chain.cores + at[s] + a * W);
                    const double entry = saved[s * W + a];
                    left[s].add(entry, row);
                    tangent[s].add(carried[s][a], row);
                    tangent[s].add(entry, Row<W>::load(chain.direction + at[s] + a * W));
                }
            }
        }
        Row<W> right[B];
        locate(m + 1, 1);
        SKTT_UNROLL for (int s = 0; s < B; s++) {
            const Row<W> row = Row<W>::load(chain.cores + at[s]);
            double value = tangent[s].dot(row) + left[s].dot(Row<W>::load(chain.direction + at[s]));
            if (weights) value *= weights[t + s];
            left[s].add_to(out + at[s], value);
            right[s] = row.times(value);
        }
        for (int k = m - 1; k >= 0; k--) {
            const double *saved = scratch + (ptrdiff_t)k * B * W, *vectors[B], *slices[B];
            locate(k + 1, stride(k));
            for (int a = 0; a < chain.ranks[k]; a++) {
                SKTT_UNROLL for (int s = 0; s < B; s++)
                    right[s].add_to(out + at[s] + a * W, saved[s * W + a]);
            }
            SKTT_UNROLL for (int s = 0; s < B; s++) {
                right[s].store(carried[s]);
                right[s] = Row<W>::zero();
                vectors[s] = carried[s];
                slices[s] = chain.transposed + at[s];
            }
            add_products<W, B>(vectors, slices, chain.ranks[k + 1], right);
        }
        locate(0, 1);
        SKTT_UNROLL for (int s = 0; s < B; s++) right[s].add_to(out + at[s], 1.0);
    });
}

}  // namespace
