"""The kinds of an array's gaps, and known entries to hold out in their pattern."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from sktt._array_filling.layout import ArrayLayout
from sktt._utils.typing import Flags, Ints

# The share of the known entries that is held out, unless that is too few or more than are needed.
_SHARE, _LARGEST_SHARE, _FEWEST, _MOST = 0.1, 0.2, 400, 200_000
# Gaps run along a mode if neighbours there are both missing more often than chance has it, by this
# share of what is possible.
_RUNS = 0.4
# A gap that would take more of what is held out than one part in this many is cut into pieces.
_PIECES = 8
_MOST_ROUNDS = 20
# Where the kinds of gap end, in steps to the nearest known time, and along another ordered mode.
_TIME_STEPS, _OTHER_STEPS = (2, 5, 17), (5,)
_MOST_MODES = 4


class HeldOut(NamedTuple):
    mask: Flags
    #: For each entry of the mask, the gap that it is part of.
    gaps: Ints


def _steps_to_known(known: Flags, k: int) -> tuple[Ints, Ints]:
    """Along mode k, backwards and forwards; to just beyond the end if there is no known entry."""
    n = known.shape[k]
    places = np.arange(1, n + 1, dtype=np.int32).reshape(-1, *[1] * (known.ndim - k - 1))
    before, after = (
        places - np.maximum.accumulate(each * places, axis=k) for each in (known, np.flip(known, k))
    )
    return before, np.flip(after, k)


def distances(known: Flags, k: int, where: Flags) -> Ints:
    """From the entries `where` to the nearest known one along mode k, or else its length."""
    n = known.shape[k]
    places = np.arange(n, dtype=np.int32).reshape(-1, *[1] * (known.ndim - k - 1))
    places = np.broadcast_to(places, known.shape)[where]
    before, after = (each[where] for each in _steps_to_known(known, k))
    return np.minimum(np.where(before > places, n, before), np.where(after >= n - places, n, after))


def kinds_of(known: Flags, where: Flags, layout: ArrayLayout) -> Ints:
    """A number for each entry `where`, by how far the known ones are along each mode."""
    kinds = np.zeros(np.count_nonzero(where), np.int16)
    for k in range(known.ndim) if known.ndim <= _MOST_MODES else ():
        is_alone = np.broadcast_to(~known.any(axis=k, keepdims=True), known.shape)[where]
        ends = _TIME_STEPS if k == layout.time else _OTHER_STEPS if k in layout.ordered else ()
        last = len(ends) + 1
        kinds *= last + 1
        kinds += np.where(
            is_alone, last, np.digitize(distances(known, k, where), ends) if ends else 0
        )
    return kinds


def _labelled(holes: Flags, largest: int) -> Ints:
    """For each hole, its gap. Holes join where they run together more than chance has it."""
    chance, d = holes.mean(), holes.ndim
    if d > 2 * _MOST_MODES:
        return np.arange(np.count_nonzero(holes))
    links, long_links = np.zeros((2,) + (3,) * d, bool)
    long, extents = np.zeros(holes.shape, bool), []
    for k, n in enumerate(holes.shape):
        along, line = np.moveaxis(holes, k, 0), tuple(slice(3) if m == k else 1 for m in range(d))
        follows = np.count_nonzero(along[1:] & along[:-1]) / (np.count_nonzero(along[:-1]) or 1)
        links[line] |= follows - chance > _RUNS * (1 - chance)
        # Outages and empty slices are gaps even among scattered holes.
        runs = np.add(*_steps_to_known(~holes, k)) - 1
        long |= (is_long := runs > np.log(holes.size) / -np.log(chance))
        long_links[line] |= is_long.any()
        if d > 1 and (is_empty := along.reshape(n, -1).all(axis=1)).any():
            long |= is_empty.reshape(-1, *[1] * (d - k - 1))
            long_links |= ndimage.generate_binary_structure(d, 1)
        extents.append(runs.mean(where=holes) / n)
    labels, count = ndimage.label(holes & ~long, links)
    labels[long] = count + ndimage.label(long, long_links)[0][long]
    gaps, places = labels[holes].astype(np.int64), np.flatnonzero(holes)
    sizes = np.bincount(gaps)
    if len(large := np.flatnonzero(sizes[gaps] > largest)):
        k = int(np.argmin(extents))  # a cut across any other would make them easier
        width = max(1, largest * holes.shape[k] // sizes.max())
        pieces = gaps[large] * holes.size + np.unravel_index(places[large], holes.shape)[k] // width
        gaps[large] = len(sizes) + np.unique(pieces, return_inverse=True)[1]
    return gaps


def hold_out(known: Flags, holes: Flags, kinds: Ints, rng: np.random.Generator) -> HeldOut:
    """Known entries under shifted copies of the real gaps, so that they are as hard to fill.

    The `holes` have these `kinds`. Each gets room by the root of its share, so rare ones count.
    """
    n_known = int(known.sum())
    wanted = min(int(np.clip(_FEWEST, _SHARE * n_known, _LARGEST_SHARE * n_known)), _MOST)
    gaps = _labelled(holes, max(wanted // _PIECES, 1))
    places = np.flatnonzero(holes)[np.argsort(gaps, kind="stable")]
    sizes = np.bincount(gaps)
    starts, kind_of_gap = np.cumsum(sizes) - sizes, np.zeros(len(sizes), kinds.dtype)
    np.maximum.at(kind_of_gap, gaps, kinds)
    usable = np.flatnonzero((sizes > 0) & (sizes <= wanted))
    totals = np.bincount(kind_of_gap[usable], sizes[usable])
    chances = totals[kind_of_gap[usable]] ** -0.5
    chances /= chances.sum() or 1.0
    copies, n_copies, room = np.zeros(known.size, np.int32), 0, wanted
    for _ in range(_MOST_ROUNDS if len(usable) else 0):
        count = int(np.ceil(room / (chances @ sizes[usable]) / known.mean()))
        chosen = rng.choice(usable, count, p=chances)
        copy = np.repeat(np.arange(count), sizes[chosen])
        first = starts[chosen] - np.cumsum(sizes[chosen]) + sizes[chosen]
        indices = np.unravel_index(places[first[copy] + np.arange(len(copy))], known.shape)
        shifted = [at + rng.integers(n, size=count)[copy] for at, n in zip(indices, known.shape)]
        targets = np.ravel_multi_index(shifted, known.shape, "wrap")
        is_free = known.ravel()[targets] & (copies[targets] == 0)
        taken = np.bincount(copy, is_free, count)
        is_free &= (np.cumsum(taken) - taken / 2 <= room)[copy]
        copies[targets[is_free]] = n_copies + 1 + copy[is_free]
        n_copies, room = n_copies + count, wanted - int(np.count_nonzero(copies))
        if room < 0.1 * wanted:
            break
    if room > 0.75 * wanted:
        copies[:] = 0
        copies[rng.choice(np.flatnonzero(known), wanted, replace=False)] = np.arange(wanted) + 1
    mask = copies.reshape(known.shape) > 0
    return HeldOut(mask, np.unique(copies[copies > 0], return_inverse=True)[1])
