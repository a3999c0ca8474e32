"""Gaussian processes on the chains' levels, rounded to a train.

Chains need many rows for each level, and learn a sum of many columns slowly. A process does not,
and where both do well their errors differ enough to gain by the mean.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from sktt._bayesian.ordered import Ordered
from sktt._gaussian_process.blend import Blend
from sktt._gaussian_process.nodes import Nodes
from sktt._gaussian_process.rounding import Frame, as_train, contrasts
from sktt._gaussian_process.uncertainty import Uncertainty
from sktt._kernels.functions import AS_GIVEN, pieces
from sktt._kernels.series import CompiledSeries
from sktt._tensor_train.coefficients import left_products
from sktt._utils.memory import row_batches
from sktt._utils.state import stored
from sktt._utils.typing import Cores, Floats

# The share of the error that rounding the blend to a train may add, in quadrature.
_ROUNDING = 0.15


def _functions(nodes: Nodes, n_levels: int, fractions: Floats) -> Floats:
    features = nodes.features(fractions)
    return features @ contrasts(n_levels)[: features.shape[1]]


def _frames(nodes: list[Nodes], shape: list[int]) -> list[Frame]:
    return [
        Frame(np.arange(n, dtype=float), np.full(n, 1 / n), partial(_functions, each, n))
        for each, n in zip(nodes, shape)
    ]


def _first_functions(frame: Frame, size: int, fractions: Floats) -> Floats:
    return frame.functions(fractions)[:, :size]


@stored("partner")
@dataclass(frozen=True)
class RoundedProcess:
    """A blend's mean as a train of `contrasts`. Its points are fractional level numbers."""

    share: float
    shape: list[int]
    cores: Cores
    uncertainty: Uncertainty

    @classmethod
    def of(cls, blend: Blend, share: float, shape: list[int]) -> RoundedProcess:
        process, tolerance = blend.process, _ROUNDING * blend.signal_error / share + 1e-12
        cores = as_train(blend, _frames(process.nodes, shape), np.arange(len(shape)), tolerance)
        uncertainty = Uncertainty.calibrated(process, blend.errors, process.left_out()[1], 0.0)
        return cls(share, shape, cores, uncertainty)

    def _features(self, columns: list[Floats], cores: Cores) -> list[Floats]:
        frames = _frames(self.uncertainty.process.nodes, self.shape)
        return [
            f.functions(each)[:, : core.shape[1]] for f, each, core in zip(frames, columns, cores)
        ]

    def compiled(self, axes: list[Ordered | None]) -> CompiledSeries:
        """The mean as a function of the columns' own numbers."""
        frames = _frames(self.uncertainty.process.nodes, self.shape)
        functions = []
        for axis, frame, core, n in zip(axes, frames, self.cores, self.shape):
            at_levels = partial(_first_functions, frame, core.shape[1])
            functions.append(
                axis.compiled(at_levels)
                if axis
                else pieces(AS_GIVEN, at_levels, np.arange(n + 2) - 0.5, 0)
            )
        return CompiledSeries(self.cores, functions, range(len(axes)))

    def evaluate(self, fractions: Floats, cores: Cores) -> Floats:
        parts = [
            left_products(self._features(list(fractions[rows].T), cores), cores)[-1][:, 0]
            for rows in row_batches(len(fractions), 2048)
        ]
        return np.concatenate(parts)

    def on(self, grid: list[Floats], cores: Cores) -> Cores:
        return [each @ core for each, core in zip(self._features(grid, cores), cores)]

    def error_trains(self) -> list[Cores]:
        return self.uncertainty.error_trains(
            _frames(self.uncertainty.process.nodes, self.shape), np.arange(len(self.shape))
        )
