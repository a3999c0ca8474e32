"""Pictures of a model's answers."""

from __future__ import annotations

import numbers
from typing import TYPE_CHECKING, Any

import numpy as np

from sktt._input.interval import Interval
from sktt._input.names import positions_of
from sktt._sensitivity.questions import Questions
from sktt.plot._common import add_legend, axes, fitted, names_of, train_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 20


def sobol_indices(model: Any, weights: Any = None, *, ax: Axes | None = None) -> Axes:
    """Plot first-order and total Sobol indices as bars, with any posterior spread.

    Parameters
    ----------
    model : TensorTrain or fitted estimator
        The model. A regressor's several outputs are aggregated.
    weights : object, default=None
        Passed to its `sobol_indices`.
    ax : matplotlib Axes, default=None
        Where to draw; None makes a figure.

    Returns
    -------
    matplotlib Axes
    """
    if isinstance(model, Questions) and fitted(model, "n_outputs_") > 1:
        shares = np.array(
            [list(each.values()) for each in model.sobol_indices(weights).aggregated.values()]
        )
        spreads = np.zeros_like(shares)
    elif isinstance(model, Questions):
        found = model.sobol_indices(weights, return_std=True)
        shares, spreads = (
            np.array([list(each.values()) for each in part.values()]) for part in found
        )
    else:
        shares = np.array(list(train_of(model).sobol_indices(weights).values()))
        spreads = np.zeros_like(shares)
    ax, places = axes(ax), np.arange(shares.shape[1])
    for shift, share, spread, label in zip((-0.2, 0.2), shares, spreads, ("first order", "total")):
        ax.barh(places + shift, share, 0.4, xerr=spread if spread.any() else None, label=label)
    ax.set_yticks(places, list(map(str, names_of(model, len(places)))), parse_math=False)
    ax.set(xlabel="share of the variance", ylim=(len(places) - 0.5, -0.5))
    add_legend(ax)
    return ax


def shapley_effects(
    model: Any,
    weights: Any = None,
    *,
    joint: Any = None,
    output: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot Shapley effects as bars, with any posterior spread.

    Parameters
    ----------
    model : TensorTrain or fitted estimator
        The model.
    weights, joint : object, default=None
        Passed to its `shapley_effects`. Only the regressors take `joint`.
    output : name or position, default=None
        Which of a regressor's several outputs. None is their mean.
    ax : matplotlib Axes, default=None
        Where to draw; None makes a figure.

    Returns
    -------
    matplotlib Axes
    """
    if isinstance(model, Questions):
        found = model.shapley_effects(weights, joint=joint, return_std=True)
        tables = np.array([[np.ravel(each) for each in part.values()] for part in found])
        at = None if output is None else model._surrogate.position_of(output)
        shares, spreads = tables.mean(axis=2) if at is None else tables[..., at]
    elif joint is None:
        shares, spreads = train_of(model).shapley_effects(weights), None
    else:
        raise TypeError("joint needs a TTRegressor or a BayesianTTRegressor. Leave it out.")
    ax, places = axes(ax), np.arange(len(shares))
    ax.barh(places, shares, 0.6, xerr=spreads)
    ax.set_yticks(places, list(map(str, names_of(model, len(places)))), parse_math=False)
    ax.set(xlabel="Shapley effect: share of the variance", ylim=(len(places) - 0.5, -0.5))
    return ax


def sobol_indices_by_output(
    model: Any, weights: Any = None, *, total: bool = True, ax: Axes | None = None
) -> Axes:
    """Plot each column's Sobol index along the outputs of a regressor.

    Parameters
    ----------
    model : TTRegressor or BayesianTTRegressor, fitted to several outputs
        The model. Outputs named by numbers, such as times, lie at those.
    weights : object, default=None
        Passed to its `sobol_indices`.
    total : bool, default=True
        Total indices, or else first-order ones.
    ax : matplotlib Axes, default=None
        Where to draw; None makes a figure.

    Returns
    -------
    matplotlib Axes
    """
    if not isinstance(model, Questions) or fitted(model, "n_outputs_") == 1:
        raise TypeError("This plot needs a regressor with several outputs. Use sobol_indices.")
    shares, ax = model.sobol_indices(weights)["total" if total else "first_order"], axes(ax)
    labels = model._surrogate.output_names or list(range(model._surrogate.n_outputs))
    is_curve = all(isinstance(label, numbers.Real) for label in labels)
    places = np.array(labels) if is_curve else np.arange(len(labels))
    if not is_curve:
        shown = places[:: -(-len(labels) // _MOST_TICKS)]
        ax.set_xticks(
            shown, [str(labels[at]) for at in shown], parse_math=False, rotation=45, ha="right"
        )
    for name, share in zip(names_of(model, len(shares)), shares.values()):
        ax.plot(
            np.sort(places), share[np.argsort(places)], "-" if is_curve else "o-", label=str(name)
        )
    ax.set(xlabel="output", ylabel=f"{'total' if total else 'first-order'} share of the variance")
    add_legend(ax)
    return ax


def _lay_out(ax: Axes, levels: Any, unordered: bool) -> Any:
    """Give the horizontal axis a column's own scale, and return where its levels lie."""
    if unordered:
        ax.set_xticks(range(len(levels)), list(map(str, levels)), parse_math=False)
        return np.arange(len(levels))
    if levels.dtype.kind == "m":
        return levels / np.timedelta64(1, "s")
    if levels.dtype.kind in "MO":
        ax.tick_params(axis="x", labelrotation=30)
        return levels
    places = levels.astype(float)
    if Interval.around(places, places[0], places[-1]).logarithmic:
        ax.set_xscale("log")
    return places


def main_effects(
    model: Any,
    columns: Any = None,
    weights: Any = None,
    *,
    output: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the mean response along each column, with two posterior standard deviations if any.

    Parameters
    ----------
    model : TensorTrain or fitted estimator
        The model.
    columns : name or position, or a list of them, default=None
        None is all. One column is drawn in its own units, several from first to last level.
    weights : object, default=None
        Passed to its `marginal`.
    output : name or position, default=None
        Which of a regressor's several outputs.
    ax : matplotlib Axes, default=None
        Where to draw; None makes a figure.

    Returns
    -------
    matplotlib Axes
    """
    train = None if isinstance(model, Questions) else train_of(model)
    names = names_of(model, fitted(model, "n_features_in_") if train is None else len(train.shape))
    d = len(names)
    chosen = list(range(d)) if columns is None else positions_of(columns, names, d, "columns")
    ax = axes(ax)
    for k in chosen:
        if train is None:
            effect = model.marginal(model._surrogate.columns.keys[k], weights)
            levels, at = effect.levels[0], model._surrogate.position_of(output)
            mean, std = (each.reshape(len(levels), -1)[:, at] for each in (effect.mean, effect.std))
        else:
            levels, mean, std = np.arange(train.shape[k]), train.marginal(k, weights), 0
        unordered = train is None and model.is_categorical_[k]
        if len(chosen) > 1:
            places = np.linspace(0, 1, len(mean))
        else:
            places = _lay_out(ax, levels, unordered)
        if unordered:
            ax.errorbar(places, mean, 2 * std, fmt="o", label=str(names[k]))
        else:
            colour = ax.plot(places, mean, label=str(names[k]))[0].get_color()
            ax.fill_between(places, mean - 2 * std, mean + 2 * std, color=colour, alpha=0.2, lw=0)
    ax.set_xlabel("first to last level" if len(chosen) > 1 else names[chosen[0]], parse_math=False)
    ax.set_ylabel("mean response")
    if len(chosen) > 1:
        add_legend(ax)
    return ax
