"""The rows of a table as the two regressors take them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sktt._utils.typing import Floats

# Values are rounded to this many binary places of their range, far below any fit's error. Round-off
# from a change of units then seldom reaches the fit, where a search might amplify it.
_PLACES = 38


def _rounded(values: Floats) -> Floats:
    return np.ldexp(np.round(np.ldexp(values, _PLACES)), -_PLACES)


def normalised(y: Floats, weights: Floats) -> tuple[Floats, float, float]:
    """Return values in [0, 1] with the longer tail above, and ``y == offset + unit * values``.

    Rows of weight 0 have no value of their own.
    """
    y = np.where(weights > 0, y, y[np.argmax(weights)])
    low, high = float(y.min()), float(y.max())
    if low == high:
        return np.zeros(len(y)), low, 0.0
    if not np.isfinite(high - low):
        raise ValueError("y spans more than a float can hold. Divide it by some factor.")
    values = _rounded((y - low) / (high - low))
    distinct = np.unique(values)
    if np.mean((distinct - distinct.mean()) ** 3) < -1e-9:
        return 1 - values, high, low - high
    return values, low, high - low


class LeftOut(NamedTuple):
    """Predictions at some of a fit's points, each made without that point."""

    points: Floats
    means: Floats
    variances: Floats


@dataclass(frozen=True)
class RegressionSamples:
    """Distinct points (n, d), in a random order that does not depend on the order they came in."""

    points: Floats
    values: Floats
    #: With a mean of 1.
    weights: Floats
    #: The variance of new measurements about each value, where repeats have shown it; else 0.
    scatter: Floats

    @classmethod
    def of(cls, points: Floats, values: Floats, weights: Floats, seed: int) -> RegressionSamples:
        points, values, weights = (each[weights > 0] for each in (points, values, weights))
        distinct, group, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
        group = group.ravel()
        totals = np.bincount(group, weights)
        means = _rounded(np.bincount(group, weights * values) / totals)
        squares = np.bincount(group, weights * (values - means[group]) ** 2) / totals
        scatter = squares * (counts > 1) * (counts + 1) / np.maximum(counts - 1, 1)
        shares = np.maximum(_rounded(totals / totals.max()), 2.0**-_PLACES)
        runs = cls(distinct, means, shares, scatter)
        return runs.take(np.random.default_rng(seed).permutation(len(distinct)))

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: slice | np.ndarray) -> RegressionSamples:
        weights = self.weights[rows]
        weights = weights / weights.mean() if len(weights) else weights
        return RegressionSamples(self.points[rows], self.values[rows], weights, self.scatter[rows])

    def rms(self, errors: Floats) -> float:
        return float(np.sqrt(np.mean(self.weights * errors**2)))

    @property
    def spread(self) -> float:
        departures = self.values - np.mean(self.weights * self.values)
        return self.rms(np.sqrt(departures**2 + self.scatter))

    @property
    def vary_one_at_a_time(self) -> bool:
        """Such a design about a base row says nothing of interactions, so none should be fitted."""
        counted = (np.unique(column, return_counts=True) for column in self.points.T)
        departures = self.points != [values[counts.argmax()] for values, counts in counted]
        return bool(departures.sum(axis=1).max() == 1 < departures.any(axis=0).sum())

    def new_errors(self, held_out: Floats) -> Floats:
        """The errors at new rows. Where repeats differ, a new row is most likely one more."""
        return np.where(self.scatter > 0, np.sqrt(self.scatter), held_out)
