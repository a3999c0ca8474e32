"""Filling the holes of an array in one call."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import gen_batches

from sktt._completion.estimator import TTCompletion
from sktt._input.arrays import read_array
from sktt._input.outliers import warn_if_far
from sktt._kernels.threads import serial_blas
from sktt._utils.typing import Floats


def complete(array: ArrayLike, **params: Any) -> Floats:
    """Return a copy of an array with its missing entries filled in.

    Parameters
    ----------
    array : array-like or masked array of shape (n_1, ..., n_d)
        Entries that are NaN or masked are missing.
    **params
        Parameters of :class:`TTCompletion`, other than `shape`.

    Returns
    -------
    ndarray of shape (n_1, ..., n_d)
        The known entries are unchanged. Floats keep their type; other types become float64.

    Examples
    --------
    >>> import numpy as np
    >>> complete([[1, 2, 3], [2, np.nan, 6], [3, 6, 9]], rank=1, alpha=0).round(3)
    array([[1., 2., 3.],
           [2., 4., 6.],
           [3., 6., 9.]])
    """
    if "shape" in params:
        raise TypeError("complete takes the shape from the array. Leave shape out.")
    filled = read_array(array)
    model = TTCompletion(shape=filled.shape, **params)
    model._check_parameters()
    missing = np.isnan(filled)
    if missing.all():
        raise ValueError("The array has no known entry to complete it from.")
    if np.isinf(filled).any():
        where = tuple(np.argwhere(np.isinf(filled))[0].tolist())
        raise ValueError(f"The array is infinite at {where}. Mark missing entries with NaN.")
    if missing.any():
        known, values = np.argwhere(~missing), filled[~missing].astype(float)
        warn_if_far(values, "The array", lambda at: f"the entry {tuple(known[at].tolist())}")
        with serial_blas():
            model._fit(known, values, None, lambda _: None, screen=False)
        holes = np.flatnonzero(missing)
        for batch in gen_batches(len(holes), 1 << 20):
            indices = np.unravel_index(holes[batch], filled.shape)
            filled[indices] = model.tensor_train_.evaluate(
                np.column_stack(indices), n_threads=model.n_threads
            )
    return filled
