"""Growing the ranks and degrees of a train of basis functions for as long as that pays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sktt._fitting.ranks import raise_ranks
from sktt._fitting.runs import Runs
from sktt._fitting.stopping import StoppingRule
from sktt._kernels.design import Design
from sktt._regressor.evidence import MOST_JOINT_UNKNOWNS, EvidenceFit, least_squares
from sktt._regressor.series import Series
from sktt._tensor_train import algebra, coefficients
from sktt._tensor_train.coefficients import as_coefficients, as_index_train
from sktt._tensor_train.ordering import simplest_order

#: Errors, relative to the spread of y. Beyond the first, a stage must gain more to be worth its
#: cost, and the limit of infinite rank seldom gets there. Beyond the second, nothing is worth it.
SHARP, EXACT = 1e-5, 1e-9
# While the model grows it sees this many samples per coefficient, and at least the second number.
_SAMPLES_PER_UNKNOWN, _FEWEST_SAMPLES = 4, 2000
_MOST_STAGES, _MOST_FUNCTIONS_TO_REORDER = 20, 100


@dataclass(frozen=True)
class Grown:
    series: Series
    #: The error expected at new samples, and the variance of the noise.
    error: float
    noise: float
    #: The norm below which a part of the train is probably fitted noise.
    floor: float


def _in_better_bases(series: Series, runs: Runs) -> Series:
    """Refit each core alone in its own basis and in the rival one, and keep the better."""
    cores = as_coefficients(algebra.right_orthogonalise(as_index_train(series.cores)))
    series = replace(series, cores=cores, plans=list(series.plans))
    columns = list(map(np.asfortranarray, series.features(runs.points)))
    roots = np.sqrt(runs.weights)
    left, rights = roots[:, None], coefficients.right_products(columns, cores)
    values = roots * (runs.values - series.offset)
    for at, (k, features) in enumerate(zip(series.order, columns)):
        if (rival := series.plans[k].rival) is not None:
            other = rival.values(runs.points[:, k], features.shape[1])
            (_, present), (core, changed) = (
                least_squares(left, each, rights[at + 1], values) for each in (features, other)
            )
            if changed < present - 2:
                series.plans[k] = series.plans[k].with_rival()
                cores[at], features = core.reshape(cores[at].shape), other
        left = coefficients.contract(left, features, cores[at])
    return series


def _in_better_order(series: Series, error: float) -> Series:
    if max(core.shape[1] for core in series.cores) > _MOST_FUNCTIONS_TO_REORDER:
        return series
    order, cores = simplest_order(as_index_train(series.cores), error)
    return replace(series, order=series.order[order], cores=as_coefficients(cores))


def _enlarged(series: Series, grown: Grown, largest: Sequence[int]) -> Series:
    parts = coefficients.norms_by_function(series.cores)
    sizes = [series.plans[k].next_size(each, grown.floor) for k, each in zip(series.order, parts)]
    cores, spectra = algebra.truncate(as_index_train(coefficients.resized(series.cores, sizes)))
    wanted = [min(rank, 1 + int(np.sum(s > grown.floor))) for rank, s in zip(largest, spectra)]
    cores = raise_ranks(cores, wanted, grown.error, as_index_train(coefficients.constant(sizes)))
    return replace(series, cores=as_coefficients(cores))


@dataclass
class Growth:
    """The values have a variance of 1. Only without `ranks` may the order and the offset change."""

    training: Runs
    held_out: Runs
    ranks: Sequence[int] | None
    n_threads: int
    n_steps: int = 0

    def _fit(
        self, series: Series, noise: float, runs: Runs, rule: StoppingRule, n_sweeps: int
    ) -> Grown:
        cores = as_coefficients(algebra.truncate(as_index_train(series.cores))[0])
        design = Design(series.features(runs.points), np.sqrt(runs.weights), self.n_threads)
        values = runs.values - series.offset
        fit = EvidenceFit(design, values, cores, series.groups(), noise, self.ranks is None)
        fit.settle(n_sweeps)
        while True:
            error = fit.step()
            self.n_steps += 1
            if rule.reason(error) or error < EXACT / 100:
                break
        series = replace(series, cores=fit.cores, offset=series.offset + fit.offset)
        error = self.held_out.rms(self.held_out.values - series.values(self.held_out.points))
        floor = 0.6 * error * np.sqrt(min(1, fit.freedom / len(runs)))
        return Grown(series, error, fit.noise, floor)

    def run(self, series: Series, error: float, to_beat: float = np.inf) -> Grown:
        """Return the stage with the least held-out error. `series` is wrong by about `error`."""
        stages: list[Grown] = []
        noise, n_rows, setbacks = error**2, _FEWEST_SAMPLES, 0
        largest = self.ranks or [MOST_JOINT_UNKNOWNS] * (len(series.cores) - 1)
        for _ in range(_MOST_STAGES):
            n_rows = max(n_rows, _SAMPLES_PER_UNKNOWN * algebra.n_unknowns(series.cores))
            runs = self.training.take(slice(n_rows))
            best = min((each.error for each in stages), default=np.inf)
            stages.append(grown := self._fit(series, noise, runs, StoppingRule(0.1, 5, 1), 2))
            setbacks = 0 if grown.error < (0.3 if best < SHARP else 0.8) * best else setbacks + 1
            best = min(best, grown.error)
            # A stage is dear where the error is small, and futile where a rival is far ahead.
            patience = 1 if best < SHARP or best > 2 * to_beat else 2 + (best > 0.01)
            if best < EXACT or setbacks >= patience:
                break
            n_rows *= 10 if setbacks else 1  # noise hides weak terms from a few samples
            series, noise = _in_better_bases(grown.series, runs), grown.noise
            series = series if self.ranks else _in_better_order(series, grown.error)
            series = _enlarged(series, grown, largest)
            most = min(
                MOST_JOINT_UNKNOWNS,
                (1.2 if setbacks or best < SHARP else 3) * len(self.training),
            )
            if algebra.n_unknowns(series.cores) > most:
                break
        return min(stages, key=lambda each: each.error)

    def finish(self, grown: Grown, runs: Runs) -> Series:
        """Fit on all samples."""
        rule = StoppingRule(0.02, 7 if len(runs) <= 2 * _FEWEST_SAMPLES else 2, 2)
        return self._fit(grown.series, grown.noise, runs, rule, 0).series
