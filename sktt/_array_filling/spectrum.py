"""The covariance of stationary series of several sensors, and filling holes under it.

The Fourier coefficients of a stationary, periodic series are independent from one frequency to the
next. So its whole covariance is one matrix between the sensors at each frequency f, which is
modelled as ``D(f) C(band of f) D(f)``:

- D is diagonal, and holds the standard deviation of each sensor's coefficient.
- C says how the sensors move together. Each band of frequencies has its own, as slow changes are
  shared further than fast ones. It is kept as eigenvectors V and eigenvalues e, and is the identity
  in all directions orthogonal to V. So any power is cheap: ``C**p = I + V diag(e**p - 1) V*``.

The "sensors" of a field are its cosine waves, which are far closer to independent than its places.

With Q the precision matrix, which is the inverse of the covariance, the mean of the holes given the
rest makes ``Q @ series`` vanish at the holes. Q acts through Fourier transforms, so conjugate
gradients can solve that. A draw solves the same system, with noise of covariance Q on its right.

Everything here is in single precision, for speed.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy import ndimage

from sktt._utils.linalg import LinearMap, conjugate_gradients
from sktt._utils.typing import Flags, Floats

#: Fourier coefficients over time, of shape (n_frequencies, n_sensors).
Coefficients = NDArray[np.complex64]

# Each band ends at this multiple of the frequency at which it begins. Wider bands would estimate
# their covariance from more frequencies, and follow its changes less closely.
_BAND_GROWTH = 1.5
# The lowest bands have this many frequencies, where that rule would give them fewer.
_MIN_BAND_WIDTH = 8
# A band's C is estimated from at least this many frequencies per sensor, if need be from beyond the
# band. With fewer its small eigenvalues would be mostly chance.
_FREQUENCIES_PER_SENSOR = 4
# C has all its eigenvectors for up to this many sensors. The time for that grows with their cube.
_MAX_SENSORS_IN_FULL = 100
# With more sensors, C keeps at most this many leading eigenvectors,
_MAX_EIGENVECTORS = 40
# which are found by this many rounds of subspace iteration.
_SUBSPACE_ITERATIONS = 3
# The power of all sensors together is smoothed over the frequencies by a Gaussian, whose standard
# deviation spans this many coefficients,
_COEFFICIENTS_PER_SMOOTHING = 500
# but at least this many frequencies.
_MIN_SMOOTHING_WIDTH = 0.5

# These floors keep the covariance invertible: on the power of a coefficient,
_POWER_FLOOR = 1e-15
# on the eigenvalues of a full C,
_EIGENVALUE_FLOOR = 1e-5
# and on the variance that the leading eigenvectors leave.
_REMAINDER_FLOOR = 1e-4

# The covariance to this power preconditions: 0 suits single holes, and 1 suits empty stretches.
_PRECONDITIONER_POWER = 0.4
# Conjugate gradients stop at this squared residual, where only round-off is left.
_MIN_SQUARED_RESIDUAL = 1e-12


class _BandCovariance(NamedTuple):
    """The matrix C of one band of frequencies."""

    frequencies: slice
    #: Orthonormal columns, of shape (n_sensors, n_eigenvectors).
    eigenvectors: Coefficients
    #: Their conjugate transpose, which is kept since every product needs it.
    adjoint: Coefficients
    eigenvalues: Floats


class Spectrum:
    """The covariance of a stationary process, as estimated from one series without holes.

    Parameters
    ----------
    series : float32 ndarray of shape (n_times, *sensor_shape)
        A series with a mean of about 0. Its end is taken to wrap round to its start.
    field_axes : tuple of int
        The axes of `series` along which it is a smooth field.
    """

    def __init__(self, series: Floats, field_axes: tuple[int, ...]) -> None:
        self._shape = series.shape
        self._field_axes = field_axes
        coefficients = self._to_coefficients(series)
        n_frequencies, n_sensors = coefficients.shape
        bands = _frequency_bands(n_frequencies)

        #: The diagonal of D at each frequency, of shape (n_frequencies, n_sensors).
        self._stds = _coefficient_stds(coefficients, bands)
        coefficients /= self._stds

        self._bands: list[_BandCovariance] = []
        for band in bands:
            window = _estimation_window(band, n_frequencies, n_sensors)
            eigenvectors, eigenvalues, remainder = _sensor_covariance(coefficients[window])
            # C is to be the identity orthogonal to V, so the variance there moves into D.
            self._stds[band] *= np.sqrt(remainder)
            eigenvalues = (eigenvalues / remainder).astype(np.float32)
            adjoint = eigenvectors.conj().T.copy()
            self._bands.append(_BandCovariance(band, eigenvectors, adjoint, eigenvalues))

    def move_towards_mean(self, series: Floats, holes: Flags, n_steps: int) -> None:
        """Move the holes of `series`, in place, towards their mean given its other entries.

        They start from their present values, and take at most `n_steps` of conjugate gradients.
        """
        self._solve_for_holes(series, holes, n_steps, noise=None)

    def move_towards_draw(
        self, series: Floats, holes: Flags, n_steps: int, rng: np.random.Generator
    ) -> None:
        """Do `move_towards_mean`, but towards a random draw of the holes given the rest."""
        root_of_precision = self._operator(first_std_power=0, band_power=-0.5, last_std_power=-1)
        noise = root_of_precision(rng.standard_normal(self._shape, np.float32))
        self._solve_for_holes(series, holes, n_steps, noise)

    def precision(self) -> LinearMap:
        """Return the function that multiplies a series by the inverse of the covariance."""
        return self._operator(first_std_power=-1, band_power=-1, last_std_power=-1)

    def _solve_for_holes(
        self, series: Floats, holes: Flags, n_steps: int, noise: Floats | None
    ) -> None:
        """Change the holes of `series` so that ``Q @ series`` nears `noise`, or 0, at the holes."""
        precision = self.precision()
        power = _PRECONDITIONER_POWER
        preconditioner = self._operator(power, power, power)

        residual = -precision(series)
        if noise is not None:
            residual += noise
        residual *= holes
        # Every vector of the iteration is 0 outside the holes, so the known entries never move.
        conjugate_gradients(
            _restricted_to(holes, precision),
            _restricted_to(holes, preconditioner),
            solution=series,
            residual=residual,
            max_steps=n_steps,
            min_squared_residual=_MIN_SQUARED_RESIDUAL,
        )

    def _operator(
        self, first_std_power: float, band_power: float, last_std_power: float
    ) -> LinearMap:
        """Return the function that multiplies a series by powers of D, of C, and of D again."""
        first_factors = self._stds**first_std_power
        last_factors = first_factors
        if last_std_power != first_std_power:
            last_factors = self._stds**last_std_power

        def multiply(series: Floats) -> Floats:
            coefficients = self._to_coefficients(series)
            coefficients *= first_factors
            for band in self._bands:
                projections = coefficients[band.frequencies] @ band.eigenvectors
                changes = projections * (band.eigenvalues**band_power - 1)
                coefficients[band.frequencies] += changes @ band.adjoint
            coefficients *= last_factors
            return self._to_series(coefficients)

        return multiply

    def _to_coefficients(self, series: Floats) -> Coefficients:
        """Transform a series to cosine waves along a field's axes, and to frequencies over time."""
        if self._field_axes:
            series = scipy.fft.dctn(series, axes=self._field_axes, norm="ortho")
        return scipy.fft.rfft(series.reshape(len(series), -1), axis=0, norm="ortho")

    def _to_series(self, coefficients: Coefficients) -> Floats:
        """Undo `_to_coefficients`."""
        n_times = self._shape[0]
        series = scipy.fft.irfft(coefficients, n_times, axis=0, norm="ortho").reshape(self._shape)
        if self._field_axes:
            return scipy.fft.idctn(series, axes=self._field_axes, norm="ortho", overwrite_x=True)
        return series


