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
// A tile of samples passes one core at a time, which keeps that core in the first-level cache.
template <int W>
void normal_product(const Chain *given, const int32_t *indices, const double *weights,
                    ptrdiff_t count, double *__restrict out, double *__restrict scratch) {
    const Chain chain = *given;
    const int m = chain.n_inner, columns = m + 2;
    constexpr int TILE = SKTT_CHAIN_TILE, BLOCK = Row<W>::count <= 2 ? 2 : 1;
    double *carried = scratch, *lefts = scratch + TILE * W;
    for (ptrdiff_t first = 0; first < count; first += TILE) {
        const int size = count - first < TILE ? count - first : TILE;
        const int32_t *index = indices + first * columns;
        auto locate = [&](ptrdiff_t i, int column, int rows) SKTT_ALWAYS_INLINE {
            return chain.offsets[column] + (ptrdiff_t)index[i * columns + column] * rows * W;
        };
        for (int i = 0; i < size; i++) {
            Row<W>::load(chain.cores + locate(i, 0, 1)).store(lefts + i * W);
            Row<W>::load(chain.direction + locate(i, 0, 1)).store(carried + i * W);
        }
        for (int k = 0; k < m; k++) {
            double *left = lefts + (ptrdiff_t)k * TILE * W;
            with_ranks<W>(chain.ranks[k], chain.ranks[k + 1], SKTT_RANKS(n_in, n_out) {
                in_blocks<BLOCK>(0, size, SKTT_BLOCK(i, block) {
                    constexpr int B = decltype(block)::value;
                    ptrdiff_t at[B];
                    Row<W> product[B], tangent[B], change[B];
                    SKTT_UNROLL for (int s = 0; s < B; s++) {
                        at[s] = locate(i + s, k + 1, n_in > n_out ? n_in : n_out);
                        product[s] = tangent[s] = change[s] = Row<W>::zero();
                    }
                    for (int a = 0; a < n_in; a++) {
                        SKTT_UNROLL for (int s = 0; s < B; s++) {
                            const Row<W> row = Row<W>::load(chain.cores + at[s] + a * W);
                            const double entry = left[(i + s) * W + a];
                            product[s].add(entry, row);
                            tangent[s].add(carried[(i + s) * W + a], row);
                            change[s].add(entry, Row<W>::load(chain.direction + at[s] + a * W));
                        }
                    }
                    SKTT_UNROLL for (int s = 0; s < B; s++) {
                        product[s].store(left + (TILE + i + s) * W);
                        tangent[s].add(1.0, change[s]);
                        tangent[s].store(carried + (i + s) * W);
                    }
                });
            });
        }
        for (int i = 0; i < size; i++) {
            const ptrdiff_t at = locate(i, m + 1, 1);
            const Row<W> row = Row<W>::load(chain.cores + at);
            const Row<W> left = Row<W>::load(lefts + ((ptrdiff_t)m * TILE + i) * W);
            double value = Row<W>::load(carried + i * W).dot(row) +
                           left.dot(Row<W>::load(chain.direction + at));
            if (weights) value *= weights[first + i];
            left.add_to(out + at, value);
            row.times(value).store(carried + i * W);
        }
        for (int k = m - 1; k >= 0; k--) {
            const double *left = lefts + (ptrdiff_t)k * TILE * W;
            with_ranks<W>(chain.ranks[k], chain.ranks[k + 1], SKTT_RANKS(n_in, n_out) {
                for (int i = 0; i < size; i++) {
                    const ptrdiff_t at = locate(i, k + 1, n_in > n_out ? n_in : n_out);
                    const double *vector = carried + i * W, *entries = left + i * W;
                    const Row<W> right = Row<W>::load(vector);
                    Row<W> product;
                    add_outers<W, 1>(&entries, &right, n_in, out + at);
                    multiply<W, 1>(&vector, chain.transposed + at, n_out, &product);
                    product.store(carried + i * W);
                }
            });
        }
        for (int i = 0; i < size; i++)
            Row<W>::load(carried + i * W).add_to(out + locate(i, 0, 1), 1.0);
    }
}

}  // namespace
