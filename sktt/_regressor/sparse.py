"""A sum of a few products of basis functions: sparse polynomial chaos (Blatman and Sudret 2011).

Orthogonal matching pursuit picks the terms among those of the lowest hyperbolic order, and
cross-validation how many.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sktt._fitting.regression_samples import RegressionSamples
from sktt._gaussian_process.warp import Warp
from sktt._regressor.columns import ColumnPlan
from sktt._utils.typing import Floats, Ints

# The order of a term is the sum of its degrees to this power, which favours few columns at a time.
_HYPERBOLIC = 0.75
# Terms of high order are many, so a term must correlate better by this power of its number.
_THRIFT = 0.15
_MOST_TERMS, _MOST_CHOSEN, _FOLDS = 800, 100, 5


def _lowest_terms(plans: list[ColumnPlan], interacting: Ints) -> Ints:
    """Each column's function in each term, of shape (n_terms, d). The constant is the first."""
    terms, orders = np.zeros((1, len(plans)), np.int16), np.zeros(1)
    for k in interacting:
        own = plans[k].basis.groups[: min(plans[k].most, plans[k].n_values)] ** _HYPERBOLIC
        orders = np.add.outer(orders, own)
        kept = np.argsort(orders, axis=None, kind="stable")[:_MOST_TERMS]
        terms, orders = terms[kept // len(own)], orders.flat[kept]
        terms[:, k] = kept % len(own)
    straight = [k for k, plan in enumerate(plans) if k not in interacting and plan.most > 1]
    return np.vstack([terms[:1], np.eye(len(plans), dtype=np.int16)[straight], terms[1:]])


def _path(design: Floats, runs: RegressionSamples, count: int) -> Floats:
    """The coefficients (n_terms, count) after each step."""
    centres, centre = (np.average(each, 0, runs.weights) for each in (design, runs.values))
    roots = np.sqrt(runs.weights)
    centred = (design - centres) * roots[:, None]
    norms = np.linalg.norm(centred, axis=0)
    norms[norms < 1e-8] = np.inf
    norms *= np.arange(1, len(norms) + 1) ** _THRIFT
    # scikit-learn's pursuit warns when nothing is left to fit, which threads cannot safely silence.
    residual, basis = roots * (runs.values - centre), np.zeros((count, len(runs)))
    path, combinations = np.zeros((2, count, len(norms)))
    for step in range(count):
        best = np.argmax(np.abs(residual @ centred) / norms)
        shares = basis @ centred[:, best]
        rest = centred[:, best] - shares @ basis
        if (size := np.linalg.norm(rest)) < 1e-7 * norms[best]:
            break
        basis[step] = rest / size
        combinations[step] = ((np.arange(len(norms)) == best) - shares @ combinations) / size
        path[step] = (gain := basis[step] @ residual) * combinations[step]
        residual = residual - gain * basis[step]
    path = np.cumsum(path, axis=0).T
    path[0] = centre - centres @ path
    return path


@dataclass(frozen=True)
class SparsePolynomial:
    """A `Candidate`."""

    plans: list[ColumnPlan]
    terms: Ints
    runs: RegressionSamples
    #: How many of the terms to choose; None leaves that to cross-validation.
    count: int | None = None
    warp = Warp(0.0, 0.0, 1.0)
    typical_slope = optimism = 1.0

    @classmethod
    def of(
        cls, plans: list[ColumnPlan], runs: RegressionSamples, interacting: Ints
    ) -> SparsePolynomial:
        return cls(plans, _lowest_terms(plans, interacting), runs)

    def given(self, runs: RegressionSamples) -> SparsePolynomial:
        if len(runs) == len(self.runs):
            return self
        return replace(self, runs=runs, count=self._count if len(runs) < len(self.runs) else None)

    def _factors(self, columns: list[Floats], terms: Ints) -> list[Floats]:
        return [
            plan.basis.values(numbers, int(own.max()) + 1).T[own]
            for plan, numbers, own in zip(self.plans, columns, terms.T)
        ]

    @cached_property
    def _design(self) -> Floats:
        design = np.ones((len(self.terms), len(self.runs)))
        for plan, numbers, own in zip(self.plans, self.runs.points.T, self.terms.T):
            design[own > 0] *= plan.basis.values(numbers, int(own.max()) + 1).T[own[own > 0]]
        return design.T

    @cached_property
    def _errors_by_count(self) -> Floats:
        n = len(self.runs)
        errors = np.empty((n, min(n // 2, _MOST_CHOSEN, len(self.terms))))
        for is_tested in np.arange(n) % _FOLDS == np.arange(_FOLDS)[:, None]:
            path = _path(self._design[~is_tested], self.runs.take(~is_tested), errors.shape[1])
            errors[is_tested] = self.runs.values[is_tested, None] - self._design[is_tested] @ path
        return errors

    @property
    def _count(self) -> int:
        return self.count or 1 + int(np.argmin(self.runs.weights @ self._errors_by_count**2))

    def errors(self) -> Floats:
        return self._errors_by_count[:, self._count - 1]

    @cached_property
    def _coefficients(self) -> Floats:
        return _path(self._design, self.runs, self._count)[:, -1]

    def to_values(self, latent: Floats) -> Floats:
        return latent

    def products(self, grid: list[Floats]) -> tuple[Floats, list[Floats]]:
        chosen = np.union1d(0, np.flatnonzero(self._coefficients))
        return self._coefficients[chosen], self._factors(grid, self.terms[chosen])

    def mean(self, points: Floats) -> Floats:
        weights, factors = self.products(list(points.T))
        return weights @ np.prod(factors, axis=0)
