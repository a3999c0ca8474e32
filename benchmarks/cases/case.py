"""What a case of the scoreboard is, and what it reports."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from common import coverage, error_over_spread, seconds_of


class Result(NamedTuple):
    """The figures of one run of a case. Those that a case cannot give are NaN."""

    #: In the same measure as the case's `peer_error`. For the regressors, that is the root mean
    #: square error over the standard deviation. Arrays and tensors have measures of their own.
    error: float
    seconds: float
    #: The share of the true values that lie within the 90% intervals.
    covered: float = np.nan
    #: The error that the model itself expected.
    expected: float = np.nan


class Case(NamedTuple):
    """One benchmark, with the error that sktt has to beat."""

    name: str
    #: The recorded error of the best other method. Two cases in ``arrays.py`` have that of sktt
    #: itself on an easier form of the data.
    peer_error: float
    #: Runs the case, given the folder of the real data and a seed. It raises FileNotFoundError if
    #: it needs data that are absent.
    run: Callable[[str | None, int], Result]
    #: Whether the case is run with ``--quick``.
    is_quick: bool = True


def fit_and_test(model: Any, X: Any, y: np.ndarray, X_test: Any, y_test: np.ndarray) -> Result:
    """Fit a regressor and measure it on the test samples. Several outputs get their mean error."""
    seconds = seconds_of(model.fit, X, y)
    mean, std = model.predict(X_test, return_std=True)
    error = np.mean(error_over_spread(mean, y_test))
    return Result(error, seconds, coverage(mean, std, y_test), model.validation_error_)
