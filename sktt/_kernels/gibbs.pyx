"""Gibbs sweeps: each core's slices, then their prior. ``_bayesian/gibbs.py`` has the model.

A slice with few samples is drawn whole, in the dual form (Bhattacharya, Chakraborty and Mallick
2016): a draw from its prior is corrected through the matrix between its samples. Any other slice
is redrawn entry by entry, at r**2 operations per sample in place of r**4. That is done in the bases
where the prior is white and the left and right products are uncorrelated, so that the entries are
nearly independent.
"""

cimport cython
from libc.math cimport exp, log, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dgemv, dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf, dsyev

from sktt._kernels.dispatch cimport (
    Kernels,
    RowKernels,
    active,
    aligned_zeros,
    n_pairs,
    padded,
    row_kernels,
)

import numpy as np

from sktt._kernels import tree
from sktt._kernels.rows import sort_by_key

cdef enum:
    N_RIVALS = 3
    # The samples that show how the products correlate.
    N_PROBES = 192

cdef double OVERSHOOT = 0.5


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
    # The samples by level, and their rows in the tables on both sides.
    const Py_ssize_t *starts
    const int32_t *order
    const int32_t *left_rows
    const int32_t *right_rows
    Py_ssize_t most_for_dual, n_left_rows, n_right_rows
    bint has_scans


cdef void _sandwich(
    double *left, double *matrix, double *right, int n_left, int n_right, bint transpose,
    double *half, double *out,
) noexcept nogil:
    """left @ matrix @ right.T, or with both of these transposed; all are in C order."""
    cdef double one = 1.0, zero = 0.0
    cdef char *plain = "N"
    cdef char *flipped = "T"
    dgemm(
        plain if transpose else flipped, "N", &n_right, &n_left, &n_right, &one, right, &n_right,
        matrix, &n_right, &zero, half, &n_right,
    )
    dgemm(
        "N", flipped if transpose else plain, &n_right, &n_left, &n_left, &one, half, &n_right,
        left, &n_left, &zero, out, &n_right,
    )


