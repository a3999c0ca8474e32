"""From checked samples and options to what the solvers are asked, and from their answer back.

A train has three forms in the course of a fit:

1. The *solver cores* fit values that are scaled to a root mean square of 1, and have slices only
   for the levels with samples.
2. The *sample cores* fit the values of the `CompletionInput`, and have a slice for every level.
3. A `FittedTensor` also undoes the scaling of several outputs, and so is in the user's units.

All three chain the modes in the order ``reduction.order``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sktt._completion.capacity import affordable_ranks, require_room_for_train, supported_ranks
from sktt._completion.options import CompletionOptions
from sktt._completion.reading import CompletionInput
from sktt._completion.reduction import Reduction
from sktt._completion.result import FittedTensor
from sktt._completion.solvers.mode_order import choose_mode_order
from sktt._completion.solvers.problem import Problem
from sktt._completion.solvers.request import Request
from sktt._completion.solvers.samples import InputShard, SampleExtent
from sktt._completion.warm_start import WarmStart
from sktt._input import parameters as check
from sktt._input.indices import check_within
from sktt._input.names import column_label
from sktt._tensor_train import algebra
from sktt._tensor_train.train import TensorTrain
from sktt._utils.random import fixed_seed
from sktt._utils.typing import Cores, Flags, Ints


@dataclass(frozen=True)
class Job:
    """One fit, with everything settled that can be settled before the solvers run."""

    samples: CompletionInput
    options: CompletionOptions
    #: Has the samples as the solvers see them, and converts trains to and from that form.
    reduction: Reduction
    #: The rank of each bond in the result or, if the fit chooses them, the largest allowed.
    ranks: tuple[int, ...]
    #: What the solvers are asked for.
    request: Request
    #: Solver cores to start from, if the search for the mode order has come upon an exact fit.
    exact_cores: Cores | None

    @property
    def problem(self) -> Problem:
        return self.reduction.problem

    @property
    def spread(self) -> float:
        """The standard deviation of the samples' values, in their own units."""
        return self.problem.spread * self.reduction.scale * self.reduction.unit

    def unobserved_levels(self) -> dict[str, Ints]:
        """Return the levels without a sample, under the label of each mode that has any."""
        levels: dict[str, Ints] = {}
        for mode, counts in enumerate(self.reduction.slice_counts):
            if not counts.all():
                levels[column_label(self.samples.mode_names, mode)] = np.flatnonzero(counts == 0)
        return levels

    def to_sample_cores(
        self, solver_cores: Cores, max_ranks: tuple[int, ...], negligible: float | None = None
    ) -> Cores:
        """Give a solver's train the mean, the scale and all the levels of the samples.

        `max_ranks` and `negligible` matter only if a mean was taken off: see `Reduction.add_mean`.
        """
        reduction = self.reduction
        cores = reduction.add_mean(solver_cores, max_ranks, negligible)
        full_shape = [len(reduction.slice_counts[mode]) for mode in reduction.order]
        require_room_for_train(full_shape, algebra.inner_ranks(cores))
        return reduction.expand(cores, self.options.unobserved)

    def to_tensor(self, sample_cores: Cores) -> FittedTensor:
        """Convert a result of `to_sample_cores` to the tensor that the user gets."""
        order = self.reduction.order
        outputs = self.samples.outputs
        cores = sample_cores if outputs is None else outputs.to_values(sample_cores, order)
        return FittedTensor(
            train=TensorTrain(cores),
            order=order,
            slice_counts=self.reduction.slice_counts,
            n_columns=self.samples.n_columns(len(order)),
            column_names=self.samples.column_names,
            n_outputs=self.samples.n_outputs,
            output_names=None if outputs is None else outputs.names,
        )


