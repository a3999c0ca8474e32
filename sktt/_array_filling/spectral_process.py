"""A stationary Gaussian process, whose departures persist in time and are shared between sensors.

The array is read as series of shape (n_times, *sensor_shape). They are modelled as a *profile*,
which is the mean at each place in the period, plus departures that have a `Spectrum`.

Both are easy to estimate from series without holes, and the holes are easy to fill given both. So
they are learnt by stochastic EM: draw the holes given the spectrum, take the spectrum of the filled
series, and repeat. The holes are drawn and not set to their mean, which would be too smooth. As in
Guinness (2019), "Spectral density estimation for random fields via periodic embeddings", the series
are extended by further holes, since the Fourier transform takes them to be periodic.
"""

from __future__ import annotations

import numpy as np
import scipy.fft
from scipy import ndimage

from sktt._array_filling.baselines import interpolate_lines
from sktt._array_filling.modes import other_modes
from sktt._array_filling.spectrum import Spectrum
from sktt._array_filling.task import Candidate, FillTask, apply_power, undo_power
from sktt._utils.typing import Flags, Floats

# The rounds of EM that are needed,
_MAX_ROUNDS = 12
# and the steps of conjugate gradients that are needed in each.
_MAX_STEPS = 15
# The rounds times the steps times the entries that there is time for. A large array gets fewer
# rounds and fewer steps, in about the same proportion.
_BUDGET = 6e7
# Even the largest array gets this many steps. It then gets no round, and has the spectrum of its
# first guess.
_MIN_STEPS = 3
# What a train leaves over is nearly white, and needs at most this many rounds.
_MAX_ROUNDS_WITH_TREND = 3

# The spectrum of one draw is noisy. So the holes' mean is found under the spectra of up to this
# many draws, and the results are averaged.
_MAX_SPECTRA_AVERAGED = 3
# Each spectrum after the first needs this many rounds, which keeps its cost in proportion.
_ROUNDS_PER_EXTRA_SPECTRUM = 4

# The empty times that keep the end from wrapping round to the start: this fraction of the series,
_PADDING_FRACTION = 0.05
# and this many more, so that a short series has some too.
_MIN_PADDING = 4
# Keeps the variance of a flat profile above 0, to divide by it. It is within single precision.
_TINY = 1e-30


def spectral_candidates(task: FillTask, trend: Candidate | None = None) -> list[Candidate]:
    """Return a process for each way to read the array as series, of which there are at most two.

    With a `trend`, they model the departures from its predictions.
    """
    layout = task.layout
    candidates: list[Candidate] = []

    # As a network, in which all modes but that of the sensors are time, such as days and hours.
    # They need not be ordered. Over the rows of a table the spectrum comes out about flat, and what
    # is left is the covariance between the columns.
    is_field = True
    if layout.sensor_mode is not None:
        others = other_modes(task.values.ndim, layout.sensor_mode)
        # The smoothest mode runs fastest, and one pass through it is a period.
        time_modes = sorted(others, key=lambda mode: -layout.roughness[mode])
        period = layout.shape[time_modes[-1]] if len(time_modes) > 1 else layout.period
        candidates.append(SpectralCandidate(task, time_modes, period, trend))
        # With several ordered modes, each sensor may as well have a field of its own.
        is_field = len(set(others) & set(layout.ordered_modes)) > 1

    # As a field, in which only one mode is time.
    if is_field and layout.time_mode is not None:
        candidates.append(SpectralCandidate(task, [layout.time_mode], layout.period, trend))
    return candidates


