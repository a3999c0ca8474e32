"""A user's function of the predictions, as something to search and to draw from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from sktt._surrogate import Surrogate
from sktt._utils.memory import row_batches
from sktt._utils.typing import Floats

_SINGLE_DRAWS, _VALUES_PER_CALL = 64, 2**22


@dataclass(frozen=True)
class Goal:
    """Its scores are in this `unit`. Where the `function` has none, they are the worst."""

    surrogate: Surrogate
    function: Callable[[Any], Any]
    sign: float
    unit: float = 1.0

    def _scores(self, predictions: Floats) -> Floats:
        with np.errstate(all="ignore"):
            found = self.function(predictions[:, 0] if predictions.shape[1] == 1 else predictions)
        scores = np.asarray(found)
        if scores.dtype.kind not in "biuf" or scores.shape not in [
            (len(predictions),),
            (len(predictions), 1),
        ]:
            raise ValueError(
                f"output must return a number for each of the {len(predictions)} rows of "
                f"predictions, and returned {scores.dtype} of shape {scores.shape}. Reduce along "
                "axis=1 only."
            )
        return scores.ravel() / self.unit

    def _of_draws(self, draws: Floats) -> Floats:
        """From the models' values (n_draws, n_points, n_models)."""
        values = draws.reshape(-1, draws.shape[2])
        batches = row_batches(len(values), 1 + _VALUES_PER_CALL // self.surrogate.n_outputs)
        scores = np.concatenate(
            [self._scores(self.surrogate.to_outputs(values[a])) for a in batches]
        )
        finite = scores[np.isfinite(scores)]
        worst = self.sign * np.min(self.sign * finite, initial=0)
        return np.where(np.isfinite(scores), scores, worst).reshape(draws.shape[:2])

    def mean(self, points: Floats) -> Floats:
        """The score of the prediction, which is not the mean of the scores."""
        scores = self._scores(self.surrogate.mean(points))
        return np.where(np.isfinite(scores), scores, -self.sign * np.inf)

    def single_draws(self, points: Floats) -> Floats:
        """Scores (n_draws, n_points) of measurements, for each point by itself."""
        moments = [each.mean_and_variance(points) for each in self.surrogate.models]
        means, variances = np.transpose(moments, (1, 2, 0))
        normals = np.tile(
            ndtri((np.arange(_SINGLE_DRAWS) + 0.5) / _SINGLE_DRAWS), (len(moments), 1)
        )
        normals = np.random.default_rng(0).permuted(normals, axis=1).T[:, None]
        return self._of_draws(means + np.sqrt(variances) * normals)

    def mean_and_variance(self, points: Floats) -> tuple[Floats, Floats]:
        draws = self.single_draws(points)
        return draws.mean(axis=0), draws.var(axis=0)

    def draws(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The noise is part of them, since it goes through the function too."""
        parts = [each.draws(points, rng) for each in self.surrogate.models]
        noisy = [rng.normal(rng.permutation(draws), np.sqrt(noise)) for draws, noise in parts]
        return self._of_draws(np.stack(noisy, axis=2)), np.zeros(len(points))

    def covariance(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        draws, noise = self.draws(points, rng)
        return np.atleast_2d(np.cov(draws.T)), noise

    def finite_scores(self, points: Floats) -> Floats:
        scores = self.mean(points)
        if not np.isfinite(scores).any():
            raise ValueError("output returned NaN or infinity for all predictions. Check it.")
        return scores[np.isfinite(scores)]
