"""The basis functions of one column: polynomials, sines and cosines, splines, or contrasts.

Each basis is orthonormal under a probability measure of its own, and begins with the constant 1. So
the norm of some coefficients is the root mean square of their function.

A basis is ordered from smooth to rough, and falls into *groups* of equally rough functions, such as
the sine and the cosine of one frequency. The functions of a group share a prior variance, and a
basis can be cut after any group. The *size* of a basis is the number of its functions in use.

A numeric basis is defined on *coordinates*, to which its `Interval` maps the column's numbers: the
ends of the interval become -1 and 1, linearly or in the logarithm.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre
from scipy.interpolate import BSpline

from sktt._gaussian_process.quadrature_basis import QuadratureBasis, contrasts
from sktt._input.interval import Interval
from sktt._kernels.basis import (
    IDENTITY_SCALE,
    CompiledBasis,
    fourier_basis,
    piecewise_basis,
    polynomial_basis,
)
from sktt._utils.quadrature import gauss_rule, panel_rule, recurrence_coefficients
from sktt._utils.state import stored
from sktt._utils.typing import Floats, Ints

#: A reach that holds no number back.
EVERYWHERE = (-np.inf, np.inf)

#: The measure of the polynomials follows the samples in this many parts of equal mass. That is
#: enough for the shape of a distribution, and too few to follow its chance clusters.
_N_QUANTILES = 8
#: This much mass is added evenly over the whole interval, which keeps the polynomials from running
#: wild where no sample was.
_EVEN_MASS = 0.005
#: The rule that stands for the measure has this many more panel edges than there are polynomials.
_N_SPARE_PANELS = 16

#: The highest frequency of a Fourier basis, unless the user gives one.
_DEFAULT_MAX_FREQUENCY = 24
#: Its quadrature rule has this many more nodes than it has functions, so that the next frequencies
#: of a projected function are not mistaken for its own.
_N_SPARE_FOURIER_NODES = 24
#: The Gauss nodes for a piece that spans at most half a period of a product of two such functions.
_NODES_PER_FOURIER_PIECE = 6

#: The pieces of a spline are halved at most this many times, which gives 64 of them.
_MAX_HALVINGS = 6
#: The number of cubic polynomials, with which the splines begin.
_N_CUBICS = 4
#: The number of splines on the finest pieces: the cubics, and one more for each inner knot.
_MAX_SPLINES = _N_CUBICS + 2**_MAX_HALVINGS - 1


class Basis:
    """The interface of all bases. Their methods take numbers in the column's own units."""

    #: The group of each function, rising from 0. Its length is the largest size of the basis.
    groups: Ints
    #: The map from numbers to coordinates. A basis for labels has none.
    interval: Interval

    def values(self, numbers: Floats, size: int) -> Floats:
        """Return the first `size` functions at `numbers`, with the shape (n_numbers, size)."""
        raise NotImplementedError

    def compiled(self, size: int, reach: tuple[float, float]) -> CompiledBasis:
        """Return the same functions for compiled code, which first clips a number to `reach`."""
        raise NotImplementedError

    def quadrature_rule(self) -> tuple[Floats, Floats]:
        """Return numbers, and weights that sum to 1, under which all functions are orthonormal."""
        raise NotImplementedError

    def integration_pieces(self, size: int) -> tuple[int, int]:
        """Say how to integrate a product of two of the first `size` functions over `interval`.

        Return the number of equal pieces to cut it into, and the Gauss nodes needed in each.
        """
        raise NotImplementedError

    def with_quadrature(self, size: int) -> QuadratureBasis:
        """Return the first `size` functions with the rule that projects others on them."""
        numbers, weights = self.quadrature_rule()
        return QuadratureBasis(numbers, weights, partial(self.values, size=size))


