"""Finding an order of the modes in which the ranks are low.

A bond has to carry all that the modes on its left share with those on its right, so modes that
interact should be neighbours. There are far too many orders to fit them all. But even a poor fit in
a wrong order shows which modes belong together. So the search takes turns at two things:

1. It fits a train in one order, by annealing, and measures its held-out error.
2. It reorders the modes of that train so that its ranks fall, which needs no samples. The result is
   the next order to fit. If that has been tried already, a random change of the best one is.

The order with the lowest held-out error wins. All thresholds here are empirical.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from sktt._completion.solvers.annealing import anneal
from sktt._completion.solvers.history import History
from sktt._completion.solvers.holdout import TrialFit, make_folds
from sktt._completion.solvers.problem import Problem
from sktt._completion.solvers.request import Request
from sktt._tensor_train import algebra
from sktt._tensor_train.ordering import simplest_order
from sktt._utils.typing import Cores, Floats

#: The number of the mode at each position of a train.
ModeOrder = tuple[int, ...]

# The number of fits that the search may make, which bounds its time.
_MAX_FITS = 10
# A fit that finds no signal ends early, so it counts as only this much of one.
_COST_OF_FIT_WITHOUT_SIGNAL = 0.25
# The fits may reach this rank, or a prescribed one that is higher. It must leave room for the
# higher ranks of a wrong order, and yet keep each fit cheap.
_MAX_TRIAL_RANK = 9

# With an error of this fraction of the spread or more, a fit has found no signal.
_NO_SIGNAL_RELATIVE_ERROR = 0.9
# With an error below this fraction it is exact, and leaves nothing to find.
_EXACT_RELATIVE_ERROR = 1e-5
# The directions of an exact fit with singular values up to this are dropped.
_NEGLIGIBLE_SINGULAR_VALUE = _EXACT_RELATIVE_ERROR / 10
# Another order must have less than this fraction of the best one's error, since held-out errors
# also differ by chance.
_MAX_ERROR_RATIO_TO_WIN = 0.95

# A train with a longer mode than this is not reordered. Swapping two cores takes a singular value
# decomposition whose sides both grow with the sizes of their modes.
_MAX_MODE_SIZE_TO_REORDER = 200
# The directions of a fit below this fraction of its error say nothing about the order.
_DETAIL_PER_ERROR = 0.5
# Nor do those below this size, however small the error is.
_MIN_DETAIL = 1e-9
# The chance that a new order is a change of the best one, and not wholly random.
_CHANCE_TO_VARY_BEST = 0.9


def choose_mode_order(
    problem: Problem, request: Request, seed: int
) -> tuple[ModeOrder, Cores | None]:
    """Search for the order of the modes in which a train fits the samples best.

    Returns
    -------
    order : tuple of d ints
        The mode for each position.
    exact_cores : list of d ndarrays, or None
        A train in that order, if the search has come upon one that is exact. The final fit should
        start from it, since a fresh one might miss it.
    """
    d = len(problem.shape)
    order = tuple(range(d))
    # An order and its reverse need the same ranks, so two modes leave no choice.
    if d <= 2:
        return order, None

    rng = np.random.default_rng(seed)
    best_order = order
    best_error = math.inf
    tried: set[ModeOrder] = set()
    n_fits = 0.0
    while n_fits < _MAX_FITS and len(tried) < math.factorial(d):
        # 1. Fit a train in an order that has not been tried.
        while order in tried:
            order = _random_order(best_order, best_error, rng)
        tried |= {order, order[::-1]}
        trial = _fit_in_order(problem, order, request)
        error = trial.error / (problem.spread or 1.0)
        has_signal = error < _NO_SIGNAL_RELATIVE_ERROR
        n_fits += 1 if has_signal else _COST_OF_FIT_WITHOUT_SIGNAL
        if error < _MAX_ERROR_RATIO_TO_WIN * best_error:
            best_order = order
            best_error = error

        # 2. Move on to the order in which that train is simplest.
        cores = trial.cores
        if has_signal and max(problem.shape) <= _MAX_MODE_SIZE_TO_REORDER:
            order, cores = _simplify(order, trial)
        if error < _EXACT_RELATIVE_ERROR:
            return order, _without_negligible_directions(cores)
    return best_order, None


def _fit_in_order(problem: Problem, order: ModeOrder, request: Request) -> TrialFit:
    """Anneal a train with the modes in this order, on one fold and with the fastest solver."""
    max_rank = _MAX_TRIAL_RANK
    if not request.choose_ranks:
        max_rank = max(max_rank, *request.ranks)
    reordered = problem.in_order(order)
    max_ranks = algebra.feasible_ranks(reordered.shape, [max_rank] * (len(order) - 1))
    folds = make_folds(reordered, request.validation_fraction, max_folds=1)
    settings = replace(request.settings, solver="auto")
    return anneal(reordered, folds, max_ranks, settings, History())


def _simplify(order: ModeOrder, trial: TrialFit) -> tuple[ModeOrder, Cores]:
    """Return the order in which a train fitted in `order` has the lowest ranks, and that train."""
    # Directions smaller than `detail` hardly count towards the ranks that are compared.
    detail = _DETAIL_PER_ERROR * trial.error + _MIN_DETAIL
    old_positions, cores = simplest_order(trial.cores, detail, thorough=True)
    return tuple(order[position] for position in old_positions), cores


def _without_negligible_directions(cores: Cores) -> Cores:
    """Round an exact train. `algebra.truncate` keeps at least one direction at each bond."""

    def n_to_keep(bond: int, singular_values: Floats) -> int:
        return int(np.sum(singular_values > _NEGLIGIBLE_SINGULAR_VALUE))

    rounded, _ = algebra.truncate(cores, n_to_keep)
    return rounded


def _random_order(best_order: ModeOrder, best_error: float, rng: np.random.Generator) -> ModeOrder:
    """Draw an order: mostly one near the best, unless even that has shown no signal."""
    if best_error < _NO_SIGNAL_RELATIVE_ERROR and rng.random() < _CHANCE_TO_VARY_BEST:
        return _with_run_moved(best_order, rng)
    return _with_run_moved(rng.permutation(len(best_order)), rng)


def _with_run_moved(order: Iterable[int], rng: np.random.Generator) -> ModeOrder:
    """Cut a random run of neighbouring modes out, and put it back anywhere, either way round."""
    modes = [int(mode) for mode in order]
    first, last = np.sort(rng.integers(len(modes), size=2))
    run = modes[first : last + 1]
    others = modes[:first] + modes[last + 1 :]
    direction = rng.choice([-1, 1])
    position = rng.integers(len(others) + 1)
    return tuple(others[:position] + run[::direction] + others[position:])
