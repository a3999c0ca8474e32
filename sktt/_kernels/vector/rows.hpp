// Rows of numbers whose width is known at compile time, so that they live in registers.
#pragma once

#include <cstring>
#include <type_traits>
#include <utility>

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

#include "kernels.h"

// Under a sanitizer, forced inlining and unrolling would take many minutes to compile.
#ifdef __SANITIZE_ADDRESS__
#define SKTT_ALWAYS_INLINE
#define SKTT_UNROLL
#else
#define SKTT_ALWAYS_INLINE __attribute__((always_inline))
#define SKTT_UNROLL _Pragma("GCC unroll 8")
#endif
#define SKTT_INLINE inline SKTT_ALWAYS_INLINE

// Internal linkage keeps the linker from merging code built for different instruction sets.
namespace {

#if SKTT_LANES == 8 || defined(__aarch64__)
constexpr int REGISTERS = 32;
#else
constexpr int REGISTERS = 16;
#endif

// In single precision, directions with a vanishing singular value underflow, and x86 is very slow on
// subnormal numbers.
template <class T> struct FlushToZero {
    FlushToZero() {}
};

#ifdef __x86_64__
template <> struct FlushToZero<float> {
    const unsigned before = _mm_getcsr();
    FlushToZero() { _mm_setcsr(before | 0x8040); }
    ~FlushToZero() { _mm_setcsr(before); }
};
#endif

#ifdef __clang__
#define SKTT_SHUFFLE __builtin_shufflevector
#else
#define SKTT_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, Register<int, 4>::type{__VA_ARGS__})
#endif

template <class T, int Lanes> struct Register {
    typedef T type __attribute__((vector_size(Lanes * sizeof(T))));
};

template <class Vector, size_t... Lane>
SKTT_INLINE auto add_halves(Vector whole, std::index_sequence<Lane...>) {
    typedef typename Register<std::decay_t<decltype(whole[0])>, sizeof...(Lane)>::type Half;
    return Half{whole[Lane]...} + Half{whole[sizeof...(Lane) + Lane]...};
}

template <class Vector> SKTT_INLINE auto sum_lanes(Vector whole) {
    typedef std::decay_t<decltype(whole[0])> T;
    if constexpr (sizeof whole == 2 * sizeof(T)) return whole[0] + whole[1];
    else if constexpr (sizeof whole == 16) return (whole[0] + whole[2]) + (whole[1] + whole[3]);
    else return sum_lanes(add_halves(whole, std::make_index_sequence<sizeof whole / sizeof(T) / 2>()));
}

typedef Register<float, 4>::type Four;

template <class Vector> SKTT_INLINE Four sum_to_four(Vector whole) {
    if constexpr (sizeof whole == sizeof(Four)) return whole;
    else return sum_to_four(add_halves(whole, std::make_index_sequence<sizeof whole / 8>()));
}

// The four vectors' `sum_lanes`, for little more than the cost of one.
SKTT_INLINE Four sum_each(Four a, Four b, Four c, Four d) {
    const Four first = SKTT_SHUFFLE(a, b, 0, 4, 1, 5) + SKTT_SHUFFLE(a, b, 2, 6, 3, 7);
    const Four second = SKTT_SHUFFLE(c, d, 0, 4, 1, 5) + SKTT_SHUFFLE(c, d, 2, 6, 3, 7);
    return SKTT_SHUFFLE(first, second, 0, 1, 4, 5) + SKTT_SHUFFLE(first, second, 2, 3, 6, 7);
}

SKTT_INLINE void transpose(Four *v) {
    const Four pairs[4] = {SKTT_SHUFFLE(v[0], v[1], 0, 4, 1, 5), SKTT_SHUFFLE(v[2], v[3], 0, 4, 1, 5),
                           SKTT_SHUFFLE(v[0], v[1], 2, 6, 3, 7), SKTT_SHUFFLE(v[2], v[3], 2, 6, 3, 7)};
    SKTT_UNROLL for (int c = 0; c < 4; c += 2) {
        v[c] = SKTT_SHUFFLE(pairs[c], pairs[c + 1], 0, 1, 4, 5);
        v[c + 1] = SKTT_SHUFFLE(pairs[c], pairs[c + 1], 2, 3, 6, 7);
    }
}

SKTT_INLINE Four four_of(const double *from) {
    Register<double, 4>::type wide;
    std::memcpy(&wide, from, sizeof wide);
    return __builtin_convertvector(wide, Four);
}

template <int W, class T = double> struct Row {
    static constexpr int most_lanes = SKTT_LANES * sizeof(double) / sizeof(T);
    static constexpr int lanes = W < most_lanes ? W : most_lanes;
    static constexpr int count = W / lanes;
    // Rows handled together: enough to hide the latency of a multiply-add, few enough to fit.
    static constexpr int block =
        5 * count < REGISTERS ? 4 : 2 * count <= REGISTERS - 4 ? 2 : 1;
    typedef typename Register<T, lanes>::type Part;
    Part parts[count];

    static SKTT_INLINE Row zero() {
        Row row;
        SKTT_UNROLL for (int p = 0; p < count; p++) row.parts[p] = Part{};
        return row;
    }
    static SKTT_INLINE Row load(const T *from) {
        Row row;
        SKTT_UNROLL for (int p = 0; p < count; p++) {
            Part part;
            std::memcpy(&part, from + p * lanes, sizeof part);
            row.parts[p] = part;
        }
        return row;
    }
    static SKTT_INLINE void prefetch(const T *from) {
        SKTT_UNROLL for (int c = 0; c < W; c += 64 / sizeof(T)) __builtin_prefetch(from + c);
    }
    SKTT_INLINE void store(T *to) const {
        SKTT_UNROLL for (int p = 0; p < count; p++) {
            Part part = parts[p];
            std::memcpy(to + p * lanes, &part, sizeof part);
        }
    }
    SKTT_INLINE void add(T factor, const Row &other) {
        SKTT_UNROLL for (int p = 0; p < count; p++) parts[p] += factor * other.parts[p];
    }
    SKTT_INLINE void add_to(T *to, T factor) const {
        Row sum = load(to);
        sum.add(factor, *this);
        sum.store(to);
    }
    SKTT_INLINE Row times(T factor) const {
        Row row;
        SKTT_UNROLL for (int p = 0; p < count; p++) row.parts[p] = factor * parts[p];
        return row;
    }
    // The terms of the dot product, summed as far as is possible lane by lane.
    SKTT_INLINE Part terms(const Row &other) const {
        Part sum = parts[0] * other.parts[0];
        SKTT_UNROLL for (int p = 1; p < count; p++) sum += parts[p] * other.parts[p];
        return sum;
    }
    SKTT_INLINE T dot(const Row &other) const { return sum_lanes(terms(other)); }
};

// out[s] = vectors[s] . matrix, for B vectors of length n and one packed matrix.
template <int W, int B, class T>
SKTT_INLINE void multiply(const T *const *vectors, const T *matrix, int n, Row<W, T> *out) {
    const Row<W, T> first = Row<W, T>::load(matrix);
    SKTT_UNROLL for (int s = 0; s < B; s++) out[s] = first.times(vectors[s][0]);
    for (int a = 1; a < n; a++) {
        const Row<W, T> row = Row<W, T>::load(matrix + a * W);
        SKTT_UNROLL for (int s = 0; s < B; s++) out[s].add(vectors[s][a], row);
    }
}

// out[s] += vectors[s] . matrices[s]
template <int W, int B, class T>
SKTT_INLINE void add_products(const T *const *vectors, const T *const *matrices, int n,
                              Row<W, T> *out) {
    for (int a = 0; a < n; a++) {
        SKTT_UNROLL for (int s = 0; s < B; s++)
            out[s].add(vectors[s][a], Row<W, T>::load(matrices[s] + a * W));
    }
}

// matrix += sum over s of the outer product of vectors[s] and rows[s]
template <int W, int B, class T>
SKTT_INLINE void add_outers(const T *const *vectors, const Row<W, T> *rows, int n, T *matrix) {
    for (int a = 0; a < n; a++) {
        Row<W, T> sum = Row<W, T>::load(matrix + a * W);
        SKTT_UNROLL for (int s = 0; s < B; s++) sum.add(vectors[s][a], rows[s]);
        sum.store(matrix + a * W);
    }
}

template <int N> struct Size {
    static constexpr int value = N;
    constexpr operator int() const { return N; }
};

// Calls body(a, b) with the two ranks as compile-time constants if they are equal and fill the
// row, which is the usual case; loops over them then unroll. Wide rows gain nothing from it.
template <int W, class T, int R = W, class Body>
SKTT_INLINE void with_ranks(int a, int b, Body body) {
    if constexpr ((W > 4 && Row<W, T>::count > 1) || W > 8 || (R <= W / 2 && W > 2) || R == 0)
        body(a, b);
    else if (a == R && b == R) body(Size<R>(), Size<R>());
    else with_ranks<W, T, R - 1>(a, b, body);
}

#define SKTT_RANKS(a, b) [&](auto a, auto b) SKTT_ALWAYS_INLINE

// Calls body(first, Size<n>) on full blocks of B and then on the single items left over.
template <int B, class Body> SKTT_INLINE void in_blocks(ptrdiff_t begin, ptrdiff_t end, Body body) {
    for (; begin + B <= end; begin += B) body(begin, Size<B>());
    if (B > 1)
        for (; begin < end; begin++) body(begin, Size<1>());
}

#define SKTT_BLOCK(first, size) [&](ptrdiff_t first, auto size) SKTT_ALWAYS_INLINE

constexpr int round_up(int value, int multiple) {
    return (value + multiple - 1) / multiple * multiple;
}

}  // namespace
