"""The record of a fit, and its display."""

from __future__ import annotations

import sys
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

FIELDS = ("rank", "residual", "seconds", "solver", "alpha", "validation", "stop")


class History:
    """With `verbose` 1 a line is left on the screen per rank, and with 2 one per sweep."""

    def __init__(self, verbose: int = 0) -> None:
        self.verbose, self.start = verbose, time.perf_counter()
        self.columns: dict[str, list[Any]] = {name: [] for name in FIELDS}
        self.last_shown = 0.0

    def record(
        self,
        rank: int,
        residual: float,
        solver: str,
        alpha: float,
        stop: str | None = None,
        validation: float = np.nan,
    ) -> None:
        seconds = time.perf_counter() - self.start
        for column, value in zip(
            self.columns.values(), (rank, residual, seconds, solver, alpha, validation, stop or "")
        ):
            column.append(value)
        if not self.verbose:
            return
        line = f"rank {rank:3d}  sweep {len(self.columns['rank']):5d}  {solver:12s}"
        line += f"  residual {residual:.3e}  {seconds:7.2f} s"
        if not np.isnan(validation):
            line += f"  validation {validation:.3e}"
        if stop or self.verbose > 1:
            print(f"{line}  {stop or ''}".ljust(88), flush=True)
        elif sys.stdout.isatty() and seconds > self.last_shown + 0.1:
            print(line.ljust(88), end="\r", flush=True)
            self.last_shown = seconds

    def as_arrays(self) -> dict[str, NDArray[Any]]:
        return {name: np.array(column) for name, column in self.columns.items()}
