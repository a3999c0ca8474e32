"""The state of a Gibbs chain over the cores of a train, and one sweep of it.

The model
---------
Slice j of a core is the identity, ``np.eye(left rank, right rank)``, plus a *deviation* W[j]. So a
slice without a deviation passes the samples' products on, as far as the ranks allow. Across the
levels, each entry of the deviations is normal:

    W[:, a, b]  ~  Normal(0, inv(C) / (u[a] v[b])).

The *rank precisions* u and v belong to the rows and the columns of the core's slices, and have a
Gamma prior. The *coupling* C says which levels act alike. Its inverse has a prior around a *base
kernel*, which is any of a short list with equal probability. A core without base kernels has
independent slices, so its C is the identity. Each sample's value is normal around the train, with a
precision that the caller gives. ``sktt._bayesian`` chooses the priors, draws the noise and runs the
chain. Its ``level_prior.py`` has the base kernels, from unordered levels to a smooth response.

A sweep
-------
A sweep visits the cores forwards or backwards. For each it draws the slices one after another
(``gibbs_slices.pyx``), and then u, v, the base kernel and C (``gibbs_prior.pyx``). Each is drawn
given everything else, except that C is integrated out for the base kernel. The sweep then
multiplies the samples' products through the new core (``gibbs_products.pxd``), for the next one.
All of it runs on the calling thread without the GIL, so several chains can run side by side.

The sweep has no random generator. The caller draws all random numbers beforehand, and
`GibbsState` says how many there must be.
"""

cimport cython
from libc.math cimport sqrt
from libc.stdint cimport int32_t

from sktt._kernels.dispatch cimport active_path, aligned_zeros, row_kernels
from sktt._kernels.gibbs_prior cimport UNIFORMS_PER_CORE, PriorSampler
from sktt._kernels.gibbs_products cimport BACKWARD, FORWARD, SweepDirection, multiply_through
from sktt._kernels.gibbs_slices cimport DualSampler, EntrywiseSampler
from sktt._kernels.gibbs_structs cimport (
    CoreSide,
    GibbsCore,
    LevelSamples,
    SlicePrior,
    Sweep,
    deviation_of,
    samples_of,
    slice_size,
)

import numpy as np

from sktt._kernels.indices import sort_by_key
from sktt._kernels.prefix_tree import prefix_steps

cdef enum:
    # The dual form is exact, but its cost is cubic in the number of a slice's samples. It is used
    # for up to this many samples, ...
    MIN_SAMPLE_LIMIT_FOR_DUAL = 16
    # ... or for more, as long as the slice has this many entries per sample. Both are empirical.
    MIN_ENTRIES_PER_SAMPLE_FOR_DUAL = 5

# A chain starts with every u and v at this value. With independent slices, the prior of an entry of
# a deviation then has the standard deviation 1 / 3.
cdef double INITIAL_RANK_PRECISION = 3.0


