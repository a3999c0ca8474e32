"""ALS, and ADF with its step size chosen in each microstep."""

from __future__ import annotations

import math
from dataclasses import dataclass

from sktt._kernels.sweep import Sweeper
from sktt._solvers.problem import Problem
from sktt._typing import Cores


def sweep_order(name: str, d: int) -> list[int]:
    if name == "forward" or d == 1:
        return list(range(d))
    if name == "alternating":
        return [*range(d), *range(d - 1, -1, -1)]
    return [*range(d // 2), *range(d - 1, d // 2 - 2, -1)]


@dataclass(frozen=True)
class Penalty:
    """Regularisation: about ``omega**2 * sum(log(s**2 + floor**2))`` over all singular values."""

    omega: float = 0.0
    floor: float = 0.0


NO_PENALTY = Penalty()


class Solver:
    """An iteration at fixed rank."""

    #: What the last step was, as `history_` names it.
    name: str
    #: Steps over which the stopping rule averages.
    window = 5
    #: False while the stopping rule must not be tested.
    may_stop = True
    #: True once no step can lower the residual.
    stuck = False

    def step(self, penalty: Penalty = NO_PENALTY) -> float:
        """Improve the train, and return its residual."""
        raise NotImplementedError

    def cores(self) -> Cores:
        raise NotImplementedError


class Sweeps(Solver):
    """`method` is "als", or the ADF relaxation "slice" or "block"."""

    def __init__(self, problem: Problem, cores: Cores, order: list[int], method: str) -> None:
        self.problem, self.order = problem, order
        self.use(method)
        self.restart(cores)

    def use(self, method: str) -> None:
        self.method, self.name = method, "als" if method == "als" else "adf"

    def restart(self, cores: Cores) -> None:
        self.sweeper = Sweeper(self.problem.objective, cores)

    def step(self, penalty: Penalty = NO_PENALTY) -> float:
        loss = self.sweeper.sweep(self.order, self.method, penalty.omega, penalty.floor)
        return math.sqrt(loss / self.problem.n_samples)

    def cores(self) -> Cores:
        return self.problem.objective.cores()
