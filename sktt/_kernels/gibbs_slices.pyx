"""Drawing the slices of one core, given their prior and all other cores.

A slice with few samples is drawn whole, in the dual form (Bhattacharya, Chakraborty and Mallick
2016): a draw from its prior is corrected through the matrix between its samples. Any other slice
is redrawn entry by entry, at r**2 operations per sample in place of r**4. That is done in the bases
where the prior is white and the left and right products are uncorrelated, so that the entries are
nearly independent.
"""

from libc.math cimport sqrt
from libc.stdint cimport int32_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm, dgemv, dsyrk
from scipy.linalg.cython_lapack cimport dsyev

from sktt._kernels.dispatch cimport padded
from sktt._kernels.gibbs_state cimport N_PROBES, Core, Step, Workspace

cdef double OVERSHOOT = 0.5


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


cdef void _pack(
    Workspace *w, const Core *core, const double *entries, bint transpose
) noexcept nogil:
    """The identity plus a deviation, in padded rows."""
    cdef int a, b, a_step = 1 if transpose else w.width, b_step = w.width // a_step
    memset(w.packed, 0, (core.right if transpose else core.left) * w.width * 8)
    for a in range(core.left):
        for b in range(core.right):
            w.packed[a * a_step + b * b_step] = entries[a * core.right + b]
    for a in range(min(core.left, core.right)):
        w.packed[a * (w.width + 1)] += 1.0


cdef void advance(Workspace *w, const Core *core, bint forward) noexcept nogil:
    cdef const Step *step = &core.rightwards if forward else &core.leftwards
    cdef Py_ssize_t j
    for j in range(core.n):
        _pack(w, core, core.deviations + j * core.left * core.right, not forward)
        w.rows.multiply_rows(
            step.source, step.parents + step.starts[j], step.starts[j + 1] - step.starts[j],
            w.packed, core.left if forward else core.right,
            step.target + step.starts[j] * w.width,
        )


cdef void _errors(
    Workspace *w, const Core *core, Py_ssize_t j, const double *entries, double *out
) noexcept nogil:
    """Those of a level's samples, times the roots of their precisions."""
    cdef Py_ssize_t first = core.starts[j], count = core.starts[j + 1] - first, i, b
    cdef const double *row
    cdef double error
    _pack(w, core, entries, False)
    w.rows.multiply_rows(
        core.rightwards.source, core.left_rows + first, count, w.packed, core.left, w.work
    )
    for i in range(count):
        error = w.values[core.order[first + i]]
        row = core.leftwards.source + <Py_ssize_t>core.right_rows[first + i] * w.width
        for b in range(core.right):
            error -= w.work[i * w.width + b] * row[b]
        out[i] = error * w.roots[core.order[first + i]]


cdef void _draw_whole(
    Workspace *w, const Core *core, Py_ssize_t j, double *mean, double own, double *entries
) noexcept nogil:
    cdef Py_ssize_t first = core.starts[j], i
    cdef int count = core.starts[j + 1] - first, n_left = core.left, n_right = core.right, a, b
    cdef int size = n_left * n_right, stride = padded(count)
    cdef double *left_scales = w.vectors + padded(size)
    cdef double *right_scales = left_scales + n_left
    cdef double *errors = right_scales + n_right
    cdef double *left = w.work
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
            mean[i] += w.normals[i] * left_scales[a] * right_scales[b]
    _errors(w, core, j, mean, errors)
    memset(left, 0, stride * (n_left + n_right) * sizeof(double))
    for i in range(count):
        root = w.roots[core.order[first + i]]
        errors[i] += w.normals[size + i]
        row = core.rightwards.source + <Py_ssize_t>core.left_rows[first + i] * w.width
        for a in range(n_left):
            left[a * stride + i] = root * row[a] * left_scales[a]
        row = core.leftwards.source + <Py_ssize_t>core.right_rows[first + i] * w.width
        for b in range(n_right):
            right[b * stride + i] = row[b] * right_scales[b]
    w.normals += size + count
    w.kernels.dual_matrix(left, n_left, right, n_right, count, stride, w.matrix)
    # Should round-off swamp the prior, staying put is a valid move of the chain.
    if w.kernels.cholesky(w.matrix, count, stride, 0.0):
        return
    w.kernels.solve_lower(w.matrix, count, stride, errors)
    w.kernels.solve_upper(w.matrix, count, stride, errors)
    for i in range(count):
        w.errors[core.order[first + i]] = errors[i] - w.normals[i - count]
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


