"""Choosing the ranks and alpha together, by lowering alpha stage by stage.

The idea is that of SALSA (Grasedyck and Krämer, arXiv:1701.08045). Over the singular values s of
all bonds, the sweeps lower about

    mean squared residual  +  alpha**2 sum_s log(s**2 + floor**2),

with a floor a little below alpha (see `penalty.py`). So the directions of a bond fall into two
groups. The *active* ones lie above the floor, and are nearly free. The *spare* ones lie below it,
and the penalty holds them near zero unless the samples pull hard at them.

Annealing starts with a large alpha and the constant tensor. A *stage* is a few sweeps at one alpha.
After each stage, each bond with fewer than two spares gets one more, and alpha is lowered. As alpha
falls, the spares that the samples support outgrow the floor, and so each bond finds its own rank.
Strong directions come first, and a train never has many more than the samples have asked for. That
is why annealing needs fewer samples than an unregularised fit.

Once alpha is below the level of the noise, the new directions fit noise, and the held-out error
rises. That error picks the best stage, sets the pace of the cooling, and ends it. If a fold holds
out only a few samples, several folds are annealed side by side at the same alpha.

All thresholds here are empirical. Most of them trade time against the risk of ending too early.
"""

from __future__ import annotations

import math
import statistics
from dataclasses import replace
from functools import lru_cache

import numpy as np

from sktt._completion.solvers.adf import ADF
from sktt._completion.solvers.als import ALS
from sktt._completion.solvers.costs import Costs
from sktt._completion.solvers.fixed_rank import TrainFit
from sktt._completion.solvers.history import History
from sktt._completion.solvers.holdout import Fold, TrialFit
from sktt._completion.solvers.penalty import Penalty, spurious_singular_value
from sktt._completion.solvers.problem import Problem
from sktt._completion.solvers.settings import SolverSettings
from sktt._completion.solvers.sweeps import Microstep, PrecisionRule, Sweeps, sweep_order
from sktt._fitting.ranks import raise_ranks
from sktt._tensor_train import algebra
from sktt._utils.typing import Cores

# The first alpha. The values have a root mean square of 1, so only strong directions survive it.
_MAX_ALPHA = 0.2
# The last alpha. The penalty is built from squared singular values, which are round-off below it.
_MIN_ALPHA = 2e-7
# An error below this is as small as the last alpha allows, so the train counts as exact.
_EXACT_ERROR = 10 * _MIN_ALPHA

# The spare directions that each bond should have. More find new ranks sooner, in dearer sweeps.
_N_SPARES = 2
# A new spare starts with this fraction of the floor as its size, so that it has to earn its place.
_SPARE_SIZE_PER_FLOOR = 0.3
# The spares of the best stage are dropped if its error grows by no more than this factor.
_MAX_ERROR_RATIO_WITHOUT_SPARES = 1.01

# The sweeps of a stage. It need not converge, since the next one goes on at nearly the same alpha.
_SWEEPS_PER_STAGE = 3
# The same for the solver "adf", whose sweeps gain less, and while no signal has shown.
_SWEEPS_PER_LONG_STAGE = 6
# With an error above this, a train is hardly better than zero, and has found no signal.
_NO_SIGNAL_ERROR = 0.8
# The search for a signal with long stages ends once the best error is this many times the last
# residual, since the train then fits its training samples without predicting the others.
_MAX_ERROR_RATIO_IN_SEARCH = 2

# ADF follows the penalty only where the slices are well sampled. So the solver "auto" takes it for
# more than this many samples, if they are also more than this many per parameter.
_MIN_SAMPLES_FOR_ADF = 20_000
_MIN_SAMPLES_PER_PARAMETER_FOR_ADF = 6
# It also takes ADF wherever a sweep of ALS would cost more than this many times as much.
_MAX_COST_RATIO_OF_ALS = 20

# A fold has broken through if its error is below this fraction of the median fold's.
_BREAKTHROUGH_RATIO = 0.1
# It also has if its error is below this, whatever the others have reached.
_BREAKTHROUGH_ERROR = 1e-3

# After each stage, alpha is divided by ``1 + (samples per level / scale)**power``, within a range.
# Scarce samples need slow cooling, and they also make it cheap.
_COOLING_SCALE = 600
_COOLING_POWER = 1.5
_COOLING_RATE_RANGE = (1.03, 2)
# Alpha also stays below this fraction of the held-out error, to keep up with a sudden fall.
_MAX_ALPHA_PER_ERROR = 0.3
# An overfitted train is cooled by one more factor of the rate for every ``count * rate**power``
# stalled stages. The power confines this to slow cooling.
_HURRY_STAGE_COUNT = 8
_HURRY_RATE_POWER = 4

