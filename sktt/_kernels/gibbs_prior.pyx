"""Drawing the prior of one core, given its slices: their scales, and how they are coupled."""

from libc.math cimport exp, log, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf

from sktt._kernels.gibbs_state cimport N_RIVALS, Core, Workspace


cdef void draw_scales(Workspace *w, Core *core) noexcept nogil:
    cdef int n = core.n, size = core.left * core.right, a, b
    cdef Py_ssize_t j, i
    cdef double one = 1.0, zero = 0.0, total
    cdef double *squares = w.vectors
    cdef double *coupled = w.work if core.coupling else core.deviations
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
        total = w.rate
        for b in range(core.right):
            total += squares[a * core.right + b] * core.v[b]
        core.u[a] = w.gammas[a] / total
    for b in range(core.right):
        total = w.rate
        for a in range(core.left):
            total += squares[a * core.right + b] * core.u[a]
        core.v[b] = w.gammas[core.left + b] / total
    w.gammas += core.left + core.right


cdef int _choose_kernel(
    Workspace *w, const Core *core, int32_t *option, const double *uniforms, const double *scatter,
    double *factors,
) noexcept nogil:
    """Draw among the present base kernel and a few rivals; return its place, or -1."""
    cdef int n = core.n, count = 0, failed, k, candidate
    cdef int[N_RIVALS + 1] options
    cdef double[N_RIVALS + 1] scores
    cdef double freedom = w.confidence + n + 1, best = -1e300, total = 0.0
    cdef double *factor
    cdef Py_ssize_t i, area = n * n
    for k in range(N_RIVALS + 1):
        candidate = <int>(uniforms[k] * core.n_options) % core.n_options if k else option[0]
        failed, factor = 0, factors + count * area
        for i in range(count):
            failed |= options[i] == candidate
        if not failed:
            for i in range(area):
                factor[i] = w.confidence * core.kernels[candidate * area + i] + scatter[i]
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


cdef void draw_coupling(
    Workspace *w, Core *core, int32_t *option, const double *uniforms
) noexcept nogil:
    """A Wishart draw, by Bartlett's decomposition."""
    cdef int n = core.n, size = core.left * core.right, a, b, chosen
    cdef Py_ssize_t i, j
    cdef double one = 1.0, zero = 0.0
    cdef double *scatter = w.work + n * size
    cdef double *root = scatter + n * n
    cdef double *factors = root + n * n
    for a in range(core.left):
        for b in range(core.right):
            w.vectors[a * core.right + b] = sqrt(core.u[a] * core.v[b])
    for j in range(n):
        for i in range(size):
            w.work[j * size + i] = core.deviations[j * size + i] * w.vectors[i]
    memset(scatter, 0, 2 * n * n * sizeof(double))
    dsyrk("L", "T", &n, &size, &one, w.work, &size, &zero, scatter, &n)
    for j in range(n):
        root[j * (n + 1)] = sqrt(2 * w.gammas[j])
        memcpy(root + j * (n + 1) + 1, w.normals, (n - 1 - j) * sizeof(double))
        w.normals += n - 1 - j
    w.gammas += n
    chosen = _choose_kernel(w, core, option, uniforms, scatter, factors)
    if chosen >= 0:
        dtrsm("L", "L", "T", "N", &n, &n, &one, factors + chosen * n * n, &n, root, &n)
        dgemm("N", "T", &n, &n, &n, &one, root, &n, root, &n, &zero, core.coupling, &n)
