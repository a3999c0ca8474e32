"""The way from samples to a train, below the estimators.

`complete_tensor` is what `TTCompletion.fit` does. The other public functions here are the same
steps for the other needs of sktt: a fit to samples of its own making, a fit with prescribed
held-out samples, fits at several ranks, and the report on a train that was found otherwise.

None of them limits the threads of BLAS. That is left to the estimator or function that the user
has called. The estimators do it in `BaseTTEstimator._draft`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from sktt._completion.advice import warn_about_outcome, warn_if_sparse
from sktt._completion.job import Job, prepare_job, solver_ranks
from sktt._completion.levels import report_unobserved
from sktt._completion.options import CompletionOptions
from sktt._completion.reading import CompletionInput, read_input
from sktt._completion.result import Completion, FittedTensor
from sktt._completion.solvers.driver import solve
from sktt._completion.solvers.fixed_rank import TrainFit
from sktt._completion.solvers.history import History, StoppedByCallback
from sktt._completion.solvers.request import Outcome, SharedSearch
from sktt._completion.solvers.samples import InputShard
from sktt._completion.suspects import SuspectFinder
from sktt._completion.warm_start import WarmStart
from sktt._fitting.gross_errors import (
    NOTABLE_ERROR,
    Suspects,
    far_off_rows,
    fit_without_gross_errors,
    warn_of_gross_errors,
)
from sktt._tensor_train import algebra
from sktt._utils.typing import Cores, Flags, Floats, Ints
from sktt._utils.warnings import HeldWarnings, held_warnings, silenced_warnings

# The most suspects that each shard hands in for the warning about gross errors. The warning names
# only a few rows, and the limit bounds what has to travel from Dask's workers.
_MAX_SUSPECTS_FOR_WARNING = 2000
# A singular value that is this many times smaller than the residual is lost in the error of the
# fit, and not worth a rank. The factor is empirical.
_RESIDUAL_OVER_NEGLIGIBLE = 10


class RankListener(Protocol):
    """Is told of the progress of a fit, and may end it."""

    def rank_finished(self, make_tensor: Callable[[], FittedTensor]) -> bool:
        """Return True to end the fit at the rank that it has just finished.

        `make_tensor` returns the tensor so far. That takes time, so it is made only on demand.

        The fits to the folds report their ranks too, so a rank may come more than once. A robust
        fit consists of several fits, and True ends only the one that is running.
        """


def complete_tensor(
    X: Any,
    y: Any,
    options: CompletionOptions,
    sample_weight: Any = None,
    *,
    screen: bool = True,
    warm_start: WarmStart | None = None,
    listener: RankListener | None = None,
) -> Completion:
    """Fit a tensor train to the entries `y` at the indices `X`.

    Parameters
    ----------
    X, y, sample_weight
        As for `TTCompletion.fit`.
    options : CompletionOptions
        The parameters of the fit.
    screen : bool, default=True
        Whether to look for values that are far from the others or far off the fit, and warn of
        them. This takes time, and is needless if the caller has seen to them.
    warm_start : WarmStart, default=None
        An earlier fit to go on from.
    listener : RankListener, default=None
        Is told of each rank that the solver finishes.
    """
    # 1. Check the samples. A robust fit leaves wrong values out, so it need not warn of them.
    samples = read_input(X, y, sample_weight, options, screen=screen and not options.robust)
    if options.robust:
        return _complete_robustly(samples, options, warm_start, listener)

    # 2. Settle the shape, the mode order and the ranks, and scale the values for the solvers.
    job = prepare_job(samples, options, warm_start=warm_start)

    # 3. Fit the train.
    completion = _run_job(job, warm_start, listener)

    # 4. Name the samples that are far off it, unless step 1 has named some already. With several
    # outputs, step 1 does not record that, so both steps may warn.
    if screen and not samples.has_warned_of_values:
        _warn_of_far_off_samples(job, completion)
    return completion


def _run_job(job: Job, warm_start: WarmStart | None, listener: RankListener | None) -> Completion:
    """Run the solvers on a job, with the warnings that are due before and after."""
    # 1. Say where the samples are too few.
    report_unobserved(job.unobserved_levels(), job.options.unobserved)
    if not job.request.choose_ranks:
        warn_if_sparse(job.samples.mode_names, job.reduction, job.ranks)

    # 2. Solve.
    start = _starting_fit(job, warm_start)
    history = _history_for(job, listener)
    try:
        outcome = solve(job.problem, job.request, history, start)
    except StoppedByCallback as stop:
        outcome = Outcome(TrainFit.from_cores(job.problem, stop.cores), history.last_alpha)
    job.problem.release_caches()
    warn_about_outcome(outcome, job.options.max_iter)

    # 3. Give the train the user's scale and levels. If the ranks are ours to choose, a mean that
    # is put back may not add directions that are well below the residual.
    negligible = None
    if job.request.choose_ranks:
        negligible = outcome.fit.residual / _RESIDUAL_OVER_NEGLIGIBLE
    cores = job.to_sample_cores(outcome.fit.cores, job.ranks, negligible)
    return _summarise(job, cores, history, outcome.alpha, outcome.validation_error)


def _starting_fit(job: Job, warm_start: WarmStart | None) -> TrainFit | None:
    """Return the train that the solvers start from, or None for the paper's constant tensor."""
    if warm_start is not None:
        cores = warm_start.solver_cores(job.reduction, job.samples)
    elif job.exact_cores is not None:
        cores = job.exact_cores
    else:
        return None
    return TrainFit.from_cores(job.problem, cores)


