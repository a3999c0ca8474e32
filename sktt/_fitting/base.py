"""What all estimators share: fits that succeed or change nothing, and being stored."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sktt._input.lazy import in_memory, is_dask
from sktt._input.outputs import observed_outputs
from sktt._input.targets import check_weights
from sktt._kernels.threads import serial_blas
from sktt._persistence.estimator_file import VERSION, save_state, upgraded
from sktt._utils.state import from_plain, to_plain

# What scikit-learn attaches for callbacks, routing and versions is no part of the model.
_NOT_SAVED = "_skl", "_metadata_request", "_parent_callback"


class BaseTTEstimator(RegressorMixin, BaseEstimator):
    n_outputs_: int

    @contextmanager
    def _draft(self) -> Iterator[Self]:
        """Fit a shallow copy, and adopt it on success: a failure leaves the old model whole."""
        draft = copy.copy(self)
        with serial_blas():
            yield draft
        self.__dict__ = draft.__dict__

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the coefficient of determination, R².

        Parameters
        ----------
        X : table of shape (n_samples, d)
            As for `predict`.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The true values. Several outputs get the mean of their scores, each where it is not NaN.
        sample_weight : array-like of shape (n_samples,), default=None
            Weights of the squared errors.

        Returns
        -------
        float
            1 for a perfect fit, and 0 for one as good as the mean.
        """
        check_is_fitted(self)
        if is_dask(X):
            return self._score_lazily(X, y, sample_weight)
        return self._score(*in_memory(X, y, sample_weight))

    def _named_outputs(self) -> list[Any] | None:
        return getattr(self, "_output_names", None)

    def _score_lazily(self, X: Any, y: Any, sample_weight: Any) -> float:
        return self._score(*in_memory(X, y, sample_weight))

    def _score(self, X: Any, y: Any, sample_weight: Any) -> float:
        predicted = self.predict(X)
        observed = observed_outputs(y, predicted, self._named_outputs())
        weights = check_weights(sample_weight, len(observed))
        if not np.isnan(observed).any():
            return r2_score(observed, predicted, sample_weight=weights)
        scores = [
            r2_score(a[rows], b[rows], sample_weight=None if weights is None else weights[rows])
            for a, b, rows in zip(observed.T, predicted.T, ~np.isnan(observed.T))
            if rows.sum() > 1
        ]
        return float(np.mean(scores)) if scores else np.nan

    def __dir__(self) -> Iterable[str]:
        """A notebook reads every attribute that is listed, and this one is dear to make."""
        listed = (
            name for name in object.__dir__(self) if name != "tensor_train_" or name in vars(self)
        )
        return [name for name in listed if hasattr(self, name)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def __copy__(self) -> Self:
        twin: Any = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {**to_plain(super().__getstate__()), "_sktt_version": VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_sktt_version", 1)
        if version > VERSION:
            raise ValueError(
                f"This {type(self).__name__} was pickled in format {version}, and this sktt reads "
                f"up to {VERSION}. Upgrade sktt."
            )
        super().__setstate__(from_plain(upgraded(state, version)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one ``.npz`` file, which :func:`sktt.load` reads.

        The file has the parameters, the column names and the levels, and no pickle. It appears
        whole or not at all: a failure leaves an earlier one as it was.

        Parameters
        ----------
        path : str or path-like
            Used as given; no suffix is added.
        """
        check_is_fitted(self)
        name = type(self).__name__
        if type(self).__module__ != "sktt":
            raise TypeError(f"Cannot save a {name}: a file cannot hold a subclass. Use pickle.")
        state = {key: each for key, each in vars(self).items() if not key.startswith(_NOT_SAVED)}
        save_state(name, to_plain(state), self.get_params(deep=False), path)

    @classmethod
    def _from_file(cls, state: dict[str, Any]) -> Self:
        model: Any = object.__new__(cls)
        vars(model).update(from_plain(state))
        model.get_params(deep=False)
        with serial_blas():
            model._check_whole()
        return model

    def _check_whole(self) -> None:
        """Raise if the fitted attributes, as a file gave them, do not make a model."""
        raise NotImplementedError
