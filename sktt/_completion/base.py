"""Validation and prediction for the estimators that take grid indices."""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sktt._completion.levels import describe_levels, filler
from sktt._fitting.base import BaseTTEstimator
from sktt._input import parameters as check
from sktt._input.indices import Indices, read_indices
from sktt._input.lazy import is_dask, lazy_names, whole_rows
from sktt._input.names import column_label, require_same_columns
from sktt._kernels.chain import evaluate
from sktt._kernels.threads import thread_count
from sktt._tensor_train.train import TensorTrain
from sktt._utils.typing import Floats, Ints
from sktt._utils.warnings import UnseenValueWarning, warn


class BaseCompletion(BaseTTEstimator):
    shape: Any
    unobserved: str
    n_threads: int | None
    tensor_train_: TensorTrain
    shape_: tuple[int, ...]
    slice_counts_: list[Ints]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = True
        tags.input_tags.positive_only = True
        return tags

    def _check_whole(self) -> None:
        shape = tuple(core.shape[1] for core in self.tensor_train_._checked())
        if not shape == self.shape_ == tuple(map(len, self.slice_counts_)):
            raise ValueError("its cores do not have the shape that it states")

    def _check_prediction_parameters(self) -> None:
        check.check_option("unobserved", self.unobserved, ("mean", "zero", "error"))
        check.check_n_threads(self.n_threads)

    def predict(self, X: ArrayLike) -> Floats:
        """Predict the entries at some indices.

        Parameters
        ----------
        X : array-like of shape (n_samples, d)
            Indices, starting at 0.

        Returns
        -------
        ndarray of shape (n_samples,)
            For a Dask array or frame, a lazy Dask array.
        """
        check_is_fitted(self)
        self._check_prediction_parameters()
        if is_dask(X):
            from sktt._completion import dask as on_dask

            return on_dask.predict(self._for_blocks_of(X), X)
        known = getattr(self, "feature_names_in_", None)
        given = read_indices(X, thread_count(self.n_threads), expected=known)
        require_same_columns(self, given.names, len(given.largest))
        return self._predict(given)

    def _for_blocks_of(self, X: Any) -> Self:
        """A snapshot for Dask's tasks, which get one thread unless asked otherwise."""
        names = lazy_names(X)
        require_same_columns(self, names, len(names) if names else whole_rows(X).shape[1])
        return copy.copy(self).set_params(n_threads=self.n_threads or 1)

    def _score_lazily(self, X: Any, y: Any, sample_weight: Any) -> float:
        from sktt._completion import dask as on_dask

        return on_dask.score(self._for_blocks_of(X), X, y, sample_weight)

    def _predict(self, given: Indices) -> Floats:
        indices, largest, names = given
        if self.shape is not None:
            given.require_within(self.shape_, "Drop those rows or enlarge shape.")
        cores, missing = list(self.tensor_train_._checked()), {}
        for k, counts in enumerate(self.slice_counts_):
            n = len(counts)
            if largest[k] < n and counts.all():
                continue
            column = indices[:, k]
            unseen = np.append(counts == 0, True)[np.minimum(column, n)]
            if unseen.any():
                missing[column_label(names, k)] = np.unique(column[unseen])
            if largest[k] >= n:
                extra = filler(cores[k], np.flatnonzero(counts), self.unobserved)
                cores[k] = np.concatenate([cores[k], extra], axis=1)
                np.minimum(column, n, out=column)
        self._report_unobserved(missing)
        return evaluate(cores, indices, thread_count(self.n_threads))

    def _report_unobserved(self, levels: dict[str, Ints]) -> None:
        if not levels:
            return
        found = f"Unobserved levels, with no training sample: {describe_levels(levels)}."
        if self.unobserved == "error":
            raise ValueError(f"{found} Add samples there, or set unobserved='mean'.")
        stand_in = "zero" if self.unobserved == "zero" else "the mean of the observed slices"
        warn(f"{found} They are predicted with {stand_in}. Add samples there.", UnseenValueWarning)
