"""One column of a table, in a NumPy type that loses nothing of what the user gave.

A *cell* is the value that a column has in one row. A *time* is a date or a duration. Columns of
pandas, polars and Arrow are read through narwhals, a library that puts one interface over them all.
"""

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
from sktt._input.libraries import is_pandas_like, is_xarray, library_of

#: A time zone, as a name such as "Asia/Tokyo" or as a fixed offset from UTC. None is no zone.
Zone = str | dt.timedelta | None

# pandas' Timestamp and Timedelta, and Python's datetime, are subclasses of the first two.
_TIME_TYPES = (dt.date, dt.timedelta, np.datetime64, np.timedelta64)
_DURATION_TYPES = (dt.timedelta, np.timedelta64)
_BOOLEAN_TYPES = {bool, np.bool_}


def is_missing(value: object) -> bool:
    """Return whether a cell is None, NaN, NaT, masked, or pandas' NA."""
    try:
        # NaN and NaT are the values that differ from themselves.
        return value is None or value is np.ma.masked or bool(value != value)
    except TypeError:  # pandas' NA refuses to be a truth value.
        return True
    except ValueError:  # So does an array, which is not missing.
        return False


def is_time(value: object) -> bool:
    """Return whether a cell is a date or a duration, of Python, NumPy or pandas."""
    return isinstance(value, _TIME_TYPES)


def is_number_type(cell_type: type) -> bool:
    """Return whether cells of this type are real numbers, which includes decimals and booleans."""
    if cell_type is np.timedelta64:  # NumPy derives it from its integers.
        return False
    return issubclass(cell_type, numbers.Real | Decimal | np.bool_)


def object_array(cells: Any) -> NDArray[Any]:
    """Return a 1-D array of objects, even if they are tuples, which `np.array` would unpack."""
    return np.fromiter(cells, object, len(cells))


def zone_of(moment: Any) -> Zone:
    """Return the name of a date's time zone or, failing that, its offset. None if it has none."""
    info = getattr(moment, "tzinfo", None)
    if info is None:
        return None
    # The standard library's zoneinfo calls the name "key", and pytz calls it "zone".
    for attribute in ("key", "zone"):
        name = getattr(info, attribute, None)
        if name:
            return name
    return moment.utcoffset()


@dataclass(frozen=True)
class Column:
    """The cells of one column, and what its original type said about them."""

    #: Of shape (n_rows,): booleans, integers, floats, dates (in UTC, if they have a zone) or
    #: durations. Anything else is held as objects, and so are integers or booleans with gaps.
    values: NDArray[Any]
    #: What a message calls the column, such as "column 'width'".
    label: str
    #: Whether its type declares that it holds categories, as pandas' ``category`` does.
    is_declared: bool = False
    #: The categories that its type lists, if any. Some may occur in no row.
    categories: list[Any] | None = None
    #: Whether its type declares the order of `categories` to be meaningful.
    is_ordered: bool = False
    #: The time zone of its dates.
    zone: Zone = None
    #: The class that its times had, so that answers can have it too: "numpy", "pandas", "python",
    #: or "day" for `datetime.date`.
    time_class: str = "numpy"

    @classmethod
    def read(cls, source: Any, label: str) -> Column:
        """Read a series of any library, an array, or any other iterable of cells."""
        source = _as_series(source)
        if is_pandas_like(source) and source.ndim == 1:
            # The usual types take a short cut, since narwhals costs more than predicting a row.
            dtype = source.dtype
            if isinstance(dtype, np.dtype) and dtype.kind in "iuf":
                return cls(source.to_numpy(), label)
            if dtype.name in ("str", "object"):
                return _column_from_cells(source.tolist(), label)
            source = source.rename("")  # narwhals does not accept every name that pandas does.

        if not isinstance(source, np.ndarray | list | tuple):
            series = nw.from_native(source, series_only=True, pass_through=True)
            if isinstance(series, nw.Series):
                return _column_from_series(series, label)
        if hasattr(source, "__array__"):
            return _column_from_array(as_array(source), label)
        return _column_from_cells(list(source), label)

    @property
    def is_time(self) -> bool:
        """Whether it holds dates or durations."""
        return self.values.dtype.kind in "mM"

    @property
    def looks_categorical(self) -> bool:
        """Whether it is declared categorical, holds booleans, or has objects other than numbers.

        A column of objects that are all missing counts too, but one of floats that are all NaN
        does not.
        """
        if self.is_declared or self.values.dtype.kind == "b":
            return True
        if self.values.dtype.kind != "O":
            return False
        cell_types = {type(cell) for cell in self.values if not is_missing(cell)}
        return cell_types <= _BOOLEAN_TYPES or not all(map(is_number_type, cell_types))

    def take(self, rows: Any) -> Column:
        """Return a column of the same type with only these rows."""
        return replace(self, values=self.values[rows])


def _as_series(source: Any) -> Any:
    """Return a column that has a type of its own as a series that narwhals can read.

    This unwraps a DataArray, and wraps pandas' indexes and extension arrays and Arrow's arrays.
    Anything else is returned as it is.
    """
    if is_xarray(source):
        # The index of a coordinate keeps what its bare array may lose, such as a time zone.
        is_coordinate = source.dims == (source.name,)
        index = source.indexes.get(source.name) if is_coordinate else None
        source = source.data if index is None else index

    if library_of(source) == "pandas" and getattr(source, "ndim", 0) == 1:
        if not is_pandas_like(source):
            source = import_module("pandas").Series(source)
        if "dictionary" not in source.dtype.name:
            return source
        # "dictionary" is Arrow's type for categories, which are read from the Arrow array itself.
        source = source.array.__arrow_array__()

    is_arrow_array = library_of(source) == "pyarrow" and hasattr(source, "type")
    if is_arrow_array and not hasattr(source, "chunks"):
        return import_module("pyarrow").chunked_array([source])
    return source


