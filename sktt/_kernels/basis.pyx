"""The basis functions of one column, and their derivatives, evaluated on a tile of points.

There are three kinds: orthogonal polynomials, sines and cosines, and piecewise polynomials. The
last kind covers splines, and with degree 0 also any function of a level. ``point_tiles.pxd``
describes the tiles.

The functions do not take a column's number directly, but an *argument* that is made from it by a
*scale*. That is the tuple (is_logarithmic, shift, half_width, lowest, highest). With x the number,
or its logarithm if `is_logarithmic`, the argument is

    clip((x / 2 - shift) / half_width, lowest, highest).

So `shift` and `half_width` are in units of x / 2, in which no difference of two doubles overflows.
To map an interval to [-1, 1], they are half its centre and a quarter of its length.
"""

from libc.math cimport M_PI, M_SQRT2, cos, fmod, log, sin
from libc.string cimport memset

from sktt._kernels.dispatch cimport SKTT_POINTS_PER_TILE as TILE, active_path
from sktt._kernels.point_tiles cimport tile_width

import numpy as np

#: The scale under which the argument is the number itself.
IDENTITY_SCALE = (False, 0.0, 0.5, -np.inf, np.inf)

# On a logarithmic scale, smaller numbers count as this one, so that every logarithm is finite.
cdef double SMALLEST_POSITIVE_DOUBLE = 5e-324


cdef class CompiledBasis:
    """Holds a `BasisData` struct, and the arrays that it points into, on behalf of Python code.

    Make one with `polynomial_basis`, `fourier_basis` or `piecewise_basis`, which fill in the fields
    of their own kind. The struct is described in ``basis.pxd``.
    """

    def __init__(self, BasisKind kind, int size, scale):
        is_logarithmic, shift, half_width, lowest, highest = scale
        self.basis.kind = kind
        self.basis.size = size
        self.basis.is_logarithmic = is_logarithmic
        self.basis.shift = shift
        self.basis.half_width = half_width
        self.basis.lowest = lowest
        self.basis.highest = highest
        self.arrays = []

    @property
    def size(self):
        """The number of functions."""
        return self.basis.size

    cdef const double *keep(self, numbers) except NULL:
        """Return the address of a flat copy of `numbers`, which lives as long as this object."""
        # With one more number, even an empty array has an address.
        array = np.append(numbers, 0.0)
        self.arrays.append(array)
        cdef const double[::1] view = array
        return &view[0]


def polynomial_basis(scale, centres, scales, int size):
    """Return the polynomials p[0], ..., p[size - 1] of a three-term recurrence in the argument t.

    It starts from ``p[0] = 1`` and ``p[-1] = 0``, and goes on by

        scales[m] p[m + 1] = (t - centres[m]) p[m] - scales[m - 1] p[m - 1].

    `scales` belongs to the recurrence, and is unrelated to the `scale` that gives t.
    """
    max_size = 1 + min(len(centres), len(scales))
    if not 1 <= size <= max_size:
        raise ValueError(f"The recurrence does not give {size} polynomials.")
    cdef CompiledBasis compiled = CompiledBasis(POLYNOMIAL, size, scale)
    compiled.basis.centres = compiled.keep(centres)
    compiled.basis.scales = compiled.keep(scales)
    return compiled


def fourier_basis(scale, int size):
    """Return the first `size` of the functions 1, sin(pi t), cos(pi t), sin(2 pi t), ...

    All but the first are multiplied by sqrt(2), which makes them orthonormal under the mean over
    their period, from -1 to 1 in the argument t.
    """
    return CompiledBasis(FOURIER, max(size, 1), scale)


def piecewise_basis(scale, function, knots, int degree):
    """Return functions that are polynomials of `degree` between each two of the ascending `knots`.

    `function` takes arguments of shape (n,) to the values of all functions, of shape (n, size). It
    is called once, and the polynomials are found by interpolation. A knot belongs to the piece on
    its right, and the first and the last piece go on beyond the knots.
    """
    knots = np.asarray(knots, float)
    n_pieces = len(knots) - 1
    n_powers = degree + 1

    # The nodes lie strictly within each piece, since the functions may jump at the knots.
    fractions = (np.arange(n_powers) + 0.5) / n_powers
    nodes = knots[:-1, None] + np.diff(knots)[:, None] * fractions
    values = np.asarray(function(nodes.ravel())).reshape(n_pieces, n_powers, -1)
    coefficients = np.linalg.inv(np.vander(fractions)) @ values

    size = values.shape[2]
    cdef CompiledBasis compiled = CompiledBasis(PIECEWISE, size, scale)
    compiled.basis.n_pieces = n_pieces
    compiled.basis.n_powers = n_powers
    compiled.basis.knots = compiled.keep(knots)
    compiled.basis.coefficients = compiled.keep(coefficients)
    return compiled


