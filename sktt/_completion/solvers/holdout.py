"""Judging a train by samples that it was not fitted to."""

from __future__ import annotations

import math
from dataclasses import dataclass

from sktt._completion.solvers.problem import Problem
from sktt._tensor_train import algebra
from sktt._utils.typing import Cores

# A fold with fewer held-out samples than this is dropped, since its error is mostly chance.
_MIN_HELD_OUT = 8
# Folds are added until they hold out this many samples together. One small fold judges too
# erratically, and where the samples are that few, more folds are cheap.
_ENOUGH_HELD_OUT = 400
#: The most folds of a search, each of which costs a fit of its own.
MAX_FOLDS = 5
# Without held-out samples, a residual is divided by no less than this. So the estimated error stays
# finite and positive for a train with more parameters than there are samples.
_MIN_UNUSED_SHARE = 0.05
# A train counts as overfitted if its held-out error is more than this many times its residual.
_OVERFITTING_RATIO = 2


@dataclass(frozen=True, eq=False)
class Fold:
    """One division of the samples into those to fit and those to judge the fit by.

    Folds compare by identity, and can be the keys of a dict.
    """

    training: Problem
    #: None if no samples could be spared. Then `training` has them all.
    held_out: Problem | None

    def error(self, cores: Cores, ranks: tuple[int, ...]) -> float:
        """Estimate the root mean square error at new samples of a train fitted to `training`.

        Without held-out samples, this is generalised cross-validation: the residual is divided by
        the share of the samples that the train's parameters have not used up. Only then are `ranks`
        needed. They should leave out any directions that a penalty has suppressed.
        """
        if self.held_out is not None:
            return self.held_out.residual(cores)
        n_parameters = algebra.degrees_of_freedom(self.training.shape, ranks)
        unused_share = 1 - n_parameters / self.training.n_samples
        return self.training.residual(cores) / max(_MIN_UNUSED_SHARE, unused_share)


def make_folds(problem: Problem, fraction: float, max_folds: int = MAX_FOLDS) -> list[Fold]:
    """Return folds that each hold out about this `fraction` of the samples, and none twice.

    There is always at least one. If the fraction is 0 or the samples are too few, it is the only
    one and holds out nothing.
    """
    folds = []
    if fraction > 0:
        n_wanted = min(_ENOUGH_HELD_OUT / (fraction * problem.n_samples), max_folds)
        n_disjoint = 1 / fraction
        n_folds = int(min(math.ceil(n_wanted), n_disjoint))
        for number in range(n_folds):
            training, held_out = problem.split(fraction, number)
            if held_out.n_samples >= _MIN_HELD_OUT:
                folds.append(Fold(training, held_out))
    return folds or [Fold(problem, held_out=None)]


@dataclass(frozen=True)
class TrialFit:
    """A train that was fitted to the training samples of a fold, and judged by the others.

    The search for the ranks and alpha makes many of these, and the final fit starts from the best.
    """

    cores: Cores
    #: The strength of the regularisation that goes with the train.
    alpha: float
    #: The result of `Fold.error` or, for several folds, its root mean square over them.
    error: float
    #: The residual at the training samples.
    residual: float
    #: The ranks of `cores` without the directions that the penalty suppresses.
    active_ranks: tuple[int, ...]
    #: After annealing, the trains of all folds at the same stage, including `cores`.
    fold_trains: tuple[Cores, ...] = ()

    @property
    def is_overfitted(self) -> bool:
        return self.error > _OVERFITTING_RATIO * self.residual
