"""What a case is, and what it reports."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from common import coverage, score, timed


class Result(NamedTuple):
    error: float
    seconds: float
    #: The share of the truth within the 90% intervals.
    covered: float = np.nan
    #: The error that the model expected.
    expected: float = np.nan


class Case(NamedTuple):
    name: str
    #: The error of the best other method.
    peer: float
    #: Takes the folder of the data and a seed. Raises FileNotFoundError if the data are absent.
    run: Callable[..., Result]
    #: Whether it is part of the quick form.
    is_quick: bool = True


def judged(model, X, y, test, truth):
    """Several outputs get the mean of their errors."""
    seconds = timed(model.fit, X, y)[1]
    mean, std = model.predict(test, return_std=True)
    error = np.mean(score(mean, truth))
    return Result(error, seconds, coverage(mean, std, truth), model.validation_error_)
