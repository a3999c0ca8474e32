// The samples of a `MergedTrain`: where their rows and slices are, and their partial products.
//
// kernels.h defines the train and its parts. With three inner cores, the value of a sample is
//
//     head . S_0 . S_1 . S_2 . tail,
//
// where `head` and `tail` are its rows of those tables, and S_k is its slice of inner core k. Its
// partial products are then the six rows
//
//     row 0:  S_0 . S_1 . S_2 . tail        row 1:  head . S_0
//     row 2:        S_1 . S_2 . tail        row 3:  head . S_0 . S_1
//     row 4:              S_2 . tail        row 5:  head . S_0 . S_1 . S_2
//
// Together with `head` and `tail`, these are the left and right products of every part. They do not
// depend on the vector that the Gauss-Newton matrix multiplies, so the caller can keep them.
#pragma once

#include "loops.hpp"

namespace {

// A pass reads the partial products once, in order, and there may be far more of them than the
// cache holds. They are prefetched this many floats (6 KiB) ahead. The value is empirical.
constexpr int PARTIAL_PRODUCTS_AHEAD = 1536;

// The row, among a sample's partial products, of the product from inner core k to the right end.
constexpr int row_from_core(int k) { return 2 * k; }

// The row of the product from the left end up to and including inner core k.
constexpr int row_through_core(int k) { return 2 * k + 1; }

// Finds what belongs to sample t. An *offset* holds in the entries, tangents and adjoints alike.
// `Count` is int, or a `Constant` if the number of inner cores is known at compile time.
template <int Width, class Count = int> struct MergedSampleView {
    MergedTrain train;
    // The same as train.n_inner.
    Count n_inner;
    // Of shape (n_samples, n_inner + 2).
    const int32_t *indices;
    // A table with 2 * n_inner rows per sample.
    const float *partial_products;
    int n_parts = n_inner + 2;

    SKTT_INLINE ptrdiff_t index(ptrdiff_t t, int part) const {
        return indices[t * n_parts + part];
    }

    // The offsets of the sample's rows in the head table and in the tail table.
    SKTT_INLINE ptrdiff_t head_offset(ptrdiff_t t) const {
        return train.offsets[0] + index(t, 0) * Width;
    }
    SKTT_INLINE ptrdiff_t tail_offset(ptrdiff_t t) const {
        return train.offsets[n_inner + 1] + index(t, n_inner + 1) * Width;
    }

    // The offset of its slice of inner core k. `n_rows` is train.ranks[k].
    SKTT_INLINE ptrdiff_t slice_offset(ptrdiff_t t, int k, int n_rows) const {
        return train.offsets[k + 1] + index(t, k + 1) * n_rows * Width;
    }

    SKTT_INLINE const float *partial_product(ptrdiff_t t, int row) const {
        return partial_products + (2 * t * n_inner + row) * Width;
    }

    // Its left and right product at inner core k, neither of which includes that core.
    SKTT_INLINE const float *left_product(ptrdiff_t t, int k) const {
        if (k == 0) return train.entries + head_offset(t);
        return partial_product(t, row_through_core(k - 1));
    }
    SKTT_INLINE const float *right_product(ptrdiff_t t, int k) const {
        if (k + 1 < n_inner) return partial_product(t, row_from_core(k + 1));
        return train.entries + tail_offset(t);
    }

    // The product of all its parts but the head, and that of all but the tail.
    SKTT_INLINE const float *right_of_head(ptrdiff_t t) const {
        return partial_product(t, row_from_core(0));
    }
    SKTT_INLINE const float *left_of_tail(ptrdiff_t t) const {
        return left_product(t, n_inner);
    }
};

// Writes half of the partial products of the samples first <= t < first + Block: those that begin
// at the head if `from_head`, and otherwise those that begin at the tail.
//
// From the tail, a slice times a vector is computed as the vector times the transposed slice.
template <int Width, int Block>
SKTT_INLINE void multiply_from_one_end(const MergedTrain &train, const int32_t *indices,
                                       ptrdiff_t first, bool from_head, float *out) {
    const int n_inner = train.n_inner;
    const int n_parts = n_inner + 2;
    const int end_part = from_head ? 0 : n_parts - 1;
    const ptrdiff_t *core_offsets = from_head ? train.offsets : train.transposed_offsets;
    auto index = [&](int s, int part) SKTT_ALWAYS_INLINE {
        return ptrdiff_t(indices[(first + s) * n_parts + part]);
    };

    // The products so far, which begin as rows of the head or tail table.
    const float *vectors[Block];
    SKTT_UNROLL for (int s = 0; s < Block; s++) {
        vectors[s] = train.entries + train.offsets[end_part] + index(s, end_part) * Width;
    }

    for (int step = 0; step < n_inner; step++) {
        const int k = from_head ? step : n_inner - 1 - step;
        const int rank_in = train.ranks[from_head ? k : k + 1];
        const int out_row = from_head ? row_through_core(k) : row_from_core(k);

        const float *slices[Block];
        SKTT_UNROLL for (int s = 0; s < Block; s++) {
            slices[s] = train.entries + core_offsets[k + 1] + index(s, k + 1) * rank_in * Width;
        }
        Row<Width, float> products[Block];
        multiply_by_own_matrices(vectors, slices, rank_in, products);
        SKTT_UNROLL for (int s = 0; s < Block; s++) {
            float *stored = out + (2 * (first + s) * n_inner + out_row) * Width;
            products[s].store(stored);
            vectors[s] = stored;
        }
    }
}

// Writes the partial products of all samples, as a table with 2 * n_inner rows per sample.
template <int Width>
void partial_products(const MergedTrain *shared_train, const int32_t *indices, ptrdiff_t n_samples,
                      float *out) {
    const FlushToZero<float> flush_to_zero;
    const MergedTrain train = *shared_train;
    constexpr int FULL_BLOCK = Row<Width, float>::BLOCK;
    for_each_block<FULL_BLOCK>(0, n_samples, [&](ptrdiff_t first, auto size) SKTT_ALWAYS_INLINE {
        multiply_from_one_end<Width, size.value>(train, indices, first, /*from_head=*/false, out);
        multiply_from_one_end<Width, size.value>(train, indices, first, /*from_head=*/true, out);
    });
}

}  // namespace
