"""How a measurement comes from the train's value: a scale, a kind of noise, and limits."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from sktt._utils.state import stored
from sktt._utils.typing import Floats

STUDENT_FREEDOM = 4
# Equally likely values of a standard normal, scaled to variance 1.
_NODES = ndtri((np.arange(5) + 0.5) / 5)
_NODES = _NODES / _NODES.std()
_LEAST_SPREAD = 0.02


@stored("likelihood")
@dataclass(frozen=True)
class Likelihood:
    """``value = clip(unwarp(centre + spread * (train + noise)), low, high)``"""

    low: float = -np.inf
    high: float = np.inf
    #: The warp is ``log(value - origin)``, if there is an origin; `ceiling` caps its inverse.
    origin: float | None = None
    ceiling: float = np.inf
    centre: float = 0.0
    spread: float = 1.0
    heavy_tailed: bool = False

    @classmethod
    def for_values(cls, values: Floats, *, below: float | None = None) -> Likelihood:
        """An extreme that many values hit exactly, such as a yield of 0, is taken as a limit.

        The scale is logarithmic if `below` says about how far under the values its origin lies.
        """
        low, high = float(values.min()), float(values.max())
        between = np.count_nonzero((low < values) & (values < high))
        piled = [
            between >= 10 and np.count_nonzero(values == end) >= max(5, 0.02 * len(values))
            for end in (low, high)
        ]
        likelihood = cls(low if piled[0] else -np.inf, high if piled[1] else np.inf)
        if below is not None:
            typical = float(np.median(values[values > low] - low))
            # A steep warp just above a limit would spend the train on telling small values apart.
            origin = low - (typical if piled[0] else float(np.clip(below, 0.02 * typical, typical)))
            likelihood = replace(likelihood, origin=origin, ceiling=np.log(high - origin) + 0.7)
        warped = likelihood.to_latent(values)
        return replace(likelihood, centre=float(warped.mean()), spread=float(warped.std()))

    @property
    def is_linear(self) -> bool:
        return self.origin is None and np.isinf([self.low, self.high]).all().item()

    def to_latent(self, values: Floats) -> Floats:
        warped = values if self.origin is None else np.log(values - self.origin)
        return (warped - self.centre) / (self.spread or 1.0)

    def to_values(self, latent: Floats) -> Floats:
        values = self.centre + self.spread * latent
        if self.origin is not None:
            values = self.origin + np.exp(np.minimum(values, self.ceiling))
        return np.clip(values, self.low, self.high)

    @property
    def _slope(self) -> float:
        return 1.0 if self.origin is None else float(np.exp(self.centre))

    def latent_size(self, size: float) -> float:
        """A small change of a typical value, on the train's scale."""
        return size / self._slope / (self.spread or 1.0)

    def moments(self, latent: Floats, noise: Any) -> tuple[Floats, Any]:
        """The mean and variance of a measurement, for noise of that standard deviation."""
        if self.is_linear:
            return self.to_values(latent), (self.spread * noise) ** 2
        # Summed one node at a time, so that a row's result does not depend on the other rows.
        values = [self.to_values(latent + noise * node) for node in _NODES]
        mean = sum(values, np.zeros_like(latent)) / len(values)
        # The nodes can all lie beyond a limit, but the tail that they leave out does not.
        least = (_LEAST_SPREAD * self.spread * noise * self._slope) ** 2
        return mean, least + sum((each - mean) ** 2 for each in values) / len(values)


class Noise:
    """A chain's present draw of the samples' `precisions`, and of their `latent` values."""

    def __init__(self, likelihood: Likelihood, values: Floats, weights: Floats) -> None:
        self.latent, self.precisions = likelihood.to_latent(values), 10 * weights
        self.weights = self.tails = weights
        self.is_heavy_tailed, self.precision = likelihood.heavy_tailed, 10.0
        sides = (values == likelihood.low) * 1.0 - (values == likelihood.high)
        self.at_limit = np.flatnonzero(sides)
        self.sides, self.limits = sides[self.at_limit], self.latent[self.at_limit]

    @property
    def size(self) -> float:
        """Student's t has a wider 90% interval than the normal of the same scale."""
        return self.precision**-0.5 * (1.3 if self.is_heavy_tailed else 1.0)

    def draw(self, fitted: Floats, counted: Floats, rng: np.random.Generator) -> None:
        """A sample at a limit is drawn from beyond it."""
        if len(self.at_limit):
            centres = fitted[self.at_limit]
            scales = self.sides / np.sqrt(self.precisions[self.at_limit])
            log_mass = log_ndtr((self.limits - centres) / scales) - rng.exponential(
                size=len(scales)
            )
            self.latent[self.at_limit] = centres + scales * ndtri_exp(log_mass)
        squares = (self.latent - fitted) ** 2
        rate = 1e-4 + float(counted * self.tails @ squares) / 2
        self.precision = rng.standard_gamma(1 + float(counted.sum()) / 2) / rate
        if self.is_heavy_tailed:
            rates = (STUDENT_FREEDOM + self.precision * self.weights * squares) / 2
            self.tails = (
                self.weights * rng.standard_gamma((STUDENT_FREEDOM + 1) / 2, len(rates)) / rates
            )
        self.precisions = self.precision * self.tails
