"""The product kernel, to which a train with normal cores tends as its rank grows.

With K_k the factor of column k,

    K  =  1  +  c (prod_k (1 + a_k K_k) - 1)  +  sum_k b_k K_k,

where the sum lets a column matter without interacting.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sktt._gaussian_process.evidence import Prior
from sktt._gaussian_process.factors import Factor
from sktt._utils.state import stored
from sktt._utils.typing import Floats

# As in `Prior.of`. Columns may differ by orders in how much they matter, and less in their shapes.
_COLUMN_PRIORS = np.array(
    [
        (-2.0, 10, -30, 10, 6),  # log a
        (-3.0, 10, -30, 10, 6),  # log b
        (1.0, 1.5, -5, 5, 0.7),  # and the SHAPES
        (0.0, 0.02, -1, 1, 0.2),
        (0.0, 4, -25, 8, 2),
        (-4.0, 5, -25, 8, 2),
        (-4.0, 4, -25, 8, 3),
    ]
)
_AMPLITUDES, _LENGTH, _ROUGH_SHARES = slice(2), 2, slice(4, None)
_PRIOR_OF_LOG_C, _PRIOR_OF_A_SUM = (0.0, 4, -25, 4), (-25.0, 4, -25, -25)
# A smooth kernel has rough shares that are lower by this logarithm.
_SMOOTHER = 16
# The logarithm of a short length, in the column's deviations.
_SHORT = -1.5
# What lies further below, as a logarithm, has no gradient left to come back by.
_FAINT = -12


@stored("kernel")
@dataclass(frozen=True)
class ProductKernel:
    #: Of shape (7, d), in the order of the priors above.
    columns: Floats
    #: log c, the log of the noise, and the warp's strength.
    shared: Floats

    @classmethod
    def of(cls, parameters: Floats) -> ProductKernel:
        return cls(parameters[:-3].reshape(len(_COLUMN_PRIORS), -1), parameters[-3:])

    @property
    def parameters(self) -> Floats:
        return np.append(self.columns, self.shared)

    @classmethod
    def first_guess(cls, d: int) -> ProductKernel:
        columns = np.repeat(_COLUMN_PRIORS[:, :1], d, axis=1)
        columns[_AMPLITUDES] = np.log([[1 / d], [0.3 / d]])
        return cls(columns, np.array([0.0, -4.0, 0.0]))

    def with_short_lengths(self, log_lengths: Floats) -> ProductKernel:
        """Those of waves, which a descent from its own would take for noise."""
        columns = self.columns.copy()
        columns[_LENGTH] = np.where(log_lengths < _SHORT, log_lengths, columns[_LENGTH])
        return ProductKernel(columns, self.shared)

    def smoothed(self) -> ProductKernel:
        """A start among the Gaussian kernels, which no descent from a Matérn kernel finds."""
        columns, shared = self.columns.copy(), self.shared.copy()
        # A Gaussian kernel bends as much as a Matérn kernel of twice its length.
        columns[_LENGTH] = np.minimum(columns[_LENGTH], 2) - np.log(2)
        columns[_ROUGH_SHARES] = _COLUMN_PRIORS[_ROUGH_SHARES, :1] - _SMOOTHER
        columns[_AMPLITUDES] = np.maximum(columns[_AMPLITUDES], _FAINT)
        shared[1] = max(shared[1], _FAINT)
        return ProductKernel(columns, shared)

    def loosened(self) -> ProductKernel:
        """A start for another response, in which every column still has a gradient."""
        columns, amplitudes = self.columns.copy(), self.columns[_AMPLITUDES]
        columns[_AMPLITUDES] = np.maximum(amplitudes, amplitudes.max(1, keepdims=True) + _FAINT / 2)
        return ProductKernel(columns, np.array([self.shared[0], self.shared[1] + 1, 0.0]))

    def prior(self, *, is_warped: bool, is_sum: bool = False) -> Prior:
        """About the rough kernels or the smooth ones, whichever this is."""
        by_column = _COLUMN_PRIORS.copy()
        departures = self.columns[_ROUGH_SHARES] - by_column[_ROUGH_SHARES, :1]
        by_column[_ROUGH_SHARES, 0] -= _SMOOTHER * (departures[0].mean() < -_SMOOTHER / 2)
        log_c = np.array(_PRIOR_OF_A_SUM if is_sum else _PRIOR_OF_LOG_C)
        return Prior.of(by_column, log_c, self.columns.shape[1], is_warped)

    def matrices(self, factors: list[Factor]) -> list[Floats]:
        return [each.matrices(shape) for each, shape in zip(factors, self.columns[_LENGTH:].T)]

    def combine(self, parts: Iterable[Floats]) -> tuple[Floats, Floats]:
        """From the columns' K_k, the kernel without its noise, and the product less 1."""
        excess: Any = 0.0
        additive: Any = 0.0
        for part, (a, b) in zip(parts, np.exp(self.columns[_AMPLITUDES].T)):
            additive = additive + b * part
            excess = excess + a * part * (1 + excess)
        return 1 + np.exp(self.shared[0]) * excess + additive, excess


class ProductCovariance:
    """A `Covariance` at samples that have these `features`."""

    def __init__(self, factors: list[Factor], features: list[Floats], parameters: Floats) -> None:
        self.features, self.kernel = features, ProductKernel.of(parameters)
        self.matrices = self.kernel.matrices(factors)
        self.parts = [f @ each[0] @ f.T for f, each in zip(features, self.matrices)]
        self.matrix, self.excess = self.kernel.combine(self.parts)

    def pulls(self, weighing: Floats, dual: Floats) -> tuple[Floats, Floats]:
        kernel, scale = self.kernel, np.exp(self.kernel.shared[0])
        traces, pulls = np.zeros(kernel.columns.shape), np.zeros((*kernel.columns.shape, len(dual)))
        product = scale * (1 + self.excess)
        for k, (features, matrices) in enumerate(zip(self.features, self.matrices)):
            a, b = np.exp(kernel.columns[_AMPLITUDES, k])
            others = product / (1 / a + self.parts[k] + 1e-300)
            weighted = features * dual[:, None]
            sums = (
                features.T @ ((weighing * others) @ features),
                b * features.T @ (weighing @ features),
            )
            ends = others @ weighted, b * weighted.sum(axis=0)
            rows = features @ matrices
            for term in 0, 1:
                traces[term, k] = np.vdot(sums[term], matrices[0])
                pulls[term, k] = (rows[0] * ends[term]).sum(axis=1)
            shapes = slice(_LENGTH, 1 + len(matrices))
            traces[shapes, k] = np.tensordot(matrices[1:], sums[0] + sums[1])
            pulls[shapes, k] = np.einsum("snp,np->sn", rows[1:], ends[0] + ends[1])
        traces = np.append(traces, scale * np.vdot(weighing, self.excess))
        return traces, np.vstack([*pulls, scale * self.excess @ dual])
