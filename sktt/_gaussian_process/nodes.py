"""The *nodes* of a column: a few places between which any function of that column is interpolated.

A function with the values v at the nodes is ``features(x) @ v`` at any other place x, where the
*features* of x are its interpolation weights. So a column's kernel is only ever computed between
its nodes (see `column_kernel`). There are three kinds:

- `SmoothNodes` are Chebyshev nodes, for the numeric columns of `TTRegressor`.
- `LevelNodes` are joined by a spline, for the numeric columns of `BayesianTTRegressor`.
- `LabelNodes` have one node per label, for categorical columns.

In this module, `numbers` are one column of the points, with the shape (n_points,).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Protocol

import numpy as np
from numpy.polynomial import chebyshev
from scipy.interpolate import CubicSpline

from sktt._input.interval import Interval
from sktt._kernels.basis import IDENTITY_SCALE, CompiledBasis, piecewise_basis, polynomial_basis
from sktt._utils.state import stored
from sktt._utils.typing import Floats

# How many of the shape parameters that `column_kernel` lists apply to a column. The last one lets
# each node depart from its neighbours, which suits levels and not a continuous variable.
_N_CONTINUOUS_SHAPE_PARAMETERS = 4
_N_DISCRETE_SHAPE_PARAMETERS = 5
# With fewer levels than this, their order and spacing say nothing, and the kernel has no shape.
_MIN_LEVELS_FOR_SHAPE = 3
# `SmoothNodes` spread out beyond this fraction of the samples' half range. A smaller value reaches
# far with fewer nodes, but leaves fewer of them for the outer samples.
_DENSE_FRACTION = 0.6


class Nodes(Protocol):
    """The nodes of one column, and the interpolation between them."""

    @property
    def positions(self) -> Floats | None:
        """The nodes' places on a line, of shape (n_nodes,), or None if they have no order."""

    @property
    def n_shape_parameters(self) -> int:
        """How many shape parameters the column's kernel has. With 0, nodes are independent."""

    def features(self, numbers: Floats) -> Floats:
        """Return the interpolation weights, of shape (n_points, n_nodes). Each row sums to 1."""

    def coordinates(self, numbers: Floats) -> Floats:
        """Return coordinates (n_points, n_coordinates), in which the radial kernel takes distances.

        An ordered column has one. Unordered labels have one each, so that all are equally far
        apart. The unit is free, since the radial process divides by their standard deviation.
        """

    def compiled(self) -> tuple[CompiledBasis, Floats]:
        """Return the features in the form that compiled code evaluates.

        This is a set of basis functions and a matrix of shape (n_functions, n_nodes). The values
        of the functions at ``compiled_arguments(numbers)``, times the matrix, are the features.
        """

    def compiled_arguments(self, numbers: Floats) -> Floats:
        """Return the arguments that the functions of `compiled` take in place of `numbers`."""


@cache
def _chebyshev_nodes(n_nodes: int) -> Floats:
    """Return the Chebyshev nodes of the first kind, which lie in (-1, 1), in rising order."""
    return -np.cos(np.pi * (np.arange(n_nodes) + 0.5) / n_nodes)


@cache
def _chebyshev_transform(n_nodes: int) -> Floats:
    """Return the matrix that takes values at the Chebyshev nodes to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(_chebyshev_nodes(n_nodes), n_nodes - 1))


@stored("smooth nodes")
@dataclass(frozen=True)
class SmoothNodes:
    """Chebyshev interpolation for a numeric column, with most nodes where the samples lie.

    A number is first normalised so that the samples fill [-1, 1], and then *compressed* by an
    inverse hyperbolic sine, which shortens the tails. The nodes are Chebyshev's in that variable.
    """

    #: The range of the samples. It also says whether the column is taken by its logarithm.
    span: Interval
    #: The wider range that the nodes cover. A number beyond it counts as the nearer end.
    reach: tuple[float, float]
    n_nodes: int

    n_shape_parameters = _N_CONTINUOUS_SHAPE_PARAMETERS

    @property
    def positions(self) -> Floats:
        """The nodes with the compression undone, so in proportion to the normalised numbers."""
        return np.sinh(self._compressed_reach.denormalise(_chebyshev_nodes(self.n_nodes)))

    def features(self, numbers: Floats) -> Floats:
        """Return the weights of polynomial interpolation, of shape (n_points, n_nodes)."""
        angles = np.arccos(self.compiled_arguments(numbers))
        chebyshev_values = np.cos(angles[:, None] * np.arange(self.n_nodes))
        return chebyshev_values @ _chebyshev_transform(self.n_nodes)

    def coordinates(self, numbers: Floats) -> Floats:
        """Return the numbers in half ranges of the samples, with the shape (n_points, 1)."""
        return self.span.normalise(np.clip(numbers, *self.reach))[:, None]

    def compiled(self) -> tuple[CompiledBasis, Floats]:
        """Return Chebyshev's polynomials, and the matrix from their values to the features."""
        # Compiled code evaluates the three-term recurrence of orthonormal polynomials. These are 1,
        # and then sqrt(2) times Chebyshev's, which the matrix has to undo.
        centres = np.zeros(self.n_nodes)
        scales = np.append(np.sqrt(0.5), np.full(self.n_nodes, 0.5))
        functions = polynomial_basis(IDENTITY_SCALE, centres, scales, self.n_nodes)
        norms = np.append(1, np.full(self.n_nodes - 1, np.sqrt(0.5)))
        return functions, norms[:, None] * _chebyshev_transform(self.n_nodes)

    def compiled_arguments(self, numbers: Floats) -> Floats:
        """Return the variable of the Chebyshev polynomials, which is -1 to 1 across the reach."""
        return np.clip(self._compressed_reach.normalise(self._compressed(numbers)), -1, 1)

    def _compressed(self, numbers: Floats) -> Floats:
        return np.arcsinh(self.span.normalise(numbers) / _DENSE_FRACTION)

    @cached_property
    def _compressed_reach(self) -> Interval:
        low, high = self._compressed(np.array(self.reach))
        return Interval(low, high)


