// Passes over the least-squares terms of one core: see Terms in kernels.h.
#pragma once

#include "dense.hpp"

namespace {

constexpr int PREFETCH_DISTANCE = 24;

template <int W, int B>
SKTT_INLINE void gather(const double *table, const int32_t *rows, ptrdiff_t first, ptrdiff_t end,
                        const double **out) {
    SKTT_UNROLL for (int s = 0; s < B; s++) out[s] = table + (ptrdiff_t)rows[first + s] * W;
    if (first + PREFETCH_DISTANCE + B <= end) {
        SKTT_UNROLL for (int s = 0; s < B; s++)
            Row<W>::prefetch(table + (ptrdiff_t)rows[first + s + PREFETCH_DISTANCE] * W);
    }
}

template <int W>
void advance(const double *table, const int32_t *rows, ptrdiff_t count,
             const double *__restrict matrix, int rank, double *out) {
    with_ranks<W>(rank, rank, SKTT_RANKS(n_in, ) {
        in_blocks<Row<W>::block>(0, count, SKTT_BLOCK(t, size) {
            constexpr int B = decltype(size)::value;
            const double *in[B];
            Row<W> products[B];
            gather<W, B>(table, rows, t, count, in);
            multiply<W, B>(in, matrix, n_in, products);
            SKTT_UNROLL for (int s = 0; s < B; s++) products[s].store(out + (t + s) * W);
        });
    });
}

// out[s] = rows[s] . (matrix of the summed term first + s)
template <int W, int B>
SKTT_INLINE void apply_moments(const double *moments, int n, ptrdiff_t first, const Row<W> *rows,
                               Row<W> *out) {
    alignas(64) double spilled[B][W];
    const double *vectors[B], *matrices[B];
    SKTT_UNROLL for (int s = 0; s < B; s++) {
        rows[s].store(spilled[s]);
        vectors[s] = spilled[s];
        matrices[s] = moments + (first + s) * (n + 1) * W;
        out[s] = Row<W>::zero();
    }
    add_products<W, B>(vectors, matrices, n, out);
}

// Writes minus half the gradient; returns the loss, which summed terms do not know.
template <int W>
double gradient(const Terms *given, ptrdiff_t begin, ptrdiff_t end, const double *matrix,
                double *__restrict out) {
    const Terms terms = *given;
    double loss = 0.0;
    std::memset(out, 0, sizeof(double) * terms.n_near * W);
    with_ranks<W>(terms.n_near, terms.n_far, SKTT_RANKS(n_near, n_far) {
        in_blocks<Row<W>::block>(begin, end, SKTT_BLOCK(t, size) {
            constexpr int B = decltype(size)::value;
            const double *near[B], *far[B];
            Row<W> products[B], pulls[B];
            gather<W, B>(terms.near, terms.near_rows, t, end, near);
            multiply<W, B>(near, matrix, n_near, products);
            if (terms.far_rows) {
                gather<W, B>(terms.far, terms.far_rows, t, end, far);
                double block_loss = 0.0;
                SKTT_UNROLL for (int s = 0; s < B; s++) {
                    const Row<W> row = Row<W>::load(far[s]);
                    const double residual = terms.values[t + s] - products[s].dot(row);
                    const double weighted = terms.weights ? terms.weights[t + s] * residual : residual;
                    block_loss += weighted * residual;
                    pulls[s] = row.times(weighted);
                }
                loss += block_loss;
            } else {
                Row<W> fitted[B];
                apply_moments<W, B>(terms.far, n_far, t, products, fitted);
                SKTT_UNROLL for (int s = 0; s < B; s++) {
                    pulls[s] = Row<W>::load(terms.far + ((t + s + 1) * (n_far + 1) - 1) * W);
                    pulls[s].add(-1.0, fitted[s]);
                }
            }
            add_outers<W, B>(near, pulls, n_near, out);
        });
    });
    return loss;
}

// The weighted sum of squares of the values that `matrix` gives in place of the slice.
template <int W>
double curvature(const Terms *given, ptrdiff_t begin, ptrdiff_t end, const double *matrix) {
    const Terms terms = *given;
    double total = 0.0;
    with_ranks<W>(terms.n_near, terms.n_far, SKTT_RANKS(n_near, n_far) {
        in_blocks<Row<W>::block>(begin, end, SKTT_BLOCK(t, size) {
            constexpr int B = decltype(size)::value;
            const double *near[B], *far[B];
            Row<W> products[B];
            double sum = 0.0;
            gather<W, B>(terms.near, terms.near_rows, t, end, near);
            multiply<W, B>(near, matrix, n_near, products);
            if (terms.far_rows) {
                gather<W, B>(terms.far, terms.far_rows, t, end, far);
                SKTT_UNROLL for (int s = 0; s < B; s++) {
                    const double value = products[s].dot(Row<W>::load(far[s]));
                    sum += (terms.weights ? terms.weights[t + s] * value : value) * value;
                }
            } else {
                Row<W> fitted[B];
                apply_moments<W, B>(terms.far, n_far, t, products, fitted);
                SKTT_UNROLL for (int s = 0; s < B; s++) sum += products[s].dot(fitted[s]);
            }
            total += sum;
        });
    });
    return total;
}

// Packs the lower triangle of weight * v v^T. Each row spills into the next, written after it.
template <int W> SKTT_INLINE void pack_square(const double *v, int n, double weight, double *out) {
    const Row<W> row = Row<W>::load(v).times(weight);
    for (int a = 0; a < n; out += ++a) row.times(v[a]).store(out);
}

template <int W> SKTT_INLINE void pack_triangle(const double *matrix, int n, double *out) {
    for (int a = 0; a < n; out += ++a) Row<W>::load(matrix + a * W).store(out);
}

// Writes the distinct entries of sum (near near^T) x (far far^T): a matrix indexed by the two
// lower triangles, both padded to multiples of 8. Samples with one near row count as one term.
template <int W>
void gram(const Terms *given, ptrdiff_t begin, ptrdiff_t end, double *out, double *scratch) {
    const Terms terms = *given;
    const int near_pairs = terms.n_near * (terms.n_near + 1) / 2;
    const int far_pairs = terms.n_far * (terms.n_far + 1) / 2;
    const int near_stride = round_up(near_pairs + W, 8), far_stride = round_up(far_pairs + W, 8);
    const int out_stride = round_up(far_pairs, 8);
    double *near_batch = scratch, *far_batch = near_batch + SKTT_GRAM_BATCH * near_stride;
    double *moments = far_batch + SKTT_GRAM_BATCH * far_stride;
    std::memset(out, 0, sizeof(double) * round_up(near_pairs, 8) * out_stride);
    for (ptrdiff_t t = begin; t < end;) {
        int filled = 0;
        for (; filled < SKTT_GRAM_BATCH && t < end; filled++) {
            const int32_t near_row = terms.near_rows[t];
            double *far_out = far_batch + filled * far_stride;
            pack_square<W>(terms.near + (ptrdiff_t)near_row * W, terms.n_near, 1.0,
                           near_batch + filled * near_stride);
            if (!terms.far_rows) {
                pack_triangle<W>(terms.far + t++ * (terms.n_far + 1) * W, terms.n_far, far_out);
            } else if (t + 1 == end || terms.near_rows[t + 1] != near_row) {
                pack_square<W>(terms.far + (ptrdiff_t)terms.far_rows[t] * W, terms.n_far,
                               terms.weights ? terms.weights[t] : 1.0, far_out);
                t++;
            } else {
                for (int a = 0; a < terms.n_far; a++) Row<W>::zero().store(moments + a * W);
                for (; t < end && terms.near_rows[t] == near_row; t++) {
                    const double *far = terms.far + (ptrdiff_t)terms.far_rows[t] * W;
                    const Row<W> row =
                        Row<W>::load(far).times(terms.weights ? terms.weights[t] : 1.0);
                    add_outers<W, 1>(&far, &row, terms.n_far, moments);
                }
                pack_triangle<W>(moments, terms.n_far, far_out);
            }
        }
        add_product(out, out_stride, near_batch, near_stride, far_batch, far_stride, near_pairs,
                    far_pairs, filled, 1.0);
    }
}

// Adds consecutive vectors to a summed term, keeping as many of its rows in registers as fit.
template <int W>
SKTT_INLINE void add_moments(const double *vectors, const double *values, const double *weights,
                             ptrdiff_t count, int n, double *out) {
    constexpr int FIT = REGISTERS / 2 / Row<W>::count;
    constexpr int ROWS = FIT < 1 ? 1 : FIT >= 8 && W % 8 == 0 ? 8 : FIT >= 4 && W % 4 == 0 ? 4 : 2;
    auto add_rows = [&](int top, auto with_values) SKTT_ALWAYS_INLINE {
        Row<W> sums[ROWS], weighted_values = Row<W>::zero();
        SKTT_UNROLL for (int a = 0; a < ROWS; a++) sums[a] = Row<W>::zero();
        for (ptrdiff_t i = 0; i < count; i++) {
            Row<W> row = Row<W>::load(vectors + i * W);
            if (weights) row = row.times(weights[i]);
            if (with_values) weighted_values.add(values[i], row);
            SKTT_UNROLL for (int a = 0; a < ROWS; a++) sums[a].add(vectors[i * W + top + a], row);
        }
        SKTT_UNROLL for (int a = 0; a < ROWS; a++)
            if (top + a < n) sums[a].add_to(out + (top + a) * W, 1.0);
        if (with_values) weighted_values.add_to(out + n * W, 1.0);
    };
    add_rows(0, std::true_type());
    for (int top = ROWS; top < n; top += ROWS) add_rows(top, std::false_type());
}

// Turns each group of samples into a summed term. A sample's vector is its far row times the
// slice of `core` that near_rows names; it has n_near entries.
template <int W>
void summarise(const Terms *given, const ptrdiff_t *starts, ptrdiff_t n_groups, const double *core,
               double *__restrict out) {
    constexpr int BATCH = W <= 32 ? 1024 / W : 8;
    const Terms terms = *given;
    const ptrdiff_t last = starts[n_groups];
    alignas(64) double batch[BATCH][W];
    std::memset(out, 0, sizeof(double) * n_groups * (terms.n_near + 1) * W);
    with_ranks<W>(terms.n_near, terms.n_far, SKTT_RANKS(n_near, n_far) {
        // Groups are short, so the vectors are made a batch at a time, across their bounds.
        for (ptrdiff_t first = starts[0]; first < last; first += BATCH) {
            const ptrdiff_t end = first + BATCH < last ? first + BATCH : last;
            in_blocks<Row<W>::block>(first, end, SKTT_BLOCK(t, size) {
                constexpr int B = decltype(size)::value;
                const double *far[B], *slices[B];
                Row<W> products[B];
                gather<W, B>(terms.far, terms.far_rows, t, last, far);
                SKTT_UNROLL for (int s = 0; s < B; s++) {
                    slices[s] = core + (ptrdiff_t)terms.near_rows[t + s] * n_far * W;
                    products[s] = Row<W>::zero();
                }
                add_products<W, B>(far, slices, n_far, products);
                SKTT_UNROLL for (int s = 0; s < B; s++) products[s].store(batch[t + s - first]);
            });
            for (ptrdiff_t t = first; t < end;) {
                for (; starts[1] <= t; starts++) out += (n_near + 1) * W;
                const ptrdiff_t stop = starts[1] < end ? starts[1] : end;
                add_moments<W>(batch[t - first], terms.values + t,
                               terms.weights ? terms.weights + t : nullptr, stop - t, n_near, out);
                t = stop;
            }
        }
    });
}

// Carries summed terms one core outwards: sum over slices of G M G^T and of G b.
// `core` holds the transposed slices, n_far rows each.
template <int W>
void fold(const double *moments, ptrdiff_t stride, ptrdiff_t n_slices, const double *core,
          int n_near, int n_far, double *out, double *half) {
    std::memset(out, 0, sizeof(double) * (n_near + 1) * W);
    for (ptrdiff_t j = 0; j < n_slices; j++, moments += stride, core += n_far * W) {
        in_blocks<Row<W>::block>(0, n_far + 1, SKTT_BLOCK(a, size) {
            constexpr int B = decltype(size)::value;
            const double *vectors[B];
            Row<W> products[B];
            SKTT_UNROLL for (int s = 0; s < B; s++) vectors[s] = moments + (a + s) * W;
            multiply<W, B>(vectors, core, n_far, products);
            SKTT_UNROLL for (int s = 0; s < B; s++) products[s].store(half + (a + s) * W);
        });
        Row<W>::load(half + n_far * W).add_to(out + n_near * W, 1.0);
        in_blocks<Row<W>::block>(0, n_near, SKTT_BLOCK(a, size) {
            constexpr int B = decltype(size)::value;
            Row<W> sums[B];
            SKTT_UNROLL for (int s = 0; s < B; s++) sums[s] = Row<W>::load(out + (a + s) * W);
            for (int b = 0; b < n_far; b++) {
                const Row<W> row = Row<W>::load(half + b * W);
                SKTT_UNROLL for (int s = 0; s < B; s++) sums[s].add(core[b * W + a + s], row);
            }
            SKTT_UNROLL for (int s = 0; s < B; s++) sums[s].store(out + (a + s) * W);
        });
    }
}

}  // namespace
