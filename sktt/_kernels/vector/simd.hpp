// Vector registers, sums over their lanes, and the compiler macros that all kernels use.
//
// A register is a vector type of GCC and Clang. Arithmetic on it works lane by lane, a scalar
// operand stands for all lanes, and `x[i]` is lane i. The compiler turns that into the instructions
// of whichever instruction set it builds for.
#pragma once

#include <cstring>
#include <type_traits>
#include <utility>

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

#include "kernels.h"

// A small array stays in registers only if every index into it is known at compile time. So the
// loops over such arrays are marked SKTT_UNROLL, and the functions that take them SKTT_INLINE, or
// SKTT_ALWAYS_INLINE if they are lambdas. Under AddressSanitizer that would take many minutes to
// compile.
#ifdef __SANITIZE_ADDRESS__
#define SKTT_ALWAYS_INLINE
#define SKTT_UNROLL
#else
#define SKTT_ALWAYS_INLINE __attribute__((always_inline))
#define SKTT_UNROLL _Pragma("GCC unroll 8")
#endif
#define SKTT_INLINE inline SKTT_ALWAYS_INLINE

// SKTT_SHUFFLE(x, y, i, j, ...) is the register {xy[i], xy[j], ...}, where xy is the lanes of x
// followed by those of y. Both are registers of floats, and there is one index per lane.
#ifdef __clang__
#define SKTT_SHUFFLE __builtin_shufflevector
#else
#define SKTT_SHUFFLE(x, y, ...) \
    __builtin_shuffle(x, y, Register<int, sizeof(x) / sizeof(float)>{__VA_ARGS__})
#endif

