"""A model of several outputs, from its components. Its methods work in the user's units."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sktt._tables.components import Mixture
from sktt._tables.distributions import Domain
from sktt._tables.model import TableModel
from sktt._tensor_train import algebra
from sktt._tensor_train.covariances import covariances
from sktt._tensor_train.ordering import in_natural_order
from sktt._utils.memory import require_memory
from sktt._utils.typing import Cores, Floats

_N_JOINT_DRAWS = 12
# Polynomials in the values are none in their logarithm, so a common rule needs more nodes.
_NODES_FOR_BOTH_SCALES = 16


def side_by_side(trains: list[Cores]) -> Cores:
    """One train whose last bond is open, with an entry for each of `trains`."""
    sizes = np.sum([[core.shape for core in train] for train in trains], axis=0)
    sizes[:, 1], sizes[0, 0] = sizes[:, 1] // len(trains), 1
    require_memory(
        16 * int(sizes.prod(axis=1).sum()), "The train of all outputs", "Fit fewer outputs."
    )
    cores, corners = [np.zeros(size) for size in sizes], np.zeros(len(sizes) + 1, int)
    for train in trains:
        for core, part, left, right in zip(cores, train, corners, corners[1:]):
            core[left : left + len(part), :, right : right + part.shape[2]] = part
        corners[1:] += [part.shape[2] for part in train]
    return cores


def _some_draws(part: TableModel, grid: list[Floats]) -> list[Cores]:
    versions = [each for each in part._versions(grid, True) if each.spread_share]
    if not versions:
        return [part._train_on(grid)] * _N_JOINT_DRAWS
    shares = np.cumsum([each.spread_share for each in versions])
    chosen = np.searchsorted(
        shares / shares[-1], (np.arange(_N_JOINT_DRAWS) + 0.5) / _N_JOINT_DRAWS
    )
    return [in_natural_order(versions[at].cores, versions[at].order) for at in chosen]


class Outputs(TableModel):
    """Values have a last axis for the outputs, and `_unit` is an array."""

    def __init__(self, parts: list[Any], mixture: Mixture) -> None:
        self.parts, self.mixture = parts, mixture
        self._names, self._readers = parts[0]._names, parts[0]._readers
        self._offset = mixture.centres + np.array([part._offset for part in parts]) @ mixture.mixing
        mixing = mixture.mixing * np.array([part._unit for part in parts])[:, None]
        self._unit = np.maximum(np.abs(mixing).max(axis=0), mixture.rest)
        divisors = np.where(self._unit > 0, self._unit, 1)
        self.mixing, self.rest = mixing / divisors, mixture.rest / divisors

    def one(self, output: int) -> TableModel:
        used = np.flatnonzero(self.mixing[:, output])
        if len(used) > 1:
            return _Mixed(self, output)
        at = used[0] if len(used) else 0
        part = copy.copy(self.parts[at])
        part._offset = self._offset[output]
        part._unit = self._unit[output] * self.mixing[at, output]
        return part

    def _domain(self, k: int) -> Domain:
        domains = [part._domain(k) for part in self.parts]
        finest = max(domains, key=lambda each: len(each.edges))
        spare = _NODES_FOR_BOTH_SCALES * any(each.scale != finest.scale for each in domains)
        return replace(finest, n_nodes=max(each.n_nodes for each in domains) + spare)

    def _moments(self, points: Floats, with_variance: bool = False) -> tuple[Floats, Floats]:
        means, variances = np.transpose(
            [p._moments(points, with_variance) for p in self.parts], (1, 2, 0)
        )
        return (
            means @ self.mixing,
            variances @ self.mixing**2 + self.rest**2 if with_variance else variances,
        )

    def _quiet_moments(self, points: Floats) -> tuple[Floats, Floats]:
        """Here and in `_covariance`, the uncertainty is that of all standardised outputs."""
        return _mixed((part._quiet_moments(points) for part in self.parts), self._sizes())

    def _covariance(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        found = (
            (c * size, noise)
            for p, size in zip(self.parts, self._sizes())
            for c, noise in [p._covariance(points, rng)]
        )
        return _mixed(found, self._sizes())

    def _sizes(self) -> Floats:
        return np.linalg.norm(self.mixing / (np.linalg.norm(self.mixing, axis=0) + 1e-300), axis=1)

    def _marginal(
        self, grid: list[Floats], masses: list[Floats], kept: list[int], with_spread: bool
    ) -> tuple[Any, Any]:
        found = [part._marginal(grid, masses, kept, with_spread) for part in self.parts]
        means, stds = np.moveaxis(np.array(found), 0, -1)
        scaled = self.mixture.mixing / np.where(self._unit > 0, self._unit, 1)
        return self.mixture.centres + means @ self.mixture.mixing, self._unit * np.sqrt(
            stds**2 @ scaled**2
        )

    def _joint(self, trains: list[Cores], masses: list[Floats], sobol: bool, pairs: bool) -> Floats:
        """As from `_variances`. In the mirrored train the columns come in reverse."""
        d, cores = len(masses), algebra.mirror(side_by_side(trains))
        found = np.sum(
            covariances(cores, masses[::-1], sobol, pairs) @ self.mixing * self.mixing, axis=1
        )
        if sobol:
            found[1:] /= np.where(found[0] > 0, found[0], np.inf)
            table = np.zeros((d, d, found.shape[1]))
            table[np.triu_indices(d * pairs, 1)] = found[1 + 2 * d :]
            couples = table[::-1, ::-1].swapaxes(0, 1)[np.triu_indices(d * pairs, 1)]
            found = np.vstack([found[:1], found[d:0:-1], found[2 * d : d : -1], couples])
        return np.maximum(found, 0)

    def _variances(
        self, grid: list[Floats], masses: list[Floats], sobol: bool, pairs: bool, with_spread: bool
    ) -> tuple[Floats, Floats]:
        if np.count_nonzero(self.mixing, axis=0).max() <= 1:
            found = np.array(
                [part._variances(grid, masses, sobol, pairs, with_spread) for part in self.parts]
            )
            mean, std = np.moveaxis(found, 0, -1) @ (self.mixing != 0)
            for each in mean, std:
                each[0] *= np.sum(self.mixing**2, axis=0)
            return mean, std
        mean = self._joint([part._train_on(grid) for part in self.parts], masses, sobol, pairs)
        if not with_spread:
            return mean, np.zeros_like(mean)
        draws = zip(*(_some_draws(part, grid) for part in self.parts))
        others = [self._joint(list(trains), masses, sobol, pairs) for trains in draws]
        return mean, np.sqrt(np.mean((others - mean) ** 2, axis=0))

    def train(self, grid: list[Floats]) -> Cores:
        """In the user's units, with the outputs as the last mode."""
        trains = [
            algebra.constant_train(list(map(len, grid))),
            *(p._train_on(grid) for p in self.parts),
        ]
        return [
            *side_by_side(trains),
            np.vstack([self._offset, self._unit * self.mixing])[:, :, None],
        ]


