"""Filling the holes of an array in one call."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sktt._array_filling.advice import warn_if_undetermined
from sktt._array_filling.fit import fill
from sktt._array_filling.layout import ArrayLayout
from sktt._array_filling.one_train import fill_by_one_train
from sktt._array_filling.units import Units
from sktt._array_filling.wrong_entries import wrong_entries
from sktt._completion.estimator import TTCompletion
from sktt._fitting.advice import warn_if_poor
from sktt._fitting.progress import Progress
from sktt._input.arrays import read_array, read_mask, spacings, with_labels
from sktt._input.lazy import in_memory
from sktt._input.outliers import warn_if_far
from sktt._input.parameters import check_flag
from sktt._kernels.threads import threads_limited_to
from sktt._utils.random import fixed_seed
from sktt._utils.typing import Flags, Floats
from sktt._utils.warnings import warn

_SAY_NOTHING_OF_THE_MODEL = {"n_threads", "random_state", "verbose"}
_FEWEST_TO_STACK, _MOST_TO_STACK = 50, 5 * 10**7
# An error, as a share of the spread, with which the data support no value below the lowest known.
_ROUGH = 0.02


def _warn_if_far(values: Floats, given: Floats) -> None:
    known = np.flatnonzero(~np.isnan(values))
    warn_if_far(
        values.ravel()[known],
        "The array",
        lambda at: f"the entry {tuple(map(int, np.unravel_index(known[at], values.shape)))}",
        lambda at: given.flat[known[at]],
    )


def _fill_by_stacking(
    given: Floats, holes: Flags, positions: list[Floats], params: dict[str, Any], with_std: bool
) -> tuple[Floats, Floats | None]:
    progress, seed = Progress(params.get("verbose", 0)), fixed_seed(params.get("random_state"))
    progress("the layout and the gaps", 0)
    layout = ArrayLayout.of(given, positions)
    units = Units.of(given, layout)
    values = units.normalised(given)
    _warn_if_far(values, given)
    warn_if_undetermined(~np.isnan(given), holes, layout)
    values, wanted = layout.arranged(values, np.nan), layout.arranged(holes, False)
    found = fill(
        values, wanted, layout, units.power, seed, params.get("n_threads"), with_std, progress
    )
    best = min(found.plain_errors, key=found.plain_errors.__getitem__)
    progress("done", 1)
    progress.say(
        f"Error at the entries held out, over the spread: {found.error:.3g}. "
        f"The best plain method, {best}, has {found.plain_errors[best]:.3g}."
    )
    warn_if_poor(found.error / (found.plain_errors["the mean"] or 1.0), "Measure more entries.")

    def in_users_units(at_holes: Floats) -> Floats:
        values[wanted] = at_holes
        return layout.restored(values)[holes] * np.broadcast_to(units.scales, holes.shape)[holes]

    # Amounts stay positive. A sensor's zero is its lowest value, and no bound for other values.
    lowest = np.nanmin(values)
    is_bounded = units.power < 1 if units.is_network else lowest >= 0
    floor = -np.inf if not is_bounded else lowest if found.error > _ROUGH else 0.0
    mean = in_users_units(np.maximum(found.mean, floor))
    mean += np.broadcast_to(units.offsets, holes.shape)[holes]
    return mean, None if found.std is None else in_users_units(found.std)


def _fill(
    values: Floats, holes: Flags, positions: list[Floats], params: dict[str, Any], with_std: bool
) -> tuple[Floats, Floats | None]:
    """Return the holes' values, and their deviations if asked for."""
    is_open = params.keys() <= _SAY_NOTHING_OF_THE_MODEL and np.nanmin(values) < np.nanmax(values)
    if is_open and values.size > _MOST_TO_STACK:
        warn(
            f"The array has more than {_MOST_TO_STACK:,} cells, so one train fills it, without the "
            "other candidates. For those, complete it in parts."
        )
    elif is_open and np.sum(~np.isnan(values)) >= _FEWEST_TO_STACK:
        return _fill_by_stacking(values, holes, positions, params, with_std)
    _warn_if_far(values, values)
    return fill_by_one_train(values, holes, params, with_std)


