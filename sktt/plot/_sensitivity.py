"""Plots of how much of the response's variance each column accounts for.

The numbers come from the model's own methods of the same names. A regressor returns them in dicts
by column, with posterior standard deviations, which become error bars. A train returns arrays.
"""

from __future__ import annotations

import math
import numbers
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sktt._utils.typing import Floats
from sktt.plot._drawing import add_legend, axes_or_new
from sktt.plot._models import fitted_attribute, is_regressor, mode_names, train_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The thickness of a bar that has its column's row to itself. The rows are 1 apart.
_SINGLE_BAR_HEIGHT = 0.6
# The thickness of each of two bars in a row.
_PAIRED_BAR_HEIGHT = 0.4
# The most outputs that are named along an axis. More names would run into each other.
_MAX_OUTPUT_TICKS = 20


class _Bars(NamedTuple):
    """One fraction of the variance for each mode."""

    #: Of shape (d,).
    lengths: Floats
    #: The posterior standard deviations, of shape (d,), or None for no error bars.
    stds: Floats | None = None


def sobol_indices(model: Any, weights: Any = None, *, ax: Axes | None = None) -> Axes:
    """Plot the first-order and the total Sobol index of each column as bars.

    For a regressor with one output, error bars show one posterior standard deviation.

    Parameters
    ----------
    model : TensorTrain or fitted estimator
        The model. If it is a regressor with several outputs, the aggregated indices are drawn:
        the means over the outputs, weighted by their variances.
    weights : object, default=None
        The distribution of the inputs, as for the model's `sobol_indices`.
    ax : matplotlib Axes, default=None
        The axes to draw on. None makes a new figure.

    Returns
    -------
    matplotlib Axes
        The axes with the plot.
    """
    first_order, total = _sobol_bars(model, weights)
    n_modes = len(total.lengths)

    ax = axes_or_new(ax)
    rows = np.arange(n_modes)
    height = _PAIRED_BAR_HEIGHT
    ax.barh(
        rows - height / 2, first_order.lengths, height, xerr=first_order.stds, label="first order"
    )
    ax.barh(rows + height / 2, total.lengths, height, xerr=total.stds, label="total")
    _name_rows(ax, mode_names(model, n_modes))
    ax.set_xlabel("share of the variance")
    add_legend(ax)
    return ax


def _sobol_bars(model: Any, weights: Any) -> tuple[_Bars, _Bars]:
    """Return the first-order and the total Sobol indices of any model."""
    if not is_regressor(model):
        indices = train_of(model).sobol_indices(weights)
        return _Bars(indices.first_order), _Bars(indices.total)

    if fitted_attribute(model, "n_outputs_") > 1:
        # There are no error bars here. The model's aggregated stds are means of those of the
        # outputs, and not the stds of the aggregated indices.
        indices = model.sobol_indices(weights).aggregated
        return _Bars(_as_array(indices.first_order)), _Bars(_as_array(indices.total))

    indices, stds = model.sobol_indices(weights, return_std=True)
    first_order = _Bars(_as_array(indices.first_order), _unless_zero(_as_array(stds.first_order)))
    total = _Bars(_as_array(indices.total), _unless_zero(_as_array(stds.total)))
    return first_order, total


def _as_array(by_column: dict[Any, Any]) -> Floats:
    """Convert a regressor's dict by column to the shape (d,), or (d, n_outputs) with several."""
    return np.array(list(by_column.values()))


def _unless_zero(stds: Floats) -> Floats | None:
    """Return the standard deviations, or None if all are zero, as for a constant response."""
    return stds if stds.any() else None


def _name_rows(ax: Axes, names: list[Any]) -> None:
    """Label the rows 0, 1, 2, ... of a bar chart, and turn the axis so that row 0 is on top."""
    ax.set_yticks(np.arange(len(names)), [str(name) for name in names], parse_math=False)
    ax.set_ylim(bottom=len(names) - 0.5, top=-0.5)


