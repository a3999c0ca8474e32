"""Call the user's function, in this process or in joblib's workers, and read what it returns.

An exception in the function must not cost the runs that have succeeded. So it is caught where it
arises, and comes back as a `CallFailure` in place of the result.
"""

from __future__ import annotations

import math
import os
import pickle
import traceback
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from sktt._adaptive_sampling.input_space import InputSpace
from sktt._input.containers import as_array
from sktt._input.libraries import is_pandas_like
from sktt._input.table import Table, is_table
from sktt._input.targets import as_numbers
from sktt._utils.typing import Floats

# An error's message is cut after this many characters, since it goes into a cell of the log.
_MAX_MESSAGE_LENGTH = 200
# A batch for a vectorized function is split into this many calls for each worker. With more than
# one, a worker that finishes early can take over work. Many more would undo the vectorization.
_CALLS_PER_WORKER = 2


@dataclass(frozen=True)
class CallFailure:
    """An exception that the user's function has raised, in a form that can leave a worker."""

    #: Its type, its message and the line that raised it, for the log.
    summary: str
    #: The whole traceback as text, from the user's function on.
    traceback_text: str
    #: The exception itself. None if it could not be sent from a worker.
    error: Exception | None

    @classmethod
    def from_exception(cls, error: Exception) -> CallFailure:
        """Describe an exception that `_attempt` has caught, leaving out the frame of `_attempt`."""
        frames = None if error.__traceback__ is None else error.__traceback__.tb_next
        report = traceback.TracebackException(type(error), error, frames)
        summary = f"{type(error).__name__}: {report}"[:_MAX_MESSAGE_LENGTH]
        if report.stack:
            frame = report.stack[-1]
            summary += f" ({os.path.basename(frame.filename)}, line {frame.lineno}, {frame.name})"
        return cls(summary, "".join(report.format()), error)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle without the exception if that cannot be unpickled, which would break the pool."""
        try:
            error = pickle.loads(pickle.dumps(self.error))
        except Exception:
            error = None
        return CallFailure, (self.summary, self.traceback_text, error)

    def as_exception(self) -> Exception:
        """Return an exception to raise. One from a worker gets its lost traceback as a note."""
        error = RuntimeError(self.summary) if self.error is None else self.error
        if error.__traceback__ is None:
            error.add_note(self.traceback_text)
        return error


@dataclass(frozen=True)
class CallResult:
    """What one call of the user's function has returned."""

    #: Of shape (n_points, n_outputs), with NaN for what was missing or masked.
    values: Floats
    #: The names of the outputs, if the function gave any.
    names: list[Any] | None


@dataclass(frozen=True)
class FunctionCaller:
    """The user's function, with the parameters of `approximate` that say how to call it."""

    function: Callable[[Any], Any]
    space: InputSpace
    #: Whether it takes many points in one call.
    vectorized: bool
    #: How many calls run at once, as joblib counts them.
    n_jobs: int | None

    def call(self, points: Floats) -> Iterator[tuple[Floats, CallResult | CallFailure]]:
        """Run the function at all `points`, and yield the points and the outcome of each call.

        Outcomes come as the calls end, in any order, so that each can be logged at once.
        """
        n_workers = effective_n_jobs(self.n_jobs)
        call_size = self._points_per_call(len(points), n_workers)
        calls = [slice(start, start + call_size) for start in range(0, len(points), call_size)]
        if n_workers == 1:
            returns = (
                _attempt(self.function, self._argument(points[rows]), rows) for rows in calls
            )
        else:
            parallel = Parallel(self.n_jobs, batch_size=1, return_as=_earliest_return_mode())
            returns = parallel(
                delayed(_attempt)(self.function, self._argument(points[rows]), rows)
                for rows in calls
            )

        for rows, returned in returns:
            call_points = points[rows]
            if isinstance(returned, CallFailure):
                yield call_points, returned
            elif self.vectorized:
                yield call_points, _read_result_of_many(returned, len(call_points))
            else:
                yield call_points, _read_result_of_one(returned)

    def _points_per_call(self, n_points: int, n_workers: int) -> int:
        if not self.vectorized:
            return 1
        if n_workers == 1:
            return n_points
        return math.ceil(n_points / (_CALLS_PER_WORKER * n_workers))

    def _argument(self, points: Floats) -> Any:
        """Return the points of one call in the form that the function takes."""
        if self.vectorized:
            return self.space.as_table(points)
        return self.space.as_setting(points[0])


def _attempt(function: Callable[[Any], Any], argument: Any, rows: slice) -> tuple[slice, Any]:
    """Return `rows`, which says what call this is, and the function's result or a `CallFailure`.

    A KeyboardInterrupt is no failure of the function, and passes through.
    """
    try:
        return rows, function(argument)
    except Exception as error:
        return rows, CallFailure.from_exception(error)


def _earliest_return_mode() -> str:
    """Return the ``return_as`` that hands over results as they come, if joblib's backend can."""
    try:
        Parallel(return_as="generator_unordered")
    except ValueError:
        return "list"
    return "generator_unordered"


def _read_result_of_many(returned: Any, n_points: int) -> CallResult:
    """Read what a vectorized function has returned: a value or a row of them for each point."""
    values, names = _values_and_names(returned)
    if values.ndim not in (1, 2) or len(values) != n_points or not values.size:
        raise _shape_error(values.shape, n_points)
    return CallResult(values.reshape(n_points, -1), names)


def _read_result_of_one(returned: Any) -> CallResult:
    """Read what a function has returned for one point. Each number in it is an output."""
    # The labels of a vector of xarray or pandas are here the names of outputs, and not of rows.
    if hasattr(returned, "coords") and getattr(returned, "ndim", 0) == 1:
        returned = returned.to_series()
    if is_pandas_like(returned) and returned.ndim == 1:
        returned = dict(returned.items())

    values, names = _values_and_names(returned)
    if not values.size:
        raise _shape_error(values.shape, n_points=1)
    if names is not None and len(names) != values.size:  # Each name stands for several numbers.
        names = None
    return CallResult(values.reshape(1, -1), names)


def _values_and_names(returned: Any) -> tuple[Floats, list[Any] | None]:
    """Return the numbers in any result. A table gives a column for each output, and their names."""
    subject = "The function's result"
    if hasattr(returned, "_asdict"):  # a named tuple
        returned = returned._asdict()
    if isinstance(returned, Mapping) and set(returned) == set(range(len(returned))):
        # The keys are positions, which give the order. Once sorted, `Table` takes them as no names.
        returned = {position: returned[position] for position in range(len(returned))}
    if not is_table(returned):
        return as_numbers(as_array(returned), subject), None
    table = Table.read(returned)
    columns = [as_numbers(column.values, subject) for column in table.columns]
    return np.column_stack(columns), table.names


def _shape_error(shape: tuple[int, ...], n_points: int) -> ValueError:
    return ValueError(
        f"The function returned the shape {shape} for {n_points} points. Return a value, or a row "
        "of them, for each; if it takes one point at a time, set vectorized=False."
    )
