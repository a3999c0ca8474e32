"""Scoring the ranks of `TTCompletionCV` on one fold, and the table of all scores."""

from __future__ import annotations

import time
from typing import Any, NamedTuple, TypedDict

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata
from sklearn import get_config
from sklearn.utils.metadata_routing import get_routing_for_object

from sktt._completion.estimator import TTCompletion
from sktt._completion.fit import complete_at_each_rank
from sktt._completion.folds import FoldRows
from sktt._completion.options import CompletionOptions
from sktt._input.outputs import means_and_spreads
from sktt._kernels.threads import serial_blas
from sktt._utils.typing import Floats, Ints
from sktt._utils.warnings import warn

#: What is measured of one candidate on one fold, as the record of a structured array.
MEASUREMENT = np.dtype(
    [
        ("test_score", float),  # The scorer's result, for which higher is better.
        ("fit_time", float),  # The seconds that it took to get here from the rank before.
        ("score_time", float),  # The seconds that the scorer took.
        ("squared_error", float),  # As `_relative_squared_error` gives it, whatever the scorer.
    ]
)

# This is added to the weights of the test rows, so that they count alike if all of them are zero.
_TINY = 1e-300


class RankCandidate(TypedDict):
    """The parameters of `TTCompletion` in which the candidates of a cross-validation differ."""

    eps_stop: float
    rank: int


class ScoringSamples(NamedTuple):
    """Samples in the form in which they go to the fits and to the user's scorer."""

    #: A data frame if the user gave one, since a scorer may need it, and otherwise an array.
    X: Any
    #: Of shape (n_samples,) or (n_samples, n_outputs).
    y: Floats
    #: Of shape (n_samples,), or None if the user gave none.
    weights: Floats | None

    def take(self, rows: Any) -> ScoringSamples:
        """Return some of the samples. `rows` has their positions, or is a mask."""
        positions = np.arange(len(self.y))[np.asarray(rows)]
        weights = None if self.weights is None else self.weights[positions]
        return ScoringSamples(_take_rows(self.X, positions), self.y[positions], weights)


def _take_rows(table: Any, positions: Ints) -> Any:
    """Return the rows of an array or a data frame at these positions, in the same type of table."""
    if isinstance(table, np.ndarray):
        return table[positions]
    is_pandas_like = hasattr(table, "iloc")
    if is_pandas_like:
        return table.iloc[positions]
    return nw.from_native(table, eager_only=True)[positions].to_native()


def score_path(
    model: TTCompletion, ranks: list[int], samples: ScoringSamples, fold: FoldRows, scorer: Any
) -> NDArray[np.void]:
    """Fit the rising `ranks` to a fold's training rows, and score each on its test rows.

    `model` has the parameters, and becomes the fitted model of each rank in turn, since a scorer
    needs an estimator. The result has one `MEASUREMENT` for each rank.
    """
    training_rows, test_rows = fold
    training = samples.take(training_rows)
    test = samples.take(test_rows)
    _, spreads = means_and_spreads(samples.y)
    options = CompletionOptions.from_estimator(model)
    # This is a generator, which fits a rank only when its tensor is asked for.
    tensors = complete_at_each_rank(training.X, training.y, options, training.weights, ranks)

    measurements = np.empty(len(ranks), MEASUREMENT)
    with serial_blas():
        for measurement in measurements:
            started = time.perf_counter()
            model._set_tensor(next(tensors))
            measurement["fit_time"] = time.perf_counter() - started

            started = time.perf_counter()
            measurement["test_score"] = float(_call_scorer(scorer, model, test))
            measurement["score_time"] = time.perf_counter() - started

            predicted = model.predict(test.X)
            measurement["squared_error"] = _relative_squared_error(predicted, test, spreads)
    return measurements


def _call_scorer(scorer: Any, model: TTCompletion, test: ScoringSamples) -> float:
    """Return the score, which is weighted if there are weights and the scorer takes them."""
    if test.weights is not None and not _has_declined_weights(scorer):
        # A scorer's signature does not show whether its metric takes weights, so they are tried.
        try:
            return scorer(model, test.X, test.y, sample_weight=test.weights)
        except TypeError as error:
            if "sample_weight" not in str(error):
                raise
        warn(f"The scoring {scorer} does not support sample_weight, so the scores are unweighted.")
    return scorer(model, test.X, test.y)


def _has_declined_weights(scorer: Any) -> bool:
    """Return whether the scorer has declined weights through scikit-learn's metadata routing."""
    if not get_config()["enable_metadata_routing"]:
        return False
    score_routing = getattr(get_routing_for_object(scorer), "score", None)
    requests = getattr(score_routing, "requests", {})
    return requests.get("sample_weight") is False


def _relative_squared_error(predicted: Floats, test: ScoringSamples, spreads: Floats) -> float:
    """Return the weighted mean of ``(error / spread)**2`` over all measured values.

    `spreads` has the standard deviation of each output. A constant output counts as exact.
    """
    relative_errors = (predicted - test.y) / np.where(spreads > 0, spreads, np.inf)
    squares = relative_errors.reshape(len(test.y), -1) ** 2
    row_weights = 1.0 if test.weights is None else test.weights[:, None] + _TINY
    is_unmeasured = np.isnan(squares)
    weights = np.where(is_unmeasured, 0.0, row_weights)
    total_weight = weights.sum()
    if not total_weight:
        return 0.0
    return float(np.nansum(weights * squares) / total_weight)


def results_table(
    candidates: list[RankCandidate], measurements: NDArray[np.void]
) -> dict[str, Any]:
    """Return `cv_results_`, with the keys that it has in scikit-learn's ``GridSearchCV``.

    `measurements` has the shape (n_candidates, n_folds) and the type `MEASUREMENT`.
    """
    table: dict[str, Any] = {"params": candidates}
    # scikit-learn masks the candidates that lack a parameter. Here all have both.
    thresholds = [candidate["eps_stop"] for candidate in candidates]
    table["param_eps_stop"] = np.ma.masked_array(thresholds, mask=False)
    ranks = [candidate["rank"] for candidate in candidates]
    table["param_rank"] = np.ma.masked_array(ranks, mask=False)

    for fold, scores in enumerate(measurements["test_score"].T):
        table[f"split{fold}_test_score"] = scores
    for name in ("test_score", "fit_time", "score_time"):
        table[f"mean_{name}"] = measurements[name].mean(axis=1)
        table[f"std_{name}"] = measurements[name].std(axis=1)

    # This "rank" is a place in the ranking: 1 for the best, and last for one without a score.
    mean_scores = table["mean_test_score"]
    mean_scores = np.where(np.isnan(mean_scores), -np.inf, mean_scores)
    table["rank_test_score"] = rankdata(-mean_scores, method="min").astype(np.int32)
    return table
