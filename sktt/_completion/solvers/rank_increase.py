"""The rank-increasing strategy: the outer loop of the paper's Algorithms 3 and 5, for any solver.

Start from the constant tensor of rank 1. Iterate at a fixed rank until the mean of the last five
reduction factors, ``gamma = residual / previous residual``, has ``|1 - gamma| < eps_stop``. Then
add a constant tensor, which raises every rank by one,

    G_s(i)  <-  [[G_s(i), 0], [0, 1]],

and go on until the final rank has converged.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from sktt._completion.solvers.adf import ADF
from sktt._completion.solvers.als import ALS
from sktt._completion.solvers.costs import Costs
from sktt._completion.solvers.history import History
from sktt._completion.solvers.problem import Problem
from sktt._completion.solvers.sor import Overrelaxation
from sktt._completion.solvers.sweeps import (
    Method,
    Penalty,
    PrecisionRule,
    Solver,
    Sweeps,
    sweep_order,
)
from sktt._completion.solvers.switching import Switching
from sktt._fitting.ranks import raise_ranks
from sktt._fitting.stopping import StoppingRule
from sktt._tensor_train import algebra
from sktt._utils.typing import Cores

# "auto" leaves a rank that is only a stepping stone once a sweep gains less than this.
STEPPING_STONE_EPS = 0.02
# The error at other samples, over the residual, beyond which a thinned problem is too small.
_OVERFIT = 2.8


@dataclass(frozen=True)
class SolverSettings:
    solver: str
    relaxation: str
    sweep: str
    eps_stop: float
    max_iter: int


@dataclass(frozen=True)
class TrainFit:
    cores: Cores
    residual: float
    stop_reason: str
    #: True if ADF was too slow, as it then will be at the next rank.
    swamped: bool = False

    @classmethod
    def from_cores(cls, problem: Problem, cores: Cores) -> TrainFit:
        return cls(cores, problem.residual(cores), "")


def make_solver(
    problem: Problem,
    cores: Cores,
    settings: SolverSettings,
    penalty: Penalty,
    rounding: PrecisionRule,
    swamped: bool,
) -> Solver:
    order = sweep_order(settings.sweep, len(cores))
    if settings.solver == "adf" and settings.relaxation == "sor":
        return Overrelaxation(problem, cores, order)
    exact = swamped or settings.solver in ("als", "gauss-newton")
    method: Method = ALS() if exact else ADF(settings.relaxation)
    sweeps = Sweeps(
        problem, cores, order, method, penalty, rounding if settings.solver == "auto" else None
    )
    if settings.solver in ("als", "adf"):
        return sweeps
    costs = Costs(
        problem.shape, algebra.inner_ranks(cores), problem.n_samples, problem.store.is_local
    )
    return Switching(sweeps, costs, settings.eps_stop, adaptive=settings.solver == "auto")


def converge(
    problem: Problem,
    cores: Cores,
    settings: SolverSettings,
    penalty: Penalty,
    history: History,
    *,
    roughly: bool,
    before: TrainFit | None,
) -> TrainFit:
    """Iterate at the ranks of `cores`, which were made of `before`, until the rule says stop."""
    rule = StoppingRule(settings.eps_stop, settings.max_iter, 2 if settings.solver == "auto" else 5)
    if roughly:
        rule = StoppingRule(max(settings.eps_stop, STEPPING_STONE_EPS), settings.max_iter, window=1)
        # Judged by the rough rule alone, a swamp would pass for convergence.
        settings = replace(settings, eps_stop=max(settings.eps_stop, STEPPING_STONE_EPS / 4))
    rounding = PrecisionRule(rule.eps_stop, before.residual if before else 1.0)
    solver = make_solver(
        problem, cores, settings, penalty, rounding, bool(before and before.swamped)
    )
    rank = max(len(core) for core in cores)
    while True:
        residual = solver.step()
        stop = rule.reason(residual, solver.effort, solver.may_stop, solver.conclusive)
        if solver.stuck:
            stop = "no descent"
        history.record(rank, residual, solver.name, penalty.omega, stop)
        if stop:
            fit = TrainFit(solver.cores(), residual, stop, solver.name == "gauss-newton")
            history.finish_rank(fit.cores)
            return fit


class Path:
    """The paper's way to a rank: from the constant tensor, or `start`, up by one at a time."""

    def __init__(
        self,
        problem: Problem,
        start: TrainFit | None,
        settings: SolverSettings,
        penalty: Penalty,
        history: History,
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.penalty = penalty
        self.history = history
        self.fit = start
        self.may_thin = settings.solver == "auto" and start is None

    def climb_to(self, ranks: tuple[int, ...], *, roughly: bool = False) -> TrainFit:
        """Go on to the feasible `ranks`. "auto" hurries through the ranks on the way."""
        while True:
            if self.fit is None:
                cores = algebra.constant_train(self.problem.shape)
            else:
                # The paper's new term has norm 1; sized by the residual, the scale of y drops out.
                cores = raise_ranks(self.fit.cores, ranks, self.fit.residual)
            arrived = algebra.inner_ranks(cores) == ranks
            hurry = self.settings.solver == "auto" and (roughly or not arrived)
            fit = self._on_fewer_samples(cores, hurry)
            if fit is None or arrived:
                fit = self._converge(self.problem, fit.cores if fit else cores, hurry, fit)
            self.fit = fit
            if arrived:
                return fit

    def _converge(
        self, problem: Problem, cores: Cores, roughly: bool, on_fewer: TrainFit | None = None
    ) -> TrainFit:
        before = self.fit
        if on_fewer:
            before = replace(on_fewer, swamped=bool(before and before.swamped))
        return converge(
            problem,
            cores,
            self.settings,
            self.penalty,
            self.history,
            roughly=roughly,
            before=before,
        )

    def _on_fewer_samples(self, cores: Cores, roughly: bool) -> TrainFit | None:
        """Fit on no more samples than the ranks need, until that first overfits."""
        parts = self.problem.thinned(algebra.inner_ranks(cores)) if self.may_thin else None
        if parts is None:
            return None
        thinned, others = parts
        fit = self._converge(thinned, cores, roughly)
        self.may_thin = others.residual(fit.cores) <= max(_OVERFIT * fit.residual, 1e-12)
        return fit if self.may_thin else None
