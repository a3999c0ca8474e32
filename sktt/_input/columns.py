"""Raw parameter tables: which columns are categorical, and what their levels are."""

from __future__ import annotations

import numbers
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sktt._input.checks import as_table, column_label, column_names, is_integer, is_missing
from sktt._utils.state import stored
from sktt._utils.typing import Floats, Ints

_DOUBLE_ROUND_OFF, _SINGLE_ROUND_OFF = 4e-15, 3e-7
_NOT_NUMBERS = str, bytes, list, tuple, range, np.ndarray


def _same_level(a: Floats, b: Floats, spread: float) -> NDArray[np.bool_]:
    """Equal but for round-off, in single precision too if either may have come from it."""
    size, gap = np.maximum(np.abs(a), np.abs(b)), np.abs(a / 2 - b / 2) * 2
    with np.errstate(over="ignore"):
        single = (a.astype(np.float32) == a) | (b.astype(np.float32) == b)
    # Large numbers such as time stamps may differ in their last digits on purpose.
    single &= gap < np.maximum(1e-3 * spread, 1e-4)
    close = gap <= size * np.where(single, _SINGLE_ROUND_OFF, _DOUBLE_ROUND_OFF)
    cancelled = ((a == 0) | (b == 0)) & (gap < 4e-16 * spread)
    return (a == b) | ((close | cancelled) & ((a % 1 != 0) | (b % 1 != 0) | (size > 2.0**53)))


def distinct_levels(values: Floats) -> Floats:
    """Sorted, with values that differ by round-off counted once."""
    levels = np.unique(values)
    if len(levels) < 2:
        return levels
    repeats = _same_level(levels[1:], levels[:-1], levels[-1] - levels[0])
    return levels[np.append(True, ~repeats)]


def nearest_level(levels: Floats, values: Floats) -> Ints:
    return np.searchsorted(levels[1:] / 2 + levels[:-1] / 2, values)


def match_levels(levels: Floats, values: Floats) -> Ints:
    """The number of each value's level, or -1."""
    if not len(levels):
        return np.full(len(values), -1)
    nearest = nearest_level(levels, values)
    return np.where(_same_level(levels[nearest], values, levels[-1] - levels[0]), nearest, -1)


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and value not in (np.inf, -np.inf)


def _is_fraction(value: object) -> bool:
    return isinstance(value, float | np.floating) and bool(np.isfinite(value)) and value % 1 != 0


def _distinct(values: NDArray[Any]) -> tuple[list[Any], Ints]:
    """The distinct labels, with None for all that are missing, and each value's place in them."""
    seen: dict[Any, int] = {}
    try:
        places = [seen.setdefault(None if is_missing(v) else v, len(seen)) for v in values.tolist()]
    except TypeError as error:
        raise TypeError(
            f"Each argument must be a string or a number, but X has an {error}."
        ) from None
    return list(seen), np.array(places, np.intp)


@stored("categorical")
class Categorical:
    """A column of labels. A missing value is the level None."""

    def __init__(self, values: NDArray[Any]) -> None:
        labels = _distinct(values)[0]
        known = [each for each in labels if each is not None]
        if any(map(_is_fraction, known)):
            reals = [each for each in known if _is_real(each)]
            others = set(known) - set(reals)
            known = [*distinct_levels(np.array(reals, float)).tolist(), *others]
        known.sort(key=lambda v: (0, v, "") if isinstance(v, numbers.Real) else (1, 0, repr(v)))
        self.levels = known + [None] * (None in labels)

    def encode(self, values: NDArray[Any]) -> Ints:
        """Level numbers; ``len(levels)`` for a label that was not seen."""
        labels, places = _distinct(values)
        number = {level: position for position, level in enumerate(self.levels)}
        codes = np.array([number.get(label, len(self.levels)) for label in labels], np.intp)
        unsure = [i for i, label in enumerate(labels) if label not in number and _is_real(label)]
        reals = [v for v in self.levels if _is_real(v)]
        if unsure and reals:
            matches = match_levels(
                np.array(reals, float), np.array([labels[i] for i in unsure], float)
            )
            codes[unsure] = np.array([*map(number.get, reals), len(self.levels)])[matches]
        return codes[places]


