"""Every evaluation of the user's function: none is lost, repeated or beyond the budget."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from sktt._input.table import Table, is_table
from sktt._input.targets import as_numbers
from sktt._sampling.inputs import Inputs
from sktt._sampling.log import Log
from sktt._utils.typing import Floats

_CHUNKS_PER_JOB = 2


class BudgetSpent(Exception):
    """A log has used evaluations that this run did not plan for."""


def _attempt(function: Callable[[Any], Any], argument: Any, rows: range) -> tuple[range, Any]:
    try:
        return rows, function(argument)
    except Exception as error:
        return rows, error


def _as_rows(result: Any, n_rows: int | None) -> tuple[Floats, list[Any] | None]:
    """Values (n_rows, n_outputs) and any names. `n_rows` is None for the result of one setting."""
    names = None
    if is_table(result) and (n_rows is not None or isinstance(result, Mapping)):
        table = Table.read(result)
        names, result = table.names, np.column_stack([column.values for column in table.columns])
    values = as_numbers(
        np.ma.filled(result, np.nan) if np.ma.is_masked(result) else np.asarray(result),
        "The function's result",
    )
    if n_rows is None and values.size:
        return values.reshape(1, -1), names
    if not (values.ndim in (1, 2) and len(values) == n_rows and values.size):
        raise ValueError(
            f"The function returned the shape {values.shape} for {n_rows or 1} points. "
            "Return a value, "
            "or a row of them, for each; if it takes one point at a time, set vectorized=False."
        )
    return values.reshape(len(values), -1), names


class Ledger:
    """Plans go by `room`, which a log does not change: a rerun asks for what the first run did."""

    def __init__(
        self,
        function: Callable[[Any], Any],
        inputs: Inputs,
        budget: int,
        *,
        vectorized: bool,
        batch_size: int | None,
        n_jobs: int | None,
        log: Log | None,
    ) -> None:
        self.function, self.inputs, self.budget, self.log = function, inputs, budget, log
        self.vectorized, self.batch_size, self.n_jobs = vectorized, batch_size or budget, n_jobs
        self.found: dict[bytes, Floats] = {}
        self.failures: dict[bytes, str] = {}
        self.asked: set[bytes] = set()
        self.names: list[Any] | None = None
        self._unsaved: list[tuple[Floats, str]] = []
        for point, values, failure in log.read() if log else ():
            self._note(point, values, failure)
        if log and log.output_names:
            self.names = [name.removeprefix("'") for name in log.output_names]

    @property
    def room(self) -> int:
        return self.budget - len(self.asked)

    def cost(self, points: Floats) -> int:
        return len(set(_keys(points)) - self.asked)

    def unasked(self, points: Floats) -> Floats:
        return points[[at for key, at in _first_places(points).items() if key not in self.asked]]

    def known(self, points: Floats) -> Floats:
        return points[[key in self.found for key in _keys(points)]]

    def values(self, points: Floats) -> Floats:
        """Of shape (n_points, n_outputs), with NaN where the function has failed."""
        places = _first_places(points)
        self.asked.update(places)
        new = points[[at for key, at in places.items() if key not in self.found]]
        left = max(0, self.budget - len(self.found))
        self._evaluate(new[:left])
        if len(new) > left:
            raise BudgetSpent
        return np.reshape(
            [self.found[key] for key in _keys(points)], (len(points), len(self.names or "y"))
        )

    def rows(
        self, without: Floats | None = None, *, asked_only: bool = False
    ) -> tuple[Floats, Floats]:
        """The points with a value, and those."""
        left_out = self.failures.keys() | set(() if without is None else _keys(without))
        keys = [
            key
            for key in self.found
            if key not in left_out and (key in self.asked or not asked_only)
        ]
        values = np.reshape([self.found[key] for key in keys], (len(keys), len(self.names or "y")))
        return self._points(keys), values

    def failed(self) -> Floats:
        return self._points(list(self.failures))

    def _points(self, keys: list[bytes]) -> Floats:
        return np.frombuffer(b"".join(keys)).reshape(len(keys), len(self.inputs.columns))

    def _note(self, point: Floats, values: Floats, failure: str) -> tuple[Floats, Floats, str]:
        if not np.isfinite(values).all():
            values = np.where(np.isfinite(values), values, np.nan)
            failure = failure or "returned NaN or infinity" * bool(np.isnan(values).all())
        self.found[key := (point + 0.0).tobytes()] = values
        if failure:
            self.failures[key] = failure
        return point, values, failure

    def _results(self, points: Floats) -> Iterator[tuple[range, Any]]:
        n_jobs, rows = effective_n_jobs(self.n_jobs), range(len(points))
        size = (
            -(-len(points) // (_CHUNKS_PER_JOB * n_jobs if n_jobs > 1 else 1))
            if self.vectorized
            else 1
        )
        argument = self.inputs.table if self.vectorized else lambda one: self.inputs.setting(one[0])
        tasks = (
            (self.function, argument(points[k : k + size]), rows[k : k + size])
            for k in rows[::size]
        )
        if n_jobs == 1:
            return (_attempt(*task) for task in tasks)
        parallel = Parallel(self.n_jobs, batch_size=1, return_as=_soonest_return())
        return iter(parallel(delayed(_attempt)(*task) for task in tasks))

    def _evaluate(self, points: Floats) -> None:
        while len(points):
            batch, points = points[: self.batch_size], points[self.batch_size :]
            first_error = None
            for rows, result in self._results(batch):
                if isinstance(result, Exception):
                    first_error = first_error or result
                    self._unsaved += [
                        (each, f"{type(result).__name__}: {result}"[:200]) for each in batch[rows]
                    ]
                    # All points of a call fail with it, so later calls stake fewer.
                    self.batch_size = max(1, len(rows) // 4) if self.vectorized else self.batch_size
                    self._save([])
                else:
                    self._take(
                        batch[rows], *_as_rows(result, len(rows) if self.vectorized else None)
                    )
            if len(self.found) == len(self.failures):
                raise first_error or ValueError(
                    f"The function returned NaN or infinity at all of the first {len(batch)} "
                    "points. Check it, and the space."
                )

    def _take(self, points: Floats, values: Floats, names: list[Any] | None) -> None:
        is_good = np.isfinite(values).any(axis=1)
        self._unsaved += [(each, "") for each in points[~is_good]]
        if is_good.any():
            count = values.shape[1]
            if len(self.names or values[0]) != count:
                raise ValueError(
                    f"The function returned {count} outputs, and earlier or in the log "
                    f"{len(self.names or ())}. Return as many every time."
                )
            if names and self.names:
                values = values[:, _places_of(self.names, names)]
            self.names = (
                self.names or names or (["y"] if count == 1 else [f"y{k}" for k in range(count)])
            )
        self._save([self._note(*row, "") for row in zip(points[is_good], values[is_good])])

    def _save(self, rows: list[tuple[Floats, Floats, str]]) -> None:
        """Failures wait for a first success: until then, the function itself may be at fault."""
        if self.names:
            nothing = np.full(len(self.names), np.nan)
            rows += [self._note(point, nothing, failure) for point, failure in self._unsaved]
            self._unsaved.clear()
            if self.log and rows:
                self.log.append(rows, self.names)


def _places_of(known: list[Any], names: list[Any]) -> list[int]:
    """Named outputs may come in another order than earlier, or than in the log."""
    before, now = list(map(str, known)), list(map(str, names))
    if sorted(before) == sorted(now) and before != now:
        return list(map(now.index, before))
    if any(name in now and name != other for name, other in zip(before, now)):
        raise ValueError(
            f"The function returned the outputs {now}, and earlier or in the log {before}. "
            "Return the same ones every time."
        )
    return list(range(len(now)))


def _soonest_return() -> str:
    """Not every backend of joblib hands over results as they come."""
    try:
        Parallel(return_as="generator_unordered")
    except ValueError:
        return "list"
    return "generator_unordered"


def _keys(points: Floats) -> list[bytes]:
    rows = np.ascontiguousarray(points + 0.0)
    return rows.view(f"V{8 * rows.shape[1]}").ravel().tolist()


def _first_places(points: Floats) -> dict[bytes, int]:
    places: dict[bytes, int] = {}
    for at, key in enumerate(_keys(points)):
        places.setdefault(key, at)
    return places
