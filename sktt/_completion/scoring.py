"""Scoring the ranks of `TTCompletionCV` on one fold, and the table of all scores."""

from __future__ import annotations

import time
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from scipy.stats import rankdata
from sklearn import get_config
from sklearn.utils.metadata_routing import get_routing_for_object

from sktt._completion.estimator import TTCompletion
from sktt._completion.fit import complete_at_each_rank
from sktt._completion.options import CompletionOptions
from sktt._input.outputs import means_and_spreads
from sktt._kernels.threads import serial_blas
from sktt._utils.typing import Floats, Ints
from sktt._utils.warnings import warn

# The four measurements of a candidate on a fold, by their positions along the last axis of the
# arrays that hold them. The times are in seconds. The last is that of `_relative_squared_error`.
SCORE = 0
FIT_TIME = 1
SCORE_TIME = 2
SQUARED_ERROR = 3
N_MEASUREMENTS = 4


class ScoringSamples(NamedTuple):
    """Samples in the form in which they go to the fits and to the user's scorer."""

    #: A data frame if the user gave one, since a scorer may need it, and otherwise an array.
    X: Any
    #: Of shape (n_samples,) or (n_samples, n_outputs).
    y: Floats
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
    if hasattr(table, "iloc"):
        return table.iloc[positions]
    return nw.from_native(table, eager_only=True)[positions].to_native()


def score_ranks(
    model: TTCompletion,
    ranks: list[int],
    samples: ScoringSamples,
    fold: tuple[Ints, Ints],
    scorer: Any,
) -> Floats:
    """Climb through the rising `ranks` on a fold's training rows, and score each on its test rows.

    `model` has the parameters, and becomes the fitted model of each rank in turn. The result has
    the shape (n_ranks, N_MEASUREMENTS).
    """
    training_rows, test_rows = fold
    training = samples.take(training_rows)
    test = samples.take(test_rows)
    _, spreads = means_and_spreads(samples.y)
    options = CompletionOptions.from_estimator(model)
    tensors = complete_at_each_rank(training.X, training.y, options, training.weights, ranks)

    measurements = np.empty((len(ranks), N_MEASUREMENTS))
    with serial_blas():
        for of_rank in measurements:
            started = time.perf_counter()
            model._set_tensor(next(tensors))
            fitted = time.perf_counter()
            of_rank[SCORE] = _call_scorer(scorer, model, test)
            of_rank[FIT_TIME] = fitted - started
            of_rank[SCORE_TIME] = time.perf_counter() - fitted
            of_rank[SQUARED_ERROR] = _relative_squared_error(model.predict(test.X), test, spreads)
    return measurements


def _call_scorer(scorer: Any, model: TTCompletion, test: ScoringSamples) -> float:
    """Return the score, which is weighted if there are weights and the scorer takes them."""
    if test.weights is not None and not _has_declined_weights(scorer):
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
    # The tiny term makes the rows count alike if all of their weights are zero.
    row_weights = 1.0 if test.weights is None else test.weights[:, None] + 1e-300
    weights = np.where(np.isnan(squares), 0.0, row_weights)
    total_weight = weights.sum()
    if not total_weight:
        return 0.0
    return float(np.nansum(weights * squares) / total_weight)


def results_table(candidates: list[dict[str, Any]], measurements: Floats) -> dict[str, Any]:
    """Return `cv_results_`, with the keys that it has in scikit-learn's ``GridSearchCV``.

    `candidates` has the parameters of each candidate, and `measurements` the shape
    (n_candidates, n_folds, N_MEASUREMENTS).
    """
    table: dict[str, Any] = {"params": candidates}
    for parameter in candidates[0]:
        values = [candidate[parameter] for candidate in candidates]
        table[f"param_{parameter}"] = np.ma.masked_array(values, mask=False)

    for fold in range(measurements.shape[1]):
        table[f"split{fold}_test_score"] = measurements[:, fold, SCORE]
    for name, position in ("test_score", SCORE), ("fit_time", FIT_TIME), ("score_time", SCORE_TIME):
        table[f"mean_{name}"] = measurements[:, :, position].mean(axis=1)
        table[f"std_{name}"] = measurements[:, :, position].std(axis=1)

    # The best candidate gets place 1, and one without a score comes last.
    mean_scores = table["mean_test_score"]
    mean_scores = np.where(np.isnan(mean_scores), -np.inf, mean_scores)
    table["rank_test_score"] = rankdata(-mean_scores, method="min").astype(np.int32)
    return table
