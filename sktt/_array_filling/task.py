"""An array as its candidates see it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sktt._array_filling.layout import ArrayLayout
from sktt._utils.typing import Flags, Floats

#: A whole array: from all known entries if its argument is True, else without those held out.
Candidate = Callable[[bool], Floats]


@dataclass(frozen=True)
class Task:
    """`values` are of about size 1, have NaN in their holes, and have the layout's shape."""

    values: Floats
    held_out: Flags
    layout: ArrayLayout
    #: That of the values which the candidates model.
    power: float
    seed: int
    n_threads: int | None

    @cached_property
    def _known(self) -> tuple[Flags, Flags]:
        known = ~np.isnan(self.values)
        return known & ~self.held_out, known

    def known(self, is_final: bool) -> Flags:
        return self._known[is_final]


def undo_power(values: Floats, power: float) -> Floats:
    return values if power == 1 else np.maximum(values, 0) ** (1 / power)
