"""The axes and the legend of a plot.

Names of columns, levels and outputs come from the user, and are drawn as they were typed. Left to
itself, matplotlib takes text between dollar signs for mathematics, which is why every plot passes
``parse_math=False`` with such names. It also keeps a label that starts with an underscore out of
the legend, which `add_legend` gets around.
"""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A legend with more entries than this would cover the plot, so none is drawn.
_MAX_LEGEND_ENTRIES = 12
# The labels that matplotlib makes up for artists which were drawn without one.
_AUTOMATIC_LABEL = re.compile(r"_nolegend_|_(child|container|line|collection)\d+")


def axes_or_new(ax: Axes | None) -> Axes:
    """Return the user's axes, or those of a new figure if `ax` is None."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("sktt.plot needs matplotlib: pip install matplotlib") from error
    _, new_axes = plt.subplots(layout="constrained")
    return new_axes


def add_legend(ax: Axes) -> None:
    """Add a legend of all that has a label, from this plot or an earlier one on the same axes.

    No legend is added if it would be empty or too long.
    """
    artists: list[Any] = [*ax.lines, *ax.collections, *ax.containers]
    labelled = [artist for artist in artists if _has_own_label(artist)]
    if not labelled or len(labelled) > _MAX_LEGEND_ENTRIES:
        return
    # matplotlib would drop a label that starts with an underscore. So the legend is made with
    # placeholders, and the labels are filled in afterwards.
    placeholders = ["-"] * len(labelled)
    legend = ax.legend(labelled, placeholders, fontsize="small")
    for text, artist in zip(legend.texts, labelled):
        text.set(text=artist.get_label(), parse_math=False)


def _has_own_label(artist: Any) -> bool:
    label = artist.get_label()
    return bool(label) and not _AUTOMATIC_LABEL.fullmatch(label)
