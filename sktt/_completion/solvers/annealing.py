"""Choosing ranks and regularisation together, by lowering the penalty step by step.

Over the singular values s of all bonds, a stage lowers about

    mean squared error  +  omega**2 sum log(s**2 + (0.85 omega)**2),

which leaves directions well above omega alone and holds the others near zero. Each bond carries
spare directions; as omega falls, those that the data support break free and new spares are added.
The idea is that of SALSA (Grasedyck and Krämer, arXiv:1701.08045). Held-out samples set the pace
and pick the best stage.
"""

from __future__ import annotations

import statistics
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from sktt._completion.solvers.adf import ADF
from sktt._completion.solvers.als import ALS
from sktt._completion.solvers.costs import Costs
from sktt._completion.solvers.history import History
from sktt._completion.solvers.holdout import Fold
from sktt._completion.solvers.problem import Problem
from sktt._completion.solvers.rank_increase import SolverSettings, TrainFit
from sktt._completion.solvers.sweeps import Method, Penalty, PrecisionRule, Sweeps, sweep_order
from sktt._fitting.ranks import raise_ranks
from sktt._tensor_train import algebra
from sktt._utils.typing import Cores

_FIRST_OMEGA = 0.2
# The penalty is built from squared singular values, whose round-off takes over below this.
_LAST_OMEGA = 2e-7
_OMEGA_PER_ERROR = 0.3
_SPARE = 2
_SWEEPS_PER_STAGE = 3
# Give up once omega is this many times below where the error last fell by 1%.
_PATIENCE = 4
_NO_SIGNAL = 0.8
# Or once an error below this share of the spread has stayed this many times above its least.
_CLEAR_SIGNAL, _RISEN = 0.2, 1.015
# A fold whose error is this share of the typical one has found what the others are looking for.
_BREAKTHROUGH = 0.1


@dataclass(frozen=True)
class Stage:
    cores: Cores
    omega: float
    #: Held out, and in training.
    error: float
    residual: float
    #: The ranks less their spares.
    active: tuple[int, ...]
    #: The trains of all folds.
    committee: tuple[Cores, ...] = ()

    @property
    def is_overfitted(self) -> bool:
        return self.error > 2 * self.residual


def noise_share(problem: Problem, ranks: tuple[int, ...]) -> float:
    """The size that noise gives a spurious singular value, relative to the noise in a sample."""
    freedom = algebra.degrees_of_freedom(problem.shape, ranks) / max(sum(ranks), 1)
    return float(np.sqrt(freedom / problem.n_samples))


@lru_cache(maxsize=64)
def _prefers_adf(shape: tuple[int, ...], ranks: tuple[int, ...], n_samples: int) -> bool:
    """ADF is cheaper, but it follows the penalty only where slices are well sampled."""
    costs, freedom = Costs(shape, ranks, n_samples), algebra.degrees_of_freedom(shape, ranks)
    return n_samples > max(20_000, 6 * freedom) or costs.als > 20 * costs.adf


def _method(problem: Problem, ranks: tuple[int, ...], settings: SolverSettings) -> Method:
    if settings.solver == "adf":
        return ADF("slice" if settings.relaxation == "sor" else settings.relaxation)
    if settings.solver == "auto" and _prefers_adf(problem.shape, ranks, problem.n_samples):
        return ADF("slice")
    return ALS()


def _run_stage(
    fold: Fold,
    cores: Cores,
    omega: float,
    settings: SolverSettings,
    n_sweeps: int,
    history: History,
) -> Stage:
    ranks, penalty = algebra.inner_ranks(cores), Penalty(omega)
    order, method = sweep_order(settings.sweep, len(cores)), _method(fold.training, ranks, settings)
    # The penalty hides what is smaller than omega, just as a residual does.
    rounding = PrecisionRule(settings.eps_stop, omega) if settings.solver == "auto" else None
    sweeps = Sweeps(fold.training, cores, order, method, penalty, rounding)
    for _ in range(n_sweeps):
        residual = sweeps.step()
        history.record(max(ranks, default=1), residual, sweeps.name, omega)
    cores, spectra = sweeps.in_singular_bases()
    active = [max(1, int(np.count_nonzero(values > penalty.floor))) for values in spectra]
    ranks = algebra.feasible_ranks(fold.training.shape, active)
    return Stage(cores, omega, fold.error(cores, ranks), residual, ranks)


def _with_spares(stage: Stage, largest: tuple[int, ...]) -> Cores:
    wanted = [min(rank + _SPARE, limit) for rank, limit in zip(stage.active, largest)]
    return raise_ranks(stage.cores, wanted, 0.3 * Penalty(stage.omega).floor)


def _finish(problem: Problem, fold: Fold, best: Stage, saturated: bool) -> Stage:
    """Drop the spares unless they help, and the penalty where it has no more to do."""
    pruned = algebra.with_ranks(best.cores, best.active)
    allowed = max(1.01 * fold.error(best.cores, best.active), 10 * _LAST_OMEGA)
    if fold.error(pruned, best.active) <= allowed:
        best = replace(best, cores=pruned)
    if best.error < 10 * _LAST_OMEGA:
        return replace(best, omega=0.0)
    if saturated:
        return replace(best, omega=min(best.omega, best.error * noise_share(problem, best.active)))
    return best


