"""Reading, predicting and scoring rows that stay on Dask's workers.

Import this module only once a Dask array or frame has been seen, since Dask is optional. Each block
of rows gets a task of its own. ``solvers/dask_store.py`` has what a fit does with the blocks.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import dask.array as da
import numpy as np

from sktt._completion.solvers.dask_store import DaskStore, as_task
from sktt._completion.solvers.samples import InputShard
from sktt._input.indices import Indices, read_indices
from sktt._input.lazy import aligned_blocks, chunked_by_rows
from sktt._input.targets import check_targets, require_some_weight
from sktt._utils.typing import Floats

if TYPE_CHECKING:
    from sktt._completion.base import BaseCompletion


def read(X: Any, y: Any, sample_weight: Any, n_threads: int | None) -> DaskStore:
    """Check the samples on the workers, and return a store with an `InputShard` for each block.

    X is a Dask array or frame, and `y` is one output. If `n_threads` is None, each task gets one
    thread, since Dask already runs one task per core.
    """
    if y is None:
        check_targets(y, 0)  # This raises the usual error for a missing y.
    if n_threads is None:
        n_threads = 1
    read_block = as_task(_read_block, n_threads)
    shards = [read_block(*block) for block in aligned_blocks(X, y, sample_weight)]
    store = DaskStore(shards, n_threads)
    _raise_for_first_bad_block(store)
    return store


@dataclass(frozen=True)
class _BadBlock:
    """A block of rows that has failed the checks.

    An error names the row at fault, but a block may not know how many rows come before it. So it
    stands in for its shard until those have been counted, and is then read again.
    """

    X: Any
    y: Any
    sample_weight: Any

    def __len__(self) -> int:
        return len(self.X)

    def raise_error(self, first_row: int) -> None:
        """Raise the block's ValueError, with its rows numbered from `first_row`."""
        InputShard.read(self.X, self.y, self.sample_weight, n_threads=1, first_row=first_row)


def _read_block(X: Any, y: Any, sample_weight: Any, n_threads: int) -> InputShard | _BadBlock:
    try:
        return InputShard.read(X, y, sample_weight, n_threads, first_row=0)
    except ValueError:
        return _BadBlock(X, y, sample_weight)


def _length_and_badness(shard: InputShard | _BadBlock) -> tuple[int, bool]:
    return len(shard), isinstance(shard, _BadBlock)


def _raise_for_first_bad_block(store: DaskStore) -> None:
    """Raise the error of the first `_BadBlock` in the store, if there is one."""
    first_row = 0
    for shard, (n_rows, is_bad) in zip(store.shards, store.gather(_length_and_badness)):
        if is_bad:
            DaskStore([shard], n_threads=1).gather(_BadBlock.raise_error, first_row)
        first_row += n_rows


def predict(model: BaseCompletion, X: Any) -> Any:
    """Return the predictions of a fitted model at the rows of X, as a lazy Dask array.

    Nothing is computed here, so a bad index raises its error only when the result is.
    """
    blocks = [X_block for X_block, _, _ in aligned_blocks(X, None, None)]
    is_frame = hasattr(X, "to_dask_array")
    # A frame does not know the lengths of its blocks, for which Dask's arrays have NaN.
    lengths = [np.nan] * len(blocks) if is_frame else chunked_by_rows(X).chunks[0]
    row_shape = (model.n_outputs_,) if model.n_outputs_ > 1 else ()
    no_rows = np.empty((0, *row_shape))

    predict_block = as_task(_predict_block, model)
    predictions = [
        da.from_delayed(predict_block(block), shape=(length, *row_shape), meta=no_rows)
        for block, length in zip(blocks, lengths)
    ]
    return da.concatenate(predictions)


def _predict_block(X: Any, model: BaseCompletion) -> Floats:
    return model._predict(read_indices(X, n_threads=1, allow_empty=True))


class _ScoreSums(NamedTuple):
    """What one shard contributes to R². The mean and the sums are weighted."""

    weight: float
    #: The mean of the shard's values, or 0 if it has no weight.
    mean: float
    #: The sum of the squared differences between its values and that mean.
    squared_deviations: float
    squared_errors: float


def score(model: BaseCompletion, X: Any, y: Any, sample_weight: Any) -> float:
    """Return the R² of a fitted model with one output, from four numbers for each block of rows."""
    store = read(X, y, sample_weight, model.n_threads)
    sums_by_shard = store.gather(_score_sums, model)
    weights, means, squared_deviations, squared_errors = np.transpose(sums_by_shard)
    require_some_weight(weights)

    # The squares about the overall mean are those within the shards, plus those between them.
    overall_mean = np.average(means, weights=weights)
    total_squares = squared_deviations.sum() + weights @ (means - overall_mean) ** 2
    if total_squares == 0:
        # For constant values, scikit-learn scores a perfect prediction 1 and any other 0.
        return 0.0 if squared_errors.any() else 1.0
    return float(1 - squared_errors.sum() / total_squares)


def _score_sums(shard: InputShard, model: BaseCompletion) -> _ScoreSums:
    """Predict at the samples of one shard, and reduce them to its share of R²."""
    weights = np.ones(len(shard)) if shard.weights is None else shard.weights
    query = Indices(shard.indices, shard.largest_indices, shard.column_names)
    errors = shard.values - model._predict(query)
    total_weight = float(weights.sum())
    mean = float(weights @ shard.values) / (total_weight or 1.0)
    return _ScoreSums(
        weight=total_weight,
        mean=mean,
        squared_deviations=float(weights @ (shard.values - mean) ** 2),
        squared_errors=float(weights @ errors**2),
    )
