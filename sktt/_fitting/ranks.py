"""Raising the ranks of a train by adding a small constant, as the paper does."""

from __future__ import annotations

from collections.abc import Sequence

from sktt._tensor_train import algebra
from sktt._utils.typing import Cores


def raise_ranks(
    cores: Cores, ranks: Sequence[int], size: float, unit: Cores | None = None
) -> Cores:
    """Move each rank to `ranks`, or up by one if that is further, adding a constant of `size`.

    `unit` is the constant 1, where that is not all ones.
    """
    shape, present = [core.shape[1] for core in cores], algebra.inner_ranks(cores)
    ranks = algebra.feasible_ranks(shape, [min(a + 1, b) for a, b in zip(present, ranks)])
    if any(new > old for new, old in zip(ranks, present)):
        first, *rest = unit or algebra.constant_train(shape)
        cores = algebra.add(cores, [size * first, *rest])
    return algebra.with_ranks(cores, ranks)
