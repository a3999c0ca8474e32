"""One column of a table, in a NumPy type that loses nothing of what the user gave."""

from __future__ import annotations

import datetime as dt
import numbers
from dataclasses import dataclass, replace
from decimal import Decimal
from importlib import import_module
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from sktt._input.containers import as_array

Zone = str | dt.timedelta | None
_TIMES = dt.date, dt.timedelta, np.datetime64, np.timedelta64


def is_missing(value: object) -> bool:
    """True for None, NaN, NaT and pandas' NA, which refuses to be a truth value."""
    try:
        return value is None or value is np.ma.masked or bool(value != value)
    except TypeError:
        return True
    except ValueError:  # an array
        return False


def is_time(value: object) -> bool:
    return isinstance(value, _TIMES)


def is_number_type(kind: type) -> bool:
    return issubclass(kind, numbers.Real | Decimal | np.bool_) and kind is not np.timedelta64


def objects(values: Any) -> NDArray[Any]:
    """A flat array, even of tuples."""
    return np.fromiter(values, object, len(values))


def zone_of(moment: Any) -> Zone:
    """The name of a time zone or, failing that, its offset."""
    info = getattr(moment, "tzinfo", None)
    if info is None:
        return None
    return getattr(info, "key", None) or getattr(info, "zone", None) or moment.utcoffset()


def _numpy_time(value: Any) -> Any:
    if hasattr(value, "to_numpy"):
        return value.to_numpy()
    if zone_of(value) is not None:
        return np.datetime64(value.astimezone(dt.UTC).replace(tzinfo=None))
    return (np.timedelta64 if isinstance(value, dt.timedelta | np.timedelta64) else np.datetime64)(
        value
    )


def _style(time: Any) -> str:
    if isinstance(time, np.generic):
        return "numpy"
    if hasattr(time, "to_numpy"):
        return "pandas"
    return "python" if isinstance(time, dt.datetime | dt.timedelta) else "day"


def _library(given: Any) -> str:
    return type(given).__module__.split(".")[0]


def _as_series(given: Any) -> Any:
    """A column with a type of its own, as its library's series. Others stay as they are."""
    if hasattr(given, "coords") and hasattr(given, "dims"):
        index = given.indexes.get(given.name) if given.dims == (given.name,) else None
        given = given.data if index is None else index
    if _library(given) == "pandas" and getattr(given, "ndim", 0) == 1:
        given = given if hasattr(given, "iloc") else import_module("pandas").Series(given)
        if "dictionary" not in given.dtype.name:
            return given
        given = given.array.__arrow_array__()
    if _library(given) == "pyarrow" and hasattr(given, "type"):
        pyarrow = import_module("pyarrow")
        return given if hasattr(given, "chunks") else pyarrow.chunked_array([given])
    return given


def _categories(series: nw.Series[Any]) -> list[Any] | None:
    """polars' Categorical has none of its own."""
    native = series.to_native()
    if isinstance(dtype := series.dtype, nw.Enum):
        return list(dtype.categories)
    if _library(native) == "pyarrow":
        return native.combine_chunks().dictionary.to_pylist()
    return list(native.dtype.categories) if hasattr(native, "iloc") else None


