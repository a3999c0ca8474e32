"""ADF with successive overrelaxation (SOR): the paper's Algorithm 2, with its Algorithm 4.

This is the form in which the paper first derives ADF. `adf.py` has the simpler one that it ends
with. There is no penalty here.

The sweep (Section 3.2)
-----------------------
Let A be the train before the sweep, and S the sparse tensor that holds its weighted residuals at
the samples. The sweep fits each core in turn to the full tensor

    Z  =  A + t S.

With t = 1 and no weights, Z is the data at the samples and A elsewhere. A larger *step length* t
overrelaxes. Since the other cores are orthonormal, the best core is the projection of Z onto them.
Z is never formed: A is projected core by core, and the projection of S is a sum over the samples.

The search for the step length (Section 3.4)
--------------------------------------------
Each sweep is made twice, with ``t + delta`` ("up") and with ``t - delta / 5`` ("down"), and the
better result is kept. The *increment* delta grows while the direction stays the same, and is halved
when it turns. If both results are worse than A, t goes half the way to 1 ("back"), and the sweep is
tried again.

The paper calls the step length alpha, which in sktt is the strength of the regularisation. The code
measures it in units of the number of entries over the number of samples, since the former may
overflow. In these units the paper's first guess is 1.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from sktt._completion.solvers.base import Solver, SolverStep
from sktt._completion.solvers.problem import Problem
from sktt._completion.solvers.samples import SolverShard
from sktt._kernels.evaluation import evaluate
from sktt._kernels.objective import Objective
from sktt._kernels.sweep import Sweeper
from sktt._kernels.threads import thread_count
from sktt._tensor_train.algebra import absorb
from sktt._utils.typing import Cores, Floats

# All these values are those of the paper's Section 3.4.
# The increment starts at this fraction of the first step length.
_FIRST_INCREMENT = 0.25
# The trial downwards moves the step length by the increment over this.
_DOWNWARD_DIVISOR = 5
# While the direction stays, the increment grows by this factor in each step.
_INCREMENT_GROWTH = 1.2
# It grows no further than to the last step length that failed, over this.
_MAX_INCREMENT_DIVISOR = 10
# If the residual still rises after this many steps back in a row, the solver is stuck.
_MAX_STEPS_BACK = 10
# Two reduction factors that differ by less than this fraction show that the search has settled.
_SETTLED_FACTOR_CHANGE = 1e-7

_Direction = Literal["up", "down", "back"]


class _TrialSweep(NamedTuple):
    """A sweep with one step length, and the train and the residual that it has led to."""

    direction: _Direction
    step_length: float
    cores: Cores
    residual: float


class Overrelaxation(Solver):
    """The solver whose step is a `relaxed_sweep`, with a search for its step length.

    It starts from the train `cores`, and updates the cores in `order`.

    Attributes
    ----------
    residual : float
        The residual of the present train.
    step_length : float
        The step length around which the next step will search.
    """

    name = "adf"

    def __init__(self, problem: Problem, cores: Cores, order: list[int]) -> None:
        self._problem = problem
        self._order = order
        # Making a sweeper loads the cores into the objective, and orthonormalises them there.
        Sweeper(problem.objective, cores)
        self._cores = problem.objective.cores()
        self.residual = problem.residual(self._cores)

        self.step_length = 1.0
        self._increment = _FIRST_INCREMENT
        self._direction: _Direction | None = None
        # The residual after the last step, over that before it.
        self._reduction_factor = 1.0
        # The paper uses "alpha back" without defining it. Here it is the last length that failed.
        self._failed_step_length = self.step_length
        # No overrelaxation at all, the paper's alpha = 1, is the share of entries that are sampled.
        log_sampled_share = np.log(problem.n_samples) - np.log(problem.shape).sum()
        self._min_step_length = min(1.0, float(np.exp(log_sampled_share)))

    def cores(self) -> Cores:
        return self._cores

    def step(self) -> SolverStep:
        """Make one sweep, with the step length that the paper's Algorithm 4 finds for it."""
        store = self._problem.store
        residual_store = store.derive(_with_residuals_as_values, self._cores, store.n_threads)
        residuals = Problem(residual_store, self._problem.shape)
        for _ in range(_MAX_STEPS_BACK + 1):
            trial = self._better_of_two_sweeps(residuals)
            if trial.residual <= self.residual:
                return self._accept(trial)
            self._step_back()
        return SolverStep(self.residual, self.name, is_stuck=True)

    def _better_of_two_sweeps(self, residuals: Problem) -> _TrialSweep:
        """Sweep from the present train with a shorter and with a longer step length."""
        shorter = max(self._min_step_length, self.step_length - self._increment / _DOWNWARD_DIVISOR)
        longer = self.step_length + self._increment
        down = self._try_sweep(residuals, "down", shorter)
        up = self._try_sweep(residuals, "up", longer)
        return up if up.residual < down.residual else down

    def _try_sweep(self, residuals: Problem, direction: _Direction, length: float) -> _TrialSweep:
        cores = relaxed_sweep(residuals, self._cores, self._order, length)
        return _TrialSweep(direction, length, cores, self._problem.residual(cores))

    def _step_back(self) -> None:
        """Halve the overrelaxation and the increment, after both trials have failed."""
        self._failed_step_length = self.step_length
        self.step_length = (self._min_step_length + self.step_length) / 2
        self._increment /= 2
        self._direction = "back"

    def _accept(self, trial: _TrialSweep) -> SolverStep:
        """Go on from the train and the step length of `trial`, and adapt the increment."""
        if trial.direction == self._direction:
            max_increment = self._failed_step_length / _MAX_INCREMENT_DIVISOR
            self._increment = min(max_increment, _INCREMENT_GROWTH * self._increment)
        else:
            self._increment /= 2

        # While the step length is still rising, a small gain may only mean that it is too short.
        factor = trial.residual / self.residual if self.residual else 1.0
        factor_change = abs(self._reduction_factor - factor)
        has_settled = factor_change < _SETTLED_FACTOR_CHANGE * self._reduction_factor
        may_stop = trial.direction == "down" or has_settled

        self._cores = trial.cores
        self.residual = trial.residual
        self.step_length = trial.step_length
        self._direction = trial.direction
        self._reduction_factor = factor
        return SolverStep(self.residual, self.name, may_stop=may_stop)


