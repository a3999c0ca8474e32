// The inner loops of the Gibbs sampler, which draws one slice at a time given all others.
//
// The model of a slice Z, of shape (left_rank, right_rank), is a linear regression. Its sample i is
//
//     value[i] = sum over a and b of Z[a][b] * left[a][i] * right[b][i] + noise.
//
// Z is the train's slice less its prior mean, in other coordinates. The prior standard deviation of
// an entry is a factor for its row times one for its column, and ../gibbs_slices.pyx moves these
// into `left` and `right`. For `redraw_entries` it also rotates both, so that the entries of Z are
// less correlated given the samples. Before any sample is seen, they are independent and normal
// with mean 0. Their variance is 1 for `dual_matrix`, and 1 / prior_precision for `redraw_entries`.
//
// The samples are scaled so that the noise has variance 1. Both `left` and `right` have one column
// per sample, so that the samples lie along the lanes, and all lanes work at any rank.
//
// There are two ways to draw Z. With few samples, the caller draws it whole, by solving a system
// with the `dual_matrix`, which has one row per sample. Otherwise `redraw_entries` draws one entry
// after another, at a cost that is linear in the number of samples.
#pragma once

#include <cmath>

#include "dense.hpp"

namespace {

// Writes the upper triangle of (left^T left) o (right^T right) + I, where o is the entrywise
// product. That is the covariance matrix of the samples' values if the entries of Z have
// variance 1.
//
// All three matrices have the same `stride`, a multiple of 8, and `out` has room for as many rows.
void dual_matrix(const double *left, int left_rank, const double *right, int right_rank,
                 int n_samples, int stride, double *out) {
    // A patch is two registers wide, unless that would not divide the stride.
    constexpr int WIDTH = smaller(2 * SKTT_LANES, 8);
    const StridedMatrix<const double> lefts{left, stride};
    const StridedMatrix<const double> rights{right, stride};

    for (int i = 0; i < n_samples; i += PATCH_ROWS) {
        const StridedMatrix<double> out_rows{out + ptrdiff_t(i) * stride, stride};
        const int diagonal_patch = i / WIDTH * WIDTH;
        for (int j = diagonal_patch; j < stride; j += WIDTH) {
            // 1. Keep the patch of left^T left in `out`, to free the registers for the second one.
            Row<WIDTH> patch[PATCH_ROWS];
            multiply_patch(lefts.from(0, i), lefts.from(0, j), left_rank, patch);
            SKTT_UNROLL for (int s = 0; s < PATCH_ROWS; s++) {
                patch[s].store(out_rows.row(s) + j);
            }

            // 2. Multiply it, entry by entry, by the patch of right^T right.
            multiply_patch(rights.from(0, i), rights.from(0, j), right_rank, patch);
            SKTT_UNROLL for (int s = 0; s < PATCH_ROWS; s++) {
                const auto from_left = Row<WIDTH>::load(out_rows.row(s) + j);
                SKTT_UNROLL for (int p = 0; p < Row<WIDTH>::N_PARTS; p++) {
                    patch[s].parts[p] *= from_left.parts[p];
                }
                patch[s].store(out_rows.row(s) + j);
            }
        }
        // 3. Add the variance of the noise.
        for (int s = 0; s < PATCH_ROWS; s++) {
            out_rows.row(s)[i + s] += 1.0;
        }
    }
}

// Sets out[a * stride + i] = scales[i] * table[rows[i] * width + a], for a < rank and i < n_rows,
// and the rest of each row of `out` to zero. This gives `left` or `right` for `redraw_entries`.
// For `left`, `scales` is 1 over the standard deviation of each sample's noise. For `right` it is
// NULL, since the scale must count once.
void gather_columns(const double *table, int width, int rank, const int32_t *rows,
                    const float *scales, ptrdiff_t n_rows, ptrdiff_t stride,
                    float *__restrict out) {
    // 1. `stride` is n_rows rounded up to a cache line, so all spare columns are in the last line.
    constexpr int LINE = PER_CACHE_LINE<float>;
    for (int a = 0; a < rank; a++) {
        set_to_zero(out + (a + 1) * stride - LINE, LINE);
    }

    // 2. Take four entries of four rows at a time, and transpose them in the registers.
    ptrdiff_t i = 0;
    for (; i + 4 <= n_rows; i += 4) {
        const Float4 four_scales = scales ? load_as_float4(scales + i) : Float4{1, 1, 1, 1};
        for (int a = 0; a < rank; a += 4) {
            Float4 square[4];
            SKTT_UNROLL for (int s = 0; s < 4; s++) {
                square[s] = load_as_float4(table + ptrdiff_t(rows[i + s]) * width + a);
            }
            transpose(square);  // Now square[c] has entry a + c of the four rows.
            SKTT_UNROLL for (int c = 0; c < 4; c++) {
                if (a + c < rank) store_lanes(out + (a + c) * stride + i, four_scales * square[c]);
            }
        }
    }

    // 3. Copy the last few rows number by number.
    for (; i < n_rows; i++) {
        const double *row = table + ptrdiff_t(rows[i]) * width;
        const float scale = scales ? scales[i] : 1;
        for (int a = 0; a < rank; a++) {
            out[a * stride + i] = scale * float(row[a]);
        }
    }
}

// What one entry Z[a][b] is multiplied by in each sample i, namely left[i] * right[i]. The two
// point to row a of the slice's `left`, and to row b of its `right`.
struct EntryFeature {
    const float *left;
    const float *right;
};

// The sums over the samples on which the distribution of one entry depends.
struct FeatureSums {
    float times_residuals;  // sum(feature * residual)
    float squares;          // sum(feature^2)
};

// Subtracts change * changed_feature from the residuals, and returns the sums for `feature` with
// the new residuals. Doing both in one pass halves the passes over the samples.
SKTT_INLINE FeatureSums update_residuals_and_sum(float *residuals, ptrdiff_t n_padded, float change,
                                                 EntryFeature changed_feature,
                                                 EntryFeature feature) {
    constexpr int LANES = MAX_LANES<float>;
    Register<float, LANES> times_residuals{};
    Register<float, LANES> squares{};
    for (ptrdiff_t i = 0; i < n_padded; i += LANES) {
        const auto changed_left = load_lanes<LANES>(changed_feature.left + i);
        const auto changed_right = load_lanes<LANES>(changed_feature.right + i);
        const auto residual =
            load_lanes<LANES>(residuals + i) - change * changed_left * changed_right;
        const auto x = load_lanes<LANES>(feature.left + i) * load_lanes<LANES>(feature.right + i);
        store_lanes(residuals + i, residual);
        times_residuals += x * residual;
        squares += x * x;
    }
    return {sum_lanes(times_residuals), sum_lanes(squares)};
}

// Redraws each entry z of the slice in turn, given all others, and keeps the residuals up to date.
//
// With the sums over the samples of the entry's feature, its distribution is normal with
//
//     variance = 1 / (prior_precision + sum(feature^2)),
//     mean = z + variance * (sum(feature * residual) - prior_precision * z).
//
// The draw is over-relaxed (Adler 1981): it tends to land on the other side of the mean, as
//
//     new z = mean + overshoot * (mean - z) + sqrt((1 - overshoot^2) * variance) * normal.
//
// That leaves the distribution as it is, and moves faster along correlated entries. The passes over
// the samples are in single precision, whose round-off is far below the scatter of a draw.
void redraw_entries(const float *left, int left_rank, const float *right, int right_rank,
                    ptrdiff_t stride, float *residuals, double *slice, double prior_precision,
                    double overshoot, const double *normals) {
    const double noise_factor = std::sqrt(1 - overshoot * overshoot);

    // The residuals lag one entry behind: they do not yet include this change of the previous one.
    float change = 0;
    EntryFeature changed_feature{left, right};

    for (int a = 0; a < left_rank; a++) {
        double *slice_row = slice + ptrdiff_t(a) * right_rank;
        const double *normals_row = normals + ptrdiff_t(a) * right_rank;
        for (int b = 0; b < right_rank; b++) {
            const EntryFeature feature{left + a * stride, right + b * stride};
            const FeatureSums sums =
                update_residuals_and_sum(residuals, stride, change, changed_feature, feature);

            double &z = slice_row[b];
            const double variance = 1 / (prior_precision + sums.squares);
            const double to_mean = (sums.times_residuals - prior_precision * z) * variance;
            change =
                (1 + overshoot) * to_mean + noise_factor * std::sqrt(variance) * normals_row[b];
            z += change;
            changed_feature = feature;
        }
    }

    for (ptrdiff_t i = 0; i < stride; i++) {
        residuals[i] -= change * changed_feature.left[i] * changed_feature.right[i];
    }
}

// Writes the sum of weights[j] times slice j, where each slice is `slice_size` floats. This is for
// predictions at what is not a level, such as a number between two levels or an unseen label.
// ../draws.pyx forms the slice for it from those of the levels, which a draw stores as floats.
void mix_slices(const float *slices, const double *weights, ptrdiff_t n_slices,
                ptrdiff_t slice_size, double *__restrict out) {
    for (ptrdiff_t i = 0; i < slice_size; i++) {
        out[i] = 0;
    }
    for (ptrdiff_t j = 0; j < n_slices; j++) {
        const float *slice = slices + j * slice_size;
        for (ptrdiff_t i = 0; i < slice_size; i++) {
            out[i] += weights[j] * slice[i];
        }
    }
}

}  // namespace
