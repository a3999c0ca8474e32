"""Functions of one column, orthonormal under a measure of their own, the constant first.

Each basis is ordered from smooth to rough and falls into *groups* that share a prior variance,
so that it can be cut after any group.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre
from scipy.interpolate import BSpline

from sktt._gaussian_process.rounding import Frame, contrasts
from sktt._input.interval import Interval
from sktt._kernels.functions import AS_GIVEN, Functions, pieces, polynomials, waves
from sktt._utils.quadrature import gauss_rule, panel_rule, recurrence
from sktt._utils.state import stored
from sktt._utils.typing import Floats, Ints

EVERYWHERE = -np.inf, np.inf
_SPLINE_LEVELS = 6
# The polynomials' measure follows the samples in this many parts, and has this share spread evenly
# over their whole reach, which keeps them from running wild where no sample was.
_QUANTILES, _EVEN_SHARE = 8, 0.005


def _even_rule(n_panels: int) -> tuple[Floats, Floats]:
    edges = np.linspace(-1, 1, n_panels + 1)
    points, weights = panel_rule(edges[:-1], edges[1:])
    return points.ravel(), weights.ravel() / 2


class Basis:
    #: The group of each function, rising.
    groups: Ints
    interval: Interval

    def values(self, numbers: Floats, size: int) -> Floats:
        """The first `size` functions, with shape (n_numbers, size)."""
        raise NotImplementedError

    def compiled(self, size: int, reach: tuple[float, float]) -> Functions:
        """The same for the kernels, which hold numbers within `reach`."""
        raise NotImplementedError

    def rule(self) -> tuple[Floats, Floats]:
        """Numbers and weights under which all functions are orthonormal."""
        raise NotImplementedError

    def pieces(self, size: int) -> tuple[int, int]:
        """Equal parts of `interval`, and the Gauss nodes that products need in each."""
        raise NotImplementedError

    def frame(self, size: int) -> Frame:
        return Frame(*self.rule(), lambda numbers: self.values(numbers, size))


@stored("polynomials")
@dataclass(frozen=True)
class Polynomials(Basis):
    """In a column's values or their logarithm, by a three-term recurrence.

    Those in the logarithm converge much faster for a response that is singular at zero, as most
    physical ones are. They are constant below `floor`.
    """

    interval: Interval
    centres: Floats
    scales: Floats
    floor: float = -np.inf

    @classmethod
    def suited_to(cls, numbers: Floats, interval: Interval, size: int) -> Polynomials:
        """Orthonormal under about the distribution of `numbers`, which lie within `interval`."""
        quantiles = np.quantile(
            interval.points(np.unique(numbers)), np.linspace(0, 1, _QUANTILES + 1)
        )
        edges = np.unique(np.append(-np.cos(np.linspace(0, np.pi, size + 16)), quantiles))
        points, widths = panel_rule(edges[:-1], edges[1:])
        shares = np.diff(np.interp(edges, quantiles, np.linspace(0, 1, len(quantiles))))
        masses = widths * (_EVEN_SHARE / 2 + shares / np.diff(edges))[:, None]
        floor = interval.low if interval.logarithmic else -np.inf
        return cls(interval, *recurrence(points.ravel(), masses.ravel(), size), floor)

    @property
    def groups(self) -> Ints:  # type: ignore[override]
        return np.arange(len(self.centres))

    def compiled(self, size: int, reach: tuple[float, float]) -> Functions:
        scale = self.interval.scale((max(reach[0], self.floor), reach[1]))
        return polynomials(scale, self.centres, self.scales, size)

    def values(self, numbers: Floats, size: int) -> Floats:
        points = self.interval.points(np.maximum(numbers, self.floor))
        rows = np.ones((size, len(points)))
        for m in range(size - 1):
            below = self.scales[m - 1] * rows[m - 1] if m else 0
            rows[m + 1] = ((points - self.centres[m]) * rows[m] - below) / self.scales[m]
        return rows.T

    def rule(self) -> tuple[Floats, Floats]:
        nodes, weights = gauss_rule(self.centres, self.scales)
        return self.interval.values(nodes), weights

    def pieces(self, size: int) -> tuple[int, int]:
        return 1, size


@stored("fourier")
@dataclass(frozen=True)
class Fourier(Basis):
    interval: Interval
    groups: Ints

    @classmethod
    def up_to(cls, interval: Interval, degree: int = 24) -> Fourier:
        return cls(interval, (np.arange(2 * degree + 1) + 1) // 2)

    def values(self, numbers: Floats, size: int) -> Floats:
        phases = (
            np.outer(self.interval.points(numbers), self.groups[:size]) - np.arange(size) % 2 / 2
        )
        return np.cos(np.pi * phases) * np.sqrt(1 + (self.groups[:size] > 0))

    def compiled(self, size: int, reach: tuple[float, float]) -> Functions:
        return waves(self.interval.scale(), size)

    def rule(self) -> tuple[Floats, Floats]:
        n = len(self.groups) + 24
        return self.interval.values((2 * np.arange(n) + 1) / n - 1), np.full(n, 1 / n)

    def pieces(self, size: int) -> tuple[int, int]:
        return 2 * size, 6


def _cubics_and_bumps(points: Floats, size: int) -> Floats:
    """The cubic polynomials, then a B-spline for each new knot as the knots are halved."""
    bump = BSpline.basis_element(np.arange(-2.0, 3.0))
    number = np.arange(1, size - 3)
    spacing = 2.0 ** -np.floor(np.log2(number))
    distances = (points[:, None] - ((2 * number + 1) * spacing - 3)) / spacing
    return np.hstack([legendre.legvander(points, 3)[:, :size], bump(np.clip(distances, -2, 2))])


@cache
def _spline_orthonormaliser() -> Floats:
    points, weights = _even_rule(2**_SPLINE_LEVELS)
    raw = _cubics_and_bumps(points, 3 + 2**_SPLINE_LEVELS)
    triangle = np.linalg.qr(raw * np.sqrt(weights)[:, None], mode="r")
    return scipy.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])


def _splines(size: int, points: Floats) -> Floats:
    return _cubics_and_bumps(points, size) @ _spline_orthonormaliser()[:size, :size]


@stored("spline")
@dataclass(frozen=True)
class Spline(Basis):
    """Cubic splines on 1, 2, 4, ... equal pieces."""

    interval: Interval
    groups: Ints

    @classmethod
    def up_to(cls, interval: Interval, degree: int = 2**_SPLINE_LEVELS + 2) -> Spline:
        """The fewest pieces that hold `degree` + 1 functions."""
        groups = np.append(np.arange(4), 4 + np.log2(np.arange(1, 2**_SPLINE_LEVELS)).astype(int))
        return cls(interval, groups[groups <= groups[min(degree, len(groups) - 1)]])

    def values(self, numbers: Floats, size: int) -> Floats:
        return _splines(size, self.interval.points(numbers))

    def compiled(self, size: int, reach: tuple[float, float]) -> Functions:
        # The first bump reaches twice as far as the interval.
        knots = [-8, *np.linspace(-2, 2, 2 * max(2, self.pieces(size)[0]) + 1), 8]
        return pieces(self.interval.scale(reach), partial(_splines, size), knots, 3)

    def rule(self) -> tuple[Floats, Floats]:
        points, weights = _even_rule(max(4, self.pieces(len(self.groups))[0]))
        return self.interval.values(points), weights

    def pieces(self, size: int) -> tuple[int, int]:
        return 2 ** max(0, int(self.groups[size - 1]) - 3), 4


@stored("contrasts")
@dataclass(frozen=True)
class Contrasts(Basis):
    """A free slice per level, written as their mean and the departures from it."""

    groups: Ints

    @classmethod
    def for_levels(cls, n_levels: int) -> Contrasts:
        return cls(np.minimum(np.arange(n_levels), 1))

    of = for_levels  # SHIM

    def values(self, numbers: Floats, size: int) -> Floats:
        return contrasts(len(self.groups))[numbers.astype(np.intp), :size]

    def compiled(self, size: int, reach: tuple[float, float]) -> Functions:
        knots = np.arange(len(self.groups) + 2)
        return pieces(AS_GIVEN, lambda numbers: self.values(numbers, size), knots, 0)

    def rule(self) -> tuple[Floats, Floats]:
        n = len(self.groups)
        return np.arange(n, dtype=float), np.full(n, 1 / n)