@stored("polynomials")
@dataclass(frozen=True)
class Polynomials(Basis):
    """Polynomials in a column's numbers or in their logarithm. Each degree is a group.

    Those in the logarithm converge much faster for a response that is singular at zero, as most
    physical ones are. At the coordinate t, they follow from p[0] = 1 by the recurrence

        scales[m] p[m + 1] = (t - centres[m]) p[m] - scales[m - 1] p[m - 1].
    """

    interval: Interval
    #: One coefficient of the recurrence for each polynomial.
    centres: Floats
    #: The other coefficients, of which there is one less.
    scales: Floats
    #: Below this number the polynomials are constant, which keeps a logarithm away from zero.
    floor: float = -np.inf

    @classmethod
    def suited_to(cls, numbers: Floats, interval: Interval, size: int) -> Polynomials:
        """Return up to `size` polynomials that are orthonormal under about the law of `numbers`.

        The numbers must lie within `interval`. The measure is a histogram of the distinct ones.
        """
        quantile_levels = np.linspace(0, 1, _N_QUANTILES + 1)
        quantiles = np.quantile(interval.normalise(np.unique(numbers)), quantile_levels)

        # Cut [-1, 1] into panels that crowd towards the ends, as the zeros of polynomials do. The
        # quantiles are edges too, so that the density is constant within each panel.
        chebyshev_edges = -np.cos(np.linspace(0, np.pi, size + _N_SPARE_PANELS))
        edges = np.unique(np.append(chebyshev_edges, quantiles))
        panel_masses = np.diff(np.interp(edges, quantiles, quantile_levels))
        densities = _EVEN_MASS / 2 + panel_masses / np.diff(edges)

        nodes, node_widths = panel_rule(edges[:-1], edges[1:])
        node_masses = node_widths * densities[:, None]
        centres, scales = recurrence_coefficients(nodes.ravel(), node_masses.ravel(), size)
        floor = interval.low if interval.logarithmic else -np.inf
        return cls(interval, centres, scales, floor)

    @property
    def groups(self) -> Ints:  # type: ignore[override]
        return np.arange(len(self.centres))

    def values(self, numbers: Floats, size: int) -> Floats:
        coordinates = self.interval.normalise(np.maximum(numbers, self.floor))
        by_degree = np.ones((size, len(coordinates)))
        for m in range(size - 1):
            following = (coordinates - self.centres[m]) * by_degree[m]
            if m > 0:
                following -= self.scales[m - 1] * by_degree[m - 1]
            by_degree[m + 1] = following / self.scales[m]
        return by_degree.T

    def compiled(self, size: int, reach: tuple[float, float]) -> CompiledBasis:
        lowest, highest = reach
        scale = self.interval.kernel_scale((max(lowest, self.floor), highest))
        return polynomial_basis(scale, self.centres, self.scales, size)

    def quadrature_rule(self) -> tuple[Floats, Floats]:
        coordinates, weights = gauss_rule(self.centres, self.scales)
        return self.interval.denormalise(coordinates), weights

    def integration_pieces(self, size: int) -> tuple[int, int]:
        """Return one piece with `size` nodes, which is exact up to the degree ``2 * size - 1``."""
        return 1, size