def _with_residuals_as_values(shard: SolverShard, cores: Cores, n_threads: int) -> SolverShard:
    entries = evaluate(cores, shard.indices, thread_count(n_threads))
    return replace(shard, values=shard.values - entries)


def relaxed_sweep(residuals: Problem, old: Cores, order: list[int], step_length: float) -> Cores:
    """Fit each core in turn to the full tensor ``old + t * residuals``.

    This is the paper's "practical ADF core step". `residuals` is a problem whose values are the
    residuals of the train `old`. The result is the new train, with the ranks of the old one.

    t is `step_length` times the number of entries of the tensor, over the samples' total weight.
    """
    objective = residuals.objective
    sweeper = Sweeper(objective, old)
    old_train = _OldTrainProjector(old, objective)
    for k in order:
        sweeper.move_centre(k)
        old_part = old_train.project(k)
        residual_part = _project_values(objective, k)
        # Orthonormality is under means, so a projection divides its sum by the number of entries at
        # one level. That is all entries over `mode_size`, and their number cancels with that in t.
        mode_size = residuals.shape[k]
        residual_part *= step_length * mode_size / residuals.total_weight
        objective.set_core(k, old_part + residual_part)
    return objective.cores()


def _present_core(objective: Objective, k: int) -> Floats:
    """Return a view of core k of the objective's train, of shape (left rank, size, right rank)."""
    return objective.slices(k).transpose(1, 0, 2)


def _project_values(objective: Objective, k: int) -> Floats:
    """Return ``sum_p w_p y_p outer(l_p, r_p)`` for each slice of core k, in the shape of the core.

    That is the gradient where the core is zero, so this sets the objective's core k to zero.
    """
    objective.set_core(k, np.zeros_like(_present_core(objective, k)))
    slices = np.empty(objective.slices(k).shape)
    objective.gradient(k, slices.ravel())
    return slices.transpose(1, 0, 2)


class _OldTrainProjector:
    """Projects the train `old` onto the orthonormal cores of the new train in `objective`.

    An *overlap* of the two trains is the matrix of inner products between their left products at a
    bond, or between their right products, as means over all indices. It has a row for each
    direction of the new train and a column for each of the old. Each overlap follows from the one
    before (the paper's Section 3.3), so they are kept for as long as their cores do not change.
    """

    def __init__(self, old: Cores, objective: Objective) -> None:
        self._old = old
        self._objective = objective
        # Item m of these is the overlap of the first m cores, or of the last m.
        self._left_overlaps: list[Floats] = [np.ones((1, 1))]
        self._right_overlaps: list[Floats] = [np.ones((1, 1))]

    def project(self, k: int) -> Floats:
        """Return the core k with which the new train comes closest to the old one.

        The new train must have its centre at k, so that all its other cores are orthonormal.

        Since the last call, only the cores from that call's k to this one may have changed, as they
        do when that core is replaced and the centre is moved here. Each call forgets the overlaps
        that include its core k, on both sides. So the two calls together drop all the stale ones.
        """
        left = self._left_overlap(k)
        right = self._right_overlap(k)
        return absorb(left, self._old[k]) @ right.T

    def _left_overlap(self, k: int) -> Floats:
        """Return the overlap of the cores before core k, and forget those that include it."""
        overlaps = self._left_overlaps
        del overlaps[k + 1 :]
        while len(overlaps) <= k:
            m = len(overlaps) - 1
            new_core = _present_core(self._objective, m)
            overlaps.append(_extend_overlap(overlaps[-1], new_core, self._old[m]))
        return overlaps[-1]

    def _right_overlap(self, k: int) -> Floats:
        """Return the overlap of the cores after core k, and forget those that include it."""
        overlaps = self._right_overlaps
        d = len(self._old)
        n_cores_after = d - 1 - k
        del overlaps[n_cores_after + 1 :]
        while len(overlaps) <= n_cores_after:
            m = d - len(overlaps)
            new_core = _present_core(self._objective, m)
            overlaps.append(_extend_overlap(overlaps[-1], new_core.T, self._old[m].T))
        return overlaps[-1]


def _extend_overlap(overlap: Floats, new_core: Floats, old_core: Floats) -> Floats:
    """Return the mean of ``new_slice.T @ overlap @ old_slice`` over the levels of one mode."""
    mode_size = new_core.shape[1]
    return np.tensordot(new_core, absorb(overlap, old_core), axes=((0, 1), (0, 1))) / mode_size