cdef void _rotate(Workspace *w, const Core *core, int side) noexcept nogil:
    """Set one side's basis and its inverse's transpose, and express that table in it."""
    cdef int rank = core.right if side else core.left, width = w.width, failed, a, b
    cdef int n_probes = min(<Py_ssize_t>N_PROBES, w.n_samples), room = 64 * width
    cdef int n_rows = core.n_right_rows if side else core.n_left_rows
    cdef const double *table = core.leftwards.source if side else core.rightwards.source
    cdef const int32_t *rows = core.right_rows if side else core.left_rows
    cdef const double *precisions = core.v if side else core.u
    cdef double *basis = w.bases + 2 * side * width * width
    cdef double *inverse = basis + width * width
    cdef double *roots = w.vectors + width
    cdef double one = 1.0, zero = 0.0
    cdef Py_ssize_t i, row
    for a in range(rank):
        roots[a] = 1 / sqrt(precisions[a])
    for i in range(n_probes):
        row = rows[i * w.n_samples // n_probes]
        for a in range(rank):
            w.work[i * rank + a] = table[row * width + a] * roots[a]
    dsyrk("L", "N", &rank, &n_probes, &one, w.work, &rank, &zero, basis, &rank)
    dsyev("V", "L", &rank, basis, &rank, w.vectors, w.work, &room, &failed)
    for b in range(rank):
        for a in range(rank):
            i = b * rank + a
            if failed:
                basis[i] = a == b
            inverse[i], basis[i] = basis[i] / roots[a], basis[i] * roots[a]
    dgemm(
        "T", "N", &rank, &n_rows, &rank, &one, basis, &rank, <double *>table, &width, &zero,
        w.rotated[side], &width,
    )


cdef void _draw_by_entry(
    Workspace *w, const Core *core, Py_ssize_t j, double *mean, double own, double *entries
) noexcept nogil:
    cdef Py_ssize_t first = core.starts[j], count = core.starts[j + 1] - first, i
    cdef Py_ssize_t stride = (count + 15) // 16 * 16, area = w.width * w.width
    cdef int n_left = core.left, n_right = core.right, size = n_left * n_right
    cdef double *half = w.vectors + size
    cdef double *z = half + size
    cdef float *errors = <float *>w.work
    cdef float *left = errors + stride
    cdef float *right = left + stride * n_left
    cdef float *roots = right + stride * n_right
    memset(errors + stride - 16, 0, 16 * sizeof(float))
    for i in range(count):
        errors[i] = <float>w.errors[core.order[first + i]]
        roots[i] = <float>w.roots[core.order[first + i]]
    w.kernels.gather_columns(
        w.rotated[0], w.width, n_left, core.left_rows + first, roots, count, stride, left
    )
    w.kernels.gather_columns(
        w.rotated[1], w.width, n_right, core.right_rows + first, NULL, count, stride,
        right,
    )
    for i in range(size):
        entries[i] -= mean[i]
    _sandwich(
        w.bases + area, entries, w.bases + 3 * area, n_left, n_right, False, half, z
    )
    w.kernels.redraw_entries(
        left, n_left, right, n_right, stride, errors, z, own, OVERSHOOT, w.normals
    )
    w.normals += size
    for i in range(count):
        w.errors[core.order[first + i]] = errors[i]
    _sandwich(w.bases, z, w.bases + 2 * area, n_left, n_right, True, half, entries)
    for i in range(size):
        entries[i] += mean[i]


cdef void draw_slices(Workspace *w, const Core *core) noexcept nogil:
    cdef int size = core.left * core.right, n = core.n, step = 1
    cdef Py_ssize_t j
    cdef double *mean = w.vectors
    cdef double own = 1.0, one = 1.0, factor
    if core.has_scans:
        _rotate(w, core, 0)
        _rotate(w, core, 1)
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
            _draw_whole(w, core, j, mean, own, core.deviations + j * size)
        else:
            _draw_by_entry(w, core, j, mean, own, core.deviations + j * size)
