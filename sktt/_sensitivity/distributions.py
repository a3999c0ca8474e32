"""A numeric column's distribution, as a few values and masses that the model cannot tell from it.

A distribution first becomes many weighted points, however narrow or skewed it is. Between the
`Domain`'s edges the model is a polynomial, so a Gauss rule of those points then does the same.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from sktt._input.distributions import Distribution
from sktt._input.levels import Categorical
from sktt._input.names import by_position
from sktt._input.quantity import Quantity
from sktt._surrogate import Surrogate
from sktt._surrogate.domain import Domain
from sktt._tensor_train.moments import probabilities
from sktt._utils.quadrature import gauss_rule, panel_rule, recurrence
from sktt._utils.typing import Floats
from sktt._utils.warnings import UnseenValueWarning, warn

#: A column with more whole numbers than this is integrated like a real one.
_MOST_ATOMS = 2**16
# Panels for a known distribution, and to scan a function that takes arrays or single values.
_PANELS, _PANELS_FOR_ARRAYS, _PANELS_FOR_SCALARS = 256, 2**13, 2**9
_ACCURACY, _WORST_ACCURACY, _MOST_HALVINGS, _MOST_PANELS = 1e-10, 1e-6, 45, 2**15
_NOTABLE_MASS = 0.01


def _panel_edges(domain: Domain, count: int) -> Floats:
    """In the coordinate of `bounds`, even in it and in that of the model."""
    ends = domain.scale.points(np.array([domain.bounds.low, domain.bounds.high]))
    others = np.append(
        domain.scale.values(np.linspace(ends[0], ends[1], _PANELS + 1)), domain.breakpoints
    )
    edges = np.append(np.linspace(-1, 1, count + 1), domain.bounds.points(others))
    return np.unique(np.round(np.clip(edges, -1, 1), 14))


def _condensed(domain: Domain, values: Floats, masses: Floats) -> tuple[Floats, Floats]:
    values, masses = values[masses > 0], masses[masses > 0]
    pieces, rules = np.searchsorted(domain.breakpoints, values), []
    for piece in np.unique(pieces):
        within, weights = values[pieces == piece], masses[pieces == piece]
        if len(within) > domain.n_nodes:
            nodes, shares = gauss_rule(
                *recurrence(domain.scale.points(within), weights, domain.n_nodes)
            )
            within = np.clip(domain.scale.values(nodes), within.min(), within.max())
            weights = shares * weights.sum()
        rules.append((within, weights))
    return np.concatenate([v for v, _ in rules]), np.concatenate([w for _, w in rules])


def _known_distribution(weight: Any) -> Distribution | None:
    """Also if only its density was given."""
    if getattr(weight, "__name__", "") in ("pdf", "pmf"):
        weight = getattr(weight, "__self__", None)
    return Distribution.of(weight) if hasattr(weight, "cdf") else None


def _by_quantiles(
    known: Distribution, domain: Domain, atoms: Floats | None
) -> tuple[Floats, Floats]:
    """The masses are probabilities. Quantiles find any peak, and make light of poles."""
    low, high = domain.bounds.low, domain.bounds.high
    distribution, quantile = known.given, known.quantiles
    if known.is_discrete:
        first, last = quantile(1e-15), quantile(1 - 1e-15)
        first += max(0, np.ceil(low - first))
        if min(last, high) - first < 16 * _MOST_ATOMS:
            values = np.arange(first, min(last, high) + 1) if known.listed is None else known.listed
            return values, distribution.pmf(values) * (low <= values) * (values <= high)
    elif atoms is not None:
        return atoms, np.diff(distribution.cdf(np.append(atoms - 0.5, atoms[-1] + 0.5)))
    edges = distribution.cdf(domain.bounds.values(_panel_edges(domain, _PANELS)))
    tails = 2.0 ** -np.arange(7, 44)
    shares = np.concatenate([np.linspace(0, 1, 65), tails, 1 - tails])
    edges = np.unique(np.append(edges, edges[0] + shares * (edges[-1] - edges[0])))
    probabilities, masses = panel_rule(edges[:-1], edges[1:])
    return np.clip(quantile(probabilities.ravel()), low, high), masses.ravel()


class _Density:
    """A user's function of one value, called on whole arrays if it can be."""

    def __init__(
        self, function: Callable[[Any], Any], quantity: Quantity, label: str, probe: Floats
    ) -> None:
        self.function = function
        self.quantity = quantity
        self.label = label
        self.takes_arrays = False
        with suppress(Exception), np.errstate(all="ignore"):
            self.takes_arrays = not quantity.is_time and np.shape(function(probe)) == probe.shape

    def __call__(self, values: Floats) -> Floats:
        if self.takes_arrays:
            found = self.function(values.ravel())
        else:
            found = [self.function(each) for each in self.quantity.scalars(values.ravel())]
        found = np.asarray(found, float)
        if found.size != values.size or not (np.isfinite(found).all() and found.min() >= 0):
            raise ValueError(
                f"The weights of {self.label} must be a non-negative number at each value."
            )
        return found.reshape(values.shape)


