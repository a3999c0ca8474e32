"""The solvers "gauss-newton" and "auto", which begin with sweeps and go on with Gauss-Newton.

Sweeps are cheap and gain much at first, and Gauss-Newton pays only once they slow down.
`WarmedUpGaussNewton` changes over after a fixed number of sweeps. `AutoSolver` goes from ADF to ALS
to Gauss-Newton when a forecast says that this pays, which may be never.

The forecast
------------
The *gain* of a sweep is ``log(residual before / residual after)``. The gain of sweep number k is
taken to fall like ``k**-p``, with the power p that the last two gains show. If sweep k has gained
g, the gains will be down to `eps_stop`, where the stopping rule ends the iteration, after another

    k ((g / eps_stop)**(1 / p) - 1)

sweeps. If the gains do not fall, the iteration ends at round-off, after about
``log(residual / round-off) / g`` sweeps. The lesser of the two numbers is weighed against the cost
of Gauss-Newton. Costs come from `costs.py` and never from a clock, so fits are reproducible.
"""

from __future__ import annotations

import math
from abc import abstractmethod

from sktt._completion.solvers.als import ALS
from sktt._completion.solvers.base import Solver, SolverStep
from sktt._completion.solvers.costs import Costs
from sktt._completion.solvers.gauss_newton import GaussNewton
from sktt._completion.solvers.sweeps import Sweeps
from sktt._fitting.stopping import ROUND_OFF
from sktt._utils.typing import Cores

# The sweeps that `WarmedUpGaussNewton` makes first. They let a new direction settle, so that the
# train is near enough to a minimum for a linearisation to help. The number is empirical.
_N_WARM_UP_SWEEPS = 6

# Gains that do not fall mean that a new direction is being found, so no forecast is made from them.
# That excuse ends after this many gains.
_MAX_UNSETTLED_GAINS = 12
# Gauss-Newton seldom finishes in fewer steps than this, so sweeps that will cost less go on.
_MIN_STEPS_TO_FINISH = 4
# Whatever the forecast, sweeps get only the time of this many Gauss-Newton steps.
_MAX_STEPS_TO_WAIT = 1.5
# ALS goes on if its trial sweep gains at least this many times as much as ADF's last. Empirical.
_MIN_ADVANTAGE_OF_ALS = 2

# Gains that fall with a lower power than this count as constant.
_MIN_DECAY_POWER = 0.05
# The limit on the exponent in the forecast, against overflow. It stands for "practically never".
_MAX_EXPONENT = 50
# No residual is reported below this, so that the gains are always defined.
_MIN_RESIDUAL = 1e-300


class _SweepsThenGaussNewton(Solver):
    """Steps `sweeps` until a subclass hands over to Gauss-Newton, which is then kept to the end."""

    def __init__(self, sweeps: Sweeps, costs: Costs, eps_stop: float) -> None:
        self._sweeps = sweeps
        self._costs = costs
        self._eps_stop = eps_stop
        self._current: Solver = sweeps
        # The residual after each step so far.
        self._residuals: list[float] = []

    def cores(self) -> Cores:
        return self._current.cores()

    def step(self) -> SolverStep:
        if self._current is self._sweeps:
            self._choose_next_method()
        step = self._current.step()
        step.residual = max(step.residual, _MIN_RESIDUAL)
        self._residuals.append(step.residual)
        return step

    @abstractmethod
    def _choose_next_method(self) -> None:
        """Change the method if it is time to. This is called once before each possible sweep."""

    def _hand_over_to_gauss_newton(self) -> None:
        self._current = GaussNewton(self._sweeps, self._residuals[-1], self._costs, self._eps_stop)


class WarmedUpGaussNewton(_SweepsThenGaussNewton):
    """The solver "gauss-newton": a fixed number of sweeps, and then Gauss-Newton steps."""

    def _choose_next_method(self) -> None:
        if len(self._residuals) >= _N_WARM_UP_SWEEPS:
            self._hand_over_to_gauss_newton()


