// The derivatives of multiplying neighbouring cores out into one table, in single precision.
//
// kernels.h defines a `MergeStage`, and the three arrays `entries`, `tangents` and `adjoints`. Let
// P be the parent table, S_j slice j, and C_j the rows of the child table that belong to that
// slice. The stage is C_j = P S_j. Writing t(X) for the tangents of X and a(X) for its adjoints,
//
//     forwards:     t(C_j) = t(P) S_j + P t(S_j);
//     backwards:    a(P) = sum over j of a(C_j) S_j^T,    a(S_j) = P^T a(C_j).
//
// All of these matrices are packed. P and each C_j have `n_parent_rows` rows.
#pragma once

#include "loops.hpp"

namespace {

// Adds table . matrix to the table `out`. Both tables have `n_rows` rows, and the packed matrix has
// `rank` rows.
template <int Width>
void add_table_times_matrix(const float *table, ptrdiff_t n_rows, const float *matrix, int rank,
                            float *out) {
    constexpr int FULL_BLOCK = Row<Width, float>::BLOCK;
    for_each_block<FULL_BLOCK>(0, n_rows, [&](ptrdiff_t first, auto size) SKTT_ALWAYS_INLINE {
        constexpr int Block = size.value;
        const float *vectors[Block];
        point_to_rows<Width>(table + first * Width, vectors);
        Row<Width, float> products[Block];
        multiply_by_shared_matrix(vectors, matrix, rank, products);
        SKTT_UNROLL for (int s = 0; s < Block; s++) {
            products[s].add_to(out + (first + s) * Width, 1);
        }
    });
}

// Writes left^T right as a packed matrix with `left_rank` rows. Both are tables with `n_rows` rows.
template <int Width>
SKTT_INLINE void multiply_transposed_table(const float *left, int left_rank, const float *right,
                                           ptrdiff_t n_rows, float *out) {
    set_to_zero(out, size_t(left_rank) * Width);
    constexpr int FULL_BLOCK = Row<Width, float>::BLOCK;
    for_each_block<FULL_BLOCK>(0, n_rows, [&](ptrdiff_t first, auto size) SKTT_ALWAYS_INLINE {
        constexpr int Block = size.value;
        const float *left_rows[Block];
        point_to_rows<Width>(left + first * Width, left_rows);
        Row<Width, float> right_rows[Block];
        SKTT_UNROLL for (int s = 0; s < Block; s++) {
            right_rows[s] = Row<Width, float>::load(right + (first + s) * Width);
        }
        add_outer_products(left_rows, right_rows, left_rank, out);
    });
}

// Writes the tangents of the child table, t(C_j) = t(P) S_j + P t(S_j).
template <int Width>
void propagate_tangents(const MergeStage *shared_stage, const float *entries, float *tangents) {
    const FlushToZero<float> flush_to_zero;
    const MergeStage stage = *shared_stage;
    const ptrdiff_t n_rows = stage.n_parent_rows;
    const float *parent = entries + stage.parent_offset;
    const float *parent_tangents = tangents + stage.parent_offset;

    for (ptrdiff_t j = 0; j < stage.n_slices; j++) {
        const ptrdiff_t slice_offset = stage.slices_offset + j * stage.rank_in * Width;
        float *child_tangents = tangents + stage.child_offset + j * n_rows * Width;
        set_to_zero(child_tangents, n_rows * Width);
        add_table_times_matrix<Width>(parent_tangents, n_rows, entries + slice_offset,
                                      stage.rank_in, child_tangents);
        add_table_times_matrix<Width>(parent, n_rows, tangents + slice_offset, stage.rank_in,
                                      child_tangents);
    }
}

// Writes the adjoints of the parent table, a(P) = sum(a(C_j) S_j^T), and those of each slice,
// a(S_j) = P^T a(C_j).
template <int Width>
void propagate_adjoints(const MergeStage *shared_stage, const float *entries, float *adjoints) {
    const FlushToZero<float> flush_to_zero;
    const MergeStage stage = *shared_stage;
    const ptrdiff_t n_rows = stage.n_parent_rows;
    const float *parent = entries + stage.parent_offset;
    float *parent_adjoints = adjoints + stage.parent_offset;

    set_to_zero(parent_adjoints, n_rows * Width);
    for (ptrdiff_t j = 0; j < stage.n_slices; j++) {
        const float *child_adjoints = adjoints + stage.child_offset + j * n_rows * Width;
        const float *transposed_slice =
            entries + stage.transposed_offset + j * stage.rank_out * Width;
        float *slice_adjoints = adjoints + stage.slices_offset + j * stage.rank_in * Width;
        add_table_times_matrix<Width>(child_adjoints, n_rows, transposed_slice, stage.rank_out,
                                      parent_adjoints);
        multiply_transposed_table<Width>(parent, stage.rank_in, child_adjoints, n_rows,
                                         slice_adjoints);
    }
}

}  // namespace
