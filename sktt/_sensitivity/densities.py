"""Turn a user's function for the weights of a numeric column into many weighted values.

Nothing is known about such a density, which may have jumps or narrow peaks. So it is first scanned
on many panels, and then integrated adaptively, by halving those on which it is not yet resolved.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from sktt._input.quantity import Quantity
from sktt._sensitivity.panels import panel_edges, uniform_rule
from sktt._surrogate.domain import Domain
from sktt._utils.typing import Floats
from sktt._utils.warnings import warn

# The number of even panels of the first scan, if the function takes arrays. A peak that falls
# between the nodes of this scan is never found.
_N_PANELS_FOR_ARRAYS = 2**13
# That number if the function takes only single values, so that each node costs a call in Python.
_N_PANELS_FOR_SCALARS = 2**9
# The coordinates, in [-1, 1], of the values that test whether the function takes arrays.
_PROBE_COORDINATES = (-0.5, 0.0, 0.5)

# The error to aim at, as a share of the total mass.
_TARGET_ERROR = 1e-10
# Each panel may have that error divided by this number. There are more panels, but few come near
# their limit, since only those at a jump or a peak converge slowly.
_N_PANELS_SHARING_ERROR = 100
# A larger error than this share of the total mass gets a warning.
_MAX_SILENT_ERROR = 1e-6
# A panel is halved at most so often. Its width is then at the round-off of its coordinates.
_MAX_HALVINGS = 45
# Halving also ends if more panels than this are unresolved. For a function that is rough
# everywhere, their number would double each time.
_MAX_UNRESOLVED_PANELS = 2**15


class UserDensity:
    """A user's function from a value of one column to its weight, as a function of arrays.

    `reader` converts the column's floats to the user's types, such as dates, and `label` names the
    column in messages.
    """

    def __init__(
        self, function: Callable[[Any], Any], domain: Domain, reader: Quantity, label: str
    ) -> None:
        self._function = function
        self._reader = reader
        self.label = label
        #: Whether the function can be given a whole array of floats, which is far faster.
        self.takes_arrays = False
        if not reader.is_time:
            probe = domain.bounds.denormalise(np.array(_PROBE_COORDINATES))
            # A function of single values may raise anything if it is given an array.
            with suppress(Exception), np.errstate(all="ignore"):
                self.takes_arrays = np.shape(function(probe)) == probe.shape

    def __call__(self, values: Floats) -> Floats:
        """Return the weights of `values`, in the same shape, or raise if they are not valid."""
        if self.takes_arrays:
            result = self._function(values.ravel())
        else:
            scalars = self._reader.decode_scalars(values.ravel())
            result = [self._function(value) for value in scalars]
        weights = np.asarray(result, float)
        if weights.size != values.size or not np.isfinite(weights).all() or weights.min() < 0:
            raise ValueError(
                f"The weights of {self.label} must be a non-negative number at each value."
            )
        return weights.reshape(values.shape)


def integrate_adaptively(density: UserDensity, domain: Domain) -> tuple[Floats, Floats]:
    """Return many values within the bounds, and masses that stand for the density there.

    Both are flat, and the masses are right up to a common factor. A panel is *resolved* once its
    two halves together have the mass that it had as a whole. The others are halved again.
    """
    n_panels = _N_PANELS_FOR_ARRAYS if density.takes_arrays else _N_PANELS_FOR_SCALARS
    edges = panel_edges(domain, n_panels)
    starts = edges[:-1]
    ends = edges[1:]
    values, masses = _masses_on_panels(density, domain, starts, ends)

    resolved_values: list[Floats] = []
    resolved_masses: list[Floats] = []
    for n_halvings in range(1, _MAX_HALVINGS + 1):
        # 1. Halve the panels. All left halves come first, and then all right halves.
        masses_of_wholes = masses.sum(axis=1)
        middles = (starts + ends) / 2
        starts = np.append(starts, middles)
        ends = np.append(middles, ends)
        values, masses = _masses_on_panels(density, domain, starts, ends)

        # 2. Compare each panel with its halves.
        masses_of_left, masses_of_right = masses.sum(axis=1).reshape(2, -1)
        errors = np.abs(masses_of_left + masses_of_right - masses_of_wholes)
        total_mass = masses.sum() + sum(part.sum() for part in resolved_masses)
        max_error = _TARGET_ERROR * total_mass / _N_PANELS_SHARING_ERROR
        is_unresolved = np.tile(errors > max_error, 2)
        n_unresolved = np.count_nonzero(is_unresolved)
        if n_unresolved == 0 or n_unresolved > _MAX_UNRESOLVED_PANELS:
            break
        if n_halvings == _MAX_HALVINGS:
            break

        # 3. Set the resolved halves aside, and go on with the others.
        resolved_values.append(values[~is_unresolved])
        resolved_masses.append(masses[~is_unresolved])
        starts = starts[is_unresolved]
        ends = ends[is_unresolved]
        masses = masses[is_unresolved]

    if errors.sum() > _MAX_SILENT_ERROR * total_mass:
        warn(
            f"The density of {density.label} was integrated only to about "
            f"{errors.sum() / total_mass:.0e}. "
            "Give a frozen SciPy distribution, or a dict of values and weights."
        )
    all_values = np.vstack([*resolved_values, values])
    all_masses = np.vstack([*resolved_masses, masses])
    return all_values.ravel(), all_masses.ravel()


def _masses_on_panels(
    density: UserDensity, domain: Domain, starts: Floats, ends: Floats
) -> tuple[Floats, Floats]:
    """Return the values at the panels' nodes and the masses there, each (n_panels, n_nodes)."""
    values, weights = uniform_rule(domain, starts, ends)
    return values, weights * density(values)
