"""The range of a numeric column, with what it takes to integrate and search a model over it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sktt._input.interval import Interval
from sktt._utils.typing import Floats

# The number of values at which a numeric column is plotted, and at which the search for optima
# starts. They lie a hundredth of the range apart. More would make grids and trains on them larger.
_N_GRID_VALUES = 101


@dataclass(frozen=True)
class Domain:
    """The values that a numeric column takes, and how a model varies over them.

    An `Interval` is a range with a *coordinate* that runs from -1 to 1 across it, evenly in the
    values or in their logarithms. Its `normalise` maps values to coordinates, and its
    `denormalise` maps them back.
    """

    #: The range over which the model is integrated and searched.
    bounds: Interval
    #: The sorted values that cut the range into pieces, on each of which the model is smooth.
    #: There are none if the model is one polynomial.
    breakpoints: Floats
    #: The number of nodes of a Gauss rule that integrates the model well enough on one piece.
    n_nodes: int
    #: The interval in whose coordinate the model is a polynomial on each piece, or close to one.
    scale: Interval
    #: The step for finite differences, as a share of the coordinate's range. It is tiny for a
    #: smooth model, and larger for one that rounds its input and would not respond to less.
    resolution: float
    #: The sorted values for which the model has slices, between which it interpolates. It is None
    #: for a model with basis functions. A uniform distribution of the column is one over these.
    levels: Floats | None = None
    #: Whether `levels` are all the values that the samples had, and not bins of them. The column is
    #: then taken to be discrete.
    has_all_values: bool = False

    def values_at(self, coordinates: Floats, *, is_whole: bool) -> Floats:
        """Return the column's values at sorted coordinates of the bounds, which are in [-1, 1].

        For a column of whole numbers (`is_whole`) the values are rounded, and repeats are dropped.
        If its bounds hold no more whole numbers than there are coordinates, all are returned.
        """
        values = np.clip(self.bounds.denormalise(coordinates), self.bounds.low, self.bounds.high)
        lowest_whole = np.ceil(self.bounds.low)
        highest_whole = np.floor(self.bounds.high)
        if not is_whole or lowest_whole > highest_whole:
            return values
        if highest_whole - lowest_whole < len(coordinates):
            return np.arange(lowest_whole, highest_whole + 1)
        return np.unique(np.clip(np.round(values), lowest_whole, highest_whole))

    def grid_values(self, *, is_whole: bool) -> Floats:
        """Return the sorted values that stand for the column in grids: its levels, if any."""
        if self.levels is not None:
            return self.levels
        coordinates = np.linspace(-1, 1, _N_GRID_VALUES)
        return np.unique(self.values_at(coordinates, is_whole=is_whole))
