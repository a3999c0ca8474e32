"""The solver that ALS and ADF share: sweeps of microsteps over the cores.

A *microstep* updates one core while the others are fixed, and a *sweep* makes one for each core in
turn. Before each microstep the other cores are made orthonormal, as in the paper's Algorithms 3
and 5. The compiled `Sweeper` does both. This module chooses the order of the cores and the
precision of the sums.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

from sktt._completion.solvers.base import Solver, SolverStep
from sktt._completion.solvers.penalty import Penalty
from sktt._completion.solvers.problem import Problem
from sktt._kernels.objective import Precision
from sktt._kernels.sweep import Sweeper
from sktt._tensor_train import algebra
from sktt._utils.typing import Cores, Floats

# The residual that sweeps in single precision leave of an exact tensor, with a margin.
_SINGLE_ROUND_OFF = 5e-7


def sweep_order(name: str, d: int) -> list[int]:
    """Return the numbers of the cores, in the order in which one sweep updates them.

    The paper's algorithms are written for "forward". Its experiments use "symmetric", which goes
    from each end to the middle, and found "alternating" slightly less effective (Section 4.1).
    As in the paper, both halves of "symmetric" end at core ``d // 2`` counted from 1, so that core
    is updated twice.

    >>> sweep_order("forward", 5)
    [0, 1, 2, 3, 4]
    >>> sweep_order("alternating", 5)
    [0, 1, 2, 3, 4, 4, 3, 2, 1, 0]
    >>> sweep_order("symmetric", 5)
    [0, 1, 4, 3, 2, 1]
    """
    forward = list(range(d))
    if name == "forward" or d == 1:
        return forward
    if name == "alternating":
        return forward + forward[::-1]
    middle = d // 2 - 1
    return forward[: middle + 1] + forward[middle:][::-1]


class Microstep(Protocol):
    """A way to update one core while the others are fixed, such as `ALS` or `ADF`."""

    #: What ``TTCompletion.history_["solver"]`` calls its sweeps.
    name: str

    def sweep(self, sweeper: Sweeper, order: list[int], penalty: Penalty) -> float:
        """Update the cores in `order`, and return the loss afterwards, without the penalty.

        It gets a whole sweep to do, so that the loop over the cores can be compiled.
        """


@dataclass(frozen=True)
class PrecisionRule:
    """Allows single precision, which is faster, for as long as the stopping rule could not tell.

    Round-off of size e turns a residual r into ``sqrt(r**2 + e**2)``, which is more by a fraction
    below ``(e / r)**2``. That goes unnoticed while it is less than `eps_stop`.
    """

    #: The fraction of the residual that a sweep must gain.
    eps_stop: float
    #: The size of the residual, or of whatever else hides round-off, before the first sweep.
    start_residual: float

    def precision(self, residual: float) -> Precision:
        """Return the roughest precision for a sweep that starts at this residual.

        Gram blocks may always be in single precision. They only shape a correction to a slice,
        whose error the next sweep corrects in turn.
        """
        is_round_off_hidden = residual * math.sqrt(self.eps_stop) > _SINGLE_ROUND_OFF
        if is_round_off_hidden:
            return Precision.SINGLE
        return Precision.SINGLE_BLOCKS


class Sweeps(Solver):
    """The solver whose step is one sweep.

    Parameters
    ----------
    problem : Problem
    cores : list of d ndarrays
        The train to start from, with feasible ranks. It is not changed.
    order : list of ints
        A result of `sweep_order`.
    microstep : Microstep
        It is kept as an attribute, which may be replaced between two sweeps.
    penalty : Penalty
    precision_rule : PrecisionRule, default=None
        Without one, or if the problem would not gain by it, all sums are in double precision.
    """

    def __init__(
        self,
        problem: Problem,
        cores: Cores,
        order: list[int],
        microstep: Microstep,
        penalty: Penalty,
        precision_rule: PrecisionRule | None = None,
    ) -> None:
        self.problem = problem
        self.order = order
        self.microstep = microstep
        self.penalty = penalty
        self._precision_rule: PrecisionRule | None = None
        if precision_rule is not None and problem.gains_by_single_precision:
            self._follow(precision_rule)
        else:
            problem.objective.allow(Precision.DOUBLE)
        self.restart(cores)

    def _follow(self, rule: PrecisionRule) -> None:
        """Let `rule` choose the precision from now on."""
        self._precision_rule = rule
        self.problem.objective.allow(rule.precision(rule.start_residual))

    def require_double_gradients(self) -> None:
        """Sum gradients and losses in double precision from now on. Gram blocks stay as allowed."""
        if self._precision_rule is not None:
            # No round-off is hidden from a stopping rule that notices any gain at all.
            self._follow(PrecisionRule(eps_stop=0.0, start_residual=0.0))

    def restart(self, cores: Cores) -> None:
        """Make `cores` the present train."""
        self._sweeper = Sweeper(self.problem.objective, cores)

    def sweep(self) -> float:
        """Make one sweep, and return the residual after it."""
        loss = self.microstep.sweep(self._sweeper, self.order, self.penalty)
        residual = self.problem.residual_of_loss(loss)
        objective = self.problem.objective
        if self._precision_rule is not None and objective.precision == Precision.SINGLE:
            objective.allow(self._precision_rule.precision(residual))
            # Single precision cannot vouch for a smaller residual, which might end the iteration.
            return max(residual, _SINGLE_ROUND_OFF)
        return residual

    def step(self) -> SolverStep:
        return SolverStep(self.sweep(), self.microstep.name)

    def cores(self) -> Cores:
        return self.problem.objective.cores()

    def in_singular_bases(self) -> tuple[Cores, list[Floats]]:
        """Return the train as left-orthonormal cores, and the singular values of each bond.

        Each bond is written in the basis of its singular vectors, the strongest first.
        """
        self._sweeper.move_centre(0)
        return algebra.in_singular_bases(self.cores())
