"""ADF with successive overrelaxation (SOR): the paper's Algorithm 2, and its search, Algorithm 4.

A sweep fits each core in turn to the full tensor

    Z  =  A + alpha (M - A) on the samples,  and A elsewhere,

where A is the train before the sweep. It is run twice, with ``alpha + delta`` (up) and with
``alpha - delta / 5`` (down), and the better is kept. delta grows while the direction stays, and is
halved when it turns. If both are worse than A, alpha goes half the way to 1 (back).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sktt._completion.solvers.problem import Problem
from sktt._completion.solvers.samples import SolverShard
from sktt._completion.solvers.sweeps import Solver
from sktt._kernels.chain import evaluate
from sktt._kernels.sweep import Sweeper
from sktt._kernels.threads import thread_count
from sktt._tensor_train.algebra import absorb
from sktt._utils.typing import Cores, Floats

_MOST_STEPS_BACK = 10


def _residual_shard(shard: SolverShard, cores: Cores, n_threads: int) -> SolverShard:
    return replace(
        shard, values=shard.values - evaluate(cores, shard.indices, thread_count(n_threads))
    )


def _overlap(overlap: Floats, new: Floats, old: Floats) -> Floats:
    """Carry the inner products of two trains' left parts across one more core."""
    return np.tensordot(new, absorb(overlap, old), ((0, 1), (0, 1))) / new.shape[1]


def relaxed_sweep(residuals: Problem, old: Cores, order: list[int], alpha: float) -> Cores:
    """TrainFit each core in turn to the full tensor ``old + alpha * residuals``.

    `alpha` is in units of grid size over samples, so the paper's first guess is 1.
    """
    objective, d = residuals.objective, len(old)
    sweeper = Sweeper(objective, old)
    from_left: list[Floats] = [np.ones((1, 1))]
    from_right = from_left.copy()

    def core(k: int) -> Floats:
        return objective.slices(k).transpose(1, 0, 2)

    for k in order:
        sweeper.move_centre(k)
        del from_left[k + 1 :], from_right[d - k :]
        for m in range(len(from_left) - 1, k):
            from_left.append(_overlap(from_left[-1], core(m), old[m]))
        for m in range(d - len(from_right), k, -1):
            from_right.append(_overlap(from_right[-1], core(m).T, old[m].T))
        # With a zero core the gradient is the projection of the values themselves.
        objective.set_core(k, np.zeros_like(core(k)))
        projection = np.empty(objective.slices(k).shape)
        objective.gradient(k, projection.ravel())
        projection *= alpha * len(projection) / residuals.total_weight
        kept = absorb(from_left[-1], old[k]) @ from_right[-1].T
        objective.set_core(k, kept + projection.transpose(1, 0, 2))
    return objective.cores()


class Overrelaxation(Solver):
    name = "adf"

    def __init__(self, problem: Problem, cores: Cores, order: list[int]) -> None:
        self.problem, self.order = problem, order
        Sweeper(problem.objective, cores)
        self._cores = problem.objective.cores()
        self.residual = problem.residual(self._cores)
        self.alpha, self.delta, self.direction, self.factor = 1.0, 0.25, "", 1.0
        self.least_alpha = min(
            1.0, float(np.exp(np.log(problem.n_samples) - np.log(problem.shape).sum()))
        )
        self.back_alpha = self.alpha

    def cores(self) -> Cores:
        return self._cores

    def step(self) -> float:
        store = self.problem.store
        residuals = Problem(
            store.derive(_residual_shard, self._cores, store.n_threads), self.problem.shape
        )
        for _ in range(_MOST_STEPS_BACK + 1):
            alphas = {
                "down": max(self.least_alpha, self.alpha - self.delta / 5),
                "up": self.alpha + self.delta,
            }
            trials = {
                name: relaxed_sweep(residuals, self._cores, self.order, alpha)
                for name, alpha in alphas.items()
            }
            errors = {name: self.problem.residual(cores) for name, cores in trials.items()}
            best = min(errors, key=errors.__getitem__)
            if errors[best] <= self.residual:
                break
            self.back_alpha = self.alpha
            self.alpha, self.delta = (self.least_alpha + self.alpha) / 2, self.delta / 2
            self.direction = "back"
        else:
            self.stuck = True
            return self.residual
        same = best == self.direction
        self.delta = min(self.back_alpha / 10, 1.2 * self.delta) if same else self.delta / 2
        factor = errors[best] / self.residual if self.residual else 1.0
        self.may_stop = best == "down" or abs(self.factor - factor) < 1e-7 * self.factor
        self.alpha, self.direction, self.factor = alphas[best], best, factor
        self._cores, self.residual = trials[best], errors[best]
        return self.residual
