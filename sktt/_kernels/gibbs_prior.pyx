"""The prior of one core of a Gibbs chain: what it says about a slice, and how it is redrawn.

``gibbs.pyx`` has the model. Here n is the core's number of levels, and m the number of entries of a
slice. The deviations W are seen as a matrix of shape (n, m), whose column for the entry (a, b) is
w_ab. Both priors are conjugate, so their conditional distributions are of the same kind again.

Rank precisions
    With ``q[a, b] = w_ab @ C @ w_ab / 2``, and likewise for v,

        u[a]  ~  Gamma(shape + n * right rank / 2,  rate + sum over b of q[a, b] * v[b]).

Coupling
    The prior of C is Wishart with ``nu = confidence + n + 1`` degrees of freedom and the scale
    ``inv(confidence * K)``, so that the mean of the covariance inv(C) is the base kernel K. With
    the *scatter* ``S = sum over a and b of u[a] v[b] outer(w_ab, w_ab)``,

        C  ~  Wishart(nu + m,  inv(confidence * K + S)).

Base kernel
    With C integrated out, the evidence for K is proportional to

        det(K)**(nu / 2) / det(confidence * K + S)**((nu + m) / 2).
"""

from libc.math cimport exp, log, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemv, dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf

from sktt._kernels.dispatch cimport aligned_zeros, n_pairs
from sktt._kernels.gibbs_structs cimport (
    GibbsCore,
    SlicePrior,
    Sweep,
    deviation_of,
    slice_size,
    take_gammas,
    take_normals,
)
from sktt._kernels.row_major_blas cimport MatrixView, matrix, multiply, transposed

import numpy as np

cdef enum:
    # The *contenders* for a core's base kernel are the present one and its rivals.
    MAX_CONTENDERS = N_RIVAL_KERNELS + 1

# The search for the highest log evidence starts from this, which is below any that can occur.
cdef double LOWEST_LOG_EVIDENCE = -1e300


