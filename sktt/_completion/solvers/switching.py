"""Sweeps first, Gauss-Newton later: the solvers "gauss-newton" and "auto"."""

from __future__ import annotations

import math

from sktt._completion.solvers.als import ALS
from sktt._completion.solvers.costs import Costs
from sktt._completion.solvers.gauss_newton import GaussNewton
from sktt._completion.solvers.sweeps import Solver, Sweeps
from sktt._fitting.stopping import ROUND_OFF
from sktt._utils.typing import Cores

_WARM_UP_SWEEPS = 6
# Gauss-Newton seldom finishes in fewer steps than this.
_STEPS_TO_FINISH = 4
# Sweeps are given the time of this many Gauss-Newton steps.
_STEPS_TO_WAIT = 1.5


def sweeps_to_go(gains: list[float], residual: float, eps_stop: float) -> float:
    """Extrapolate the logarithmic gains per sweep as a power of the sweep's number."""
    gain, earlier, count = gains[-1], gains[-2], len(gains) + 1
    if gain <= max(eps_stop, 0.0) or earlier <= 0:
        return 0.0
    to_round_off = math.log(max(residual / ROUND_OFF, 1.0)) / gain
    power = math.log(earlier / gain) / math.log(count / (count - 1))
    if power <= 0.05 or not eps_stop:
        return to_round_off
    return min(to_round_off, count * math.expm1(min(math.log(gain / eps_stop) / power, 50)))


class Switching(Solver):
    """Hands over after a fixed number of sweeps or, if `adaptive`, when that pays."""

    def __init__(self, sweeps: Sweeps, costs: Costs, eps_stop: float, adaptive: bool) -> None:
        self.sweeps, self.costs, self.eps_stop, self.adaptive = sweeps, costs, eps_stop, adaptive
        self.current: Solver = sweeps
        self.residuals: list[float] = []
        self.gain_before_als: float | None = None

    def cores(self) -> Cores:
        return self.current.cores()

    def step(self) -> float:
        if self.current is self.sweeps and self._should_hand_over():
            self.current = GaussNewton(self.sweeps, self.residuals[-1], self.costs, self.eps_stop)
        self.residuals.append(max(self.current.step(), 1e-300))
        self.name, self.effort = self.current.name, self.current.effort
        self.conclusive = self.current.conclusive
        return self.residuals[-1]

    def _should_hand_over(self) -> bool:
        if not self.adaptive:
            return len(self.residuals) >= _WARM_UP_SWEEPS
        gains = [math.log(a / b) for a, b in zip(self.residuals, self.residuals[1:])]
        if self.gain_before_als is not None:
            # ALS did much better: the slices were ill-conditioned, and it may not be a swamp.
            before, self.gain_before_als = self.gain_before_als, None
            if gains[-1] < 2 * before:
                return True
            del self.residuals[:-2]
            return False
        # Rising gains mean that a new direction is being found, unless they go on for long.
        if len(gains) < 3 or (len(gains) < 12 and not gains[-3] > gains[-2] > gains[-1]):
            return False
        is_als = isinstance(self.sweeps.method, ALS)
        remaining = sweeps_to_go(gains, self.residuals[-1], self.eps_stop)
        sweeps_per_step = self.costs.gauss_newton / (self.costs.als if is_als else self.costs.adf)
        # In a swamp the stopping rule is soon met, far from the minimum: the time spent shows it.
        has_lingered = remaining > 0 and len(gains) > _STEPS_TO_WAIT * sweeps_per_step
        if remaining < _STEPS_TO_FINISH * sweeps_per_step and not has_lingered:
            return False
        if not is_als:
            self.sweeps.use(ALS())
            self.gain_before_als = gains[-1]
        return is_als
