"""Gibbs sweeps: the slices of each core, and then their prior. ``_bayesian/gibbs.py`` has the model.

A slice with few samples is drawn in the dual form (Bhattacharya, Chakraborty and Mallick 2016): a
draw from its prior is corrected through the matrix between its samples.
"""

cimport cython
from libc.math cimport exp, log, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memmove, memset
from scipy.linalg.cython_blas cimport dgemm, dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf

from sktt._kernels.dispatch cimport (
    SKTT_GRAM_BATCH,
    Kernels,
    RowKernels,
    Terms,
    active,
    aligned_zeros,
    n_pairs,
    padded,
    row_kernels,
)
from sktt._kernels.objective cimport expand_block

import numpy as np

from sktt._kernels import tree

cdef enum:
    N_RIVALS = 3


cdef struct Step:
    const int32_t *parents
    const Py_ssize_t *starts
    const double *source
    double *target

cdef struct Core:
    int n, left, right, n_options
    double *deviations
    double *u
    double *v
    double *coupling
    const double *kernels
    const double *log_determinants
    Step rightwards, leftwards
    bint is_near_right
    const int32_t *order
    const int32_t *is_dual
    const Py_ssize_t *starts
    Terms terms


@cython.final
cdef class GibbsState:
    """A chain's present draw.

    `priors` has, per core, None for independent slices, or the base kernels (n_options, n, n) with
    their log determinants. `hyper` is the shape and rate of u and v, and the confidence in the
    base kernel. `deviations` are the first values of all cores, slice by slice.
    """

    cdef readonly object deviations, scales, options, couplings, gamma_shapes, is_dual
    cdef readonly Py_ssize_t n_normals, n_uniforms
    cdef list kept
    cdef Core *cores
    cdef int d, width, current
    cdef Py_ssize_t n_samples
    cdef double rate, confidence
    cdef const Kernels *kernels
    cdef const RowKernels *rows
    cdef const int32_t *ends[2]
    cdef int32_t *option
    cdef const double *normals
    cdef const double *gammas
    cdef double *values
    cdef double *weights
    cdef double *packed
    cdef double *pull
    cdef double *vectors
    cdef double *matrix
    cdef double *work

    cdef void *_keep(self, array) except NULL:
        cdef const unsigned char[::1] view = array.reshape(-1).view(np.uint8)
        self.kept.append(array)
        return <void *>&view[0]

    cdef double *_zeros(self, Py_ssize_t size) except NULL:
        return <double *>self._keep(aligned_zeros(size + 8))

    cdef Step _step(self, step, const double *source) except *:
        return Step(
            <int32_t *>self._keep(step.parents), <Py_ssize_t *>self._keep(step.starts), source,
            self._zeros(len(step.parents) * self.width),
        )

    def __init__(self, indices, shape, bonds, priors, hyper, deviations):
        cdef int k, d = len(shape)
        cdef Core *core
        sizes = [n * left * right for n, left, right in zip(shape, bonds, bonds[1:])]
        if not len(indices) or (indices < 0).any() or (indices >= shape).any():
            raise ValueError("An index lies outside the train's shape.")
        self.kept, self.d, self.n_samples, self.current = [], d, len(indices), -1
        self.kernels, self.rows = active(), row_kernels(max(bonds))
        self.width, self.rate, self.confidence = self.rows.width, hyper[1], hyper[2]
        self.deviations = np.array(deviations, float).reshape(sum(sizes))
        self.scales = np.full(2 * sum(bonds) - 2, 3.0)
        self.options = np.array([len(each[0]) // 2 if each else 0 for each in priors], np.int32)
        self.option = <int32_t *>self._keep(self.options)
        self.cores = <Core *>self._zeros(d * sizeof(Core) // 8)
        cdef double *one = self._zeros(self.width)
        one[0] = 1.0
        forward, backward = tree.steps(indices, shape), tree.steps(indices[:, ::-1], shape[::-1])
        for k in range(d):
            self.cores[k].rightwards = self._step(
                forward[k], self.cores[k - 1].rightwards.target if k else one
            )
            self.cores[d - 1 - k].leftwards = self._step(
                backward[k], self.cores[d - k].leftwards.target if k else one
            )
        self.ends[0] = <int32_t *>self._keep(backward[d - 1].after)
        self.ends[1] = <int32_t *>self._keep(forward[d - 1].after)
        self.values, self.weights = self._zeros(self.n_samples), self._zeros(self.n_samples)
        self.couplings, self.is_dual, shapes, largest, work = [], [], [], 0, 0
        for k in range(d):
            core, n, left, right = self.cores + k, shape[k], bonds[k], bonds[k + 1]
            core.n, core.left, core.right = n, left, right
            core.deviations = <double *>self._keep(self.deviations[sum(sizes[:k]):])
            core.u = <double *>self._keep(self.scales[2 * sum(bonds[:k + 1]) - 1 - left:])
            core.v = core.u + core.left
            visit = tree.visit(indices[:, k], forward[k], backward[d - 1 - k], left, right)
            self._attach(core, visit)
            counts = np.diff(visit.starts) * visit.is_dual
            self.n_normals += sizes[k] + counts.sum()
            largest = max(largest, counts.max(), left * right)
            shapes.append([hyper[0] + n * right / 2] * left + [hyper[0] + n * left / 2] * right)
            self.couplings.append(np.linalg.inv(priors[k][0][self.options[k]]) if priors[k] else None)
            if priors[k]:
                core.n_options = len(priors[k][0])
                core.kernels = <double *>self._keep(priors[k][0].reshape(core.n_options, n, n))
                core.log_determinants = <double *>self._keep(priors[k][1].reshape(core.n_options))
                core.coupling = <double *>self._keep(self.couplings[k])
                shapes[k] += [(hyper[2] + n + 1 + left * right - j) / 2 for j in range(n)]
                self.n_normals += n_pairs(n - 1)
                work = max(work, sizes[k] + (N_RIVALS + 3) * n * n)
        self.gamma_shapes = np.concatenate(shapes), np.concatenate(shapes[::-1])
        self.n_uniforms = (N_RIVALS + 1) * d
        pairs, stride = padded(n_pairs(max(bonds)) + self.width), padded(largest)
        self.packed, self.pull = self._zeros(self.width ** 2), self._zeros(self.width ** 2)
        self.vectors, self.matrix = self._zeros(3 * stride), self._zeros(stride * stride)
        self.work = self._zeros(
            max(work, 3 * stride * self.width, (pairs + 2 * SKTT_GRAM_BATCH + self.width) * pairs)
        )

    cdef _attach(self, Core *core, visit):
        core.is_near_right = visit.is_near_right
        core.order = <int32_t *>self._keep(visit.order)
        core.starts = <Py_ssize_t *>self._keep(visit.starts)
        core.is_dual = <int32_t *>self._keep(visit.is_dual)
        self.is_dual.append(visit.is_dual.astype(bool))
        core.terms = Terms(
            core.rightwards.source, core.leftwards.source, self.values, self.weights,
            <int32_t *>self._keep(visit.near_rows), <int32_t *>self._keep(visit.far_rows),
            core.left, core.right,
        )
        if core.is_near_right:
            core.terms.near, core.terms.far = core.terms.far, core.terms.near
            core.terms.n_near, core.terms.n_far = core.right, core.left

    cdef void _pack(self, const Core *core, const double *entries, bint transpose) noexcept nogil:
        """The identity plus a deviation, in padded rows."""
        cdef int a, b, a_step = 1 if transpose else self.width, b_step = self.width // a_step
        memset(self.packed, 0, (core.right if transpose else core.left) * self.width * 8)
        for a in range(core.left):
            for b in range(core.right):
                self.packed[a * a_step + b * b_step] = entries[a * core.right + b]
        for a in range(min(core.left, core.right)):
            self.packed[a * (self.width + 1)] += 1.0

    cdef void _advance(self, const Core *core, bint forward) noexcept nogil:
        cdef const Step *step = &core.rightwards if forward else &core.leftwards
        cdef Py_ssize_t j
        for j in range(core.n):
            self._pack(core, core.deviations + j * core.left * core.right, not forward)
            self.rows.advance(
                step.source, step.parents + step.starts[j], step.starts[j + 1] - step.starts[j],
                self.packed, core.left if forward else core.right,
                step.target + step.starts[j] * self.width,
            )

    cdef void _draw_primal(
        self, const Core *core, Py_ssize_t j, const double *mean, double own, double *entries
    ) noexcept nogil:
        cdef int n_near = core.terms.n_near, n_far = core.terms.n_far, size = n_near * n_far, a, b, i
        cdef int a_step = 1 if core.is_near_right else n_far
        cdef int b_step = n_far if core.is_near_right else 1
        cdef Py_ssize_t stride = padded(size), pairs = n_pairs(n_far)
        cdef double *step = self.vectors + stride
        cdef double precision
        self._pack(core, entries, core.is_near_right)
        self.rows.gradient(&core.terms, core.starts[j], core.starts[j + 1], self.packed, self.pull)
        self.rows.gram(
            &core.terms, core.starts[j], core.starts[j + 1], self.work,
            self.work + padded(n_pairs(n_near)) * padded(pairs),
        )
        for a in range(n_pairs(n_near)):
            memmove(self.work + a * pairs, self.work + a * padded(pairs), pairs * sizeof(double))
        expand_block(self.work, n_near, n_far, self.matrix, stride)
        for a in range(core.left):
            for b in range(core.right):
                i, precision = a * core.right + b, own * core.u[a] * core.v[b]
                self.matrix[(a * a_step + b * b_step) * (stride + 1)] += precision
                step[a * a_step + b * b_step] = precision * (mean[i] - entries[i])
        for a in range(n_near):
            for b in range(n_far):
                step[a * n_far + b] += self.pull[a * self.width + b]
        # Should round-off swamp the prior, staying put is a valid move of the chain.
        if not self.kernels.cholesky(self.matrix, size, stride, 0.0):
            self.kernels.solve_lower(self.matrix, size, stride, step)
            for i in range(size):
                step[i] += self.normals[i]
            self.kernels.solve_upper(self.matrix, size, stride, step)
            for a in range(core.left):
                for b in range(core.right):
                    entries[a * core.right + b] += step[a * a_step + b * b_step]
        self.normals += size

    cdef void _draw_dual(
        self, const Core *core, Py_ssize_t j, double *mean, double own, double *entries
    ) noexcept nogil:
        cdef Terms terms = core.terms
        cdef Py_ssize_t first = core.starts[j], i, width = self.width
        cdef int count = core.starts[j + 1] - first, size = core.left * core.right, a, b
        cdef Py_ssize_t stride = padded(count)
        cdef double *errors = self.vectors + padded(size)
        cdef double *near = self.work + stride * width
        cdef double *far = near + stride * terms.n_near
        cdef double *near_scales = self.pull
        cdef double *far_scales = self.pull + width
        cdef const double *row
        cdef double root, error
        for a in range(core.left):
            (far_scales if core.is_near_right else near_scales)[a] = 1 / sqrt(own * core.u[a])
        for b in range(core.right):
            (near_scales if core.is_near_right else far_scales)[b] = 1 / sqrt(core.v[b])
        for a in range(terms.n_near):
            for b in range(terms.n_far):
                i = b * terms.n_near + a if core.is_near_right else a * terms.n_far + b
                mean[i] += self.normals[i] * near_scales[a] * far_scales[b]
        self._pack(core, mean, core.is_near_right)
        self.rows.advance(
            terms.near, terms.near_rows + first, count, self.packed, terms.n_near, self.work
        )
        memset(near, 0, stride * (terms.n_near + terms.n_far) * sizeof(double))
        for i in range(count):
            root, error = sqrt(self.weights[first + i]), self.values[first + i]
            row = terms.far + terms.far_rows[first + i] * width
            for b in range(terms.n_far):
                error -= self.work[i * width + b] * row[b]
                far[b * stride + i] = row[b] * far_scales[b]
            row = terms.near + terms.near_rows[first + i] * width
            for a in range(terms.n_near):
                near[a * stride + i] = root * row[a] * near_scales[a]
            errors[i] = root * error + self.normals[size + i]
        self.normals += size + count
        self.kernels.dual_matrix(near, terms.n_near, far, terms.n_far, count, stride, self.matrix)
        if self.kernels.cholesky(self.matrix, count, stride, 0.0):
            return
        self.kernels.solve_lower(self.matrix, count, stride, errors)
        self.kernels.solve_upper(self.matrix, count, stride, errors)
        # At a zero slice, the gradient is the sum of the samples' outer products.
        memcpy(self.values + first, errors, count * sizeof(double))
        for i in range(count):
            self.weights[first + i] = sqrt(self.weights[first + i])
        memset(self.packed, 0, terms.n_near * width * sizeof(double))
        self.rows.gradient(&terms, first, first + count, self.packed, self.pull)
        for a in range(core.left):
            for b in range(core.right):
                error = self.pull[b * width + a if core.is_near_right else a * width + b]
                i = a * core.right + b
                entries[i] = mean[i] + error / (own * core.u[a] * core.v[b])

    cdef void _draw_slices(self, const Core *core) noexcept nogil:
        cdef Py_ssize_t size = core.left * core.right, j, other
        cdef double *mean = self.vectors
        cdef double own = 1.0
        for j in range(core.n):
            memset(mean, 0, size * sizeof(double))
            if core.coupling:
                own = core.coupling[j * core.n + j]
                for other in range(core.n):
                    if other != j:
                        self.kernels.add_outer(
                            mean, size, core.coupling + j * core.n + other, 1,
                            core.deviations + other * size, size, -1 / own,
                        )
            if core.is_dual[j]:
                self._draw_dual(core, j, mean, own, core.deviations + j * size)
            else:
                self._draw_primal(core, j, mean, own, core.deviations + j * size)

    cdef void _draw_scales(self, Core *core) noexcept nogil:
        cdef int n = core.n, size = core.left * core.right, a, b
        cdef Py_ssize_t j, i
        cdef double one = 1.0, zero = 0.0, total
        cdef double *squares = self.vectors
        cdef double *coupled = self.work if core.coupling else core.deviations
        if core.coupling:
            dgemm(
                "N", "N", &size, &n, &n, &one, core.deviations, &size, core.coupling, &n, &zero,
                coupled, &size,
            )
        memset(squares, 0, size * sizeof(double))
        for j in range(n):
            for i in range(size):
                squares[i] += core.deviations[j * size + i] * coupled[j * size + i] / 2
        for a in range(core.left):
            total = self.rate
            for b in range(core.right):
                total += squares[a * core.right + b] * core.v[b]
            core.u[a] = self.gammas[a] / total
        for b in range(core.right):
            total = self.rate
            for a in range(core.left):
                total += squares[a * core.right + b] * core.u[a]
            core.v[b] = self.gammas[core.left + b] / total
        self.gammas += core.left + core.right

    cdef int _choose_kernel(
        self, const Core *core, int32_t *option, const double *uniforms, const double *scatter,
        double *factors,
    ) noexcept nogil:
        """Draw among the present base kernel and a few rivals; return its place, or -1."""
        cdef int n = core.n, count = 0, failed, k, candidate
        cdef int[N_RIVALS + 1] options
        cdef double[N_RIVALS + 1] scores
        cdef double freedom = self.confidence + n + 1, best = -1e300, total = 0.0
        cdef double *factor
        cdef Py_ssize_t i, area = n * n
        for k in range(N_RIVALS + 1):
            candidate = <int>(uniforms[k] * core.n_options) % core.n_options if k else option[0]
            failed, factor = 0, factors + count * area
            for i in range(count):
                failed |= options[i] == candidate
            if not failed:
                for i in range(area):
                    factor[i] = self.confidence * core.kernels[candidate * area + i] + scatter[i]
                dpotrf("L", &n, factor, &n, &failed)
            if not failed:
                options[count] = candidate
                scores[count] = freedom / 2 * core.log_determinants[candidate]
                for i in range(n):
                    scores[count] -= (freedom + core.left * core.right) * log(factor[i * (n + 1)])
                best, count = max(best, scores[count]), count + 1
        for k in range(count):
            total += exp(scores[k] - best)
        total *= uniforms[0]
        for k in range(count):
            total -= exp(scores[k] - best)
            if total <= 0 or k == count - 1:
                option[0] = options[k]
                return k
        return -1

    cdef void _draw_coupling(
        self, Core *core, int32_t *option, const double *uniforms
    ) noexcept nogil:
        """A Wishart draw, by Bartlett's decomposition."""
        cdef int n = core.n, size = core.left * core.right, a, b, chosen
        cdef Py_ssize_t i, j
        cdef double one = 1.0, zero = 0.0
        cdef double *scatter = self.work + n * size
        cdef double *root = scatter + n * n
        cdef double *factors = root + n * n
        for a in range(core.left):
            for b in range(core.right):
                self.vectors[a * core.right + b] = sqrt(core.u[a] * core.v[b])
        for j in range(n):
            for i in range(size):
                self.work[j * size + i] = core.deviations[j * size + i] * self.vectors[i]
        memset(scatter, 0, 2 * n * n * sizeof(double))
        dsyrk("L", "T", &n, &size, &one, self.work, &size, &zero, scatter, &n)
        for j in range(n):
            root[j * (n + 1)] = sqrt(2 * self.gammas[j])
            memcpy(root + j * (n + 1) + 1, self.normals, (n - 1 - j) * sizeof(double))
            self.normals += n - 1 - j
        self.gammas += n
        chosen = self._choose_kernel(core, option, uniforms, scatter, factors)
        if chosen >= 0:
            dtrsm("L", "L", "T", "N", &n, &n, &one, factors + chosen * n * n, &n, root, &n)
            dgemm("N", "T", &n, &n, &n, &one, root, &n, root, &n, &zero, core.coupling, &n)

    def sweep(
        self, bint forward, const double[::1] values, const double[::1] precisions,
        const double[::1] normals, const double[::1] gammas, const double[::1] uniforms,
    ):
        """Redraw everything, and return the train's values at the samples.

        `gammas` have the shapes ``gamma_shapes[not forward]``.
        """
        lengths = [len(values), len(precisions), len(normals), len(gammas), len(uniforms)]
        if lengths != [self.n_samples] * 2 + [
            self.n_normals, len(self.gamma_shapes[0]), self.n_uniforms
        ]:
            raise ValueError(f"The arrays of a sweep cannot have the lengths {lengths}.")
        result = np.empty(self.n_samples)
        cdef double[::1] fitted = result
        cdef Core *core
        cdef Py_ssize_t i
        cdef int step, k
        self.normals, self.gammas = &normals[0], &gammas[0]
        with nogil:
            # A sweep the other way has left the tables ahead up to date.
            for step in range(self.d if self.current != (not forward) else 0):
                self._advance(self.cores + (self.d - 1 - step if forward else step), not forward)
            for step in range(self.d):
                k = step if forward else self.d - 1 - step
                core = self.cores + k
                for i in range(self.n_samples):
                    self.values[i], self.weights[i] = values[core.order[i]], precisions[core.order[i]]
                self._draw_slices(core)
                self._draw_scales(core)
                if core.coupling:
                    self._draw_coupling(core, self.option + k, &uniforms[k * (N_RIVALS + 1)])
                self._advance(core, forward)
            self.current = forward
            for i in range(self.n_samples):
                fitted[i] = (core.rightwards if forward else core.leftwards).target[
                    <Py_ssize_t>self.ends[forward][i] * self.width
                ]
        return result
