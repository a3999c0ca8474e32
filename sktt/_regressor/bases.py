"""Functions of one column, orthonormal under its uniform measure, the constant first.

Each basis is ordered from smooth to rough and falls into *groups* that share a prior variance,
so that it can be cut after any group.
"""

from __future__ import annotations

from functools import cache

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre
from scipy.interpolate import BSpline

from sktt._utils.state import stored
from sktt._utils.typing import Floats, Ints

_SPLINE_LEVELS = 6


def composite_gauss(n_pieces: int, n_nodes: int) -> tuple[Floats, Floats]:
    """Nodes in [-1, 1] and weights that sum to 1."""
    nodes, weights = legendre.leggauss(n_nodes)
    starts = np.linspace(-1, 1, n_pieces, endpoint=False)
    return (starts[:, None] + (nodes + 1) / n_pieces).ravel(), np.tile(
        weights / 2 / n_pieces, n_pieces
    )


class Basis:
    #: The group of each function, rising.
    groups: Ints

    def values(self, points: Floats, size: int) -> Floats:
        """The first `size` functions, with shape (n_points, size)."""
        raise NotImplementedError

    def quadrature(self, size: int) -> tuple[Floats, Floats]:
        """Nodes and weights that are exact for products of the first `size` functions."""
        raise NotImplementedError


@stored("legendre")
class Legendre(Basis):
    def __init__(self, degree: int = 40) -> None:
        self.groups = np.arange(degree + 1)

    def values(self, points: Floats, size: int) -> Floats:
        return legendre.legvander(points, size - 1) * np.sqrt(2 * np.arange(size) + 1)

    def quadrature(self, size: int) -> tuple[Floats, Floats]:
        return composite_gauss(1, size)


def _orthonormaliser(raw: Floats, weights: Floats) -> Floats:
    """The triangular change of basis that makes `raw`, given at quadrature nodes, orthonormal."""
    triangle = np.linalg.qr(raw * np.sqrt(weights)[:, None], mode="r")
    return scipy.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])


@stored("log-legendre")
class LogLegendre(Basis):
    """Polynomials in the logarithm of a positive column whose ends are `ratio` apart.

    They converge much faster for a response that is singular at zero, as most physical ones are.
    """

    def __init__(self, ratio: float, degree: int = 40) -> None:
        self.ratio, self.groups = ratio, np.arange(degree + 1)
        nodes, weights = self.quadrature(degree + 1)
        self.change = _orthonormaliser(self._raw(nodes, degree + 1), weights)

    def _raw(self, points: Floats, size: int) -> Floats:
        scaled = np.maximum(1 + (points + 1) / 2 * (self.ratio - 1), self.ratio**-0.1)
        return legendre.legvander(2 * np.log(scaled) / np.log(self.ratio) - 1, size - 1)

    def values(self, points: Floats, size: int) -> Floats:
        return self._raw(points, size) @ self.change[:size, :size]

    def quadrature(self, size: int) -> tuple[Floats, Floats]:
        nodes, weights = composite_gauss(1, size + 20)
        scaled = self.ratio ** ((nodes + 1) / 2)
        return 2 * (scaled - 1) / (self.ratio - 1) - 1, weights * scaled / (weights @ scaled)


@stored("fourier")
class Fourier(Basis):
    def __init__(self, degree: int = 24) -> None:
        self.groups = (np.arange(2 * degree + 1) + 1) // 2

    def values(self, points: Floats, size: int) -> Floats:
        phases = np.outer(points, self.groups[:size]) - np.arange(size) % 2 / 2
        return np.cos(np.pi * phases) * np.sqrt(1 + (self.groups[:size] > 0))

    def quadrature(self, size: int) -> tuple[Floats, Floats]:
        return composite_gauss(size + 1, 1)


def _cubics_and_bumps(points: Floats, size: int) -> Floats:
    """The cubic polynomials, then a B-spline for each new knot as the knots are halved."""
    bump = BSpline.basis_element(np.arange(-2.0, 3.0))
    number = np.arange(1, size - 3)
    spacing = 2.0 ** -np.floor(np.log2(number))
    distances = (points[:, None] - ((2 * number + 1) * spacing - 3)) / spacing
    return np.hstack([legendre.legvander(points, 3)[:, :size], bump(np.clip(distances, -2, 2))])


@cache
def _spline_orthonormaliser() -> Floats:
    nodes, weights = composite_gauss(2**_SPLINE_LEVELS, 4)
    return _orthonormaliser(_cubics_and_bumps(nodes, 3 + 2**_SPLINE_LEVELS), weights)


@stored("spline")
class Spline(Basis):
    """Cubic splines on 1, 2, 4, ... equal pieces: the fewest that hold `degree` + 1 functions."""

    def __init__(self, degree: int = 2**_SPLINE_LEVELS + 2) -> None:
        groups = np.append(np.arange(4), 4 + np.log2(np.arange(1, 2**_SPLINE_LEVELS)).astype(int))
        self.groups = groups[groups <= groups[min(degree, len(groups) - 1)]]

    def values(self, points: Floats, size: int) -> Floats:
        return _cubics_and_bumps(points, size) @ _spline_orthonormaliser()[:size, :size]

    def quadrature(self, size: int) -> tuple[Floats, Floats]:
        return composite_gauss(2 ** max(0, self.groups[size - 1] - 3), 4)


@stored("contrasts")
class Contrasts(Basis):
    """A free slice per level, written as their mean and the departures from it.

    The points are level numbers; one past the last is an unseen level, which gets the mean.
    """

    def __init__(self, n_levels: int) -> None:
        self.groups = np.minimum(np.arange(n_levels), 1)

    def values(self, points: Floats, size: int) -> Floats:
        n = len(self.groups)
        table = np.vstack([scipy.linalg.helmert(n, full=True).T * np.sqrt(n), np.eye(1, n)])
        return table[points.astype(np.intp), :size]

    def quadrature(self, size: int) -> tuple[Floats, Floats]:
        return np.arange(len(self.groups), dtype=float), np.full(
            len(self.groups), 1 / len(self.groups)
        )


BASES = {"legendre": Legendre, "spline": Spline, "fourier": Fourier}
