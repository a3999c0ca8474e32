"""Changing the structure of a series between two stages of growth.

A column may change to its rival basis, the columns may change their order, and ranks and degrees
are cut back to what stands above the noise and then raised. None of these refits the whole series,
which is left to the next stage.

The algebra of trains takes a core's entries as values at equally likely levels. `as_index_train`
scales coefficients so that it applies to them, and `as_coefficients` undoes that.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sktt._fitting.ranks import raise_ranks
from sktt._fitting.regression_samples import RegressionSamples
from sktt._regressor.evidence import CoefficientPosterior
from sktt._regressor.series import Series
from sktt._tensor_train import algebra, coefficients
from sktt._tensor_train.coefficients import as_coefficients, as_index_train
from sktt._tensor_train.ordering import simplest_order
from sktt._utils.typing import Floats

#: A rival basis must shorten the description length by this much, which is what Akaike's criterion
#: charges for one parameter. So a column does not change back and forth on a tie.
_MIN_GAIN_OF_RIVAL = 2
#: The ridge, relative to the diagonal, that keeps the normal equations of one core solvable.
_RELATIVE_RIDGE = 1e-10
#: The order stays if a core has more functions than this, because swapping two cores takes an SVD
#: whose size grows with both their numbers.
_MAX_FUNCTIONS_TO_REORDER = 100


class _CoreFit(NamedTuple):
    """One core, fitted by least squares while the others are fixed."""

    #: The coefficients, of shape (left rank, number of functions, right rank).
    core: Floats
    #: Twice the nats needed to write down the residuals and the coefficients, up to a constant.
    description_length: float


def in_better_bases(series: Series, samples: RegressionSamples) -> Series:
    """Change each column to its rival basis where that describes the samples more briefly.

    From left to right, each core is refitted alone in both bases, with the same number of
    functions. A core keeps its old coefficients unless the rival wins.
    """
    cores = as_coefficients(algebra.right_orthogonalise(as_index_train(series.cores)))
    plans = list(series.plans)
    features_by_core = [np.asfortranarray(features) for features in series.features(samples.points)]
    right_products = coefficients.right_products(features_by_core, cores)

    # The weights of the samples enter through the first left product.
    root_weights = np.sqrt(samples.weights)
    targets = root_weights * (samples.values - series.offset)
    left_product = root_weights[:, None]

    for position, k in enumerate(series.order):
        features = features_by_core[position]
        rival_basis = plans[k].rival_basis
        if rival_basis is not None:
            rival_features = rival_basis.values(samples.points[:, k], features.shape[1])
            right_product = right_products[position + 1]
            present = _fit_core(left_product, features, right_product, targets)
            rival = _fit_core(left_product, rival_features, right_product, targets)
            if rival.description_length < present.description_length - _MIN_GAIN_OF_RIVAL:
                plans[k] = plans[k].with_rival_basis()
                cores[position] = rival.core
                features = rival_features
        left_product = coefficients.contract(left_product, features, cores[position])
    return replace(series, plans=plans, cores=cores)


def in_better_order(series: Series, error: float) -> Series:
    """Move columns along the train to lower its ranks, as far as these stand above `error`."""
    if max(core.shape[1] for core in series.cores) > _MAX_FUNCTIONS_TO_REORDER:
        return series
    permutation, cores = simplest_order(as_index_train(series.cores), error)
    return replace(series, order=series.order[permutation], cores=as_coefficients(cores))


def enlarged(series: Series, error: float, noise_floor: float, max_ranks: Sequence[int]) -> Series:
    """Keep the functions and directions whose norm is above `noise_floor`, and add a few on trial.

    New functions start at zero. Each bond gets one new direction, up to `max_ranks`, by adding a
    constant of the size of the series' `error`. A constant is a train of rank 1, and the ranks of
    a sum add up.
    """
    norms_by_core = coefficients.norms_by_function(series.cores)
    sizes = [
        series.plans[k].next_size(function_norms, noise_floor)
        for k, function_norms in zip(series.order, norms_by_core)
    ]
    resized = coefficients.resized(series.cores, sizes)

    cores, singular_values_by_bond = algebra.truncate(as_index_train(resized))
    ranks = []
    for singular_values, max_rank in zip(singular_values_by_bond, max_ranks):
        n_needed = int(np.sum(singular_values > noise_floor))
        ranks.append(min(max_rank, n_needed + 1))
    constant_one = as_index_train(coefficients.constant(sizes))
    # This also truncates the bonds that have more directions than they need.
    cores = raise_ranks(cores, ranks, error, constant_one)
    return replace(series, cores=as_coefficients(cores))


def _fit_core(left: Floats, features: Floats, right: Floats, targets: Floats) -> _CoreFit:
    """Fit one core to `targets` by least squares, without a prior.

    The left products, the basis functions and the right products each have a row for every sample.
    """
    n_samples = len(targets)
    shape = left.shape[1], features.shape[1], right.shape[1]

    # The transposed Jacobian has a row for each coefficient, and a column for each sample.
    features_by_right = (features.T[:, None] * right.T).reshape(-1, n_samples)
    jacobian = (left.T[:, None] * features_by_right).reshape(-1, n_samples)
    gram = jacobian @ jacobian.T
    posterior = CoefficientPosterior(gram, ridge=_RELATIVE_RIDGE * np.diag(gram) + 1e-100)
    solution = posterior.solve(jacobian @ targets)
    # One step of iterative refinement takes out most of the ridge's bias and of the round-off.
    solution += posterior.solve(jacobian @ (targets - solution @ jacobian))

    noise_variance = np.mean((targets - solution @ jacobian) ** 2) + 1e-30
    terms = (solution[:, None] * jacobian).reshape(*shape, n_samples)
    terms_by_function = terms.sum(axis=(0, 2))
    length = _description_length(terms_by_function, noise_variance, shape)
    return _CoreFit(solution.reshape(shape), length)


def _description_length(
    terms_by_function: Floats, noise_variance: float, core_shape: tuple[int, int, int]
) -> float:
    """Return twice the nats that a fit's residuals and coefficients take, up to a constant.

    `terms_by_function`, of shape (n_functions, n_samples), is what each basis function adds to the
    fit, through its slice of the core. A coefficient costs the digits by which it stands out
    from the noise. So of two bases that fit equally well, that whose coefficients decay faster
    wins.
    """
    n_samples = terms_by_function.shape[1]
    left_rank, _, right_rank = core_shape
    noise_per_slice = noise_variance * left_rank * right_rank
    signal_to_noise = np.sum(terms_by_function**2, axis=1) / noise_per_slice
    of_coefficients = left_rank * right_rank * np.log1p(signal_to_noise).sum()
    of_residuals = n_samples * np.log(noise_variance)
    return float(of_residuals + of_coefficients)
