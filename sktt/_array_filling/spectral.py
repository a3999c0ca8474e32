"""A stationary Gaussian process, whose departures persist in time and are shared between sensors.

In each band of frequencies the sensors have a covariance of their own, as slow changes are shared
further than fast ones. It is learnt by stochastic EM (Guinness 2019): draw the holes given the
spectrum, and take the spectrum of the filled series. The precision matrix acts through Fourier
transforms, so conjugate gradients find the holes. The "sensors" of a field are its cosine waves.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy import ndimage

from sktt._array_filling.plain import straight_lines
from sktt._utils.typing import Flags, Floats

Series = NDArray[np.float32]
Waves = NDArray[np.complex64]

# Each band is wider than the last by this factor, and has at least so many frequencies.
_WIDENING, _NARROWEST = 1.5, 8
# A covariance is taken over this many frequencies per sensor. Beyond the second number of sensors,
# only the third number of its leading directions are.
_PER_SENSOR, _MOST_IN_FULL, _DIRECTIONS = 4, 100, 40
# Within a band, the power of all sensors together is smoothed over about this many numbers.
_SMOOTHING = 500
# The covariance to this power preconditions: 0 suits single holes, and 1 suits empty stretches.
_PRECONDITIONER = 0.4
_MEANS = 3
# Empty times that keep the end from wrapping round to the start, as a share of the series.
_PADDING = 0.05


def _bands(n: int) -> list[slice]:
    ends = [0]
    while (end := max(ends[-1] + _NARROWEST, int(ends[-1] * _WIDENING))) * _WIDENING**0.5 < n:
        ends.append(end)
    return [slice(*each) for each in pairwise([*ends, n])]


def _directions(waves: Waves) -> tuple[Waves, Floats, float]:
    """The covariance of the columns: leading directions, their variances, and that of the rest."""
    m, n = waves.shape
    if n <= _MOST_IN_FULL:
        sizes, vectors = np.linalg.eigh(waves.conj().T @ waves / m)
        sizes = np.maximum(sizes, 0)
        # Few frequencies spread the eigenvalues apart, which matters most for the smallest.
        return vectors, sizes + n / m * np.median(sizes[-m:]) + 1e-5, 1.0
    count = min(_DIRECTIONS, (m + 1) // 2)
    basis = np.random.default_rng(0).standard_normal((n, count)).astype(waves.dtype)
    for _ in range(3):
        basis = np.linalg.qr(((waves @ basis).conj().T @ waves).conj().T)[0]
    along = waves @ basis
    sizes, vectors = np.linalg.eigh(along.conj().T @ along / m)
    left = np.vdot(waves, waves).real / m - sizes.sum()
    rest = max(float(left) / (n - count) * m / max(m - count, 1), 1e-4)
    return basis @ vectors, np.maximum(sizes - rest * n / m, 0) + rest, rest


class Spectrum:
    """That of a `series` (n_times, *sensors), whose axes `smooth` are those of a field."""

    def __init__(self, series: Series, smooth: tuple[int, ...]) -> None:
        self.shape, self.smooth = series.shape, smooth
        waves = self._waves(series)
        powers, (n, n_sensors) = np.abs(waves) ** 2 + 1e-15, waves.shape
        self.bands, variances = _bands(n), np.empty_like(powers)
        for band in self.bands:
            variances[band] = powers[band].mean(axis=0)
        detail = np.mean(powers / variances, axis=1)
        variances *= ndimage.gaussian_filter1d(detail, max(0.5, _SMOOTHING / n_sensors))[:, None]
        self.deviations = np.sqrt(variances, out=variances)
        waves /= self.deviations
        self.directions: list[tuple[Waves, Waves, Series]] = []
        for band in self.bands:
            width = max(band.stop - band.start, min(_PER_SENSOR * min(n_sensors, _MOST_IN_FULL), n))
            first = np.clip((band.start + band.stop - width) // 2, 0, n - width)
            vectors, sizes, rest = _directions(waves[first : first + width])
            self.directions.append(
                (vectors, vectors.conj().T.copy(), (sizes / rest).astype(np.float32))
            )
            self.deviations[band] *= np.sqrt(rest)

    def _waves(self, series: Series) -> Waves:
        if self.smooth:
            series = scipy.fft.dctn(series, axes=self.smooth, norm="ortho")
        return scipy.fft.rfft(series.reshape(len(series), -1), axis=0, norm="ortho")

    def operator(self, before: float, power: float, after: float) -> Callable[[Series], Series]:
        """The correlation to a `power`, between two powers of the deviations."""
        first = self.deviations**before
        last = first if after == before else self.deviations**after

        def apply(series: Series) -> Series:
            waves = self._waves(series)
            waves *= first
            for band, (vectors, adjoint, sizes) in zip(self.bands, self.directions):
                waves[band] += (waves[band] @ vectors * (sizes**power - 1)) @ adjoint
            waves *= last
            series = scipy.fft.irfft(waves, len(series), axis=0, norm="ortho").reshape(self.shape)
            if self.smooth:
                return scipy.fft.idctn(series, axes=self.smooth, norm="ortho", overwrite_x=True)
            return series

        return apply

    def condition(
        self, series: Series, holes: Flags, n_steps: int, rng: np.random.Generator | None = None
    ) -> None:
        """Move the holes towards their mean given the rest; with `rng`, towards a draw."""
        precision, precondition = (self.operator(a, a, a) for a in (-1, _PRECONDITIONER))
        residual = -precision(series)
        if rng:
            residual += self.operator(0, -0.5, -1)(rng.standard_normal(self.shape, np.float32))
        direction, last = np.zeros_like(series), 1.0
        for _ in range(n_steps):
            residual *= holes
            hint = precondition(residual)
            if (size := float(np.vdot(residual, hint))) < 1e-12:
                break
            direction *= size / last
            direction += hint
            direction *= holes
            change, last = precision(direction), size
            length = size / float(np.vdot(direction, change))
            series += length * direction
            residual -= length * change


def _profile(series: Series, period: int) -> Series:
    """The mean at each place in a period, shrunk to the overall mean by what chance would give."""
    cycles = series.reshape(-1, period, *series.shape[1:])
    mean, profile = series.mean(axis=0), cycles.mean(axis=0)
    if period > 1 and len(cycles) > 1:
        departures = cycles - cycles.mean(axis=1, keepdims=True)
        chance = departures.var(axis=0, ddof=1).mean() / len(cycles)
        profile = mean + (profile - mean) * max(
            0, 1 - chance / (profile.var(axis=0).mean() + 1e-30)
        )
    return profile


def _first_fill(series: Floats, known: Flags, period: int) -> Floats:
    """Straight lines between the departures from the profile. Empty series follow the nearest."""
    cycles = series.reshape(-1, period, *series.shape[1:])
    seen = known.reshape(cycles.shape)
    means = series.sum(axis=0, where=known) / np.maximum(known.sum(axis=0), 1)
    profile = means + (cycles - means).sum(axis=0, where=seen) / (seen.sum(axis=0) + 1)
    lines = straight_lines((cycles - profile).reshape(series.shape), known, 0)
    filled = (lines.reshape(cycles.shape) + profile).reshape(series.shape)
    if (empty := ~known.any(axis=0)).any():
        nearest = ndimage.distance_transform_edt(empty, return_distances=False, return_indices=True)
        filled = filled[(slice(None), *nearest)]
    return filled


@dataclass
class SpectralProcess:
    """For series (n_times, *sensors). A second fill goes on from where the first has ended."""

    period: int
    smooth: tuple[int, ...]
    #: Of EM, and of conjugate gradients in each.
    n_rounds: int
    n_steps: int
    _draw: Series | None = None

    def filled(self, series: Floats, known: Flags, rng: np.random.Generator) -> Floats:
        n, cycles = len(series), (-1, self.period, *series.shape[1:])
        shape = scipy.fft.next_fast_len(int(n * (1 + _PADDING)) + 4, True), *series.shape[1:]
        holes, draw = np.ones(shape, bool), np.zeros(shape, np.float32)
        holes[:n], first = ~known, _first_fill(series, known, self.period)
        centre = first.mean(axis=0)  # single precision then suffices
        first = (first - centre).astype(np.float32)
        draw[:n] = first if self._draw is None else np.where(known, first, self._draw - centre)
        profile = np.zeros((self.period, *shape[1:]), np.float32)
        for _ in range(self.n_rounds if self._draw is None else self.n_rounds // 2):
            profile += (change := _profile(draw[:n], self.period))
            draw[:n].reshape(cycles)[:] -= change
            Spectrum(draw, self.smooth).condition(draw, holes, self.n_steps, rng)
        self._draw = (
            (draw[:n].reshape(cycles) + profile + centre).astype(np.float32).reshape(series.shape)
        )
        mean, total = np.zeros_like(draw), np.zeros_like(draw[:n])
        mean[:n] = (first.reshape(cycles) - profile).reshape(series.shape)
        # The spectrum of one draw is noisy, so the means under a few are averaged.
        for k in range(count := min(1 + self.n_rounds // 4, _MEANS)):
            spectrum = Spectrum(draw, self.smooth)
            spectrum.condition(mean, holes, self.n_steps * (1 if k else 2))
            total += mean[:n] / count
            if k + 1 < count:
                spectrum.condition(draw, holes, self.n_steps, rng)
        return (total.reshape(cycles) + (profile + centre)).reshape(series.shape)
