"""Completion from grid indices."""

from sktt._completion.cv import TTCompletionCV
from sktt._completion.estimator import TTCompletion

__all__ = ["TTCompletion", "TTCompletionCV"]
