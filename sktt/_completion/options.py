"""The parameters of a completion, checked and separate from any estimator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

from sktt._completion.solvers.settings import SolverSettings
from sktt._input import parameters as check
from sktt._utils.typing import Seed

# The values are scaled to a root mean square of 1, so an alpha far above 1 already suppresses the
# whole train. The limit only keeps absurd values, whose squares could overflow, from the solvers.
_MAX_ALPHA = 1e6


@dataclass(frozen=True, kw_only=True)
class CompletionOptions:
    """The parameters of `TTCompletion`, with the same names, meanings and defaults.

    Making an instance raises a ValueError for a bad parameter. Only `shape` and a numeric `rank`
    are checked later, by `prepare_job`, since they have to agree with the samples.
    """

    rank: int | Sequence[int] | str = "auto"
    max_rank: int = 20
    shape: Sequence[int] | None = None
    solver: str = "auto"
    relaxation: str = "slice"
    sweep: str = "symmetric"
    eps_stop: float = 1.5e-3
    max_iter: int = 2000
    alpha: float | str = "auto"
    unobserved: str = "mean"
    validation_fraction: float = 0.1
    warm_start: bool = False
    n_threads: int | None = None
    random_state: Seed = None
    verbose: int = 0
    mode_order: str = "given"
    robust: bool = False

    @classmethod
    def from_estimator(cls, estimator: object) -> CompletionOptions:
        """Return the present parameters of a `TTCompletion`."""
        parameters = {field.name: getattr(estimator, field.name) for field in fields(cls)}
        return cls(**parameters)

    def __post_init__(self) -> None:
        if isinstance(self.rank, str):
            check.check_number("rank", self.rank, 1, integer=True, also=("auto",))
        check.check_number("max_rank", self.max_rank, 1, integer=True)
        check.check_option("solver", self.solver, ("auto", "als", "adf", "gauss-newton"))
        check.check_option("relaxation", self.relaxation, ("slice", "block", "sor"))
        check.check_option("sweep", self.sweep, ("symmetric", "forward", "alternating"))
        check.check_number("eps_stop", self.eps_stop, 0)
        check.check_number("max_iter", self.max_iter, 1, integer=True)
        check.check_number("alpha", self.alpha, 0, _MAX_ALPHA, also=("auto",))
        check.check_number("validation_fraction", self.validation_fraction, 0, 1)
        check.check_number("verbose", self.verbose, 0)
        check.check_flag("warm_start", self.warm_start)
        check.check_flag("robust", self.robust)
        check.check_option("mode_order", self.mode_order, ("given", "auto"))
        check_prediction_parameters(self.unobserved, self.n_threads)
        if self.overrelaxes and self.alpha not in (0, "auto"):
            raise ValueError("relaxation='sor' has no regularisation. Set alpha=0.")

    @property
    def overrelaxes(self) -> bool:
        """Whether the solver is ADF with successive overrelaxation, which has no regularisation."""
        return self.relaxation == "sor" and self.solver in ("adf", "auto")

    @property
    def chooses_ranks(self) -> bool:
        return check.is_auto(self.rank)

    @property
    def fixed_alpha(self) -> float | None:
        """The strength of the regularisation, or None if the fit is to choose it."""
        if self.overrelaxes:
            return 0.0
        if check.is_auto(self.alpha):
            return None
        return float(self.alpha)

    @property
    def may_centre(self) -> bool:
        """Whether a mean that dwarfs the spread of the values may be taken off before the fit.

        That is so if the fit has anything to choose. With the ranks and alpha given, it is the
        paper's algorithm, which fits the values as they are.
        """
        return self.chooses_ranks or self.fixed_alpha is None

    def solver_settings(self) -> SolverSettings:
        """Return the parameters that say how to iterate at one rank."""
        return SolverSettings(
            solver="adf" if self.overrelaxes else self.solver,
            relaxation=self.relaxation,
            sweep=self.sweep,
            eps_stop=float(self.eps_stop),
            max_iter=int(self.max_iter),
        )


def check_prediction_parameters(unobserved: object, n_threads: object) -> None:
    """Check the two parameters that `predict` reads too, and that may be set after a fit."""
    check.check_option("unobserved", unobserved, ("mean", "zero", "error"))
    check.check_n_threads(n_threads)
