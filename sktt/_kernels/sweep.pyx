"""ALS and ADF microsteps, with the orthogonalisation between them."""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport parallel, threadid
from libc.math cimport NAN, isnan, sqrt
from libc.string cimport memcpy, memset

from sktt._kernels.dispatch cimport Kernels, active, aligned_zeros, n_pairs, padded
from sktt._kernels.objective cimport DOUBLE, Objective, expand_block
from sktt._kernels.team cimport Team, claim, form, threads_for

import numpy as np

# Below this share of the largest diagonal entry a pivot is mostly round-off.
cdef double SINGULAR = 1e-11
# In a block of single precision, a pivot with this share of its diagonal entry has two digits left.
cdef double SINGULAR_IN_SINGLE = 1e-5


cdef inline double _dot(const double *x, const double *y, Py_ssize_t n) noexcept nogil:
    cdef double total = 0.0
    cdef Py_ssize_t i
    for i in range(n):
        total += x[i] * y[i]
    return total


cdef inline void _add_product(
    const double *a, Py_ssize_t a_row, Py_ssize_t a_column, const double *b, Py_ssize_t rows,
    Py_ssize_t depth, Py_ssize_t columns, double *out,
) noexcept nogil:
    """out += a @ b, with `a` strided and the others contiguous."""
    cdef Py_ssize_t i, k, c
    cdef double factor
    for i in range(rows):
        for k in range(depth):
            factor = a[i * a_row + k * a_column]
            for c in range(columns):
                out[i * columns + c] += factor * b[k * columns + c]


