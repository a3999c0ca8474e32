"""Find columns by name or position, and keep scikit-learn's record of the columns seen in `fit`.

Throughout, `names` are the names of a table's columns, or None if it has none, and `parameter` is
the name of the user's argument, for error messages.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from sktt._input.parameters import is_integer
from sktt._utils.warnings import warn

# An error lists at most this many unexpected names, and as many missing ones, to stay readable.
_MAX_NAMES_SHOWN = 10


def column_label(names: list[Any] | None, k: int) -> str:
    """Return what a message calls column k: "column 'width'", or "column 3" if it has no name."""
    return f"column {k}" if names is None else f"column {names[k]!r}"


def position_of(column: Any, names: list[Any] | None, n_columns: int, parameter: str) -> int:
    """Return the position of a column that the user has given by name or by position.

    An integer that is the name of a column counts as that name.
    """
    if names and _is_name(column, names):
        return names.index(column)
    if is_integer(column) and 0 <= column < n_columns:
        return int(column)
    by_name = f"one of {names} or " if names else ""
    raise ValueError(
        f"{parameter} has {column!r}; a column is {by_name}a position from 0 to {n_columns - 1}."
    )


def positions_of(
    columns: Any, names: list[Any] | None, n_columns: int, parameter: str
) -> list[int]:
    """Return the positions of one column, or of several distinct ones, in the user's order."""
    # A tuple is one column if it is a name, as those of a pandas MultiIndex are.
    is_single = isinstance(columns, str) or not np.iterable(columns) or _is_name(columns, names)
    listed = [columns] if is_single else list(columns)
    positions = [position_of(column, names, n_columns, parameter) for column in listed]
    if not positions or len(set(positions)) < len(positions):
        raise ValueError(f"{parameter} must name at least one column and none twice: {columns!r}.")
    return positions


def key_by_position(
    by_column: Any, names: list[Any] | None, n_columns: int, parameter: str
) -> dict[int, Any]:
    """Return a dict whose keys are names or positions as one whose keys are all positions.

    None gives an empty dict.
    """
    if by_column is None:
        return {}
    if not hasattr(by_column, "items"):
        raise ValueError(f"{parameter} must be a dict by column, got {type(by_column).__name__}.")
    items = list(by_column.items())
    by_position = {position_of(key, names, n_columns, parameter): value for key, value in items}
    if len(by_position) < len(items):
        raise ValueError(f"{parameter} has a column twice, by name and by position. Keep one.")
    return by_position


def record_columns(estimator: Any, names: list[Any] | None, n_columns: int) -> None:
    """Set ``n_features_in_`` and ``feature_names_in_`` as scikit-learn's validation would.

    Unlike that, this also serves containers that scikit-learn does not know.
    """
    estimator.n_features_in_ = n_columns
    vars(estimator).pop("feature_names_in_", None)  # An earlier fit may have left them.
    if _are_feature_names(names):
        estimator.feature_names_in_ = np.array(names, object)


def require_same_columns(estimator: Any, names: list[Any] | None, n_columns: int) -> None:
    """Raise unless the columns are those that `record_columns` has recorded.

    If only one side has names, that is a warning. All messages have scikit-learn's wording, which
    its estimator checks and its users' warning filters match.
    """
    model = type(estimator).__name__
    fitted_names = getattr(estimator, "feature_names_in_", None)
    if fitted_names is None:
        if _are_feature_names(names):
            warn(f"X has feature names, but {model} was fitted without feature names")
    elif names is None or not _are_feature_names(names):
        warn(f"X does not have valid feature names, but {model} was fitted with feature names")
    elif names != list(fitted_names):
        raise ValueError(
            "The feature names should match those that were passed during fit.\n"
            + _describe_difference(set(names), set(fitted_names))
        )
    if n_columns != estimator.n_features_in_:
        raise ValueError(
            f"X has {n_columns} features, but {model} is expecting {estimator.n_features_in_} "
            "features as input."
        )


def _is_name(column: Any, names: list[Any] | None) -> bool:
    return names is not None and isinstance(column, Hashable) and column in names


def _are_feature_names(names: list[Any] | None) -> bool:
    """Return whether scikit-learn would record these names, which it does if all are strings."""
    return names is not None and all(isinstance(name, str) for name in names)


def _describe_difference(names: set[str], fitted_names: set[str]) -> str:
    """Return the lines of an error that list the new and the missing names, or blame the order."""
    if names == fitted_names:
        return "Feature names must be in the same order as they were in fit.\n"
    sections = {
        "unseen at fit time": names - fitted_names,
        "seen at fit time, yet now missing": fitted_names - names,
    }
    lines = []
    for heading, section in sections.items():
        if section:
            lines.append(f"Feature names {heading}:\n")
            lines += [f"- {name}\n" for name in sorted(section)[:_MAX_NAMES_SHOWN]]
    return "".join(lines)
