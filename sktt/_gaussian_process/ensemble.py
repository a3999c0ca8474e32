"""The stacking of Gaussian processes, and of other candidates that know their errors as well.

*Stacking* gives candidates the convex weights under which their mean has the lowest error at
samples that they have not seen. The candidates here can tell their error at each sample when just
that one is left out, so no samples have to be held out for it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from sktt._fitting.calibration import calibrated_std
from sktt._fitting.regression_samples import LeaveOneOutPredictions, RegressionSamples
from sktt._fitting.stacking import stacking_weights
from sktt._gaussian_process.posterior import MAX_PROCESS_SAMPLES
from sktt._gaussian_process.product_process import ProductProcess
from sktt._gaussian_process.warp import Warp
from sktt._utils.typing import Floats

# Beyond this many samples it is costly to condition a candidate on them. Only the best product
# process then goes on from the tuning samples, with the other kinds of candidate that have at least
# the stacking weight below.
_MAX_SAMPLES_FOR_ALL_MEMBERS = 1000
_MAJOR_WEIGHT = 0.4


class EnsembleMember(Protocol):
    """A candidate that can be stacked and rounded to a train.

    It predicts ``to_values(latent function)``, and its latent function is a sum of products of
    functions of one column each. The candidates are `ProductProcess`, `RadialProcess`, and the
    `SparsePolynomial` of `TTRegressor`.
    """

    @property
    def warp(self) -> Warp:
        """The map between values and latent values. It is affine if its strength is 0."""

    @property
    def typical_slope(self) -> float:
        """The typical factor from an error of the latent function to one of the values."""

    @property
    def optimism(self) -> float:
        """The factor on `left_out_errors` that makes up for having tuned on the same samples."""

    def conditioned_on(self, samples: RegressionSamples) -> EnsembleMember:
        """Return the candidate fitted to more or fewer of the first rows of the same samples."""

    def left_out_errors(self) -> Floats:
        """Return each sample's value less a prediction that was made without that sample."""

    def mean(self, points: Floats) -> Floats:
        """Return the predicted values at `points`, of shape (n_points,)."""

    def to_values(self, latent: Floats) -> Floats:
        """Return the predicted values where the latent function is `latent`, entry by entry."""

    def products(self, grid: list[Floats]) -> tuple[Floats, list[Floats]]:
        """Return the latent function as a sum of products, on a `grid` of some numbers per column.

        The result is the terms' weights (n_terms,), and for each column their factors at its
        numbers (n_terms, n_numbers).
        """


def _stack(
    candidates: Sequence[EnsembleMember], samples: RegressionSamples
) -> tuple[list[EnsembleMember], Floats]:
    """Return the candidates that earn a stacking weight on their `samples`, and those weights."""
    errors = np.array([candidate.left_out_errors() for candidate in candidates])
    weights = stacking_weights(errors * np.sqrt(samples.weights))
    members = [candidate for candidate, weight in zip(candidates, weights) if weight > 0]
    return members, weights[weights > 0]


def _condition_all(
    members: Sequence[EnsembleMember], process: ProductProcess, samples: RegressionSamples
) -> tuple[list[EnsembleMember], ProductProcess]:
    """Condition the members and `process` on `samples`, and only once if it is one of them."""
    new_process = process.conditioned_on(samples)
    new_members = [
        new_process if member is process else member.conditioned_on(samples) for member in members
    ]
    return new_members, new_process


@dataclass(frozen=True)
class ProcessEnsemble:
    """The weighted mean of some candidates, all conditioned on the same samples."""

    members: list[EnsembleMember]
    #: The members' stacking weights, which are positive and add up to 1.
    stacking_weights: Floats
    #: The best product process. It shapes the error bars, whether or not it is a member.
    process: ProductProcess
    #: The samples that all of them are conditioned on, at most `MAX_PROCESS_SAMPLES`.
    samples: RegressionSamples

    @classmethod
    def fit(
        cls,
        processes: list[ProductProcess],
        others: Sequence[EnsembleMember],
        tuning_samples: RegressionSamples,
        samples: RegressionSamples,
    ) -> ProcessEnsemble:
        """Stack product processes and other candidates, which have seen the `tuning_samples`.

        Those are the first of the `samples`. Only the candidates that earn a weight there go on to
        see the rest, and are then stacked again.
        """

        def expected_error(process: ProductProcess) -> float:
            return process.optimism * tuning_samples.rms(process.left_out_errors())

        best_process = min(processes, key=expected_error)
        members, weights = _stack([*processes, *others], tuning_samples)
        if len(samples) > _MAX_SAMPLES_FOR_ALL_MEMBERS:
            major_others = [
                member
                for member, weight in zip(members, weights)
                if weight >= _MAJOR_WEIGHT and not isinstance(member, ProductProcess)
            ]
            members = [best_process, *major_others]

        samples = samples.take(slice(MAX_PROCESS_SAMPLES))
        members, best_process = _condition_all(members, best_process, samples)
        if len(samples) > len(tuning_samples):
            members, weights = _stack(members, samples)
        return cls(members, weights, best_process, samples)

    def conditioned_on(self, samples: RegressionSamples) -> ProcessEnsemble:
        """Return the ensemble with the same weights, on more or fewer of the same samples."""
        samples = samples.take(slice(MAX_PROCESS_SAMPLES))
        members, process = _condition_all(self.members, self.process, samples)
        return ProcessEnsemble(members, self.stacking_weights, process, samples)

    def mean(self, points: Floats) -> Floats:
        """Return the predicted values at `points`, of shape (n_points,)."""
        return self.stacking_weights @ [member.mean(points) for member in self.members]

    @property
    def optimism(self) -> float:
        """The factor by which errors at new samples are expected to exceed those left out."""
        return float(self.stacking_weights @ [member.optimism for member in self.members])

    @cached_property
    def expected_errors(self) -> Floats:
        """The leave-one-out error at each sample, enlarged to the size expected at new samples."""
        member_errors = [member.left_out_errors() for member in self.members]
        return (self.optimism * self.stacking_weights) @ member_errors

    @property
    def signal_error(self) -> float:
        """The root mean square error in the function itself, without the noise.

        The tolerance of rounding is based on this, since noise is no reason to round coarsely.
        """
        return self.samples.rms(self.expected_errors) * self.process.signal_fraction

    def left_out(self) -> LeaveOneOutPredictions:
        """Return each sample's prediction from all the others, with a calibrated variance.

        The search for wrong values compares these with the same samples, so the optimism, which is
        for new samples, is taken out again. The variances are the process's, scaled so that 90%
        intervals hold 90% of the values.
        """
        errors = self.expected_errors / self.optimism
        variances = self.process.left_out_variances()
        scale = calibrated_std(errors / np.sqrt(variances))
        means = self.samples.values - errors
        return LeaveOneOutPredictions(self.samples.points, means, scale**2 * variances)
