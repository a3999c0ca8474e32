"""Replace a numeric column's distribution by a few values that the model cannot tell from it.

This takes two steps. The distribution first becomes many values with *masses*, which are
proportional to their probabilities, and which follow it however narrow or skewed it is. Between the
breakpoints of its `Domain` the model is a polynomial, or close to one. So on each piece a Gauss
rule of those many values, with only a few nodes, then gives the model the same mean and variance.

Only a `BayesianTTRegressor` has `Domain.levels`: the values at which it has slices, and between
which it interpolates. They are all the sampled values if `has_all_values`, and else bins of them.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from sktt._input.distributions import Distribution
from sktt._input.interval import Interval
from sktt._input.quantity import Quantity
from sktt._sensitivity.densities import UserDensity, integrate_adaptively
from sktt._sensitivity.panels import N_PANELS, panel_edges, uniform_rule
from sktt._surrogate.domain import Domain
from sktt._utils.quadrature import gauss_rule, panel_rule, recurrence_coefficients
from sktt._utils.typing import Floats
from sktt._utils.warnings import UnseenValueWarning, warn

# A column with more whole numbers than this is integrated like a real one. Listing them costs time
# and memory, and among so many a sum hardly differs from an integral.
_MAX_WHOLE_NUMBERS = 2**16
# The same limit for the values of a discrete SciPy distribution. It is higher, since these are only
# the values that have any probability, and a single one of them may have much.
_MAX_DISCRETE_VALUES = 2**20
# The values of a discrete distribution are listed up to where a tail has this probability, which is
# round-off. Many such distributions have no last value.
_NEGLIGIBLE_TAIL = 1e-15

# A SciPy distribution is cut into so many panels of equal probability, besides those that resolve
# the model. They put nodes into a peak, however narrow it is.
_N_PROBABILITY_PANELS = 64
# The outermost of those panels are cut again at these probabilities from each end, since a quantile
# function is steep there. Each is half of the one before, down to about 1e-13.
_TAIL_PROBABILITIES = 2.0 ** -np.arange(7, 44)
# The user is warned if more than this share of a distribution lies outside of the model's bounds.
# Some always does if it has tails, so a lower limit would warn of every normal distribution.
_MAX_SILENT_SHARE_OUTSIDE = 0.01


def discretise(weight: Any, domain: Domain, reader: Quantity, label: str) -> tuple[Floats, Floats]:
    """Return a few values of a numeric column, and masses with which they stand for `weight`.

    `weight` is the user's: None for a uniform distribution, a SciPy distribution, or a function of
    the value. Only its part within the domain's bounds counts. `reader` knows whether the column
    holds whole numbers or times, and `label` names it in messages.
    """
    distribution = _scipy_distribution(weight)
    if distribution is None and weight is not None and not callable(weight):
        raise ValueError(
            f"The weights of {label} must be a dict from its values to their weights, a frozen "
            "SciPy distribution, or a function such as a density."
        )
    if distribution is not None and reader.is_time:
        raise ValueError(
            f"A SciPy distribution has no {reader.kind}s for {label}. Give a dict or a function."
        )

    # 1. In two cases there are few values to begin with.
    bounds = domain.bounds
    if bounds.low == bounds.high:
        return np.array([bounds.low]), np.ones(1)
    # If the model has levels, the default gives each the same mass, even if they are bins.
    if weight is None and domain.levels is not None:
        return domain.levels, np.ones(len(domain.levels))

    # 2. Follow the distribution with many values.
    whole_numbers = _list_whole_numbers(bounds) if reader.is_whole else None
    if distribution is not None:
        values, masses = _masses_of_distribution(distribution, domain, whole_numbers)
        _warn_if_partly_outside(masses.sum(), label)
    elif weight is not None:
        density = UserDensity(weight, domain, reader, label)
        values, masses = _masses_of_density(density, domain, whole_numbers)
    else:
        values, masses = _uniform_masses(domain, whole_numbers)
    has_mass = masses.sum() > 0  # This is false for NaN too.
    if not has_mass:
        low, high = reader.decode_scalars(np.array([bounds.low, bounds.high]))
        raise ValueError(
            f"The weights of {label} have no mass between {low} and {high}, where the model is. "
            "If the density is very narrow, give it as a frozen SciPy distribution."
        )

    # 3. Condense them.
    return _condense(domain, values, masses / masses.max())


def _scipy_distribution(weight: Any) -> Distribution | None:
    """Return the SciPy distribution that `weight` is, or whose ``pdf`` or ``pmf`` it is, if any.

    The distribution is of more use than its density, because its quantiles say where the mass is.
    """
    if getattr(weight, "__name__", "") in ("pdf", "pmf"):
        weight = getattr(weight, "__self__", None)
    if not hasattr(weight, "cdf"):
        return None
    return Distribution.from_scipy(weight)


def _list_whole_numbers(bounds: Interval) -> Floats | None:
    """Return the whole numbers within the bounds, or None if there are none or too many."""
    lowest = np.ceil(bounds.low)
    highest = np.floor(bounds.high)
    if 0 <= highest - lowest < _MAX_WHOLE_NUMBERS:
        return np.arange(lowest, highest + 1)
    return None


def _uniform_masses(domain: Domain, whole_numbers: Floats | None) -> tuple[Floats, Floats]:
    """Return values and masses that are uniform over the `whole_numbers`, or else the bounds."""
    if whole_numbers is not None:
        return whole_numbers, np.ones(len(whole_numbers))
    edges = panel_edges(domain, N_PANELS)
    values, masses = uniform_rule(domain, edges[:-1], edges[1:])
    return values.ravel(), masses.ravel()


def _masses_of_density(
    density: UserDensity, domain: Domain, whole_numbers: Floats | None
) -> tuple[Floats, Floats]:
    """Return values and masses for a user's function.

    The function is evaluated only at the levels if these are all the sampled values, and else at
    any listed whole numbers. A SciPy distribution differs: it also has mass between the levels.
    """
    discrete_values = domain.levels if domain.has_all_values else whole_numbers
    if discrete_values is None:
        return integrate_adaptively(density, domain)
    return discrete_values, density(discrete_values)


def _masses_of_distribution(
    distribution: Distribution, domain: Domain, whole_numbers: Floats | None
) -> tuple[Floats, Floats]:
    """Return values and their probabilities, which sum to that of being within the bounds.

    `whole_numbers` are all the values that the column can take, or None if they are not listed.
    """
    bounds = domain.bounds
    if distribution.is_discrete:
        values = _list_discrete_values(distribution, bounds)
        if values is not None:
            is_inside = (bounds.low <= values) & (values <= bounds.high)
            return values, distribution.wrapped.pmf(values) * is_inside
    elif whole_numbers is not None:
        # Each whole number gets the probability of all values that round to it.
        edges = np.append(whole_numbers - 0.5, whole_numbers[-1] + 0.5)
        return whole_numbers, np.diff(distribution.wrapped.cdf(edges))
    return _integrate_over_quantiles(distribution, domain)


def _list_discrete_values(distribution: Distribution, bounds: Interval) -> Floats | None:
    """Return all values that a discrete distribution takes within the bounds, or None if too many.

    A distribution that was made from a list of values gives all of these, even those outside.
    """
    first = distribution.quantiles(_NEGLIGIBLE_TAIL)
    last = min(distribution.quantiles(1 - _NEGLIGIBLE_TAIL), bounds.high)
    # The values are whole steps apart, but a shifted distribution's are not whole numbers.
    n_steps_to_bounds = max(0, np.ceil(bounds.low - first))
    first = first + n_steps_to_bounds
    are_few = last - first < _MAX_DISCRETE_VALUES
    if not are_few:
        return None
    if distribution.listed_values is not None:
        return distribution.listed_values
    return np.arange(first, last + 1)


def _integrate_over_quantiles(distribution: Distribution, domain: Domain) -> tuple[Floats, Floats]:
    """Return many quantiles within the bounds, and the probability that each stands for.

    The mean of f(x) is the integral of f(quantile(p)) over the probability p. Unlike an integral
    over x, this cannot miss a peak of the density, and is not troubled by a pole.
    """
    bounds = domain.bounds
    # All edges here are probabilities. The first and the last are those of the bounds.
    model_edges = distribution.wrapped.cdf(bounds.denormalise(panel_edges(domain, N_PANELS)))
    even_shares = np.linspace(0, 1, _N_PROBABILITY_PANELS + 1)
    shares = np.concatenate([even_shares, _TAIL_PROBABILITIES, 1 - _TAIL_PROBABILITIES])
    distribution_edges = model_edges[0] + shares * (model_edges[-1] - model_edges[0])
    edges = np.unique(np.append(model_edges, distribution_edges))

    probabilities, masses = panel_rule(edges[:-1], edges[1:])
    values = np.clip(distribution.quantiles(probabilities.ravel()), bounds.low, bounds.high)
    return values, masses.ravel()


def _warn_if_partly_outside(probability_inside: float, label: str) -> None:
    """Warn if a notable part of a distribution is beyond the bounds.

    If all of it is, there is no warning, because `discretise` raises an error.
    """
    if 0 < probability_inside < 1 - _MAX_SILENT_SHARE_OUTSIDE:
        warn(
            f"{1 - probability_inside:.1%} of the distribution of {label} lies outside of the "
            "model's bounds, and is left out of the answer. To cover it, fit on samples from a "
            "wider range.",
            UnseenValueWarning,
        )


def _condense(domain: Domain, values: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """Replace many weighted values by at most `domain.n_nodes` on each piece of the domain."""
    has_mass = masses > 0
    values = values[has_mass]
    masses = masses[has_mass]

    piece_of_value = np.searchsorted(domain.breakpoints, values)
    values_by_piece = []
    masses_by_piece = []
    for piece in np.unique(piece_of_value):
        is_in_piece = piece_of_value == piece
        piece_values = values[is_in_piece]
        piece_masses = masses[is_in_piece]
        if len(piece_values) > domain.n_nodes:
            piece_values, piece_masses = _gauss_rule_of(domain, piece_values, piece_masses)
        values_by_piece.append(piece_values)
        masses_by_piece.append(piece_masses)
    return np.concatenate(values_by_piece), np.concatenate(masses_by_piece)


def _gauss_rule_of(domain: Domain, values: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """Return the Gauss rule of some weighted values, with up to n = `domain.n_nodes` nodes.

    It gives the same sum as they do for every polynomial of a degree below 2 n. That holds in the
    coordinate of `domain.scale`, in which the model is such a polynomial.
    """
    coordinates = domain.scale.normalise(values)
    centres, scales = recurrence_coefficients(coordinates, masses, domain.n_nodes)
    nodes, shares = gauss_rule(centres, scales)
    # Only round-off can put a node outside of the values.
    node_values = np.clip(domain.scale.denormalise(nodes), values.min(), values.max())
    return node_values, shares * masses.sum()