@stored("label nodes")
@dataclass(frozen=True)
class LabelNodes:
    """A node for each level of a categorical column, and a last one for any label not seen.

    The numbers are those of the levels, with `n_levels` for an unseen label.
    """

    n_levels: int
    #: Whether neighbouring levels are expected to act alike, as "low", "medium" and "high" do.
    ordered: bool

    @property
    def n_shape_parameters(self) -> int:
        if self.ordered and self.n_levels >= _MIN_LEVELS_FOR_SHAPE:
            return _N_DISCRETE_SHAPE_PARAMETERS
        return 0

    @property
    def positions(self) -> Floats | None:
        """The levels' numbers, then n_levels / 2 for an unseen label, or None if unordered."""
        if self.n_shape_parameters == 0:
            return None
        return np.append(np.arange(self.n_levels), self.n_levels / 2)

    def features(self, numbers: Floats) -> Floats:
        """Return the one-hot encoding of the levels, of shape (n_points, n_levels + 1)."""
        levels = np.clip(numbers, 0, self.n_levels)
        return (levels[:, None] == np.arange(self.n_levels + 1)).astype(float)

    def coordinates(self, numbers: Floats) -> Floats:
        """Return the positions of ordered levels, and otherwise the one-hot encoding."""
        one_hot = self.features(numbers)
        positions = self.positions
        if positions is None:
            return one_hot
        return one_hot @ positions[:, None]

    def compiled(self) -> tuple[CompiledBasis, Floats]:
        """Return the one-hot encoding as step functions, which need no further matrix."""
        identity = np.eye(self.n_levels + 1)
        knots = np.arange(self.n_levels + 2)
        # The function is asked for one row of values in each piece, so piece i gets row i.
        steps = piecewise_basis(IDENTITY_SCALE, lambda _: identity, knots, degree=0)
        return steps, identity

    def compiled_arguments(self, numbers: Floats) -> Floats:
        return numbers


#: The nodes of a column that has no effect: every number falls on the one node.
CONSTANT_NODES = LabelNodes(n_levels=0, ordered=False)


@stored("level nodes")
@dataclass(frozen=True)
class LevelNodes:
    """A node for each level of a numeric column, joined by a natural cubic spline.

    The numbers are fractional levels: 2.5 lies halfway between the positions of levels 2 and 3.
    """

    #: The place of each level on a line, rising, of shape (n_levels,).
    positions: Floats
    #: Whether a level may depart from its neighbours. It may if the levels are the very values
    #: in the table, and not if they are the centres of bins of a continuous column.
    is_rough: bool

    @property
    def n_shape_parameters(self) -> int:
        if len(self.positions) < _MIN_LEVELS_FOR_SHAPE:
            return 0
        return _N_DISCRETE_SHAPE_PARAMETERS if self.is_rough else _N_CONTINUOUS_SHAPE_PARAMETERS

    def features(self, numbers: Floats) -> Floats:
        """Return the spline's weights (n_points, n_levels). Beyond the ends it goes on straight."""
        n_levels = len(self.positions)
        if n_levels == 1:
            return np.ones((len(numbers), 1))
        level_below = np.clip(np.floor(numbers).astype(int), 0, n_levels - 2)
        step = np.diff(self.positions)[level_below]
        places = self.positions[level_below] + (numbers - level_below) * step
        inside = np.clip(places, self.positions[0], self.positions[-1])
        if (inside == places).all():
            return self._spline(inside)
        overshoot = places - inside
        return self._spline(inside) + overshoot[:, None] * self._spline(inside, nu=1)

    def coordinates(self, numbers: Floats) -> Floats:
        """Return the interpolated positions, of shape (n_points, 1)."""
        return self.features(numbers) @ self.positions[:, None]

    def compiled(self) -> tuple[CompiledBasis, Floats]:
        """Return the features as cubics between whole levels, which need no further matrix."""
        n_levels = len(self.positions)
        # The outer pieces hold the straight continuations.
        knots = [-n_levels, *range(n_levels), 2 * n_levels]
        return piecewise_basis(IDENTITY_SCALE, self.features, knots, degree=3), np.eye(n_levels)

    def compiled_arguments(self, numbers: Floats) -> Floats:
        return numbers

    @cached_property
    def _spline(self) -> CubicSpline:
        """The spline whose component i is 1 at node i and 0 at all other nodes."""
        return CubicSpline(self.positions, np.eye(len(self.positions)), bc_type="natural")
