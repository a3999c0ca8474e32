# Multiplying the samples' left and right products through a core of a Gibbs chain.
#
# A core stores only the deviations of its slices from the identity. So each slice is first put
# together in `Sweep.padded_slice`, as the stack of padded rows that the C++ kernel multiplies by.
# These functions are inline, so this file has no .pyx.

from libc.string cimport memset

from sktt._kernels.gibbs_structs cimport CoreSide, GibbsCore, Sweep, deviation_of


# The way in which products are multiplied through a core, or in which a sweep visits the cores.
cdef enum SweepDirection:
    # From the first core to the last, which carries the left products along.
    FORWARD
    # From the last core to the first, which carries the right products along.
    BACKWARD


cdef inline void pad_slice(
    Sweep *sweep, const GibbsCore *core, const double *deviation, SweepDirection direction
) noexcept nogil:
    """Set `sweep.padded_slice` to the identity plus `deviation`, or backwards to its transpose.

    A row vector times the result thus always goes in `direction`.
    """
    cdef int left_rank = core.left.rank
    cdef int right_rank = core.right.rank
    cdef int width = sweep.width
    cdef double *out = sweep.padded_slice
    cdef int n_rows = left_rank if direction == FORWARD else right_rank
    # Entry (a, b) of the slice goes to the position a * a_stride + b * b_stride.
    cdef int a_stride = width if direction == FORWARD else 1
    cdef int b_stride = 1 if direction == FORWARD else width

    cdef int a, b
    memset(out, 0, n_rows * width * sizeof(double))
    for a in range(left_rank):
        for b in range(right_rank):
            out[a * a_stride + b * b_stride] = deviation[a * right_rank + b]
    for a in range(min(left_rank, right_rank)):
        out[a * width + a] += 1.0


cdef inline void multiply_through(
    Sweep *sweep, const GibbsCore *core, SweepDirection direction
) noexcept nogil:
    """Compute the next core's left products, or backwards the previous core's right products."""
    cdef const CoreSide *side = &core.left if direction == FORWARD else &core.right
    cdef Py_ssize_t level, start, count
    for level in range(core.n_levels):
        start = side.child_starts[level]
        count = side.child_starts[level + 1] - start
        pad_slice(sweep, core, deviation_of(core, level), direction)
        sweep.kernels.multiply_rows(
            side.table, side.parent_rows + start, count, sweep.padded_slice, side.rank,
            side.child_table + start * sweep.width,
        )
