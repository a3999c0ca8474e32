"""Finding an order of the modes in which the ranks are low.

Even a poor fit in a wrong order shows which modes belong together. So fits take turns with
reordering the fitted train, and held-out samples pick among the orders that were tried.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from sktt._completion.solvers.annealing import anneal
from sktt._completion.solvers.driver import Request
from sktt._completion.solvers.history import History
from sktt._completion.solvers.holdout import make_folds
from sktt._completion.solvers.problem import Problem
from sktt._tensor_train import algebra
from sktt._tensor_train.ordering import simplest_order

_MOST_FITS, _HIGHEST_RANK, _MOST_LEVELS = 8, 8, 200
# Errors as a share of the spread: with nothing found, and with nothing left to find.
_NO_SIGNAL, _EXACT = 0.9, 1e-5
# Another order must beat the best by more than the samples held out differ by chance.
_GAIN = 0.95


def best_order(problem: Problem, request: Request, seed: int) -> tuple[int, ...]:
    d, rng = len(problem.shape), np.random.default_rng(seed)
    order, best, least, tried = tuple(range(d)), tuple(range(d)), np.inf, set()
    highest = max(_HIGHEST_RANK, 0 if request.choose_ranks else max(request.ranks, default=0))
    settings = replace(request.settings, solver="auto")
    effort = 0.0
    while d > 2 and effort < _MOST_FITS and len(tried) < math.factorial(d):
        if order in tried:
            order = tuple(rng.permutation(d).tolist())
            continue
        tried |= {order, order[::-1]}
        permuted = problem.in_order(order)
        folds = make_folds(permuted, request.validation_fraction, most=1)
        ranks = algebra.feasible_ranks(permuted.shape, [highest] * (d - 1))
        stage = anneal(permuted, folds, None, ranks, settings, History())
        error, simpler = stage.error / (problem.spread or 1.0), order
        if max(problem.shape) <= _MOST_LEVELS and error < _NO_SIGNAL:
            moves = simplest_order(stage.cores, 0.1 * stage.error + 1e-9, thorough=True)[0]
            simpler = tuple(order[k] for k in moves)
        effort += 1 if error < _NO_SIGNAL else 0.25  # a fit that finds nothing ends early
        if error < _EXACT:
            return simpler
        if error < _GAIN * least:
            best, least = order, error
        order = simpler
    return best
