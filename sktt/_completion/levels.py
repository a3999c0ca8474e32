"""Unobserved levels: those that no training sample has, so that nothing determines their slices.

The parameter `unobserved` says what happens to them: they raise an error, or get a *stand-in*
slice and a warning. They come up in two places. A level within the shape of the tensor gets its
stand-in at the end of the fit, in `Reduction.expand`. A level beyond that shape first appears in
`predict`, and gets its stand-in for that call only, from `with_stand_in_levels`.

So if `unobserved` is changed after a fit, it decides at once whether `predict` warns or raises, but
the levels within the shape keep the stand-ins that the fit gave them.
"""

from __future__ import annotations

import numpy as np

from sktt._input.indices import Indices
from sktt._input.names import column_label
from sktt._utils.typing import Cores, Floats, Ints
from sktt._utils.warnings import UnseenValueWarning, warn

# The most levels of one mode that a message lists. More would bury its advice.
_MAX_LEVELS_SHOWN = 5
# The most modes that a message lists, for the same reason.
_MAX_MODES_SHOWN = 3


def stand_in_slice(core: Floats, observed_levels: Ints | slice, unobserved: str) -> Floats:
    """Return the slice, of shape (left rank, 1, right rank), that an unobserved level gets.

    It is zero if `unobserved` is "zero", and otherwise the mean of the core's slices at the
    `observed_levels`.
    """
    mean_slice = core[:, observed_levels].mean(axis=1, keepdims=True)
    if unobserved == "zero":
        return 0.0 * mean_slice
    return mean_slice


def with_stand_in_levels(
    cores: Cores, order: Ints, slice_counts: list[Ints], query: Indices, unobserved: str
) -> tuple[Cores, Ints]:
    """Return cores and indices that can be evaluated, for a `query` beyond the fitted shape.

    Each mode in which the query goes beyond the shape gets one more level, with the stand-in
    slice, and all its indices that are too large are pointed at that level.

    Core k is that of mode ``order[k]``. `slice_counts` has the number of training samples at each
    level of each mode, in the order of X's columns. No argument is changed.
    """
    cores = list(cores)
    indices = query.values
    position_of_mode = np.argsort(order)
    for mode, largest_index in enumerate(query.largest):
        size = len(slice_counts[mode])
        if largest_index < size:
            continue
        position = position_of_mode[mode]
        observed_levels = np.flatnonzero(slice_counts[mode])
        stand_in = stand_in_slice(cores[position], observed_levels, unobserved)
        cores[position] = np.concatenate([cores[position], stand_in], axis=1)
        if indices is query.values:
            indices = indices.copy()  # They may be the user's own array.
        indices[:, mode] = np.minimum(indices[:, mode], size)
    return cores, indices


def unobserved_levels_in(query: Indices, slice_counts: list[Ints]) -> dict[str, Ints]:
    """Return the levels in `query` that had no training sample, under the label of their column.

    `slice_counts` has the number of training samples at each level of each mode.
    """
    levels = {}
    for mode, largest_index in enumerate(query.largest):
        counts = slice_counts[mode]
        size = len(counts)
        if largest_index < size and counts.all():
            continue
        column = query.values[:, mode]
        # One more flag at the end stands for all the levels beyond the fitted ones.
        is_level_unobserved = np.append(counts == 0, [True])
        is_row_unobserved = is_level_unobserved[np.minimum(column, size)]
        if is_row_unobserved.any():
            levels[column_label(query.names, mode)] = np.unique(column[is_row_unobserved])
    return levels


def report_unobserved(levels: dict[str, Ints], unobserved: str) -> None:
    """Warn of any unobserved `levels`, or raise a ValueError if `unobserved` is "error".

    `levels` has them under the label of their mode.
    """
    if not levels:
        return
    finding = f"Unobserved levels, with no training sample: {describe_levels(levels)}."
    if unobserved == "error":
        raise ValueError(f"{finding} Add samples there, or set unobserved='mean'.")
    stand_in = "zero" if unobserved == "zero" else "the mean of the observed slices"
    warn(f"{finding} They are predicted with {stand_in}. Add samples there.", UnseenValueWarning)


def describe_levels(levels: dict[str, Ints]) -> str:
    """List levels by the label of their mode, as in "3, 7 in column 0; 2 in column 'speed'"."""
    phrases = []
    for label, mode_levels in list(levels.items())[:_MAX_MODES_SHOWN]:
        shown = [str(level) for level in mode_levels[:_MAX_LEVELS_SHOWN]]
        if len(mode_levels) > _MAX_LEVELS_SHOWN:
            shown.append("...")
        phrases.append(f"{', '.join(shown)} in {label}")
    if len(levels) > _MAX_MODES_SHOWN:
        phrases.append("...")
    return "; ".join(phrases)
