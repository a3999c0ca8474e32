"""Numeric columns: from reals, integers, dates and durations to floats, and back."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass
from importlib import import_module
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from sktt._input.column import Column, Zone, is_missing, is_number_type, objects
from sktt._utils.state import stored
from sktt._utils.typing import Floats, Ints

_SECOND = 10**9
# A day, an hour, a minute, a second and its thousandths, in nanoseconds.
_STEPS = [n * _SECOND for n in (86_400, 3600, 60, 1)] + [10**6, 10**3, 1]


def in_zone(moment: Any, zone: Zone) -> Any:
    if zone is None:
        return moment
    return moment.astimezone(ZoneInfo(zone) if isinstance(zone, str) else dt.timezone(zone))


def _seconds_and_nanoseconds(times: NDArray[Any]) -> tuple[Ints, Ints]:
    """In two parts, since no one unit holds both every year and every nanosecond."""
    times = np.where(np.isnat(times), np.zeros((), times.dtype), times)
    seconds = times.astype(f"{times.dtype.kind}8[s]")
    if np.datetime_data(times.dtype)[0] in "YM":
        times = seconds
    return seconds.astype(np.int64), (times - seconds).astype("m8[ns]").astype(np.int64)


@stored("quantity")
@dataclass(frozen=True)
class Quantity:
    """A time is counted from `origin` (seconds) in the coarsest `step` (ns) that fits all."""

    #: "real", "integer", "date" or "duration".
    kind: str = "real"
    origin: int = 0
    step: int = _SECOND
    zone: Zone = None
    style: str = "numpy"

    @classmethod
    def from_column(cls, column: Column) -> Quantity:
        values = column.values
        if not column.is_time:
            # Beyond 2**53 a float is no longer every integer.
            is_whole = values.dtype.kind in "biu" and np.abs(values.astype(float)).max() < 2**53
            return cls("integer" if is_whole else "real")
        seconds, rest = _seconds_and_nanoseconds(values[~np.isnat(values)])
        origin = int(seconds.min()) if values.dtype.kind == "M" and len(seconds) else 0
        step = next(
            step
            for step in _STEPS
            if not ((rest % step).any() or ((seconds - origin) % max(step // _SECOND, 1)).any())
        )
        kind = "date" if values.dtype.kind == "M" else "duration"
        return cls(kind, origin, step, column.zone, column.style)

    @property
    def is_whole(self) -> bool:
        return self.kind != "real"

    @property
    def is_time(self) -> bool:
        return self.kind in ("date", "duration")

    @property
    def steps_per_second(self) -> float:
        """How many of its numbers make a second, or 1 if it is no time."""
        return _SECOND / self.step

    def to_numbers(self, column: Column) -> Floats:
        """NaN where a value is missing."""
        values = column.values
        if self.is_time:
            return self._counted(column)
        if values.dtype.kind in "biuf":
            return values.astype(np.float64, copy=False)
        for row, cell in enumerate(values):
            if not (is_missing(cell) or is_number_type(type(cell))):
                raise ValueError(
                    f"X has values that are not numbers in {column.label}, which is numeric: "
                    f"{cell!r} in row {row}. Convert them, or list the column in "
                    "categorical_features."
                )
        return np.array([np.nan if is_missing(cell) else cell for cell in values], float)

    def _counted(self, column: Column) -> Floats:
        if not column.is_time and all(map(is_missing, column.values)):
            return np.full(len(column.values), np.nan)
        if column.values.dtype.kind != ("M" if self.kind == "date" else "m"):
            raise ValueError(
                f"X has values that are not {self.kind}s in {column.label}, as they were in fit, "
                f"such as {column.values[0]!r}. Convert them, for example with pandas.to_datetime "
                "or to_timedelta."
            )
        if (column.zone is None) != (self.zone is None):
            raise ValueError(
                f"The dates in {column.label} had {'no' if self.zone is None else 'a'} time zone "
                "in fit, and these differ in that. Localise them in the same way."
            )
        seconds, rest = _seconds_and_nanoseconds(column.values)
        counts = ((seconds - self.origin) * float(_SECOND) + rest) / self.step
        # Whole steps must stay whole, which they would not as nanoseconds in a float.
        if self.step >= _SECOND:
            counts = (seconds - self.origin + rest / _SECOND) / (self.step // _SECOND)
        return np.where(np.isnat(column.values), np.nan, counts)

    def encode(self, column: Column) -> Floats:
        numbers = self.to_numbers(column)
        if not np.isfinite(numbers).all():
            row = np.argmin(np.isfinite(numbers))
            found = "a missing value (NaN)" if np.isnan(numbers[row]) else "infinity"
            raise ValueError(
                f"X has {found} in the numeric {column.label}. Impute it, drop those rows (the "
                f"first is row {row}), or list the column in categorical_features."
            )
        return numbers

    def in_seconds(self, numbers: Floats) -> Floats:
        """Other numbers stay as they are."""
        return self.origin + numbers * (self.step / _SECOND)

    def _times(self, numbers: Floats) -> NDArray[Any]:
        counts, code = np.round(numbers), "M" if self.kind == "date" else "m"
        step = self.step if (counts == numbers).all() else min(self.step, 1000)
        if step != self.step:
            counts = np.round(numbers * (self.step / step))
        unit, size = (
            ("ns", 1) if step < 1000 else ("us", 1000) if step < _SECOND else ("s", _SECOND)
        )
        ticks = counts.astype(np.int64) * (step // size) + self.origin * (_SECOND // size)
        return ticks.astype(f"{code}8[{unit}]")

    def decode_scalars(self, numbers: Floats) -> list[Any]:
        if not self.is_time:
            return self.decode(numbers).tolist()
        times = self._times(numbers)
        if self.style == "numpy" or (self.style == "day" and (numbers % 1).any()):
            return list(times)
        if self.style == "pandas":
            pandas = import_module("pandas")
            moments = list(
                map(pandas.Timestamp if self.kind == "date" else pandas.Timedelta, times)
            )
        else:
            unit = "D" if self.style == "day" else "us"
            moments = times.astype(f"{times.dtype.kind}8[{unit}]").tolist()
        if self.zone is None:
            return moments
        return [in_zone(each.replace(tzinfo=dt.UTC), self.zone) for each in moments]

    def decode(self, numbers: Floats) -> NDArray[Any]:
        if self.is_time:
            return (
                self._times(numbers) if self.zone is None else objects(self.decode_scalars(numbers))
            )
        is_integer = (
            self.is_whole and not (numbers % 1).any() and np.abs(numbers).max(initial=0) < 2**53
        )
        return numbers.astype(np.int64 if is_integer else float)

    def original_times(self, column: Column) -> NDArray[Any]:
        """A column of times as objects of their own class."""
        numbers = self.to_numbers(column)
        cells = objects(self.decode_scalars(np.nan_to_num(numbers)))
        cells[np.isnan(numbers)] = None
        return cells


Quantity.of = Quantity.from_column  # SHIM
Quantity.scalars = Quantity.decode_scalars  # SHIM
Quantity.numbers = Quantity.to_numbers  # SHIM
Quantity.as_given = Quantity.original_times  # SHIM
Quantity.per_unit = Quantity.steps_per_second  # SHIM
