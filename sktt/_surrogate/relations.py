"""Linear relations between columns that all samples obey, up to the rounding of their values.

The parts of a blend add up to a fixed total, and a temperature may be given in two units. A model
knows nothing about settings that break such a relation, so the search for optima keeps to it.

With the numeric columns centred and scaled to a standard deviation of 1, a relation is a right
singular vector whose singular value is close to 0. Its *misfit* is the standard deviation of the
combination of columns that should be constant.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from sktt._surrogate.columns import Columns
from sktt._utils.typing import Flags, Floats, Ints

# The largest misfit that still counts as the rounding of values, in standard deviations of the
# columns. The parts of a blend that are given in whole per cents leave about 0.02.
_MAX_MISFIT = 0.03
# The accepted probability that a few samples of independent columns seem to obey a relation.
_FALSE_ALARM_RATE = 1e-3
# A column is constant but for round-off if its standard deviation is below this share of its size.
_MIN_RELATIVE_STD = 1e-12
# A setting may miss a relation by this share of the spread of its terms, beyond what the samples
# do. That leaves room for round-off where the samples obey it exactly.
_RELATIVE_TOLERANCE = 1e-7

# A simpler form of a relation is accepted if its misfit is at most this many times the original's.
_MAX_MISFIT_GROWTH = 2
# A term is needed if its spread exceeds this many standard errors, misfit / sqrt(n) each.
_MIN_STANDARD_ERRORS = 3
# Terms and misfits below this share of a relation's largest term are round-off.
_ROUND_OFF = 1e-9

# This ridge keeps a projection's equations solvable when a relation has no free column left. They
# have a diagonal of at most 1, so it changes no other solution by more than round-off.
_PROJECTION_RIDGE = 1e-13
# This is added to divisors and to arguments of logarithms that may be 0.
_TINY = 1e-300
# So many significant digits reproduce any float.
_MAX_DIGITS = 17


@dataclass(frozen=True)
class LinearRelations:
    """The equations ``points @ factors.T == totals``. Most tables have none."""

    #: The factor of each column in each relation, of shape (n_relations, d).
    factors: Floats
    #: The right-hand side of each relation, of shape (n_relations,).
    totals: Floats
    #: How far a point may miss each total, of shape (n_relations,). None of the points from which
    #: the relations were found misses it by more.
    tolerances: Floats
    #: The standard deviation of each column, or 1 for a constant one, of shape (d,). Distances
    #: between points are measured in these.
    column_scales: Floats

    @classmethod
    def from_points(cls, points: Floats, is_label: list[bool]) -> LinearRelations:
        """Find the relations that all `points` (n, d) obey. Columns of labels take no part."""
        # The columns are divided by their sizes first, so that their squares cannot overflow.
        sizes = np.abs(points).max(axis=0) + _TINY
        stds = sizes * np.std(points / sizes, axis=0)
        is_varying = stds > _MIN_RELATIVE_STD * sizes
        usable_columns = np.flatnonzero(is_varying & np.logical_not(is_label))

        factors = _find_factors(points, stds, usable_columns)
        sums = points @ factors.T
        totals = np.array([_roundest_total(sums_of_relation) for sums_of_relation in sums.T])
        largest_misses = np.abs(sums - totals).max(axis=0)
        tolerances = largest_misses + (_RELATIVE_TOLERANCE * np.abs(factors)) @ stds
        return cls(factors, totals, tolerances, np.where(stds > 0, stds, 1))

    def __len__(self) -> int:
        return len(self.totals)

    @property
    def involved_columns(self) -> Ints:
        """The positions of the columns that occur in some relation."""
        return np.flatnonzero(self.factors.any(axis=0))

    def are_obeyed_by(self, points: Floats) -> Flags:
        """Return for each of the points (n, d) whether it obeys all relations."""
        misses = np.abs(points @ self.factors.T - self.totals)
        return np.all(misses <= self.tolerances, axis=1)

    def project(self, points: Floats, is_free: Flags, lows: Floats, highs: Floats) -> Floats:
        """Return the points (n, d) moved onto the relations by the shortest way, within bounds.

        Only the columns that are marked in `is_free` (d,) move, and only between their `lows` and
        `highs` (d,). A column that reaches a bound stays there, and the others move again to make
        up for it. That may not be enough, so check the result with `are_obeyed_by`.
        """
        # The relations' unit normals, in coordinates in which each column has a spread of 1.
        normals = self.factors * self.column_scales
        # A power of two comes out without round-off, and keeps the squares within range.
        _, exponents = np.frexp(np.abs(normals).max(axis=1))
        norms = np.linalg.norm(np.ldexp(normals, -exponents[:, None]), axis=1)
        norms = np.ldexp(norms, exponents)
        normals = normals / norms[:, None]
        ridge = _PROJECTION_RIDGE * np.eye(len(self))

        # From here on, each point has free columns of its own.
        is_free = np.tile(is_free, (len(points), 1))
        # A point that is not done after a round has lost a free column in it.
        for _ in range(len(self.involved_columns)):
            # The shortest move is a combination of the normals, restricted to the free columns.
            # Its coefficients are Lagrange multipliers, of shape (n, n_relations, 1).
            free_normals = normals * is_free[:, None]
            distances = (points @ self.factors.T - self.totals) / norms
            multipliers = np.linalg.solve(free_normals @ normals.T + ridge, distances[..., None])
            moved = points - np.sum(multipliers * free_normals, axis=1) * self.column_scales

            points = np.where(is_free, np.clip(moved, lows, highs), points)
            is_unclipped = points == moved
            if is_unclipped.all():
                break
            is_free &= is_unclipped
        return points

    def describe(self, columns: Columns) -> str:
        """Return the relations for a message, such as ``a + b + c = 1 and x - 2.54 y = 0``."""
        names = columns.names
        if not names:
            names = [f"x{k}" for k in range(len(columns))]
        equations = []
        for factors, total, tolerance in zip(self.factors, self.totals, self.tolerances):
            terms = [_describe_term(factors[k], f"{names[k]}") for k in np.flatnonzero(factors)]
            left_side = " ".join(terms).removeprefix("+ ")
            right_side = total if abs(total) > tolerance else 0
            equations.append(f"{left_side} = {right_side:.4g}")
        return " and ".join(equations)


def _describe_term(factor: float, name: str) -> str:
    """Return a term with its sign, such as ``- 2.54 y``, or ``+ a`` for a factor of 1."""
    sign = "-" if factor < 0 else "+"
    size = f"{abs(factor):.4g}"
    if size == "1":
        return f"{sign} {name}"
    return f"{sign} {size} {name}"


def _find_factors(points: Floats, stds: Floats, usable_columns: Ints) -> Floats:
    """Return the factors (n_relations, d) of the relations among the usable columns of `points`.

    `stds` are the standard deviations of all d columns.
    """
    n_points, d = points.shape
    # A relation takes two columns. Any m points obey some relation between m columns, so one is
    # only sought if there are at least two more points than columns.
    if not 1 < len(usable_columns) < n_points - 1:
        return np.zeros((0, d))

    standardised = (points - points.mean(axis=0))[:, usable_columns] / stds[usable_columns]
    null_vectors = _near_null_vectors(standardised)
    if len(null_vectors) == 0:
        return np.zeros((0, d))

    # Singular vectors mix all relations with each other. Solved for one column each, they come
    # apart into the relations that the user knows. A pivoted QR picks columns that allow this.
    _, _, column_order = scipy.linalg.qr(null_vectors, pivoting=True)
    pivots = column_order[: len(null_vectors)]
    separated = np.linalg.solve(null_vectors[:, pivots], null_vectors) / stds[usable_columns]

    factors = np.zeros((len(separated), d))
    usable_points = points[:, usable_columns]
    usable_stds = stds[usable_columns]
    for row, relation in enumerate(separated):
        factors[row, usable_columns] = _simplify(relation, usable_points, usable_stds)
    return factors


def _near_null_vectors(standardised: Floats) -> Floats:
    """Return as rows the orthonormal directions in which standardised points (n, m) hardly vary."""
    n_points, n_columns = standardised.shape
    _, misfits, directions = np.linalg.svd(standardised / np.sqrt(n_points), full_matrices=False)

    # With few more points than columns, some direction has a small misfit by luck. The chance of
    # that is estimated as (misfit * scale) ** n_spare_points, so each spare point makes it rarer.
    # This is a rough form of the lower tail of a normal matrix's smallest singular value.
    n_spare_points = n_points - n_columns
    scale = np.sqrt(math.e * n_points * n_columns / n_spare_points)
    log_chances = n_spare_points * np.log(misfits * scale + _TINY)
    is_beyond_luck = log_chances < np.log(_FALSE_ALARM_RATE)
    return directions[(misfits < _MAX_MISFIT) & is_beyond_luck]


def _simplify(factors: Floats, points: Floats, stds: Floats) -> Floats:
    """Return the simplest form of a relation (m,) that holds about as well at the points (n, m).

    Rounded values make the estimated factors slightly unequal, and give small ones to columns that
    take no part. So the relation is tried with only its large terms, and then with all significant
    ones, each time first with factors of one size. The first that holds is scaled to begin with a
    factor of 1. If none does, `factors` are returned as they are. `stds` (m,) are the standard
    deviations of the columns.
    """
    misfit = np.std(points @ factors)
    term_stds = np.abs(factors) * stds
    round_off = _ROUND_OFF * term_stds.max()
    is_large = term_stds > _MAX_MISFIT * term_stds.max()
    is_significant = term_stds > _MIN_STANDARD_ERRORS * misfit / np.sqrt(len(points)) + round_off

    for is_kept in (is_large, is_significant):
        pruned = factors * is_kept
        equalised = np.sign(factors) * is_kept * np.median(np.abs(factors[is_kept]))
        for simplified in (equalised, pruned):
            if np.std(points @ simplified) <= _MAX_MISFIT_GROWTH * misfit + round_off:
                return simplified / simplified[is_kept][0]
    return factors


def _roundest_total(sums: Floats) -> float:
    """Return the median of a relation's sums, with only the digits that their scatter leaves sure.

    Per cents that add up to between 99 and 101 so get the total 100.
    """
    median = np.median(sums)
    size = np.abs(sums).max() + _TINY  # Dividing by it keeps the squares within range.
    scatter = size * np.std(sums / size)
    for n_digits in range(1, _MAX_DIGITS):
        rounded = float(f"{median:.{n_digits}g}")
        if abs(rounded - median) <= scatter:
            return rounded
    return float(median)
