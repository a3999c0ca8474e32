"""Measure how far each sample is off a fitted surrogate, for the search for gross errors.

A *gross error* is a value that is plainly wrong, such as that of a failed run. The search for them,
in `sktt._fitting.gross_errors`, knows no model. It needs three things for each sample:

- its *error*, the distance from the model as a share of the response's spread;
- its *z-score*, that distance in units of what is usual there, which the error bars tell;
- its *location*, so that a peak that neighbouring samples confirm is not taken for a wrong value.

A sample with several outputs is scored by the worst of them.
"""

from __future__ import annotations

import numpy as np
from scipy.stats import rankdata

from sktt._fitting.gross_errors import (
    GROSS_Z_SCORE,
    NEGLIGIBLE_ERROR,
    ScoredSamples,
    Suspects,
    robust_spread,
    robust_std,
)
from sktt._input.outputs import means_and_spreads
from sktt._regressor_base.fit import SurrogateFit
from sktt._regressor_base.fitter import ComponentFit
from sktt._regressor_base.samples import TableSamples
from sktt._surrogate import Surrogate
from sktt._utils.typing import Floats, Ints

# At most so many samples are used to find how much each column matters. That takes a prediction at
# all of them for every column, and needs to be only rough.
_MAX_SAMPLES_FOR_RELEVANCE = 500
# Error bars count as at least this share of the spread, so that a negligible error is never many
# times its error bar, however exact the model believes itself to be.
_MIN_RELATIVE_STD = NEGLIGIBLE_ERROR / GROSS_Z_SCORE
# Z-scores are divided by their own robust standard deviation, but by no less than this. The error
# bars are calibrated at held-out samples, so errors far below them only show a close fit.
_MIN_Z_SCORE_SCALE = 0.5


def largest_error(samples: TableSamples, fit: SurrogateFit) -> float:
    """Return the largest error of any sample, which costs far less than `find_suspects` does."""
    means, _ = _model_moments(fit, samples.points, with_variance=False)
    errors = _relative_errors(samples, fit.surrogate, means, _spreads_to_divide_by(samples))
    return float(errors.max())


def find_suspects(samples: TableSamples, fit: SurrogateFit, locations: Floats) -> Suspects:
    """Score all `samples` against a fit, which may have left some out, and pick those far off.

    `locations` (n, d) are those from `sample_locations`.
    """
    # 1. The errors and the error bars, of shape (n, n_outputs), as shares of each output's spread.
    means, variances = _model_moments(fit, samples.points, with_variance=True)
    spreads = _spreads_to_divide_by(samples)
    errors = _relative_errors(samples, fit.surrogate, means, spreads)
    # The outputs are ``offset + unit * (means @ mixing)``, plus a part that no component holds.
    _, unit, mixing, unexplained_std = fit.surrogate.output_map
    stds = unit / spreads * np.sqrt(variances @ mixing**2 + unexplained_std**2)

    # 2. The z-scores. A sample of less than the median weight is expected to be further off.
    z_scores = np.max(errors / np.maximum(stds, _MIN_RELATIVE_STD), axis=1)
    z_scores *= np.sqrt(np.minimum(samples.weights / np.median(samples.weights), 1))
    # `robust_std` measures about zero, so it does not matter that the signs are gone.
    z_scores /= max(robust_std(z_scores), _MIN_Z_SCORE_SCALE)

    scored = ScoredSamples(errors.max(axis=1), z_scores, locations)
    # `far_off_rows` warns only if the typical error is small beside the spread that the response
    # would have without its gross errors. Like the errors, that is a share of the ordinary spread.
    # Taking the largest of all outputs lets any one of them justify the warning.
    robust_spread_ratio = max(_robust_share_of_spread(values) for values in samples.value_matrix.T)
    return Suspects.from_all_samples(scored, robust_spread_ratio)


