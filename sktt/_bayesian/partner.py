"""The limit of infinite rank as a partner of the chains.

Chains need many rows for each level, and learn a sum of many columns slowly. The limit does not,
and where both do well their errors differ enough to gain by the mean.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from sktt._bayesian.ordered import Ordered
from sktt._fitting.runs import Runs
from sktt._gaussian_process.factors import Nodes
from sktt._gaussian_process.process import Limit
from sktt._gaussian_process.rounding import Frame, contrasts, limit_as_train
from sktt._gaussian_process.uncertainty import Uncertainty
from sktt._kernels.functions import AS_GIVEN, pieces
from sktt._kernels.series import CompiledSeries
from sktt._tensor_train.coefficients import left_products
from sktt._utils.memory import row_batches
from sktt._utils.state import stored
from sktt._utils.typing import Cores, Floats

# With more levels in a column, the limit would cost more than the chains.
_MOST_LEVELS = 256
# Rows per level and column, beyond which it added nothing to chains that see the exact levels.
_PLENTY = 5
# The share of the error that rounding the limit to a train may add, in quadrature.
_ROUNDING = 0.15


def may_help(shape: list[int], n_rows: int, is_binned: bool) -> bool:
    return max(shape) <= _MOST_LEVELS and (is_binned or n_rows < _PLENTY * sum(shape) * len(shape))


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


def blend(
    chain_errors: Floats, limit_errors: Floats | None, n_chains: int, runs: Runs
) -> tuple[float, float]:
    """The limit's best share, and the error to expect of the blend.

    Two chains err independently about the mean of all, so the product of their errors is that
    mean's squared error.
    """
    shares = np.linspace(0, 1, 1 if limit_errors is None else 21)[:, None]
    theirs = 0 if limit_errors is None else limit_errors
    first, second = ((1 - shares) * each + shares * theirs for each in chain_errors)
    squares = first * second + (first - second) ** 2 / 2 / n_chains
    # A product of few errors can be near 0 by luck, and single chains are seldom twice as bad.
    losses = np.maximum(squares @ runs.weights, (first**2 + second**2) @ runs.weights / 8)
    best = int(np.argmin(losses))
    squares = np.where(runs.scatter > 0, runs.scatter, squares[best])
    error = max(squares @ runs.weights, losses[best] * (not runs.scatter.any())) / len(runs)
    return float(shares[best, 0]), float(np.sqrt(max(error, 0)))


@stored("partner")
@dataclass(frozen=True)
class Partner:
    """The limit's mean as a train of `contrasts`. Its points are fractional level numbers."""

    share: float
    shape: list[int]
    cores: Cores
    uncertainty: Uncertainty

    @classmethod
    def of(
        cls, limit: Limit, share: float, shape: list[int], errors: Floats, variances: Floats
    ) -> Partner:
        process = limit.members[0]
        tolerance = (
            _ROUNDING * np.sqrt(np.mean(errors**2)) * process.signal_share(variances) / share
        )
        cores = limit_as_train(
            limit, _frames(process.nodes, shape), np.arange(len(shape)), tolerance + 1e-12
        )
        return cls(share, shape, cores, Uncertainty.calibrated(process, errors, variances, 0.0))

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
