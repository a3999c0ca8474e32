"""The record of a fit's sweeps, its display, and the point at which a callback can end the fit."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sktt._utils.typing import Cores

# What is recorded of each sweep. `TTCompletion.history_` explains them.
_FIELDS = ("rank", "residual", "seconds", "solver", "alpha", "validation", "stop")
# The fields that depend on the scale of the values.
_SCALED_FIELDS = ("residual", "alpha", "validation")

# The seconds between two updates of a terminal's line of progress, which can still be read then.
_REDRAW_INTERVAL = 0.1
# Other output, such as a log file, cannot be redrawn. It gets a new line after this many seconds.
_LOG_INTERVAL = 2
# A terminal's line is padded to this width, so that it covers a longer one before it.
_LINE_WIDTH = 100


class StoppedByCallback(Exception):
    """Carries the train `cores` out of the solvers when a callback ends the fit."""

    def __init__(self, cores: Cores) -> None:
        self.cores = cores


class History:
    """Records each sweep or Gauss-Newton step, and shows the progress.

    Parameters
    ----------
    verbose : int, default=0
        With 1 a line is left on the screen for each rank, and with 2 for each sweep.
    should_stop : callable, default=None
        Gets the train whenever a rank is finished, and returns whether the fit is to end there.

    Attributes
    ----------
    columns : dict of lists
        For each of the fields, its value at every sweep so far.
    """

    def __init__(
        self, verbose: int = 0, should_stop: Callable[[Cores], bool] | None = None
    ) -> None:
        self.columns: dict[str, list[Any]] = {field: [] for field in _FIELDS}
        self._verbose = verbose
        self._should_stop = should_stop
        self._start_time = time.perf_counter()
        self._seconds_when_shown = 0.0

    @property
    def last_alpha(self) -> float:
        return self.columns["alpha"][-1]

    def record(
        self, rank: int, residual: float, solver: str, alpha: float, stop_reason: str | None = None
    ) -> None:
        """Add a sweep. `rank` is the largest of the train, and `stop_reason` ends that rank."""
        columns = self.columns
        columns["rank"].append(rank)
        columns["residual"].append(residual)
        columns["seconds"].append(time.perf_counter() - self._start_time)
        columns["solver"].append(solver)
        columns["alpha"].append(alpha)
        columns["validation"].append(np.nan)
        columns["stop"].append("" if stop_reason is None else stop_reason)
        if self._verbose:
            self._show_last_sweep(is_end_of_rank=stop_reason is not None)

    def record_validation(self, error: float, stop_reason: str | None = None) -> None:
        """Add the held-out error to the last sweep, and a reason to stop there if there is one."""
        self.columns["validation"][-1] = error
        if stop_reason is not None:
            self.columns["stop"][-1] = stop_reason
        if self._verbose:
            self._show_last_sweep(is_end_of_rank=stop_reason is not None)

    def finish_rank(self, cores: Cores) -> None:
        """Pass on the train that ends a rank, and raise `StoppedByCallback` if told to stop."""
        if self._should_stop is not None and self._should_stop(cores):
            self.columns["stop"][-1] = "callback"
            raise StoppedByCallback(cores)

    def as_arrays(self, scale: float) -> dict[str, NDArray[Any]]:
        """Return the columns as arrays, with residuals, errors and alphas multiplied by `scale`."""
        arrays = {field: np.array(column) for field, column in self.columns.items()}
        for field in _SCALED_FIELDS:
            arrays[field] = scale * arrays[field]
        return arrays

    def _show_last_sweep(self, *, is_end_of_rank: bool) -> None:
        """Print a line that is to stay, or a passing one if it is time for another."""
        is_permanent = is_end_of_rank or self._verbose > 1
        is_terminal = sys.stdout.isatty()
        interval = _REDRAW_INTERVAL if is_terminal else _LOG_INTERVAL
        seconds = self.columns["seconds"][-1]
        if not is_permanent and seconds <= self._seconds_when_shown + interval:
            return
        line = self._describe_last_sweep()
        if is_terminal:
            print(line.ljust(_LINE_WIDTH), end="\n" if is_permanent else "\r", flush=True)
        else:
            print(line, flush=True)
        self._seconds_when_shown = seconds

    def _describe_last_sweep(self) -> str:
        """Return the line of progress, whose columns have fixed widths."""
        last = {field: column[-1] for field, column in self.columns.items()}
        parts = [
            f"sweep {len(self.columns['rank']):5d}",
            f"rank {last['rank']:3d}",
            f"{last['solver']:12s}",
            f"residual {last['residual']:.3e}",
            f"{last['seconds']:7.2f} s",
        ]
        if not np.isnan(last["validation"]):
            parts.append(f"validation {last['validation']:.3e}")
        parts.append(last["stop"])
        return "  ".join(parts)
