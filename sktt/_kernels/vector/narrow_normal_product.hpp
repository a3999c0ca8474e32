// The pass of normal_product.hpp for ranks from 2 to 4, on instruction sets with AVX.
//
// At these ranks a row is four floats, and fills only half of an AVX register. So here a register
// holds two consecutive rows of a slice, and a whole slice is at most two registers:
//
//     upper = {row 0, row 1},    lower = {row 2, row 3}.
//
// The derivative of a sample's value by a slice, outer(left, right), is formed in that layout. The
// forward step multiplies it entry by entry with the slice's tangents, and the backward step adds a
// multiple of it to the slice's adjoints. The samples are taken one at a time.
#pragma once

#define SKTT_HAS_NARROW_NORMAL_PRODUCT (SKTT_LANES >= 4)

#if SKTT_HAS_NARROW_NORMAL_PRODUCT

#include <immintrin.h>

#include "merged_samples.hpp"

namespace {

using OneRow = Row<4, float>;
using TwoRows = Row<8, float>;
using Float8 = TwoRows::Part;

// Returns whether all inner slices have the same number of rows, at least 2, and whether the first
// and the last inner core are different ones. The narrow pass relies on both.
SKTT_INLINE bool suits_narrow_normal_product(const MergedTrain &train) {
    const int rank = train.ranks[0];
    bool suits = rank > 1 && train.n_inner > 1;
    for (int k = 1; k < train.n_inner; k++) {
        suits &= train.ranks[k] == rank;
    }
    return suits;
}

// Loads a row of four floats into both halves of a register.
SKTT_INLINE Float8 load_twice(const float *row) {
    return _mm256_broadcast_ps(reinterpret_cast<const __m128 *>(row));
}

SKTT_INLINE Float4 first_row(Float8 two_rows) { return _mm256_castps256_ps128(two_rows); }

// Calls body(offset, upper, lower) for each inner core, with the offset of the slice that sample t
// has there, and with the two registers of outer(left product, right product).
template <int Rank, class Body>
SKTT_INLINE void for_each_slice_derivative(const MergedSampleView<4> &samples, ptrdiff_t t,
                                           const float *head, const float *tail, Body body) {
    auto visit = [&](int k, const float *left, const float *right) SKTT_ALWAYS_INLINE {
        const Float8 lefts = load_twice(left);
        const Float8 rights = load_twice(right);
        // Lanes 5 and 7 repeat lanes 1 and 3. Taking each half from itself is the faster shuffle.
        const Float8 upper = SKTT_SHUFFLE(lefts, lefts, 0, 0, 0, 0, 5, 5, 5, 5) * rights;
        const Float8 lower = SKTT_SHUFFLE(lefts, lefts, 2, 2, 2, 2, 7, 7, 7, 7) * rights;
        body(samples.slice_offset(t, k, Rank), upper, lower);
    };
    auto left_of = [&](int k) SKTT_ALWAYS_INLINE {
        return samples.partial_product(t, row_through_core(k - 1));
    };
    auto right_of = [&](int k) SKTT_ALWAYS_INLINE {
        return samples.partial_product(t, row_from_core(k + 1));
    };

    // The first and the last core border on the head and the tail. Doing them apart leaves the loop
    // without a branch.
    const int last = samples.n_inner - 1;
    visit(0, head, right_of(0));
    _Pragma("GCC unroll 2") for (int k = 1; k < last; k++) {
        visit(k, left_of(k), right_of(k));
    }
    visit(last, left_of(last), tail);
}

// Does `add_normal_product` for a train whose inner slices all have `Rank` rows. At rank 2 a slice
// has no lower register, and at rank 3 only the first half of one.
template <int Rank>
void add_normal_product_at_rank(const MergedSampleView<4> &shared_samples, const float *weights,
                                ptrdiff_t n_samples, const float *tangents,
                                float *__restrict adjoints) {
    constexpr int LOWER = 8;  // The floats from the start of a slice to its lower register.
    const MergedSampleView<4> samples = shared_samples;
    const int floats_per_sample = 2 * samples.n_inner * 4;

    for (ptrdiff_t t = 0; t < n_samples; t++) {
        const ptrdiff_t head_offset = samples.head_offset(t);
        const ptrdiff_t tail_offset = samples.tail_offset(t);
        const float *head = samples.train.entries + head_offset;
        const float *tail = samples.train.entries + tail_offset;
        const OneRow by_head = OneRow::load(samples.right_of_head(t));
        const OneRow by_tail = OneRow::load(samples.left_of_tail(t));

        // 1. Forwards. The tangent of the value is the sum of all lanes of these three registers.
        Float8 upper_sum{};
        Float8 lower_sum{};
        Float4 row_sum = by_head.dot_by_lane(OneRow::load(tangents + head_offset)) +
                         by_tail.dot_by_lane(OneRow::load(tangents + tail_offset));
        auto add_tangent = [&](ptrdiff_t offset, Float8 upper, Float8 lower) SKTT_ALWAYS_INLINE {
            const float *slice = tangents + offset;
            upper_sum += upper * load_lanes<8>(slice);
            if constexpr (Rank == 3) row_sum += first_row(lower) * load_lanes<4>(slice + LOWER);
            if constexpr (Rank == 4) lower_sum += lower * load_lanes<8>(slice + LOWER);
        };
        for_each_slice_derivative<Rank>(samples, t, head, tail, add_tangent);
        const float value_tangent = sum_lanes(row_sum + sum_to_four_lanes(upper_sum + lower_sum));
        const float weight = weights ? weights[t] : 1;
        const float value_adjoint = weight * value_tangent;

        for (int i = 0; i < floats_per_sample; i += PER_CACHE_LINE<float>) {
            __builtin_prefetch(samples.partial_product(t, 0) + i + PARTIAL_PRODUCTS_AHEAD);
        }

        // 2. Backwards.
        by_head.add_to(adjoints + head_offset, value_adjoint);
        by_tail.add_to(adjoints + tail_offset, value_adjoint);
        auto add_adjoint = [&](ptrdiff_t offset, Float8 upper, Float8 lower) SKTT_ALWAYS_INLINE {
            float *slice = adjoints + offset;
            TwoRows{{upper}}.add_to(slice, value_adjoint);
            if constexpr (Rank == 3) {
                OneRow{{first_row(lower)}}.add_to(slice + LOWER, value_adjoint);
            }
            if constexpr (Rank == 4) TwoRows{{lower}}.add_to(slice + LOWER, value_adjoint);
        };
        for_each_slice_derivative<Rank>(samples, t, head, tail, add_adjoint);
    }
}

// Does `add_normal_product` for a train that `suits_narrow_normal_product`.
SKTT_INLINE void add_narrow_normal_product(const MergedSampleView<4> &samples, const float *weights,
                                           ptrdiff_t n_samples, const float *tangents,
                                           float *adjoints) {
    const int rank = samples.train.ranks[0];
    if (rank == 2) {
        add_normal_product_at_rank<2>(samples, weights, n_samples, tangents, adjoints);
    } else if (rank == 3) {
        add_normal_product_at_rank<3>(samples, weights, n_samples, tangents, adjoints);
    } else {
        add_normal_product_at_rank<4>(samples, weights, n_samples, tangents, adjoints);
    }
}

}  // namespace

#endif
