"""The sums over the samples and the sweeps, against their naive twins on every vector path."""

import naive
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sktt._kernels.evaluation import evaluate
from sktt._kernels.layout import SampleLayout
from sktt._kernels.normal_matrix import normal_matrix
from sktt._kernels.normal_operator import normal_operator
from sktt._kernels.sample_objective import SampleObjective
from sktt._kernels.sweep import Sweeper

pytestmark = pytest.mark.usefixtures("vector_path")


@st.composite
def problems(draw):
    """Draw the arguments of `make`."""
    shape = draw(st.lists(st.integers(1, 5), min_size=1, max_size=7))
    ranks = [draw(st.integers(1, 6)) for _ in shape[1:]]
    return shape, ranks, draw(st.integers(1, 700)), draw(st.booleans())


def make(shape, ranks, n_samples, weighted):
    """Return an objective of random samples, a random train, and the samples themselves."""
    rng = np.random.default_rng(n_samples)
    X, y = naive.random_indices(shape, n_samples, rng), rng.normal(size=n_samples)
    weights = rng.uniform(0.5, 2, n_samples) if weighted else None
    samples = SampleObjective(SampleLayout(X, y, weights, shape), 2)
    weights = np.ones(n_samples) if weights is None else weights
    return samples, naive.random_cores(shape, ranks, rng), X, y, weights


def check_sums(samples, cores, X, y, weights):
    """Check the sums of random cores, and change a core in between, to test what is cached."""
    rng = np.random.default_rng(0)
    samples.load(cores)
    for k in rng.integers(len(cores), size=2 * len(cores)):
        left, n, right = cores[k].shape
        rows, residual = naive.features(cores, X, k), y - naive.evaluate(cores, X)
        chosen = np.eye(n)[X[:, k]].T * weights
        grams = np.array([rows.T * each @ rows for each in chosen])
        blocks, gradient, loss = samples.normal_equations(k)
        naive.assert_close(naive.unpack_blocks(blocks, left, right), grams)
        naive.assert_close(gradient.reshape(n, -1), chosen * residual @ rows)
        if samples.layout.first_inner <= k < samples.layout.first_tail:
            naive.assert_close(loss, weights @ residual**2)
        diagonal = samples.normal_equations(k, diagonal=True)[0]
        naive.assert_close(diagonal.reshape(n, -1), np.einsum("jaa->ja", grams))
        alone = np.empty(gradient.size)
        samples.gradient(k, alone)
        assert_array_equal(alone, gradient.ravel())
        direction, curvature = rng.normal(size=(n, left * right)), np.empty(n)
        samples.curvature(k, direction.ravel(), curvature)
        naive.assert_close(curvature, np.einsum("ja,jab,jb->j", direction, grams, direction))
        changed = rng.integers(len(cores))
        cores[changed] = rng.normal(size=cores[changed].shape) / 2
        samples.set_core(changed, cores[changed])


def check_gauss_newton_matrix(samples, cores, X, y, weights):
    """Check the matrix and products with it, which neither memory nor threads may change."""
    naive.assert_close(evaluate(cores, X, 2), naive.evaluate(cores, X))
    jacobian = naive.jacobian(cores, X)
    direction = np.random.default_rng(0).normal(size=jacobian.shape[1])
    product = normal_operator(samples.layout, cores, 2)(direction)
    # Single precision: each entry is right to a small share of the terms that make it up.
    sizes = naive.jacobian(list(map(np.abs, cores)), X)
    error = product - jacobian.T @ (weights * (jacobian @ direction))
    assert (np.abs(error) <= 2e-6 * sizes.T @ (weights * (sizes @ np.abs(direction)))).all()
    assert np.linalg.norm(error) <= 1e-4 * np.linalg.norm(product)
    for room, n_threads in (0, 1), (40_000, 3):
        again = normal_operator(samples.layout, cores, n_threads, room)
        assert_array_equal(again(direction), product)
    assert_array_equal(again(direction * 2.0**-200), product * 2.0**-200)
    if jacobian.shape[1] < 1500:
        found = normal_matrix(cores, X, samples.layout.weights, 2)
        naive.assert_close(np.triu(found), np.triu(jacobian.T * weights @ jacobian))


@pytest.mark.parametrize("check", [check_sums, check_gauss_newton_matrix])
@given(problem=problems())
def test_any_small_problem(check, problem):
    check(*make(*problem))


@pytest.mark.parametrize("check", [check_sums, check_gauss_newton_matrix])
@pytest.mark.parametrize("rank", [2, 3, 5, 8, 10, 11, 13, 16, 19, 27, 40, 90])
def test_every_row_width(check, rank):
    check(*make((3, 2, 9, 8, 2, 3), (rank, 2, rank, 3, rank), 150, rank % 2))


@pytest.mark.parametrize("omega", [0.0, 0.05])
@pytest.mark.parametrize("method", ["als", "slice", "block"])
@pytest.mark.parametrize(
    "shape, ranks", [((4, 3, 5, 6, 3, 4), (3, 4, 2, 5, 3)), ((11, 3, 10), (9, 10)), ((5,), ())]
)
def test_sweep(shape, ranks, method, omega):
    samples, cores, X, y, weights = make(shape, ranks, 2500, True)
    order = [*range(len(shape)), 0]
    loss = Sweeper(samples, cores).sweep(order, method, omega, 0.1, naive.POOLING)
    expected = naive.evaluate(naive.sweep(cores, X, y, weights, order, method, omega, 0.1), X)
    assert_allclose(naive.evaluate(samples.cores(), X), expected, atol=1e-8)
    assert_allclose(loss, weights @ (y - expected) ** 2, rtol=1e-9)


def test_slice_with_fewer_samples_than_unknowns_gets_the_least_norm():
    samples, cores, X, y, weights = make((5, 3, 5), (4, 4), 14, False)
    Sweeper(samples, cores).sweep([1], "als")
    grid = np.indices((5, 3, 5)).reshape(3, -1).T
    expected = naive.evaluate(naive.sweep(cores, X, y, weights, [1], "als"), grid)
    assert_allclose(naive.evaluate(samples.cores(), grid), expected, atol=1e-4)


def test_tiled_samples():
    samples, *rest = make((40, 45, 3, 2, 3, 45, 40), (2, 3, 3, 3, 3, 2), 9000, True)
    assert len(samples.layout.by_core[3].starts) > 2 + 1
    check_sums(samples, *rest)


def test_long_mode_is_solved_in_batches():
    samples, cores, X, y, weights = make((6, 5200, 6), (6, 6), 9000, False)
    loss = Sweeper(samples, cores).sweep([1], "als", 0.1, 0.1)
    residual = y - naive.evaluate(samples.cores(), X)
    assert_allclose(loss, residual @ residual, rtol=1e-8)
    assert loss < 0.5 * y @ y


def test_an_objective_refuses_too_few_cores():
    samples, cores, *_ = make((3, 3, 3), (1, 1), 20, False)
    with pytest.raises(ValueError, match="do not form a train"):
        samples.load(cores[:2])