cdef class PriorSampler:
    """Draws the rank precisions, the base kernel and the coupling of a core, given its slices.

    `hyperparameters` are the shape and the rate of the rank precisions, and the confidence. It has
    room for coupled cores of up to `max_coupled_levels` levels. The fields are described in
    ``gibbs_prior.pxd``.
    """

    def __init__(self, hyperparameters, int max_rank, Py_ssize_t max_coupled_levels):
        self.gamma_shape, self.gamma_rate, self.confidence = hyperparameters

        cdef Py_ssize_t max_slice_size = max_rank * max_rank
        self.slice_mean = aligned_zeros(max_slice_size)
        self.half_squares = np.empty(max_slice_size)
        self.root_entry_precisions = np.empty(max_slice_size)

        cdef Py_ssize_t max_square_size = max_coupled_levels * max_coupled_levels
        self.transformed_deviations = aligned_zeros(max_coupled_levels * max_slice_size)
        self.scatter = np.empty(max_square_size)
        self.bartlett_factor = np.empty(max_square_size)
        self.contender_factors = np.empty((MAX_CONTENDERS, max_square_size))

    # The random numbers that one core's draws use up

    cdef list gamma_shapes(self, const GibbsCore *core):
        """Return the shapes of the Gamma numbers for u, v and the coupling, in this order."""
        cdef int n_levels = core.n_levels
        cdef double u_shape = self.gamma_shape + n_levels * <double>core.right.rank / 2
        cdef double v_shape = self.gamma_shape + n_levels * <double>core.left.rank / 2
        shapes = [u_shape] * core.left.rank + [v_shape] * core.right.rank
        if core.coupling == NULL:
            return shapes

        cdef double degrees_of_freedom = self._prior_degrees_of_freedom(n_levels) + slice_size(core)
        cdef int j
        for j in range(n_levels):
            shapes.append((degrees_of_freedom - j) / 2)  # See `_draw_bartlett_factor`.
        return shapes

    cdef Py_ssize_t count_normals(self, const GibbsCore *core) noexcept:
        """Return the number of normal numbers, which go below the diagonal of a Bartlett factor."""
        if core.coupling == NULL:
            return 0
        return n_pairs(core.n_levels - 1)

    # The slices

    cdef SlicePrior slice_prior(self, const GibbsCore *core, Py_ssize_t level) noexcept nogil:
        """Return the prior of slice j = `level`, given the others. The next call overwrites it.

        Its precision is C[j, j], and its mean is ``-sum(C[j, i] * W[i] for i != j) / C[j, j]``.
        """
        cdef int n_entries = slice_size(core)
        cdef double *mean = &self.slice_mean[0]
        memset(mean, 0, n_entries * sizeof(double))
        if core.coupling == NULL:
            return SlicePrior(mean=mean, precision=1.0)

        cdef int n_levels = core.n_levels
        cdef double *coupling_row = core.coupling + level * n_levels
        cdef double precision = coupling_row[level]
        cdef double factor = -1 / precision
        cdef double one = 1.0
        cdef int unit_stride = 1
        coupling_row[level] = 0.0  # This leaves the slice itself out of the sum.
        dgemv(
            "N", &n_entries, &n_levels, &factor, core.deviations, &n_entries,
            coupling_row, &unit_stride, &one, mean, &unit_stride,
        )
        coupling_row[level] = precision
        return SlicePrior(mean=mean, precision=precision)

    # The rank precisions

    cdef void draw_rank_precisions(self, Sweep *sweep, const GibbsCore *core) noexcept nogil:
        """Redraw u, and then v given the new u. Each is a Gamma number divided by its rate."""
        cdef int left_rank = core.left.rank
        cdef int right_rank = core.right.rank
        cdef double *u = core.left.precisions
        cdef double *v = core.right.precisions
        cdef const double *half_squares = &self.half_squares[0]
        self._sum_half_squares(core)

        cdef const double *gammas = take_gammas(sweep, left_rank)
        cdef double rate
        cdef int a, b
        for a in range(left_rank):
            rate = self.gamma_rate
            for b in range(right_rank):
                rate += half_squares[a * right_rank + b] * v[b]
            u[a] = gammas[a] / rate

        gammas = take_gammas(sweep, right_rank)
        for b in range(right_rank):
            rate = self.gamma_rate
            for a in range(left_rank):
                rate += half_squares[a * right_rank + b] * u[a]
            v[b] = gammas[b] / rate

    cdef void _sum_half_squares(self, const GibbsCore *core) noexcept nogil:
        """Set `half_squares` to q, of shape (left rank, right rank)."""
        cdef int n_levels = core.n_levels
        cdef int n_entries = slice_size(core)
        cdef const double *deviations = core.deviations
        # This is C @ W. For independent slices, C is the identity.
        cdef const double *coupled = deviations
        if core.coupling != NULL:
            coupled = &self.transformed_deviations[0]
            multiply(
                matrix(core.coupling, n_levels, n_levels),
                matrix(deviations, n_levels, n_entries),
                matrix(coupled, n_levels, n_entries),
            )

        cdef double *half_squares = &self.half_squares[0]
        cdef Py_ssize_t j, i
        memset(half_squares, 0, n_entries * sizeof(double))
        for j in range(n_levels):
            for i in range(n_entries):
                half_squares[i] += deviations[j * n_entries + i] * coupled[j * n_entries + i] / 2

    # The base kernel and the coupling

    cdef void draw_coupling(
        self, Sweep *sweep, const GibbsCore *core, const double *uniforms
    ) noexcept nogil:
        """Redraw the base kernel and then the coupling, with UNIFORMS_PER_CORE `uniforms`.

        The kernel is drawn with C integrated out, so a new C must follow before C is used again.

        C comes from Bartlett's decomposition. If ``L @ L.T`` is ``confidence * K + S``, and
        ``A @ A.T`` is Wishart with the identity as its scale, then C is ``X @ X.T`` for
        ``X = inv(L.T) @ A``.
        """
        cdef int n_levels = core.n_levels
        self._sum_scatter(core)
        # This must precede the early return, or the next core would get Gammas of the wrong shapes.
        self._draw_bartlett_factor(sweep, n_levels)
        cdef double *factor = self._draw_base_kernel(core, uniforms)
        if factor == NULL:
            return  # Round-off has left no contender with a factor, so all stays as it is.

        cdef double *root = &self.bartlett_factor[0]  # A is turned into X in place.
        cdef double one = 1.0
        dtrsm("L", "L", "T", "N", &n_levels, &n_levels, &one, factor, &n_levels, root, &n_levels)

        # X is stored column by column, so a row-major view of it is X.T.
        cdef MatrixView root_transpose = matrix(root, n_levels, n_levels)
        cdef MatrixView coupling = matrix(core.coupling, n_levels, n_levels)
        multiply(transposed(root_transpose), root_transpose, coupling)

    cdef void _sum_scatter(self, const GibbsCore *core) noexcept nogil:
        """Set the lower triangle of `scatter` to that of S, and the rest to zero."""
        cdef int n_levels = core.n_levels
        cdef int n_entries = slice_size(core)
        cdef int right_rank = core.right.rank
        cdef double *roots = &self.root_entry_precisions[0]
        cdef Py_ssize_t a, b, j, i
        for a in range(core.left.rank):
            for b in range(right_rank):
                roots[a * right_rank + b] = sqrt(core.left.precisions[a] * core.right.precisions[b])

        cdef double *scaled = &self.transformed_deviations[0]
        cdef const double *deviation
        for j in range(n_levels):
            deviation = deviation_of(core, j)
            for i in range(n_entries):
                scaled[j * n_entries + i] = deviation[i] * roots[i]

        cdef double *scatter = &self.scatter[0]
        cdef double one = 1.0
        cdef double zero = 0.0
        memset(scatter, 0, n_levels * n_levels * sizeof(double))
        dsyrk("L", "T", &n_levels, &n_entries, &one, scaled, &n_entries, &zero, scatter, &n_levels)

    cdef void _draw_bartlett_factor(self, Sweep *sweep, int n_levels) noexcept nogil:
        """Draw the lower triangular A, which has standard normal numbers below its diagonal.

        A[j, j]**2 is chi-squared with ``nu + m - j`` degrees of freedom, that is, twice a Gamma
        number of half that shape.
        """
        cdef const double *gammas = take_gammas(sweep, n_levels)
        cdef double *column
        cdef Py_ssize_t j, n_below
        memset(&self.bartlett_factor[0], 0, n_levels * n_levels * sizeof(double))
        for j in range(n_levels):
            column = &self.bartlett_factor[j * n_levels]
            column[j] = sqrt(2 * gammas[j])
            n_below = n_levels - 1 - j
            memcpy(column + j + 1, take_normals(sweep, n_below), n_below * sizeof(double))

    cdef double *_draw_base_kernel(
        self, const GibbsCore *core, const double *uniforms
    ) noexcept nogil:
        """Draw the core's base kernel from among the contenders, by their evidence.

        Return its Cholesky factor of ``confidence * K + S``, or NULL if no contender has one. The
        first of `uniforms` makes the choice, and each of the others picks a rival.

        The rivals are picked uniformly, so a set of contenders is equally likely whichever of them
        is the present kernel. A choice among them by evidence therefore keeps the posterior.
        """
        cdef int[MAX_CONTENDERS] candidates
        cdef int i
        candidates[0] = core.kernel_choice[0]
        # The remainder keeps a candidate within the list even if its uniform number is 1.
        for i in range(1, MAX_CONTENDERS):
            candidates[i] = <int>(uniforms[i] * core.n_kernels) % core.n_kernels

        # A candidate drops out if it was picked before, or if it has no factor.
        cdef int[MAX_CONTENDERS] contenders
        cdef double[MAX_CONTENDERS] log_evidences
        cdef int n_contenders = 0
        cdef double *factor
        for i in range(MAX_CONTENDERS):
            if _is_among(candidates[i], contenders, n_contenders):
                continue
            factor = &self.contender_factors[n_contenders, 0]
            if self._factorise(core, candidates[i], factor):
                contenders[n_contenders] = candidates[i]
                log_evidences[n_contenders] = self._log_evidence(core, candidates[i], factor)
                n_contenders += 1
        if n_contenders == 0:
            return NULL

        cdef int winner = _choose_by_log_weight(log_evidences, n_contenders, uniforms[0])
        core.kernel_choice[0] = contenders[winner]
        return &self.contender_factors[winner, 0]

    cdef bint _factorise(self, const GibbsCore *core, int kernel, double *factor) noexcept nogil:
        """Write the Cholesky factor of ``confidence * K + S``, and return whether there is one."""
        cdef int n_levels = core.n_levels
        cdef Py_ssize_t square_size = n_levels * n_levels
        cdef const double *base_kernel = core.base_kernels + kernel * square_size
        cdef const double *scatter = &self.scatter[0]
        cdef double confidence = self.confidence
        cdef Py_ssize_t i
        for i in range(square_size):
            factor[i] = confidence * base_kernel[i] + scatter[i]
        cdef int info = 0
        dpotrf("L", &n_levels, factor, &n_levels, &info)
        return info == 0

    cdef double _log_evidence(
        self, const GibbsCore *core, int kernel, const double *factor
    ) noexcept nogil:
        """Return the log evidence for a base kernel, up to a constant, from its `factor`."""
        cdef int n_levels = core.n_levels
        cdef double prior_degrees = self._prior_degrees_of_freedom(n_levels)
        cdef double posterior_degrees = prior_degrees + slice_size(core)
        cdef double log_evidence = prior_degrees / 2 * core.log_determinants[kernel]
        cdef Py_ssize_t j
        # The diagonal of a Cholesky factor multiplies to the root of the determinant.
        for j in range(n_levels):
            log_evidence -= posterior_degrees * log(factor[j * n_levels + j])
        return log_evidence

    cdef double _prior_degrees_of_freedom(self, int n_levels) noexcept nogil:
        """Return nu, the degrees of freedom of the Wishart prior on the coupling."""
        return self.confidence + n_levels + 1


cdef inline bint _is_among(int number, const int *numbers, int count) noexcept nogil:
    cdef int i
    for i in range(count):
        if numbers[i] == number:
            return True
    return False


cdef int _choose_by_log_weight(const double *log_weights, int count, double uniform) noexcept nogil:
    """Return an i below `count`, with a probability proportional to ``exp(log_weights[i])``."""
    # The weights are taken relative to the largest, so that they cannot overflow.
    cdef double largest = LOWEST_LOG_EVIDENCE
    cdef int i
    for i in range(count):
        largest = max(largest, log_weights[i])

    cdef double total_weight = 0.0
    for i in range(count):
        total_weight += exp(log_weights[i] - largest)

    cdef double remaining = total_weight * uniform
    for i in range(count - 1):
        remaining -= exp(log_weights[i] - largest)
        if remaining <= 0:
            return i
    return count - 1
