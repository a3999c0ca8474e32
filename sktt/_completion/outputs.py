"""Several outputs as one more mode."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sktt._completion.levels import LARGE_OFFSET
from sktt._input.outputs import output_scales
from sktt._tensor_train import algebra
from sktt._utils.typing import Cores, Floats, Ints


@dataclass(frozen=True)
class OutputMode:
    """``value = offset + unit * entry`` for each output, so that all weigh alike."""

    offsets: Floats
    units: Floats
    names: list[Any] | None = None

    @classmethod
    def of(cls, values: Floats, may_centre: bool) -> OutputMode:
        """An offset costs a rank, so only means that dwarf the spread are taken off."""
        means, spreads = output_scales(values)
        is_centred = (np.abs(means) / LARGE_OFFSET >= spreads) & may_centre
        return cls(means * is_centred, np.hypot(spreads, means * ~is_centred))

    def entries(
        self, indices: Ints, values: Floats, weights: Floats | None
    ) -> tuple[Ints, Floats, Floats | None]:
        rows, outputs = np.nonzero(~np.isnan(values))
        entries = (values[rows, outputs] - self.offsets[outputs]) / self.divisors[outputs]
        stacked = np.column_stack([indices[rows], outputs.astype(np.int32)])
        return stacked, entries, None if weights is None else weights[rows]

    @property
    def divisors(self) -> Floats:
        return np.where(self.units > 0, self.units, 1)

    def _shifted(self, cores: Cores, at: int, offsets: Floats) -> Cores:
        if not offsets.any():
            return cores
        constant = algebra.constant_train([core.shape[1] for core in cores])
        constant[at] = offsets[None, :, None]
        return algebra.add(cores, constant)

    def to_values(self, cores: Cores, order: Ints) -> Cores:
        cores, at = list(cores), int(np.argmax(order))
        cores[at] = cores[at] * self.units[:, None]
        return self._shifted(cores, at, self.offsets)

    def to_entries(self, cores: Cores, order: Ints) -> Cores:
        at = int(np.argmax(order))
        cores = list(self._shifted(cores, at, -self.offsets))
        cores[at] = cores[at] / self.divisors[:, None]
        return cores
