"""From an estimator's input to its solvers' request, and from their train to its attributes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sktt._completion.advice import warn_about_values
from sktt._completion.capacity import require_room_for_train, supported_ranks
from sktt._completion.levels import Reduction
from sktt._completion.outputs import OutputMode
from sktt._completion.solvers.driver import Request
from sktt._completion.solvers.samples import IndexSamples
from sktt._completion.solvers.store import LocalStore, Store
from sktt._input.blanks import without_empty_rows
from sktt._input.indices import read_indices
from sktt._input.lazy import in_memory, is_dask, lazy_names
from sktt._input.outputs import (
    has_several_outputs,
    read_outputs,
    require_measured,
    warn_about_outputs,
)
from sktt._input.targets import check_weights
from sktt._kernels.threads import thread_count
from sktt._tensor_train import algebra
from sktt._tensor_train.train import TensorTrain
from sktt._utils.typing import Cores, Ints


class CompletionInput(NamedTuple):
    rows: Store
    #: Those of X.
    names: list[Any] | None
    outputs: OutputMode | None
    #: With several outputs, the row of X for each of `rows`.
    origins: Ints | None = None
    #: Whether a warning has named some.
    has_far_values: bool = False

    @property
    def mode_names(self) -> list[Any] | None:
        return self.names and [*self.names, "output"]

    @classmethod
    def read(
        cls,
        X: Any,
        y: Any,
        sample_weight: Any,
        n_threads: int | None,
        may_centre: bool,
        screen: bool,
    ) -> CompletionInput:
        if not is_dask(X):
            X, y, sample_weight = without_empty_rows(*in_memory(X, y, sample_weight))
        if has_several_outputs(y):
            return cls._with_outputs(
                X, y, sample_weight, thread_count(n_threads), may_centre, screen
            )
        if is_dask(X):
            from sktt._completion import dask as on_dask

            data = cls(on_dask.read(X, y, sample_weight, n_threads), lazy_names(X), None)
        else:
            rows = IndexSamples.read(X, y, sample_weight, n_threads)
            data = cls(LocalStore(rows, thread_count(n_threads)), rows.names, None)
        return data._replace(has_far_values=screen and warn_about_values(data.rows))

    @classmethod
    def _with_outputs(
        cls, X: Any, y: Any, sample_weight: Any, n_threads: int, may_centre: bool, screen: bool
    ) -> CompletionInput:
        if is_dask(X):
            raise TypeError(
                "TTCompletion does not take Dask input with several outputs. Compute X and y "
                "first, or stack the outputs into one y with their number as a last column of X."
            )
        indices, largest, names = read_indices(X, n_threads)
        given, weights = read_outputs(y, len(indices)), check_weights(sample_weight, len(indices))
        require_measured(given, weights)
        if screen:
            warn_about_outputs(given, weights)
        mode = OutputMode.of(
            given.values if weights is None else given.values[weights > 0], may_centre
        )
        rows = IndexSamples(
            *mode.entries(indices, given.values, weights), np.append(largest, len(mode.units) - 1)
        )
        origins = np.nonzero(~np.isnan(given.values))[0]
        return cls(LocalStore(rows, n_threads), names, replace(mode, names=given.names), origins)

    def rows_of_x(self, rows: Ints) -> Ints:
        return rows if self.origins is None else np.unique(self.origins[rows])


def solved_ranks(reduction: Reduction, ranks: tuple[int, ...]) -> tuple[int, ...]:
    """Less its mean, a tensor may need one rank more."""
    if not reduction.offset:
        return ranks
    higher = algebra.feasible_ranks(reduction.problem.shape, [r + 1 for r in ranks])
    return supported_ranks(higher, True)


@dataclass(frozen=True)
class Job:
    data: CompletionInput
    reduction: Reduction
    #: Those of the result, or the largest allowed.
    ranks: tuple[int, ...]
    request: Request
    unobserved: str
    #: A train that the search for the order has found.
    start: Cores | None

    @property
    def spread(self) -> float:
        """The standard deviation of the rows' values."""
        return self.reduction.problem.spread * self.reduction.size * self.reduction.unit

    def expanded(self, cores: Cores, ranks: tuple[int, ...], negligible: float = 0.0) -> Cores:
        """From a solver's train to one of the rows' values, in the solver's order."""
        reduction = self.reduction
        cores = reduction.with_offset(cores, ranks, negligible)
        shape = [len(reduction.counts[k]) for k in reduction.order]
        require_room_for_train(shape, algebra.inner_ranks(cores))
        return reduction.expand(cores, self.unobserved)

    def attributes(self, cores: Cores) -> dict[str, Any]:
        """Those that `predict` needs, for an `expanded` train."""
        order, counts, outputs = self.reduction.order, self.reduction.counts, self.data.outputs
        train = TensorTrain(outputs.to_values(cores, order) if outputs else cores)
        return {
            "_ordered_train" if (np.diff(order) < 0).any() else "tensor_train_": train,
            "order_": order,
            "ranks_": train.ranks,
            "shape_": tuple(map(len, counts)),
            "slice_counts_": counts,
            "_output_names": outputs.names if outputs else None,
            "n_outputs_": len(outputs.units) if outputs else 1,
        }