namespace {

// The number of vector registers that the instruction set has.
#if SKTT_LANES == 8 || defined(__aarch64__)
constexpr int N_REGISTERS = 32;
#else
constexpr int N_REGISTERS = 16;
#endif

// The number of lanes in the widest register of doubles or of floats.
template <class Real> constexpr int MAX_LANES = SKTT_LANES * sizeof(double) / sizeof(Real);

// The number of doubles or floats in a cache line of 64 bytes.
template <class Real> constexpr int PER_CACHE_LINE = 64 / sizeof(Real);

template <class Real> constexpr bool IS_FLOAT = std::is_same_v<Real, float>;

template <class Number, int Lanes> struct RegisterType {
    typedef Number type __attribute__((vector_size(Lanes * sizeof(Number))));
};

// A register of `Lanes` numbers, which must be a power of two. `Register<...>{}` is all zeros.
template <class Number, int Lanes> using Register = typename RegisterType<Number, Lanes>::type;

// Every instruction set has registers of four floats.
using Float4 = Register<float, 4>;

// ---------------------------------------------------------------------------------------------- //
// Memory. No address has to be aligned: memcpy becomes one unaligned load or store.
// ---------------------------------------------------------------------------------------------- //

template <int Lanes, class Real> SKTT_INLINE Register<Real, Lanes> load_lanes(const Real *from) {
    Register<Real, Lanes> lanes;
    std::memcpy(&lanes, from, sizeof lanes);
    return lanes;
}

template <class Real, class Vector> SKTT_INLINE void store_lanes(Real *to, Vector lanes) {
    std::memcpy(to, &lanes, sizeof lanes);
}

SKTT_INLINE Float4 load_as_float4(const float *from) { return load_lanes<4>(from); }

SKTT_INLINE Float4 load_as_float4(const double *from) {
    // Not `load_lanes`, since the portable build cannot return a register of four doubles.
    Register<double, 4> doubles;
    std::memcpy(&doubles, from, sizeof doubles);
    return __builtin_convertvector(doubles, Float4);
}

template <class Real> SKTT_INLINE void set_to_zero(Real *numbers, size_t count) {
    std::memset(numbers, 0, count * sizeof(Real));
}

// Asks the CPU to bring `Count` numbers into its cache. An invalid address does no harm.
template <int Count, class Real> SKTT_INLINE void prefetch(const Real *numbers) {
    SKTT_UNROLL for (int i = 0; i < Count; i += PER_CACHE_LINE<Real>) {
        __builtin_prefetch(numbers + i);
    }
}

// ---------------------------------------------------------------------------------------------- //
// Across the lanes
// ---------------------------------------------------------------------------------------------- //

// The type of one lane of a register, and the number of its lanes.
template <class Vector> using LaneType = std::decay_t<decltype(Vector{}[0])>;
template <class Vector> constexpr int N_LANES = sizeof(Vector) / sizeof(LaneType<Vector>);

// Does the work of `add_halves`. `Lane...` is 0, 1, ... up to half the number of lanes.
template <class Vector, size_t... Lane>
SKTT_INLINE auto add_halves_by_lane(Vector whole, std::index_sequence<Lane...>) {
    constexpr int HALF = sizeof...(Lane);
    const Register<LaneType<Vector>, HALF> lower{whole[Lane]...};
    const Register<LaneType<Vector>, HALF> upper{whole[HALF + Lane]...};
    return lower + upper;
}

// Returns the lower half of a register plus its upper half, as a register of half the size.
template <class Vector> SKTT_INLINE auto add_halves(Vector whole) {
    return add_halves_by_lane(whole, std::make_index_sequence<N_LANES<Vector> / 2>());
}

// Returns the sum of all lanes, by adding halves until one number is left.
template <class Vector> SKTT_INLINE auto sum_lanes(Vector lanes) {
    if constexpr (N_LANES<Vector> == 2) {
        return lanes[0] + lanes[1];
    } else if constexpr (sizeof(Vector) == sizeof(Float4)) {
        return (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);
    } else {
        return sum_lanes(add_halves(lanes));
    }
}

// Adds the halves of a register of floats until four lanes are left, which have the same sum.
template <class Vector> SKTT_INLINE Float4 sum_to_four_lanes(Vector lanes) {
    if constexpr (N_LANES<Vector> == 4) {
        return lanes;
    } else {
        return sum_to_four_lanes(add_halves(lanes));
    }
}

// Returns the `sum_lanes` of a, b, c and d as one register, with fewer steps than four sums.
SKTT_INLINE Float4 sum_lanes_of_each(Float4 a, Float4 b, Float4 c, Float4 d) {
    // ab is {a0 + a2, b0 + b2, a1 + a3, b1 + b3}, and cd likewise.
    const Float4 ab = SKTT_SHUFFLE(a, b, 0, 4, 1, 5) + SKTT_SHUFFLE(a, b, 2, 6, 3, 7);
    const Float4 cd = SKTT_SHUFFLE(c, d, 0, 4, 1, 5) + SKTT_SHUFFLE(c, d, 2, 6, 3, 7);
    return SKTT_SHUFFLE(ab, cd, 0, 1, 4, 5) + SKTT_SHUFFLE(ab, cd, 2, 3, 6, 7);
}

// Transposes the 4 x 4 matrix whose rows are these registers.
SKTT_INLINE void transpose(Float4 (&rows)[4]) {
    // With the rows a, b, c and d, ab_low is {a0, b0, a1, b1} and ab_high is {a2, b2, a3, b3}.
    const Float4 ab_low = SKTT_SHUFFLE(rows[0], rows[1], 0, 4, 1, 5);
    const Float4 cd_low = SKTT_SHUFFLE(rows[2], rows[3], 0, 4, 1, 5);
    const Float4 ab_high = SKTT_SHUFFLE(rows[0], rows[1], 2, 6, 3, 7);
    const Float4 cd_high = SKTT_SHUFFLE(rows[2], rows[3], 2, 6, 3, 7);
    rows[0] = SKTT_SHUFFLE(ab_low, cd_low, 0, 1, 4, 5);
    rows[1] = SKTT_SHUFFLE(ab_low, cd_low, 2, 3, 6, 7);
    rows[2] = SKTT_SHUFFLE(ab_high, cd_high, 0, 1, 4, 5);
    rows[3] = SKTT_SHUFFLE(ab_high, cd_high, 2, 3, 6, 7);
}

// ---------------------------------------------------------------------------------------------- //
// Subnormal numbers
// ---------------------------------------------------------------------------------------------- //

// While a FlushToZero<float> lives, its thread treats subnormal numbers as zero.
//
// Where a train has a vanishing singular value between two cores, the products along that direction
// underflow in single precision, and x86 is very slow on subnormal numbers. For doubles, and on
// other CPUs, this class does nothing.
template <class Real> struct FlushToZero {
    FlushToZero() {}  // Without a constructor, compilers would warn of an unused variable.
};

#ifdef __x86_64__
template <> struct FlushToZero<float> {
    // The two bits of the control register MXCSR that are called FTZ and DAZ.
    static constexpr unsigned FLUSH_RESULTS = 0x8000;
    static constexpr unsigned FLUSH_OPERANDS = 0x0040;

    const unsigned previous_mode = _mm_getcsr();

    FlushToZero() { _mm_setcsr(previous_mode | FLUSH_RESULTS | FLUSH_OPERANDS); }
    ~FlushToZero() { _mm_setcsr(previous_mode); }
};
#endif

}  // namespace
