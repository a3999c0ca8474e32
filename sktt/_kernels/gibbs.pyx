"""Drawing the slices of a core from their conditional posterior."""

from sktt._kernels.dispatch cimport Kernels, active, aligned_zeros, n_pairs, padded
from sktt._kernels.objective cimport Objective, expand_block

import numpy as np


def draw_core(
    Objective objective,
    int k,
    double[:, ::1] deviations,
    const double[:, ::1] coupling,
    const double[::1] precisions,
    const double[:, ::1] normals,
):
    """Redraw core k slice by slice; the samples' weights are their precisions.

    `deviations` (n, left rank * right rank) is the core less its prior mean, and is updated too.
    Its column i has the prior precision ``precisions[i] * coupling``, where None is the identity.
    `normals` are standard normal draws of the same shape.
    """
    cdef int left = objective.ranks[k], right = objective.ranks[k + 1], size = left * right, i
    cdef Py_ssize_t n = objective.sizes[k], stride = padded(size), first = 0, last, j, other
    cdef Py_ssize_t block_size = <Py_ssize_t>n_pairs(left) * n_pairs(right)
    cdef double[::1] blocks = np.empty(objective.batch(k) * block_size)
    cdef double[::1] gradient = np.empty(objective.batch(k) * size)
    cdef double[::1] scratch = aligned_zeros(stride * (stride + 1))
    cdef double *step = &scratch[0]
    cdef double *matrix = step + stride
    cdef double *core = objective.core(k)
    cdef const Kernels *kernels = active()
    cdef bint coupled = coupling is not None
    while first < n:
        last = min(n, first + objective.batch(k))
        objective.gram(k, first, last, blocks, gradient)
        with nogil:
            for j in range(first, last):
                expand_block(&blocks[(j - first) * block_size], left, right, matrix, stride)
                for i in range(size):
                    matrix[i * stride + i] += precisions[i] * (coupling[j, j] if coupled else 1.0)
                    step[i] = 0.0 if coupled else deviations[j, i]
                if coupled:
                    for other in range(n):
                        kernels.add_outer(
                            step, stride, &coupling[j, other], 1, &deviations[other, 0], size, 1.0
                        )
                for i in range(size):
                    step[i] = gradient[(j - first) * size + i] - precisions[i] * step[i]
                # Should round-off swamp the prior, staying put is a valid move of the chain.
                if kernels.cholesky(matrix, size, stride, 0.0):
                    continue
                kernels.solve_lower(matrix, size, stride, step)
                for i in range(size):
                    step[i] += normals[j, i]
                kernels.solve_upper(matrix, size, stride, step)
                for i in range(size):
                    deviations[j, i] += step[i]
                    core[j * size + i] += step[i]
        first = last
    objective.changed(k)
