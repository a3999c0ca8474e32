"""The parts of the variance that `moments` defines, for several functions at once.

Here the first core has a left rank m that may exceed 1. Each product of slices is then a vector of
m functions of the indices, and each variance becomes an m by m covariance matrix C. The linear
combination of the functions with the coefficients v has the variance ``v @ C @ v``. So one
computation serves all outputs of a model that mixes them from a few functions, which is how
`sktt._sensitivity` uses it.

Mean slices, departures and the parts of the variance are as in `moments`. But second moments are
carried as plain matrices and not as factors, and always from right to left, so that they end as
m by m matrices left of the first core. `weights` holds the probabilities of each core's levels.

Plain matrices are less safe than factors. Their squares can overflow, and round-off can make
``v @ C @ v`` negative. Nothing here guards against either, and the caller clips the result at zero.
"""

from __future__ import annotations

import numpy as np

from sktt._tensor_train.algebra import absorb
from sktt._tensor_train.moments import shapley_rule
from sktt._utils.typing import Cores, Floats


def covariances(cores: Cores, weights: list[Floats], sobol: bool, pairs: bool) -> Floats:
    """Return the covariance matrix and some of its parts, stacked to the shape (n_parts, m, m).

    The whole covariance comes first. With `sobol`, the d first-order parts follow it, and then the
    d total parts. With `pairs`, the parts of all pairs j < k come last, sorted by j and then by k.
    They share one array so that the caller can apply its coefficients to all of them at once.
    """
    train = _SplitTrain(cores, weights)
    parts = [train.covariance()]
    if sobol:
        parts += train.first_order_parts()
        parts += train.total_parts()
    if pairs:
        parts += train.pair_parts()
    return np.array(parts)


def shapley_covariances(cores: Cores, weights: list[Floats]) -> Floats:
    """Return the covariance matrix and then each mode's Shapley part, of shape (1 + d, m, m).

    Each part is an integral of total parts in damped trains, as `Moments.shapley` explains. The
    parts share out every term of the covariance in full, so their sum is the covariance.
    """
    mean_slices, departures = _split_slices(cores, weights)
    nodes, node_weights = shapley_rule(len(cores))
    parts: Floats = np.zeros(())
    for node, node_weight in zip(nodes, node_weights):
        parts = parts + node_weight * _damped_total_parts(mean_slices, departures, node)
    covariance = parts.sum(axis=0, keepdims=True)
    return np.vstack([covariance, parts])


def _carry_left(second_moment: Floats, core: Floats) -> Floats:
    """Return the sum of ``G @ second_moment @ G.T`` over the slices G of `core`.

    If each slice is scaled by the root of its probability, this takes the second moment of a column
    vector on the right of the core to that of the product on its left.
    """
    left_rank = len(core)
    return (core @ second_moment).reshape(left_rank, -1) @ core.reshape(left_rank, -1).T


def _times_root_weights(core: Floats, mode_weights: Floats) -> Floats:
    """Scale each slice by the root of its probability, so that sums of squares become means."""
    return core * np.sqrt(mode_weights)[:, None]


def _split_slices(cores: Cores, weights: list[Floats]) -> tuple[list[Floats], Cores]:
    """Return each core's mean slice, and its departures times the roots of their probabilities."""
    mean_slices: list[Floats] = []
    departures = []
    for core, mode_weights in zip(cores, weights):
        mean_slice = mode_weights @ core
        mean_slices.append(mean_slice)
        departures.append(_times_root_weights(core - mean_slice[:, None], mode_weights))
    return mean_slices, departures


class _SplitTrain:
    """A train split into mean slices and departures, with the products that all parts share.

    Each list has an item for each core, and each method returns matrices of shape (m, m).
    """

    def __init__(self, cores: Cores, weights: list[Floats]) -> None:
        self.cores = cores
        self.weights = weights
        self.mean_slices, self.departures = _split_slices(cores, weights)

        #: The departures times the mean slices on their left, of shape (m, size, right rank).
        self.departures_after_means: Cores = []
        left_mean: Floats = np.eye(len(cores[0]))
        for mean_slice, departures in zip(self.mean_slices, self.departures):
            self.departures_after_means.append(absorb(left_mean, departures))
            left_mean = left_mean @ mean_slice

        #: The second moment of the right product, of shape (right rank, right rank).
        self.right_moments: list[Floats] = [np.ones((1, 1))]
        #: The outer product of the mean right product with itself, of the same shape.
        self.right_mean_squares: list[Floats] = [np.ones((1, 1))]
        for k in reversed(range(1, len(cores))):
            self.right_moments.insert(0, self._through_slices(self.right_moments[0], k))
            self.right_mean_squares.insert(0, self._through_mean(self.right_mean_squares[0], k))

    def _through_slices(self, second_moment: Floats, k: int) -> Floats:
        """Carry a second moment to the left through the random slice of core k."""
        return _carry_left(second_moment, _times_root_weights(self.cores[k], self.weights[k]))

    def _through_mean(self, second_moment: Floats, k: int) -> Floats:
        """Carry a second moment to the left through the mean slice of core k."""
        return self.mean_slices[k] @ second_moment @ self.mean_slices[k].T

    def covariance(self) -> Floats:
        """Return the whole covariance, as a sum over the first mode that departs from its mean."""
        terms = [
            _carry_left(right_moment, departures)
            for right_moment, departures in zip(self.right_moments, self.departures_after_means)
        ]
        return np.asarray(sum(terms))

    def first_order_parts(self) -> list[Floats]:
        """Return each mode's part alone: its departures, with mean slices on both sides."""
        return [
            _carry_left(mean_square, departures)
            for mean_square, departures in zip(self.right_mean_squares, self.departures_after_means)
        ]

    def total_parts(self) -> list[Floats]:
        """Return each mode's total part: its departures, with whole slices on both sides.

        Each part is carried to the first core on its own, so this takes O(d²) matrix products.
        """
        parts = []
        for k in range(len(self.cores)):
            moment = _carry_left(self.right_moments[k], self.departures[k])
            for j in reversed(range(k)):
                moment = self._through_slices(moment, j)
            parts.append(moment)
        return parts

    def pair_parts(self) -> list[Floats]:
        """Return the parts of all pairs j < k, sorted: departures in both, and means elsewhere."""
        part_of_pair = {}
        for k in range(len(self.cores)):
            moment = _carry_left(self.right_mean_squares[k], self.departures[k])
            for j in reversed(range(k)):
                part_of_pair[j, k] = _carry_left(moment, self.departures_after_means[j])
                moment = self._through_mean(moment, j)
        return [part_of_pair[pair] for pair in sorted(part_of_pair)]


def _damped_total_parts(mean_slices: list[Floats], departures: Cores, damping: float) -> Floats:
    """Return each mode's total part, if the others' squared departures count `damping` times.

    The result has the shape (d, m, m). One sweep from right to left finds all parts: it starts one
    at each mode, and carries those of the later modes along.
    """
    right_moment: Floats = np.ones((1, 1))
    parts: list[Floats] = []
    for mean_slice, mode_departures in zip(reversed(mean_slices), reversed(departures)):
        # Mean and departure are uncorrelated, so the mean can be summed like one more slice.
        damped_core = np.concatenate(
            [mean_slice[:, None], np.sqrt(damping) * mode_departures], axis=1
        )
        parts = [_carry_left(part, damped_core) for part in parts]
        parts.insert(0, _carry_left(right_moment, mode_departures))
        right_moment = _carry_left(right_moment, damped_core)
    return np.array(parts)