def as_numbers(values: NDArray[Any], label: str) -> Floats:
    if values.dtype.kind == "O":
        values = objects([np.nan if is_missing(v) else v for v in values])
    has_others = values.dtype.kind == "O" and any(isinstance(v, _NOT_NUMBERS) for v in values)
    if has_others or values.dtype.kind not in "biufO":
        raise ValueError(
            f"X has values that are not numbers in {label}, which is numeric. Convert them, or "
            "list the column in categorical_features."
        )
    reals = values.astype(np.float64)
    if not np.isfinite(reals).all():
        found = "a missing value (NaN)" if np.isnan(reals).any() else "infinity"
        raise ValueError(
            f"X has {found} in the numeric {label}. Impute it, drop those rows, or list the "
            "column in categorical_features."
        )
    return reals


def _looks_categorical(values: NDArray[Any]) -> bool:
    if values.dtype.kind != "O":
        return values.dtype.kind in "bUST"
    kinds = {type(each) for each in values if not is_missing(each)}
    return any(issubclass(kind, str | bytes) for kind in kinds) or kinds <= {bool, np.bool_}


@dataclass(frozen=True)
class Table:
    """The columns of X, each in its own type."""

    columns: list[NDArray[Any]]
    labels: list[str]
    names: list[Any] | None
    declared_categorical: list[bool]

    @classmethod
    def read(cls, X: Any) -> Table:
        if not hasattr(X, "iloc") or X.ndim != 2 or not X.size:
            if isinstance(X, list | tuple) and any(
                map(_looks_categorical, np.array(X, object, ndmin=2)[:1])
            ):
                X = np.array(X, object)
            if np.ma.is_masked(X):
                X = np.where(np.ma.getmaskarray(X), None, X.data.astype(object))
            columns = list(as_table(X).T)
            declared = [False] * len(columns)
        else:
            series = [X.iloc[:, k] for k in range(X.shape[1])]
            declared = [each.dtype.name in ("category", "boolean") for each in series]
            columns = [
                each.to_numpy(object if flag else None) for each, flag in zip(series, declared)
            ]
        labels = [column_label(X, k) for k in range(len(columns))]
        return cls(columns, labels, column_names(X), declared)

    def __len__(self) -> int:
        return len(self.columns[0])

    def numbers(self, k: int) -> Floats:
        return as_numbers(self.columns[k], self.labels[k])

    def as_points(self, categorical: Any) -> tuple[list[Categorical | None], Floats]:
        """The levels of the categorical columns, and all columns as numbers."""
        axes = [
            Categorical(each) if flag else None for each, flag in zip(self.columns, categorical)
        ]
        points = [each if a is None else a.encode(each) for a, each in zip(axes, self.columns)]
        return axes, np.column_stack(points).astype(float)

    def categorical(self, features: Any) -> list[bool]:
        """Resolve a ``categorical_features`` parameter."""
        d = len(self.columns)
        if features is None:
            return [False] * d
        if isinstance(features, str) and features == "from_dtype":
            return [
                a or _looks_categorical(b) for a, b in zip(self.declared_categorical, self.columns)
            ]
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


def _is_name(column: Any, names: list[Any] | None) -> bool:
    return isinstance(column, Hashable) and column in (names or ())


def position_of(column: Any, names: list[Any] | None, d: int, parameter: str) -> int:
    """A column given by name or by position."""
    if names and _is_name(column, names):
        return names.index(column)
    if is_integer(column) and 0 <= column < d:
        return int(column)
    known = f"one of {names} or " if names else ""
    raise ValueError(
        f"{parameter} has {column!r}; a column is {known}a position from 0 to {d - 1}."
    )


def positions_of(columns: Any, names: list[Any] | None, d: int, parameter: str) -> list[int]:
    """One column or several distinct ones."""
    is_one = isinstance(columns, str) or not np.iterable(columns) or _is_name(columns, names)
    listed = [columns] if is_one else list(columns)
    positions = [position_of(each, names, d, parameter) for each in listed]
    if not positions or len(set(positions)) < len(positions):
        raise ValueError(f"{parameter} must name at least one column and none twice: {columns!r}.")
    return positions


def by_position(given: Any, names: list[Any] | None, d: int, parameter: str) -> dict[int, Any]:
    """A dict by column, or None."""
    if given is not None and not hasattr(given, "items"):
        raise ValueError(f"{parameter} must be a dict by column, got {type(given).__name__}.")
    items = [] if given is None else list(given.items())
    found = {position_of(key, names, d, parameter): value for key, value in items}
    if len(found) < len(items):
        raise ValueError(f"{parameter} has a column twice, by name and by position. Keep one.")
    return found


def objects(values: Any) -> NDArray[Any]:
    """A flat array, even of tuples."""
    return np.fromiter(values, object, len(values))
