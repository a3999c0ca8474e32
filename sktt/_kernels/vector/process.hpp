// The posterior mean and variance of a Gaussian process, on a tile of points as in series.hpp.
//
// The regressors use such a process for their error bars. Each of its *columns* corresponds to a
// mode. The product in its covariance is what a train with normal cores tends to as its rank grows.
// The sum lets a column matter without interacting, and the leading 1 is the variance of an unknown
// constant. sktt/_gaussian_process/product_kernel.py has the model.
//
// `PackedProcess` in kernels.h defines the covariance K, and the arrays. Let c be the covariances
// of a point x with the samples, and let U^T U be the covariance matrix of the samples. Then
//
//     mean = c . dual_coefficients,
//     variance = K(x, x) - |w|^2,    where U^T w = c.
//
// The vector w is the *whitened* covariances. It comes from forward substitution, in which each
// entry needs only those before it. So one pass over the samples computes c, w and both sums, for a
// group of samples at a time. Each entry of c or w is a tile row.
#pragma once

#include "series.hpp"

namespace {

// The samples of a group are the rows of one patch of a matrix product.
constexpr int SAMPLES_PER_GROUP = PATCH_ROWS;

// A tile row of covariances K, which is built up from the columns' K_k one after another.
struct CovarianceRow {
    // prod(1 + product_weights[k] K_k) - 1, over the columns so far. It is kept without the 1, so
    // that a small value does not lose its digits.
    double product_less_one[TILE];
    // sum(sum_weights[k] K_k), over the columns so far.
    double sum[TILE];

    // Takes in the tile row of K_k, for column k.
    SKTT_INLINE void add_column(const PackedProcess &process, int k,
                                const double *__restrict column_covariance, int n_points) {
        const double product_weight = process.product_weights[k];
        const double sum_weight = process.sum_weights[k];
        for (int first = 0; first < n_points; first += POINTS_PER_STEP) {
            for (int i = first; i < first + POINTS_PER_STEP; i++) {
                sum[i] += sum_weight * column_covariance[i];
                product_less_one[i] +=
                    product_weight * column_covariance[i] * (1 + product_less_one[i]);
            }
        }
    }