def sample_locations(samples: TableSamples, surrogate: Surrogate) -> Floats:
    """Return coordinates (n, d) in which samples are close if they agree in what matters.

    Each column is replaced by the ranks of its values, so that its scale and skew do not count. The
    ranks are scaled by the root of the column's *relevance*: the standard deviation of the change
    in the prediction when the column is shuffled among the samples. So in a squared distance, each
    column is weighted by its relevance.
    """
    rng = np.random.default_rng(0)
    points = samples.points
    if len(points) > _MAX_SAMPLES_FOR_RELEVANCE:
        # Every so-manyth row of a sorted grid could have the same level in the last column.
        points = rng.choice(points, _MAX_SAMPLES_FOR_RELEVANCE, replace=False)
    model = surrogate.pooled_output()
    predictions = model.mean(points)
    relevances = []
    for is_shuffled in np.eye(points.shape[1], dtype=bool):
        shuffled_points = np.where(is_shuffled, rng.permutation(points), points)
        relevances.append(np.std(model.mean(shuffled_points) - predictions))
    return rankdata(samples.points, axis=0) * np.sqrt(relevances)


def _spreads_to_divide_by(samples: TableSamples) -> Floats:
    """Return each output's spread, or infinity for a constant one, whose errors then count as 0."""
    _, spreads = means_and_spreads(samples.value_matrix)
    return np.where(spreads > 0, spreads, np.inf)


def _relative_errors(
    samples: TableSamples, surrogate: Surrogate, model_means: Floats, spreads: Floats
) -> Floats:
    """Return the absolute errors (n, n_outputs) over the `spreads`, with 0 where nothing is known.

    `model_means` (n, n_components) are the models' predictions at the samples.
    """
    predictions = surrogate.to_outputs(model_means)
    # Differences of halves cannot overflow.
    errors = np.abs(samples.value_matrix / 2 - predictions / 2) / (spreads / 2)
    return np.nan_to_num(errors)


def _robust_share_of_spread(values: Floats) -> float:
    """Return the robust spread of one output's measured values over their ordinary spread.

    It is about 1 for normal values, and far less if a few extreme ones make up the spread.
    """
    measured = values[~np.isnan(values)]
    largest = np.abs(measured).max()
    if largest > 0:  # Scaling keeps the squares from overflowing.
        measured = measured / largest
    spread = measured.std()
    if spread == 0:
        return 0.0
    return robust_spread(measured) / spread


def _model_moments(
    fit: SurrogateFit, points: Floats, *, with_variance: bool
) -> tuple[Floats, Floats]:
    """Return the means and the variances from `_component_moments`, each (n, n_components)."""
    moments = np.array(
        [
            _component_moments(component_fit, points, with_variance=with_variance)
            for component_fit in fit.component_fits
        ]
    )
    return moments[:, 0].T, moments[:, 1].T


def _component_moments(fit: ComponentFit, points: Floats, *, with_variance: bool) -> Floats:
    """Return a model's means and variances at the points, as the two rows of an array (2, n).

    A flexible model follows a wrong value, and so hides it. Wherever the fit has recorded what it
    would predict without the sample, that is returned instead. The repeats of a setting were merged
    for the fit, and so are left out together. Unless `with_variance` is true, the second row is
    incomplete and must not be used.
    """
    moments = np.zeros((2, len(points)))
    needs_prediction = np.ones(len(points), bool)
    if fit.left_out is not None:
        positions = _positions_in(fit.left_out.points, points)
        is_recorded = positions >= 0
        moments[0, is_recorded] = fit.left_out.means[positions[is_recorded]]
        moments[1, is_recorded] = fit.left_out.variances[positions[is_recorded]]
        needs_prediction = ~is_recorded

    if needs_prediction.any():
        model = fit.component.model
        if with_variance:
            moments[:, needs_prediction] = model.mean_and_variance(points[needs_prediction])
        else:
            moments[0, needs_prediction] = model.mean(points[needs_prediction])
    return moments


def _positions_in(known_points: Floats, points: Floats) -> Ints:
    """Return the row of `known_points` that equals each of the `points`, or -1 if none does."""
    all_points = np.vstack([known_points, points])
    _, first_rows, groups = np.unique(all_points, axis=0, return_index=True, return_inverse=True)
    # The known points come first, so the first row of a group is a known one if it has any.
    positions = first_rows[groups.ravel()[len(known_points) :]]
    return np.where(positions < len(known_points), positions, -1)
