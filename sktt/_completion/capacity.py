"""Whether a completion fits into the memory and the compiled kernels, checked before it starts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from sktt._completion.solvers.costs import working_memory
from sktt._input.indices import ENCODING_ADVICE
from sktt._input.names import column_label
from sktt._kernels.dispatch import MAX_RANK
from sktt._tensor_train.algebra import feasible_ranks
from sktt._utils.memory import require_memory, total_memory

# The bytes that are allowed for each entry of a core: room for four copies in double precision,
# since a train is copied as it is expanded, scaled and checked.
_BYTES_PER_CORE_ENTRY = 32
# The bytes that are allowed for each level besides its slice, for its count and its new number.
_BYTES_PER_LEVEL = 64


def require_room_for_train(
    shape: Sequence[int], ranks: Sequence[int], mode_names: list[Any] | None = None
) -> None:
    """Raise an error if the cores alone would not fit into memory.

    `ranks` are those of the d - 1 bonds, and count only as far as the `shape` allows them. The
    usual cause of the error is a column of large identifiers that is taken for indices, so the
    message names the longest mode.
    """
    all_ranks = [1, *feasible_ranks(shape, ranks), 1]
    n_bytes = 0
    for size, left_rank, right_rank in zip(shape, all_ranks, all_ranks[1:]):
        n_bytes += size * (_BYTES_PER_CORE_ENTRY * left_rank * right_rank + _BYTES_PER_LEVEL)
    longest_mode = shape.index(max(shape))
    label = column_label(mode_names, longest_mode)
    require_memory(
        n_bytes,
        f"A train of rank {max(all_ranks)} whose {label} has {shape[longest_mode]} levels",
        f"Lower the rank, or if those are labels: {ENCODING_ADVICE}",
    )


def supported_ranks(ranks: tuple[int, ...], *, may_lower: bool) -> tuple[int, ...]:
    """Cap `ranks` at the largest that the kernels take, or refuse them unless it `may_lower`."""
    if max(ranks, default=1) > MAX_RANK and not may_lower:
        raise ValueError(f"Ranks above {MAX_RANK} cannot be fitted, got {max(ranks)}. Lower rank.")
    return tuple(min(rank, MAX_RANK) for rank in ranks)


def affordable_ranks(
    shape: tuple[int, ...],
    ranks: tuple[int, ...],
    n_samples: int,
    n_concurrent_solves: int,
    *,
    may_lower: bool,
) -> tuple[int, ...]:
    """Cap `ranks` so that the solvers fit into memory, or refuse them unless it `may_lower`.

    `n_concurrent_solves` is the number of slices whose normal equations are factorised at the same
    time: one for each thread, or 0 for ADF.
    """

    def bytes_needed(bond_ranks: tuple[int, ...]) -> int:
        return working_memory(shape, bond_ranks, n_samples, n_concurrent_solves)

    cap = max(ranks, default=1)
    while may_lower and cap > 1 and bytes_needed(ranks) > total_memory():
        cap -= 1
        ranks = tuple(min(rank, cap) for rank in ranks)
    require_memory(bytes_needed(ranks), f"A fit of rank {cap}", "Lower rank, or use fewer samples.")
    return ranks
