"""Two ways to group an array's holes: by how hard they are to fill, and by which belong together.

The *gap class* of a hole says how far the nearest known entry is along each mode. A straight line
is good next to a known entry and poor in the middle of a long outage, so each class gets its own
stacking weights and error bars.

A *gap* is a set of holes that went missing together, such as one outage of one sensor. `hold_out`
copies whole gaps, and the errors within a copy count as one observation, as they go together.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from sktt._array_filling.layout import ArrayLayout
from sktt._array_filling.modes import other_modes
from sktt._utils.typing import Flags, Ints

# The distances to the nearest known time at which a new class begins. So the classes are 1, 2 to 4,
# 5 to 16, and more. Finer ones would each have fewer gaps to learn from.
_TIME_CLASS_EDGES = (2, 5, 17)
# The same along any other ordered mode.
_OTHER_CLASS_EDGES = (5,)
# In an array with more modes, all holes are of one class, since each mode multiplies their number.
_MAX_MODES_FOR_CLASSES = 4
# In an array with more modes, each hole is a gap by itself. Joining holes looks at 3**d neighbours.
_MAX_MODES_FOR_JOINING = 8
# Gaps run along a mode if a hole is followed by another there more often than chance has it, by
# this fraction of the way from chance to certainty.
_MIN_EXCESS_OF_RUNS = 0.4


def _level_numbers(shape: tuple[int, ...], mode: int) -> Ints:
    """Return 0, 1, 2, ... along `mode`, in a shape that broadcasts against `shape`."""
    later_modes = [1] * (len(shape) - mode - 1)
    return np.arange(shape[mode], dtype=np.int32).reshape(-1, *later_modes)


def _steps_back_to_known(known: Flags, mode: int) -> Ints:
    """Return for every entry how many steps back along `mode` the last known entry lies.

    That is 0 for a known entry. If there is none, the steps lead to just before the first level.
    """
    counted_from_one = _level_numbers(known.shape, mode) + 1
    last_known = np.maximum.accumulate(known * counted_from_one, axis=mode)
    return counted_from_one - last_known


def _steps_on_to_known(known: Flags, mode: int) -> Ints:
    """Do `_steps_back_to_known` in the other direction."""
    return np.flip(_steps_back_to_known(np.flip(known, mode), mode), mode)


def distances_to_known(known: Flags, mode: int, where: Flags) -> Ints:
    """Return the steps along `mode` to the nearest known entry, at the entries `where`.

    In a line without any known entry, the distance is the length of the line.
    """
    n_levels = known.shape[mode]
    levels = np.broadcast_to(_level_numbers(known.shape, mode), known.shape)[where]
    back = _steps_back_to_known(known, mode)[where]
    on = _steps_on_to_known(known, mode)[where]
    # Steps that lead out of the array have found nothing.
    back = np.where(back > levels, n_levels, back)
    on = np.where(on >= n_levels - levels, n_levels, on)
    return np.minimum(back, on)


def gap_classes(known: Flags, where: Flags, layout: ArrayLayout) -> Ints:
    """Return the gap class at the entries `where`, as numbers from 0 of which not all need occur.

    The number has one digit for each mode, each in a base of its own. The digit says in which range
    the distance to the nearest known entry lies, and is highest if the whole line is empty. Along
    an unordered mode, distance means nothing, and the digit only says whether the line is empty.
    """
    classes = np.zeros(np.count_nonzero(where), np.int16)
    if known.ndim > _MAX_MODES_FOR_CLASSES:
        return classes
    for mode in range(known.ndim):
        edges = _class_edges(mode, layout)
        digits: Ints | int = 0
        if edges:
            digits = np.digitize(distances_to_known(known, mode, where), edges)
        is_line_empty = np.broadcast_to(~known.any(axis=mode, keepdims=True), known.shape)[where]
        digit_of_empty_line = len(edges) + 1
        classes *= digit_of_empty_line + 1
        classes += np.where(is_line_empty, digit_of_empty_line, digits)
    return classes


def _class_edges(mode: int, layout: ArrayLayout) -> tuple[int, ...]:
    if mode == layout.time_mode:
        return _TIME_CLASS_EDGES
    if mode in layout.ordered_modes:
        return _OTHER_CLASS_EDGES
    return ()


def label_gaps(holes: Flags, max_size: int) -> Ints:
    """Return the number of the gap that each hole belongs to. Not all numbers need occur.

    Holes that merely happen to be neighbours are not joined: if half of all entries were missing at
    random, most holes would touch. A gap of more than `max_size` holes is cut into pieces of about
    that size.
    """
    if holes.ndim > _MAX_MODES_FOR_JOINING:
        return np.arange(np.count_nonzero(holes))

    # 1. Outages and empty slices are gaps even among scattered holes.
    is_outage, outage_links, mean_extents = _find_outages(holes)

    # 2. Other holes join only along the modes in which holes tend to run together.
    run_modes = [mode for mode in range(holes.ndim) if _holes_run_along(holes, mode)]
    labels, n_labels = ndimage.label(holes & ~is_outage, _links_along(run_modes, holes.ndim))
    outage_labels, _ = ndimage.label(is_outage, outage_links)
    labels[is_outage] = n_labels + outage_labels[is_outage]
    gaps = labels[holes].astype(np.int64)

    # 3. Divide the levels of the mode of which the gaps span the smallest fraction. So an outage of
    # many sensors is split by sensors. Split in time, its copies would be shorter and easier.
    _cut_large_gaps(gaps, holes, max_size, mode=int(np.argmin(mean_extents)))
    return gaps


def _links_along(modes: list[int], n_modes: int) -> Flags:
    """Return the structure with which `ndimage.label` joins direct neighbours along the `modes`."""
    links = np.zeros((3,) * n_modes, bool)
    for mode in modes:
        line_through_centre: list[int | slice] = [1] * n_modes
        line_through_centre[mode] = slice(None)
        links[tuple(line_through_centre)] = True
    return links


def _holes_run_along(holes: Flags, mode: int) -> bool:
    """Return whether a hole makes it clearly likelier that the next entry along `mode` is one."""
    by_level = np.moveaxis(holes, mode, 0)
    n_with_next_entry = np.count_nonzero(by_level[:-1])
    n_followed_by_hole = np.count_nonzero(by_level[:-1] & by_level[1:])
    fraction_followed = n_followed_by_hole / max(int(n_with_next_entry), 1)
    chance = holes.mean()
    return bool(fraction_followed - chance > _MIN_EXCESS_OF_RUNS * (1 - chance))


def _find_outages(holes: Flags) -> tuple[Flags, Flags, list[float]]:
    """Find the holes that lie in an empty slice, or in a run that is too long to be chance.

    Returns
    -------
    is_outage : ndarray of bool, of the array's shape
        Where these holes are.
    links : ndarray of bool, of shape (3,) * d
        The structure that joins them: along the modes that have long runs, and along all modes if
        a slice is empty.
    mean_extents : list of d floats
        For each mode, the length of the run that a hole lies in, as a fraction of the mode's size
        and on average over all holes.
    """
    # Independent holes of probability p make a run of n about `size * p**n` times, which is once
    # for this n.
    longest_by_chance = np.log(holes.size) / -np.log(holes.mean())
    is_outage = np.zeros(holes.shape, bool)
    linked_modes: set[int] = set()
    mean_extents = []
    for mode, n_levels in enumerate(holes.shape):
        run_lengths = _steps_back_to_known(~holes, mode) + _steps_on_to_known(~holes, mode) - 1
        mean_extents.append(run_lengths.mean(where=holes) / n_levels)
        is_in_long_run = run_lengths > longest_by_chance
        if is_in_long_run.any():
            is_outage |= is_in_long_run
            linked_modes.add(mode)

        # The slices of a single series are its entries, so an empty one is nothing special.
        is_slice_empty = holes.all(axis=other_modes(holes.ndim, mode), keepdims=True)
        if holes.ndim > 1 and is_slice_empty.any():
            is_outage |= is_slice_empty
            linked_modes.update(range(holes.ndim))
    return is_outage, _links_along(sorted(linked_modes), holes.ndim), mean_extents


def _cut_large_gaps(gaps: Ints, holes: Flags, max_size: int, mode: int) -> None:
    """Cut the gaps above `max_size` into slabs across `mode`, and renumber `gaps` in place."""
    sizes = np.bincount(gaps)
    in_large_gap = np.flatnonzero(sizes[gaps] > max_size)
    if len(in_large_gap) == 0:
        return
    # If the largest gap is spread evenly over the mode, a slab of this width has max_size holes.
    slab_width = max(1, max_size * holes.shape[mode] // sizes.max())
    levels = np.unravel_index(np.flatnonzero(holes)[in_large_gap], holes.shape)[mode]
    gap_and_slab = gaps[in_large_gap] * holes.size + levels // slab_width
    _, pieces = np.unique(gap_and_slab, return_inverse=True)
    gaps[in_large_gap] = len(sizes) + pieces
