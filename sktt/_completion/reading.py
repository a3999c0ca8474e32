"""Reading X, y and the weights into checked samples, which may be in memory or on Dask."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sktt._completion.advice import warn_about_values
from sktt._completion.options import CompletionOptions
from sktt._completion.outputs import OutputMode
from sktt._completion.solvers.samples import InputShard
from sktt._completion.solvers.store import LocalStore, Store
from sktt._input.blanks import disregard_empty_rows
from sktt._input.indices import read_indices
from sktt._input.lazy import in_memory, is_dask, lazy_column_names
from sktt._input.outputs import (
    has_several_outputs,
    read_outputs,
    require_measured,
    warn_about_outputs,
)
from sktt._input.targets import check_weights
from sktt._kernels.threads import thread_count
from sktt._utils.typing import Ints


@dataclass(frozen=True)
class CompletionInput:
    """The checked samples of a completion.

    With one output, each row of X is one sample. With several, each measured value is one, and the
    number of its output is one more index after those of X.
    """

    #: Holds the samples, as one `InputShard` or, with Dask, as many.
    store: Store
    #: The names of X's columns, if it has any.
    column_names: list[Any] | None
    #: How several outputs have been scaled, or None if there is one, as for y of one column.
    outputs: OutputMode | None = None
    #: With several outputs, the row of X that each sample comes from.
    row_of_sample: Ints | None = None
    #: Whether the user has been warned of values that are far from all others. With several
    #: outputs it is always False, even after such a warning.
    has_warned_of_values: bool = False

    @property
    def n_outputs(self) -> int:
        return 1 if self.outputs is None else self.outputs.n_outputs

    @property
    def mode_names(self) -> list[Any] | None:
        """The names to use in messages. The last is unused unless there are several outputs."""
        if self.column_names is None:
            return None
        return [*self.column_names, "output"]

    def n_columns(self, n_modes: int) -> int:
        """Return how many of the tensor's `n_modes` modes are columns of X."""
        return n_modes if self.outputs is None else n_modes - 1

    def to_rows_of_x(self, sample_numbers: Ints) -> Ints:
        """Return the rows of X that these samples come from."""
        if self.row_of_sample is None:
            return sample_numbers
        return np.unique(self.row_of_sample[sample_numbers])


def read_input(
    X: Any, y: Any, sample_weight: Any, options: CompletionOptions, *, screen: bool = False
) -> CompletionInput:
    """Check the arguments of `TTCompletion.fit`, and return them as samples.

    With `screen`, warn of values that are far from all others.
    """
    if not is_dask(X):
        X, y, sample_weight = in_memory(X, y, sample_weight)
        # Empty rows only get a weight of zero, so all rows keep their numbers.
        X, y, sample_weight = disregard_empty_rows(X, y, sample_weight)
    if has_several_outputs(y):
        return _read_several_outputs(X, y, sample_weight, options, screen=screen)

    store: Store
    if is_dask(X):
        from sktt._completion import dask as on_dask

        store = on_dask.read(X, y, sample_weight, options.n_threads)
        column_names = lazy_column_names(X)
    else:
        shard = InputShard.read(X, y, sample_weight, options.n_threads)
        store = LocalStore(shard, thread_count(options.n_threads))
        column_names = shard.column_names
    has_warned = warn_about_values(store) if screen else False
    return CompletionInput(store, column_names, has_warned_of_values=has_warned)


def _read_several_outputs(
    X: Any, y: Any, sample_weight: Any, options: CompletionOptions, *, screen: bool
) -> CompletionInput:
    """Make each measured value of y a sample of a tensor whose last mode is the output."""
    n_threads = thread_count(options.n_threads)
    if is_dask(X):
        raise TypeError(
            "TTCompletion does not take Dask input with several outputs. Compute X and y "
            "first, or stack the outputs into one y with their number as a last column of X."
        )
    indices, largest_indices, column_names = read_indices(X, n_threads)
    response = read_outputs(y, len(indices))
    weights = check_weights(sample_weight, len(indices))
    require_measured(response, weights)
    if screen:
        warn_about_outputs(response, weights)

    values_that_count = response.values if weights is None else response.values[weights > 0]
    outputs = OutputMode.from_values(values_that_count, may_centre=options.may_centre)
    outputs = replace(outputs, names=response.names)
    sample_indices, entries, sample_weights = outputs.entries(indices, response.values, weights)
    largest_indices = np.append(largest_indices, outputs.n_outputs - 1)
    shard = InputShard(sample_indices, entries, sample_weights, largest_indices)
    row_of_sample, _ = np.nonzero(~np.isnan(response.values))
    return CompletionInput(LocalStore(shard, n_threads), column_names, outputs, row_of_sample)
