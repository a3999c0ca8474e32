"""Damped Gauss-Newton (Levenberg-Marquardt) on all cores at once.

With J the Jacobian of the train's values at the samples, W their weights and e their errors, a
step s of all unknowns g solves

    (J.T W J + damping diag(J.T W J) + P) s  =  J.T W e - P g,

for the sweeps' penalty P. The diagonal blocks of ``J.T W J`` are the matrices of ALS, and
precondition conjugate gradients; small models are factorised instead. The train is not linear in
s, so ALS sweeps mend each step before it is judged.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from sktt._completion.solvers.costs import Costs
from sktt._completion.solvers.problem import Problem
from sktt._completion.solvers.sweeps import Penalty, PrecisionRule, Solver, Sweeps
from sktt._kernels.jacobian import split_unknowns
from sktt._kernels.normal import BlockSolver, cholesky
from sktt._kernels.objective import block_diagonals
from sktt._utils.typing import Cores, Floats

_MOST_CG_STEPS, _FIRST_DAMPING = 100, 1e-4
# The sweeps that a step counts for. Counting a dense one at its full cost would end ranks on the
# short plateaus between two descents.
_EFFORT = 20
# Lengths to try, and what success with each does to the damping.
_STEP_LENGTHS = ((1.0, 0.25), (0.5, 2.0), (0.2, 5.0))
# Beyond this many entries in all slice blocks, their diagonals precondition: memory is bounded.
_MOST_BLOCK_ENTRIES = 1 << 24


def conjugate_gradients(
    multiply: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    rhs: Floats,
    tolerance: float,
    negligible: float,
) -> tuple[Floats, int]:
    """Stop when steps add little to the gain in the loss; SciPy's can only watch the residual."""
    solution, residual, direction = np.zeros_like(rhs), rhs.copy(), np.zeros_like(rhs)
    gain, previous = 0.0, 1.0
    for count in range(1, _MOST_CG_STEPS + 1):
        scaled = precondition(residual)
        size = float(residual @ scaled)
        direction = scaled + size / previous * direction
        image = multiply(direction)
        curvature = float(direction @ image)
        if not (size > 0 and curvature > 0):
            break
        length, previous = size / curvature, size
        solution += length * direction
        residual -= length * image
        gain += length * size
        if count * length * size < max(tolerance * gain, negligible if count > 3 else 0):
            break
    return solution, count


def _penalty_terms(
    cores: Cores, spectra: list[Floats], penalty: Penalty, total_weight: float
) -> tuple[Floats, Floats]:
    """The sweeps' penalty for left-orthogonal cores in the singular bases: diagonal and pull."""
    inverses = [np.zeros(1), *(1 / (s**2 + penalty.floor**2) for s in spectra), np.zeros(1)]
    diagonals, pulls = [], []
    for k, (core, scale) in enumerate(zip(cores, [*spectra, np.ones(1)])):
        slices = core.transpose(1, 0, 2)
        weights = np.add.outer(inverses[k], inverses[k + 1]) * scale**2
        weights *= penalty.omega**2 * total_weight / len(slices)
        diagonals.append(np.broadcast_to(weights, slices.shape))
        pulls.append(weights * (slices - penalty.pooling * slices.mean(axis=0)))
    return np.concatenate(diagonals, axis=None), np.concatenate(pulls, axis=None)


def _remove_gauge_drift(gradient: Floats, cores: Cores) -> None:
    """Each core has its own penalty, so neighbours disagree along a bond: let the right one win."""
    parts = split_unknowns(gradient, cores)
    for k in range(len(cores) - 2, -1, -1):
        wanted = np.einsum("jac,bjc->ab", parts[k + 1], cores[k + 1])
        present = np.einsum("cja,jcb->ab", cores[k], parts[k])
        parts[k] += cores[k].transpose(1, 0, 2) @ (wanted - present) / len(parts[k])


@dataclass(frozen=True)
class Correction:
    vector: Floats
    #: By how much the linearised loss falls.
    gain: float
    #: True if the damping, the penalty or the limit on iterations has shortened it.
    is_held_back: bool
    effort: int

    @classmethod
    def of(
        cls, vector: Floats, gradient: Floats, shift: Floats, effort: int, is_cut_off: bool = False
    ) -> Correction:
        slope, held = float(vector @ gradient), float(vector**2 @ shift)
        return cls(vector, slope + held, is_cut_off or held > 0.02 * slope, effort)


