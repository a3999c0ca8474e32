"""*Tuning*: the search for a kernel's most probable parameters.

It minimises the loss of `evidence` plus the penalty of a normal prior on the parameters. The steps
are Newton's, with the average information for the Hessian and with Levenberg and Marquardt's
damping. Some twenty of them are usually enough.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sktt._fitting.regression_samples import RegressionSamples
from sktt._gaussian_process.evidence import Evidence, KernelFamily
from sktt._utils.typing import Floats

#: The default limit on Newton steps, well above the twenty or so that a search needs.
MAX_TUNING_STEPS = 50
#: The noise variance below which a Gaussian kernel may win over Matérn's, and so is tried too. Like
#: all noise variances here, it is a fraction of the variance of the latent values.
NEXT_TO_NO_NOISE = 1e-3
#: The logarithm of the noise variance with which a search begins, about 2% of the latent variance.
FIRST_LOG_NOISE = -4.0
#: A noise or an amplitude whose logarithm is further below this has no gradient left by which it
#: could come back. So a search that starts from an earlier result raises them to this.
LOG_FAINT = -12

# The largest change of any parameter in one step. Nearly all are logarithms, and the average
# information holds only nearby.
_MAX_STEP_LENGTH = 2.0
# Two steps in a row that each lower the loss by less than this end the search. A factor of e**0.2
# in probability does not tell two kernels apart.
_SMALL_GAIN = 0.2
_SMALL_GAINS_TO_STOP = 2
# The search ends if so many attempts at a step, each with more damping, all fail.
_MAX_ATTEMPTS = 6

# The damping is added to the Hessian's diagonal. It starts at this value.
_FIRST_DAMPING = 1.0
# A step is good if it achieves more than this fraction of the gain that the Hessian predicts.
_GOOD_GAIN_RATIO = 0.5
# The factor on the damping after a good step, after a poor one that still gains, and after a loss.
_DAMPING_AFTER_GOOD_STEP = 0.4
_DAMPING_AFTER_POOR_STEP = 1.5
_DAMPING_AFTER_FAILURE = 5
# A failure adds this too, so that a damping that has fallen to nearly 0 recovers at once.
_DAMPING_ADDED_BY_FAILURE = 0.1


class ScalarPrior(NamedTuple):
    """A normal prior on one parameter, and the limits within which the search keeps it."""

    mean: float
    std: float
    lowest: float
    highest: float


class PerColumnPrior(NamedTuple):
    """A normal prior on a parameter that each column has, which ties the columns together.

    Each column's value is the mean, plus a departure that all columns have in common, plus one of
    its own. So what most columns show also counts for a column that shows little.
    """

    mean: float
    #: The standard deviation of the common departure.
    common_std: float
    #: The standard deviation of a column's own departure.
    own_std: float
    lowest: float
    highest: float

    def precision(self, n_columns: int) -> Floats:
        """Return the inverse of the covariance between the columns, by Sherman and Morrison."""
        common_variance = self.common_std**2
        own_variance = self.own_std**2
        coupling = common_variance / (own_variance + n_columns * common_variance)
        return (np.eye(n_columns) - coupling) / own_variance


# This prior is wide, and its lower limit is near the round-off, so that exact data can be fitted.
_LOG_NOISE_PRIOR = ScalarPrior(mean=-12, std=10, lowest=-34, highest=3)
_STRENGTH_PRIOR = ScalarPrior(mean=0, std=2, lowest=-12, highest=12)
# A process without a warp still has the parameter, which this prior pins to 0.
_PINNED_STRENGTH_PRIOR = _STRENGTH_PRIOR._replace(std=1e-6)


@dataclass(frozen=True)
class ParameterPrior:
    """The joint normal prior on a whole vector of parameters, with the limits of each."""

    mean: Floats
    #: The inverse of the covariance, of shape (n_parameters, n_parameters).
    precision: Floats
    lowest: Floats
    highest: Floats

    @classmethod
    def from_parts(
        cls,
        per_column: Sequence[PerColumnPrior],
        shared: Sequence[ScalarPrior],
        n_columns: int,
        *,
        is_warped: bool,
    ) -> ParameterPrior:
        """Join the priors on a kernel's own parameters, and add those on the noise and the warp.

        The vector has `n_columns` entries for each prior in `per_column`, then one for each prior
        in `shared`, and then the logarithm of the noise variance and the warp's strength.
        """
        strength_prior = _STRENGTH_PRIOR if is_warped else _PINNED_STRENGTH_PRIOR
        shared = [*shared, _LOG_NOISE_PRIOR, strength_prior]

        blocks = [prior.precision(n_columns) for prior in per_column]
        shared_stds = np.array([prior.std for prior in shared], float)
        blocks.append(np.diag(shared_stds**-2.0))

        by_parameter: list[PerColumnPrior | ScalarPrior] = []
        for prior in per_column:
            by_parameter += [prior] * n_columns
        by_parameter += shared
        return cls(
            mean=np.array([prior.mean for prior in by_parameter], float),
            precision=scipy.linalg.block_diag(*blocks),
            lowest=np.array([prior.lowest for prior in by_parameter], float),
            highest=np.array([prior.highest for prior in by_parameter], float),
        )

    def penalty(self, parameters: Floats) -> float:
        """Return the negative logarithm of the prior's density, up to a constant."""
        departure = parameters - self.mean
        return float(departure @ self.precision @ departure) / 2

    def penalty_gradient(self, parameters: Floats) -> Floats:
        return self.precision @ (parameters - self.mean)


