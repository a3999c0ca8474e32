"""The functions of each column in which a rounded train holds its coefficients.

In such a train, slice j of a core belongs to function j of the column, and not to a level. The
first function is the constant 1, and all are orthonormal under a distribution of the column. So the
norm of the coefficients is the root mean square of the function that the train stands for.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.linalg

from sktt._utils.typing import Floats, Ints

# So many probe points measure a root mean square to within a few per cent, at little cost.
_N_PROBE_POINTS = 1000
# Random points have fixed seeds, so that fits are reproducible. The two seeds differ, so that a
# train is not checked at the points from which it was built.
_SKETCH_SEED = 0
_PROBE_SEED = 1


@dataclass(frozen=True)
class QuadratureBasis:
    """Functions of one column, with a quadrature rule under which they are orthonormal."""

    #: The numbers at which the rule evaluates a function, of shape (n_rule_points,).
    points: Floats
    #: The rule's weights, which add up to 1.
    weights: Floats
    #: Takes numbers (n,) to the functions' values there (n, n_functions). The constant is first.
    functions: Callable[[Floats], Floats]

    @property
    def projection(self) -> Floats:
        """The matrix (n_rule_points, n_functions) from values at `points` to coefficients."""
        return self.functions(self.points) * self.weights[:, None]

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw `count` of the rule's points by their weights, stratified and in a random order."""
        quantiles = (rng.permutation(count) + rng.random(count)) / count
        upper_ends = np.cumsum(self.weights)[:-1]
        return self.points[np.searchsorted(upper_ends, quantiles)]


@lru_cache(maxsize=64)
def contrasts(n_levels: int) -> Floats:
    """Return orthonormal functions of a level: the constant, and then Helmert's contrasts.

    The shape is (n_levels + 1, n_levels), with a row for each level and a column for each function.
    The last row is for a label that was not seen, and holds the mean of the others.
    """
    at_levels = scipy.linalg.helmert(n_levels, full=True).T * np.sqrt(n_levels)
    at_unseen_label = np.eye(1, n_levels)
    return np.vstack([at_levels, at_unseen_label])


def probe_points(bases: list[QuadratureBasis], count: int = _N_PROBE_POINTS) -> Floats:
    """Return points (count, d) at which to compare two models.

    They are drawn from the bases' rules, which reach into tails and corners that samples miss.
    """
    rng = np.random.default_rng(_PROBE_SEED)
    return np.column_stack([basis.draw(count, rng) for basis in bases])


def sketch_features(
    sample_points: Floats, bases: list[QuadratureBasis], order: Ints, count: int
) -> list[Floats]:
    """Return the bases' values at `count` *sketch points*, where a rounded train has to be right.

    Up to half of these are the first `sample_points`, which may fill only a thin part of the space.
    The rest are drawn from the bases' rules. The result has an array (count, n_functions) for each
    column in `order`.
    """
    rng = np.random.default_rng(_SKETCH_SEED)
    from_samples = sample_points[: count // 2]
    features = []
    for k in order:
        from_rule = bases[k].draw(count - len(from_samples), rng)
        features.append(bases[k].functions(np.append(from_samples[:, k], from_rule)))
    return features
