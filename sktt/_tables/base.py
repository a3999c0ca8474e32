"""What the estimators that take raw parameter tables share."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted, validate_data

from sktt._fitting.base import BaseTTEstimator
from sktt._input import checks as check
from sktt._input.columns import Table
from sktt._tables.questions import Questions
from sktt._utils.typing import Floats


class BaseTableRegressor(Questions, BaseTTEstimator):
    categorical_features: Any
    n_threads: int | None
    is_categorical_: Any

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model to a table of parameter values.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, d)
            Strings, categories, booleans or numbers.
        y : array-like of shape (n_samples,)
            The response.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights; only their ratios matter.

        Returns
        -------
        self
        """
        check.check_n_threads(self.n_threads)
        table = Table.read(X)
        for name, count in Counter(table.names).most_common(1):
            if count > 1:
                raise ValueError(f"X has {count} columns named {name!r}. Give each its own name.")
        values = check.check_targets(y, len(table))
        weights = check.check_weights(sample_weight, len(table))
        weights = np.ones(len(table)) if weights is None else weights / weights.max()
        categorical = table.categorical(self.categorical_features)
        counted = weights > 0
        columns = [
            (column if flag else table.numbers(k))[counted]
            for k, (column, flag) in enumerate(zip(table.columns, categorical))
        ]
        with self._draft() as draft:
            draft.__dict__.pop("tensor_train_", None)
            validate_data(draft, X, skip_check_array=True)
            draft._names, draft.is_categorical_ = table.names, np.array(categorical)
            draft._fit(replace(table, columns=columns), values[counted], weights[counted])
        return self

    def _fit(self, table: Table, values: Floats, weights: Floats) -> None:
        raise NotImplementedError

    def _check_whole(self) -> None:
        ends = self._grid([self._support(k, True)[0][[0, -1]] for k in range(len(self._axes))])
        if not np.isfinite(self._predict(ends)).all():
            raise ValueError("it predicts NaN")

    def _predict(self, table: Table) -> Floats:
        raise NotImplementedError

    def _read(self, X: Any) -> Table:
        check_is_fitted(self)
        check.check_n_threads(self.n_threads)
        table = Table.read(X)
        validate_data(self, X, reset=False, skip_check_array=True)
        # scikit-learn compares names only if all of them are strings.
        if None not in (table.names, self._names) and table.names != self._names:
            raise ValueError(
                f"X has the columns {table.names}, but the model was fitted on {self._names}. "
                "Give the same columns in the same order."
            )
        return table
