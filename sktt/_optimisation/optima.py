"""From the best points of a grid to the model's own optima."""

from __future__ import annotations

import numpy as np
import scipy.optimize

from sktt._optimisation.space import Score
from sktt._surrogate.domain import Domain
from sktt._utils.typing import Floats

_MOST_STEPS = 100
# Optima closer than this, as a share of every range, are the same one.
_SAME = 0.005


def _ascend(score: Score, start: Floats, domains: dict[int, Domain]) -> Floats:
    columns = list(domains)
    steps = np.diag([2 * domain.resolution for domain in domains.values()])

    def rows_at(points: Floats) -> Floats:
        rows = np.tile(start, (len(points), 1))
        for (k, domain), each in zip(domains.items(), points.T):
            rows[:, k] = np.clip(domain.bounds.values(each), domain.bounds.low, domain.bounds.high)
        return rows

    def descent(point: Floats) -> tuple[float, Floats]:
        above, below = np.minimum(point + steps, 1), np.maximum(point - steps, -1)
        found = score(rows_at(np.vstack([point, above, below])))
        if not np.isfinite(found).all():  # a user's goal may have no value here
            return np.inf, 0 * point
        rises = found[1 : 1 + len(point)] - found[1 + len(point) :]
        return -found[0], -rises / np.diag(above - below)

    first = np.array([domains[k].bounds.points(start[k]) for k in columns])
    options = {"maxfun": _MOST_STEPS, "ftol": 1e-15, "gtol": 1e-12}
    found = scipy.optimize.minimize(
        descent, first, jac=True, bounds=[(-1, 1)] * len(first), options=options
    )
    return rows_at(found.x[None])[0]


def _climbed(score: Score, start: Floats, domains: dict[int, Domain], whole: list[int]) -> Floats:
    point = _ascend(score, start, domains)
    for k in whole:
        both, bounds = np.tile(point, (2, 1)), domains[k].bounds
        both[:, k] = np.clip(
            [np.floor(point[k]), np.ceil(point[k])], np.ceil(bounds.low), np.floor(bounds.high)
        )
        point = both[np.argmax(score(both))]
    reals = {k: domain for k, domain in domains.items() if k not in whole}
    return _ascend(score, point, reals) if whole and reals else point


def polished(score: Score, starts: Floats, domains: dict[int, Domain], whole: list[int]) -> Floats:
    """Move each start uphill in the columns of `domains`, unless another has got there first."""
    if not domains:
        return starts
    result, others = starts.copy(), [k for k in range(starts.shape[1]) if k not in domains]
    for number, start in enumerate(starts):
        point = _climbed(score, start, domains, whole)
        is_same = (result[:number, others] == point[others]).all(axis=1)
        for k, domain in domains.items():
            is_same &= (
                np.abs(domain.bounds.points(result[:number, k]) - domain.bounds.points(point[k]))
                < 2 * _SAME
            )
        if not is_same.any() and np.less(*score(np.array([start, point]))):
            result[number] = point
    return result
