"""Sweeps over the cores: their order, their penalty, and what ALS and ADF share."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

from sktt._completion.solvers.problem import Problem
from sktt._kernels.objective import Precision
from sktt._kernels.sweep import Sweeper
from sktt._tensor_train import algebra
from sktt._utils.typing import Cores, Floats

# The residual that sweeps in single precision leave of an exact tensor, with a margin.
_SINGLE_ROUND_OFF = 5e-7


def sweep_order(name: str, d: int) -> list[int]:
    if name == "forward" or d == 1:
        return list(range(d))
    if name == "alternating":
        return [*range(d), *range(d - 1, -1, -1)]
    return [*range(d // 2), *range(d - 1, d // 2 - 2, -1)]


@dataclass(frozen=True)
class Penalty:
    """Regularisation that suppresses singular values below about `omega`; see `Sweeper`."""

    omega: float = 0.0
    #: Slices shrink towards this share of their mean, so that a level seen rarely acts like the
    #: others. It took 1 to 12% off the error on measured tables; 1 hindered exact recovery.
    pooling = 0.7

    @property
    def floor(self) -> float:
        """Singular values below this count as spare: they get a plain ridge."""
        return 0.85 * self.omega


@dataclass(frozen=True)
class PrecisionRule:
    """Single precision serves for as long as the stopping rule could not tell.

    Round-off adds to the residual in quadrature, and a sweep must gain the share `eps_stop`.
    """

    eps_stop: float
    #: Of the train that the sweeps start from.
    residual: float

    def precision(self, residual: float) -> Precision:
        is_hidden = residual * math.sqrt(self.eps_stop) > _SINGLE_ROUND_OFF
        return Precision.SINGLE if is_hidden else Precision.SINGLE_BLOCKS


class Solver:
    """An iteration at fixed rank."""

    #: What the last step was, as `history_` names it.
    name: str
    #: The number of sweeps that the last step counts for in the stopping rule.
    effort = 1
    #: True if the last step went where its model of the loss has its minimum.
    conclusive = False
    #: False while the stopping rule must not be tested.
    may_stop = True
    #: True once no step can lower the residual.
    stuck = False

    def step(self) -> float:
        """Improve the train, and return its residual."""
        raise NotImplementedError

    def cores(self) -> Cores:
        raise NotImplementedError


class Method(Protocol):
    """How one core is updated: `ALS` or `ADF`."""

    name: str

    def sweep(self, sweeper: Sweeper, order: list[int], penalty: Penalty) -> float:
        """Update the cores in `order`, and return the loss."""


class Sweeps(Solver):
    """Without a `rounding`, all sums are in double precision."""

    def __init__(
        self,
        problem: Problem,
        cores: Cores,
        order: list[int],
        method: Method,
        penalty: Penalty,
        rounding: PrecisionRule | None = None,
    ) -> None:
        self.problem, self.order, self.penalty = problem, order, penalty
        self.use(method)
        self.round(rounding if problem.gains_by_single_precision else None)
        self.restart(cores)

    def round(self, rounding: PrecisionRule | None) -> None:
        self.rounding = rounding
        self.problem.objective.allow(
            rounding.precision(rounding.residual) if rounding else Precision.DOUBLE
        )

    def use(self, method: Method) -> None:
        self.method, self.name = method, method.name

    def restart(self, cores: Cores) -> None:
        self.sweeper = Sweeper(self.problem.objective, cores)

    def step(self) -> float:
        loss = self.method.sweep(self.sweeper, self.order, self.penalty)
        residual, objective = self.problem.residual_of_loss(loss), self.problem.objective
        if self.rounding and objective.precision == Precision.SINGLE:
            objective.allow(self.rounding.precision(residual))
            return max(residual, _SINGLE_ROUND_OFF)
        return residual

    def cores(self) -> Cores:
        return self.problem.objective.cores()

    def in_singular_bases(self) -> tuple[Cores, list[Floats]]:
        self.sweeper.move_centre(0)
        return algebra.in_singular_bases(self.cores())


Rounding = PrecisionRule  # SHIM
