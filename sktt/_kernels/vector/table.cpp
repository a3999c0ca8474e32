// The `VectorPath` of one instruction set: all kernels, compiled for every width of row.
//
// ../meson.build compiles this file once per instruction set, and defines
//
//     SKTT_LANES    the number of doubles in a register,
//     SKTT_TABLE    the name of the variable that dispatch.cpp links to, such as sktt_avx2,
//     SKTT_NAME     the name of the path as a string, such as "avx2".
//
// A function here has the name of the field of kernels.h that it fills.
#include "dense.hpp"
#include "evaluate.hpp"
#include "factorisations.hpp"
#include "gibbs.hpp"
#include "gram.hpp"
#include "merge_stages.hpp"
#include "merged_samples.hpp"
#include "normal_product.hpp"
#include "process.hpp"
#include "series.hpp"
#include "summed_terms.hpp"
#include "terms.hpp"

namespace {

template <int Width, class Real> constexpr RowKernels make_row_kernels() {
    // Above SKTT_MAX_SINGLE_RANK, `single_gram` is the same function as `gram`.
    using SingleSum = std::conditional_t<(Width <= SKTT_MAX_SINGLE_RANK), float, Real>;
    return {
        /*width=*/Width,
        /*row_bytes=*/Width * sizeof(Real),
        multiply_rows<Width, Real>,
        gradient<Width, Real>,
        curvature<Width, Real>,
        gram<Width, Real, Real>,
        /*single_gram=*/gram<Width, Real, SingleSum>,
        make_summed_terms<Width, Real>,
        carry_summed_terms<Width, Real>,
    };
}

template <int Width> constexpr NormalProductKernels make_normal_product_kernels() {
    return {
        /*width=*/Width,
        propagate_tangents<Width>,
        propagate_adjoints<Width>,
        partial_products<Width>,
        add_normal_product<Width>,
    };
}

// The widths that are compiled, in ascending order. More of them would waste fewer lanes on
// padding, but each adds to the time of the build, so they lie far apart at high ranks.
//
// A row is a single register or a whole number of the widest ones. So the narrower the registers,
// the more widths there are between the powers of two.
constexpr RowKernels DOUBLE_ROW_KERNELS[] = {
    make_row_kernels<2, double>(),
    make_row_kernels<4, double>(),
#if SKTT_LANES == 2
    make_row_kernels<6, double>(),
#endif
    make_row_kernels<8, double>(),
#if SKTT_LANES == 2
    make_row_kernels<10, double>(),
#endif
#if SKTT_LANES <= 4
    make_row_kernels<12, double>(),
#endif
#if SKTT_LANES == 2
    make_row_kernels<14, double>(),
#endif
    make_row_kernels<16, double>(),
    make_row_kernels<24, double>(),
    make_row_kernels<32, double>(),
    make_row_kernels<80, double>(),
    make_row_kernels<SKTT_MAX_RANK, double>(),
};

constexpr RowKernels SINGLE_ROW_KERNELS[] = {
    make_row_kernels<4, float>(),
    make_row_kernels<8, float>(),
    make_row_kernels<16, float>(),
    make_row_kernels<SKTT_MAX_SINGLE_RANK, float>(),
};

constexpr NormalProductKernels NORMAL_PRODUCT_KERNELS[] = {
    make_normal_product_kernels<4>(),
    make_normal_product_kernels<8>(),
    make_normal_product_kernels<16>(),
    make_normal_product_kernels<32>(),
    make_normal_product_kernels<80>(),
    make_normal_product_kernels<SKTT_MAX_RANK>(),
};

// Returns the kernels with the narrowest rows that hold `rank` numbers, or NULL if none do.
template <class Kernels, int Count>
const Kernels *narrowest_for(int rank, const Kernels (&by_width)[Count]) {
    for (const Kernels &kernels : by_width) {
        if (rank <= kernels.width) return &kernels;
    }
    return nullptr;
}

const RowKernels *double_row_kernels(int rank) { return narrowest_for(rank, DOUBLE_ROW_KERNELS); }

const RowKernels *single_row_kernels(int rank) { return narrowest_for(rank, SINGLE_ROW_KERNELS); }

const NormalProductKernels *normal_product_kernels(int rank) {
    return narrowest_for(rank, NORMAL_PRODUCT_KERNELS);
}

}  // namespace

extern const VectorPath SKTT_TABLE = {
    /*name=*/SKTT_NAME,
    double_row_kernels,
    single_row_kernels,
    normal_product_kernels,
    evaluate_train,
    cholesky,
    solve_lower,
    solve_upper,
    qr,
    add_outer,
    add_outer_sum,
    dual_matrix,
    gather_columns,
    redraw_entries,
    mix_slices,
    evaluate_polynomials,
    contract_core,
    process_posterior,
};
