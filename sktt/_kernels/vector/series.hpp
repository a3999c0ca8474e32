// Trains of basis functions, on a tile of samples. The samples run along the lanes, so all lanes
// work at any rank: every array here has SKTT_SERIES_TILE doubles per function or direction.
#pragma once

#include "dense.hpp"

namespace {

// Polynomials by their three-term recurrence.
void recur(const double *__restrict points, const double *centres, const double *scales, int size,
           double *__restrict out) {
    constexpr int TILE = SKTT_SERIES_TILE;
    for (int i = 0; i < TILE; i++) out[i] = 1.0;
    for (int m = 0; m + 1 < size; m++, out += TILE) {
        const double centre = centres[m], inverse = 1.0 / scales[m], back = m ? scales[m - 1] : 0.0;
        const double *below = m ? out - TILE : out;
        for (int i = 0; i < TILE; i++)
            out[TILE + i] = ((points[i] - centre) * out[i] - back * below[i]) * inverse;
    }
}

// out[b] = sum over a and j of left[a] * features[j] * core[a, j, b]. Directions come in fours:
// `out` has room for that many, and `core` may be read three doubles past its end.
void contract(const double *left, const double *features, const double *core, int n_left, int size,
              int n_right, double *out, double *__restrict scratch) {
    constexpr int TILE = SKTT_SERIES_TILE;
    std::memset(out, 0, sizeof(double) * round_up(n_right, 4) * TILE);
    const int step = size < 64 ? 64 / size : 1;  // so that the products stay in the first cache
    for (int top = 0; top < n_left; top += step) {
        const int count = n_left - top < step ? n_left - top : step;
        for (int a = 0; a < count; a++)
            for (int j = 0; j < size; j++)
                for (int i = 0; i < TILE; i++)
                    scratch[(a * size + j) * TILE + i] =
                        left[(top + a) * TILE + i] * features[j * TILE + i];
        add_product(out, TILE, core + (ptrdiff_t)top * size * n_right, n_right, scratch, TILE,
                    n_right, TILE, count * size, 1.0);
    }
}

}  // namespace
