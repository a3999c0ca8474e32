"""Warnings about holes that the known entries say nothing of."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from sktt._array_filling.layout import ArrayLayout
from sktt._array_filling.modes import seen_levels
from sktt._completion.levels import describe_levels
from sktt._utils.typing import Flags, Ints
from sktt._utils.warnings import UnseenValueWarning, warn

_KEEP = "If they have no value, as land has no sea temperature, mark them with keep_missing."


def _warn_of_empty_levels(known: Flags, holes: Flags, time: int | None) -> bool:
    """A time without entries lies between others, which the error bars allow for."""
    modes = (k for k in range(known.ndim) if k != time)
    empty: dict[str, Ints] = {
        f"mode {k}": np.flatnonzero(seen_levels(holes, k) & ~seen_levels(known, k)) for k in modes
    }
    if empty := {mode: levels for mode, levels in empty.items() if len(levels)}:
        warn(
            f"Unobserved levels, with no known entry: {describe_levels(empty)}. The data cannot "
            f"determine them, so they are guessed from the other levels. {_KEEP} Otherwise measure "
            "some entries there.",
            UnseenValueWarning,
        )
    return bool(empty)


def _warn_of_empty_places(known: Flags, holes: Flags, ordered: list[int]) -> None:
    """Those of a map, along whose series nothing is known, where chance would not have it so."""
    for k, n in enumerate(known.shape):
        empty = holes.any(axis=k) & ~known.any(axis=k)
        by_chance = empty.size * (1 - known.mean()) ** n
        if len(set(ordered) - {k}) > 1 and empty.sum() > 2 * by_chance + 4 * np.sqrt(by_chance):
            warn(
                f"{empty.sum()} whole series along mode {k} are empty, the first at "
                f"{tuple(np.argwhere(empty)[0].tolist())} in the other modes. They are guessed "
                f"from the places around them. {_KEEP}",
                UnseenValueWarning,
            )
            return


def _warn_of_blocks(known: Flags) -> None:
    starts, modes = np.cumsum([0, *known.shape]), range(known.ndim)
    pairs = np.vstack(
        [np.argwhere(seen_levels(known, k, k + 1)) + starts[k : k + 2] for k in modes[:-1]]
    )
    graph = scipy.sparse.coo_array((np.ones(len(pairs), bool), pairs.T), (starts[-1],) * 2)
    n_empty = sum(np.sum(~seen_levels(known, k)) for k in modes)
    if (n_parts := connected_components(graph, directed=False)[0] - n_empty) > 1:
        warn(
            f"The known entries fall into {n_parts} blocks that share no level, so the data cannot "
            "determine the entries between them. Measure some that join the blocks.",
            UnseenValueWarning,
        )


def warn_if_undetermined(known: Flags, holes: Flags, layout: ArrayLayout) -> None:
    if known.ndim > 1:
        if not _warn_of_empty_levels(known, holes, layout.time):
            _warn_of_empty_places(known, holes, layout.ordered)
        _warn_of_blocks(known)
