"""From a request to a train: the search for what was left open, then the final fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sktt._completion.solvers.annealing import Stage, anneal, noise_share
from sktt._completion.solvers.history import History
from sktt._completion.solvers.holdout import MOST_FOLDS, Fold, make_folds
from sktt._completion.solvers.problem import Problem
from sktt._completion.solvers.rank_increase import Path, SolverSettings, TrainFit
from sktt._completion.solvers.sweeps import Penalty
from sktt._tensor_train import algebra
from sktt._utils.typing import Cores

# Samples per degree of freedom, in all and in the sparsest slice.
_PLENTY = 5
# The same, for the highest rank that the search tries without a penalty.
_ENOUGH = 3
# A residual as a share of the values' standard deviation.
_CLOSE = 0.05
_EXACT = 1e-11


@dataclass
class SharedSearch:
    max_ranks: tuple[int, ...]
    best: Stage | None = None


@dataclass(frozen=True)
class Request:
    #: Feasible ranks: those to fit or, with `choose_ranks`, the largest allowed.
    ranks: tuple[int, ...]
    choose_ranks: bool
    #: None to have it chosen.
    alpha: float | None
    validation_fraction: float
    settings: SolverSettings
    #: False if the caller has held out samples of its own, and needs no estimate of the error.
    needs_validation_error: bool = True
    #: For fits that are to share one search, which then goes up to the ranks of the last of them.
    shared_search: SharedSearch | None = None
    max_folds: int = MOST_FOLDS


@dataclass(frozen=True)
class Outcome:
    fit: TrainFit
    alpha: float
    #: The held-out error as a share of that of predicting the mean.
    validation_error: float = np.nan
    #: The train that was judged by the samples held out, before it saw them.
    trial_cores: Cores | None = None


def _oversampling(problem: Problem, ranks: tuple[int, ...]) -> float:
    freedom = algebra.degrees_of_freedom(problem.shape, ranks)
    return min(problem.n_samples / freedom, problem.slice_density(ranks))


def _needs_no_penalty(problem: Problem, fit: TrainFit) -> bool:
    """True if few of the model's unknowns belong to directions as weak as the noise."""
    ranks = algebra.inner_ranks(fit.cores)
    noise = fit.residual * noise_share(problem, ranks)
    clear = [max(1, int(np.sum(s > 5 * noise))) for s in algebra.truncate(fit.cores)[1]]
    needed, present = (algebra.degrees_of_freedom(problem.shape, r) for r in (clear, ranks))
    return fit.residual < 1e-9 or needed > 0.75 * present


def _share(problem: Problem, error: float) -> float:
    return error / problem.spread if problem.spread > 1e-14 else 0.0


def _without_penalty(
    problem: Problem, request: Request, history: History, start: TrainFit | None
) -> Outcome | None:
    """With plenty of samples, try the plain fit: if it is close, annealing adds nothing."""
    if _oversampling(problem, request.ranks) < _PLENTY:
        return None
    fold = make_folds(
        problem, request.validation_fraction * request.needs_validation_error, most=1
    )[0]
    path = Path(fold.training, start, request.settings, Penalty(), history)
    close = max(_CLOSE * problem.spread, 1e-9)
    # A rough fit shows cheaply whether it comes close, unless the start has shown that already.
    roughly = request.settings.solver == "auto" and (start is None or start.residual > close)
    fit = path.climb_to(request.ranks, roughly=roughly)
    if fit.residual > close:
        return None
    if roughly:
        fit = path.climb_to(request.ranks)
    if not _needs_no_penalty(fold.training, fit):
        return None
    return _on_all_samples(problem, fold, fit, request.settings, history)


def _on_all_samples(
    problem: Problem, fold: Fold, fit: TrainFit, settings: SolverSettings, history: History
) -> Outcome:
    """Judge a plain fit that has converged on the fold, and then give it the other samples too."""
    ranks, trial = algebra.inner_ranks(fit.cores), fit.cores
    error = fold.error(fit.cores, ranks)
    history.record_validation(error)
    if fold.held_out is not None:
        fold.training.release_caches()
        fit = Path(problem, fit, settings, Penalty(), history).climb_to(ranks)
    return Outcome(fit, 0.0, _share(problem, error), trial)


def _is_close(problem: Problem, error: float) -> bool:
    return error <= max(_CLOSE / 10 * problem.spread, _EXACT)


