"""The pattern of an array's gaps: entries to hold out in it, and those that it leaves open."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy import ndimage
from scipy.sparse.csgraph import connected_components

from sktt._completion.levels import describe_levels
from sktt._utils.typing import Flags, Ints
from sktt._utils.warnings import UnseenValueWarning, warn

_SHARE, _LARGEST_SHARE, _ENOUGH = 0.1, 0.2, 400
# Gaps run along a mode if neighbours there are both missing more often than chance has it, by this
# share of what is possible.
_RUNS = 0.4
_MOST_SHIFTS = 20


class HeldOut(NamedTuple):
    mask: Flags
    #: For each entry of the mask, the gap that it is part of.
    gaps: Ints


def _links(missing: Flags) -> Flags:
    """The structure that joins the entries of one gap."""
    links, chance = np.zeros((3,) * missing.ndim, bool), missing.mean()
    for k in range(missing.ndim):
        along = np.moveaxis(missing, k, 0)
        follows = np.count_nonzero(along[1:] & along[:-1]) / (np.count_nonzero(along[:-1]) or 1)
        line = tuple(slice(3) if mode == k else slice(1, 2) for mode in range(missing.ndim))
        links[line] = follows - chance > _RUNS * (1 - chance)
    return links


def hold_out(missing: Flags, rng: np.random.Generator) -> HeldOut:
    """Known entries under shifted copies of the real gaps, so that they are as hard to fill."""
    known, gaps = ~missing, np.zeros(missing.shape, np.intp)
    n_known = int(known.sum())
    wanted = int(np.clip(_ENOUGH, _SHARE * n_known, _LARGEST_SHARE * n_known))
    if missing.ndim <= 8 and (links := _links(missing)).sum() > 1:
        labels, count = ndimage.label(missing, links)
        for attempt in range(_MOST_SHIFTS):
            shifted = np.roll(labels, rng.integers(missing.shape), range(missing.ndim))
            shifted *= known & (gaps == 0)
            sizes = np.bincount(shifted.ravel(), minlength=count + 1)
            room = wanted - np.sum(gaps > 0)
            order = rng.permutation(np.flatnonzero(sizes[1:] <= wanted) + 1)
            chosen = np.isin(shifted, order[np.cumsum(sizes[order]) - sizes[order] / 2 <= room])
            gaps[chosen] = shifted[chosen] + attempt * count
            if np.sum(gaps > 0) > 0.8 * wanted:
                break
    if np.sum(gaps > 0) < wanted / 4:
        gaps[:] = 0
        gaps.flat[rng.choice(np.flatnonzero(known), wanted, replace=False)] = np.arange(wanted) + 1
    return HeldOut(gaps > 0, np.unique(gaps[gaps > 0], return_inverse=True)[1])


def warn_if_undetermined(known: Ints, shape: tuple[int, ...]) -> None:
    """`known` are the indices of the entries."""
    empty = {f"mode {k}": np.setdiff1d(np.arange(n), known[:, k]) for k, n in enumerate(shape)}
    empty = {mode: levels for mode, levels in empty.items() if len(levels) and len(shape) > 1}
    if empty:
        warn(
            f"Unobserved levels, with no known entry: {describe_levels(empty)}. The data cannot "
            "determine them, so they are guessed from the other levels. "
            "Measure some entries there.",
            UnseenValueWarning,
        )
    levels = known + np.cumsum([0, *shape[:-1]])
    pairs = levels[:, :-1].ravel(), levels[:, 1:].ravel()
    graph = scipy.sparse.coo_array((np.ones(len(pairs[0]), bool), pairs), (sum(shape),) * 2)
    n_parts = connected_components(graph, directed=False)[0] - sum(map(len, empty.values()))
    if n_parts > 1 and len(shape) > 1:
        warn(
            f"The known entries fall into {n_parts} blocks that share no level, so the data cannot "
            "determine the entries between them. Measure some that join the blocks.",
            UnseenValueWarning,
        )
