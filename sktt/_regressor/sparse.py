"""A sum of a few products of basis functions: a sparse polynomial chaos expansion.

A *term* is a product of one basis function of each column, most of which are the constant. As in
Blatman and Sudret (2011), only the terms of the lowest *hyperbolic order* are considered, which is
the sum of the degrees to a power below 1. They choose among those by least-angle regression. Here
orthogonal matching pursuit does: it adds, one at a time, the term that correlates best with the
residual, and refits all that it has chosen. Cross-validation says after how many to stop.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktt._fitting.regression_samples import RegressionSamples
from sktt._gaussian_process.warp import NO_WARP
from sktt._regressor.columns import ColumnPlan
from sktt._utils.typing import Floats, Ints

#: The power of the degrees in the hyperbolic order. Below 1, it favours few columns at a time.
_HYPERBOLIC_POWER = 0.75
#: The most terms to choose among. Each step of the pursuit costs their number times the samples.
_MAX_TERMS = 800
#: The most steps of the pursuit. A response that needs more terms is left to the other models.
_MAX_CHOSEN_TERMS = 100
#: Terms of high order are many, so some of them correlate well by chance. The correlation of the
#: term with the number i, counted from 1, is therefore divided by i to this power.
_HANDICAP_POWER = 0.15
#: The folds of the cross-validation, each of which costs one pursuit.
_N_FOLDS = 5

#: A term whose centred values have a norm below this is constant on the samples, and never chosen.
_MIN_TERM_NORM = 1e-8
#: The pursuit ends if less than about this fraction of the best term is independent of those
#: chosen.
_MIN_INDEPENDENT_FRACTION = 1e-7


@dataclass(frozen=True)
class SparsePolynomial:
    """A sparse polynomial as an `EnsembleMember`, which is stacked with the Gaussian processes.

    It is fitted on first use.
    """

    #: How each column is modelled, which gives its basis.
    plans: list[ColumnPlan]
    #: The terms to choose among, of shape (n_terms, d): the basis function of each column in each.
    terms: Ints
    #: The samples that it is fitted to.
    samples: RegressionSamples
    #: The number of steps of the pursuit, or None to leave that to cross-validation.
    fixed_n_steps: int | None = None

    # A member may model a warped response, and must say how its values change with that *latent*
    # function. This one models the values themselves.
    warp = NO_WARP
    typical_slope = 1.0
    #: The factor that makes up for tuning on the samples. Cross-validated errors need none.
    optimism = 1.0

    @classmethod
    def with_lowest_terms(
        cls, plans: list[ColumnPlan], samples: RegressionSamples, leading_columns: Ints
    ) -> SparsePolynomial:
        """Return the polynomial in which only the `leading_columns` may bend or interact."""
        return cls(plans, _lowest_terms(plans, leading_columns), samples)

    def conditioned_on(self, samples: RegressionSamples) -> SparsePolynomial:
        """Return the polynomial for more or fewer of the same sequence of samples.

        With fewer it keeps its number of steps, which saves a cross-validation.
        """
        if len(samples) == len(self.samples):
            return self
        fixed_n_steps = self._n_steps if len(samples) < len(self.samples) else None
        return replace(self, samples=samples, fixed_n_steps=fixed_n_steps)

    def left_out_errors(self) -> Floats:
        """Return the error at each sample of the fit that held out that sample's fold."""
        return self._held_out_errors_by_step[:, self._n_steps - 1]

    def mean(self, points: Floats) -> Floats:
        """Return the value at each of the points, which have the shape (n_points, d)."""
        coefficients, factors = self.products(list(points.T))
        return coefficients @ np.prod(factors, axis=0)

    def to_values(self, latent: Floats) -> Floats:
        return latent

    def products(self, grid: list[Floats]) -> tuple[Floats, list[Floats]]:
        """Return the coefficients of the constant and the chosen terms, and these on a grid.

        Each term is given by its factors: for each column, an array of shape (n_chosen, n_numbers).
        """
        chosen = np.union1d(0, np.flatnonzero(self._coefficients))
        factors = [
            _function_values(plan, numbers, functions)
            for plan, numbers, functions in zip(self.plans, grid, self.terms[chosen].T)
        ]
        return self._coefficients[chosen], factors

    @cached_property
    def _design(self) -> Floats:
        """The value of each term at each sample, of shape (n_samples, n_terms)."""
        by_term = np.ones((len(self.terms), len(self.samples)))
        for plan, numbers, functions in zip(self.plans, self.samples.points.T, self.terms.T):
            uses_column = functions > 0
            if uses_column.any():
                by_term[uses_column] *= _function_values(plan, numbers, functions[uses_column])
        return by_term.T

    @cached_property
    def _held_out_errors_by_step(self) -> Floats:
        """The cross-validated error at each sample after each step, as (n_samples, max_steps)."""
        n_samples = len(self.samples)
        max_steps = min(n_samples // 2, _MAX_CHOSEN_TERMS, len(self.terms))
        fold_of_sample = np.arange(n_samples) % _N_FOLDS

        errors = np.empty((n_samples, max_steps))
        for fold in range(_N_FOLDS):
            is_held_out = fold_of_sample == fold
            training = self.samples.take(~is_held_out)
            path = _matching_pursuit(self._design[~is_held_out], training, max_steps)
            predictions = self._design[is_held_out] @ path
            errors[is_held_out] = self.samples.values[is_held_out, None] - predictions
        return errors

    @property
    def _n_steps(self) -> int:
        """The fixed number of steps, or else that with the least cross-validated squared error."""
        if self.fixed_n_steps is not None:
            return self.fixed_n_steps
        squared_error_by_step = self.samples.weights @ self._held_out_errors_by_step**2
        return 1 + int(np.argmin(squared_error_by_step))

    @cached_property
    def _coefficients(self) -> Floats:
        """The coefficient of each term in the fit to all samples. Most of them are zero."""
        return _matching_pursuit(self._design, self.samples, self._n_steps)[:, -1]


def _function_values(plan: ColumnPlan, numbers: Floats, functions: Ints) -> Floats:
    """Return some basis functions of one column at its `numbers`, as (n_functions, n_numbers)."""
    size = int(functions.max()) + 1
    return plan.basis.values(numbers, size).T[functions]


def _lowest_terms(plans: list[ColumnPlan], leading_columns: Ints) -> Ints:
    """Return the terms to choose among, as the basis function of each column, (n_terms, d).

    The constant comes first. Then comes a linear term for each column that is not a leading one,
    and then the products of the leading columns, by rising hyperbolic order.
    """
    n_columns = len(plans)
    terms = np.zeros((1, n_columns), np.int16)
    orders = np.zeros(1)
    # Combine the lowest terms so far with each function of one more column, and keep the lowest.
    for k in leading_columns:
        n_functions = min(plans[k].max_size, plans[k].n_distinct)
        function_orders = plans[k].basis.groups[:n_functions] ** _HYPERBOLIC_POWER
        combined_orders = np.add.outer(orders, function_orders).ravel()
        lowest = np.argsort(combined_orders, kind="stable")[:_MAX_TERMS]
        earlier_terms, functions = np.divmod(lowest, len(function_orders))
        terms = terms[earlier_terms]
        terms[:, k] = functions
        orders = combined_orders[lowest]

    other_columns = [
        k for k in range(n_columns) if k not in leading_columns and plans[k].max_size > 1
    ]
    linear_terms = np.eye(n_columns, dtype=np.int16)[other_columns]
    return np.vstack([terms[:1], linear_terms, terms[1:]])


def _matching_pursuit(design: Floats, samples: RegressionSamples, n_steps: int) -> Floats:
    """Return the coefficients of all terms after each step, with the shape (n_terms, n_steps).

    `design` has the shape (n_samples, n_terms), and its first term is the constant, which is always
    fitted. scikit-learn's own pursuit is not used because it warns when nothing is left to fit,
    which threads cannot safely silence.
    """
    n_samples, n_terms = design.shape

    # 1. Centre and weight the terms and the values, which takes care of the constant.
    term_means = np.average(design, axis=0, weights=samples.weights)
    value_mean = np.average(samples.values, axis=0, weights=samples.weights)
    root_weights = np.sqrt(samples.weights)
    centred = (design - term_means) * root_weights[:, None]
    residual = root_weights * (samples.values - value_mean)

    handicapped_norms = np.linalg.norm(centred, axis=0)
    handicapped_norms[handicapped_norms < _MIN_TERM_NORM] = np.inf
    handicapped_norms *= np.arange(1, n_terms + 1) ** _HANDICAP_POWER

    # 2. Choose terms, and make them orthonormal by Gram-Schmidt. Row i of `directions` has the
    # values of the i-th orthonormal function, and that of `combinations` its coefficients.
    directions = np.zeros((n_steps, n_samples))
    combinations = np.zeros((n_steps, n_terms))
    increments = np.zeros((n_steps, n_terms))
    for step in range(n_steps):
        best = np.argmax(np.abs(residual @ centred) / handicapped_norms)
        overlaps = directions @ centred[:, best]
        independent_part = centred[:, best] - overlaps @ directions
        norm = np.linalg.norm(independent_part)
        if norm < _MIN_INDEPENDENT_FRACTION * handicapped_norms[best]:
            break
        best_alone = np.zeros(n_terms)
        best_alone[best] = 1
        directions[step] = independent_part / norm
        combinations[step] = (best_alone - overlaps @ combinations) / norm

        amount = directions[step] @ residual
        increments[step] = amount * combinations[step]
        residual = residual - amount * directions[step]

    # 3. Add up the steps, and give the constant what the centring took away.
    path = np.cumsum(increments, axis=0).T
    path[0] = value_mean - term_means @ path
    return path
