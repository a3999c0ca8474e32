"""Random draws of a Gaussian process's error, as trains of coefficients.

A model's train plus such an *error train* is a function that could be the true one. Asking the same
question of several of them, such as a mean or a Sobol index, gives the answer its error bar.

Most answers depend mainly on the *main effects*: for each column, the function's mean over all the
other columns. So a draw is rounded to a low rank, and its main effects are then made exact.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sktt._gaussian_process.product_process import ProductProcess
from sktt._gaussian_process.quadrature_basis import QuadratureBasis, sketch_features
from sktt._gaussian_process.sum_of_products import SumOfProducts
from sktt._tensor_train import algebra
from sktt._tensor_train.coefficients import left_products, right_products
from sktt._utils.typing import Cores, Floats, Ints

# A draw only needs the right covariance, which a few random products already have.
_N_PRODUCTS = 32
# The rank to which a draw is rounded. A higher one keeps more of its interactions, and makes every
# question that is asked of it slower.
_RANK = 8
# The number of random points from which that rounding finds its directions, well above the rank.
_N_SKETCH_POINTS = 48


def draw_error_train(
    process: ProductProcess, bases: list[QuadratureBasis], order: Ints, rng: np.random.Generator
) -> Cores:
    """Draw the true function less the process's mean, in the units of the values.

    `bases` are in the order of the table, and core k of the result belongs to column ``order[k]``.
    """
    rule_points = [basis.points for basis in bases]
    latent_weights, factor_values = process.draw_error_products(rule_points, _N_PRODUCTS, rng)
    # The warp is replaced by its typical slope, so that the draw stays a sum of products.
    weights = process.typical_slope * latent_weights
    error = SumOfProducts.from_values(weights, factor_values, bases, order)

    features = sketch_features(process.points, bases, order, _N_SKETCH_POINTS)
    cores = error.to_train(features, tolerance=0.0, max_rank=_RANK)
    lost_effects = [
        exact - rounded for exact, rounded in zip(error.main_effects(), _main_effects(cores))
    ]
    return algebra.add(cores, _additive_train(lost_effects))


def _main_effects(cores: Cores) -> list[Floats]:
    """Return, for each core, the coefficients of the train's mean over all other columns."""
    # The mean over a column selects the slice of the constant, just as these features do.
    means = [np.eye(1, core.shape[1]) for core in cores]
    lefts = left_products(means, cores)
    rights = right_products(means, cores)
    return [algebra.absorb(lefts[k], core)[0] @ rights[k + 1][0] for k, core in enumerate(cores)]


def _additive_train(main_effects: Sequence[Floats]) -> Cores:
    """Return the train of rank 2 that has these main effects, and no interactions.

    As a function of its column, each core is the matrix ``[[1, f], [0, 1]]``, and a product of such
    matrices has the sum of the f in its upper right corner. Each main effect begins with the same
    overall mean, which only the first f includes.
    """
    cores: list[Floats] = []
    for effect in main_effects:
        core = np.zeros((2, len(effect), 2))
        core[:, 0, :] = np.eye(2)
        core[0, 1:, 1] = effect[1:]
        cores.append(core)
    overall_mean = main_effects[0][0]
    cores[0][0, 0, 1] = overall_mean

    # Select the upper right corner.
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][:, :, 1:]
    return cores
