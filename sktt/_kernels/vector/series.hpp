// Functions of a column, on a tile of samples. The samples run along the lanes, so all lanes work
// at any rank: every array here has SKTT_POINTS_PER_TILE doubles per function or direction, of which
// the first `width`, a multiple of 8, are in use.
#pragma once

#include "dense.hpp"

namespace {

constexpr int TILE = SKTT_POINTS_PER_TILE;

// Polynomials by their three-term recurrence.
void recur(const double *__restrict points, const double *centres, const double *scales, int size,
           int width, double *__restrict out) {
    for (int i = 0; i < width; i++) out[i] = 1.0;
    for (int m = 0; m + 1 < size; m++, out += TILE) {
        const double centre = centres[m], inverse = 1.0 / scales[m], back = m ? scales[m - 1] : 0.0;
        const double *below = m ? out - TILE : out;
        for (int i = 0; i < width; i += SKTT_LANES) {
            typedef Row<SKTT_LANES> Part;
            Part next = Part::load(below + i).times(-back);
            next.parts[0] += (Part::load(points + i).parts[0] - centre) * Part::load(out + i).parts[0];
            next.times(inverse).store(out + TILE + i);
        }
    }
}

// out[b] = sum over a and j of left[a] * features[j] * core[a, j, b]. Directions come in fours:
// `out` has room for that many, and `core` may be read three doubles past its end.
void contract(const double *left, const double *features, const double *core, int n_left, int size,
              int n_right, int width, double *out, double *__restrict scratch) {
    std::memset(out, 0, sizeof(double) * round_up(n_right, 4) * TILE);
    const int step = size < 64 ? 64 / size : 1;  // so that the products stay in the first cache
    for (int top = 0; top < n_left; top += step) {
        const int count = n_left - top < step ? n_left - top : step;
        for (int a = 0; a < count; a++)
            for (int j = 0; j < size; j++)
                for (int i = 0; i < width; i += 8)
                    for (int lane = i; lane < i + 8; lane++)
                        scratch[(a * size + j) * TILE + lane] =
                            left[(top + a) * TILE + lane] * features[j * TILE + lane];
        add_product(out, TILE, core + (ptrdiff_t)top * size * n_right, n_right, scratch, TILE,
                    n_right, width, count * size, 1.0);
    }
}

}  // namespace
