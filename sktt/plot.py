"""Pictures of fitted models. Needs matplotlib: install sktt with the extra ``plot``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sktt._input.names import positions_of
from sktt._input.parameters import is_integer
from sktt._tables.questions import Questions
from sktt._tensor_train.train import TensorTrain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "convergence",
    "error_by_rank",
    "main_effects",
    "singular_values",
    "slice_coverage",
    "sobol_indices",
]

_MOST_IN_LEGEND = 12


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("sktt.plot needs matplotlib: pip install matplotlib") from error
    return plt.subplots(layout="constrained")[1]


def _fitted(model: Any, attribute: str) -> Any:
    if hasattr(model, "fit"):
        check_is_fitted(model)
    if not hasattr(model, attribute):
        raise TypeError(
            f"This plot needs a model with {attribute}, and {type(model).__name__} has none. "
            "Of a pipeline or a search, pass the last step or best_estimator_."
        )
    return getattr(model, attribute)


def _train(model: Any) -> TensorTrain:
    return model if isinstance(model, TensorTrain) else _fitted(model, "tensor_train_")


def _names(model: Any, d: int) -> list[Any]:
    if isinstance(model, Questions) and model._names:
        return model._names
    return list(getattr(model, "feature_names_in_", [f"x{k}" for k in range(d)]))


def _legend(ax: Axes) -> None:
    if 0 < len(ax.get_legend_handles_labels()[1]) <= _MOST_IN_LEGEND:
        ax.legend(fontsize="small")


def convergence(
    model: Any, *, x: str = "sweep", label: str = "training", ax: Axes | None = None
) -> Axes:
    """Plot the residual over a fit, with each rank increase marked.

    Parameters
    ----------
    model : fitted TTCompletion or TTCompletionCV
        The model.
    x : {"sweep", "seconds"}, default="sweep"
        The horizontal axis.
    label : str, default="training"
        The curve's name, to tell several fits apart.
    ax : matplotlib Axes, default=None
        Where to draw; None makes a figure.

    Returns
    -------
    matplotlib Axes
    """
    if x not in ("sweep", "seconds"):
        raise ValueError(f"x must be 'sweep' or 'seconds', got {x!r}.")
    history, ax = _fitted(model, "history_"), _axes(ax)
    residuals, ranks = np.maximum(history["residual"], 1e-17), history["rank"]
    steps = history["seconds"] if x == "seconds" else np.arange(1, len(ranks) + 1)
    colour = ax.semilogy(steps, residuals, label=label)[0].get_color()
    raised = np.flatnonzero(np.diff(ranks, prepend=0) > 0)
    ax.plot(steps[raised], residuals[raised], "o", color=colour, markersize=4)
    for at in raised:
        point = steps[at], residuals[at]
        ax.annotate(str(ranks[at]), point, (3, 3), textcoords="offset points", color=colour, size=8)
    measured = ~np.isnan(history["validation"])
    if measured.any():
        ax.plot(
            steps[measured], history["validation"][measured], ":", color=colour, label="held out"
        )
    ax.set(xlabel=f"{x} (dots mark a new rank)", ylabel="relative residual")
    _legend(ax)
    return ax


def error_by_rank(search: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the cross-validated error of each rank, with its range over the folds.

    The error is ``1 - score`` for R², and minus the score for scorers that are negated errors.

    Parameters
    ----------
    search : fitted TTCompletionCV, or GridSearchCV over a rank
        The search; other parameters get a curve per value.
    ax : matplotlib Axes, default=None
        Where to draw; None makes a figure.

    Returns
    -------
    matplotlib Axes
    """
    results = _fitted(search, "cv_results_")
    key = next((name for name in results["params"][0] if name.split("__")[-1] == "rank"), None)
    if key is None or "split0_test_score" not in results:
        raise ValueError("error_by_rank needs a search over a rank with a single scorer.")
    scores = np.array(
        [v for k, v in results.items() if k.startswith("split") and k.endswith("test_score")]
    )
    if search.scoring in (None, "r2"):
        errors, name = 1 - scores, "1 - R²"
    elif str(search.scoring).startswith("neg_"):
        errors, name = -scores, search.scoring[4:].replace("_", " ")
    else:
        errors, name = scores, "score"
    curves: dict[str, list[int]] = {}
    for number, params in enumerate(results["params"]):
        label = ", ".join(f"{k} = {v}" for k, v in params.items() if k != key)
        curves.setdefault(label, []).append(number)
    ax = _axes(ax)
    for label, numbers in curves.items():
        ranks, values = [results["params"][each][key] for each in numbers], errors[:, numbers]
        if not all(map(is_integer, ranks)):
            ranks = list(map(str, ranks))
        ax.plot(ranks, values.mean(axis=0), "o-", label=label if len(curves) > 1 else None)
        ax.fill_between(ranks, values.min(axis=0), values.max(axis=0), alpha=0.2)
        ax.set_xticks(ranks)
    ax.set(
        xlabel="rank",
        ylabel=name,
        yscale="log" if name != "score" and errors.min() > 0 else "linear",
    )
    _legend(ax)
    return ax


