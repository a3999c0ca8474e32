"""What the estimators that take raw parameter tables share."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from sktt._choices.choices import Choices
from sktt._fitting.advice import warn_if_poor
from sktt._fitting.base import BaseTTEstimator
from sktt._input import parameters as check
from sktt._input import text
from sktt._input.blanks import empty_columns, without_empty_rows
from sktt._input.column import Column
from sktt._input.lazy import in_memory
from sktt._input.levels import Categorical
from sktt._input.names import note_columns, require_same_columns
from sktt._input.outliers import warn_about_response, warn_if_far
from sktt._input.outputs import read_outputs, require_measured, warn_about_outputs
from sktt._input.quantity import Quantity
from sktt._input.table import Table, is_matrix_of_numbers
from sktt._input.targets import check_weights
from sktt._kernels.threads import threads_limited_to
from sktt._questions.questions import Questions
from sktt._surrogate import Component, Mixture, Surrogate
from sktt._surrogate.columns import Columns
from sktt._surrogate.measured import Measured
from sktt._tables.components import Fit, Fitted, decompose
from sktt._tensor_train import TensorTrain
from sktt._utils.random import fixed_seed
from sktt._utils.typing import Floats, Ints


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


def _without_empty_columns(
    table: Table, categorical: list[bool]
) -> tuple[Table, list[bool], tuple[Any, ...]]:
    """And their names. Columns without names keep their positions, as constants."""
    empty = empty_columns(table)
    if table.names is None:
        return table, [flag or k in empty for k, flag in enumerate(categorical)], ()
    kept = [k for k in range(len(categorical)) if k not in empty]
    return table.only(kept), [categorical[k] for k in kept], tuple(table.names[k] for k in empty)


class ComponentFit(NamedTuple):
    component: Component
    #: To expect at new rows, over the standard deviation of the values.
    error: float
    #: The public ones, for the estimator.
    attributes: dict[str, Any]


#: Takes values, and weights that are 0 for rows that count only for the columns' ranges.
FitComponent = Callable[[Floats, Floats], ComponentFit]


class BaseTableRegressor(Questions, Choices, BaseTTEstimator):
    categorical_features: Any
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
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The response. Among several outputs, NaN marks those that were not measured.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights; only their ratios matter.

        Returns
        -------
        self
        """
        check.check_n_threads(self.n_threads)
        X, y, sample_weight = without_empty_rows(*in_memory(X, y, sample_weight))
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
        table, categorical, left_out = _without_empty_columns(table, categorical)
        is_guessed = isinstance(self.categorical_features, str)
        readers = [
            _screened(c, rows, flag, is_guessed) for c, flag in zip(table.columns, categorical)
        ]
        text.warn_if_header_is_off(table.names, readers)
        if values.ndim == 1:
            warn_about_response(values[rows], rows)
        columns = Columns(table.names, readers, left_out)
        with self._draft() as draft, threads_limited_to(self.n_threads):
            for name in [name for name in vars(draft) if name.endswith("_")]:
                delattr(draft, name)
            note_columns(draft, table.names, len(readers))
            points = columns.encoded(each.take(rows) for each in table.columns)
            values, weights = values[rows], weights[rows]
            fits, mixture, error = draft._fit_outputs(columns, points, values, weights)
            extent = np.reshape([np.nanmin(values, axis=0), np.nanmax(values, axis=0)], (2, -1))
            components = [each.component for each in fits]
            measured = Measured.of(points, values, fixed_seed(self.random_state))
            draft._surrogate = Surrogate(
                columns, components, mixture, outputs.names, extent, measured
            )
            draft.__dict__.update(
                fits[0].attributes,
                is_categorical_=np.array(categorical),
                n_outputs_=draft._surrogate.n_outputs,
                validation_error_=error,
                levels_=[reader.decode(draft._levels(k)) for k, reader in enumerate(readers)],
            )
            warn_if_poor(error, "Add samples, or columns that matter.")
        return self

    def _fitter(
        self, columns: Columns, points: Floats, n_components: int, leading: Floats, weights: Floats
    ) -> FitComponent:
        """The way to fit about so many components, of which the first has the values `leading`."""
        raise NotImplementedError

    def _fit_outputs(
        self, columns: Columns, points: Floats, values: Floats, weights: Floats
    ) -> tuple[list[ComponentFit], Mixture, float]:
        if values.ndim == 1:
            found = self._fitter(columns, points, 1, values, weights)(values, weights)
            return [found], Mixture.of_one(), found.error
        kept: list[ComponentFit] = []

        def fit(fitter: FitComponent, target: Floats, own: Floats) -> Fitted:
            found = fitter(target, own)
            error = found.error * float(target[own > 0].std())
            return Fitted(lambda: found.component.mean(points), error, lambda: kept.append(found))

        def prepare(n_components: int, leading: Floats, own: Floats) -> Fit:
            return partial(fit, self._fitter(columns, points, n_components, leading, own))

        mixture, error = decompose(values, weights, points, prepare, fixed_seed(self.random_state))
        return kept, mixture, error

    @cached_property
    def tensor_train_(self) -> TensorTrain:
        """The prediction on the grid `levels_`, as a :class:`TensorTrain`, made on first use.

        Several outputs are one more mode, the last.
        """
        surrogate = self._fitted()
        with threads_limited_to(self.n_threads):
            grid = list(map(self._levels, range(len(surrogate.columns))))
            return TensorTrain(surrogate.train_on(grid))

    def _named_outputs(self) -> list[Any] | None:
        return self._surrogate.output_names

    def _levels(self, k: int) -> Floats:
        return self._surrogate.shown(k)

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
        points, surrogate = self._read(X), self._surrogate
        with threads_limited_to(self.n_threads):
            found = surrogate.mean_and_std(points) if return_std else [surrogate.mean(points)]
        mean, *std = [each[:, 0] for each in found] if surrogate.n_outputs == 1 else found
        return (mean, std[0]) if return_std else mean

    def _read(self, X: Any) -> Floats:
        surrogate = self._fitted()
        readers = surrogate.columns.readers
        if is_matrix_of_numbers(X, len(readers)) and surrogate.takes_as_is(X):
            require_same_columns(self, None, len(readers))
            return X.astype(float, copy=False)
        table = self._table(X)
        points = np.empty((len(table), len(readers)), order="F")
        for k, (reader, column) in enumerate(zip(readers, table.columns)):
            points[:, k] = reader.encode(column)
            if isinstance(reader, Categorical):
                text.warn_if_unseen(column, reader, points[:, k], self._UNSEEN)
            else:
                surrogate.warn_if_beyond(k, points[:, k])
        return points

    def _check_whole(self) -> None:
        surrogate = self._surrogate
        ends = [surrogate.shown(k)[[0, -1]] for k in range(len(surrogate.columns))]
        if not np.isfinite(surrogate.mean(np.column_stack(ends))).all():
            raise ValueError("it predicts NaN")
