"""All that questions and choices may ask of a fitted model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from sktt._surrogate.domain import Domain
from sktt._utils.typing import Cores, Floats, Ints

N_DRAWS = 400


class Version(NamedTuple):
    """One train that the response may be. Core k is that of column ``order[k]``."""

    cores: Cores
    order: Ints
    #: Its shares in an answer, and in the answer's variance.
    share: float
    spread_share: float


class Model(Protocol):
    """One function of the columns' numbers, which for labels are those of their levels.

    *Points* have the shape (n, d). A *grid* is a list of each column's numbers.
    """

    def domain(self, k: int) -> Domain:
        """Of a numeric column."""

    def reach(self, k: int) -> tuple[float, float]:
        """The numbers beyond which the model keeps its value at the edge."""

    def mean(self, points: Floats) -> Floats:
        """The prediction."""

    def rough_mean(self, points: Floats) -> Floats:
        """One that is cheap for very many points, with errors well below the model's own."""

    def moments(self, points: Floats) -> tuple[Floats, Floats]:
        """The prediction, and the variance of a measurement."""

    def covariance(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """That of the function between the points, and the variance of the noise at each."""

    def draws(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Values (N_DRAWS, n) that the function may have, and the variance of the noise."""

    def train_on(self, grid: list[Floats]) -> Cores:
        """The prediction, with the columns in their own order."""

    def versions(self, grid: list[Floats], with_spread: bool) -> Iterator[Version]:
        """The trains that a question is put to."""

    def best(self, grid: list[Floats], count: int, sign: float) -> Ints:
        """The positions (count, d) where `sign` times the prediction is highest, best first."""
