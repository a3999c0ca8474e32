"""Check the cores and the weights that a user passes to a `TensorTrain`, and make them arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sktt._input.names import key_by_position
from sktt._input.parameters import check_number
from sktt._utils.typing import Cores, Floats

# NumPy's codes for the dtypes that hold real numbers: boolean, integer, unsigned and float.
_REAL_DTYPE_KINDS = "biuf"


def check_real_array(values: ArrayLike, name: str) -> Floats:
    """Return finite real `values` as float64, without a copy if possible, or raise.

    `name` is the subject of the error message.
    """
    array = np.asarray(values)
    if array.dtype.kind not in _REAL_DTYPE_KINDS:
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}.")
    if np.ma.is_masked(values) or not np.isfinite(array).all():
        raise ValueError(f"{name} has NaN, infinite or masked entries; all must be finite.")
    return array.astype(np.float64, copy=False)


def check_cores(cores: Sequence[ArrayLike]) -> Cores:
    """Return the cores in a new list of float64 arrays, or raise if they do not make a train."""
    arrays = [check_real_array(core, f"Core {k}") for k, core in enumerate(cores)]
    if not arrays:
        raise ValueError("A tensor train needs at least one core.")
    rank = 1  # The right rank of the core before, which the next must have as its left rank.
    for k, core in enumerate(arrays):
        if core.ndim != 3 or core.size == 0:
            raise ValueError(
                f"Core {k} has shape {core.shape}; it must be (left rank, mode size, right rank)."
            )
        if core.shape[0] != rank:
            raise ValueError(f"Core {k} has left rank {core.shape[0]} where {rank} is needed.")
        rank = core.shape[2]
    if rank != 1:
        raise ValueError(f"The last core has right rank {rank} where 1 is needed.")
    return arrays


def check_mode_weights(weights: Any, shape: Sequence[int]) -> list[Floats]:
    """Return the probabilities of the levels of each mode, from the user's `weights`.

    `weights` is None, a sequence with an entry for each mode, or a dict by mode. A mode's entry is
    a sequence or a dict by level. A mode that has no entry, or None, is uniform.
    """
    d = len(shape)
    if weights is None or hasattr(weights, "items"):
        # This checks that each key is the number of a mode, and gives an empty dict for None.
        # The second argument is None because the modes of a train have no names.
        weights_by_mode = key_by_position(weights, None, d, "weights")
        weights = [weights_by_mode.get(mode) for mode in range(d)]
    if not hasattr(weights, "__len__") or len(weights) != d:
        raise ValueError(f"weights must have an entry for each of the {d} modes, or be a dict.")

    probabilities = []
    for mode, (mode_weights, size) in enumerate(zip(weights, shape)):
        if hasattr(mode_weights, "items"):
            mode_weights = _list_by_level(mode_weights, size, mode)
        probabilities.append(as_probabilities(mode_weights, size, f"mode {mode}"))
    return probabilities


def _list_by_level(weight_of_level: Any, size: int, mode: int) -> list[Any]:
    """Return the weights in a dict or a pandas Series as a list, with 0 for any level left out.

    A Series must be read by its keys too, since one from ``value_counts`` is not in their order.
    """
    weights = [0.0] * size
    for key, weight in weight_of_level.items():
        name = f"Each index in the weights of mode {mode}"
        # The upper limit is exclusive.
        level = check_number(name, key, 0, size, integer=True)
        weights[level] = weight
    return weights


def as_probabilities(weights: Any, size: int, label: str) -> Floats:
    """Scale `size` non-negative weights to a sum of 1, or raise. None stands for equal weights.

    `label` says in the error message what the weights belong to.
    """
    if weights is None:
        return np.full(size, 1 / size)
    values = _as_floats_or_nan(weights)
    is_valid = (
        values.shape == (size,) and np.isfinite(values).all() and values.min() >= 0 and values.any()
    )
    if not is_valid:
        raise ValueError(
            f"The weights of {label} must be {size} non-negative numbers, not all zero."
        )
    values = values / values.max()  # Now their sum cannot overflow.
    return values / values.sum()


def _as_floats_or_nan(values: Any) -> Floats:
    """Convert to floats, with NaN for masked entries, and a single NaN if they are no numbers."""
    try:
        return np.ma.filled(np.ma.asarray(values, float), np.nan)
    except (TypeError, ValueError):
        return np.array(np.nan)