# A stage is a milestone if its error is below this fraction of that of the last milestone.
_MILESTONE_ERROR_RATIO = 0.99
# The cooling has stalled once alpha is this many times below that of the last milestone.
_MAX_COOLING_WITHOUT_GAIN = 4
# The error has risen if it is over this many times the lowest so far.
_RISEN_ERROR_RATIO = 1.015
# A rise counts only once the error has been below this fraction of the spread. Before that, a
# stronger signal may still be found.
_CLEAR_SIGNAL_RELATIVE_ERROR = 0.2
# A stall or a rise ends the annealing only if it has lasted for this many stages.
_MIN_STAGES_TO_GIVE_UP = 3
# A train is saturated only if its error is below this many times its residual.
_MAX_SATURATED_ERROR_RATIO = 1.5
# And only if the cooling rate is above this, which means that samples are not scarce.
_MIN_SATURATED_COOLING_RATE = 1.2


def anneal(
    problem: Problem,
    folds: list[Fold],
    max_ranks: tuple[int, ...],
    settings: SolverSettings,
    history: History,
    start: TrainFit | None = None,
) -> TrialFit:
    """Return the stage with the lowest held-out error, and the alpha for a final fit from it.

    Parameters
    ----------
    problem : Problem
        All the samples.
    folds : list of Fold
        Divisions of them, each of which gets a train of its own.
    max_ranks : tuple of d - 1 ints
        Feasible limits on the ranks, including the spares.
    settings : SolverSettings
        They choose between ALS and ADF. Neither Gauss-Newton nor the stopping rule is used.
    history : History
        It records the sweeps of the first fold, and the error of all folds together.
    start : TrainFit, default=None
        The train to begin with, in place of the constant tensor.
    """
    stage = _starting_stage(problem, start, max_ranks)
    best = stage
    best_fold = folds[0]
    cooling = _Cooling(problem, stage.alpha)
    trains = dict.fromkeys(folds, stage.cores)
    previous_ranks = None
    while True:
        # 1. Sweep the train of every fold at the present alpha.
        n_sweeps = _sweeps_per_stage(settings, best, stage)
        trials = _sweep_folds(trains, Penalty(cooling.alpha), n_sweeps, settings, history)

        # 2. Judge the stage by the held-out samples.
        leading_fold = _leading_fold(trials)
        if _has_broken_through(leading_fold, trials):
            trials = {leading_fold: trials[leading_fold]}
        stage = _pool_folds(leading_fold, trials)
        if stage.error < best.error:
            best = stage
            best_fold = leading_fold
        cooling.observe(stage)
        is_saturated = cooling.is_saturated(stage, max_ranks)
        is_over = is_saturated or cooling.is_exhausted()

        # 3. Report it. To the callbacks, each change of the active ranks is the end of a rank.
        history.record_validation(stage.error, "annealed" if is_over else None)
        if stage.active_ranks != previous_ranks:
            history.finish_rank(best.cores)
        previous_ranks = stage.active_ranks
        if is_over:
            break

        # 4. Top up the spares, and cool.
        trains = {fold: _with_spares(trial, max_ranks) for fold, trial in trials.items()}
        cooling.lower_alpha(stage)

    best = _without_useless_spares(best, best_fold)
    is_cut_short = is_saturated and best.active_ranks == max_ranks
    return replace(best, alpha=_final_alpha(problem, best, is_cut_short=is_cut_short))


def _starting_stage(
    problem: Problem, start: TrainFit | None, max_ranks: tuple[int, ...]
) -> TrialFit:
    """Return the train and the alpha to begin with, as a stage that any real one will beat.

    Its error, residual and active ranks are placeholders.
    """
    if start is None:
        cores = algebra.constant_train(problem.shape)
        alpha = _MAX_ALPHA
    else:
        # A bond below its limit gets one spare, of size zero so that the tensor stays as it is. A
        # bond above its limit is rounded to it.
        cores = raise_ranks(start.cores, max_ranks, constant=0.0)
        # A larger alpha would suppress directions that the start has rightly found.
        alpha = float(np.clip(start.residual, _MIN_ALPHA, _MAX_ALPHA))
    return TrialFit(cores, alpha, error=math.inf, residual=1.0, active_ranks=max_ranks)


def _sweeps_per_stage(settings: SolverSettings, best: TrialFit, last: TrialFit) -> int:
    """Return the number of sweeps for the next stage, given the best and the last stage so far."""
    has_no_signal = best.error > _NO_SIGNAL_ERROR
    may_yet_find_one = best.error < _MAX_ERROR_RATIO_IN_SEARCH * last.residual
    if settings.solver == "adf" or (has_no_signal and may_yet_find_one):
        return _SWEEPS_PER_LONG_STAGE
    return _SWEEPS_PER_STAGE


