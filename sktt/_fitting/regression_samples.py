"""The training data in the form in which `TTRegressor` and `BayesianTTRegressor` fit it.

A fit should not depend on the unit of the response, on the order of the rows, or on whether a
measurement is repeated or given more weight. So `normalise_response` first maps the response to
[0, 1], and `RegressionSamples.from_rows` then merges repeated points and shuffles them. A *point*
is a row of the user's table as floats, in which a label is the number of its level.

Repeats and weights differ only in `RegressionSamples.scatter`, which counts the rows at a point.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sktt._utils.typing import Floats

# Values and weights in [0, 1] are rounded to this many binary places. That is about 4e-12, and far
# below any fit's error. Round-off from a change of units then seldom reaches the fit, where a
# search might amplify it.
_BINARY_PLACES = 38
# A third moment of the normalised response that is this close to zero counts as symmetric. Without
# this margin, round-off would decide whether a symmetric response is turned upside down.
_SYMMETRY_TOLERANCE = 1e-9


def _round_to_binary_places(values: Floats) -> Floats:
    """Round to the nearest multiple of ``2**-_BINARY_PLACES``."""
    multiples = np.round(np.ldexp(values, _BINARY_PLACES))
    return np.ldexp(multiples, -_BINARY_PLACES)


def normalise_response(y: Floats, weights: Floats) -> tuple[Floats, float, float]:
    """Map a response of shape (n_samples,) to [0, 1], with its longer tail at the upper end.

    Returns ``values, offset, unit``, such that y is ``offset + unit * values`` up to rounding. The
    unit is negative if y has its longer tail below, so y and -y are fitted alike. It is 0 if y is
    constant. Where a weight is 0, y is ignored and may be NaN, and the value means nothing.

    The Bayesian regressor relies on this direction: it tries a logarithmic likelihood only for
    values that are skewed upwards.
    """
    placeholder = y[np.argmax(weights)]
    y = np.where(weights > 0, y, placeholder)
    low = float(y.min())
    high = float(y.max())
    if low == high:
        return np.zeros(len(y)), low, 0.0
    if not np.isfinite(high - low):
        raise ValueError("y spans more than a float can hold. Divide it by some factor.")
    values = _round_to_binary_places((y - low) / (high - low))

    # Each value counts once, so that repeating a row cannot change which way is up.
    distinct = np.unique(values)
    third_moment = np.mean((distinct - distinct.mean()) ** 3)
    if third_moment < -_SYMMETRY_TOLERANCE:
        return 1 - values, high, low - high
    return values, low, high - low


class LeaveOneOutPredictions(NamedTuple):
    """A model's predictions at some of its training points, each made without that point."""

    #: The points, of shape (n, d).
    points: Floats
    #: The predictive mean at each point, of shape (n,).
    means: Floats
    #: The predictive variance at each point, of shape (n,).
    variances: Floats


@dataclass(frozen=True)
class RegressionSamples:
    """Samples at distinct points, in random order, so that any slice of them is a random subset."""

    #: The points, of shape (n_samples, d).
    points: Floats
    #: The normalised response at each point. Where there were repeats, it is their weighted mean.
    values: Floats
    #: The positive weight of each sample's squared error. The weights have a mean of 1.
    weights: Floats
    #: The variance of a new measurement about each value, as the repeats at its point show it. It
    #: is 0 at a point that was measured only once.
    scatter: Floats

    @classmethod
    def from_rows(
        cls, points: Floats, values: Floats, weights: Floats, seed: int
    ) -> RegressionSamples:
        """Drop the rows of weight 0, merge those at the same point, and shuffle the result.

        `points` has the shape (n_rows, d), and `values` come from `normalise_response`. The order
        of the samples depends on the seed, and not on the order of the rows.
        """
        has_weight = weights > 0
        points = points[has_weight]
        values = values[has_weight]
        weights = weights[has_weight]

        distinct_points, point_of_row, n_repeats = np.unique(
            points, axis=0, return_inverse=True, return_counts=True
        )
        point_of_row = point_of_row.ravel()
        total_weights = np.bincount(point_of_row, weights)
        means = _round_to_binary_places(np.bincount(point_of_row, weights * values) / total_weights)

        departures = values - means[point_of_row]
        mean_squares = np.bincount(point_of_row, weights * departures**2) / total_weights
        # For n repeats, the factor n / (n - 1) makes their variance unbiased, and (n + 1) / n adds
        # the uncertainty of their mean. Both are exact only if the repeats have equal weights.
        scatter = mean_squares * (n_repeats + 1) / np.maximum(n_repeats - 1, 1)
        scatter[n_repeats == 1] = 0.0

        relative_weights = _round_to_binary_places(total_weights / total_weights.max())
        relative_weights = np.maximum(relative_weights, 2.0**-_BINARY_PLACES)  # None may become 0.
        in_sorted_order = cls(distinct_points, means, relative_weights, scatter)
        return in_sorted_order.take(np.random.default_rng(seed).permutation(len(distinct_points)))

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: slice | np.ndarray) -> RegressionSamples:
        """Return some of the samples, with their weights scaled to a mean of 1 again."""
        weights = self.weights[rows]
        if len(weights) > 0:
            weights = weights / weights.mean()
        return RegressionSamples(self.points[rows], self.values[rows], weights, self.scatter[rows])

    def rms(self, errors: Floats) -> float:
        """Return the weighted root mean square of `errors`, which has one entry for each sample."""
        return float(np.sqrt(np.mean(self.weights * errors**2)))

    @property
    def spread(self) -> float:
        """The weighted standard deviation of the response, including the scatter of repeats."""
        mean = np.mean(self.weights * self.values)
        departures = self.values - mean
        return self.rms(np.sqrt(departures**2 + self.scatter))

    @property
    def vary_one_at_a_time(self) -> bool:
        """Whether several columns vary, but each point leaves a base point in only one of them.

        Such a design says nothing about interactions, so none should be fitted.
        """
        base_point = [_most_frequent(column) for column in self.points.T]
        leaves_base = self.points != base_point
        most_changes_in_a_point = leaves_base.sum(axis=1).max()
        n_varied_columns = leaves_base.any(axis=0).sum()
        return bool(most_changes_in_a_point == 1 and n_varied_columns > 1)

    def errors_at_new_samples(self, held_out_errors: Floats) -> Floats:
        """Return the error to expect at a new sample that is like each of these.

        That is the sample's error when it was held out, unless it has repeats that differ. Then a
        new sample is most likely one more repeat, and is off by the scatter of those.
        """
        return np.where(self.scatter > 0, np.sqrt(self.scatter), held_out_errors)


def _most_frequent(column: Floats) -> float:
    values, counts = np.unique(column, return_counts=True)
    return values[counts.argmax()]