class SpectralCandidate:
    """Fills an array by a `SpectralProcess`, for which it rearranges the array into series.

    Parameters
    ----------
    task : FillTask
        The array. The process models the task's power of its values.
    time_modes : list of int
        The modes that run on as one time, from the slowest to the fastest.
    period : int
        The number of times after which the series repeat, or 1.
    trend : Candidate or None
        If given, the process models the departures from it. The period is then left to the trend.
    """

    def __init__(
        self, task: FillTask, time_modes: list[int], period: int, trend: Candidate | None
    ) -> None:
        self._task = task
        self._trend = trend
        shape = task.values.shape
        layout = task.layout
        place_modes = other_modes(len(shape), *time_modes)
        self._mode_order = [*time_modes, *place_modes]
        # A single series counts as one sensor.
        sensor_shape = [shape[mode] for mode in place_modes] or [1]
        self._series_shape = (-1, *sensor_shape)

        field_axes = tuple(
            axis
            for axis, mode in enumerate(place_modes, start=1)
            if mode in layout.ordered_modes and mode != layout.sensor_mode
        )
        n_rounds, n_steps = _affordable_rounds_and_steps(task.values.size)
        if trend is not None:
            period = 1
            n_rounds = min(n_rounds, _MAX_ROUNDS_WITH_TREND)
        rng = np.random.default_rng(task.seed)
        self._process = SpectralProcess(period, field_axes, n_rounds, n_steps, rng)

    def predict_held_out(self) -> Floats:
        if self._trend is None:
            return self._predict(self._task.training)
        trend = apply_power(self._trend.predict_held_out(), self._task.power)
        return self._predict(self._task.training, trend)

    def predict_holes(self) -> Floats:
        if self._trend is None:
            return self._predict(self._task.known)
        trend = apply_power(self._trend.predict_holes(), self._task.power)
        return self._predict(self._task.known, trend)

    def _predict(self, known: Flags, trend: Floats | float = 0.0) -> Floats:
        """Predict the array from the `known` entries. The `trend` is that of the values' power."""
        task = self._task
        order = self._mode_order
        series = (task.values**task.power - trend).transpose(order).reshape(self._series_shape)
        known_in_series = known.transpose(order).reshape(self._series_shape)
        filled = self._process.fill(series, known_in_series)

        transposed_shape = [task.values.shape[mode] for mode in order]
        departures = filled.reshape(transposed_shape).transpose(np.argsort(order))
        return undo_power(trend + departures, task.power)


def _affordable_rounds_and_steps(n_entries: int) -> tuple[int, int]:
    """Return the rounds of EM, and the steps of conjugate gradients in each, within the budget."""
    affordable_steps = np.sqrt(_BUDGET / n_entries * _MAX_STEPS / _MAX_ROUNDS)
    n_steps = int(np.clip(affordable_steps, _MIN_STEPS, _MAX_STEPS))
    # The rounds fall in a straight line with the steps, to none just below the fewest steps.
    steps_without_rounds = _MIN_STEPS - 1
    n_rounds = (n_steps - steps_without_rounds) * _MAX_ROUNDS // (_MAX_STEPS - steps_without_rounds)
    return n_rounds, n_steps


