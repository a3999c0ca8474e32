"""The variances of `moments`, for a train whose first bond is open.

Each is a matrix C over that bond: for the train that a vector v closes it with, ``v @ C @ v``.
"""

from __future__ import annotations

import itertools

import numpy as np

from sktt._tensor_train.algebra import absorb
from sktt._tensor_train.moments import shapley_rule
from sktt._utils.typing import Cores, Floats


def _pulled(matrix: Floats, core: Floats) -> Floats:
    """The sum over the slices G of ``G @ matrix @ G.T``."""
    return (core @ matrix).reshape(len(core), -1) @ core.reshape(len(core), -1).T


def covariances(cores: Cores, weights: list[Floats], sobol: bool, pairs: bool) -> Floats:
    """The variance; then if asked each mode's first-order part, its total part, and each pair's."""
    means, modes = [each @ core for core, each in zip(cores, weights)], range(len(cores))
    roots = [np.sqrt(each)[:, None] for each in weights]
    departures = [(core - mean[:, None]) * root for core, mean, root in zip(cores, means, roots)]
    lefts = list(itertools.accumulate(means, np.matmul, initial=np.eye(len(cores[0]))))
    seconds: list[Floats] = [np.ones((1, 1))]
    squares = seconds.copy()
    for core, mean, root in list(zip(cores, means, roots))[:0:-1]:
        seconds.insert(0, _pulled(seconds[0], core * root))
        squares.insert(0, mean @ squares[0] @ mean.T)
    opened = [absorb(left, each) for left, each in zip(lefts, departures)]
    found = [sum(map(_pulled, seconds, opened))]
    if sobol:
        found += map(_pulled, squares, opened)
        for k in modes:
            matrix = _pulled(seconds[k], departures[k])
            for earlier in modes[:k][::-1]:
                matrix = _pulled(matrix, cores[earlier] * roots[earlier])
            found.append(matrix)
    both = {}
    for k in modes if pairs else ():
        matrix = _pulled(squares[k], departures[k])
        for earlier in modes[:k][::-1]:
            both[earlier, k] = _pulled(matrix, opened[earlier])
            matrix = means[earlier] @ matrix @ means[earlier].T
    return np.array([*found, *(both[pair] for pair in sorted(both))])


def shapley_covariances(cores: Cores, weights: list[Floats]) -> Floats:
    """The variance, and then each mode's part of it as in `Moments.shapley`."""
    means = [(each @ core)[:, None] for core, each in zip(cores, weights)]
    departures = [(c - m) * np.sqrt(w)[:, None] for c, m, w in zip(cores, means, weights)]
    parts: Floats = np.zeros(())
    for node, weight in zip(*shapley_rule(len(cores))):
        right: Floats = np.ones((1, 1))
        carried: list[Floats] = []
        for mean, each in zip(means[::-1], departures[::-1]):
            damped = np.hstack([mean, np.sqrt(node) * each])
            carried = [_pulled(right, each), *(_pulled(matrix, damped) for matrix in carried)]
            right = _pulled(right, damped)
        parts = parts + weight * np.array(carried)
    return np.vstack([parts.sum(axis=0, keepdims=True), parts])
