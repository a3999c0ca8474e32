"""What a completion returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from sktt._completion.prediction import predict_entries
from sktt._completion.solvers.samples import is_reordering
from sktt._kernels.threads import serial_blas, thread_count
from sktt._tensor_train.ordering import in_natural_order
from sktt._tensor_train.train import TensorTrain
from sktt._utils.typing import Cores, Floats, Ints


@dataclass(frozen=True)
class FittedTensor:
    """A fitted train in the user's units, with all that is needed to predict from it.

    The modes are the columns of X, and then the outputs if y has several.
    """

    #: Its core k is that of mode ``order[k]``.
    train: TensorTrain
    #: The mode order, of shape (d,).
    order: Ints
    #: For each mode, in the order of X's columns, the number of training samples at each level.
    slice_counts: list[Ints]
    #: The number of X's columns, which is d, or d - 1 with several outputs.
    n_columns: int
    #: The names of X's columns, if it had any.
    column_names: list[Any] | None
    #: The number of y's columns.
    n_outputs: int
    #: The names of several outputs, if they had any.
    output_names: list[Any] | None

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each mode, in the order of X's columns."""
        return tuple(len(counts) for counts in self.slice_counts)

    @property
    def is_reordered(self) -> bool:
        """Whether the train chains the modes in another order than that of X's columns."""
        return is_reordering(self.order)

    def in_natural_order(self) -> TensorTrain:
        """Return the tensor as a train with the modes in the order of X's columns."""
        if not self.is_reordered:
            return self.train
        with serial_blas():
            return TensorTrain(in_natural_order(self.train._checked_cores(), self.order))

    def evaluate(self, indices: Ints, n_threads: int | None) -> Floats:
        """Return the entries at `indices`, of shape (n_samples,) or (n_samples, n_outputs).

        `indices` is a C-contiguous int32 array of shape (n_samples, n_columns), within `shape`.
        """
        cores = list(self.train._checked_cores())
        return predict_entries(
            cores,
            self.order,
            indices,
            thread_count(n_threads),
            n_outputs=self.n_outputs,
            is_reordered=self.is_reordered,
        )


@dataclass(frozen=True)
class Completion:
    """A fitted tensor, with the report on its fit."""

    #: What has been fitted.
    tensor: FittedTensor
    #: The strength of the regularisation, relative to the root mean square of the values.
    alpha: float
    #: The error at held-out samples over the spread of the values, or NaN if it was not estimated.
    validation_error: float
    #: The norm of the errors at the samples over that of their values, without weights.
    residual: float
    #: One array of shape (n_sweeps,) for each quantity that `History` records.
    history: dict[str, NDArray[Any]]
    #: The rows of X that a robust fit has left out.
    outliers: Ints
    #: The train whose entries match the values in `CompletionInput.store`. It differs from
    #: ``tensor.train`` only for several outputs, which are scaled to weigh alike there.
    sample_cores: Cores
    #: The largest absolute error of `sample_cores` at any sample.
    largest_error: float
