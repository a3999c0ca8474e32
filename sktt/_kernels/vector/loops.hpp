// Loops whose block size or ranks become compile-time constants.
//
// Both functions here take their body as a lambda with `auto` parameters. Such a lambda is a
// template, so the compiler builds one copy of it for each `Constant` that it is called with, and
// can unroll the loops in each copy.
#pragma once

#include "rows.hpp"

namespace {

// An integer that is part of its type. It converts to int, so the same code can take either.
template <int Value> using Constant = std::integral_constant<int, Value>;

// Cuts the items begin <= i < end into blocks, and calls body(first item, size) for each.
//
// The size is Constant<FullBlock> while that many items are left, and Constant<1> for the rest. The
// body can read it as `size.value`, which may be a template argument or the length of an array.
template <int FullBlock, class Body>
SKTT_INLINE void for_each_block(ptrdiff_t begin, ptrdiff_t end, Body body) {
    ptrdiff_t first = begin;
    for (; first + FullBlock <= end; first += FullBlock) {
        body(first, Constant<FullBlock>());
    }
    if constexpr (FullBlock > 1) {
        for (; first < end; first++) {
            body(first, Constant<1>());
        }
    }
}

// Calls body(rank, other_rank), with constants if they are equal and from `Lowest` to `Highest`.
template <int Lowest, int Highest, class Body>
SKTT_INLINE void with_constant_ranks_between(int rank, int other_rank, Body body) {
    if constexpr (Highest < Lowest) {
        body(rank, other_rank);
    } else if (rank == Highest && other_rank == Highest) {
        body(Constant<Highest>(), Constant<Highest>());
    } else {
        with_constant_ranks_between<Lowest, Highest - 1>(rank, other_rank, body);
    }
}

// Calls body(rank, other_rank) once, with the ranks as constants where that pays, else as ints.
//
// It pays for short rows, where a loop over a rank has little else to do than count. Wider rows
// gain nothing from it. Each copy of the body adds to the time of the build, so there are copies
// only for the usual case: the two ranks are equal, and above half the width, as the highest rank
// of a train is, since it would otherwise get narrower rows. The exception is single precision,
// where the narrowest row has the width 4, so ranks 1 and 2 have no copy there.
template <int Width, class Real, class Body>
SKTT_INLINE void with_constant_ranks(int rank, int other_rank, Body body) {
    constexpr bool IS_ONE_REGISTER = Row<Width, Real>::N_PARTS == 1;
    constexpr bool IS_SHORT = Width <= 4 || (Width <= 8 && IS_ONE_REGISTER);
    if constexpr (IS_SHORT) {
        constexpr int LOWEST_RANK = Width == 2 ? 1 : Width / 2 + 1;  // No row has the width 1.
        with_constant_ranks_between<LOWEST_RANK, Width>(rank, other_rank, body);
    } else {
        body(rank, other_rank);
    }
}

}  // namespace
