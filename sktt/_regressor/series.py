"""A train of basis functions, with the columns that it is a function of."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sktt._kernels.series import CompiledSeries
from sktt._regressor.bases import EVERYWHERE
from sktt._regressor.columns import ColumnPlan
from sktt._tensor_train import coefficients
from sktt._utils.typing import Cores, Floats, Ints

_FIRST_DEGREE = 4


@dataclass(frozen=True)
class Series:
    """`plans` go by column; core k holds the coefficients of column ``order[k]``."""

    plans: list[ColumnPlan]
    order: Ints
    cores: Cores
    #: Added to the train.
    offset: float

    @classmethod
    def constant(
        cls, plans: list[ColumnPlan], value: float, offset: float, degree: int = _FIRST_DEGREE
    ) -> Series:
        sizes = [plan.size_to_fit(degree) for plan in plans]
        return cls(plans, np.arange(len(plans)), coefficients.constant(sizes, value), offset)

    def features(self, points: Floats) -> list[Floats]:
        return [
            self.plans[k].basis.values(points[:, k], core.shape[1])
            for k, core in zip(self.order, self.cores)
        ]

    def groups(self) -> list[Ints]:
        return [self.plans[k].basis.groups[: c.shape[1]] for k, c in zip(self.order, self.cores)]

    def values(self, points: Floats) -> Floats:
        functions = [
            self.plans[k].basis.compiled(core.shape[1], EVERYWHERE)
            for k, core in zip(self.order, self.cores)
        ]
        return self.offset + CompiledSeries(self.cores, functions, self.order).values(points, 1)

    def in_plans(self, plans: list[ColumnPlan]) -> Series:
        """The same function, with those of the `plans` that are finer than its own."""
        own, cores = list(self.plans), list(self.cores)
        for at, k in enumerate(self.order):
            if plans[k].most > own[k].most:
                is_rival = plans[k].basis.interval != own[k].basis.interval
                plan, size = plans[k].with_rival() if is_rival else plans[k], cores[at].shape[1]
                frame = plan.basis.frame(size)
                cores[at] = frame.projection.T @ own[k].basis.values(frame.points, size) @ cores[at]
                own[k] = plan
        return replace(self, plans=own, cores=cores)

    def times(self, factor: float) -> Series:
        return replace(
            self, cores=[factor * self.cores[0], *self.cores[1:]], offset=factor * self.offset
        )

    def in_whole_groups(self) -> Series:
        sizes = [self.plans[k].size_up_to(each[-1]) for k, each in zip(self.order, self.groups())]
        return replace(self, cores=coefficients.resized(self.cores, sizes))
