"""The fit of `BayesianTTRegressor` to one response: `fit_bayesian_model` and its steps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sktt._bayesian.axes import Axes, NumericAxis, has_binned_column, point_positions
from sktt._bayesian.level_prior import LevelPrior
from sktt._bayesian.model import BayesianModel
from sktt._bayesian.planning import ChainPlan, plan_chains
from sktt._bayesian.process import RoundedProcess
from sktt._bayesian.sampling import ChainRunner, IndexedSamples
from sktt._fitting.progress import Stages
from sktt._fitting.regression_samples import LeaveOneOutPredictions, RegressionSamples
from sktt._fitting.stacking import stacking_weights
from sktt._gaussian_process.ensemble import ProcessEnsemble
from sktt._gaussian_process.nodes import LabelNodes, Nodes
from sktt._gaussian_process.posterior import MAX_PROCESS_SAMPLES
from sktt._input.levels import Categorical
from sktt._input.quantity import Quantity
from sktt._kernels.threads import allowed_threads
from sktt._regressor_base.ensemble import EnsembleBuilder, errors_of_stacked_pair, expected_error
from sktt._utils.typing import Floats

#: What has read a column of the user's table: a `Categorical` for labels, and else a `Quantity`.
Reader = Categorical | Quantity

#: With more levels than this in a column, a Gaussian process would cost more than the chains.
_MAX_LEVELS_FOR_PROCESSES = 256
#: Gaussian processes add nothing to chains that see the exact levels, once the samples number this
#: many times the levels of all columns together, times the number of columns.
_PLENTY_OF_SAMPLES = 5
#: The means of merged samples are rounded to this many decimals, which takes their round-off away.
#: A mean of equal values must stay equal to them, because they may mark a limit of the response.
_DECIMALS_OF_MEANS = 14
#: `_errors_of_all_chains` shrinks a squared error to no less than this fraction. Its estimate from
#: few samples can be near 0 by luck, and a chain seldom errs twice as much as the mean of all.
_MIN_SQUARED_ERROR_RATIO = 0.25


@dataclass(frozen=True)
class ChainOptions:
    """What the user has asked of the chains."""

    n_chains: int
    #: The rank, or None to choose it.
    rank: int | None
    #: The length of each chain, or None to choose it.
    n_sweeps: int | None
    #: The source of the chains' mode orders and of all their random numbers.
    seed: int


class BayesianFit(NamedTuple):
    """The result of `fit_bayesian_model`, in the units of the normalised response."""

    model: BayesianModel
    #: How the chains were run.
    plan: ChainPlan
    #: The root mean square error to expect at new samples.
    error: float
    #: The Gaussian processes' prediction of each sample from the others, if they were fitted. The
    #: search for gross errors needs it, since a flexible model bends towards a wrong sample.
    left_out: LeaveOneOutPredictions | None


def fit_bayesian_model(
    readers: list[Reader],
    distinct_points: Floats,
    samples: RegressionSamples,
    options: ChainOptions,
    stages: Stages,
) -> BayesianFit:
    """Fit Gibbs chains and Gaussian processes to the samples, and stack them.

    The `samples` are distinct and in random order. The levels come from the `distinct_points` of
    the whole table, of shape (n, d), which include those where this response was not measured.
    `stages` is told of each stage, with the fraction of the time that has usually passed by then.
    """
    # 1. Give each column its levels and its prior, and plan the chains.
    axes = _choose_axes(readers, distinct_points)
    priors = [_level_prior(reader, axis) for reader, axis in zip(readers, axes)]
    shape = [prior.n_levels for prior in priors]
    indexed_samples = _index_samples(axes, samples)
    plan = plan_chains(
        shape,
        n_samples=len(indexed_samples.values),
        n_chains=options.n_chains,
        rank=options.rank,
        n_sweeps=options.n_sweeps,
        rng=np.random.default_rng(options.seed),
    )

    # 2. Fit the candidates. The processes come first, as they suggest a logarithm to the chains.
    stages.begin("Gaussian processes", 0)
    ensemble = None
    if _can_processes_help(axes, shape, samples):
        ensemble = _fit_processes(readers, axes, samples)
    stages.begin("chains", 0.3)
    runner = ChainRunner(indexed_samples, samples.points, axes, priors, plan, allowed_threads())
    posterior, pair_errors = runner.sample_posterior(options.seed, _origin_distance(ensemble))

    # 3. Stack them, by their errors at the samples that the chains have held out.
    held_out = samples.take(slice(pair_errors.shape[1]))
    weighted_errors = _weighted_errors(held_out, pair_errors, plan.n_chains, ensemble)
    if ensemble is None:
        process_weight = 0.0
    elif samples.vary_one_at_a_time:
        # Each point leaves a common base point in only one column. Such a design says nothing of
        # interactions, and only the processes can do without them.
        process_weight = 1.0
    else:
        _, process_weight = stacking_weights(weighted_errors).tolist()
    errors = errors_of_stacked_pair(weighted_errors, process_weight) / np.sqrt(held_out.weights)

    # 4. Round the processes to a train, and calibrate its error bars.
    stages.begin("rounding", 0.9)
    process = None
    if ensemble is not None and process_weight > 0:
        process = RoundedProcess.from_ensemble(ensemble, process_weight, shape)

    # The scatter is the variance among the repeats of a point. The weights have a mean of 1, so
    # this pools it over all points.
    repeat_variance = float(np.mean(samples.weights * samples.scatter))
    model = BayesianModel(axes, posterior, process, repeat_variance)
    return BayesianFit(model, plan, expected_error(held_out, errors), _left_out(ensemble, samples))


def _choose_axes(readers: list[Reader], distinct_points: Floats) -> Axes:
    return [
        NumericAxis.from_numbers(numbers) if isinstance(reader, Quantity) else None
        for reader, numbers in zip(readers, distinct_points.T)
    ]


def _level_prior(reader: Reader, axis: NumericAxis | None) -> LevelPrior:
    """Return a column's prior, which allows for smoothness if its levels have an order."""
    if axis is not None:
        return LevelPrior(len(axis.levels), axis.spacings())
    assert isinstance(reader, Categorical)
    n_levels = len(reader.levels)
    if reader.ordered and n_levels > 2:
        return LevelPrior(n_levels, spacings=[np.linspace(0, 1, n_levels)])
    return LevelPrior(n_levels, spacings=[])


