"""Fit outputs that move together, such as the points of a curve, by their principal components.

With the singular value decomposition ``U S V.T`` of the standardised values (n, n_outputs), the
*scores* of component c are column c of ``U S``, and its *loadings* are row c of ``V.T``. The scores
are fitted as a function of the columns, and the loadings mix that function into the outputs.
"""

from __future__ import annotations

import math

import numpy as np

from sktt._completion.fit import complete_quietly
from sktt._completion.options import CompletionOptions
from sktt._fitting.advice import NO_BETTER_THAN_THE_MEAN
from sktt._regressor_base.decomposition import Decomposition, FitContext
from sktt._regressor_base.fitter import ComponentFit
from sktt._tensor_train.algebra import svd
from sktt._utils.typing import Floats

# Principal components are used only if there are at least so many outputs for each significant
# one. With fewer they save few fits, and mix outputs that may each be simpler by themselves.
_MIN_OUTPUTS_PER_COMPONENT = 3
# The significant components must also hold at least this share of the outputs' total variance.
_MIN_EXPLAINED_SHARE = 0.5
# A singular value below this share of the largest is not significant, even if there is no noise.
_NEGLIGIBLE_SINGULAR_VALUE = 1e-4
# The lower quartile of the singular values of noise is about 1 - this * root: see `_n_significant`.
# The slope is right for a square matrix. For a very oblong one it would be about 0.4.
_LOWER_QUARTILE_SLOPE = 0.6
# A significant singular value exceeds the estimated largest one of the noise by this factor, which
# allows for the scatter of both in a small matrix.
_NOISE_MARGIN = 1.2

# Components are added until what they leave of each output is below this share of the error that
# they make in it themselves. Added in quadrature, that raises the error by about 4%.
_MAX_UNEXPLAINED_SHARE = 0.3
# An unexplained variance this small is round-off, and ends the search even if the errors are 0.
_ROUND_OFF_VARIANCE = 1e-24
# The search also ends at this many components that cannot be predicted from the columns. One alone
# may be followed by another that can. The last is not kept.
_MAX_UNPREDICTABLE_COMPONENTS = 2

# Missing values are filled in from the other outputs of their sample, which takes at least so many.
_MIN_OUTPUTS_TO_FILL = 8
# A larger matrix is filled in blocks of outputs of about so many entries, which bounds the cost of
# each completion.
_ENTRIES_PER_BLOCK = 200_000


def fit_principal_components(
    values: Floats, weights: Floats, context: FitContext
) -> Decomposition | None:
    """Fit the principal components of standardised `values` (n, n_outputs), with `weights` (n,).

    Return None, with nothing fitted, if the outputs have too little in common, or if values are
    missing and the outputs are too few to fill them in.
    """
    # 1. Fill in the values that were not measured.
    n_outputs = values.shape[1]
    is_missing = np.isnan(values)
    if not is_missing.any():
        unexplained = values.copy()
    elif n_outputs >= _MIN_OUTPUTS_TO_FILL:
        unexplained = _fill_missing_values(values, context.seed)
    else:
        return None

    # 2. See whether a few components hold the outputs.
    left_vectors, singular_values, all_loadings = svd(unexplained)
    n_significant = _n_significant(singular_values, values.shape)
    if not _few_components_suffice(singular_values, n_significant, n_outputs):
        return None

    # 3. Fit one component after the other. A sample counts by the share of it that was measured.
    weights = weights * (1 - is_missing.mean(axis=1))
    fitter = context.make_fitter(n_significant, left_vectors[:, 0], weights)
    all_scores = (left_vectors * singular_values).T
    fits: list[ComponentFit] = []
    errors: list[float] = []
    error_variances = np.zeros(n_outputs)
    n_unpredictable = 0
    for position, (scores, loadings) in enumerate(zip(all_scores, all_loadings)):
        fit, error = context.fit_component(fitter, position, scores, weights)
        # Failures count only from the last significant component on, so that every significant
        # component is kept.
        is_unpredictable = error > NO_BETTER_THAN_THE_MEAN * scores.std()
        if is_unpredictable and position >= n_significant - 1:
            n_unpredictable += 1
        if n_unpredictable == _MAX_UNPREDICTABLE_COMPONENTS:
            break

        fits.append(fit)
        errors.append(error)
        unexplained -= np.outer(scores, loadings)
        error_variances += (error * loadings) ** 2
        tolerated_variances = _MAX_UNEXPLAINED_SHARE**2 * error_variances + _ROUND_OFF_VARIANCE
        if np.all(np.mean(unexplained**2, axis=0) <= tolerated_variances):
            break

    unexplained_std = np.sqrt(np.mean(unexplained**2, axis=0))
    return Decomposition(fits, all_loadings[: len(fits)], np.array(errors), unexplained_std)


def _fill_missing_values(values: Floats, seed: int) -> Floats:
    """Return a copy of the matrix `values` with its NaNs filled in by low-rank matrix completion.

    Each block takes every so-many-th output, so that it spans the whole of a curve.
    """
    filled = values.copy()
    n_blocks = math.ceil(values.size / _ENTRIES_PER_BLOCK)
    n_blocks = min(n_blocks, values.shape[1] // _MIN_OUTPUTS_TO_FILL)
    for first_output in range(n_blocks):
        block = filled[:, first_output::n_blocks]  # This is a view, so it writes into `filled`.
        is_missing = np.isnan(block)
        if not is_missing.any():
            continue
        # A matrix is a tensor train with two modes. `random_state` takes seeds of 32 bits.
        options = CompletionOptions(shape=block.shape, random_state=seed % 2**32)
        completion = complete_quietly(np.argwhere(~is_missing), block[~is_missing], options)
        block[is_missing] = completion.tensor.in_natural_order().to_dense()[is_missing]
    return filled


def _n_significant(singular_values: Floats, shape: tuple[int, ...]) -> int:
    """Return how many of the descending singular values of a matrix stand above its noise.

    By the Marchenko-Pastur law, the singular values of pure noise lie between ``1 - root`` and
    ``1 + root`` times a common scale, where `root` is the square root of the matrix's aspect ratio.
    The lower quartile of the singular values is taken to be noise, which gives that scale.
    """
    root = np.sqrt(min(shape) / max(shape))
    lower_quartile = np.quantile(singular_values, 0.25)
    noise_level = _NOISE_MARGIN * lower_quartile * (1 + root) / (1 - _LOWER_QUARTILE_SLOPE * root)
    threshold = max(noise_level, _NEGLIGIBLE_SINGULAR_VALUE * singular_values[0])
    return int(np.count_nonzero(singular_values > threshold))


def _few_components_suffice(singular_values: Floats, n_significant: int, n_outputs: int) -> bool:
    """Return whether the significant components are few, and yet hold most of the variance."""
    are_few = n_significant * _MIN_OUTPUTS_PER_COMPONENT <= n_outputs
    explained_variance = np.sum(singular_values[:n_significant] ** 2)
    total_variance = np.sum(singular_values**2)
    return bool(are_few and explained_variance >= _MIN_EXPLAINED_SHARE * total_variance)
