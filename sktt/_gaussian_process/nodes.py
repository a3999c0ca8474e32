"""The nodes of a column, between which a factor of the product kernel is interpolated."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Protocol

import numpy as np
from numpy.polynomial import chebyshev
from scipy.interpolate import CubicSpline

from sktt._input.interval import Interval
from sktt._kernels.functions import AS_GIVEN, Functions, pieces, polynomials
from sktt._utils.state import stored
from sktt._utils.typing import Floats

#: The logarithm of the length scale; the rate at which it changes along the column; and the
#: logarithms of the shares of Matérn-5/2, Matérn-3/2 and independent levels beside a Gaussian's 1.
SHAPES = "length", "warp", "matern 5/2", "matern 3/2", "white"
# The nodes spread out beyond this share of the samples' half range, and so reach far cheaply.
_DENSE_PART = 0.6


class Nodes(Protocol):
    @property
    def positions(self) -> Floats | None:
        """Of shape (n_nodes,), or None if the nodes have no order."""

    @property
    def n_shapes(self) -> int:
        """How many of `SHAPES` apply."""

    def features(self, points: Floats) -> Floats:
        """Weights on the nodes, of shape (n_points, n_nodes), that sum to 1."""

    def arguments(self, points: Floats) -> Floats:
        """What the `compiled` functions take."""

    def coordinates(self, points: Floats) -> Floats:
        """Of shape (n_points, any), between which distances are measured."""

    def compiled(self) -> tuple[Functions, Floats]:
        """Functions for the kernels, and the matrix that takes their values to the features."""


@cache
def _chebyshev(n: int) -> tuple[Floats, Floats]:
    nodes = -np.cos(np.pi * (np.arange(n) + 0.5) / n)
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, n - 1))


@stored("smooth nodes")
@dataclass(frozen=True)
class SmoothNodes:
    """Chebyshev interpolation over `reach`, densest within the samples' range `span`."""

    span: Interval
    reach: tuple[float, float]
    n_nodes: int
    n_shapes = 4

    def _stretched(self, points: Floats) -> Floats:
        return np.arcsinh(self.span.points(points) / _DENSE_PART)

    @cached_property
    def _ends(self) -> Interval:
        return Interval(*self._stretched(np.array(self.reach)))

    @property
    def positions(self) -> Floats:
        return np.sinh(self._ends.values(_chebyshev(self.n_nodes)[0]))

    def features(self, points: Floats) -> Floats:
        angles = np.arccos(self.arguments(points))
        return np.cos(angles[:, None] * np.arange(self.n_nodes)) @ _chebyshev(self.n_nodes)[1]

    def coordinates(self, points: Floats) -> Floats:
        return self.span.points(np.clip(points, *self.reach))[:, None]

    def arguments(self, points: Floats) -> Floats:
        return np.clip(self._ends.points(self._stretched(points)), -1, 1)

    def compiled(self) -> tuple[Functions, Floats]:
        """Chebyshev's polynomials in their orthonormal form."""
        centres, scales = (
            np.zeros(self.n_nodes),
            np.append(np.sqrt(0.5), np.full(self.n_nodes, 0.5)),
        )
        norms = np.append(1, np.full(self.n_nodes - 1, np.sqrt(0.5)))
        functions = polynomials(AS_GIVEN, centres, scales, self.n_nodes)
        return functions, norms[:, None] * _chebyshev(self.n_nodes)[1]


@stored("label nodes")
@dataclass(frozen=True)
class LabelNodes:
    """A node per level, and one more for a level that was not seen. Points are their numbers."""

    n_levels: int
    ordered: bool

    @property
    def n_shapes(self) -> int:
        return len(SHAPES) * (self.ordered and self.n_levels > 2)

    @property
    def positions(self) -> Floats | None:
        return np.append(np.arange(self.n_levels), self.n_levels / 2) if self.n_shapes else None

    def features(self, points: Floats) -> Floats:
        return (np.clip(points, 0, self.n_levels)[:, None] == np.arange(self.n_levels + 1)).astype(
            float
        )

    def coordinates(self, points: Floats) -> Floats:
        features, positions = self.features(points), self.positions
        return features if positions is None else features @ positions[:, None]

    def arguments(self, points: Floats) -> Floats:
        return points

    def compiled(self) -> tuple[Functions, Floats]:
        identity = np.eye(self.n_levels + 1)
        return pieces(AS_GIVEN, lambda _: identity, np.arange(self.n_levels + 2), 0), identity


#: Those of a column that has no effect.
CONSTANT_NODES = LabelNodes(0, False)


@stored("level nodes")
@dataclass(frozen=True)
class LevelNodes:
    """A node per level of a numeric column, joined by a spline. Points are fractional levels."""

    positions: Floats
    #: Whether a level may depart from its neighbours, as a setting can and the centre of a bin not.
    is_rough: bool

    @property
    def n_shapes(self) -> int:
        return (len(SHAPES) - 1 + self.is_rough) * (len(self.positions) > 2)

    @cached_property
    def _spline(self) -> CubicSpline:
        return CubicSpline(self.positions, np.eye(len(self.positions)), bc_type="natural")

    def features(self, points: Floats) -> Floats:
        n = len(self.positions)
        if n == 1:
            return np.ones((len(points), 1))
        below = np.clip(np.floor(points).astype(int), 0, n - 2)
        places = self.positions[below] + (points - below) * np.diff(self.positions)[below]
        inside = np.clip(places, self.positions[0], self.positions[-1])
        if (inside == places).all():
            return self._spline(inside)
        return self._spline(inside) + (places - inside)[:, None] * self._spline(inside, 1)

    def coordinates(self, points: Floats) -> Floats:
        return self.features(points) @ self.positions[:, None]

    def arguments(self, points: Floats) -> Floats:
        return points

    def compiled(self) -> tuple[Functions, Floats]:
        n = len(self.positions)
        return pieces(AS_GIVEN, self.features, [-n, *range(n), 2 * n], 3), np.eye(n)


CONSTANT = CONSTANT_NODES  # SHIM
