"""The Gaussian processes that are stacked with the chains, rounded to a train.

Chains need many samples for each level, and learn a sum of many columns slowly. A Gaussian process
does not, and where both do well their errors differ enough for their mean to be better than either.

The processes work on positions (see `axes.py`), so that they share the chains' levels. Their mean
is kept as a train whose cores hold coefficients: those of the *contrasts* of each column, which are
orthonormal functions of its levels with the constant first. Between the levels, the contrasts are
interpolated just as the processes are.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from sktt._bayesian.axes import Axes, column_positions
from sktt._gaussian_process.ensemble import ProcessEnsemble
from sktt._gaussian_process.nodes import Nodes
from sktt._gaussian_process.quadrature_basis import QuadratureBasis, contrasts
from sktt._gaussian_process.rounding import round_to_train
from sktt._gaussian_process.uncertainty import Uncertainty
from sktt._kernels.basis import IDENTITY_SCALE, piecewise_basis
from sktt._kernels.series import CompiledSeries
from sktt._regressor_base.ensemble import calibrate_error_bars
from sktt._tensor_train.coefficients import left_products
from sktt._utils.memory import row_batches
from sktt._utils.state import stored
from sktt._utils.typing import Cores, Floats

#: Rounding may change the prediction by this fraction of the ensemble's own error, not counting the
#: noise. The two add in quadrature, so the total grows by about 1%, while the ranks stay low.
_ROUNDING_FRACTION = 0.15
#: This is added to the tolerance, so that an exact ensemble does not keep directions of round-off.
_MIN_TOLERANCE = 1e-12
#: So many points are evaluated at once by NumPy, which bounds the memory of the partial products.
_POINTS_PER_BATCH = 2048


@stored("partner", keys={"weight": "share"})
@dataclass(frozen=True)
class RoundedProcess:
    """The mean of an ensemble of Gaussian processes as a train, with its error bars."""

    #: Its stacking weight in the model, in (0, 1]. The chains have the rest.
    weight: float
    #: The number of levels of each column.
    shape: list[int]
    #: The coefficients of the first few contrasts of each column, in the order of the table.
    cores: Cores
    #: The error bars, which take positions in place of points.
    uncertainty: Uncertainty

    @classmethod
    def from_ensemble(
        cls, ensemble: ProcessEnsemble, weight: float, shape: list[int]
    ) -> RoundedProcess:
        """Round the ensemble, the more coarsely the less `weight` it has, and calibrate it."""
        tolerance = _ROUNDING_FRACTION * ensemble.signal_error / weight + _MIN_TOLERANCE
        bases = _contrast_bases(ensemble.process.nodes, shape)
        cores = round_to_train(ensemble, bases, np.arange(len(shape)), tolerance)
        return cls(weight, shape, cores, calibrate_error_bars(ensemble))

    def compile_mean(self, axes: Axes) -> CompiledSeries:
        """Return the mean in the form that compiled code evaluates at points of the table."""
        compiled_bases = []
        for axis, basis, core, n_levels in zip(axes, self._bases(), self.cores, self.shape):
            functions = partial(_first_functions, basis, core.shape[1])
            if axis is None:
                # One constant piece around each label, and one more for a label that was not seen.
                knots = np.arange(n_levels + 2) - 0.5
                compiled_bases.append(piecewise_basis(IDENTITY_SCALE, functions, knots, 0))
            else:
                compiled_bases.append(axis.compile_functions(functions))
        return CompiledSeries(self.cores, compiled_bases, range(len(axes)))

    def error_trains(self) -> list[Cores]:
        """Return draws of the true function less the mean, as trains in the form of `cores`."""
        return self.uncertainty.error_trains(self._bases(), np.arange(len(self.shape)))

    def evaluate(self, cores: Cores, positions: Floats) -> Floats:
        """Return the values of a train in the form of `cores`, at positions of shape (n, d)."""
        values_by_batch = []
        for rows in row_batches(len(positions), _POINTS_PER_BATCH):
            features = self._features(cores, list(positions[rows].T))
            whole_product = left_products(features, cores)[-1]
            values_by_batch.append(whole_product[:, 0])
        return np.concatenate(values_by_batch)

    def on_grid(self, cores: Cores, axes: Axes, grid: list[Floats]) -> Cores:
        """Turn a train in the form of `cores` into the train of its values on a grid of numbers."""
        features = self._features(cores, column_positions(axes, grid))
        return [column_features @ core for column_features, core in zip(features, cores)]

    def _bases(self) -> list[QuadratureBasis]:
        return _contrast_bases(self.uncertainty.process.nodes, self.shape)

    def _features(self, cores: Cores, positions_by_column: list[Floats]) -> list[Floats]:
        """Return, for each column, the contrasts that its core uses, at that column's positions."""
        return [
            _first_functions(basis, core.shape[1], positions)
            for basis, core, positions in zip(self._bases(), cores, positions_by_column)
        ]


def _contrast_bases(nodes: list[Nodes], shape: list[int]) -> list[QuadratureBasis]:
    """Return each column's contrasts, with the rule that weights all its levels equally."""
    return [
        QuadratureBasis(
            points=np.arange(n_levels, dtype=float),
            weights=np.full(n_levels, 1 / n_levels),
            functions=partial(_interpolated_contrasts, column_nodes, n_levels),
        )
        for column_nodes, n_levels in zip(nodes, shape)
    ]


def _interpolated_contrasts(nodes: Nodes, n_levels: int, positions: Floats) -> Floats:
    """Return all contrasts of a column at some positions, as (n_positions, n_levels)."""
    weights_on_nodes = nodes.features(positions)
    # `contrasts` ends with a row for a label that was not seen. A numeric column has no such node.
    n_nodes = weights_on_nodes.shape[1]
    return weights_on_nodes @ contrasts(n_levels)[:n_nodes]


def _first_functions(basis: QuadratureBasis, count: int, positions: Floats) -> Floats:
    return basis.functions(positions)[:, :count]
