// Makes the summed terms, through which the cores of head and tail are fitted without a pass over
// the samples.
//
// `Terms` in kernels.h defines them. A summed term stands for all samples that share a combination
// of levels, and consists of
//
//     M = sum(weight far far^T)    and    m = sum(weight value far).
//
// Here `far` is a sample's *far product*: its right product in the head, and its left product in
// the tail. In memory a term is the packed matrix M followed by the row m.
//
// Take the head; the tail mirrors it. The terms of its last core are summed from the samples, by
// `make_summed_terms`. One core further left, the combinations are one level shorter, so each
// unites several of the former, and `far` has gone through one more slice. Since M and m are
// quadratic and linear in `far`, `carry_summed_terms` gets the new terms from the old ones alone.
//
// Both kernels carry far products across a core, from its far side to its near side. So its slices
// have the shape (far_rank, near_rank), and the terms that are written have near_rank + 1 rows.
#pragma once

#include "terms.hpp"

namespace {

// ---------------------------------------------------------------------------------------------- //
// From the samples
// ---------------------------------------------------------------------------------------------- //

// Consecutive samples, ready to be summed. Each array has one item per sample.
template <int Width, class Real> struct SampleBatch {
    // The rows take 8 KiB, so that they stay in the first-level cache until they are summed.
    // Above the width 32 a batch has eight samples whatever they take, so that there are always a
    // few to sum at a time.
    static constexpr int CAPACITY = Width <= 32 ? 8192 / sizeof(Real) / Width : 8;

    // The far products, as a table.
    alignas(64) Real far[CAPACITY * Width];
    alignas(64) Real values[CAPACITY];
    // These are set only if the samples have weights.
    alignas(64) Real weights[CAPACITY];
};

// Fills a batch with the samples begin <= t < end, whose far products it carries across `core`.
// Rows are prefetched for the samples up to `end_of_samples`.
template <int Width, class Real>
SKTT_INLINE void fill_batch(const Terms &samples, int far_rank, const Real *core, ptrdiff_t begin,
                            ptrdiff_t end, ptrdiff_t end_of_samples,
                            SampleBatch<Width, Real> &batch) {
    const int32_t *levels = samples.near_rows;
    constexpr int FULL_BLOCK = Row<Width, Real>::BLOCK;
    for_each_block<FULL_BLOCK>(begin, end, [&](ptrdiff_t first, auto size) SKTT_ALWAYS_INLINE {
        constexpr int Block = size.value;
        const Real *far[Block];
        look_up_rows<Width>(samples.far_table, samples.far_rows, first, end_of_samples, far);
        const Real *slices[Block];
        SKTT_UNROLL for (int s = 0; s < Block; s++) {
            slices[s] = core + ptrdiff_t(levels[first + s]) * far_rank * Width;
        }
        Row<Width, Real> products[Block];
        multiply_by_own_matrices(far, slices, far_rank, products);
        store_rows(products, batch.far + (first - begin) * Width);
    });

    for (ptrdiff_t t = begin; t < end; t++) {
        batch.values[t - begin] = samples.values[t];
    }
    if (samples.weights) {
        for (ptrdiff_t t = begin; t < end; t++) {
            batch.weights[t - begin] = samples.weights[t];
        }
    }
}

// The samples of one group that lie in one batch. The pointers lead into a `SampleBatch`.
template <class Real> struct GroupPiece {
    const Real *far;
    const Real *values;
    // NULL if all weights are 1.
    const Real *weights;
    ptrdiff_t n_samples;
    // The first piece of a group overwrites the summed term, and each later one adds to it.
    bool is_first;
};

// Returns how many rows of M one pass over the samples sums up. They should take no more than half
// of the registers. The number divides the width, so that no pass reads beyond a far product.
template <int Width, class Real> constexpr int rows_per_pass() {
    constexpr int N_THAT_FIT = N_REGISTERS / 2 / Row<Width, Real>::N_PARTS;
    if (N_THAT_FIT >= 8 && Width % 8 == 0) return 8;
    if (N_THAT_FIT >= 4 && Width % 4 == 0) return 4;
    if (N_THAT_FIT >= 1) return 2;  // Two rows may take more than half, and even all of them.
    return 1;
}

// Makes one pass over a piece of a group, for the rows of M from `top` on, and for m if
// `WithVector`. `term` is the group's summed term, and has rank + 1 rows.
template <int Width, bool WithVector, class Real>
SKTT_INLINE void sum_rows_of_term(const GroupPiece<Real> &piece, int top, int rank, Real *term) {
    constexpr int N_ROWS = rows_per_pass<Width, Real>();
    Row<Width, Real> matrix_rows[N_ROWS];
    set_to_zero(matrix_rows);
    auto vector = Row<Width, Real>::zero();

    for (ptrdiff_t i = 0; i < piece.n_samples; i++) {
        const Real *far = piece.far + i * Width;
        auto weighted_far = Row<Width, Real>::load(far);
        if (piece.weights) weighted_far = weighted_far.times(piece.weights[i]);
        if constexpr (WithVector) vector.add(piece.values[i], weighted_far);
        SKTT_UNROLL for (int a = 0; a < N_ROWS; a++) {
            matrix_rows[a].add(far[top + a], weighted_far);
        }
    }

    auto write_row = [&](const Row<Width, Real> &sum, int row) SKTT_ALWAYS_INLINE {
        if (piece.is_first) {
            sum.store(term + row * Width);
        } else {
            sum.add_to(term + row * Width, 1);
        }
    };
    SKTT_UNROLL for (int a = 0; a < N_ROWS; a++) {
        if (top + a < rank) write_row(matrix_rows[a], top + a);
    }
    if constexpr (WithVector) write_row(vector, rank);
}

// Enters a piece of a group into the group's summed term, which has rank + 1 rows.
template <int Width, class Real>
SKTT_INLINE void sum_piece(const GroupPiece<Real> &piece, int rank, Real *term) {
    constexpr int N_ROWS = rows_per_pass<Width, Real>();
    sum_rows_of_term<Width, /*WithVector=*/true>(piece, 0, rank, term);
    for (int top = N_ROWS; top < rank; top += N_ROWS) {
        sum_rows_of_term<Width, /*WithVector=*/false>(piece, top, rank, term);
    }
}

// Writes one summed term for each group g of samples, starts[g] <= t < starts[g + 1].
//
// A sample's `far` is its row of the far table, times its slice of `core`. Groups are often shorter
// than a block. So these products are computed for a batch at a time, regardless of the groups, and
// the batch is then cut into pieces where a group ends.
template <int Width, class Real>
void make_summed_terms(const Terms *shared_samples, const ptrdiff_t *starts, ptrdiff_t n_groups,
                       const void *core, void *out) {
    const FlushToZero<Real> flush_to_zero;
    const Terms samples = *shared_samples;
    const Real *slices = static_cast<const Real *>(core);
    Real *out_terms = static_cast<Real *>(out);
    const ptrdiff_t term_size = (samples.near_rank + 1) * Width;
    const ptrdiff_t end_of_samples = starts[n_groups];

    // An empty group has no piece that would overwrite its term.
    for (ptrdiff_t group = 0; group < n_groups; group++) {
        if (starts[group] == starts[group + 1]) {
            set_to_zero(out_terms + group * term_size, term_size);
        }
    }

    SampleBatch<Width, Real> batch;
    auto sum_groups = [&](auto near_rank, auto far_rank) SKTT_ALWAYS_INLINE {
        ptrdiff_t group = 0;
        for (ptrdiff_t begin = starts[0]; begin < end_of_samples; begin += batch.CAPACITY) {
            const ptrdiff_t end = smaller(begin + batch.CAPACITY, end_of_samples);
            fill_batch(samples, far_rank, slices, begin, end, end_of_samples, batch);

            // Each turn sums the piece that begins with sample t.
            for (ptrdiff_t t = begin; t < end;) {
                while (starts[group + 1] <= t) group++;
                const ptrdiff_t in_batch = t - begin;
                GroupPiece<Real> piece;
                piece.far = batch.far + in_batch * Width;
                piece.values = batch.values + in_batch;
                piece.weights = samples.weights ? batch.weights + in_batch : nullptr;
                piece.n_samples = smaller(starts[group + 1], end) - t;
                piece.is_first = t == starts[group];
                sum_piece<Width>(piece, near_rank, out_terms + group * term_size);
                t += piece.n_samples;
            }
        }
    };
    with_constant_ranks<Width, Real>(samples.near_rank, samples.far_rank, sum_groups);
}

// ---------------------------------------------------------------------------------------------- //
// From the summed terms of the neighbouring core
// ---------------------------------------------------------------------------------------------- //

// Writes the matrix product left . right. All three are packed. `left` has the shape
// (n_rows, depth), and `right` has `depth` rows.
template <int Width, class Real>
SKTT_INLINE void multiply_packed(const Real *left, int n_rows, const Real *right, int depth,
                                 Real *out) {
    constexpr int FULL_BLOCK = Row<Width, Real>::BLOCK;
    for_each_block<FULL_BLOCK>(0, n_rows, [&](ptrdiff_t top, auto size) SKTT_ALWAYS_INLINE {
        const Real *vectors[size.value];
        point_to_rows<Width>(left + top * Width, vectors);
        Row<Width, Real> products[size.value];
        multiply_by_shared_matrix(vectors, right, depth, products);
        store_rows(products, out + top * Width);
    });
}

// Adds left^T . right to `out`. All three are packed. `left` has the shape (depth, n_rows), `right`
// has `depth` rows, and `out` has `n_rows`.
template <int Width, class Real>
SKTT_INLINE void add_transposed_packed(const Real *left, int n_rows, const Real *right, int depth,
                                       Real *out) {
    constexpr int FULL_BLOCK = Row<Width, Real>::BLOCK;
    for_each_block<FULL_BLOCK>(0, n_rows, [&](ptrdiff_t top, auto size) SKTT_ALWAYS_INLINE {
        constexpr int Block = size.value;
        Row<Width, Real> sums[Block];
        SKTT_UNROLL for (int s = 0; s < Block; s++) {
            sums[s] = Row<Width, Real>::load(out + (top + s) * Width);
        }
        for (int k = 0; k < depth; k++) {
            const auto right_row = Row<Width, Real>::load(right + k * Width);
            SKTT_UNROLL for (int s = 0; s < Block; s++) {
                sums[s].add(left[k * Width + top + s], right_row);
            }
        }
        store_rows(sums, out + top * Width);
    });
}

// Writes the summed term with M = sum(S_j^T M_j S_j) and m = sum(m_j . S_j), where S_j is slice j
// of `core`, and the term (M_j, m_j) begins at row j * term_stride of `summed_terms`.
template <int Width, class Real>
void carry_summed_terms(const void *summed_terms, ptrdiff_t term_stride, ptrdiff_t n_slices,
                        const void *core, int near_rank, int far_rank, void *out, void *scratch) {
    const FlushToZero<Real> flush_to_zero;
    Real *new_term = static_cast<Real *>(out);
    Real *term_times_slice = static_cast<Real *>(scratch);
    set_to_zero(new_term, (near_rank + 1) * Width);

    auto add_terms = [&](auto near_rank, auto far_rank) SKTT_ALWAYS_INLINE {
        const Real *term = static_cast<const Real *>(summed_terms);
        const Real *slice = static_cast<const Real *>(core);
        for (ptrdiff_t j = 0; j < n_slices; j++) {
            const Real *next_term = term + term_stride * Width;
            if (j + 1 < n_slices) {
                for (int a = 0; a <= far_rank; a++) {
                    prefetch<Width>(next_term + a * Width);
                }
            }

            // 1. As m_j is the row after M_j, one product gives M_j S_j, followed by m_j . S_j.
            multiply_packed<Width>(term, far_rank + 1, slice, far_rank, term_times_slice);

            // 2. Add m_j . S_j to m.
            const auto vector = Row<Width, Real>::load(term_times_slice + far_rank * Width);
            vector.add_to(new_term + near_rank * Width, 1);

            // 3. Add S_j^T (M_j S_j) to M.
            add_transposed_packed<Width>(slice, near_rank, term_times_slice, far_rank, new_term);

            term = next_term;
            slice += far_rank * Width;
        }
    };
    with_constant_ranks<Width, Real>(near_rank, far_rank, add_terms);
}

}  // namespace
