"""Cross-validation along the path of increasing ranks."""

from __future__ import annotations

import time
from collections.abc import Sequence, Set
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import rankdata
from sklearn import get_config
from sklearn.base import clone
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.parallel import Parallel, delayed

from sktt._completion.base import BaseCompletion
from sktt._completion.estimator import TTCompletion
from sktt._completion.folds import folds_that_keep_levels
from sktt._fitting.advice import NO_BETTER_THAN_THE_MEAN, warn_if_poor
from sktt._input import parameters as check
from sktt._input.blanks import without_empty_rows
from sktt._input.indices import read_indices
from sktt._input.lazy import in_memory, is_dask
from sktt._input.outputs import output_scales, read_outputs, require_measured
from sktt._input.targets import check_weights
from sktt._kernels.threads import serial_blas
from sktt._utils.random import fixed_seed
from sktt._utils.state import public
from sktt._utils.typing import Floats, Ints, Seed
from sktt._utils.warnings import warn

_CROSS_VALIDATION_ONLY = ("ranks", "eps_stop", "cv", "scoring", "n_jobs", "robust")


def _wants_weights(scorer: Any) -> bool:
    """Unless metadata routing is on, and the scorer has declined them."""
    if not get_config()["enable_metadata_routing"]:
        return True
    requests = getattr(getattr(get_routing_for_object(scorer), "score", None), "requests", {})
    return requests.get("sample_weight") is not False


def _score(scorer: Any, model: TTCompletion, X: Any, y: Floats, weights: Floats | None) -> float:
    if weights is not None and _wants_weights(scorer):
        try:
            return scorer(model, X, y, sample_weight=weights)
        except TypeError as error:
            if "sample_weight" not in str(error):
                raise
        warn(f"The scoring {scorer} does not support sample_weight, so the scores are unweighted.")
    return scorer(model, X, y)


def _take(data: Any, rows: Ints) -> Any:
    """Some rows of an array or a data frame."""
    if hasattr(data, "iloc"):
        return data.iloc[rows]
    if data is None or isinstance(data, np.ndarray):
        return data if data is None else data[rows]
    return nw.from_native(data, eager_only=True)[rows].to_native()


def _relative_square(
    predicted: Floats, y: Floats, weights: Floats | None, spreads: Floats
) -> float:
    """The mean squared error over the variance, pooled over the outputs."""
    squares = ((predicted - y) / np.where(spreads > 0, spreads, np.inf)).reshape(len(y), -1) ** 2
    shares = ~np.isnan(squares) * (1.0 if weights is None else weights[:, None] + 1e-300)
    return float(np.nansum(shares * squares) / (shares.sum() or 1.0))


def _score_path(
    model: TTCompletion,
    ranks: list[int],
    data: tuple[Any, Floats, Floats | None],
    fold: tuple[Ints, Ints],
    scorer: Any,
) -> Floats:
    """Return the score, fit time, score time and relative squared error of each rank."""
    positions = np.arange(len(data[1]))
    training, (X, y, weights) = (
        [_take(each, positions[np.asarray(rows)]) for each in data] for rows in fold
    )
    spreads = output_scales(data[1])[1]
    results, start = [], time.perf_counter()
    with serial_blas():
        for _ in model._fit_ranks(training[0], training[1], training[2], ranks):
            fitted = time.perf_counter()
            score = _score(scorer, model, X, y, weights)
            times = fitted - start, time.perf_counter() - fitted
            results.append((score, *times, _relative_square(model.predict(X), y, weights, spreads)))
            start = time.perf_counter()
    return np.array(results)


def _results_table(params: list[dict[str, Any]], measured: Floats) -> dict[str, Any]:
    """`measured` has shape (n_candidates, n_splits, 3)."""
    scores, fit_times, score_times = measured.transpose(2, 0, 1)
    table: dict[str, Any] = {"params": params}
    for name in params[0]:
        table[f"param_{name}"] = np.ma.masked_array([each[name] for each in params], mask=False)
    for split, column in enumerate(scores.T):
        table[f"split{split}_test_score"] = column
    for name, values in (
        ("test_score", scores),
        ("fit_time", fit_times),
        ("score_time", score_times),
    ):
        table[f"mean_{name}"], table[f"std_{name}"] = values.mean(axis=1), values.std(axis=1)
    means = np.where(np.isnan(table["mean_test_score"]), -np.inf, table["mean_test_score"])
    table["rank_test_score"] = rankdata(-means, method="min").astype(np.int32)
    return table


