"""Filling the holes of an array in one call."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sktt._arrays.blending import Blend
from sktt._arrays.gaps import hold_out, warn_if_undetermined
from sktt._arrays.members import Members
from sktt._completion.estimator import TTCompletion
from sktt._fitting.advice import warn_if_poor
from sktt._gaussian_process.uncertainty import deviation
from sktt._input.arrays import read_array, spacings, with_labels
from sktt._input.lazy import in_memory
from sktt._input.outliers import warn_if_far
from sktt._input.parameters import check_flag
from sktt._kernels.threads import serial_blas
from sktt._tensor_train.algebra import root_mean_square
from sktt._utils.memory import row_batches
from sktt._utils.random import fixed_seed
from sktt._utils.typing import Floats

_SAY_NOTHING_OF_THE_MODEL = {"n_threads", "random_state", "verbose"}
_FEWEST_TO_BLEND, _FEWEST_FOR_STD, _MOST_TO_BLEND = 50, 10, 5 * 10**7
# Errors as a share of the spread: below which nothing is left to gain, and above which the data
# do not support a value under the lowest that is known.
_EXACT, _ROUGH = 1e-5, 0.02


def _by_one_train(values: Floats, params: dict[str, Any], *, is_trial: bool = False) -> Floats:
    model, missing = TTCompletion(shape=values.shape, **params), np.isnan(values)
    known, holes, filled = np.argwhere(~missing), np.flatnonzero(missing), values.copy()
    model._fit(known, values[~missing].astype(float), None, warns="never" if is_trial else "of fit")
    for batch in row_batches(len(holes), 1 << 20):
        indices = np.unravel_index(holes[batch], values.shape)
        filled[indices] = model._evaluate(np.column_stack(indices).astype(np.int32))
    return filled


def _std_of_one_train(values: Floats, params: dict[str, Any], seed: int) -> Floats:
    if np.sum(~np.isnan(values)) < _FEWEST_FOR_STD:
        raise ValueError(
            f"Error bars need at least {_FEWEST_FOR_STD} known entries, as some are held out. "
            "Leave return_std out."
        )
    mask = hold_out(np.isnan(values), np.random.default_rng(seed)).mask
    trial = _by_one_train(np.where(mask, np.nan, values), params, is_trial=True)
    return np.array(deviation((trial - values)[mask]))


def _by_blend(
    values: Floats, positions: list[Floats], params: dict[str, Any], seed: int, with_std: bool
) -> tuple[Floats, Floats]:
    known = values[~np.isnan(values)].astype(float)
    unit = root_mean_square(known)
    held_out = hold_out(np.isnan(values), np.random.default_rng(seed))
    source = Members(values.astype(float) / unit, held_out.mask, positions, seed, params)
    spread, members = float(np.std(known / unit)), source.sums_and_kriging()
    if values.ndim > 1:
        first = source.train(np.arange(values.ndim))
        errors = (first(False) - source.values)[held_out.mask]
        if root_mean_square(errors) < _EXACT * spread:
            return unit * first(True), np.array(unit * deviation(errors))
        members += [first, *source.other_trains(), *source.chains()]
    filled, std, error = Blend(source, source.plain(), members, held_out).filled(with_std)
    warn_if_poor(error / spread, "Measure more entries.")
    lowest = known.min() if error > _ROUGH * spread else 0.0
    return np.maximum(unit * filled, lowest if known.min() >= 0 else -np.inf), unit * std


def _checked(values: Floats) -> bool:
    """Return whether there is anything to fill."""
    missing = np.isnan(values)
    if missing.all():
        raise ValueError("The array has no known entry to complete it from.")
    if np.isinf(values).any():
        where = tuple(np.argwhere(np.isinf(values))[0].tolist())
        raise ValueError(f"The array is infinite at {where}. Mark missing entries with NaN.")
    if missing.any():
        known = np.flatnonzero(~missing)
        warn_if_far(
            values[~missing].astype(float),
            "The array",
            lambda at: f"the entry {tuple(map(int, np.unravel_index(known[at], values.shape)))}",
        )
    return bool(missing.any())


def _complete_dataset(
    dataset: Any, return_std: bool, keep_labels: bool, params: dict[str, Any]
) -> Any:
    """Each variable by itself. Those that hold no numbers stay as they are, and have no errors."""
    filled, stds = {name: each.data for name, each in dataset.data_vars.items()}, {}
    for name, variable in dataset.data_vars.items():
        if variable.ndim and variable.dtype.kind == "f":
            try:
                found = complete(variable, return_std=return_std, **params)
            except ValueError as error:
                raise ValueError(f"In the variable {name!r}: {error}") from error
            filled[name], stds[name] = found if return_std else (found, None)
        elif variable.dtype.kind in "fiu":
            stds[name] = np.zeros(variable.shape)
    found = [filled, stds][: 1 + return_std]
    found = [dataset[list(each)].copy(data=each) for each in found] if keep_labels else found
    return tuple(found) if return_std else found[0]


def complete(
    array: ArrayLike, *, return_std: bool = False, keep_labels: bool = False, **params: Any
) -> Any:
    """Return a copy of an array with its missing entries filled in.

    By default it averages trains in several orders of the modes, with and without smoothness, and
    plain means and interpolations. Known entries, held out in the pattern of the real gaps, decide
    their shares. An array that one train fits exactly gets that train.

    Parameters
    ----------
    array : array-like, masked array, data frame or DataArray of shape (n_1, ..., n_d)
        Entries that are NaN or masked are missing. Coordinates that are numbers or times give
        the spacing of the levels. Of an xarray ``Dataset``, each variable is filled, and the
        results are dicts by variable.
    return_std : bool, default=False
        Whether to return error bars too.
    keep_labels : bool, default=False
        Whether a data frame or an xarray object comes back as one, with its labels.
    **params
        Parameters of :class:`TTCompletion`, other than `shape`. With any but `n_threads`,
        `random_state` and `verbose`, that one train fills the array.

    Returns
    -------
    filled : ndarray of shape (n_1, ..., n_d)
        The known entries are unchanged. Floats keep their type; other types become float64.
    std : ndarray of shape (n_1, ..., n_d)
        If asked for: the standard deviation of each entry's error, and 0 for the known ones.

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
    check_flag("return_std", return_std)
    check_flag("keep_labels", keep_labels)
    if hasattr(array, "data_vars"):
        return _complete_dataset(array, return_std, keep_labels, params)
    array = in_memory(array)[0]
    values = read_array(array)
    TTCompletion(shape=values.shape, **params)._check_parameters()
    missing = np.isnan(values)
    std: Floats = np.zeros(())
    if _checked(values):
        known, seed = values[~missing], fixed_seed(params.get("random_state"))
        is_open = params.keys() <= _SAY_NOTHING_OF_THE_MODEL and known.min() < known.max()
        with serial_blas():
            if is_open and len(known) >= _FEWEST_TO_BLEND and values.size <= _MOST_TO_BLEND:
                warn_if_undetermined(np.argwhere(~missing), values.shape)
                filled, std = _by_blend(
                    values, spacings(array, values.shape), params, seed, return_std
                )
            else:
                filled = _by_one_train(values, params)
                std = _std_of_one_train(values, params, seed) if return_std else std
        np.copyto(values, filled, where=missing)
    found = [values, np.where(missing, std, 0).astype(values.dtype)] if return_std else [values]
    found = [with_labels(array, each) for each in found] if keep_labels else found
    return tuple(found) if return_std else found[0]
