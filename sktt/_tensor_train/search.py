"""Find the largest entries of a train.

That is NP-hard in general. So only a small train is searched in full, and a large one by a
heuristic in two steps:

1. *Beam search* builds indices one mode at a time, and keeps only the most promising *prefixes*,
   which are indices of the first few modes. It runs from both ends of the train.
2. *Coordinate ascent* then improves a pool of the best indices, by changing one mode at a time.

The heuristic may miss the largest entry, but the values that it returns are true entries.
"""

from __future__ import annotations

import math

import numpy as np

from sktt._kernels.evaluation import evaluate
from sktt._tensor_train.algebra import (
    absorb,
    largest_rank,
    mirror,
    mode_sizes,
    multiply_out,
    root_mean_square,
    triangular_factor,
)
from sktt._utils.memory import require_memory
from sktt._utils.typing import Cores, Floats, Ints

# A train with at most this many entries is searched in full. They take 32 MiB.
_MAX_EXHAUSTIVE_SIZE = 2**22

# The settings of the heuristic below are choices, and do not follow from an error bound.

# The number of prefixes that a beam keeps. A wider beam misses less, and costs in proportion.
_BEAM_WIDTH = 200
# With a long mode the beam is narrower, so that one step scores no more than this many extensions.
# Both limits give way if many entries are wanted: a beam always has room for twice their number.
_MAX_EXTENSIONS = 2**20
# A prefix is scored by the mean of the entries that begin with it, plus so many of their standard
# deviations. The best factor depends on the tensor, so one beam is cautious and one is bold.
_OPTIMISMS = (1.0, 3.0)
# Coordinate ascent keeps at least this many indices, since a neighbour of a runner-up may beat the
# best one. They compete for their places, so they may all gather around one local maximum.
_MIN_POOL_SIZE = 16
# For each place in the pool, a round looks at this many of the best neighbours. More than one is
# needed because many of them are in the pool already, or are found twice.
_NEIGHBOURS_PER_PLACE = 8
# The limit on the rounds of ascent. It only bounds the time, since a round without gain ends them.
_MAX_ROUNDS = 200


