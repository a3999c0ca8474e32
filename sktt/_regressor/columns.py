"""From the parameters `basis`, `degree` and `bounds` to how each column is modelled."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sktt._gaussian_process.nodes import CONSTANT, LabelNodes, Nodes, SmoothNodes
from sktt._input import parameters as check
from sktt._input.column import Column
from sktt._input.interval import Interval, reach_of
from sktt._input.levels import Categorical, distinct_levels
from sktt._input.names import by_position
from sktt._input.quantity import Quantity
from sktt._regressor.bases import Basis, Contrasts, Fourier, Polynomials, Spline
from sktt._utils.typing import Floats

_MOST_CATEGORIES = 1000
# Bounds hold up to the round-off of single precision.
_WITH_ROUND_OFF = 1 + 2e-6
# The nodes of a column's factor. One or two columns share all samples, and so resolve much more.
_NODES, _NODES_IN_ALL = 40, 160
# A Gaussian has Chebyshev coefficients of 1e-7 beyond this many over its length in half ranges.
_NODES_PER_LENGTH, _MOST_NODES = 8, 400


@dataclass(frozen=True)
class ColumnPlan:
    """How one column is modelled. `bounds` and `reach` are None for labels."""

    basis: Basis
    nodes: Nodes
    #: The most functions to use, and whether all of them must be.
    most: int
    fixed: bool
    bounds: Interval | None = None
    reach: tuple[float, float] | None = None
    #: A basis to change to if it needs fewer functions.
    rival: Basis | None = None
    #: Samples alone cannot tell more functions apart than the column has values.
    n_values: int = _MOST_CATEGORIES
    #: Takes a number of nodes, and gives the plan with as many. None for a given degree.
    finer: Callable[[int], ColumnPlan] | None = None

    def resolving(self, length: float) -> ColumnPlan:
        """With the nodes and functions that a length scale needs, which is in half ranges."""
        if self.finer is None or not isinstance(self.nodes, SmoothNodes):
            return self
        needed = min(int(_NODES_PER_LENGTH / length), 2 * self.n_values, _MOST_NODES)
        return self.finer(needed) if needed > self.nodes.n_nodes else self

    @property
    def is_restricted(self) -> bool:
        """True if the user has chosen functions that may not hold a Gaussian process."""
        return isinstance(self.basis, Spline | Fourier) or self.most < len(self.basis.groups)

    def with_rival(self) -> ColumnPlan:
        assert self.rival is not None
        return replace(self, basis=self.rival, rival=self.basis, most=len(self.rival.groups))

    def size_up_to(self, group: int) -> int:
        return self.most if self.fixed else int(np.sum(self.basis.groups[: self.most] <= group))

    def size_to_fit(self, group: int) -> int:
        return self.size_up_to(min(group, self.basis.groups[: self.n_values][-1]))

    def next_size(self, parts: Floats, floor: float) -> int:
        """Given the norm that each function carries, keep those above `floor` and look ahead."""
        norms = np.sqrt(np.bincount(self.basis.groups[: len(parts)], parts**2))
        last = int(np.flatnonzero(np.append(True, norms[1:] > floor))[-1])
        return self.size_to_fit(last + (2 if last < 2 or norms[last] > 3 * floor else 1))


def per_column(name: str, given: Any, default: Any, names: list[Any] | None, d: int) -> list[Any]:
    """Spread one value, a sequence or a dict by column over the columns."""
    if isinstance(given, Mapping):
        entries = by_position(given, names, d, name)
        return [entries.get(k, default) for k in range(d)]
    if isinstance(given, Set):
        raise ValueError(f"{name} is a set, which has no order. Give a list or a dict by column.")
    if isinstance(given, str) or not hasattr(given, "__len__"):
        return [given] * d
    if len(given) != d:
        raise ValueError(f"{name} has {len(given)} entries for {d} columns. Give one, or one each.")
    return list(given)


def _given_bounds(
    bounds: Any, quantity: Quantity, levels: Floats, label: str
) -> tuple[float, float]:
    try:
        if quantity.is_time:
            low, high = quantity.numbers(Column.read(list(bounds), label)).tolist()
        else:
            low, high = map(float, bounds)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        kind = f" of {quantity.kind}s" * quantity.is_time
        raise ValueError(
            f"bounds for {label} must be a finite pair (low, high){kind}, got {bounds!r}."
        )
    if np.abs(Interval(low, high).points(levels)).max() > _WITH_ROUND_OFF:
        raise ValueError(f"X has values outside of {tuple(bounds)} in {label}. Widen bounds.")
    return low, high


def _plan_for_labels(reader: Categorical, label: str) -> ColumnPlan:
    n = len(reader.levels)
    if n > _MOST_CATEGORIES:
        raise ValueError(
            f"X has {n} categories in {label}, and TTRegressor takes at most "
            f"{_MOST_CATEGORIES}. Merge rare ones, or use BayesianTTRegressor."
        )
    return ColumnPlan(Contrasts.for_levels(n), LabelNodes(n, reader.ordered), n, True)


def _reach(span: Interval, numbers: Floats, is_given: bool) -> tuple[float, float]:
    if not is_given:
        return reach_of(span, numbers)
    low, high = span.values(np.array([-_WITH_ROUND_OFF, _WITH_ROUND_OFF])).tolist()
    return low, high


def _polynomials(
    numbers: Floats, span: Interval, reach: tuple[float, float], size: int, has_rival: bool
) -> tuple[Basis, Basis | None]:
    basis = Polynomials.suited_to(numbers, Interval(*reach, span.logarithmic), size)
    if not (has_rival and 0 < 1.5 * span.low < span.high):
        return basis, None
    other = (
        Interval(*reach)
        if span.logarithmic
        else Interval(max(reach[0], span.low / 4), reach[1], True)
    )
    return basis, Polynomials.suited_to(numbers, other, size)


def plan_for(
    reader: Categorical | Quantity,
    numbers: Floats,
    label: str,
    d: int,
    name: Any,
    degree: Any,
    given: Any,
    n_nodes: int = 0,
) -> ColumnPlan:
    if isinstance(reader, Categorical):
        return _plan_for_labels(reader, label)
    check.check_option("basis", name, ("legendre", "spline", "fourier"))
    degree = check.check_number("degree", degree, 0, 200, integer=True, also=("auto",))
    levels, fixed = distinct_levels(numbers), not check.is_auto(degree)
    low, high = (
        levels[[0, -1]].tolist() if given is None else _given_bounds(given, reader, levels, label)
    )
    bounds, linear = Interval.around(levels, low, high), Interval(low, high)
    if low == high:
        constant = Polynomials(linear, np.zeros(1), np.empty(0))
        return ColumnPlan(constant, CONSTANT, 1, True, linear, (-np.inf, np.inf))
    # A basis or a degree that the user has chosen refers to the values, not to their logarithm.
    span = bounds if name == "legendre" and not fixed else linear
    reach = _reach(span, numbers, given is not None)
    lowest = max(reach[0], low / 100) if bounds.logarithmic and span is linear else reach[0]
    nodes = SmoothNodes(bounds, (lowest, reach[1]), max(_NODES, _NODES_IN_ALL // d, n_nodes))
    if name == "legendre":
        size = max(nodes.n_nodes + 8, degree + 1 if fixed else 0)
        basis, rival = _polynomials(numbers, span, reach, size, not fixed)
        most = degree + 1 if fixed else size
    else:
        kind: Any = {"spline": Spline, "fourier": Fourier}[name]
        basis, rival = kind.up_to(linear, *[degree] * fixed), None
        most = len(basis.groups)
    most = min(most, len(basis.groups), len(levels) if fixed else most)
    is_open = name == "legendre" and not fixed
    finer = partial(plan_for, reader, numbers, label, d, name, degree, given) if is_open else None
    return ColumnPlan(basis, nodes, most, fixed, bounds, reach, rival, len(levels), finer)
