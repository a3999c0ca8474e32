"""What a surrogate remembers of the samples that it was fitted on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sktt._utils.state import stored
from sktt._utils.typing import Floats

# The number of points that are kept at most. They are stored with the model, whose size should not
# grow with the samples. Beyond it, `suggest` may propose a setting that was sampled but not kept.
_MAX_POINTS = 3000


@stored("measured")
@dataclass(frozen=True)
class SampledSettings:
    """The settings of the samples, without their responses.

    They show how the columns depend on each other, where runs have worked, and which settings need
    not be suggested again.
    """

    #: The distinct points in a random order, or a random sample of them, of shape (n, d).
    points: Floats
    #: Whether some setting was sampled twice with different responses, which proves noise.
    shows_noise: bool

    @classmethod
    def from_samples(cls, points: Floats, values: Floats, seed: int) -> SampledSettings:
        """Summarise samples with `points` (n, d) and responses `values`, (n,) or (n, n_outputs)."""
        distinct_points, point_of_sample = np.unique(points, axis=0, return_inverse=True)
        shows_noise = False
        if len(distinct_points) < len(points):
            # Unlike `maximum`, `fmax` passes over the NaN of an output that was not measured.
            point_of_sample = point_of_sample.ravel()
            highest = np.full((len(distinct_points), *values.shape[1:]), np.nan)
            np.fmax.at(highest, point_of_sample, values)
            shows_noise = bool(np.any(values < highest[point_of_sample]))
        shuffled = np.random.default_rng(seed).permutation(distinct_points)
        return cls(shuffled[:_MAX_POINTS], shows_noise)
