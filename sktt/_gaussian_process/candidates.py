"""Which Gaussian processes are tried on some samples, and where the tuning of each one starts.

A regressor selects the tuning samples, tunes a `RadialProcess` on them, and passes that to
`tune_product_processes`. The radial kernel comes first because it has few parameters, and its
length scales show which columns matter. There are two cheap substitutes for all this.
`cheap_process` gives error bars to a train that was grown without an ensemble. `adapted_process`
serves a response with several components, for which only the leading one is tuned in full.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sktt._fitting.regression_samples import RegressionSamples
from sktt._gaussian_process.nodes import CONSTANT_NODES, Nodes
from sktt._gaussian_process.product_kernel import ProductKernel, ProductKernelFamily
from sktt._gaussian_process.product_process import ProductProcess
from sktt._gaussian_process.radial import RadialProcess
from sktt._gaussian_process.tuning import MAX_TUNING_STEPS, NEXT_TO_NO_NOISE, tune
from sktt._gaussian_process.warp import Warp
from sktt._utils.typing import Ints

# The most samples that a kernel is tuned on. The cost of each step grows with their cube.
_MAX_TUNING_SAMPLES = 400
# Equal values are moved apart in steps of this size, which is negligible in their range [0, 1].
_TIE_BREAKING_STEP = 1e-9
# The product kernel has seven parameters per column, so it takes one column per seven samples.
_SAMPLES_PER_COLUMN = 7
# A table of up to this many columns keeps them all however few the samples are, since the prior
# ties the columns together.
_COLUMNS_ALWAYS_ALLOWED = 24
# If columns have to be left out, those go too whose length scale exceeds the shortest by this
# logarithm, a factor of about 150. They have next to no effect.
_INERT_LOG_LENGTH_RATIO = 5
# At least this many columns stay even so, in case the radial kernel has overlooked some.
_MIN_LEADING_COLUMNS = 8
# `cheap_process` takes so many samples. They are enough to find the shape of error bars, whose size
# is calibrated anyway.
_CHEAP_PROCESS_SAMPLES = 100
# So many steps are enough for that too, and to adapt a kernel to a related response.
_FEW_STEPS = 5
# Where the warp's slope changes by this fraction across a typical error, it magnifies the errors,
# and a process without a warp is worth a try.
_STRONG_BEND = 0.3


def select_tuning_samples(
    samples: RegressionSamples, count: int = _MAX_TUNING_SAMPLES
) -> RegressionSamples:
    """Return the first `count` samples, which are a random subset, to tune a kernel on.

    The evidence needs values that vary. If they are all equal, as they may be for a rare event,
    they are moved apart by a negligible amount.
    """
    first = samples.take(slice(count))
    if np.ptp(first.values) > 0:
        return first
    return replace(first, values=first.values + _TIE_BREAKING_STEP * np.arange(len(first)))


def leading_columns(radial: RadialProcess) -> Ints:
    """Return the sorted positions of the columns that a product kernel should depend on.

    These are all columns, if the samples of `radial` are enough to tune a kernel for so many.
    Otherwise they are those that matter most, as the shortest length scales show.
    """
    log_lengths = radial.log_lengths
    count = max(_COLUMNS_ALWAYS_ALLOWED, len(radial.values) // _SAMPLES_PER_COLUMN)
    if len(log_lengths) > count:
        n_active = np.sum(log_lengths < log_lengths.min() + _INERT_LOG_LENGTH_RATIO)
        count = np.clip(n_active, _MIN_LEADING_COLUMNS, count)
    shortest_first = np.argsort(log_lengths, kind="stable")
    return np.sort(shortest_first[:count])


class _ProductTuner:
    """Tunes product kernels on fixed samples, in which only the `active_columns` have an effect.

    `nodes` and the kernels that go in and out have an entry for every column, active or not.
    """

    def __init__(
        self, nodes: list[Nodes], samples: RegressionSamples, active_columns: Ints
    ) -> None:
        self.samples = samples
        self.active_columns = active_columns
        self.nodes = [
            nodes[k] if k in active_columns else CONSTANT_NODES for k in range(len(nodes))
        ]
        active_nodes = [nodes[k] for k in active_columns]
        self.family = ProductKernelFamily(active_nodes, samples.points[:, active_columns])

    def tune(
        self, start: ProductKernel, *, max_steps: int = MAX_TUNING_STEPS, is_warped: bool = True
    ) -> ProductProcess:
        """Tune a kernel from `start`, and return its process, conditioned on the samples."""
        samples = self.samples
        active_start = ProductKernel(
            start.column_parameters[:, self.active_columns], start.shared_parameters
        )
        # Samples that vary one column at a time say nothing of interactions.
        prior = active_start.prior(is_warped=is_warped, is_additive=samples.vary_one_at_a_time)
        result = tune(self.family, samples, prior, [active_start.to_vector()], max_steps)

        tuned = ProductKernel.from_vector(result.parameters)
        column_parameters = start.column_parameters.copy()
        column_parameters[:, self.active_columns] = tuned.column_parameters
        return ProductProcess(
            nodes=self.nodes,
            kernel=ProductKernel(column_parameters, tuned.shared_parameters),
            warp=Warp.from_values(samples.values, tuned.warp_strength),
            points=samples.points,
            values=samples.values,
            weights=samples.weights,
            n_tuning_samples=len(samples),
            degrees_of_freedom=result.degrees_of_freedom,
        )


def tune_product_processes(
    nodes: list[Nodes], samples: RegressionSamples, radial: RadialProcess
) -> list[ProductProcess]:
    """Return one to three product processes to stack. `radial` was tuned on the same samples.

    The first has a rough kernel and a warp. One with a smooth kernel follows if there is next to
    no noise, and one without a warp if the first one's warp magnifies its errors.
    """
    tuner = _ProductTuner(nodes, samples, leading_columns(radial))
    start = ProductKernel.first_guess(len(nodes)).with_short_lengths(radial.log_lengths)
    rough = tuner.tune(start)
    processes = [rough]
    if rough.noise_variance < NEXT_TO_NO_NOISE:
        processes.append(tuner.tune(rough.kernel.smoothed()))
    if rough.bend_within_errors > _STRONG_BEND:
        processes.append(tuner.tune(start, is_warped=False))
    return [process.with_headroom() for process in processes]


def cheap_process(nodes: list[Nodes], samples: RegressionSamples) -> ProductProcess:
    """Return a cheap process, which only says where errors will be larger and where smaller.

    It is briefly tuned on the first few samples, and conditioned on these alone.
    """
    all_columns = np.arange(len(nodes))
    first_samples = select_tuning_samples(samples, _CHEAP_PROCESS_SAMPLES)
    tuner = _ProductTuner(nodes, first_samples, all_columns)
    return tuner.tune(ProductKernel.first_guess(len(nodes)), max_steps=_FEW_STEPS)


def adapted_process(related: ProductProcess, samples: RegressionSamples) -> ProductProcess:
    """Return a process without a warp, a few tuning steps away from that of a related response."""
    active_columns = np.flatnonzero([nodes is not CONSTANT_NODES for nodes in related.nodes])
    if len(active_columns) == 0:
        active_columns = np.arange(1)  # A kernel needs a column, even if that has no effect.
    tuner = _ProductTuner(related.nodes, samples, active_columns)
    return tuner.tune(related.kernel.loosened(), max_steps=_FEW_STEPS, is_warped=False)
