"""From the parameters `basis`, `degree` and `bounds` to a plan of how each column is modelled.

A numeric column has two ranges. Its *bounds* are the user's, or else those of the samples, and
questions about the model refer to them. Its *reach* is somewhat wider, unless the user gave the
bounds, so as to cover the tails of the samples' distribution. Beyond it the model is constant.

A column also has two representations: a `Basis` for the train, and *nodes*, between which the
Gaussian processes interpolate their kernels. The processes are later projected on the basis, so an
automatic basis has a few more functions than there are nodes.
"""

from __future__ import annotations

from collections.abc import Mapping, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sktt._gaussian_process.nodes import CONSTANT_NODES, LabelNodes, Nodes, SmoothNodes
from sktt._input import parameters as check
from sktt._input.column import Column
from sktt._input.interval import Interval, estimate_reach
from sktt._input.levels import Categorical, distinct_levels
from sktt._input.names import key_by_position
from sktt._input.quantity import Quantity
from sktt._regressor.bases import EVERYWHERE, Basis, Contrasts, Fourier, Polynomials, Spline
from sktt._surrogate.columns import Columns
from sktt._utils.typing import Floats

#: The most labels in a column. Each is a basis function and a node, with dense matrices among them.
_MAX_CATEGORIES = 1000
#: A degree that the user gives must be lower than this.
_DEGREE_LIMIT = 200
#: The largest coordinate that counts as within given bounds, whose own are -1 and 1. It allows for
#: the round-off of single precision.
_MAX_COORDINATE = 1 + 2e-6

#: The fewest nodes of a numeric column. More would resolve finer detail, and slow the tuning.
_MIN_NODES = 40
#: The fewest nodes of all columns together. One or two columns share all samples, and so can
#: resolve much more than many can.
_MIN_NODES_OF_ALL_COLUMNS = 160
#: A Gaussian kernel of the length scale L needs this number divided by L of nodes, where L is in
#: halves of the column's range. Its further Chebyshev coefficients are below 1e-7.
_NODES_PER_INVERSE_LENGTH = 8
#: The most nodes, however short that length is, which bounds the time of the tuning.
_MAX_NODES = 400
#: The polynomials of a column outnumber its nodes by this many.
_N_SPARE_POLYNOMIALS = 8

#: Polynomials in the logarithm are tried only if the upper bound is this many times the lower. On a
#: narrower range the logarithm is almost straight.
_MIN_RATIO_FOR_LOGARITHM = 1.5
#: A reach that was estimated on a linear scale may come near zero, or pass it. Polynomials in the
#: logarithm then end at the lower bound over this number.
_LOG_POLYNOMIALS_DIVISOR = 4
#: Logarithmic nodes likewise end at the lower bound over this number.
_LOG_NODES_DIVISOR = 100

#: A last group whose norm is this many times the noise floor suggests that more are to be found.
_CLEARLY_ABOVE_FLOOR = 3


