"""A user's function of the outputs, as a model that can be searched and drawn from.

The parameter `output` of `argmax` and `suggest` may be a function that gives each prediction a
*score*, such as its misfit to a measured curve. The function need not be linear, so the uncertainty
of the scores comes from applying it to draws of the outputs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from sktt._surrogate import Surrogate
from sktt._utils.memory import row_batches
from sktt._utils.typing import Floats

# The number of draws that stand for the distribution of the score at one point. They are evenly
# spaced quantiles, so few are enough, and each costs a call of the function for every point.
_N_POINTWISE_DRAWS = 64
# The user's function gets about so many numbers at most in one call, which is 32 MiB.
_MAX_VALUES_PER_CALL = 2**22


@dataclass(frozen=True)
class ScoreModel:
    """The score of the surrogate's outputs, as a function of points (n, d).

    It can take the place of an `OutputModel`, but has no `best_indices`, which needs a train.
    Where the user's function returns NaN or an infinity, a point gets the worst score.
    """

    surrogate: Surrogate
    #: The user's function, from predictions of shape (n,) or (n, n_outputs) to n scores.
    function: Callable[[Any], Any]
    #: This is 1 if high scores are good and -1 if low ones are. It only says which is the worst.
    sign: float
    #: All scores are divided by this.
    unit: float = 1.0

    def mean(self, points: Floats) -> Floats:
        """Return the score of the prediction at each point, which is not the mean of its scores."""
        scores = self._score(self.surrogate.mean(points))
        return np.where(np.isfinite(scores), scores, -self.sign * np.inf)

    def finite_scores(self, points: Floats) -> Floats:
        """Return those values of `mean` that are finite, or raise if none is."""
        scores = self.mean(points)
        if not np.isfinite(scores).any():
            raise ValueError("output returned NaN or infinity for all predictions. Check it.")
        return scores[np.isfinite(scores)]

    def pointwise_draws(self, points: Floats) -> Floats:
        """Return scores (n_draws, n) that a measurement may get, for each point by itself.

        These are cheaper than `draws`, but say nothing of how the points vary together. All points
        share the same standard normal values, so that chance does not decide between them.
        """
        means, variances = self.surrogate.model_means_and_variances(points)
        n_models = means.shape[1]
        # Each model gets the same quantiles in an order of its own, as in a Latin hypercube.
        quantiles = ndtri((np.arange(_N_POINTWISE_DRAWS) + 0.5) / _N_POINTWISE_DRAWS)
        normals = np.random.default_rng(0).permuted(np.tile(quantiles, (n_models, 1)), axis=1)
        return self._score_draws(means + np.sqrt(variances) * normals.T[:, None])

    def mean_and_variance(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance of the score of a measurement, each of shape (n,)."""
        draws = self.pointwise_draws(points)
        return draws.mean(axis=0), draws.var(axis=0)

    def draws(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return joint draws (N_DRAWS, n) of the scores of measurements, and zeros for the noise.

        The noise is part of the draws, since it goes through the user's function too.
        """
        posteriors = [model.draws(points, rng) for model in self.surrogate.models]
        measurements = []
        for draws, noise_variance in posteriors:
            # A Bayesian model lists the draws of its Gibbs chains first, and then those of its
            # Gaussian processes. Shuffling pairs the draws of different models independently.
            measurements.append(rng.normal(rng.permutation(draws), np.sqrt(noise_variance)))
        return self._score_draws(np.stack(measurements, axis=2)), np.zeros(len(points))

    def covariance(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return the covariance (n, n) of `draws`, and zeros for the noise.

        Unlike that of an `OutputModel`, it holds the noise, which so counts as something to learn.
        """
        draws, noise_variance = self.draws(points, rng)
        return np.atleast_2d(np.cov(draws.T)), noise_variance

    def _score_draws(self, model_draws: Floats) -> Floats:
        """Return the scores (n_draws, n) of draws of the models' values (n_draws, n, n_models)."""
        n_draws, n_points, n_models = model_draws.shape
        model_values = model_draws.reshape(-1, n_models)
        rows_per_call = 1 + _MAX_VALUES_PER_CALL // self.surrogate.n_outputs
        scores_by_batch = [
            self._score(self.surrogate.to_outputs(model_values[rows]))
            for rows in row_batches(len(model_values), rows_per_call)
        ]
        scores = np.concatenate(scores_by_batch)

        # An infinity would spoil every mean over the draws. So a draw without a score gets the
        # worst of the others, or 0 if that is worse. The 0 gives a result even if no draw has one.
        has_score = np.isfinite(scores)
        worst = self.sign * np.min(self.sign * scores[has_score], initial=0)
        return np.where(has_score, scores, worst).reshape(n_draws, n_points)

    def _score(self, predictions: Floats) -> Floats:
        """Call the user's function on predictions (n, n_outputs), and return its n scores."""
        n_rows, n_outputs = predictions.shape
        if n_outputs == 1:  # The function gets what `predict` would return.
            predictions = predictions[:, 0]
        # The search visits points at which the function has no value, which is no cause to warn.
        with np.errstate(all="ignore"):
            result = self.function(predictions)

        scores = np.asarray(result)
        is_numeric = scores.dtype.kind in "biuf"
        if not is_numeric or scores.shape not in [(n_rows,), (n_rows, 1)]:
            raise ValueError(
                f"output must return a number for each of the {n_rows} rows of "
                f"predictions, and returned {scores.dtype} of shape {scores.shape}. Reduce along "
                "axis=1 only."
            )
        return scores.ravel() / self.unit