@cython.final
cdef class GibbsState:
    """The present draw of one chain, for fixed indices of the samples.

    Parameters
    ----------
    indices : integer array of shape (n_samples, d)
        The level of each sample in each core. They are checked against `shape`.
    shape : sequence of d ints
    ranks : sequence of d + 1 ints
    base_kernels : sequence of d items
        None for a core with independent slices. Otherwise its base kernels, of shape (n_kernels,
        n_levels, n_levels), and their log determinants, of shape (n_kernels,).
    hyperparameters : three floats
        The shape and the rate of the prior on u and v, and the confidence in the base kernel.
    deviations : array
        The first deviations of all cores in a row, each of shape (n_levels, left rank, right rank).

    Attributes
    ----------
    deviations : array of shape (n_entries,)
        The present deviations, laid out like the first. A sweep changes this and the next three in
        place.
    rank_precisions : array
        The u and then the v of each core, in a row.
    kernel_choices : int32 array of shape (d,)
        The number of each core's base kernel, or 0 if it has none.
    couplings : list of d items
        Each core's C, or None if its slices are independent.
    n_normals, n_uniforms : int
        How many standard normal numbers a sweep needs, and how many uniform ones in [0, 1).
    gamma_shapes : pair of arrays
        The shapes of the Gamma numbers of rate 1 that a forward and a backward sweep need.
    """

    cdef readonly object deviations
    cdef readonly object rank_precisions
    cdef readonly object kernel_choices
    cdef readonly list couplings
    cdef readonly Py_ssize_t n_normals
    cdef readonly Py_ssize_t n_uniforms
    cdef readonly tuple gamma_shapes

    cdef int d
    cdef GibbsCore *cores
    cdef Sweep shared
    # Multiplied through all cores, a product is the train's value. These are each sample's row in
    # that last table, forwards and backwards.
    cdef const int32_t *final_left_rows
    cdef const int32_t *final_right_rows
    # The arrays that all these point into.
    cdef list owners

    # A sweep leaves the products behind it up to date, and outdates those that were ahead of it.
    cdef bint has_left_products
    cdef bint has_right_products

    cdef DualSampler dual_sampler
    cdef EntrywiseSampler entrywise_sampler
    cdef PriorSampler prior_sampler

    def __init__(self, indices, shape, ranks, base_kernels, hyperparameters, deviations):
        if len(indices) == 0 or (indices < 0).any() or (indices >= shape).any():
            raise ValueError("An index lies outside the train's shape.")
        self.d = len(shape)
        self.owners = []
        self._allocate_shared(len(indices), max(ranks))
        self._allocate_cores(shape, ranks, deviations)
        self._start_couplings(base_kernels)
        self._arrange_samples(indices, shape)
        self._make_samplers(hyperparameters, max(ranks))
        self._count_random_numbers()

    # Setting up

    cdef void *_keep(self, array) except NULL:
        """Return the address of a non-empty array, which then lives as long as this object.

        An array that is not C-contiguous is copied.
        """
        as_bytes = array.ravel().view(np.uint8)
        self.owners.append(as_bytes)
        cdef const unsigned char[::1] view = as_bytes
        return <void *>&view[0]

    cdef double *_keep_zeros(self, Py_ssize_t size) except NULL:
        """Return `size` zeros that start on a cache line, and live as long as this object."""
        return <double *>self._keep(aligned_zeros(size))

    cdef _allocate_shared(self, Py_ssize_t n_samples, int max_rank):
        """Fill in `shared`, except for the arrays that the caller passes to each sweep."""
        self.shared.path = active_path()
        self.shared.kernels = row_kernels(max_rank)
        self.shared.width = self.shared.kernels.width
        self.shared.padded_slice = self._keep_zeros(max_rank * self.shared.width)
        self.shared.n_samples = n_samples
        self.shared.root_precisions = self._keep_zeros(n_samples)
        self.shared.residuals = self._keep_zeros(n_samples)

    cdef _allocate_cores(self, shape, ranks, deviations):
        """Make `cores`, and give each its shape and its part of the deviations and precisions."""
        core_shapes = list(zip(shape, ranks, ranks[1:]))
        n_entries = sum([n_levels * left * right for n_levels, left, right in core_shapes])
        n_precisions = sum([left + right for _, left, right in core_shapes])
        self.deviations = np.array(deviations, float).reshape(n_entries)
        self.rank_precisions = np.full(n_precisions, INITIAL_RANK_PRECISION)
        self.cores = <GibbsCore *>self._keep(np.zeros(self.d * sizeof(GibbsCore), np.uint8))

        cdef double *next_deviation = <double *>self._keep(self.deviations)
        cdef double *next_precision = <double *>self._keep(self.rank_precisions)
        cdef GibbsCore *core
        cdef int k
        for k in range(self.d):
            core = &self.cores[k]
            core.n_levels, core.left.rank, core.right.rank = core_shapes[k]
            core.deviations = next_deviation
            next_deviation += <Py_ssize_t>core.n_levels * slice_size(core)
            core.left.precisions = next_precision
            core.right.precisions = next_precision + core.left.rank
            next_precision += core.left.rank + core.right.rank

    cdef _start_couplings(self, base_kernels):
        """Give each core that has base kernels the middle one, and its inverse as the coupling.

        The model does not favour that kernel. It is only a start, which each sweep redraws.
        """
        self.kernel_choices = np.zeros(self.d, np.int32)
        self.couplings = [None] * self.d
        cdef int32_t *choices = <int32_t *>self._keep(self.kernel_choices)
        cdef GibbsCore *core
        cdef int k
        for k in range(self.d):
            if base_kernels[k] is None:
                continue
            kernels, log_determinants = base_kernels[k]
            core = &self.cores[k]
            core.n_kernels = len(kernels)
            # Reshaping checks the sizes, on which the pointers rely.
            kernels = kernels.reshape(core.n_kernels, core.n_levels, core.n_levels)
            core.base_kernels = <double *>self._keep(kernels)
            core.log_determinants = <double *>self._keep(log_determinants.reshape(core.n_kernels))

            choices[k] = core.n_kernels // 2
            core.kernel_choice = &choices[k]
            self.couplings[k] = np.ascontiguousarray(np.linalg.inv(kernels[choices[k]]))
            core.coupling = <double *>self._keep(self.couplings[k])

    cdef _arrange_samples(self, indices, shape):
        """Sort the samples by level for each core, and make the tables on both sides of it."""
        cdef int d = self.d
        cdef int k
        orders = [self._sort_samples(&self.cores[k], indices[:, k]) for k in range(d)]

        # At each end of the train, the product of no slices at all is the number 1.
        cdef double *empty_product = self._keep_zeros(self.shared.width)
        empty_product[0] = 1.0

        # Each core's child table is the table of the next one in that direction.
        left_steps = prefix_steps(indices, shape)
        cdef const double *table = empty_product
        for k in range(d):
            self._set_up_side(&self.cores[k].left, table, left_steps[k], orders[k])
            table = self.cores[k].left.child_table
        self.final_left_rows = <int32_t *>self._keep(left_steps[d - 1].sample_children)

        right_steps = prefix_steps(indices[:, ::-1], shape[::-1])[::-1]
        table = empty_product
        for k in reversed(range(d)):
            self._set_up_side(&self.cores[k].right, table, right_steps[k], orders[k])
            table = self.cores[k].right.child_table
        self.final_right_rows = <int32_t *>self._keep(right_steps[0].sample_children)

    cdef _sort_samples(self, GibbsCore *core, levels):
        """Tell `core` the samples of each level, and return the samples' numbers in that order."""
        order, _, starts = sort_by_key(levels.astype(np.int32), core.n_levels)
        core.samples_by_level = <int32_t *>self._keep(order)
        core.level_starts = <Py_ssize_t *>self._keep(starts)

        core.max_samples_for_dual = max(
            <int>MIN_SAMPLE_LIMIT_FOR_DUAL, slice_size(core) // MIN_ENTRIES_PER_SAMPLE_FOR_DUAL
        )
        cdef Py_ssize_t level
        for level in range(core.n_levels):
            if not _suits_dual_form(core, level):
                core.has_entrywise_slices = True
        return order

    cdef _set_up_side(self, CoreSide *side, const double *table, step, order):
        """Tie a side to its `table` and its `PrefixStep`, and make room for its child table.

        `order` has the samples sorted by their level in the core.
        """
        side.table = table
        side.n_rows = step.n_parents
        side.sample_rows = <int32_t *>self._keep(step.sample_parents[order])
        side.child_table = self._keep_zeros(len(step.parents) * self.shared.width)
        side.parent_rows = <int32_t *>self._keep(step.parents)
        side.child_starts = <Py_ssize_t *>self._keep(step.level_starts)

    cdef _make_samplers(self, hyperparameters, int max_rank):
        """Make the three samplers, with room for the largest case that each will meet."""
        cdef Py_ssize_t max_dual_samples = 0
        cdef Py_ssize_t max_entrywise_samples = 0
        cdef Py_ssize_t max_table_rows = 0
        cdef Py_ssize_t max_coupled_levels = 0
        cdef const GibbsCore *core
        cdef Py_ssize_t k, level, count
        for k in range(self.d):
            core = &self.cores[k]
            max_table_rows = max(max_table_rows, core.left.n_rows, core.right.n_rows)
            if core.coupling != NULL:
                max_coupled_levels = max(max_coupled_levels, core.n_levels)
            for level in range(core.n_levels):
                count = samples_of(core, level).count
                if _suits_dual_form(core, level):
                    max_dual_samples = max(max_dual_samples, count)
                else:
                    max_entrywise_samples = max(max_entrywise_samples, count)

        width = self.shared.width
        self.dual_sampler = DualSampler(max_rank, width, max_dual_samples)
        self.entrywise_sampler = EntrywiseSampler(
            max_rank, width, max_entrywise_samples, max_table_rows
        )
        self.prior_sampler = PriorSampler(hyperparameters, max_rank, max_coupled_levels)

    cdef _count_random_numbers(self):
        """Set `n_normals`, `n_uniforms` and `gamma_shapes` to what the samplers use in a sweep."""
        self.n_uniforms = UNIFORMS_PER_CORE * self.d
        self.n_normals = self.deviations.size
        shapes_by_core = []
        cdef const GibbsCore *core
        cdef Py_ssize_t k, level
        for k in range(self.d):
            core = &self.cores[k]
            for level in range(core.n_levels):
                if _suits_dual_form(core, level):
                    self.n_normals += samples_of(core, level).count
            self.n_normals += self.prior_sampler.count_normals(core)
            shapes_by_core.append(self.prior_sampler.gamma_shapes(core))
        self.gamma_shapes = np.concatenate(shapes_by_core), np.concatenate(shapes_by_core[::-1])

    # Sweeping

    def sweep(
        self, bint forward, const double[::1] values, const double[::1] precisions,
        const double[::1] normals, const double[::1] gammas, const double[::1] uniforms,
    ):
        """Redraw all cores with their priors, and return the new train's values at the samples.

        `values` and their `precisions` have the shape (n_samples,). The other three are the random
        numbers that `n_normals`, `gamma_shapes` and `n_uniforms` ask for. Sweeps are fastest if
        their directions alternate.
        """
        cdef Py_ssize_t n_samples = self.shared.n_samples
        n_gammas = len(self.gamma_shapes[0])
        lengths = [len(values), len(precisions), len(normals), len(gammas), len(uniforms)]
        if lengths != [n_samples, n_samples, self.n_normals, n_gammas, self.n_uniforms]:
            raise ValueError(f"The arrays of a sweep cannot have the lengths {lengths}.")
        self.shared.values = &values[0]
        self.shared.normals = &normals[0]
        self.shared.gammas = &gammas[0]
        result = np.empty(n_samples)
        cdef double[::1] fitted = result

        cdef SweepDirection direction = FORWARD if forward else BACKWARD
        cdef SweepDirection opposite = BACKWARD if forward else FORWARD
        cdef int step, k
        with nogil:
            # 1. Get the products that lie ahead of the sweep, and from them the residuals.
            self._ensure_products(opposite)
            self._write_train_values(opposite, &fitted[0])
            self._set_residuals(&precisions[0], &fitted[0])

            # 2. Redraw each core, and multiply the products behind the sweep through it.
            for step in range(self.d):
                k = self._core_at_step(step, direction)
                self._draw_core(&self.cores[k], &uniforms[k * UNIFORMS_PER_CORE])
                multiply_through(&self.shared, &self.cores[k], direction)
            self.has_left_products = direction == FORWARD
            self.has_right_products = direction == BACKWARD

            self._write_train_values(direction, &fitted[0])
        return result

    cdef inline int _core_at_step(self, int step, SweepDirection direction) noexcept nogil:
        return step if direction == FORWARD else self.d - 1 - step

    cdef void _ensure_products(self, SweepDirection direction) noexcept nogil:
        """Multiply through all cores in `direction`, unless the latest sweep has just done so."""
        cdef bint are_up_to_date = (
            self.has_left_products if direction == FORWARD else self.has_right_products
        )
        if are_up_to_date:
            return
        cdef int step, k
        for step in range(self.d):
            k = self._core_at_step(step, direction)
            multiply_through(&self.shared, &self.cores[k], direction)

    cdef void _write_train_values(self, SweepDirection direction, double *out) noexcept nogil:
        """Write the train's value at each sample, from the last table of a pass in `direction`."""
        cdef const double *table
        cdef const int32_t *rows
        if direction == FORWARD:
            table = self.cores[self.d - 1].left.child_table
            rows = self.final_left_rows
        else:
            table = self.cores[0].right.child_table
            rows = self.final_right_rows

        cdef Py_ssize_t width = self.shared.width
        cdef Py_ssize_t i
        for i in range(self.shared.n_samples):
            out[i] = table[rows[i] * width]

    cdef void _set_residuals(self, const double *precisions, const double *fitted) noexcept nogil:
        """Set the sweep's `root_precisions`, and its `residuals` for a train with these values."""
        cdef Sweep *sweep = &self.shared
        cdef Py_ssize_t i
        for i in range(sweep.n_samples):
            sweep.root_precisions[i] = sqrt(precisions[i])
            sweep.residuals[i] = sweep.root_precisions[i] * (sweep.values[i] - fitted[i])

    cdef void _draw_core(self, const GibbsCore *core, const double *uniforms) noexcept nogil:
        """Redraw each slice of a core, and then the core's prior, with its own `uniforms`."""
        cdef Sweep *sweep = &self.shared
        if core.has_entrywise_slices:
            self.entrywise_sampler.set_up(sweep, core)

        cdef LevelSamples samples
        cdef SlicePrior prior
        cdef double *deviation
        cdef Py_ssize_t level
        for level in range(core.n_levels):
            samples = samples_of(core, level)
            prior = self.prior_sampler.slice_prior(core, level)
            deviation = deviation_of(core, level)
            if _suits_dual_form(core, level):
                self.dual_sampler.draw(sweep, core, &samples, prior, deviation)
            else:
                self.entrywise_sampler.draw(sweep, core, &samples, prior, deviation)

        self.prior_sampler.draw_rank_precisions(sweep, core)
        if core.coupling != NULL:
            self.prior_sampler.draw_coupling(sweep, core, uniforms)


cdef inline bint _suits_dual_form(const GibbsCore *core, Py_ssize_t level) noexcept nogil:
    """Return whether the slice of this level has few enough samples to be drawn whole."""
    cdef Py_ssize_t n_samples = core.level_starts[level + 1] - core.level_starts[level]
    return n_samples <= core.max_samples_for_dual
