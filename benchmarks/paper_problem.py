"""A completion problem as the paper of Grasedyck, Kluge and Krämer sets it.

The paper fits a tensor on a set P of samples, and checks the fit on a control set C that is drawn
in the same way. It calls the relative errors on these two sets res_P and res_C.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from common import relative_error, seconds_of

from sktt import TTCompletion
from sktt.datasets import add_noise, random_tensor_train, sample_slices

#: A tensor as a function from indices of shape (n_samples, d) to entries of shape (n_samples,).
Tensor = Callable[[np.ndarray], np.ndarray]

# The paper's random trains have this many levels in each mode.
RANDOM_TRAIN_SIZE = 12


class FitFigures(NamedTuple):
    """What the paper's tables report of one fit."""

    res_c: float
    res_p: float
    seconds: float


class PaperProblem:
    """The samples and the control set of a tensor with `d` modes of size `n`.

    Each slice gets ``slice_density * rank**2`` samples, and the paper calls that density C_SD.
    `noise` is relative, and is added to the samples alone. The samples, the control set and the
    noise each have a seed of their own, which is derived from `seed`.
    """

    def __init__(
        self,
        tensor: Tensor,
        d: int,
        n: int,
        rank: int,
        seed: int,
        slice_density: int = 10,
        noise: float = 0.0,
    ) -> None:
        self.X = sample_slices((n,) * d, rank, slice_density, seed)
        self.y = add_noise(tensor(self.X), noise, seed + 2000)
        self.X_control = sample_slices((n,) * d, rank, slice_density, seed + 1000)
        self.y_control = tensor(self.X_control)

    @classmethod
    def of_random_train(
        cls,
        d: int,
        rank: int,
        slice_density: int,
        seed: int,
        spectrum: str = "flat",
        noise: float = 0.0,
    ) -> PaperProblem:
        """Return the problem of recovering a random train of this rank."""
        shape = (RANDOM_TRAIN_SIZE,) * d
        train = random_tensor_train(shape, rank, spectrum=spectrum, random_state=seed + 3000)
        return cls(train.evaluate, d, RANDOM_TRAIN_SIZE, rank, seed, slice_density, noise)

    def control_error(self, predict: Tensor) -> float:
        """Return res_C, the relative error of `predict` on the control set."""
        return relative_error(predict(self.X_control), self.y_control)

    def fit(self, model: TTCompletion) -> FitFigures:
        """Fit `model` to the samples, and return its errors and the seconds of the whole fit."""
        with warnings.catch_warnings():
            # Having too few samples is often the point of an experiment.
            warnings.simplefilter("ignore", UserWarning)
            seconds = seconds_of(model.fit, self.X, self.y)
        return FitFigures(self.control_error(model.predict), model.residual_, seconds)
