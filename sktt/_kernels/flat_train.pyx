"""A train's cores in one array, slice by slice, which is how the kernels read them.

The rest of sktt holds a core as an array of shape (left rank, size, right rank), in which the
entries of a slice lie apart. A kernel needs one whole slice per sample, so here the level comes
first. Entry (a, b) of slice j of core k is at

    offsets[k] + (j * ranks[k] + a) * ranks[k + 1] + b.

The unknowns of a Gauss-Newton step are numbered in the same way.
"""

from sktt._kernels.dispatch cimport SKTT_EVALUATE_PADDING, aligned, aligned_zeros

from itertools import accumulate

import numpy as np


cdef class FlatTrain:
    """A copy of `cores` in one array. Its fields are described in ``flat_train.pxd``.

    The cores may come straight from a user, so their shapes are checked.
    """

    def __init__(self, cores):
        cdef int k
        # Shapes are read from views of our own, so nothing that a caller does can make them wrong.
        views = [aligned(core).view() for core in cores]
        if not views or any([view.ndim != 3 for view in views]):
            raise ValueError("The cores do not form a train: each must have three axes.")

        shapes = [view.shape for view in views]
        left_ranks = [shape[0] for shape in shapes]
        right_ranks = [shape[2] for shape in shapes]
        ranks = [1] + right_ranks
        if min(ranks) < 1 or ranks != left_ranks + [1]:
            raise ValueError("The cores do not form a train: their ranks do not match.")

        self.d = len(views)
        self.max_rank = max(ranks)
        self.sizes = np.array([shape[1] for shape in shapes], np.int32)
        self.ranks = np.array(ranks, np.int32)
        self.offsets = np.array([0, *accumulate([view.size for view in views])], np.intp)
        self.entries = aligned_zeros(self.offsets[self.d] + SKTT_EVALUATE_PADDING)
        for k in range(self.d):
            core_to_slices(views[k], &self.entries[self.offsets[k]])


cdef void core_to_slices(const double[:, :, :] core, double *slices) noexcept:
    """Copy a core of shape (left rank, size, right rank) to (size, left rank, right rank)."""
    cdef Py_ssize_t j, a, b
    cdef Py_ssize_t position = 0
    for j in range(core.shape[1]):
        for a in range(core.shape[0]):
            for b in range(core.shape[2]):
                slices[position] = core[a, j, b]
                position += 1


cdef void slices_to_core(const double *slices, double[:, :, ::1] core) noexcept:
    """Copy slices of shape (size, left rank, right rank) to (left rank, size, right rank)."""
    cdef Py_ssize_t j, a, b
    cdef Py_ssize_t position = 0
    for j in range(core.shape[1]):
        for a in range(core.shape[0]):
            for b in range(core.shape[2]):
                core[a, j, b] = slices[position]
                position += 1
