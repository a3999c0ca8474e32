// The Gram block of one slice. Its rows have the precision T, and its sums the precision S.
#pragma once

#include "dense.hpp"
#include "terms.hpp"

namespace {

template <int W, class S, class T> SKTT_INLINE void store_as(const Row<W, T> &row, S *to) {
    constexpr int L = Row<W, T>::lanes;
    SKTT_UNROLL for (int p = 0; p < Row<W, T>::count; p++) {
        const auto part = __builtin_convertvector(row.parts[p], typename Register<S, L>::type);
        std::memcpy(to + p * L, &part, sizeof part);
    }
}

// Packs the lower triangle of weight * v v^T. Each row spills into the next, written after it.
template <int W, class S, class T> SKTT_INLINE void pack_square(const T *v, int n, T weight, S *out) {
    const Row<W, T> row = Row<W, T>::load(v).times(weight);
    for (int a = 0; a < n; out += ++a) store_as(row.times(v[a]), out);
}

template <int W, class S, class T> SKTT_INLINE void pack_triangle(const T *matrix, int n, S *out) {
    for (int a = 0; a < n; out += ++a) store_as(Row<W, T>::load(matrix + a * W), out);
}

template <class T> SKTT_INLINE Four first_four(const T *row) {
    if constexpr (std::is_same_v<T, float>) return Row<4, T>::load(row).parts[0];
    else return four_of(row);
}

// Up to rank 3 a row would leave most lanes idle, so the samples go along them, and the sums are
// short enough to need no matrix product.
template <class T>
void narrow_gram(const Terms &terms, ptrdiff_t begin, ptrdiff_t end, double *out) {
    constexpr int BATCH = 128, PAIRS = 6;
    typedef Row<2 * SKTT_LANES, float> Lanes;
    alignas(64) float pairs[2][PAIRS][BATCH];
    for (ptrdiff_t first = begin; first < end; first += BATCH) {
        const int count = end - first < BATCH ? end - first : BATCH, whole = round_up(count, 16);
        for (int side = 0; side < 2; side++) {
            const T *table = (const T *)(side ? terms.far_table : terms.near_table);
            const int32_t *rows = (side ? terms.far_rows : terms.near_rows) + first;
            for (int i = 0; i < whole; i += 4) {
                Four v[4], weights{1, 1, 1, 1};
                SKTT_UNROLL for (int s = 0; s < 4; s++) {
                    v[s] = i + s < count ? first_four(table + (ptrdiff_t)rows[i + s] * 4) : Four{};
                    if (side && terms.weights && i + s < count) weights[s] = terms.weights[first + i + s];
                }
                transpose(v);
                SKTT_UNROLL for (int a = 0; a < 3; a++) {
                    SKTT_UNROLL for (int c = 0; c <= a; c++) {
                        const Four pair = weights * v[a] * v[c];
                        std::memcpy(pairs[side][a * (a + 1) / 2 + c] + i, &pair, sizeof pair);
                    }
                }
            }
        }
        for (int a = 0; a < PAIRS; a += 2) {
            Lanes::Part sums[2][PAIRS] = {};
            for (int i = 0; i < whole; i += Lanes::lanes) {
                const Lanes near[2] = {Lanes::load(pairs[0][a] + i), Lanes::load(pairs[0][a + 1] + i)};
                SKTT_UNROLL for (int b = 0; b < PAIRS; b++) {
                    const Lanes far = Lanes::load(pairs[1][b] + i);
                    SKTT_UNROLL for (int s = 0; s < 2; s++) sums[s][b] += near[s].terms(far);
                }
            }
            SKTT_UNROLL for (int s = 0; s < 2; s++) {
                SKTT_UNROLL for (int b = 0; b < PAIRS; b++) out[(a + s) * 8 + b] += sum_lanes(sums[s][b]);
            }
        }
    }
}

// Writes the distinct entries of sum (near near^T) x (far far^T): a matrix indexed by the two
// lower triangles, both padded to multiples of 8. Samples with one near row count as one term.
template <int W, class T, class S>
void gram(const Terms *given, ptrdiff_t begin, ptrdiff_t end, double *out, void *scratch) {
    constexpr bool IS_SINGLE = std::is_same_v<S, float>;
    constexpr int LINE = 64 / sizeof(S), BATCH = SKTT_GRAM_BATCH / (IS_SINGLE ? 1 : 2);
    const FlushToZero<S> guard;
    const Terms terms = *given;
    const T *near = (const T *)terms.near_table, *far = (const T *)terms.far_table;
    const int near_pairs = terms.near_rank * (terms.near_rank + 1) / 2;
    const int far_pairs = terms.far_rank * (terms.far_rank + 1) / 2;
    const int near_stride = round_up(near_pairs + W, LINE), far_stride = round_up(far_pairs + W, LINE);
    const int height = round_up(near_pairs, 8), stride = round_up(far_pairs, LINE);
    S *near_batch = (S *)scratch, *far_batch = near_batch + BATCH * near_stride;
    T *moments = (T *)(far_batch + BATCH * far_stride);
    S *sums = IS_SINGLE ? (S *)(moments + round_up(W * W, 16)) : (S *)out;
    std::memset(sums, 0, sizeof(S) * height * stride);
    if constexpr (W == 4 && IS_SINGLE) {
        if (terms.far_rows && terms.near_rank < 4 && terms.far_rank < 4) {
            std::memset(out, 0, sizeof(double) * 8 * 8);
            return narrow_gram<T>(terms, begin, end, out);
        }
    }
    auto weight = [&](ptrdiff_t t) { return T(terms.weights ? terms.weights[t] : 1); };
    auto far_row = [&](ptrdiff_t t) {
        if (t + PREFETCH_DISTANCE < end)
            Row<W, T>::prefetch(far + (ptrdiff_t)terms.far_rows[t + PREFETCH_DISTANCE] * W);
        return far + (ptrdiff_t)terms.far_rows[t] * W;
    };
    for (ptrdiff_t t = begin; t < end;) {
        int filled = 0;
        for (; filled < BATCH && t < end; filled++) {
            const int32_t near_row = terms.near_rows[t];
            S *far_out = far_batch + filled * far_stride;
            pack_square<W>(near + (ptrdiff_t)near_row * W, terms.near_rank, T(1),
                           near_batch + filled * near_stride);
            if (!terms.far_rows) {
                pack_triangle<W>(far + t++ * (terms.far_rank + 1) * W, terms.far_rank, far_out);
            } else if (t + 1 == end || terms.near_rows[t + 1] != near_row) {
                pack_square<W>(far_row(t), terms.far_rank, weight(t), far_out);
                t++;
            } else {
                for (int a = 0; a < terms.far_rank; a++) Row<W, T>::zero().store(moments + a * W);
                for (; t < end && terms.near_rows[t] == near_row; t++) {
                    const T *vector = far_row(t);
                    const Row<W, T> row = Row<W, T>::load(vector).times(weight(t));
                    add_outers<W, 1>(&vector, &row, terms.far_rank, moments);
                }
                pack_triangle<W>(moments, terms.far_rank, far_out);
            }
        }
        add_product(sums, stride, near_batch, near_stride, far_batch, far_stride, near_pairs,
                    far_pairs, filled, S(1));
    }
    if (IS_SINGLE)
        for (int a = 0; a < near_pairs; a++)
            for (int b = 0; b < far_pairs; b++) out[a * round_up(far_pairs, 8) + b] = sums[a * stride + b];
}

}  // namespace
