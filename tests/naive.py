"""Slow, plain NumPy twins of the kernels, and small problems to hold them against.

Throughout, a core has the shape (left rank, size, right rank), and X holds indices, with the shape
(n_samples, d). Where a slice is flattened, its right index runs fastest.
"""

import numpy as np
import scipy.linalg
from numpy.testing import assert_allclose

# In `sweep`, the penalty draws each slice towards this share of the mean of its core's slices.
POOLING = 0.6


def random_cores(shape, ranks, rng):
    """Return normal cores, scaled so that the train's entries have a variance of 1."""
    bonds = [1, *ranks, 1]
    return [
        rng.normal(size=(bonds[k], n, bonds[k + 1])) / np.sqrt(bonds[k])
        for k, n in enumerate(shape)
    ]


def random_indices(shape, n_samples, rng):
    """Return uniform indices, in the type that the kernels take."""
    return rng.integers(0, shape, size=(n_samples, len(shape))).astype(np.int32)


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def assert_close(found, expected):
    """Allow for the round-off of sums in double precision, relative to the largest entry."""
    assert_allclose(found, expected, rtol=0, atol=1e-10 * (1 + np.abs(expected).max()))


def mirrored(cores):
    """Return the cores of the same tensor with its modes in reverse order."""
    return [core.T for core in reversed(cores)]


def left_products(cores, X):
    """Return each sample's product of its slices in these first cores, as (n_samples, rank)."""
    products = np.ones((len(X), 1))
    for k, core in enumerate(cores):
        products = np.einsum("ia,aib->ib", products, core[:, X[:, k]])
    return products


def right_products(cores, X):
    """Return each sample's product of its slices in these last cores, as (n_samples, rank)."""
    return left_products(mirrored(cores), X[:, ::-1])


def evaluate(cores, X):
    return left_products(cores, X)[:, 0]


def features(cores, X, k):
    """Return each sample's derivative with respect to its own slice of core k, flattened."""
    left = left_products(cores[:k], X)
    right = right_products(cores[k + 1 :], X)
    return np.einsum("ia,ib->iab", left, right).reshape(len(X), -1)


def jacobian(cores, X):
    """Return each sample's derivative with respect to all slices, core by core, level by level."""
    blocks = []
    for k, core in enumerate(cores):
        one_hot_levels = np.eye(core.shape[1])[X[:, k]]
        block = one_hot_levels[:, :, None] * features(cores, X, k)[:, None]
        blocks.append(block.reshape(len(X), -1))
    return np.hstack(blocks)


def series_jacobians(cores, basis_values):
    """Return for each core the samples' derivatives with respect to its coefficients.

    The cores hold the coefficients of basis functions, and ``basis_values[k]`` has the values of
    those of column k, with the shape (n_samples, n_functions).
    """
    n_samples = len(basis_values[0])
    # Summing over the functions gives an ordinary train, in which sample i has level i everywhere.
    summed = [np.einsum("ij,ajb->aib", values, core) for values, core in zip(basis_values, cores)]
    X = np.repeat(np.arange(n_samples)[:, None], len(cores), axis=1)
    jacobians = []
    for k, values in enumerate(basis_values):
        left = left_products(summed[:k], X)
        right = right_products(summed[k + 1 :], X)
        derivatives = np.einsum("ia,ij,ib->iajb", left, values, right)
        jacobians.append(derivatives.reshape(n_samples, -1))
    return jacobians


def _left_orthogonalised(cores, n_cores):
    """Return the same train with its first `n_cores` cores left-orthonormal."""
    cores = list(cores)
    for k in range(n_cores):
        left_rank, n, right_rank = cores[k].shape
        q, r = np.linalg.qr(cores[k].reshape(-1, right_rank))
        cores[k] = q.reshape(left_rank, n, -1) * np.sqrt(n)
        cores[k + 1] = np.tensordot(r / np.sqrt(n), cores[k + 1], 1)
    return cores


