"""The one reader of tables: from any container to named columns, each in its own type.

`Table.read` works in two steps. `_take_apart` knows the containers, and splits one into its names
and its raw columns. `Column.read` then gives each raw column a NumPy type. Nothing is converted to
one common type, so that labels, integers and dates can stand side by side.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from sklearn.utils.validation import check_array

from sktt._input.column import Column
from sktt._input.containers import as_array
from sktt._input.lazy import in_memory
from sktt._input.libraries import is_pandas_like, is_xarray
from sktt._input.names import column_label, position_of

# The names of a table's columns, or None, and the columns in whatever container each came in.
_NamesAndColumns = tuple[list[Any] | None, list[Any]]


@dataclass(frozen=True)
class Table:
    """One or more columns of equal length. Its `len` is the number of rows."""

    columns: list[Column]
    #: A name for each column, of any hashable type. None if the container had no names.
    names: list[Any] | None

    @classmethod
    def read(
        cls, X: Any, *, allow_empty: bool = False, expected: Sequence[Any] | None = None
    ) -> Table:
        """Read a frame, an array, a dict of columns, or a list of rows or of dicts.

        `allow_empty` lets a table without rows pass. `expected` are the column names that a fitted
        model knows. A dict with just these keys is put in their order, since its own order means
        nothing. The columns of other containers are never reordered.
        """
        if isinstance(X, Table):
            return X
        names, raw_columns = _take_apart(in_memory(X)[0], expected)
        columns = [Column.read(raw, column_label(names, k)) for k, raw in enumerate(raw_columns)]

        # Without columns, one row is assumed, so that the error is about columns and not rows.
        n_rows = len(columns[0].values) if columns else 1
        for column in columns:
            if len(column.values) != n_rows:
                raise ValueError(
                    f"X has {n_rows} values in {columns[0].label} and {len(column.values)} in "
                    f"{column.label}. Give each a value per row."
                )
        if not columns and names is not None:
            raise ValueError("X has no columns. If it is from a CSV file, check read_csv's sep.")
        if not columns or n_rows == 0:
            _check_matrix(np.zeros((n_rows, len(columns)), int), allow_empty=allow_empty)
        return cls(columns, names)

    def __len__(self) -> int:
        return len(self.columns[0].values)

    def select(self, positions: Sequence[int]) -> Table:
        """Return a table of the columns at these positions."""
        columns = [self.columns[k] for k in positions]
        if self.names is None:
            return Table(columns, None)
        return Table(columns, [self.names[k] for k in positions])

    def require_distinct_names(self) -> None:
        if not self.names:
            return
        name, count = Counter(self.names).most_common(1)[0]
        if count > 1:
            raise ValueError(f"X has {count} columns named {name!r}. Give each its own name.")

    def categorical_mask(self, features: Any) -> list[bool]:
        """Return whether each column is categorical, by an estimator's ``categorical_features``.

        That is None for no column, "from_dtype" to go by what each column holds, a boolean mask,
        or a list of names or positions.
        """
        n_columns = len(self.columns)
        if features is None:
            return [False] * n_columns
        if isinstance(features, str) and features == "from_dtype":
            return [column.looks_categorical for column in self.columns]
        if isinstance(features, str) or not np.iterable(features):
            raise ValueError(
                "categorical_features must be 'from_dtype', None, a mask, or a list of column "
                f"names or positions, got {features!r}."
            )

        features = list(features)
        if features and all(isinstance(feature, bool | np.bool_) for feature in features):
            if len(features) != n_columns:
                raise ValueError(
                    f"categorical_features has {len(features)} flags for {n_columns} columns."
                )
            return [bool(flag) for flag in features]
        positions = {
            position_of(feature, self.names, n_columns, "categorical_features")
            for feature in features
        }
        return [k in positions for k in range(n_columns)]


def is_table(X: Any) -> bool:
    """Return whether each column of X has a type of its own, so that X must be read by column.

    This holds for frames, dicts of columns, lists of dicts and record arrays. It does not for
    ordinary arrays, lists of lists and single series.
    """
    if isinstance(X, Mapping | Table):
        return True
    dtype = getattr(X, "dtype", None)
    if getattr(dtype, "names", None):  # a record array
        return True
    if isinstance(X, Sequence):
        return len(X) > 0 and isinstance(X[0], Mapping)
    if is_pandas_like(X):
        return bool(X.ndim == 2)
    return isinstance(nw.from_native(X, pass_through=True), nw.DataFrame | nw.LazyFrame)


def is_uniform_array(X: Any) -> bool:
    """Return whether X is a NumPy array with one type for all columns, and no record array.

    Such an array can be converted whole, without being taken apart into columns.
    """
    return isinstance(X, np.ndarray) and X.dtype.names is None


def is_matrix_of_numbers(X: Any, n_columns: int) -> bool:
    """Return whether X needs no reading: a bare array with rows and so many numeric columns."""
    return (
        type(X) is np.ndarray
        and X.dtype.kind in "iuf"
        and X.shape[1:] == (n_columns,)
        and len(X) > 0
    )


def as_matrix(X: NDArray[Any], *, allow_empty: bool) -> NDArray[Any]:
    """Return X as a bare two-dimensional array of whatever it holds. Masked cells are an error."""
    if np.ma.is_masked(X) and X.ndim == 2:
        k = np.flatnonzero(np.ma.getmaskarray(X).any(axis=0))[0]
        raise ValueError(f"X has masked values in column {k}. Drop those rows or fill them in.")
    matrix = np.asarray(X)
    _check_matrix(matrix, allow_empty=allow_empty)
    return matrix


def _check_matrix(matrix: NDArray[Any], *, allow_empty: bool) -> None:
    """Raise if an array is not 2-D, is complex, has no columns or, unless allowed, has no rows."""
    if matrix.ndim != 2 or matrix.dtype.kind == "c" or not matrix.size:
        # scikit-learn's check is slow, but words these errors as its users know them.
        min_rows = 0 if allow_empty else 1
        check_array(matrix, dtype=None, ensure_all_finite=False, ensure_min_samples=min_rows)


def _is_cell(value: Any) -> bool:
    """Return whether this is a single value, and not a row or a column of them."""
    return isinstance(value, str | bytes) or not np.iterable(value)


def _take_apart(X: Any, expected: Sequence[Any] | None) -> _NamesAndColumns:
    """Split any container into names and raw columns. `Table.read` explains `expected`."""
    if isinstance(X, np.ndarray):
        return _take_array_apart(X)
    if scipy.sparse.issparse(X):
        raise TypeError(
            "Sparse input is not supported: X has one row per sample and one column per "
            "parameter. For the entries of a sparse matrix m = m.tocoo(), use "
            "X = np.column_stack([m.row, m.col]) and y = m.data."
        )
    if is_xarray(X):
        return _take_xarray_apart(X)
    if isinstance(X, Mapping):
        return _take_dict_apart(X, expected)
    if isinstance(X, Sequence) and len(X) and not _is_cell(X[0]):
        return _take_rows_apart(X, expected)
    if is_pandas_like(X) and X.ndim == 2:  # narwhals would refuse a name that occurs twice.
        return list(X.columns), [column for _, column in X.items()]

    # narwhals puts one interface over the frames of polars, Arrow and others.
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, nw.DataFrame):
        return frame.columns, [column.to_native() for column in frame.iter_columns()]

    # Any other container has to convert itself to an array.
    names, columns = _take_array_apart(as_array(X))
    if not names:
        names = _names_of_unknown_table(X, len(columns))
    return names, columns


def _take_array_apart(X: NDArray[Any]) -> _NamesAndColumns:
    """Split a record array by its fields, and a matrix by its columns, which keep any mask."""
    if X.dtype.names is not None:
        return list(X.dtype.names), [X[name] for name in X.dtype.names]
    matrix = np.asarray(X)
    _check_matrix(matrix, allow_empty=True)
    if np.ma.is_masked(X):
        return None, list(X.T)
    return None, list(matrix.T)


def _take_xarray_apart(X: Any) -> _NamesAndColumns:
    """Split a Dataset by its variables, and a DataArray along its second dimension."""
    if hasattr(X, "data_vars"):
        if len(X.sizes) != 1:
            raise ValueError(f"X has the dimensions {list(X.sizes)}. Stack them into one of rows.")
        return list(X.data_vars), list(X.data_vars.values())
    _, columns = _take_array_apart(as_array(X))
    coordinates = X[X.dims[1]].values.tolist()
    if all(isinstance(coordinate, str) for coordinate in coordinates):
        return coordinates, columns
    return None, columns


def _take_dict_apart(X: Mapping[Any, Any], expected: Sequence[Any] | None) -> _NamesAndColumns:
    """Split a dict of columns. A dict of single values is a table with one row."""
    names = list(X)
    if expected is not None and set(names) == set(expected):
        names = list(expected)
    columns = [X[name] for name in names]
    if all(map(_is_cell, columns)):
        columns = [[cell] for cell in columns]

    for name, column in zip(names, columns):
        if _is_cell(column) or isinstance(column, Mapping | set):
            raise ValueError(
                f"X has {column!r} for column {name!r}. Give a list with a value per row."
            )
    indexes = [column.index for column in columns if is_pandas_like(column)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ValueError("The Series in X differ in their index. Align them: pandas.DataFrame(X).")

    # A model of unnamed columns answers with dicts that are keyed by position. Those keys are not
    # names, so that such an answer can be passed back to the model.
    if names == list(range(len(names))):
        return None, columns
    return names, columns


def _take_rows_apart(rows: Sequence[Any], expected: Sequence[Any] | None) -> _NamesAndColumns:
    """Split a list of rows, which are either all dicts or all sequences."""
    first = rows[0]
    if isinstance(first, Mapping):
        for number, row in enumerate(rows):
            if not isinstance(row, Mapping) or row.keys() != first.keys():
                raise ValueError(
                    f"Row {number} of X is {row!r}. Give every row the keys {list(first)}."
                )
        column_by_name = {}
        for name in first:
            column_by_name[name] = [row[name] for row in rows]
        return _take_dict_apart(column_by_name, expected)

    for number, row in enumerate(rows):
        if _is_cell(row) or len(row) != len(first):
            raise ValueError(f"Row {number} of X is {row!r}. Give every row {len(first)} values.")
    columns = list(zip(*rows))
    return None, columns


def _names_of_unknown_table(X: Any, n_columns: int) -> list[Any] | None:
    """Return the column names of a table from a library that narwhals does not know, or None.

    In some libraries the attribute ``columns`` holds the names, and in others the columns.
    """
    names = getattr(X, "column_names", getattr(X, "columns", None))
    if isinstance(names, Collection) and len(names) == n_columns and all(map(_is_cell, names)):
        return list(names)
    return None