def _index_samples(axes: Axes, samples: RegressionSamples) -> IndexedSamples:
    """Replace each number by its nearest level, and merge samples that then coincide."""
    levels_by_column = [
        numbers if axis is None else axis.nearest_levels(numbers)
        for axis, numbers in zip(axes, samples.points.T)
    ]
    indices = np.column_stack(levels_by_column).astype(np.int32, order="C")
    indexed = IndexedSamples(indices, samples.values, samples.weights)
    # The first samples may be held out and compared with the processes, so they stay as they are.
    if len(samples) > MAX_PROCESS_SAMPLES and has_binned_column(axes):
        return _merge_equal_indices(indexed, n_untouched=MAX_PROCESS_SAMPLES)
    return indexed


def _merge_equal_indices(samples: IndexedSamples, n_untouched: int) -> IndexedSamples:
    """Merge samples that share all their levels, except the first few, to make sweeps cheaper.

    A merged sample has the weighted mean of their values and the sum of their weights.
    """
    indices, values, weights = samples
    cells, cell_of_sample = np.unique(indices[n_untouched:], axis=0, return_inverse=True)
    cell_of_sample = cell_of_sample.ravel()
    cell_weights = np.bincount(cell_of_sample, weights[n_untouched:])
    cell_sums = np.bincount(cell_of_sample, weights[n_untouched:] * values[n_untouched:])
    cell_means = np.round(cell_sums / cell_weights, _DECIMALS_OF_MEANS)
    return IndexedSamples(
        indices=np.vstack([indices[:n_untouched], cells]),
        values=np.append(values[:n_untouched], cell_means),
        weights=np.append(weights[:n_untouched], cell_weights),
    )


def _can_processes_help(axes: Axes, shape: list[int], samples: RegressionSamples) -> bool:
    """Return whether Gaussian processes are affordable, and may improve on the chains."""
    is_constant = np.ptp(samples.values) == 0
    if is_constant or max(shape) > _MAX_LEVELS_FOR_PROCESSES:
        return False
    has_plenty_of_samples = len(samples) >= _PLENTY_OF_SAMPLES * sum(shape) * len(shape)
    return has_binned_column(axes) or not has_plenty_of_samples


