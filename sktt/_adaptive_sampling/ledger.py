"""Every evaluation of the user's function: none is lost, repeated or beyond the budget."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from sktt._adaptive_sampling.calls import Failure, as_rows, attempt, soonest_return
from sktt._adaptive_sampling.inputs import Inputs
from sktt._adaptive_sampling.log import Log
from sktt._adaptive_sampling.log_reader import Run
from sktt._input.outputs import have_same_names, match_outputs
from sktt._kernels.threads import serial_blas
from sktt._optimisation.failures import SAFE_TO_LEARN, Failures
from sktt._utils.typing import Floats

_CHUNKS_PER_JOB = 2


class BudgetSpent(Exception):
    """A log has used evaluations that this run did not plan for."""


class _Logged:
    """The points of a log, each of which stands for all that could have been rounded to it."""

    def __init__(self, runs: list[Run]) -> None:
        points, tolerances = (np.array([run[at] for run in runs]) for at in (0, 3))
        self.column = int(np.argmax(tolerances.any(axis=0)))
        order = np.argsort(points[:, self.column])
        self.points, self.tolerances = points[order], tolerances[order]

    def instead_of(self, points: Floats) -> Floats:
        points, reach = points.copy(), self.tolerances[:, self.column].max()
        firsts = np.searchsorted(self.points[:, self.column], points[:, self.column] - reach)
        lasts = np.searchsorted(
            self.points[:, self.column], points[:, self.column] + reach, "right"
        )
        for row in np.flatnonzero(firsts < lasts):
            near = slice(firsts[row], lasts[row])
            gaps = np.abs(self.points[near] - points[row])
            is_match = (gaps <= self.tolerances[near]).all(axis=1)
            if is_match.any():
                points[row] = self.points[near][is_match][gaps[is_match, self.column].argmin()]
        return points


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
        #: That of the first call that raised.
        self.trace = ""
        layout, runs = log.contents[:2] if log else (None, [])
        for run in runs:
            self._note(*run[:3])
        self.names = layout.output_names if layout else None
        self._logged = _Logged(runs) if any(run.tolerances.any() for run in runs) else None

    def _as_logged(self, points: Floats) -> Floats:
        return self._logged.instead_of(points) if self._logged else points

    @property
    def room(self) -> int:
        return self.budget - len(self.asked)

    def cost(self, points: Floats) -> int:
        return len(set(_keys(points)) - self.asked)

    def unasked(self, points: Floats) -> Floats:
        points = self._as_logged(points)
        return points[[at for key, at in _first_places(points).items() if key not in self.asked]]

    def known(self, points: Floats) -> Floats:
        return points[[key in self.found for key in _keys(points)]]

    def values(self, points: Floats) -> Floats:
        """Of shape (n_points, n_outputs), with NaN where the function has failed."""
        places = _first_places(points := self._as_logged(points))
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

    def likely_to_work(self, points: Floats, count: int, share: float = SAFE_TO_LEARN) -> Floats:
        """All that are, in their order, or else the safest `count`."""
        failed = self._points(sorted(self.asked & self.failures.keys()))
        worked = self._points(sorted(self.asked & self.found.keys() - self.failures.keys()))
        if not (len(failed) and len(worked) and len(points)):
            return points
        with serial_blas():
            order, n_safe = Failures(worked, failed, self.inputs.is_label).safest_first(
                points, share
            )
        return points[order[: max(count, n_safe)]]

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
            return (attempt(*task) for task in tasks)
        parallel = Parallel(self.n_jobs, batch_size=1, return_as=soonest_return())
        return iter(parallel(delayed(attempt)(*task) for task in tasks))

    def _evaluate(self, points: Floats) -> None:
        while len(points):
            batch, points = points[: self.batch_size], points[self.batch_size :]
            first = None
            for rows, result in self._results(batch):
                if isinstance(result, Failure):
                    first, self.trace = first or result, self.trace or result.trace
                    self._unsaved += [(each, result.summary) for each in batch[rows]]
                    # All points of a call fail with it, so later calls stake fewer.
                    self.batch_size = max(1, len(rows) // 4) if self.vectorized else self.batch_size
                    self._save([])
                else:
                    self._take(
                        batch[rows], *as_rows(result, len(rows) if self.vectorized else None)
                    )
            if len(self.found) == len(self.failures):
                if first:
                    raise first.as_error()
                raise ValueError(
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
                places = match_outputs(self.names, names, "Return the same ones every time.")
                values = values[:, places]
                if have_same_names(self.names, names):  # a log holds only the text of a name
                    self.names = [names[at] for at in places]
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


def _keys(points: Floats) -> list[bytes]:
    rows = np.ascontiguousarray(points + 0.0)
    return rows.view(f"V{8 * rows.shape[1]}").ravel().tolist()


def _first_places(points: Floats) -> dict[bytes, int]:
    places: dict[bytes, int] = {}
    for at, key in enumerate(_keys(points)):
        places.setdefault(key, at)
    return places
