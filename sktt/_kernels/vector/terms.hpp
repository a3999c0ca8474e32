// Passes over the least-squares terms of one core: see Terms in kernels.h. T is their precision.
#pragma once

#include "rows.hpp"

namespace {

constexpr int PREFETCH_DISTANCE = 24;

template <int W, int B, class T>
SKTT_INLINE void gather(const void *memory, const int32_t *rows, ptrdiff_t first, ptrdiff_t end,
                        const T **out) {
    const T *table = (const T *)memory;
    SKTT_UNROLL for (int s = 0; s < B; s++) out[s] = table + (ptrdiff_t)rows[first + s] * W;
    if (first + PREFETCH_DISTANCE + B <= end) {
        SKTT_UNROLL for (int s = 0; s < B; s++)
            Row<W, T>::prefetch(table + (ptrdiff_t)rows[first + s + PREFETCH_DISTANCE] * W);
    }
}

template <int W, class T>
void advance(const void *table, const int32_t *rows, ptrdiff_t count, const void *packed, int rank,
             void *out) {
    const FlushToZero<T> guard;
    const T *__restrict matrix = (const T *)packed;
    with_ranks<W, T>(rank, rank, SKTT_RANKS(n_in, ) {
        in_blocks<Row<W, T>::block>(0, count, SKTT_BLOCK(t, size) {
            constexpr int B = decltype(size)::value;
            const T *in[B];
            Row<W, T> products[B];
            gather<W, B>(table, rows, t, count, in);
            multiply<W, B>(in, matrix, n_in, products);
            SKTT_UNROLL for (int s = 0; s < B; s++) products[s].store((T *)out + (t + s) * W);
        });
    });
}

// out[s] = rows[s] . (matrix of the summed term first + s)
template <int W, int B, class T>
SKTT_INLINE void apply_moments(const T *moments, int n, ptrdiff_t first, const Row<W, T> *rows,
                               Row<W, T> *out) {
    alignas(64) T spilled[B][W];
    const T *vectors[B], *matrices[B];
    SKTT_UNROLL for (int s = 0; s < B; s++) {
        rows[s].store(spilled[s]);
        vectors[s] = spilled[s];
        matrices[s] = moments + (first + s) * (n + 1) * W;
        out[s] = Row<W, T>::zero();
    }
    add_products<W, B>(vectors, matrices, n, out);
}

// Writes weight * (value - product . far) for B samples, and returns their weighted squares' sum.
// Without `values`, these are taken as zero.
template <int W, int B, class T>
SKTT_INLINE T weigh_errors(const Row<W, T> *products, const T *const *far, const double *values,
                           const double *weights, ptrdiff_t t, T *out) {
    if constexpr (B == 4 && std::is_same_v<T, float>) {  // the samples go along the lanes
        Four parts[4];
        SKTT_UNROLL for (int s = 0; s < 4; s++)
            parts[s] = sum_to_four(products[s].terms(Row<W, T>::load(far[s])));
        const Four fitted = sum_each(parts[0], parts[1], parts[2], parts[3]);
        const Four errors = values ? four_of(values + t) - fitted : -fitted;
        const Four weighted = weights ? four_of(weights + t) * errors : errors;
        std::memcpy(out, &weighted, sizeof weighted);
        return sum_lanes(weighted * errors);
    } else {
        T sum = 0;
        SKTT_UNROLL for (int s = 0; s < B; s++) {
            const T error = (values ? T(values[t + s]) : 0) - products[s].dot(Row<W, T>::load(far[s]));
            out[s] = weights ? T(weights[t + s]) * error : error;
            sum += out[s] * error;
        }
        return sum;
    }
}

// Writes minus half the gradient; returns the loss, which summed terms do not know.
template <int W, class T>
double gradient(const Terms *given, ptrdiff_t begin, ptrdiff_t end, const void *packed,
                double *__restrict out) {
    typedef Row<W, T> Numbers;
    constexpr bool IS_SINGLE = std::is_same_v<T, float>;
    const FlushToZero<T> guard;
    const Terms terms = *given;
    const T *matrix = (const T *)packed, *moments = (const T *)terms.far_table;
    alignas(64) T own[IS_SINGLE ? W * W : 1];
    T *__restrict sums = IS_SINGLE ? own : (T *)out;
    double loss = 0.0;
    std::memset(sums, 0, sizeof(T) * terms.near_rank * W);
    with_ranks<W, T>(terms.near_rank, terms.far_rank, SKTT_RANKS(n_near, n_far) {
        in_blocks<Numbers::block>(begin, end, SKTT_BLOCK(t, size) {
            constexpr int B = decltype(size)::value;
            const T *near[B], *far[B];
            Numbers products[B], pulls[B];
            gather<W, B>(terms.near_table, terms.near_rows, t, end, near);
            multiply<W, B>(near, matrix, n_near, products);
            if (terms.far_rows) {
                T errors[B];
                gather<W, B>(terms.far_table, terms.far_rows, t, end, far);
                loss += weigh_errors<W, B>(products, far, terms.values, terms.weights, t, errors);
                SKTT_UNROLL for (int s = 0; s < B; s++)
                    pulls[s] = Numbers::load(far[s]).times(errors[s]);
            } else {
                Numbers fitted[B];
                apply_moments<W, B>(moments, n_far, t, products, fitted);
                SKTT_UNROLL for (int s = 0; s < B; s++) {
                    pulls[s] = Numbers::load(moments + ((t + s + 1) * (n_far + 1) - 1) * W);
                    pulls[s].add(-1, fitted[s]);
                }
            }
            add_outers<W, B>(near, pulls, n_near, sums);
        });
    });
    if (IS_SINGLE)
        for (int i = 0; i < terms.near_rank * W; i++) out[i] = sums[i];
    return loss;
}

// The weighted sum of squares of the values that `packed` gives in place of the slice.
template <int W, class T>
double curvature(const Terms *given, ptrdiff_t begin, ptrdiff_t end, const void *packed) {
    typedef Row<W, T> Numbers;
    const FlushToZero<T> guard;
    const Terms terms = *given;
    double total = 0.0;
    with_ranks<W, T>(terms.near_rank, terms.far_rank, SKTT_RANKS(n_near, n_far) {
        in_blocks<Numbers::block>(begin, end, SKTT_BLOCK(t, size) {
            constexpr int B = decltype(size)::value;
            const T *near[B], *far[B];
            Numbers products[B];
            gather<W, B>(terms.near_table, terms.near_rows, t, end, near);
            multiply<W, B>(near, (const T *)packed, n_near, products);
            if (terms.far_rows) {
                T unused[B];
                gather<W, B>(terms.far_table, terms.far_rows, t, end, far);
                total += weigh_errors<W, B>(products, far, nullptr, terms.weights, t, unused);
            } else {
                Numbers fitted[B];
                typename Numbers::Part sum{};
                apply_moments<W, B>((const T *)terms.far_table, n_far, t, products, fitted);
                SKTT_UNROLL for (int s = 0; s < B; s++) sum += products[s].terms(fitted[s]);
                total += sum_lanes(sum);
            }
        });
    });
    return total;
}

}  // namespace