@dataclass(frozen=True)
class ColumnPlan:
    """How one column is modelled."""

    #: The functions of the column in the train.
    basis: Basis
    #: Its representation in the Gaussian processes.
    nodes: Nodes
    #: The most functions of the basis that may be used.
    max_size: int
    #: Whether all of these must be used, as for labels and for a degree that the user gave.
    has_fixed_size: bool
    #: The range to which questions refer, or None for labels.
    bounds: Interval | None = None
    #: The range beyond which the model is constant, or None for labels.
    reach: tuple[float, float] | None = None
    #: A basis to change to if it needs fewer functions: the polynomials on the other scale.
    rival_basis: Basis | None = None
    #: The number of distinct values in the column, or an upper limit. Samples alone cannot tell
    #: more functions apart than that.
    n_distinct: int = _MAX_CATEGORIES
    #: What the plan was made from, if it may be made again with more nodes. That is so unless the
    #: user chose the basis or the degree.
    refinable_column: _NumericColumn | None = None

    @property
    def is_restricted(self) -> bool:
        """Whether the user has chosen functions that may be unable to hold a Gaussian process."""
        return isinstance(self.basis, Spline | Fourier) or self.max_size < len(self.basis.groups)

    def refined_for(self, length_scale: float) -> ColumnPlan:
        """Return the plan with enough nodes and functions for a length scale, if that is allowed.

        The `length_scale` is in halves of the column's range.
        """
        if self.refinable_column is None or not isinstance(self.nodes, SmoothNodes):
            return self
        n_nodes = int(_NODES_PER_INVERSE_LENGTH / length_scale)
        n_nodes = min(n_nodes, 2 * self.n_distinct, _MAX_NODES)
        if n_nodes <= self.nodes.n_nodes:
            return self
        return self.refinable_column.plan(min_nodes=n_nodes)

    def with_rival_basis(self) -> ColumnPlan:
        """Return the plan in which the basis and its rival have changed places."""
        rival = self.rival_basis
        assert rival is not None
        return replace(self, basis=rival, rival_basis=self.basis, max_size=len(rival.groups))

    def size_up_to(self, last_group: int) -> int:
        """Return the number of functions up to the end of a group, unless the size is fixed."""
        if self.has_fixed_size:
            return self.max_size
        return int(np.sum(self.basis.groups[: self.max_size] <= last_group))

    def identifiable_size_up_to(self, last_group: int) -> int:
        """Return `size_up_to`, but stop at the group in which the column's distinct values run out.

        A column with n distinct values determines n functions. The group of the last stays whole.
        """
        last_identifiable_group = self.basis.groups[: self.n_distinct][-1]
        return self.size_up_to(min(last_group, last_identifiable_group))

    def next_size(self, function_norms: Floats, noise_floor: float) -> int:
        """Return the number of functions for the next stage of growth.

        `function_norms` has the norm of the part of the train that each present function carries.
        All groups up to the last one above the `noise_floor` stay, and one more is added on trial.
        Two are added if that last one is well above the floor, or is only constant or linear.
        This rule of thumb can step over a degree that vanishes, as in an even or odd response.
        """
        groups = self.basis.groups[: len(function_norms)]
        group_norms = np.sqrt(np.bincount(groups, function_norms**2))
        is_needed = group_norms > noise_floor
        is_needed[0] = True
        last_needed = int(np.flatnonzero(is_needed)[-1])

        is_clearly_needed = group_norms[last_needed] > _CLEARLY_ABOVE_FLOOR * noise_floor
        n_added_groups = 2 if last_needed < 2 or is_clearly_needed else 1
        return self.identifiable_size_up_to(last_needed + n_added_groups)


def plan_columns(
    columns: Columns, points: Floats, *, basis: Any, degree: Any, bounds: Any
) -> list[ColumnPlan]:
    """Check the estimator's parameters of these names, and return a plan for each column.

    `columns` says how the table was read, and `points` has its rows, with the shape (n, d).
    """
    basis_names = _setting_by_column("basis", basis, "legendre", columns)
    degrees = _setting_by_column("degree", degree, "auto", columns)
    bounds_by_column = _setting_by_column("bounds", bounds, None, columns)
    distinct_points = np.unique(points, axis=0)

    plans = []
    for k, reader in enumerate(columns.readers):
        label = columns.label(k)
        if isinstance(reader, Categorical):
            plans.append(_plan_for_labels(reader, label))
            continue
        check.check_option("basis", basis_names[k], ("legendre", "spline", "fourier"))
        column_degree = _check_degree(degrees[k])
        numbers = distinct_points[:, k]
        levels = distinct_levels(numbers)
        given_bounds = _check_bounds(bounds_by_column[k], reader, levels, label)
        column = _NumericColumn(
            numbers, levels, len(columns), basis_names[k], column_degree, given_bounds
        )
        plans.append(column.plan())
    return plans


