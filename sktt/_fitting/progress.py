"""Announce the stages of a long fit: on the screen if `verbose` is set, and to callbacks."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from sktt._fitting.callbacks import NO_CALLBACKS, CallbackReporter


class Progress:
    """Prints a line for each stage of a fit, or nothing if `verbose` is 0."""

    def __init__(self, verbose: float) -> None:
        self.verbose = verbose
        self._start_time = time.perf_counter()

    def __call__(self, stage: str, fraction_done: float) -> None:
        """Announce that a stage begins, with the seconds that have passed since the fit began.

        `fraction_done` comes from the usual times of the stages, and so is only a guide.
        """
        seconds = time.perf_counter() - self._start_time
        self.say(f"{fraction_done:4.0%} {seconds:6.1f} s  {stage}")

    def say(self, line: str) -> None:
        """Print a line as it is, if `verbose` is set."""
        if self.verbose:
            print(line, flush=True)


@dataclass(frozen=True)
class Stages:
    """What a fitting routine calls when one of its stages begins or ends.

    Callbacks want to see an estimator's fitted attributes, but a routine deep within the fit knows
    only its own kind of result. So each caller on the way down adds, with `converted_by`, the
    function that turns the result of the routine that it calls into its own.
    """

    #: Prints the beginning of each stage.
    progress: Progress
    #: Tells the callbacks of the end of each stage.
    reporter: CallbackReporter = NO_CALLBACKS
    #: Printed before the name of each stage.
    prefix: str = ""
    #: Applied in turn, these functions make the fitted attributes from a result of the routine.
    conversions: tuple[Callable[[Any], Any], ...] = ()

    def begin(self, stage: str, fraction_done: float) -> None:
        """Announce that a stage begins, when about this fraction of the work has been done."""
        self.progress(self.prefix + stage, fraction_done)

    def end(self, make_result: Callable[[], Any]) -> bool:
        """Report that a stage has ended, and return whether a callback asks to stop the fit.

        `make_result` returns what the routine would return if it stopped now. It is called only if
        a callback asks for the model.
        """

        def make_attributes() -> Any:
            result = make_result()
            for convert in self.conversions:
                result = convert(result)
            return result

        return self.reporter.end_task(make_attributes)

    def converted_by(self, convert: Callable[[Any], Any]) -> Stages:
        """Return the stages for an inner routine, whose result `convert` turns into ours."""
        return replace(self, conversions=(convert, *self.conversions))

    def labelled(self, name: str) -> Stages:
        """Return the stages for one of several parts of a fit, which are printed under its `name`.

        Callbacks do not hear of them, because one part alone makes no model to show or to stop at.
        """
        return Stages(self.progress, NO_CALLBACKS, prefix=f"{self.prefix}{name}: ")