@stored("fourier")
@dataclass(frozen=True)
class Fourier(Basis):
    """The constant, then a sine and a cosine of each frequency, with `interval` as the period."""

    interval: Interval
    #: The frequency of each function: 0, 1, 1, 2, 2, and so on.
    groups: Ints

    @classmethod
    def up_to(cls, interval: Interval, degree: int = _DEFAULT_MAX_FREQUENCY) -> Fourier:
        """Return the basis whose highest frequency is `degree`."""
        n_functions = 2 * degree + 1
        return cls(interval, groups=(np.arange(n_functions) + 1) // 2)

    def values(self, numbers: Floats, size: int) -> Floats:
        frequencies = self.groups[:size]
        # Phases are in units of pi. A delay of a half turns every other cosine into a sine.
        delays = (np.arange(size) % 2) / 2
        phases = np.outer(self.interval.normalise(numbers), frequencies) - delays
        amplitudes = np.where(frequencies > 0, np.sqrt(2), 1.0)
        return np.cos(np.pi * phases) * amplitudes

    def compiled(self, size: int, reach: tuple[float, float]) -> CompiledBasis:
        """Return the functions for compiled code. They repeat, and so ignore the `reach`."""
        return fourier_basis(self.interval.kernel_scale(), size)

    def quadrature_rule(self) -> tuple[Floats, Floats]:
        """Return the midpoint rule, which is exact for frequencies below its number of nodes."""
        n_nodes = len(self.groups) + _N_SPARE_FOURIER_NODES
        midpoints = (2 * np.arange(n_nodes) + 1) / n_nodes - 1
        return self.interval.denormalise(midpoints), np.full(n_nodes, 1 / n_nodes)

    def integration_pieces(self, size: int) -> tuple[int, int]:
        return 2 * size, _NODES_PER_FOURIER_PIECE


@stored("spline")
@dataclass(frozen=True)
class Spline(Basis):
    """Cubic splines on 1, 2, 4, ... equal pieces, orthonormal under the uniform distribution.

    The four cubic polynomials come first. Each further group halves the pieces, and has a function
    for each new knot. So every cut after a group spans all cubic splines on its pieces.
    """

    interval: Interval
    #: 0, 1, 2 and 3 for the cubics, then 4 for one function, 5 for two, 6 for four, and so on.
    groups: Ints

    @classmethod
    def up_to(cls, interval: Interval, degree: int = _MAX_SPLINES - 1) -> Spline:
        """Return the fewest groups that hold ``degree + 1`` functions, or all that there are."""
        knot_numbers = np.arange(1, 2**_MAX_HALVINGS)
        groups = np.append(np.arange(_N_CUBICS), _N_CUBICS + np.log2(knot_numbers).astype(int))
        last_group = groups[min(degree, len(groups) - 1)]
        return cls(interval, groups[groups <= last_group])

    def values(self, numbers: Floats, size: int) -> Floats:
        return _orthonormal_splines(size, self.interval.normalise(numbers))

    def compiled(self, size: int, reach: tuple[float, float]) -> CompiledBasis:
        # The first B-spline spans the coordinates [-2, 2], so the knots must too. Beyond them every
        # function is one cubic, which `piecewise_basis` finds by interpolation and continues
        # without end. So -8 and 8 only say where to sample it.
        n_pieces = max(2, self._n_pieces(size))
        knots = [-8, *np.linspace(-2, 2, 2 * n_pieces + 1), 8]
        functions = partial(_orthonormal_splines, size)
        return piecewise_basis(self.interval.kernel_scale(reach), functions, knots, 3)

    def quadrature_rule(self) -> tuple[Floats, Floats]:
        # Even a single cubic gets four panels, for the sake of the functions projected on it.
        n_panels = max(4, self._n_pieces(len(self.groups)))
        coordinates, weights = _uniform_rule(n_panels)
        return self.interval.denormalise(coordinates), weights

    def integration_pieces(self, size: int) -> tuple[int, int]:
        """Return the pieces of the spline, with the four nodes that a product of cubics needs."""
        return self._n_pieces(size), 4

    def _n_pieces(self, size: int) -> int:
        """Return on how many equal pieces of the interval the first `size` functions are cubics."""
        n_halvings = max(0, int(self.groups[size - 1]) - (_N_CUBICS - 1))
        return 2**n_halvings


@stored("contrasts")
@dataclass(frozen=True)
class Contrasts(Basis):
    """A free slice for each label, written as the mean of all and the departures from it.

    The numbers of such a column are level numbers. The one after the last stands for a label that
    was not seen, which gets the mean.
    """

    #: 0 for the mean, and 1 for all departures, since no label is rougher than another.
    groups: Ints

    @classmethod
    def for_levels(cls, n_levels: int) -> Contrasts:
        return cls(groups=np.minimum(np.arange(n_levels), 1))

    def values(self, numbers: Floats, size: int) -> Floats:
        values_by_level = contrasts(len(self.groups))
        return values_by_level[numbers.astype(np.intp), :size]

    def compiled(self, size: int, reach: tuple[float, float]) -> CompiledBasis:
        # One constant piece begins at each level number, including that of an unseen label.
        knots = np.arange(len(self.groups) + 2)
        return piecewise_basis(IDENTITY_SCALE, partial(self.values, size=size), knots, 0)

    def quadrature_rule(self) -> tuple[Floats, Floats]:
        n_levels = len(self.groups)
        return np.arange(n_levels, dtype=float), np.full(n_levels, 1 / n_levels)


def _uniform_rule(n_panels: int) -> tuple[Floats, Floats]:
    """Return Gauss nodes and weights on equal panels, for the uniform distribution on [-1, 1]."""
    edges = np.linspace(-1, 1, n_panels + 1)
    nodes, widths = panel_rule(edges[:-1], edges[1:])
    return nodes.ravel(), widths.ravel() / 2


def _cubics_and_b_splines(coordinates: Floats, size: int) -> Floats:
    """Return the first `size` splines before they are orthonormalised, as (n_coordinates, size).

    After the cubic polynomials comes a B-spline around each new knot as the pieces are halved. The
    knots are numbered from 1, and lie at 0; at -1/2 and 1/2; at -3/4, -1/4, 1/4 and 3/4; and so on.
    """
    cubics = legendre.legvander(coordinates, 3)[:, :size]

    knot_numbers = np.arange(1, size - _N_CUBICS + 1)
    piece_widths = 2.0 ** -np.floor(np.log2(knot_numbers))
    knots = (2 * knot_numbers + 1) * piece_widths - 3
    distances_in_pieces = (coordinates[:, None] - knots) / piece_widths
    b_spline = BSpline.basis_element(np.arange(-2.0, 3.0))  # It is zero beyond two pieces.
    return np.hstack([cubics, b_spline(np.clip(distances_in_pieces, -2, 2))])


@cache
def _spline_orthonormaliser() -> Floats:
    """Return the matrix that takes `_cubics_and_b_splines` to orthonormal functions.

    It is upper triangular, as in Gram-Schmidt, so its leading blocks serve for all smaller sizes.
    """
    coordinates, weights = _uniform_rule(2**_MAX_HALVINGS)
    splines = _cubics_and_b_splines(coordinates, _MAX_SPLINES)
    triangle = np.linalg.qr(splines * np.sqrt(weights)[:, None], mode="r")
    # With a positive diagonal the factor is unique, so stored coefficients mean the same anywhere.
    signs = np.sign(np.diag(triangle))
    return scipy.linalg.inv(triangle * signs[:, None])


def _orthonormal_splines(size: int, coordinates: Floats) -> Floats:
    return _cubics_and_b_splines(coordinates, size) @ _spline_orthonormaliser()[:size, :size]
