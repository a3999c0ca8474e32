"""The interface between a solver and the loop in `fixed_rank.py` that runs it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from sktt._utils.typing import Cores


@dataclass(slots=True)
class SolverStep:
    """What a solver reports after a step, for the history and the `StoppingRule`."""

    #: The residual of the train after the step, without any penalty.
    residual: float
    #: The method that made the step, as ``TTCompletion.history_["solver"]`` names it.
    solver_name: str
    #: The number of sweeps that the step counts for. It has to gain as much as they would have to.
    effort: int = 1
    #: True if the step has reached the minimum of its model of the loss, and the model was right.
    is_conclusive: bool = False
    #: False if a small gain in this step is no sign of convergence.
    may_stop: bool = True
    #: True if the solver has no way left to lower the residual. That ends the iteration.
    is_stuck: bool = False


class Solver(ABC):
    """An iteration that improves a train without changing its ranks.

    A solver is made for one problem, one starting train and one penalty. It does not decide when
    to stop.

    Solvers keep their train in ``problem.objective``, of which a problem has only one. So making a
    solver ends the use of any earlier one for the same problem.
    """

    @abstractmethod
    def step(self) -> SolverStep:
        """Improve the train by one sweep, or by whatever the method does in place of one."""

    @abstractmethod
    def cores(self) -> Cores:
        """Return the present train, in arrays that later steps do not change."""
