"""The two ways to draw one slice of a Gibbs chain, given its prior and all other cores.

With l and r a sample's left and right product, the train's value there is ``l @ (I + W) @ r``. That
is linear in the slice's deviation W, whose prior is normal, so its posterior is normal too. But
to form and factorise that posterior's precision would take rank**4 operations per sample and
rank**6 per slice. Both samplers avoid this:

- `DualSampler` draws the whole slice exactly, through a matrix with a row and a column per sample.
  It is for slices with few samples.
- `EntrywiseSampler` redraws one entry after another, at rank**2 operations per sample. It is for
  all other slices.

Each changes the deviation in place, and updates the sweep's residuals of the slice's samples.
Matrices are row-major. The structs are described in ``gibbs_structs.pxd``, and the fields of the
classes in ``gibbs_slices.pxd``.
"""

from libc.math cimport sqrt
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dsyrk
from scipy.linalg.cython_lapack cimport dsyev

from sktt._kernels.dispatch cimport aligned_floats, aligned_zeros, padded
from sktt._kernels.gibbs_products cimport FORWARD, pad_slice
from sktt._kernels.gibbs_structs cimport (
    CoreSide,
    GibbsCore,
    LevelSamples,
    SlicePrior,
    Sweep,
    slice_size,
    take_normals,
)
from sktt._kernels.row_major_blas cimport MatrixView, matrix, multiply, strided_matrix, transposed

import numpy as np

cdef enum:
    # A rotation is found from at most this many samples, the *probes*. With more, the entries would
    # be a little less correlated, at a higher cost for each core. Any rotation gives a valid chain.
    MAX_PROBES = 192
    # LAPACK's eigensolver gets this much workspace per column, which lets it work in blocks.
    LAPACK_SCRATCH_PER_COLUMN = 64
    # The C++ kernels for entrywise draws take the samples in whole cache lines of this many floats.
    FLOATS_PER_CACHE_LINE = 16
    # `gather_columns` reads each row of a table in groups of this many, so also past the last row.
    DOUBLES_PER_READ = 4

# An entrywise draw is centred on ``mean + OVERSHOOT * (mean - old value)``, and its variance is
# multiplied by ``1 - OVERSHOOT**2``. Such over-relaxation (Adler 1981) keeps the posterior, and
# helps the chain along directions in which entries are correlated. 0 is the usual Gibbs step, and
# near 1 little that is random would be added.
cdef double OVERSHOOT = 0.5


