"""A sweep: microsteps on one core after another, with the orthogonalisation between them.

Before its microstep, a core becomes the *centre* of the train. All cores to the left of the centre
are left-orthonormal, and all to its right are right-orthonormal. For slices G, these mean

    mean(G.T G) = I    and    mean(G G.T) = I.

With means over the slices in place of the usual sums, all entries stay of order one whatever the
number of modes.

``microsteps.pyx`` has the updates of ALS and ADF, and ``penalty.pyx`` the regularisation.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from sktt._kernels.dispatch cimport VectorPath, active_path
from sktt._kernels.microsteps cimport AdfMicrostep, AlsMicrostep, RunningLoss
from sktt._kernels.objective cimport DOUBLE, Objective
from sktt._kernels.penalty cimport SlicePenalty
from sktt._kernels.small_products cimport add_matrix_product

import numpy as np

# The loss after a sweep is the last measurement less the gains since. Where nearly all of it has
# been gained, cancellation leaves only round-off, which may be negative. So no loss is reported
# below these fractions of the measurement, which leave a margin above each precision's round-off.
cdef double MIN_LOSS_RATIO_IN_DOUBLE = 1e-10
cdef double MIN_LOSS_RATIO_IN_SINGLE = 1e-4


# How a core is unfolded into a matrix that is stored column by column. Entry (a, b) of slice j goes
# to the position ``j * level_stride + a * a_stride + b * b_stride``.
cdef struct Unfolding:
    Py_ssize_t n_rows
    int n_columns
    Py_ssize_t level_stride
    Py_ssize_t a_stride
    Py_ssize_t b_stride


@cython.final
cdef class Sweeper:
    """Sweeps over the train that starts as `cores`, and is kept and changed in `objective`.

    No rank may exceed a neighbouring rank times the size of the mode between the two, since such a
    core could not be orthonormal. The sweeper relies on the ranks and on its centre, so a new one
    is needed once the objective has loaded another train.
    """

    cdef Objective objective
    cdef const VectorPath *path
    cdef SlicePenalty penalty
    # Each is None until a sweep needs it, since the memory for ALS can be large.
    cdef AlsMicrostep als
    cdef AdfMicrostep adf
    cdef RunningLoss loss

    # The one core that need not be orthonormal.
    cdef int centre
    # The workspace for moving the centre: room for the largest core, and for two square matrices.
    cdef double[::1] core_scratch
    cdef double[::1] triangle
    cdef double[::1] transposed_triangle

    def __init__(self, Objective objective, cores):
        objective.load(cores)
        cdef int k, left_rank, right_rank
        for k in range(objective.d):
            left_rank = objective.ranks[k]
            right_rank = objective.ranks[k + 1]
            if max(left_rank, right_rank) > objective.sizes[k] * min(left_rank, right_rank):
                raise ValueError(f"Core {k} of shape {cores[k].shape} cannot be orthogonalised.")

        self.objective = objective
        self.path = active_path()
        self.penalty = SlicePenalty(objective.max_rank)
        self.core_scratch = np.empty(objective.max_core_size)
        cdef double[:, ::1] squares = np.empty((2, objective.max_rank * objective.max_rank))
        self.triangle = squares[0]
        self.transposed_triangle = squares[1]

        # Nothing is known about the cores, so the centre has to pass through all of them.
        self.centre = objective.d - 1
        self.move_centre(0)

    def sweep(self, order, str method, double alpha=0.0, double floor=0.0, double pooling=0.0):
        """Update the cores in `order`, and return the loss afterwards, without the penalty.

        `order` should name every core. Only the inner cores of ``layout.py`` measure the loss, so
        the result is meaningless until one of them has been updated.
        `method` is "als", or "slice" or "block" for ADF with a step length per slice or per core.
        `alpha`, `floor` and `pooling` are those of ``penalty.pyx``. ``alpha=0`` means no penalty.
        """
        cdef bint is_als = method == "als"
        cdef bint has_step_per_slice = method == "slice"
        if is_als and self.als is None:
            self.als = AlsMicrostep(self.objective, self.penalty)
        if not is_als and self.adf is None:
            self.adf = AdfMicrostep(self.objective, self.penalty)

        cdef int k
        for k in order:
            PyErr_CheckSignals()
            self.move_centre(k)
            self.penalty.set_up(self.objective, k, alpha, floor, pooling)
            if is_als:
                self.als.update(k, &self.loss)
            else:
                self.adf.update(k, has_step_per_slice, &self.loss)
            self.objective.mark_changed(k)

        cdef bint is_double = self.objective.precision == DOUBLE
        cdef double min_ratio = MIN_LOSS_RATIO_IN_DOUBLE if is_double else MIN_LOSS_RATIO_IN_SINGLE
        return max(self.loss.current, min_ratio * self.loss.last_measured)

    cpdef move_centre(self, int k):
        """Make core k the centre, without changing the tensor that the train stands for."""
        while self.centre < k:
            self._move_centre_right()
        while self.centre > k:
            self._move_centre_left()

    cdef void _move_centre_right(self) noexcept:
        """Write the centre's slices as Q R, keep the Q, and multiply R into the next core."""
        cdef int k = self.centre
        cdef int left_rank = self.objective.ranks[k]
        # The unfolding has a row for each (j, a), and a column for each b.
        cdef Py_ssize_t n_rows = self.objective.sizes[k] * left_rank
        cdef Unfolding unfolding = Unfolding(
            n_rows=n_rows,
            n_columns=self.objective.ranks[k + 1],
            level_stride=left_rank,
            a_stride=1,
            b_stride=n_rows,
        )
        self._orthonormalise(k, unfolding)
        self._multiply_from_left(k + 1)
        self.centre = k + 1

    cdef void _move_centre_left(self) noexcept:
        """Write the centre's slices as R.T Q.T, keep Q.T, and multiply R.T into the core before."""
        cdef int k = self.centre
        cdef int right_rank = self.objective.ranks[k + 1]
        # The unfolding has a row for each (j, b), and a column for each a.
        cdef Py_ssize_t n_rows = self.objective.sizes[k] * right_rank
        cdef Unfolding unfolding = Unfolding(
            n_rows=n_rows,
            n_columns=self.objective.ranks[k],
            level_stride=right_rank,
            a_stride=n_rows,
            b_stride=1,
        )
        self._orthonormalise(k, unfolding)
        self._multiply_from_right(k - 1)
        self.centre = k - 1

    cdef void _orthonormalise(self, int k, Unfolding unfolding) noexcept:
        """Replace core k by the Q of its unfolding's QR, and set `transposed_triangle` to R.T.

        Q is multiplied by the root of the mode's size, which makes it orthonormal under the mean
        over the slices, and R is divided by it.
        """
        cdef Py_ssize_t size = self.objective.sizes[k]
        cdef Py_ssize_t left_rank = self.objective.ranks[k]
        cdef Py_ssize_t right_rank = self.objective.ranks[k + 1]
        cdef double *core = self.objective.core_entries(k)
        cdef double *columns = &self.core_scratch[0]
        cdef double *triangle = &self.triangle[0]
        cdef double *transposed = &self.transposed_triangle[0]
        cdef int rank = unfolding.n_columns
        cdef double root_size = sqrt(<double>size)
        cdef Py_ssize_t j, a, b, position

        for j in range(size):
            for a in range(left_rank):
                for b in range(right_rank):
                    position = _unfolded_position(unfolding, j, a, b)
                    columns[position] = core[(j * left_rank + a) * right_rank + b]

        # This overwrites `columns` with Q. Its last argument is only workspace.
        self.path.qr(columns, unfolding.n_rows, rank, triangle, transposed)

        for j in range(size):
            for a in range(left_rank):
                for b in range(right_rank):
                    position = _unfolded_position(unfolding, j, a, b)
                    core[(j * left_rank + a) * right_rank + b] = root_size * columns[position]
        for a in range(rank):
            for b in range(rank):
                transposed[b * rank + a] = triangle[a * rank + b] / root_size
        self.objective.mark_changed(k)

    cdef void _multiply_from_left(self, int k) noexcept:
        """Replace each slice G of core k by ``R @ G``, where `transposed_triangle` holds R.T."""
        cdef Py_ssize_t size = self.objective.sizes[k]
        cdef int left_rank = self.objective.ranks[k]
        cdef int right_rank = self.objective.ranks[k + 1]
        cdef Py_ssize_t slice_size = left_rank * right_rank
        cdef double *core = self.objective.core_entries(k)
        cdef double *product = &self.core_scratch[0]
        cdef const double *triangle_column
        cdef const double *slice_row
        cdef Py_ssize_t j
        cdef int a

        memset(product, 0, size * slice_size * sizeof(double))
        for j in range(size):
            # R @ G is the sum of the outer products of R's columns with G's rows. R is upper
            # triangular, so only the first a + 1 entries of its column a count.
            for a in range(left_rank):
                triangle_column = &self.transposed_triangle[a * left_rank]
                slice_row = core + j * slice_size + a * right_rank
                self.path.add_outer(
                    product + j * slice_size, right_rank, triangle_column, a + 1,
                    slice_row, right_rank, 1.0,
                )
        memcpy(core, product, size * slice_size * sizeof(double))
        self.objective.mark_changed(k)

    cdef void _multiply_from_right(self, int k) noexcept:
        """Replace each slice G of core k by ``G @ transposed_triangle``."""
        # Stacked on top of each other, the slices are one matrix.
        cdef Py_ssize_t n_rows = self.objective.sizes[k] * self.objective.ranks[k]
        cdef int rank = self.objective.ranks[k + 1]
        cdef double *core = self.objective.core_entries(k)
        cdef double *product = &self.core_scratch[0]

        memset(product, 0, n_rows * rank * sizeof(double))
        add_matrix_product(core, &self.transposed_triangle[0], n_rows, rank, rank, product)
        memcpy(core, product, n_rows * rank * sizeof(double))
        self.objective.mark_changed(k)


cdef inline Py_ssize_t _unfolded_position(
    Unfolding unfolding, Py_ssize_t j, Py_ssize_t a, Py_ssize_t b
) noexcept:
    """Return where entry (a, b) of slice j lies in the unfolded core."""
    return j * unfolding.level_stride + a * unfolding.a_stride + b * unfolding.b_stride
