"""What a solver may ask of the samples, wherever they are kept."""

from libc.string cimport memset

from sktt._kernels.dispatch cimport aligned, n_pairs

from itertools import accumulate

import numpy as np


def block_diagonals(blocks, left, right):
    """Return the diagonals, of shape (n, left, right), of packed Gram blocks."""
    rows, columns = [np.arange(1, rank + 1).cumsum() - 1 for rank in (left, right)]
    return blocks[:, rows[:, None], columns]


cdef class Objective:
    """The loss ``sum(weight * (value - train[index])**2)`` as a function of one core at a time.

    Holds the present train. Cores, gradients and directions are stored slice by slice, as flat
    arrays of shape (n, left rank, right rank). Subclasses supply the sums over samples. Those
    that return the loss return -1 where they come by no value for it.
    """

    def __init__(self, shape, total_weight, int n_threads):
        self.shape = tuple(shape)
        self.d = len(shape)
        self.sizes = np.array(shape, np.intp)
        self.total_weight = total_weight
        self.n_threads = n_threads

    def load(self, cores):
        """Make a copy of `cores`, each of shape (left rank, n, right rank), the present train."""
        cdef const double[:, :, :] core
        cdef Py_ssize_t j, a, b, at = 0
        shapes = [each.shape for each in cores]
        if shapes != self.core_shapes:
            ranks = [shape[0] for shape in shapes] + [1]
            if ranks[0] != 1 or shapes != list(zip(ranks, self.shape, ranks[1:])):
                raise ValueError(f"The cores do not form a train of shape {self.shape}.")
            self.core_shapes = None
            counts = [each.size for each in cores]
            self.ranks = np.array(ranks, np.int32)
            self.max_rank = max(ranks)
            self.largest_core = max(counts)
            self.offsets = np.array([0, *accumulate(counts)], np.intp)
            self.entries = np.empty(sum(counts))
            self.reserve()
            self.core_shapes = shapes
        for core in [aligned(each) for each in cores]:
            for j in range(core.shape[1]):
                for a in range(core.shape[0]):
                    for b in range(core.shape[2]):
                        self.entries[at] = core[a, j, b]
                        at += 1
        self.changed(0)
        self.changed(self.d - 1)

    def slices(self, int k):
        """Return a view of core k with shape (n, left rank, right rank)."""
        flat = np.asarray(self.entries)[self.offsets[k]:self.offsets[k + 1]]
        return flat.reshape(self.sizes[k], self.ranks[k], self.ranks[k + 1])

    def cores(self):
        """Return a copy of the present train."""
        cdef double[:, :, ::1] core
        cdef Py_ssize_t j, a, b, at = 0
        cores = [np.empty(shape) for shape in self.core_shapes]
        for core in cores:
            for j in range(core.shape[1]):
                for a in range(core.shape[0]):
                    for b in range(core.shape[2]):
                        core[a, j, b] = self.entries[at]
                        at += 1
        return cores

    def set_core(self, int k, core):
        """Replace core k by one of the same shape (left rank, n, right rank)."""
        self.slices(k)[...] = core.transpose(1, 0, 2)
        self.changed(k)

    def normal_equations(self, int k, bint diagonal=False):
        """Return the packed Gram blocks (n, left pairs, right pairs), the gradient and the loss.

        With `diagonal`, only the blocks' diagonals are kept, shaped like the gradient.
        """
        cdef Py_ssize_t n = self.sizes[k], first
        cdef int left = self.ranks[k], right = self.ranks[k + 1]
        gradient = np.empty((n, left, right))
        blocks = np.empty((self.batch(k) if diagonal else n, n_pairs(left), n_pairs(right)))
        result = np.empty_like(gradient) if diagonal else blocks
        loss = 0.0
        for first in range(0, n, self.batch(k)):
            last = min(n, first + self.batch(k))
            out = blocks[:last - first] if diagonal else blocks[first:last]
            loss += self.gram(k, first, last, out.ravel(), gradient[first:].ravel())
            if diagonal:
                result[first:last] = block_diagonals(out, left, right)
        return result, gradient, max(loss, -1.0)

    cdef double *core(self, int k) noexcept:
        return &self.entries[self.offsets[k]]

    cdef int batch(self, int k) noexcept:
        """The most slices that `gram` takes at once: this bounds memory for long modes."""
        cdef Py_ssize_t size = (n_pairs(self.ranks[k]) + 8) * <Py_ssize_t>(
            n_pairs(self.ranks[k + 1]) + 8
        )
        return <int>min(self.sizes[k], max(self.n_threads, (1 << 22) // size))

    cdef reserve(self):
        """Make room for a train of new ranks."""

    cpdef allow(self, Precision precision):
        """Let the sums be as rough as this. `precision` then says how rough they are."""

    cdef forbid_single(self):
        """Stay in double from now on: single precision has proved too little for these samples."""

    cdef void changed(self, int k) noexcept:
        """Note that core k was written to."""

    cpdef double gradient(self, int k, double[::1] out) except? -2:
        """Write minus half the gradient with respect to core k, and return the loss."""
        raise NotImplementedError

    cpdef int curvature(self, int k, const double[::1] direction, double[::1] out) except -1:
        """Write ``direction[j] @ Gram[j] @ direction[j]`` for each slice j."""
        raise NotImplementedError

    cpdef double gram(
        self, int k, Py_ssize_t first, Py_ssize_t last, double[::1] blocks, double[::1] gradient
    ) except? -2:
        """Write the packed Gram blocks and gradients of some slices, and return their loss."""
        raise NotImplementedError


cdef void expand_block(
    const double *block, int left, int right, double *out, Py_ssize_t stride
) noexcept nogil:
    """Write the upper triangle of a packed Gram block into a zeroed stride x stride matrix."""
    cdef int a, b, c, e
    cdef const double *source
    cdef double *row
    memset(out, 0, stride * stride * sizeof(double))
    for a in range(left):
        for c in range(a, left):
            source = block + <Py_ssize_t>(n_pairs(c) + a) * n_pairs(right)
            for b in range(right):
                row = out + (a * right + b) * stride + c * right
                for e in range(b + 1):
                    row[e] = source[e]
                    row[(e - b) * stride + b] = source[e]
                source += b + 1
