"""One output of a surrogate, as a weighted sum of the components' models."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sktt._surrogate.model import ComponentModel
from sktt._tensor_train.search import largest_entries
from sktt._utils.memory import require_memory
from sktt._utils.typing import Cores, Floats, Ints

# The memory to allow for each entry of a joined train: a float64, and one in a working copy.
_BYTES_PER_ENTRY = 16


def side_by_side(trains: list[Cores]) -> Cores:
    """Join tensor trains of one shape into a train whose value is the vector of all their values.

    The slices of its first core are those of the trains next to each other, and all later slices
    are block diagonal. So its last core has the right rank ``len(trains)`` and not 1. Multiplying
    that core by a column of factors gives the train of the linear combination.
    """
    # The shape (left rank, size, right rank) of each joined core. Only the ranks add up.
    core_shapes = np.array([[core.shape for core in train] for train in trains])
    joined_shapes = core_shapes.sum(axis=0)
    joined_shapes[:, 1] = core_shapes[0, :, 1]
    joined_shapes[0, 0] = 1
    n_entries = int(joined_shapes.prod(axis=1).sum())
    require_memory(_BYTES_PER_ENTRY * n_entries, "The train of all outputs", "Fit fewer outputs.")

    joined = [np.zeros(shape) for shape in joined_shapes]
    # Where the next train's block begins on the left of each core, and on the right of the last.
    # The first entry stays 0, since all trains share the one row of the first core.
    block_starts = np.zeros(len(joined) + 1, int)
    for train in trains:
        for k, core in enumerate(train):
            left_rank, _, right_rank = core.shape
            rows = slice(block_starts[k], block_starts[k] + left_rank)
            columns = slice(block_starts[k + 1], block_starts[k + 1] + right_rank)
            joined[k][rows, :, columns] = core
        block_starts[1:] += [core.shape[2] for core in train]
    return joined


@dataclass(frozen=True)
class OutputModel:
    """The function ``sum(factor * model)``, for models whose errors are taken as independent.

    Its methods take and return the same as those of `ComponentModel` with the same names. Its
    values are those of an output less the output's offset and over its unit: see `OutputMap`.
    """

    #: The pairs (factor, model). There is at least one.
    terms: list[tuple[float, ComponentModel]]
    #: The standard deviation of what no model holds of the output.
    unexplained_std: float

    @classmethod
    def from_factors(
        cls, factors: Floats, models: list[ComponentModel], unexplained_std: float = 0.0
    ) -> OutputModel:
        """Combine models with one factor each, and leave out those whose factor is 0."""
        terms = list(zip(factors.tolist(), models))
        nonzero_terms = [(factor, model) for factor, model in terms if factor != 0]
        if not nonzero_terms:
            # A constant output keeps one term, which gives the results their shapes.
            return cls(terms[:1], unexplained_std)
        return cls(nonzero_terms, unexplained_std)

    def mean(self, points: Floats) -> Floats:
        """Return the prediction at points (n, d), of shape (n,)."""
        return np.sum([factor * model.mean(points) for factor, model in self.terms], axis=0)

    def mean_and_variance(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the prediction and the variance of a new measurement, each of shape (n,)."""
        mean = np.zeros(len(points))
        variance = np.full(len(points), self.unexplained_std**2)
        for factor, model in self.terms:
            model_mean, model_variance = model.mean_and_variance(points)
            mean = mean + factor * model_mean
            variance = variance + factor**2 * model_variance
        return mean, variance

    def covariance(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return the function's posterior covariance (n, n), and the noise's variance (n,).

        Like `draws`, this speaks of the models alone, and so leaves out `unexplained_std`.
        """
        covariance = np.zeros((len(points), len(points)))
        noise_variance = np.zeros(len(points))
        for factor, model in self.terms:
            model_covariance, model_noise_variance = model.covariance(points, rng)
            covariance = covariance + factor**2 * model_covariance
            noise_variance = noise_variance + factor**2 * model_noise_variance
        return covariance, noise_variance

    def draws(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return joint posterior draws of the function (N_DRAWS, n), and the noise's variance."""
        draws = np.zeros(len(points))
        noise_variance = np.zeros(len(points))
        for factor, model in self.terms:
            model_draws, model_noise_variance = model.draws(points, rng)
            # A model may list its draws by their source. Shuffling pairs them up independently.
            draws = draws + factor * rng.permutation(model_draws)
            noise_variance = noise_variance + factor**2 * model_noise_variance
        return draws, noise_variance

    def best_indices(self, grid: list[Floats], count: int, sign: float) -> Ints:
        """Return the grid positions (count, d) with the highest `sign` times the prediction."""
        if len(self.terms) == 1:
            factor, model = self.terms[0]
            return model.best_indices(grid, count, -sign if factor < 0 else sign)

        factors = np.array([factor for factor, _ in self.terms])
        cores = side_by_side([model.train_on(grid) for _, model in self.terms])
        cores[-1] = cores[-1] @ (sign * factors[:, None])
        indices, _ = largest_entries(cores, count)
        return indices