def shapley_effects(
    model: Any,
    weights: Any = None,
    *,
    joint: Any = None,
    output: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the Shapley effect of each column as a bar.

    For a regressor, error bars show one posterior standard deviation. For the mean over several
    outputs they show the mean of the outputs' standard deviations. That is an upper bound on the
    standard deviation of the mean, which is reached if the outputs' errors are fully correlated.

    Parameters
    ----------
    model : TensorTrain or fitted estimator
        The model.
    weights : object, default=None
        The distribution of independent inputs, as for the model's `shapley_effects`.
    joint : table of shape (n_rows, d), default=None
        Rows from the joint distribution of dependent inputs. Only the regressors take it.
    output : name or position, default=None
        Which of a regressor's several outputs to draw. None draws the mean over all of them, in
        which all count equally, unlike in `sobol_indices`. Other models ignore this parameter.
    ax : matplotlib Axes, default=None
        The axes to draw on. None makes a new figure.

    Returns
    -------
    matplotlib Axes
        The axes with the plot.
    """
    if is_regressor(model):
        effects = _shapley_bars_of_regressor(model, weights, joint, output)
    elif joint is None:
        effects = _Bars(train_of(model).shapley_effects(weights))
    else:
        raise TypeError("joint needs a TTRegressor or a BayesianTTRegressor. Leave it out.")
    n_modes = len(effects.lengths)

    ax = axes_or_new(ax)
    ax.barh(np.arange(n_modes), effects.lengths, _SINGLE_BAR_HEIGHT, xerr=effects.stds)
    _name_rows(ax, mode_names(model, n_modes))
    ax.set_xlabel("Shapley effect: share of the variance")
    return ax


def _shapley_bars_of_regressor(model: Any, weights: Any, joint: Any, output: Any) -> _Bars:
    """Return the Shapley effects on one `output`, or their mean over all outputs if it is None."""
    effects_by_column, stds_by_column = model.shapley_effects(weights, joint=joint, return_std=True)
    shape = (len(effects_by_column), model.n_outputs_)
    effects = _as_array(effects_by_column).reshape(shape)
    stds = _as_array(stds_by_column).reshape(shape)
    if output is None:
        return _Bars(effects.mean(axis=1), stds.mean(axis=1))
    position = model._surrogate.output_position(output)
    return _Bars(effects[:, position], stds[:, position])


def sobol_indices_by_output(
    model: Any, weights: Any = None, *, total: bool = True, ax: Axes | None = None
) -> Axes:
    """Plot each column's Sobol index as a curve along the outputs of a regressor.

    Parameters
    ----------
    model : TTRegressor or BayesianTTRegressor, fitted to several outputs
        The model. If its outputs are named by numbers, such as times, they lie at those numbers on
        the horizontal axis. Otherwise they are evenly spaced.
    weights : object, default=None
        The distribution of the inputs, as for the model's `sobol_indices`.
    total : bool, default=True
        Whether to draw the total indices. Otherwise the first-order ones are drawn.
    ax : matplotlib Axes, default=None
        The axes to draw on. None makes a new figure.

    Returns
    -------
    matplotlib Axes
        The axes with the plot.
    """
    if not is_regressor(model) or fitted_attribute(model, "n_outputs_") == 1:
        raise TypeError("This plot needs a regressor with several outputs. Use sobol_indices.")
    all_indices = model.sobol_indices(weights)
    if total:
        indices_by_column = all_indices.total
        axis_label = "total share of the variance"
    else:
        indices_by_column = all_indices.first_order
        axis_label = "first-order share of the variance"
    surrogate = model._surrogate
    output_names = surrogate.output_names or list(range(surrogate.n_outputs))

    ax = axes_or_new(ax)
    if all(isinstance(name, numbers.Real) for name in output_names):
        positions = np.array(output_names)
        line_style = "-"
    else:
        # Nothing lies between such outputs, so each gets a dot.
        positions = np.arange(len(output_names))
        line_style = "o-"
        _name_output_ticks(ax, output_names)

    left_to_right = np.argsort(positions)
    column_names = mode_names(model, len(indices_by_column))
    for name, indices in zip(column_names, indices_by_column.values()):
        ax.plot(positions[left_to_right], indices[left_to_right], line_style, label=str(name))
    ax.set(xlabel="output", ylabel=axis_label)
    add_legend(ax)
    return ax


def _name_output_ticks(ax: Axes, output_names: list[Any]) -> None:
    """Write the names at 0, 1, 2, ... on the horizontal axis, skipping some if they are many."""
    step = math.ceil(len(output_names) / _MAX_OUTPUT_TICKS)
    ticks = np.arange(0, len(output_names), step)
    labels = [str(output_names[tick]) for tick in ticks]
    ax.set_xticks(ticks, labels, parse_math=False, rotation=45, ha="right")
