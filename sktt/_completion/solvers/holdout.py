"""Judging a train by samples that it was not fitted to."""

from __future__ import annotations

import math
from dataclasses import dataclass

from sktt._completion.solvers.problem import Problem
from sktt._tensor_train import algebra
from sktt._utils.typing import Cores

_FEWEST_HELD_OUT = 8
# One small fold judges too erratically; where samples are that few, more folds are cheap.
_ENOUGH_HELD_OUT = 400
MOST_FOLDS = 5


@dataclass(frozen=True)
class Fold:
    training: Problem
    held_out: Problem | None

    def error(self, cores: Cores, ranks: tuple[int, ...]) -> float:
        """The held-out error or, failing that, generalised cross-validation for `ranks`."""
        if self.held_out is not None:
            return self.held_out.residual(cores)
        freedom = algebra.degrees_of_freedom(self.training.shape, ranks)
        return self.training.residual(cores) / max(0.05, 1 - freedom / self.training.n_samples)


def make_folds(problem: Problem, fraction: float, most: int = MOST_FOLDS) -> list[Fold]:
    """Disjoint held-out parts of about `fraction` each."""
    folds = []
    if fraction:
        wanted = min(_ENOUGH_HELD_OUT / (fraction * problem.n_samples), most)
        for number in range(int(min(math.ceil(wanted), 1 / fraction))):
            training, held_out = problem.split(fraction, number)
            if held_out.n_samples >= _FEWEST_HELD_OUT:
                folds.append(Fold(training, held_out))
    return folds or [Fold(problem, None)]
