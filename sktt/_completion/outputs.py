"""Several outputs as one more mode of the tensor, whose levels are the outputs.

That mode comes after the columns of X, so it has the highest number. A train may still have it at
any position, since the modes can be reordered.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sktt._completion.reduction import LARGE_MEAN_OVER_SPREAD
from sktt._input.outputs import means_and_spreads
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
        has_large_mean = np.abs(means) / LARGE_MEAN_OVER_SPREAD >= spreads
        is_centred = has_large_mean & may_centre
        offsets = means * np.where(is_centred, 1.0, 0.0)
        # A mean square is the variance plus the squared mean, here that which is left.
        remaining_means = means - offsets
        return cls(offsets, units=np.hypot(spreads, remaining_means))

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
        position = position_of_outputs(order)
        cores = list(cores)
        cores[position] = cores[position] * self.units[:, None]
        return _add_to_outputs(cores, position, self.offsets)

    def to_entries(self, cores: Cores, order: Ints) -> Cores:
        """Convert a train of values to one of entries, which undoes `to_values`."""
        position = position_of_outputs(order)
        cores = list(_add_to_outputs(cores, position, -self.offsets))
        cores[position] = cores[position] / self.divisors[:, None]
        return cores


def position_of_outputs(order: Ints) -> int:
    """Return the position of the outputs' core in a train with this mode order."""
    return int(np.argmax(order))


def _add_to_outputs(cores: Cores, position: int, constants: Floats) -> Cores:
    """Add a constant to each output, which raises all ranks by one unless all constants are 0."""
    if not constants.any():
        return cores
    constant_cores = algebra.constant_train([core.shape[1] for core in cores])
    constant_cores[position] = constants[None, :, None]
    return algebra.add(cores, constant_cores)
