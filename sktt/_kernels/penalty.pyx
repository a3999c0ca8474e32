"""The regularisation of a sweep: a ridge on the slices of a core, reweighted for each microstep.

It suppresses the singular values below about `alpha` at both bonds of the core, and hardly touches
the large ones. Each slice G adds to the loss

    <G - M, A (G - M)> + <G - M, (G - M) B>,

where <., .> is the sum of the entrywise products. The slices thus shrink towards the matrix M,
which is `pooling` times the core's mean slice. With W the samples' total weight and n the size of
the mode,

    A = alpha**2 W / n * inv(mean(G G.T) + floor**2 I),
    B = alpha**2 W / n * inv(mean(G.T G) + floor**2 I).

The means run over the core's slices as they are before the microstep. All other cores are
orthonormal, so the eigenvalues of these means are the squared singular values of the two bonds.
At each bond they add up to the mean square of the tensor's entries, so `alpha` and `floor` are in
the units of the samples' values. Singular values well below `floor` all get the same ridge. The
first core has no A and the last no B, since they have no bond on that side.

A singular value s thus gets a ridge in proportion to ``alpha**2 / (s**2 + floor**2)``. That is
iteratively reweighted least squares for adding ``alpha**2 log(s**2 + floor**2)`` to the *mean*
squared residual. The loss is W times that mean, and the 1 / n averages over the slices. A `pooling`
above 0 departs from this formula, so that a level with few samples acts like the others.
``sktt/_completion/solvers/penalty.py`` chooses `floor` and `pooling`.
"""

from libc.string cimport memset

from sktt._kernels.dispatch cimport active_path, padded
from sktt._kernels.objective cimport Objective
from sktt._kernels.small_products cimport add_matrix_product, dot

import numpy as np

# This fraction of its trace is added to the diagonal of a mean before it is inverted. That is just
# above round-off, so a Cholesky factor exists even if a singular value and the floor are zero.
cdef double RELATIVE_JITTER = 1e-14


