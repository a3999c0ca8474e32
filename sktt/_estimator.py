"""What the estimators share."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from sklearn.base import BaseEstimator

from sktt._threads import serial_blas

Estimator = TypeVar("Estimator", bound=BaseEstimator)


@contextmanager
def drafting(estimator: Estimator) -> Iterator[Estimator]:
    """Fit a shallow copy, and adopt it on success: a failed fit leaves the earlier model whole."""
    draft: Any = copy.copy(estimator)
    with serial_blas():
        yield draft
    estimator.__dict__ = draft.__dict__