def _history_for(job: Job, listener: RankListener | None) -> History:
    """Return an empty record of the sweeps, which passes each finished rank on to `listener`."""
    if listener is None:
        return History(job.options.verbose)

    def should_stop(solver_cores: Cores) -> bool:
        def make_tensor() -> FittedTensor:
            return job.to_tensor(job.to_sample_cores(solver_cores, job.ranks))

        return listener.rank_finished(make_tensor)

    return History(job.options.verbose, should_stop)


def _summarise(
    job: Job, sample_cores: Cores, history: History, solver_alpha: float, validation_error: float
) -> Completion:
    """Measure a finished train at the samples, and put together all that a fit reports.

    `sample_cores` is a result of `Job.to_sample_cores`. `history` and `solver_alpha` are on the
    solvers' scale, and are converted here.
    """
    reduction = job.reduction
    tensor = job.to_tensor(sample_cores)
    store = job.samples.store
    by_shard = np.array(
        store.gather(
            InputShard.error_summary, sample_cores, reduction.order, reduction.unit, store.n_threads
        )
    )
    # Each shard gives its sums of squared errors and of squared values, both in multiples of `unit`
    # against overflow, and its largest error in the values' own units. All three ignore the
    # weights, so samples of weight zero count too.
    squared_errors, squared_values, _ = by_shard.sum(axis=0)
    largest_errors = by_shard[:, 2]
    return Completion(
        tensor=tensor,
        alpha=solver_alpha * reduction.relative_scale,
        validation_error=validation_error,
        residual=math.sqrt(squared_errors / squared_values) if squared_values else 0.0,
        history=history.as_arrays(reduction.relative_scale),
        outliers=np.empty(0, np.intp),
        sample_cores=sample_cores,
        largest_error=float(largest_errors.max()),
    )


def _warn_of_far_off_samples(job: Job, completion: Completion) -> None:
    """Warn of the rows of X whose errors are far beyond those of the rest, as failed runs' are."""
    # In most fits no error is large enough to be named, and the search costs them nothing.
    if completion.largest_error > NOTABLE_ERROR * job.spread:
        suspects = SuspectFinder(job.samples).find(
            completion.sample_cores, job.reduction.order, job.spread, _MAX_SUSPECTS_FOR_WARNING
        )
        warn_of_gross_errors(job.samples.to_rows_of_x(far_off_rows(suspects)))


def _complete_robustly(
    samples: CompletionInput,
    options: CompletionOptions,
    warm_start: WarmStart | None,
    listener: RankListener | None,
) -> Completion:
    """Fit without the gross errors, which takes several fits with different samples left out."""
    fitter = _CompletionRefitter(samples, options, warm_start, listener)
    (completion, its_warnings), left_out = fit_without_gross_errors(fitter)
    its_warnings.issue()
    return replace(completion, outliers=samples.to_rows_of_x(left_out))