class TuningResult(NamedTuple):
    """Where a search has ended."""

    parameters: Floats
    #: The loss of the evidence plus the prior's penalty.
    loss: float
    #: The effective number of parameters that the samples, rather than the prior, have determined.
    degrees_of_freedom: float


class _DampedNewtonSearch:
    """The state of one search: the best parameters so far, and the damping."""

    def __init__(
        self,
        family: KernelFamily,
        samples: RegressionSamples,
        prior: ParameterPrior,
        starts: Sequence[Floats],
    ) -> None:
        self.family = family
        self.samples = samples
        self.prior = prior
        self.damping = _FIRST_DAMPING
        #: The evidence at the best parameters so far.
        self.best = min((self.evidence_at(start) for start in starts), key=self.loss)

    def evidence_at(self, parameters: Floats) -> Evidence:
        """Return the evidence at the nearest parameters within the prior's limits."""
        within_limits = np.clip(parameters, self.prior.lowest, self.prior.highest)
        return Evidence(self.family, self.samples, within_limits)

    def loss(self, evidence: Evidence) -> float:
        """Return what the search minimises: the evidence's loss plus the prior's penalty."""
        return evidence.loss + self.prior.penalty(evidence.parameters)

    def step(self, gradient: Floats, hessian: Floats) -> float:
        """Take one step, with as much damping as it needs, and return how far the loss has fallen.

        If no attempt lowers the loss, the parameters stay, and the result is not positive.
        """
        for _ in range(_MAX_ATTEMPTS):
            change = np.linalg.solve(hessian + self.damping * np.eye(len(gradient)), -gradient)
            change *= _MAX_STEP_LENGTH / max(_MAX_STEP_LENGTH, np.abs(change).max())
            trial = self.evidence_at(self.best.parameters + change)
            gain = self.loss(self.best) - self.loss(trial)
            if gain > 0:
                self.best = trial
                expected_gain = -gradient @ change - change @ hessian @ change / 2
                is_good = gain > _GOOD_GAIN_RATIO * expected_gain
                self.damping *= _DAMPING_AFTER_GOOD_STEP if is_good else _DAMPING_AFTER_POOR_STEP
                break
            self.damping = _DAMPING_AFTER_FAILURE * self.damping + _DAMPING_ADDED_BY_FAILURE
        return gain


def tune(
    family: KernelFamily,
    samples: RegressionSamples,
    prior: ParameterPrior,
    starts: Sequence[Floats],
    max_steps: int = MAX_TUNING_STEPS,
) -> TuningResult:
    """Descend to the most probable parameters, from the best of the vectors in `starts`."""
    search = _DampedNewtonSearch(family, samples, prior, starts)
    n_small_gains = 0
    for _ in range(max_steps):
        gradient, information = search.best.gradient_and_information()
        gradient += prior.penalty_gradient(search.best.parameters)
        hessian = information + prior.precision
        gain = search.step(gradient, hessian)
        n_small_gains = n_small_gains + 1 if gain < _SMALL_GAIN else 0
        if gain <= 0 or n_small_gains == _SMALL_GAINS_TO_STOP:
            break

    # Each direction counts by the fraction of its curvature that comes from the samples.
    degrees_of_freedom = float(np.trace(np.linalg.solve(hessian, information)))
    return TuningResult(search.best.parameters, search.loss(search.best), degrees_of_freedom)
