"""Rows whose values are plainly wrong, such as failed runs and slipped signs.

A row is *suspect* if its error is many times the typical one. It is a *gross error* unless the rows
around it are off too: then the model has missed something real. Wrong rows hide behind the harm
that they do. So the search fits without the worst tenth, judges every row anew, and repeats this
while it gains, as least trimmed squares does (Rousseeuw and Van Driessen 2006).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import bdtrc, ndtri

from sktt._utils.typing import Flags, Floats, Ints
from sktt._utils.warnings import OutlierWarning, warn

Fit = TypeVar("Fit")

#: In robust deviations: odd enough to be left out on trial, and to be called wrong.
ODD, GROSS = 2.0, 8.0
#: As shares of the spread: errors that are as good as none, plain to see, and worth a warning.
NEGLIGIBLE, _VISIBLE, NOTABLE = 1e-6, 0.05, 0.3
_TRIMMED, _MOST_LEFT_OUT, _FEWEST_ROWS, _MOST_TRIALS, _MOST_SHOWN = 0.1, 0.15, 20, 5, 8
# Gains in the typical error: one that earns another trial, and one that proves small errors wrong.
_GAIN, _CLEAR_GAIN = 1.5, 3.0
# Suspects agree if so many of them lie so close together with less than this chance.
_CHANCE, _NEIGHBOURS = 0.02, 6
# Where there are more, the rows are so many that a model resolves what they agree on.
_MOST_COMPARED = 2000
# Right rows' errors are taken to have a tail no longer than an exponential one with this mean.
_TAIL = 1.25
# Rows are off a fit only if it leaves less than this share of the typical row unexplained.
_EXPLAINED = 0.7


class Judged(NamedTuple):
    """Some rows, by a fit."""

    #: As shares of the spread.
    errors: Floats
    #: In robust deviations.
    sizes: Floats
    #: Of shape (n, d), with distances that mean something.
    places: Floats


class Suspects(NamedTuple):
    #: Those with a size above `ODD`.
    rows: Ints
    odd: Judged
    #: All `n_rows` rows, or a random sample.
    sample: Judged
    n_rows: int
    #: The robust deviation of the values about their median, as a share of the spread.
    typical_value: float

    @classmethod
    def among(cls, judged: Judged, typical_value: float, sample: slice = slice(None)) -> Suspects:
        rows = np.flatnonzero(judged.sizes > ODD)
        odd, sampled = (Judged(*(each[part] for each in judged)) for part in (rows, sample))
        return cls(rows, odd, sampled, len(judged.sizes), typical_value)

    @property
    def typical_error(self) -> float:
        return robust_deviation(self.sample.errors)

    def worst(self, share: float) -> Ints:
        """Positions among the `rows`."""
        count = int(share * self.n_rows) * (self.n_rows >= _FEWEST_ROWS)
        return np.argsort(-self.odd.sizes, kind="stable")[:count]


def robust_deviation(errors: Floats) -> float:
    """That of a normal with their upper quartile of sizes, which holds if half of them are 0."""
    return float(np.quantile(np.abs(errors), 0.75)) / 1.15


def robust_spread(values: Floats) -> float:
    return robust_deviation(values - np.median(values))


def _agreed(found: Suspects, chosen: Ints) -> Flags:
    """Whether more of the rows next to each `chosen` suspect are far off than chance would have."""
    (_, sizes, places), share = found.odd, len(found.sample.places) / found.n_rows
    agreed, tree = np.zeros(len(chosen), bool), cKDTree(found.sample.places)
    for at, (size, place) in enumerate(zip(sizes[chosen], places[chosen])):
        # An error far below its own, as on the flank of a peak, bears a row out only so far.
        others = places[sizes > np.sqrt(ODD * size)]
        radii = np.sort(np.linalg.norm(others - place, axis=1))[1 : 1 + _NEIGHBOURS] * (1 + 1e-9)
        counts = np.arange(1, len(radii) + 1)
        around = tree.query_ball_point(np.tile(place, (len(radii), 1)), radii, return_length=True)
        around = np.maximum(np.round(around / share) - 1, counts).astype(int)
        chances = bdtrc(counts - 1, around, (len(others) - 1) / found.n_rows)[1:]
        agreed[at] = chances.min(initial=1) * len(others) < _CHANCE
    return agreed


def _bar(errors: Floats) -> float:
    """Where right rows have a longer tail than a normal's, it goes on beyond these quantiles."""
    middle, high = np.quantile(errors, [0.5, 0.85]) / ndtri([0.75, 0.925])
    return float(GROSS * high * (2 if high >= 2 * middle else max(high / middle, 1)))


