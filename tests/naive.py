"""Slow, plain NumPy twins of the kernels, and small problems to hold them against."""

import numpy as np
import scipy.linalg

POOLING = 0.6


def random_cores(shape, ranks, rng):
    bonds = [1, *ranks, 1]
    return [
        rng.normal(size=(bonds[k], n, bonds[k + 1])) / np.sqrt(bonds[k])
        for k, n in enumerate(shape)
    ]


def random_indices(shape, n_samples, rng):
    return rng.integers(0, shape, size=(n_samples, len(shape))).astype(np.int32)


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def left_products(cores, X):
    rows = np.ones((len(X), 1))
    for k, core in enumerate(cores):
        rows = np.einsum("ia,aib->ib", rows, core[:, X[:, k]])
    return rows


def evaluate(cores, X):
    return left_products(cores, X)[:, 0]


def features(cores, X, k):
    """Each sample's derivative with respect to its slice of core k."""
    left = left_products(cores[:k], X)
    right = left_products([core.T for core in cores[:k:-1]], X[:, ::-1])
    return np.einsum("ia,ib->iab", left, right).reshape(len(X), -1)


def jacobian(cores, X):
    columns = []
    for k, core in enumerate(cores):
        chosen = np.eye(core.shape[1])[X[:, k]]
        columns.append((chosen[:, :, None] * features(cores, X, k)[:, None]).reshape(len(X), -1))
    return np.hstack(columns)


def series_jacobians(cores, features):
    """Per core, each sample's derivative with respect to the coefficients of its functions."""
    slices = [np.einsum("ij,ajb->aib", each, core) for each, core in zip(features, cores)]
    own = np.repeat(np.arange(len(features[0]))[:, None], len(cores), axis=1)
    parts = []
    for k, each in enumerate(features):
        left = left_products(slices[:k], own)
        right = left_products([s.T for s in slices[:k:-1]], own)
        parts.append(np.einsum("ia,ij,ib->iajb", left, each, right).reshape(len(own), -1))
    return parts


def orthogonalise(cores, centre):
    """Orthonormal under the uniform measure."""
    cores = list(cores)
    for stop in (centre, len(cores) - 1 - centre):
        for k in range(stop):
            left, n, right = cores[k].shape
            q, r = np.linalg.qr(cores[k].reshape(-1, right))
            cores[k] = q.reshape(left, n, -1) * np.sqrt(n)
            cores[k + 1] = np.tensordot(r / np.sqrt(n), cores[k + 1], 1)
        cores = [core.T for core in cores[::-1]]
    return [core.copy() for core in cores]


def penalty_matrix(cores, k, total_weight, omega, floor):
    left, n, right = cores[k].shape
    grams = np.einsum("ajb,cjb->ac", *[cores[k]] * 2), np.einsum("ajb,ajc->bc", *[cores[k]] * 2)
    on_left, on_right = (np.linalg.inv(g / n + floor**2 * np.eye(len(g))) for g in grams)
    total = (k > 0) * np.kron(on_left, np.eye(right))
    total = total + (k < len(cores) - 1) * np.kron(np.eye(left), on_right)
    return omega**2 * total_weight / n * total


def sweep(cores, X, y, weights, order, method, omega=0.0, floor=1.0):
    root = np.sqrt(weights)
    for k in order:
        cores = orthogonalise(cores, k)
        left, n, right = cores[k].shape
        design = features(cores, X, k) * root[:, None]
        penalty = penalty_matrix(cores, k, weights.sum(), omega, floor)
        entries = cores[k].transpose(1, 0, 2).reshape(n, -1).copy()
        directions, bends = np.zeros_like(entries), np.zeros(n)
        anchor = penalty @ (POOLING * entries.mean(axis=0))
        for j in range(n):
            rows, values = design[X[:, k] == j], (root * y)[X[:, k] == j]
            matrix = rows.T @ rows + penalty
            if method == "als":
                entries[j] = np.linalg.lstsq(matrix, rows.T @ values + anchor, rcond=1e-12)[0]
            directions[j] = rows.T @ values + anchor - matrix @ entries[j]
            bends[j] = directions[j] @ matrix @ directions[j]
        slopes = (directions**2).sum(axis=1)
        if method == "slice":
            entries += (slopes / np.maximum(bends, 1e-300))[:, None] * directions
        elif method == "block":
            entries += slopes.sum() / bends.sum() * directions
        cores[k] = entries.reshape(n, left, right).transpose(1, 0, 2)
    return cores


def pair_numbers(rank):
    """The entries of a symmetric matrix, numbered along its lower triangle."""
    larger, smaller = (f.outer(range(rank), range(rank)) for f in (np.maximum, np.minimum))
    return larger * (larger + 1) // 2 + smaller


def unpack_blocks(blocks, left, right):
    full = blocks[:, pair_numbers(left)[:, None, :, None], pair_numbers(right)[:, None]]
    return full.reshape(len(blocks), left * right, -1)


def eigenvectors(matrix):
    return scipy.linalg.eigh(matrix, driver="ev")[1]
