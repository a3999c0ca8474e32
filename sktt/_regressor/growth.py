"""Growing the ranks and degrees of a train of basis functions for as long as that pays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sktt._fitting.ranks import raise_ranks
from sktt._fitting.stopping import StoppingRule
from sktt._regressor.columns import Plan
from sktt._regressor.design import Design
from sktt._regressor.evidence import MOST_JOINT_UNKNOWNS, EvidenceFit
from sktt._tables.runs import Runs
from sktt._tensor_train import algebra, coefficients
from sktt._tensor_train.coefficients import as_coefficients, as_index_train
from sktt._utils.typing import Cores, Floats, Ints

#: An error, relative to the spread of y, below which more digits are not worth a stage.
EXACT = 1e-9
# While the model grows it sees this many samples per coefficient, and at least the second number.
_SAMPLES_PER_UNKNOWN, _FEWEST_SAMPLES = 4, 2000
_MOST_STAGES = 20


@dataclass(frozen=True)
class Grown:
    cores: Cores
    #: The error expected at new samples, and the variance of the noise.
    error: float
    noise: float
    #: The norm below which a part of the train is probably fitted noise.
    floor: float


def _next_size(plan: Plan, parts: Floats, floor: float) -> int:
    """Given the norm that each function carries, keep those above `floor` and look ahead."""
    groups = plan.basis.groups[: plan.most]
    norms = np.sqrt(np.bincount(groups[: len(parts)], parts**2))
    last = np.flatnonzero(np.append(True, norms[1:] > floor))[-1]
    lookahead = 2 if last and norms[last] > 3 * floor else 1
    return plan.most if plan.fixed else int(np.count_nonzero(groups <= last + lookahead))


class Growth:
    """Core k is that of column ``order[k]``, and values have a variance of 1."""

    def __init__(
        self, plans: list[Plan], order: Ints, largest: Sequence[int], n_threads: int
    ) -> None:
        self.plans, self.order, self.largest = [plans[k] for k in order], order, largest
        self.n_threads, self.n_steps = n_threads, 0

    def _design(self, cores: Cores, runs: Runs) -> Design:
        features = [
            plan.basis.values(runs.points[:, k], core.shape[1])
            for plan, k, core in zip(self.plans, self.order, cores)
        ]
        return Design(features, runs.values, runs.weights, self.n_threads)

    def _fit(
        self, cores: Cores, noise: float, runs: Runs, rule: StoppingRule, n_sweeps: int
    ) -> Grown:
        groups = [plan.basis.groups[: core.shape[1]] for plan, core in zip(self.plans, cores)]
        cores = as_coefficients(algebra.truncate(as_index_train(cores))[0])
        fit = EvidenceFit(self._design(cores, runs), cores, groups, noise, 0.1)
        fit.settle(n_sweeps)
        while True:
            error = fit.step()
            self.n_steps += 1
            if rule.reason(error) or error < EXACT / 100:
                return Grown(
                    fit.cores,
                    error,
                    fit.noise,
                    0.3 * error * np.sqrt(min(1, fit.freedom / len(runs))),
                )

    def _enlarged(self, grown: Grown) -> Cores:
        parts = coefficients.norms_by_function(grown.cores)
        sizes = [_next_size(plan, each, grown.floor) for plan, each in zip(self.plans, parts)]
        cores, spectra = algebra.truncate(as_index_train(coefficients.resized(grown.cores, sizes)))
        wanted = [
            min(rank, 1 + int(np.sum(s > grown.floor))) for rank, s in zip(self.largest, spectra)
        ]
        return as_coefficients(
            raise_ranks(cores, wanted, grown.error, as_index_train(coefficients.constant(sizes)))
        )

    def run(
        self, start: Cores, error: float, training: Runs, held_out: Runs, to_beat: float
    ) -> Grown:
        """Return the stage with the least held-out error. `start` is wrong by about `error`."""
        stages: list[Grown] = []
        cores, noise, n_rows, setbacks = start, error**2, _FEWEST_SAMPLES, 0
        for _ in range(_MOST_STAGES):
            n_rows = max(n_rows, _SAMPLES_PER_UNKNOWN * algebra.n_unknowns(cores))
            grown = self._fit(
                cores, noise, training.take(slice(n_rows)), StoppingRule(0.1, 6, 1), 2
            )
            error = algebra.root_mean_square(self._design(cores, held_out).errors(grown.cores))
            best = min((each.error for each in stages), default=np.inf)
            stages.append(Grown(grown.cores, error, grown.noise, grown.floor * error / grown.error))
            setbacks = 0 if error < 0.7 * best else setbacks + 1
            is_hopeless = setbacks and min(error, best) > 2 * to_beat
            if error < EXACT or setbacks == 2 or is_hopeless:
                break
            n_rows *= 10 if setbacks else 1  # noise hides weak terms from a few samples
            cores, noise = self._enlarged(stages[-1]), grown.noise
            if algebra.n_unknowns(cores) > min(MOST_JOINT_UNKNOWNS, 1.2 * len(training)):
                break
        return min(stages, key=lambda each: each.error)

    def finish(self, grown: Grown, runs: Runs) -> Cores:
        """Fit on all samples."""
        most_steps = 5 if len(runs) <= 2 * _FEWEST_SAMPLES else 2
        return self._fit(grown.cores, grown.noise, runs, StoppingRule(0.05, most_steps, 1), 0).cores