def _alone_beyond(found: Suspects, size: float, error: float) -> Ints:
    """The rows, sorted, that exceed both and that their neighbours do not bear out."""
    chosen = found.worst(_MOST_LEFT_OUT)
    chosen = chosen[(found.odd.sizes[chosen] > size) & (found.odd.errors[chosen] > error)]
    if 0 < len(chosen) <= _MOST_COMPARED:
        chosen = chosen[~_agreed(found, chosen)]
    return np.sort(found.rows[chosen])


def gross_errors(found: Suspects) -> Ints:
    errors, sizes, _ = found.sample
    # By its order of magnitude, a wrong row is nearer to the worst than to the typical one.
    halfway = np.sqrt(found.typical_error * min(found.odd.errors.max(initial=0), 1))
    return _alone_beyond(found, max(GROSS, _bar(sizes)), max(NEGLIGIBLE, _bar(errors), halfway))


def far_off(found: Suspects) -> Ints:
    """By a fit that has seen them and partly hides them: beyond the end of an exponential tail."""
    if found.typical_error > _EXPLAINED * found.typical_value:  # the values have that tail
        return np.empty(0, np.intp)
    return _alone_beyond(found, _TAIL * np.log(max(found.n_rows, 100)), NOTABLE)


def without_gross_errors(fit: Callable[[Ints, bool], tuple[Fit, Suspects]]) -> tuple[Fit, Ints]:
    """Return a fit, and the rows that it has left out.

    `fit` takes such rows and whether it is only a trial, which may be cheap. It judges all rows.
    """
    none: Ints = np.empty(0, np.intp)
    plain, first = fit(none, False)
    found, rows = first, gross_errors(first)
    for _ in range(_MOST_TRIALS):
        if not len(trimmed := np.sort(found.rows[found.worst(_TRIMMED)])):
            break
        last, last_rows = found.typical_error, rows
        rows = gross_errors(found := fit(trimmed, True)[1])
        is_settled = len(rows) and np.array_equal(rows, last_rows)
        if is_settled or not NEGLIGIBLE < found.typical_error < last / _GAIN:
            break
    is_visible = found.odd.errors[np.isin(found.rows, rows)].max(initial=0) > _VISIBLE
    if not (len(rows) and (is_visible or found.typical_error < first.typical_error / _CLEAR_GAIN)):
        return plain, none
    # The full fit judges more sharply. It takes rows back, and adds those that are beyond doubt.
    model, found = fit(rows, False)
    errors, sizes, _ = found.odd
    staying = np.intersect1d(rows, found.rows[(sizes > GROSS / 2) & (errors > NOTABLE)])
    gross = np.intersect1d(gross_errors(found), np.append(rows, found.rows[sizes > 4 * GROSS]))
    again = np.union1d(staying, gross)
    if np.array_equal(again, rows):
        return model, rows
    return (fit(again, False)[0], again) if len(again) else (plain, none)


def warn_of_gross_errors(rows: Ints) -> None:
    if len(rows):
        listed = ", ".join(map(str, rows[:_MOST_SHOWN])) + ", ..." * (len(rows) > _MOST_SHOWN)
        warn(
            f"y is far off the fit in {len(rows)} row{'s' * (len(rows) > 1)}: {listed}. If they "
            "are wrong, as failed runs are, they spoil it. Mend them, or set robust=True to leave "
            "such rows out.",
            OutlierWarning,
        )