cdef class DualSampler:
    """Draws a whole slice, by correcting a draw from its prior.

    This is the method of Bhattacharya, Chakraborty and Mallick (2016). Let the columns of L and R
    be the samples' left and right products, times the prior's standard deviations on that side. L
    also includes the roots of the samples' precisions. Under the prior, the samples' weighted
    values then have the covariance ``K = (L.T @ L) * (R.T @ R)``, where * is entrywise. With W0 a
    draw from the prior, e the residuals under W0, and z standard normal,

        c = inv(K + I) @ (e + z),        W = W0 + (prior stds) * (L @ diag(c) @ R.T)

    is a draw from the posterior. The residuals under W are ``e - K @ c``, which is ``c - z``.

    It has room for slices of up to `max_samples` samples, in rows of `width` doubles.
    """

    def __init__(self, int max_rank, int width, Py_ssize_t max_samples):
        # Even if no slice has a sample, each array needs an address.
        cdef Py_ssize_t max_stride = padded(max(max_samples, 1))
        self.left_stds = np.empty(max_rank)
        self.right_stds = np.empty(max_rank)
        self.prior_draw = np.empty(max_rank * max_rank)
        self.products = aligned_zeros(max_stride * width)
        self.left_columns = aligned_zeros(max_rank * max_stride)
        self.right_columns = aligned_zeros(max_rank * max_stride)
        self.dual_matrix = aligned_zeros(max_stride * max_stride)
        self.dual_vector = aligned_zeros(max_stride)

    cdef void draw(
        self, Sweep *sweep, const GibbsCore *core, const LevelSamples *samples, SlicePrior prior,
        double *deviation,
    ) noexcept nogil:
        """Redraw the `deviation` of one slice, using a normal number per entry and per sample."""
        cdef int n_samples = samples.count
        cdef int stride = padded(n_samples)
        cdef double *dual_matrix = &self.dual_matrix[0]
        cdef double *dual_vector = &self.dual_vector[0]
        cdef Py_ssize_t i

        # 1. Draw W0 and z, and form e + z.
        self._draw_from_prior(sweep, core, prior)
        self._write_prior_residuals(sweep, core, samples, dual_vector)
        cdef const double *noise = take_normals(sweep, n_samples)
        for i in range(n_samples):
            dual_vector[i] += noise[i]

        # 2. Solve for c.
        self._gather_columns(sweep, core, samples)
        sweep.path.dual_matrix(
            &self.left_columns[0], core.left.rank, &self.right_columns[0], core.right.rank,
            n_samples, stride, dual_matrix,
        )
        cdef bint has_failed = sweep.path.cholesky(dual_matrix, n_samples, stride, 0.0)
        if has_failed:
            return  # Round-off has swamped the prior. Staying put is a valid move of the chain.
        sweep.path.solve_lower(dual_matrix, n_samples, stride, dual_vector)
        sweep.path.solve_upper(dual_matrix, n_samples, stride, dual_vector)

        # 3. Write W and its residuals.
        self._write_corrected_draw(core, n_samples, deviation)
        for i in range(n_samples):
            sweep.residuals[samples.numbers[i]] = dual_vector[i] - noise[i]

    cdef void _draw_from_prior(
        self, Sweep *sweep, const GibbsCore *core, SlicePrior prior
    ) noexcept nogil:
        """Set `left_stds` and `right_stds` to those of `prior`, and draw `prior_draw` from it."""
        cdef int left_rank = core.left.rank
        cdef int right_rank = core.right.rank
        cdef double *left_stds = &self.left_stds[0]
        cdef double *right_stds = &self.right_stds[0]
        cdef double *prior_draw = &self.prior_draw[0]
        cdef const double *normals = take_normals(sweep, slice_size(core))
        cdef Py_ssize_t a, b, entry
        for a in range(left_rank):
            left_stds[a] = 1 / sqrt(prior.precision * core.left.precisions[a])
        for b in range(right_rank):
            right_stds[b] = 1 / sqrt(core.right.precisions[b])
        for a in range(left_rank):
            for b in range(right_rank):
                entry = a * right_rank + b
                prior_draw[entry] = (
                    prior.mean[entry] + normals[entry] * left_stds[a] * right_stds[b]
                )

    cdef void _write_prior_residuals(
        self, Sweep *sweep, const GibbsCore *core, const LevelSamples *samples, double *out
    ) noexcept nogil:
        """Write the weighted residuals that the samples would have under `prior_draw`."""
        cdef Py_ssize_t width = sweep.width
        cdef double *products = &self.products[0]
        pad_slice(sweep, core, &self.prior_draw[0], FORWARD)
        sweep.kernels.multiply_rows(
            core.left.table, samples.left_rows, samples.count, sweep.padded_slice, core.left.rank,
            products,
        )

        cdef const double *right_product
        cdef double residual
        cdef Py_ssize_t i, b, sample
        for i in range(samples.count):
            sample = samples.numbers[i]
            right_product = core.right.table + samples.right_rows[i] * width
            residual = sweep.values[sample]
            for b in range(core.right.rank):
                residual -= products[i * width + b] * right_product[b]
            out[i] = residual * sweep.root_precisions[sample]

    cdef void _gather_columns(
        self, const Sweep *sweep, const GibbsCore *core, const LevelSamples *samples
    ) noexcept nogil:
        """Set `left_columns` and `right_columns` to L and R."""
        cdef Py_ssize_t width = sweep.width
        cdef Py_ssize_t stride = padded(samples.count)
        cdef double *left_columns = &self.left_columns[0]
        cdef double *right_columns = &self.right_columns[0]
        memset(left_columns, 0, core.left.rank * stride * sizeof(double))
        memset(right_columns, 0, core.right.rank * stride * sizeof(double))

        cdef const double *left_product
        cdef const double *right_product
        cdef double root_precision
        cdef Py_ssize_t i, a, b
        for i in range(samples.count):
            root_precision = sweep.root_precisions[samples.numbers[i]]
            left_product = core.left.table + samples.left_rows[i] * width
            for a in range(core.left.rank):
                left_columns[a * stride + i] = root_precision * left_product[a] * self.left_stds[a]
            right_product = core.right.table + samples.right_rows[i] * width
            for b in range(core.right.rank):
                right_columns[b * stride + i] = right_product[b] * self.right_stds[b]

    cdef void _write_corrected_draw(
        self, const GibbsCore *core, int n_samples, double *deviation
    ) noexcept nogil:
        """Write W to `deviation`, given c in `dual_vector`. This overwrites `left_columns`."""
        cdef int left_rank = core.left.rank
        cdef int right_rank = core.right.rank
        cdef Py_ssize_t stride = padded(n_samples)
        cdef double *left_columns = &self.left_columns[0]
        cdef const double *coefficients = &self.dual_vector[0]
        cdef Py_ssize_t a, b, i, entry
        for a in range(left_rank):
            for i in range(n_samples):
                left_columns[a * stride + i] *= coefficients[i]

        cdef double *correction = deviation  # It is turned into the deviation in place.
        multiply(
            strided_matrix(left_columns, left_rank, n_samples, stride),
            transposed(strided_matrix(&self.right_columns[0], right_rank, n_samples, stride)),
            matrix(correction, left_rank, right_rank),
        )

        cdef const double *left_stds = &self.left_stds[0]
        cdef const double *right_stds = &self.right_stds[0]
        cdef const double *prior_draw = &self.prior_draw[0]
        for a in range(left_rank):
            for b in range(right_rank):
                entry = a * right_rank + b
                deviation[entry] = (
                    prior_draw[entry] + correction[entry] * left_stds[a] * right_stds[b]
                )


