"""From the parameters `basis`, `degree` and `bounds` to how each column is modelled."""

from __future__ import annotations

from collections.abc import Mapping, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sktt._input import parameters as check
from sktt._input.column import Column
from sktt._input.levels import Categorical, distinct_levels
from sktt._input.names import by_position
from sktt._input.quantity import Quantity
from sktt._regressor.bases import Basis, Contrasts, Fourier, Polynomials, Spline
from sktt._tables.axes import Interval, reach_of
from sktt._tables.limit.factors import LabelNodes, Nodes, SmoothNodes
from sktt._utils.typing import Floats

_MOST_CATEGORIES = 1000
# The nodes of a column's factor. One or two columns share all samples, and so resolve much more.
_NODES, _NODES_IN_ALL = 40, 160


@dataclass(frozen=True)
class Plan:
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

    @property
    def is_restricted(self) -> bool:
        """True if the user has chosen functions that may not hold the limit."""
        return isinstance(self.basis, Spline | Fourier) or self.most < len(self.basis.groups)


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
    if np.abs(Interval(low, high).points(levels)).max() > 1 + 2e-6:
        raise ValueError(f"X has values outside of {tuple(bounds)} in {label}. Widen bounds.")
    return low, high


def _plan_for_labels(reader: Categorical, label: str) -> Plan:
    n = len(reader.levels)
    if n > _MOST_CATEGORIES:
        raise ValueError(
            f"X has {n} categories in {label}, and TTRegressor takes at most "
            f"{_MOST_CATEGORIES}. Merge rare ones, or use BayesianTTRegressor."
        )
    return Plan(Contrasts.of(n), LabelNodes(n, reader.ordered), n, True)


def plan_for(
    reader: Categorical | Quantity,
    numbers: Floats,
    label: str,
    d: int,
    name: Any,
    degree: Any,
    given: Any,
) -> Plan:
    if isinstance(reader, Categorical):
        return _plan_for_labels(reader, label)
    check.check_option("basis", name, ("legendre", "spline", "fourier"))
    degree = check.check_number("degree", degree, 0, 200, integer=True, also=("auto",))
    levels, fixed = distinct_levels(numbers), not check.is_auto(degree)
    low, high = (
        (float(levels[0]), float(levels[-1]))
        if given is None
        else _given_bounds(given, reader, levels, label)
    )
    bounds, linear = Interval.around(levels, low, high), Interval(low, high)
    if low == high:
        constant = Polynomials(linear, np.zeros(1), np.empty(0))
        return Plan(constant, LabelNodes(0, False), 1, True, linear, (-np.inf, np.inf))
    # A degree that the user has chosen refers to the values, and their tail must not run away.
    span = bounds if name == "legendre" and not fixed else linear
    reach = (
        reach_of(span, numbers)
        if given is None
        else tuple(linear.values(np.array([-1, 1]) * (1 + 2e-6)).tolist())
    )
    if span.logarithmic and given is not None:
        reach = tuple(span.values(np.array([-1, 1]) * (1 + 2e-6)).tolist())
    n_nodes = max(_NODES, _NODES_IN_ALL // d)
    nodes = SmoothNodes(
        bounds,
        (
            max(reach[0], low / 100) if bounds.logarithmic and not span.logarithmic else reach[0],
            reach[1],
        ),
        n_nodes,
    )
    basis: Basis
    rival = None
    if name == "legendre":
        size = max(n_nodes + 8, degree + 1 if fixed else 0)
        basis = Polynomials.suited_to(numbers, Interval(*reach, span.logarithmic), size)
        if not fixed and 0 < 1.5 * low < high:
            other = reach if span.logarithmic else (max(reach[0], low / 4), reach[1])
            rival = Polynomials.suited_to(numbers, Interval(*other, not span.logarithmic), size)
        most = degree + 1 if fixed else len(basis.groups)
    else:
        basis = {"spline": Spline, "fourier": Fourier}[name].up_to(linear, *[degree] * fixed)
        most = len(basis.groups)
    most = min(most, len(basis.groups), len(levels) if fixed else most)
    return Plan(basis, nodes, most, fixed, bounds, reach, rival)


def with_rival(plan: Plan) -> Plan:
    assert plan.rival is not None
    return replace(plan, basis=plan.rival, rival=plan.basis, most=len(plan.rival.groups))
