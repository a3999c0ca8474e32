// Products with J^T diag(weights) J, in single precision: see MergedTrain and MergeStage in kernels.h.
#pragma once

#if SKTT_LANES >= 4
#include <immintrin.h>
#endif

#include "rows.hpp"

namespace {

constexpr int FLOATS_AHEAD = 1536;

// out[p] += rows[p] . matrix
template <int W>
void add_rows(const float *rows, ptrdiff_t count, const float *matrix, int n, float *out) {
    typedef Row<W, float> Floats;
    in_blocks<Floats::block>(0, count, SKTT_BLOCK(p, size) {
        constexpr int B = decltype(size)::value;
        const float *vectors[B];
        Floats products[B];
        SKTT_UNROLL for (int s = 0; s < B; s++) vectors[s] = rows + (p + s) * W;
        multiply<W, B>(vectors, matrix, n, products);
        SKTT_UNROLL for (int s = 0; s < B; s++) products[s].add_to(out + (p + s) * W, 1);
    });
}

// The change of the child table, from those of its parent and of the slices.
template <int W> void push(const MergeStage *stage, const float *values, float *changes) {
    const FlushToZero<float> guard;
    const auto [parent, slices, transposed, child, n_rows, n_slices, n_in, n_out] = *stage;
    for (ptrdiff_t j = 0; j < n_slices; j++) {
        float *out = changes + child + j * n_rows * W;
        std::memset(out, 0, sizeof(float) * n_rows * W);
        add_rows<W>(changes + parent, n_rows, values + slices + j * n_in * W, n_in, out);
        add_rows<W>(values + parent, n_rows, changes + slices + j * n_in * W, n_in, out);
    }
}

// The adjoint of `push`.
template <int W> void pull(const MergeStage *given, const float *values, float *pulls) {
    typedef Row<W, float> Floats;
    const FlushToZero<float> guard;
    const MergeStage stage = *given;
    std::memset(pulls + stage.parent_offset, 0, sizeof(float) * stage.n_parent_rows * W);
    for (ptrdiff_t j = 0; j < stage.n_slices; j++) {
        const float *child = pulls + stage.child_offset + j * stage.n_parent_rows * W;
        float *out = pulls + stage.slices_offset + j * stage.rank_in * W;
        add_rows<W>(child, stage.n_parent_rows, values + stage.transposed_offset + j * stage.rank_out * W,
                    stage.rank_out, pulls + stage.parent_offset);
        std::memset(out, 0, sizeof(float) * stage.rank_in * W);
        in_blocks<Floats::block>(0, stage.n_parent_rows, SKTT_BLOCK(p, size) {
            constexpr int B = decltype(size)::value;
            const float *vectors[B];
            Floats rows[B];
            SKTT_UNROLL for (int s = 0; s < B; s++) {
                vectors[s] = values + stage.parent_offset + (p + s) * W;
                rows[s] = Floats::load(child + (p + s) * W);
            }
            add_outers<W, B>(vectors, rows, stage.rank_in, out);
        });
    }
}

// Writes two rows per sample and inner core: the products from that core to the right end, and
// from the left end through it.
template <int W>
void sides(const MergedTrain *given, const int32_t *indices, ptrdiff_t count, float *out) {
    typedef Row<W, float> Floats;
    const FlushToZero<float> guard;
    const MergedTrain chain = *given;
    const int m = chain.n_inner, columns = m + 2;
    in_blocks<Floats::block>(0, count, SKTT_BLOCK(t, size) {
        constexpr int B = decltype(size)::value;
        for (int rightwards = 0; rightwards < 2; rightwards++) {
            const int end = rightwards ? 0 : m + 1;
            const ptrdiff_t *offsets = rightwards ? chain.offsets : chain.transposed_offsets;
            const float *vectors[B], *slices[B];
            SKTT_UNROLL for (int s = 0; s < B; s++)
                vectors[s] = chain.entries + chain.offsets[end] +
                             (ptrdiff_t)indices[(t + s) * columns + end] * W;
            for (int step = 0; step < m; step++) {
                const int k = rightwards ? step : m - 1 - step, n = chain.ranks[k + !rightwards];
                Floats products[B];
                SKTT_UNROLL for (int s = 0; s < B; s++) {
                    slices[s] = chain.entries + offsets[k + 1] +
                                (ptrdiff_t)indices[(t + s) * columns + k + 1] * n * W;
                    products[s] = Floats::zero();
                }
                add_products<W, B>(vectors, slices, n, products);
                SKTT_UNROLL for (int s = 0; s < B; s++) {
                    float *row = out + (2 * ((t + s) * m + k) + rightwards) * W;
                    products[s].store(row);
                    vectors[s] = row;
                }
            }
        }
    });
}

#if SKTT_LANES >= 4
#ifdef __clang__
#define SKTT_PERMUTE(a, Lanes, ...) __builtin_shufflevector(a, a, __VA_ARGS__)
#else
#define SKTT_PERMUTE(a, Lanes, ...) __builtin_shuffle(a, Lanes{__VA_ARGS__})
#endif

SKTT_INLINE __m256 twice(const float *row) { return _mm256_broadcast_ps((const __m128 *)row); }

SKTT_INLINE Four low_half(__m256 both) { return _mm256_castps256_ps128(both); }

// The same as `add_normal_product`, for ranks up to 4. There a row fills only half of a wide
// register, so each holds two rows of a slice. N is the number of rows that all slices have.
template <int N>
void narrow_normal_product(const MergedTrain chain, const int32_t *indices, const float *weights,
                           const float *rows, ptrdiff_t count, const float *changes,
                           float *__restrict pulls) {
    typedef Row<4, float> One;
    typedef Row<8, float> Two;
    typedef Register<int, 8>::type Lanes;
    const int m = chain.n_inner;
    const ptrdiff_t *offsets = chain.offsets;
    for (ptrdiff_t t = 0; t < count; t++, indices += m + 2, rows += 8 * m) {
        const ptrdiff_t first = offsets[0] + indices[0] * 4;
        const ptrdiff_t last = offsets[m + 1] + indices[m + 1] * 4;
        // Calls body(slice's place, outer product of its left and right rows, in pairs of rows).
        auto for_slices = [&](auto body) SKTT_ALWAYS_INLINE {
            auto visit = [&](int k, const float *left, const float *right) SKTT_ALWAYS_INLINE {
                const Two::Part lefts = twice(left), rights = twice(right);
                body(offsets[k + 1] + indices[k + 1] * (4 * N),
                     SKTT_PERMUTE(lefts, Lanes, 0, 0, 0, 0, 5, 5, 5, 5) * rights,
                     SKTT_PERMUTE(lefts, Lanes, 2, 2, 2, 2, 7, 7, 7, 7) * rights);
            };
            visit(0, chain.entries + first, rows + 8);
            _Pragma("GCC unroll 2") for (int k = 1; k + 1 < m; k++)
                visit(k, rows + 8 * k - 4, rows + 8 * k + 8);
            visit(m - 1, rows + 8 * m - 12, chain.entries + last);
        };
        const One right_end = One::load(rows), left_end = One::load(rows + 8 * m - 4);
        Two::Part upper_sum{}, lower_sum{};
        Four sum = right_end.terms(One::load(changes + first)) + left_end.terms(One::load(changes + last));
        for_slices([&](ptrdiff_t at, Two::Part upper, Two::Part lower) SKTT_ALWAYS_INLINE {
            upper_sum += upper * Two::load(changes + at).parts[0];
            if (N == 3) sum += low_half(lower) * One::load(changes + at + 8).parts[0];
            if (N == 4) lower_sum += lower * Two::load(changes + at + 8).parts[0];
        });
        const float error = (weights ? weights[t] : 1) * sum_lanes(sum + sum_to_four(upper_sum + lower_sum));
        for (int i = 0; i < 8 * m; i += 16) __builtin_prefetch(rows + i + FLOATS_AHEAD);
        right_end.add_to(pulls + first, error);
        left_end.add_to(pulls + last, error);
        for_slices([&](ptrdiff_t at, Two::Part upper, Two::Part lower) SKTT_ALWAYS_INLINE {
            Two{{upper}}.add_to(pulls + at, error);
            if (N == 3) One{{low_half(lower)}}.add_to(pulls + at + 8, error);
            if (N == 4) Two{{lower}}.add_to(pulls + at + 8, error);
        });
    }
}
#endif

template <int W, class Count>
SKTT_INLINE void add_normal_product(const MergedTrain chain, Count m, const int32_t *indices,
                                    const float *weights, const float *rows, ptrdiff_t count,
                                    const float *changes, float *__restrict pulls) {
    typedef Row<W, float> Floats;
    const int columns = m + 2;
    in_blocks<Floats::block>(0, count, SKTT_BLOCK(t, size) {
        constexpr int B = decltype(size)::value;
        auto level = [&](int s, int column) SKTT_ALWAYS_INLINE {
            return (ptrdiff_t)indices[(t + s) * columns + column];
        };
        auto end = [&](int s, int column) SKTT_ALWAYS_INLINE {
            return chain.offsets[column] + level(s, column) * W;
        };
        auto row = [&](int s, int number) SKTT_ALWAYS_INLINE {
            return rows + (2 * (t + s) * m + number) * W;
        };
        auto left = [&](int s, int k) SKTT_ALWAYS_INLINE {
            return k ? row(s, 2 * k - 1) : chain.entries + end(s, 0);
        };
        auto right = [&](int s, int k) SKTT_ALWAYS_INLINE {
            return Floats::load(k + 1 < m ? row(s, 2 * k + 2) : chain.entries + end(s, m + 1));
        };
        // The samples are sorted by their first inner slice, so a block nearly always shares it.
        bool is_shared = true;
        typename Floats::Part sums[B];
        SKTT_UNROLL for (int s = 0; s < B; s++) {
            is_shared &= level(s, 1) == level(0, 1);
            sums[s] = Floats::load(row(s, 0)).terms(Floats::load(changes + end(s, 0))) +
                      Floats::load(left(s, m)).terms(Floats::load(changes + end(s, m + 1)));
        }
        for (int k = 0; k < m; k++) {
            const int n = chain.ranks[k];
            const float *lefts[B], *slices[B];
            Floats products[B];
            SKTT_UNROLL for (int s = 0; s < B; s++) {
                lefts[s] = left(s, k);
                slices[s] = changes + chain.offsets[k + 1] + level(s, k + 1) * n * W;
                products[s] = Floats::zero();
            }
            if (is_shared && !k) multiply<W, B>(lefts, slices[0], n, products);
            else add_products<W, B>(lefts, slices, n, products);
            SKTT_UNROLL for (int s = 0; s < B; s++) sums[s] += products[s].terms(right(s, k));
        }
        float errors[B];
        SKTT_UNROLL for (int s = 0; s < B; s++) {
            errors[s] = weights ? weights[t + s] * sum_lanes(sums[s]) : sum_lanes(sums[s]);
            Floats::load(row(s, 0)).add_to(pulls + end(s, 0), errors[s]);
            Floats::load(left(s, m)).add_to(pulls + end(s, m + 1), errors[s]);
        }
        for (int k = 0; k < m; k++) {
            const int n = chain.ranks[k];
            Row<2 * B * W, float>::prefetch(row(0, 2 * B * k) + FLOATS_AHEAD);
            const float *lefts[B];
            float *slices[B];
            Floats rights[B];
            SKTT_UNROLL for (int s = 0; s < B; s++) {
                lefts[s] = left(s, k);
                slices[s] = pulls + chain.offsets[k + 1] + level(s, k + 1) * n * W;
                rights[s] = right(s, k).times(errors[s]);
            }
            if (is_shared && !k) add_outers<W, B>(lefts, rights, n, slices[0]);
            else
                for (int a = 0; a < n; a++) {
                    SKTT_UNROLL for (int s = 0; s < B; s++)
                        rights[s].add_to(slices[s] + a * W, lefts[s][a]);
                }
        }
    });
}

// pulls += J^T diag(weights) J changes, for the tables of the chain and the rows of `sides`.
template <int W>
void normal_product(const MergedTrain *chain, const int32_t *indices, const float *weights,
                    const float *rows, ptrdiff_t count, const float *changes, float *pulls) {
    const FlushToZero<float> guard;
    auto run = [&](auto n_inner) SKTT_ALWAYS_INLINE {
        add_normal_product<W>(*chain, n_inner, indices, weights, rows, count, changes, pulls);
    };
#if SKTT_LANES >= 4
    if constexpr (W == 4) {
        const int rank = chain->ranks[0];
        bool is_even = rank > 1 && chain->n_inner > 1;
        for (int k = 1; k < chain->n_inner; k++) is_even &= chain->ranks[k] == rank;
        const auto narrow = rank == 2   ? narrow_normal_product<2>
                            : rank == 3 ? narrow_normal_product<3>
                                        : narrow_normal_product<4>;
        if (is_even) return narrow(*chain, indices, weights, rows, count, changes, pulls);
    }
#endif
    if constexpr (W <= 16)
        if (chain->n_inner == 1) return run(Size<1>());
    run(chain->n_inner);
}

}  // namespace
