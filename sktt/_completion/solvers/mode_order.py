"""Finding an order of the modes in which the ranks are low.

Even a poor fit in a wrong order shows which modes belong together. So fits take turns with
reordering the fitted train, and held-out samples pick among the orders that were tried.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sktt._completion.solvers.annealing import anneal
from sktt._completion.solvers.driver import Request
from sktt._completion.solvers.history import History
from sktt._completion.solvers.holdout import make_folds
from sktt._completion.solvers.problem import Problem
from sktt._tensor_train import algebra
from sktt._tensor_train.ordering import simplest_order
from sktt._utils.typing import Cores

_MOST_FITS, _FIRST_RANK, _MOST_LEVELS = 10, 9, 200
# Directions of a fit below this share of its error say nothing about the order.
_DETAIL = 0.5
# Errors as a share of the spread: with nothing found, and with nothing left to find.
_NO_SIGNAL, _EXACT = 0.9, 1e-5
# Another order must beat the best by more than the samples held out differ by chance.
_GAIN = 0.95


def choose_mode_order(
    problem: Problem, request: Request, seed: int
) -> tuple[tuple[int, ...], Cores | None]:
    """With a train in that order if it is exact, since a fresh fit might miss it."""
    d, rng = len(problem.shape), np.random.default_rng(seed)
    order = best = tuple(range(d))
    highest = max(_FIRST_RANK, 0 if request.choose_ranks else max(request.ranks, default=0))
    settings, least, effort = replace(request.settings, solver="auto"), np.inf, 0.0
    tried: set[tuple[int, ...]] = set()
    while d > 2 and effort < _MOST_FITS and len(tried) < math.factorial(d):
        while order in tried:
            order = _changed(
                best if least < _NO_SIGNAL and rng.random() < 0.9 else rng.permutation(d), rng
            )
        tried |= {order, order[::-1]}
        permuted = problem.in_order(order)
        folds = make_folds(permuted, request.validation_fraction, most=1)
        ranks = algebra.feasible_ranks(permuted.shape, [highest] * (d - 1))
        stage = anneal(permuted, folds, None, ranks, settings, History())
        error, simpler, cores = stage.error / (problem.spread or 1.0), order, stage.cores
        if max(problem.shape) <= _MOST_LEVELS and error < _NO_SIGNAL:
            moves, cores = simplest_order(cores, _DETAIL * stage.error + 1e-9, thorough=True)
            simpler = tuple(order[k] for k in moves)
        if error < _EXACT:
            return simpler, algebra.truncate(cores, lambda _, s: int(np.sum(s > _EXACT / 10)))[0]
        if error < _GAIN * least:
            best, least = order, error
        order = simpler
        effort += 1 if error < _NO_SIGNAL else 0.25  # a fit that finds nothing ends early
    return best, None


def _changed(order: Any, rng: np.random.Generator) -> tuple[int, ...]:
    """With a run of modes moved, and perhaps reversed."""
    modes, (first, last) = list(map(int, order)), np.sort(rng.integers(len(order), size=2))
    run, rest = modes[first : last + 1][:: rng.choice([-1, 1])], modes[:first] + modes[last + 1 :]
    at = rng.integers(len(rest) + 1)
    return tuple(rest[:at] + run + rest[at:])
