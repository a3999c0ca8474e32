"""The largest entries of a train. Finding them is NP-hard, so large trains get a heuristic."""

from __future__ import annotations

import math

import numpy as np

from sktt._kernels.chain import evaluate
from sktt._tensor_train.algebra import (
    absorb,
    mirror,
    multiply_out,
    root_mean_square,
    triangular_factor,
)
from sktt._utils.memory import require_memory
from sktt._utils.typing import Cores, Floats, Ints

#: Trains with at most this many entries are searched in full.
EXHAUSTIVE = 2**22
_BEAM_WIDTH = 200
# How many standard deviations of the rest a prefix is credited with.
_OPTIMISM = 1.0, 3.0
_MOST_ROUNDS = 200


def top_positions(scores: Floats, count: int) -> Ints:
    """The positions of the highest scores, highest first."""
    chosen = (
        np.argpartition(-scores, count)[:count] if count < len(scores) else np.arange(len(scores))
    )
    return chosen[np.lexsort((chosen, -scores[chosen]))]


def _beam(cores: Cores, width: int, optimism: float) -> Ints:
    means: list[Floats] = [np.ones(1)]
    spreads: list[Floats] = [np.zeros((1, 1))]
    for core in cores[:0:-1]:
        values, root = core @ means[-1], math.sqrt(core.shape[1])
        means.append(values.mean(axis=1))
        stacked = np.hstack(
            [(core @ spreads[-1]).reshape(len(core), -1), values - means[-1][:, None]]
        )
        spreads.append(triangular_factor(stacked.T / root).T)
    rows: Floats = np.ones((1, 1))
    prefixes: Ints = np.zeros((1, 0), np.intp)
    for core, mean, spread in zip(cores, means[::-1], spreads[::-1]):
        rows = absorb(rows, core).reshape(-1, core.shape[2])
        deviations = rows @ spread
        unit = root_mean_square(deviations) or 1.0
        kept = top_positions(
            rows @ mean + optimism * unit * np.linalg.norm(deviations / unit, axis=1), width
        )
        rows = rows[kept]
        prefixes = np.column_stack([prefixes[kept // core.shape[1]], kept % core.shape[1]])
    return prefixes


def _best_neighbours(cores: Cores, indices: Ints, count: int) -> Ints:
    """The best entries that differ from one of `indices` in one mode."""
    lefts: list[Floats] = [np.ones((len(indices), 1))]
    for core, column in zip(cores[:-1], indices.T):
        lefts.append(np.einsum("ia,aib->ib", lefts[-1], core[:, column]))
    right: Floats = np.ones((len(indices), 1))
    values = []
    for core, column, left in zip(cores[::-1], indices.T[::-1], lefts[::-1]):
        values.append(np.einsum("ijb,ib->ij", absorb(left, core), right))
        values[-1][np.arange(len(indices)), column] = -np.inf
        right = np.einsum("aib,ib->ia", core[:, column], right)
    shape = [core.shape[1] for core in cores]
    rows, places = np.divmod(top_positions(np.hstack(values[::-1]).ravel(), count), sum(shape))
    modes = np.repeat(np.arange(len(shape)), shape)[places]
    neighbours = indices[rows]
    neighbours[np.arange(len(rows)), modes] = places - np.cumsum([0, *shape])[modes]
    return neighbours


def _best_of(cores: Cores, candidates: Ints, count: int) -> tuple[Ints, Floats]:
    distinct = np.unique(candidates, axis=0)
    values = evaluate(cores, np.ascontiguousarray(distinct, np.int32), 1)
    chosen = top_positions(values, count)
    return distinct[chosen], values[chosen]


def _exhaustive(cores: Cores, count: int) -> tuple[Ints, Floats]:
    shape = [core.shape[1] for core in cores]
    half = int(np.searchsorted(np.cumprod(shape), math.sqrt(math.prod(shape))))
    values = (multiply_out(cores[:half]) @ multiply_out(mirror(cores[half:])).T).ravel()
    rest = chosen = top_positions(values, count)
    indices = np.zeros((len(chosen), len(shape)), np.intp)
    # From the fastest mode to the slowest; the second table counts its modes from the end.
    for k in *range(half, len(shape)), *range(half - 1, -1, -1):
        rest, indices[:, k] = np.divmod(rest, shape[k])
    return indices, values[chosen]


def largest_entries(cores: Cores, count: int) -> tuple[Ints, Floats]:
    """Return indices (count, d) and values (count,), best first; fewer if the train has fewer."""
    shape = [core.shape[1] for core in cores]
    if math.prod(shape) <= EXHAUSTIVE:
        return _exhaustive(cores, count)
    width, pool = max(2 * count, min(_BEAM_WIDTH, 2**20 // max(shape))), max(count, 16)
    per_candidate = max(shape) * max(map(len, cores)) + sum(shape) + 8 * len(shape)
    require_memory(16 * width * per_candidate, f"A search for {count} entries", "Lower k.")
    found = [_beam(cores, width, each) for each in _OPTIMISM]
    found += [_beam(mirror(cores), width, each)[:, ::-1] for each in _OPTIMISM]
    indices, values = _best_of(cores, np.vstack(found), pool)
    for _ in range(_MOST_ROUNDS):
        before = values
        candidates = np.vstack([indices, _best_neighbours(cores, indices, 8 * pool)])
        indices, values = _best_of(cores, candidates, pool)
        if np.array_equal(before[:count], values[:count]):
            break
    return indices[:count], values[:count]


top = top_positions  # SHIM
