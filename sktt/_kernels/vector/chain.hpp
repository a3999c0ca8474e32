// The pass that follows a few samples through the whole train and so needs no tables.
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
    in_blocks<SKTT_EVALUATE_BLOCK>(0, count, SKTT_BLOCK(t, size) {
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

// out = the sum of `count` slices of `size` floats, with weights.
void mix(const float *slices, const double *weights, ptrdiff_t count, ptrdiff_t size,
         double *__restrict out) {
    for (ptrdiff_t i = 0; i < size; i++) out[i] = 0;
    for (ptrdiff_t j = 0; j < count; j++, slices += size)
        for (ptrdiff_t i = 0; i < size; i++) out[i] += weights[j] * slices[i];
}

}  // namespace
