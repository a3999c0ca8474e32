"""Tensor completion from grid indices."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sktt._completion.advice import warn_about, warn_about_values, warn_if_sparse
from sktt._completion.base import BaseCompletion
from sktt._completion.callbacks import CallbackSupportMixin, Report, reporting, with_callbacks
from sktt._completion.capacity import affordable_ranks, require_room_for_train, supported_ranks
from sktt._completion.levels import Reduction
from sktt._completion.solvers.driver import Request, SharedSearch, solve
from sktt._completion.solvers.history import History
from sktt._completion.solvers.rank_increase import Fit, Settings
from sktt._completion.solvers.store import LocalStore, Store
from sktt._fitting.samples import Rows
from sktt._input import parameters as check
from sktt._input.indices import check_within
from sktt._input.lazy import in_memory, is_dask, lazy_names
from sktt._input.names import column_label, note_columns, require_same_columns
from sktt._kernels.threads import thread_count
from sktt._tensor_train import algebra
from sktt._tensor_train.train import TensorTrain
from sktt._utils.random import fixed_seed
from sktt._utils.state import public
from sktt._utils.typing import Cores, Seed


@dataclass(frozen=True)
class _Job:
    rows: Store
    names: list[Any] | None
    reduction: Reduction
    #: Those of the result, or the largest allowed.
    ranks: tuple[int, ...]
    request: Request


def _solved(reduction: Reduction, ranks: tuple[int, ...]) -> tuple[int, ...]:
    """Less its mean, a tensor may need one rank more."""
    if not reduction.offset:
        return ranks
    return supported_ranks(
        algebra.feasible_ranks(reduction.problem.shape, [r + 1 for r in ranks]), True
    )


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

    Attributes
    ----------
    tensor_train_ : TensorTrain
        The fitted tensor.
    ranks_ : tuple of d - 1 ints
        Its inner ranks.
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
    slice_counts_ : list of d ndarrays, the k-th of shape (n_k,)
        Training rows per level.
    n_features_in_ : int
        The number of modes, d.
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

    @with_callbacks
    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the train to the known entries.

        Parameters
        ----------
        X : array-like of shape (n_samples, d)
            Indices, starting at 0, in any kind of table. The rows of a Dask array or frame stay
            on the workers.
        y : array-like of shape (n_samples,)
            The entries there.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights of the squared errors.

        Returns
        -------
        self
        """
        with reporting(self, X, y, sample_weight) as report, self._draft() as draft:
            draft._fit(X, y, sample_weight, report)
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any, report: Report, screen: bool = True) -> None:
        job = self._prepare(X, y, sample_weight)
        reduction = job.reduction
        if screen:
            warn_about_values(job.rows)
        self._report_unobserved(
            {
                column_label(job.names, k): np.flatnonzero(counts == 0)
                for k, counts in enumerate(reduction.counts)
                if not counts.all()
            }
        )
        if not job.request.choose_ranks:
            warn_if_sparse(job.names, reduction, job.ranks)
        start = self._start(reduction)
        note_columns(self, job.names, len(reduction.counts))

        def so_far(cores: Cores) -> dict[str, Any]:
            return vars(self) | self._fitted(job, cores, job.ranks)

        history = History(self.verbose, lambda cores: report(lambda: so_far(cores)))
        outcome = solve(reduction.problem, job.request, history, start)
        reduction.problem.release()
        warn_about(outcome, self.max_iter)
        negligible = outcome.fit.residual / 10 + 1e-300 if job.request.choose_ranks else 0.0
        vars(self).update(self._fitted(job, outcome.fit.cores, job.ranks, negligible))
        self.alpha_, self.validation_error_ = outcome.alpha * reduction.share, outcome.error_share
        errors, values = job.rows.total(
            Rows.squares, self.tensor_train_.cores, reduction.unit, job.rows.n_threads
        )
        self.residual_ = math.sqrt(errors / values) if values else 0.0
        self.history_ = history.as_arrays(reduction.share)
        self.n_iter_ = len(self.history_["rank"])

    def _fit_ranks(self, X: Any, y: Any, sample_weight: Any, ranks: list[int]) -> Iterator[None]:
        """Become the model of each of the rising `ranks` in turn, which end at ``self.rank``."""
        job = self._prepare(X, y, sample_weight)
        problem, history, fit = job.reduction.problem, History(self.verbose), None
        note_columns(self, job.names, len(problem.shape))
        adopted, shared = None, SharedSearch(job.request.ranks)
        for rank in ranks:
            capped = algebra.feasible_ranks(problem.shape, [min(rank, r) for r in job.ranks])
            if capped != adopted:
                request = replace(
                    job.request, ranks=_solved(job.reduction, capped), validate=False, shared=shared
                )
                fit, adopted = solve(problem, request, history, fit).fit, capped
                vars(self).update(self._fitted(job, fit.cores, capped))
            yield

    def _fitted(
        self, job: _Job, cores: Cores, ranks: tuple[int, ...], negligible: float = 0.0
    ) -> dict[str, Any]:
        """The attributes that `predict` needs."""
        reduction = job.reduction
        cores = reduction.with_offset(cores, ranks, negligible)
        require_room_for_train(tuple(map(len, reduction.counts)), algebra.inner_ranks(cores))
        train = TensorTrain(reduction.expand(cores, self.unobserved))
        return {
            "tensor_train_": train,
            "ranks_": train.ranks,
            "shape_": train.shape,
            "slice_counts_": reduction.counts,
        }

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
        if not isinstance(self.warm_start, bool | np.bool_):
            raise ValueError(f"warm_start must be True or False, got {self.warm_start!r}.")
        self._check_prediction_parameters()
        if self._overrelaxes() and self.alpha not in (0, "auto"):
            raise ValueError("relaxation='sor' has no regularisation. Set alpha=0.")

    def _overrelaxes(self) -> bool:
        return self.relaxation == "sor" and self.solver in ("adf", "auto")

    def _read(self, X: Any, y: Any, sample_weight: Any) -> tuple[Store, list[Any] | None]:
        if is_dask(X):
            from sktt._completion import dask as on_dask

            return on_dask.read(X, y, sample_weight, self.n_threads), lazy_names(X)
        rows = Rows.read(*in_memory(X, y, sample_weight), self.n_threads)
        return LocalStore(rows, thread_count(self.n_threads)), rows.names

    def _prepare(self, X: Any, y: Any, sample_weight: Any) -> _Job:
        self._check_parameters()
        rows, names = self._read(X, y, sample_weight)
        largest, largest_value, largest_weight = (
            np.max(each, axis=0) for each in zip(*rows.gather(Rows.extent))
        )
        if not largest_weight:
            raise ValueError("X has no row with a weight above zero. At least one is needed.")
        shape = self._shape_for(names, largest)
        choose_ranks = check.is_auto(self.rank)
        ranks = check.check_ranks(self.max_rank if choose_ranks else self.rank, len(shape))
        require_room_for_train(shape, [1] * len(ranks) if choose_ranks else ranks, names)
        sor = self._overrelaxes()
        alpha = 0.0 if sor else None if check.is_auto(self.alpha) else float(self.alpha)
        seed, is_automatic = fixed_seed(self.random_state), alpha is None or choose_ranks
        reduction = Reduction(rows, shape, largest_value, largest_weight, seed, is_automatic)
        problem = reduction.problem
        ranks = supported_ranks(algebra.feasible_ranks(problem.shape, ranks), choose_ranks)
        if isinstance(rows, LocalStore):
            n_solves = 0 if self.solver == "adf" else rows.n_threads
            ranks = affordable_ranks(
                problem.shape, ranks, problem.n_samples, n_solves, choose_ranks
            )
        solver, eps_stop = "adf" if sor else self.solver, float(self.eps_stop)
        settings = Settings(solver, self.relaxation, self.sweep, eps_stop, int(self.max_iter))
        if alpha:
            alpha /= reduction.share
        solved = ranks if choose_ranks else _solved(reduction, ranks)
        request = Request(solved, choose_ranks, alpha, float(self.validation_fraction), settings)
        return _Job(rows, names, reduction, ranks, request)

    def _shape_for(self, names: list[Any] | None, largest: Any) -> tuple[int, ...]:
        if self.shape is not None:
            shape = check.check_sizes("shape", self.shape)
            check_within(names, largest, shape, "Drop those rows or enlarge shape.")
            return shape
        if not self._is_warm():
            return tuple(int(each) + 1 for each in largest)
        require_same_columns(self, names, len(largest))
        return tuple(max(int(each) + 1, n) for each, n in zip(largest, self.shape_))

    def _is_warm(self) -> bool:
        return bool(self.warm_start) and hasattr(self, "tensor_train_")

    def _start(self, reduction: Reduction) -> Fit | None:
        if not self._is_warm():
            return None
        if len(self.shape_) != len(reduction.counts):
            raise ValueError("warm_start needs the same columns as before. Set warm_start=False.")
        cores = reduction.restrict(self.tensor_train_._checked(), self.slice_counts_)
        return Fit.of(reduction.problem, cores)
