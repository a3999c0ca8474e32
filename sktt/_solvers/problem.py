"""The samples as the solvers see them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np

from sktt._kernels.chain import evaluate, normal_matrix
from sktt._kernels.jacobian import normal_operator
from sktt._kernels.layout import Layout
from sktt._kernels.objective import Objective
from sktt._kernels.samples import Samples
from sktt._typing import Cores, Floats, Ints


class Problem(Protocol):
    """Sums over samples, wherever those are. Weights and squared values have mean about 1."""

    shape: tuple[int, ...]
    n_samples: int

    @property
    def objective(self) -> Objective: ...

    def residual(self, cores: Cores) -> float:
        """The weighted root mean square error."""

    def normal_matrix(self, cores: Cores) -> Floats:
        """The upper triangle of J^T W J."""

    def normal_operator(self, cores: Cores) -> Callable[[Floats], Floats]:
        """Multiplication by J^T W J."""


class LocalProblem:
    """Samples in this process."""

    def __init__(
        self,
        indices: Ints,
        values: Floats,
        weights: Floats | None,
        shape: tuple[int, ...],
        n_threads: int,
    ) -> None:
        self.indices, self.values, self.weights = indices, values, weights
        self.shape, self.n_samples, self.n_threads = shape, len(values), n_threads

    @cached_property
    def objective(self) -> Samples:
        return Samples(Layout(self.indices, self.values, self.weights, self.shape), self.n_threads)

    def errors(self, cores: Cores) -> Floats:
        return self.values - evaluate(cores, self.indices, self.n_threads)

    def residual(self, cores: Cores) -> float:
        return float(np.sqrt(np.average(self.errors(cores) ** 2, weights=self.weights)))

    def normal_matrix(self, cores: Cores) -> Floats:
        return normal_matrix(cores, self.indices, self.weights, self.n_threads)

    def normal_operator(self, cores: Cores) -> Callable[[Floats], Floats]:
        return normal_operator(self.objective.layout, cores, self.n_threads)

    def subset(self, rows: Ints | slice) -> LocalProblem:
        weights = None if self.weights is None else self.weights[rows]
        return LocalProblem(
            self.indices[rows], self.values[rows], weights, self.shape, self.n_threads
        )
