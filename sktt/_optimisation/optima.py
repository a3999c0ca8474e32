"""Find the feasible points with the best predictions, for `argmax` and `argmin`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sktt._optimisation.local_search import refine_optima
from sktt._optimisation.scores import ScoreModel
from sktt._optimisation.space import SearchSpace
from sktt._surrogate.output import OutputModel
from sktt._utils.typing import Floats

# So many of the best grid points are moved uphill, each at the cost of an ascent. The very best of
# them need not lead to the best optimum.
_N_REFINED = 6
# A random search starts from at least so many points. More make it less likely to miss a peak.
_MIN_SAMPLED_POINTS = 3000
# It starts from at least so many points for each one that is asked for, so that there is a choice.
_SAMPLED_PER_RESULT = 2
# The number of rounds of a random search, after which its step is about 1e-5 of each range.
_N_CLIMBING_ROUNDS = 45


@dataclass(frozen=True)
class _SignedPrediction:
    """The function of points (n, d) that the search maximises: `sign` times the prediction."""

    model: OutputModel | ScoreModel
    #: This is 1 to find maxima, and -1 to find minima.
    sign: float

    def __call__(self, points: Floats) -> Floats:
        return self.sign * self.model.mean(points)

    def best_first(self, points: Floats) -> Floats:
        return points[np.argsort(-self(points), kind="stable")]


def best_points(
    model: OutputModel | ScoreModel, space: SearchSpace, count: int, sign: float
) -> Floats:
    """Return the `count` feasible points with the highest `sign` times the prediction, best first.

    A space without constraints that has fewer points gives all of them. If a constraint leaves too
    few, that is an error.
    """
    merit = _SignedPrediction(model, sign)
    # The seed is fixed, so that a model always gives the same answer.
    rng = np.random.default_rng(0)

    # 1. Find the best points without the constraints, which is the more exact search. They are the
    # answer if they are all feasible. Relations would rule out nearly every one, so then skip this.
    points: Floats = np.empty((0, len(space.grid)))
    if len(space.relations) == 0:
        unconstrained_best = _best_without_constraints(merit, space, count, rng)
        points = space.feasible(unconstrained_best)
        if space.where is None or len(points) == count:
            return unconstrained_best

    # 2. Search at random among the feasible points, beginning with any that step 1 has found.
    points = np.vstack([points, space.sample(_n_to_sample(count), rng)])
    points = space.climb(merit, points, _N_CLIMBING_ROUNDS, rng)
    if len(points) < count:
        raise space.too_few_error(len(points), count)
    return points[:count]


def _best_without_constraints(
    merit: _SignedPrediction, space: SearchSpace, count: int, rng: np.random.Generator
) -> Floats:
    """Return up to `count` best points of a space that has no relations, ignoring its `where`."""
    model = merit.model
    n_starts = max(count, _N_REFINED)
    if isinstance(model, ScoreModel):
        # The user's function of the outputs is no tensor train, so it has to be searched at random.
        box = space.without_where()
        sampled = box.sample(_n_to_sample(count), rng)
        model.finite_scores(sampled)  # This raises if the function has no value anywhere.
        points = merit.best_first(sampled)[:n_starts]
        # Climbing gathers its best points on one peak, so only one is taken from it.
        points[0] = box.climb(merit, sampled, _N_CLIMBING_ROUNDS, rng)[0]
    else:
        indices = model.best_indices(space.grid, n_starts, merit.sign)
        points = np.column_stack([values[indices[:, k]] for k, values in enumerate(space.grid)])

    starts = points[:_N_REFINED]
    points[:_N_REFINED] = refine_optima(merit, starts, space.domains, space.whole_columns)
    return merit.best_first(points)[:count]


def _n_to_sample(count: int) -> int:
    """Return the number of points that a random search for the `count` best starts from."""
    return max(_MIN_SAMPLED_POINTS, _SAMPLED_PER_RESULT * count)
