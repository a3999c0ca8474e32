"""The kernel of one column, from which the product kernel is built.

It is held as a *node matrix* C, the covariance between the column's few nodes. Between any two
numbers it is ``features(x) @ C @ features(x')``, so that its cost is that of matrix products. C is
centred and has variance 1 over the samples. How much a column matters is then left to its
amplitudes in the product kernel, and C only says how the response bends along it.

If the nodes have no order, or stand for fewer than three levels, they are independent. Otherwise C
mixes a Gaussian correlation of weight 1 with rougher ones, and has these *shape parameters*:

    0   the logarithm of the length scale, in standard deviations of the samples
    1   the *drift*: at the standardised position x, the length scale is exp(-drift x) times that
    2   the logarithm of the weight of Matérn's correlation of order 5/2
    3   the logarithm of the weight of Matérn's correlation of order 3/2
    4   the logarithm of the weight of independent nodes, which only discrete levels have
"""

from __future__ import annotations

import numpy as np

from sktt._gaussian_process.matern import gaussian_less_one, matern32_less_one, matern52_less_one
from sktt._gaussian_process.nodes import Nodes
from sktt._utils.typing import Floats

# Up to this drift, the closed forms of the drifted positions divide one tiny number by another, and
# Taylor series take their place.
_MAX_DRIFT_FOR_SERIES = 1e-4
# A variance over the samples below this fraction of the node matrix's entries is round-off.
_NEGLIGIBLE_VARIANCE = 1e-12


def _drifted(positions: Floats, drift: float) -> tuple[Floats, Floats]:
    """Return ``(exp(drift x) - 1) / drift`` at the positions x, and its derivative by the drift.

    A constant length scale in these new positions is a drifting one in the old ones.
    """
    exponents = drift * positions
    if abs(drift) > _MAX_DRIFT_FOR_SERIES:
        drifted = np.expm1(exponents) / drift
        by_drift = (positions * np.exp(exponents) - drifted) / drift
    else:
        drifted = positions * (1 + exponents / 2 + exponents**2 / 6)
        by_drift = positions**2 * (1 / 2 + exponents / 3)
    return drifted, by_drift


class ColumnKernel:
    """The node matrix of one column, as a function of the shape parameters.

    Parameters
    ----------
    nodes : Nodes
        The column's nodes.
    features : ndarray of shape (n_samples, n_nodes)
        The interpolation weights of the samples over which the kernel is centred and scaled.
    """

    def __init__(self, nodes: Nodes, features: Floats) -> None:
        self.n_shape_parameters = nodes.n_shape_parameters
        self.n_nodes = features.shape[1]
        self.mean_features = features.mean(axis=0)
        self.second_moments = features.T @ features / len(features)
        positions = nodes.positions
        if self.n_shape_parameters > 0 and positions is not None:
            at_samples = features @ positions
            std = at_samples.std()
            self.standardised_positions = (positions - at_samples.mean()) / (std if std else 1.0)

    def matrix_and_derivatives(self, shape_parameters: Floats) -> Floats:
        """Return the node matrix, followed by its derivative by each shape parameter.

        The result has the shape (1 + n_shape_parameters, n_nodes, n_nodes). Further entries of
        `shape_parameters`, which do not apply to this column, are ignored.
        """
        if self.n_shape_parameters > 0:
            matrices = self._centred(self._mixture_and_derivatives(shape_parameters))
        else:
            matrices = self._centred(np.eye(self.n_nodes)[None])

        # The mean of features(x) @ matrix @ features(x) over the samples, for each matrix.
        variances = matrices.reshape(len(matrices), -1) @ self.second_moments.ravel()
        variance = variances[0]
        if variance == 0 or variance < _NEGLIGIBLE_VARIANCE * np.abs(matrices[0]).max():
            return np.zeros_like(matrices)  # All samples share one value.

        # The variance depends on the parameters too, so the derivatives follow the quotient rule.
        matrices /= variance
        matrices[1:] -= matrices[0] * (variances[1:] / variance)[:, None, None]
        return matrices

    def _centred(self, matrices: Floats) -> Floats:
        """Turn a stack of covariances of a function into those of it less its mean at the samples.

        This removes any constant from the matrices.
        """
        row_means = matrices @ self.mean_features
        grand_means = row_means @ self.mean_features
        return matrices - row_means[:, None] - row_means[:, :, None] + grand_means[:, None, None]

    def _mixture_and_derivatives(self, shape_parameters: Floats) -> Floats:
        """Return the stack of `matrix_and_derivatives` before it is centred and scaled.

        The correlations are taken less 1, which keeps their digits and which centring undoes.
        """
        length_scale = np.exp(shape_parameters[0])
        drift = shape_parameters[1]
        weights = np.exp(shape_parameters[2 : self.n_shape_parameters])

        positions, positions_by_drift = _drifted(self.standardised_positions, drift)
        differences = positions[:, None] - positions
        distances = np.abs(differences) / length_scale
        gaussian, gaussian_slope = gaussian_less_one(distances)
        matern52, matern52_slope = matern52_less_one(distances)
        matern32, matern32_slope = matern32_less_one(distances)

        # Each of these terms is also its own derivative by the logarithm of its weight.
        rough_terms = [weights[0] * matern52, weights[1] * matern32]
        if len(weights) > 2:
            rough_terms.append(weights[2] * np.eye(self.n_nodes))
        mixture = gaussian + sum(rough_terms)

        # The length scale and the drift act through the logarithm of the distance.
        by_log_distance = gaussian_slope + weights[0] * matern52_slope + weights[1] * matern32_slope
        differences_by_drift = positions_by_drift[:, None] - positions_by_drift
        log_distance_by_drift = differences_by_drift / np.where(differences == 0, 1, differences)
        by_log_length = -by_log_distance
        by_drift = by_log_distance * log_distance_by_drift
        return np.array([mixture, by_log_length, by_drift, *rough_terms])