def _fit_processes(
    readers: list[Reader], axes: Axes, samples: RegressionSamples
) -> ProcessEnsemble:
    """Fit and stack Gaussian processes on the positions of the first samples."""
    nodes = [_process_nodes(reader, axis) for reader, axis in zip(readers, axes)]
    first_samples = samples.take(slice(MAX_PROCESS_SAMPLES))
    at_positions = replace(first_samples, points=point_positions(axes, first_samples.points))

    builder = EnsembleBuilder(
        nodes, at_positions, may_fit_interactions=not samples.vary_one_at_a_time
    )
    # A process drops the nodes of columns that hardly matter. They are put back, because the
    # rounded train takes the levels of all columns from them.
    processes = [process.with_nodes(nodes) for process in builder.tune_product_processes(nodes)]
    return builder.stack(processes)


def _process_nodes(reader: Reader, axis: NumericAxis | None) -> Nodes:
    """Return the nodes at which a Gaussian process represents a column, one for each level."""
    if axis is not None:
        return axis.process_nodes()
    assert isinstance(reader, Categorical)
    return LabelNodes(len(reader.levels), reader.ordered)


def _origin_distance(ensemble: ProcessEnsemble | None) -> float:
    """Return how far below the lowest value the logarithm of a chain should have its origin.

    A process learns to warp values in [0, 1] by ``log(1 + (e**strength - 1) * value)``, which has
    its origin at ``-1 / (e**strength - 1)``. Without such a warp the distance is huge or infinite,
    and `Likelihood.for_values` then takes the largest that it allows. The warp is that of
    `ensemble.process`, the best of the processes with a product kernel.
    """
    if ensemble is None:
        return np.inf
    positive_strength = max(ensemble.process.warp.strength, 1e-9)
    return 1 / np.expm1(positive_strength)


def _weighted_errors(
    held_out: RegressionSamples,
    pair_errors: Floats,
    n_chains: int,
    ensemble: ProcessEnsemble | None,
) -> Floats:
    """Return the errors of the mean of all chains and of the ensemble, as (2, n_held_out).

    Each is multiplied by the root of its sample's weight. The second row is zero if there is no
    ensemble. `pair_errors` has the same shape, and holds the errors of two single chains.
    """
    root_weights = np.sqrt(held_out.weights)
    if ensemble is None:
        ensemble_errors = np.zeros(len(held_out))
    else:
        # These are signed like those of the chains: each value less its leave-one-out prediction.
        ensemble_errors = root_weights * ensemble.expected_errors[: len(held_out)]
    chain_errors = _errors_of_all_chains(root_weights * pair_errors, n_chains, ensemble_errors)
    return np.array([chain_errors, ensemble_errors])


def _errors_of_all_chains(pair_errors: Floats, n_chains: int, ensemble_errors: Floats) -> Floats:
    """Estimate the errors of the mean of all chains, from those of two with the shape (2, n).

    Each chain departs independently from the mean of infinitely many, by a sum of squares S that
    the difference of the two reveals. The mean of two chains keeps S / 2 of that, and the mean of
    all only S / n_chains. So the errors of the pair's mean are shrunk until the excess is gone.
    Their part along the `ensemble_errors` stays as it is: what two different methods both get
    wrong, such as noise, is not the chance of one chain.
    """
    mean_errors = pair_errors.mean(axis=0)
    squared_departure = np.sum(np.diff(pair_errors, axis=0) ** 2) / 2
    excess = squared_departure * (1 / 2 - 1 / n_chains)

    overlap = ensemble_errors @ mean_errors
    shared_errors = ensemble_errors * overlap / (ensemble_errors @ ensemble_errors + 1e-300)
    own_errors = mean_errors - shared_errors

    squared_ratio = 1 - excess / (own_errors @ own_errors + 1e-300)
    shrinkage = np.sqrt(np.clip(squared_ratio, _MIN_SQUARED_ERROR_RATIO, 1))
    return shared_errors + own_errors * shrinkage


def _left_out(
    ensemble: ProcessEnsemble | None, samples: RegressionSamples
) -> LeaveOneOutPredictions | None:
    """Return the ensemble's leave-one-out predictions, with points in place of its positions."""
    if ensemble is None:
        return None
    points = samples.points[: len(ensemble.samples)]
    return ensemble.left_out()._replace(points=points)
