"""A Gibbs chain's memory, and its sweep over the cores. ``_bayesian/gibbs.py`` has the model."""

cimport cython
from libc.math cimport sqrt
from libc.stdint cimport int32_t

from sktt._kernels.dispatch cimport active_path, aligned_zeros, n_pairs, padded, row_kernels
from sktt._kernels.gibbs_prior cimport draw_coupling, draw_scales
from sktt._kernels.gibbs_slices cimport advance, draw_slices
from sktt._kernels.gibbs_state cimport N_PROBES, N_RIVALS, Core, Step, Workspace

import numpy as np

from sktt._kernels import tree
from sktt._kernels.indices import sort_by_key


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
    cdef int d, current
    cdef const int32_t *ends[2]
    cdef int32_t *option
    cdef Workspace w

    @property
    def rank_precisions(self):
        return self.scales

    @property
    def kernel_choices(self):
        return self.options

    cdef void *_keep(self, array) except NULL:
        self.kept.append(array.ravel().view(np.uint8))
        cdef const unsigned char[::1] view = self.kept[len(self.kept) - 1]
        return <void *>&view[0]

    cdef double *_zeros(self, Py_ssize_t size) except NULL:
        return <double *>self._keep(aligned_zeros(size + 8))

    cdef Step _step(self, step, const double *source) except *:
        return Step(
            <int32_t *>self._keep(step.parents), <Py_ssize_t *>self._keep(step.starts), source,
            self._zeros(len(step.parents) * self.w.width),
        )

    def __init__(self, indices, shape, ranks, base_kernels, hyperparameters, deviations):
        bonds, priors, hyper = ranks, base_kernels, hyperparameters
        cdef int k, d = len(shape)
        cdef Core *core
        sizes = [n * left * right for n, left, right in zip(shape, bonds, bonds[1:])]
        if not len(indices) or (indices < 0).any() or (indices >= shape).any():
            raise ValueError("An index lies outside the train's shape.")
        self.kept, self.d, self.w.n_samples, self.current = [], d, len(indices), -1
        self.w.kernels, self.w.rows = active_path(), row_kernels(max(bonds))
        self.w.width, self.w.rate, self.w.confidence = self.w.rows.width, hyper[1], hyper[2]
        self.deviations = np.array(deviations, float).reshape(sum(sizes))
        self.scales = np.full(2 * sum(bonds) - 2, 3.0)
        self.options = np.array([len(each[0]) // 2 if each else 0 for each in priors], np.int32)
        self.option = <int32_t *>self._keep(self.options)
        self.cores = <Core *>self._zeros(d * sizeof(Core) // 8)
        cdef double *one = self._zeros(self.w.width)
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
        self.w.roots, self.w.errors = self._zeros(self.w.n_samples), self._zeros(self.w.n_samples)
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
        width = padded(self.w.width)
        self.w.packed, self.w.bases = self._zeros(width * width), self._zeros(4 * width * width)
        self.w.vectors = self._zeros(4 * width * width + padded(largest))
        self.w.matrix = self._zeros(padded(largest) ** 2)
        for k, steps in enumerate((forward, backward)):
            self.w.rotated[k] = self._zeros(max([len(s.parents) for s in steps]) * self.w.width)
        self.w.work = self._zeros(max(work, 3 * (longest + 16) * width, (N_PROBES + 64) * width))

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

    cdef inline double _value(self, Py_ssize_t i, bint forward) noexcept nogil:
        """The train at a sample, from the last table of a sweep."""
        cdef Step *last = &self.cores[self.d - 1].rightwards if forward else &self.cores.leftwards
        return last.target[<Py_ssize_t>self.ends[forward][i] * self.w.width]

    def sweep(
        self, bint forward, const double[::1] values, const double[::1] precisions,
        const double[::1] normals, const double[::1] gammas, const double[::1] uniforms,
    ):
        """Redraw everything, and return the train's values at the samples.

        `gammas` have the shapes ``gamma_shapes[not forward]``.
        """
        lengths = [len(values), len(precisions), len(normals), len(gammas), len(uniforms)]
        if lengths != [self.w.n_samples] * 2 + [
            self.n_normals, len(self.gamma_shapes[0]), self.n_uniforms
        ]:
            raise ValueError(f"The arrays of a sweep cannot have the lengths {lengths}.")
        result = np.empty(self.w.n_samples)
        cdef double[::1] fitted = result
        cdef Core *core
        cdef Py_ssize_t i
        cdef int step, k
        self.w.values = &values[0]
        self.w.normals, self.w.gammas = &normals[0], &gammas[0]
        with nogil:
            # A sweep the other way has left the tables ahead up to date.
            for step in range(self.d if self.current != (not forward) else 0):
                advance(&self.w, self.cores + (self.d - 1 - step if forward else step), not forward)
            for i in range(self.w.n_samples):
                self.w.roots[i] = sqrt(precisions[i])
                self.w.errors[i] = self.w.roots[i] * (values[i] - self._value(i, not forward))
            for step in range(self.d):
                k = step if forward else self.d - 1 - step
                core = self.cores + k
                draw_slices(&self.w, core)
                draw_scales(&self.w, core)
                if core.coupling:
                    draw_coupling(&self.w, core, self.option + k, &uniforms[k * (N_RIVALS + 1)])
                advance(&self.w, core, forward)
            self.current = forward
            for i in range(self.w.n_samples):
                fitted[i] = self._value(i, forward)
        return result
