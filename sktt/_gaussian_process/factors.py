"""One column's factor of the kernel.

It is a matrix C between a few nodes, and ``features(x) @ C @ features(x')`` elsewhere, so that its
cost is that of matrix products. C is centred and has variance 1 over the samples: how much a column
matters is then one number, and how it bends is another.
"""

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

    def arguments(self, points: Floats) -> Floats:
        return points

    def compiled(self) -> tuple[Functions, Floats]:
        identity = np.eye(self.n_levels + 1)
        return pieces(AS_GIVEN, lambda _: identity, np.arange(self.n_levels + 2), 0), identity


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

    def arguments(self, points: Floats) -> Floats:
        return points

    def compiled(self) -> tuple[Functions, Floats]:
        n = len(self.positions)
        return pieces(AS_GIVEN, self.features, [-n, *range(n), 2 * n], 3), np.eye(n)


def _correlations(distances: Floats) -> tuple[Floats, Floats]:
    """The three smooth kernels less 1, which keeps their digits, and ``distance * slope``."""
    squares, five, three = distances**2, np.sqrt(5) * distances, np.sqrt(3) * distances
    gaussian, decay5, decay3 = np.expm1(-squares / 2), np.expm1(-five), np.expm1(-three)
    series = five**2 * (
        -1 / 6 + five**2 * (1 / 24 + five * (-1 / 45 + five * (1 / 144 - five / 630)))
    )
    matern5 = np.where(five < 0.02, series, decay5 + (five + five**2 / 3) * (1 + decay5))
    values = gaussian, matern5, decay3 + three * (1 + decay3)
    slopes = (
        -squares * (1 + gaussian),
        -(five**2) / 3 * (1 + five) * (1 + decay5),
        -(three**2) * (1 + decay3),
    )
    return np.array(values), np.array(slopes)


class Factor:
    """The factor's matrix as a function of its shape, for samples with some `features`."""

    def __init__(self, nodes: Nodes, features: Floats) -> None:
        self.n_shapes, self.mean = nodes.n_shapes, features.mean(axis=0)
        self.second_moments = features.T @ features / len(features)
        if self.n_shapes and nodes.positions is not None:
            at_samples = features @ nodes.positions
            self.positions = (nodes.positions - at_samples.mean()) / (at_samples.std() or 1.0)

    def _centred(self, matrices: Floats) -> Floats:
        means = matrices @ self.mean
        return matrices - means[:, None] - means[:, :, None] + (means @ self.mean)[:, None, None]

    def matrices(self, shape: Floats) -> Floats:
        """C, followed by its derivatives by the first `n_shapes` entries of `shape`."""
        identity = np.eye(len(self.mean))
        raw = self._raw(shape, identity) if self.n_shapes else identity[None]
        centred = self._centred(raw)
        variances = centred.reshape(len(raw), -1) @ self.second_moments.ravel()
        if variances[0] < 1e-12 * np.abs(centred[0]).max() or not variances[0]:
            return np.zeros_like(centred)  # all samples share one value
        centred /= variances[0]
        centred[1:] -= centred[0] * (variances[1:] / variances[0])[:, None, None]
        return centred

    def _raw(self, shape: Floats, identity: Floats) -> Floats:
        length, rate, shares = np.exp(shape[0]), shape[1], np.exp(shape[2 : self.n_shapes])
        bent = rate * self.positions
        if abs(rate) > 1e-4:
            warped = np.expm1(bent) / rate
            change = (self.positions * np.exp(bent) - warped) / rate
        else:
            warped = self.positions * (1 + bent / 2 + bent**2 / 6)
            change = self.positions**2 * (1 / 2 + bent / 3)
        steps = warped[:, None] - warped
        values, slopes = _correlations(np.abs(steps) / length)
        parts = [*(shares[:2, None, None] * values[1:]), *(shares[2:, None, None] * identity)]
        slope = slopes[0] + shares[0] * slopes[1] + shares[1] * slopes[2]
        stretch = (change[:, None] - change) / np.where(steps == 0, 1, steps)
        return np.array([values[0] + sum(parts), -slope, slope * stretch, *parts])