class SpectralProcess:
    """Learns the profile and the spectrum of series with holes, and fills these.

    A second fill, of the same series with more entries known, goes on from where the first ended.
    With that start it gets only half as many rounds.

    Parameters
    ----------
    period : int
        The length of the profile. The number of times must be a multiple of it.
    field_axes : tuple of int
        The axes of the series along which they are a smooth field.
    n_rounds, n_steps : int
        The rounds of EM in a first fill, and the steps of conjugate gradients in each.
    rng : Generator
        The source of the draws.
    """

    def __init__(
        self,
        period: int,
        field_axes: tuple[int, ...],
        n_rounds: int,
        n_steps: int,
        rng: np.random.Generator,
    ) -> None:
        self._period = period
        self._field_axes = field_axes
        self._n_rounds = n_rounds
        self._n_steps = n_steps
        self._rng = rng
        #: The series with their holes as the last round of EM has drawn them.
        self._last_draw: Floats | None = None

    def fill(self, series: Floats, known: Flags) -> Floats:
        """Return `series`, of shape (n_times, *sensor_shape), with the mean where not `known`."""
        n_times = len(series)

        # 1. Make a first guess. Once each sensor is centred, single precision suffices.
        guess = _first_guess(series, known, self._period)
        centre = guess.mean(axis=0)
        guess = (guess - centre).astype(np.float32)

        # 2. Extend the series by holes, to a length that the Fourier transform is fast for.
        min_length = int(n_times * (1 + _PADDING_FRACTION)) + _MIN_PADDING
        padded_shape = (scipy.fft.next_fast_len(min_length, real=True), *series.shape[1:])
        holes = np.ones(padded_shape, bool)
        holes[:n_times] = ~known
        draw = np.zeros(padded_shape, np.float32)
        if self._last_draw is None:
            draw[:n_times] = guess
            n_rounds = self._n_rounds
        else:
            draw[:n_times] = np.where(known, guess, self._last_draw - centre)
            n_rounds = self._n_rounds // 2

        # 3. Learn the profile, and leave in `draw` a draw of the departures from it.
        profile = self._run_em(draw, holes, n_times, n_rounds)
        last_draw = _by_cycle(draw[:n_times], self._period) + profile + centre
        self._last_draw = last_draw.astype(np.float32).reshape(series.shape)

        # 4. Find the mean of the departures, starting from those of the first guess. The search
        # takes few steps, so a start from the draw would leave some of its noise in the mean.
        start = np.zeros_like(draw)
        start[:n_times] = (_by_cycle(guess, self._period) - profile).reshape(series.shape)
        departures = self._mean_departures(start, draw, holes, n_times)
        return (_by_cycle(departures, self._period) + (profile + centre)).reshape(series.shape)

    def _run_em(self, draw: Floats, holes: Flags, n_times: int, n_rounds: int) -> Floats:
        """Run stochastic EM, and return the profile, of shape (period, *sensor_shape).

        `draw` holds the padded series, of which the first `n_times` are real. In place, it has the
        profile taken off and its holes drawn anew. Without any round the profile is 0, and the
        cycle stays in the departures.
        """
        profile = np.zeros((self._period, *draw.shape[1:]), np.float32)
        cycles = _by_cycle(draw[:n_times], self._period)  # A view, through which `draw` changes.
        for _ in range(n_rounds):
            correction = _estimate_profile(draw[:n_times], self._period)
            profile += correction
            cycles -= correction
            spectrum = Spectrum(draw, self._field_axes)
            spectrum.move_towards_draw(draw, holes, self._n_steps, self._rng)
        return profile

    def _mean_departures(self, mean: Floats, draw: Floats, holes: Flags, n_times: int) -> Floats:
        """Return the mean of the first `n_times` departures, averaged over a few draws' spectra.

        `mean` is where the search for it starts, and `draw` is the first draw. Both are padded, and
        both are overwritten.
        """
        n_spectra = min(1 + self._n_rounds // _ROUNDS_PER_EXTRA_SPECTRUM, _MAX_SPECTRA_AVERAGED)
        average = np.zeros_like(draw[:n_times])
        for number in range(n_spectra):
            spectrum = Spectrum(draw, self._field_axes)
            # The first search has far to go, while the others go on from the one before.
            n_steps = 2 * self._n_steps if number == 0 else self._n_steps
            spectrum.move_towards_mean(mean, holes, n_steps)
            average += mean[:n_times] / n_spectra
            if number + 1 < n_spectra:
                spectrum.move_towards_draw(draw, holes, self._n_steps, self._rng)
        return average


def _by_cycle(series: Floats, period: int) -> Floats:
    """Reshape series to (n_cycles, period, *sensor_shape), against which a profile broadcasts."""
    return series.reshape(-1, period, *series.shape[1:])


def _estimate_profile(series: Floats, period: int) -> Floats:
    """Return the mean at each place in the period, of series without holes.

    It is shrunk towards each sensor's overall mean, by the fraction of its variance that chance
    alone would give it. So series that do not really repeat get a flat profile. That fraction is
    pooled over the sensors, and is the same for all.
    """
    cycles = _by_cycle(series, period)
    profile = cycles.mean(axis=0)
    if period == 1 or len(cycles) == 1:
        return profile
    # A shift of a whole cycle leaves the shape of the profile alone, so it must not count as noise.
    centred_cycles = cycles - cycles.mean(axis=1, keepdims=True)
    variance_by_chance = centred_cycles.var(axis=0, ddof=1).mean() / len(cycles)
    variance_of_profile = profile.var(axis=0).mean() + _TINY
    fraction_kept = max(0, 1 - variance_by_chance / variance_of_profile)
    overall_mean = series.mean(axis=0)
    return overall_mean + (profile - overall_mean) * fraction_kept


def _first_guess(series: Floats, known: Flags, period: int) -> Floats:
    """Fill the holes with a profile, plus straight lines between the departures from it.

    A series without a known entry is a copy of the nearest one that has some.
    """
    cycles = _by_cycle(series, period)
    known_by_cycle = known.reshape(cycles.shape)
    means = series.sum(axis=0, where=known) / np.maximum(known.sum(axis=0), 1)
    # The 1 shrinks the profile to the sensor's mean at places with few known entries or none.
    counts = known_by_cycle.sum(axis=0) + 1
    profile = means + (cycles - means).sum(axis=0, where=known_by_cycle) / counts

    departures = (cycles - profile).reshape(series.shape)
    even_spacing = np.linspace(0, 1, len(series))
    departures = interpolate_lines(departures, known, mode=0, spacing=even_spacing)
    guess = (departures.reshape(cycles.shape) + profile).reshape(series.shape)

    is_empty = ~known.any(axis=0)
    if is_empty.any():
        nearest = ndimage.distance_transform_edt(
            is_empty, return_distances=False, return_indices=True
        )
        guess = guess[(slice(None), *nearest)]
    return guess