cdef class EntrywiseSampler:
    """Redraws each entry of a slice in turn, given all the others.

    A chain moves slowly through entries that are strongly correlated. So the slice is expressed in
    bases in which they are nearly independent, as the Z of

        W = prior mean + B_left.T @ Z @ B_right.

    On each side, ``B = V @ diag(prior stds)``. The second factor gives all entries of Z the same
    prior variance. The orthogonal V keeps that so, and makes the components of the samples'
    *rotated* products ``B @ l`` or ``B @ r`` uncorrelated. All slices of a core share one V, which
    is found from unweighted samples of all levels, so for any one slice that holds only roughly.

    The passes over the samples are in single precision, whose round-off is far below the scatter of
    a draw. Each sweep computes the residuals afresh, so round-off does not build up in them.

    It has room for slices of up to `max_samples` samples, and for tables of up to `max_table_rows`
    rows of `width` doubles.
    """

    def __init__(self, int max_rank, int width, Py_ssize_t max_samples, Py_ssize_t max_table_rows):
        self.owners = []
        self.left = self._allocate_rotation(max_rank, max_table_rows * width)
        self.right = self._allocate_rotation(max_rank, max_table_rows * width)

        self.stds = np.empty(max_rank)
        self.probes = aligned_zeros(MAX_PROBES * max_rank)
        self.eigenvalues = aligned_zeros(max_rank)
        self.lapack_scratch = aligned_zeros(LAPACK_SCRATCH_PER_COLUMN * width)

        self.rotated_slice = np.empty(max_rank * max_rank)
        self.half_rotated_slice = np.empty(max_rank * max_rank)
        cdef Py_ssize_t max_stride = _padded_floats(max_samples)
        self.residuals = aligned_floats(max_stride)
        self.root_precisions = aligned_floats(max_stride)
        self.left_columns = aligned_floats(max_rank * max_stride)
        self.right_columns = aligned_floats(max_rank * max_stride)

    cdef Rotation _allocate_rotation(self, int max_rank, Py_ssize_t max_table_size) except *:
        """Return a `Rotation` whose arrays live as long as this object."""
        cdef double[::1] basis = aligned_zeros(max_rank * max_rank)
        cdef double[::1] inverse_transpose = aligned_zeros(max_rank * max_rank)
        cdef double[::1] table = aligned_zeros(max_table_size + DOUBLES_PER_READ)
        self.owners += [basis, inverse_transpose, table]
        return Rotation(basis=&basis[0], inverse_transpose=&inverse_transpose[0], table=&table[0])

    # Once for each core

    cdef void set_up(self, const Sweep *sweep, const GibbsCore *core) noexcept nogil:
        """Find the bases for the slices of `core`, whose tables must be up to date."""
        self._find_rotation(sweep, &core.left, self.left)
        self._find_rotation(sweep, &core.right, self.right)

    cdef void _find_rotation(
        self, const Sweep *sweep, const CoreSide *side, Rotation rotation
    ) noexcept nogil:
        """Fill the arrays of `rotation` for one side of a core."""
        cdef int rank = side.rank
        cdef double *stds = &self.stds[0]
        cdef Py_ssize_t a, axis, entry
        for a in range(rank):
            stds[a] = 1 / sqrt(side.precisions[a])

        cdef double *axes = rotation.basis  # V is turned into B in place.
        self._find_principal_axes(sweep, side, axes)
        for axis in range(rank):
            for a in range(rank):
                entry = axis * rank + a
                rotation.inverse_transpose[entry] = axes[entry] / stds[a]
                rotation.basis[entry] = axes[entry] * stds[a]

        multiply(
            strided_matrix(side.table, side.n_rows, rank, sweep.width),
            transposed(matrix(rotation.basis, rank, rank)),
            strided_matrix(rotation.table, side.n_rows, rank, sweep.width),
        )

    cdef void _find_principal_axes(
        self, const Sweep *sweep, const CoreSide *side, double *axes
    ) noexcept nogil:
        """Write V, whose rows are the eigenvectors of ``probes.T @ probes``.

        The probes are the products of evenly spaced samples, times `stds`. If LAPACK fails, V is
        the identity.
        """
        cdef int rank = side.rank
        cdef int n_probes = min(<Py_ssize_t>MAX_PROBES, sweep.n_samples)
        cdef double *probes = &self.probes[0]
        cdef const double *stds = &self.stds[0]
        cdef Py_ssize_t i, a, row
        for i in range(n_probes):
            row = side.sample_rows[i * sweep.n_samples // n_probes]
            for a in range(rank):
                probes[i * rank + a] = side.table[row * sweep.width + a] * stds[a]

        # BLAS and LAPACK see each matrix transposed, so their columns of eigenvectors are our rows.
        cdef double one = 1.0
        cdef double zero = 0.0
        cdef int scratch_size = LAPACK_SCRATCH_PER_COLUMN * sweep.width
        cdef int info
        dsyrk("L", "N", &rank, &n_probes, &one, probes, &rank, &zero, axes, &rank)
        dsyev(
            "V", "L", &rank, axes, &rank, &self.eigenvalues[0],
            &self.lapack_scratch[0], &scratch_size, &info,
        )
        if info != 0:
            memset(axes, 0, rank * rank * sizeof(double))
            for a in range(rank):
                axes[a * rank + a] = 1.0

    # Once for each slice

    cdef void draw(
        self, Sweep *sweep, const GibbsCore *core, const LevelSamples *samples, SlicePrior prior,
        double *deviation,
    ) noexcept nogil:
        """Redraw the `deviation` of one slice, using a normal number per entry.

        `set_up` must have been called for the core.
        """
        cdef int n_entries = slice_size(core)
        cdef Py_ssize_t stride = _padded_floats(samples.count)
        cdef float *residuals = &self.residuals[0]
        cdef Py_ssize_t i

        # 1. Go to the rotated bases, where the prior has the mean 0.
        self._gather_samples(sweep, core, samples, stride)
        for i in range(n_entries):
            deviation[i] -= prior.mean[i]
        self._rotate_slice(core, deviation)

        # 2. Redraw each entry of Z.
        sweep.path.redraw_entries(
            &self.left_columns[0], core.left.rank, &self.right_columns[0], core.right.rank, stride,
            residuals, &self.rotated_slice[0], prior.precision, OVERSHOOT,
            take_normals(sweep, n_entries),
        )

        # 3. Go back.
        self._rotate_slice_back(core, deviation)
        for i in range(n_entries):
            deviation[i] += prior.mean[i]
        for i in range(samples.count):
            sweep.residuals[samples.numbers[i]] = residuals[i]

    cdef void _gather_samples(
        self, const Sweep *sweep, const GibbsCore *core, const LevelSamples *samples,
        Py_ssize_t stride,
    ) noexcept nogil:
        """Copy the samples' residuals and rotated products to the arrays of floats.

        The left products are multiplied by the roots of the precisions, as the residuals have been.
        """
        cdef float *residuals = &self.residuals[0]
        cdef float *root_precisions = &self.root_precisions[0]
        cdef Py_ssize_t i, sample
        # The padding lies within the last cache line, so it is enough to clear that.
        memset(residuals + stride - FLOATS_PER_CACHE_LINE, 0, FLOATS_PER_CACHE_LINE * sizeof(float))
        for i in range(samples.count):
            sample = samples.numbers[i]
            residuals[i] = <float>sweep.residuals[sample]
            root_precisions[i] = <float>sweep.root_precisions[sample]

        sweep.path.gather_columns(
            self.left.table, sweep.width, core.left.rank, samples.left_rows, root_precisions,
            samples.count, stride, &self.left_columns[0],
        )
        sweep.path.gather_columns(
            self.right.table, sweep.width, core.right.rank, samples.right_rows, NULL,
            samples.count, stride, &self.right_columns[0],
        )

    cdef void _rotate_slice(self, const GibbsCore *core, const double *entries) noexcept nogil:
        """Set `rotated_slice` to ``inv(B_left).T @ entries @ inv(B_right)``."""
        cdef int left_rank = core.left.rank
        cdef int right_rank = core.right.rank
        cdef MatrixView left = matrix(self.left.inverse_transpose, left_rank, left_rank)
        cdef MatrixView right = matrix(self.right.inverse_transpose, right_rank, right_rank)
        cdef MatrixView half_rotated = matrix(&self.half_rotated_slice[0], left_rank, right_rank)
        multiply(matrix(entries, left_rank, right_rank), transposed(right), half_rotated)
        multiply(left, half_rotated, matrix(&self.rotated_slice[0], left_rank, right_rank))

    cdef void _rotate_slice_back(self, const GibbsCore *core, double *entries) noexcept nogil:
        """Write ``B_left.T @ rotated_slice @ B_right`` to `entries`."""
        cdef int left_rank = core.left.rank
        cdef int right_rank = core.right.rank
        cdef MatrixView left = matrix(self.left.basis, left_rank, left_rank)
        cdef MatrixView right = matrix(self.right.basis, right_rank, right_rank)
        cdef MatrixView half_rotated = matrix(&self.half_rotated_slice[0], left_rank, right_rank)
        multiply(matrix(&self.rotated_slice[0], left_rank, right_rank), right, half_rotated)
        multiply(transposed(left), half_rotated, matrix(entries, left_rank, right_rank))


cdef inline Py_ssize_t _padded_floats(Py_ssize_t count) noexcept nogil:
    """Round a number of floats up to whole cache lines."""
    cdef Py_ssize_t n_lines = (count + FLOATS_PER_CACHE_LINE - 1) // FLOATS_PER_CACHE_LINE
    return n_lines * FLOATS_PER_CACHE_LINE