class _Cooling:
    """The falling omega, and whether lowering it still pays."""

    def __init__(self, problem: Problem, first: Stage) -> None:
        # Scarce samples need slow cooling, and make it cheap.
        per_level = problem.n_samples / sum(problem.shape)
        self.rate = float(np.clip(1 + (per_level / 600) ** 1.5, 1.03, 2))
        self.omega, self.milestone, self.stalled = first.omega, first, 0
        self.least, self.risen, self.spread = np.inf, 0, problem.spread

    def note(self, stage: Stage) -> None:
        self.stalled += 1
        self.least = min(self.least, stage.error)
        has_risen = stage.error > _RISEN * self.least and self.least < _CLEAR_SIGNAL * self.spread
        self.risen = self.risen + 1 if has_risen else 0
        if stage.error < 0.99 * self.milestone.error:
            self.milestone, self.stalled = stage, 0

    def is_exhausted(self) -> bool:
        has_stalled = self.omega * _PATIENCE < self.milestone.omega and self.stalled > 2
        return has_stalled or self.risen > 2 or self.omega <= _LAST_OMEGA

    def is_saturated(self, stage: Stage, largest: tuple[int, ...]) -> bool:
        """With every rank in use and no sign of overfitting, only a lower omega is left to gain."""
        return stage.active == largest and stage.error < 1.5 * stage.residual and self.rate > 1.2

    def lower(self, stage: Stage) -> None:
        # Hurry once overfitting has set in; before that, a stall is the search for a signal.
        haste = 1 + self.stalled / 8 / self.rate**4 if stage.is_overfitted else 1
        lowered = min(self.omega / self.rate**haste, _OMEGA_PER_ERROR * stage.error)
        self.omega = max(lowered, _LAST_OMEGA)


def _first_stage(problem: Problem, start: TrainFit | None, largest: tuple[int, ...]) -> Stage:
    if start is None:
        return Stage(algebra.constant_train(problem.shape), _FIRST_OMEGA, np.inf, 1.0, largest)
    omega = float(np.clip(start.residual, _LAST_OMEGA, _FIRST_OMEGA))
    return Stage(raise_ranks(start.cores, largest, 0.0), omega, np.inf, 1.0, largest)


def _still_running(stages: dict[int, Stage]) -> dict[int, Stage]:
    """All folds, unless one has broken through."""
    leader = min(stages, key=lambda fold: stages[fold].error)
    typical = statistics.median(each.error for each in stages.values())
    if stages[leader].error < max(_BREAKTHROUGH * typical, _BREAKTHROUGH**3):
        return {leader: stages[leader]}
    return stages


def _pooled(stages: dict[int, Stage]) -> tuple[int, Stage]:
    """The leading fold, and its stage with the error and the trains of all."""
    leader = min(stages, key=lambda fold: stages[fold].error)
    error = algebra.root_mean_square(np.array([each.error for each in stages.values()]))
    committee = tuple(each.cores for each in stages.values())
    return leader, replace(stages[leader], error=error, committee=committee)


def anneal(
    problem: Problem,
    folds: list[Fold],
    start: TrainFit | None,
    largest: tuple[int, ...],
    settings: SolverSettings,
    history: History,
) -> Stage:
    """Return the best stage with ranks up to `largest`. The history follows the first fold."""
    best = stage = _first_stage(problem, start, largest)
    cooling, best_fold = _Cooling(problem, stage), 0
    trains = dict.fromkeys(range(len(folds)), stage.cores)
    reported = None
    while True:
        # 1. Sweep every fold at this omega; for longer while no signal has shown.
        searching = _NO_SIGNAL < best.error < 2 * stage.residual
        n_sweeps = _SWEEPS_PER_STAGE * (2 if searching or settings.solver == "adf" else 1)
        stages = {
            fold: _run_stage(
                folds[fold], cores, cooling.omega, settings, n_sweeps, History() if at else history
            )
            for at, (fold, cores) in enumerate(trains.items())
        }
        # 2. Judge the stage by the held-out samples.
        stages = _still_running(stages)
        leader, stage = _pooled(stages)
        if stage.error < best.error:
            best, best_fold = stage, leader
        cooling.note(stage)
        # 3. Stop at the best stage, or add spares and cool.
        saturated = cooling.is_saturated(stage, largest)
        is_over = saturated or cooling.is_exhausted()
        history.record_validation(stage.error, "annealed" if is_over else None)
        if stage.active != reported:
            history.finish_rank(best.cores)
        reported = stage.active
        if is_over:
            return _finish(problem, folds[best_fold], best, saturated and best.active == largest)
        trains = {fold: _with_spares(each, largest) for fold, each in stages.items()}
        cooling.lower(stage)
