"""Attempts to do without regularisation, which come before any annealing.

On plenty of samples of smooth values without noise, the paper's unregularised rank increase is
faster than annealing and extrapolates better. The functions here try it, and say whether the
result can be trusted. Their thresholds are empirical. One that is too strict costs time, and one
that is too lax keeps a train that has fitted noise.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sktt._completion.solvers.fixed_rank import TrainFit
from sktt._completion.solvers.history import History
from sktt._completion.solvers.holdout import Fold, TrialFit, make_folds
from sktt._completion.solvers.penalty import Penalty, spurious_singular_value
from sktt._completion.solvers.problem import Problem
from sktt._completion.solvers.rank_increase import RankIncrease
from sktt._completion.solvers.request import Request
from sktt._tensor_train import algebra
from sktt._utils.typing import Cores, Floats

# The least `_oversampling` at which given ranks are tried without a penalty.
_MIN_OVERSAMPLING_AT_GIVEN_RANKS = 5
# Such a fit is kept only if its residual is below this fraction of the spread.
_MAX_RELATIVE_RESIDUAL = 0.05
# With a residual below this it is kept in any case, since it cannot have fitted any noise.
_NEGLIGIBLE_RESIDUAL = 1e-9
# A direction is clearly real if its singular value is over this many times what noise would give.
_MIN_SIGNAL_TO_NOISE = 5
# A penalty has little to do if the real directions have over this share of the train's parameters.
_MIN_SHARE_OF_REAL_PARAMETERS = 0.75

# The least `_oversampling` of any rank that the search for the ranks tries without a penalty.
_MIN_OVERSAMPLING_IN_SEARCH = 3
# The search goes on while each rank lowers the held-out error to at most this fraction.
_MAX_ERROR_RATIO_PER_RANK = 0.8
# Noise would not let one rank divide the residual by more than this. So if it does, any gain in the
# held-out error is a real one.
_STEEP_FALL_OF_RESIDUAL = 4
# An error below this fraction of the spread leaves no room for noise that matters.
_MAX_NOISELESS_RELATIVE_ERROR = 0.005
# A train with an error below this is exact, and ends the search.
_EXACT_ERROR = 1e-11
# The directions of an exact train with singular values up to this are round-off, and are dropped.
_ROUND_OFF_SINGULAR_VALUE = 10 * _EXACT_ERROR


class FoldFit(NamedTuple):
    """A converged fit to the training samples of a fold."""

    fold: Fold
    fit: TrainFit


class RankSearchResult(NamedTuple):
    """What `search_ranks` has found."""

    #: The fit at the best ranks, or None if the samples are too few even for rank 1.
    best: TrialFit | None
    #: True if annealing is not expected to do better.
    is_conclusive: bool


def try_given_ranks(
    problem: Problem, request: Request, history: History, start: TrainFit | None
) -> FoldFit | None:
    """Fit the requested ranks without a penalty, and return None if a penalty might do better."""
    # 1. Do not even try unless there are plenty of samples.
    if _oversampling(problem, request.ranks) < _MIN_OVERSAMPLING_AT_GIVEN_RANKS:
        return None

    # 2. Fit, and give up if the residual stays large. A rough fit shows that cheaply, so it comes
    # first unless the start is close already.
    fraction = request.validation_fraction if request.needs_validation_error else 0.0
    fold = make_folds(problem, fraction, max_folds=1)[0]
    rank_increase = RankIncrease(fold.training, request.settings, Penalty(), history, start)
    max_residual = max(_MAX_RELATIVE_RESIDUAL * problem.spread, _NEGLIGIBLE_RESIDUAL)
    is_start_close = start is not None and start.residual <= max_residual
    is_rough = request.settings.may_take_shortcuts and not is_start_close
    fit = rank_increase.fit_up_to(request.ranks, roughly=is_rough)
    if fit.residual > max_residual:
        return None
    if is_rough:
        fit = rank_increase.fit_up_to(request.ranks)

    # 3. Give up if the ranks are higher than the values need, so that the rest has fitted noise.
    if not _is_mostly_signal(fold.training, fit):
        return None
    return FoldFit(fold, fit)


def _oversampling(problem: Problem, ranks: tuple[int, ...]) -> float:
    """Return the samples per parameter of the train, or of its sparsest slice if that is less."""
    n_parameters = algebra.degrees_of_freedom(problem.shape, ranks)
    return min(problem.n_samples / n_parameters, problem.slice_density(ranks))


def _is_mostly_signal(problem: Problem, fit: TrainFit) -> bool:
    """Return whether few of the train's parameters belong to directions as weak as the noise.

    The residual is taken for the size of the noise.
    """
    if fit.residual < _NEGLIGIBLE_RESIDUAL:
        return True
    ranks = algebra.inner_ranks(fit.cores)
    threshold = _MIN_SIGNAL_TO_NOISE * spurious_singular_value(problem, ranks, fit.residual)
    _, spectra = algebra.truncate(fit.cores)
    real_ranks = [max(1, int(np.sum(values > threshold))) for values in spectra]
    n_real_parameters = algebra.degrees_of_freedom(problem.shape, real_ranks)
    n_parameters = algebra.degrees_of_freedom(problem.shape, ranks)
    return n_real_parameters > _MIN_SHARE_OF_REAL_PARAMETERS * n_parameters


def search_ranks(fold: Fold, request: Request, history: History) -> RankSearchResult:
    """Raise all ranks together, without a penalty, for as long as the held-out error falls."""
    training = fold.training
    rank_increase = RankIncrease(training, request.settings, Penalty(), history)
    best = None
    is_stopped_by_noise = False
    for rank in range(1, max(request.ranks, default=1) + 1):
        capped_ranks = [min(rank, max_rank) for max_rank in request.ranks]
        ranks = algebra.feasible_ranks(training.shape, capped_ranks)
        if _oversampling(training, ranks) < _MIN_OVERSAMPLING_IN_SEARCH:
            break
        fit = rank_increase.fit_up_to(ranks, roughly=True)
        error = fold.error(fit.cores, ranks)
        history.record_validation(error)
        trial = TrialFit(
            fit.cores, alpha=0.0, error=error, residual=fit.residual, active_ranks=ranks
        )
        if best is not None and _gains_too_little(trial, best):
            # Either the samples have run out, which shows as overfitting, or the fit has reached
            # the noise. The second case always goes on to annealing, which does better there. The
            # first does so only if the error is too large to rule out noise.
            is_stopped_by_noise = not best.is_overfitted
            break
        best = trial
        if error < _EXACT_ERROR:
            exact = replace(best, cores=_without_round_off_directions(best.cores))
            return RankSearchResult(exact, is_conclusive=True)

    if best is None or is_stopped_by_noise:
        return RankSearchResult(best, is_conclusive=False)
    return RankSearchResult(best, is_conclusive=rules_out_noise(training, best.error))


def _gains_too_little(trial: TrialFit, previous: TrialFit) -> bool:
    """Return whether the held-out error of `trial` fails to justify its higher ranks."""
    if _STEEP_FALL_OF_RESIDUAL * trial.residual < previous.residual:
        return trial.error > previous.error
    return trial.error > _MAX_ERROR_RATIO_PER_RANK * previous.error


def rules_out_noise(problem: Problem, error: float) -> bool:
    """Return whether an error or a residual is so small that the values have next to no noise."""
    return error <= max(_MAX_NOISELESS_RELATIVE_ERROR * problem.spread, _EXACT_ERROR)


def _without_round_off_directions(cores: Cores) -> Cores:
    """Lower each rank of an exact train to what its bond needs, since all have risen together."""

    def n_to_keep(bond: int, singular_values: Floats) -> int:
        return int(np.sum(singular_values > _ROUND_OFF_SINGULAR_VALUE))

    rounded, _ = algebra.truncate(cores, n_to_keep)
    return algebra.right_orthogonalise(rounded)
