// The entries of a train at given indices.
//
// An entry is G_1(i_1) ... G_d(i_d), and is computed from left to right as a vector times one slice
// after another. A block of samples goes through the whole train together, so no table of left
// products is needed.
//
// Unlike the kernels for fitting, this one takes any rank and reads the slices without padding. A
// register that is loaded from the end of a slice's row thus runs on into the next row, or past the
// last core. The lanes that hold such numbers are stored with the rest, but never read back.
// SKTT_EVALUATE_PADDING is the room that the caller leaves for both.
#pragma once

#include "loops.hpp"

namespace {

// Writes `Width` entries of each product vectors[s] . slices[s], from entry `first_column` on.
// The other arguments are those of `multiply_by_slices`.
template <int Width, int Block>
SKTT_INLINE void multiply_by_columns(const double *const (&vectors)[Block],
                                     const double *const (&slices)[Block], int left_rank,
                                     int right_rank, int first_column, double *out,
                                     int out_stride) {
    Row<Width> sums[Block];
    set_to_zero(sums);
    for (int a = 0; a < left_rank; a++) {
        SKTT_UNROLL for (int s = 0; s < Block; s++) {
            const double *slice_row = slices[s] + ptrdiff_t(a) * right_rank;
            sums[s].add(vectors[s][a], Row<Width>::load(slice_row + first_column));
        }
    }
    SKTT_UNROLL for (int s = 0; s < Block; s++) {
        sums[s].store(out + s * out_stride + first_column);
    }
}

// Writes vectors[s] . slices[s] to out + s * out_stride. The slices have the shape
// (left_rank, right_rank).
template <int Block>
SKTT_INLINE void multiply_by_slices(const double *const (&vectors)[Block],
                                    const double *const (&slices)[Block], int left_rank,
                                    int right_rank, double *out, int out_stride) {
    // The columns are taken two registers at a time, and the last few in a single one. If four
    // lanes are enough for these, AVX-512 uses a register of half its size.
    constexpr int TWO_REGISTERS = 2 * SKTT_LANES;
    constexpr int SMALL_REGISTER = smaller(SKTT_LANES, 4);
    int b = 0;
    for (; right_rank - b > SKTT_LANES; b += TWO_REGISTERS) {
        multiply_by_columns<TWO_REGISTERS>(vectors, slices, left_rank, right_rank, b, out,
                                           out_stride);
    }
    if (right_rank - b > SMALL_REGISTER) {
        multiply_by_columns<SKTT_LANES>(vectors, slices, left_rank, right_rank, b, out, out_stride);
    } else if (right_rank > b) {
        multiply_by_columns<SMALL_REGISTER>(vectors, slices, left_rank, right_rank, b, out,
                                            out_stride);
    }
}

// Writes the entries at `indices`, of shape (n_samples, n_modes). Core k begins at
// cores + offsets[k], and has the shape (levels, ranks[k], ranks[k + 1]).
void evaluate_train(const double *cores, const ptrdiff_t *offsets, const int32_t *ranks,
                    int n_modes, const int32_t *indices, ptrdiff_t n_samples, double *out,
                    double *scratch, int scratch_width) {
    constexpr int FULL_BLOCK = SKTT_EVALUATE_BLOCK;
    for_each_block<FULL_BLOCK>(0, n_samples, [&](ptrdiff_t first, auto size) SKTT_ALWAYS_INLINE {
        constexpr int Block = size.value;
        auto level = [&](int s, int mode) SKTT_ALWAYS_INLINE {
            return ptrdiff_t(indices[(first + s) * n_modes + mode]);
        };

        // A slice of the first core has one row, and so is a left product already.
        const double *left_products[Block];
        SKTT_UNROLL for (int s = 0; s < Block; s++) {
            left_products[s] = cores + level(s, 0) * ranks[1];
        }

        for (int k = 1; k < n_modes; k++) {
            const int left_rank = ranks[k];
            const int right_rank = ranks[k + 1];
            const double *slices[Block];
            SKTT_UNROLL for (int s = 0; s < Block; s++) {
                slices[s] = cores + offsets[k] + level(s, k) * left_rank * right_rank;
            }
            // The two halves of `scratch` take turns: one is read while the other is written.
            const int half = k & 1;
            double *next_products = scratch + half * Block * scratch_width;
            multiply_by_slices(left_products, slices, left_rank, right_rank, next_products,
                               scratch_width);
            SKTT_UNROLL for (int s = 0; s < Block; s++) {
                left_products[s] = next_products + s * scratch_width;
            }
        }

        // The last rank is 1, so the product of all slices is a single number.
        SKTT_UNROLL for (int s = 0; s < Block; s++) {
            out[first + s] = left_products[s][0];
        }
    });
}

}  // namespace