class AutoSolver(_SweepsThenGaussNewton):
    """The solver "auto": it keeps each method until that is too slow, and then takes the next.

    ADF can be slow for two reasons, and one trial sweep of ALS tells them apart. If ALS gains far
    more, the slices' own problems were ill-conditioned, and ALS goes on. If it does not, the fit is
    in a swamp, and Gauss-Newton takes over. It also takes over from an ALS that is too slow.
    """

    def __init__(self, sweeps: Sweeps, costs: Costs, eps_stop: float) -> None:
        super().__init__(sweeps, costs, eps_stop)
        # The gains of the sweeps with the present microstep. The very first sweep has none.
        self._gains: list[float] = []
        self._is_als_on_trial = False

    def _choose_next_method(self) -> None:
        """Note the gain of the last sweep, and move on to ALS or Gauss-Newton if that pays."""
        if len(self._residuals) < 2:
            return
        self._gains.append(math.log(self._residuals[-2] / self._residuals[-1]))
        if self._is_als_on_trial:
            self._judge_trial_of_als()
        elif self._can_forecast() and self._are_sweeps_too_slow():
            if isinstance(self._sweeps.microstep, ALS):
                self._hand_over_to_gauss_newton()
            else:
                self._sweeps.microstep = ALS()
                self._is_als_on_trial = True

    def _judge_trial_of_als(self) -> None:
        """Keep ALS if its one sweep has done far better than ADF, and otherwise hand over."""
        self._is_als_on_trial = False
        adf_gain, als_gain = self._gains[-2:]
        if als_gain < _MIN_ADVANTAGE_OF_ALS * adf_gain:
            self._hand_over_to_gauss_newton()
        else:
            self._gains = [als_gain]

    def _can_forecast(self) -> bool:
        """Return whether the gains have fallen twice in a row, or have had their time to do so."""
        gains = self._gains
        if len(gains) < 3:
            return False
        return gains[-3] > gains[-2] > gains[-1] or len(gains) >= _MAX_UNSETTLED_GAINS

    def _are_sweeps_too_slow(self) -> bool:
        """Return whether the sweeps will cost more than Gauss-Newton, or have run for too long."""
        is_als = isinstance(self._sweeps.microstep, ALS)
        sweep_cost = self._costs.als_sweep if is_als else self._costs.adf_sweep
        sweeps_per_step = self._costs.gauss_newton_step / sweep_cost
        n_to_go = forecast_sweeps_to_go(self._gains, self._residuals[-1], self._eps_stop)
        if n_to_go < _MIN_STEPS_TO_FINISH * sweeps_per_step:
            # In a swamp the gains fall like 1/k, and soon meet the stopping rule although the
            # minimum is far. The forecast cannot show that, but the time already spent does.
            return n_to_go > 0 and len(self._gains) > _MAX_STEPS_TO_WAIT * sweeps_per_step
        return True


def forecast_sweeps_to_go(gains: list[float], residual: float, eps_stop: float) -> float:
    """Estimate after how many more sweeps the iteration will stop, as the module describes.

    `gains` are those of the second sweep and all later ones, at least two, and `residual` is the
    present one. The result is 0 if the sweeps have converged, or the last but one gained nothing.
    """
    previous_gain, gain = gains[-2:]
    if gain <= eps_stop or previous_gain <= 0:
        return 0.0
    n_to_round_off = math.log(max(residual / ROUND_OFF, 1.0)) / gain

    n_sweeps = len(gains) + 1
    decay_power = math.log(previous_gain / gain) / math.log(n_sweeps / (n_sweeps - 1))
    if decay_power <= _MIN_DECAY_POWER or eps_stop == 0:
        return n_to_round_off
    exponent = min(math.log(gain / eps_stop) / decay_power, _MAX_EXPONENT)
    n_to_eps_stop = n_sweeps * math.expm1(exponent)
    return min(n_to_round_off, n_to_eps_stop)
