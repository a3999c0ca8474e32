"""Arrays with holes, from any container."""

from __future__ import annotations

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from sktt._input.column import Column, is_missing, is_time
from sktt._input.containers import as_array
from sktt._input.table import Table, is_table
from sktt._utils.typing import Flags, Floats


def _as_floats(cells: Any, where: str, mend: str) -> Floats:
    if cells.dtype.kind in "biuf":
        return cells.astype(float, copy=False)
    result = np.empty(cells.size)
    for at, cell in enumerate(cells.flat):
        try:
            if is_time(cell) or cells.dtype.kind != "O":
                raise TypeError
            result[at] = np.nan if is_missing(cell) else float(cell)
        except (TypeError, ValueError):
            found = str(cell) if is_time(cell) else cell
            raise ValueError(
                f"complete needs real numbers, but {where} has {found!r}. {mend}"
            ) from None
    return result.reshape(cells.shape)


def _column(column: Column) -> Floats:
    mend = "Convert it to numbers, drop it, or if it labels the rows make it the index (set_index)."
    return _as_floats(column.values, column.label, mend)


def read_array(array: Any) -> Floats:
    """Return a copy with NaN in the holes. Floats outside of a table keep their type."""
    if is_table(array):
        return np.column_stack(
            [_column(each) for each in Table.read(array, allow_empty=True).columns]
        )
    given = np.ma.asarray(as_array(array))
    if not given.ndim:
        raise ValueError(f"complete needs an array of real numbers, got {array!r}.")
    if given.dtype.kind == "f":
        return np.array(given.filled(np.nan))
    known = ~np.ma.getmaskarray(given)
    values = np.full(given.shape, np.nan)
    values[known] = _as_floats(
        np.asarray(given)[known], "the array", "Convert it, with NaN for the holes."
    )
    return values


def read_mask(mask: Any, array: Any, shape: tuple[int, ...]) -> Flags:
    """`keep_missing`, for an `array` of this `shape`."""
    if hasattr(mask, "broadcast_like") and hasattr(array, "dims"):
        if extra := set(mask.dims) - set(array.dims):
            raise ValueError(f"keep_missing has the dimensions {extra}, which the array lacks.")
        mask = mask.reindex_like(array, fill_value=False).broadcast_like(array)
        mask = mask.transpose(*array.dims)
    elif hasattr(mask, "iloc") and hasattr(array, "columns"):
        labels = {"index": array.columns} if mask.ndim == 1 else {"columns": array.columns}
        mask = mask.reindex(**labels) if set(mask.axes[-1]) == set(array.columns) else mask
    flags = np.asarray(mask)
    if flags.dtype.kind not in "biuf" or not np.isin(flags, (0, 1)).all():
        raise ValueError("keep_missing must be a mask of True and False, such as `depth > 0`.")
    try:
        return np.broadcast_to(flags.astype(bool), shape)
    except ValueError:
        raise ValueError(
            f"keep_missing has the shape {flags.shape}, which does not broadcast to the array's "
            f"{shape}. Give it a mode of size 1 for each that it does not vary along."
        ) from None


def _as_place(label: Any) -> Any:
    """A period or an interval lies at its middle."""
    if hasattr(label, "start_time"):
        return label.start_time + (label.end_time - label.start_time) / 2
    return getattr(label, "mid", label)


def _places(labels: Any) -> NDArray[Any]:
    """Labels as numbers if they are numbers or times, in any calendar."""
    try:
        values = Column.read(labels, "a coordinate").values
        if values.dtype.kind == "O" and len(values):
            values = Column.read(list(map(_as_place, values)), "a coordinate").values
    except (TypeError, ValueError, NotImplementedError):  # several levels, or several kinds
        return np.empty(0)
    if len(values) and all(hasattr(each, "calendar") for each in values.flat):
        return np.array([(each - values[0]).total_seconds() for each in values])
    if values.dtype.kind in "mM" and not np.isnat(values).any():
        return (values - values[0]).astype(np.int64)
    return values


def _spacing(labels: Any, n: int) -> Floats:
    values = _places(labels)
    if values.shape != (n,) or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        values = np.arange(n)
    if len(np.unique(values)) < n:  # repeats are names, not places
        values = np.arange(n)
    values = values.astype(float)
    return (values - values.min()) / (np.ptp(values) or 1.0)


def read_spacings(array: Any, shape: tuple[int, ...]) -> list[Floats]:
    """Each mode's levels in [0, 1]: by their coordinates if these are numbers or times."""
    if hasattr(array, "coords") and hasattr(array, "dims"):
        labels = [array[name] for name in array.dims]
    else:
        labels = array.axes if hasattr(array, "iloc") else [()] * len(shape)
    return list(map(_spacing, labels, shape))


def with_labels(array: Any, values: Floats) -> Any:
    """`values` in the container of `array`, if that has labels."""
    if hasattr(array, "coords") and hasattr(array, "dims"):
        return array.copy(data=values)
    if hasattr(array, "iloc"):
        last = {"columns": array.columns} if array.ndim == 2 else {"name": array.name}
        return type(array)(values, index=array.index, **last)
    frame = nw.from_native(array, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        return values
    return nw.from_dict(
        dict(zip(frame.columns, values.T)), backend=frame.implementation
    ).to_native()


spacings = read_spacings  # SHIM
