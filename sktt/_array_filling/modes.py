"""Looking at an array one mode at a time: its lines, its levels, and whether their order counts."""

from __future__ import annotations

import numpy as np

from sktt._utils.typing import Flags, Floats, Ints

#: What a mode is like is judged from about this many entries at most, which bounds the time for it.
MAX_ENTRIES_EXAMINED = 10**6
#: Fewer entries, or pairs of entries, are too few to estimate a variance from.
MIN_ENTRIES_FOR_VARIANCE = 15
# A level is constant if its entries differ from their mean by less than this fraction of it. Such
# differences are the round-off of the mean.
_ROUND_OFF = 1e-14


def other_modes(n_modes: int, *modes: int) -> tuple[int, ...]:
    """Return all of ``range(n_modes)`` but the `modes`."""
    return tuple(mode for mode in range(n_modes) if mode not in modes)


def flagged_levels(flags: Flags, *modes: int) -> Flags:
    """Return which levels of a mode, or combinations of levels of several, have any flag set.

    The result has one axis for each of the `modes`.
    """
    return np.asarray(flags.any(axis=other_modes(flags.ndim, *modes)))


def to_indices(flat_positions: Ints, shape: tuple[int, ...]) -> Ints:
    """Turn positions in the flattened array into the indices that trains take, int32 (n, d)."""
    return np.column_stack(np.unravel_index(flat_positions, shape)).astype(np.int32)


def level_means_and_stds(values: Floats, mode: int) -> tuple[Floats, Floats]:
    """Return the mean and the standard deviation of the known entries at each level of `mode`.

    Both have the shape (n_levels,), and are 0 for a level without a known entry.
    """
    others = other_modes(values.ndim, mode)
    known = ~np.isnan(values)
    counts = np.maximum(known.sum(others, keepdims=True), 1)
    means = values.sum(others, where=known, keepdims=True) / counts

    # Each level is scaled to at most 1, so that the squares neither overflow nor underflow.
    departures = values - means
    largest = np.abs(departures).max(others, where=known, initial=0, keepdims=True)
    departures /= np.where(largest > 0, largest, 1)
    squares = np.square(departures, out=departures)
    stds = largest * np.sqrt(squares.sum(others, where=known, keepdims=True) / counts)

    varies = largest > _ROUND_OFF * np.abs(means)
    return means.ravel(), np.where(varies, stds, 0).ravel()


def standardised_lines(values: Floats, mode: int) -> Floats:
    """Return lines along `mode` as columns, each with a mean of 0 and a standard deviation of 1.

    The shape is (n_levels, n_lines), and missing entries stay NaN. Constant lines are left out, and
    of a large array only a random subset of the lines is taken.
    """
    lines = np.moveaxis(values, mode, 0).reshape(values.shape[mode], -1)
    n_levels, n_lines = lines.shape
    max_lines = max(MAX_ENTRIES_EXAMINED // n_levels, 1)
    if n_lines > max_lines:
        chosen = np.random.default_rng(0).choice(n_lines, max_lines, replace=False)
        lines = lines[:, chosen]
    means, stds = level_means_and_stds(lines, mode=1)
    varies = stds > 0
    return (lines - means)[:, varies] / stds[varies]


def mode_roughness(values: Floats, mode: int, spacing: Floats) -> float:
    """Return how much neighbours along `mode` differ, relative to any two entries of a line.

    It is a ratio of mean squared differences: near 0 for a smooth mode, and near 1 if the order of
    the levels means nothing. It is 1 too if too few pairs of neighbours are known to tell.
    """
    lines = standardised_lines(values, mode)[np.argsort(spacing)]
    counts = np.sum(~np.isnan(lines), axis=0)
    # Any two of a line's n standardised entries have a mean squared difference of 2 / (1 - 1/n).
    ratios = np.diff(lines, axis=0) ** 2 * (1 - 1 / counts) / 2
    n_pairs = np.sum(~np.isnan(ratios))
    if n_pairs < MIN_ENTRIES_FOR_VARIANCE:
        return 1.0
    return float(np.nansum(ratios) / n_pairs)
