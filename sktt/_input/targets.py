"""Responses and weights. `first_row` is where a block of a larger input starts."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import column_or_1d

from sktt._input.column import is_missing, is_time
from sktt._input.containers import as_array
from sktt._input.table import Table, is_table
from sktt._utils.typing import Floats


def _as_floats(array: NDArray[Any], name: str, first_row: int) -> Floats:
    try:
        return array.astype(np.float64, copy=False)
    except (ValueError, TypeError, OverflowError):
        for at, value in enumerate(array.ravel().tolist()):
            row = first_row + at * len(array) // array.size
            try:
                float(value)
            except (ValueError, TypeError, OverflowError):
                raise ValueError(
                    f"{name} must hold numbers, but has {value!r} in row {row}. Convert it, for "
                    "example with read_csv's decimal and na_values, or drop that row."
                ) from None
        raise


def as_numbers(array: NDArray[Any], name: str, first_row: int = 0) -> Floats:
    """With NaN for what is missing."""
    if np.ma.is_masked(array):
        array = np.ma.filled(array.astype(float if array.dtype.kind in "biuf" else object), np.nan)
    if array.dtype.kind == "O":
        array = np.where(np.frompyfunc(is_missing, 1, 1)(array), np.nan, array)
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported in {name}. Fit the two parts separately.")
    if array.dtype.kind in "mM" or (array.dtype.kind == "O" and any(map(is_time, array.flat))):
        raise ValueError(
            f"{name} holds dates or durations. Convert them to numbers in a unit of your choice, "
            "for example by dividing by np.timedelta64(1, 's')."
        )
    return _as_floats(array, name, first_row)


def _finite_vector(values: ArrayLike, name: str, n_samples: int, first_row: int) -> Floats:
    if is_table(values):
        array = np.column_stack([column.values for column in Table.read(values).columns])
        array = array[:, 0] if array.shape[1] == 1 and not hasattr(values, "shape") else array
    else:
        array = as_array(values)
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has masked values. Drop those rows.")
    vector = as_numbers(array, name, first_row)
    if name == "y":
        vector = column_or_1d(vector, warn=True)
    if vector.shape != (n_samples,):
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {n_samples} rows and {name} has shape "
            f"{vector.shape}. Give one value per row."
        )
    for row in np.flatnonzero(~np.isfinite(vector)):
        what = "NaN" if np.isnan(vector[row]) else "infinity"
        raise ValueError(
            f"Input {name} contains {what}, first in row {first_row + row}. Drop those rows."
        )
    return vector


def check_targets(y: ArrayLike | None, n_samples: int, first_row: int = 0) -> Floats:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    return _finite_vector(y, "y", n_samples, first_row)


def check_weights(
    sample_weight: ArrayLike | None,
    n_samples: int,
    first_row: int = 0,
    *,
    allow_all_zero: bool = False,
) -> Floats | None:
    if sample_weight is None:
        return None
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(n_samples, sample_weight)
    weights = _finite_vector(sample_weight, "sample_weight", n_samples, first_row)
    if (weights < 0).any():
        row = first_row + np.argmax(weights < 0)
        raise ValueError(
            f"Negative values in sample_weight, first in row {row}. Use 0 to leave a sample out."
        )
    if not (allow_all_zero or weights.any()):
        raise ValueError("Every sample weight is zero. At least one must be positive.")
    return weights