    // Returns K for point i, once all columns have been added.
    SKTT_INLINE double total(const PackedProcess &process, int i) const {
        return 1 + process.product_scale * product_less_one[i] + sum[i];
    }
};

// Writes K(x, x) for each point x. `features` has the tile rows of f_k(x), for one column after
// another. `scratch` has room for those of any one column, rounded up to a multiple of PATCH_ROWS.
void prior_variance(const PackedProcess &process, const double *features, int n_points, double *out,
                    double *scratch) {
    CovarianceRow covariance = {};
    const double *column_matrix = process.column_matrices;
    const double *column_features = features;
    for (int k = 0; k < process.n_columns; k++) {
        const int n_functions = process.n_functions[k];

        // K_k(x, x) is f_k . (C_k f_k), and the second factor goes to `scratch`.
        set_to_zero(scratch, size_t(round_up(n_functions, PATCH_ROWS)) * TILE);
        add_matrix_product<double>({scratch, TILE}, n_functions, n_points, /*factor=*/1.0,
                                   {column_matrix, n_functions}, {column_features, TILE},
                                   /*depth=*/n_functions);
        double column_covariance[TILE] = {};
        for (int j = 0; j < n_functions; j++) {
            for (int i = 0; i < n_points; i++) {
                column_covariance[i] += scratch[j * TILE + i] * column_features[j * TILE + i];
            }
        }
        covariance.add_column(process, k, column_covariance, n_points);

        column_matrix += n_functions * n_functions;
        column_features += n_functions * TILE;
    }
    for (int i = 0; i < n_points; i++) {
        out[i] = covariance.total(process, i);
    }
}

// Adds all columns to the covariances of a group's samples with the points. `sections` are those of
// the group, with the shape (functions of all columns, SAMPLES_PER_GROUP).
SKTT_INLINE void add_columns_of_group(const PackedProcess &process, const double *sections,
                                      const double *features, int n_points,
                                      CovarianceRow (&covariances)[SAMPLES_PER_GROUP]) {
    for (int k = 0; k < process.n_columns; k++) {
        const int n_functions = process.n_functions[k];
        // K_k of a sample and a point is the sample's section times the point's features.
        double column_covariances[SAMPLES_PER_GROUP * TILE] = {};
        add_matrix_product<double>({column_covariances, TILE}, SAMPLES_PER_GROUP, n_points,
                                   /*factor=*/1.0, {sections, SAMPLES_PER_GROUP}, {features, TILE},
                                   /*depth=*/n_functions);
        for (int s = 0; s < SAMPLES_PER_GROUP; s++) {
            covariances[s].add_column(process, k, column_covariances + s * TILE, n_points);
        }
        sections += n_functions * SAMPLES_PER_GROUP;
        features += n_functions * TILE;
    }
}

// Does the forward substitution for the group that begins with sample `first`, and has `n_in_group`
// samples. For sample j, that is
//
//     w[j] = (c[j] - sum over r < j of U[r][j] w[r]) / U[j][j].
//
// `whitened` has a tile row per sample. It holds w before the group, and c within it, which is
// replaced by w. The squares of the new w are added to the tile row `explained_variance`. The
// group's `panel` has U[r][first + s] in row r and column s.
SKTT_INLINE void whiten_group(StridedMatrix<const double> panel, int first, int n_in_group,
                              int n_points, double *whitened, double *explained_variance) {
    // 1. Subtract the terms of all earlier groups.
    double *group_rows = whitened + ptrdiff_t(first) * TILE;
    add_matrix_product<double>({group_rows, TILE}, SAMPLES_PER_GROUP, n_points, /*factor=*/-1.0,
                               panel, {whitened, TILE}, /*depth=*/first);

    // 2. Solve with the small triangle on the diagonal of U.
    for (int s = 0; s < n_in_group; s++) {
        double *row = group_rows + s * TILE;
        for (int r = 0; r < s; r++) {
            add_scaled(row, -panel.row(first + r)[s], group_rows + r * TILE, n_points);
        }
        const double inverse_diagonal = 1 / panel.row(first + s)[s];
        for (int i = 0; i < n_points; i++) {
            row[i] *= inverse_diagonal;
            explained_variance[i] += row[i] * row[i];
        }
    }
}

// Writes the posterior mean and the posterior variance without noise at each point.
void process_posterior(const PackedProcess *packed_process, const double *features, int n_points,
                       double *mean, double *variance, double *scratch) {
    const PackedProcess &process = *packed_process;
    prior_variance(process, features, n_points, variance, scratch);

    int total_functions = 0;
    for (int k = 0; k < process.n_columns; k++) {
        total_functions += process.n_functions[k];
    }
    for (int i = 0; i < n_points; i++) {
        mean[i] = 0;
    }
    double explained_variance[TILE] = {};  // |w|^2
    double *whitened = scratch;
    const double *panel = process.factor_panels;

    for (int first = 0; first < process.n_samples; first += SAMPLES_PER_GROUP) {
        // 1. Compute the group's entries of c.
        const double *sections = process.sample_sections + ptrdiff_t(first) * total_functions;
        CovarianceRow covariances[SAMPLES_PER_GROUP] = {};
        add_columns_of_group(process, sections, features, n_points, covariances);

        // 2. Store them, and add them to the mean. A sample that only fills up the last group has
        // the dual coefficient 0.
        for (int s = 0; s < SAMPLES_PER_GROUP; s++) {
            double *row = whitened + ptrdiff_t(first + s) * TILE;
            for (int i = 0; i < n_points; i++) {
                row[i] = covariances[s].total(process, i);
                mean[i] += process.dual_coefficients[first + s] * row[i];
            }
        }

        // 3. Turn them into entries of w.
        const int n_in_group = smaller(process.n_samples - first, SAMPLES_PER_GROUP);
        whiten_group({panel, SAMPLES_PER_GROUP}, first, n_in_group, n_points, whitened,
                     explained_variance);
        const int n_panel_rows = first + SAMPLES_PER_GROUP;
        panel += n_panel_rows * SAMPLES_PER_GROUP;
    }

    for (int i = 0; i < n_points; i++) {
        variance[i] -= explained_variance[i];
    }
}

}  // namespace
