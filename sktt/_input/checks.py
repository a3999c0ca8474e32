"""Indices, targets and weights as users bring them, turned into what the kernels take."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence, Set
from typing import Any, NoReturn

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import check_array, column_or_1d

from sktt._kernels.rows import narrow
from sktt._utils.memory import TooLargeError
from sktt._utils.typing import Floats, Ints

LARGEST_INDEX = 2**31 - 2
ENCODE = "Number the levels 0, 1, 2, ... first, for example with OrdinalEncoder."


def is_dask(X: object) -> bool:
    return hasattr(X, "__dask_graph__")


def column_names(X: Any) -> list[Any] | None:
    # The columns of an Arrow table are its data.
    names = getattr(X, "column_names" if hasattr(type(X), "column_names") else "columns", None)
    return None if names is None else list(names)


def column_label(X: Any, k: int) -> str:
    names = column_names(X)
    return f"column {k}" if names is None else f"column {names[k]!r}"


def is_missing(value: object) -> bool:
    """True for None, NaN, NaT and pandas' NA, which refuses to be a truth value."""
    try:
        return value is None or bool(value != value)
    except TypeError:
        return True
    except ValueError:  # an array
        return False


def as_table(X: Any, *, allow_empty: bool = False) -> NDArray[Any]:
    """Return X as a two-dimensional array of whatever it holds; masked entries are an error."""
    if scipy.sparse.issparse(X):
        raise TypeError(
            "Sparse input is not supported: X has one row per sample and one column per "
            "parameter. For the entries of a sparse matrix m = m.tocoo(), use "
            "X = np.column_stack([m.row, m.col]) and y = m.data."
        )
    if np.ma.is_masked(X) and np.ndim(X) == 2:
        k = np.flatnonzero(np.ma.getmaskarray(X).any(axis=0))[0]
        raise ValueError(f"X has masked values in column {k}. Drop those rows or fill them in.")
    table = np.asarray(X)
    if table.dtype.kind in "US" and not hasattr(X, "dtype"):
        table = np.asarray(X, dtype=object)  # one string in a list must not turn all into strings
    if table.ndim != 2 or table.dtype.kind == "c" or not table.size:
        # scikit-learn words these errors as its users know them.
        check_array(table, dtype=None, ensure_all_finite=False, ensure_min_samples=1 - allow_empty)
    return table


def _refuse_indices(X: Any, table: NDArray[Any]) -> NoReturn:
    for k, column in enumerate(table.T):
        if column.dtype.kind in "iuf":
            with np.errstate(invalid="ignore"):
                column = column[~((column >= 0) & (column < LARGEST_INDEX) & (column % 1 == 0))]
        for value in column:
            found = f"X has {value} in {column_label(X, k)}"
            if is_missing(value):
                raise ValueError(f"{found}: missing values (NaN) are not indices. Drop those rows.")
            if isinstance(value, str | bytes):
                raise ValueError(f"{found}, a string, where an integer index is needed. {ENCODE}")
            if isinstance(value, dict | list | set):
                raise TypeError(f"{found}: the argument must be a string or a real number.")
            if not issubclass(type(value), numbers.Real | np.bool_) or isinstance(
                value, np.timedelta64
            ):
                raise ValueError(f"{found}, where an integer index is needed. {ENCODE}")
            if value in (np.inf, -np.inf):
                raise ValueError(f"{found}: infinity is not an index. Drop those rows.")
            if value < 0:
                raise ValueError(f"Negative values in data are not indices: {found}. {ENCODE}")
            if value % 1:
                raise ValueError(
                    f"{found}, which is not a whole number. Bin it with "
                    "KBinsDiscretizer(encode='ordinal'), or use TTRegressor for real inputs."
                )
            if int(value) > LARGEST_INDEX:
                raise TooLargeError(f"{found}: a mode that large cannot fit in memory. {ENCODE}")
    raise ValueError(f"X does not hold integer indices. {ENCODE}")


def check_indices(X: Any, n_threads: int, *, allow_empty: bool = False) -> tuple[Ints, Ints]:
    """Return a private int32 copy of X, of shape (n_samples, d), and its column maxima."""
    source = table = as_table(X, allow_empty=allow_empty)
    if table.dtype.kind == "O":
        if not all(
            issubclass(kind, numbers.Real | np.bool_) for kind in set(map(type, table.flat))
        ):
            _refuse_indices(X, table)
    elif table.dtype.kind not in "biuf":
        _refuse_indices(X, table)
    if table.dtype not in (np.int32, np.int64):
        try:
            source = table.astype(np.float64, copy=False)
        except OverflowError:
            _refuse_indices(X, table)
    indices = np.empty(table.shape, np.int32)
    largest = narrow(np.require(source, requirements=["C", "A"]), indices, n_threads)
    if largest is None:
        _refuse_indices(X, table)
    return indices, largest


