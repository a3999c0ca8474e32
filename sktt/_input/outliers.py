"""Warn about values far from all the others, such as -9999 for a failed run, or a row of totals.

A heavy tail has far values too, and should not set off the warning. In a tail like Pareto's, let
x_i be the i-th largest distance from a point in the bulk, and call ``log(x_i / x_(i+1))`` the i-th
*log gap*. Then the numbers ``i log(x_i / x_(i+1))`` are independent, and all have one exponential
distribution. So a gap is compared with those that follow it further in, and a heavy tail explains
its own gaps.

Nothing here changes the data.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sktt._utils.typing import Floats, Ints
from sktt._utils.warnings import OutlierWarning, warn

# Of a long vector, only this many of the lowest values, as many of the highest, and as many from
# evenly spaced rows are screened. This bounds the cost, and what a Dask worker has to send.
_ROWS_PER_GROUP = 256
# A vector is screened whole if it is no longer than those three groups together.
_MAX_ROWS_SCREENED = 3 * _ROWS_PER_GROUP
# Fewer values than this say too little about what is ordinary, and never give a warning.
_MIN_VALUES = 6
# A warning lists at most this many values, to stay readable.
_MAX_VALUES_SHOWN = 5

# At each end, one in this many distinct values may be an outlier. More are part of the data.
_VALUES_PER_OUTLIER = 20
# But this many may be outliers even in a short vector.
_OUTLIERS_ALWAYS_ALLOWED = 3
# A gap is compared with at least this many that follow it, since one alone may be tiny by chance.
_MIN_REFERENCE_GAPS = 2
# It is compared with at most this many, since gaps further in belong to the bulk, not to the tail.
_MAX_REFERENCE_GAPS = 20
# A gap is suspect if a Pareto tail would give so wide a one with less than this probability. A
# higher limit would find more outliers, and warn about more honest tails. The limit applies to
# each gap that is tried, and is not the rate of false warnings for a whole vector.
_FALSE_ALARM_PROBABILITY = 1e-3
# It must also be this many times as wide as the range of the ordinary values. A narrower gap may be
# improbable, but the values beyond it would not dominate a fit.
_MIN_GAP_IN_RANGES = 3

# A value counts as the total of the others if it misses their sum by less than this share of the
# largest value, which allows for a total that was rounded.
_TOTAL_TOLERANCE = 1e-3
# No other value may reach this share of the largest, or a chance match would be too likely.
_MAX_SHARE_OF_TOTAL = 0.5


def rows_to_screen(values: Floats) -> Ints:
    """Return sorted rows that stand for all of `values`: the extremes, and evenly spaced ones.

    A row may occur more than once. A short vector gives all of its rows.
    """
    n_rows = len(values)
    if n_rows <= _MAX_ROWS_SCREENED:
        return np.arange(n_rows)
    evenly_spaced = np.linspace(0, n_rows - 1, _ROWS_PER_GROUP).astype(np.intp)
    groups = [_rows_of_lowest(values), _rows_of_lowest(-values), evenly_spaced]
    return np.sort(np.concatenate(groups))


def warn_if_far(
    values: Floats,
    subject: str,
    describe_position: Callable[[int], str] = "row {}".format,
    original_value: Callable[[int], float] | None = None,
) -> bool:
    """Warn if some of the finite `values` are far from all the others, and return whether any are.

    The message begins with `subject`, such as "y". The two functions word it, and take a position
    in `values`. `describe_position` says where that is in the user's data, such as "row 17".
    `original_value` gives the value to quote, in case `values` has been rescaled.
    """
    screened = rows_to_screen(values)
    far = np.unique(screened[_far_positions(values[screened])])
    if not len(far):
        return False

    examples = []
    for position in far[:_MAX_VALUES_SHOWN]:
        value = values[position] if original_value is None else original_value(position)
        examples.append(f"{value:.6g} in {describe_position(position)}")
    if len(far) > _MAX_VALUES_SHOWN:
        examples.append("...")
    warn(
        f"{subject} has values far from all the others: {', '.join(examples)}. "
        "If they mark failed runs or are totals, drop them: they would dominate the fit.",
        OutlierWarning,
    )
    return True


def warn_about_response(values: Floats, rows: Ints, subject: str = "y") -> bool:
    """Warn about far values or a row of totals in one output, and return whether there were any.

    `rows` holds the number that each value's row has in the user's table.
    """
    if warn_if_far(values, subject, describe_position=lambda position: f"row {rows[position]}"):
        return True
    # The total of a short table is not far enough to be told from a heavy tail by its size.
    if not _MIN_VALUES <= len(values) <= _MAX_ROWS_SCREENED:
        return False
    total = _position_of_total(values)
    if total is None:
        return False
    warn(
        f"{subject} has {values[total]:.6g} in row {rows[total]}, which is the sum of all other "
        "rows. If it is a row of totals, drop it.",
        OutlierWarning,
    )
    return True


def _rows_of_lowest(values: Floats) -> Ints:
    """Return the rows of the `_ROWS_PER_GROUP` lowest values, in no particular order."""
    # A threshold comes first, so that `argpartition` need not build an index of the whole vector.
    threshold = np.partition(values, _ROWS_PER_GROUP)[_ROWS_PER_GROUP]
    rows = np.flatnonzero(values <= threshold)
    lowest = np.argpartition(values[rows], _ROWS_PER_GROUP)[:_ROWS_PER_GROUP]
    return rows[lowest]


def _scaled_to_unit(values: Floats) -> Floats:
    """Divide by the largest absolute value, so that sums and differences cannot overflow."""
    largest = np.abs(values).max(initial=0)
    return values / (largest if largest else 1.0)


def _position_of_total(values: Floats) -> int | None:
    """Return the position of the last or the first value if it is the sum of the rest, or None."""
    if not values.any():  # Zero is the sum of any number of zeros, and yet no total.
        return None
    scaled = _scaled_to_unit(values)
    for position, others in ((len(values) - 1, scaled[:-1]), (0, scaled[1:])):
        is_sum = abs(scaled[position] - others.sum()) < _TOTAL_TOLERANCE
        if is_sum and np.abs(others).max() < _MAX_SHARE_OF_TOTAL:
            return position
    return None


def _far_positions(values: Floats) -> Ints:
    """Return the positions of the values that lie far below or far above all the others."""
    scaled = _scaled_to_unit(values)
    distinct = np.unique(scaled)  # A marker such as -9999 counts once, however often it occurs.
    if len(distinct) < _MIN_VALUES:
        return np.empty(0, np.intp)
    upper_limit = _upper_limit(distinct)
    lower_limit = -_upper_limit(-distinct[::-1])
    return np.flatnonzero((scaled < lower_limit) | (scaled > upper_limit))


def _upper_limit(distinct: Floats) -> float:
    """Return the highest ordinary value if there are outliers above it, and otherwise infinity.

    `distinct` is sorted, and lies within [-1, 1]. Each number of outliers is tried, the largest
    first, by testing the gap between the lowest of them and the value below it.

    For a long vector, `distinct` comes from `rows_to_screen`. The quantiles and shares here are
    then those of that selection, two thirds of which are extremes.
    """
    n_values = len(distinct)
    # Distances are from the lower quartile, and the ordinary range starts at the lowest decile.
    # Neither is moved much by outliers at the lower end.
    quartile = n_values // 4
    ordinary_low = distinct[n_values // 10]
    distances = (distinct[quartile + 1 :] - distinct[quartile])[::-1]
    log_gaps = np.log(distances[:-1]) - np.log(distances[1:])  # The outermost comes first.

    n_reference = min(_MAX_REFERENCE_GAPS, max(_MIN_REFERENCE_GAPS, len(log_gaps) // 2))
    max_outliers = max(_OUTLIERS_ALWAYS_ALLOWED, n_values // _VALUES_PER_OUTLIER)
    max_outliers = min(max_outliers, len(log_gaps) - _MIN_REFERENCE_GAPS)
    for n_outliers in range(max_outliers, 0, -1):
        reference_gaps = log_gaps[n_outliers : n_outliers + n_reference]
        probability = _probability_of_gap(log_gaps[n_outliers - 1], reference_gaps)
        lowest_outlier = distinct[-n_outliers]
        ordinary_high = distinct[-n_outliers - 1]
        min_gap = _MIN_GAP_IN_RANGES * (ordinary_high - ordinary_low)
        if probability < _FALSE_ALARM_PROBABILITY and lowest_outlier - ordinary_high > min_gap:
            return float(ordinary_high)
    return np.inf


def _probability_of_gap(log_gap: float, reference_gaps: Floats) -> float:
    """Return the probability of so wide a log gap, if the m that follow it begin a Pareto tail.

    Weighted by 1, 2, ..., m, those are m draws from one exponential distribution. If S is their
    sum, one more draw exceeds g with the probability ``(S / (S + g)) ** m``, at any scale.

    The weights start at 1 because the suspects are set aside, so that the highest ordinary value
    counts as the largest. The tested gap has the weight 1 too. Were the suspects part of the tail,
    each gap would have its own rank as its weight, so the result is only an approximation.
    """
    n_reference = len(reference_gaps)
    weighted_sum = reference_gaps @ np.arange(1, n_reference + 1)
    if weighted_sum == 0:
        return 0.0
    return float((weighted_sum / (weighted_sum + log_gap)) ** n_reference)
