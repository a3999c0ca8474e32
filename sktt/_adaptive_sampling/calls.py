"""Calling the user's function, here or in a worker, and reading what it returns."""

from __future__ import annotations

import os
import pickle
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import Parallel

from sktt._input.containers import as_array
from sktt._input.table import Table, is_table
from sktt._input.targets import as_numbers
from sktt._utils.typing import Floats

_LONGEST_MESSAGE = 200


@dataclass(frozen=True)
class Failure:
    #: One line, for the log.
    summary: str
    trace: str
    error: Exception | None

    @classmethod
    def of(cls, error: Exception) -> Failure:
        frames = error.__traceback__ and error.__traceback__.tb_next
        trace = traceback.TracebackException(type(error), error, frames)
        summary = f"{type(error).__name__}: {trace}"[:_LONGEST_MESSAGE]
        for frame in trace.stack[-1:]:
            summary += f" ({os.path.basename(frame.filename)}, line {frame.lineno}, {frame.name})"
        return cls(summary, "".join(trace.format()), error)

    def __reduce__(self) -> tuple[Any, ...]:
        """An error that cannot be built again from its pickle would break the whole pool."""
        try:
            error = pickle.loads(pickle.dumps(self.error))
        except Exception:
            error = None
        return Failure, (self.summary, self.trace, error)

    def as_error(self) -> Exception:
        error = self.error or RuntimeError(self.summary)
        if error.__traceback__ is None:
            error.add_note(self.trace)
        return error


def attempt(function: Callable[[Any], Any], argument: Any, rows: range) -> tuple[range, Any]:
    try:
        return rows, function(argument)
    except Exception as error:
        return rows, Failure.of(error)


def soonest_return() -> str:
    """Not every backend of joblib hands over results as they come."""
    try:
        Parallel(return_as="generator_unordered")
    except ValueError:
        return "list"
    return "generator_unordered"


def _by_name(result: Any) -> Any:
    """The outputs of one run as a dict, if they have labels."""
    if hasattr(result, "_asdict"):
        return result._asdict()
    if hasattr(result, "coords") and getattr(result, "ndim", 0) == 1:
        result = result.to_series()
    if hasattr(result, "iloc") and result.ndim == 1:
        return dict(result.items())
    return result


def as_rows(result: Any, n_rows: int | None) -> tuple[Floats, list[Any] | None]:
    """Values (n_rows, n_outputs) and any names. `n_rows` is None for the result of one setting."""
    names, what = None, "The function's result"
    result = _by_name(result) if n_rows is None or hasattr(result, "_asdict") else result
    if isinstance(result, Mapping) and set(result) == set(range(len(result))):
        result = {position: result[position] for position in range(len(result))}
    if is_table(result):
        table = Table.read(result)
        names = table.names
        values = np.column_stack([as_numbers(column.values, what) for column in table.columns])
    else:
        values = as_numbers(as_array(result), what)
    if n_rows is None and values.size:
        return values.reshape(1, -1), names if len(names or ()) == values.size else None
    if not (values.ndim in (1, 2) and len(values) == n_rows and values.size):
        raise ValueError(
            f"The function returned the shape {values.shape} for {n_rows or 1} points. Return a "
            "value, or a row of them, for each; if it takes one point at a time, set "
            "vectorized=False."
        )
    return values.reshape(len(values), -1), names
