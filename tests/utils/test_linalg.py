"""The jittered Cholesky factorisation and conjugate gradients, against dense NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sktt._utils.linalg import conjugate_gradients, jittered_cholesky


def positive_definite(eigenvalues):
    """Return a symmetric matrix with these eigenvalues and random eigenvectors."""
    n = len(eigenvalues)
    eigenvectors, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))
    return (eigenvectors * eigenvalues) @ eigenvectors.T


def test_cholesky_uses_the_given_diagonal_and_the_lower_triangle_only():
    matrix = positive_definite([1, 2, 3, 4])
    diagonal = np.diag(matrix) + 0.5
    lower_triangle = np.tril(matrix, -1)
    factor = jittered_cholesky(
        lower_triangle, diagonal, growth=10, relative_jitter=0.1, absolute_jitter=0.01
    )

    expected = matrix.copy()
    np.fill_diagonal(expected, 1.1 * diagonal + 0.01)
    assert_allclose(factor, np.linalg.cholesky(expected), atol=1e-14)
    assert factor.flags.f_contiguous


@pytest.mark.parametrize("jitter", ["relative_jitter", "absolute_jitter"])
def test_jitter_grows_no_further_than_necessary(jitter):
    # The smaller eigenvalue is -0.005, so a jitter of 0.001 is too small and 0.01 is enough.
    matrix = np.asfortranarray([[1, 1.005], [1.005, 1]])
    original = matrix.copy()
    factor = jittered_cholesky(matrix, np.ones(2), growth=10, **{jitter: 1e-6})
    assert_allclose(factor @ factor.T, original + 0.01 * np.eye(2))
    assert_array_equal(matrix, original)


def test_each_attempt_at_a_factorisation_starts_from_the_matrix():
    attempts = []

    def fail_twice(matrix):
        attempts.append(matrix.copy())
        matrix[:] = np.nan
        return len(attempts) == 3

    matrix = np.ones((2, 2))
    jittered_cholesky(
        matrix, np.zeros(2), growth=2, absolute_jitter=1, factorise_in_place=fail_twice
    )
    assert_array_equal(attempts, [[[jitter, 1], [1, jitter]] for jitter in (1, 2, 4)])


def test_cholesky_gives_up_when_no_jitter_helps():
    with pytest.raises(FloatingPointError, match="no Cholesky factor"):
        jittered_cholesky(np.eye(2), np.full(2, -np.inf), growth=10, absolute_jitter=1e-9)


def test_cholesky_without_a_jitter_does_not_try_for_ever():
    with pytest.raises(FloatingPointError, match="no Cholesky factor"):
        jittered_cholesky(np.eye(2), -np.ones(2), growth=10)


def solve_from_zero(matrix, right_hand_side, precondition=np.copy, **limits):
    """Return the solution, the residual and the number of steps of conjugate gradients."""
    solution = np.zeros_like(right_hand_side)
    residual = right_hand_side.copy()
    n_steps = conjugate_gradients(matrix.dot, precondition, solution, residual, **limits)
    return solution, residual, n_steps


# A system that takes dozens of steps.
MATRIX = positive_definite(np.geomspace(1, 100, 40))
RIGHT_HAND_SIDE = np.random.default_rng(1).normal(size=40)


@pytest.mark.parametrize("shape", [(40,), (40, 3)])
def test_conjugate_gradients_improve_any_start_in_place(shape):
    right_hand_side, solution = np.random.default_rng(2).normal(size=(2, *shape))
    residual = right_hand_side - MATRIX @ solution
    conjugate_gradients(MATRIX.dot, np.copy, solution, residual, max_steps=150)
    assert_allclose(solution, np.linalg.solve(MATRIX, right_hand_side), atol=1e-10)


def test_conjugate_gradients_need_a_step_for_each_distinct_eigenvalue():
    matrix = positive_definite(np.repeat([1.0, 5.0, 30.0, 31.0], 10))
    _, residual_before, _ = solve_from_zero(matrix, RIGHT_HAND_SIDE, max_steps=3)
    _, residual, _ = solve_from_zero(matrix, RIGHT_HAND_SIDE, max_steps=4)
    assert np.linalg.norm(residual_before) > 1e-3
    assert np.linalg.norm(residual) < 1e-9


def test_an_exact_preconditioner_solves_in_one_step():
    inverse = np.linalg.inv(MATRIX)
    solution, _, _ = solve_from_zero(MATRIX, RIGHT_HAND_SIDE, inverse.dot, max_steps=1)
    assert_allclose(solution, inverse @ RIGHT_HAND_SIDE, atol=1e-12)


def test_the_residual_is_that_of_the_unfinished_solution():
    solution, residual, n_steps = solve_from_zero(MATRIX, RIGHT_HAND_SIDE, max_steps=5)
    assert n_steps == 5
    assert_allclose(residual, RIGHT_HAND_SIDE - MATRIX @ solution, atol=1e-12)


def test_conjugate_gradients_stop_once_the_residual_is_small():
    _, residual, n_steps = solve_from_zero(
        MATRIX, RIGHT_HAND_SIDE, max_steps=100, min_squared_residual=1e-4
    )
    # The last step was only begun, so two steps fewer is one fewer than those that were taken.
    _, earlier_residual, _ = solve_from_zero(MATRIX, RIGHT_HAND_SIDE, max_steps=n_steps - 2)
    assert residual @ residual < 1e-4 <= earlier_residual @ earlier_residual


def test_conjugate_gradients_stop_once_most_of_the_gain_is_made():
    solution, _, n_steps = solve_from_zero(
        MATRIX, RIGHT_HAND_SIDE, max_steps=100, min_relative_gain=0.01
    )
    gain = 2 * RIGHT_HAND_SIDE @ solution - solution @ MATRIX @ solution
    possible_gain = RIGHT_HAND_SIDE @ np.linalg.solve(MATRIX, RIGHT_HAND_SIDE)
    assert n_steps < 30
    assert 0.99 * possible_gain < gain < possible_gain


def test_the_first_steps_are_taken_even_if_their_gain_is_negligible():
    _, _, n_steps = solve_from_zero(MATRIX, RIGHT_HAND_SIDE, max_steps=100, negligible_gain=np.inf)
    assert n_steps == 4


@pytest.mark.parametrize(
    "matrix, right_hand_side",
    [(np.eye(3), np.zeros(3)), (np.zeros((3, 3)), np.ones(3))],
    ids=["solved", "no curvature"],
)
def test_conjugate_gradients_never_divide_by_zero(matrix, right_hand_side):
    solution, _, n_steps = solve_from_zero(matrix, right_hand_side, max_steps=10)
    assert n_steps == 1
    assert_array_equal(solution, 0)