def _restricted_to(holes: Flags, multiply: LinearMap) -> LinearMap:
    """Return `multiply` with its results set to 0 outside the `holes`."""

    def restricted(series: Floats) -> Floats:
        product = multiply(series)
        product *= holes
        return product

    return restricted


def _frequency_bands(n_frequencies: int) -> list[slice]:
    """Divide the frequencies into bands that widen geometrically."""
    edges = [0]
    while True:
        edge = max(edges[-1] + _MIN_BAND_WIDTH, int(edges[-1] * _BAND_GROWTH))
        # Less than half a band, on a logarithmic scale, is joined to the band before it.
        if edge * _BAND_GROWTH**0.5 >= n_frequencies:
            break
        edges.append(edge)
    edges.append(n_frequencies)
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _coefficient_stds(coefficients: Coefficients, bands: list[slice]) -> Floats:
    """Estimate the standard deviation of each coefficient, by smoothing their squared sizes.

    The variance is a product of two factors. One is the sensor's mean power in the band. The other
    is the finer detail within the band, such as a peak, which takes all sensors together to see.
    """
    powers = np.abs(coefficients) ** 2 + _POWER_FLOOR
    variances = np.empty_like(powers)
    for band in bands:
        variances[band] = powers[band].mean(axis=0)

    n_sensors = coefficients.shape[1]
    detail = np.mean(powers / variances, axis=1)
    width = max(_MIN_SMOOTHING_WIDTH, _COEFFICIENTS_PER_SMOOTHING / n_sensors)
    variances *= ndimage.gaussian_filter1d(detail, width)[:, None]
    return np.sqrt(variances, out=variances)


