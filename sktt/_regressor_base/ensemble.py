"""The steps of stacking and calibration that `TTRegressor` and `BayesianTTRegressor` share.

Each regressor has a model of its own, a grown train or Gibbs chains, and combines it with Gaussian
processes in the same way:

1. `EnsembleBuilder` tunes a few Gaussian processes and *stacks* them: it weights them so that their
   mean, the *ensemble*, has the least error at samples that are left out one at a time.
2. The ensemble is stacked once more, with the regressor's own model. `errors_of_stacked_pair` gives
   the errors of the result.
3. The ensemble is rounded to a train, by `sktt._gaussian_process.rounding.round_to_train`. The
   regressors differ in the basis functions and in the tolerance, so each makes that call itself.
4. `calibrate_error_bars` scales the error bars to the errors that were seen, and `expected_error`
   and `relative_to_spread` sum those errors up as one number.

Values and errors are in the units of the normalised response, which lies in [0, 1].
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sktt._fitting.regression_samples import RegressionSamples
from sktt._gaussian_process import candidates
from sktt._gaussian_process.ensemble import EnsembleMember, ProcessEnsemble
from sktt._gaussian_process.nodes import Nodes
from sktt._gaussian_process.product_process import ProductProcess
from sktt._gaussian_process.radial import RadialProcess
from sktt._gaussian_process.uncertainty import Uncertainty
from sktt._utils.typing import Floats


class EnsembleBuilder:
    """Tunes the Gaussian processes for some samples, and stacks them.

    The process with the radial kernel is tuned at once, because its length scales show which
    columns matter and how finely they must be resolved. A caller may use that to refine the nodes
    before it tunes the product kernels. The *nodes* of a column are the places between which a
    kernel's dependence on that column is interpolated.
    """

    def __init__(
        self, nodes: list[Nodes], samples: RegressionSamples, *, may_fit_interactions: bool
    ) -> None:
        self.samples = samples
        #: The first few hundred samples, on which all kernels are tuned.
        self.tuning_samples = candidates.select_tuning_samples(samples)
        #: The process whose kernel depends on one scaled distance across all columns.
        self.radial = RadialProcess.tuned(nodes, self.tuning_samples)
        #: False for a design that varies one column at a time, which says nothing of interactions.
        self.may_fit_interactions = may_fit_interactions

    def tune_product_processes(self, nodes: list[Nodes]) -> list[ProductProcess]:
        """Return one to three processes whose kernels have a factor for each column."""
        return candidates.tune_product_processes(nodes, self.tuning_samples, self.radial)

    def stack(
        self, product_processes: list[ProductProcess], extra_members: Sequence[EnsembleMember] = ()
    ) -> ProcessEnsemble:
        """Return the ensemble of the `product_processes`, the radial one and any `extra_members`.

        Only a product kernel can be kept from fitting interactions, so the others are left out
        where the samples say nothing of these.
        """
        others: list[EnsembleMember] = []
        if self.may_fit_interactions:
            others = [self.radial, *extra_members]
        return ProcessEnsemble.fit(product_processes, others, self.tuning_samples, self.samples)


def errors_of_stacked_pair(errors: Floats, second_weight: float) -> Floats:
    """Return the errors of the weighted mean of two models, from theirs of shape (2, n_samples)."""
    return [1 - second_weight, second_weight] @ errors


def calibrate_error_bars(ensemble: ProcessEnsemble, rounding_error: float = 0.0) -> Uncertainty:
    """Return error bars whose 90% intervals hold 90% of the ensemble's errors at left-out samples.

    Those are its `expected_errors`: the signed leave-one-out error at each of `ensemble.samples`,
    enlarged because that sample has helped to tune the kernels. The bars take their shape from the
    variance of the ensemble's best product process, which has seen the same samples.
    `rounding_error` is the root mean square of what rounding the ensemble to a train has changed,
    and widens them everywhere.
    """
    process = ensemble.process
    variances = process.left_out_variances()
    return Uncertainty.calibrated(process, ensemble.expected_errors, variances, rounding_error)


def expected_error(
    samples: RegressionSamples, errors: Floats, rounding_error: float = 0.0
) -> float:
    """Return the root mean square error to expect at new samples.

    `errors` has one entry for each of the `samples`, from a model that had not seen that sample.
    Where a setting has repeats that differ, their scatter replaces that error, since a new sample
    like it is most likely one more repeat. The `rounding_error` is taken to be independent of the
    others, and so adds in quadrature.
    """
    error_before_rounding = samples.rms(samples.errors_at_new_samples(errors))
    return float(np.hypot(error_before_rounding, rounding_error))


def relative_to_spread(error: float, samples: RegressionSamples) -> float:
    """Return `error` over the standard deviation of the response, or 0 if that is constant."""
    spread = samples.spread
    return error / spread if spread else 0.0