@dataclass(frozen=True)
class _NumericColumn:
    """A numeric column with the user's checked choices for it, from which its plan is made."""

    #: Its number in each distinct point of the table.
    numbers: Floats
    #: The distinct ones among these, rising.
    levels: Floats
    #: The number of columns in the whole table.
    n_columns: int
    #: "legendre", "spline" or "fourier".
    basis_name: str
    #: The degree that the user gave, or None.
    degree: int | None
    #: The bounds that the user gave, or None.
    given_bounds: tuple[float, float] | None

    @property
    def is_automatic(self) -> bool:
        """Whether the user has left both the functions and their number to the fit."""
        return self.basis_name == "legendre" and self.degree is None

    def plan(self, min_nodes: int = 0) -> ColumnPlan:
        """Return the plan, with the usual number of nodes or `min_nodes` if that is more."""
        if self.given_bounds is None:
            low, high = self.levels[[0, -1]].tolist()
        else:
            low, high = self.given_bounds
        if low == high:
            return _plan_for_constant(low)

        # The bounds are logarithmic if the levels lie more evenly that way. But a basis or a degree
        # that the user has chosen refers to the numbers, and not to their logarithm.
        bounds = Interval.from_levels(self.levels, low, high)
        span = bounds if self.is_automatic else Interval(low, high)
        reach = self._reach(span)

        lowest_node, highest_node = reach
        if bounds.logarithmic and not span.logarithmic:
            lowest_node = max(lowest_node, low / _LOG_NODES_DIVISOR)
        n_nodes = max(_MIN_NODES, _MIN_NODES_OF_ALL_COLUMNS // self.n_columns, min_nodes)
        nodes = SmoothNodes(bounds, (lowest_node, highest_node), n_nodes)

        n_polynomials = n_nodes + _N_SPARE_POLYNOMIALS
        basis = self._basis(span, reach, n_polynomials)
        return ColumnPlan(
            basis,
            nodes,
            max_size=self._max_size(basis),
            has_fixed_size=self.degree is not None,
            bounds=bounds,
            reach=reach,
            rival_basis=self._rival_basis(span, reach, n_polynomials),
            n_distinct=len(self.levels),
            refinable_column=self if self.is_automatic else None,
        )

    def _reach(self, span: Interval) -> tuple[float, float]:
        """Widen the bounds: by round-off if they were given, and else by the samples' tails."""
        if self.given_bounds is None:
            return estimate_reach(span, self.numbers)
        low, high = span.denormalise(np.array([-_MAX_COORDINATE, _MAX_COORDINATE])).tolist()
        # A sample passes as within the bounds if it misses them by round-off on a linear scale. On
        # a logarithmic one that can be many decades, and the basis has to cover it.
        return min(low, float(self.levels[0])), high

    def _basis(self, span: Interval, reach: tuple[float, float], n_polynomials: int) -> Basis:
        """Return the basis. Polynomials cover the `reach`, and the other kinds only the `span`."""
        if self.basis_name == "spline":
            return Spline.up_to(span) if self.degree is None else Spline.up_to(span, self.degree)
        if self.basis_name == "fourier":
            return Fourier.up_to(span) if self.degree is None else Fourier.up_to(span, self.degree)
        if self.degree is not None:
            n_polynomials = max(n_polynomials, self.degree + 1)
        lowest, highest = reach
        interval = Interval(lowest, highest, span.logarithmic)
        return Polynomials.suited_to(self.numbers, interval, n_polynomials)

    def _max_size(self, basis: Basis) -> int:
        """Return how many functions of `basis` the train may use."""
        n_functions = len(basis.groups)
        if self.degree is None:
            return n_functions
        if self.basis_name == "legendre":
            # Splines and waves end at the given degree anyway, but polynomials go on.
            n_functions = min(n_functions, self.degree + 1)
        return min(n_functions, len(self.levels))

    def _rival_basis(
        self, span: Interval, reach: tuple[float, float], n_polynomials: int
    ) -> Basis | None:
        """Return polynomials in the logarithm if `span` is linear, and in the numbers if it is not.

        Return None if the user has chosen the functions, or a logarithm is impossible or pointless.
        """
        lowest_sample = float(self.levels[0])  # It may lie below given bounds, by round-off.
        is_wide = 0 < _MIN_RATIO_FOR_LOGARITHM * span.low < span.high
        if not (self.is_automatic and is_wide and lowest_sample > 0):
            return None
        lowest, highest = reach
        if span.logarithmic:
            interval = Interval(lowest, highest)
        else:
            lowest = max(lowest, span.low / _LOG_POLYNOMIALS_DIVISOR)
            interval = Interval(min(lowest, lowest_sample), highest, logarithmic=True)
        return Polynomials.suited_to(self.numbers, interval, n_polynomials)


def _plan_for_labels(reader: Categorical, label: str) -> ColumnPlan:
    """Return the plan for a column of labels. `label` names that column in an error message."""
    n_levels = len(reader.levels)
    if n_levels > _MAX_CATEGORIES:
        raise ValueError(
            f"X has {n_levels} categories in {label}, and TTRegressor takes at most "
            f"{_MAX_CATEGORIES}. Merge rare ones, or use BayesianTTRegressor."
        )
    nodes = LabelNodes(n_levels, reader.ordered)
    return ColumnPlan(Contrasts.for_levels(n_levels), nodes, max_size=n_levels, has_fixed_size=True)


def _plan_for_constant(number: float) -> ColumnPlan:
    """Return the plan for a column that only ever has one number, and so has no effect."""
    bounds = Interval(number, number)
    constant = Polynomials(bounds, centres=np.zeros(1), scales=np.empty(0))
    return ColumnPlan(
        constant, CONSTANT_NODES, max_size=1, has_fixed_size=True, bounds=bounds, reach=EVERYWHERE
    )


def _setting_by_column(name: str, setting: Any, default: Any, columns: Columns) -> list[Any]:
    """Return the value of the parameter `name` for each column.

    The user's `setting` is one value for all, a sequence with one for each, or a dict by name or
    position. Columns that a dict leaves out get the `default`.
    """
    n_columns = len(columns)
    if isinstance(setting, Mapping):
        by_position = key_by_position(setting, columns.names, n_columns, name)
        return [by_position.get(k, default) for k in range(n_columns)]
    if isinstance(setting, Set):
        raise ValueError(f"{name} is a set, which has no order. Give a list or a dict by column.")
    if isinstance(setting, str) or not hasattr(setting, "__len__"):
        return [setting] * n_columns
    if len(setting) != n_columns:
        raise ValueError(
            f"{name} has {len(setting)} entries for {n_columns} columns. Give one, or one each."
        )
    return list(setting)


def _check_degree(degree: Any) -> int | None:
    """Return the degree that the user gave for one column, or None for "auto"."""
    degree = check.check_number("degree", degree, 0, _DEGREE_LIMIT, integer=True, also=("auto",))
    return None if check.is_auto(degree) else degree


def _check_bounds(
    bounds: Any, quantity: Quantity, levels: Floats, label: str
) -> tuple[float, float] | None:
    """Return the bounds that the user gave for one column as numbers, or None if there are none.

    `quantity` is the column's reader, which turns dates and durations into numbers. The bounds must
    hold all its `levels`. `label` names the column in an error message.
    """
    if bounds is None:
        return None
    try:
        if quantity.is_time:
            low, high = quantity.to_numbers(Column.read(list(bounds), label)).tolist()
        else:
            low, high = (float(bound) for bound in bounds)
    except (TypeError, ValueError):
        low = high = np.nan  # This fails the next test, whose message covers both cases.

    if not -np.inf < low < high < np.inf:
        of_kind = f" of {quantity.kind}s" if quantity.is_time else ""
        raise ValueError(
            f"bounds for {label} must be a finite pair (low, high){of_kind}, got {bounds!r}."
        )
    if np.abs(Interval(low, high).normalise(levels)).max() > _MAX_COORDINATE:
        raise ValueError(f"X has values outside of {tuple(bounds)} in {label}. Widen bounds.")
    return low, high
