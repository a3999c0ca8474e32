"""The one reader of tables: from any container to named columns, each in its own type."""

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
from sktt._input.names import column_label, position_of

_Parts = tuple[list[Any] | None, list[Any]]


def is_plain_array(X: Any) -> bool:
    return isinstance(X, np.ndarray) and X.dtype.names is None


def is_matrix_of_numbers(X: Any, n_columns: int) -> bool:
    """True for what needs no reading: a bare array of so many numeric columns, and some rows."""
    return (
        type(X) is np.ndarray
        and X.dtype.kind in "iuf"
        and X.shape[1:] == (n_columns,)
        and len(X) > 0
    )


def _shaped(matrix: NDArray[Any], allow_empty: bool) -> NDArray[Any]:
    if matrix.ndim != 2 or matrix.dtype.kind == "c" or not matrix.size:
        # scikit-learn words these errors as its users know them.
        check_array(matrix, dtype=None, ensure_all_finite=False, ensure_min_samples=1 - allow_empty)
    return matrix


def as_matrix(X: NDArray[Any], *, allow_empty: bool) -> NDArray[Any]:
    """A two-dimensional array of whatever it holds; masked entries are an error."""
    if np.ma.is_masked(X) and X.ndim == 2:
        k = np.flatnonzero(np.ma.getmaskarray(X).any(axis=0))[0]
        raise ValueError(f"X has masked values in column {k}. Drop those rows or fill them in.")
    return _shaped(np.asarray(X), allow_empty)


def _is_cell(value: Any) -> bool:
    return isinstance(value, str | bytes) or not np.iterable(value)


def _of_mapping(X: Mapping[Any, Any], expected: Sequence[Any] | None) -> _Parts:
    names = list(expected) if expected is not None and set(X) == set(expected) else list(X)
    columns = [X[name] for name in names]
    if all(map(_is_cell, columns)):
        columns = [[cell] for cell in columns]
    for name, column in zip(names, columns):
        if _is_cell(column) or isinstance(column, Mapping | set):
            raise ValueError(
                f"X has {column!r} for column {name!r}. Give a list with a value per row."
            )
    indexes = [column.index for column in columns if hasattr(column, "iloc")]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ValueError("The Series in X differ in their index. Align them: pandas.DataFrame(X).")
    # The settings that a model of unnamed columns answers with are keyed by position.
    return None if names == list(range(len(names))) else names, columns


def _of_rows(X: Sequence[Any], expected: Sequence[Any] | None) -> _Parts:
    if isinstance(X[0], Mapping):
        for number, row in enumerate(X):
            if not isinstance(row, Mapping) or row.keys() != X[0].keys():
                raise ValueError(
                    f"Row {number} of X is {row!r}. Give every row the keys {list(X[0])}."
                )
        return _of_mapping({name: [row[name] for row in X] for name in X[0]}, expected)
    for number, row in enumerate(X):
        if _is_cell(row) or len(row) != len(X[0]):
            raise ValueError(f"Row {number} of X is {row!r}. Give every row {len(X[0])} values.")
    return None, list(zip(*X))


def _of_xarray(X: Any) -> _Parts:
    if hasattr(X, "data_vars"):
        if len(X.sizes) != 1:
            raise ValueError(f"X has the dimensions {list(X.sizes)}. Stack them into one of rows.")
        return list(X.data_vars), list(X.data_vars.values())
    columns = _take_apart(as_array(X), None)[1]
    names = X[X.dims[1]].values.tolist()
    return names if all(isinstance(name, str) for name in names) else None, columns


