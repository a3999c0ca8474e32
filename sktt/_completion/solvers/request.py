"""What `driver.solve` is asked for, and what it answers."""

from __future__ import annotations

import math
from dataclasses import dataclass

from sktt._completion.solvers.fixed_rank import TrainFit
from sktt._completion.solvers.holdout import MAX_FOLDS, TrialFit
from sktt._completion.solvers.settings import SolverSettings
from sktt._utils.typing import Cores


@dataclass
class SharedSearch:
    """One search for alpha that serves several fits of the same problem at different ranks.

    The first of them that needs it anneals up to `max_ranks`, and leaves the result here.
    `complete_at_each_rank` makes such fits, for a cross-validation of the rank.
    """

    #: The ranks of the largest of the fits.
    max_ranks: tuple[int, ...]
    #: The best stage of the annealing, or None while no fit has needed it.
    best: TrialFit | None = None


@dataclass(frozen=True)
class Request:
    """What is prescribed for a fit, and what the solvers are to choose."""

    #: The feasible ranks to fit or, with `choose_ranks`, the largest that may be chosen.
    ranks: tuple[int, ...]
    choose_ranks: bool
    #: The strength of the regularisation, on the solvers' scale, or None to have it chosen.
    alpha: float | None
    #: The share of the samples that each fold holds out while anything is chosen.
    validation_fraction: float
    settings: SolverSettings
    #: False if an outer cross-validation measures the error, so that no estimate is needed here.
    needs_validation_error: bool = True
    #: A search to share with other fits. It goes with ``needs_validation_error=False``.
    shared_search: SharedSearch | None = None
    #: The most folds to anneal side by side.
    max_folds: int = MAX_FOLDS


@dataclass(frozen=True)
class Outcome:
    """The final fit to all samples, and what was found on the way to it."""

    fit: TrainFit
    #: The strength of the regularisation in that fit.
    alpha: float
    #: The held-out error over the spread of the values, or NaN if there was nothing to choose.
    validation_error: float = math.nan
    #: The train that this error was measured for, before it saw the held-out samples.
    trial_cores: Cores | None = None
