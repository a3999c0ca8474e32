// Trains whose cores hold the coefficients of basis functions, evaluated on a tile of points.
//
// Such a train is a function of real numbers. If f_j are the basis functions of a mode, its slice
// at the number x is the series sum(f_j(x) * core[:, j, :]). The f_j(x) are the *features* of x.
//
// Here the points lie along the lanes, so all lanes work at any rank. Every array is made of *tile
// rows*: TILE doubles that hold one quantity, such as one feature or one entry of the left product,
// for each point of the tile. So quantity q of point i is array[q * TILE + i]. Only the first
// `n_points` points are in use, and that is a multiple of POINTS_PER_STEP.
#pragma once

#include "dense.hpp"

namespace {

constexpr int TILE = SKTT_POINTS_PER_TILE;

// A whole number of registers on every instruction set. An inner loop over this many points becomes
// vector instructions, with no code for a remainder.
constexpr int POINTS_PER_STEP = 8;

// Writes a tile row for each of the first `n_polynomials` polynomials of the recurrence
//
//     p_0 = 1,    scales[m] p_{m+1}(x) = (x - centres[m]) p_m(x) - scales[m - 1] p_{m-1}(x).
//
// Every family of orthonormal polynomials has a recurrence of this form.
void evaluate_polynomials(const double *__restrict points, const double *centres,
                          const double *scales, int n_polynomials, int n_points,
                          double *__restrict out) {
    for (int i = 0; i < n_points; i++) {
        out[i] = 1.0;
    }
    for (int m = 0; m + 1 < n_polynomials; m++) {
        double *current = out + ptrdiff_t(m) * TILE;
        double *next = current + TILE;
        // There is no p_{-1}, so for m = 0 the last term is 0 times p_0.
        const double *previous = m > 0 ? current - TILE : current;
        const double previous_scale = m > 0 ? scales[m - 1] : 0.0;
        const double centre = centres[m];
        const double inverse_scale = 1.0 / scales[m];
        for (int i = 0; i < n_points; i += SKTT_LANES) {
            auto sum = -previous_scale * load_lanes<SKTT_LANES>(previous + i);
            const auto centred = load_lanes<SKTT_LANES>(points + i) - centre;
            sum += centred * load_lanes<SKTT_LANES>(current + i);
            store_lanes(next + i, inverse_scale * sum);
        }
    }
}

// `contract_core` forms at most this many tile rows at a time, unless there are more features. They
// take 24 KiB, and so stay in the first-level cache.
constexpr int MAX_PRODUCT_ROWS = 64;

// Sets the tile row a * n_functions + j of `out` to left[a] * features[j], for a < n_left.
SKTT_INLINE void multiply_left_by_features(const double *left, int n_left, const double *features,
                                           int n_functions, int n_points, double *out) {
    for (int a = 0; a < n_left; a++) {
        for (int j = 0; j < n_functions; j++) {
            for (int first = 0; first < n_points; first += POINTS_PER_STEP) {
                for (int i = first; i < first + POINTS_PER_STEP; i++) {
                    out[(a * n_functions + j) * TILE + i] =
                        left[a * TILE + i] * features[j * TILE + i];
                }
            }
        }
    }
}

// Carries the points' left products across a core of shape (left_rank, n_functions, right_rank):
//
//     out[b] = sum over a and j of left[a] * features[j] * core[a][j][b].
//
// With (a, j) as one index, that is a matrix product of the core with the tile rows
// left[a] * features[j]. These are formed in `scratch`, for a few values of a at a time.
void contract_core(const double *left, const double *features, const double *core, int left_rank,
                   int n_functions, int right_rank, int n_points, double *out,
                   double *__restrict scratch) {
    set_to_zero(out, size_t(round_up(right_rank, PATCH_ROWS)) * TILE);
    const int max_left = n_functions < MAX_PRODUCT_ROWS ? MAX_PRODUCT_ROWS / n_functions : 1;
    for (int a = 0; a < left_rank; a += max_left) {
        const int n_left = smaller(left_rank - a, max_left);
        multiply_left_by_features(left + a * TILE, n_left, features, n_functions, n_points,
                                  scratch);
        const double *coefficients = core + ptrdiff_t(a) * n_functions * right_rank;
        add_matrix_product<double>({out, TILE}, right_rank, n_points, /*factor=*/1.0,
                                   {coefficients, right_rank}, {scratch, TILE},
                                   /*depth=*/n_left * n_functions);
    }
}

}  // namespace
