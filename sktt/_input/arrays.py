"""Read the arrays that `sktt.complete` fills, from any container, and give them back in it.

A *hole* is a missing entry. A *mode* is an axis, and a *level* is one position along it. The
containers of pandas and xarray give each level a *label*, such as a date.
"""

from __future__ import annotations

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from sktt._input.column import Column, is_missing, is_time
from sktt._input.containers import as_array
from sktt._input.libraries import is_pandas_like, is_xarray
from sktt._input.table import Table, is_table
from sktt._utils.typing import Flags, Floats

_ADVICE_FOR_COLUMN = (
    "Convert it to numbers, drop it, or if it labels the rows make it the index (set_index)."
)
_ADVICE_FOR_ARRAY = "Convert it, with NaN for the holes."


def read_array(array: Any) -> Floats:
    """Return a copy of the values as floats, with NaN for all that are missing or masked.

    An array of floats keeps its precision. Anything else, and any table, becomes float64.
    """
    if is_table(array):
        columns = Table.read(array, allow_empty=True).columns
        return np.column_stack(
            [_as_floats(column.values, column.label, _ADVICE_FOR_COLUMN) for column in columns]
        )
    masked = np.ma.asarray(as_array(array))
    if masked.ndim == 0:
        raise ValueError(f"complete needs an array of real numbers, got {array!r}.")
    if masked.dtype.kind == "f":
        return np.array(masked.filled(np.nan))
    is_unmasked = ~np.ma.getmaskarray(masked)
    values = np.full(masked.shape, np.nan)
    values[is_unmasked] = _as_floats(
        np.asarray(masked)[is_unmasked], "the array", _ADVICE_FOR_ARRAY
    )
    return values


def read_mask(mask: Any, array: Any, shape: tuple[int, ...]) -> Flags:
    """Return the parameter ``keep_missing``, the holes that are to stay, as flags of this shape.

    `array` is the user's container, and `shape` that of its values. The result is read-only.
    """
    flags = np.asarray(_align_mask(mask, array))
    if flags.dtype.kind not in "biuf" or not np.isin(flags, (0, 1)).all():
        raise ValueError("keep_missing must be a mask of True and False, such as `depth > 0`.")
    try:
        return np.broadcast_to(flags.astype(bool), shape)
    except ValueError:
        raise ValueError(
            f"keep_missing has the shape {flags.shape}, which does not broadcast to the array's "
            f"{shape}. Give it a mode of size 1 for each that it does not vary along."
        ) from None


def read_spacings(array: Any, shape: tuple[int, ...]) -> list[Floats]:
    """Return, for each mode k, where its levels lie in [0, 1], as an array of shape (shape[k],).

    The levels lie as their labels do, if those are distinct numbers or times, and otherwise evenly.
    `complete` takes these places as coordinates, for example in its priors of smoothness.
    """
    if is_xarray(array):
        labels_by_mode = [array[dimension] for dimension in array.dims]
    elif is_pandas_like(array):
        labels_by_mode = array.axes
    else:
        labels_by_mode = [()] * len(shape)
    return [_spacing(labels, size) for labels, size in zip(labels_by_mode, shape)]