cdef void evaluate_basis(
    const BasisData *basis, const double *numbers, Py_ssize_t stride, int n_points, double *values,
    double *slopes,
) noexcept nogil:
    """Write a tile row of `values` for each function, at `n_points` numbers `stride` apart.

    Unless `slopes` is NULL, it gets the derivatives with respect to the numbers, in the same
    layout. Up to ``tile_width(n_points)``, each row is filled with copies of its last point.
    """
    # Each point's argument, and the derivative of that with respect to its number.
    cdef double[TILE] arguments
    cdef double[TILE] rates
    cdef int width = tile_width(n_points)
    _apply_scale(basis, numbers, stride, n_points, arguments, rates)

    if basis.kind == POLYNOMIAL:
        active_path().evaluate_polynomials(
            arguments, basis.centres, basis.scales, basis.size, width, values
        )
        if slopes != NULL:
            _polynomial_slopes(basis, arguments, rates, width, values, slopes)
        return

    cdef double *point_slopes = NULL
    cdef int i
    for i in range(width):
        if slopes != NULL:
            point_slopes = slopes + i
        if basis.kind == FOURIER:
            _evaluate_fourier(basis, arguments[i], rates[i], values + i, point_slopes)
        else:
            _evaluate_piecewise(basis, arguments[i], rates[i], values + i, point_slopes)


cdef inline void _apply_scale(
    const BasisData *basis, const double *numbers, Py_ssize_t stride, int n_points,
    double *arguments, double *rates,
) noexcept nogil:
    """Write each number's argument, and the derivative of the argument, to a tile row each."""
    cdef int width = tile_width(n_points)
    cdef double linear_rate = 0.5 / basis.half_width
    cdef double number
    cdef int i
    for i in range(width):
        number = numbers[min(i, n_points - 1) * stride]
        if basis.is_logarithmic:
            number = max(number, SMALLEST_POSITIVE_DOUBLE)
            arguments[i] = log(number)
            rates[i] = linear_rate / number
        else:
            arguments[i] = number
            rates[i] = linear_rate

    # This is a loop of its own so that the compiler can vectorise it.
    cdef double unclipped
    for i in range(width):
        unclipped = (arguments[i] / 2 - basis.shift) / basis.half_width
        arguments[i] = min(max(unclipped, basis.lowest), basis.highest)
        rates[i] = rates[i] if arguments[i] == unclipped else 0.0


cdef void _polynomial_slopes(
    const BasisData *basis, const double *arguments, const double *rates, int width,
    const double *values, double *slopes,
) noexcept nogil:
    """Write the polynomials' derivatives p', given their `values` p, for `width` points of a tile.

    With t' the `rates` of the `arguments` t, the derivative of the recurrence is

        scales[m] p'[m + 1] = t' p[m] + (t - centres[m]) p'[m] - scales[m - 1] p'[m - 1].
    """
    cdef double centre, inverse_scale, previous_scale
    cdef const double *value
    cdef const double *previous_slope
    cdef double *slope
    cdef int m, i
    memset(slopes, 0, width * sizeof(double))
    for m in range(basis.size - 1):
        centre = basis.centres[m]
        inverse_scale = 1 / basis.scales[m]
        value = values + m * TILE
        slope = slopes + m * TILE
        if m == 0:
            # There is no p'[-1]. Any finite row will do in its place, since it is multiplied by 0.
            previous_scale = 0.0
            previous_slope = slope
        else:
            previous_scale = basis.scales[m - 1]
            previous_slope = slope - TILE
        for i in range(width):
            slope[TILE + i] = inverse_scale * (
                rates[i] * value[i]
                + (arguments[i] - centre) * slope[i]
                - previous_scale * previous_slope[i]
            )


cdef void _evaluate_fourier(
    const BasisData *basis, double argument, double rate, double *values, double *slopes
) noexcept nogil:
    """Write function j at one point to ``values[j * TILE]``, and likewise `slopes` unless NULL.

    `rate` is the derivative of the argument with respect to the point's number.
    """
    # Taking off whole periods is exact, and keeps a large argument from losing its phase.
    cdef double within_period = fmod(argument, 2.0)
    cdef double frequency, amplitude, phase
    cdef int j
    for j in range(basis.size):
        frequency = M_PI * ((j + 1) // 2)
        amplitude = 1.0 if j == 0 else M_SQRT2
        phase = frequency * within_period
        if j % 2 == 1:
            phase -= M_PI / 2  # This turns the cosine into a sine.
        values[j * TILE] = amplitude * cos(phase)
        if slopes != NULL:
            slopes[j * TILE] = -rate * amplitude * frequency * sin(phase)


cdef void _evaluate_piecewise(
    const BasisData *basis, double argument, double rate, double *values, double *slopes
) noexcept nogil:
    """Write function j at one point to ``values[j * TILE]``, and likewise `slopes` unless NULL.

    `rate` is the derivative of the argument with respect to the point's number.
    """
    cdef Py_ssize_t piece = _find_piece(basis, argument)
    cdef double length = basis.knots[piece + 1] - basis.knots[piece]
    cdef double fraction = (argument - basis.knots[piece]) / length
    cdef const double *coefficients = basis.coefficients + piece * basis.n_powers * basis.size
    cdef double value, slope
    cdef int j, term
    for j in range(basis.size):
        # Horner's scheme gives the polynomial and its derivative with respect to `fraction`.
        value = coefficients[j]
        slope = 0.0
        for term in range(1, basis.n_powers):
            slope = slope * fraction + value
            value = value * fraction + coefficients[term * basis.size + j]
        values[j * TILE] = value
        if slopes != NULL:
            slopes[j * TILE] = slope * rate / length


cdef inline int _find_piece(const BasisData *basis, double argument) noexcept nogil:
    """Bisect for the last piece that begins at or before `argument`, or else the first."""
    cdef int low = 0
    cdef int high = basis.n_pieces
    cdef int middle
    while high - low > 1:
        middle = (low + high) // 2
        if argument < basis.knots[middle]:
            high = middle
        else:
            low = middle
    return low