def check_within(X: Any, largest: Ints, shape: Sequence[int], mend: str) -> None:
    if len(largest) != len(shape):
        raise ValueError(
            f"X has {len(largest)} columns, but the shape has {len(shape)} modes. "
            "Give one column per mode."
        )
    for k in np.flatnonzero(largest >= np.asarray(shape)).tolist():
        raise ValueError(
            f"X has the index {largest[k]} in {column_label(X, k)}, outside the shape: that mode "
            f"has size {shape[k]} and indices start at 0. {mend}"
        )


def _finite_vector(values: ArrayLike, name: str, n_samples: int) -> Floats:
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked values. Drop those rows.")
    array = np.asarray(values)
    if array.dtype.kind == "O":
        array = np.where(np.frompyfunc(is_missing, 1, 1)(array), np.nan, array)
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported in {name}. Fit the two parts separately.")
    if array.dtype.kind in "mM":
        raise ValueError(
            f"{name} holds dates or durations. Convert them to numbers in a unit of your choice, "
            "for example by dividing by np.timedelta64(1, 's')."
        )
    if name == "y":
        array = column_or_1d(array, warn=True)
    try:
        vector = array.astype(np.float64, copy=False)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} must hold numbers ({error}). Convert it first.") from None
    if vector.shape != (n_samples,):
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {n_samples} rows and {name} has shape "
            f"{vector.shape}. Give one value per row."
        )
    for row in np.flatnonzero(~np.isfinite(vector)):
        what = "NaN" if np.isnan(vector[row]) else "infinity"
        raise ValueError(f"Input {name} contains {what}, first in row {row}. Drop those rows.")
    return vector


def check_targets(y: ArrayLike | None, n_samples: int) -> Floats:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    return _finite_vector(y, "y", n_samples)


def check_weights(
    sample_weight: ArrayLike | None, n_samples: int, *, allow_all_zero: bool = False
) -> Floats | None:
    if sample_weight is None:
        return None
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(n_samples, sample_weight)
    weights = _finite_vector(sample_weight, "sample_weight", n_samples)
    if (weights < 0).any():
        raise ValueError("Negative values in sample_weight. Use 0 to leave a sample out.")
    if not (allow_all_zero or weights.any()):
        raise ValueError("Every sample weight is zero. At least one must be positive.")
    return weights


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def check_number(
    name: str,
    value: Any,
    low: float,
    high: float = np.inf,
    *,
    integer: bool = False,
    also: tuple[str | None, ...] = (),
) -> Any:
    """Require ``low <= value < high``, or one of the values in `also`.

    Go on with the result: it is Python's int or float, where NumPy's narrow ones would overflow.
    """
    if (value is None or isinstance(value, str)) and value in also:
        return value
    is_number = is_integer(value) if integer else isinstance(value, numbers.Real)
    if is_number:
        value = int(value) if is_integer(value) else float(value)
    if not (is_number and low <= value < high):
        kind = "an integer" if integer else "a number"
        limits = f"of at least {low}" if high == np.inf else f"in [{low}, {high})"
        others = "".join(f" or {each!r}" for each in also)
        raise ValueError(f"{name} must be {kind} {limits}{others}, got {value!r}.")
    return value


def check_option(name: str, value: object, options: Sequence[str]) -> None:
    if not (isinstance(value, str) and value in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")


def check_n_threads(n_threads: object) -> None:
    if n_threads is not None and (not is_integer(n_threads) or n_threads == 0):
        raise ValueError(f"n_threads must be None or a non-zero integer, got {n_threads!r}.")


def check_sizes(name: str, sizes: Any) -> tuple[int, ...]:
    if isinstance(sizes, str | Set | Mapping) or not np.iterable(sizes):
        raise ValueError(f"{name} must be a sequence of positive integers, got {sizes!r}.")
    return tuple(check_number(f"Each entry of {name}", size, 1, integer=True) for size in sizes)


def check_ranks(rank: Any, d: int, name: str = "rank") -> tuple[int, ...]:
    """Return one rank for each of the d - 1 bonds."""
    if isinstance(rank, str) or not np.iterable(rank):
        return (check_number(name, rank, 1, integer=True),) * (d - 1)
    ranks = check_sizes(name, rank)
    if len(ranks) != d - 1:
        raise ValueError(
            f"{name} has {len(ranks)} entries, but {d} modes have {d - 1} bonds. "
            "Give one integer, or one per bond without the outer ranks of 1."
        )
    return ranks
