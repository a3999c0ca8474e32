"""Tensor completion from grid indices."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sktt._completion.advice import warn_about, warn_if_sparse
from sktt._completion.base import BaseCompletion
from sktt._completion.capacity import affordable_ranks, require_room_for_train, supported_ranks
from sktt._completion.job import CompletionInput, Job, solved_ranks
from sktt._completion.levels import Reduction
from sktt._completion.solvers.driver import Outcome, Request, SharedSearch, solve
from sktt._completion.solvers.history import History, Stopped
from sktt._completion.solvers.mode_order import best_order
from sktt._completion.solvers.problem import Problem
from sktt._completion.solvers.rank_increase import Fit, Settings
from sktt._completion.solvers.samples import IndexSamples
from sktt._completion.suspects import Examiner
from sktt._fitting.callbacks import CallbackSupportMixin, Report, reporting, with_callbacks
from sktt._fitting.gross_errors import (
    NOTABLE,
    Suspects,
    far_off,
    warn_of_gross_errors,
    without_gross_errors,
)
from sktt._input import parameters as check
from sktt._input.indices import check_within
from sktt._input.names import column_label, note_columns, require_same_columns
from sktt._tensor_train import algebra
from sktt._utils.random import fixed_seed
from sktt._utils.state import public
from sktt._utils.typing import Cores, Flags, Floats, Ints, Seed
from sktt._utils.warnings import HeldWarnings, held_warnings

_MOST_NAMED = 2000


@public
class TTCompletion(CallbackSupportMixin, BaseCompletion):
    """Complete a tensor from some of its entries by fitting a tensor train.

    ``TTCompletion(r, solver="als", alpha=0)`` and the same with ``"adf"`` are the algorithms
    of Grasedyck, Kluge and Krämer.

    Parameters
    ----------
    rank : "auto", int or sequence of d - 1 ints, default="auto"
        The rank of all bonds or of each, lowered where the shape allows no more. "auto" chooses
        one per bond from held-out samples, and then fits on all.
    max_rank : int, default=20
        The largest rank that "auto" may choose.
    shape : sequence of d ints, default=None
        The mode sizes; an index outside them is an error. By default they are read from X, and
        a larger index at `predict` is an unobserved level.
    solver : {"auto", "als", "adf", "gauss-newton"}, default="auto"
        ALS solves for one core at a time, ADF takes one gradient step per core, and Gauss-Newton
        moves all cores at once. "auto" starts with ADF, hurries through the lower ranks and
        changes solver when its cost model says that this pays.
    relaxation : {"slice", "block", "sor"}, default="slice"
        ADF's step size: the best per slice, the best per core, or one per sweep found by search.
        "sor" makes the solver "auto" mean "adf", and `alpha` "auto" mean 0.
    sweep : {"symmetric", "forward", "alternating"}, default="symmetric"
        The order of the cores: from both ends to the middle, first to last, or there and back.
    eps_stop : float, default=1.5e-3
        Leave a rank when the last five sweeps lowered the residual by less than this share each,
        on average. ``solver="auto"`` looks at the last two.
    max_iter : int, default=2000
        The most sweeps or Gauss-Newton steps per rank.
    alpha : "auto" or float, default="auto"
        Regularisation: singular values below about `alpha`, relative to the tensor's norm, are
        suppressed; 0 is none. "auto" lowers it for as long as held-out samples gain, so it
        vanishes on exact data and stays at the noise level otherwise.
    unobserved : {"mean", "zero", "error"}, default="mean"
        What a level with no training sample gets: the mean of its mode's observed slices or zero,
        both with a warning, or an error.
    validation_fraction : float, default=0.1
        The share of samples held out while `rank` or `alpha` is chosen. With 0, or too few
        samples, the training error corrected for the model's size decides.
    warm_start : bool, default=False
        Go on from the fitted train. The rank, the samples and the levels may all have changed.
    n_threads : int, default=None
        Threads to use; None or -1 for all cores. The result does not depend on it.
    random_state : int, RandomState or Generator, default=None
        Seeds which samples are held out. None is a fixed seed: fits are reproducible by default.
    verbose : int, default=0
        1 shows progress by rank, and 2 by sweep.
    mode_order : {"given", "auto"}, default="given"
        The order of the modes along the train, on which its ranks depend. "auto" searches for one
        with low ranks, which takes about ten more fits.
    robust : bool, default=False
        Whether to leave out gross errors, such as failed runs. It takes several fits.

    Attributes
    ----------
    tensor_train_ : TensorTrain
        The fitted tensor, with the modes of X in their order. Several outputs are one more mode,
        the last, which `rank` and the attributes below count too.
    order_ : ndarray of shape (d,)
        The modes in the order that the model chains them.
    ranks_ : tuple of d - 1 ints
        The ranks along `order_`. In another order, those of `tensor_train_` may be higher.
    shape_ : tuple of d ints
        Its mode sizes.
    alpha_ : float
        The regularisation of the final fit.
    n_iter_ : int
        Sweeps and Gauss-Newton steps, over all ranks.
    residual_ : float
        ``norm(y - predict(X)) / norm(y)`` on the training rows, without weights.
    validation_error_ : float
        The root mean square error to expect at new samples, over the standard deviation of y,
        from held-out samples. NaN if both `rank` and `alpha` are given: nothing is held out then.
    history_ : dict of ndarrays of shape (n_sweeps,)
        Per sweep: "rank" (the largest), "residual" (weighted, on the samples then in use),
        "seconds" since the start, "solver", "alpha", "validation" (the held-out residual, or NaN
        where it was not measured) and "stop" (why the rank was left, or "").
    outliers_ : ndarray of shape (n_outliers,)
        The rows that `robust` has left out; of several outputs, only their wrong values.
    slice_counts_ : list of d ndarrays, the k-th of shape (n_k,)
        Training rows per level.
    n_features_in_, n_outputs_ : int
        The numbers of columns of X and of y.
    feature_names_in_ : ndarray of shape (d,)
        The column names, if X had names that are all strings.

    See Also
    --------
    TTCompletionCV : Chooses the rank by cross-validation.
    TTRegressor : For real-valued inputs.
    BayesianTTRegressor : For noisy tables of strings and numbers.

    Examples
    --------
    >>> from sktt.datasets import domino, sample_slices
    >>> X = sample_slices((10,) * 5, rank=4, random_state=0)
    >>> model = TTCompletion(4).fit(X, domino(X))
    >>> model.ranks_
    (4, 4, 4, 4)
    >>> model.residual_ < 0.01
    True
    """

    def __init__(
        self,
        rank: int | Sequence[int] | str = "auto",
        *,
        max_rank: int = 20,
        shape: Sequence[int] | None = None,
        solver: str = "auto",
        relaxation: str = "slice",
        sweep: str = "symmetric",
        eps_stop: float = 1.5e-3,
        max_iter: int = 2000,
        alpha: float | str = "auto",
        unobserved: str = "mean",
        validation_fraction: float = 0.1,
        warm_start: bool = False,
        n_threads: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        mode_order: str = "given",
        robust: bool = False,
    ) -> None:
        self.rank = rank
        self.max_rank = max_rank
        self.shape = shape
        self.solver = solver
        self.relaxation = relaxation
        self.sweep = sweep
        self.eps_stop = eps_stop
        self.max_iter = max_iter
        self.alpha = alpha
        self.unobserved = unobserved
        self.validation_fraction = validation_fraction
        self.warm_start = warm_start
        self.n_threads = n_threads
        self.random_state = random_state
        self.verbose = verbose
        self.mode_order = mode_order
        self.robust = robust

    @with_callbacks
    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the train to the known entries.

        Parameters
        ----------
        X : array-like of shape (n_samples, d)
            Indices, starting at 0, in any kind of table. The rows of a Dask array or frame stay
            on the workers.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The entries there. Among several outputs, NaN marks those that were not measured.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights of the squared errors.

        Returns
        -------
        self
        """
        with reporting(self, X, y, sample_weight, "rank") as report, self._draft() as draft:
            draft._fit(X, y, sample_weight, report)
        return self

    def _fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        report: Report = lambda _: False,
        warns: str = "always",
    ) -> None:
        """`warns` is "always", "of fit" for values that the caller has screened, or "never"."""
        data = self._read(X, y, sample_weight, screen=warns == "always" and not self.robust)
        self.outliers_ = np.empty(0, np.intp)
        if self.robust:
            self._fit_robustly(data, report, warns)
            return
        job = self._prepare(data)
        cores, largest_error = self._fit_job(job, report, warns)
        # Most fits end here, at no cost.
        if warns == "always" and not data.has_far_values and largest_error > NOTABLE * job.spread:
            found = Examiner(data).suspects(cores, self.order_, job.spread, _MOST_NAMED)
            warn_of_gross_errors(data.rows_of_x(far_off(found)))

    def _fit_robustly(self, data: CompletionInput, report: Report, warns: str) -> None:
        examiner = Examiner(data)

        def fit(rows: Ints, is_trial: bool) -> tuple[tuple[TTCompletion, HeldWarnings], Suspects]:
            job, model = (
                self._prepare(examiner.without(rows) if len(rows) else data),
                copy.copy(self),
            )
            if is_trial:
                job = replace(job, request=replace(job.request, most_folds=1))
            with held_warnings() as held:
                cores = model._fit_job(job, report, warns)[0]
            return (model, held), examiner.suspects(cores, model.order_, job.spread)

        (kept, held), rows = without_gross_errors(fit)
        self.__dict__ = vars(kept) | {"outliers_": data.rows_of_x(rows)}
        held.issue()

    def _fit_job(self, job: Job, report: Report, warns: str) -> tuple[Cores, float]:
        """Return the train of the job's values, and its largest error at them."""
        reduction, names = job.reduction, job.data.mode_names
        if warns != "never":
            empty = ((k, np.flatnonzero(each == 0)) for k, each in enumerate(reduction.counts))
            self._report_unobserved({column_label(names, k): at for k, at in empty if len(at)})
        if warns != "never" and not job.request.choose_ranks:
            warn_if_sparse(names, reduction, job.ranks)
        start = self._start(job)
        self._begin(job)

        def so_far(cores: Cores) -> dict[str, Any]:
            return vars(self) | job.attributes(job.expanded(cores, job.ranks))

        history = History(self.verbose, lambda cores: report(lambda: so_far(cores)))
        try:
            outcome = solve(reduction.problem, job.request, history, start)
        except Stopped as stop:
            outcome = Outcome(Fit.of(reduction.problem, stop.cores), history.columns["alpha"][-1])
        reduction.problem.release()
        if warns != "never":
            warn_about(outcome, self.max_iter)
        negligible = outcome.fit.residual / 10 + 1e-300 if job.request.choose_ranks else 0.0
        cores = job.expanded(outcome.fit.cores, job.ranks, negligible)
        return cores, self._finish(job, cores, history, outcome.alpha, outcome.error_share)

    def _finish(
        self, job: Job, cores: Cores, history: History, alpha: float, error: float
    ) -> float:
        """Return the largest error at the job's values."""
        reduction = job.reduction
        self.__dict__.update(job.attributes(cores))
        self.alpha_, self.validation_error_ = alpha * reduction.share, error
        rows = job.data.rows
        sums = np.array(
            rows.gather(IndexSamples.squares, cores, self.order_, reduction.unit, rows.n_threads)
        )
        errors, values, _ = sums.sum(axis=0)
        self.residual_ = math.sqrt(errors / values) if values else 0.0
        self.history_ = history.as_arrays(reduction.share)
        self.n_iter_ = len(self.history_["rank"])
        return float(sums[:, 2].max())

    def _begin(self, job: Job) -> None:
        note_columns(self, job.data.names, len(job.reduction.counts) - bool(job.data.outputs))
        for name in "tensor_train_", "_ordered_train":
            self.__dict__.pop(name, None)

    def _fit_ranks(self, X: Any, y: Any, sample_weight: Any, ranks: list[int]) -> Iterator[None]:
        """Become the model of each of the rising `ranks` in turn, which end at ``self.rank``."""
        job = self._prepare(self._read(X, y, sample_weight))
        problem, history, fit = job.reduction.problem, History(self.verbose), None
        self._begin(job)
        adopted, shared = None, SharedSearch(job.request.ranks)
        for rank in ranks:
            capped = algebra.feasible_ranks(problem.shape, [min(rank, r) for r in job.ranks])
            if capped != adopted:
                solved = solved_ranks(job.reduction, capped)
                request = replace(job.request, ranks=solved, validate=False, shared=shared)
                fit, adopted = solve(problem, request, history, fit).fit, capped
                self.__dict__.update(job.attributes(job.expanded(fit.cores, capped)))
            yield

    def _trial_and_final(self, X: Ints, y: Floats, held_out: Flags) -> tuple[Cores, Cores]:
        """Choose by the rows `held_out`; return the train before it has seen them, and after."""
        job = self._prepare(self._read(X, y, None), held_out)
        request = replace(job.request, validation_fraction=float(held_out.mean()), most_folds=1)
        outcome = solve(job.reduction.problem, request, History(self.verbose), None)
        assert outcome.trial is not None
        return job.expanded(outcome.trial, job.ranks), job.expanded(outcome.fit.cores, job.ranks)

    def _adopt(self, cores: Cores, X: Ints, y: Floats) -> None:
        """Become the model of a train that was found otherwise, from these samples."""
        job, self.outliers_ = self._prepare(self._read(X, y, None)), np.empty(0, np.intp)
        self._begin(job)
        outputs, order = job.data.outputs, job.reduction.order
        cores = outputs.to_entries(cores, order) if outputs else cores
        self._finish(job, cores, History(), 0.0, np.nan)

    def _check_parameters(self) -> None:
        if isinstance(self.rank, str):
            check.check_number("rank", self.rank, 1, integer=True, also=("auto",))
        check.check_number("max_rank", self.max_rank, 1, integer=True)
        check.check_option("solver", self.solver, ("auto", "als", "adf", "gauss-newton"))
        check.check_option("relaxation", self.relaxation, ("slice", "block", "sor"))
        check.check_option("sweep", self.sweep, ("symmetric", "forward", "alternating"))
        check.check_number("eps_stop", self.eps_stop, 0)
        check.check_number("max_iter", self.max_iter, 1, integer=True)
        check.check_number("alpha", self.alpha, 0, 1e6, also=("auto",))
        check.check_number("validation_fraction", self.validation_fraction, 0, 1)
        check.check_number("verbose", self.verbose, 0)
        check.check_flag("warm_start", self.warm_start)
        check.check_flag("robust", self.robust)
        check.check_option("mode_order", self.mode_order, ("given", "auto"))
        self._check_prediction_parameters()
        if self._overrelaxes() and self.alpha not in (0, "auto"):
            raise ValueError("relaxation='sor' has no regularisation. Set alpha=0.")

    def _overrelaxes(self) -> bool:
        return self.relaxation == "sor" and self.solver in ("adf", "auto")

    def _is_automatic(self) -> bool:
        return check.is_auto(self.rank) or (check.is_auto(self.alpha) and not self._overrelaxes())

    def _read(self, X: Any, y: Any, sample_weight: Any, screen: bool = False) -> CompletionInput:
        self._check_parameters()
        return CompletionInput.read(
            X, y, sample_weight, self.n_threads, self._is_automatic(), screen
        )

    def _prepare(self, data: CompletionInput, held_out: Flags | None = None) -> Job:
        sor, choose_ranks = self._overrelaxes(), check.is_auto(self.rank)
        alpha = 0.0 if sor else None if check.is_auto(self.alpha) else float(self.alpha)
        seed, is_automatic = fixed_seed(self.random_state), self._is_automatic()
        largest, largest_value, largest_weight = (
            np.max(each, axis=0) for each in zip(*data.rows.gather(IndexSamples.extent))
        )
        if not largest_weight:
            raise ValueError("X has no row with a weight above zero. At least one is needed.")
        shape = self._shape_for(data, largest)
        ranks = check.check_ranks(self.max_rank if choose_ranks else self.rank, len(shape))
        require_room_for_train(shape, [1] * len(ranks) if choose_ranks else ranks, data.mode_names)
        reduction = Reduction(
            data.rows, shape, largest_value, largest_weight, seed, is_automatic, held_out
        )
        solver, eps_stop = "adf" if sor else self.solver, float(self.eps_stop)
        settings = Settings(solver, self.relaxation, self.sweep, eps_stop, int(self.max_iter))
        alpha = alpha and alpha / reduction.share
        request = Request(ranks, choose_ranks, alpha, float(self.validation_fraction), settings)
        start = None
        if self.mode_order == "auto" and self._is_warm() and len(self.order_) == len(shape):
            reduction.reorder(self.order_.tolist())
        elif self.mode_order == "auto":
            order, start = best_order(reduction.problem, request, seed)
            reduction.reorder(order)
        ranks = self._possible_ranks(reduction.problem, ranks, choose_ranks)
        request = replace(request, ranks=ranks if choose_ranks else solved_ranks(reduction, ranks))
        return Job(data, reduction, ranks, request, self.unobserved, start)

    def _possible_ranks(
        self, problem: Problem, ranks: tuple[int, ...], may_lower: bool
    ) -> tuple[int, ...]:
        ranks = supported_ranks(algebra.feasible_ranks(problem.shape, ranks), may_lower)
        if not problem.store.is_local:
            return ranks
        n_solves = 0 if self.solver == "adf" else problem.store.n_threads
        return affordable_ranks(problem.shape, ranks, problem.n_samples, n_solves, may_lower)

    def _shape_for(self, data: CompletionInput, largest: Ints) -> tuple[int, ...]:
        d, found = len(largest) - bool(data.outputs), tuple(int(each) + 1 for each in largest)
        if self.shape is not None:
            shape = check.check_sizes("shape", self.shape)
            check_within(data.names, largest[:d], shape, "Drop those rows or enlarge shape.")
            return shape + found[d:]
        if not self._is_warm():
            return found
        require_same_columns(self, data.names, d)
        return tuple(map(max, found[:d], self.shape_)) + found[d:]

    def _is_warm(self) -> bool:
        return bool(self.warm_start) and hasattr(self, "shape_")

    def _start(self, job: Job) -> Fit | None:
        if not self._is_warm():
            return None if job.start is None else Fit.of(job.reduction.problem, job.start)
        reduction, outputs = job.reduction, job.data.outputs
        if len(self.shape_) != len(reduction.counts) or self.n_outputs_ != (
            len(outputs.units) if outputs else 1
        ):
            raise ValueError(
                "warm_start needs the same columns and outputs as before. Set warm_start=False."
            )
        is_same_order = np.array_equal(reduction.order, self.order_)
        cores = self._cores() if is_same_order else self.tensor_train_._checked()
        cores = outputs.to_entries(cores, reduction.order) if outputs else cores
        return Fit.of(reduction.problem, reduction.restrict(cores, self.slice_counts_))