def orthogonalise(cores, centre):
    """Return the same train with all cores but `centre` orthonormal.

    As in sktt, they are orthonormal under the mean over their levels, and not under the sum.
    """
    cores = _left_orthogonalised(cores, centre)
    cores = mirrored(_left_orthogonalised(mirrored(cores), len(cores) - 1 - centre))
    return [core.copy() for core in cores]


def penalty_matrix(cores, k, total_weight, alpha, floor):
    """Return the matrix of the quadratic penalty on one flattened slice of core k.

    The other cores must be orthonormal. At each bond of the core, a direction with the singular
    value s then costs ``alpha**2 / (s**2 + floor**2)``.
    """
    core = cores[k]
    left_rank, n, right_rank = core.shape
    penalty = np.zeros((left_rank * right_rank, left_rank * right_rank))
    if k > 0:
        gram = np.einsum("ajb,cjb->ac", core, core) / n
        penalty += np.kron(np.linalg.inv(gram + floor**2 * np.eye(left_rank)), np.eye(right_rank))
    if k < len(cores) - 1:
        gram = np.einsum("ajb,ajc->bc", core, core) / n
        penalty += np.kron(np.eye(left_rank), np.linalg.inv(gram + floor**2 * np.eye(right_rank)))
    return alpha**2 * total_weight / n * penalty


def _updated_slices(slices, matrices, right_sides, method):
    """Return flattened slices after one microstep on the normal equations of each."""
    if method == "als":
        systems = zip(matrices, right_sides)
        return np.array([np.linalg.lstsq(A, b, rcond=1e-12)[0] for A, b in systems])

    directions = right_sides - np.einsum("jab,jb->ja", matrices, slices)
    slopes = (directions**2).sum(axis=1)
    curvatures = np.einsum("ja,jab,jb->j", directions, matrices, directions)
    if method == "block":
        return slices + slopes.sum() / curvatures.sum() * directions
    assert method == "slice"
    step_lengths = slopes / np.maximum(curvatures, 1e-300)
    return slices + step_lengths[:, None] * directions


def sweep(cores, X, y, weights, order, method, alpha=0.0, floor=1.0):
    """Return the train after one microstep on each of the cores in `order`.

    `method` is "als", or the step of ADF whose length is best for each "slice" or for the "block".
    """
    root_weights = np.sqrt(weights)
    values = root_weights * y
    for k in order:
        cores = orthogonalise(cores, k)
        left_rank, n, right_rank = cores[k].shape
        slices = cores[k].transpose(1, 0, 2).reshape(n, -1)
        design = features(cores, X, k) * root_weights[:, None]
        penalty = penalty_matrix(cores, k, weights.sum(), alpha, floor)
        prior_mean = POOLING * slices.mean(axis=0)

        matrices = []
        right_sides = []
        for level in range(n):
            in_slice = X[:, k] == level
            matrices.append(design[in_slice].T @ design[in_slice] + penalty)
            right_sides.append(design[in_slice].T @ values[in_slice] + penalty @ prior_mean)

        slices = _updated_slices(slices, np.array(matrices), np.array(right_sides), method)
        cores[k] = slices.reshape(n, left_rank, right_rank).transpose(1, 0, 2)
    return cores


def pair_numbers(rank):
    """Return for each entry of a symmetric matrix its position along the lower triangle."""
    rows, columns = np.indices((rank, rank))
    larger = np.maximum(rows, columns)
    smaller = np.minimum(rows, columns)
    return larger * (larger + 1) // 2 + smaller


def unpack_blocks(blocks, left, right):
    """Return whole Gram blocks, of shape (n_levels, left * right, left * right).

    The kernels keep only their distinct entries, by a pair of left and a pair of right indices.
    """
    left_pairs = pair_numbers(left)[:, None, :, None]
    right_pairs = pair_numbers(right)[None, :, None, :]
    return blocks[:, left_pairs, right_pairs].reshape(len(blocks), left * right, -1)


def eigenvectors(matrix):
    """Return eigenvectors by the LAPACK routine that the kernels call, so with the same signs."""
    _, vectors = scipy.linalg.eigh(matrix, driver="ev")
    return vectors
