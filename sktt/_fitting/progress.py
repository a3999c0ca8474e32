"""A fit that goes through stages, as `verbose` prints it and as callbacks hear of it."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


class Progress:
    def __init__(self, verbose: float) -> None:
        self.verbose, self.start = verbose, time.perf_counter()

    def __call__(self, stage: str, share_done: float) -> None:
        """Announce a stage. The share is of the stages' usual times, and so only a guide."""
        self.say(f"{share_done:4.0%} {time.perf_counter() - self.start:6.1f} s  {stage}")

    def say(self, line: str) -> None:
        if self.verbose:
            print(line, flush=True)


@dataclass(frozen=True)
class Stages:
    begin: Callable[[str, float], None] = lambda stage, share_done: None
    #: Takes a function that makes the result so far, and returns whether the fit is to stop.
    end: Callable[[Callable[[], Any]], bool] = lambda so_far: False

    def through(self, convert: Callable[[Any], Any]) -> Stages:
        """For a part of the fit, whose result this function turns into that of the whole."""
        return Stages(self.begin, lambda so_far: self.end(lambda: convert(so_far())))
