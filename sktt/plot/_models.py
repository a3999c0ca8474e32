"""Reading what a plot needs from the model that the user has passed.

A model is one of three things. A `TensorTrain` has only numbered modes and levels. A completion,
such as `TTCompletion`, has a train and perhaps names for its columns. A *regressor*, `TTRegressor`
or `BayesianTTRegressor`, answers for itself, in the user's units and with standard deviations.
Its fitted state, with the names of its columns and outputs, is in its attribute `_surrogate`.
"""

from __future__ import annotations

from typing import Any, TypeGuard

from sklearn.utils.validation import check_is_fitted

from sktt._sensitivity.mixin import SensitivityMixin
from sktt._tensor_train.train import TensorTrain


def is_regressor(model: Any) -> TypeGuard[SensitivityMixin]:
    """Return whether the model is a `TTRegressor` or a `BayesianTTRegressor`."""
    return isinstance(model, SensitivityMixin)


def fitted_attribute(model: Any, name: str) -> Any:
    """Return an attribute of a model, or raise an error that tells the user why there is none.

    That is a NotFittedError for an estimator that has not been fitted, and a TypeError for a model
    of the wrong class.
    """
    if hasattr(model, "fit"):
        check_is_fitted(model)
    if not hasattr(model, name):
        raise TypeError(
            f"This plot needs a model with {name}, and {type(model).__name__} has none. "
            "Of a pipeline or a search, pass the last step or best_estimator_."
        )
    return getattr(model, name)


def train_of(model: Any) -> TensorTrain:
    """Return the model if it is a train, and otherwise the train that it has fitted."""
    if isinstance(model, TensorTrain):
        return model
    return fitted_attribute(model, "tensor_train_")


def mode_names(model: Any, n_modes: int) -> list[Any]:
    """Return a name for each of the model's `n_modes` modes. Names need not be strings.

    Columns without names are called "x0", "x1" and so on. If there is one more mode than the model
    has columns, the last is called "output": the `tensor_train_` of a completion or a regressor
    with several outputs has them as its last mode.
    """
    if is_regressor(model):
        # Unlike `feature_names_in_`, these are there even if some are not strings.
        column_names = model._surrogate.columns.names
    else:
        column_names = getattr(model, "feature_names_in_", None)
    if column_names is None:
        n_columns = getattr(model, "n_features_in_", n_modes)
        column_names = [f"x{column}" for column in range(n_columns)]
    return [*column_names, "output"][:n_modes]
