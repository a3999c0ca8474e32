"""From a request to a train: the search for what was left open, and then the final fit.

If the ranks and alpha are both given, a fit is just the rank increase. Otherwise *trial fits* are
made to most of the samples and judged by the rest, first without regularisation and then by
annealing. The best of them settles the ranks and alpha, and is the start of a fit to all samples.
"""

from __future__ import annotations

from dataclasses import replace

from sktt._completion.solvers import unregularised
from sktt._completion.solvers.annealing import anneal
from sktt._completion.solvers.fixed_rank import TrainFit
from sktt._completion.solvers.history import History
from sktt._completion.solvers.holdout import Fold, TrialFit, make_folds
from sktt._completion.solvers.penalty import Penalty
from sktt._completion.solvers.problem import Problem
from sktt._completion.solvers.rank_increase import RankIncrease
from sktt._completion.solvers.request import Outcome, Request, SharedSearch
from sktt._completion.solvers.settings import SolverSettings
from sktt._tensor_train import algebra
from sktt._utils.typing import Cores

# On values without noise, an unregularised fit beats annealing with this fraction of its error.
_LEAD_NEEDED_WITHOUT_NOISE = 0.98
# On noisy values it needs this fraction, since a slight lead there is only the luck of its fold.
_LEAD_NEEDED_WITH_NOISE = 0.5
# The most folds of a shared search. The caller's own folds average out what so few leave to chance.
_MAX_SHARED_FOLDS = 2

# Above this held-out error, the samples limit the fit, and polishing its residual gains nothing.
_MAX_ERROR_WORTH_POLISHING = 1e-6
# The final fit then stops at this many times the requested `eps_stop`. The factor is empirical.
_UNPOLISHED_EPS_STOP_FACTOR = 10
# Above this held-out error, as a fraction of the spread, the values count as noisy enough for a
# mean of several trains to beat a single one. The value is empirical.
_MIN_RELATIVE_ERROR_TO_AVERAGE = 0.05
# A spread up to this is round-off. The values are then constant, and errors relative to it count 0.
_NEGLIGIBLE_SPREAD = 1e-14


def solve(problem: Problem, request: Request, history: History, start: TrainFit | None) -> Outcome:
    """Fit a train to `problem`, and choose its ranks and alpha if `request` leaves them open.

    `start` is a train to go on from, or None to begin with the constant tensor. Every step is
    recorded in `history`, which raises `StoppedByCallback` if a callback ends the fit.
    """
    # 1. With nothing to choose, this is the paper's algorithm, plus any penalty.
    if request.alpha is not None and not request.choose_ranks:
        penalty = Penalty(request.alpha)
        rank_increase = RankIncrease(problem, request.settings, penalty, history, start)
        return Outcome(rank_increase.fit_up_to(request.ranks), request.alpha)

    # 2. At given ranks, a fit without a penalty may leave nothing to regularise.
    if not request.choose_ranks:
        accepted = unregularised.try_given_ranks(problem, request, history, start)
        if accepted is not None:
            fold, fit = accepted
            return _validate_and_refit(problem, fold, fit, request.settings, history)

    # 3. Held-out samples choose what was left open.
    if request.shared_search is None:
        problem.release_caches()
        folds = make_folds(problem, request.validation_fraction, request.max_folds)
        best = _search(problem, folds, request, history, start)
    else:
        folds = []
        best = _from_shared_search(problem, request, request.shared_search, history)
    alpha = best.alpha if request.alpha is None else request.alpha
    ranks = algebra.inner_ranks(best.cores) if request.choose_ranks else request.ranks
    settings = _final_settings(request.settings, best)
    best_fit = TrainFit.from_cores(problem, best.cores)

    # 4. An unregularised trial fit may still gain digits. So it converges on its fold before the
    # held-out samples measure its error and join it. Such a fit comes from `search_ranks`, which
    # uses the first fold, or from an annealing that has found an exact train on any of the folds.
    # In that case the train may have seen the first fold's held-out samples, but its error was
    # already negligible on its own fold.
    if alpha == 0 and best.alpha == 0 and request.needs_validation_error:
        rank_increase = RankIncrease(folds[0].training, settings, Penalty(), history, best_fit)
        fit = rank_increase.fit_up_to(ranks)
        return _validate_and_refit(problem, folds[0], fit, settings, history)

    # 5. Any other goes straight on with all samples, in the memory that the folds give up.
    del folds
    fit = RankIncrease(problem, settings, Penalty(alpha), history, best_fit).fit_up_to(ranks)

    # 6. On noisy values, the trains of the folds are averaged into the result.
    validation_error = _relative_to_spread(problem, best.error)
    has_chosen_a_penalty = request.alpha is None and alpha > 0
    is_noisy = validation_error > _MIN_RELATIVE_ERROR_TO_AVERAGE
    if has_chosen_a_penalty and is_noisy and len(best.fold_trains) > 1:
        fit = _averaged_with(problem, fit, best.fold_trains)
    return Outcome(fit, alpha, validation_error, trial_cores=best.cores)