@dataclass(frozen=True)
class Column:
    #: Booleans, integers, floats, dates (in UTC, if they have a zone), durations, or objects.
    values: NDArray[Any]
    #: What to call it in a message.
    label: str
    #: True if its type says that it holds categories. It may list them too, and in an order.
    is_declared: bool = False
    categories: list[Any] | None = None
    is_ordered: bool = False
    zone: Zone = None
    #: The class of its times: "numpy", "pandas", "python", or "day" for `datetime.date`.
    style: str = "numpy"

    @property
    def is_time(self) -> bool:
        return self.values.dtype.kind in "mM"

    @property
    def looks_categorical(self) -> bool:
        if self.is_declared or self.values.dtype.kind != "O":
            return self.is_declared or self.values.dtype.kind == "b"
        kinds = {type(cell) for cell in self.values if not is_missing(cell)}
        return kinds <= {bool, np.bool_} or not all(map(is_number_type, kinds))

    def take(self, rows: Any) -> Column:
        return replace(self, values=self.values[rows])

    @classmethod
    def read(cls, given: Any, label: str) -> Column:
        given = _as_series(given)
        dtype = given.dtype if hasattr(given, "iloc") and given.ndim == 1 else None
        if isinstance(dtype, np.dtype) and dtype.kind in "iuf":  # narwhals costs more than one row
            return cls(given.to_numpy(), label)
        if dtype is not None and dtype.name in ("str", "object"):
            return cls._of_cells(given.tolist(), label)
        if dtype is not None:
            given = given.rename("")  # narwhals takes only some names
        series = (
            None
            if isinstance(given, np.ndarray | list | tuple)
            else nw.from_native(given, series_only=True, pass_through=True)
        )
        if isinstance(series, nw.Series):
            return cls._of_series(series, label)
        if not hasattr(given, "__array__"):
            return cls._of_cells(list(given), label)
        values = as_array(given)
        if values.ndim != 1:
            raise ValueError(
                f"X has an array of shape {values.shape} in {label}. Give one value per row."
            )
        if values.dtype.kind == "c":
            raise ValueError(f"Complex data not supported in {label}. Give each part a column.")
        if np.ma.is_masked(values):
            return cls._of_cells([None if v is np.ma.masked else v for v in values], label)
        return (
            cls(values, label)
            if values.dtype.kind in "biufmM"
            else cls._of_cells(values.tolist(), label)
        )

    @classmethod
    def _of_series(cls, series: nw.Series[Any], label: str) -> Column:
        dtype, is_pandas = series.dtype, series.implementation.is_pandas_like()
        is_number = (dtype.is_integer() or dtype.is_float()) and dtype not in (
            nw.Int128,
            nw.UInt128,
        )
        if is_number and not series.is_null().any():
            return cls(series.to_numpy(), label)
        if dtype in (nw.Datetime, nw.Duration) and getattr(dtype, "time_zone", None) is None:
            return cls(series.to_numpy(), label, style="pandas" if is_pandas else "python")
        column = cls._of_cells(series.to_list(), label)
        if dtype not in (nw.Categorical, nw.Enum, nw.Boolean):
            return column
        if dtype == nw.Boolean:
            return replace(column, is_declared=True)
        categories = _categories(series)
        is_ordered = categories is not None and nw.is_ordered_categorical(series)
        return replace(column, is_declared=True, categories=categories, is_ordered=is_ordered)

    @classmethod
    def _of_cells(cls, cells: list[Any], label: str) -> Column:
        if set(map(type, cells)) <= {str}:
            return cls(objects(cells), label)
        present = [cell for cell in cells if not is_missing(cell)]
        kinds, is_full = set(map(type, present)), len(present) == len(cells)
        if kinds and all(issubclass(kind, _TIMES) for kind in kinds):
            return cls._of_times(cells, present, label)
        if any(issubclass(kind, complex | np.complexfloating) for kind in kinds):
            raise ValueError(f"Complex data not supported in {label}. Give each part a column.")
        if kinds <= {bool, np.bool_}:
            return cls(np.array(cells, bool) if is_full else objects(cells), label)
        if all(map(is_number_type, kinds)):
            is_whole = all(issubclass(kind, numbers.Integral) for kind in kinds)
            if is_whole and not is_full:  # as floats, long serial numbers would merge
                return cls(objects(cells), label)
            try:
                filled = cells if is_full else [np.nan if is_missing(v) else v for v in cells]
                return cls(np.array(filled, np.int64 if is_whole else float), label)
            except OverflowError:
                pass
        return cls(objects(cells), label)

    @classmethod
    def _of_times(cls, cells: list[Any], present: list[Any], label: str) -> Column:
        sorts = {
            (isinstance(v, dt.timedelta | np.timedelta64), zone_of(v) is None) for v in present
        }
        if len(sorts) > 1:
            raise ValueError(
                f"X mixes durations, dates with a time zone or dates without one in {label}. "
                "Convert them to one kind."
            )
        times = np.array([_numpy_time(each) for each in present])
        values = np.full(len(cells), "NaT", times.dtype)
        values[[not is_missing(cell) for cell in cells]] = times
        return cls(values, label, zone=zone_of(present[0]), style=_style(present[0]))
