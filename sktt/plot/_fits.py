"""Pictures of how well a fit has gone."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from sktt._fitting.gross_errors import GROSS, NOTABLE, robust_deviation
from sktt._input.outputs import observed_outputs, output_scales
from sktt._input.parameters import is_integer
from sktt._sensitivity.questions import Questions
from sktt._utils.typing import Flags, Floats
from sktt.plot._common import add_legend, axes, fitted, names_of, train_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
_NINETY_PERCENT = 1.645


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
    history, ax = fitted(model, "history_"), axes(ax)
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
    add_legend(ax)
    return ax


def _by_size(rank: Any) -> tuple[bool, list[Any]]:
    """ "auto" comes last."""
    return isinstance(rank, str), np.ravel(rank).tolist()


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
    results = fitted(search, "cv_results_")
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
    ax = axes(ax)
    for label, numbers in curves.items():
        numbers.sort(key=lambda each: _by_size(results["params"][each][key]))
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
    add_legend(ax)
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
    spectra, ax = train_of(model).singular_values(), axes(ax)
    names = names_of(model, len(spectra) + 1)
    for values, left, right in zip(spectra, names, names[1:]):
        relative = np.maximum(values / (values[0] or 1), 1e-17)
        ax.semilogy(np.arange(1, len(values) + 1), relative, "o-", ms=4, label=f"{left} | {right}")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="number", ylabel="relative singular value")
    add_legend(ax)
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
    counts, ax = fitted(model, "slice_counts_"), axes(ax)
    bonds = np.array([1, *model.ranks_, 1])
    unknowns = (bonds[1:] * bonds[:-1])[np.argsort(model.order_)]
    for k, each in enumerate(counts):
        places = k + 0.7 * ((np.arange(len(each)) + 0.5) / len(each) - 0.5)
        colours = np.where(each > 0, "C0", "C3")
        ax.scatter(places, each / unknowns[k], 12, colours, clip_on=False)
    ax.axhline(2, color="grey", linestyle="--", label="too few below this")
    ax.set_yscale("symlog", linthresh=1)
    ax.set_ylim(0, 2 * ax.get_ylim()[1])
    ax.set_xticks(range(len(counts)), names_of(model, len(counts)), parse_math=False)
    ax.set(xlabel="levels of each column", ylabel="slice density")
    add_legend(ax)
    return ax


def _far_off(observed: Floats, mean: Floats) -> Flags:
    """As the flat arrays. Whether their neighbours agree with them is for the eye to judge."""
    observed, mean = (each.reshape(len(mean), -1) for each in (observed, mean))
    errors = np.abs(observed - mean) / (output_scales(observed)[1] + 1e-300)
    errors = np.nan_to_num(errors.ravel(), nan=-1)
    return errors > max(NOTABLE, GROSS * robust_deviation(errors[errors >= 0]))


def parity(model: Any, X: Any, y: Any, *, ax: Axes | None = None) -> Axes:
    """Plot predicted against observed values, with 90% intervals if the model has error bars.

    Values that are far off the fit, as wrong ones are, get a red cross.

    Parameters
    ----------
    model : fitted estimator
        The model, or a pipeline that ends in one.
    X : table of shape (n_samples, d)
        Samples, best those that it was not fitted on.
    y : array-like of shape (n_samples,) or (n_samples, n_outputs)
        The observed values.
    ax : matplotlib Axes, default=None
        Where to draw; None makes a figure.

    Returns
    -------
    matplotlib Axes
    """
    predict, last = fitted(model, "predict"), model[-1] if hasattr(model, "steps") else model
    mean, std = predict(X, return_std=True) if isinstance(last, Questions) else (predict(X), None)
    names = last._named_outputs() if hasattr(last, "_named_outputs") else None
    observed = observed_outputs(y, np.asarray(mean), names)
    far = _far_off(observed, np.asarray(mean))
    if std is not None:
        far &= np.abs(observed.ravel() - np.ravel(mean)) > GROSS / 2 * std.ravel()
    known, ax = ~np.isnan(observed.ravel()), axes(ax)
    observed, mean = observed.ravel()[known], np.ravel(mean)[known]
    ax.plot(observed, mean, "o", markersize=3)
    if std is not None:
        reach = _NINETY_PERCENT * std.ravel()[known]
        label = f"90% intervals, which hold {np.mean(np.abs(mean - observed) <= reach):.0%}"
        ax.vlines(observed, mean - reach, mean + reach, alpha=0.4, linewidth=1, label=label)
    if (far := far[known]).any():
        ax.plot(observed[far], mean[far], "rx", label=f"{far.sum()} far off the fit")
    ax.axline((observed[0],) * 2, slope=1, color="grey", linewidth=1, zorder=0)
    ax.set(xlabel="observed", ylabel="predicted")
    add_legend(ax)
    return ax
