"""From a request to a train: the search for what was left open, then the final fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sktt import _algebra
from sktt._solvers.annealing import anneal, noise_share
from sktt._solvers.history import History
from sktt._solvers.problem import Problem
from sktt._solvers.schedule import Fit, Path, Settings
from sktt._solvers.sweeps import Penalty
from sktt._typing import Cores

# Samples per degree of freedom, in all and in the sparsest slice.
_PLENTY = 5
# A residual as a share of the values' standard deviation.
_CLOSE = 0.05


@dataclass(frozen=True)
class Request:
    #: Feasible ranks: those to fit or, with `choose_ranks`, the largest allowed.
    ranks: tuple[int, ...]
    choose_ranks: bool
    #: None to have it chosen.
    alpha: float | None
    validation_fraction: float
    settings: Settings


@dataclass(frozen=True)
class Outcome:
    cores: Cores
    alpha: float
    stop: str
    #: The held-out error as a share of that of predicting the mean; 0 if not measured.
    error_share: float = 0.0


def _is_plentiful(problem: Problem, ranks: tuple[int, ...]) -> bool:
    freedom = _algebra.degrees_of_freedom(problem.shape, ranks)
    return problem.n_samples >= _PLENTY * freedom and problem.slice_density(ranks) >= _PLENTY


def _needs_no_penalty(problem: Problem, fit: Fit) -> bool:
    """True if even the weakest direction stands well clear of the noise in the residual."""
    spectra = _algebra.truncate(fit.cores)[1]
    weakest = min((values[-1] for values in spectra), default=np.inf)
    noise = fit.residual * noise_share(problem, _algebra.inner_ranks(fit.cores))
    return fit.residual < 1e-9 or weakest > 6 * noise


def _without_penalty(
    problem: Problem, request: Request, history: History, start: Cores | None
) -> Fit | None:
    """With plenty of samples, try the plain fit: where it is close, annealing has nothing to add."""
    if not _is_plentiful(problem, request.ranks):
        return None
    path = Path(problem, start, request.settings, Penalty(), history)
    fit = path.climb_to(request.ranks, roughly=True)
    if fit.residual > max(_CLOSE * problem.spread(), 1e-9):
        return None
    if request.settings.solver == "auto":
        fit = path.climb_to(request.ranks)
    return fit if _needs_no_penalty(problem, fit) else None


def solve(problem: Problem, request: Request, history: History, start: Cores | None) -> Outcome:
    ranks, alpha, settings, error_share = request.ranks, request.alpha, request.settings, 0.0
    if alpha is None and not request.choose_ranks:
        fit = _without_penalty(problem, request, history, start)
        if fit is not None:
            return Outcome(fit.cores, 0.0, fit.stop)
    if alpha is None or request.choose_ranks:
        best = anneal(problem, start, ranks, settings, request.validation_fraction, history)
        start, alpha = best.cores, best.omega if alpha is None else alpha
        if request.choose_ranks:
            ranks = _algebra.inner_ranks(start)
        if best.baseline > 1e-6:
            error_share = best.error / best.baseline
        # Where held-out samples chose a penalty, polishing the training residual gains nothing.
        if alpha and settings.solver == "auto":
            settings = replace(settings, eps_stop=10 * settings.eps_stop)
    fit = Path(problem, start, settings, Penalty(alpha), history).climb_to(ranks)
    return Outcome(fit.cores, alpha, fit.stop, error_share)
