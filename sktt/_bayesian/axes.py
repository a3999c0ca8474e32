"""The columns of a table as the modes of a train.

A chain knows only levels. A column of labels has them already. A numeric column gets a
`NumericAxis`, whose levels are its distinct numbers or, if those are too many, the centres of bins.

Any other number has a *position*, which is a fractional level number: 2.5 is halfway between the
levels 2 and 3. Beyond the first and the last level, positions go on at the pace of the last step.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sktt._gaussian_process.nodes import LevelNodes
from sktt._input.interval import Interval
from sktt._input.levels import distinct_levels, match_levels, nearest_level
from sktt._kernels.basis import IDENTITY_SCALE, CompiledBasis, piecewise_basis
from sktt._surrogate.domain import Domain
from sktt._utils.state import stored
from sktt._utils.typing import Floats, Ints

#: A column with more distinct numbers than this is binned, because the covariance between its
#: levels costs the cube of their number in every sweep.
_MAX_LEVELS = 64
#: So is one with fewer samples than this for each number, too few to learn a slice from.
_MIN_SAMPLES_PER_LEVEL = 4
#: The fewest bins. A column that has no more distinct numbers than this is never binned.
_MIN_BINS = 8
#: The most bins. More of them would resolve a column more finely, and slow every sweep.
_MAX_BINS = 48
#: Between those limits, n samples get this many times sqrt(n) bins, so that more samples give both
#: narrower bins and more samples in each.
_BINS_PER_ROOT_OF_SAMPLES = 1.5

#: Two placements of the levels in [0, 1] count as one if no level moves as far as this.
_MIN_SPACING_DIFFERENCE = 0.03
#: Positions are rounded to about this many steps over the column's range. Each distinct position
#: costs a slice for every draw, so this bounds the cost of predicting at very many of them.
_POSITION_STEPS = 1024
#: The Gauss nodes with which an integral over a column is taken between two neighbouring levels.
_NODES_BETWEEN_LEVELS = 3


@stored("ordered", keys={"is_binned": "binned", "is_logarithmic": "logarithmic"})
@dataclass(frozen=True)
class NumericAxis:
    """The levels of a numeric column."""

    #: The number of each level, rising, in the column's own units.
    levels: Floats
    #: Whether the levels are the centres of bins, and not all the numbers that the column had.
    is_binned: bool
    #: Whether distances along the column are measured in the logarithm of its numbers.
    is_logarithmic: bool

    @classmethod
    def from_numbers(cls, numbers: Floats) -> NumericAxis:
        """Choose the levels for a column, given its `numbers` in the table's distinct points."""
        levels = distinct_levels(numbers)
        well_sampled_levels = max(_MIN_BINS, len(numbers) // _MIN_SAMPLES_PER_LEVEL)
        is_binned = len(levels) > min(_MAX_LEVELS, well_sampled_levels)
        if is_binned:
            levels = _bin_centres(levels, n_samples=len(numbers))
        return cls(levels, is_binned, _is_more_even_in_logarithm(levels))

    def spacings(self) -> list[Floats]:
        """Return the plausible ways to place the levels in [0, 1], each of shape (n_levels,).

        These are even steps and, last, the steps of the numbers or of their logarithms. If the two
        hardly differ, only the second is returned. A single level has no spacing.
        """
        if len(self.levels) < 2:
            return []
        even = np.linspace(0, 1, len(self.levels))
        by_number = _to_unit_interval(self._on_own_scale(self.levels))
        if np.abs(even - by_number).max() < _MIN_SPACING_DIFFERENCE:
            return [by_number]
        return [even, by_number]

    def process_nodes(self) -> LevelNodes:
        """Return the nodes at which a Gaussian process represents this column, one for each level.

        Bins are placed by their numbers. Levels that are not binned are taken for the settings of a
        designed experiment. They are placed evenly, since a design has more of them where more
        happens. Only these get a nugget, which lets each level depart from its neighbours.
        """
        spacings = self.spacings()
        coordinates: Floats
        if not spacings:
            coordinates = np.zeros(1)
        elif self.is_binned:
            coordinates = spacings[-1]
        else:
            coordinates = spacings[0]
        return LevelNodes(coordinates, is_rough=not self.is_binned)

    def domain(self) -> Domain:
        """Return the range over which questions about the model integrate or search this column."""
        bounds = Interval(float(self.levels[0]), float(self.levels[-1]), self.is_logarithmic)
        return Domain(
            bounds,
            breakpoints=self.levels[1:-1],
            n_nodes=_NODES_BETWEEN_LEVELS,
            scale=bounds,
            resolution=2 / _POSITION_STEPS,  # About two steps of the rounding of positions.
            levels=self.levels,
            has_all_values=not self.is_binned,
        )

    def nearest_levels(self, numbers: Floats) -> Ints:
        """Return the level, or the bin, in which the chains count each number."""
        return nearest_level(self._on_own_scale(self.levels), self._on_own_scale(numbers))

    def positions(self, numbers: Floats) -> Floats:
        """Return the position of each number, held within [-n, 2 n] for a column of n levels."""
        n_levels = len(self.levels)
        if n_levels == 1:
            return np.zeros(len(numbers))
        knots = self._on_own_scale(self.levels)
        scaled = self._on_own_scale(numbers)
        level_below = np.clip(np.searchsorted(knots, scaled) - 1, 0, n_levels - 2)
        with np.errstate(over="ignore"):
            fraction_of_step = (scaled - knots[level_below]) / np.diff(knots)[level_below]
            return np.clip(level_below + fraction_of_step, -n_levels, 2 * n_levels)

    def locate(self, numbers: Floats) -> tuple[Ints, Floats]:
        """Return a code for each number, and the distinct positions of those that are no level.

        The code of a level is its index. Code ``n_levels + i`` stands for position i of the second
        result.
        """
        n_levels = len(self.levels)
        if n_levels == 1:
            return np.zeros(len(numbers), np.intp), np.empty(0)
        codes = match_levels(self.levels, numbers)  # This is -1 where no level matches.
        if codes.min(initial=0) >= 0:
            return codes, np.empty(0)

        is_off_level = codes < 0
        steps_per_level = _POSITION_STEPS // (n_levels - 1)
        positions = self.positions(numbers[is_off_level])
        rounded = np.round(positions * steps_per_level) / steps_per_level
        distinct_positions, position_indices = np.unique(rounded, return_inverse=True)
        codes[is_off_level] = n_levels + position_indices
        return codes, distinct_positions

    def compile_functions(self, functions: Callable[[Floats], Floats]) -> CompiledBasis:
        """Turn functions of positions into functions of numbers that compiled code can evaluate.

        `functions` maps n positions to an array of shape (n, n_functions). Each function must be a
        cubic between neighbouring levels, and beyond either end.
        """
        n_levels = len(self.levels)
        if n_levels == 1:
            return piecewise_basis(IDENTITY_SCALE, lambda _: functions(np.zeros(1)), [0, 1], 0)

        # Compiled code first maps a number to a coordinate, in which the levels span [-1, 1].
        span = Interval(self.levels[0], self.levels[-1], self.is_logarithmic)
        level_coordinates = span.normalise(self.levels)
        first_step = level_coordinates[1] - level_coordinates[0]
        last_step = level_coordinates[-1] - level_coordinates[-2]
        lowest = level_coordinates[0] - n_levels * first_step
        highest = level_coordinates[-1] + (n_levels + 1) * last_step
        knots = [lowest, *level_coordinates, highest]
        knot_positions = [-n_levels, *range(n_levels), 2 * n_levels]

        def functions_of_coordinates(coordinates: Floats) -> Floats:
            return functions(np.interp(coordinates, knots, knot_positions))

        is_logarithmic, shift, half_width, _, _ = span.kernel_scale()
        scale = is_logarithmic, shift, half_width, lowest, highest
        return piecewise_basis(scale, functions_of_coordinates, knots, 3)

    def _on_own_scale(self, numbers: Floats) -> Floats:
        """Return the logarithms for a logarithmic axis, where 0 and below count as tiny."""
        if self.is_logarithmic:
            return np.log(np.maximum(numbers, 1e-300))
        return numbers


#: The axis of each column, or None for a column of labels, whose numbers are its levels already.
Axes = list[NumericAxis | None]


def has_binned_column(axes: Axes) -> bool:
    return any(axis is not None and axis.is_binned for axis in axes)


def column_positions(axes: Axes, columns: list[Floats]) -> list[Floats]:
    """Return the positions of the numbers of each column. The columns may differ in length."""
    return [
        numbers if axis is None else axis.positions(numbers) for axis, numbers in zip(axes, columns)
    ]


def point_positions(axes: Axes, points: Floats) -> Floats:
    """Return `points`, of shape (n_points, d), with each number replaced by its position."""
    return np.column_stack(column_positions(axes, list(points.T)))


def _bin_centres(distinct_numbers: Floats, n_samples: int) -> Floats:
    """Return evenly spaced quantiles of the sorted numbers, which are whole if all numbers are."""
    n_bins = int(np.clip(_BINS_PER_ROOT_OF_SAMPLES * np.sqrt(n_samples), _MIN_BINS, _MAX_BINS))
    n_bins = min(n_bins, len(distinct_numbers))
    centres = np.quantile(distinct_numbers, np.linspace(0, 1, n_bins))
    has_fractions = (distinct_numbers % 1).any()
    return centres if has_fractions else np.unique(np.round(centres))


def _is_more_even_in_logarithm(levels: Floats) -> bool:
    """Return whether the levels are positive, and their logarithms lie more evenly than they do."""
    if len(levels) <= 2 or levels[0] <= 0:
        return False
    even = np.linspace(0, 1, len(levels))
    logarithmic_misfit = np.abs(_to_unit_interval(np.log(levels)) - even).max()
    linear_misfit = np.abs(_to_unit_interval(levels) - even).max()
    return bool(logarithmic_misfit < linear_misfit)


def _to_unit_interval(rising: Floats) -> Floats:
    """Map rising numbers linearly onto [0, 1]. They are halved, so that nothing overflows."""
    return (rising / 2 - rising[0] / 2) / (rising[-1] / 2 - rising[0] / 2)
