// A Gaussian process with a product kernel, on a tile of new points as in series.hpp.
#pragma once

#include "series.hpp"

namespace {

// One more column's factor joins the product, which is kept less 1, and the sum.
SKTT_INLINE void join(const double *__restrict part, double a, double b, int width,
                      double *__restrict excess, double *__restrict sum) {
    for (int i = 0; i < width; i += 8)
        for (int lane = i; lane < i + 8; lane++) {
            sum[lane] += b * part[lane];
            excess[lane] += a * part[lane] * (1 + excess[lane]);
        }
}

// The kernel of each new point with itself.
void prior_variance(const ProductProcess *p, const double *features, int width, double *out,
                    double *scratch) {
    double excess[TILE] = {}, sum[TILE] = {};
    const double *matrix = p->column_matrices;
    for (int k = 0; k < p->n_columns; k++) {
        const int size = p->n_functions[k];
        double part[TILE] = {};
        std::memset(scratch, 0, sizeof(double) * round_up(size, 4) * TILE);
        add_product(scratch, TILE, matrix, size, features, TILE, size, width, size, 1.0);
        for (int j = 0; j < size; j++)
            for (int i = 0; i < width; i++) part[i] += scratch[j * TILE + i] * features[j * TILE + i];
        join(part, p->product_weights[k], p->sum_weights[k], width, excess, sum);
        matrix += size * size, features += size * TILE;
    }
    for (int i = 0; i < width; i++) out[i] = 1 + p->product_scale * excess[i] + sum[i];
}

// Four samples at a time: their kernel with the new points, and a step of forward substitution.
// `whitened` has room for a row per sample, and per function of any column.
void posterior(const ProductProcess *p, const double *features, int width, double *mean, double *variance,
               double *whitened) {
    prior_variance(p, features, width, variance, whitened);
    double explained[TILE] = {};
    for (int i = 0; i < width; i++) mean[i] = 0;
    const double *sections = p->sample_sections, *panel = p->factor_panels;
    for (int top = 0; top < p->n_samples; top += 4, panel += 4 * top) {
        double excess[4 * TILE] = {}, sum[4 * TILE] = {};
        const double *functions = features;
        for (int k = 0; k < p->n_columns; k++) {
            double part[4 * TILE] = {};
            add_product(part, TILE, sections, 4, functions, TILE, 4, width, p->n_functions[k], 1.0);
            for (int s = 0; s < 4; s++)
                join(part + s * TILE, p->product_weights[k], p->sum_weights[k], width, excess + s * TILE,
                     sum + s * TILE);
            sections += 4 * p->n_functions[k], functions += p->n_functions[k] * TILE;
        }
        double *rows = whitened + (ptrdiff_t)top * TILE;
        for (int s = 0; s < 4; s++)
            for (int i = 0; i < width; i++) {
                rows[s * TILE + i] = 1 + p->product_scale * excess[s * TILE + i] + sum[s * TILE + i];
                mean[i] += p->dual_coefficients[top + s] * rows[s * TILE + i];
            }
        add_product(rows, TILE, panel, 4, whitened, TILE, 4, width, top, -1.0);
        for (int s = 0; s < 4 && top + s < p->n_samples; s++) {
            double *row = rows + s * TILE;
            for (int r = 0; r < s; r++) add_scaled(row, -panel[4 * (top + r) + s], rows + r * TILE, width);
            const double inverse = 1 / panel[4 * (top + s) + s];
            for (int i = 0; i < width; i++) {
                row[i] *= inverse;
                explained[i] += row[i] * row[i];
            }
        }
    }
    for (int i = 0; i < width; i++) variance[i] -= explained[i];
}

}  // namespace
