"""What a solver may ask of the samples, wherever these are kept.

The *loss* of a train is ``sum(weight * (value - train[index])**2)`` over the samples. With all
cores but one fixed, the train's entry at a sample is ``left @ G @ right``, where G is the sample's
slice of that core, and `left` and `right` are its left and right product. So each slice is a linear
least-squares problem of its own, for which a solver needs these sums over the slice's samples:

    gradient[a, b]        =  sum(weight * residual * left[a] * right[b])
    Gram[(a, b), (c, e)]  =  sum(weight * left[a] * left[c] * right[b] * right[e])
    curvature             =  direction @ Gram @ direction.

The "gradient" is thus minus half the derivative of the loss. It points downhill, and the best
correction to a slice solves ``Gram @ correction = gradient``.

A Gram block does not change if a and c are swapped, nor if b and e are. So it is stored *packed*,
as a matrix with a row for each pair a <= c and a column for each pair b <= e. The pair a <= c has
the number ``n_pairs(c) + a``, where ``n_pairs(c)`` is ``c (c + 1) / 2``.
"""

from libc.string cimport memset

from sktt._kernels.dispatch cimport aligned, n_pairs
from sktt._kernels.flat_train cimport core_to_slices, slices_to_core

from itertools import accumulate

import numpy as np

cdef enum:
    # The Gram blocks that are summed at once take about this many doubles (32 MiB) at most. Without
    # a limit, a long mode would need gigabytes for them.
    MAX_DOUBLES_PER_BATCH = 1 << 22
    # While a block is summed, each of its two sides is padded by fewer than this many doubles.
    MAX_BLOCK_PADDING = 8


