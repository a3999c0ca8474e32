"""Fit outputs that have little in common, each by a component of its own.

An output that was measured in few samples can still gain from one that was measured in many, as a
costly simulation does from a cheap one. So the outputs are fitted from the best measured to the
worst, and each is also tried as

    output  =  factors @ (predictions of better measured outputs)  +  component,

which leaves its component only the difference to learn. The form with the lower error is kept.
"""

from __future__ import annotations

import numpy as np

from sktt._regressor_base.decomposition import Decomposition, FitContext
from sktt._regressor_base.fitter import ComponentFit
from sktt._tensor_train.algebra import svd
from sktt._utils.typing import Flags, Floats

# An output is regressed on at most so many others. Its few samples have to determine their factors,
# and each one brings its own error along.
_MAX_PREDICTORS = 3
# The first predictor is taken only if it leaves less than this share of the squared residual.
# Otherwise the regression is not worth the second fit that it costs.
_MAX_SHARE_LEFT_BY_FIRST = 0.8
# Each further predictor must leave less than this share. The bar is higher, since among many
# outputs some will fit a few samples by chance.
_MAX_SHARE_LEFT_BY_FURTHER = 0.5
# Straight lines in the d columns are taken out before the regression only if there are more than d
# plus so many samples. Otherwise they would leave too few degrees of freedom for the predictors.
_MIN_SPARE_SAMPLES = 4
# A sum of squared residuals below this is round-off, and leaves nothing to explain.
_ROUND_OFF_SQUARES = 1e-20
# This is added to a predictor's sum of squares, so that one that is only round-off is not chosen.
_NEGLIGIBLE_PREDICTOR_SQUARES = 1e-12
# This is added to the range of a column, which is 0 for a constant.
_TINY = 1e-300


def fit_separate_components(values: Floats, weights: Floats, context: FitContext) -> Decomposition:
    """Fit a component for each of the standardised outputs in `values` (n, n_outputs).

    `values` are NaN where they were not measured, and `weights` have the shape (n,).
    """
    n_samples, n_outputs = values.shape
    is_measured = ~np.isnan(values)
    counts = is_measured.sum(axis=0)
    # Component c is fitted to the output ``order[c]``.
    order = np.argsort(-counts, kind="stable")

    has_best_output = is_measured[:, order[0]]
    leading_values = _first_principal_component(values, has_best_output)
    fitter = context.make_fitter(n_outputs, leading_values, weights * has_best_output)

    points = context.points
    scaled_points = (points - points.mean(axis=0)) / (np.ptp(points, axis=0) + _TINY)
    fits: list[ComponentFit] = []
    mixing = np.zeros((n_outputs, n_outputs))
    errors = np.zeros(n_outputs)
    # Column c predicts the output ``order[c]`` at all samples, whether it was measured or not.
    predictions = np.empty((n_samples, 0))
    for c, output in enumerate(order):
        # 1. Fit the output by itself.
        rows = is_measured[:, output]
        target = np.nan_to_num(values[:, output])
        target_weights = weights * rows
        fit, error = context.fit_component(fitter, c, target, target_weights)

        # 2. Fit what the better measured outputs leave of it, if they explain anything.
        n_better = np.count_nonzero(counts > counts[output])
        factors = _regression_factors(
            target[rows], predictions[rows, :n_better], scaled_points[rows]
        )
        if factors.any():
            difference = target - predictions[:, :n_better] @ factors
            rival_fit, rival_error = context.fit_component(fitter, c, difference, target_weights)
            # With their factors, the output would inherit the errors of the earlier components.
            inherited_mixing = mixing[:, order[:n_better]] @ factors
            inherited_error = np.linalg.norm(inherited_mixing * errors)
            if np.hypot(rival_error, inherited_error) < error:
                fit = rival_fit
                error = rival_error
                mixing[:, output] = inherited_mixing

        # 3. Keep the better fit, and its predictions if a worse measured output is still to come.
        fits.append(fit)
        errors[c] = error
        mixing[c, output] = 1.0
        if counts[output] > counts.min():
            prediction = fit.component.mean(points)
            if c > 0:
                # The earlier components' part in this output, as factors of the earlier outputs.
                earlier_factors = np.linalg.solve(mixing[:c, order[:c]], mixing[:c, output])
                prediction = prediction + predictions @ earlier_factors
            predictions = np.column_stack([predictions, prediction])

    return Decomposition(fits, mixing, errors, unexplained_std=np.zeros(n_outputs))


def _first_principal_component(values: Floats, rows: Flags) -> Floats:
    """Return the first left singular vector (n,) of the outputs that all marked `rows` have.

    The other rows of `values` (n, n_outputs) count as 0.
    """
    is_complete = ~np.isnan(values[rows]).any(axis=0)
    complete_outputs = np.nan_to_num(values[:, is_complete])
    left_vectors, _, _ = svd(complete_outputs * rows[:, None])
    return left_vectors[:, 0]


def _regression_factors(target: Floats, predictors: Floats, scaled_points: Floats) -> Floats:
    """Return factors (m,), mostly 0, of the few `predictors` (n, m) that explain `target` (n,).

    The predictors are chosen greedily, one at a time. Straight lines in the `scaled_points` (n, d)
    are first taken out of both sides. A component learns those easily anyway, so a predictor earns
    its place only by explaining something else.
    """
    factors = np.zeros(predictors.shape[1])
    if len(factors) == 0:
        return factors

    n_samples, d = scaled_points.shape
    n_lines = d if n_samples > d + _MIN_SPARE_SAMPLES else 0
    trends = np.column_stack([np.ones(n_samples), scaled_points[:, :n_lines]])
    target = _without_trends(target, trends)
    predictors = _without_trends(predictors, trends)
    predictor_squares = np.sum(predictors**2, axis=0) + _NEGLIGIBLE_PREDICTOR_SQUARES

    chosen: list[int] = []
    residual = target
    # At least one degree of freedom must remain, or any predictor would fit exactly.
    max_predictors = min(_MAX_PREDICTORS, n_samples - trends.shape[1] - 1)
    for _ in range(max_predictors):
        gains = (residual @ predictors) ** 2 / predictor_squares
        trial = [*chosen, int(np.argmax(gains))]
        trial_factors = np.linalg.lstsq(predictors[:, trial], target, rcond=None)[0]
        trial_residual = target - predictors[:, trial] @ trial_factors

        squares = residual @ residual
        max_share_left = _MAX_SHARE_LEFT_BY_FURTHER if chosen else _MAX_SHARE_LEFT_BY_FIRST
        gains_too_little = trial_residual @ trial_residual >= max_share_left * squares
        if gains_too_little or squares < _ROUND_OFF_SQUARES:
            break
        chosen = trial
        residual = trial_residual
        factors[chosen] = trial_factors
    return factors


def _without_trends(values: Floats, trends: Floats) -> Floats:
    """Return the residuals of the least-squares fit of `values` by the columns of `trends`."""
    coefficients = np.linalg.lstsq(trends, values, rcond=None)[0]
    return values - trends @ coefficients
