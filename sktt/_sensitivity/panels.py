"""Cut the range of a numeric column into *panels*, and integrate over each by a short Gauss rule.

Panels are given in the *coordinate* of the domain's bounds. It runs from -1 to 1 across them,
evenly in the values or, for a logarithmic column, in their logarithms. An `Interval` maps values to
its coordinate by `normalise`, and back by `denormalise`.
"""

from __future__ import annotations

import numpy as np

from sktt._surrogate.domain import Domain
from sktt._utils.quadrature import panel_rule
from sktt._utils.typing import Floats

#: The number of even panels that resolve a model. Each must be narrow enough that the model is a
#: polynomial of low degree on it, and each costs a few evaluations of the distribution.
N_PANELS = 256
# Edges are rounded to so many decimals, which merges those that differ only by round-off.
_EDGE_DECIMALS = 14


def panel_edges(domain: Domain, n_even_panels: int) -> Floats:
    """Return the sorted coordinates of the edges of panels that cover the bounds of a domain.

    `n_even_panels` cut the bounds evenly. They are cut again at the model's breakpoints, and evenly
    on the model's own scale, which may be logarithmic where that of the bounds is not.
    """
    bounds = domain.bounds
    first, last = domain.scale.normalise(np.array([bounds.low, bounds.high]))
    even_for_model = domain.scale.denormalise(np.linspace(first, last, N_PANELS + 1))
    model_edges = bounds.normalise(np.append(even_for_model, domain.breakpoints))
    edges = np.append(np.linspace(-1, 1, n_even_panels + 1), model_edges)
    return np.unique(np.round(np.clip(edges, -1, 1), _EDGE_DECIMALS))


def uniform_rule(domain: Domain, starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """Return values and weights that integrate over the column's values, up to a constant factor.

    `starts` and `ends` are the coordinates of the panels. Both results have a row for each panel.
    """
    coordinates, weights = panel_rule(starts, ends)
    values = domain.bounds.denormalise(coordinates)
    if domain.bounds.logarithmic:
        # The derivative of the value by the coordinate is then proportional to the value.
        weights = weights * (values / domain.bounds.high)
    return values, weights