def _sweep_folds(
    trains: dict[Fold, Cores],
    penalty: Penalty,
    n_sweeps: int,
    settings: SolverSettings,
    history: History,
) -> dict[Fold, TrialFit]:
    """Run one stage on the train of each fold. Only the first fold's sweeps go into `history`."""
    trials: dict[Fold, TrialFit] = {}
    for fold, cores in trains.items():
        fold_history = History() if trials else history
        trials[fold] = _sweep_fold(fold, cores, penalty, n_sweeps, settings, fold_history)
    return trials


def _sweep_fold(
    fold: Fold,
    cores: Cores,
    penalty: Penalty,
    n_sweeps: int,
    settings: SolverSettings,
    history: History,
) -> TrialFit:
    """Sweep `cores` on the fold's training samples, and find their active ranks and their error."""
    training = fold.training
    ranks = algebra.inner_ranks(cores)
    order = sweep_order(settings.sweep, len(cores))
    microstep = _choose_microstep(training, ranks, settings)
    precision_rule = None
    if settings.may_take_shortcuts:
        # The penalty hides what is smaller than alpha, just as a residual does.
        precision_rule = PrecisionRule(settings.eps_stop, start_residual=penalty.alpha)

    sweeps = Sweeps(training, cores, order, microstep, penalty, precision_rule)
    largest_rank = max(ranks, default=1)
    for _ in range(n_sweeps):
        residual = sweeps.sweep()
        history.record(largest_rank, residual, microstep.name, penalty.alpha)

    cores, spectra = sweeps.in_singular_bases()
    n_active = [max(1, int(np.count_nonzero(values > penalty.floor))) for values in spectra]
    active_ranks = algebra.feasible_ranks(training.shape, n_active)
    error = fold.error(cores, active_ranks)
    return TrialFit(cores, penalty.alpha, error, residual, active_ranks)


def _choose_microstep(
    problem: Problem, ranks: tuple[int, ...], settings: SolverSettings
) -> Microstep:
    """Return ADF if it was asked for or the solver "auto" prefers it, and otherwise ALS."""
    if settings.solver == "adf":
        # Overrelaxation has no penalty, so the usual ADF stands in for it.
        return ADF("slice" if settings.relaxation == "sor" else settings.relaxation)
    if settings.solver == "auto" and _prefers_adf(problem.shape, ranks, problem.n_samples):
        return ADF("slice")
    return ALS()


@lru_cache(maxsize=64)  # Many stages in a row ask this for the same ranks.
def _prefers_adf(shape: tuple[int, ...], ranks: tuple[int, ...], n_samples: int) -> bool:
    """Return whether the samples are so many that ADF does as well as ALS, or ALS is too dear."""
    n_parameters = algebra.degrees_of_freedom(shape, ranks)
    if n_samples > max(_MIN_SAMPLES_FOR_ADF, _MIN_SAMPLES_PER_PARAMETER_FOR_ADF * n_parameters):
        return True
    costs = Costs(shape, ranks, n_samples)
    return costs.als_sweep > _MAX_COST_RATIO_OF_ALS * costs.adf_sweep


def _leading_fold(trials: dict[Fold, TrialFit]) -> Fold:
    """Return the fold with the lowest error, whose train and ranks stand for the whole stage."""
    return min(trials, key=lambda fold: trials[fold].error)


def _has_broken_through(fold: Fold, trials: dict[Fold, TrialFit]) -> bool:
    """Return whether `fold` has found the tensor that the other folds are still looking for.

    With scarce samples that is partly luck. The others would only blur the error and take time.
    """
    median_error = statistics.median(trial.error for trial in trials.values())
    return trials[fold].error < max(_BREAKTHROUGH_RATIO * median_error, _BREAKTHROUGH_ERROR)


def _pool_folds(leading_fold: Fold, trials: dict[Fold, TrialFit]) -> TrialFit:
    """Return the trial of the leading fold, with the error and the trains of all folds."""
    errors = np.array([trial.error for trial in trials.values()])
    fold_trains = tuple(trial.cores for trial in trials.values())
    return replace(
        trials[leading_fold], error=algebra.root_mean_square(errors), fold_trains=fold_trains
    )


