"""The known entries of an array that are gross errors."""

from __future__ import annotations

from typing import Any

import numpy as np

from sktt._completion import TTCompletion
from sktt._completion.suspects import LevelScale
from sktt._fitting import gross_errors
from sktt._fitting.gross_errors import Judged, Suspects, robust_deviation
from sktt._utils.typing import Flags, Floats, Ints

_HIGHEST_RANK, _SAMPLE = 12, 50_000


def _from_neighbours(residuals: Floats, k: int) -> Floats:
    """The median of those within two steps along mode k, or 0 if none is known."""
    padded = np.pad(
        residuals, [(2 * (m == k),) * 2 for m in range(residuals.ndim)], constant_values=np.nan
    )
    around = np.lib.stride_tricks.sliding_window_view(padded, 5, axis=k)[..., [0, 1, 3, 4]]
    around.sort(axis=-1)
    counts = np.sum(~np.isnan(around), axis=-1, keepdims=True)
    middle = np.take_along_axis(around, np.concatenate([(counts - 1) // 2, counts // 2], -1), -1)
    return np.nan_to_num(middle.mean(axis=-1))


def wrong_entries(values: Floats, ordered: list[int], params: dict[str, Any]) -> Flags:
    """Each is judged by a train, and by what that leaves at its neighbours along a mode."""
    indices = np.argwhere(known := ~np.isnan(values)).astype(np.int32, order="C")
    given, sample = values[known], slice(None, None, 1 + len(indices) // _SAMPLE)
    spread, settings = given.std() or 1.0, {"max_rank": _HIGHEST_RANK, **params, "verbose": 0}

    def judged_without(rows: Ints, _: bool) -> tuple[None, Suspects]:
        weights, errors = np.ones(len(given)), given - np.median(given)
        weights[rows] = 0
        if values.ndim > 1:
            model = TTCompletion(shape=values.shape, **settings)
            model._fit(indices, given, weights, warns="never")
            errors = given - model._evaluate(indices)
        residuals, rivals = np.full(values.shape, np.nan), [errors]
        residuals[known] = np.where(weights, errors, np.nan)
        rivals += [errors - _from_neighbours(residuals, k)[known] for k in ordered]
        errors = np.abs(min(rivals, key=robust_deviation)) / spread
        least = gross_errors.NEGLIGIBLE / gross_errors.GROSS
        scale = LevelScale.of(indices[sample], errors[sample], np.ones(len(errors[sample])), least)
        judged = Judged(errors, scale.sizes(indices, errors, None), indices.astype(float))
        return None, Suspects.among(
            judged, gross_errors.robust_spread(given[sample]) / spread, sample
        )

    wrong = np.zeros(values.shape, bool)
    wrong[tuple(indices[gross_errors.without_gross_errors(judged_without)[1]].T)] = True
    return wrong