@cython.final
cdef class Sweeper:
    """Sweeps over the train that `cores` give, which is kept in `objective`.

    Cores are orthonormal under the uniform measure (means over slices, not sums), so entries stay
    of order one whatever the number of modes. No rank may exceed its neighbour times the mode
    size between them.

    With ``omega > 0`` each slice is penalised by ``W / n * omega**2 * (<G, A G> + <G, G B>)``.
    W is the total weight, G the slice less `pooling` times the core's mean slice, and A and B are
    ``(S**2 + floor**2)**-1`` for the singular values S of the two bonds.
    """

    cdef Objective objective
    cdef const Kernels *kernels
    cdef int centre, left, right
    cdef bint penalised
    cdef double loss, measured_loss
    cdef Py_ssize_t scratch_size
    cdef double[::1] gradient, direction, columns, triangle, small, curvature, slopes, bends
    cdef double[::1] left_penalty, right_penalty, anchor, blocks, scratch

    def __init__(self, Objective objective, cores):
        objective.load(cores)
        cdef int k, left, right, rank = objective.max_rank
        for k in range(objective.d):
            left, right = objective.ranks[k], objective.ranks[k + 1]
            if max(left, right) > objective.sizes[k] * min(left, right):
                raise ValueError(f"Core {k} of shape {cores[k].shape} cannot be orthogonalised.")
        self.objective = objective
        self.kernels = active()
        cdef double[:, ::1] room = np.empty((3, objective.largest_core))
        self.gradient, self.direction, self.columns = room[0], room[1], room[2]
        room = np.empty((3, max(objective.shape)))
        self.curvature, self.slopes, self.bends = room[0], room[1], room[2]
        room = np.empty((5, padded(rank) * padded(rank)))
        self.triangle, self.anchor, self.small = room[0], room[1], room[2]
        self.left_penalty, self.right_penalty = room[3], room[4]
        self.centre = objective.d - 1
        self.move_centre(0)

    cpdef move_centre(self, int k):
        """Make the cores before k left-orthogonal and those after it right-orthogonal."""
        while self.centre != k:
            self._orthogonalise(self.centre < k)

    cdef void _orthogonalise(self, bint rightwards) noexcept:
        cdef Objective objective = self.objective
        cdef int k = self.centre, other = k + 1 if rightwards else k - 1
        cdef int left = objective.ranks[k], right = objective.ranks[k + 1]
        cdef int rank = right if rightwards else left
        cdef Py_ssize_t n = objective.sizes[k], length = n * left * right // rank, j, a, b
        cdef Py_ssize_t j_step = length // n
        cdef Py_ssize_t a_step = 1 if rightwards else length, b_step = length if rightwards else 1
        cdef double *core = objective.core(k)
        cdef double *columns = &self.columns[0]
        cdef double *triangle = &self.triangle[0]
        cdef double root = sqrt(<double>n)
        for j in range(n):
            for a in range(left):
                for b in range(right):
                    columns[j * j_step + a * a_step + b * b_step] = core[(j * left + a) * right + b]
        self.kernels.qr(columns, length, rank, triangle, &self.small[0])
        for j in range(n):
            for a in range(left):
                for b in range(right):
                    core[(j * left + a) * right + b] = (
                        root * columns[j * j_step + a * a_step + b * b_step]
                    )
        for a in range(rank):
            for b in range(rank):
                self.small[b * rank + a] = triangle[a * rank + b] / root
        core, n = objective.core(other), objective.sizes[other]
        left, right = objective.ranks[other], objective.ranks[other + 1]
        memset(columns, 0, n * left * right * sizeof(double))
        if rightwards:
            for j in range(n):
                for a in range(left):
                    self.kernels.add_outer(
                        columns + j * left * right, right, &self.small[a * rank], a + 1,
                        core + (j * left + a) * right, right, 1.0,
                    )
        else:
            _add_product(core, right, 1, &self.small[0], n * left, right, right, columns)
        memcpy(core, columns, n * left * right * sizeof(double))
        objective.changed(k)
        objective.changed(other)
        self.centre = other

    cdef void _bond_penalty(self, int k, bint on_left, double weight, double floor) noexcept:
        """Invert the Gram matrix of one unfolding of the centre core."""
        cdef int rank = self.left if on_left else self.right, stride = padded(rank), a, b
        cdef double *out = &self.left_penalty[0] if on_left else &self.right_penalty[0]
        cdef double *factor = &self.small[0]
        cdef const double *core = self.objective.core(k)
        cdef Py_ssize_t n = self.objective.sizes[k], size = self.left * self.right
        cdef double trace = 0.0
        memset(out, 0, rank * rank * sizeof(double))
        if (k == 0) if on_left else (k == self.objective.d - 1):
            return
        memset(factor, 0, stride * stride * sizeof(double))
        for _ in range(n):
            for a in range(self.left):
                if on_left:
                    for b in range(a, rank):
                        factor[a * stride + b] += _dot(
                            core + a * self.right, core + b * self.right, self.right
                        ) / n
                else:
                    self.kernels.add_outer(
                        factor, stride, core + a * rank, rank, core + a * rank, rank, 1.0 / n
                    )
            core += size
        for a in range(rank):
            trace += factor[a * stride + a]
        for a in range(rank):
            factor[a * stride + a] += floor * floor + 1e-14 * trace
        if self.kernels.cholesky(factor, rank, stride, 0.0):
            return  # only the zero train with no floor gets here, and it needs no penalty
        for a in range(rank):
            out[a * rank + a] = weight
            self.kernels.solve_lower(factor, rank, stride, out + a * rank)
            self.kernels.solve_upper(factor, rank, stride, out + a * rank)

    cdef void _penalise(self, const double *matrix, double *out) noexcept nogil:
        """out = A @ matrix + matrix @ B"""
        cdef int left = self.left, right = self.right
        memset(out, 0, left * right * sizeof(double))
        if self.penalised:
            _add_product(&self.left_penalty[0], left, 1, matrix, left, left, right, out)
            _add_product(matrix, right, 1, &self.right_penalty[0], left, right, right, out)

    cdef void _pull(self, const double *entries, double *out) noexcept nogil:
        """Half the gradient of the penalty on one slice."""
        cdef int i
        self._penalise(entries, out)
        if self.penalised:
            for i in range(self.left * self.right):
                out[i] -= self.anchor[i]

    cdef void _set_anchor(self, int k, double pooling) noexcept:
        cdef Py_ssize_t n = self.objective.sizes[k], size = self.left * self.right, j, i
        cdef const double *core = self.objective.core(k)
        memset(&self.triangle[0], 0, size * sizeof(double))
        for j in range(n):
            for i in range(size):
                self.triangle[i] += pooling / n * core[j * size + i]
        self._penalise(&self.triangle[0], &self.anchor[0])

    cdef int _adf(self, int k, bint per_slice) except -1:
        cdef Py_ssize_t n = self.objective.sizes[k], size = self.left * self.right, j, i
        cdef double *core = self.objective.core(k)
        cdef double *gradient = &self.gradient[0]
        cdef double *direction = &self.direction[0]
        cdef double *pull = &self.columns[0]
        cdef double step, slope = 0.0, bend = 0.0
        self._measure(self.objective.gradient(k, self.gradient))
        for j in range(n):
            self._pull(core + j * size, pull)
            for i in range(size):
                direction[j * size + i] = gradient[j * size + i] - pull[i]
        self.objective.curvature(k, self.direction, self.curvature)
        for j in range(n):
            self.slopes[j] = _dot(direction + j * size, direction + j * size, size)
            self.bends[j] = self.curvature[j]
            if self.penalised:
                self._penalise(direction + j * size, pull)
                self.bends[j] += _dot(direction + j * size, pull, size)
            slope += self.slopes[j]
            bend += self.bends[j]
        for j in range(n):
            if per_slice:
                slope, bend = self.slopes[j], self.bends[j]
            # A direction that the samples barely see is round-off: a step along it would be huge.
            if not bend > SINGULAR * slope:
                continue
            step = slope / bend
            self.loss += step * (
                step * self.curvature[j] - 2 * _dot(gradient + j * size, direction + j * size, size)
            )
            for i in range(size):
                core[j * size + i] += step * direction[j * size + i]
        return 0

    cdef double _solve_slice(
        self, const double *block, const double *gradient, double *entries, double *scratch
    ) noexcept nogil:
        """Solve for the correction to a slice; return the change in the loss.

        That is NaN, and nothing changes, if the block needs double precision and does not have it.
        """
        cdef int left = self.left, right = self.right, size = left * right, a, b, c, i, failed
        cdef Py_ssize_t stride = padded(size)
        cdef double *step = scratch
        cdef double *pull = scratch + stride
        cdef double *matrix = scratch + 2 * stride
        cdef double ridge = 0.0, largest, change
        while True:
            expand_block(block, left, right, matrix, stride)
            if self.penalised:
                for a in range(left):
                    for b in range(right):
                        i = a * right + b
                        for c in range(a, left):
                            matrix[i * stride + c * right + b] += self.left_penalty[a * left + c]
                        for c in range(b, right):
                            matrix[i * stride + a * right + c] += self.right_penalty[b * right + c]
            largest = 0.0
            for i in range(size):
                largest = max(largest, matrix[i * stride + i])
                step[i] = matrix[i * stride + i] = matrix[i * stride + i] + ridge
            failed = self.kernels.cholesky(
                matrix, size, stride, 0.0 if ridge else SINGULAR * largest
            )
            if self.objective.precision != DOUBLE:
                for i in range(size):
                    if failed or matrix[i * stride + i] ** 2 < SINGULAR_IN_SINGLE * step[i]:
                        return NAN
            if not failed:
                break
            if not ridge < largest < 1e300:
                return 0.0  # no sample sees this slice
            # Too few samples: a faint ridge picks the solution of least norm.
            ridge = 100 * ridge if ridge else SINGULAR * largest
        self._pull(entries, pull)
        for i in range(size):
            step[i] = gradient[i] - pull[i] - ridge * entries[i]
        self.kernels.solve_lower(matrix, size, stride, step)
        change = _dot(step, step, size)
        self.kernels.solve_upper(matrix, size, stride, step)
        self._penalise(step, pull)
        for i in range(size):
            change -= step[i] * (2 * gradient[i] + pull[i] + ridge * step[i])
            entries[i] += step[i]
        return change

    cdef int _als(self, int k) except -1:
        cdef Objective objective = self.objective
        cdef Py_ssize_t n = objective.sizes[k], size = self.left * self.right, first = 0, last, j
        cdef Py_ssize_t block_size = <Py_ssize_t>n_pairs(self.left) * n_pairs(self.right)
        cdef double *core = objective.core(k)
        cdef double loss = 0.0
        cdef Team team
        cdef int n_threads = threads_for(n * size * size * (size / 6.0 + 8), objective.n_threads)
        cdef bint was_double = objective.precision == DOUBLE
        while first < n:
            last = min(n, first + objective.batch(k))
            loss += objective.gram(k, first, last, self.blocks, self.gradient)
            form(&team, last - first, n_threads)
            with nogil, parallel(num_threads=team.size):
                j = -1
                while claim(&team, &j):
                    self.slopes[first + j] = self._solve_slice(
                        &self.blocks[j * block_size], &self.gradient[j * size],
                        core + (first + j) * size, &self.scratch[threadid() * self.scratch_size],
                    )
            first = last
        self._measure(loss)
        cdef bint is_refused = False
        for j in range(n):
            if not was_double and isnan(self.slopes[j]):
                is_refused = True
            else:
                self.loss += self.slopes[j]
        if is_refused:
            objective.forbid_single()
            objective.changed(k)
            return self._als(k)
        return 0

    cdef _reserve_for_als(self):
        cdef Objective objective = self.objective
        cdef Py_ssize_t blocks = 0, stride = 0, left, right
        cdef int k
        for k in range(objective.d):
            left, right = objective.ranks[k], objective.ranks[k + 1]
            stride = max(stride, padded(left * right))
            blocks = max(blocks, <Py_ssize_t>objective.batch(k) * n_pairs(left) * n_pairs(right))
        self.blocks = np.empty(blocks)
        self.scratch = aligned_zeros(stride * (stride + 2) * objective.n_threads)
        self.scratch_size = stride * (stride + 2)

    cdef void _measure(self, double loss) noexcept:
        if loss >= 0:
            self.loss = self.measured_loss = loss

    def sweep(self, order, str method, double omega=0.0, double floor=0.0, double pooling=0.0):
        """Update the cores in `order`, which names each at least once, and return the loss.

        `method` is "als", or "slice" or "block" for ADF with a step size per slice or per core.
        """
        cdef int k
        cdef double weight
        cdef bint als = method == "als", per_slice = method == "slice"
        if als and not self.scratch_size:
            self._reserve_for_als()
        self.penalised = omega > 0
        for k in order:
            PyErr_CheckSignals()
            self.move_centre(k)
            self.left, self.right = self.objective.ranks[k], self.objective.ranks[k + 1]
            if self.penalised:
                weight = omega * omega * self.objective.total_weight / self.objective.sizes[k]
                self._bond_penalty(k, True, weight, floor)
                self._bond_penalty(k, False, weight, floor)
                self._set_anchor(k, pooling)
            if als:
                self._als(k)
            else:
                self._adf(k, per_slice)
            self.objective.changed(k)
        # The last measurement less the gains since, which cancellation blurs when they are close.
        cdef double blur = 1e-10 if self.objective.precision == DOUBLE else 1e-4
        return max(self.loss, blur * self.measured_loss)