def singular_values(model: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the singular values of each bond, relative to its largest.

    Parameters
    ----------
    model : TensorTrain or fitted estimator
        The train.
    ax : matplotlib Axes, default=None
        Where to draw; None makes a figure.

    Returns
    -------
    matplotlib Axes
    """
    spectra, ax = _train(model).singular_values(), _axes(ax)
    names = _names(model, len(spectra) + 1)
    for values, left, right in zip(spectra, names, names[1:]):
        relative = np.maximum(values / (values[0] or 1), 1e-17)
        ax.semilogy(np.arange(1, len(values) + 1), relative, "o-", ms=4, label=f"{left} | {right}")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="number", ylabel="relative singular value")
    _legend(ax)
    return ax


def slice_coverage(model: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the samples per unknown of every slice; those with no sample are red.

    Parameters
    ----------
    model : fitted TTCompletion or TTCompletionCV
        The model.
    ax : matplotlib Axes, default=None
        Where to draw; None makes a figure.

    Returns
    -------
    matplotlib Axes
    """
    counts, ax = _fitted(model, "slice_counts_"), _axes(ax)
    bonds = [1, *model.ranks_, 1]
    for k, each in enumerate(counts):
        places = k + 0.7 * ((np.arange(len(each)) + 0.5) / len(each) - 0.5)
        colours = np.where(each > 0, "C0", "C3")
        ax.scatter(places, each / (bonds[k] * bonds[k + 1]), 12, colours, clip_on=False)
    ax.axhline(2, color="grey", linestyle="--", label="too few below this")
    ax.set_yscale("symlog", linthresh=1)
    ax.set_ylim(0, 2 * ax.get_ylim()[1])
    ax.set_xticks(range(len(counts)), _names(model, len(counts)))
    ax.set(xlabel="levels of each column", ylabel="slice density")
    _legend(ax)
    return ax


def sobol_indices(model: Any, weights: Any = None, *, ax: Axes | None = None) -> Axes:
    """Plot first-order and total Sobol indices as bars, with any posterior spread.

    Parameters
    ----------
    model : TensorTrain or fitted estimator
        The model.
    weights : object, default=None
        Passed to its `sobol_indices`.
    ax : matplotlib Axes, default=None
        Where to draw; None makes a figure.

    Returns
    -------
    matplotlib Axes
    """
    if isinstance(model, Questions):
        found = model.sobol_indices(weights, return_std=True)
        shares, spreads = (
            np.array([list(each.values()) for each in part.values()]) for part in found
        )
    else:
        shares = np.array(list(_train(model).sobol_indices(weights).values()))
        spreads = np.zeros_like(shares)
    ax, places = _axes(ax), np.arange(shares.shape[1])
    for shift, share, spread, label in zip((-0.2, 0.2), shares, spreads, ("first order", "total")):
        ax.barh(places + shift, share, 0.4, xerr=spread if spread.any() else None, label=label)
    ax.set_yticks(places, list(map(str, _names(model, len(places)))))
    ax.set(xlabel="share of the variance", ylim=(len(places) - 0.5, -0.5))
    _legend(ax)
    return ax


def main_effects(
    model: Any, columns: Any = None, weights: Any = None, *, ax: Axes | None = None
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
    ax : matplotlib Axes, default=None
        Where to draw; None makes a figure.

    Returns
    -------
    matplotlib Axes
    """
    train = None if isinstance(model, Questions) else _train(model)
    names = _names(model, _fitted(model, "n_features_in_") if train is None else len(train.shape))
    d = len(names)
    chosen = list(range(d)) if columns is None else positions_of(columns, names, d, "columns")
    ax = _axes(ax)
    for k in chosen:
        if train is None:
            effect = model.marginal(model._keys()[k], weights)
            levels, mean, std = effect.levels[0], effect.mean, effect.std
        else:
            levels, mean, std = np.arange(train.shape[k]), train.marginal(k, weights), 0
        unordered = train is None and model.is_categorical_[k]
        if len(chosen) > 1:
            places = np.linspace(0, 1, len(mean))
        else:
            places = np.array(list(map(str, levels))) if unordered else levels.astype(float)
        if unordered:
            ax.errorbar(places, mean, 2 * std, fmt="o", label=str(names[k]))
        else:
            colour = ax.plot(places, mean, label=str(names[k]))[0].get_color()
            ax.fill_between(places, mean - 2 * std, mean + 2 * std, color=colour, alpha=0.2, lw=0)
    ax.set(
        xlabel="first to last level" if len(chosen) > 1 else str(names[chosen[0]]),
        ylabel="mean response",
    )
    if len(chosen) > 1:
        _legend(ax)
    return ax
