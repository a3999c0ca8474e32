"""The interface between a fitted model and everything that uses it.

`TTRegressor` and `BayesianTTRegressor` each fit a model of their own kind for every component of
the response. Prediction, sensitivity analysis and optimisation know these models only through
`ComponentModel`, and so are written once for both regressors.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from sktt._surrogate.domain import Domain
from sktt._utils.typing import Cores, Floats, Ints

#: The number of joint draws that `ComponentModel.draws` returns. `suggest` averages its expected
#: improvement over them: more draws make that average less noisy, and cost time in proportion.
N_DRAWS = 400


class WeightedTrain(NamedTuple):
    """One tensor train that a model's function may be on a grid, such as a posterior draw.

    A statistic of the function, such as a Sobol index, is computed for each of the model's trains.
    From the results ``s``, the estimate is ``sum(weight_in_mean * s)``, and its posterior variance
    is ``sum(weight_in_variance * (s - estimate)**2)``.

    The two weights are equal for the draws of a Gibbs sampler. A model with one fitted train gives
    that the whole weight in the mean, and adds perturbed copies that count only in the variance.
    """

    #: The cores, each with one slice for each grid value of its column.
    cores: Cores
    #: The mode order: core k is that of column ``order[k]``.
    order: Ints
    #: The train's weight in the estimate. These weights sum to 1 over a model's trains.
    weight_in_mean: float
    #: The train's weight in the posterior variance of the estimate.
    weight_in_variance: float


class ComponentModel(Protocol):
    """One fitted scalar function of the d columns, with its uncertainty.

    *Points* are settings as floats, of shape (n, d), in which a label is the number of its level.
    A *grid* is a list of d arrays that hold such numbers for each column, and stands for all their
    combinations. Values are in the model's own units, which a `Component` converts.
    """

    def domain(self, k: int) -> Domain:
        """Return the range of the numeric column k, and how to integrate and search over it."""

    def reach(self, k: int) -> tuple[float, float]:
        """Return the values of column k beyond which the model repeats its value at the edge.

        They are infinite for a column without such an edge.
        """

    def mean(self, points: Floats) -> Floats:
        """Return the prediction at each point, of shape (n,)."""

    def rough_mean(self, points: Floats) -> Floats:
        """Return an approximation of `mean` that is cheap enough for very many points.

        It differs from `mean` by much less than the model's own error.
        """

    def mean_and_variance(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the prediction and the variance of a new measurement, each of shape (n,).

        The variance holds both the uncertainty of the function and the noise.
        """

    def covariance(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return the function's posterior covariance (n, n), and the noise's variance (n,).

        `rng` is for models that estimate the covariance from draws.
        """

    def draws(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return joint posterior draws of the function (N_DRAWS, n), and the noise's variance (n,).

        The draws hold no noise.
        """

    def train_on(self, grid: list[Floats]) -> Cores:
        """Return the prediction on the grid as one tensor train, whose core k is for column k."""

    def weighted_trains(self, grid: list[Floats], *, with_std: bool) -> Iterator[WeightedTrain]:
        """Yield the trains on the grid from which statistics of the function are computed.

        Unless `with_std` is true, trains that count only in the variance may be left out.
        """

    def best_indices(self, grid: list[Floats], count: int, sign: float) -> Ints:
        """Return where on the grid `sign` times the prediction is highest, best first.

        The result has the shape (count, d), or fewer rows if the grid is smaller than that. Its
        column k holds positions in ``grid[k]``. `sign` is 1 for maxima and -1 for minima. A large
        grid is searched heuristically, so its best entries may be missed.
        """