def _mixed(by_part: Iterator[tuple[Floats, Floats]], factors: Floats) -> tuple[Floats, Floats]:
    total: Any = 0.0
    noise: Any = 0.0
    for (draws, own), factor in zip(by_part, factors):
        total, noise = total + factor * draws, noise + factor**2 * own
    return total, noise


class _Mixed(TableModel):
    """One output that is a mixture of several components."""

    def __init__(self, outputs: Outputs, output: int) -> None:
        self.outputs = outputs
        self.factors = outputs.mixing[:, output]
        self.rest = outputs.rest[output]
        self._names, self._readers = outputs._names, outputs._readers
        self._offset, self._unit = outputs._offset[output], outputs._unit[output]

    def _domain(self, k: int) -> Domain:
        return self.outputs._domain(k)

    def _moments(self, points: Floats, with_variance: bool = False) -> tuple[Floats, Floats]:
        found = (part._moments(points, with_variance) for part in self.outputs.parts)
        mean, variance = _mixed(found, self.factors)
        return mean, variance + self.rest**2

    def _within_range(self, points: Floats) -> Floats:
        return self.outputs.parts[0]._within_range(points)

    def _train_on(self, grid: list[Floats]) -> Cores:
        *first, last = side_by_side([part._train_on(grid) for part in self.outputs.parts])
        return [*first, last @ self.factors[:, None]]

    def _draws(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        found = (part._draws(points, rng) for part in self.outputs.parts)
        return _mixed(((rng.permutation(draws), noise) for draws, noise in found), self.factors)
