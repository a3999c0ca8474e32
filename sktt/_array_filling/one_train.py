"""Filling an array by one train, as the user has described it."""

from __future__ import annotations

from typing import Any

import numpy as np

from sktt._array_filling.gaps import hold_out
from sktt._completion.estimator import TTCompletion
from sktt._fitting.calibration import calibrated_std
from sktt._utils.memory import row_batches
from sktt._utils.random import fixed_seed
from sktt._utils.typing import Flags, Floats

_FEWEST_FOR_STD = 10


def _fitted(
    values: Floats, known: Flags, where: Flags, params: dict[str, Any], is_trial: bool
) -> Floats:
    model, places = TTCompletion(shape=values.shape, **params), np.flatnonzero(where)
    model._fit(np.argwhere(known), values[known], None, warns="never" if is_trial else "of fit")
    batches = (
        np.unravel_index(places[rows], values.shape) for rows in row_batches(len(places), 1 << 20)
    )
    return np.concatenate(
        [model._evaluate(np.column_stack(each).astype(np.int32)) for each in batches]
    )


def fill_by_one_train(
    values: Floats, holes: Flags, params: dict[str, Any], with_std: bool
) -> tuple[Floats, Floats | None]:
    """Return the holes' values, and one deviation for all if asked for."""
    known = ~np.isnan(values)
    if with_std and known.sum() < _FEWEST_FOR_STD:
        raise ValueError(
            f"Error bars need at least {_FEWEST_FOR_STD} known entries, as some are held out. "
            "Leave return_std out."
        )
    mean = _fitted(values, known, holes, params, False)
    if not with_std:
        return mean, None
    rng = np.random.default_rng(fixed_seed(params.get("random_state")))
    mask = hold_out(known, holes, np.zeros(len(mean), np.int16), rng).mask
    return mean, np.array(
        calibrated_std(_fitted(values, known & ~mask, mask, params, True) - values[mask])
    )
