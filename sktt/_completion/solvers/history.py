"""The record of a fit, and its display."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sktt._utils.typing import Cores

FIELDS = ("rank", "residual", "seconds", "solver", "alpha", "validation", "stop")


class Stopped(Exception):
    """A callback has ended the fit at these cores."""

    def __init__(self, cores: Cores) -> None:
        self.cores = cores


class History:
    """With `verbose` 1 a line is left on the screen per rank, and with 2 one per sweep."""

    def __init__(
        self, verbose: int = 0, on_rank: Callable[[Cores], bool] = lambda _: False
    ) -> None:
        self.on_rank = on_rank
        self.verbose, self.start = verbose, time.perf_counter()
        self.columns: dict[str, list[Any]] = {name: [] for name in FIELDS}
        self.last_shown = 0.0

    def record(
        self, rank: int, residual: float, solver: str, alpha: float, stop: str | None = None
    ) -> None:
        seconds = time.perf_counter() - self.start
        row = rank, residual, seconds, solver, alpha, np.nan, stop or ""
        for column, value in zip(self.columns.values(), row):
            column.append(value)
        if self.verbose:
            self._show(keep=bool(stop) or self.verbose > 1)

    def report(self, cores: Cores) -> None:
        """Those that a rank has ended with."""
        if self.on_rank(cores):
            self.columns["stop"][-1] = "callback"
            raise Stopped(cores)

    def annotate(self, validation: float, stop: str | None = None) -> None:
        """Add the held-out error, and perhaps a reason to stop, to the last sweep."""
        self.columns["validation"][-1] = validation
        if stop:
            self.columns["stop"][-1] = stop
        if self.verbose:
            self._show(keep=bool(stop) or self.verbose > 1)

    def _show(self, keep: bool) -> None:
        last = {name: column[-1] for name, column in self.columns.items()}
        line = "rank {rank:3d}  {solver:12s}  residual {residual:.3e}  {seconds:7.2f} s"
        if not np.isnan(last["validation"]):
            line += "  validation {validation:.3e}"
        line = f"sweep {len(self.columns['rank']):5d}  " + (line + "  {stop}").format(**last)
        # Output that is not a terminal cannot be redrawn, so it gets a line now and then.
        if keep or last["seconds"] > self.last_shown + (0.1 if sys.stdout.isatty() else 2):
            redraw = sys.stdout.isatty() and not keep
            print(
                line.ljust(100) if sys.stdout.isatty() else line,
                end="\r" if redraw else "\n",
                flush=True,
            )
            self.last_shown = last["seconds"]

    def as_arrays(self, share: float) -> dict[str, NDArray[Any]]:
        """`share` is the size of the solvers' values, relative to the user's."""
        arrays = {name: np.array(column) for name, column in self.columns.items()}
        return arrays | {name: share * arrays[name] for name in ("residual", "alpha", "validation")}
