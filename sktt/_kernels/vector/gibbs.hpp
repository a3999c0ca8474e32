// The two ways to redraw a slice from its samples.
#pragma once

#include "dense.hpp"

namespace {

// The upper triangle of (A^T A) o (B^T B) + I, stored as `cholesky` takes it. The rows of A and B
// are `stride` long, and zero beyond `size`.
void dual_matrix(const double *a, int n_a, const double *b, int n_b, int size, int stride,
                 double *out) {
    typedef Row<2 * SKTT_LANES < 8 ? 2 * SKTT_LANES : 8> Part;
    constexpr int W = Part::count * Part::lanes;
    auto tile = [&](const double *rows, int depth, int i, int j, Part *sums) SKTT_ALWAYS_INLINE {
        SKTT_UNROLL for (int s = 0; s < 4; s++) sums[s] = Part::zero();
        for (int k = 0; k < depth; k++, rows += stride) {
            const Part part = Part::load(rows + j);
            SKTT_UNROLL for (int s = 0; s < 4; s++) sums[s].add(rows[i + s], part);
        }
    };
    for (int i = 0; i < size; i += 4) {
        double *top = out + (ptrdiff_t)i * stride;
        for (int j = i / W * W; j < stride; j += W) {
            Part sums[4];
            tile(a, n_a, i, j, sums);
            SKTT_UNROLL for (int s = 0; s < 4; s++) sums[s].store(top + s * stride + j);
            tile(b, n_b, i, j, sums);
            SKTT_UNROLL for (int s = 0; s < 4; s++) {
                const Part first = Part::load(top + s * stride + j);
                SKTT_UNROLL for (int p = 0; p < Part::count; p++) sums[s].parts[p] *= first.parts[p];
                sums[s].store(top + s * stride + j);
            }
        }
        for (int s = 0; s < 4; s++) top[s * stride + i + s] += 1.0;
    }
}

// out[a * stride + i] = scales[i] * table[rows[i] * width + a] for a < n, as `scan` takes them; zero
// from i = count on. `scales` may be NULL for ones. Rows are read up to the next multiple of 4.
void as_columns(const double *table, int width, int n, const int32_t *rows, const float *scales,
                ptrdiff_t count, ptrdiff_t stride, float *__restrict out) {
    for (int a = 0; a < n; a++) std::memset(out + (a + 1) * stride - 16, 0, 16 * sizeof(float));
    ptrdiff_t i = 0;
    for (; i + 4 <= count; i += 4) {
        const Four scale = scales ? Row<4, float>::load(scales + i).parts[0] : Four{1, 1, 1, 1};
        for (int a = 0; a < n; a += 4) {
            Four v[4];
            SKTT_UNROLL for (int s = 0; s < 4; s++)
                v[s] = four_of(table + (ptrdiff_t)rows[i + s] * width + a);
            transpose(v);
            SKTT_UNROLL for (int c = 0; c < 4; c++) {
                const Four column = scale * v[c];
                if (a + c < n) std::memcpy(out + (a + c) * stride + i, &column, sizeof column);
            }
        }
    }
    for (; i < count; i++)
        for (int a = 0; a < n; a++)
            out[a * stride + i] = (scales ? scales[i] : 1) * (float)table[(ptrdiff_t)rows[i] * width + a];
}

typedef float Floats __attribute__((vector_size(8 * SKTT_LANES)));

SKTT_INLINE Floats load_floats(const float *from) {
    Floats part;
    std::memcpy(&part, from, sizeof part);
    return part;
}

// Redraws each z[a, b] in turn, for errors = values - sum z[a, b] left[a] right[b] of variance 1 and
// a prior of mean 0. A draw lands on the far side of its mean by the share `overshoot` (Adler 1981).
// Rows are `stride` long, a multiple of 16; single precision is far below a draw's own scatter.
void scan(const float *left, int n_left, const float *right, int n_right, ptrdiff_t stride,
          float *errors, double *z, double prior_precision, double overshoot,
          const double *normals) {
    constexpr int L = 2 * SKTT_LANES;
    const double fresh = std::sqrt(1 - overshoot * overshoot);
    const float *last_left = left, *last_right = right;
    float change = 0;  // of the entry before, which the errors take on in the same pass
    for (int a = 0; a < n_left; a++, left += stride) {
        for (int b = 0; b < n_right; b++, z++, normals++) {
            const float *row = right + b * stride;
            Floats pull{}, squares{};
            for (ptrdiff_t i = 0; i < stride; i += L) {
                const Floats error = load_floats(errors + i) -
                                     change * load_floats(last_left + i) * load_floats(last_right + i);
                const Floats feature = load_floats(left + i) * load_floats(row + i);
                std::memcpy(errors + i, &error, sizeof error);
                pull += feature * error;
                squares += feature * feature;
            }
            const double variance = 1 / (prior_precision + sum_lanes(squares));
            const double to_mean = (sum_lanes(pull) - prior_precision * *z) * variance;
            change = (1 + overshoot) * to_mean + fresh * std::sqrt(variance) * *normals;
            *z += change;
            last_left = left, last_right = row;
        }
    }
    for (ptrdiff_t i = 0; i < stride; i++) errors[i] -= change * last_left[i] * last_right[i];
}

}  // namespace
