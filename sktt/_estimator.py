"""What all estimators share: fits that succeed or change nothing, and versioned pickles."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

from sklearn.base import BaseEstimator, RegressorMixin

from sktt._threads import serial_blas

#: Raise this, and migrate in ``__setstate__``, whenever what a fitted estimator holds changes.
PICKLE_VERSION = 1


class BaseTTEstimator(RegressorMixin, BaseEstimator):
    @contextmanager
    def _draft(self) -> Iterator[Self]:
        """Fit a shallow copy, and adopt it on success: a failure leaves the old model whole."""
        draft = copy.copy(self)
        with serial_blas():
            yield draft
        self.__dict__ = draft.__dict__

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_sktt_version": PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_sktt_version", PICKLE_VERSION)
        if version > PICKLE_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was pickled in format {version}, and this sktt reads "
                f"up to {PICKLE_VERSION}. Upgrade sktt."
            )
        super().__setstate__(state)
