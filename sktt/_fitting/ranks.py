"""Raise the ranks of a train by adding a small constant tensor.

A constant tensor is a train of rank 1, and the ranks of a sum are the sums of the ranks. So the sum
has one more direction at every bond, which the next sweeps can turn to where it is needed.
The paper that `stopping.py` cites raises ranks in this way, with a constant of norm 1. Here the
caller chooses its size, so that the result does not depend on the unit of the response.
"""

from __future__ import annotations

from collections.abc import Sequence

from sktt._tensor_train import algebra
from sktt._utils.typing import Cores


def raise_ranks(
    cores: Cores, target_ranks: Sequence[int], constant: float, ones: Cores | None = None
) -> Cores:
    """Return a train close to `cores`, whose ranks have moved towards `target_ranks`.

    A rank below its target rises by one, as far as the sizes of the modes allow. A rank above its
    target is truncated to it. If any rank rises, `constant` is added to every entry first.

    `ones` is the train of rank 1 that stands for the constant 1. By default its cores are all ones.
    Pass another if `cores` holds the coefficients of basis functions and not a tensor's entries.
    """
    shape = algebra.mode_sizes(cores)
    old_ranks = algebra.inner_ranks(cores)
    wanted_ranks = [min(old + 1, target) for old, target in zip(old_ranks, target_ranks)]
    new_ranks = algebra.feasible_ranks(shape, wanted_ranks)
    if any(new > old for new, old in zip(new_ranks, old_ranks)):
        if ones is None:
            ones = algebra.constant_train(shape)
        cores = algebra.add(cores, algebra.scaled(ones, constant))
    # The sum has raised every rank, also those that were to stay.
    return algebra.with_ranks(cores, new_ranks)
