// `Row`, a short vector that lives in registers, and products of rows with packed matrices.
//
// A product x . M is always computed as x[0] M[0] + x[1] M[1] + ..., that is, as a combination of
// the rows of M. So the entries of x are read from memory one at a time, each multiplies a whole
// row, and nothing has to be summed across the lanes. That is why the functions below take x as a
// pointer and give the product as a `Row`.
//
// Each step of such a sum must wait for the one before. The functions therefore compute a block of
// independent products at once. They deduce `Block` from the lengths of their array arguments.
#pragma once

#include "simd.hpp"

namespace {

template <class Integer> constexpr Integer smaller(Integer x, Integer y) { return x < y ? x : y; }

constexpr int round_up(int value, int multiple) {
    return (value + multiple - 1) / multiple * multiple;
}

// Returns how many rows to handle together if each takes `n_parts` registers. They should be enough
// to hide the latency of a multiply-add, and few enough to stay in the registers.
constexpr int rows_per_block(int n_parts) {
    // Four sums and the row that is added to them, with a register left for its factor.
    if ((4 + 1) * n_parts < N_REGISTERS) return 4;
    // Two sums, with four registers left for whatever is added to them.
    if (2 * n_parts + 4 <= N_REGISTERS) return 2;
    return 1;
}

// `Width` numbers, held in as few registers as possible. `Width` must be a power of two or a
// multiple of MAX_LANES. Rows of the highest ranks exceed the registers, and live on the stack.
template <int Width, class Real = double> struct Row {
    // A *part* is one register of the row. Entry i is lane i % LANES of part i / LANES.
    static constexpr int LANES = smaller(Width, MAX_LANES<Real>);
    static constexpr int N_PARTS = Width / LANES;
    using Part = Register<Real, LANES>;

    // The size of a full block of such rows.
    static constexpr int BLOCK = rows_per_block(N_PARTS);

    Part parts[N_PARTS];

    static SKTT_INLINE Row zero() {
        Row row;
        SKTT_UNROLL for (int p = 0; p < N_PARTS; p++) {
            row.parts[p] = Part{};
        }
        return row;
    }

    static SKTT_INLINE Row load(const Real *from) {
        Row row;
        SKTT_UNROLL for (int p = 0; p < N_PARTS; p++) {
            Part part;
            std::memcpy(&part, from + p * LANES, sizeof part);
            row.parts[p] = part;
        }
        return row;
    }

    SKTT_INLINE void store(Real *to) const {
        SKTT_UNROLL for (int p = 0; p < N_PARTS; p++) {
            const Part part = parts[p];
            std::memcpy(to + p * LANES, &part, sizeof part);
        }
    }

    // Adds factor * other to this row.
    SKTT_INLINE void add(Real factor, const Row &other) {
        SKTT_UNROLL for (int p = 0; p < N_PARTS; p++) {
            parts[p] += factor * other.parts[p];
        }
    }

    // Adds factor * this row to a row in memory.
    SKTT_INLINE void add_to(Real *to, Real factor) const {
        Row sum = load(to);
        sum.add(factor, *this);
        sum.store(to);
    }

    SKTT_INLINE Row times(Real factor) const {
        Row row;
        SKTT_UNROLL for (int p = 0; p < N_PARTS; p++) {
            row.parts[p] = factor * parts[p];
        }
        return row;
    }

    // Returns a register whose lanes add up to the dot product with `other`. Summing across lanes
    // is slow, so a sum of several dot products adds such registers first, and their lanes once.
    SKTT_INLINE Part dot_by_lane(const Row &other) const {
        Part sum = parts[0] * other.parts[0];
        SKTT_UNROLL for (int p = 1; p < N_PARTS; p++) {
            sum += parts[p] * other.parts[p];
        }
        return sum;
    }

    SKTT_INLINE Real dot(const Row &other) const { return sum_lanes(dot_by_lane(other)); }
};

template <int Width, int Block, class Real>
SKTT_INLINE void set_to_zero(Row<Width, Real> (&rows)[Block]) {
    SKTT_UNROLL for (int s = 0; s < Block; s++) {
        rows[s] = Row<Width, Real>::zero();
    }
}

// Writes a block of rows to consecutive rows of a table.
template <int Width, int Block, class Real>
SKTT_INLINE void store_rows(const Row<Width, Real> (&rows)[Block], Real *table) {
    SKTT_UNROLL for (int s = 0; s < Block; s++) {
        rows[s].store(table + s * Width);
    }
}

// Sets pointers[s] to the address of row s of a table.
template <int Width, int Block, class Real>
SKTT_INLINE void point_to_rows(const Real *table, const Real *(&pointers)[Block]) {
    SKTT_UNROLL for (int s = 0; s < Block; s++) {
        pointers[s] = table + s * Width;
    }
}

// Sets out[s] = vectors[s] . matrix. The packed matrix has n_rows >= 1 rows, each of which is
// loaded once for the whole block.
template <int Width, int Block, class Real>
SKTT_INLINE void multiply_by_shared_matrix(const Real *const (&vectors)[Block], const Real *matrix,
                                           int n_rows, Row<Width, Real> (&out)[Block]) {
    const auto first_row = Row<Width, Real>::load(matrix);
    SKTT_UNROLL for (int s = 0; s < Block; s++) {
        out[s] = first_row.times(vectors[s][0]);
    }
    for (int a = 1; a < n_rows; a++) {
        const auto row = Row<Width, Real>::load(matrix + a * Width);
        SKTT_UNROLL for (int s = 0; s < Block; s++) {
            out[s].add(vectors[s][a], row);
        }
    }
}

// Sets out[s] = vectors[s] . matrices[s]. Each packed matrix has `n_rows` rows.
template <int Width, int Block, class Real>
SKTT_INLINE void multiply_by_own_matrices(const Real *const (&vectors)[Block],
                                          const Real *const (&matrices)[Block], int n_rows,
                                          Row<Width, Real> (&out)[Block]) {
    set_to_zero(out);
    for (int a = 0; a < n_rows; a++) {
        SKTT_UNROLL for (int s = 0; s < Block; s++) {
            out[s].add(vectors[s][a], Row<Width, Real>::load(matrices[s] + a * Width));
        }
    }
}

// Adds the block's outer products to a packed matrix with `n_rows` rows:
//
//     matrix[a][b] += sum over s of vectors[s][a] * rows[s][b].
template <int Width, int Block, class Real>
SKTT_INLINE void add_outer_products(const Real *const (&vectors)[Block],
                                    const Row<Width, Real> (&rows)[Block], int n_rows,
                                    Real *matrix) {
    for (int a = 0; a < n_rows; a++) {
        auto sum = Row<Width, Real>::load(matrix + a * Width);
        SKTT_UNROLL for (int s = 0; s < Block; s++) {
            sum.add(vectors[s][a], rows[s]);
        }
        sum.store(matrix + a * Width);
    }
}

}  // namespace