class _CompletionRefitter:
    """Makes the fits that `fit_without_gross_errors` asks for while it searches for wrong rows."""

    def __init__(
        self,
        samples: CompletionInput,
        options: CompletionOptions,
        warm_start: WarmStart | None,
        listener: RankListener | None,
    ) -> None:
        self.samples = samples
        self.options = options
        self.warm_start = warm_start
        self.listener = listener
        self.finder = SuspectFinder(samples)

    def fit_without(
        self, rows: Ints, *, is_trial: bool
    ) -> tuple[tuple[Completion, HeldWarnings], Suspects]:
        """Fit to all samples but `rows`, and return the fit with the suspects among all samples.

        The fit comes with its warnings, which the user is to see only if it is the one that is
        kept. A trial is never kept, so it saves time by validating on a single fold.
        """
        samples = self.finder.samples_without(rows) if len(rows) else self.samples
        job = prepare_job(samples, self.options, warm_start=self.warm_start)
        if is_trial:
            job = replace(job, request=replace(job.request, max_folds=1))
        with held_warnings() as held:
            completion = _run_job(job, self.warm_start, self.listener)
        suspects = self.finder.find(completion.sample_cores, job.reduction.order, job.spread)
        return (completion, held), suspects


def complete_quietly(
    X: Any, y: Any, options: CompletionOptions, sample_weight: Any = None
) -> Completion:
    """Do `complete_tensor` for a fit that is one of sktt's own steps, and not the user's result.

    There is nothing to tell the user about such a fit. So it does not warn or screen the values,
    and it does not refuse levels without samples even if ``options.unobserved`` is "error".
    """
    if options.unobserved == "error":
        options = replace(options, unobserved="mean")
    with silenced_warnings():
        return complete_tensor(X, y, options, sample_weight, screen=False)


def complete_with_held_out(
    X: Ints, y: Floats, options: CompletionOptions, is_held_out: Flags
) -> tuple[Cores, Cores]:
    """Choose the ranks and alpha by prescribed samples, and return two trains, without warnings.

    The first train has not been fitted to the samples where `is_held_out` is true, so that the
    caller can compare it with other models there. The exception is one sample of any level that
    would otherwise have none. The second train has been fitted to all samples.

    `y` must be one output. `options` must leave the ranks or alpha open, and keep the mode order.
    """
    samples = read_input(X, y, None, options)
    job = prepare_job(samples, options, is_held_out=is_held_out)
    request = replace(job.request, validation_fraction=float(is_held_out.mean()), max_folds=1)
    outcome = solve(job.problem, request, History(options.verbose), start=None)
    assert outcome.trial_cores is not None
    trial_cores = job.to_sample_cores(outcome.trial_cores, job.ranks)
    final_cores = job.to_sample_cores(outcome.fit.cores, job.ranks)
    return trial_cores, final_cores


def complete_at_each_rank(
    X: Any, y: Any, options: CompletionOptions, sample_weight: Any, ranks: Sequence[int]
) -> Iterator[FittedTensor]:
    """Yield a fitted tensor for each of the rising `ranks`, the last of which is ``options.rank``.

    This is far cheaper than separate fits. Each rank goes on from the one before, and if alpha has
    to be searched for, one search serves them all. The caller is expected to validate the tensors
    on samples of its own, so none are held out just to estimate the error, and nothing is said
    about the quality of the fits.
    """
    job = prepare_job(read_input(X, y, sample_weight, options), options)
    history = History(options.verbose)
    shared_search = SharedSearch(max_ranks=job.request.ranks)
    fit = None
    fitted_ranks = None
    for rank in ranks:
        capped_ranks = [min(rank, highest) for highest in job.ranks]
        bond_ranks = algebra.feasible_ranks(job.problem.shape, capped_ranks)
        # Once the shape caps every bond, a higher rank gives the same tensor again.
        if bond_ranks != fitted_ranks:
            request = replace(
                job.request,
                ranks=solver_ranks(job.reduction, bond_ranks),
                needs_validation_error=False,
                shared_search=shared_search,
            )
            fit = solve(job.problem, request, history, start=fit).fit
            fitted_ranks = bond_ranks
            tensor = job.to_tensor(job.to_sample_cores(fit.cores, bond_ranks))
        yield tensor


def completion_from_train(cores: Cores, X: Ints, y: Any, options: CompletionOptions) -> Completion:
    """Report on a train that another method has found from these samples, without fitting it.

    `cores` are in the units of `y`, with the modes in the order of X's columns and several outputs
    as one more mode. `options` must keep that order.
    """
    samples = read_input(X, y, None, options)
    job = prepare_job(samples, options)
    if samples.outputs is not None:
        cores = samples.outputs.to_entries(cores, job.reduction.order)
    return _summarise(job, cores, History(), solver_alpha=0.0, validation_error=np.nan)
