"""The plot of the main effects.

The *main effect* of a column is the mean of the response over all other columns, as a function of
this one. The models compute it in their method `marginal`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sktt._input.interval import Interval
from sktt._input.names import positions_of
from sktt._utils.typing import Floats
from sktt.plot._drawing import add_legend, axes_or_new
from sktt.plot._models import fitted_attribute, is_regressor, mode_names, train_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A band or an error bar reaches this many posterior standard deviations to each side. It then has
# a probability of about 95%.
_BAND_STDS = 2


class _MainEffect(NamedTuple):
    """The mean response at each level of one column. The arrays have the shape (n_levels,)."""

    #: The name of the column, which need not be a string.
    name: Any
    #: The values of the column, in the user's own type. For a continuous column, they are a grid
    #: across its range, unless a dict in `weights` has picked them.
    levels: NDArray[Any]
    means: Floats
    #: The posterior standard deviations of the means. Those of a train are zero.
    stds: Floats
    #: Whether the levels have no order, so that no line may join them.
    is_categorical: bool


def main_effects(
    model: Any,
    columns: Any = None,
    weights: Any = None,
    *,
    output: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the mean response along each column, with all other columns averaged out.

    For a regressor, a band or error bars show two posterior standard deviations to each side.

    Parameters
    ----------
    model : TensorTrain or fitted estimator
        The model.
    columns : name or position, or a list of them, default=None
        The columns to draw. None means all. A single one is drawn in its own units, or in seconds
        if it holds durations. Several have a common axis, along which each goes from its first
        level to its last.
    weights : object, default=None
        The distribution of the inputs, as for the model's `marginal`.
    output : name or position, default=None
        Which of a regressor's outputs to draw. It must be given if there are several. Other models
        ignore this parameter.
    ax : matplotlib Axes, default=None
        The axes to draw on. None makes a new figure.

    Returns
    -------
    matplotlib Axes
        The axes with the plot.
    """
    if is_regressor(model):
        effects = _effects_of_regressor(model, columns, weights, output)
    else:
        effects = _effects_of_train(model, columns, weights)

    ax = axes_or_new(ax)
    if len(effects) == 1:
        (effect,) = effects
        positions = _set_up_column_axis(ax, effect)
        _draw_effect(ax, positions, effect)
        ax.set_xlabel(effect.name, parse_math=False)
    else:
        for effect in effects:
            positions = np.linspace(0, 1, len(effect.levels))
            _draw_effect(ax, positions, effect)
        ax.set_xlabel("first to last level")
        add_legend(ax)
    ax.set_ylabel("mean response")
    return ax


def _effects_of_regressor(model: Any, columns: Any, weights: Any, output: Any) -> list[_MainEffect]:
    """Return the main effects of the chosen `columns` on one `output` of a regressor."""
    names = mode_names(model, fitted_attribute(model, "n_features_in_"))
    surrogate = model._surrogate
    effects = []
    for column in _chosen_positions(columns, names):
        # The key is the column's name, or its position if X had no names. A position would not
        # always do: if the columns are named by numbers, `marginal` would take it for a name.
        key = surrogate.columns.keys[column]
        marginal = model.marginal(key, weights)
        (levels,) = marginal.levels
        output_position = surrogate.output_position(output)
        shape = (len(levels), surrogate.n_outputs)
        means = marginal.mean.reshape(shape)[:, output_position]
        stds = marginal.std.reshape(shape)[:, output_position]
        is_categorical = model.is_categorical_[column]
        effects.append(_MainEffect(names[column], levels, means, stds, is_categorical))
    return effects


def _effects_of_train(model: Any, columns: Any, weights: Any) -> list[_MainEffect]:
    """Return the main effects of the chosen `columns` of a train, or of a completion's train."""
    train = train_of(model)
    names = mode_names(model, len(train.shape))
    effects = []
    for mode in _chosen_positions(columns, names):
        levels = np.arange(train.shape[mode])
        means = train.marginal(mode, weights)
        stds = np.zeros(len(levels))
        effects.append(_MainEffect(names[mode], levels, means, stds, is_categorical=False))
    return effects


def _chosen_positions(columns: Any, names: list[Any]) -> list[int]:
    """Check the parameter `columns`, and return the positions among `names` that it stands for."""
    if columns is None:
        return list(range(len(names)))
    return positions_of(columns, names, len(names), "columns")


def _set_up_column_axis(ax: Axes, effect: _MainEffect) -> NDArray[Any]:
    """Give the horizontal axis the scale of one column, and return where its levels lie on it."""
    levels = effect.levels
    if effect.is_categorical:
        positions = np.arange(len(levels))
        ax.set_xticks(positions, [str(level) for level in levels], parse_math=False)
        return positions

    if np.issubdtype(levels.dtype, np.timedelta64):
        return levels / np.timedelta64(1, "s")

    # Dates with a time zone come as objects. matplotlib places dates itself, with long labels.
    if np.issubdtype(levels.dtype, np.datetime64) or levels.dtype == object:
        ax.tick_params(axis="x", labelrotation=30)
        return levels

    # The axis is logarithmic if the levels are positive, span a large enough ratio, and lie more
    # evenly that way.
    numbers = levels.astype(float)
    if Interval.from_levels(numbers, numbers[0], numbers[-1]).logarithmic:
        ax.set_xscale("log")
    return numbers


def _draw_effect(ax: Axes, positions: NDArray[Any], effect: _MainEffect) -> None:
    """Draw a line in a band or, for a categorical column, dots with error bars."""
    half_widths = _BAND_STDS * effect.stds
    label = str(effect.name)
    if effect.is_categorical:
        ax.errorbar(positions, effect.means, yerr=half_widths, fmt="o", label=label)
        return
    (line,) = ax.plot(positions, effect.means, label=label)
    lower = effect.means - half_widths
    upper = effect.means + half_widths
    ax.fill_between(positions, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
