"""Validation and prediction for the estimators that take grid indices."""

from __future__ import annotations

import copy
from functools import cached_property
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
from sktt._kernels.threads import serial_blas, thread_count
from sktt._tensor_train.algebra import mirror
from sktt._tensor_train.ordering import in_natural_order
from sktt._tensor_train.train import TensorTrain
from sktt._utils.typing import Cores, Floats, Ints
from sktt._utils.warnings import UnseenValueWarning, warn


def _open_products(cores: Cores, indices: Ints, n_threads: int) -> Floats:
    """The products of the first cores' slices, of shape (n_samples, rank)."""
    if not cores:
        return np.ones((len(indices), 1))
    indices, ends = np.ascontiguousarray(indices), np.dsplit(cores[-1], cores[-1].shape[2])
    return np.column_stack([evaluate([*cores[:-1], end], indices, n_threads) for end in ends])


class BaseCompletion(BaseTTEstimator):
    shape: Any
    unobserved: str
    n_threads: int | None
    order_: Ints
    n_outputs_: int
    n_features_in_: int
    _ordered_train: TensorTrain
    shape_: tuple[int, ...]
    slice_counts_: list[Ints]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = True
        tags.input_tags.positive_only = True
        return tags

    @cached_property
    def tensor_train_(self) -> TensorTrain:
        """The fitted tensor. If the modes were reordered, it is made on first use."""
        check_is_fitted(self)
        with serial_blas():
            return TensorTrain(in_natural_order(self._ordered_train._checked(), self.order_))

    def _cores(self) -> Cores:
        """Along `order_`."""
        is_reordered = "_ordered_train" in vars(self)
        return list((self._ordered_train if is_reordered else self.tensor_train_)._checked())

    def _check_whole(self) -> None:
        shape = tuple(self._cores()[at].shape[1] for at in np.argsort(self.order_))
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
        ndarray of shape (n_samples,) or (n_samples, n_outputs)
            For a Dask array or frame, a lazy Dask array.
        """
        if "shape_" not in vars(self):  # scikit-learn's check takes longer than one prediction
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

        if self.n_outputs_ > 1:
            return super()._score_lazily(X, y, sample_weight)
        return on_dask.score(self._for_blocks_of(X), X, y, sample_weight)

    def _predict(self, given: Indices) -> Floats:
        indices, largest, names = given
        if self.shape is not None:
            given.require_within(self.shape_[: len(largest)], "Drop those rows or enlarge shape.")
        if (largest < self.shape_[: len(largest)]).all() and np.concatenate(
            self.slice_counts_
        ).all():
            return self._evaluate(indices)
        cores, missing = self._cores(), {}
        for k, (at, counts) in enumerate(
            zip(np.argsort(self.order_)[: len(largest)], self.slice_counts_)
        ):
            n = len(counts)
            if largest[k] < n and counts.all():
                continue
            column = indices[:, k]
            unseen = np.append(counts == 0, True)[np.minimum(column, n)]
            if unseen.any():
                missing[column_label(names, k)] = np.unique(column[unseen])
            if largest[k] >= n:
                extra = filler(cores[at], np.flatnonzero(counts), self.unobserved)
                cores[at] = np.concatenate([cores[at], extra], axis=1)
                indices = indices.copy() if indices is given.values else indices
                indices[:, k] = np.minimum(column, n)
        self._report_unobserved(missing)
        return self._evaluate(indices, cores)

    def _evaluate(self, indices: Ints, cores: Cores | None = None) -> Floats:
        cores, order, n_threads = cores or self._cores(), self.order_, thread_count(self.n_threads)
        if self.n_outputs_ == 1:
            is_reordered = "_ordered_train" in vars(self)
            return evaluate(
                cores, indices.take(order, axis=1) if is_reordered else indices, n_threads
            )
        at = int(np.argmax(order))
        left = _open_products(cores[:at], indices[:, order[:at]], n_threads)
        right = _open_products(mirror(cores[at + 1 :]), indices[:, order[:at:-1]], n_threads)
        pairs = (left[:, :, None] * right[:, None]).reshape(
            len(indices), left.shape[1] * right.shape[1]
        )
        with serial_blas():
            return pairs @ cores[at].transpose(0, 2, 1).reshape(-1, self.n_outputs_)

    def _report_unobserved(self, levels: dict[str, Ints]) -> None:
        if not levels:
            return
        found = f"Unobserved levels, with no training sample: {describe_levels(levels)}."
        if self.unobserved == "error":
            raise ValueError(f"{found} Add samples there, or set unobserved='mean'.")
        stand_in = "zero" if self.unobserved == "zero" else "the mean of the observed slices"
        warn(f"{found} They are predicted with {stand_in}. Add samples there.", UnseenValueWarning)
