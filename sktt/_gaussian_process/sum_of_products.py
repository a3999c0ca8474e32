"""A function that is a sum of products of functions of one column each, and its rounding.

Such a function is a train with diagonal cores, whose rank is the number of terms. That may be many
thousands, too many for the usual rounding by orthogonalisation. Instead the cores are *sketched*
from left to right: each keeps the directions that matter when the columns to its right are fixed at
a few random *sketch points* (see `quadrature_basis.sketch_features`).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sktt._gaussian_process.quadrature_basis import QuadratureBasis
from sktt._tensor_train import algebra
from sktt._tensor_train.coefficients import n_parts_needed
from sktt._utils.typing import Cores, Floats, Ints

# Terms are only dropped as far as they add up to the tolerance over this number. Norms are taken
# over the whole space, but the samples may lie on a thin part of it, where a narrow term counts for
# much more.
_PRUNING_MARGIN = 10


def leading_directions(sketch: Floats, tolerance: float, max_rank: int) -> Floats:
    """Return orthonormal columns that span those of `sketch`, which has one per sketch point.

    They are the leading left singular vectors: as many as leave a root mean square error below
    `tolerance`, but at most `max_rank`.
    """
    n_sketch_points = sketch.shape[1]
    vectors, singular_values, _ = algebra.svd(sketch / np.sqrt(n_sketch_points))
    rank = min(n_parts_needed(singular_values, tolerance), max_rank)
    return vectors[:, :rank]


@dataclass(frozen=True)
class SumOfProducts:
    """The function ``sum_t weights[t] prod_k f_tk(x_k)``, in an orthonormal basis per column."""

    #: The weight of each term, of shape (n_terms,).
    weights: Floats
    #: For each column in the order of the train, the coefficients of the terms' factors f_tk, of
    #: shape (n_terms, n_functions).
    factors: list[Floats]

    @classmethod
    def from_values(
        cls, weights: Floats, values: list[Floats], bases: list[QuadratureBasis], order: Ints
    ) -> SumOfProducts:
        """Project factors onto the `bases`, and put the columns in `order`.

        ``values[k]`` holds column k's factors at ``bases[k].points``, with a row for each term.
        """
        return cls(weights, [values[k] @ bases[k].projection for k in order])

    def pruned(self, tolerance: float) -> SumOfProducts:
        """Drop the smallest terms, and each column's last functions, as `tolerance` allows.

        This only serves to make `to_train` cheaper. At least one term and one function stay.
        """
        factor_norms = [np.linalg.norm(factors, axis=1) + 1e-300 for factors in self.factors]
        term_norms = np.abs(self.weights) * np.prod(factor_norms, axis=0)

        smallest_first = np.argsort(term_norms)
        n_negligible = np.sum(np.cumsum(term_norms[smallest_first]) < tolerance / _PRUNING_MARGIN)
        n_dropped = min(n_negligible, len(term_norms) - 1)
        kept = np.sort(smallest_first[n_dropped:])

        shortened = []
        for factors, norms in zip(self.factors, factor_norms):
            # Entry j of `error_bounds` bounds the error of dropping the last j + 1 functions.
            tail_norms = np.sqrt(np.cumsum(factors[kept, ::-1] ** 2, axis=1))
            norms_of_the_rest = (term_norms / norms)[kept]
            error_bounds = norms_of_the_rest @ tail_norms
            n_functions = max(1, np.sum(error_bounds > tolerance))
            shortened.append(factors[kept, :n_functions])
        return SumOfProducts(self.weights[kept], shortened)

    def to_train(self, sketch_features: list[Floats], tolerance: float, max_rank: int) -> Cores:
        """Return a train of coefficients, with an error of about `tolerance` at each bond.

        `sketch_features` has each column's basis functions at the sketch points, with the shape
        (n_sketch_points, n_functions). The ranks cannot exceed the number of these points.
        """
        right_products = self._right_products(sketch_features)
        cores = []
        # The weighted product of each term's factors so far, in the basis that the finished cores
        # span. The shape is (left rank, n_terms).
        left = self.weights[None]
        for factors, right in zip(self.factors[:-1], right_products):
            # A row for each direction on the left and each function, and a column for each point.
            sketch = np.vstack([(factors.T * row) @ right for row in left])
            directions = leading_directions(sketch, tolerance, max_rank)
            core = directions.reshape(len(left), factors.shape[1], -1)
            cores.append(core)
            left = _project_terms(left, factors, core)
        last_core = (left @ self.factors[-1])[:, :, None]
        return [*cores, last_core]

    def main_effects(self) -> list[Floats]:
        """Return, for each column, the coefficients of the function's mean over all the others."""
        # The mean of a factor is its coefficient of the constant.
        means = [factors[:, 0] for factors in self.factors]
        # For each term: its weight times its means in the columns before k, and those from k on.
        before = np.cumprod([self.weights, *means], axis=0)
        from_here_on = np.cumprod([np.ones_like(self.weights), *means[::-1]], axis=0)[::-1]
        return [
            (before[k] * from_here_on[k + 1]) @ factors for k, factors in enumerate(self.factors)
        ]

    def _right_products(self, sketch_features: list[Floats]) -> list[Floats]:
        """Return, for each column, the product of each term's factors to the right of it.

        They are taken at the sketch points, so the shapes are (n_terms, n_sketch_points). The last
        column has ones of shape (n_terms, 1).
        """
        products: list[Floats] = [np.ones((len(self.weights), 1))]
        for k in range(len(self.factors) - 1, 0, -1):
            factors = self.factors[k]
            features = sketch_features[k][:, : factors.shape[1]]
            products.append(products[-1] * (factors @ features.T))
        return products[::-1]


def _project_terms(left: Floats, factors: Floats, core: Floats) -> Floats:
    """Extend the terms' left products by one column, and project them onto that column's `core`.

    The shapes are (left rank, n_terms), (n_terms, n_functions) and (left rank, n_functions, right
    rank), and that of the result is (right rank, n_terms). The loop over the left rank avoids an
    array of the shape (left rank, right rank, n_terms).
    """
    projected = (core[0].T @ factors.T) * left[0]
    for row in range(1, len(left)):
        projected += (core[row].T @ factors.T) * left[row]
    return projected
