"""Some functions of one column, as the kernels evaluate them on a tile of samples.

A number x, or its logarithm, first becomes the point ``(x / 2 - shift) / half_width``, which is
held between `lowest` and `highest`. A *scale* is the tuple (logarithmic, shift, half_width, lowest,
highest).
"""

cimport cython
from libc.math cimport M_PI, M_SQRT2, cos, fmod, log, sin
from libc.string cimport memset

from sktt._kernels.dispatch cimport SKTT_SERIES_TILE as TILE, active

import numpy as np

#: The scale that leaves numbers as they are.
AS_GIVEN = (False, 0.0, 0.5, -np.inf, np.inf)


@cython.final
cdef class Functions:
    def __init__(self, scale, Kind kind, int size, first, second):
        cdef const double[::1] view
        self.arrays = [np.append(each, 0.0) for each in (first, second)]
        self.basis.kind, self.basis.size = kind, size
        self.basis.logarithmic, self.basis.shift, self.basis.half_width = scale[:3]
        self.basis.lowest, self.basis.highest = scale[3:]
        view = self.arrays[0]
        self.basis.first = &view[0]
        view = self.arrays[1]
        self.basis.second = &view[0]

    @property
    def size(self):
        return self.basis.size


def polynomials(scale, centres, scales, int size):
    """Those of a three-term recurrence."""
    if not 1 <= size <= 1 + min(len(centres), len(scales)):
        raise ValueError(f"The recurrence does not give {size} polynomials.")
    return Functions(scale, POLYNOMIALS, size, centres, scales)


def waves(scale, int size):
    """1, and then the sine and cosine of each frequency, orthonormal on a period of [-1, 1]."""
    return Functions(scale, WAVES, max(size, 1), (), ())


def pieces(scale, function, knots, int degree):
    """`function` takes points to values (n_points, size), and is a polynomial between `knots`.

    The first and the last piece go on beyond them.
    """
    knots = np.asarray(knots, float)
    shares = (np.arange(degree + 1) + 0.5) / (degree + 1)
    points = knots[:-1, None] + np.diff(knots)[:, None] * shares
    values = np.asarray(function(points.ravel())).reshape(*points.shape, -1)
    coefficients = np.linalg.inv(np.vander(shares)) @ values
    cdef Functions result = Functions(scale, PIECES, values.shape[2], knots, coefficients)
    result.basis.n_pieces, result.basis.n_powers = points.shape
    return result


cdef void _polynomial_slopes(
    const Basis *basis, const double *points, const double *rates, int width, const double *values,
    double *out,
) noexcept nogil:
    cdef int m, i
    cdef double centre, inverse, back
    cdef const double *below
    memset(out, 0, width * sizeof(double))
    for m in range(basis.size - 1):
        centre, inverse = basis.first[m], 1 / basis.second[m]
        back = basis.second[m - 1] if m else 0.0
        below = out - TILE if m else out
        for i in range(width):
            out[TILE + i] = inverse * (
                rates[i] * values[i] + (points[i] - centre) * out[i] - back * below[i]
            )
        out, values = out + TILE, values + TILE


cdef void _wave(
    const Basis *basis, double point, double rate, double *out, double *slopes
) noexcept nogil:
    cdef int j
    cdef double frequency, phase, height
    for j in range(basis.size):
        frequency, height = M_PI * ((j + 1) // 2), M_SQRT2 if j else 1.0
        phase = frequency * fmod(point, 2.0) - M_PI / 2 * (j % 2)
        out[j * TILE] = height * cos(phase)
        if slopes:
            slopes[j * TILE] = -rate * height * frequency * sin(phase)


cdef void _piece(
    const Basis *basis, double point, double rate, double *out, double *slopes
) noexcept nogil:
    cdef int low = 0, high = basis.n_pieces, middle, j, power
    while high - low > 1:
        middle = (low + high) // 2
        if point < basis.first[middle]:
            high = middle
        else:
            low = middle
    cdef double length = basis.first[low + 1] - basis.first[low], value, slope
    cdef double share = (point - basis.first[low]) / length
    cdef const double *coefficients = basis.second + <Py_ssize_t>low * basis.n_powers * basis.size
    for j in range(basis.size):
        value, slope = coefficients[j], 0.0
        for power in range(1, basis.n_powers):
            slope = slope * share + value
            value = value * share + coefficients[power * basis.size + j]
        out[j * TILE] = value
        if slopes:
            slopes[j * TILE] = slope * rate / length


cdef void fill(
    const Basis *basis, const double *numbers, Py_ssize_t step, int count, double *out,
    double *slopes,
) noexcept nogil:
    """Write a row of the tile per function, and unless `slopes` is NULL one per derivative."""
    cdef double[TILE] points, rates
    cdef double number, point, rate = 0.5 / basis.half_width
    cdef int i, width = width_for(count)
    for i in range(width):
        point = number = numbers[min(i, count - 1) * step]
        rates[i] = rate
        if basis.logarithmic:
            number = max(number, 5e-324)
            point, rates[i] = log(number), rate / number
        points[i] = point
    for i in range(width):
        point = (points[i] / 2 - basis.shift) / basis.half_width
        points[i] = min(max(point, basis.lowest), basis.highest)
        rates[i] = rates[i] if points[i] == point else 0.0
    if basis.kind == POLYNOMIALS:
        active().recur(points, basis.first, basis.second, basis.size, width, out)
        if slopes:
            _polynomial_slopes(basis, points, rates, width, out, slopes)
        return
    for i in range(width):
        if basis.kind == WAVES:
            _wave(basis, points[i], rates[i], out + i, slopes + i if slopes else NULL)
        else:
            _piece(basis, points[i], rates[i], out + i, slopes + i if slopes else NULL)
