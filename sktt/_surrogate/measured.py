"""The settings that a model was fitted on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sktt._utils.state import stored
from sktt._utils.typing import Floats

_MOST_KEPT = 3000


@stored("measured")
@dataclass(frozen=True)
class SampledSettings:
    #: The distinct ones (n, d), or a random sample of them.
    points: Floats
    #: Whether some were measured twice, with different results.
    shows_noise: bool

    @classmethod
    def of(cls, points: Floats, values: Floats, seed: int) -> SampledSettings:
        distinct = np.unique(points, axis=0)
        shows_noise = len(distinct) < len(points) and len(distinct) < len(
            np.unique(np.column_stack([points, np.nan_to_num(values)]), axis=0)
        )
        return cls(np.random.default_rng(seed).permutation(distinct)[:_MOST_KEPT], shows_noise)
