"""What the estimators that take raw parameter tables share."""

from __future__ import annotations

import copy
from functools import cached_property, partial
from typing import Any, Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from sktt._fitting.advice import warn_if_poor
from sktt._fitting.base import BaseTTEstimator
from sktt._fitting.callbacks import CallbackSupportMixin, Report, reporting, with_callbacks
from sktt._fitting.gross_errors import (
    NOTABLE,
    Suspects,
    far_off,
    warn_of_gross_errors,
    without_gross_errors,
)
from sktt._fitting.progress import Progress, Stages
from sktt._input import parameters as check
from sktt._input import text
from sktt._input.blanks import empty_columns, without_empty_rows
from sktt._input.column import Column
from sktt._input.lazy import in_memory
from sktt._input.levels import Categorical
from sktt._input.names import note_columns
from sktt._input.outliers import warn_about_response, warn_if_far
from sktt._input.outputs import read_outputs, require_measured, warn_about_outputs
from sktt._input.quantity import Quantity
from sktt._input.table import Table
from sktt._input.targets import check_weights
from sktt._kernels.threads import threads_limited_to
from sktt._optimisation.choices import Choices
from sktt._regressor_base.fit import FitComponent, TableFit, TableSamples
from sktt._regressor_base.fitter import ComponentFitter, ComponentTask
from sktt._sensitivity.questions import Questions
from sktt._surrogate.columns import Columns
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


class BaseTableRegressor(Questions, Choices, CallbackSupportMixin, BaseTTEstimator):
    robust: bool
    verbose: int
    categorical_features: Any
    is_categorical_: Any

    @with_callbacks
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
        check.check_flag("robust", self.robust)
        check.check_number("verbose", self.verbose, 0)
        samples, rows, has_far_values = self._read_samples(X, y, sample_weight)
        with (
            reporting(self, X, y, sample_weight, "stage") as report,
            self._draft() as draft,
            threads_limited_to(self.n_threads),
        ):
            for name in [name for name in vars(draft) if name.endswith("_")]:
                delattr(draft, name)
            fit, outliers = draft._fit_samples(samples, report)
            draft.__dict__.update(draft._attributes(fit), outliers_=rows[outliers])
            if not (self.robust or has_far_values) and samples.errors(fit)[0].max() > NOTABLE:
                warn_of_gross_errors(rows[far_off(samples.suspects(fit, samples.places(fit)))])
            warn_if_poor(fit.error, "Add samples, or columns that matter.")
        return self

    def _read_samples(self, X: Any, y: Any, sample_weight: Any) -> tuple[TableSamples, Ints, bool]:
        """Return their rows in X too, and whether a warning has named some of their values."""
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
        has_far_values = (
            values.ndim == 1 and not self.robust and warn_about_response(values[rows], rows)
        )
        columns = Columns(table.names, readers, left_out)
        points = columns.encode(each.take(rows) for each in table.columns)
        samples = TableSamples(columns, outputs.names, points, values[rows], weights[rows])
        return samples, rows, has_far_values

    def _fit_samples(self, samples: TableSamples, report: Report) -> tuple[TableFit, Ints]:
        """Return the samples that were left out too."""
        progress, seed = Progress(self.verbose), fixed_seed(self.random_state)
        stages = Stages(progress, report).through(self._attributes)
        places: list[Floats] = []

        def fit(rows: Ints, is_trial: bool = False) -> TableFit:
            if len(rows):
                progress.say(f"Again, without {len(rows)} rows that are far off")
            found = samples.without(rows).fit(
                partial(self._fitter, samples.columns, is_trial), seed, stages
            )
            progress(f"done, with a validation error of {found.error:.3g}", 1)
            stages.end(lambda: found)
            return found

        def fit_and_judge(rows: Ints, is_trial: bool) -> tuple[TableFit, Suspects]:
            found = fit(rows, is_trial)
            # The first fit has seen all rows, and so knows the columns that a real peak lies in.
            places[:] = places or [samples.places(found)]
            return found, samples.suspects(found, places[0])

        none = np.empty(0, np.intp)
        return without_gross_errors(fit_and_judge) if self.robust else (fit(none), none)

    def _attributes(self, fit: TableFit) -> dict[str, Any]:
        surrogate, readers = fit.surrogate, fit.surrogate.columns.readers
        draft = copy.copy(self)
        note_columns(draft, surrogate.columns.names, len(readers))
        draft._surrogate = surrogate
        return {
            **{name: each for name, each in vars(draft).items() if name.endswith("_in_")},
            **fit.parts[0].attributes,
            "_surrogate": surrogate,
            "is_categorical_": np.array(surrogate.columns.is_label),
            "n_outputs_": surrogate.n_outputs,
            "validation_error_": fit.error,
            "levels_": [reader.decode(draft._grid_values(k)) for k, reader in enumerate(readers)],
        }

    def _fitter(
        self,
        columns: Columns,
        is_trial: bool,
        points: Floats,
        n_components: int,
        leading: Floats,
        weights: Floats,
    ) -> FitComponent:
        task = ComponentTask(columns, points, is_trial, n_components, leading, weights)  # SHIM
        return self._component_fitter(task).fit

    def _component_fitter(self, task: ComponentTask) -> ComponentFitter:
        raise NotImplementedError

    @cached_property
    def tensor_train_(self) -> TensorTrain:
        """The prediction on the grid `levels_`, as a :class:`TensorTrain`, made on first use.

        Several outputs are one more mode, the last.
        """
        surrogate = self._fitted()
        with threads_limited_to(self.n_threads):
            grid = list(map(self._grid_values, range(len(surrogate.columns))))
            return TensorTrain(surrogate.train_on(grid))

    def _named_outputs(self) -> list[Any] | None:
        return self._surrogate.output_names

    def _grid_values(self, k: int) -> Floats:
        if hasattr(self, "_levels"):  # SHIM
            return self._levels(k)
        return self._surrogate.grid_values(k)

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
        points, surrogate = self._read_points(X), self._surrogate
        with threads_limited_to(self.n_threads):
            found = surrogate.mean_and_std(points) if return_std else [surrogate.mean(points)]
        mean, *std = [each[:, 0] for each in found] if surrogate.n_outputs == 1 else found
        return (mean, std[0]) if return_std else mean

    def _check_whole(self) -> None:
        surrogate = self._surrogate
        ends = [surrogate.grid_values(k)[[0, -1]] for k in range(len(surrogate.columns))]
        if not np.isfinite(surrogate.mean(np.column_stack(ends))).all():
            raise ValueError("it predicts NaN")