def prepare_job(
    samples: CompletionInput,
    options: CompletionOptions,
    *,
    warm_start: WarmStart | None = None,
    is_held_out: Flags | None = None,
) -> Job:
    """Settle the shape, the mode order and the ranks of a fit, and scale the samples for it.

    `is_held_out`, of shape (n_samples,), prescribes the held-out samples of the first fold. They
    are otherwise drawn at random.
    """
    seed = fixed_seed(options.random_state)

    # 1. Find the shape, and refuse one that is too large before any memory is spent on it.
    extent = SampleExtent.combine(samples.store.gather(InputShard.extent))
    if not extent.largest_weight:
        raise ValueError("X has no row with a weight above zero. At least one is needed.")
    shape = _tensor_shape(samples, extent.largest_indices, options, warm_start)
    if options.chooses_ranks:
        ranks = check.check_ranks(options.max_rank, len(shape))
        require_room_for_train(shape, [1] * len(ranks), samples.mode_names)
    else:
        ranks = check.check_ranks(options.rank, len(shape))
        require_room_for_train(shape, ranks, samples.mode_names)

    # 2. Scale the values, and alpha with them.
    reduction = Reduction(
        samples.store, shape, extent, seed, may_centre=options.may_centre, is_held_out=is_held_out
    )
    alpha = options.fixed_alpha
    if alpha is not None:
        alpha /= reduction.relative_scale
    request = Request(
        ranks=ranks,
        choose_ranks=options.chooses_ranks,
        alpha=alpha,
        validation_fraction=float(options.validation_fraction),
        settings=options.solver_settings(),
    )

    # 3. Choose the mode order. A warm start keeps that of its train.
    exact_cores = None
    if options.mode_order == "auto":
        if warm_start is not None and len(warm_start.order) == len(shape):
            reduction.reorder(warm_start.order.tolist())
        else:
            order, exact_cores = choose_mode_order(reduction.problem, request, seed)
            reduction.reorder(order)

    # 4. Lower the ranks to what is possible in that order.
    ranks = _possible_ranks(reduction.problem, ranks, options)
    if options.chooses_ranks:
        request = replace(request, ranks=ranks)
    else:
        request = replace(request, ranks=solver_ranks(reduction, ranks))
    return Job(samples, options, reduction, ranks, request, exact_cores)


def _tensor_shape(
    samples: CompletionInput,
    largest_indices: Ints,
    options: CompletionOptions,
    warm_start: WarmStart | None,
) -> tuple[int, ...]:
    """Return the size of each mode: those of X's columns, and then that of several outputs.

    The sizes of the columns are ``options.shape`` if that is given. Otherwise they are just large
    enough for the samples, and for the levels of an earlier fit that this one goes on from.
    """
    n_columns = samples.n_columns(len(largest_indices))
    observed_shape = tuple(int(index) + 1 for index in largest_indices)
    if options.shape is not None:
        column_sizes = check.check_sizes("shape", options.shape)
        check_within(
            samples.column_names,
            largest_indices[:n_columns],
            column_sizes,
            "Drop those rows or enlarge shape.",
        )
    elif warm_start is not None:
        column_sizes = warm_start.enlarge(observed_shape[:n_columns], samples.column_names)
    else:
        column_sizes = observed_shape[:n_columns]
    return column_sizes + observed_shape[n_columns:]


def _possible_ranks(
    problem: Problem, ranks: tuple[int, ...], options: CompletionOptions
) -> tuple[int, ...]:
    """Lower `ranks` to what the shape, the compiled kernels and the memory allow.

    Ranks that the user has prescribed are lowered only for the shape, which loses nothing. If they
    exceed the other two limits, this raises an error.
    """
    ranks = algebra.feasible_ranks(problem.shape, ranks)
    ranks = supported_ranks(ranks, may_lower=options.chooses_ranks)
    if not problem.store.is_local:
        # The memory that matters is that of Dask's workers, which is not known here.
        return ranks
    n_concurrent_solves = 0 if options.solver == "adf" else problem.store.n_threads
    return affordable_ranks(
        problem.shape,
        ranks,
        problem.n_samples,
        n_concurrent_solves,
        may_lower=options.chooses_ranks,
    )


def solver_ranks(reduction: Reduction, ranks: tuple[int, ...]) -> tuple[int, ...]:
    """Return the ranks that the solvers must fit for a result of these `ranks`.

    They are higher by one if the mean has been taken off, because subtracting a constant from a
    tensor can raise each of its ranks by one.
    """
    if not reduction.mean:
        return ranks
    raised_ranks = algebra.feasible_ranks(reduction.problem.shape, [rank + 1 for rank in ranks])
    return supported_ranks(raised_ranks, may_lower=True)
