"""Damped Gauss-Newton (Levenberg-Marquardt) on all cores at once. It is not in the paper.

Sweeps crawl where the loss falls only if several cores move together, which is called a *swamp*.
A Gauss-Newton step costs many sweeps, but it sees how the cores interact.

The correction
--------------
The *unknowns* are the entries of all cores, as one vector in the order of `split_unknowns`. Let J
be the Jacobian of the train's entries at the samples with respect to them, W the diagonal matrix of
the weights, and e the residuals. The *correction* c to the unknowns solves

    (J.T W J + diag(shift)) c  =  gradient,

    shift     =  damping * diag(J.T W J) + the ridge of the penalty,
    gradient  =  J.T W e - half the derivative of the penalty.

As in the kernels, the "gradient" points downhill. The damping shortens the correction where the
samples say little, and so keeps it where the linearisation holds. It falls after a step that
succeeds at full length, and rises after any other.

Small systems are factorised. Large ones are solved by conjugate gradients (CG), which never form
the matrix. Its diagonal blocks are the Gram blocks of ALS, and they serve as the preconditioner.

The step
--------
A train is a product of its cores, so changing them all at once brings an error of second order.
Sweeps remove most of that error cheaply. So a few *mending* sweeps follow each correction, and the
step is judged only after them. It is judged by the residual alone, even if there is a penalty. So a
correction that lowers only the penalty is refused, and a sweep is made in its place.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sktt._completion.solvers.base import Solver, SolverStep
from sktt._completion.solvers.costs import Costs
from sktt._completion.solvers.sweeps import Sweeps
from sktt._kernels.block_solver import BlockSolver
from sktt._kernels.cholesky import cholesky
from sktt._kernels.normal_operator import split_unknowns
from sktt._kernels.objective import block_diagonals
from sktt._utils.linalg import LinearMap, conjugate_gradients
from sktt._utils.typing import Cores, Floats

# The damping starts low, since sweeps have already brought the train near a valley of the loss.
_FIRST_DAMPING = 1e-4
# The matrix is singular without damping, since many sets of cores give the same tensor.
_MIN_DAMPING = 1e-10
# With this much damping, a correction is only a very short step along the gradient.
_MAX_DAMPING = 1e3
# The fractions of a correction that are tried in turn, each with the factor by which the damping
# changes if it lowers the residual. They are empirical.
_LENGTHS_AND_DAMPING_FACTORS = ((1.0, 0.25), (0.5, 2.0), (0.2, 5.0))
# The factor by which the damping changes if none of them does.
_DAMPING_FACTOR_AFTER_FAILURE = 5
# The entries of the cores are of order 1. A correction with one this large is not worth a trial.
_MAX_CORRECTION_ENTRY = 1e6
# Every unknown is shifted by this fraction of the largest diagonal entry, so that those stay put
# which no sample sees, or which a vanishing singular value hides.
_MIN_RELATIVE_SHIFT = 1e-26
# This keeps the shift positive even if the whole matrix is zero.
_MIN_SHIFT = 1e-200

# A step may have one mending sweep for every so many ALS sweeps that it costs, and at least one.
_STEP_COST_PER_MENDING_SWEEP = 6
# The limit on that number. Further sweeps would mostly delay the verdict on a bad step.
_MAX_MENDING_SWEEPS = 3
# A step has gained what was predicted if the two differ by less than this fraction.
_PREDICTION_TOLERANCE = 0.1
# A correction counts as held back if the shift has more than this share of the curvature along it.
_MAX_SHARE_OF_SHIFT = 0.02
# The fewest sweeps that a step counts for in the stopping rule, which asks it to gain as much as
# they would have to. A dense step counts for just these, however dear it is. If more were asked of
# it, the iteration would stop on the short plateaus between two descents.
_MIN_EFFORT = 20

# The limit on the steps of CG for one correction, which bounds the time that a poor one can waste.
_MAX_CG_STEPS = 100
# CG stops once further steps would add less than a certain fraction to its gain. The fraction is
# this many times the root of the damping, since less damping frees flatter directions, whose gains
# come late in the iteration.
_CG_TOLERANCE_PER_ROOT_DAMPING = 10
# The bounds on that fraction. A smaller one costs more steps of CG, and with a larger one a CG that
# ends early passes for convergence. They are empirical.
_CG_TOLERANCE_RANGE = (0.03, 0.15)
# If all Gram blocks together have more entries than this (128 MiB), only their diagonals
# precondition CG, so that the memory stays bounded.
_MAX_BLOCK_ENTRIES = 1 << 24


class _NormalEquations(NamedTuple):
    """The system for a correction, without its matrix. Vectors have an entry per unknown."""

    #: The right-hand side.
    gradient: Floats
    #: What the damping and the penalty add to the diagonal of ``J.T W J``.
    shift: Floats
    #: The diagonal of ``J.T W J``.
    diagonal: Floats
    #: The packed Gram blocks of each core, or None if they are not to precondition CG.
    gram_blocks: Sequence[Floats] | None


@dataclass(frozen=True)
class Correction:
    """A solution of the normal equations, and what is to be expected of it."""

    #: The change of each unknown.
    vector: Floats
    #: By how much the loss would fall if the train were linear in the unknowns.
    predicted_gain: float
    #: True if the damping, the penalty or the limit on the steps of CG has shortened it.
    is_held_back: bool
    #: The number of sweeps that a step with it counts for in the stopping rule.
    effort: int

    @classmethod
    def from_solution(
        cls, vector: Floats, equations: _NormalEquations, effort: int, *, is_cut_off: bool = False
    ) -> Correction:
        """Describe a solution of `equations`. It `is_cut_off` if CG ran out of steps.

        The linearised loss falls by ``2 c @ gradient - c @ J.T W J @ c``. By the normal equations,
        that is ``c @ gradient + c @ (shift * c)``, which takes no product with the matrix. With a
        penalty this is only approximate, since `gradient` then includes the penalty's part.
        """
        slope = float(vector @ equations.gradient)
        curvature_of_shift = float(vector**2 @ equations.shift)
        is_held_back = is_cut_off or curvature_of_shift > _MAX_SHARE_OF_SHIFT * slope
        return cls(vector, slope + curvature_of_shift, is_held_back, effort)


class GaussNewton(Solver):
    """The solver whose step is a damped Gauss-Newton correction, followed by sweeps.

    Parameters
    ----------
    sweeps : Sweeps
        The solver to take over from. It supplies the problem, the train and the penalty, goes on
        holding the train, and makes the mending sweeps.
    residual : float
        The residual of its train.
    costs : Costs
        The costs at the ranks of that train.
    eps_stop : float
        The fraction of the residual below which a change does not matter.
    """

    name = "gauss-newton"

    def __init__(self, sweeps: Sweeps, residual: float, costs: Costs, eps_stop: float) -> None:
        self._sweeps = sweeps
        self._problem = sweeps.problem
        self._residual = residual
        self._costs = costs
        self._eps_stop = eps_stop
        self._damping = _FIRST_DAMPING
        self._is_dense = costs.prefers_dense()
        n_affordable = costs.gauss_newton_step / costs.als_sweep / _STEP_COST_PER_MENDING_SWEEP
        self._n_mending_sweeps = int(np.clip(n_affordable, 1, _MAX_MENDING_SWEEPS))
        # The flat directions of a swamp would magnify the round-off in a gradient.
        sweeps.require_double_gradients()

    def cores(self) -> Cores:
        return self._sweeps.cores()

    def step(self) -> SolverStep:
        """Correct all cores at once or, if that does not lower the residual, make one sweep."""
        # 1. Linearise at the present train, and solve for a correction.
        cores, spectra = self._sweeps.in_singular_bases()
        equations = self._normal_equations(cores, spectra)
        if self._is_dense:
            correction = self._solve_by_cholesky(cores, equations)
        else:
            correction = self._solve_by_cg(cores, equations)
        del equations  # The sweeps need memory for Gram blocks of their own.

        # 2. Take as much of it as lowers the residual.
        if correction is not None and np.abs(correction.vector).max() < _MAX_CORRECTION_ENTRY:
            step = self._search_along(cores, correction)
            if step is not None:
                return step

        # 3. Failing that, go back and make a sweep, and damp the next correction more.
        self._scale_damping(_DAMPING_FACTOR_AFTER_FAILURE)
        self._sweeps.restart(cores)
        self._residual = self._sweeps.sweep()
        return SolverStep(self._residual, self.name)

    def _normal_equations(self, cores: Cores, spectra: list[Floats]) -> _NormalEquations:
        """Set up the system at `cores`, which are in the singular bases with these `spectra`."""
        objective = self._problem.objective
        objective.load(cores)
        keeps_blocks = not self._is_dense and _n_gram_entries(cores) <= _MAX_BLOCK_ENTRIES

        gram_blocks = []
        diagonals = []
        gradients = []
        for k, core in enumerate(cores):
            if keeps_blocks:
                blocks, core_gradient, _ = objective.normal_equations(k)
                left_rank, _, right_rank = core.shape
                core_diagonal = block_diagonals(blocks, left_rank, right_rank)
                gram_blocks.append(blocks)
            else:
                core_diagonal, core_gradient, _ = objective.normal_equations(k, diagonal=True)
            diagonals.append(core_diagonal)
            gradients.append(core_gradient)
        diagonal = np.concatenate(diagonals, axis=None)
        gradient = np.concatenate(gradients, axis=None)

        shift = self._damping * diagonal + _MIN_RELATIVE_SHIFT * diagonal.max() + _MIN_SHIFT
        penalty = self._sweeps.penalty
        if penalty.alpha:
            terms = penalty.linearise(cores, spectra, objective.total_weight)
            shift += terms.ridge
            gradient -= terms.half_gradient
            _remove_gauge_drift(gradient, cores)
        return _NormalEquations(gradient, shift, diagonal, gram_blocks if keeps_blocks else None)

    def _solve_by_cholesky(self, cores: Cores, equations: _NormalEquations) -> Correction | None:
        """Return the exact correction, or None if round-off has left the matrix indefinite."""
        matrix = self._problem.normal_matrix(cores)
        matrix[np.diag_indices_from(matrix)] += equations.shift
        is_factorised = cholesky(matrix, self._problem.objective.n_threads)
        if not is_factorised:
            return None
        # The transpose of the upper factor is in Fortran order, which spares LAPACK a copy.
        is_lower = True
        vector = scipy.linalg.cho_solve(
            (matrix.T, is_lower), equations.gradient, check_finite=False
        )
        return Correction.from_solution(vector, equations, _MIN_EFFORT)

    def _solve_by_cg(self, cores: Cores, equations: _NormalEquations) -> Correction:
        """Return an approximate correction, and change to dense steps if CG has become too slow."""
        precondition = self._preconditioner(cores, equations)
        normal_product = self._problem.normal_operator(cores)

        def multiply(vector: Floats) -> Floats:
            return normal_product(vector) + equations.shift * vector

        tolerance = _CG_TOLERANCE_PER_ROOT_DAMPING * np.sqrt(self._damping)
        solution = np.zeros_like(equations.gradient)
        n_steps = conjugate_gradients(
            multiply,
            precondition,
            solution,
            residual=equations.gradient.copy(),
            max_steps=_MAX_CG_STEPS,
            min_relative_gain=float(np.clip(tolerance, *_CG_TOLERANCE_RANGE)),
            negligible_gain=self._eps_stop * self._residual**2 * self._problem.total_weight,
        )

        is_cut_off = n_steps == _MAX_CG_STEPS
        # An iteration that was cut off would have needed far more steps.
        n_steps_needed = 2 * n_steps if is_cut_off else n_steps
        self._is_dense = self._costs.prefers_dense(n_steps_needed)
        effort = max(_MIN_EFFORT, self._costs.iterative_step_in_sweeps(n_steps))
        return Correction.from_solution(solution, equations, effort, is_cut_off=is_cut_off)

    def _preconditioner(self, cores: Cores, equations: _NormalEquations) -> LinearMap:
        """Return the inverse of the shifted matrix's diagonal blocks, or else of its diagonal."""
        if equations.gram_blocks is not None:
            all_ranks = [*(core.shape[0] for core in cores), 1]
            n_threads = self._problem.objective.n_threads
            return BlockSolver(equations.gram_blocks, all_ranks, equations.shift, n_threads)
        inverse_diagonal = 1 / (equations.diagonal + equations.shift)
        return lambda vector: inverse_diagonal * vector

    def _search_along(self, cores: Cores, correction: Correction) -> SolverStep | None:
        """Take the longest fraction of the correction to `cores` that lowers the residual.

        If there is none, the result is None, and the sweeps are left with a train of no use.

        The gain of every fraction is compared with that predicted for the whole correction.
        """
        changes = [part.transpose(1, 0, 2) for part in split_unknowns(correction.vector, cores)]
        for length, damping_factor in _LENGTHS_AND_DAMPING_FACTORS:
            self._sweeps.restart([core + length * change for core, change in zip(cores, changes)])
            residual, is_as_predicted = self._mend(correction.predicted_gain)
            if residual < self._residual:
                self._scale_damping(damping_factor)
                self._residual = residual
                is_conclusive = is_as_predicted and not correction.is_held_back
                return SolverStep(residual, self.name, correction.effort, is_conclusive)
            if residual < (1 + self._eps_stop) * self._residual:
                break  # The step has not overshot, so a shorter one would gain nothing either.
        return None

    def _mend(self, predicted_gain: float) -> tuple[float, bool]:
        """Sweep until the step has gained what was predicted, or the mending sweeps are used up.

        Return the residual, and whether the gain is as predicted.
        """
        for _ in range(self._n_mending_sweeps):
            residual = self._sweeps.sweep()
            gain = (self._residual**2 - residual**2) * self._problem.total_weight
            if abs(gain - predicted_gain) < _PREDICTION_TOLERANCE * predicted_gain:
                return residual, True
        return residual, False

    def _scale_damping(self, factor: float) -> None:
        self._damping = min(max(self._damping * factor, _MIN_DAMPING), _MAX_DAMPING)


