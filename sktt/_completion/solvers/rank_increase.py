"""The rank-increasing strategy: the paper's Section 3.1, and outer loop of Algorithms 3 and 5.

The loss has many local minima, so the start matters. A good start for one rank is the fit at the
rank before:

1. Begin with the constant tensor, which has rank 1.
2. Iterate at the present ranks until the sweeps gain too little (`fixed_rank.py`).
3. Unless these are the final ranks, add a small constant tensor and go back to step 2. That raises
   each rank by one, since the slices of the sum are

       G(j)  <-  [[G(j), 0], [0, 1]].

The paper's added tensor has norm 1. Here its entries have the size of the residual, so that the
result does not depend on the unit of the values. Also, each bond stops at a final rank of its own.

The solver "auto" takes two shortcuts. It fits the ranks on the way only roughly. And it fits them
on a *thinned* problem, a random subset of the samples that is still plenty for those ranks.
"""

from __future__ import annotations

from sktt._completion.solvers.fixed_rank import TrainFit, fit_at_fixed_rank
from sktt._completion.solvers.history import History
from sktt._completion.solvers.penalty import Penalty
from sktt._completion.solvers.problem import Problem
from sktt._completion.solvers.settings import SolverSettings
from sktt._fitting.ranks import raise_ranks
from sktt._tensor_train import algebra
from sktt._utils.typing import Cores

# A fit to a thinned problem is discarded if its error at other samples is more than this many times
# its residual. A higher limit saves more time, and risks a worse start. The value is empirical.
_MAX_THINNED_ERROR_RATIO = 2.8
# An error below this is round-off, whose ratio to the residual says nothing.
_NEGLIGIBLE_ERROR = 1e-12


class RankIncrease:
    """Fits a train at one rank after another, and can be asked to go on to higher ones later.

    Parameters
    ----------
    problem, settings, penalty, history
        The samples, the solver, the regularisation, and the record of the steps.
    start : TrainFit, default=None
        The train to go on from, in place of the constant tensor. Its ranks may be any.
    """

    def __init__(
        self,
        problem: Problem,
        settings: SolverSettings,
        penalty: Penalty,
        history: History,
        start: TrainFit | None = None,
    ) -> None:
        self._problem = problem
        self._settings = settings
        self._penalty = penalty
        self._history = history
        self._last_fit = start
        # A given start may already be better than a fit to some of the samples would leave it.
        self._may_thin = settings.may_take_shortcuts and start is None

    def fit_up_to(self, ranks: tuple[int, ...], *, roughly: bool = False) -> TrainFit:
        """Go on to these feasible `ranks`, and return the fit there to all the samples.

        It iterates at least once, even if the train has these ranks already. With `roughly`, the
        solver "auto" treats them like a rank on the way. The other solvers ignore that.
        """
        while True:
            cores = self._next_start(ranks)
            is_final = algebra.inner_ranks(cores) == ranks
            is_rough = self._settings.may_take_shortcuts and (roughly or not is_final)

            fit = self._fit_thinned(cores, roughly=is_rough)
            if fit is None:
                fit = self._converge(self._problem, cores, self._last_residual, roughly=is_rough)
            elif is_final:
                fit = self._converge(self._problem, fit.cores, fit.residual, roughly=is_rough)
            self._last_fit = fit
            if is_final:
                return fit

    @property
    def _last_residual(self) -> float:
        """The residual of the last fit. Before any, it is 1, the root mean square of the values."""
        return 1.0 if self._last_fit is None else self._last_fit.residual

    def _next_start(self, ranks: tuple[int, ...]) -> Cores:
        """Return the last fit with its ranks one step nearer to `ranks`, or the constant tensor."""
        if self._last_fit is None:
            return algebra.constant_train(self._problem.shape)
        return raise_ranks(self._last_fit.cores, ranks, self._last_fit.residual)

    def _fit_thinned(self, cores: Cores, *, roughly: bool) -> TrainFit | None:
        """Fit `cores` to no more samples than their ranks need, or return None if they need all.

        A fit that turns out to be overfitted gives None too, and is the last to be tried.
        """
        if not self._may_thin:
            return None
        parts = self._problem.thinned(algebra.inner_ranks(cores))
        if parts is None:
            return None
        thinned, other_samples = parts
        fit = self._converge(thinned, cores, self._last_residual, roughly=roughly)
        max_error = max(_MAX_THINNED_ERROR_RATIO * fit.residual, _NEGLIGIBLE_ERROR)
        if other_samples.residual(fit.cores) <= max_error:
            return fit
        self._may_thin = False
        return None

    def _converge(
        self, problem: Problem, cores: Cores, start_residual: float, *, roughly: bool
    ) -> TrainFit:
        """Call `fit_at_fixed_rank` for `problem`, which is the whole or a thinned one."""
        return fit_at_fixed_rank(
            problem,
            cores,
            self._settings,
            self._penalty,
            self._history,
            roughly=roughly,
            start_residual=start_residual,
            expects_swamp=self._last_fit is not None and self._last_fit.was_in_swamp,
        )