def _column_from_series(series: nw.Series[Any], label: str) -> Column:
    """Read a typed series: whole if NumPy has a type for it, and otherwise cell by cell."""
    dtype = series.dtype
    is_too_wide = dtype in (nw.Int128, nw.UInt128)
    has_numpy_numbers = (dtype.is_integer() or dtype.is_float()) and not is_too_wide
    if has_numpy_numbers and not series.is_null().any():
        return Column(series.to_numpy(), label)
    if dtype in (nw.Datetime, nw.Duration) and getattr(dtype, "time_zone", None) is None:
        time_class = "pandas" if series.implementation.is_pandas_like() else "python"
        return Column(series.to_numpy(), label, time_class=time_class)

    column = _column_from_cells(series.to_list(), label)
    if dtype == nw.Boolean:
        return replace(column, is_declared=True)
    if dtype in (nw.Categorical, nw.Enum):
        categories = _declared_categories(series)
        is_ordered = categories is not None and nw.is_ordered_categorical(series)
        return replace(column, is_declared=True, categories=categories, is_ordered=is_ordered)
    return column


def _declared_categories(series: nw.Series[Any]) -> list[Any] | None:
    """Return the categories that the type of a categorical series lists, in their order.

    The result is None for polars' Categorical, which has no list of its own.
    """
    dtype = series.dtype
    if isinstance(dtype, nw.Enum):
        return list(dtype.categories)
    native = series.to_native()
    if library_of(native) == "pyarrow":
        return native.combine_chunks().dictionary.to_pylist()
    if is_pandas_like(native):
        return list(native.dtype.categories)
    return None


def _column_from_array(values: NDArray[Any], label: str) -> Column:
    """Read a NumPy array, whose masked cells count as missing."""
    if values.ndim != 1:
        raise ValueError(
            f"X has an array of shape {values.shape} in {label}. Give one value per row."
        )
    if values.dtype.kind == "c":
        raise _complex_error(label)
    if np.ma.is_masked(values):
        cells = [None if cell is np.ma.masked else cell for cell in values]
        return _column_from_cells(cells, label)
    if values.dtype.kind in "biufmM":
        return Column(values, label)
    return _column_from_cells(values.tolist(), label)


def _column_from_cells(cells: list[Any], label: str) -> Column:
    """Read a list of Python objects, and infer the NumPy type from the classes of those present."""
    if set(map(type, cells)) <= {str}:  # The commonest case needs no search for missing cells.
        return Column(object_array(cells), label)

    present = [cell for cell in cells if not is_missing(cell)]
    cell_types = set(map(type, present))
    if cell_types and all(issubclass(cell_type, _TIME_TYPES) for cell_type in cell_types):
        return _column_from_times(cells, present, label)
    if any(issubclass(cell_type, complex | np.complexfloating) for cell_type in cell_types):
        raise _complex_error(label)

    has_gaps = len(present) < len(cells)
    if cell_types <= _BOOLEAN_TYPES:
        values = object_array(cells) if has_gaps else np.array(cells, bool)
    elif all(map(is_number_type, cell_types)):
        values = _number_array(cells, cell_types, has_gaps=has_gaps)
    else:
        values = object_array(cells)
    return Column(values, label)


def _number_array(cells: list[Any], cell_types: set[type], *, has_gaps: bool) -> NDArray[Any]:
    """Return numbers as int64 or float64, or as objects where neither would hold them.

    `cell_types` are the classes of the cells that are not missing.
    """
    are_integers = all(issubclass(cell_type, numbers.Integral) for cell_type in cell_types)
    if are_integers and has_gaps:
        # Only floats have NaN, and as floats long serial numbers would merge.
        return object_array(cells)
    filled = cells
    if has_gaps:
        filled = [np.nan if is_missing(cell) else cell for cell in cells]
    try:
        return np.array(filled, np.int64 if are_integers else float)
    except OverflowError:
        return object_array(cells)


def _column_from_times(cells: list[Any], present: list[Any], label: str) -> Column:
    """Read a list of dates or durations, of which those in `present` are not missing.

    The first of them decides the time zone and the class of the column.
    """
    kinds = {(isinstance(time, _DURATION_TYPES), zone_of(time) is None) for time in present}
    if len(kinds) > 1:
        raise ValueError(
            f"X mixes durations, dates with a time zone or dates without one in {label}. "
            "Convert them to one kind."
        )
    times = np.array([_as_numpy_time(time) for time in present])
    is_present = [not is_missing(cell) for cell in cells]
    values = np.full(len(cells), "NaT", times.dtype)
    values[is_present] = times
    return Column(values, label, zone=zone_of(present[0]), time_class=_time_class(present[0]))


def _as_numpy_time(time: Any) -> Any:
    """Return a duration as a timedelta64, and a date as a datetime64, in UTC if it has a zone."""
    if hasattr(time, "to_numpy"):  # pandas' own conversion keeps the nanoseconds.
        return time.to_numpy()
    if zone_of(time) is not None:
        return np.datetime64(time.astimezone(dt.UTC).replace(tzinfo=None))
    if isinstance(time, _DURATION_TYPES):
        return np.timedelta64(time)
    return np.datetime64(time)


def _time_class(time: Any) -> str:
    """Return the `Column.time_class` that stands for the class of this date or duration."""
    if isinstance(time, np.generic):
        return "numpy"
    if hasattr(time, "to_numpy"):
        return "pandas"
    if isinstance(time, dt.datetime | dt.timedelta):
        return "python"
    return "day"


def _complex_error(label: str) -> ValueError:
    return ValueError(f"Complex data not supported in {label}. Give each part a column.")
