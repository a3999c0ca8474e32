"""The parity plot: predicted against observed values, which a perfect model puts on a diagonal."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from sktt._fitting.gross_errors import GROSS_Z_SCORE, NOTABLE_ERROR, robust_std
from sktt._input.outputs import means_and_spreads, observed_outputs
from sktt._utils.typing import Flags, Floats
from sktt.plot._drawing import add_legend, axes_or_new
from sktt.plot._models import fitted_attribute, is_regressor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A normal variable lies within this many standard deviations of its mean with probability 90%.
_STDS_FOR_90_PERCENT = 1.645
# A value within this many of the model's own standard deviations is never marked as far off. Where
# the model says that it is unsure, a large error is no sign of a wrong value. The half is a choice,
# and does not follow from theory.
_MAX_EXCUSED_STDS = GROSS_Z_SCORE / 2
# Keeps the spread of a constant output above zero, so that errors can be divided by it. Any error
# in such an output, even round-off, is then a huge fraction of its spread.
_TINY = 1e-300


def parity(model: Any, X: Any, y: Any, *, ax: Axes | None = None) -> Axes:
    """Plot predicted against observed values, with 90% intervals if the model has error bars.

    Values that are far off the fit, as wrong ones are, get a red cross. Their error exceeds 0.3
    standard deviations of the observed output, 8 robust standard deviations of all errors, and 4
    of the model's own if it has error bars. Several outputs are all drawn in the one plot.

    Parameters
    ----------
    model : fitted estimator
        The model, or a pipeline that ends in one.
    X : table of shape (n_samples, d)
        The settings to predict at. Those that the model was not fitted to tell the most.
    y : array-like of shape (n_samples,) or (n_samples, n_outputs)
        The observed values. Among several outputs, NaN marks those that were not measured.
    ax : matplotlib Axes, default=None
        The axes to draw on. None makes a new figure.

    Returns
    -------
    matplotlib Axes
        The axes with the plot.
    """
    # 1. Predict, and find the values that are far off.
    observed, predicted, stds = _observed_and_predicted(model, X, y)
    is_far_off = _are_far_off(observed, predicted, stds)

    # 2. Draw one dot for each measured value. Indexing by the mask makes the arrays flat.
    is_measured = ~np.isnan(observed)
    ax = axes_or_new(ax)
    ax.plot(observed[is_measured], predicted[is_measured], "o", markersize=3)

    # 3. Add the intervals, the crosses and the diagonal.
    if stds is not None:
        _draw_intervals(ax, observed[is_measured], predicted[is_measured], stds[is_measured])
    if is_far_off.any():
        label = f"{np.count_nonzero(is_far_off)} far off the fit"
        ax.plot(observed[is_far_off], predicted[is_far_off], "rx", label=label)
    # The axes are widened to include the point that defines the line, so it is taken from the data.
    first_value = observed[is_measured][0]
    ax.axline((first_value, first_value), slope=1, color="grey", linewidth=1, zorder=0)
    ax.set(xlabel="observed", ylabel="predicted")
    add_legend(ax)
    return ax


def _observed_and_predicted(model: Any, X: Any, y: Any) -> tuple[Floats, Floats, Floats | None]:
    """Return the observed values, the predictions, and their standard deviations if there are any.

    All have the shape (n_samples, n_outputs). If the outputs have names, those of `y` are put in
    the model's order.
    """
    predict = fitted_attribute(model, "predict")
    is_pipeline = hasattr(model, "steps")
    estimator = model[-1] if is_pipeline else model
    if is_regressor(estimator):
        predicted, stds = predict(X, return_std=True)
    else:
        predicted = predict(X)
        stds = None
    predicted = np.asarray(predicted)

    # An estimator from another library does not say what its outputs are called.
    output_names = estimator._named_outputs() if hasattr(estimator, "_named_outputs") else None
    observed = observed_outputs(y, predicted, output_names)

    shape = (len(predicted), -1)
    if stds is not None:
        stds = stds.reshape(shape)
    return observed.reshape(shape), predicted.reshape(shape), stds


def _are_far_off(observed: Floats, predicted: Floats, stds: Floats | None) -> Flags:
    """Return which values are far off the fit. All arrays have the shape (n_samples, n_outputs).

    Each error is taken as a fraction of its output's spread, the standard deviation of the observed
    values. A value is far off if this fraction exceeds both `NOTABLE_ERROR` and `GROSS_Z_SCORE`
    robust standard deviations of the fractions of all outputs together. Neither threshold follows
    from theory. A value that was not measured is never far off.

    A fit with ``robust=True`` also excuses a sample if others near it in X are off too, since the
    model has then missed something real. That test is not made here.
    """
    errors = np.abs(observed - predicted)
    _, spreads = means_and_spreads(observed)
    relative_errors = errors / (spreads + _TINY)
    # The error of a constant output may have overflowed, and a quantile needs finite numbers.
    measured_errors = np.nan_to_num(relative_errors[~np.isnan(relative_errors)])
    threshold = max(NOTABLE_ERROR, GROSS_Z_SCORE * robust_std(measured_errors))
    is_far_off = relative_errors > threshold
    if stds is not None:
        is_far_off &= errors > _MAX_EXCUSED_STDS * stds
    return is_far_off


def _draw_intervals(ax: Axes, observed: Floats, predicted: Floats, stds: Floats) -> None:
    """Draw the 90% interval of each prediction, and say in the legend how many hold their value."""
    half_widths = _STDS_FOR_90_PERCENT * stds
    is_covered = np.abs(predicted - observed) <= half_widths
    coverage = np.count_nonzero(is_covered) / len(is_covered)
    ax.vlines(
        observed,
        predicted - half_widths,
        predicted + half_widths,
        alpha=0.4,
        linewidth=1,
        label=f"90% intervals, which hold {coverage:.0%}",
    )
