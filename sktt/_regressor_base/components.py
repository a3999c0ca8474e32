"""Several outputs as mixtures of a few components, each a function of the columns.

Outputs that move
together, such as the points of a curve, share their principal components. Otherwise each is a
component itself, less what those that were measured more often explain of it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sktt._completion import TTCompletion
from sktt._fitting.advice import NO_BETTER_THAN_THE_MEAN
from sktt._input.outputs import output_scales
from sktt._surrogate import Mixture
from sktt._tensor_train.algebra import svd
from sktt._utils.typing import Floats

# A singular value below this share of the largest is taken as zero when they are counted.
_NEGLIGIBLE = 1e-4
_OUTPUTS_PER_COMPONENT, _FEWEST_TO_FILL, _MOST_ENTRIES_TO_FILL = 3, 8, 200_000
# Components are added until what they leave of each output is this share of their own error.
_LEFT_OVER = 0.3
_MOST_PREDICTORS = 3


class Fitted(NamedTuple):
    #: At all rows, in the units of the values that were given.
    predict: Callable[[], Floats]
    error: float
    #: Makes it the next component.
    keep: Callable[[], None]


#: Takes values, and weights that are 0 where there is no value.
Fit = Callable[[Floats, Floats], Fitted]
#: Takes how many components are likely, and the values and weights of the leading one.
Prepare = Callable[[int, Floats, Floats], Fit]


def _filled(values: Floats, seed: int) -> Floats:
    """The matrix's own completion, a block of outputs at a time."""
    filled, n_blocks = values.copy(), -(-values.size // _MOST_ENTRIES_TO_FILL)
    n_blocks = min(n_blocks, values.shape[1] // _FEWEST_TO_FILL)
    for block in (filled[:, first::n_blocks] for first in range(n_blocks)):
        missing, model = np.isnan(block), TTCompletion(shape=block.shape, random_state=seed % 2**32)
        if missing.any():
            model._fit(np.argwhere(~missing), block[~missing], None, warns="never")
            block[missing] = model.tensor_train_.to_dense()[missing]
    return filled


def _n_components(singular_values: Floats, shape: tuple[int, ...]) -> int:
    """Those above the noise, whose largest follows from its lower quartile (Marchenko-Pastur)."""
    root = np.sqrt(min(shape) / max(shape))
    noise = 1.2 * np.quantile(singular_values, 0.25) * (1 + root) / (1 - 0.6 * root)
    return int(np.sum(singular_values > max(noise, _NEGLIGIBLE * singular_values[0])))


def _principal(
    values: Floats, weights: Floats, prepare: Prepare, seed: int
) -> tuple[Floats, Floats, Floats] | None:
    """The mixing, the components' errors and the rest; None if the outputs share too little."""
    missing, n_outputs = np.isnan(values), values.shape[1]
    if missing.any() and n_outputs < _FEWEST_TO_FILL:
        return None
    left = _filled(values, seed) if missing.any() else values.copy()
    u, s, vt = svd(left)
    count = _n_components(s, values.shape)
    if count * _OUTPUTS_PER_COMPONENT > n_outputs or 2 * np.sum(s[:count] ** 2) < np.sum(s**2):
        return None
    weights = weights * (1 - missing.mean(axis=1))
    fit = prepare(count, u[:, 0], weights)
    errors: list[float] = []
    variances, n_futile = np.zeros(n_outputs), 0
    for scores, loadings in zip((u * s).T, vt):
        fitted = fit(scores, weights)
        n_futile += (
            fitted.error > NO_BETTER_THAN_THE_MEAN * scores.std() and len(errors) >= count - 1
        )
        if errors and n_futile == 2:
            break
        fitted.keep()
        errors.append(fitted.error)
        left -= np.outer(scores, loadings)
        variances += (fitted.error * loadings) ** 2
        if np.all(np.mean(left**2, axis=0) <= _LEFT_OVER**2 * variances + 1e-24):
            break
    return vt[: len(errors)], np.array(errors), np.sqrt(np.mean(left**2, axis=0))


def _regression(values: Floats, predictors: Floats, trends: Floats) -> Floats:
    """The factors of the few predictors that explain most of what straight lines do not."""
    base = np.column_stack(
        [np.ones(len(values)), trends[:, : trends.shape[1] * (len(values) > trends.shape[1] + 4)]]
    )
    values, predictors = (
        each - base @ np.linalg.lstsq(base, each, None)[0] for each in (values, predictors)
    )
    chosen: list[int] = []
    factors, left = np.zeros(predictors.shape[1]), values
    for _ in range(min(_MOST_PREDICTORS, len(values) - base.shape[1] - 1)):
        best = int(np.argmax((left @ predictors) ** 2 / (np.sum(predictors**2, axis=0) + 1e-12)))
        found = np.linalg.lstsq(predictors[:, [*chosen, best]], values, None)[0]
        rest = values - predictors[:, [*chosen, best]] @ found
        if rest @ rest >= (0.5 if chosen else 0.8) * (left @ left) or left @ left < 1e-20:
            break
        chosen, left = [*chosen, best], rest
        factors[chosen] = found
    return factors


def _one_by_one(
    values: Floats, weights: Floats, points: Floats, prepare: Prepare
) -> tuple[Floats, Floats, Floats]:
    n_outputs, counts = values.shape[1], np.sum(~np.isnan(values), axis=0)
    order = np.argsort(-counts, kind="stable")
    trends = (points - points.mean(0)) / (np.ptp(points, axis=0) + 1e-300)
    mixing = np.zeros((n_outputs, n_outputs))
    errors = np.zeros(n_outputs)
    predictors = np.empty((len(values), 0))
    rows = ~np.isnan(values[:, order[0]])
    shared = np.nan_to_num(values[:, ~np.isnan(values[rows]).any(axis=0)])
    leading = svd(shared * rows[:, None])[0][:, 0]
    fit = prepare(n_outputs, leading, weights * rows)
    for k, output in enumerate(order):
        rows, target = ~np.isnan(values[:, output]), np.nan_to_num(values[:, output])
        fitted, n_better = fit(target, weights * rows), np.sum(counts > counts[output])
        if (
            n_better
            and (
                factors := _regression(target[rows], predictors[rows, :n_better], trends[rows])
            ).any()
        ):
            rival = fit(target - predictors[:, :n_better] @ factors, weights * rows)
            shares = mixing[:, order[:n_better]] @ factors
            if np.hypot(rival.error, np.linalg.norm(shares * errors)) < fitted.error:
                fitted, mixing[:, output] = rival, shares
        fitted.keep()
        mixing[k, output], errors[k] = 1.0, fitted.error
        if counts[output] > counts.min():
            others = (
                predictors @ np.linalg.solve(mixing[:k, order[:k]], mixing[:k, output]) if k else 0
            )
            predictors = np.column_stack([predictors, fitted.predict() + others])
    return mixing, errors, np.zeros(n_outputs)


def decompose(
    values: Floats, weights: Floats, points: Floats, prepare: Prepare, seed: int
) -> tuple[Mixture, float]:
    """Fit the components; return the root mean square of the outputs' relative errors too."""
    centres, spreads = output_scales(values)
    varying = spreads > 0 if spreads.any() else np.arange(len(spreads)) == 0
    scaled = (values[:, varying] / 2 - centres[varying] / 2) / np.where(
        spreads > 0, spreads / 2, 1
    )[varying]
    found = _principal(scaled, weights, prepare, seed) if spreads.any() else None
    loadings, errors, left = found or _one_by_one(scaled, weights, points, prepare)
    mixing, rest = np.zeros((len(loadings), len(spreads))), np.zeros(len(spreads))
    mixing[:, varying], rest[varying] = loadings, left
    error = np.sqrt(np.mean(errors**2 @ loadings**2 + left**2))
    return Mixture(centres, mixing * spreads, rest * spreads), float(error)
