"""Error bars for the filled entries, from a regression on the size of the held-out errors.

The standard deviation of an entry's error is modelled as::

    class_std[gap class] * exp(slopes @ (features - their means)).

The *features* are logarithms of things that tend to go with large errors, and are known at the
holes too. The slopes come from a ridge regression of the log of the absolute errors. The standard
deviation of each class is then calibrated on what that regression leaves.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from sktt._array_filling.gaps import distances_to_known
from sktt._array_filling.modes import other_modes
from sktt._array_filling.task import FillTask
from sktt._fitting.calibration import calibrated_std
from sktt._utils.typing import Flags, Floats, Ints

# The strength of the ridge. With this many held-out gaps, a slope is half of what they show.
_HALF_TRUSTED_GAPS_FOR_SLOPES = 30
# With this many gaps, a class's standard deviation is halfway between its own and that of all.
# The root is empirical: nothing derives this number from the one above.
_HALF_TRUSTED_GAPS_FOR_CLASS = np.sqrt(_HALF_TRUSTED_GAPS_FOR_SLOPES)
# Added to the ridge, so that a constant feature gets the slope 0 and leaves the system regular.
_MIN_RIDGE = 1e-9

# These are added before a logarithm is taken, so that what happens to be near 0 does not dominate
# the regression. One is for the disagreement, in units of the ensemble's error,
_DISAGREEMENT_OFFSET = 0.1
# one for the size of a normalised value,
_VALUE_OFFSET = 0.05
# and one for an absolute error, as a fraction of their mean.
_ERROR_OFFSET_FRACTION = 0.1
# Each level is lent this many typical steps, so that one with few of its own counts as typical.
_PRIOR_STEPS = 5

# These keep a divisor above 0, and the logarithm of the errors finite if all of them are 0.
_TINY = 1e-300
_MIN_ERROR = 1e-200


def error_features(
    task: FillTask, known: Flags, where: Flags, predictions: Floats, disagreement: Floats
) -> Iterator[Floats]:
    """Yield each feature as a vector at the entries `where`, one at a time to save memory.

    Parameters
    ----------
    task : FillTask
        The array.
    known : ndarray of bool
        The entries that the predictions were made from.
    where : ndarray of bool
        The entries that were predicted: the held-out ones, or the holes.
    predictions : ndarray of shape (n_entries,)
        The ensemble's values there.
    disagreement : ndarray of shape (n_entries,)
        The standard deviation among the candidates there, over the ensemble's held-out error.
    """
    yield np.log(disagreement + _DISAGREEMENT_OFFSET)
    yield np.log(np.abs(predictions) + _VALUE_OFFSET)
    for mode in task.layout.ordered_modes:
        yield np.log(distances_to_known(known, mode, where))
    for step_sizes in _relative_step_sizes(task, known):
        yield np.broadcast_to(np.log(step_sizes), known.shape)[where]


def _relative_step_sizes(task: FillTask, known: Flags) -> Iterator[Floats]:
    """Yield for each mode how restless each of its levels is, such as a noisy sensor or a wild day.

    That is the level's mean absolute step between neighbours along the array's smoothest mode, over
    the mean of all such steps. Each result broadcasts against the array.
    """
    smoothest_mode = int(np.argmin(task.layout.roughness))
    known_values = np.where(known, task.values, np.nan)
    steps = np.abs(np.diff(known_values, axis=smoothest_mode, prepend=np.nan))
    is_step = ~np.isnan(steps)
    typical_step = steps.sum(where=is_step) / max(is_step.sum(), 1) + _TINY
    for mode in range(known.ndim):
        others = other_modes(known.ndim, mode)
        sums = steps.sum(others, where=is_step, keepdims=True)
        counts = is_step.sum(others, keepdims=True)
        yield (sums / typical_step + _PRIOR_STEPS) / (counts + _PRIOR_STEPS)


class ErrorBars:
    """The model of the module's docstring, fitted to the ensemble's held-out errors.

    Parameters
    ----------
    errors : ndarray of shape (n_held_out,)
        The signed errors.
    features : ndarray of shape (n_features, n_held_out)
        The `error_features` of the held-out entries.
    gaps, classes : ndarrays of shape (n_held_out,)
        The number of each entry's gap, from 0, and its gap class.
    """

    def __init__(self, errors: Floats, features: Floats, gaps: Ints, classes: Ints) -> None:
        #: Each of these four has the shape (n_features,).
        self._means = features.mean(axis=1)
        self._lowest = features.min(axis=1)
        self._highest = features.max(axis=1)
        centred = features - self._means[:, None]
        self._slopes = _fit_slopes(errors, centred, n_gaps=gaps.max() + 1)

        scaled_errors = errors / np.exp(self._slopes @ centred)
        self._class_stds = _calibrate_classes(scaled_errors, gaps, classes)

    def predict(self, features: Iterable[Floats], classes: Ints) -> Floats:
        """Return the standard deviation at entries with these `error_features` and gap classes."""
        log_factors = np.zeros(len(classes))
        for number, feature in enumerate(features):
            # An exponential must not be extrapolated beyond what the held-out entries have shown.
            within_range = np.clip(feature, self._lowest[number], self._highest[number])
            log_factors += self._slopes[number] * (within_range - self._means[number])

        # A class that could not be held out is likely one of the harder.
        largest_std = max(self._class_stds.values())
        all_classes = range(classes.max() + 1)
        stds = np.array([self._class_stds.get(gap_class, largest_std) for gap_class in all_classes])
        return stds[classes] * np.exp(log_factors)


def _fit_slopes(errors: Floats, centred_features: Floats, n_gaps: int) -> Floats:
    """Regress the log of the absolute errors on the features, and return the slope of each.

    The ridge goes by the number of gaps and not of entries, as the errors within a gap go together.
    """
    sizes = np.abs(errors)
    log_sizes = np.log(sizes + _ERROR_OFFSET_FRACTION * sizes.mean() + _MIN_ERROR)
    gram = centred_features @ centred_features.T
    ridge = np.diag(gram) * _HALF_TRUSTED_GAPS_FOR_SLOPES / n_gaps + _MIN_RIDGE
    right_hand_side = centred_features @ (log_sizes - log_sizes.mean())
    return np.linalg.solve(gram + np.diag(ridge), right_hand_side)


def _calibrate_classes(errors: Floats, gaps: Ints, classes: Ints) -> dict[int, float]:
    """Return the standard deviation of each class that occurs, shrunk towards that of all."""
    overall_std = calibrated_std(errors)
    stds = {}
    for gap_class in np.unique(classes):
        in_class = classes == gap_class
        n_gaps = len(np.unique(gaps[in_class]))
        trust = n_gaps / (n_gaps + _HALF_TRUSTED_GAPS_FOR_CLASS)
        stds[int(gap_class)] = trust * calibrated_std(errors[in_class]) + (1 - trust) * overall_std
    return stds
