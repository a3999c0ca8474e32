"""From a blend to a train, whose cores hold coefficients of basis functions.

A candidate's latent mean is a sum of products: a train with diagonal cores. From left to
right, each core is projected onto the directions that matter at some sampled right parts.
Undoing the warp of the response works alike, but needs sampled left parts too.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from itertools import starmap

import numpy as np
import scipy.linalg

from sktt._gaussian_process.ensemble import EnsembleMember, ProcessEnsemble
from sktt._gaussian_process.product_process import ProductProcess
from sktt._tensor_train import algebra
from sktt._tensor_train.coefficients import (
    combined,
    constant,
    contract,
    left_products,
    n_needed,
    right_products,
    trimmed,
)
from sktt._utils.typing import Cores, Floats, Ints

HIGHEST_RANK = 64
# Sampled right parts to begin with, per rank that is found, and left parts for each of them.
_FIRST_SAMPLES, _OVERSAMPLING, _LEFT_PER_RIGHT = 48, 2.5, 4
_STRAIGHT, _PROBES = 1e-8, 1000
# A draw of the error needs only the right covariance, which a few products of low rank have.
_ERROR_PRODUCTS, _ERROR_RANK = 32, 8


@dataclass(frozen=True)
class QuadratureBasis:
    """Functions of one column, the constant first, that are orthonormal under a quadrature rule."""

    points: Floats
    weights: Floats
    functions: Callable[[Floats], Floats]

    @property
    def projection(self) -> Floats:
        return self.functions(self.points) * self.weights[:, None]

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        shares = (rng.permutation(count) + rng.random(count)) / count
        return self.points[np.searchsorted(np.cumsum(self.weights)[:-1], shares)]

    def sample(self, seen: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Half as the samples lie, which may be a thin part of the space; half from the rule."""
        return self.functions(np.append(seen, self.draw(count - len(seen), rng)))


@lru_cache(maxsize=64)
def contrasts(n_levels: int) -> Floats:
    """Orthonormal functions of a level, a row for each; one not seen gets their mean."""
    levels = scipy.linalg.helmert(n_levels, full=True).T * np.sqrt(n_levels)
    return np.vstack([levels, np.eye(1, n_levels)])


def _directions(block: Floats, floor: float, most: int) -> Floats:
    """The leading left singular vectors of a block with a column per sampled right part."""
    vectors, values, _ = algebra.svd(block / np.sqrt(block.shape[1]))
    return vectors[:, : min(n_needed(values, floor), most)]


def _pruned(weights: Floats, factors: list[Floats], floor: float) -> tuple[Floats, list[Floats]]:
    """Without the terms, and the last functions of each column, that add up to under `floor`."""
    norms = [np.linalg.norm(each, axis=1) + 1e-300 for each in factors]
    sizes = np.abs(weights) * np.prod(norms, axis=0)
    order = np.argsort(sizes)
    # The samples may lie on a thin part of the space, where a narrow term counts for much more.
    kept = np.sort(order[min(np.sum(np.cumsum(sizes[order]) < floor / 10), len(order) - 1) :])
    shortened = []
    for each, norm in zip(factors, norms):
        tails = (sizes / norm)[kept] @ np.sqrt(np.cumsum(each[kept, ::-1] ** 2, axis=1))
        shortened.append(each[kept, : max(1, np.sum(tails > floor))])
    return weights[kept], shortened


def _sum_as_train(
    weights: Floats, factors: list[Floats], samples: list[Floats], floor: float, most: int
) -> Cores:
    """`factors` are the terms' coefficients (n_terms, size), `samples` the functions' values."""
    rights = [np.ones((len(weights), 1))]
    for each, values in zip(factors[:0:-1], samples[:0:-1]):
        rights.append(rights[-1] * (each @ values[:, : each.shape[1]].T))
    cores, left = [], weights[None]
    for each, right in zip(factors[:-1], rights[::-1]):
        block = np.vstack([(each.T * row) @ right for row in left])
        cores.append(_directions(block, floor, most).reshape(len(left), each.shape[1], -1))
        left = reduce(np.add, ((core.T @ each.T) * row for core, row in zip(cores[-1], left)))
    return [*cores, (left @ factors[-1])[:, :, None]]


def _mapped(
    parts: Sequence[tuple[Cores, Callable[[Floats], Floats]]],
    frames: list[QuadratureBasis],
    samples: list[Floats],
    floor: float,
) -> Cores:
    """The sum of some functions of trains."""
    n_left, n_right = len(samples[0]), len(samples[0]) // _LEFT_PER_RIGHT
    sides = []
    for cores, _ in parts:
        features = [each[:, : core.shape[1]] for each, core in zip(samples, cores)]
        few = [each[::_LEFT_PER_RIGHT][:n_right] for each in features]
        sides.append((left_products(features, cores), right_products(few, cores)))
    left: Floats = np.ones((n_left, 1))
    result = []
    for k, frame in enumerate(frames):
        is_inert, is_last = all(cores[k].shape[1] == 1 for cores, _ in parts), k == len(frames) - 1
        functions = np.ones((1, 1)) if is_inert else frame.functions(frame.points)
        values: Floats = np.zeros(())
        for (cores, function), (lefts, rights) in zip(parts, sides):
            on_nodes = functions[:, : cores[k].shape[1]] @ algebra.absorb(
                lefts[k][: n_left if k else 1], cores[k]
            )
            values = values + function(on_nodes @ rights[k + 1][: 1 if is_last else None].T)
        block = algebra.absorb(np.linalg.pinv(left[: n_left if k else 1], 1e-9), values)
        block = block if is_inert else frame.projection.T @ block
        if not is_last:
            block = _directions(block.reshape(-1, n_right), floor, HIGHEST_RANK).reshape(
                *block.shape[:2], -1
            )
        result.append(block)
        left = contract(left, samples[k][:, : block.shape[1]], block)
    return result


