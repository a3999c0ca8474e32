"""Predicting from the draws of the chains.

A draw stores a slice for each level. A number between the levels, or a label that was not seen,
needs a *mixed* slice, which is a weighted sum of the stored ones. `SliceSelection` works out once
which slices some points need, and can then evaluate any draw at them. `GibbsPosterior` averages
over all draws.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from sktt._bayesian.axes import Axes
from sktt._bayesian.gibbs import Chain
from sktt._bayesian.level_prior import LevelPrior
from sktt._kernels.draws import evaluate_draws
from sktt._utils.state import stored
from sktt._utils.typing import Cores, Floats, Ints

#: The factor on the variance among the draws. The mean of chains with different orders is better
#: than any one model among them, so their full variance overstates its error: 90% intervals covered
#: up to 94% on the measured tables.
_DRAW_VARIANCE_FACTOR = 0.8


class SliceSelection:
    """The slices that are needed for some numbers of each column.

    Each list has an item for each column, in the order of the table. A code below the column's
    number of levels is a level. Code ``n_levels + i`` is the fractional level ``positions[i]`` or,
    where `positions` is None, a label that was not seen.
    """

    def __init__(
        self, priors: list[LevelPrior], codes: list[Ints], positions: list[Floats | None]
    ) -> None:
        #: For each column, the levels whose slices are needed, and the weights of the mixed slices
        #: as `LevelPrior.interpolation_weights` gives them.
        self._recipes: list[tuple[Ints, Floats]] = []
        #: For each column and code, the place of its slice among those levels and mixed slices.
        self._slice_numbers: list[Ints] = []

        for prior, column_codes, column_positions in zip(priors, codes, positions):
            is_used = np.bincount(column_codes, minlength=prior.n_levels) > 0
            levels = np.flatnonzero(is_used[: prior.n_levels]).astype(np.int32)
            if column_positions is not None:
                weights = prior.interpolation_weights(column_positions)
            elif len(is_used) > prior.n_levels:
                weights = prior.unseen_label_weights()
            else:
                weights = prior.interpolation_weights(np.empty(0))
            self._recipes.append((levels, weights))

            slice_number_of_code = np.cumsum(is_used, dtype=np.int32) - 1
            self._slice_numbers.append(slice_number_of_code[column_codes])

    @classmethod
    def for_columns(
        cls, axes: Axes, priors: list[LevelPrior], columns: list[Floats]
    ) -> SliceSelection:
        """Select the slices for the numbers of each column: those of some points, or of a grid."""
        codes: list[Ints] = []
        positions: list[Floats | None] = []
        for axis, numbers in zip(axes, columns):
            if axis is None:
                codes.append(numbers.astype(np.intp))
                positions.append(None)
            else:
                column_codes, column_positions = axis.locate(numbers)
                codes.append(column_codes)
                positions.append(column_positions)
        return cls(priors, codes, positions)

    @classmethod
    def for_all_levels(cls, priors: list[LevelPrior]) -> SliceSelection:
        """Select the slices of the grid that has every level of every column."""
        codes: list[Ints] = [np.arange(prior.n_levels) for prior in priors]
        return cls(priors, codes, [None] * len(priors))

    def train_of_draw(self, chain: Chain, draw: int) -> Cores:
        """Return one draw as a train of latent values, on the grid of the selected numbers.

        Core k stands for column ``chain.order[k]``.
        """
        cores = []
        for column, deviations, kernel in zip(
            chain.order, chain.deviations, chain.kernel_choices[draw]
        ):
            levels, weights = self._recipes[column]
            stored_deviations = deviations[draw].astype(float)
            mixed_deviations = np.tensordot(weights[kernel], stored_deviations, 1)
            needed_deviations = np.concatenate([stored_deviations[levels], mixed_deviations])

            _, left_rank, right_rank = stored_deviations.shape
            slices = needed_deviations[self._slice_numbers[column]] + np.eye(left_rank, right_rank)
            cores.append(slices.transpose(1, 0, 2))
        return cores

    def latent_values(self, chain: Chain, n_threads: int) -> Floats:
        """Return the value of each draw at each point, with the shape (n_draws, n_points).

        The selected columns must be those of some points, and so have the same length.
        """
        recipes = [self._recipes[column] for column in chain.order]
        indices = self._slice_numbers_by_point.take(chain.order, axis=1)
        kernel_choices = chain.kernel_choices.astype(np.int32, copy=False)
        return evaluate_draws(chain.deviations, kernel_choices, recipes, indices, n_threads)

    @cached_property
    def _slice_numbers_by_point(self) -> Ints:
        return np.column_stack(self._slice_numbers)


@stored("posterior")
@dataclass(frozen=True)
class GibbsPosterior:
    """The draws of all chains, each of which counts the same."""

    #: The prior of each column, in the order of the table.
    priors: list[LevelPrior]
    #: The final draws of each chain.
    chains: list[Chain]

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and the highest normalised value of a measurement, infinite for no limit.

        All chains share them, because their likelihoods were made from the same values.
        """
        likelihood = self.chains[0].likelihood
        return likelihood.low, likelihood.high

    def list_draws(self) -> list[tuple[Chain, int]]:
        """Return every draw, as its chain and its number in that chain."""
        return [(chain, draw) for chain in self.chains for draw in range(len(chain))]

    def mean_and_variance(self, selection: SliceSelection, n_threads: int) -> tuple[Floats, Floats]:
        """Return the mean and the variance of a new measurement at each of the selected points.

        The variance is that among the draws plus their mean variance of the noise. A point's result
        is the same to the bit, whatever other points are selected with it.
        """
        means_by_group = []
        noise_sums_by_group = []
        for chains in self._chains_by_likelihood:
            latent = np.concatenate([selection.latent_values(chain, n_threads) for chain in chains])
            noise_stds = np.concatenate([chain.noise_stds for chain in chains])[:, None]
            means, noise_variances = chains[0].likelihood.mean_and_variance(latent, noise_stds)
            means_by_group.append(means)
            noise_sums_by_group.append(_sum_over_draws(noise_variances))

        draw_means = np.concatenate(means_by_group)
        n_draws = len(draw_means)
        mean = _sum_over_draws(draw_means) / n_draws
        sum_of_squares = _sum_over_draws((draw_means - mean) ** 2)
        variance = (_DRAW_VARIANCE_FACTOR * sum_of_squares + sum(noise_sums_by_group)) / n_draws
        return mean, variance

    @cached_property
    def _chains_by_likelihood(self) -> list[list[Chain]]:
        """Neighbouring chains with one likelihood, which can map all their draws at once."""
        groups = groupby(self.chains, key=lambda chain: chain.likelihood)
        return [list(chains) for _, chains in groups]


def _sum_over_draws(by_draw: Floats) -> Floats:
    """Sum an array of shape (n_draws, n_points) over the draws, one after the other.

    NumPy's `sum` does that for several points, but would add the draws of a single point pairwise,
    with other round-off.
    """
    if by_draw.shape[1] > 1:
        return by_draw.sum(axis=0)
    return by_draw.cumsum(axis=0)[-1]
