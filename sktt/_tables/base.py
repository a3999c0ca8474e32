"""What the estimators that take raw parameter tables share."""

from __future__ import annotations

from typing import Any, Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from sktt._fitting.advice import warn_if_poor
from sktt._fitting.base import BaseTTEstimator
from sktt._input import parameters as check
from sktt._input import text
from sktt._input.column import Column
from sktt._input.lazy import in_memory
from sktt._input.levels import Categorical
from sktt._input.names import note_columns, require_same_columns
from sktt._input.outliers import warn_about_response, warn_if_far
from sktt._input.quantity import Quantity
from sktt._input.table import Table
from sktt._input.targets import check_targets, check_weights
from sktt._kernels.threads import serial_blas
from sktt._tables.questions import Questions
from sktt._tables.runs import normalised
from sktt._tensor_train import TensorTrain, algebra
from sktt._utils.typing import Cores, Floats, Ints, Seed


def _screened(
    column: Column, rows: Ints, is_categorical: bool, is_guessed: bool
) -> Categorical | Quantity:
    """The reader for a column whose `rows` count, with warnings about what looks wrong there."""
    if not is_categorical:
        quantity = Quantity.of(column)
        numbers = quantity.encode(column)[rows]
        if not quantity.is_time:
            warn_if_far(numbers, f"X's {column.label}", lambda at: f"row {rows[at]}")
        return quantity
    levels = Categorical.of(column.take(rows))
    if levels.quantity is None:
        if is_guessed and not column.is_declared:
            text.warn_if_numbers(column, levels)
        text.warn_if_similar(column, levels)
    return levels


class BaseTableRegressor(Questions, BaseTTEstimator):
    categorical_features: Any
    n_threads: int | None
    random_state: Seed
    is_categorical_: Any
    #: What becomes of a label that was not seen, for the warning.
    _UNSEEN: str

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model to a table of parameter values.

        Parameters
        ----------
        X : table of shape (n_samples, d)
            Labels, booleans, numbers, dates or durations, in a data frame of any library, an
            array, a dict of columns or a list of rows.
        y : array-like of shape (n_samples,)
            The response.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights; only their ratios matter.

        Returns
        -------
        self
        """
        check.check_n_threads(self.n_threads)
        X, y, sample_weight = in_memory(X, y, sample_weight)
        table = Table.read(X)
        table.require_distinct_names()
        values, weights = check_targets(y, len(table)), check_weights(sample_weight, len(table))
        weights = np.ones(len(table)) if weights is None else weights / weights.max()
        rows, categorical = np.flatnonzero(weights), table.categorical(self.categorical_features)
        is_guessed = isinstance(self.categorical_features, str)
        readers = [
            _screened(c, rows, flag, is_guessed) for c, flag in zip(table.columns, categorical)
        ]
        text.warn_if_header_is_off(table.names, readers)
        warn_about_response(values[rows], rows)
        points = np.column_stack([r.encode(c.take(rows)) for r, c in zip(readers, table.columns)])
        with self._draft() as draft:
            vars(draft).pop("tensor_train_", None)
            note_columns(draft, table.names, len(readers))
            draft._names, draft._readers = table.names, readers
            draft.is_categorical_ = np.array(categorical)
            values, draft._offset, draft._unit = normalised(values[rows])
            draft._fit(points.astype(float), values, weights[rows])
            warn_if_poor(draft.validation_error_, "Add samples, or columns that matter.")
        return self

    def _fit(self, points: Floats, values: Floats, weights: Floats) -> None:
        raise NotImplementedError

    @overload
    def predict(self, X: ArrayLike, return_std: Literal[False] = False) -> Floats: ...
    @overload
    def predict(self, X: ArrayLike, return_std: Literal[True]) -> tuple[Floats, Floats]: ...
    def predict(self, X: ArrayLike, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """Predict the response, with error bars if asked.

        Parameters
        ----------
        X : table of shape (n_samples, d)
            The same columns as in `fit`.
        return_std : bool, default=False
            Whether to return the standard deviation too.

        Returns
        -------
        mean : ndarray of shape (n_samples,)
            The prediction.
        std : ndarray of shape (n_samples,)
            That of a new measurement: the model's uncertainty and the noise together.
        """
        points = self._read(X)
        with serial_blas():
            mean, variance = self._moments(points, return_std)
        mean = self._offset + self._unit * mean
        return (mean, abs(self._unit) * np.sqrt(variance)) if return_std else mean

    def _read(self, X: Any, *, allow_empty: bool = False) -> Floats:
        check_is_fitted(self)
        check.check_n_threads(self.n_threads)
        table = Table.read(X, allow_empty=allow_empty, expected=self._keys())
        require_same_columns(self, table.names, len(table.columns))
        # scikit-learn compares names only if all of them are strings.
        if None not in (table.names, self._names) and table.names != self._names:
            raise ValueError(
                f"X has the columns {table.names}, but the model was fitted on {self._names}. "
                "Give the same columns in the same order."
            )
        is_numeric = all(isinstance(each, Quantity) and not each.is_time for each in self._readers)
        if is_numeric and type(X) is np.ndarray and X.dtype == float and np.isfinite(X).all():
            return X
        points = np.empty((len(table), len(self._readers)), order="F")
        for k, (reader, column) in enumerate(zip(self._readers, table.columns)):
            points[:, k] = reader.encode(column)
            if isinstance(reader, Categorical):
                text.warn_if_unseen(column, reader, points[:, k], self._UNSEEN)
        return points

    def _in_users_units(self, cores: Cores) -> TensorTrain:
        cores = [self._unit * cores[0], *cores[1:]]
        if self._offset:
            cores = algebra.add(
                cores, algebra.constant_train([c.shape[1] for c in cores], self._offset)
            )
        return TensorTrain(cores)

    def _check_whole(self) -> None:
        ends = np.column_stack([self._shown(k)[[0, -1]] for k in range(len(self._keys()))])
        if not np.isfinite(self._offset + self._unit * self._moments(ends)[0]).all():
            raise ValueError("it predicts NaN")