def _n_gram_entries(cores: Cores) -> int:
    """Count the entries of the Gram blocks of all slices, as full square matrices."""
    shapes = [core.shape for core in cores]
    return sum(size * (left_rank * right_rank) ** 2 for left_rank, size, right_rank in shapes)


def _remove_gauge_drift(gradient: Floats, cores: Cores) -> None:
    """Change `gradient` in place so that it has no slope along changes of basis at the bonds.

    Multiplying the slices on the left of a bond by a matrix, and those on its right by the inverse,
    leaves the tensor as it is. A function of the tensor has no slope along such a change of
    *gauge*. For the slices G and H of the two cores, and their gradients dG and dH, that means

        sum_j G(j).T @ dG(j)  =  sum_j dH(j) @ H(j).T.

    The loss obeys this. The penalty does not quite, since each core has a ridge of its own, and
    the correction would drift along directions that the samples do not resist. So the gradient of
    the left core is made to agree with that of the right, bond by bond from the last to the first.
    `cores` must be left-orthonormal.
    """
    gradients = split_unknowns(gradient, cores)
    for k in reversed(range(len(cores) - 1)):
        right_sum = np.einsum("jac,bjc->ab", gradients[k + 1], cores[k + 1])
        left_sum = np.einsum("cja,jcb->ab", cores[k], gradients[k])
        # The mean of G.T @ G is the identity, so this adds the difference to the left sum.
        slices = cores[k].transpose(1, 0, 2)
        gradients[k] += slices @ (right_sum - left_sum) / len(slices)