def _search(
    problem: Problem, folds: list[Fold], request: Request, history: History, start: TrainFit | None
) -> TrialFit:
    """Return the best trial fit: that of an unregularised search for the ranks, or of annealing."""
    rival = None
    if request.choose_ranks and start is None:
        rival, is_conclusive = unregularised.search_ranks(folds[0], request, history)
        if rival is not None and is_conclusive:
            return rival

    annealed = anneal(problem, folds, request.ranks, request.settings, history, start)
    if rival is None:
        return annealed
    # Noise shows in the residual, whereas the held-out error may also be large for lack of samples.
    if unregularised.rules_out_noise(folds[0].training, rival.residual):
        lead_needed = _LEAD_NEEDED_WITHOUT_NOISE
    else:
        lead_needed = _LEAD_NEEDED_WITH_NOISE
    return rival if rival.error < lead_needed * annealed.error else annealed


def _from_shared_search(
    problem: Problem, request: Request, shared: SharedSearch, history: History
) -> TrialFit:
    """Return the best stage of the shared annealing, rounded to at most the requested ranks.

    The first call anneals. The error in the result is still that of the train before rounding.
    """
    if shared.best is None:
        folds = make_folds(problem, request.validation_fraction, _MAX_SHARED_FOLDS)
        shared.best = anneal(problem, folds, shared.max_ranks, request.settings, history)
    found_ranks = algebra.inner_ranks(shared.best.cores)
    capped_ranks = [min(found, wanted) for found, wanted in zip(found_ranks, request.ranks)]
    ranks = algebra.feasible_ranks(problem.shape, capped_ranks)
    return replace(shared.best, cores=algebra.with_ranks(shared.best.cores, ranks))


def _final_settings(settings: SolverSettings, best: TrialFit) -> SolverSettings:
    """Let the final fit stop early if the held-out error of `best` shows that it cannot gain."""
    is_limited_by_samples = best.error > _MAX_ERROR_WORTH_POLISHING
    # An unregularised fit whose error is far above its residual may only have stopped too soon.
    may_be_in_swamp = best.alpha == 0 and best.is_overfitted
    if settings.may_take_shortcuts and is_limited_by_samples and not may_be_in_swamp:
        return replace(settings, eps_stop=_UNPOLISHED_EPS_STOP_FACTOR * settings.eps_stop)
    return settings


def _validate_and_refit(
    problem: Problem, fold: Fold, fit: TrainFit, settings: SolverSettings, history: History
) -> Outcome:
    """Measure the error of an unregularised `fit` to a fold, and go on from it with all samples."""
    trial_cores = fit.cores
    ranks = algebra.inner_ranks(trial_cores)
    error = fold.error(trial_cores, ranks)
    history.record_validation(error)
    if fold.held_out is not None:
        fold.training.release_caches()
        fit = RankIncrease(problem, settings, Penalty(), history, start=fit).fit_up_to(ranks)
    validation_error = _relative_to_spread(problem, error)
    return Outcome(fit, alpha=0.0, validation_error=validation_error, trial_cores=trial_cores)


def _averaged_with(problem: Problem, fit: TrainFit, fold_trains: tuple[Cores, ...]) -> TrainFit:
    """Return the mean of `fit` and the trains of the folds, rounded to the ranks of `fit`.

    Each of them has ended in a minimum of its own, and on noisy values their mean beats any one.
    """
    mean = algebra.mean([fit.cores, *fold_trains])
    mean = algebra.with_ranks(mean, algebra.inner_ranks(fit.cores))
    return replace(fit, cores=mean, residual=problem.residual(mean))


def _relative_to_spread(problem: Problem, error: float) -> float:
    return error / problem.spread if problem.spread > _NEGLIGIBLE_SPREAD else 0.0
