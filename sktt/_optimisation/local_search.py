"""Move points from a grid up to the model's own optima, which lie between the grid's values.

Only continuous columns move. They are optimised by L-BFGS-B in coordinates that run from -1 to 1
across each range. The gradients come from central differences, since the function may be a user's.
"""

from __future__ import annotations

import numpy as np
import scipy.optimize

from sktt._optimisation.space import Merit
from sktt._surrogate.domain import Domain
from sktt._utils.typing import Floats

_OPTIMISER_OPTIONS = {
    # This limits the cost of one ascent. An evaluation is one call of the model, gradient included.
    "maxfun": 100,
    # Both tolerances are near round-off, since a flat peak needs many digits of the value to give a
    # few of its place.
    "ftol": 1e-15,
    "gtol": 1e-12,
}
# Two optima are the same one if they are closer than this share of the range in every column. That
# is half the spacing of the grid that the search starts from.
_SAME_OPTIMUM_DISTANCE = 0.005
# The length of a column's range in the coordinate of the search, which runs from -1 to 1.
_COORDINATE_RANGE = 2


def refine_optima(
    merit: Merit, starts: Floats, domains: dict[int, Domain], whole_columns: list[int]
) -> Floats:
    """Return the points `starts` (n, d), each moved uphill to a local maximum of `merit`.

    `domains` has the range of each continuous column by its position, and `whole_columns` lists
    those among them that take only whole numbers. A point stays where it is if it gains nothing, or
    if an earlier one has reached the same maximum, so that the results stay distinct.
    """
    if not domains:
        return starts
    points = starts.copy()
    for position, start in enumerate(starts):
        optimum = _ascend_and_round(merit, start, domains, whole_columns)
        if _is_among(optimum, points[:position], domains):
            continue
        merit_at_start, merit_at_optimum = merit(np.array([start, optimum]))
        if merit_at_optimum > merit_at_start:
            points[position] = optimum
    return points


def _is_among(point: Floats, others: Floats, domains: dict[int, Domain]) -> bool:
    """Return whether one of the `others` (n, d) is the same optimum as `point` (d,).

    It must be equal in all discrete columns, and very close in the continuous ones.
    """
    is_same = np.ones(len(others), bool)
    for k in range(len(point)):
        if k in domains:
            bounds = domains[k].bounds
            distances = np.abs(bounds.normalise(others[:, k]) - bounds.normalise(point[k]))
            is_same &= distances < _COORDINATE_RANGE * _SAME_OPTIMUM_DISTANCE
        else:
            is_same &= others[:, k] == point[k]
    return bool(is_same.any())


def _ascend_and_round(
    merit: Merit, start: Floats, domains: dict[int, Domain], whole_columns: list[int]
) -> Floats:
    """Return a local maximum (d,) near `start` that has whole numbers in the `whole_columns`."""
    # 1. Ascend as if all continuous columns were real.
    point = _ascend(merit, start, domains)

    # 2. Round one column after the other, up or down, whichever is better.
    for k in whole_columns:
        bounds = domains[k].bounds
        down_and_up = [np.floor(point[k]), np.ceil(point[k])]
        rounded_points = np.tile(point, (2, 1))
        rounded_points[:, k] = np.clip(down_and_up, np.ceil(bounds.low), np.floor(bounds.high))
        point = rounded_points[np.argmax(merit(rounded_points))]

    # 3. Let the real columns adapt to the rounding.
    real_domains = {k: domain for k, domain in domains.items() if k not in whole_columns}
    if whole_columns and real_domains:
        point = _ascend(merit, point, real_domains)
    return point


def _ascend(merit: Merit, start: Floats, domains: dict[int, Domain]) -> Floats:
    """Return a local maximum (d,) near `start`, found by varying the m columns in `domains`."""
    m = len(domains)
    # Row j is the step of the finite difference in the j-th of these columns. The model sets
    # its size, since one that rounds its input would not respond to a tiny step.
    steps = np.diag([_COORDINATE_RANGE * domain.resolution for domain in domains.values()])

    def to_points(coordinates: Floats) -> Floats:
        """Return points (n, d) that have these coordinates (n, m), and are otherwise `start`."""
        points = np.tile(start, (len(coordinates), 1))
        for j, (k, domain) in enumerate(domains.items()):
            bounds = domain.bounds
            points[:, k] = np.clip(bounds.denormalise(coordinates[:, j]), bounds.low, bounds.high)
        return points

    def loss_and_gradient(coordinates: Floats) -> tuple[float, Floats]:
        """Return the negated merit at some coordinates (m,), and its gradient by them."""
        above = np.minimum(coordinates + steps, 1)
        below = np.maximum(coordinates - steps, -1)
        merits = merit(to_points(np.vstack([coordinates, above, below])))
        if not np.isfinite(merits).all():  # A user's function may have no value here.
            return np.inf, np.zeros(m)
        rises = merits[1 : 1 + m] - merits[1 + m :]
        return -merits[0], -rises / np.diag(above - below)

    first_coordinates = np.array(
        [domain.bounds.normalise(start[k]) for k, domain in domains.items()]
    )
    result = scipy.optimize.minimize(
        loss_and_gradient,
        first_coordinates,
        method="L-BFGS-B",
        jac=True,
        bounds=[(-1, 1)] * m,
        options=_OPTIMISER_OPTIONS,
    )
    return to_points(result.x[None])[0]
