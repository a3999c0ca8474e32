"""The categories of warnings, and warnings that point at the user's own line."""

from __future__ import annotations

import sys
import warnings
from types import FrameType

from sktt._utils.state import public


@public
class DataWarning(UserWarning):
    """Something in a table looks wrong. Filtering this also filters its subclasses."""


@public
class NumbersAsTextWarning(DataWarning):
    """A column is read as labels, but most of them are numbers or dates."""


@public
class SimilarLabelsWarning(DataWarning):
    """Some labels differ only by case, spacing, punctuation or Unicode form."""


@public
class UnseenValueWarning(DataWarning):
    """A label or level had no sample in `fit`, or a number is far outside of those seen."""


@public
class OutlierWarning(DataWarning):
    """A value is far from all the others, as a marker of failure or a row of totals is."""


@public
class PoorFitWarning(UserWarning):
    """The model is no better than the mean, or has too few samples to be."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("sktt.", "sklearn.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
