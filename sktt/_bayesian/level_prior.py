"""The prior on how the slices of one core resemble each other.

The covariance between the levels of a column is inverse-Wishart around a *base kernel*, so a chain
learns which levels act alike. The base kernel is itself drawn from a short list. Between two levels
at the coordinates s and t in [0, 1], each kernel of the list has the form

    K(s, t) = 1 + (1 - nugget) * matern32(|s - t| / length) + nugget * [s is the same level as t].

The 1 is what all slices have in common, and the nugget is the part of its variance that a level has
to itself. The first kernel of the list has a nugget of 1, and so knows no order among the levels.
An unordered column has no other. For an ordered one, the choice says how smooth the response is.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from sktt._gaussian_process.matern import matern32
from sktt._utils.state import stored
from sktt._utils.typing import Floats

#: The weight of the base kernel in the inverse-Wishart prior. A core whose slices have this many
#: entries says as much about the covariance of its levels as the base kernel does.
BASE_KERNEL_CONFIDENCE = 15
#: The slices of a core with more levels than this are independent, because drawing their covariance
#: costs the cube of their number in every sweep.
MAX_COUPLED_LEVELS = 128

#: The length scales of the base kernels, as fractions of the column's range: from a response that
#: turns several times along the column to one that is almost straight.
_LENGTH_SCALES = (0.1, 0.25, 0.5, 1.0, 2.5)
#: Their nuggets: from levels that follow their neighbours closely to ones that do so loosely.
_NUGGETS = (0.003, 0.03, 0.3)
#: K(s, s), which is the same for all base kernels.
_PRIOR_VARIANCE = 2


@stored("level prior", keys={"kernel_parameters": "options"})
class LevelPrior:
    """The base kernels among which a chain chooses for one column.

    Each of the `spacings` is one way to give the levels coordinates in [0, 1], and has the shape
    (n_levels,). An unordered column has none.
    """

    def __init__(self, n_levels: int, spacings: list[Floats]) -> None:
        self.n_levels = n_levels
        unordered: tuple[Floats, float, float] = (np.linspace(0, 1, n_levels), 1.0, 1.0)
        #: The spacing, the length scale and the nugget of each base kernel.
        self.kernel_parameters = [unordered]
        for spacing in spacings:
            for length in _LENGTH_SCALES:
                self.kernel_parameters += [(spacing, length, nugget) for nugget in _NUGGETS]

    def base_kernels(self) -> tuple[Floats, Floats] | None:
        """Return the kernels, of shape (n_kernels, n_levels, n_levels), and their log determinants.

        Return None if the levels are too many to be coupled.
        """
        if self.n_levels > MAX_COUPLED_LEVELS:
            return None
        return self._kernels, self._log_determinants

    def interpolation_weights(self, positions: Floats) -> Floats:
        """Return the weights that make slices at `positions` from the slices of a draw.

        The positions are fractional level numbers, and the result has the shape (n_kernels,
        n_positions, n_levels + 1). The first `n_levels` weights give the mean of a Gaussian process
        with the base kernel, conditioned on the slices of the levels. The last weight is the
        standard deviation that is left, and multiplies the draw's spare slice from the prior.

        A position counts as a new level and shares no nugget with the others. So however close it
        comes to a level, its slice differs from that level's, and predictions jump there.
        """
        if not len(positions):
            return np.empty((len(self.kernel_parameters), 0, self.n_levels + 1))
        covariances = self._covariances_with_levels(positions)
        weights = covariances @ self._inverses
        explained_variances = np.sum(weights * covariances, axis=2, keepdims=True)
        variances = np.maximum(_PRIOR_VARIANCE - explained_variances, 0)
        return np.concatenate([weights, np.sqrt(variances)], axis=2)

    def unseen_label_weights(self) -> Floats:
        """Return weights like `interpolation_weights`, for one label that was not seen.

        Its slice is what the others have in common, which under the unordered kernel is their sum
        over ``n_levels + 1``, plus the spare slice from the prior.
        """
        shape = len(self.kernel_parameters), 1, self.n_levels + 1
        weights = np.full(shape, 1 / (self.n_levels + 1))
        weights[:, :, -1] = 1
        return weights

    @cached_property
    def _parameter_arrays(self) -> tuple[Floats, Floats, Floats]:
        """The spacings (n_kernels, n_levels), the lengths (n_kernels,) and the nuggets likewise."""
        spacings = np.array([spacing for spacing, _, _ in self.kernel_parameters])
        lengths = np.array([length for _, length, _ in self.kernel_parameters])
        nuggets = np.array([nugget for _, _, nugget in self.kernel_parameters])
        return spacings, lengths, nuggets

    def _covariances_with_levels(self, positions: Floats) -> Floats:
        """Return K without its last term, with the shape (n_kernels, n_positions, n_levels)."""
        spacings, lengths, nuggets = self._parameter_arrays
        coordinates = _coordinates_at(spacings, positions)
        distances = np.abs(coordinates[:, :, None] - spacings[:, None])
        scaled_distances = distances * (np.sqrt(3) / lengths)[:, None, None]
        return 1 + matern32(scaled_distances, variance=(1 - nuggets)[:, None, None])

    @cached_property
    def _kernels(self) -> Floats:
        _, _, nuggets = self._parameter_arrays
        smooth_parts = self._covariances_with_levels(np.arange(self.n_levels, dtype=float))
        own_parts = nuggets[:, None, None] * np.eye(self.n_levels)
        return np.ascontiguousarray(smooth_parts + own_parts)

    @cached_property
    def _inverses(self) -> Floats:
        return np.linalg.inv(self._kernels)

    @cached_property
    def _log_determinants(self) -> Floats:
        return np.linalg.slogdet(self._kernels)[1]


def _coordinates_at(spacings: Floats, positions: Floats) -> Floats:
    """Interpolate or extrapolate each row of `spacings` linearly at fractional level numbers.

    The result has the shape (n_kernels, n_positions). A column with one level has one position.
    """
    n_levels = spacings.shape[1]
    if n_levels == 1:
        return spacings
    level_below = np.clip(np.floor(positions).astype(int), 0, n_levels - 2)
    steps = np.diff(spacings)[:, level_below]
    return spacings[:, level_below] + (positions - level_below) * steps