cdef class SlicePenalty:
    """The penalty on the slices of one core at a time, in a train of ranks up to `max_rank`.

    Slices are row-major matrices. The fields are described in ``penalty.pxd``.
    """

    def __init__(self, int max_rank):
        self.path = active_path()
        self.memory = np.empty((4, padded(max_rank) * padded(max_rank)))
        self.left_matrix = &self.memory[0, 0]
        self.right_matrix = &self.memory[1, 0]
        self.target_term = &self.memory[2, 0]
        self.scratch = &self.memory[3, 0]

    cdef void set_up(
        self, Objective objective, int k, double alpha, double floor, double pooling
    ) noexcept:
        """Compute A, B and M from core k of the objective's train. The others are orthonormal."""
        self.left_rank = objective.ranks[k]
        self.right_rank = objective.ranks[k + 1]
        self.is_active = alpha > 0
        if not self.is_active:
            return

        cdef const double *core = objective.core_entries(k)
        cdef Py_ssize_t size = objective.sizes[k]
        cdef double strength = alpha * alpha * objective.total_weight / size

        memset(self.left_matrix, 0, self.left_rank * self.left_rank * sizeof(double))
        if k > 0:
            self._sum_left_gram(core, size)
            self._invert_gram(self.left_rank, floor, strength, self.left_matrix)

        memset(self.right_matrix, 0, self.right_rank * self.right_rank * sizeof(double))
        if k < objective.d - 1:
            self._sum_right_gram(core, size)
            self._invert_gram(self.right_rank, floor, strength, self.right_matrix)

        self._set_target(core, size, pooling)

    cdef void _sum_left_gram(self, const double *core, Py_ssize_t size) noexcept:
        """Write the upper triangle of ``mean(G G.T)`` over `size` slices to `scratch`, padded."""
        cdef int left_rank = self.left_rank
        cdef int right_rank = self.right_rank
        cdef int stride = padded(left_rank)
        cdef double *gram = self.scratch
        cdef const double *rows
        cdef Py_ssize_t j
        cdef int a, c
        memset(gram, 0, stride * stride * sizeof(double))
        for j in range(size):
            rows = core + j * left_rank * right_rank
            for a in range(left_rank):
                for c in range(a, left_rank):
                    gram[a * stride + c] += (
                        dot(rows + a * right_rank, rows + c * right_rank, right_rank) / size
                    )

    cdef void _sum_right_gram(self, const double *core, Py_ssize_t size) noexcept:
        """Write ``mean(G.T G)`` over `size` slices to `scratch`, padded.

        That is the sum of the outer products of the rows of all slices, divided by `size`.
        """
        cdef int rank = self.right_rank
        cdef int stride = padded(rank)
        cdef double *gram = self.scratch
        cdef const double *row
        cdef Py_ssize_t i
        memset(gram, 0, stride * stride * sizeof(double))
        for i in range(size * self.left_rank):
            row = core + i * rank
            self.path.add_outer(gram, stride, row, rank, row, rank, 1.0 / size)

    cdef void _invert_gram(self, int rank, double floor, double strength, double *out) noexcept:
        """Write ``strength * inv(gram + floor**2 I)`` to `out`, which must hold zeros.

        `gram` is what `_sum_left_gram` or `_sum_right_gram` has left in `scratch`.
        """
        cdef int stride = padded(rank)
        cdef double *gram = self.scratch
        cdef double trace = 0.0
        cdef int a
        for a in range(rank):
            trace += gram[a * stride + a]
        for a in range(rank):
            gram[a * stride + a] += floor * floor + RELATIVE_JITTER * trace

        cdef bint has_failed = self.path.cholesky(gram, rank, stride, 0.0)
        if has_failed:
            return  # Only the zero train with no floor gets here, and it needs no penalty.

        # The inverse is symmetric, so each row is the solution for one unit vector.
        cdef const double *factor = gram
        cdef double *row
        for a in range(rank):
            row = out + a * rank
            row[a] = strength
            self.path.solve_lower(factor, rank, stride, row)
            self.path.solve_upper(factor, rank, stride, row)

    cdef void _set_target(self, const double *core, Py_ssize_t size, double pooling) noexcept:
        """Set `target_term` for M, which is `pooling` times the mean of the `size` slices."""
        cdef Py_ssize_t slice_size = self.left_rank * self.right_rank
        cdef double *target = self.scratch
        cdef double factor = pooling / size
        cdef Py_ssize_t j, i
        memset(target, 0, slice_size * sizeof(double))
        for j in range(size):
            for i in range(slice_size):
                target[i] += factor * core[j * slice_size + i]
        self.apply(target, self.target_term)

    cdef void apply(self, const double *matrix, double *out) noexcept nogil:
        """Write ``A @ matrix + matrix @ B``, for a matrix of the shape of a slice.

        This linear map is to the penalty what the Gram block is to the loss.
        """
        cdef int left_rank = self.left_rank
        cdef int right_rank = self.right_rank
        memset(out, 0, left_rank * right_rank * sizeof(double))
        if self.is_active:
            add_matrix_product(self.left_matrix, matrix, left_rank, left_rank, right_rank, out)
            add_matrix_product(matrix, self.right_matrix, left_rank, right_rank, right_rank, out)

    cdef void half_gradient(self, const double *slice_entries, double *out) noexcept nogil:
        """Write half the derivative of the penalty at a slice G: ``A (G - M) + (G - M) B``.

        It points uphill, so it is to be subtracted from the gradient that an `Objective` gives.
        """
        cdef int i
        self.apply(slice_entries, out)
        if self.is_active:
            for i in range(self.left_rank * self.right_rank):
                out[i] -= self.target_term[i]

    cdef void add_to_gram(self, double *gram, Py_ssize_t stride) noexcept nogil:
        """Add the matrix of `apply`, ``kron(A, I) + kron(I, B)``, to an unpacked Gram block.

        Only the upper triangle is written. The rows of `gram` are `stride` apart.
        """
        if not self.is_active:
            return
        cdef int left_rank = self.left_rank
        cdef int right_rank = self.right_rank
        cdef double *row
        cdef int a, b, c, e
        for a in range(left_rank):
            for b in range(right_rank):
                row = gram + (a * right_rank + b) * stride
                for c in range(a, left_rank):
                    row[c * right_rank + b] += self.left_matrix[a * left_rank + c]
                for e in range(b, right_rank):
                    row[a * right_rank + e] += self.right_matrix[b * right_rank + e]
