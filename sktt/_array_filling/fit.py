"""The stacked fill, from the user's array to the values at its holes.

`fill_by_stacking` brings the array into the form that the candidates work on, and their result
back. `_fill_on_grid` is what happens in between: hold out, try, stack and calibrate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sktt._array_filling.advice import warn_if_undetermined, warn_of_far_values
from sktt._array_filling.baselines import OVERALL_MEAN
from sktt._array_filling.candidates import add_candidates
from sktt._array_filling.ensemble import GapEnsemble, StackedValues
from sktt._array_filling.error_bars import ErrorBars, error_features
from sktt._array_filling.gaps import gap_classes
from sktt._array_filling.hold_out import hold_out
from sktt._array_filling.layout import ArrayLayout
from sktt._array_filling.request import FillRequest, HoleValues
from sktt._array_filling.task import FillTask
from sktt._array_filling.units import ArrayUnits
from sktt._fitting.advice import warn_if_poor
from sktt._fitting.calibration import calibrated_std
from sktt._fitting.progress import Progress
from sktt._utils.random import fixed_seed
from sktt._utils.typing import Flags, Floats

# With an error above this fraction of the spread, the data support no value below the lowest known.
_MAX_ERROR_TO_EXTRAPOLATE = 0.02
# Keeps the ensemble's error above 0, to divide by it.
_TINY = 1e-300


class _GridFill(NamedTuple):
    """A fill in normalised units, at the holes of the array on the grid."""

    mean: Floats
    std: Floats | None
    #: The root mean square error at the held-out entries, over the spread.
    error: float
    #: The same for each baseline, by its name.
    baseline_errors: dict[str, float]


def fill_by_stacking(
    values: Floats, holes: Flags, spacings: list[Floats], request: FillRequest
) -> HoleValues:
    """Fill the `holes` of the user's array with an ensemble of candidates."""
    progress = Progress(request.options.verbose)
    seed = fixed_seed(request.options.random_state)

    # 1. Find out what the modes are, and choose the units.
    progress("the layout and the gaps", 0)
    layout = ArrayLayout.detect(values, spacings)
    units = ArrayUnits.detect(values, layout)
    normalised = units.normalise(values)
    warn_of_far_values(normalised, shown=values)
    warn_if_undetermined(~np.isnan(values), holes, layout)

    # 2. Put the times on an even grid, and fill the array there.
    normalised = layout.to_grid(normalised, padding=np.nan)
    grid_holes = layout.to_grid(holes, padding=False)
    fill = _fill_on_grid(normalised, grid_holes, layout, units.power, seed, request, progress)
    _report(fill, progress)

    # 3. Go back to the user's order of the times, and to the user's units.
    def in_original_order(at_grid_holes: Floats) -> Floats:
        on_grid = np.zeros(layout.shape)
        on_grid[grid_holes] = at_grid_holes
        return layout.from_grid(on_grid)[holes]

    scales = np.broadcast_to(units.scales, holes.shape)[holes]
    offsets = np.broadcast_to(units.offsets, holes.shape)[holes]
    bounded_mean = np.maximum(fill.mean, _lower_bound(normalised, units, fill.error))
    mean = in_original_order(bounded_mean) * scales + offsets
    if fill.std is None:
        return HoleValues(mean, std=None)
    return HoleValues(mean, std=in_original_order(fill.std) * scales)


def _fill_on_grid(
    values: Floats,
    holes: Flags,
    layout: ArrayLayout,
    power: float,
    seed: int,
    request: FillRequest,
    progress: Progress,
) -> _GridFill:
    """Fill normalised `values` on the grid, of which the candidates should model this `power`."""
    # 1. Hold out known entries that are as hard to fill as the holes.
    known = ~np.isnan(values)
    hole_classes = gap_classes(known, holes, layout)
    held_out = hold_out(known, holes, hole_classes, np.random.default_rng(seed))
    task = FillTask(values, held_out.mask, layout, power, seed, request.options.n_threads)

    # 2. Try the candidates on them. If one train is exact, it is the fill.
    ensemble = GapEnsemble(task, held_out.gaps, hole_classes)
    exact_train = add_candidates(ensemble, progress)
    baseline_errors = {name: rms / task.spread for name, rms in ensemble.baseline_errors.items()}
    if exact_train is not None:
        mean = exact_train.predict_holes()[holes]
        uniform_std = np.full(len(mean), calibrated_std(ensemble.errors(exact_train)))
        error = ensemble.rms_error(exact_train) / task.spread
        return _GridFill(mean, uniform_std, error, baseline_errors)

    # 3. Stack them, and let those with a weight predict again, now from all known entries.
    progress("the fill", 0.85)
    weights = ensemble.weights_by_class()
    errors = ensemble.stack_errors(weights)
    at_holes = ensemble.stack_at_holes(weights, holes)

    # 4. Calibrate the error bars.
    std = None
    if request.return_std:
        std = _std_at_holes(ensemble, errors, at_holes, holes)
    error = ensemble.rms(errors.mean) / task.spread
    return _GridFill(at_holes.mean, std, error, baseline_errors)


def _std_at_holes(
    ensemble: GapEnsemble, errors: StackedValues, at_holes: StackedValues, holes: Flags
) -> Floats:
    """Learn from the ensemble's held-out `errors` how large those at the holes are likely to be."""
    task = ensemble.task
    rms_error = ensemble.rms(errors.mean) + _TINY

    predictions = ensemble.held_out_values + errors.mean
    held_out_features = error_features(
        task, task.training, task.held_out, predictions, errors.disagreement / rms_error
    )
    error_bars = ErrorBars(
        errors.mean,
        np.array(list(held_out_features)),
        ensemble.held_out_gaps,
        ensemble.held_out_classes,
    )

    hole_features = error_features(
        task, task.known, holes, at_holes.mean, at_holes.disagreement / rms_error
    )
    return error_bars.predict(hole_features, ensemble.hole_classes)


def _report(fill: _GridFill, progress: Progress) -> None:
    """Compare the fill with the best baseline, and warn if it is no better than the mean."""
    baseline_errors = fill.baseline_errors
    best_name = min(baseline_errors, key=lambda name: baseline_errors[name])
    progress("done", 1)
    progress.say(
        f"Error at the entries held out, over the spread: {fill.error:.3g}. "
        f"The best plain method, {best_name}, has {baseline_errors[best_name]:.3g}."
    )
    error_of_mean = baseline_errors[OVERALL_MEAN] or 1.0
    warn_if_poor(fill.error / error_of_mean, "Measure more entries.")


def _lower_bound(normalised: Floats, units: ArrayUnits, error: float) -> float:
    """Return the lowest normalised value that a hole may get, so that amounts stay positive.

    Only amounts, which cannot be negative, have a bound. Outside a network, any array without a
    negative entry counts as such, skewed or not. The bound is the lowest known value, or 0 if the
    fill is accurate enough to extrapolate below that. `error` is the fill's held-out error over the
    spread.
    """
    lowest_known = float(np.nanmin(normalised))
    # Each sensor is shifted to a lowest value of 0, so in a network the sign says nothing. There,
    # amounts are told by their skewness, for which they have been given a power below 1.
    are_amounts = units.power < 1 if units.is_network else lowest_known >= 0
    if not are_amounts:
        return -np.inf
    if error > _MAX_ERROR_TO_EXTRAPOLATE:
        return lowest_known
    return 0.0