@cython.final
cdef class GibbsState:
    """A chain's present draw.

    `priors` has, per core, None for independent slices, or the base kernels (n_options, n, n) with
    their log determinants. `hyper` is the shape and rate of u and v, and the confidence in the
    base kernel. `deviations` are the first values of all cores, slice by slice.
    """

    cdef readonly object deviations, scales, options, couplings, gamma_shapes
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
    cdef const double *values
    # The roots of the precisions, and the present errors times these.
    cdef double *roots
    cdef double *errors
    cdef double *bases
    cdef double *rotated[2]
    cdef double *packed
    cdef double *vectors
    cdef double *matrix
    cdef double *work

    cdef void *_keep(self, array) except NULL:
        self.kept.append(array.ravel().view(np.uint8))
        cdef const unsigned char[::1] view = self.kept[len(self.kept) - 1]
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
        self.couplings, shapes, largest, longest, work = [], [], 0, 0, 0
        self.roots, self.errors = self._zeros(self.n_samples), self._zeros(self.n_samples)
        for k in range(d):
            core, n, left, right = self.cores + k, shape[k], bonds[k], bonds[k + 1]
            core.n, core.left, core.right = n, left, right
            core.deviations = <double *>self._keep(self.deviations[sum(sizes[:k]):])
            core.u = <double *>self._keep(self.scales[2 * sum(bonds[:k + 1]) - 1 - left:])
            core.v = core.u + core.left
            counts = self._attach(core, indices[:, k], forward[k], backward[d - 1 - k])
            few = counts[counts <= core.most_for_dual]
            self.n_normals += sizes[k] + few.sum()
            largest, longest = max(largest, few.max(initial=0)), max(longest, counts.max())
            shapes.append([hyper[0] + n * right / 2] * left + [hyper[0] + n * left / 2] * right)
            self.couplings.append(None)
            if priors[k]:
                self.couplings[k] = np.linalg.inv(priors[k][0][self.options[k]]).copy()
                core.n_options = len(priors[k][0])
                core.kernels = <double *>self._keep(priors[k][0].reshape(core.n_options, n, n))
                core.log_determinants = <double *>self._keep(priors[k][1].reshape(core.n_options))
                core.coupling = <double *>self._keep(self.couplings[k])
                shapes[k] += [(hyper[2] + n + 1 + left * right - j) / 2 for j in range(n)]
                self.n_normals += n_pairs(n - 1)
                work = max(work, sizes[k] + (N_RIVALS + 3) * n * n)
        self.gamma_shapes = np.concatenate(shapes), np.concatenate(shapes[::-1])
        self.n_uniforms = (N_RIVALS + 1) * d
        width = padded(self.width)
        self.packed, self.bases = self._zeros(width * width), self._zeros(4 * width * width)
        self.vectors = self._zeros(4 * width * width + padded(largest))
        self.matrix = self._zeros(padded(largest) ** 2)
        self.rotated[0] = self._zeros(max([len(each.parents) for each in forward]) * self.width)
        self.rotated[1] = self._zeros(max([len(each.parents) for each in backward]) * self.width)
        self.work = self._zeros(max(work, 3 * (longest + 16) * width, (N_PROBES + 64) * width))

    cdef _attach(self, Core *core, levels, forward, backward):
        """Return the number of samples of each level."""
        order, _, starts = sort_by_key(levels.astype(np.int32), core.n)
        counts = starts[1:] - starts[:core.n]
        core.order, core.starts = <int32_t *>self._keep(order), <Py_ssize_t *>self._keep(starts)
        core.left_rows = <int32_t *>self._keep(forward.before[order])
        core.right_rows = <int32_t *>self._keep(backward.before[order])
        core.n_left_rows, core.n_right_rows = forward.n_parents, backward.n_parents
        core.most_for_dual = max(16, core.left * core.right // 5)
        core.has_scans = counts.max() > core.most_for_dual
        return counts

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

    cdef void _errors(
        self, const Core *core, Py_ssize_t j, const double *entries, double *out
    ) noexcept nogil:
        """Those of a level's samples, times the roots of their precisions."""
        cdef Py_ssize_t first = core.starts[j], count = core.starts[j + 1] - first, i, b
        cdef const double *row
        cdef double error
        self._pack(core, entries, False)
        self.rows.advance(
            core.rightwards.source, core.left_rows + first, count, self.packed, core.left, self.work
        )
        for i in range(count):
            error = self.values[core.order[first + i]]
            row = core.leftwards.source + <Py_ssize_t>core.right_rows[first + i] * self.width
            for b in range(core.right):
                error -= self.work[i * self.width + b] * row[b]
            out[i] = error * self.roots[core.order[first + i]]

    cdef void _draw_whole(
        self, const Core *core, Py_ssize_t j, double *mean, double own, double *entries
    ) noexcept nogil:
        cdef Py_ssize_t first = core.starts[j], i
        cdef int count = core.starts[j + 1] - first, n_left = core.left, n_right = core.right, a, b
        cdef int size = n_left * n_right, stride = padded(count)
        cdef double *left_scales = self.vectors + padded(size)
        cdef double *right_scales = left_scales + n_left
        cdef double *errors = right_scales + n_right
        cdef double *left = self.work
        cdef double *right = left + stride * n_left
        cdef const double *row
        cdef double root, one = 1.0, zero = 0.0
        for a in range(n_left):
            left_scales[a] = 1 / sqrt(own * core.u[a])
        for b in range(n_right):
            right_scales[b] = 1 / sqrt(core.v[b])
        for a in range(n_left):
            for b in range(n_right):
                i = a * n_right + b
                mean[i] += self.normals[i] * left_scales[a] * right_scales[b]
        self._errors(core, j, mean, errors)
        memset(left, 0, stride * (n_left + n_right) * sizeof(double))
        for i in range(count):
            root = self.roots[core.order[first + i]]
            errors[i] += self.normals[size + i]
            row = core.rightwards.source + <Py_ssize_t>core.left_rows[first + i] * self.width
            for a in range(n_left):
                left[a * stride + i] = root * row[a] * left_scales[a]
            row = core.leftwards.source + <Py_ssize_t>core.right_rows[first + i] * self.width
            for b in range(n_right):
                right[b * stride + i] = row[b] * right_scales[b]
        self.normals += size + count
        self.kernels.dual_matrix(left, n_left, right, n_right, count, stride, self.matrix)
        # Should round-off swamp the prior, staying put is a valid move of the chain.
        if self.kernels.cholesky(self.matrix, count, stride, 0.0):
            return
        self.kernels.solve_lower(self.matrix, count, stride, errors)
        self.kernels.solve_upper(self.matrix, count, stride, errors)
        for i in range(count):
            self.errors[core.order[first + i]] = errors[i] - self.normals[i - count]
        for a in range(n_left):
            for i in range(count):
                left[a * stride + i] *= errors[i]
        stride = max(stride, 1)
        dgemm(
            "T", "N", &n_right, &n_left, &count, &one, right, &stride, left, &stride, &zero,
            entries, &n_right,
        )
        for a in range(n_left):
            for b in range(n_right):
                i = a * n_right + b
                entries[i] = mean[i] + entries[i] * left_scales[a] * right_scales[b]

    cdef void _rotate(self, const Core *core, int side) noexcept nogil:
        """Set one side's basis and its inverse's transpose, and express that table in it."""
        cdef int rank = core.right if side else core.left, width = self.width, failed, a, b
        cdef int n_probes = min(<Py_ssize_t>N_PROBES, self.n_samples), room = 64 * width
        cdef int n_rows = core.n_right_rows if side else core.n_left_rows
        cdef const double *table = core.leftwards.source if side else core.rightwards.source
        cdef const int32_t *rows = core.right_rows if side else core.left_rows
        cdef const double *precisions = core.v if side else core.u
        cdef double *basis = self.bases + 2 * side * width * width
        cdef double *inverse = basis + width * width
        cdef double *roots = self.vectors + width
        cdef double one = 1.0, zero = 0.0
        cdef Py_ssize_t i, row
        for a in range(rank):
            roots[a] = 1 / sqrt(precisions[a])
        for i in range(n_probes):
            row = rows[i * self.n_samples // n_probes]
            for a in range(rank):
                self.work[i * rank + a] = table[row * width + a] * roots[a]
        dsyrk("L", "N", &rank, &n_probes, &one, self.work, &rank, &zero, basis, &rank)
        dsyev("V", "L", &rank, basis, &rank, self.vectors, self.work, &room, &failed)
        for b in range(rank):
            for a in range(rank):
                i = b * rank + a
                if failed:
                    basis[i] = a == b
                inverse[i], basis[i] = basis[i] / roots[a], basis[i] * roots[a]
        dgemm(
            "T", "N", &rank, &n_rows, &rank, &one, basis, &rank, <double *>table, &width, &zero,
            self.rotated[side], &width,
        )

    cdef void _draw_by_entry(
        self, const Core *core, Py_ssize_t j, double *mean, double own, double *entries
    ) noexcept nogil:
        cdef Py_ssize_t first = core.starts[j], count = core.starts[j + 1] - first, i
        cdef Py_ssize_t stride = (count + 15) // 16 * 16, area = self.width * self.width
        cdef int n_left = core.left, n_right = core.right, size = n_left * n_right
        cdef double *half = self.vectors + size
        cdef double *z = half + size
        cdef float *errors = <float *>self.work
        cdef float *left = errors + stride
        cdef float *right = left + stride * n_left
        cdef float *roots = right + stride * n_right
        memset(errors + stride - 16, 0, 16 * sizeof(float))
        for i in range(count):
            errors[i] = <float>self.errors[core.order[first + i]]
            roots[i] = <float>self.roots[core.order[first + i]]
        self.kernels.as_columns(
            self.rotated[0], self.width, n_left, core.left_rows + first, roots, count, stride, left
        )
        self.kernels.as_columns(
            self.rotated[1], self.width, n_right, core.right_rows + first, NULL, count, stride,
            right,
        )
        for i in range(size):
            entries[i] -= mean[i]
        _sandwich(
            self.bases + area, entries, self.bases + 3 * area, n_left, n_right, False, half, z
        )
        self.kernels.scan(
            left, n_left, right, n_right, stride, errors, z, own, OVERSHOOT, self.normals
        )
        self.normals += size
        for i in range(count):
            self.errors[core.order[first + i]] = errors[i]
        _sandwich(self.bases, z, self.bases + 2 * area, n_left, n_right, True, half, entries)
        for i in range(size):
            entries[i] += mean[i]

    cdef void _draw_slices(self, const Core *core) noexcept nogil:
        cdef int size = core.left * core.right, n = core.n, step = 1
        cdef Py_ssize_t j
        cdef double *mean = self.vectors
        cdef double own = 1.0, one = 1.0, factor
        if core.has_scans:
            self._rotate(core, 0)
            self._rotate(core, 1)
        for j in range(n):
            memset(mean, 0, size * sizeof(double))
            if core.coupling:
                # The mean given all other slices.
                own, core.coupling[j * (n + 1)] = core.coupling[j * (n + 1)], 0.0
                factor = -1 / own
                dgemv(
                    "N", &size, &n, &factor, core.deviations, &size, core.coupling + j * n, &step,
                    &one, mean, &step,
                )
                core.coupling[j * (n + 1)] = own
            if core.starts[j + 1] - core.starts[j] <= core.most_for_dual:
                self._draw_whole(core, j, mean, own, core.deviations + j * size)
            else:
                self._draw_by_entry(core, j, mean, own, core.deviations + j * size)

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

    cdef inline double _value(self, Py_ssize_t i, bint forward) noexcept nogil:
        """The train at a sample, from the last table of a sweep."""
        cdef Step *last = &self.cores[self.d - 1].rightwards if forward else &self.cores.leftwards
        return last.target[<Py_ssize_t>self.ends[forward][i] * self.width]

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
        self.values = &values[0]
        self.normals, self.gammas = &normals[0], &gammas[0]
        with nogil:
            # A sweep the other way has left the tables ahead up to date.
            for step in range(self.d if self.current != (not forward) else 0):
                self._advance(self.cores + (self.d - 1 - step if forward else step), not forward)
            for i in range(self.n_samples):
                self.roots[i] = sqrt(precisions[i])
                self.errors[i] = self.roots[i] * (values[i] - self._value(i, not forward))
            for step in range(self.d):
                k = step if forward else self.d - 1 - step
                core = self.cores + k
                self._draw_slices(core)
                self._draw_scales(core)
                if core.coupling:
                    self._draw_coupling(core, self.option + k, &uniforms[k * (N_RIVALS + 1)])
                self._advance(core, forward)
            self.current = forward
            for i in range(self.n_samples):
                fitted[i] = self._value(i, forward)
        return result
