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
from sktt._solvers.problem import Problem
from sktt._solvers.schedule import Settings, raise_ranks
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
_FEWEST_HELD_OUT = 8


@dataclass(frozen=True)
class Stage:
    cores: Cores
    omega: float
    active: tuple[int, ...]
    error: float
    #: The held-out error of predicting the mean.
    baseline: float = np.nan


class _Judge:
    """The error on held-out samples or, with too few of them, generalised cross-validation."""

    def __init__(self, problem: Problem, validation_fraction: float) -> None:
        self.training, self.held_out = problem, None
        if validation_fraction:
            training, held_out = problem.split(validation_fraction)
            if held_out.n_samples >= _FEWEST_HELD_OUT:
                self.training, self.held_out = training, held_out

    def __call__(self, cores: Cores, ranks: tuple[int, ...]) -> float:
        if self.held_out is not None:
            return self.held_out.residual(cores)
        freedom = _algebra.degrees_of_freedom(self.training.shape, ranks)
        return self.training.residual(cores) / max(0.05, 1 - freedom / self.training.n_samples)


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


def anneal(
    problem: Problem,
    start: Cores | None,
    largest: tuple[int, ...],
    settings: Settings,
    validation_fraction: float,
    history: History,
) -> Stage:
    """Return the best stage with ranks up to `largest`, without the spares that do not help."""
    judge = _Judge(problem, validation_fraction)
    training, shape = judge.training, problem.shape
    order = sweep_order(settings.sweep, len(shape))
    # Scarce samples need slow cooling, and make it cheap.
    cooling = float(np.clip(1 + (problem.n_samples / sum(shape) / 600) ** 1.5, 1.03, 2))
    cores, omega = _algebra.constant_train(shape), _FIRST_OMEGA
    if start is not None:
        cores = raise_ranks(start, largest, 0.0)
        omega = float(np.clip(problem.residual(start), _LAST_OMEGA, _FIRST_OMEGA))
    best = milestone = Stage(cores, omega, largest, np.inf)
    stalled = 0
    while True:
        ranks, penalty = _algebra.inner_ranks(cores), Penalty(omega)
        method = _method(training, ranks, settings)
        sweeps = Sweeps(training, cores, order, method, penalty)
        for _ in range(_SWEEPS_PER_STAGE * (2 if settings.solver == "adf" else 1) - 1):
            history.record(max(ranks, default=1), sweeps.step(), sweeps.name, omega)
        residual = sweeps.step()
        cores, spectra = _algebra.truncate(sweeps.cores())
        active = tuple(max(1, int(np.count_nonzero(s > penalty.floor))) for s in spectra)
        active = _algebra.feasible_ranks(shape, active)
        stage = Stage(cores, omega, active, judge(cores, active))
        best = min(best, stage, key=lambda each: each.error)
        milestone, stalled = (stage, 0) if stage.error < 0.99 * milestone.error else (milestone, stalled + 1)
        # With every rank in use and no sign of overfitting, a lower penalty is all that is left.
        saturated = active == largest and stage.error < 1.5 * residual and cooling > 1.2
        done = saturated or omega <= _LAST_OMEGA or (omega * _PATIENCE < milestone.omega and stalled > 2)
        wanted = _algebra.feasible_ranks(shape, np.minimum(np.add(active, _SPARE), largest).tolist())
        cores = raise_ranks(cores, wanted, 0.3 * penalty.floor)
        stop = "annealed" if done else "new rank" if max(_algebra.inner_ranks(cores), default=1) != max(ranks, default=1) else None
        history.record(max(ranks, default=1), residual, sweeps.name, omega, stop, stage.error)
        if done:
            break
        omega = min(omega / cooling ** (1 + stalled / 8 / cooling**4), _OMEGA_PER_ERROR * stage.error)
        omega = max(omega, _LAST_OMEGA)

    pruned = _algebra.with_ranks(best.cores, best.active)
    if judge(pruned, best.active) <= max(1.01 * best.error, 10 * _LAST_OMEGA):
        best = replace(best, cores=pruned)
    if best.error < 10 * _LAST_OMEGA:
        best = replace(best, omega=0.0)
    elif saturated and best.active == largest:
        best = replace(best, omega=min(best.omega, best.error * noise_share(problem, largest)))
    return replace(best, baseline=(judge.held_out or problem).spread())