cdef class Objective:
    """The loss as a function of one core at a time. Its fields are described in ``objective.pxd``.

    This base class holds the present train, and subclasses supply the sums over the samples: there
    is one for samples in this process, and one in Python that adds up those of Dask's shards.
    Gradients and directions are flat arrays in the order (level, left rank, right rank).
    """

    def __init__(self, shape, total_weight, int n_threads):
        self.shape = tuple(shape)
        self.d = len(shape)
        self.sizes = np.array(shape, np.intp)
        self.total_weight = total_weight
        self.n_threads = n_threads

    # The present train

    def load(self, cores):
        """Make a copy of `cores`, of shapes (left rank, size, right rank), the present train."""
        cdef int k
        core_shapes = [core.shape for core in cores]
        if core_shapes != self.core_shapes:
            self._change_ranks(core_shapes)
        for k in range(self.d):
            core_to_slices(aligned(cores[k]), self.core_entries(k))
        # Every partial product includes the first core or the last, so this outdates them all.
        self.mark_changed(0)
        self.mark_changed(self.d - 1)

    cdef _change_ranks(self, list core_shapes):
        """Check that cores of these shapes form a train, and make room for them."""
        ranks = [shape[0] for shape in core_shapes] + [1]
        expected_shapes = list(zip(ranks, self.shape, ranks[1:]))
        if len(core_shapes) != self.d or ranks[0] != 1 or core_shapes != expected_shapes:
            raise ValueError(f"The cores do not form a train of shape {self.shape}.")

        # If memory runs out below, the next `load` must not find its shapes and skip this method.
        self.core_shapes = None
        core_sizes = [left_rank * size * right_rank for left_rank, size, right_rank in core_shapes]
        self.ranks = np.array(ranks, np.int32)
        self.max_rank = max(ranks)
        self.max_core_size = max(core_sizes)
        self.offsets = np.array([0, *accumulate(core_sizes)], np.intp)
        self.entries = np.empty(sum(core_sizes))
        self.allocate()
        self.core_shapes = core_shapes

    def cores(self):
        """Return a copy of the present train, as cores of shape (left rank, size, right rank)."""
        cdef int k
        cores = [np.empty(shape) for shape in self.core_shapes]
        for k in range(self.d):
            slices_to_core(self.core_entries(k), cores[k])
        return cores

    def slices(self, int k):
        """Return a view of core k with the shape (size, left rank, right rank)."""
        entries = np.asarray(self.entries)[self.offsets[k]:self.offsets[k + 1]]
        return entries.reshape(self.sizes[k], self.ranks[k], self.ranks[k + 1])

    def set_core(self, int k, core):
        """Replace core k by one of the same shape (left rank, size, right rank)."""
        self.slices(k)[...] = core.transpose(1, 0, 2)
        self.mark_changed(k)

    cdef double *core_entries(self, int k) noexcept:
        """Return the slices of core k. Whoever writes to them must then call `mark_changed`."""
        return &self.entries[self.offsets[k]]

    # The normal equations of a whole core

    def normal_equations(self, int k, bint diagonal=False):
        """Return the Gram blocks, the gradient and the loss for core k.

        The blocks are packed, of shape (size, left pairs, right pairs), and the gradient has the
        shape (size, left rank, right rank). With `diagonal`, only the blocks' diagonals are
        returned, shaped like the gradient, and the whole blocks are never all in memory.
        """
        cdef Py_ssize_t size = self.sizes[k]
        cdef int left_rank = self.ranks[k]
        cdef int right_rank = self.ranks[k + 1]
        cdef Py_ssize_t batch_size = self.slices_per_batch(k)
        cdef Py_ssize_t first, last

        gradient = np.empty((size, left_rank, right_rank))
        diagonals = np.empty_like(gradient) if diagonal else None
        n_blocks = batch_size if diagonal else size
        blocks = np.empty((n_blocks, n_pairs(left_rank), n_pairs(right_rank)))

        loss = 0.0
        for first in range(0, size, batch_size):
            last = min(size, first + batch_size)
            batch_blocks = blocks[:last - first] if diagonal else blocks[first:last]
            loss += self.gram(k, first, last, batch_blocks.ravel(), gradient[first:].ravel())
            if diagonal:
                diagonals[first:last] = block_diagonals(batch_blocks, left_rank, right_rank)
        if loss < UNKNOWN_LOSS:  # Each of several batches has returned UNKNOWN_LOSS.
            loss = UNKNOWN_LOSS

        if diagonal:
            return diagonals, gradient, loss
        return blocks, gradient, loss

    cdef int slices_per_batch(self, int k) noexcept:
        """Return how many slices of core k to give `gram` at once, so that memory stays bounded.

        However large the blocks are, each thread gets a slice. The batches then depend on the
        number of threads, and so does the round-off of a loss that is added up from them.
        """
        cdef Py_ssize_t n_rows = n_pairs(self.ranks[k]) + MAX_BLOCK_PADDING
        cdef Py_ssize_t n_columns = n_pairs(self.ranks[k + 1]) + MAX_BLOCK_PADDING
        cdef Py_ssize_t n_that_fit = MAX_DOUBLES_PER_BATCH // (n_rows * n_columns)
        return <int>min(self.sizes[k], max(self.n_threads, n_that_fit))

    # What subclasses may override. Here there is no cache, and the precision is always double.

    cdef allocate(self):
        """Make room for the sums of a train whose ranks have just been set."""

    cdef void mark_changed(self, int k) noexcept:
        """Note that core k was written to, so that whatever was computed from it is outdated."""

    cpdef allow(self, Precision precision):
        """Let the sums be as rough as this. The attribute `precision` says how rough they are."""

    cdef forbid_single(self):
        """Stay in double from now on: single precision has proved too little for these samples."""

    # What subclasses must override. Each writes to the start of arrays that may be longer.

    cpdef double gradient(self, int k, double[::1] out) except? -2:
        """Write the gradient of every slice of core k, and return the loss or `UNKNOWN_LOSS`."""
        raise NotImplementedError

    cpdef int curvature(self, int k, const double[::1] direction, double[::1] out) except -1:
        """Write ``direction[j] @ Gram[j] @ direction[j]`` for each slice j of core k; return 0."""
        raise NotImplementedError

    cpdef double gram(
        self, int k, Py_ssize_t first, Py_ssize_t last, double[::1] blocks, double[::1] gradient
    ) except? -2:
        """Write the packed Gram blocks and the gradients of core k's slices ``first:last``.

        Return the loss of the samples in these slices, or `UNKNOWN_LOSS`.
        """
        raise NotImplementedError


def block_diagonals(blocks, left_rank, right_rank):
    """Return the diagonals of packed Gram blocks, of shape (n_blocks, left rank, right rank)."""
    rows = _equal_pairs(left_rank)
    columns = _equal_pairs(right_rank)
    return blocks[:, rows[:, None], columns]


cdef _equal_pairs(rank):
    """Return the numbers of the pairs (0, 0), (1, 1), ..., which are 0, 2, 5, 9, ..."""
    return np.arange(1, rank + 1).cumsum() - 1


cdef void unpack_gram_block(
    const double *block, int left_rank, int right_rank, double *out, Py_ssize_t stride
) noexcept nogil:
    """Write a packed Gram block as the upper triangle of a matrix of shape (stride, stride).

    Entry (a, b) of the slice has the row and the column ``a * right_rank + b``. The padding beyond
    these is set to zero. Below the diagonal, some entries are written and the others are zero.
    """
    cdef int a, c, b, e
    cdef const double *packed
    cdef double *square
    memset(out, 0, stride * stride * sizeof(double))
    for a in range(left_rank):
        for c in range(a, left_rank):
            # One row of the packed block is the lower triangle of this symmetric square.
            packed = block + <Py_ssize_t>(n_pairs(c) + a) * n_pairs(right_rank)
            square = out + a * right_rank * stride + c * right_rank
            for b in range(right_rank):
                for e in range(b + 1):
                    square[b * stride + e] = packed[e]
                    square[e * stride + b] = packed[e]
                packed += b + 1
