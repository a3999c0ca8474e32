"""Choosing the rank, the length and the mode orders of the chains, within a budget of time.

The budget is compared with a cost that is computed from sizes and never read from the clock, so
that a fit is reproducible.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sktt._bayesian.gibbs import chain_ranks
from sktt._bayesian.level_prior import MAX_COUPLED_LEVELS
from sktt._kernels.dispatch import row_width
from sktt._utils.memory import require_memory
from sktt._utils.typing import Ints

#: The most draws that a model keeps over all its chains. A prediction evaluates every one of them.
MAX_DRAWS = 360
#: The most memory that these draws may take, which is also most of the size of a saved model.
MAX_BYTES_OF_DRAWS = 64 * 2**20

#: The ranks that are tried, from the first to the last, if the user gives none. The prior keeps a
#: high rank from overfitting, so the highest affordable one is taken.
_AUTOMATIC_RANKS = (16, 12, 8)
#: The rank for when none of those is affordable.
_FALLBACK_RANK = 4
#: A rank is affordable if the budget pays for this many sweeps of every chain.
_ENOUGH_SWEEPS = 40
#: An automatic length is at least this, whatever the budget, because a chain needs a burn-in.
_MIN_SWEEPS = 24
#: An automatic length is at most this. More chains do more for the average than longer ones do.
_MAX_SWEEPS = 200
#: With n samples, the least automatic length rises to n over this, but not past `_ENOUGH_SWEEPS`.
_SAMPLES_PER_SWEEP = 5

# The budget is in the nanoseconds of `sweep_cost`. It rises steeply with the first samples, so that
# a small table is fitted quickly, and gently from about 1,300 samples on.
_BASE_BUDGET = 2.6e9
_BUDGET_PER_FIRST_SAMPLE = 2.2e6
_BUDGET_PER_FURTHER_SAMPLE = 2.2e5
#: The budget is meant for this many chains, and scales with their number. So a user who asks for
#: more chains does not get shorter ones.
_CHAINS_OF_BUDGET = 16

#: Sweeps that cost less than this spend so much of their time in Python that threads would only
#: wait for the interpreter's lock.
_MIN_SWEEP_COST_FOR_THREADS = 2e5


@dataclass(frozen=True)
class ChainPlan:
    """How the chains of one fit are to be run."""

    #: One mode order for each chain: its core k stands for column ``order[k]``.
    orders: list[Ints]
    #: The highest rank of any bond.
    rank: int
    #: The length of each chain, including its burn-in.
    n_sweeps: int
    #: The most draws that each chain keeps.
    n_draws: int
    #: Whether running the chains on several threads would save time.
    is_worth_threads: bool

    @property
    def n_chains(self) -> int:
        return len(self.orders)


def plan_chains(
    shape: list[int],
    n_samples: int,
    n_chains: int,
    rank: int | None,
    n_sweeps: int | None,
    rng: np.random.Generator,
) -> ChainPlan:
    """Plan the chains for a table whose columns have the numbers of levels in `shape`.

    A `rank` or `n_sweeps` of None is chosen here. The budget grows with the samples, and is spent
    on the rank first and then on longer chains. The first chain keeps the columns in their order,
    and `rng` shuffles them for the others. Raise MemoryError if even one chain would not fit.
    """
    n_modes = len(shape)
    orders: list[Ints] = [np.arange(n_modes)]
    orders += [rng.permutation(n_modes) for _ in range(n_chains - 1)]
    chain_shapes = [[shape[k] for k in order] for order in orders]
    budget = min(
        _BUDGET_PER_FIRST_SAMPLE * n_samples,
        _BASE_BUDGET + _BUDGET_PER_FURTHER_SAMPLE * n_samples,
    )

    if rank is None:
        rank = _highest_affordable_rank(chain_shapes, n_samples, budget)
    largest_bond = max(max(chain_ranks(chain_shape, rank)) for chain_shape in chain_shapes)
    working_memory = _working_memory(shape, largest_bond, n_samples)
    require_memory(working_memory, f"A chain of rank {rank}", "Lower rank.")

    if n_sweeps is None:
        # Many samples narrow the posterior, so what they add to the budget buys rank, not length.
        affordable = _affordable_sweeps(chain_shapes, rank, n_samples, min(budget, _BASE_BUDGET))
        min_sweeps = max(_MIN_SWEEPS, min(n_samples // _SAMPLES_PER_SWEEP, _ENOUGH_SWEEPS))
        n_sweeps = int(np.clip(affordable, min_sweeps, _MAX_SWEEPS))

    return ChainPlan(
        orders,
        rank,
        n_sweeps,
        n_draws=_draws_per_chain(shape, largest_bond, n_chains),
        is_worth_threads=sweep_cost(shape, rank, n_samples) > _MIN_SWEEP_COST_FOR_THREADS,
    )


def sweep_cost(shape: list[int], rank: int, n_samples: int) -> float:
    """Estimate the time of one sweep of one chain, in nanoseconds.

    `shape` has the number of levels of each core, in the chain's order. The numbers below are the
    approximate times of the compiled sampler for one item of each kind of work.
    """
    bonds = chain_ranks(shape, rank)
    entries_per_slice = np.multiply(bonds[1:], bonds[:-1])
    n_levels = np.array(shape, float)
    n_coupled_levels = np.minimum(n_levels, MAX_COUPLED_LEVELS)

    # Each of these has one cost for each core.
    visiting_samples = n_samples * (20 + 0.33 * entries_per_slice)
    drawing_slices = n_levels * (1000 + entries_per_slice * (25 + 0.3 * n_coupled_levels))
    drawing_coupling = 0.5 * n_coupled_levels**3
    # The compiled sampler rotates the bases of a core's two bonds, so that the entries of a slice
    # are nearly independent and can be drawn one by one.
    rotating_bases = 300 * entries_per_slice

    per_core = visiting_samples + (drawing_slices + drawing_coupling) + rotating_bases
    in_python = 6e4
    return float(np.sum(per_core) + in_python)


def _affordable_sweeps(
    chain_shapes: list[list[int]], rank: int, n_samples: int, budget: float
) -> float:
    """Return how many sweeps every chain can make within a `budget` for `_CHAINS_OF_BUDGET`."""
    scaled_budget = budget * len(chain_shapes) / _CHAINS_OF_BUDGET
    cost_of_all_chains = sum(sweep_cost(shape, rank, n_samples) for shape in chain_shapes)
    return scaled_budget / cost_of_all_chains


def _highest_affordable_rank(chain_shapes: list[list[int]], n_samples: int, budget: float) -> int:
    for rank in _AUTOMATIC_RANKS:
        if _affordable_sweeps(chain_shapes, rank, n_samples, budget) >= _ENOUGH_SWEEPS:
            return rank
    return _FALLBACK_RANK


def _working_memory(shape: list[int], largest_bond: int, n_samples: int) -> int:
    """Estimate the bytes that one chain needs while it runs."""
    # Each sample has a left and a right product at each core, and a few more rows of scratch.
    rows_per_sample = 2 * len(shape) + 5
    bytes_per_row = 8 * row_width(largest_bond)
    # The cores are held several times over: as the state, as random numbers and as snapshots.
    bytes_of_cores = 64 * sum(shape) * largest_bond**2
    return bytes_per_row * n_samples * rows_per_sample + bytes_of_cores


def _draws_per_chain(shape: list[int], largest_bond: int, n_chains: int) -> int:
    """Return how many draws each chain may keep within the limits on a model, but at least one."""
    n_slices = sum(shape) + len(shape)  # Each core has one more, for levels that were not seen.
    bytes_per_draw = 4 * n_slices * largest_bond**2  # Draws are kept in single precision.
    within_memory = MAX_BYTES_OF_DRAWS // (n_chains * bytes_per_draw)
    return max(1, min(MAX_DRAWS // n_chains, within_memory))
