"""Several outputs as one more mode of the tensor, whose levels are the outputs.

That mode comes after the columns of X, so it has the highest number. A train may still have it at
any position, since the modes can be reordered.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sktt._completion.reduction import LARGE_MEAN
from sktt._input.outputs import means_and_spreads
from sktt._kernels.evaluation import evaluate
from sktt._kernels.threads import serial_blas
from sktt._tensor_train import algebra
from sktt._utils.typing import Cores, Floats, Ints


@dataclass(frozen=True)
class OutputMode:
    """The scaling that makes all outputs weigh alike: ``value = offset + unit * entry``.

    A *value* is in the user's units, and an *entry* is what the train is fitted to. The entries of
    each output have a root mean square of 1, unless they are all 0.
    """

    #: Of shape (n_outputs,). Each is the mean of its output, or 0 if that has not been taken off.
    offsets: Floats
    #: Of shape (n_outputs,). Each is the root mean square of its output less the offset.
    units: Floats
    #: The names of the outputs, if y had any.
    names: list[Any] | None = None

    @classmethod
    def from_values(cls, values: Floats, *, may_centre: bool) -> OutputMode:
        """Return the scaling for `values` of shape (n_rows, n_outputs), with NaN where unmeasured.

        An offset costs a rank. So an output gets one only if its mean dwarfs its spread, and none
        does unless it `may_centre`.
        """
        means, spreads = means_and_spreads(values)
        is_centred = (np.abs(means) / LARGE_MEAN >= spreads) & may_centre
        offsets = np.where(is_centred, means, 0.0 * means)
        remaining_means = np.where(is_centred, 0.0, means)
        return cls(offsets, units=np.hypot(spreads, remaining_means))

    @classmethod
    def of(cls, values: Floats, may_centre: bool) -> OutputMode:  # SHIM
        return cls.from_values(values, may_centre=may_centre)

    @property
    def n_outputs(self) -> int:
        return len(self.units)

    @property
    def divisors(self) -> Floats:
        """The `units`, with 1 in place of 0 so that values can be divided by them."""
        return np.where(self.units > 0, self.units, 1)

    def entries(
        self, indices: Ints, values: Floats, weights: Floats | None
    ) -> tuple[Ints, Floats, Floats | None]:
        """Return the indices, entries and weights of one sample for each value that is not NaN.

        `indices` has the shape (n_rows, n_columns), `values` (n_rows, n_outputs) and `weights`
        (n_rows,). The new indices have the number of the output as one more column.
        """
        rows, outputs = np.nonzero(~np.isnan(values))
        sample_indices = np.column_stack([indices[rows], outputs.astype(np.int32)])
        entries = (values[rows, outputs] - self.offsets[outputs]) / self.divisors[outputs]
        sample_weights = None if weights is None else weights[rows]
        return sample_indices, entries, sample_weights

    def to_values(self, cores: Cores, order: Ints) -> Cores:
        """Convert a train of entries, whose core k is of mode ``order[k]``, to one of values."""
        position = _position_of_outputs(order)
        cores = list(cores)
        cores[position] = cores[position] * self.units[:, None]
        return _add_to_outputs(cores, position, self.offsets)

    def to_entries(self, cores: Cores, order: Ints) -> Cores:
        """Convert a train of values to one of entries, which undoes `to_values`."""
        position = _position_of_outputs(order)
        cores = list(_add_to_outputs(cores, position, -self.offsets))
        cores[position] = cores[position] / self.divisors[:, None]
        return cores


def _position_of_outputs(order: Ints) -> int:
    """Return the position of the outputs' core in a train with this mode order."""
    return int(np.argmax(order))


def _add_to_outputs(cores: Cores, position: int, constants: Floats) -> Cores:
    """Add a constant to each output, which raises all ranks by one unless all constants are 0."""
    if not constants.any():
        return cores
    constant_cores = algebra.constant_train([core.shape[1] for core in cores])
    constant_cores[position] = constants[None, :, None]
    return algebra.add(cores, constant_cores)


def evaluate_outputs(cores: Cores, order: Ints, indices: Ints, n_threads: int) -> Floats:
    """Return all outputs of a train at each index, in an array of shape (n_samples, n_outputs).

    Core k is that of mode ``order[k]``. `indices` has the shape (n_samples, n_columns), in the
    order of X's columns. The products of the slices to the left and to the right of the outputs'
    core are the same for all outputs, so they are computed only once.
    """
    position = _position_of_outputs(order)
    left_rank, n_outputs, right_rank = cores[position].shape

    left_modes = order[:position]
    left_products = _partial_products(cores[:position], indices[:, left_modes], n_threads)
    # The right products are the left products of the mirrored train.
    right_modes = order[position + 1 :][::-1]
    right_cores = algebra.mirror(cores[position + 1 :])
    right_products = _partial_products(right_cores, indices[:, right_modes], n_threads)

    outer_products = left_products[:, :, None] * right_products[:, None]
    outer_products = outer_products.reshape(len(indices), left_rank * right_rank)
    slices_as_columns = cores[position].transpose(0, 2, 1).reshape(-1, n_outputs)
    with serial_blas():
        return outer_products @ slices_as_columns


def _partial_products(cores: Cores, indices: Ints, n_threads: int) -> Floats:
    """Multiply out the first `cores` of a train at each index, to the shape (n_samples, rank)."""
    if not cores:
        return np.ones((len(indices), 1))
    indices = np.ascontiguousarray(indices)
    # The kernel needs a whole train, whose last rank is 1. Each column of the last core makes one.
    *leading_cores, last_core = cores
    last_columns = np.dsplit(last_core, last_core.shape[2])
    products = [evaluate([*leading_cores, column], indices, n_threads) for column in last_columns]
    return np.column_stack(products)
