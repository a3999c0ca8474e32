"""The prior on how the slices of one core resemble each other.

Their covariance is inverse-Wishart around a base kernel. So it learns which levels act alike,
and for a numeric column the base kernel, one of a short list, says how smooth the response is.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from sktt._utils.state import stored
from sktt._utils.typing import Floats

_LENGTH_SCALES = 0.1, 0.25, 0.5, 1.0, 2.5
_NUGGETS = 0.003, 0.03, 0.3
# How many columns of evidence the base kernel is worth.
CONFIDENCE = 15
# With more levels than this, they are independent: their covariance would cost too much.
MOST_COUPLED = 128


def _along(spacings: Floats, positions: Floats) -> Floats:
    """Coordinates at fractional level numbers, continued straight beyond the ends."""
    if spacings.shape[1] == 1:
        return spacings
    below = np.clip(np.floor(positions).astype(int), 0, spacings.shape[1] - 2)
    return spacings[:, below] + (positions - below) * np.diff(spacings)[:, below]


@stored("level prior")
class LevelPrior:
    """`spacings` are ways to place the levels in [0, 1]; a categorical column has none."""

    def __init__(self, n_levels: int, spacings: list[Floats]) -> None:
        self.n_levels = n_levels
        self.options = [(np.linspace(0, 1, n_levels), 1.0, 1.0)] + [
            (each, length, nugget)
            for each in spacings
            for length in _LENGTH_SCALES
            for nugget in _NUGGETS
        ]

    @cached_property
    def _by_option(self) -> list[Floats]:
        return [np.array(each) for each in zip(*self.options)]

    def _covariances(self, positions: Floats) -> Floats:
        """Of shape (n_options, n_positions, n_levels). The 1 is what all slices have in common."""
        spacings, lengths, nuggets = self._by_option
        steps = np.abs(_along(spacings, positions)[:, :, None] - spacings[:, None])
        distances = steps * (np.sqrt(3) / lengths)[:, None, None]
        return 1 + (1 - nuggets)[:, None, None] * (1 + distances) * np.exp(-distances)

    @cached_property
    def _kernels(self) -> Floats:
        nuggets = np.array([nugget for *_, nugget in self.options])[:, None, None]
        smooth = self._covariances(np.arange(self.n_levels, dtype=float))
        return np.ascontiguousarray(smooth + nuggets * np.eye(self.n_levels))

    @cached_property
    def _inverses(self) -> Floats:
        return np.linalg.inv(self._kernels)

    @cached_property
    def _log_determinants(self) -> Floats:
        return np.linalg.slogdet(self._kernels)[1]

    def base_kernels(self) -> tuple[Floats, Floats] | None:
        """With their log determinants; None for independent slices."""
        return (self._kernels, self._log_determinants) if self.n_levels <= MOST_COUPLED else None

    def mixtures(self, positions: Floats | None) -> Floats:
        """Weights (n_options, n_positions, n_levels + 1) on the slices and a standard normal draw.

        None stands for one label that was not seen.
        """
        shape = len(self.options), 1 if positions is None else len(positions), self.n_levels + 1
        if positions is None or not len(positions):
            weights = np.full(shape, 1 / shape[2])
            weights[:, :, -1] = 1
            return weights
        covariances = self._covariances(positions)
        weights = covariances @ self._inverses
        variances = np.maximum(2 - np.sum(weights * covariances, axis=2, keepdims=True), 0)
        return np.concatenate([weights, np.sqrt(variances)], axis=2)
