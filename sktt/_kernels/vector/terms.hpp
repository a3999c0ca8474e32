// The gradient and the curvature of the objective in one slice, and the left and right products.
//
// `Terms` in kernels.h defines the terms. Each depends on the slice G only through the row
// p = near . G, its *product*. So its gradient in G is an outer product with `near`. Minus half of
// it is outer(near, far_factor), where
//
//     for a sample:         term = weight (value - p . far)^2,
//                           far_factor = weight (value - p . far) far;
//     for a summed term:    term = p . M . p - 2 p . m + constant,
//                           far_factor = m - p . M.
//
// The curvature along a direction D is the quadratic part of the terms, with D in place of G.
//
// All kernels here go through their terms a block at a time. `first` is the number of the block's
// first term, so item s of the block is the term first + s.
#pragma once

#include "loops.hpp"

namespace {

// The terms pick their rows from all over a table, so the CPU cannot foresee which it will need.
// They are prefetched this many terms ahead. The value is empirical: rows should arrive in time,
// and not be pushed out of the cache again before their turn.
constexpr int PREFETCH_DISTANCE = 24;

// Points out[s] to the row rows[first + s] of a table, and prefetches the rows of a later block.
// `rows` is read only below `end`.
template <int Width, int Block, class Real>
SKTT_INLINE void look_up_rows(const void *table, const int32_t *rows, ptrdiff_t first,
                              ptrdiff_t end, const Real *(&out)[Block]) {
    const Real *numbers = static_cast<const Real *>(table);
    SKTT_UNROLL for (int s = 0; s < Block; s++) {
        out[s] = numbers + ptrdiff_t(rows[first + s]) * Width;
    }
    if (first + PREFETCH_DISTANCE + Block <= end) {
        SKTT_UNROLL for (int s = 0; s < Block; s++) {
            prefetch<Width>(numbers + ptrdiff_t(rows[first + s + PREFETCH_DISTANCE]) * Width);
        }
    }
}

// Carries left or right products across one core: row i of `out` becomes table[rows[i]] . slice.
template <int Width, class Real>
void multiply_rows(const void *table, const int32_t *rows, ptrdiff_t n_rows, const void *slice,
                   int rank_in, void *out) {
    const FlushToZero<Real> flush_to_zero;
    const Real *matrix = static_cast<const Real *>(slice);
    Real *out_table = static_cast<Real *>(out);

    // Only one rank bounds a loop here, since the other is padded to the width.
    with_constant_ranks<Width, Real>(rank_in, rank_in, [&](auto rank, auto) SKTT_ALWAYS_INLINE {
        constexpr int FULL_BLOCK = Row<Width, Real>::BLOCK;
        for_each_block<FULL_BLOCK>(0, n_rows, [&](ptrdiff_t first, auto size) SKTT_ALWAYS_INLINE {
            const Real *vectors[size.value];
            look_up_rows<Width>(table, rows, first, n_rows, vectors);
            Row<Width, Real> products[size.value];
            multiply_by_shared_matrix(vectors, matrix, rank, products);
            store_rows(products, out_table + first * Width);
        });
    });
}

// ---------------------------------------------------------------------------------------------- //
// A block of samples
// ---------------------------------------------------------------------------------------------- //

// Does `weigh_residuals` for four samples in single precision, with one sample in each lane.
template <int Width>
SKTT_INLINE float weigh_four_residuals(const Row<Width, float> (&products)[4],
                                       const float *const (&far)[4], const double *values,
                                       const double *weights, ptrdiff_t first,
                                       float (&weighted_residuals)[4]) {
    Float4 dots[4];
    SKTT_UNROLL for (int s = 0; s < 4; s++) {
        dots[s] = sum_to_four_lanes(products[s].dot_by_lane(Row<Width, float>::load(far[s])));
    }
    const Float4 fitted = sum_lanes_of_each(dots[0], dots[1], dots[2], dots[3]);
    const Float4 residuals = values ? load_as_float4(values + first) - fitted : -fitted;
    const Float4 weighted = weights ? load_as_float4(weights + first) * residuals : residuals;
    store_lanes(weighted_residuals, weighted);
    return sum_lanes(weighted * residuals);
}

// Writes weight * residual for each sample of a block, and returns the sum of weight * residual^2.
//
// The residual of item s is values[first + s] - products[s] . far[s]. `values` is NULL if all
// values are 0, and `weights` is NULL if all weights are 1.
template <int Width, int Block, class Real>
SKTT_INLINE Real weigh_residuals(const Row<Width, Real> (&products)[Block],
                                 const Real *const (&far)[Block], const double *values,
                                 const double *weights, ptrdiff_t first,
                                 Real (&weighted_residuals)[Block]) {
    if constexpr (Block == 4 && IS_FLOAT<Real>) {
        return weigh_four_residuals(products, far, values, weights, first, weighted_residuals);
    } else {
        Real loss = 0;
        SKTT_UNROLL for (int s = 0; s < Block; s++) {
            const Real value = values ? Real(values[first + s]) : 0;
            const Real residual = value - products[s].dot(Row<Width, Real>::load(far[s]));
            weighted_residuals[s] = weights ? Real(weights[first + s]) * residual : residual;
            loss += weighted_residuals[s] * residual;
        }
        return loss;
    }
}

// Writes the far factors weight * residual * far of a block of samples, and returns the sum of
// their terms. `end` is the end of all terms of the slice, up to which rows may be prefetched.
template <int Width, int Block, class Real>
SKTT_INLINE Real far_factors_of_samples(const Terms &terms, ptrdiff_t first, ptrdiff_t end,
                                        const Row<Width, Real> (&products)[Block],
                                        Row<Width, Real> (&far_factors)[Block]) {
    const Real *far[Block];
    look_up_rows<Width>(terms.far_table, terms.far_rows, first, end, far);
    Real weighted_residuals[Block];
    const Real loss =
        weigh_residuals(products, far, terms.values, terms.weights, first, weighted_residuals);
    SKTT_UNROLL for (int s = 0; s < Block; s++) {
        far_factors[s] = Row<Width, Real>::load(far[s]).times(weighted_residuals[s]);
    }
    return loss;
}

// Returns the sum of weight * (products[s] . far)^2 over a block of samples. That is what their
// terms would add up to if all values were 0.
template <int Width, int Block, class Real>
SKTT_INLINE Real curvature_of_samples(const Terms &terms, ptrdiff_t first, ptrdiff_t end,
                                      const Row<Width, Real> (&products)[Block]) {
    const Real *far[Block];
    look_up_rows<Width>(terms.far_table, terms.far_rows, first, end, far);
    const double *zero_values = nullptr;
    Real unused[Block];
    return weigh_residuals(products, far, zero_values, terms.weights, first, unused);
}

// ---------------------------------------------------------------------------------------------- //
// A block of summed terms
// ---------------------------------------------------------------------------------------------- //

// Returns the address of summed term t: the `far_rank` rows of M, followed by the row m.
template <int Width, class Real>
SKTT_INLINE const Real *summed_term(const Terms &terms, int far_rank, ptrdiff_t t) {
    return static_cast<const Real *>(terms.far_table) + t * (far_rank + 1) * Width;
}

// Sets out[s] = products[s] . M, with the matrix M of the summed term first + s.
//
// Here and below, `far_rank` repeats terms.far_rank, so that it can be a compile-time constant.
template <int Width, int Block, class Real>
SKTT_INLINE void multiply_by_term_matrices(const Terms &terms, int far_rank, ptrdiff_t first,
                                           const Row<Width, Real> (&products)[Block],
                                           Row<Width, Real> (&out)[Block]) {
    // The left factor of a product is read entry by entry, so it has to be in memory.
    alignas(64) Real stored_products[Block][Width];
    const Real *vectors[Block];
    const Real *matrices[Block];
    SKTT_UNROLL for (int s = 0; s < Block; s++) {
        products[s].store(stored_products[s]);
        vectors[s] = stored_products[s];
        matrices[s] = summed_term<Width, Real>(terms, far_rank, first + s);
    }
    multiply_by_own_matrices(vectors, matrices, far_rank, out);
}

// Writes the far factors m - products[s] . M of a block of summed terms.
template <int Width, int Block, class Real>
SKTT_INLINE void far_factors_of_summed_terms(const Terms &terms, int far_rank, ptrdiff_t first,
                                             const Row<Width, Real> (&products)[Block],
                                             Row<Width, Real> (&far_factors)[Block]) {
    Row<Width, Real> times_matrix[Block];
    multiply_by_term_matrices(terms, far_rank, first, products, times_matrix);
    SKTT_UNROLL for (int s = 0; s < Block; s++) {
        const Real *term = summed_term<Width, Real>(terms, far_rank, first + s);
        far_factors[s] = Row<Width, Real>::load(term + far_rank * Width);
        far_factors[s].add(-1, times_matrix[s]);
    }
}

// Returns the sum of products[s] . M . products[s] over a block of summed terms.
template <int Width, int Block, class Real>
SKTT_INLINE Real curvature_of_summed_terms(const Terms &terms, int far_rank, ptrdiff_t first,
                                           const Row<Width, Real> (&products)[Block]) {
    Row<Width, Real> times_matrix[Block];
    multiply_by_term_matrices(terms, far_rank, first, products, times_matrix);
    typename Row<Width, Real>::Part sum{};
    SKTT_UNROLL for (int s = 0; s < Block; s++) {
        sum += products[s].dot_by_lane(times_matrix[s]);
    }
    return sum_lanes(sum);
}

// ---------------------------------------------------------------------------------------------- //
// All terms of a slice
// ---------------------------------------------------------------------------------------------- //

SKTT_INLINE bool are_samples(const Terms &terms) { return terms.far_rows != nullptr; }

// Adds outer(near, far_factor) to the packed matrix `sums`, for the terms begin <= t < end. Returns
// the sum of the terms if they are samples. Summed terms lack their constant, and give 0.
template <int Width, class Real>
SKTT_INLINE double add_gradient(const Terms &terms, int near_rank, int far_rank, ptrdiff_t begin,
                                ptrdiff_t end, const Real *slice, Real *sums) {
    double loss = 0.0;
    constexpr int FULL_BLOCK = Row<Width, Real>::BLOCK;
    for_each_block<FULL_BLOCK>(begin, end, [&](ptrdiff_t first, auto size) SKTT_ALWAYS_INLINE {
        const Real *near[size.value];
        look_up_rows<Width>(terms.near_table, terms.near_rows, first, end, near);
        Row<Width, Real> products[size.value];
        multiply_by_shared_matrix(near, slice, near_rank, products);

        Row<Width, Real> far_factors[size.value];
        if (are_samples(terms)) {
            loss += far_factors_of_samples(terms, first, end, products, far_factors);
        } else {
            far_factors_of_summed_terms(terms, far_rank, first, products, far_factors);
        }
        add_outer_products(near, far_factors, near_rank, sums);
    });
    return loss;
}

// Writes minus half the gradient of the terms begin <= t < end at `slice`, as a packed matrix of
// doubles. Returns the sum of these terms, or 0 if they are summed terms.
template <int Width, class Real>
double gradient(const Terms *shared_terms, ptrdiff_t begin, ptrdiff_t end, const void *slice,
                double *__restrict out) {
    const FlushToZero<Real> flush_to_zero;
    const Terms terms = *shared_terms;
    const Real *matrix = static_cast<const Real *>(slice);
    const int n_entries = terms.near_rank * Width;

    // Doubles are summed in `out` itself. Floats are summed apart, and converted at the end.
    alignas(64) Real float_sums[IS_FLOAT<Real> ? Width * Width : 1];
    Real *sums = IS_FLOAT<Real> ? float_sums : reinterpret_cast<Real *>(out);
    set_to_zero(sums, n_entries);

    double loss = 0.0;
    auto add_terms = [&](auto near_rank, auto far_rank) SKTT_ALWAYS_INLINE {
        loss = add_gradient<Width>(terms, near_rank, far_rank, begin, end, matrix, sums);
    };
    with_constant_ranks<Width, Real>(terms.near_rank, terms.far_rank, add_terms);

    if constexpr (IS_FLOAT<Real>) {
        for (int i = 0; i < n_entries; i++) {
            out[i] = sums[i];
        }
    }
    return loss;
}

// Returns sum(weight * (near . direction . far)^2) over the terms begin <= t < end.
template <int Width, class Real>
double curvature(const Terms *shared_terms, ptrdiff_t begin, ptrdiff_t end, const void *direction) {
    const FlushToZero<Real> flush_to_zero;
    const Terms terms = *shared_terms;
    const Real *matrix = static_cast<const Real *>(direction);

    double total = 0.0;
    auto add_terms = [&](auto near_rank, auto far_rank) SKTT_ALWAYS_INLINE {
        constexpr int FULL_BLOCK = Row<Width, Real>::BLOCK;
        for_each_block<FULL_BLOCK>(begin, end, [&](ptrdiff_t first, auto size) SKTT_ALWAYS_INLINE {
            const Real *near[size.value];
            look_up_rows<Width>(terms.near_table, terms.near_rows, first, end, near);
            Row<Width, Real> products[size.value];
            multiply_by_shared_matrix(near, matrix, near_rank, products);

            if (are_samples(terms)) {
                total += curvature_of_samples(terms, first, end, products);
            } else {
                total += curvature_of_summed_terms(terms, far_rank, first, products);
            }
        });
    };
    with_constant_ranks<Width, Real>(terms.near_rank, terms.far_rank, add_terms);
    return total;
}

}  // namespace