def _take_apart(X: Any, expected: Sequence[Any] | None) -> _Parts:
    if isinstance(X, np.ndarray):
        if X.dtype.names is not None:
            return list(X.dtype.names), [X[name] for name in X.dtype.names]
        matrix = _shaped(np.asarray(X), True)
        return None, list((X if np.ma.is_masked(X) else matrix).T)
    if scipy.sparse.issparse(X):
        raise TypeError(
            "Sparse input is not supported: X has one row per sample and one column per "
            "parameter. For the entries of a sparse matrix m = m.tocoo(), use "
            "X = np.column_stack([m.row, m.col]) and y = m.data."
        )
    if hasattr(X, "coords") and hasattr(X, "dims"):
        return _of_xarray(X)
    if isinstance(X, Mapping):
        return _of_mapping(X, expected)
    if isinstance(X, Sequence) and len(X) and not _is_cell(X[0]):
        return _of_rows(X, expected)
    if hasattr(X, "iloc") and X.ndim == 2:  # narwhals takes only distinct names
        return list(X.columns), [column for _, column in X.items()]
    frame = nw.from_native(X, pass_through=True)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    if isinstance(frame, nw.DataFrame):
        return frame.columns, [column.to_native() for column in frame.iter_columns()]
    own_names, columns = _take_apart(as_array(X), None)
    return own_names or _listed_names(X, len(columns)), columns


def _listed_names(X: Any, n_columns: int) -> list[Any] | None:
    """Of a table from a library that narwhals does not know."""
    names = getattr(X, "column_names", getattr(X, "columns", None))
    if not isinstance(names, Collection) or len(names) != n_columns:
        return None
    return list(names) if all(map(_is_cell, names)) else None


def is_table(X: Any) -> bool:
    """True for containers whose columns have types of their own."""
    if isinstance(X, Mapping | Table) or getattr(getattr(X, "dtype", None), "names", None):
        return True
    if isinstance(X, Sequence):
        return len(X) > 0 and isinstance(X[0], Mapping)
    if hasattr(X, "iloc"):
        return bool(X.ndim == 2)
    return isinstance(nw.from_native(X, pass_through=True), nw.DataFrame | nw.LazyFrame)


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    names: list[Any] | None

    @classmethod
    def read(
        cls, X: Any, *, allow_empty: bool = False, expected: Sequence[Any] | None = None
    ) -> Table:
        """`expected` are the names that the keys of dicts are put in the order of."""
        if isinstance(X, Table):
            return X
        names, parts = _take_apart(in_memory(X)[0], expected)
        columns = [Column.read(part, column_label(names, k)) for k, part in enumerate(parts)]
        n_rows = len(columns[0].values) if columns else 1
        for column in columns:
            if len(column.values) != n_rows:
                raise ValueError(
                    f"X has {n_rows} values in {columns[0].label} and {len(column.values)} in "
                    f"{column.label}. Give each a value per row."
                )
        if not columns and names is not None:
            raise ValueError("X has no columns. If it is from a CSV file, check read_csv's sep.")
        _shaped(np.broadcast_to(0, (n_rows, len(columns))), allow_empty)
        return cls(columns, names)

    def __len__(self) -> int:
        return len(self.columns[0].values)

    def select(self, positions: Sequence[int]) -> Table:
        """Some of the columns."""
        names = self.names and [self.names[k] for k in positions]
        return Table([self.columns[k] for k in positions], names)

    def require_distinct_names(self) -> None:
        for name, count in Counter(self.names).most_common(1):
            if count > 1:
                raise ValueError(f"X has {count} columns named {name!r}. Give each its own name.")

    def categorical_mask(self, features: Any) -> list[bool]:
        """Resolve a ``categorical_features`` parameter."""
        d = len(self.columns)
        if features is None:
            return [False] * d
        if isinstance(features, str) and features == "from_dtype":
            return [column.looks_categorical for column in self.columns]
        if isinstance(features, str) or not np.iterable(features):
            raise ValueError(
                "categorical_features must be 'from_dtype', None, a mask, or a list of column "
                f"names or positions, got {features!r}."
            )
        features = list(features)
        if features and all(isinstance(each, bool | np.bool_) for each in features):
            if len(features) != d:
                raise ValueError(f"categorical_features has {len(features)} flags for {d} columns.")
            return list(map(bool, features))
        chosen = {position_of(each, self.names, d, "categorical_features") for each in features}
        return [k in chosen for k in range(d)]


Table.only = Table.select  # SHIM
Table.categorical = Table.categorical_mask  # SHIM
