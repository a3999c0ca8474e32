"""The record of all runs of the user's function: none is lost, repeated or beyond the budget.

The ledger tells two sets of points apart. A point is *requested* once this call of `approximate`
has asked for its values, and *known* once it has been run, in this call or in an earlier one whose
log has been read. The strategies choose points by the requested ones alone. So a call that resumes
from a log requests the same points as the interrupted one did, and gets their values without a run.
Only the decision when to stop least squares on a grid rests on all known samples.

The budget limits both sets. `remaining_budget` counts the requested points, and is for planning.
`request` counts the known ones, so it can raise `BudgetSpent` within the plan if the log holds
points that this call has not requested.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from sktt._adaptive_sampling.calls import CallFailure, CallResult, FunctionCaller
from sktt._adaptive_sampling.log import Log
from sktt._adaptive_sampling.log_rows import LoggedRun, Run
from sktt._input.outputs import have_same_names, match_outputs
from sktt._kernels.threads import serial_blas
from sktt._optimisation.failures import MIN_RELATIVE_CHANCE_TO_LEARN, FailureClassifier
from sktt._utils.typing import Floats

# If a vectorized call raises, all of its points are lost. Later batches are then smaller than that
# call by this factor, to stake fewer points on each. A larger factor would lose fewer runs, but
# give up the vectorization sooner.
_BATCH_SHRINK_FACTOR = 4


class BudgetSpent(Exception):
    """The budget does not cover a request, since the log holds runs that this call did not plan."""


class Ledger:
    """Gives the function's values at any points, and runs the function only for new ones.

    Points come as arrays of shape (n_points, n_inputs). A run has *failed* if the function raised,
    or returned no finite output.

    Parameters
    ----------
    caller : FunctionCaller
        Calls the user's function.
    budget : int
        The most points to run, with those in the log.
    batch_size : int or None
        The most points to hand to `caller` at once.
    log : Log or None
        The file that earlier runs are taken from, and that new ones are appended to.
    """

    def __init__(
        self, caller: FunctionCaller, budget: int, batch_size: int | None, log: Log | None
    ) -> None:
        self.space = caller.space
        self.budget = budget
        #: The names of the outputs, or "y" or "y0", "y1", ... if the function gives none. It is
        #: None until a run has succeeded or a log has told them.
        self.output_names: list[Any] | None = None
        #: The traceback of the first call that raised, or "".
        self.first_traceback = ""

        self._caller = caller
        self._batch_size = budget if batch_size is None else batch_size
        self._log = log
        # In the next three, a point is represented by its key: see `_keys`.
        self._requested: set[bytes] = set()
        #: The outputs of each known point, in the order of the runs.
        self._known: dict[bytes, Floats] = {}
        #: The reason for each known point whose run has failed.
        self._failures: dict[bytes, str] = {}
        #: The failed points, with their reasons, that `_commit` has yet to record.
        self._pending_failures: list[tuple[Floats, str]] = []
        #: None unless the log has runs with a continuous input, whose digits may have been rounded.
        self._rounded_points: _RoundedPoints | None = None
        if log is not None:
            self._resume_from(log)

    @property
    def n_requested(self) -> int:
        return len(self._requested)

    @property
    def n_known(self) -> int:
        return len(self._known)

    @property
    def remaining_budget(self) -> int:
        """How many more points may be requested. The runs in a log do not change this."""
        return self.budget - len(self._requested)

    @property
    def n_outputs(self) -> int:
        """The number of outputs, which is taken to be 1 until it is known."""
        return 1 if self.output_names is None else len(self.output_names)

    def cost(self, points: Floats) -> int:
        """Return how much of the remaining budget a request for these points would use."""
        return len(set(_keys(points)) - self._requested)

    def unrequested(self, points: Floats) -> Floats:
        """Return those of the points that have not been requested, each once, in their order."""
        points = self._as_in_log(points)
        rows = [row for key, row in _first_rows(points).items() if key not in self._requested]
        return points[rows]

    def known(self, points: Floats) -> Floats:
        """Return those of the points that have been run."""
        is_known = [key in self._known for key in _keys(points)]
        return points[is_known]

    def request(self, points: Floats) -> Floats:
        """Return the outputs (n_points, n_outputs) at these points, running those that are new.

        Outputs that a run did not give are NaN. If the new points exceed the budget, as many as it
        allows are run, and then `BudgetSpent` is raised.
        """
        points = self._as_in_log(points)
        first_rows = _first_rows(points)
        self._requested.update(first_rows)

        new_points = points[[row for key, row in first_rows.items() if key not in self._known]]
        n_affordable = max(0, self.budget - len(self._known))
        self._run(new_points[:n_affordable])
        if len(new_points) > n_affordable:
            raise BudgetSpent
        return self._outputs_of(_keys(points))

    def samples(
        self, *, excluding: Floats | None = None, requested_only: bool = False
    ) -> tuple[Floats, Floats]:
        """Return the points whose runs have succeeded, and their outputs (n_points, n_outputs).

        `excluding` are points to leave out. `requested_only` also leaves out those from the log
        that this call has not come to yet, and so gives what the interrupted call had at this step.
        """
        left_out = set(self._failures)
        if excluding is not None:
            left_out.update(_keys(excluding))
        keys = [key for key in self._known if key not in left_out]
        if requested_only:
            keys = [key for key in keys if key in self._requested]
        return self._points_of(keys), self._outputs_of(keys)

    def failures(self) -> tuple[Floats, list[str]]:
        """Return the points whose runs have failed, and the reason for each."""
        return self._points_of(list(self._failures)), list(self._failures.values())

    def likely_to_work(
        self,
        points: Floats,
        min_count: int,
        min_relative_chance: float = MIN_RELATIVE_CHANCE_TO_LEARN,
    ) -> Floats:
        """Return the points where a run is likely to succeed, in the order that they were given.

        A classifier learns the chance of success from the requested runs. A point passes if its
        chance is at least `min_relative_chance` times a *good chance*, which is a high quantile of
        the chances of `points`. If fewer than `min_count` pass, the safest of the others are
        appended to make up that number. Until a run has failed, all pass.
        """
        # The keys are sorted, since the order of a set differs from one process to the next.
        known_and_requested = sorted(self._requested & self._known.keys())
        failed = [key for key in known_and_requested if key in self._failures]
        worked = [key for key in known_and_requested if key not in self._failures]
        if not (failed and worked and len(points)):
            return points
        is_label = [variable.is_label for variable in self.space.variables]
        with serial_blas():
            classifier = FailureClassifier(
                self._points_of(worked), self._points_of(failed), is_label
            )
            order, n_safe = classifier.safest_first(points, min_relative_chance)
        return points[order[: max(min_count, n_safe)]]

    def _resume_from(self, log: Log) -> None:
        """Take over the runs in the log, and the names of its outputs."""
        runs = log.contents.runs
        for run in runs:
            self._record(run.point, run.values, run.failure)
        if log.contents.layout is not None:
            self.output_names = log.contents.layout.output_names
        if any(run.tolerances.any() for run in runs):
            self._rounded_points = _RoundedPoints(runs)

    def _as_in_log(self, points: Floats) -> Floats:
        """Replace each point that the log has in a rounded form by that form, which is known."""
        if self._rounded_points is None:
            return points
        return self._rounded_points.substitute(points)

    def _points_of(self, keys: list[bytes]) -> Floats:
        return np.frombuffer(b"".join(keys)).reshape(len(keys), self.space.n_inputs)

    def _outputs_of(self, keys: list[bytes]) -> Floats:
        return np.reshape([self._known[key] for key in keys], (len(keys), self.n_outputs))

    def _run(self, points: Floats) -> None:
        """Run the function at new points, batch by batch. A batch may shrink those after it."""
        while len(points):
            batch = points[: self._batch_size]
            points = points[self._batch_size :]
            self._run_batch(batch)

    def _run_batch(self, batch: Floats) -> None:
        """Run one batch, and record each call as it ends. Raise if no run has ever succeeded."""
        first_failure = None
        for points, outcome in self._caller.call(batch):
            if isinstance(outcome, CallResult):
                self._accept_result(points, outcome)
            else:
                self._accept_failure(points, outcome)
                if first_failure is None:
                    first_failure = outcome

        has_ever_succeeded = len(self._known) > len(self._failures)
        if has_ever_succeeded:
            return
        if first_failure is not None:
            raise first_failure.as_exception()
        raise ValueError(
            f"The function returned NaN or infinity at all of the first {len(batch)} "
            "points. Check it, and the space."
        )

    def _accept_failure(self, points: Floats, failure: CallFailure) -> None:
        """Record a call that has raised, as a failed run at each of its points."""
        if not self.first_traceback:
            self.first_traceback = failure.traceback_text
        if self._caller.vectorized:
            self._batch_size = max(1, len(points) // _BATCH_SHRINK_FACTOR)
        self._pending_failures += [(point, failure.summary) for point in points]
        self._commit([])

    def _accept_result(self, points: Floats, result: CallResult) -> None:
        """Record a call that has returned. A point without any finite output has failed."""
        has_succeeded = np.isfinite(result.values).any(axis=1)
        # The reason is left empty, since `_record` words it for a run without a finite output.
        self._pending_failures += [(point, "") for point in points[~has_succeeded]]
        runs = []
        if has_succeeded.any():  # Otherwise the result may be one NaN for any number of outputs.
            values = self._align_outputs(result)
            for point, outputs in zip(points[has_succeeded], values[has_succeeded]):
                runs.append(self._record(point, outputs))
        self._commit(runs)

    def _align_outputs(self, result: CallResult) -> Floats:
        """Return a result's values in the order of `output_names`, which the first result sets.

        A log may have set them before. Outputs with the same names are matched by name. Unnamed or
        renamed ones are matched by position, and keep the earlier names. If some are renamed and
        others moved, a ValueError is raised.
        """
        n_outputs = result.values.shape[1]
        if self.output_names is None:
            self.output_names = result.names if result.names else _default_names(n_outputs)
            return result.values
        if n_outputs != len(self.output_names):
            raise ValueError(
                f"The function returned {n_outputs} outputs, and earlier or in the log "
                f"{len(self.output_names)}. Return as many every time."
            )
        if not result.names:
            return result.values
        order = match_outputs(self.output_names, result.names, "Return the same ones every time.")
        if have_same_names(self.output_names, result.names):
            # The function's own names are preferred, since a log makes text of a name like (1, 2).
            self.output_names = [result.names[k] for k in order]
        return result.values[:, order]

    def _record(self, point: Floats, values: Floats, failure: str = "") -> Run:
        """Make a point known, with NaN for infinite outputs, and return the run for the log."""
        is_finite = np.isfinite(values)
        if not is_finite.all():
            values = np.where(is_finite, values, np.nan)
            if not failure and not is_finite.any():
                failure = "returned NaN or infinity"
        key = _key(point)
        self._known[key] = values
        if failure:
            self._failures[key] = failure
        return Run(point, values, failure)

    def _commit(self, successes: list[Run]) -> None:
        """Record the pending failures, and append them to the log after the `successes`.

        Failures stay pending until a first run has succeeded. Until then the function itself may be
        at fault, and a log of its failures would keep the mended function from those points.
        """
        if self.output_names is None:
            return
        no_outputs = np.full(self.n_outputs, np.nan)
        failures = [
            self._record(point, no_outputs, reason) for point, reason in self._pending_failures
        ]
        self._pending_failures.clear()
        runs = successes + failures
        if self._log is not None and runs:
            self._log.append(runs, self.output_names)


class _RoundedPoints:
    """The points of a log, each of which stands for all that could have been rounded to it.

    A spreadsheet may have saved the log with fewer digits. The points that a resumed call requests
    then differ slightly from the logged ones, and would all be run again.
    """

    def __init__(self, runs: list[LoggedRun]) -> None:
        points = np.array([run.point for run in runs])
        tolerances = np.array([run.tolerances for run in runs])
        # The points are sorted by the first input that has a tolerance. That input is continuous,
        # so a binary search in it leaves few points to compare in full.
        self._sort_column = int(np.argmax(tolerances.any(axis=0)))
        order = np.argsort(points[:, self._sort_column])
        self._points = points[order]
        self._tolerances = tolerances[order]

    def substitute(self, points: Floats) -> Floats:
        """Return a copy, in which each point within the tolerances of a logged one is that one.

        Among several logged points, it is the nearest in the input that they are sorted by.
        """
        k = self._sort_column
        widest = self._tolerances[:, k].max()
        starts = np.searchsorted(self._points[:, k], points[:, k] - widest, side="left")
        stops = np.searchsorted(self._points[:, k], points[:, k] + widest, side="right")

        substituted = points.copy()
        for row in np.flatnonzero(starts < stops):
            nearby = slice(starts[row], stops[row])
            gaps = np.abs(self._points[nearby] - points[row])
            is_match = (gaps <= self._tolerances[nearby]).all(axis=1)
            if is_match.any():
                matches = self._points[nearby][is_match]
                substituted[row] = matches[gaps[is_match, k].argmin()]
        return substituted


def _default_names(n_outputs: int) -> list[str]:
    """Return the names for outputs that the function has not named."""
    return ["y"] if n_outputs == 1 else [f"y{k}" for k in range(n_outputs)]


def _key(point: Floats) -> bytes:
    """Return the bytes of a point, which can be hashed. Adding 0.0 makes 0.0 of -0.0."""
    return (point + 0.0).tobytes()


def _keys(points: Floats) -> list[bytes]:
    """Return the `_key` of each point, without a loop in Python."""
    rows = np.ascontiguousarray(points + 0.0)
    bytes_per_row = rows.itemsize * rows.shape[1]
    return rows.view(f"V{bytes_per_row}").ravel().tolist()  # NumPy's type "V" is raw bytes.


def _first_rows(points: Floats) -> dict[bytes, int]:
    """Return, by the key of each distinct point, the first row that has it."""
    first_rows: dict[bytes, int] = {}
    for row, key in enumerate(_keys(points)):
        first_rows.setdefault(key, row)
    return first_rows