def with_labels(array: Any, values: Floats) -> Any:
    """Return `values` in a container like `array`, with its labels. Without labels, as they are."""
    if is_xarray(array):
        return array.copy(data=values)
    if is_pandas_like(array):
        if array.ndim == 2:
            return type(array)(values, index=array.index, columns=array.columns)
        return type(array)(values, index=array.index, name=array.name)
    # narwhals puts one interface over the frames of polars, Arrow and others.
    frame = nw.from_native(array, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        return values
    column_by_name = dict(zip(frame.columns, values.T))
    return nw.from_dict(column_by_name, backend=frame.implementation).to_native()


def _as_floats(cells: NDArray[Any], subject: str, advice: str) -> Floats:
    """Return a vector as float64, with NaN for missing cells.

    A cell that is no number raises an error, which says that `subject` has it and ends in `advice`.
    """
    if cells.dtype.kind in "biuf":
        return cells.astype(float, copy=False)
    # Arrays of strings, complex numbers or times are refused even where `float` would convert them.
    # Text among objects, which is how a table holds it, does pass if it spells a number.
    holds_objects = cells.dtype.kind == "O"
    values = np.empty(len(cells))
    for position, cell in enumerate(cells):
        number = _cell_as_float(cell) if holds_objects else None
        if number is None:
            shown = str(cell) if is_time(cell) else cell
            raise ValueError(f"complete needs real numbers, but {subject} has {shown!r}. {advice}")
        values[position] = number
    return values


def _cell_as_float(cell: Any) -> float | None:
    """Return an object as a float, NaN if it is missing, or None if no float can hold it."""
    if is_time(cell):
        return None
    try:
        return np.nan if is_missing(cell) else float(cell)
    except (TypeError, ValueError, OverflowError):
        return None


def _align_mask(mask: Any, array: Any) -> Any:
    """Put a mask in the order of the array, if both are xarray objects or both pandas objects.

    With xarray, all dimensions are matched by name and label, and labels that the mask lacks count
    as False. With pandas, rows and columns are each matched by label, if both have the same labels
    in another order. Everything else is taken by position.
    """
    if hasattr(mask, "broadcast_like") and hasattr(array, "dims"):
        extra = set(mask.dims) - set(array.dims)
        if extra:
            raise ValueError(f"keep_missing has the dimensions {extra}, which the array lacks.")
        mask = mask.reindex_like(array, fill_value=False)
        return mask.broadcast_like(array).transpose(*array.dims)
    if is_pandas_like(mask) and is_pandas_like(array):
        # As in broadcasting, the axes are paired from the last one backwards.
        for axis in range(-min(mask.ndim, array.ndim), 0):
            mask_labels = mask.axes[axis]
            array_labels = array.axes[axis]
            if mask_labels.is_unique and set(mask_labels) == set(array_labels):
                mask = mask.take(mask_labels.get_indexer(array_labels), axis=mask.ndim + axis)
    return mask


def _spacing(labels: Any, size: int) -> Floats:
    """Return where the `size` levels of one mode lie in [0, 1], by their labels or else evenly."""
    coordinates = _labels_as_coordinates(labels)
    are_usable = (
        coordinates.shape == (size,)
        and coordinates.dtype.kind in "iuf"
        and np.isfinite(coordinates).all()
        and len(np.unique(coordinates)) == size  # Labels that repeat are names, and not places.
    )
    if not are_usable:
        coordinates = np.arange(size)
    coordinates = coordinates.astype(float)
    offsets = coordinates - coordinates.min()
    return offsets / offsets.max() if offsets.any() else offsets


def _labels_as_coordinates(labels: Any) -> NDArray[Any]:
    """Return labels as numbers in some unit, if they are numbers, intervals, periods or times.

    Other labels come back as an array that is not numeric, or as an empty one.
    """
    try:
        values = Column.read(labels, "a coordinate").values
        if values.dtype.kind == "O" and len(values):
            values = Column.read([_midpoint(label) for label in values], "a coordinate").values
    except (TypeError, ValueError, NotImplementedError):  # a MultiIndex, or mixed kinds of time
        return np.empty(0)
    # The dates of cftime, which climate models use, have calendars that NumPy does not know.
    if len(values) and all(hasattr(label, "calendar") for label in values.flat):
        return np.array([(date - values[0]).total_seconds() for date in values])
    if values.dtype.kind in "mM" and not np.isnat(values).any():
        return (values - values[0]).astype(np.int64)
    return values


def _midpoint(label: Any) -> Any:
    """Return the middle of a pandas Period or Interval, and any other label as it is."""
    if hasattr(label, "start_time"):
        return label.start_time + (label.end_time - label.start_time) / 2
    return getattr(label, "mid", label)
