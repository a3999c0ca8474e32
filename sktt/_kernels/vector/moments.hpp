// Making the summed terms of head and tail: see Terms in kernels.h.
#pragma once

#include "terms.hpp"

namespace {

// Adds consecutive vectors to a summed term, keeping as many of its rows in registers as fit. If it
// `is_new`, the term is overwritten.
template <int W, class T>
SKTT_INLINE void add_moments(const T *vectors, const T *values, const T *weights, ptrdiff_t count,
                             int n, bool is_new, T *out) {
    typedef Row<W, T> Numbers;
    constexpr int FIT = REGISTERS / 2 / Numbers::count;
    constexpr int ROWS = FIT < 1 ? 1 : FIT >= 8 && W % 8 == 0 ? 8 : FIT >= 4 && W % 4 == 0 ? 4 : 2;
    auto write = [&](const Numbers &sum, int a) SKTT_ALWAYS_INLINE {
        is_new ? sum.store(out + a * W) : sum.add_to(out + a * W, 1);
    };
    auto add_rows = [&](int top, auto with_values) SKTT_ALWAYS_INLINE {
        Numbers sums[ROWS], weighted_values = Numbers::zero();
        SKTT_UNROLL for (int a = 0; a < ROWS; a++) sums[a] = Numbers::zero();
        for (ptrdiff_t i = 0; i < count; i++) {
            Numbers row = Numbers::load(vectors + i * W);
            if (weights) row = row.times(weights[i]);
            if (with_values) weighted_values.add(values[i], row);
            SKTT_UNROLL for (int a = 0; a < ROWS; a++) sums[a].add(vectors[i * W + top + a], row);
        }
        SKTT_UNROLL for (int a = 0; a < ROWS; a++)
            if (top + a < n) write(sums[a], top + a);
        if (with_values) write(weighted_values, n);
    };
    add_rows(0, std::true_type());
    for (int top = ROWS; top < n; top += ROWS) add_rows(top, std::false_type());
}

// Turns each group of samples into a summed term. A sample's vector is its far row times the
// slice of `core` that near_rows names; it has n_near entries.
template <int W, class T>
void summarise(const Terms *given, const ptrdiff_t *starts, ptrdiff_t n_groups, const void *core,
               void *result) {
    typedef Row<W, T> Numbers;
    constexpr int BATCH = W <= 32 ? 8192 / sizeof(T) / W : 8;
    const FlushToZero<T> guard;
    const Terms terms = *given;
    const ptrdiff_t last = starts[n_groups], size = (terms.near_rank + 1) * W;
    T *__restrict out = (T *)result;
    alignas(64) T batch[BATCH][W], values[BATCH], weights[BATCH];
    for (ptrdiff_t g = 0; g < n_groups; g++)
        if (starts[g] == starts[g + 1]) std::memset(out + g * size, 0, sizeof(T) * size);
    with_ranks<W, T>(terms.near_rank, terms.far_rank, SKTT_RANKS(n_near, n_far) {
        // Groups are short, so the vectors are made a batch at a time, across their bounds.
        for (ptrdiff_t first = starts[0]; first < last; first += BATCH) {
            const ptrdiff_t end = first + BATCH < last ? first + BATCH : last;
            in_blocks<Numbers::block>(first, end, SKTT_BLOCK(t, size) {
                constexpr int B = decltype(size)::value;
                const T *far[B], *slices[B];
                Numbers products[B];
                gather<W, B>(terms.far_table, terms.far_rows, t, last, far);
                SKTT_UNROLL for (int s = 0; s < B; s++) {
                    slices[s] = (const T *)core + (ptrdiff_t)terms.near_rows[t + s] * n_far * W;
                    products[s] = Numbers::zero();
                }
                add_products<W, B>(far, slices, n_far, products);
                SKTT_UNROLL for (int s = 0; s < B; s++) products[s].store(batch[t + s - first]);
            });
            for (ptrdiff_t t = first; t < end; t++) values[t - first] = terms.values[t];
            if (terms.weights)
                for (ptrdiff_t t = first; t < end; t++) weights[t - first] = terms.weights[t];
            for (ptrdiff_t t = first; t < end;) {
                for (; starts[1] <= t; starts++) out += size;
                const ptrdiff_t stop = starts[1] < end ? starts[1] : end, at = t - first;
                add_moments<W, T>(batch[at], values + at, terms.weights ? weights + at : nullptr,
                                  stop - t, n_near, t == starts[0], out);
                t = stop;
            }
        }
    });
}

// Carries summed terms one core outwards: sum over slices of G M G^T and of G b.
// `packed` holds the transposed slices, n_far rows each. `stride` counts rows.
template <int W, class T>
void fold(const void *source, ptrdiff_t stride, ptrdiff_t n_slices, const void *packed, int near_rank,
          int far_rank, void *result, void *scratch) {
    typedef Row<W, T> Numbers;
    const FlushToZero<T> guard;
    const T *moments = (const T *)source, *core = (const T *)packed;
    T *__restrict out = (T *)result, *__restrict half = (T *)scratch;
    std::memset(out, 0, sizeof(T) * (near_rank + 1) * W);
    with_ranks<W, T>(near_rank, far_rank, SKTT_RANKS(n_near, n_far) {
        for (ptrdiff_t j = 0; j < n_slices; j++, moments += stride * W, core += n_far * W) {
            if (j + 1 < n_slices)
                for (int a = 0; a <= n_far; a++) Numbers::prefetch(moments + (stride + a) * W);
            in_blocks<Numbers::block>(0, n_far + 1, SKTT_BLOCK(a, size) {
                constexpr int B = decltype(size)::value;
                const T *vectors[B];
                Numbers products[B];
                SKTT_UNROLL for (int s = 0; s < B; s++) vectors[s] = moments + (a + s) * W;
                multiply<W, B>(vectors, core, n_far, products);
                SKTT_UNROLL for (int s = 0; s < B; s++) products[s].store(half + (a + s) * W);
            });
            Numbers::load(half + n_far * W).add_to(out + n_near * W, 1);
            in_blocks<Numbers::block>(0, n_near, SKTT_BLOCK(a, size) {
                constexpr int B = decltype(size)::value;
                Numbers sums[B];
                SKTT_UNROLL for (int s = 0; s < B; s++) sums[s] = Numbers::load(out + (a + s) * W);
                for (int b = 0; b < n_far; b++) {
                    const Numbers row = Numbers::load(half + b * W);
                    SKTT_UNROLL for (int s = 0; s < B; s++) sums[s].add(core[b * W + a + s], row);
                }
                SKTT_UNROLL for (int s = 0; s < B; s++) sums[s].store(out + (a + s) * W);
            });
        }
    });
}

}  // namespace
