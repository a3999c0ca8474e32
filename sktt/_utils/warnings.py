"""The categories of warnings, and warnings that point at the user's own line."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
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
    """A value is far from all the others or far off the fit, as that of a failed run is."""


@public
class PoorFitWarning(UserWarning):
    """The model is no better than the mean, or has too few samples to be."""


Held = list[tuple[str, type[Warning]]]
_held: ContextVar[Held | None] = ContextVar("held warnings", default=None)


@contextmanager
def held_warnings() -> Iterator[Held]:
    """Collect the arguments of `warn` in this thread, for a fit that may not be the one kept."""
    held: Held = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    if (held := _held.get()) is not None:
        held.append((message, category))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("sktt.", "sklearn.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
