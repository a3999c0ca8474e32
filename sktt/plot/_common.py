"""What the plots share. Users' text is drawn as typed, never as mathematics."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

from sklearn.utils.validation import check_is_fitted

from sktt._tensor_train.train import TensorTrain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_LEGEND = 12
_UNLABELLED = re.compile(r"|_nolegend_|_(child|container|line|collection)\d+")


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("sktt.plot needs matplotlib: pip install matplotlib") from error
    return plt.subplots(layout="constrained")[1]


def fitted(model: Any, attribute: str) -> Any:
    if hasattr(model, "fit"):
        check_is_fitted(model)
    if not hasattr(model, attribute):
        raise TypeError(
            f"This plot needs a model with {attribute}, and {type(model).__name__} has none. "
            "Of a pipeline or a search, pass the last step or best_estimator_."
        )
    return getattr(model, attribute)


def train_of(model: Any) -> TensorTrain:
    return model if isinstance(model, TensorTrain) else fitted(model, "tensor_train_")


def names_of(model: Any, d: int) -> list[Any]:
    """Those of d modes, of which the last may be the outputs."""
    names = getattr(model, "feature_names_in_", None)
    if hasattr(model, "_surrogate"):
        names = model._surrogate.columns.names
    if names is None:
        names = [f"x{k}" for k in range(getattr(model, "n_features_in_", d))]
    return [*names, "output"][:d]


def add_legend(ax: Axes) -> None:
    """matplotlib would leave out the labels that start with an underscore."""
    artists: list[Any] = [*ax.lines, *ax.collections, *ax.containers]
    shown = [each for each in artists if not _UNLABELLED.fullmatch(each.get_label() or "")]
    if 0 < len(shown) <= _MOST_IN_LEGEND:
        for text, artist in zip(
            ax.legend(shown, ["-"] * len(shown), fontsize="small").texts, shown
        ):
            text.set(text=artist.get_label(), parse_math=False)
