import naive
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sktt._bayesian.level_prior import LevelPrior
from sktt._kernels.draws import evaluate_draws
from sktt._kernels.gibbs import GibbsState

SHAPE, RATE, CONFIDENCE = HYPER = 2.0, 0.2, 15


def as_core(deviations):
    return (deviations + np.eye(*deviations.shape[1:])).transpose(1, 0, 2)


def decorrelating(rows, levels, precisions):
    """The kernel's basis; LAPACK's signs depend on the driver."""
    probes = rows[np.argsort(levels, kind="stable")][np.arange(192) * len(rows) // 192] / np.sqrt(
        precisions
    )
    return naive.eigenvectors(probes.T @ probes) / np.sqrt(precisions)[:, None]


def naive_slice(entries, mean, own, u, v, left, right, errors, bases, normals):
    """`left` and `errors` are weighted; the errors are those of a zero deviation."""
    design = np.einsum("ia,ib->iab", left, right).reshape(len(left), entries.size)
    if len(left) <= max(16, entries.size // 5):
        variances = 1 / (own * np.outer(u, v).ravel())
        drawn = mean.ravel() + np.sqrt(variances) * [next(normals) for _ in variances]
        target = errors - design @ drawn + [next(normals) for _ in left]
        dual = np.linalg.solve(design * variances @ design.T + np.eye(len(left)), target)
        return (drawn + variances * (dual @ design)).reshape(entries.shape)
    basis = np.kron(*bases)
    z, features = np.linalg.solve(basis, (entries - mean).ravel()), design @ basis
    for i, feature in enumerate(features.T):
        variance = 1 / (own + feature @ feature)
        pull = feature @ (errors - design @ mean.ravel() - features @ z) - own * z[i]
        z[i] += 1.5 * pull * variance + np.sqrt(0.75 * variance) * next(normals)
    return mean + (basis @ z).reshape(entries.shape)


def naive_coupling(kernels, option, white, normals, gammas, uniforms):
    n, m = white.shape
    bartlett = np.zeros((n, n))
    for j in range(n):
        bartlett[j:, j] = [np.sqrt(2 * next(gammas)), *(next(normals) for _ in range(n - 1 - j))]
    options = list(dict.fromkeys([option, *(uniforms[1:] * len(kernels)).astype(int)]))
    scatters, freedom = CONFIDENCE * kernels[options] + white @ white.T, CONFIDENCE + n + 1
    scores = (
        freedom / 2 * np.linalg.slogdet(kernels[options])[1]
        - (freedom + m) / 2 * np.linalg.slogdet(scatters)[1]
    )
    shares = np.cumsum(np.exp(scores - scores.max()))
    chosen = np.searchsorted(shares, uniforms[0] * shares[-1])
    root = np.linalg.solve(np.linalg.cholesky(scatters[chosen]).T, bartlett)
    return options[chosen], root @ root.T


@pytest.mark.parametrize("forward", [False, True])
@pytest.mark.parametrize("n_samples, bonds", [(12, (3, 4)), (200, (3, 4)), (200, (4, 5))])
def test_a_sweep(vector_path, forward, n_samples, bonds):
    rng, shape, bonds = np.random.default_rng(0), (4, 14, 5), [1, *bonds, 1]
    X, y = naive.random_indices(shape, n_samples, rng), rng.normal(size=n_samples)
    precisions = rng.uniform(1, 9, n_samples)
    priors = [
        LevelPrior(4, []).base_kernels(),
        LevelPrior(14, [np.linspace(0, 1, 14)]).base_kernels(),
        None,
    ]
    slices = [rng.normal(0, 0.4, each) for each in zip(shape, bonds, bonds[1:])]
    state = GibbsState(X, shape, bonds, priors, HYPER, np.concatenate(slices, axis=None))
    options = state.kernel_choices.copy()
    couplings = [np.eye(n) if c is None else c.copy() for n, c in zip(shape, state.couplings)]
    drawn = rng.normal(size=state.n_normals), rng.standard_gamma(state.gamma_shapes[not forward])
    uniforms = rng.random((3, 4))
    fitted = state.sweep(forward, y, precisions, *drawn, uniforms.ravel())

    (normals, gammas), scales, roots = map(iter, drawn), [None] * 3, np.sqrt(precisions)
    for k in range(3)[:: 1 if forward else -1]:
        cores, coupling, core = list(map(as_core, slices)), couplings[k], slices[k]
        left = naive.left_products(cores[:k], X)
        right = naive.left_products([each.T for each in cores[:k:-1]], X[:, ::-1])
        u, v = np.full(bonds[k], 3.0), np.full(bonds[k + 1], 3.0)
        bases = decorrelating(left, X[:, k], u), decorrelating(right, X[:, k], v)
        errors = roots * (y - np.sum(left @ np.eye(len(u), len(v)) * right, axis=1))
        for j, rows in enumerate(X[:, k] == np.arange(shape[k])[:, None]):
            mean = core[j] - np.tensordot(coupling[j], core, 1) / coupling[j, j]
            data = left[rows] * roots[rows, None], right[rows], errors[rows]
            core[j] = naive_slice(core[j], mean, coupling[j, j], u, v, *data, bases, normals)
        squares = np.einsum("jab,jk,kab->ab", core, coupling, core) / 2
        u = [next(gammas) for _ in u] / (RATE + squares @ v)
        v = [next(gammas) for _ in v] / (RATE + u @ squares)
        scales[k] = np.append(u, v)
        if priors[k]:
            white = (core * np.sqrt(np.outer(u, v))).reshape(len(core), -1)
            options[k], couplings[k] = naive_coupling(
                priors[k][0], options[k], white, normals, gammas, uniforms[k]
            )
            assert_allclose(state.couplings[k], couplings[k], rtol=1e-3, atol=1e-3)
    assert next(normals, None) is next(gammas, None) is None
    assert list(state.kernel_choices) == list(options)
    assert_allclose(state.deviations, np.concatenate(slices, axis=None), atol=1e-4)
    assert_allclose(state.rank_precisions, np.concatenate(scales), rtol=1e-4)
    assert_allclose(fitted, naive.evaluate(list(map(as_core, slices)), X), atol=1e-3)


@pytest.mark.parametrize("n_rows", [0, 1, 700])
def test_values_of_draws(vector_path, n_rows):
    rng, bonds = np.random.default_rng(0), [1, 3, 18, 1]
    deviations = [
        rng.normal(size=(7, 5, a, b)).astype(np.float32) for a, b in zip(bonds, bonds[1:])
    ]
    slices = [(np.array([0, 3], np.int32), rng.normal(size=(2, n, 5))) for n in (0, 1, 4)]
    options = rng.integers(2, size=(7, 3), dtype=np.int32)
    X = naive.random_indices((2, 3, 6), n_rows, rng)
    found = evaluate_draws(deviations, options, slices, X, 2)
    for draw in range(7):
        cores = [
            as_core(
                np.concatenate([each[draw, levels], np.tensordot(weights[option], each[draw], 1)])
            )
            for each, (levels, weights), option in zip(deviations, slices, options[draw])
        ]
        assert_allclose(found[draw], naive.evaluate(cores, X), atol=1e-10)
    with pytest.raises(ValueError, match="hold these indices"):
        evaluate_draws(deviations, options, slices, np.array([[2, 0, 0]], np.int32), 1)


def test_draws_that_do_not_form_a_train_are_refused():
    """They may come from a damaged file, and the kernel has no bounds checks."""
    recipe = np.array([0], np.int32), np.zeros((1, 0, 1))
    zeros = np.zeros((1, 1), np.int32)
    with pytest.raises(ValueError, match="hold these indices"):
        evaluate_draws([np.zeros((1, 1, 1, 2), np.float32)], zeros, [recipe], zeros, 1)
    with pytest.raises(ValueError, match="hold these indices"):
        evaluate_draws([np.zeros((1, 1, 1, 1), np.float32)], zeros, [], zeros, 1)
