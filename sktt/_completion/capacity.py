"""Whether a completion fits into memory and the kernels, judged before it starts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from sktt._completion.solvers.costs import working_memory
from sktt._input.indices import ENCODE
from sktt._input.names import column_label
from sktt._kernels.dispatch import MAX_RANK
from sktt._tensor_train.algebra import feasible_ranks
from sktt._utils.memory import require_memory, total_memory


def require_room_for_train(
    shape: Sequence[int], ranks: Sequence[int], names: list[Any] | None = None
) -> None:
    bonds = [1, *feasible_ranks(shape, ranks), 1]
    k = shape.index(max(shape))
    require_memory(
        sum(n * (32 * left * right + 64) for n, left, right in zip(shape, bonds, bonds[1:])),
        f"A train of rank {max(bonds)} whose {column_label(names, k)} has {shape[k]} levels",
        f"Lower the rank, or if those are labels: {ENCODE}",
    )


def supported_ranks(ranks: tuple[int, ...], may_lower: bool) -> tuple[int, ...]:
    if max(ranks, default=1) > MAX_RANK and not may_lower:
        raise ValueError(f"Ranks above {MAX_RANK} cannot be fitted, got {max(ranks)}. Lower rank.")
    return tuple(min(rank, MAX_RANK) for rank in ranks)


def affordable_ranks(
    shape: tuple[int, ...], ranks: tuple[int, ...], n_samples: int, n_solves: int, may_lower: bool
) -> tuple[int, ...]:
    """Refuse ranks that do not fit in memory, or if they are only a limit, lower them."""
    for limit in range(max(ranks, default=1), 0, -1):
        ranks = tuple(min(rank, limit) for rank in ranks)
        needed = working_memory(shape, ranks, n_samples, n_solves)
        if not may_lower or needed <= total_memory():
            break
    require_memory(needed, f"A fit of rank {limit}", "Lower rank, or use fewer samples.")
    return ranks
