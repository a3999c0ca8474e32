"""The plot of a cross-validation over the rank.

It is read from `cv_results_`, which has the same keys in `TTCompletionCV` as in scikit-learn's
searches. A *candidate* is one combination of parameters there, and is known by its position.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sktt._input.parameters import is_integer
from sktt._utils.typing import Floats
from sktt.plot._drawing import add_legend, axes_or_new
from sktt.plot._models import fitted_attribute

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _PlottedScores(NamedTuple):
    """What the vertical axis shows: the scores of a search, turned into errors if possible."""

    #: Of shape (n_folds, n_candidates).
    values: Floats
    #: The label of the axis.
    name: str
    #: Whether 0 is a perfect fit, so that a logarithmic axis makes sense.
    is_error: bool


def error_by_rank(search: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the cross-validated error of each rank, with its range over the folds.

    The error is ``1 - score`` for R², and minus the score for scorers that are negated errors. Any
    other score is drawn as it is.

    Parameters
    ----------
    search : fitted TTCompletionCV, or GridSearchCV over a rank
        The search. If it has varied other parameters too, each combination of them gets a curve.
    ax : matplotlib Axes, default=None
        The axes to draw on. None makes a new figure.

    Returns
    -------
    matplotlib Axes
        The axes with the plot.
    """
    results = fitted_attribute(search, "cv_results_")
    candidates = results["params"]
    rank_parameter = _find_rank_parameter(candidates[0])
    has_single_scorer = "split0_test_score" in results
    if rank_parameter is None or not has_single_scorer:
        raise ValueError("error_by_rank needs a search over a rank with a single scorer.")
    if any(rank_parameter not in candidate for candidate in candidates):
        raise ValueError(f"error_by_rank needs {rank_parameter} in every grid of the search.")
    scores = _plotted_scores(results, search.scoring)
    curves = _group_into_curves(candidates, rank_parameter)

    ax = axes_or_new(ax)
    for label, positions in curves.items():
        ranks = [candidates[position][rank_parameter] for position in positions]
        _draw_curve(ax, ranks, scores.values[:, positions], label if len(curves) > 1 else None)
    is_logarithmic = scores.is_error and scores.values.min() > 0
    ax.set(xlabel="rank", ylabel=scores.name, yscale="log" if is_logarithmic else "linear")
    add_legend(ax)
    return ax


def _find_rank_parameter(candidate: dict[str, Any]) -> str | None:
    """Return the name of the rank among a candidate's parameters, or None if it has no rank.

    In a pipeline, the name has those of the steps before it, as in "ttcompletion__rank".
    """
    for name in candidate:
        if name.split("__")[-1] == "rank":
            return name
    return None


def _plotted_scores(results: dict[str, Any], scoring: Any) -> _PlottedScores:
    """Read the scores of all folds from `cv_results_`, for a search with this `scoring`."""
    fold_keys = [key for key in results if key.startswith("split") and key.endswith("test_score")]
    scores = np.array([results[key] for key in fold_keys])
    # None is R² in `TTCompletionCV`. In scikit-learn it is the estimator's `score`, taken to be R².
    if scoring in (None, "r2"):
        return _PlottedScores(1 - scores, "1 - R²", is_error=True)
    if isinstance(scoring, str) and scoring.startswith("neg_"):
        name = scoring.removeprefix("neg_").replace("_", " ")
        return _PlottedScores(-scores, name, is_error=True)
    return _PlottedScores(scores, "score", is_error=False)


def _group_into_curves(
    candidates: list[dict[str, Any]], rank_parameter: str
) -> dict[str, list[int]]:
    """Group the candidates that differ only in their rank, and sort each group by rank.

    The result has the positions of each group's candidates, under a label such as "alpha = 0".
    """
    curves: dict[str, list[int]] = {}
    for position, candidate in enumerate(candidates):
        others = [
            f"{name} = {value}" for name, value in candidate.items() if name != rank_parameter
        ]
        curves.setdefault(", ".join(others), []).append(position)
    for positions in curves.values():
        positions.sort(key=lambda position: _rank_sort_key(candidates[position][rank_parameter]))
    return curves


def _rank_sort_key(rank: Any) -> tuple[bool, list[Any]]:
    """Return a key by which single ranks and sequences of them rise, and "auto" comes last."""
    is_auto = isinstance(rank, str)
    return is_auto, np.ravel(rank).tolist()


def _draw_curve(ax: Axes, ranks: list[Any], values: Floats, label: str | None) -> None:
    """Draw the mean of `values`, of shape (n_folds, n_ranks), in a band from least to greatest."""
    if not all(is_integer(rank) for rank in ranks):
        # "auto" and sequences have no place on a numeric axis. Strings are spaced evenly.
        ranks = [str(rank) for rank in ranks]
    ax.plot(ranks, values.mean(axis=0), "o-", label=label)
    ax.fill_between(ranks, values.min(axis=0), values.max(axis=0), alpha=0.2)
    ax.set_xticks(ranks)
