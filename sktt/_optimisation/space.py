"""The points that a search may visit, and random searches among them.

Without constraints the points form a *box*, in which each column takes its values independently. A
point is *feasible* if it also satisfies the user's `where`, obeys the linear relations that all
samples obey, and is not excluded. A small box is listed in full. In any other, feasible points are
found by rejection sampling, and improved by an evolutionary search that needs no gradients. The
counts, shares and steps of these searches are heuristic.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from sktt._input.levels import Categorical, nearest_level
from sktt._input.names import key_by_position
from sktt._optimisation.settings import SettingSet, first_of_each_row
from sktt._surrogate import Surrogate
from sktt._surrogate.domain import Domain
from sktt._utils.typing import Flags, Floats

#: A function to maximise, from points (n, d) to their n values.
Merit = Callable[[Floats], Floats]

# A box of at most so many points is listed in full, which makes a search in it exact. Its cost is a
# prediction at each. The docstring of `argmax` quotes this number.
_MAX_LISTED_POINTS = 20_000

# If its first points are not all feasible, `sample` draws up to so many more rounds before it gives
# up. With the next constant, this sets how small a feasible region can be and still be found.
_MAX_SAMPLING_ROUNDS = 40
# The number of points in each of those rounds.
_POINTS_PER_ROUND = 10_000
# So many of the rounds are uniform. Later ones give that up in order to find a narrow region.
_N_UNIFORM_ROUNDS = 4
# Of the points that are drawn towards a corner, one in so many goes to the highest one. The others
# go to the lowest, where a limit on a sum of the columns leaves its room.
_HIGHEST_CORNER_STRIDE = 4
# The step, as a share of each range, with which `sample` looks around the points that it has found.
_SAMPLING_STEP = 0.1

# Each round of `climb` starts from so many of the best points. More keep more peaks in play, and
# fewer converge faster.
_N_PARENTS = 24
# The number of new points in each round of `climb`. Each costs a prediction.
_N_CHILDREN = 240
# The step in the first round of `climb`, as a share of each range.
_FIRST_STEP = 0.3
# The step shrinks by this factor in each round, and so by a factor of 1,000 in 31 rounds.
_STEP_DECAY = 0.8

# The share of the new points that move along the difference of two parents.
_DIFFERENTIAL_SHARE = 0.5
# Such a point moves by this share of the difference.
_DIFFERENTIAL_WEIGHT = 0.7
# Its random step is this much smaller than that of the others, so that it keeps its direction.
_DIFFERENTIAL_JITTER = 0.1
# On average, at least so many columns of a new point are drawn anew, however many there are.
_MIN_CHANGED_COLUMNS = 1.5


class SearchSpace:
    """The points that `argmax` or `suggest` may visit, given the user's `fixed` and `where`.

    A column is either *discrete*, and takes only its values in `grid`, or *continuous*, and takes
    any value in its range. Labels, fixed columns and short ranges of whole numbers are discrete. So
    is a column for which the model has a level at each sampled value (`Domain.has_all_values`).

    Attributes
    ----------
    columns : Columns
        The names and types of the d columns.
    where : callable or None
        The user's constraint, from a dict of columns to a mask of the feasible rows.
    relations : LinearRelations
        The linear relations that all samples obey, such as a fixed sum. Usually there are none.
    fixed_columns : list of int
        The positions of the columns that the user holds at one value.
    grid : list of d arrays
        The sorted values of each discrete column, and values across each continuous one.
    domains : dict
        The range of each continuous column, by its position.
    whole_columns : list of int
        The positions of the continuous columns that take only whole numbers, such as dates.
    excluded : SettingSet or None
        Points that are not feasible, whatever else holds.
    """

    def __init__(self, surrogate: Surrogate, fixed: Any, where: Any) -> None:
        self.columns = surrogate.columns
        self.where = where
        self.excluded: SettingSet | None = None

        d = len(self.columns)
        fixed_values = key_by_position(fixed, self.columns.names, d, "fixed")
        self.fixed_columns = list(fixed_values)
        self.grid: list[Floats] = []
        for k in range(d):
            if k in fixed_values:
                self.grid.append(surrogate.encode_values(k, [fixed_values[k]]))
            else:
                self.grid.append(surrogate.grid_values(k))
        self.relations = surrogate.relations

        self.domains: dict[int, Domain] = {}
        self.whole_columns: list[int] = []
        for k, (reader, values) in enumerate(zip(self.columns.readers, self.grid)):
            if isinstance(reader, Categorical) or len(values) == 1:
                continue
            domain = surrogate.domain(k)
            lists_every_whole_number = reader.is_whole and np.diff(values).max() == 1
            if domain.has_all_values or lists_every_whole_number:
                continue
            self.domains[k] = domain
            if reader.is_whole:
                self.whole_columns.append(k)

    @property
    def is_small(self) -> bool:
        """Whether all columns are discrete, with few enough combinations to list them."""
        if self.domains:
            return False
        return math.prod(len(values) for values in self.grid) <= _MAX_LISTED_POINTS

    def without_where(self) -> SearchSpace:
        """Return the same space without the user's constraint."""
        space = copy.copy(self)
        space.where = None
        return space

    def add_unused_labels(self) -> None:
        """Add the labels that a column's type declares but no sample had, unless it is fixed.

        They are worth a run, though the model cannot say that they are an optimum. Their numbers go
        on after the levels, so use `Columns.merge_unseen_labels` before a model gets the points.
        """
        for k, reader in enumerate(self.columns.readers):
            if isinstance(reader, Categorical) and k not in self.fixed_columns:
                self.grid[k] = np.arange(len(reader.levels) + len(reader.unused), dtype=float)

    def add_midpoints(self) -> None:
        """Let each column of real numbers also take the values halfway between its grid values.

        This matters only for discrete columns, since continuous ones take any value already.
        """
        for k, (reader, values) in enumerate(zip(self.columns.readers, self.grid)):
            if isinstance(reader, Categorical) or reader.is_whole:
                continue
            midpoints = values[1:] / 2 + values[:-1] / 2
            self.grid[k] = np.union1d(values, midpoints)

    def too_few_error(self, n_found: int, n_wanted: int) -> ValueError:
        """Return the error for a search that has found too few points, naming any relations."""
        note = ""
        if len(self.relations) > 0:
            note = (
                f" They must obey {self.relations.describe(self.columns)}, as all rows in fit do."
            )
        return too_few_settings_error(n_found, n_wanted, note)

    # Feasible points

    def feasible(self, points: Floats) -> Floats:
        """Return the distinct feasible ones among points (n, d) of the box, in their order.

        Random points would never obey a relation. So unless the space is small, and listed in full,
        they are moved onto the relations first.
        """
        if len(self.relations) > 0:
            if not self.is_small:
                points = self._move_onto_relations(points)
            points = points[self.relations.are_obeyed_by(points)]
        if self.excluded is not None:
            points = points[~self.excluded.contains(points)]
        points = _distinct_rows(points)
        if self.where is None or len(points) == 0:
            return points
        return points[satisfies(self.where, self.columns.decode_columns(points), len(points))]

    def _move_onto_relations(self, points: Floats) -> Floats:
        """Return nearby points that obey the relations, as far as the columns' values allow.

        After a first projection, the columns that cannot take every value are rounded one at a
        time. Each then stays as it is, and the remaining ones make up for the rounding.
        """
        is_free = np.array([len(values) > 1 for values in self.grid])
        lows = np.array([values.min() for values in self.grid])
        highs = np.array([values.max() for values in self.grid])
        points = self.relations.project(points, is_free, lows, highs)
        for k in self.relations.involved_columns.tolist():
            takes_any_value = k in self.domains and k not in self.whole_columns
            if takes_any_value or not is_free[k]:
                continue
            if k in self.whole_columns:
                points[:, k] = np.round(points[:, k])
            else:
                points[:, k] = self.grid[k][nearest_level(self.grid[k], points[:, k])]
            is_free[k] = False
            points = self.relations.project(points, is_free, lows, highs)
        return points

    # Random searches

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Return distinct feasible points: all of a small space, and else up to `count`.

        They are about uniform, unless the feasible region is so narrow that it has to be sought.
        """
        if self.is_small:
            return self.feasible(_all_combinations(self.grid))

        d = len(self.grid)
        points = self.feasible(self._from_unit_cube(rng.random((count, d))))
        for round_number in range(_MAX_SAMPLING_ROUNDS):
            if len(points) >= count:
                break
            if round_number < _N_UNIFORM_ROUNDS:
                proposals = self._from_unit_cube(rng.random((_POINTS_PER_ROUND, d)))
            else:
                proposals = self._proposals_for_narrow_region(points, rng)
            points = _distinct_rows(np.vstack([points, self.feasible(proposals)]))
        return points[:count]

    def climb(
        self, merit: Merit, points: Floats, n_rounds: int, rng: np.random.Generator
    ) -> Floats:
        """Add ever better feasible points to some, and return all distinct ones, best first.

        Each round tries neighbours of the best points so far, in smaller steps than the last. In a
        small space nothing is added, since `sample` gives all of its points.
        """
        if len(points) == 0:
            return points
        merits = merit(points)
        if not self.is_small:
            for step in _FIRST_STEP * _STEP_DECAY ** np.arange(n_rounds):
                parents = points[np.argsort(-merits, kind="stable")[:_N_PARENTS]]
                children = self.feasible(self._neighbours(parents, _N_CHILDREN, step, rng))
                if len(children) > 0:
                    points = np.vstack([points, children])
                    merits = np.append(merits, merit(children))
        return _distinct_rows(points[np.argsort(-merits, kind="stable")])

    def _proposals_for_narrow_region(
        self, feasible_points: Floats, rng: np.random.Generator
    ) -> Floats:
        """Return a round of points that are more likely than uniform ones to hit a narrow region.

        Such a region is most often near the lowest or the highest corner of the box, so the points
        are drawn towards those. Once some are known to be feasible, half are neighbours of these.
        That half replaces all of the points near the highest corner.
        """
        positions = rng.random((_POINTS_PER_ROUND, len(self.grid)))
        positions *= rng.random((_POINTS_PER_ROUND, 1)) ** 2
        positions[::_HIGHEST_CORNER_STRIDE] = 1 - positions[::_HIGHEST_CORNER_STRIDE]
        proposals = self._from_unit_cube(positions)
        if len(feasible_points) > 0:
            n_neighbours = _POINTS_PER_ROUND // 2
            proposals[::2] = self._neighbours(feasible_points, n_neighbours, _SAMPLING_STEP, rng)
        return proposals

    def _neighbours(
        self, parents: Floats, count: int, step: float, rng: np.random.Generator
    ) -> Floats:
        """Return `count` points of the box, each a random parent with some of its columns changed.

        A discrete column changes to any of its values, and a continuous one by a normal step of
        about `step` times its range. Some points move along the difference of two parents instead,
        as in differential evolution. If the parents all lie on the boundary of a constraint, that
        difference points along the boundary, where a random step would mostly leave it.
        """
        d = len(self.grid)
        children = parents[rng.integers(len(parents), size=count)]

        # 1. Propose a new value for every column, as a position in the unit cube.
        positions = rng.random((count, d))
        first_parents, second_parents = rng.integers(len(parents), size=(2, count))
        is_differential = rng.random(count) < _DIFFERENTIAL_SHARE
        step_factors = np.where(is_differential, _DIFFERENTIAL_JITTER, 1.0)
        difference_weights = np.where(is_differential, _DIFFERENTIAL_WEIGHT, 0.0)
        for k, domain in self.domains.items():
            parent_positions = _to_unit_interval(domain, parents[:, k])
            differences = parent_positions[first_parents] - parent_positions[second_parents]
            random_steps = step * rng.standard_normal(count) * step_factors
            positions[:, k] = _to_unit_interval(domain, children[:, k]) + random_steps
            positions[:, k] += difference_weights * differences

        # 2. Choose the columns that take their new value. Each point has a rate of its own, which
        # is mostly low. A move along a difference takes all continuous columns.
        lots = rng.random((count, d))
        change_rates = np.maximum(rng.random((count, 1)) ** 2, _MIN_CHANGED_COLUMNS / d)
        is_changed = lots < change_rates
        for k in self.domains:
            is_changed[is_differential, k] = True
        return np.where(is_changed, self._from_unit_cube(positions), children)

    def _from_unit_cube(self, positions: Floats) -> Floats:
        """Map positions (n, d) in the unit cube to points of the box, uniform to uniform.

        A continuous column with logarithmic bounds is uniform in its logarithm. Positions outside
        the cube are moved to its surface.
        """
        positions = np.clip(positions, 0, 1)
        points = np.empty_like(positions)
        for k, values in enumerate(self.grid):
            if k in self.domains:
                numbers = self.domains[k].bounds.denormalise(2 * positions[:, k] - 1)
                if k in self.whole_columns:
                    numbers = np.round(numbers)
                points[:, k] = np.clip(numbers, values[0], values[-1])
            else:
                indices = np.minimum(positions[:, k] * len(values), len(values) - 1).astype(int)
                points[:, k] = values[indices]
        return points


def satisfies(where: Any, values_by_column: dict[Any, Any], n_rows: int) -> Flags:
    """Return which rows of a table satisfy the user's constraint `where`, which may be None."""
    if where is None:
        return np.ones(n_rows, bool)
    if not callable(where):
        raise TypeError(f"where must be a function from a table to a mask, got {where!r}.")
    # A Bunch is a dict that also offers its items as attributes. Its constructor would take only
    # strings as keys.
    table = Bunch()
    table.update(values_by_column)
    mask = np.asarray(where(table))
    if mask.dtype != bool or mask.shape != (n_rows,):
        raise ValueError(
            f"where must return a boolean for each of the {n_rows} rows, and returned {mask.dtype} "
            f"of shape {mask.shape}. It gets a dict of columns: join conditions with & and |."
        )
    return mask


def too_few_settings_error(n_found: int, n_wanted: int, note: str = "") -> ValueError:
    """Return the error for too few feasible settings, with an optional `note` at its end."""
    return ValueError(
        f"Too few feasible settings: {n_wanted} were asked for and {n_found} found. Ask for fewer, "
        f"or loosen where, fixed or exclude.{note}"
    )


def _to_unit_interval(domain: Domain, values: Floats) -> Floats:
    """Return where values lie in the range of a continuous column, from 0 to 1."""
    return (domain.bounds.normalise(values) + 1) / 2


def _distinct_rows(points: Floats) -> Floats:
    """Return the points in their order, without those that repeat an earlier one."""
    return points[first_of_each_row(points)]


def _all_combinations(grid: list[Floats]) -> Floats:
    """Return every combination of the columns' values as a point, with the last varying fastest.

    `numpy.meshgrid` would need an axis for each column, and there may be more than it allows.
    """
    combinations: Floats = np.ones((1, 0))
    for values in grid:
        earlier_columns = np.repeat(combinations, len(values), axis=0)
        new_column = np.tile(values, len(combinations))
        combinations = np.column_stack([earlier_columns, new_column])
    return combinations
