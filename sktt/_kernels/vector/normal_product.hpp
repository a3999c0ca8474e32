// The pass over the samples in a product with the Gauss-Newton matrix J^T diag(weights) J.
//
// merged_samples.hpp shows a sample's value as a product of its parts. The value is linear in each
// of them. Its derivative by the slice S_k is outer(left_k, right_k), the sample's left and right
// product at that core. Its derivative by the head row is the product of all other parts, and so is
// that by the tail row. These derivatives are the sample's row of J, which is used twice:
//
// 1. Forwards, for J. With t(X) for the tangents of X, the tangent of the value is
//
//     t(head) . right_of_head + sum over k of left_k . t(S_k) . right_k + left_of_tail . t(tail).
//
// 2. Backwards, for J^T. That tangent times the sample's weight is the adjoint of the value. Each
//    derivative, times this adjoint, is added to the adjoints of its part.
//
// Both steps are done for one block of samples before the next, while its rows are in the cache.
// In the code, `by_head` and `by_tail` are the derivatives by the head row and by the tail row.
#pragma once

#include "merged_samples.hpp"
#include "narrow_normal_product.hpp"

namespace {

// Up to this width, the pass is compiled once more for trains with a single inner core, which then
// need no loops over the cores. Each such copy adds to the time of the build.
constexpr int MAX_WIDTH_FOR_ONE_CORE = 16;

// Returns whether all samples of a block have the same slice of inner core 0. ../layout.py puts
// the samples into long runs that share it, so they nearly always do, and it is then loaded or
// updated once for all of them.
template <int Block, int Width, class Count>
SKTT_INLINE bool have_same_first_slice(const MergedSampleView<Width, Count> &samples,
                                       ptrdiff_t first) {
    bool are_same = true;
    SKTT_UNROLL for (int s = 0; s < Block; s++) {
        are_same &= samples.index(first + s, 1) == samples.index(first, 1);
    }
    return are_same;
}

// Step 1: writes the tangent of the value of each sample first + s, as a register whose lanes add
// up to it.
template <int Width, int Block, class Count, class Part>
SKTT_INLINE void tangents_of_values(const MergedSampleView<Width, Count> &samples, ptrdiff_t first,
                                    bool share_first_slice, const float *tangents,
                                    Part (&out)[Block]) {
    using FloatRow = Row<Width, float>;
    SKTT_UNROLL for (int s = 0; s < Block; s++) {
        const ptrdiff_t t = first + s;
        const auto by_head = FloatRow::load(samples.right_of_head(t));
        const Part from_head =
            by_head.dot_by_lane(FloatRow::load(tangents + samples.head_offset(t)));
        const auto by_tail = FloatRow::load(samples.left_of_tail(t));
        const Part from_tail =
            by_tail.dot_by_lane(FloatRow::load(tangents + samples.tail_offset(t)));
        out[s] = from_head + from_tail;
    }

    for (int k = 0; k < samples.n_inner; k++) {
        const int left_rank = samples.train.ranks[k];
        const float *lefts[Block];
        const float *slice_tangents[Block];
        SKTT_UNROLL for (int s = 0; s < Block; s++) {
            lefts[s] = samples.left_product(first + s, k);
            slice_tangents[s] = tangents + samples.slice_offset(first + s, k, left_rank);
        }
        FloatRow products[Block];
        if (share_first_slice && k == 0) {
            multiply_by_shared_matrix(lefts, slice_tangents[0], left_rank, products);
        } else {
            multiply_by_own_matrices(lefts, slice_tangents, left_rank, products);
        }
        SKTT_UNROLL for (int s = 0; s < Block; s++) {
            out[s] += products[s].dot_by_lane(FloatRow::load(samples.right_product(first + s, k)));
        }
    }
}

// Step 2 for head and tail: adds the derivatives of sample t by its two rows, times
// `value_adjoint`.
template <int Width, class Count>
SKTT_INLINE void add_to_end_adjoints(const MergedSampleView<Width, Count> &samples, ptrdiff_t t,
                                     float value_adjoint, float *adjoints) {
    const auto by_head = Row<Width, float>::load(samples.right_of_head(t));
    by_head.add_to(adjoints + samples.head_offset(t), value_adjoint);
    const auto by_tail = Row<Width, float>::load(samples.left_of_tail(t));
    by_tail.add_to(adjoints + samples.tail_offset(t), value_adjoint);
}

// Step 2 for the inner cores: adds value_adjoints[s] * outer(left_k, right_k) to the adjoints of
// slice S_k, for each sample first + s and each inner core k.
template <int Width, int Block, class Count>
SKTT_INLINE void add_to_slice_adjoints(const MergedSampleView<Width, Count> &samples,
                                       ptrdiff_t first, bool share_first_slice,
                                       const float (&value_adjoints)[Block], float *adjoints) {
    for (int k = 0; k < samples.n_inner; k++) {
        // The block has 2 * Block partial products per inner core, so each turn prefetches as many.
        constexpr int ROWS_PER_TURN = 2 * Block;
        const float *rows_of_turn = samples.partial_product(first, k * ROWS_PER_TURN);
        prefetch<ROWS_PER_TURN * Width>(rows_of_turn + PARTIAL_PRODUCTS_AHEAD);

        const int left_rank = samples.train.ranks[k];
        const float *lefts[Block];
        float *slice_adjoints[Block];
        Row<Width, float> scaled_rights[Block];
        SKTT_UNROLL for (int s = 0; s < Block; s++) {
            lefts[s] = samples.left_product(first + s, k);
            slice_adjoints[s] = adjoints + samples.slice_offset(first + s, k, left_rank);
            const auto right = Row<Width, float>::load(samples.right_product(first + s, k));
            scaled_rights[s] = right.times(value_adjoints[s]);
        }

        if (share_first_slice && k == 0) {
            add_outer_products(lefts, scaled_rights, left_rank, slice_adjoints[0]);
        } else {
            // Some samples may still share a slice, so each row is stored before the next is
            // loaded.
            for (int a = 0; a < left_rank; a++) {
                SKTT_UNROLL for (int s = 0; s < Block; s++) {
                    scaled_rights[s].add_to(slice_adjoints[s] + a * Width, lefts[s][a]);
                }
            }
        }
    }
}

// Does `add_normal_product` at any ranks, a block of samples at a time.
template <int Width, class Count>
SKTT_INLINE void add_normal_product_in_blocks(const MergedSampleView<Width, Count> samples,
                                              const float *weights, ptrdiff_t n_samples,
                                              const float *tangents, float *__restrict adjoints) {
    constexpr int FULL_BLOCK = Row<Width, float>::BLOCK;
    for_each_block<FULL_BLOCK>(0, n_samples, [&](ptrdiff_t first, auto size) SKTT_ALWAYS_INLINE {
        constexpr int Block = size.value;
        const bool share_first_slice = have_same_first_slice<Block>(samples, first);

        typename Row<Width, float>::Part tangents_by_lane[Block];
        tangents_of_values(samples, first, share_first_slice, tangents, tangents_by_lane);

        float value_adjoints[Block];
        SKTT_UNROLL for (int s = 0; s < Block; s++) {
            value_adjoints[s] = sum_lanes(tangents_by_lane[s]);
        }
        if (weights) {
            SKTT_UNROLL for (int s = 0; s < Block; s++) {
                value_adjoints[s] *= weights[first + s];
            }
        }

        SKTT_UNROLL for (int s = 0; s < Block; s++) {
            add_to_end_adjoints(samples, first + s, value_adjoints[s], adjoints);
        }
        add_to_slice_adjoints(samples, first, share_first_slice, value_adjoints, adjoints);
    });
}

// Adds J^T diag(weights) J tangents to `adjoints`, by the fastest version that suits the train.
template <int Width>
void add_normal_product(const MergedTrain *train, const int32_t *indices, const float *weights,
                        const float *partial_products, ptrdiff_t n_samples, const float *tangents,
                        float *adjoints) {
    const FlushToZero<float> flush_to_zero;
    const MergedSampleView<Width> samples{*train, train->n_inner, indices, partial_products};

#if SKTT_HAS_NARROW_NORMAL_PRODUCT
    if constexpr (Width == 4) {
        if (suits_narrow_normal_product(*train)) {
            add_narrow_normal_product(samples, weights, n_samples, tangents, adjoints);
            return;
        }
    }
#endif

    if constexpr (Width <= MAX_WIDTH_FOR_ONE_CORE) {
        if (train->n_inner == 1) {
            using One = Constant<1>;
            const MergedSampleView<Width, One> of_one_core{
                *train, One(), indices, partial_products};
            add_normal_product_in_blocks(of_one_core, weights, n_samples, tangents, adjoints);
            return;
        }
    }

    add_normal_product_in_blocks(samples, weights, n_samples, tangents, adjoints);
}

}  // namespace
