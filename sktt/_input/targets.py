"""Read a response with one output, and the sample weights, as vectors of finite floats.

Throughout, `name` is what an error calls the argument. `first_row` is for a block of a larger
input: it is the number of the block's first row, so that errors give the user's own row numbers.
"""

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

# What `float` raises for text, for other objects, and for an integer beyond the largest float.
_CONVERSION_ERRORS = (ValueError, TypeError, OverflowError)


def check_targets(y: ArrayLike | None, n_samples: int, first_row: int = 0) -> Floats:
    """Return y as finite floats of shape (n_samples,), which may be the user's own array."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    values = _read_unmasked_numbers(y, "y", first_row)
    values = column_or_1d(values, warn=True)  # It flattens a column, with scikit-learn's warning.
    _require_finite_vector(values, "y", n_samples, first_row)
    return values


def check_weights(
    sample_weight: ArrayLike | None,
    n_samples: int,
    first_row: int = 0,
    *,
    allow_all_zero: bool = False,
) -> Floats | None:
    """Return finite, non-negative weights of shape (n_samples,), or None if there are none.

    A single number is the weight of every sample. `allow_all_zero` is for a block of a larger
    input, whose other blocks may have the positive weights.
    """
    if sample_weight is None:
        return None
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(n_samples, sample_weight)
    weights = _read_unmasked_numbers(sample_weight, "sample_weight", first_row)
    _require_finite_vector(weights, "sample_weight", n_samples, first_row)
    if (weights < 0).any():
        row = first_row + np.argmax(weights < 0)
        raise ValueError(
            f"Negative values in sample_weight, first in row {row}. Use 0 to leave a sample out."
        )
    if not allow_all_zero:
        require_some_weight(weights)
    return weights


def require_some_weight(weights: Floats) -> None:
    """Raise if these non-negative weights, of samples or of whole blocks of them, are all zero."""
    if not weights.any():
        raise ValueError("Every sample weight is zero. At least one must be positive.")


def as_numbers(array: NDArray[Any], name: str, first_row: int = 0) -> Floats:
    """Return an array of any shape as float64, with NaN for what is missing or masked.

    Text that spells a number is converted. Complex numbers, dates and durations are refused,
    although NumPy would make floats of them.
    """
    if np.ma.is_masked(array):
        type_with_nan = float if array.dtype.kind in "biuf" else object
        array = np.ma.filled(array.astype(type_with_nan), np.nan)
    holds_objects = array.dtype.kind == "O"
    if holds_objects:
        are_missing = np.frompyfunc(is_missing, nin=1, nout=1)(array)
        array = np.where(are_missing, np.nan, array)

    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported in {name}. Fit the two parts separately.")
    if array.dtype.kind in "mM" or (holds_objects and any(map(is_time, array.flat))):
        raise ValueError(
            f"{name} holds dates or durations. Convert them to numbers in a unit of your choice, "
            "for example by dividing by np.timedelta64(1, 's')."
        )
    try:
        return array.astype(np.float64, copy=False)
    except _CONVERSION_ERRORS:
        _require_each_a_number(array, name, first_row)
        raise


def _require_each_a_number(array: NDArray[Any], name: str, first_row: int) -> None:
    """Raise an error that names the first cell that `float` refuses, and its row."""
    for flat_position, cell in enumerate(array.ravel().tolist()):
        cells_per_row = array.size // len(array)
        try:
            float(cell)
        except _CONVERSION_ERRORS:
            row = first_row + flat_position // cells_per_row
            raise ValueError(
                f"{name} must hold numbers, but has {cell!r} in row {row}. Convert it, for "
                "example with read_csv's decimal and na_values, or drop that row."
            ) from None


def _read_unmasked_numbers(container: ArrayLike, name: str, first_row: int) -> Floats:
    """Return any container as floats of its own shape. Masked values are an error."""
    if is_table(container):
        array = np.column_stack([column.values for column in Table.read(container).columns])
        # A frame with one column has the shape (n, 1), and keeps it. A dict of one column has no
        # shape that the user could have got wrong.
        if array.shape[1] == 1 and not hasattr(container, "shape"):
            array = array[:, 0]
    else:
        array = as_array(container)
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has masked values. Drop those rows.")
    return as_numbers(array, name, first_row)


def _require_finite_vector(values: Floats, name: str, n_samples: int, first_row: int) -> None:
    """Raise unless `values` has the shape (n_samples,), and neither NaN nor infinity."""
    if values.shape != (n_samples,):
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {n_samples} rows and {name} has shape "
            f"{values.shape}. Give one value per row."
        )
    bad_rows = np.flatnonzero(~np.isfinite(values))
    if len(bad_rows):
        row = bad_rows[0]
        fault = "NaN" if np.isnan(values[row]) else "infinity"
        raise ValueError(
            f"Input {name} contains {fault}, first in row {first_row + row}. Drop those rows."
        )
