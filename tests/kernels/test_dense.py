import naive
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sktt._kernels.block_solver import BlockSolver
from sktt._kernels.cholesky import cholesky, inverse_diagonal
from sktt._kernels.series_design import SeriesDesign


@pytest.mark.parametrize("size", [1, 64, 200])
def test_inverse_diagonal(size):
    root = np.random.default_rng(0).normal(size=(size, 2 * size))
    factor = root @ root.T
    assert cholesky(factor, 1)
    assert_allclose(inverse_diagonal(factor, 2), np.diag(np.linalg.inv(root @ root.T)))


@pytest.mark.parametrize("left, right", [(1, 1), (3, 5), (9, 4)])
def test_block_solver(vector_path, left, right):
    rng = np.random.default_rng(0)
    sides = [rng.normal(size=(6, 20, rank)) for rank in (left, right)]
    pairs = [np.einsum("jia,jib->jiab", s, s)[:, :, *np.tril_indices(s.shape[2])] for s in sides]
    blocks, shift = np.einsum("jip,jiq->jpq", *pairs), rng.uniform(0.1, 1, (6, left, right))
    vector = rng.normal(size=shift.size)
    full = naive.unpack_blocks(blocks, left, right) + shift.reshape(6, -1, 1) * np.eye(left * right)
    expected = np.linalg.solve(full, vector.reshape(6, -1, 1)).ravel()
    # A second core, whose blocks are zero, leaves only its shift to divide by.
    grams = [np.ascontiguousarray(blocks), np.zeros((2, pairs[1].shape[2], 1))]
    solve = BlockSolver(grams, [left, right, 1], np.append(shift, np.full(2 * right, 4.0)), 2)
    found = solve(np.append(vector, np.ones(2 * right)))
    assert_allclose(found, np.append(expected, np.full(2 * right, 0.25)), atol=1e-9)


@pytest.mark.parametrize(
    "n, sizes, ranks",
    [(1, (3,), ()), (49, (1, 7, 70, 2), (1, 5, 2)), (9000, (4, 3, 5), (3, 4))],
)
def test_design(vector_path, n, sizes, ranks):
    rng = np.random.default_rng(0)
    features = [rng.normal(size=(n, size)) for size in sizes]
    roots, values = rng.uniform(0.5, 2, n), rng.normal(size=n)
    designs, d = [SeriesDesign(features, roots, n_threads) for n_threads in (1, 3)], len(sizes)
    cores = naive.random_cores(sizes, ranks, rng)
    for design in designs:
        design.load(cores)
    for first, last in [(0, d), *((k, k + 1) for k in rng.integers(d, size=5))]:
        parts = naive.series_jacobians(cores, features)
        fitted = roots * (parts[0] @ cores[0].ravel())
        jacobian = roots[:, None] * np.hstack([*parts[first:last], np.ones((n, 1))])
        (matrix, gradient), again = (each.normal_equations(first, last, values) for each in designs)
        assert_allclose(np.triu(matrix), np.triu(jacobian.T @ jacobian), atol=1e-7)
        assert_allclose(gradient, (values - fitted) @ jacobian, atol=1e-7)
        assert_allclose(designs[0].fitted(), fitted, atol=1e-10)
        assert_array_equal(matrix, again[0])
        assert_array_equal(gradient, again[1])
        cores[first] = rng.normal(size=cores[first].shape)
        for design in designs:
            design.set_core(first, cores[first])
    with pytest.raises(ValueError, match="do not match"):
        design.load([*cores, np.ones((1, 2, 2))])


def test_a_design_refuses_too_few_cores():
    design = SeriesDesign([np.ones((4, 2))] * 3, np.ones(4), 1)
    with pytest.raises(ValueError, match="do not match"):
        design.load([np.ones((1, 2, 1))] * 2)


@pytest.mark.parametrize("size", [1, 300, 768, 801])
@pytest.mark.usefixtures("vector_path")
def test_cholesky(size):
    factor = np.random.default_rng(0).normal(size=(2 * size, size))
    matrix = np.triu(factor.T @ factor)
    assert not cholesky(-matrix, 2)
    assert cholesky(matrix, 2)
    naive.assert_close(np.triu(matrix), np.linalg.cholesky(factor.T @ factor).T)