def _with_spares(trial: TrialFit, max_ranks: tuple[int, ...]) -> Cores:
    """Return the train with one more spare at each bond that has too few, and none in excess."""
    wanted_ranks = [
        min(active_rank + _N_SPARES, max_rank)
        for active_rank, max_rank in zip(trial.active_ranks, max_ranks)
    ]
    spare_size = _SPARE_SIZE_PER_FLOOR * Penalty(trial.alpha).floor
    return raise_ranks(trial.cores, wanted_ranks, spare_size)


def _without_useless_spares(stage: TrialFit, fold: Fold) -> TrialFit:
    """Round the stage's train to its active ranks, unless the spares lower its error on `fold`."""
    rounded = algebra.with_ranks(stage.cores, stage.active_ranks)
    error_with_spares = fold.error(stage.cores, stage.active_ranks)
    max_error = max(_MAX_ERROR_RATIO_WITHOUT_SPARES * error_with_spares, _EXACT_ERROR)
    if fold.error(rounded, stage.active_ranks) <= max_error:
        return replace(stage, cores=rounded)
    return stage


def _final_alpha(problem: Problem, best: TrialFit, *, is_cut_short: bool) -> float:
    """Return the alpha for the final fit, which is that of the best stage with two exceptions.

    An exact train needs no penalty. And if the cooling `is_cut_short` because the ranks are
    saturated, alpha goes straight to where it would have ended: the level of the noise.
    """
    if best.error < _EXACT_ERROR:
        return 0.0
    if is_cut_short:
        return min(best.alpha, spurious_singular_value(problem, best.active_ranks, best.error))
    return best.alpha


class _Cooling:
    """The schedule of alpha: how fast it falls, and whether lowering it still pays.

    A *milestone* is a stage whose error is clearly below that of the milestone before. The stages
    since the last one are *stalled*.

    Attributes
    ----------
    alpha : float
        The alpha of the stage that is to be run next, or has just been run.
    """

    def __init__(self, problem: Problem, first_alpha: float) -> None:
        self.alpha = first_alpha
        samples_per_level = problem.n_samples / sum(problem.shape)
        rate = 1 + (samples_per_level / _COOLING_SCALE) ** _COOLING_POWER
        self._rate = float(np.clip(rate, *_COOLING_RATE_RANGE))
        self._clear_signal_error = _CLEAR_SIGNAL_RELATIVE_ERROR * problem.spread

        self._milestone_alpha = first_alpha
        self._milestone_error = math.inf
        self._n_stalled = 0
        self._lowest_error = math.inf
        # The number of stages in a row, up to the last, whose error has risen above the lowest.
        self._n_risen = 0

    def observe(self, stage: TrialFit) -> None:
        """Take note of the error of the stage that has just been run."""
        if stage.error < _MILESTONE_ERROR_RATIO * self._milestone_error:
            self._milestone_alpha = stage.alpha
            self._milestone_error = stage.error
            self._n_stalled = 0
        else:
            self._n_stalled += 1

        self._lowest_error = min(self._lowest_error, stage.error)
        has_clear_signal = self._lowest_error < self._clear_signal_error
        if has_clear_signal and stage.error > _RISEN_ERROR_RATIO * self._lowest_error:
            self._n_risen += 1
        else:
            self._n_risen = 0

    def is_exhausted(self) -> bool:
        """Return whether the error has long stalled, or has risen, or alpha can fall no further."""
        is_far_below_milestone = self.alpha * _MAX_COOLING_WITHOUT_GAIN < self._milestone_alpha
        has_stalled = is_far_below_milestone and self._n_stalled >= _MIN_STAGES_TO_GIVE_UP
        has_risen = self._n_risen >= _MIN_STAGES_TO_GIVE_UP
        return has_stalled or has_risen or self.alpha <= _MIN_ALPHA

    def is_saturated(self, stage: TrialFit, max_ranks: tuple[int, ...]) -> bool:
        """Return whether every allowed direction is active, with no sign of overfitting.

        Further stages could then find no new direction, and would only lower alpha.
        """
        return (
            stage.active_ranks == max_ranks
            and stage.error < _MAX_SATURATED_ERROR_RATIO * stage.residual
            and self._rate > _MIN_SATURATED_COOLING_RATE
        )

    def lower_alpha(self, stage: TrialFit) -> None:
        """Set the alpha of the stage that follows `stage`."""
        divisor = self._rate
        # Hurry once overfitting has set in. Before that, a stall is the search for a signal.
        if stage.is_overfitted:
            n_extra_factors = self._n_stalled / _HURRY_STAGE_COUNT / self._rate**_HURRY_RATE_POWER
            divisor = self._rate ** (1 + n_extra_factors)
        alpha = min(self.alpha / divisor, _MAX_ALPHA_PER_ERROR * stage.error)
        self.alpha = max(alpha, _MIN_ALPHA)