def _climb(fold: Fold, request: Request, history: History) -> tuple[Stage | None, bool]:
    """Raise the rank without a penalty while that pays; say too whether that settles the search.

    On smooth, noiseless data this extrapolates better than annealing, and is faster.
    """
    training, best, settled = fold.training, None, True
    path = Path(training, None, request.settings, Penalty(), history)
    for rank in range(1, max(request.ranks, default=1) + 1):
        ranks = algebra.feasible_ranks(training.shape, [min(rank, r) for r in request.ranks])
        if _oversampling(training, ranks) < _ENOUGH:
            break
        fit = path.climb_to(ranks, roughly=True)
        error = fold.error(fit.cores, ranks)
        history.record_validation(error)
        # Noise would not let the residual fall this fast, so then any gain is a real one.
        if (
            best is not None
            and error > (1 if 4 * fit.residual < best.residual else 0.8) * best.error
        ):
            # Stopped by noise, which annealing handles better, or by overfitting.
            settled = best.is_overfitted
            break
        best = Stage(fit.cores, 0.0, error, fit.residual, ranks)
        if error < _EXACT:
            break
    if best is None or not _is_close(training, best.error):
        return best, False
    if best.error < _EXACT:
        cores = algebra.truncate(best.cores, lambda _, s: int(np.sum(s > 10 * _EXACT)))[0]
        return replace(best, cores=algebra.right_orthogonalise(cores)), True
    return best, settled


def _search(
    problem: Problem, folds: list[Fold], request: Request, history: History, start: TrainFit | None
) -> Stage:
    plain, settled = None, False
    if request.choose_ranks and start is None:
        plain, settled = _climb(folds[0], request, history)
    if plain is not None and settled:
        return plain
    annealed = anneal(problem, folds, start, request.ranks, request.settings, history)
    if plain is None:
        return annealed
    # Noise shows in the residual. With it, a plain fit leads slightly only by its fold's luck.
    share = 0.98 if _is_close(folds[0].training, plain.residual) else 0.5
    return plain if plain.error < share * annealed.error else annealed


def _from_shared_search(
    problem: Problem, request: Request, shared: SharedSearch, history: History
) -> Stage:
    if shared.best is None:
        # The caller's own folds average out what so few leave to chance.
        folds = make_folds(problem, request.validation_fraction, most=2)
        shared.best = anneal(problem, folds, None, shared.max_ranks, request.settings, history)
    ranks = tuple(map(min, request.ranks, algebra.inner_ranks(shared.best.cores)))
    ranks = algebra.feasible_ranks(problem.shape, ranks)
    return replace(shared.best, cores=algebra.with_ranks(shared.best.cores, ranks))


def _final_settings(settings: SolverSettings, best: Stage) -> SolverSettings:
    """Held-out samples have shown the limit, and polishing the training residual gains nothing."""
    # But a plain fit whose error is far above its residual may have stopped in a swamp.
    may_be_swamped = not best.omega and best.is_overfitted
    if best.error > 1e-6 and settings.solver == "auto" and not may_be_swamped:
        return replace(settings, eps_stop=10 * settings.eps_stop)
    return settings


def _averaged(problem: Problem, fit: TrainFit, committee: tuple[Cores, ...]) -> TrainFit:
    """Each fold ends in a minimum of its own; on noisy data their mean is better than any."""
    mean = algebra.mean([fit.cores, *committee])
    mean = algebra.with_ranks(mean, algebra.inner_ranks(fit.cores))
    return replace(fit, cores=mean, residual=problem.residual(mean))


def solve(problem: Problem, request: Request, history: History, start: TrainFit | None) -> Outcome:
    # 1. With nothing to choose, this is the paper's algorithm.
    if request.alpha is not None and not request.choose_ranks:
        path = Path(problem, start, request.settings, Penalty(request.alpha), history)
        return Outcome(path.climb_to(request.ranks), request.alpha)

    # 2. At given ranks, a plain fit to plenty of samples may leave nothing to regularise.
    if not request.choose_ranks and (plain := _without_penalty(problem, request, history, start)):
        return plain

    # 3. Held-out samples choose what was left open.
    if request.shared_search is None:
        problem.release_caches()
        folds = make_folds(problem, request.validation_fraction, request.max_folds)
        best = _search(problem, folds, request, history, start)
    else:
        folds, best = [], _from_shared_search(problem, request, request.shared_search, history)
    alpha = best.omega if request.alpha is None else request.alpha
    ranks = algebra.inner_ranks(best.cores) if request.choose_ranks else request.ranks
    settings = _final_settings(request.settings, best)

    # 4. The final fit starts at the best stage. A plain one may still gain digits, so it converges
    # before the held-out samples judge it and join it.
    if not alpha and not best.omega and request.needs_validation_error:
        path = Path(
            folds[0].training,
            TrainFit.from_cores(problem, best.cores),
            settings,
            Penalty(),
            history,
        )
        return _on_all_samples(problem, folds[0], path.climb_to(ranks), settings, history)
    del folds
    fit = Path(
        problem, TrainFit.from_cores(problem, best.cores), settings, Penalty(alpha), history
    ).climb_to(ranks)

    # 5. On noisy data, the folds' trains are averaged into it.
    error_share = _share(problem, best.error)
    if request.alpha is None and alpha and len(best.committee) > 1 and error_share > _CLOSE:
        fit = _averaged(problem, fit, best.committee)
    return Outcome(fit, alpha, error_share, best.cores)
