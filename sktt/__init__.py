"""Tensor-train completion as scikit-learn estimators."""

from sktt import datasets
from sktt._completion import TTCompletion
from sktt._tensor_train import TensorTrain

__all__ = ["TTCompletion", "TensorTrain", "datasets"]
