// The Gram block of one slice, which is the matrix of its normal equations.
//
// `GramKernel` in kernels.h defines it. Only the entries
//
//     out[pair (a, c)][pair (b, e)] = sum(weight * near[a] near[c] * far[b] far[e])
//
// with c <= a and e <= b are distinct, which is about a quarter of all. Call the lower triangle of
// a symmetric matrix, written row after row without gaps, its *triangle*. Each term then adds the
// outer product of two triangles: that of near near^T, and that of weight far far^T, or of M if it
// is a summed term. With the triangles of a batch of terms as the rows of two matrices, the sum
// over the batch is a single matrix product, and that is where nearly all the arithmetic is done.
//
// There are two precisions: `Real` is that of the rows, and `Sum` that of the triangles and sums.
#pragma once

#include "dense.hpp"
#include "terms.hpp"

namespace {

// The dimensions of `out` are rounded up to a multiple of this.
constexpr int GRAM_PADDING = PER_CACHE_LINE<double>;

// Returns the length of the triangle of a matrix of shape (rank, rank). This is also the position
// at which row number `rank` begins in a longer triangle.
constexpr int n_pairs(int rank) { return rank * (rank + 1) / 2; }

// ---------------------------------------------------------------------------------------------- //
// Samples at ranks up to 3, in single precision
// ---------------------------------------------------------------------------------------------- //

// At these ranks a row would leave most lanes idle, and a triangle is too short to be worth a
// matrix product. So the samples go along the lanes, and each entry of the block is a dot product.
constexpr int MAX_NARROW_RANK = 3;
constexpr int NARROW_WIDTH = 4;
// Lower ranks are treated as rank 3, since their rows are padded with zeros.
constexpr int NARROW_PAIRS = n_pairs(MAX_NARROW_RANK);
// The number of samples that are summed in the lanes before these are added to `out`. A longer
// batch would sum across the lanes less often, but take more of the cache.
constexpr int NARROW_BATCH = 128;

// The triangles of one side for a batch of samples, indexed by the pair and then by the sample.
using NarrowTriangles = float[NARROW_PAIRS][NARROW_BATCH];

// Sets out[pair (a, c)][i] = weights[i] * x[a] * x[c], where x is the row rows[i] of `table`.
//
// That holds for i < n_samples. From there to `n_padded`, a multiple of 4, it writes zeros.
// `weights` is NULL if all are 1.
template <class Real>
SKTT_INLINE void write_narrow_triangles(const void *table, const int32_t *rows,
                                        const double *weights, int n_samples, int n_padded,
                                        NarrowTriangles &out) {
    const Real *numbers = static_cast<const Real *>(table);
    for (int i = 0; i < n_padded; i += 4) {
        Float4 x[4];
        Float4 lane_weights{1, 1, 1, 1};
        SKTT_UNROLL for (int s = 0; s < 4; s++) {
            if (i + s < n_samples) {
                x[s] = load_as_float4(numbers + ptrdiff_t(rows[i + s]) * NARROW_WIDTH);
                if (weights) lane_weights[s] = weights[i + s];
            } else {
                x[s] = Float4{};
            }
        }
        transpose(x);  // Now x[a] has entry a of the four samples.
        SKTT_UNROLL for (int a = 0; a < MAX_NARROW_RANK; a++) {
            SKTT_UNROLL for (int c = 0; c <= a; c++) {
                store_lanes(out[n_pairs(a) + c] + i, lane_weights * x[a] * x[c]);
            }
        }
    }
}

// Adds the dot product of near[p] and far[q] over the first `n_padded` samples to out[p][q].
SKTT_INLINE void add_narrow_products(const NarrowTriangles &near, const NarrowTriangles &far,
                                     int n_padded, double *out) {
    constexpr int LANES = MAX_LANES<float>;
    // Two rows of `out` are twelve sums, which fit into 16 registers together with their operands.
    constexpr int Block = 2;
    for (int top = 0; top < NARROW_PAIRS; top += Block) {
        Register<float, LANES> sums[Block][NARROW_PAIRS] = {};
        for (int i = 0; i < n_padded; i += LANES) {
            Register<float, LANES> near_lanes[Block];
            SKTT_UNROLL for (int s = 0; s < Block; s++) {
                near_lanes[s] = load_lanes<LANES>(near[top + s] + i);
            }
            SKTT_UNROLL for (int q = 0; q < NARROW_PAIRS; q++) {
                const auto far_lanes = load_lanes<LANES>(far[q] + i);
                SKTT_UNROLL for (int s = 0; s < Block; s++) {
                    sums[s][q] += near_lanes[s] * far_lanes;
                }
            }
        }
        SKTT_UNROLL for (int s = 0; s < Block; s++) {
            SKTT_UNROLL for (int q = 0; q < NARROW_PAIRS; q++) {
                out[(top + s) * GRAM_PADDING + q] += sum_lanes(sums[s][q]);
            }
        }
    }
}

// Writes the Gram block of the samples begin <= t < end, whose ranks are at most MAX_NARROW_RANK.
template <class Real>
void narrow_gram(const Terms &samples, ptrdiff_t begin, ptrdiff_t end, double *out) {
    set_to_zero(out, GRAM_PADDING * GRAM_PADDING);
    alignas(64) NarrowTriangles near;
    alignas(64) NarrowTriangles far;
    for (ptrdiff_t first = begin; first < end; first += NARROW_BATCH) {
        const int n_samples = smaller<ptrdiff_t>(end - first, NARROW_BATCH);
        // A cache line is a whole number of registers on every instruction set.
        const int n_padded = round_up(n_samples, PER_CACHE_LINE<float>);
        // Each weight must count once, so only the far side gets them.
        const double *near_weights = nullptr;
        const double *far_weights = samples.weights ? samples.weights + first : nullptr;
        write_narrow_triangles<Real>(samples.near_table, samples.near_rows + first, near_weights,
                                     n_samples, n_padded, near);
        write_narrow_triangles<Real>(samples.far_table, samples.far_rows + first, far_weights,
                                     n_samples, n_padded, far);
        add_narrow_products(near, far, n_padded, out);
    }
}

// ---------------------------------------------------------------------------------------------- //
// Triangles
//
// Row a of a triangle has only a + 1 entries, but a whole `Row` is stored for it. The surplus is
// overwritten by the next row. So a triangle needs room for `Width` numbers beyond its end.
// ---------------------------------------------------------------------------------------------- //

// Stores a row in the precision `Sum`.
template <int Width, class Real, class Sum>
SKTT_INLINE void store_converted(const Row<Width, Real> &row, Sum *to) {
    constexpr int LANES = Row<Width, Real>::LANES;
    using ConvertedPart = Register<Sum, LANES>;
    SKTT_UNROLL for (int p = 0; p < Row<Width, Real>::N_PARTS; p++) {
        store_lanes(to + p * LANES, __builtin_convertvector(row.parts[p], ConvertedPart));
    }
}

// Writes the triangle of weight * x x^T, for a row x with `rank` entries.
template <int Width, class Real, class Sum>
SKTT_INLINE void write_triangle_of_outer(const Real *x, int rank, Real weight, Sum *out) {
    const auto weighted_x = Row<Width, Real>::load(x).times(weight);
    for (int a = 0; a < rank; a++) {
        store_converted(weighted_x.times(x[a]), out);
        out += a + 1;
    }
}

// Writes the triangle of a packed matrix of shape (rank, rank).
template <int Width, class Real, class Sum>
SKTT_INLINE void write_triangle_of_matrix(const Real *matrix, int rank, Sum *out) {
    for (int a = 0; a < rank; a++) {
        store_converted(Row<Width, Real>::load(matrix + a * Width), out);
        out += a + 1;
    }
}

template <class Real> SKTT_INLINE Real weight_of(const Terms &samples, ptrdiff_t t) {
    return Real(samples.weights ? samples.weights[t] : 1);
}

// Writes the triangle of sum(weight far far^T) over sample `first` and all that directly follow it
// with the same near row. Returns the number of the next sample, which is at most `end`.
//
// These samples share their near triangle, so together they take only one place in a batch. Such
// runs occur in the first inner core, whose samples of one slice are sorted by head combination.
// `far_matrix` is room for a packed matrix of shape (far_rank, far_rank).
template <int Width, class Real, class Sum>
SKTT_INLINE ptrdiff_t write_far_triangle_of_samples(const Terms &samples, ptrdiff_t first,
                                                    ptrdiff_t end, Real *far_matrix, Sum *out) {
    const int32_t near_row = samples.near_rows[first];
    const int rank = samples.far_rank;
    const Real *far[1];  // A block of one sample.

    const bool is_alone = first + 1 == end || samples.near_rows[first + 1] != near_row;
    if (is_alone) {
        look_up_rows<Width>(samples.far_table, samples.far_rows, first, end, far);
        write_triangle_of_outer<Width>(far[0], rank, weight_of<Real>(samples, first), out);
        return first + 1;
    }

    for (int a = 0; a < rank; a++) {
        Row<Width, Real>::zero().store(far_matrix + a * Width);
    }
    ptrdiff_t t = first;
    for (; t < end && samples.near_rows[t] == near_row; t++) {
        look_up_rows<Width>(samples.far_table, samples.far_rows, t, end, far);
        const Real weight = weight_of<Real>(samples, t);
        const Row<Width, Real> weighted_far[1] = {Row<Width, Real>::load(far[0]).times(weight)};
        add_outer_products(far, weighted_far, rank, far_matrix);
    }
    write_triangle_of_matrix<Width>(far_matrix, rank, out);
    return t;
}

// ---------------------------------------------------------------------------------------------- //
// The general case
// ---------------------------------------------------------------------------------------------- //

// The arrays that `gram` keeps in its scratch memory, in their order there. Each begins a whole
// number of cache lines after the first.
template <int Width, class Real, class Sum> struct GramScratch {
    // The number of triangles of each side in a full batch.
    static constexpr int BATCH = SKTT_GRAM_BATCH * sizeof(float) / sizeof(Sum);

    // The triangles of a batch, with the shapes (BATCH, near_stride) and (BATCH, far_stride).
    Sum *near_triangles;
    Sum *far_triangles;
    int near_stride;
    int far_stride;
    // A packed matrix of shape (Width, Width), for `write_far_triangle_of_samples`.
    Real *far_matrix;
    // The Gram block while it is being summed in single precision. Doubles are summed in `out`.
    Sum *float_sums;

    SKTT_INLINE GramScratch(void *memory, int near_pairs, int far_pairs) {
        near_stride = round_up(near_pairs + Width, PER_CACHE_LINE<Sum>);
        far_stride = round_up(far_pairs + Width, PER_CACHE_LINE<Sum>);
        near_triangles = static_cast<Sum *>(memory);
        far_triangles = near_triangles + BATCH * near_stride;
        far_matrix = reinterpret_cast<Real *>(far_triangles + BATCH * far_stride);
        const int far_matrix_size = round_up(Width * Width, PER_CACHE_LINE<float>);
        float_sums = reinterpret_cast<Sum *>(far_matrix + far_matrix_size);
    }
};

// Writes the near and the far triangle of term t to the place `slot` of the batch. Returns the
// number of the next term that is not yet in the batch, which is at most `end`.
template <int Width, class Real, class Sum>
SKTT_INLINE ptrdiff_t add_to_batch(const Terms &terms, ptrdiff_t t, ptrdiff_t end,
                                   const GramScratch<Width, Real, Sum> &scratch, int slot) {
    Sum *near_triangle = scratch.near_triangles + slot * scratch.near_stride;
    Sum *far_triangle = scratch.far_triangles + slot * scratch.far_stride;

    const Real *near_table = static_cast<const Real *>(terms.near_table);
    const Real *near = near_table + ptrdiff_t(terms.near_rows[t]) * Width;
    write_triangle_of_outer<Width>(near, terms.near_rank, /*weight=*/Real(1), near_triangle);

    if (are_samples(terms)) {
        return write_far_triangle_of_samples<Width>(terms, t, end, scratch.far_matrix,
                                                    far_triangle);
    }
    const Real *matrix = summed_term<Width, Real>(terms, terms.far_rank, t);
    write_triangle_of_matrix<Width>(matrix, terms.far_rank, far_triangle);
    return t + 1;
}

// Writes the Gram block of the terms begin <= t < end, indexed by the near and the far pair.
template <int Width, class Real, class Sum>
void gram(const Terms *shared_terms, ptrdiff_t begin, ptrdiff_t end, double *out, void *memory) {
    const FlushToZero<Sum> flush_to_zero;
    const Terms terms = *shared_terms;

    if constexpr (Width == NARROW_WIDTH && IS_FLOAT<Sum>) {
        const bool is_narrow =
            terms.near_rank <= MAX_NARROW_RANK && terms.far_rank <= MAX_NARROW_RANK;
        if (are_samples(terms) && is_narrow) {
            narrow_gram<Real>(terms, begin, end, out);
            return;
        }
    }

    // 1. Clear the sums. For doubles, their padding is that of `out`.
    const int near_pairs = n_pairs(terms.near_rank);
    const int far_pairs = n_pairs(terms.far_rank);
    const GramScratch<Width, Real, Sum> scratch(memory, near_pairs, far_pairs);
    Sum *sums = IS_FLOAT<Sum> ? scratch.float_sums : reinterpret_cast<Sum *>(out);
    const int sums_stride = round_up(far_pairs, PER_CACHE_LINE<Sum>);
    set_to_zero(sums, size_t(round_up(near_pairs, GRAM_PADDING)) * sums_stride);

    // 2. Add (near triangles)^T (far triangles) for one batch after another.
    for (ptrdiff_t t = begin; t < end;) {
        int n_filled = 0;
        for (; n_filled < scratch.BATCH && t < end; n_filled++) {
            t = add_to_batch(terms, t, end, scratch, n_filled);
        }
        add_matrix_product<Sum>({sums, sums_stride}, near_pairs, far_pairs, /*factor=*/1,
                                {scratch.near_triangles, scratch.near_stride},
                                {scratch.far_triangles, scratch.far_stride}, n_filled);
    }

    // 3. Convert floats to the doubles of `out`.
    if constexpr (IS_FLOAT<Sum>) {
        const int out_stride = round_up(far_pairs, GRAM_PADDING);
        for (int p = 0; p < near_pairs; p++) {
            for (int q = 0; q < far_pairs; q++) {
                out[p * out_stride + q] = sums[p * sums_stride + q];
            }
        }
    }
}

}  // namespace
