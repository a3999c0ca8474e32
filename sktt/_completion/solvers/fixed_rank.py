"""The iteration at fixed ranks: choosing a solver, and stepping it until it has converged.

This is the middle loop of the paper's Algorithms 3 and 5. `rank_increase.py` has the loop around
it, and ``_fitting/stopping.py`` the rule that ends it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from sktt._completion.solvers.adf import ADF
from sktt._completion.solvers.als import ALS
from sktt._completion.solvers.base import Solver
from sktt._completion.solvers.costs import Costs
from sktt._completion.solvers.gauss_newton import GaussNewton
from sktt._completion.solvers.history import History
from sktt._completion.solvers.penalty import Penalty
from sktt._completion.solvers.problem import Problem
from sktt._completion.solvers.settings import SolverSettings
from sktt._completion.solvers.sor import Overrelaxation
from sktt._completion.solvers.sweeps import Microstep, PrecisionRule, Sweeps, sweep_order
from sktt._completion.solvers.switching import AutoSolver, WarmedUpGaussNewton
from sktt._fitting.stopping import StoppingRule
from sktt._tensor_train import algebra
from sktt._utils.typing import Cores

# The number of sweeps over which the paper's stopping rule averages the gains (Section 3.1).
_PAPER_WINDOW = 5
# The same for the solver "auto". It stops sooner, and leaves swamps to Gauss-Newton.
_SHORT_WINDOW = 2
# A rough fit ends as soon as one sweep gains less than this fraction. That is empirically enough
# for a train that only serves as the start of the next rank.
_ROUGH_EPS_STOP = 0.02
# The solver of a rough fit plans as if it had to go on to this. With the fraction above it would
# always expect to finish soon, and a swamp would pass for convergence.
_ROUGH_EPS_STOP_FOR_SOLVER = _ROUGH_EPS_STOP / 4


@dataclass(frozen=True)
class TrainFit:
    """A train, with how well it fits and how its iteration ended."""

    cores: Cores
    #: The residual at the samples that it was fitted to.
    residual: float
    #: "eps_stop", "round-off", "max_iter" or "no descent". It is empty if no iteration made it.
    stop_reason: str
    #: True if the iteration went on to Gauss-Newton. ADF will then be too slow at the next rank.
    was_in_swamp: bool = False

    @classmethod
    def from_cores(cls, problem: Problem, cores: Cores) -> TrainFit:
        """Measure the residual of a train that comes from elsewhere, such as an earlier fit."""
        return cls(cores, problem.residual(cores), stop_reason="")


def make_solver(
    problem: Problem,
    cores: Cores,
    settings: SolverSettings,
    penalty: Penalty,
    precision_rule: PrecisionRule,
    *,
    expects_swamp: bool,
) -> Solver:
    """Return the solver that `settings` name, ready to improve the train `cores`.

    The last two arguments matter only to "auto", which skips ADF if it `expects_swamp`.
    Overrelaxation ignores `penalty`, since `CompletionOptions` allows it only with alpha 0.
    """
    order = sweep_order(settings.sweep, len(cores))
    if settings.solver == "als":
        return Sweeps(problem, cores, order, ALS(), penalty)
    if settings.solver == "adf":
        if settings.relaxation == "sor":
            return Overrelaxation(problem, cores, order)
        return Sweeps(problem, cores, order, ADF(settings.relaxation), penalty)

    ranks = algebra.inner_ranks(cores)
    costs = Costs(problem.shape, ranks, problem.n_samples, is_local=problem.store.is_local)
    if settings.solver == "gauss-newton":
        sweeps = Sweeps(problem, cores, order, ALS(), penalty)
        return WarmedUpGaussNewton(sweeps, costs, settings.eps_stop)

    microstep: Microstep = ALS() if expects_swamp else ADF(settings.relaxation)
    sweeps = Sweeps(problem, cores, order, microstep, penalty, precision_rule)
    return AutoSolver(sweeps, costs, settings.eps_stop)


def fit_at_fixed_rank(
    problem: Problem,
    cores: Cores,
    settings: SolverSettings,
    penalty: Penalty,
    history: History,
    *,
    roughly: bool,
    start_residual: float,
    expects_swamp: bool,
) -> TrainFit:
    """Improve the train `cores` at its own ranks, until the stopping rule ends the iteration.

    Parameters
    ----------
    problem, cores, settings, penalty
        The samples, the train to start from, the solver and the regularisation.
    history : History
        It records each step, and is told of the result. It may then raise `StoppedByCallback`.
    roughly : bool
        Whether to stop as soon as the gains are modest, whatever ``settings.eps_stop`` asks.
    start_residual : float
        About the residual of `cores`, which decides the precision of the first sweep.
    expects_swamp : bool
        Whether the fit at the rank before was in a swamp.
    """
    if roughly:
        rule = StoppingRule(max(settings.eps_stop, _ROUGH_EPS_STOP), settings.max_iter, window=1)
        settings = replace(settings, eps_stop=max(settings.eps_stop, _ROUGH_EPS_STOP_FOR_SOLVER))
    else:
        window = _SHORT_WINDOW if settings.may_take_shortcuts else _PAPER_WINDOW
        rule = StoppingRule(settings.eps_stop, settings.max_iter, window)
    precision_rule = PrecisionRule(rule.eps_stop, start_residual)
    solver = make_solver(
        problem, cores, settings, penalty, precision_rule, expects_swamp=expects_swamp
    )

    largest_rank = max(core.shape[0] for core in cores)
    stop_reason = None
    while stop_reason is None:
        step = solver.step()
        if step.is_stuck:
            stop_reason = "no descent"
        else:
            stop_reason = rule.record_step(
                step.residual, step.effort, step.may_stop, step.is_conclusive
            )
        history.record(largest_rank, step.residual, step.solver_name, penalty.alpha, stop_reason)

    was_in_swamp = step.solver_name == GaussNewton.name
    fit = TrainFit(solver.cores(), step.residual, stop_reason, was_in_swamp)
    history.finish_rank(fit.cores)
    return fit
