"""Warnings about values far from all the others.

In a tail like Pareto's, let x_i be the i-th largest distance from the median. Then the numbers
``i log(x_i / x_(i+1))`` are alike and exponentially distributed. So a gap is judged by those that
follow it, and a heavy tail explains its own gaps.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sktt._utils.typing import Floats, Ints
from sktt._utils.warnings import OutlierWarning, warn

_KEPT, _MOST_SHOWN = 256, 5
_FEWEST_GAPS, _MOST_GAPS = 2, 20
# How often a Pareto tail may set off the warning, and the least gap in ranges of the rest.
_CHANCE, _LEAST_GAP = 1e-3, 3


def _lowest(values: Floats) -> Ints:
    rows = np.flatnonzero(values <= np.partition(values, _KEPT)[_KEPT])
    return rows[np.argpartition(values[rows], _KEPT)[:_KEPT]]


def rows_to_screen(values: Floats) -> Ints:
    """A few rows that stand for many: the extremes, and an even sample."""
    n = len(values)
    if n <= 3 * _KEPT:
        return np.arange(n)
    even = np.linspace(0, n - 1, _KEPT).astype(np.intp)
    return np.sort(np.concatenate([_lowest(values), _lowest(-values), even]))


def _highest_ordinary(distinct: Floats) -> float:
    """The distinct values are sorted, and within [-1, 1]."""
    lowest = len(distinct) // 4
    distances = (distinct[lowest + 1 :] - distinct[lowest])[::-1]
    gaps = np.log(distances[:-1]) - np.log(distances[1:])
    ordinary_low = distinct[len(distinct) // 10]
    for count in range(min(max(3, len(distinct) // 20), len(gaps) - _FEWEST_GAPS), 0, -1):
        following = gaps[count : count + min(_MOST_GAPS, max(_FEWEST_GAPS, len(gaps) // 2))]
        usual = following @ np.arange(1, len(following) + 1)
        chance = (usual / (usual + gaps[count - 1])) ** len(following) if usual else 0
        above, below = distinct[-count], distinct[-count - 1]
        if chance < _CHANCE and above - below > _LEAST_GAP * (below - ordinary_low):
            return float(below)
    return np.inf


def _far(values: Floats) -> Ints:
    scaled = values / (np.abs(values).max(initial=0) or 1.0)
    distinct = np.unique(scaled)
    if len(distinct) < 6:
        return np.empty(0, np.intp)
    low, high = -_highest_ordinary(-distinct[::-1]), _highest_ordinary(distinct)
    return np.flatnonzero((scaled < low) | (scaled > high))


def warn_if_far(
    values: Floats,
    what: str,
    place: Callable[[int], str] = lambda row: f"row {row}",
    shown: Callable[[int], float] | None = None,
) -> bool:
    """`place` names a position in `values`, and `shown` gives its value in the user's units."""
    rows = rows_to_screen(values)
    far = np.unique(rows[_far(values[rows])])
    if len(far):
        shown = shown or values.__getitem__
        listed = ", ".join(f"{shown(row):.6g} in {place(row)}" for row in far[:_MOST_SHOWN])
        warn(
            f"{what} has values far from all the others: "
            f"{listed}{', ...' * (len(far) > _MOST_SHOWN)}. "
            "If they mark failed runs or are totals, drop them: they would dominate the fit.",
            OutlierWarning,
        )
    return bool(len(far))


def warn_about_response(values: Floats, rows: Ints, what: str = "y") -> bool:
    """`rows` are the values' numbers in the user's table."""
    if warn_if_far(values, what, lambda at: f"row {rows[at]}"):
        return True
    if not 6 <= len(values) <= 3 * _KEPT:
        return False
    # The total of a short table is not far enough to be told from a heavy tail by its size.
    scaled = values / (np.abs(values).max() or 1.0)
    for at, rest in (-1, scaled[:-1]), (0, scaled[1:]):
        if abs(scaled[at] - rest.sum()) < 1e-3 and np.abs(rest).max() < 0.5:
            warn(
                f"{what} has {values[at]:.6g} in row {rows[at]}, which is the sum of all other "
                "rows. If it is a row of totals, drop it.",
                OutlierWarning,
            )
            return True
    return False


notable_rows = rows_to_screen  # SHIM