def _estimation_window(band: slice, n_frequencies: int, n_sensors: int) -> slice:
    """Return the frequencies that a band's C is estimated from: its own, or more around them."""
    n_needed = _FREQUENCIES_PER_SENSOR * min(n_sensors, _MAX_SENSORS_IN_FULL)
    width = max(band.stop - band.start, min(n_needed, n_frequencies))
    centred_start = (band.start + band.stop - width) // 2
    start = np.clip(centred_start, 0, n_frequencies - width)
    return slice(start, start + width)


def _sensor_covariance(coefficients: Coefficients) -> tuple[Coefficients, Floats, float]:
    """Estimate the covariance between the columns of standardised coefficients.

    Returns
    -------
    eigenvectors : ndarray of shape (n_sensors, n_eigenvectors)
        All of them for few sensors, and otherwise the leading ones.
    eigenvalues : ndarray of shape (n_eigenvectors,)
        The variance along each.
    remainder : float
        The variance in any direction orthogonal to them, or 1 if there is no such direction.
    """
    n_frequencies, n_sensors = coefficients.shape
    if n_sensors > _MAX_SENSORS_IN_FULL:
        return _leading_sensor_covariance(coefficients)
    eigenvalues, eigenvectors = np.linalg.eigh(coefficients.conj().T @ coefficients / n_frequencies)
    eigenvalues = np.maximum(eigenvalues, 0)
    # Few frequencies spread the eigenvalues apart, which matters most for the smallest. So all are
    # raised by a part of the typical one, among those that the frequencies allow to be above 0.
    # The size of that part is a rule of thumb.
    ridge = n_sensors / n_frequencies * np.median(eigenvalues[-n_frequencies:])
    return eigenvectors, eigenvalues + ridge + _EIGENVALUE_FLOOR, 1.0


def _leading_sensor_covariance(coefficients: Coefficients) -> tuple[Coefficients, Floats, float]:
    """Do `_sensor_covariance` for many sensors, without forming the matrix between them."""
    n_frequencies, n_sensors = coefficients.shape
    n_kept = min(_MAX_EIGENVECTORS, (n_frequencies + 1) // 2)

    # 1. Find the leading subspace, by multiplying random vectors with the covariance.
    rng = np.random.default_rng(0)
    basis = rng.standard_normal((n_sensors, n_kept)).astype(coefficients.dtype)
    for _ in range(_SUBSPACE_ITERATIONS):
        projections = coefficients @ basis
        multiplied = (projections.conj().T @ coefficients).conj().T
        basis, _ = np.linalg.qr(multiplied)

    # 2. Diagonalise the covariance within it.
    projections = coefficients @ basis
    eigenvalues, rotation = np.linalg.eigh(projections.conj().T @ projections / n_frequencies)

    # 3. Share the rest of the variance among the other directions. The subspace was fitted to these
    # same frequencies, and has used up as many of them as it has dimensions.
    total_variance = np.vdot(coefficients, coefficients).real / n_frequencies
    unexplained = float(total_variance - eigenvalues.sum())
    n_spare_frequencies = max(n_frequencies - n_kept, 1)
    remainder = unexplained / (n_sensors - n_kept) * n_frequencies / n_spare_frequencies
    remainder = max(remainder, _REMAINDER_FLOOR)

    # 4. In a sample, each other direction adds about remainder / n_frequencies to a leading
    # eigenvalue, so take that off. Adding the remainder keeps every leading direction at least as
    # variable as the others.
    inflation = remainder * n_sensors / n_frequencies
    eigenvalues = np.maximum(eigenvalues - inflation, 0) + remainder
    return basis @ rotation, eigenvalues, remainder