@public
class TTCompletionCV(BaseCompletion):
    """:class:`TTCompletion` with the rank and `eps_stop` chosen by cross-validation.

    Each fold climbs once through the ranks and scores every one on the way, where a grid search
    would start again for each. The best candidate is then fitted on all samples.

    Parameters
    ----------
    ranks : int or sequence of ints, default=10
        The ranks to try, each for all bonds; an int r means 1 to r.
    eps_stop : float or sequence of floats, default=1.5e-3
        The stopping thresholds to try; each takes a path of its own.
    cv : int, splitter or iterable, default=None
        As in scikit-learn; None is 5 folds. For None or an int, the rows are shuffled if they are
        sorted or a fold would hold all of a level, and every fit keeps a row of each level.
    scoring : str or callable, default=None
        One scorer, higher being better; None is R².
    n_jobs : int, default=None
        Paths to run at once, through joblib.
    shape, solver, relaxation, sweep, max_iter, alpha : object
        As in :class:`TTCompletion`.
    unobserved, validation_fraction, n_threads, random_state, verbose : object
        As in :class:`TTCompletion`.
    robust : bool, default=False
        Whether to leave gross errors out of all fits and scores. A :class:`TTCompletion` of up to
        the highest of the `ranks` finds them first.

    Attributes
    ----------
    rank_ : int
        The best rank; of equally good ones, the lowest.
    eps_stop_ : float
        The best threshold.
    best_score_ : float
        Their mean score.
    validation_error_ : float
        Their root mean square error over the folds, over the standard deviation of y.
    cv_results_ : dict of arrays of shape (n_candidates,)
        As in ``GridSearchCV``. A fit time is that of the climb from the rank before.
    tensor_train_, order_, ranks_, shape_, alpha_ : object
        Those of the final :class:`TTCompletion`.
    n_iter_, residual_, history_, slice_counts_ : object
        Those of the final :class:`TTCompletion`.
    outliers_ : ndarray of shape (n_outliers,)
        The rows that `robust` has left out.
    n_features_in_, n_outputs_, feature_names_in_ : object
        As in scikit-learn.
    """

    def __init__(
        self,
        ranks: int | Sequence[int] = 10,
        eps_stop: float | Sequence[float] = 1.5e-3,
        *,
        cv: Any = None,
        scoring: Any = None,
        n_jobs: int | None = None,
        shape: Sequence[int] | None = None,
        solver: str = "auto",
        relaxation: str = "slice",
        sweep: str = "symmetric",
        max_iter: int = 2000,
        alpha: float | str = "auto",
        unobserved: str = "mean",
        validation_fraction: float = 0.1,
        n_threads: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        robust: bool = False,
    ) -> None:
        self.ranks = ranks
        self.eps_stop = eps_stop
        self.cv = cv
        self.scoring = scoring
        self.n_jobs = n_jobs
        self.shape = shape
        self.solver = solver
        self.relaxation = relaxation
        self.sweep = sweep
        self.max_iter = max_iter
        self.alpha = alpha
        self.unobserved = unobserved
        self.validation_fraction = validation_fraction
        self.n_threads = n_threads
        self.random_state = random_state
        self.verbose = verbose
        self.robust = robust

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Score all candidates, and fit the best on all samples.

        Parameters
        ----------
        X : array-like of shape (n_samples, d)
            Indices, starting at 0.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The entries there, as for :class:`TTCompletion`.
        sample_weight : array-like of shape (n_samples,), default=None
            Weights for the fits, and for the scorer if it takes them.
        groups : array-like of shape (n_samples,), default=None
            Group labels for the splitter.

        Returns
        -------
        self
        """
        with self._draft() as draft:
            draft._fit(X, y, sample_weight, groups)
        return self

    def _candidates(self) -> tuple[list[int], list[float]]:
        ranks: Any = self.ranks
        if not np.iterable(ranks):
            ranks = range(1, check.check_number("ranks", ranks, 1, integer=True) + 1)
        elif isinstance(ranks, Set):
            ranks = list(ranks)
        ranks = sorted(set(check.check_sizes("ranks", ranks)))
        given: Any = self.eps_stop
        thresholds = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
        thresholds = [check.check_number("eps_stop", each, 0) for each in thresholds]
        if not (ranks and thresholds):
            raise ValueError("ranks and eps_stop must each have at least one value to try.")
        return ranks, thresholds

    def _gross_errors(
        self, model: TTCompletion, X: Ints, y: Floats, weights: Floats | None
    ) -> Ints:
        check.check_flag("robust", self.robust)
        if not self.robust:
            return np.empty(0, np.intp)
        judge = clone(model).set_params(rank="auto", max_rank=model.rank, robust=True)
        judge._fit(X, y, weights, warns="never")
        return judge.outliers_

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> None:
        if is_dask(X):
            raise TypeError(
                "TTCompletionCV does not take Dask arrays. Use TTCompletion(rank='auto'), or pass "
                "NumPy arrays and spread the folds with joblib's Dask backend."
            )
        ranks, thresholds = self._candidates()
        shared = {
            k: v for k, v in self.get_params(False).items() if k not in _CROSS_VALIDATION_ONLY
        }
        model = TTCompletion(ranks[-1], **shared)
        model._check_parameters()
        if isinstance(self.scoring, list | tuple | set | dict):
            raise ValueError("scoring must be a single scorer, since it picks the rank.")
        scorer = check_scoring(model, self.scoring)
        X, y, sample_weight = without_empty_rows(*in_memory(X, y, sample_weight))
        indices = read_indices(X, 1).values
        given, weights = read_outputs(y, len(indices)), check_weights(sample_weight, len(indices))
        if given.values.ndim > 1:
            require_measured(given, weights)
        outliers = self._gross_errors(model, indices, given.values, weights)
        if len(outliers):
            weights = np.ones(len(indices)) if weights is None else weights.copy()
            weights[outliers] = 0
        is_frame = isinstance(nw.from_native(X, pass_through=True), nw.DataFrame)
        data = X if is_frame else indices, given.values, None if sample_weight is None else weights
        if self.cv is None or check.is_integer(self.cv):
            n_splits = 5 if self.cv is None else self.cv
            folds = folds_that_keep_levels(indices, n_splits, fixed_seed(self.random_state))
        else:
            folds = list(check_cv(self.cv).split(data[0], given.values, groups))
        if not folds:
            raise ValueError("cv gave no splits. A generator is spent after one fit: pass a list.")
        if len(outliers):  # a scorer may take no weights
            rows = np.arange(len(indices))
            folds = [
                (np.setdiff1d(rows[a], outliers), np.setdiff1d(rows[b], outliers)) for a, b in folds
            ]
        if not all(len(part) for fold in folds for part in fold):
            raise ValueError("cv gave a split with no training or no test rows. Use fewer folds.")
        paths = Parallel(n_jobs=self.n_jobs)(
            delayed(_score_path)(clone(model).set_params(eps_stop=eps), ranks, data, fold, scorer)
            for eps in thresholds
            for fold in folds
        )
        measured = np.reshape(paths, (len(thresholds), len(folds), len(ranks), 4)).swapaxes(1, 2)
        measured = measured.reshape(-1, len(folds), 4)
        params = [{"eps_stop": eps, "rank": rank} for eps in thresholds for rank in ranks]
        self.cv_results_ = _results_table(params, measured[:, :, :3])
        means = self.cv_results_["mean_test_score"]
        if np.isnan(means).all():
            raise ValueError(
                "Every cross-validation score is NaN. R² needs two samples in each test fold: "
                "use fewer folds, or scoring='neg_mean_squared_error'."
            )
        # Once a rank fits exactly, higher ones differ from it by round-off alone.
        tied = np.flatnonzero(means >= np.nanmax(means) - 1e-14 * np.nanmax(np.abs(means)))
        best = min(tied, key=lambda candidate: params[candidate]["rank"])
        self.rank_, self.eps_stop_ = params[best]["rank"], params[best]["eps_stop"]
        self.best_score_ = float(means[best])
        model.set_params(**params[best])
        with model._draft() as draft:
            draft._fit(X, given.values, weights, warns="of fit" if self.robust else "always")
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update({k: v for k, v in vars(model).items() if k.endswith("_")})
        self._output_names, self.outliers_ = given.names, outliers
        self.validation_error_ = float(np.sqrt(measured[best, :, 3].mean()))
        if not model.validation_error_ > NO_BETTER_THAN_THE_MEAN:  # or it has warned itself
            warn_if_poor(self.validation_error_, "Add samples, or try BayesianTTRegressor.")
