"""The interface of the candidates: the task that they are given, and the two things they must do.

`candidates` says how to add one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from sktt._array_filling.layout import ArrayLayout
from sktt._utils.typing import Flags, Floats


@dataclass(frozen=True)
class FillTask:
    """An array as its candidates see it: normalised, on the grid, and with entries held out."""

    #: Of the shape ``layout.shape``, with entries of about size 1, and NaN for the missing ones.
    #: The held-out entries are in it too, so a candidate has to read it through a mask.
    values: Floats
    #: The known entries on which the candidates are judged.
    held_out: Flags
    layout: ArrayLayout
    #: The power of the values that is best to model: 1, or 0.5 for counts and amounts.
    power: float
    #: The source of all random numbers. It may be as large as 2**62.
    seed: int
    n_threads: int | None

    @cached_property
    def known(self) -> Flags:
        """All known entries, whether held out or not."""
        return ~np.isnan(self.values)

    @cached_property
    def training(self) -> Flags:
        """The known entries that are not held out."""
        return self.known & ~self.held_out

    @cached_property
    def spread(self) -> float:
        """The standard deviation of the known values."""
        return float(self.values[self.known].std())


class Candidate(Protocol):
    """One model of the array, which is judged at the held-out entries and then fills the holes.

    Both methods return a whole array of finite values, in the shape and the units of
    `FillTask.values`, which the caller does not change. It is whole, and not just the entries that
    the method is named for, so that one candidate can model what another leaves over.

    `predict_held_out` is called first, so `predict_holes` may go on from what that has learnt.
    """

    def predict_held_out(self) -> Floats:
        """Return the array as predicted from the training entries alone."""
        ...

    def predict_holes(self) -> Floats:
        """Return the array as predicted from all known entries.

        This is called only if the candidate has earned a stacking weight.
        """
        ...


class StatelessCandidate(ABC):
    """The base of the candidates that make both predictions in the same way, each from scratch."""

    def __init__(self, task: FillTask) -> None:
        self.task = task

    @abstractmethod
    def predict_from(self, known: Flags) -> Floats:
        """Return the whole array, as predicted from the task's values where `known` is true."""

    def predict_held_out(self) -> Floats:
        return self.predict_from(self.task.training)

    def predict_holes(self) -> Floats:
        return self.predict_from(self.task.known)


def apply_power(predictions: Floats, power: float) -> Floats:
    """Raise predicted values to `power`. Before a root is taken, negative ones count as 0."""
    if power == 1:
        return predictions
    return np.maximum(predictions, 0) ** power


def undo_power(predictions: Floats, power: float) -> Floats:
    """Turn predictions of ``values**power`` into predictions of the values."""
    return apply_power(predictions, 1 / power)