def largest_entries(cores: Cores, count: int) -> tuple[Ints, Floats]:
    """Return the indices (count, d) and values (count,) of the largest entries, largest first.

    Fewer come back if the train has fewer entries.
    """
    shape = mode_sizes(cores)
    if math.prod(shape) <= _MAX_EXHAUSTIVE_SIZE:
        return _search_exhaustively(cores, count)

    affordable_width = min(_BEAM_WIDTH, _MAX_EXTENSIONS // max(shape))
    width = max(2 * count, affordable_width)
    require_memory(_bytes_for_search(cores, width), f"A search for {count} entries", "Lower k.")

    starts = [_beam_search(cores, width, optimism) for optimism in _OPTIMISMS]
    for optimism in _OPTIMISMS:
        mirrored_indices = _beam_search(mirror(cores), width, optimism)
        starts.append(mirrored_indices[:, ::-1])
    return _coordinate_ascent(cores, np.vstack(starts), count)


def top_positions(scores: Floats, count: int) -> Ints:
    """Return the positions of the `count` highest of some scores, highest first.

    Among the positions returned, those with equal scores are in ascending order.
    """
    if count < len(scores):
        positions = np.argpartition(-scores, count)[:count]
    else:
        positions = np.arange(len(scores))
    return positions[np.lexsort((positions, -scores[positions]))]


def _search_exhaustively(cores: Cores, count: int) -> tuple[Ints, Floats]:
    """Compute all entries, and return the indices and values of the `count` largest.

    The train is cut where both parts have about equally many indices, and each is multiplied out
    from its own end. All entries are then one product of two small tables.
    """
    shape = mode_sizes(cores)
    cut = int(np.searchsorted(np.cumprod(shape), math.sqrt(math.prod(shape))))
    left_table = multiply_out(cores[:cut])
    right_table = multiply_out(mirror(cores[cut:]))
    values = (left_table @ right_table.T).ravel()
    positions = top_positions(values, count)

    # The right table is that of the mirrored cores, so `values` has those modes in reverse order.
    modes_slowest_first = [*range(cut), *reversed(range(cut, len(shape)))]
    indices = np.zeros((len(positions), len(shape)), np.intp)
    quotients = positions
    for mode in reversed(modes_slowest_first):
        quotients, indices[:, mode] = np.divmod(quotients, shape[mode])
    return indices, values[positions]


def _bytes_for_search(cores: Cores, width: int) -> int:
    """Estimate the memory that the heuristic needs with a beam of this width."""
    shape = mode_sizes(cores)
    # For each index in the beam or the pool, there are the left products of its extensions, the
    # values of all its neighbours, and the indices of the best of these.
    n_numbers = max(shape) * largest_rank(cores) + sum(shape) + _NEIGHBOURS_PER_PLACE * len(shape)
    bytes_per_number = 16  # A number takes 8, and most arrays have a temporary of their size.
    return bytes_per_number * width * n_numbers


def _beam_search(cores: Cores, width: int, optimism: float) -> Ints:
    """Return up to `width` promising indices, of shape (n, d), found from the first mode on.

    Each step extends every prefix by every level of the next mode. It keeps the extensions whose
    entries have the highest mean plus `optimism` standard deviations, over all later modes.
    """
    right_means, right_factors = _right_product_statistics(cores)
    prefixes: Ints = np.zeros((1, 0), np.intp)
    left_products: Floats = np.ones((1, 1))  # Each prefix has a row: the product of its slices.
    for core, right_mean, right_factor in zip(cores, right_means, right_factors):
        _, size, right_rank = core.shape
        # Row `p * size + i` belongs to prefix p extended by level i.
        left_products = absorb(left_products, core).reshape(-1, right_rank)

        # The standard deviations are the norms of these rows. They are taken in a common unit,
        # because the squares might overflow.
        fluctuations = left_products @ right_factor
        unit = root_mean_square(fluctuations)
        if unit == 0:
            unit = 1.0
        relative_stds = np.linalg.norm(fluctuations / unit, axis=1)
        scores = left_products @ right_mean + optimism * unit * relative_stds

        kept_rows = top_positions(scores, width)
        left_products = left_products[kept_rows]
        parents, levels = np.divmod(kept_rows, size)
        prefixes = np.column_stack([prefixes[parents], levels])
    return prefixes


def _right_product_statistics(cores: Cores) -> tuple[list[Floats], list[Floats]]:
    """Return the mean and the covariance of each core's right product, over all later indices.

    A mean has the shape (right rank,). A covariance is given as a factor F with as many rows, and
    is ``F @ F.T``. For a prefix with the left product p, the entries that begin with it then have
    the mean ``p @ mean`` and the standard deviation ``norm(p @ F)``. Unlike the factors in
    `moments`, F has the bond as its first axis, and has the mean taken out.
    """
    means: list[Floats] = [np.ones(1)]
    factors: list[Floats] = [np.zeros((1, 1))]
    for core in reversed(cores[1:]):
        left_rank, size, _ = core.shape
        mean_by_level = core @ means[-1]
        mean = mean_by_level.mean(axis=1)
        # The covariance is the mean of those within the levels, plus that between their means.
        within_levels = (core @ factors[-1]).reshape(left_rank, -1)
        between_levels = mean_by_level - mean[:, None]
        wide_factor = np.hstack([within_levels, between_levels])
        means.append(mean)
        factors.append(triangular_factor(wide_factor.T / math.sqrt(size)).T)
    return means[::-1], factors[::-1]


def _coordinate_ascent(cores: Cores, starts: Ints, count: int) -> tuple[Ints, Floats]:
    """Improve the indices `starts` (n, d), and return the best `count` with their values.

    Each round adds the best neighbours of a pool of indices, and keeps the best of them all as the
    next pool. It ends when a round leaves the best `count` values as they were, even if the rest of
    the pool is still improving.
    """
    pool_size = max(count, _MIN_POOL_SIZE)
    pool, values = _best_distinct(cores, starts, pool_size)
    for _ in range(_MAX_ROUNDS):
        previous_values = values
        neighbours = _best_neighbours(cores, pool, _NEIGHBOURS_PER_PLACE * pool_size)
        pool, values = _best_distinct(cores, np.vstack([pool, neighbours]), pool_size)
        if np.array_equal(previous_values[:count], values[:count]):
            break
    return pool[:count], values[:count]


def _best_distinct(cores: Cores, indices: Ints, count: int) -> tuple[Ints, Floats]:
    """Return the `count` distinct rows of `indices` with the largest entries, and these entries."""
    distinct_indices = np.unique(indices, axis=0)
    n_threads = 1
    values = evaluate(cores, np.ascontiguousarray(distinct_indices, np.int32), n_threads)
    best_rows = top_positions(values, count)
    return distinct_indices[best_rows], values[best_rows]


def _best_neighbours(cores: Cores, indices: Ints, count: int) -> Ints:
    """Return the `count` best indices that differ in one mode from a row of `indices` (n, d)."""
    shape = mode_sizes(cores)
    values = _neighbour_values(cores, indices)
    rows, columns = np.divmod(top_positions(values.ravel(), count), sum(shape))

    mode_of_column = np.repeat(np.arange(len(shape)), shape)
    first_column_of_mode = np.cumsum([0, *shape])
    modes = mode_of_column[columns]
    levels = columns - first_column_of_mode[modes]

    neighbours = indices[rows]
    neighbours[np.arange(len(rows)), modes] = levels
    return neighbours


def _neighbour_values(cores: Cores, indices: Ints) -> Floats:
    """Return the entries that are reached by changing one mode in a row of `indices` (n, d).

    The result has a row for each index, and a column for each level of the first mode, then of the
    second, and so on. An index is not its own neighbour, so its own levels have minus infinity.
    """
    # In the subscripts, p counts the indices, i the levels, and a and b the left and right ranks.
    n_indices = len(indices)
    left_products: list[Floats] = [np.ones((n_indices, 1))]
    for k, core in enumerate(cores[:-1]):
        own_slices = core[:, indices[:, k]]
        left_products.append(np.einsum("pa,apb->pb", left_products[-1], own_slices))

    values_by_mode = []
    right_products: Floats = np.ones((n_indices, 1))
    for k in reversed(range(len(cores))):
        own_levels = indices[:, k]
        values = np.einsum("pib,pb->pi", absorb(left_products[k], cores[k]), right_products)
        values[np.arange(n_indices), own_levels] = -np.inf
        values_by_mode.append(values)
        right_products = np.einsum("apb,pb->pa", cores[k][:, own_levels], right_products)
    return np.hstack(values_by_mode[::-1])
