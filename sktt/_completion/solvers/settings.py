"""The user's choices on how to iterate at one rank."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SolverSettings:
    """The parameters of `TTCompletion` with the same names, after they have been checked."""

    #: "als", "adf", "gauss-newton" or "auto".
    solver: str
    #: How ADF chooses its step lengths: "slice", "block" or "sor". The last needs the solver "adf".
    relaxation: str
    #: The order of the cores within a sweep: "symmetric", "forward" or "alternating".
    sweep: str
    #: The least fraction by which a sweep must lower the residual for the iteration to go on.
    eps_stop: float
    #: The most steps at one rank.
    max_iter: int

    @property
    def may_take_shortcuts(self) -> bool:
        """Whether the fit may save time by departing from the paper's procedure.

        The shortcuts are single precision, fewer samples and fewer sweeps at the lower ranks, and
        an earlier end. Only the solver "auto" takes them, so that the others are what they say.
        """
        return self.solver == "auto"
