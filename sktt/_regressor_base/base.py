"""The base class of the two regressors, with their `fit` and `predict`."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any, Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from sktt._fitting.advice import warn_if_poor
from sktt._fitting.base import BaseTTEstimator
from sktt._fitting.callbacks import (
    CallbackReporter,
    CallbackSupportMixin,
    reporting_to_callbacks,
    with_callbacks,
)
from sktt._fitting.progress import Progress, Stages
from sktt._input.names import record_columns
from sktt._input.parameters import check_flag, check_n_threads, check_number
from sktt._kernels.threads import threads_limited_to
from sktt._optimisation.mixin import OptimisationMixin
from sktt._regressor_base.driver import SurrogateDriver, warn_of_far_off_samples
from sktt._regressor_base.fit import SurrogateFit
from sktt._regressor_base.fitter import ComponentFitter, ComponentTask
from sktt._regressor_base.samples import TableReading, read_samples
from sktt._sensitivity.mixin import SensitivityMixin
from sktt._tensor_train import TensorTrain
from sktt._utils.random import fixed_seed
from sktt._utils.typing import Floats


class BaseTableRegressor(
    SensitivityMixin, OptimisationMixin, CallbackSupportMixin, BaseTTEstimator
):
    """A regressor for tables of parameter values, whose fitted state is a `Surrogate`.

    A subclass implements `_component_fitter`, sets `_UNSEEN_LABEL_NOTE`, and may override
    `_grid_values`. From the mixins it gets methods such as `sobol_indices` and `argmax`.
    """

    # The parameters that every subclass has, besides `n_threads` and `random_state`.
    robust: bool
    verbose: int
    categorical_features: Any
    #: For each column, whether `fit` has read it as labels.
    is_categorical_: Any

    @with_callbacks
    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model to a table of parameter values.

        Parameters
        ----------
        X : table of shape (n_samples, d)
            The settings. Columns may hold labels, booleans, numbers, dates or durations. The table
            may be a data frame of any library, an array, a dict of columns or a list of rows.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The response. Among several outputs, NaN marks those that were not measured.
        sample_weight : array-like of shape (n_samples,), default=None
            The weights of the samples, which must not be negative. Only their ratios matter.

        Returns
        -------
        self
            The fitted estimator.
        """
        check_n_threads(self.n_threads)
        check_flag("robust", self.robust)
        check_number("verbose", self.verbose, 0)
        reading = read_samples(
            X,
            y,
            sample_weight,
            categorical_features=self.categorical_features,
            # A robust fit deals with wrong values itself, so there is no need to warn of them.
            screen_response=not self.robust,
        )
        # The draft is a copy that replaces this estimator only if the block ends without an error.
        with (
            reporting_to_callbacks(self, X, y, sample_weight, "stage") as reporter,
            self._draft() as draft,
            threads_limited_to(self.n_threads),
        ):
            draft._fit_in_place(reading, reporter)
        return self

    def _fit_in_place(self, reading: TableReading, reporter: CallbackReporter) -> None:
        """Fit the samples, set the fitted attributes, and warn if the result looks wrong."""
        # 1. Forget any earlier fit, with what it has cached, such as `tensor_train_`.
        for name in list(vars(self)):
            if name.endswith("_"):
                delattr(self, name)

        # 2. Fit. At the end of each stage, callbacks can ask for the attributes of the fit so far.
        stages = Stages(Progress(self.verbose), reporter).converted_by(self._fitted_attributes)
        driver = SurrogateDriver(self, reading.samples, fixed_seed(self.random_state), stages)
        fit, left_out_samples = driver.run(robust=self.robust)
        self.__dict__.update(self._fitted_attributes(fit))
        self.outliers_ = reading.table_rows[left_out_samples]

        # 3. Warn.
        if not self.robust and not reading.has_warned_of_response:
            warn_of_far_off_samples(reading.samples, fit, reading.table_rows)
        warn_if_poor(fit.relative_error, "Add samples, or columns that matter.")

    def _fitted_attributes(self, fit: SurrogateFit) -> dict[str, Any]:
        """Return the attributes that this estimator has with a given fit, without setting them."""
        surrogate = fit.surrogate
        columns = surrogate.columns
        # `record_columns` and `_grid_values` work on an estimator, so they are given a copy.
        scratch = copy.copy(self)
        scratch._surrogate = surrogate
        record_columns(scratch, columns.names, len(columns))
        # These are scikit-learn's `n_features_in_` and, if there are names, `feature_names_in_`.
        input_attributes = {
            name: value for name, value in vars(scratch).items() if name.endswith("_in_")
        }
        levels = [
            reader.decode(scratch._grid_values(k)) for k, reader in enumerate(columns.readers)
        ]
        return {
            **input_attributes,
            **fit.component_fits[0].attributes,
            "_surrogate": surrogate,
            "is_categorical_": np.array(columns.is_label),
            "n_outputs_": surrogate.n_outputs,
            "validation_error_": fit.relative_error,
            "levels_": levels,
        }

    def _component_fitter(self, task: ComponentTask) -> ComponentFitter:
        """Return a fitter for the components that `task` describes. Each regressor has its own."""
        raise NotImplementedError

    def _grid_values(self, k: int) -> Floats:
        """Return the numbers of the values that column k has in `levels_` and `tensor_train_`."""
        return self._surrogate.grid_values(k)

    @cached_property
    def tensor_train_(self) -> TensorTrain:
        """The prediction on the grid `levels_`, as a :class:`TensorTrain`, made on first use.

        Several outputs are one more mode, the last.
        """
        surrogate = self._fitted_surrogate()
        with threads_limited_to(self.n_threads):
            grid = [self._grid_values(k) for k in range(len(surrogate.columns))]
            return TensorTrain(surrogate.train_on(grid))

    @overload
    def predict(self, X: ArrayLike, return_std: Literal[False] = False) -> Floats: ...
    @overload
    def predict(self, X: ArrayLike, return_std: Literal[True]) -> tuple[Floats, Floats]: ...
    def predict(self, X: ArrayLike, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """Predict the response, with error bars if asked.

        Parameters
        ----------
        X : table of shape (n_samples, d)
            The settings, with the same columns as in `fit`.
        return_std : bool, default=False
            Whether to return the standard deviation too.

        Returns
        -------
        mean : ndarray of shape (n_samples,) or (n_samples, n_outputs)
            The prediction.
        std : ndarray of the same shape
            The standard deviation of a new measurement, which holds both the model's uncertainty
            and the noise. It is returned only with `return_std`.
        """
        points = self._read_points(X)
        surrogate = self._surrogate
        has_one_output = surrogate.n_outputs == 1
        if not return_std:
            with threads_limited_to(self.n_threads):
                mean = surrogate.mean(points)
            return mean[:, 0] if has_one_output else mean

        with threads_limited_to(self.n_threads):
            mean, std = surrogate.mean_and_std(points)
        if has_one_output:
            return mean[:, 0], std[:, 0]
        return mean, std

    def _named_outputs(self) -> list[Any] | None:
        """Return the names of the outputs, by which `score` matches the columns of its `y`."""
        return self._surrogate.output_names

    def _check_loaded_model(self) -> None:
        """Raise if the attributes that a file has given do not make a model that can predict.

        Two predictions, at opposite corners of the grid, use every core of the model once. The
        error is raised while a file is being loaded, and "it" in the message is the stored model.
        """
        surrogate = self._surrogate
        ends = [surrogate.grid_values(k)[[0, -1]] for k in range(len(surrogate.columns))]
        corners = np.column_stack(ends)
        if not np.isfinite(surrogate.mean(corners)).all():
            raise ValueError("it predicts NaN")
