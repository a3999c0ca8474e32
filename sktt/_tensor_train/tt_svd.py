"""Decompose a dense array into a train, and choose the ranks that a given accuracy needs.

The TT-SVD splits off one core after another, each by a truncated singular value decomposition. The
errors that the d - 1 truncations make are orthogonal to each other, so their squares add up. The
relative error of the train therefore stays below `tol` if each truncation drops at most the
fraction ``tol**2 / (d - 1)`` of the squared norm. The same holds for rounding a train.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sktt._input.parameters import check_number, check_ranks
from sktt._tensor_train import algebra
from sktt._utils.typing import Cores, Floats


class TruncationLimits:
    """The user's limits on a train with d modes: the largest `rank` and the relative error `tol`.

    `rank` is one number for all bonds, one for each, or None. Where the two limits conflict, the
    rank wins.
    """

    def __init__(self, d: int, rank: int | Sequence[int] | None, tol: float) -> None:
        #: The largest rank of each of the d - 1 bonds, or None if there is no limit.
        self.max_ranks = None if rank is None else check_ranks(rank, d)
        # From sqrt(d - 1) on, a tolerance lets each bond drop everything and so gives rank 1. The
        # cap of d therefore changes no result, and keeps the square from overflowing.
        tol = min(check_number("tol", tol, 0), d)
        n_bonds = max(d - 1, 1)
        #: The fraction of the squared norm that each bond may drop.
        self.droppable_fraction = tol**2 / n_bonds

    def choose_rank(self, bond: int, singular_values: Floats) -> int:
        """Return how many of a bond's singular values to keep. They are sorted, largest first."""
        largest = singular_values[0]
        if largest == 0:
            return 1
        # Entry j is what dropping the j + 1 smallest would lose, so the last entry is the whole.
        losses = np.cumsum((singular_values[::-1] / largest) ** 2)
        n_needed = int(np.count_nonzero(losses > self.droppable_fraction * losses[-1]))
        rank = max(1, n_needed)
        if self.max_ranks is None:
            return rank
        return min(rank, self.max_ranks[bond])


def tt_svd(array: Floats, choose_rank: algebra.RankRule) -> Cores:
    """Return the cores of a train that approximates a dense `array` with at least one axis."""
    cores = []
    left_rank = 1
    # What is still to be split up. It has the current bond and all later modes as its axes.
    remainder = array
    for bond, size in enumerate(array.shape[:-1]):
        u, singular_values, vt = algebra.svd(remainder.reshape(left_rank * size, -1))
        rank = choose_rank(bond, singular_values)
        cores.append(u[:, :rank].reshape(left_rank, size, rank))
        remainder = singular_values[:rank, None] * vt[:rank]
        left_rank = rank
    cores.append(remainder.reshape(left_rank, array.shape[-1], 1))
    return cores
