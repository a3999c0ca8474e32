"""The surrogate of smooth simulators."""

from sktt._regressor.estimator import TTRegressor

__all__ = ["TTRegressor"]
