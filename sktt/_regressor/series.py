"""A train of basis functions, in the form in which the fit works on it.

At a point x, with the columns chained in the order k_1, ..., k_d, its value is

    offset + G_1(x[k_1]) ... G_d(x[k_d]),    where    G_i(t) = sum_j phi_j(t) cores[i][:, j, :]

and the phi_j are the first functions of that column's basis.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sktt._kernels.series import CompiledSeries
from sktt._regressor.bases import EVERYWHERE
from sktt._regressor.columns import ColumnPlan
from sktt._tensor_train import algebra, coefficients
from sktt._utils.typing import Cores, Floats, Ints

#: The last group of functions that a new series has room for. With polynomials it is the degree. A
#: lower one may miss an effect altogether, and a higher one needs more samples from the start.
_FIRST_DEGREE = 4


@dataclass(frozen=True)
class Series:
    """A constant plus a train whose cores hold the coefficients of basis functions."""

    #: How each column is modelled, in the order of the table.
    plans: list[ColumnPlan]
    #: Core i stands for column ``order[i]``.
    order: Ints
    #: The coefficients, each of shape (left rank, number of functions, right rank).
    cores: Cores
    #: The constant that is added to the train.
    offset: float

    @classmethod
    def constant(
        cls, plans: list[ColumnPlan], value: float, offset: float, degree: int = _FIRST_DEGREE
    ) -> Series:
        """Return ``offset + value`` as a series of rank 1, padded with zeros up to the `degree`."""
        sizes = [plan.identifiable_size_up_to(degree) for plan in plans]
        return cls(plans, np.arange(len(plans)), coefficients.constant(sizes, value), offset)

    def features(self, points: Floats) -> list[Floats]:
        """Return each core's basis functions at the points, with the shape (n_points, size)."""
        return [
            self.plans[k].basis.values(points[:, k], core.shape[1])
            for k, core in zip(self.order, self.cores)
        ]

    def groups(self) -> list[Ints]:
        """Return the group of each of the basis functions that each core uses."""
        return [
            self.plans[k].basis.groups[: core.shape[1]] for k, core in zip(self.order, self.cores)
        ]

    def evaluate(self, points: Floats) -> Floats:
        """Return the value at each of the points, which have the shape (n_points, d)."""
        bases = [
            self.plans[k].basis.compiled(core.shape[1], EVERYWHERE)
            for k, core in zip(self.order, self.cores)
        ]
        compiled = CompiledSeries(self.cores, bases, self.order)
        n_threads = 1
        return self.offset + compiled.values(points, n_threads)

    def scaled(self, factor: float) -> Series:
        """Return this function times `factor`."""
        return replace(self, cores=algebra.scaled(self.cores, factor), offset=factor * self.offset)

    def in_finer_plans(self, new_plans: list[ColumnPlan]) -> Series:
        """Return the same function, in those of the `new_plans` that allow it more polynomials.

        A refined plan has polynomials of a slightly different measure. The first n of either kind
        span the same functions, so projecting a core on the new ones loses nothing.
        """
        plans = list(self.plans)
        cores = list(self.cores)
        for position, k in enumerate(self.order):
            old_plan = self.plans[k]
            new_plan = new_plans[k]
            if new_plan.max_size <= old_plan.max_size:
                continue
            if new_plan.basis.interval != old_plan.basis.interval:
                new_plan = new_plan.with_rival_basis()  # Growth has changed to the other scale.

            size = cores[position].shape[1]
            new_basis = new_plan.basis.with_quadrature(size)
            change_of_basis = new_basis.projection.T @ old_plan.basis.values(new_basis.points, size)
            cores[position] = change_of_basis @ cores[position]
            plans[k] = new_plan
        return replace(self, plans=plans, cores=cores)

    def padded_to_whole_groups(self) -> Series:
        """Return the same function, with zeros up to the end of each core's last group.

        A column whose size is fixed is padded to that size.
        """
        sizes = [
            self.plans[k].size_up_to(groups[-1]) for k, groups in zip(self.order, self.groups())
        ]
        return replace(self, cores=coefficients.resized(self.cores, sizes))
