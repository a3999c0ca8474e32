"""Find the mode of an array whose levels are sensors, each with a unit and an offset of its own.

Each sensor is then scaled by itself (see `units`), so that one in large units does not drown the
others. That would harm a mode whose levels share a unit, such as the latitudes of a map or the days
of a series. So those are ruled out first, and the likeliest of the other modes is taken.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sktt._array_filling.modes import (
    MAX_ENTRIES_EXAMINED,
    MIN_ENTRIES_FOR_VARIANCE,
    level_means_and_stds,
)
from sktt._utils.typing import Floats

# A mode needs this many levels to show that they pass smoothly into each other, as in a field.
_MIN_LEVELS_OF_FIELD = 10
# Along a field, no level's mean and standard deviation leave those of its neighbours by this many
# standard deviations. A larger jump is taken for a change of unit.
_MAX_JUMP_IN_FIELD = 0.5
# The levels of a mode continue each other in time if the jump from the end of each to the start of
# the next is below this fraction of the jump between their other ends.
_MAX_JUMP_AT_SEAM = 0.5
# A matrix with this many rows per column is taken for a table, which has a unit in each column.
_MIN_ROWS_PER_COLUMN = 4
# In any other array without time, levels have their own units only if the standard deviation of one
# differs by this factor from what is typical. Smaller differences may well be part of the signal.
_MIN_RATIO_OF_UNITS = 30


class _SensorEvidence(NamedTuple):
    """What speaks for a mode being that of the sensors. Tuples compare by the first field first."""

    #: Whether its levels are unordered, and plainly in different units too.
    is_unordered_and_mixed: bool
    is_unordered: bool
    #: The mean over its levels of `_log_std_ratios`, which is large if they differ much.
    mean_log_ratio: float
    mode: int


def find_sensor_mode(
    values: Floats, spacings: list[Floats], ordered_modes: list[int], time_mode: int | None
) -> int | None:
    """Return the mode whose levels may each have a unit and an offset, or None if there is none."""
    if values.ndim == 1:
        return None
    n_known = np.sum(~np.isnan(values))
    evidence = []
    for mode, n_levels in enumerate(values.shape):
        # 1. Rule out modes whose levels share a unit, or have too few entries to show their own.
        is_ordered = mode in ordered_modes
        if mode == time_mode or n_levels == 1 or n_known < MIN_ENTRIES_FOR_VARIANCE * n_levels:
            continue
        if time_mode is not None and values.ndim > 2 and _continues_time(values, mode, time_mode):
            continue
        if is_ordered and _is_mode_of_field(values, mode, spacings[mode]):
            continue
        log_ratios = _log_std_ratios(values, mode)
        if len(log_ratios) == 0:
            continue

        # 2. Series over time and the columns of a table are sensors. Other levels must prove it.
        # With this mode as its columns, a matrix has size / n_levels**2 rows per column.
        is_table = values.ndim == 2 and values.size >= _MIN_ROWS_PER_COLUMN * n_levels**2
        is_mixed = _has_mixed_units(log_ratios)
        if time_mode is not None or is_table or is_mixed:
            is_unordered = not is_ordered
            evidence.append(
                _SensorEvidence(is_unordered and is_mixed, is_unordered, log_ratios.mean(), mode)
            )
    if not evidence:
        return None
    return max(evidence).mode


def _continues_time(values: Floats, mode: int, time_mode: int) -> bool:
    """Return whether each level of `mode` begins where the one before has ended, as days do."""
    by_time_and_level = np.moveaxis(values, (time_mode, mode), (0, 1))
    # The entries at the first and at the last time, each of shape (n_levels, n_series).
    starts, ends = by_time_and_level[[0, -1]].reshape(2, values.shape[mode], -1)
    _, stds = level_means_and_stds(starts, mode=1)
    varies = stds > 0

    # With days, a seam is from midnight to just after it, and the far ends are two days apart.
    at_seams = np.abs(starts[1:] - ends[:-1])[:, varies] / stds[varies]
    at_far_ends = np.abs(ends[1:] - starts[:-1])[:, varies] / stds[varies]
    has_both = ~np.isnan(at_seams + at_far_ends)
    return bool(at_seams.sum(where=has_both) < _MAX_JUMP_AT_SEAM * at_far_ends.sum(where=has_both))


def _is_mode_of_field(values: Floats, mode: int, spacing: Floats) -> bool:
    """Return whether the levels of an ordered mode are many, and pass smoothly into each other."""
    if len(spacing) < _MIN_LEVELS_OF_FIELD:
        return False
    return _largest_jump(values, mode, spacing) < _MAX_JUMP_IN_FIELD


def _largest_jump(values: Floats, mode: int, spacing: Floats) -> float:
    """Return the most that a level departs from the average of its two neighbours.

    The departure combines that of the mean and that of the standard deviation. Its unit is the
    smaller of the two standard deviations.
    """
    levels = np.moveaxis(values, mode, 0).reshape(len(spacing), -1)
    stride = 1 + levels.size // MAX_ENTRIES_EXAMINED
    levels = levels[np.argsort(spacing), ::stride]
    inner = levels[1:-1]
    neighbours = (levels[2:] + levels[:-2]) / 2

    # Both are measured where all three levels are known, or different holes would look like a jump.
    is_compared = ~np.isnan(inner + neighbours)
    is_compared &= is_compared.sum(axis=1, keepdims=True) >= MIN_ENTRIES_FOR_VARIANCE
    means, stds = level_means_and_stds(np.where(is_compared, inner, np.nan), mode=0)
    neighbour_means, neighbour_stds = level_means_and_stds(
        np.where(is_compared, neighbours, np.nan), mode=0
    )

    jumps = np.hypot(means - neighbour_means, stds - neighbour_stds)
    units = np.minimum(stds, neighbour_stds)
    return float(np.max(jumps[units > 0] / units[units > 0], initial=0))


def _log_std_ratios(values: Floats, mode: int) -> Floats:
    """Return the log of the pooled standard deviation over its own, for each level that varies.

    The pooled one is that of all these levels about one common mean. So a level has a large ratio
    if its unit is small, or if the offsets of the levels are far apart.
    """
    means, stds = level_means_and_stds(values, mode)
    means = means[stds > 0]
    stds = stds[stds > 0]
    if len(stds) == 0:
        return np.empty(0)
    # The pooled standard deviation is this norm over the root of the number of levels.
    norm = np.hypot.reduce(np.append(stds, means - means.mean()))
    return np.log(norm / stds) - np.log(len(means)) / 2


def _has_mixed_units(log_ratios: Floats) -> bool:
    """Return whether a level varies far less than all together, or far more than a typical one."""
    smallest_below_pooled = log_ratios.max()
    largest_above_typical = np.median(log_ratios) - log_ratios.min()
    return bool(max(smallest_below_pooled, largest_above_typical) > np.log(_MIN_RATIO_OF_UNITS))
