"""Means, variances, Sobol indices and Shapley effects of a train with independent indices.

Every variance is computed as a sum of squares of departures from the mean slices, never as a
difference of moments, so a large mean costs no accuracy.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sktt._input.names import by_position
from sktt._input.parameters import check_number
from sktt._tensor_train.algebra import absorb, mirror, root_mean_square, triangular_factor
from sktt._utils.memory import require_memory
from sktt._utils.typing import Cores, Floats


def as_probabilities(weights: Any, n: int, label: str) -> Floats:
    if weights is None:
        return np.full(n, 1 / n)
    try:
        values: Floats = np.ma.filled(np.ma.asarray(weights, float), np.nan)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape != (n,) or not (
        np.isfinite(values).all() and values.min() >= 0 and values.any()
    ):
        raise ValueError(f"The weights of {label} must be {n} non-negative numbers, not all zero.")
    values = values / values.max()
    return values / values.sum()


def _by_level(weights: Any, n: int, mode: int) -> Any:
    """A dict or Series goes by its keys: that of ``value_counts`` is not in their order."""
    if not hasattr(weights, "items"):
        return weights
    listed = [0.0] * n
    for index, weight in weights.items():
        name = f"Each index in the weights of mode {mode}"
        listed[check_number(name, index, 0, n, integer=True)] = weight
    return listed


def check_mode_weights(weights: Any, shape: Sequence[int]) -> list[Floats]:
    d = len(shape)
    if weights is None or hasattr(weights, "items"):
        given = by_position(weights, None, d, "weights")
        weights = [given.get(k) for k in range(d)]
    if not hasattr(weights, "__len__") or len(weights) != d:
        raise ValueError(f"weights must have an entry for each of the {d} modes, or be a dict.")
    return [
        as_probabilities(_by_level(each, n, k), n, f"mode {k}")
        for k, (each, n) in enumerate(zip(weights, shape))
    ]


def _norm(array: Floats) -> float:
    return root_mean_square(array) * math.sqrt(array.size)


def _factors(cores: Cores, weights: list[Floats]) -> list[Floats]:
    """For each bond, a matrix F with ``F.T @ F`` the mean outer product of the left part."""
    factors: list[Floats] = [np.ones((1, 1))]
    for core, each in zip(cores, weights):
        stacked = absorb(factors[-1], core) * np.sqrt(each)[:, None]
        factors.append(triangular_factor(stacked.reshape(-1, core.shape[2])))
    return factors


def shapley_rule(d: int) -> tuple[Floats, Floats]:
    """Gauss's nodes and weights on [0, 1], exact for the degree d - 1."""
    nodes, weights = np.polynomial.legendre.leggauss((d + 1) // 2)
    return (nodes + 1) / 2, weights / 2


def _damped_factors(means: Sequence[Floats], departures: Cores, nodes: Floats) -> list[Floats]:
    """As `_factors` before each core, with the squared departures damped by each of the `nodes`."""
    factors: list[Floats] = [np.ones((len(nodes), 1, 1))]
    for mean, each in zip(means[:-1], departures):
        damped = np.tensordot(factors[-1] * np.sqrt(nodes)[:, None, None], each, 1)
        stacked = np.hstack([factors[-1] @ mean, damped.reshape(len(nodes), -1, each.shape[2])])
        factors.append(np.asarray(np.linalg.qr(stacked, mode="r")))
    return factors


class Moments:
    def __init__(self, cores: Cores, weights: list[Floats]) -> None:
        self.cores, self.weights = cores, weights
        self.means = [each @ core for core, each in zip(cores, weights)]
        self.from_left: list[Floats] = [np.ones((1, 1))]
        self.from_right: list[Floats] = [np.ones((1, 1))]
        for forward, backward in zip(self.means, self.means[::-1]):
            self.from_left.append(self.from_left[-1] @ forward)
            self.from_right.append(self.from_right[-1] @ backward.T)
        self.from_right.reverse()

    def mean(self) -> float:
        return float(self.from_left[-1][0, 0])

    def _departure(self, k: int) -> Floats:
        return (self.cores[k] - self.means[k][:, None]) * np.sqrt(self.weights[k])[:, None]

    def _effects(self, lefts: list[Floats], rights: list[Floats]) -> Floats:
        modes = range(len(self.cores))
        return np.array(
            [_norm(absorb(lefts[k], self._departure(k)) @ rights[k + 1].T) for k in modes]
        )

    def _right_factors(self) -> list[Floats]:
        return _factors(mirror(self.cores), self.weights[::-1])[::-1]

    def std(self) -> float:
        return _norm(self._effects(self.from_left, self._right_factors()))

    def marginal(self, modes: Sequence[int]) -> Floats:
        size = math.prod(self.cores[k].shape[1] for k in modes) * max(map(len, self.cores))
        require_memory(16 * size, "This marginal", "Ask for fewer modes.")
        table: Floats = np.ones((1, 1))
        for k, core in enumerate(self.cores):
            table = (
                absorb(table, core).reshape(-1, core.shape[2])
                if k in modes
                else table @ self.means[k]
            )
        table = table.reshape([self.cores[k].shape[1] for k in sorted(modes)])
        return table.transpose(np.argsort(np.argsort(modes)))

    def sobol(self, pairs: bool) -> tuple[Floats, Floats, Floats]:
        """First-order, total and pair indices; the last all zero unless asked for."""
        d = len(self.cores)
        lefts = _factors(self.cores, self.weights)
        rights = self._right_factors()
        std, second = _norm(self._effects(self.from_left, rights)), np.zeros((d, d))
        if std <= 1e-14 * abs(self.mean()):
            return np.zeros(d), np.zeros(d), second
        first = (self._effects(self.from_left, self.from_right) / std) ** 2
        total = (self._effects(lefts, rights) / std) ** 2
        # One factor per earlier mode, all carried along through the mean slices together.
        carried: Floats = np.zeros((0, max(map(len, self.cores)), 1))
        for k in range(d if pairs else 0):
            departure = self._departure(k)
            closing = triangular_factor((departure @ self.from_right[k + 1][0]).T)
            second[:k, k] = np.sum((carried @ closing.T / std) ** 2, axis=(1, 2))
            opening = triangular_factor(absorb(self.from_left[k], departure)[0])[: carried.shape[1]]
            opening = np.pad(opening, ((0, carried.shape[1] - len(opening)), (0, 0)))
            carried = np.concatenate([carried @ self.means[k], opening[None]])
        return first, total, second + second.T

    def shapley(self) -> Floats:
        """Effect k integrates ``t**(len(u) - 1) variance[u]`` over t in [0, 1] and sets u with k.

        That is a total effect in which every other mode's departures count t times (Owen 2014).
        """
        d, std = len(self.cores), self.std()
        if std <= 1e-14 * abs(self.mean()):
            return np.zeros(d)
        nodes, weights = shapley_rule(d)
        departures = list(map(self._departure, range(d)))
        lefts = _damped_factors(self.means, departures, nodes)
        rights = _damped_factors([m.T for m in self.means[::-1]], mirror(departures), nodes)[::-1]
        effects = [
            np.tensordot(left, each, 1).reshape(len(nodes), -1, each.shape[2])
            @ right.swapaxes(1, 2)
            for left, each, right in zip(lefts, departures, rights)
        ]
        return np.array([weights @ np.sum((each / std) ** 2, axis=(1, 2)) for each in effects])


probabilities = as_probabilities  # SHIM
