"""Columns by name or position."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from sktt._input.parameters import is_integer
from sktt._utils.warnings import warn


def column_label(names: list[Any] | None, k: int) -> str:
    return f"column {k}" if names is None else f"column {names[k]!r}"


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


def key_by_position(given: Any, names: list[Any] | None, d: int, parameter: str) -> dict[int, Any]:
    """A dict by column, or None."""
    if given is not None and not hasattr(given, "items"):
        raise ValueError(f"{parameter} must be a dict by column, got {type(given).__name__}.")
    items = [] if given is None else list(given.items())
    found = {position_of(key, names, d, parameter): value for key, value in items}
    if len(found) < len(items):
        raise ValueError(f"{parameter} has a column twice, by name and by position. Keep one.")
    return found


def _are_text(names: Any) -> bool:
    return names is not None and all(isinstance(name, str) for name in names)


def record_columns(estimator: Any, names: list[Any] | None, d: int) -> None:
    """Set the attributes that scikit-learn would, for containers that it does not know too."""
    estimator.n_features_in_ = d
    vars(estimator).pop("feature_names_in_", None)
    if _are_text(names):
        estimator.feature_names_in_ = np.array(names, object)


def require_same_columns(estimator: Any, names: list[Any] | None, d: int) -> None:
    """In scikit-learn's wording, which its checks and its users' filters match."""
    model, known = type(estimator).__name__, getattr(estimator, "feature_names_in_", None)
    if known is None:
        if _are_text(names):
            warn(f"X has feature names, but {model} was fitted without feature names")
    elif names is None or not _are_text(names):
        warn(f"X does not have valid feature names, but {model} was fitted with feature names")
    elif names != list(known):
        differences = {
            "unseen at fit time": sorted(set(names) - set(known)),
            "seen at fit time, yet now missing": sorted(set(known) - set(names)),
        }
        report = "".join(
            f"Feature names {how}:\n" + "".join(f"- {name}\n" for name in found[:10])
            for how, found in differences.items()
            if found
        )
        raise ValueError(
            "The feature names should match those that were passed during fit.\n"
            + (report or "Feature names must be in the same order as they were in fit.\n")
        )
    if d != estimator.n_features_in_:
        raise ValueError(
            f"X has {d} features, but {model} is expecting {estimator.n_features_in_} features "
            "as input."
        )


note_columns = record_columns  # SHIM
by_position = key_by_position  # SHIM