def _panels(domain: Domain, starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
    points, weights = panel_rule(starts, ends)
    values = domain.bounds.values(points)
    return values, weights * (values / domain.bounds.high if domain.bounds.logarithmic else 1)


def _by_halving(density: _Density, domain: Domain) -> tuple[Floats, Floats]:
    """Halve each panel until its two halves have the mass that it had."""
    edges = _panel_edges(
        domain, _PANELS_FOR_ARRAYS if density.takes_arrays else _PANELS_FOR_SCALARS
    )
    starts, ends = edges[:-1], edges[1:]
    values, weights = _panels(domain, starts, ends)
    done: list[tuple[Floats, Floats]] = []
    coarse = (weights * density(values)).sum(axis=1)
    for halving in range(_MOST_HALVINGS):
        middles = (starts + ends) / 2
        starts, ends = np.append(starts, middles), np.append(middles, ends)
        values, weights = _panels(domain, starts, ends)
        masses = weights * density(values)
        errors = np.abs(masses.sum(axis=1).reshape(2, -1).sum(axis=0) - coarse)
        total = masses.sum() + sum(each.sum() for _, each in done)
        is_open = np.tile(errors > _ACCURACY * total / 100, 2)
        if not is_open.any() or is_open.sum() > _MOST_PANELS or halving + 1 == _MOST_HALVINGS:
            break
        done.append((values[~is_open], masses[~is_open]))
        starts, ends, coarse = starts[is_open], ends[is_open], masses[is_open].sum(axis=1)
    if errors.sum() > _WORST_ACCURACY * total:
        warn(
            f"The density of {density.label} was integrated only to about "
            f"{errors.sum() / total:.0e}. "
            "Give a frozen SciPy distribution, or a dict of values and weights."
        )
    done.append((values, masses))
    return np.concatenate([v for v, _ in done], axis=None), np.concatenate(
        [m for _, m in done], axis=None
    )


def _report_outside(inside: float, label: str) -> None:
    if 0 < inside < 1 - _NOTABLE_MASS:
        warn(
            f"{1 - inside:.1%} of the distribution of {label} lies outside of the model's bounds, "
            "and is left out of the answer. To cover it, fit on samples from a wider range.",
            UnseenValueWarning,
        )


def discretised(
    weight: Any, domain: Domain, quantity: Quantity, label: str
) -> tuple[Floats, Floats]:
    """`weight` is None for uniform, a distribution, or a function of the value."""
    bounds, distribution = domain.bounds, _known_distribution(weight)
    if distribution is None and not (weight is None or callable(weight)):
        raise ValueError(
            f"The weights of {label} must be a dict from its values to their weights, a frozen "
            "SciPy distribution, or a function such as a density."
        )
    if distribution is not None and quantity.is_time:
        raise ValueError(
            f"A SciPy distribution has no {quantity.kind}s for {label}. Give a dict or a function."
        )
    if bounds.low == bounds.high:
        return np.array([bounds.low]), np.ones(1)
    if weight is None and domain.levels is not None:
        return domain.levels, np.ones(len(domain.levels))
    atoms = None
    if quantity.is_whole and 0 <= np.floor(bounds.high) - np.ceil(bounds.low) < _MOST_ATOMS:
        atoms = np.arange(np.ceil(bounds.low), np.floor(bounds.high) + 1)
    if distribution is not None:
        values, masses = _by_quantiles(distribution, domain, atoms)
        _report_outside(masses.sum(), label)
    elif weight is not None:
        density = _Density(weight, quantity, label, bounds.values(np.array([-0.5, 0, 0.5])))
        atoms = domain.levels if domain.has_all_values else atoms
        values, masses = _by_halving(density, domain) if atoms is None else (atoms, density(atoms))
    elif atoms is not None:
        values, masses = atoms, np.ones(len(atoms))
    else:
        edges = _panel_edges(domain, _PANELS)
        values, masses = (each.ravel() for each in _panels(domain, edges[:-1], edges[1:]))
    if not masses.sum() > 0:
        low, high = quantity.scalars(np.array([bounds.low, bounds.high]))
        raise ValueError(
            f"The weights of {label} have no mass between {low} and {high}, where the model is. "
            "If the density is very narrow, give it as a frozen SciPy distribution."
        )
    return _condensed(domain, values, masses / masses.max())


def _by_level(weight: Any) -> Any:
    known = Distribution.of(weight)
    return weight if known is None else weight.pmf if known.is_discrete else weight.pdf


def _distribution(
    surrogate: Surrogate, k: int, weight: Any, is_kept: bool
) -> tuple[Floats, Floats]:
    reader, label = surrogate.columns.readers[k], surrogate.columns.label(k)
    masses: Any = None
    if hasattr(weight, "items"):
        chosen = dict(weight.items())
        probabilities(masses := list(chosen.values()), max(len(chosen), 1), label)
        values = surrogate.numbers(k, list(chosen))
    elif is_kept or (weight is None and isinstance(reader, Categorical)):
        values = surrogate.grid_values(k)
    elif isinstance(reader, Quantity):
        values, masses = discretised(weight, surrogate.domain(k), reader, label)
    elif callable(function := _by_level(weight)):
        values = surrogate.grid_values(k)
        masses = [function(level) for level in reader.scalars(values)]
    else:
        raise ValueError(
            f"The weights of {label} must be a dict from its values to their weights, or a "
            "function of the value."
        )
    return values, probabilities(masses, len(values), label)


def weighted_grid(
    surrogate: Surrogate, weights: Any, kept: list[int]
) -> tuple[list[Floats], list[Floats]]:
    """Each column's values and their probabilities."""
    d = len(surrogate.columns)
    given = by_position(weights, surrogate.columns.names, d, "weights")
    grid, masses = zip(*(_distribution(surrogate, k, given.get(k), k in kept) for k in range(d)))
    return list(grid), list(masses)
