"""Two ways to solve symmetric positive definite systems, which several models share.

`jittered_cholesky` factorises a dense matrix that round-off may have left slightly indefinite.
`conjugate_gradients` solves a system whose matrix is only known through its products with vectors.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from sktt._utils.typing import Floats

#: A matrix in the form of a function, which returns the matrix times its argument.
LinearMap = Callable[[Floats], Floats]

# The first steps of conjugate gradients may gain little although later ones would gain much. So
# the absolute limit on the gain only applies after this many.
_MIN_STEPS_BEFORE_NEGLIGIBLE = 3


def _lapack_cholesky(matrix: Floats) -> bool:
    """Overwrite a Fortran-ordered matrix with its lower Cholesky factor, and say if that worked."""
    _, error_code = scipy.linalg.lapack.dpotrf(matrix, lower=True, clean=True, overwrite_a=True)
    return error_code == 0


def jittered_cholesky(
    matrix: Floats,
    diagonal: Floats,
    *,
    growth: float,
    relative_jitter: float = 0.0,
    absolute_jitter: float = 0.0,
    factorise_in_place: Callable[[Floats], bool] = _lapack_cholesky,
) -> Floats:
    """Return the lower Cholesky factor of a matrix whose diagonal is raised as far as necessary.

    *Jitter* is a small addition to the diagonal that outweighs the round-off in a nearly singular
    matrix. The first attempt has the diagonal ``(1 + relative_jitter) * diagonal +
    absolute_jitter``, and after each failure the jitter grows.

    Parameters
    ----------
    matrix : ndarray of shape (n, n)
        A symmetric matrix, of which the part below the diagonal is used. It is not changed.
    diagonal : ndarray of shape (n,)
        The diagonal to use in place of the matrix's own, such as its own plus a noise or a ridge.
    growth : float
        The factor by which the jitter grows from one attempt to the next. It must exceed 1.
    relative_jitter, absolute_jitter : float, default=0.0
        The jitter of the first attempt. If both are 0, there is only one attempt.
    factorise_in_place : callable, default=LAPACK's routine
        It overwrites the lower triangle of a Fortran-ordered matrix with the factor, and returns
        whether it succeeded. The default also sets the upper triangle to zero. Pass another to use
        sktt's own threaded kernel, since BLAS runs on one thread during a fit.

    Returns
    -------
    factor : ndarray of shape (n, n)
        The factor, in Fortran order.

    Raises
    ------
    FloatingPointError
        If no finite jitter is enough, which means that the matrix itself is not finite. Also if
        the only attempt fails.
    """
    while math.isfinite(relative_jitter) and math.isfinite(absolute_jitter):
        factor = np.array(matrix, order="F")
        np.fill_diagonal(factor, (1 + relative_jitter) * diagonal + absolute_jitter)
        if factorise_in_place(factor):
            return factor
        if relative_jitter == 0 and absolute_jitter == 0:
            raise FloatingPointError("The matrix has no Cholesky factor without a jitter.")
        relative_jitter *= growth
        absolute_jitter *= growth
    raise FloatingPointError("The matrix overflowed, and has no Cholesky factor.")


def conjugate_gradients(
    multiply: LinearMap,
    precondition: LinearMap,
    solution: Floats,
    residual: Floats,
    *,
    max_steps: int,
    min_squared_residual: float = 0.0,
    min_relative_gain: float = 0.0,
    negligible_gain: float = 0.0,
) -> int:
    """Improve a solution of ``A x = b`` in place, by preconditioned conjugate gradients.

    Each step lowers the quadratic ``x A x - 2 b x``, by an amount that is called its *gain*. For
    the normal equations of a least-squares problem, that is the fall in the sum of squares. This
    function can stop once the gains are small, whereas SciPy's can only watch the residual.

    Parameters
    ----------
    multiply : callable
        It returns A times an array of the solution's shape. A is symmetric positive definite.
    precondition : callable
        It returns M times such an array, where M approximates the inverse of A.
    solution : ndarray of any shape
        The starting point, which is overwritten by the result.
    residual : ndarray of the same shape
        ``b - A x`` at the starting point. It is overwritten too.
    max_steps : int
        The limit on the number of steps.
    min_squared_residual : float, default=0.0
        Stop once ``residual M residual`` is below this.
    min_relative_gain : float, default=0.0
        Stop once as many steps again, each with the gain of the last, would add less than this
        fraction to the total gain.
    negligible_gain : float, default=0.0
        Stop once those further steps would gain less than this amount.

    Returns
    -------
    n_steps : int
        The number of steps that were begun.
    """
    direction = np.zeros_like(solution)
    previous_squared_residual = 1.0
    total_gain = 0.0
    for step in range(1, max_steps + 1):
        preconditioned = precondition(residual)
        squared_residual = float(np.vdot(residual, preconditioned))
        if squared_residual < min_squared_residual:
            return step

        # The new direction is conjugate to all earlier ones, so the step undoes none of their gain.
        direction *= squared_residual / previous_squared_residual
        direction += preconditioned
        image = multiply(direction)
        curvature = float(np.vdot(direction, image))
        if not (squared_residual > 0 and curvature > 0):
            return step  # The system is solved, or only round-off is left of it.

        step_length = squared_residual / curvature
        solution += step_length * direction
        residual -= step_length * image
        previous_squared_residual = squared_residual

        total_gain += step_length * squared_residual
        gain_of_as_many_again = step * step_length * squared_residual
        if gain_of_as_many_again < min_relative_gain * total_gain:
            return step
        if step > _MIN_STEPS_BEFORE_NEGLIGIBLE and gain_of_as_many_again < negligible_gain:
            return step
    return max_steps