def _without_wrong_entries(
    given: Floats, positions: list[Floats], params: dict[str, Any]
) -> Floats:
    layout, is_open = ArrayLayout.of(given, positions), params.keys() <= _SAY_NOTHING_OF_THE_MODEL
    values = Units.of(given, layout).normalised(given) if is_open else given
    wrong = wrong_entries(values, layout.ordered, params)
    Progress(params.get("verbose", 0)).say(f"{wrong.sum()} entries are far off, and are left out.")
    return np.where(wrong, np.nan, given)


def _require_known(values: Floats) -> None:
    if np.isnan(values).all():
        raise ValueError("The array has no known entry to complete it from.")
    if np.isinf(values).any():
        where = tuple(np.argwhere(np.isinf(values))[0].tolist())
        raise ValueError(f"The array is infinite at {where}. Mark missing entries with NaN.")


def _complete_dataset(
    dataset: Any, return_std: bool, keep_labels: bool, keep_missing: Any, params: dict[str, Any]
) -> Any:
    """Each variable by itself. Those that hold no numbers stay as they are, and have no errors."""
    filled, stds = {name: each.data for name, each in dataset.data_vars.items()}, {}
    for name, variable in dataset.data_vars.items():
        if variable.ndim and variable.dtype.kind == "f":
            # A named mask, such as one of land, says nothing of a variable without its dimensions.
            mask = (
                keep_missing if {*getattr(keep_missing, "dims", ())} <= {*variable.dims} else None
            )
            try:
                found = complete(variable, return_std=return_std, keep_missing=mask, **params)
            except ValueError as error:
                raise ValueError(f"In the variable {name!r}: {error}") from error
            filled[name], stds[name] = found if return_std else (found, None)
        elif variable.dtype.kind in "fiu":
            stds[name] = np.zeros(variable.shape)
    found = [filled, stds][: 1 + return_std]
    found = [dataset[list(each)].copy(data=each) for each in found] if keep_labels else found
    return tuple(found) if return_std else found[0]


def complete(
    array: ArrayLike,
    *,
    return_std: bool = False,
    keep_labels: bool = False,
    robust: bool = False,
    keep_missing: ArrayLike | None = None,
    **params: Any,
) -> Any:
    """Return a copy of an array with its missing entries filled in.

    By default it stacks trains, Gaussian processes, and plain means and interpolations. Known
    entries, held out in the pattern of the real gaps, decide their shares in each kind of gap. An
    array that one train fits exactly gets that train. Sensors may each have their own unit.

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
    robust : bool, default=False
        Whether to look for gross errors among the known entries. They stay as they are, but do not
        shape the fill.
    keep_missing : array-like of bool, default=None
        True where a missing entry is to stay NaN, such as land among sea temperatures. It is
        broadcast to the array's shape; between xarray objects, by the names of the dimensions.
    **params
        Parameters of :class:`TTCompletion`, other than `shape`. With any but `n_threads`,
        `random_state` and `verbose`, that one train fills the array. ``verbose=1`` shows the
        stages, and at the end the held-out error beside that of the best plain method.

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
    check_flag("robust", robust)
    if hasattr(array, "data_vars"):
        return _complete_dataset(
            array, return_std, keep_labels, keep_missing, params | {"robust": robust}
        )
    array = in_memory(array)[0]
    values = read_array(array)
    TTCompletion(shape=values.shape, **params)._check_parameters()
    _require_known(values)
    holes = np.isnan(values)
    if keep_missing is not None:
        holes &= ~read_mask(keep_missing, array, values.shape)
    at_holes: tuple[Floats, Floats | None] = np.empty(0), np.empty(0)
    if holes.any():
        with threads_limited_to(params.get("n_threads")):
            given, positions = np.ascontiguousarray(values, float), spacings(array, values.shape)
            given = _without_wrong_entries(given, positions, params) if robust else given
            at_holes = _fill(given, holes, positions, params, return_std)
    found = [values, 0 * np.abs(values)] if return_std else [values]
    for whole, each in zip(found, at_holes):
        whole[holes] = each
    found = [with_labels(array, each) for each in found] if keep_labels else found
    return tuple(found) if return_std else found[0]