class GaussNewton(Solver):
    """Takes over from `sweeps`, whose residual is `residual`. Each step ends with a sweep."""

    name = "gauss-newton"

    def __init__(self, sweeps: Sweeps, residual: float, costs: Costs, eps_stop: float) -> None:
        self.sweeps, self.residual, self.costs, self.eps_stop = sweeps, residual, costs, eps_stop
        self.dense = costs.prefers_dense()
        # Flat directions magnify a gradient's round-off, so only the blocks may stay single.
        sweeps.round(sweeps.rounding and PrecisionRule(0.0, residual))
        self.problem: Problem = sweeps.problem
        self.damping = _FIRST_DAMPING
        self.n_sweeps = int(np.clip(costs.gauss_newton / costs.als / 6, 1, 3))

    def cores(self) -> Cores:
        return self.sweeps.cores()

    def step(self) -> float:
        cores, spectra = self.sweeps.in_singular_bases()
        correction = self._correction(cores, spectra)
        if np.abs(correction.vector).max() < 1e6:
            parts = split_unknowns(correction.vector, cores)
            for length, change in _STEP_LENGTHS:
                self.sweeps.restart(
                    [a + length * b.transpose(1, 0, 2) for a, b in zip(cores, parts)]
                )
                residual = self._mend(correction)
                if residual < self.residual:
                    self.damping = float(np.clip(self.damping * change, 1e-10, 1e3))
                    self.effort = correction.effort
                    self.residual = residual
                    return residual
                if residual < (1 + self.eps_stop) * self.residual:
                    break
        self.damping, self.effort, self.conclusive = min(self.damping * 5, 1e3), 1, False
        self.sweeps.restart(cores)
        self.residual = self.sweeps.step()
        return self.residual

    def _mend(self, correction: Correction) -> float:
        """Sweeps mend a step's second-order error, so they come before the verdict."""
        for _ in range(self.n_sweeps):
            residual = self.sweeps.step()
            gain = (self.residual**2 - residual**2) * self.problem.total_weight
            is_foreseen = abs(gain - correction.gain) < 0.1 * correction.gain
            if is_foreseen:
                break
        self.conclusive = is_foreseen and not correction.is_held_back
        return residual

    def _correction(self, cores: Cores, spectra: list[Floats]) -> Correction:
        objective = self.problem.objective
        objective.load(cores)
        n_entries = sum(core.size**2 // core.shape[1] for core in cores)
        by_blocks = not self.dense and n_entries <= _MOST_BLOCK_ENTRIES
        blocks, gradients, _ = zip(
            *(objective.normal_equations(k, not by_blocks) for k in range(len(cores)))
        )
        gradient = np.concatenate(gradients, axis=None)
        bonds = [*map(len, cores), 1]
        diagonal = np.concatenate(
            list(map(block_diagonals, blocks, bonds, bonds[1:])) if by_blocks else blocks, axis=None
        )
        # Unknowns that no sample sees, or that a vanishing singular value hides, stay put.
        shift = self.damping * diagonal + 1e-26 * diagonal.max() + 1e-200
        if self.sweeps.penalty.omega:
            ridge, pull = _penalty_terms(
                cores, spectra, self.sweeps.penalty, objective.total_weight
            )
            shift += ridge
            gradient -= pull
            _remove_gauge_drift(gradient, cores)

        if self.dense:
            matrix = self.problem.normal_matrix(cores)
            matrix[np.diag_indices_from(matrix)] += shift
            if not cholesky(matrix, objective.n_threads):
                return Correction(np.full_like(gradient, np.inf), 0.0, False, 1)
            # The transpose is in Fortran order, which spares LAPACK a copy.
            vector = scipy.linalg.cho_solve((matrix.T, True), gradient, check_finite=False)
            return Correction.of(vector, gradient, shift, _EFFORT)

        precondition = (
            BlockSolver(blocks, bonds, shift, objective.n_threads)
            if by_blocks
            else (1 / (diagonal + shift)).__mul__
        )
        product = self.problem.normal_operator(cores)
        negligible = self.eps_stop * self.residual**2 * objective.total_weight
        # Less damping frees flatter directions, whose gains come late in the iteration.
        tolerance = float(np.clip(10 * np.sqrt(self.damping), 0.03, 0.15))
        vector, n_steps = conjugate_gradients(
            lambda v: product(v) + shift * v, precondition, gradient, tolerance, negligible
        )
        # An iteration that was cut off would have needed far more steps.
        is_cut_off = n_steps == _MOST_CG_STEPS
        self.dense = self.costs.prefers_dense(n_steps * (1 + is_cut_off))
        effort = max(_EFFORT, self.costs.in_sweeps(n_steps))
        return Correction.of(vector, gradient, shift, effort, is_cut_off)
