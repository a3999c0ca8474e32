"""Tensor-train completion as scikit-learn estimators."""

from sktt import datasets
from sktt._complete import complete
from sktt._completion import TTCompletion
from sktt._completion_cv import TTCompletionCV
from sktt._tensor_train import TensorTrain

__all__ = ["TTCompletion", "TTCompletionCV", "TensorTrain", "complete", "datasets"]
