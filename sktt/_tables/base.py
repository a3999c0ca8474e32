"""What the estimators that take raw parameter tables share."""

from __future__ import annotations

import copy
from functools import cached_property, partial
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
from sktt._input.outputs import read_outputs, require_measured, warn_about_outputs
from sktt._input.quantity import Quantity
from sktt._input.table import Table
from sktt._input.targets import check_weights
from sktt._kernels.threads import serial_blas
from sktt._tables.choices import Choices
from sktt._tables.components import Fit, Fitted, decompose
from sktt._tables.outputs import Outputs
from sktt._tables.questions import Questions
from sktt._tables.runs import normalised
from sktt._tensor_train import TensorTrain
from sktt._utils.random import fixed_seed
from sktt._utils.typing import Floats, Ints, Seed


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


class BaseTableRegressor(Questions, Choices, BaseTTEstimator):
    categorical_features: Any
    n_threads: int | None
    random_state: Seed
    is_categorical_: Any
    #: What becomes of a label that was not seen, for the warning.
    _UNSEEN: str
    #: What a fit sets, beside public attributes and the description of the table.
    _FITTED: tuple[str, ...] = "_offset", "_unit", "_parts", "_mixture"

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model to a table of parameter values.

        Parameters
        ----------
        X : table of shape (n_samples, d)
            Labels, booleans, numbers, dates or durations, in a data frame of any library, an
            array, a dict of columns or a list of rows.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The response. Among several outputs, NaN marks those that were not measured.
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
        outputs, weights = read_outputs(y, len(table)), check_weights(sample_weight, len(table))
        weights = np.ones(len(table)) if weights is None else weights / weights.max()
        values = outputs.values
        if values.ndim > 1:
            require_measured(outputs, weights)
            warn_about_outputs(outputs, weights)
            weights = weights * ~np.isnan(values).all(axis=1)
        rows, categorical = np.flatnonzero(weights), table.categorical(self.categorical_features)
        is_guessed = isinstance(self.categorical_features, str)
        readers = [
            _screened(c, rows, flag, is_guessed) for c, flag in zip(table.columns, categorical)
        ]
        text.warn_if_header_is_off(table.names, readers)
        if values.ndim == 1:
            warn_about_response(values[rows], rows)
        with self._draft() as draft:
            for name in [
                name for name in vars(draft) if name in self._FITTED or name.endswith("_")
            ]:
                delattr(draft, name)
            note_columns(draft, table.names, len(readers))
            draft._names, draft._readers, draft._output_names = table.names, readers, outputs.names
            draft.is_categorical_, draft.n_outputs_ = np.array(categorical), 1
            values = values[rows]
            draft._extent = np.reshape(
                [np.nanmin(values, axis=0), np.nanmax(values, axis=0)], (2, -1)
            )
            fit = draft._fit_one if values.ndim == 1 else draft._fit_several
            fit(draft._encoded(each.take(rows) for each in table.columns), values, weights[rows])
            warn_if_poor(draft.validation_error_, "Add samples, or columns that matter.")
        return self

    def _fit_one(self, points: Floats, values: Floats, weights: Floats, shared: Any = None) -> None:
        """Rows of weight 0 have no value, and count only for the columns' ranges and levels."""
        scaled = np.zeros(len(values))
        scaled[weights > 0], self._offset, self._unit = normalised(values[weights > 0])
        self._fit(points, scaled, weights, shared)

    def _fit(self, points: Floats, values: Floats, weights: Floats, shared: Any) -> None:
        raise NotImplementedError

    def _shared_by(self, n_components: int, points: Floats, values: Floats, weights: Floats) -> Any:
        """What so many components are to have in common, given the `values` of the leading one."""
        return None

    def _fit_several(self, points: Floats, values: Floats, weights: Floats) -> None:
        parts: list[Self] = []

        def fit(shared: Any, target: Floats, own: Floats) -> Fitted:
            part = copy.copy(self)
            part._fit_one(points, target, own, shared)
            return Fitted(
                lambda: part._offset + part._unit * part._moments(part._within_range(points))[0],
                part.validation_error_ * float(target[own > 0].std()),
                lambda: parts.append(part),
            )

        def prepare(n_components: int, leading: Floats, own: Floats) -> Fit:
            return partial(fit, self._shared_by(n_components, points, leading, own))

        mixture, error = decompose(values, weights, points, prepare, fixed_seed(self.random_state))
        own = [{k: v for k, v in vars(part).items() if k not in vars(self)} for part in parts]
        self.__dict__.update({name: each for name, each in own[0].items() if name.endswith("_")})
        self._parts, self._mixture = own, mixture
        self.n_outputs_, self.validation_error_ = values.shape[1], error

    def _whole(self) -> Any:
        if self.n_outputs_ == 1:
            return self
        parts = [copy.copy(self) for _ in self._parts]
        for part, own in zip(parts, self._parts):
            part.__dict__.update(own, n_outputs_=1)
        return Outputs(parts, self._mixture)

    @cached_property
    def tensor_train_(self) -> TensorTrain:
        """The prediction on the grid `levels_`, as a :class:`TensorTrain`, made on first use.

        Several outputs are one more mode, the last.
        """
        check_is_fitted(self)
        model = self._whole()
        first = model if model is self else model.parts[0]
        grid = [first._levels(k) for k in range(len(self._readers))]
        with serial_blas():
            return TensorTrain(
                self._in_users_units(self._train_on(grid)) if model is self else model.train(grid)
            )

    def _levels(self, k: int) -> Floats:
        return self._shown(k)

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
        mean : ndarray of shape (n_samples,) or (n_samples, n_outputs)
            The prediction.
        std : ndarray of the same shape
            That of a new measurement: the model's uncertainty and the noise together.
        """
        points, model = self._read(X), self._whole()
        with serial_blas():
            mean, variance = model._moments(points, return_std)
        mean *= model._unit
        mean += model._offset
        return (mean, abs(model._unit) * np.sqrt(variance)) if return_std else mean

    def _table(self, X: Any, allow_empty: bool = False) -> Table:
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
        return table

    def _read(self, X: Any) -> Floats:
        table = self._table(X)
        is_numeric = all(isinstance(each, Quantity) and not each.is_time for each in self._readers)
        if is_numeric and type(X) is np.ndarray and X.dtype == float and np.isfinite(X).all():
            return X
        points = np.empty((len(table), len(self._readers)), order="F")
        for k, (reader, column) in enumerate(zip(self._readers, table.columns)):
            points[:, k] = reader.encode(column)
            if isinstance(reader, Categorical):
                text.warn_if_unseen(column, reader, points[:, k], self._UNSEEN)
        return points

    def _check_whole(self) -> None:
        model = self._whole()
        ends = np.column_stack([model._shown(k)[[0, -1]] for k in range(len(self._keys()))])
        if not np.isfinite(model._offset + model._unit * model._moments(ends)[0]).all():
            raise ValueError("it predicts NaN")
