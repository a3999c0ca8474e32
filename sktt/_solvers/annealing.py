"""Choosing ranks and regularisation together, by lowering the penalty step by step.

Each bond carries spare directions that the penalty holds near zero. As the penalty falls, those
that the data support break free and new spares are added. The idea is that of SALSA (Grasedyck
and Krämer, arXiv:1701.08045). Held-out samples set the pace and pick the best stage.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sktt import _algebra
from sktt._solvers.costs import Costs
from sktt._solvers.history import History
from sktt._solvers.holdout import Fold
from sktt._solvers.problem import Problem
from sktt._solvers.schedule import Fit, Settings, raise_ranks
from sktt._solvers.sweeps import Penalty, Sweeps, sweep_order
from sktt._typing import Cores

_FIRST_OMEGA = 0.2
# The penalty is built from squared singular values, whose round-off takes over below this.
_LAST_OMEGA = 2e-7
_OMEGA_PER_ERROR = 0.3
_SPARE = 2
_SWEEPS_PER_STAGE = 3
# Give up once omega is this many times below where the error last fell by 1%.
_PATIENCE = 4
_NO_SIGNAL = 0.8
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


def noise_share(problem: Problem, ranks: tuple[int, ...]) -> float:
    """The size that noise gives a spurious singular value, relative to the noise in a sample."""
    freedom = _algebra.degrees_of_freedom(problem.shape, ranks) / max(sum(ranks), 1)
    return float(np.sqrt(freedom / problem.n_samples))


def _method(problem: Problem, ranks: tuple[int, ...], settings: Settings) -> str:
    """ADF is cheaper, but it follows the penalty only where slices are well sampled."""
    if settings.solver == "adf":
        return "slice" if settings.relaxation == "sor" else settings.relaxation
    plenty = problem.n_samples > max(20_000, 6 * _algebra.degrees_of_freedom(problem.shape, ranks))
    costs = Costs(problem.shape, ranks, problem.n_samples)
    if settings.solver == "auto" and (plenty or costs.als > 20 * costs.adf):
        return "slice"
    return "als"


def _run_stage(
    fold: Fold, cores: Cores, omega: float, settings: Settings, n_sweeps: int, history: History
) -> Stage:
    ranks, penalty = _algebra.inner_ranks(cores), Penalty(omega)
    order, method = sweep_order(settings.sweep, len(cores)), _method(fold.training, ranks, settings)
    sweeps = Sweeps(fold.training, cores, order, method, penalty)
    for _ in range(n_sweeps):
        residual = sweeps.step()
        history.record(max(ranks, default=1), residual, sweeps.name, omega)
    cores, spectra = _algebra.truncate(sweeps.cores())
    active = [max(1, int(np.sum(values > penalty.floor))) for values in spectra]
    ranks = _algebra.feasible_ranks(fold.training.shape, active)
    return Stage(cores, omega, fold.error(cores, ranks), residual, ranks)


def _with_spares(stage: Stage, largest: tuple[int, ...]) -> Cores:
    wanted = [min(rank + _SPARE, limit) for rank, limit in zip(stage.active, largest)]
    return raise_ranks(stage.cores, wanted, 0.3 * Penalty(stage.omega).floor)


def _finish(problem: Problem, fold: Fold, best: Stage, saturated: bool) -> Stage:
    """Drop the spares unless they help, and the penalty where it has no more to do."""
    pruned = _algebra.with_ranks(best.cores, best.active)
    allowed = max(1.01 * fold.error(best.cores, best.active), 10 * _LAST_OMEGA)
    if fold.error(pruned, best.active) <= allowed:
        best = replace(best, cores=pruned)
    if best.error < 10 * _LAST_OMEGA:
        return replace(best, omega=0.0)
    if saturated:
        return replace(best, omega=min(best.omega, best.error * noise_share(problem, best.active)))
    return best


def anneal(
    problem: Problem,
    folds: list[Fold],
    start: Fit | None,
    largest: tuple[int, ...],
    settings: Settings,
    history: History,
) -> Stage:
    """Return the best stage with ranks up to `largest`. The history follows the first fold."""
    # Scarce samples need slow cooling, and make it cheap.
    cooling = float(np.clip(1 + (problem.n_samples / sum(problem.shape) / 600) ** 1.5, 1.03, 2))
    cores, omega = _algebra.constant_train(problem.shape), _FIRST_OMEGA
    if start is not None:
        cores = raise_ranks(start.cores, largest, 0.0)
        omega = float(np.clip(start.residual, _LAST_OMEGA, _FIRST_OMEGA))
    best = milestone = stage = Stage(cores, omega, np.inf, 1.0, largest)
    trains, best_fold, stalled = [cores] * len(folds), folds[0], 0
    while True:
        searching = _NO_SIGNAL < best.error < 2 * stage.residual
        n_sweeps = _SWEEPS_PER_STAGE * (2 if searching or settings.solver == "adf" else 1)
        stages = [
            _run_stage(fold, cores, omega, settings, n_sweeps, History() if number else history)
            for number, (fold, cores) in enumerate(zip(folds, trains))
        ]
        errors = np.array([each.error for each in stages])
        leader = int(errors.argmin())
        if errors[leader] < max(_BREAKTHROUGH * np.median(errors), _BREAKTHROUGH**3):
            folds, stages, errors, leader = [folds[leader]], [stages[leader]], errors[[leader]], 0
        stage = replace(
            stages[leader],
            error=_algebra.root_mean_square(errors),
            committee=tuple(each.cores for each in stages),
        )
        if stage.error < best.error:
            best, best_fold = stage, folds[leader]
        stalled += 1
        if stage.error < 0.99 * milestone.error:
            milestone, stalled = stage, 0

        # With every rank in use and no sign of overfitting, only a lower penalty is left to gain.
        saturated = stage.active == largest and stage.error < 1.5 * stage.residual and cooling > 1.2
        exhausted = omega <= _LAST_OMEGA or (omega * _PATIENCE < milestone.omega and stalled > 2)
        history.annotate(stage.error, "annealed" if saturated or exhausted else None)
        if saturated or exhausted:
            return _finish(problem, best_fold, best, saturated and best.active == largest)
        trains = [_with_spares(each, largest) for each in stages]
        # Hurry once overfitting has set in; before that, a stall is the search for a signal.
        haste = 1 + stalled / 8 / cooling**4 if stage.error > 2 * stage.residual else 1
        omega = max(min(omega / cooling**haste, _OMEGA_PER_ERROR * stage.error), _LAST_OMEGA)
