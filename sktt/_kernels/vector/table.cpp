// Compiled once per instruction set, with SKTT_LANES, SKTT_TABLE and SKTT_NAME defined by meson.
#include "chain.hpp"
#include "gibbs.hpp"
#include "gram.hpp"
#include "moments.hpp"
#include "process.hpp"
#include "product.hpp"
#include "series.hpp"
#include "terms.hpp"

namespace {

template <int W, class T = double>
constexpr RowKernels row_kernels = {
    W,           W * sizeof(T),     advance<W, T>,   gradient<W, T>, curvature<W, T>,
    gram<W, T, T>, gram<W, T, std::conditional_t<(W > SKTT_MAX_SINGLE_RANK), T, float>>,
    summarise<W, T>, fold<W, T>};

template <int W>
constexpr NormalProductKernels product_kernels = {W, push<W>, pull<W>, sides<W>, normal_product<W>};

const RowKernels *for_rank(int rank) {
    if (rank <= 2) return &row_kernels<2>;
    if (rank <= 4) return &row_kernels<4>;
    // The narrower the registers, the more widths there are between the powers of two.
#if SKTT_LANES == 2
    if (rank <= 6) return &row_kernels<6>;
#endif
    if (rank <= 8) return &row_kernels<8>;
#if SKTT_LANES == 2
    if (rank <= 10) return &row_kernels<10>;
#endif
#if SKTT_LANES <= 4
    if (rank <= 12) return &row_kernels<12>;
#endif
#if SKTT_LANES == 2
    if (rank <= 14) return &row_kernels<14>;
#endif
    if (rank <= 16) return &row_kernels<16>;
    if (rank <= 24) return &row_kernels<24>;
    if (rank <= 32) return &row_kernels<32>;
    if (rank <= 80) return &row_kernels<80>;
    return rank <= SKTT_MAX_RANK ? &row_kernels<SKTT_MAX_RANK> : nullptr;
}

const RowKernels *single_for_rank(int rank) {
    if (rank <= 4) return &row_kernels<4, float>;
    if (rank <= 8) return &row_kernels<8, float>;
    if (rank <= 16) return &row_kernels<16, float>;
    return rank <= SKTT_MAX_SINGLE_RANK ? &row_kernels<SKTT_MAX_SINGLE_RANK, float> : nullptr;
}

const NormalProductKernels *products_for_rank(int rank) {
    if (rank <= 4) return &product_kernels<4>;
    if (rank <= 8) return &product_kernels<8>;
    if (rank <= 16) return &product_kernels<16>;
    if (rank <= 32) return &product_kernels<32>;
    if (rank <= 80) return &product_kernels<80>;
    return rank <= SKTT_MAX_RANK ? &product_kernels<SKTT_MAX_RANK> : nullptr;
}

}  // namespace

extern const VectorPath SKTT_TABLE = {
    SKTT_NAME,   for_rank,    single_for_rank, products_for_rank, evaluate,   cholesky,
    solve_lower, solve_upper, qr,              add_outer,         sum_outers, dual_matrix,
    as_columns,  scan, mix, recur, contract, posterior,
};