def _mapped_straight(cores: Cores, function: Callable[[Floats], Floats]) -> Cores:
    low, high = function(np.array([0.0, 1.0]))
    return combined(cores, constant([1] * len(cores)), (high - low, low))


def _coefficients(
    factors: list[Floats], frames: list[QuadratureBasis], order: Ints
) -> list[Floats]:
    return [factors[k] @ frames[k].projection for k in order]


def _samples(
    points: Floats, frames: list[QuadratureBasis], order: Ints, count: int
) -> list[Floats]:
    rng = np.random.default_rng(0)
    return [frames[k].sample(points[: count // 2, k], count, rng) for k in order]


def _share_of_values(member: EnsembleMember, share: float, latent: Floats) -> Floats:
    return share * member.to_values(latent)


def probe_points(frames: list[QuadratureBasis], count: int = _PROBES) -> Floats:
    """Points from the frames' own rules, which reach into the tails."""
    rng = np.random.default_rng(1)
    return np.column_stack([frame.draw(count, rng) for frame in frames])


def _misfit(
    blend: ProcessEnsemble, frames: list[QuadratureBasis], order: Ints, cores: Cores
) -> float:
    points = probe_points(frames)
    features = [frames[k].functions(points[:, k])[:, : c.shape[1]] for k, c in zip(order, cores)]
    return algebra.root_mean_square(left_products(features, cores)[-1][:, 0] - blend.mean(points))


def round_to_train(
    blend: ProcessEnsemble, frames: list[QuadratureBasis], order: Ints, tolerance: float
) -> Cores:
    """Core k is that of column ``order[k]``. The error is about `tolerance`, if ranks allow."""
    floor, count = tolerance / np.sqrt(2 * len(order)), _FIRST_SAMPLES
    products = (each.products([frame.points for frame in frames]) for each in blend.members)
    sums = [(weights, _coefficients(factors, frames, order)) for weights, factors in products]
    while True:
        samples, parts = _samples(blend.runs.points, frames, order, _LEFT_PER_RIGHT * count), []
        for member, share, (weights, factors) in zip(blend.members, blend.shares, sums):
            fine = floor / member.typical_slope / 2
            few = [each[::_LEFT_PER_RIGHT] for each in samples]
            latent = trimmed(
                _sum_as_train(*_pruned(weights, factors, fine), few, fine, HIGHEST_RANK), fine
            )
            parts.append((latent, partial(_share_of_values, member, share)))
        if all(abs(each.warp.strength) < _STRAIGHT for each in blend.members):
            cores = reduce(combined, starmap(_mapped_straight, parts))
        else:
            cores = _mapped(parts, [frames[k] for k in order], samples, floor / 2)
        rank = max(len(core) for train in (cores, *(each for each, _ in parts)) for core in train)
        if count < _OVERSAMPLING * rank:
            count = int(_OVERSAMPLING * (min(HIGHEST_RANK, 1.5 * rank)) + 1)
        elif rank >= HIGHEST_RANK and _misfit(blend, frames, order, cores) > 10 * tolerance:
            # What the ranks cannot hold is amplified from core to core, far beyond its own size.
            tolerance, floor, count = 5 * tolerance, 5 * floor, _FIRST_SAMPLES
        else:
            return trimmed(cores, floor)


def _effects_of_sum(weights: Floats, factors: list[Floats]) -> list[Floats]:
    """For each column, the coefficients of the mean over all others."""
    means = [each[:, 0] for each in factors]
    before = np.cumprod([weights, *means], axis=0)
    after = np.cumprod([np.ones_like(weights), *means[::-1]], axis=0)[::-1]
    return [before[k] * after[k + 1] @ each for k, each in enumerate(factors)]


def _effects_of_train(cores: Cores) -> list[Floats]:
    constants = [np.eye(1, core.shape[1]) for core in cores]
    before, after = left_products(constants, cores), right_products(constants, cores)
    return [algebra.absorb(before[k], core)[0] @ after[k + 1][0] for k, core in enumerate(cores)]


def _additive_train(effects: Sequence[Floats]) -> Cores:
    cores = [np.zeros((2, len(each), 2)) for each in effects]
    for core, each in zip(cores, effects):
        core[:, 0], core[0, 1:, 1] = np.eye(2), each[1:]
    cores[0][0, 0, 1] = effects[0][0]
    cores[0] = cores[0][:1]
    return [*cores[:-1], cores[-1][:, :, 1:]]


def error_train(
    process: ProductProcess, frames: list[QuadratureBasis], order: Ints, rng: np.random.Generator
) -> Cores:
    """A draw of the truth less the mean. Its main effects, behind most answers, are exact."""
    weights, factors = process.error_products(
        [each.points for each in frames], _ERROR_PRODUCTS, rng
    )
    weights = process.typical_slope * weights
    factors = _coefficients(factors, frames, order)
    samples = _samples(process.points, frames, order, _FIRST_SAMPLES)
    cores = _sum_as_train(weights, factors, samples, 0.0, _ERROR_RANK)
    missing = [a - b for a, b in zip(_effects_of_sum(weights, factors), _effects_of_train(cores))]
    return algebra.add(cores, _additive_train(missing))


Frame = QuadratureBasis  # SHIM
as_train = round_to_train  # SHIM
probes = probe_points  # SHIM
