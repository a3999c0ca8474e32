"""What an array's modes are: which are ordered, which is time, and which holds the sensors.

All of this is found from the values and the spacings, and not from the names of the modes. An array
then has three shapes, which differ only in the time mode:

    original    (400, 8)      As the user has it. Times may be absent, or in any order.
    on the grid (480, 8)      Sorted on an even grid of whole periods, with NaN in the added rows.
    folded      (20, 24, 8)   With time as two modes: the cycle, and the place within the cycle.

The fill works on the grid. The trains, the additive model and the means over the periods see the
array folded, where a daily cycle has a low rank.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sktt._array_filling.modes import mode_roughness
from sktt._array_filling.sensors import find_sensor_mode
from sktt._array_filling.time_grid import find_period, find_time_slots
from sktt._utils.typing import Floats, Ints

# A mode is ordered if its `mode_roughness` is below this, which is halfway from a perfectly smooth
# mode to one whose order means nothing.
_MAX_ORDERED_ROUGHNESS = 0.5
# An ordered mode needs this many levels to be taken for time. Fewer make no series to speak of.
_MIN_TIMES = 16
# Time is folded only in an array with at most this many modes, not counting that of the sensors.
# A field over time has modes enough.
_MAX_MODES_TO_FOLD = 2


def _ordered_modes(roughness: list[float]) -> list[int]:
    return [mode for mode, value in enumerate(roughness) if value < _MAX_ORDERED_ROUGHNESS]


@dataclass(frozen=True)
class ArrayLayout:
    """The roles of an array's modes, and the map between its original shape and the grid."""

    original_shape: tuple[int, ...]
    original_spacings: list[Floats]
    #: The `mode_roughness` of each mode.
    roughness: list[float]
    #: The longest of the ordered modes, whatever it stands for, or None if none is long enough.
    time_mode: int | None
    #: The mode whose levels may each have a unit of their own, or None if all entries share one.
    sensor_mode: int | None
    #: The slot on the grid of each original time. It is None if there is no time or it fits no even
    #: grid, and then the array "on the grid" is the original one.
    time_slots: Ints | None
    #: The number of slots after which the series repeat, or 1 if they do not or there is no grid.
    period: int

    @classmethod
    def detect(cls, values: Floats, spacings: list[Floats]) -> ArrayLayout:
        """Find the layout of the user's array from its known entries."""
        shape = values.shape
        roughness = [mode_roughness(values, mode, spacings[mode]) for mode in range(values.ndim)]
        ordered_modes = _ordered_modes(roughness)
        long_modes = [mode for mode in ordered_modes if shape[mode] >= _MIN_TIMES]
        time_mode = max(long_modes, key=lambda mode: shape[mode], default=None)
        sensor_mode = find_sensor_mode(values, spacings, ordered_modes, time_mode)

        time_slots = None
        period = 1
        if time_mode is not None:
            time_slots = find_time_slots(spacings[time_mode])
            n_modes = values.ndim if sensor_mode is None else values.ndim - 1
            if time_slots is not None and n_modes <= _MAX_MODES_TO_FOLD:
                period = find_period(values, time_mode, time_slots)
        return cls(shape, spacings, roughness, time_mode, sensor_mode, time_slots, period)

    @property
    def ordered_modes(self) -> list[int]:
        """The modes along which neighbours resemble each other more than other levels do."""
        return _ordered_modes(self.roughness)

    @property
    def has_uneven_times(self) -> bool:
        """Whether there is a time mode, but no even grid for it."""
        return self.time_mode is not None and self.time_slots is None

    @cached_property
    def spacings(self) -> list[Floats]:
        """The spacing of each mode on the grid."""
        spacings = list(self.original_spacings)
        if self.time_mode is not None and self.time_slots is not None:
            n_cycles = int(self.time_slots.max()) // self.period + 1
            spacings[self.time_mode] = np.linspace(0, 1, n_cycles * self.period)
        return spacings

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array on the grid."""
        return tuple(len(spacing) for spacing in self.spacings)

    @cached_property
    def folded_spacings(self) -> list[Floats]:
        """The spacing of each mode of the folded array."""
        time_mode = self.time_mode
        if time_mode is None or self.period == 1:
            return self.spacings
        n_cycles = self.shape[time_mode] // self.period
        two_modes = [np.linspace(0, 1, n_cycles), np.linspace(0, 1, self.period)]
        return [*self.spacings[:time_mode], *two_modes, *self.spacings[time_mode + 1 :]]

    @property
    def folded_shape(self) -> tuple[int, ...]:
        """The shape to which the array on the grid is reshaped to fold it."""
        return tuple(len(spacing) for spacing in self.folded_spacings)

    def to_grid(self, original: NDArray[Any], padding: float) -> NDArray[Any]:
        """Put an array of the original shape on the grid, with `padding` at the times it lacks.

        If that changes nothing, the result is the same array and no copy.
        """
        index = self._index_of_original
        if index is None:
            return original
        on_grid = np.full_like(original, padding, shape=self.shape)
        on_grid[index] = original
        return on_grid

    def from_grid(self, on_grid: Floats) -> Floats:
        """Undo `to_grid`."""
        index = self._index_of_original
        if index is None:
            return on_grid
        return on_grid[index]

    @property
    def _index_of_original(self) -> tuple[slice | Ints, ...] | None:
        """The index that picks the original array out of the grid, or None if they are the same."""
        if self.time_mode is None or self.time_slots is None:
            return None
        if np.array_equal(self.time_slots, np.arange(self.shape[self.time_mode])):
            return None
        earlier_modes = [slice(None)] * self.time_mode
        return (*earlier_modes, self.time_slots)
