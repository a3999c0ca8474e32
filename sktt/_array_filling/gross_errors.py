"""Find the known entries of an array that are gross errors, for ``robust=True``.

The search is that of `_fitting.gross_errors`, and this module supplies its model: a train of modest
rank, corrected by what that leaves at an entry's neighbours. Without the correction, every real
event that the train misses, such as a storm of some hours, would look like a row of wrong entries.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sktt._array_filling.layout import ArrayLayout
from sktt._array_filling.request import FillRequest
from sktt._array_filling.units import ArrayUnits
from sktt._completion.fit import complete_quietly
from sktt._completion.level_scale import LevelScale
from sktt._completion.options import CompletionOptions
from sktt._fitting.gross_errors import (
    GROSS_Z_SCORE,
    NEGLIGIBLE_ERROR,
    ScoredSamples,
    Suspects,
    fit_without_gross_errors,
    robust_spread,
    robust_std,
)
from sktt._utils.typing import Flags, Floats, Ints

# The train's highest rank, unless the user sets one. The search takes several fits, and each only
# has to be good enough to show gross errors.
_MAX_RANK = 12
# What errors are usual is learnt from at most this many evenly spread entries, to save time.
_MAX_REFERENCE_SIZE = 50_000
# An entry is compared with its neighbours up to this many steps away on either side. With two, one
# wrong neighbour cannot move their median far.
_NEIGHBOUR_REACH = 2


def find_gross_errors(values: Floats, spacings: list[Floats], request: FillRequest) -> Flags:
    """Return where the user's array has known entries that are plainly wrong."""
    layout = ArrayLayout.detect(values, spacings)
    if not request.describes_train:
        # Entries are judged in the units that the fill will use.
        values = ArrayUnits.detect(values, layout).normalise(values)

    options = replace(request.options, verbose=0)
    if "max_rank" not in request.explicit_names:
        options = replace(options, max_rank=_MAX_RANK)

    scorer = _EntryScorer(values, layout, options)
    _, wrong_rows = fit_without_gross_errors(scorer)
    is_wrong = np.zeros(values.shape, bool)
    is_wrong[tuple(scorer.indices[wrong_rows].T)] = True
    return is_wrong


class _EntryScorer:
    """The `RobustFitter` for an array, whose samples are its known entries. It keeps no model."""

    def __init__(self, values: Floats, layout: ArrayLayout, options: CompletionOptions) -> None:
        self._layout = layout
        self._options = options
        self._known = ~np.isnan(values)
        #: The index of each sample, of shape (n_known, d).
        self.indices = np.argwhere(self._known).astype(np.int32, order="C")
        self._values = values[self._known]
        self._spread = self._values.std() or 1.0
        #: The samples that show what errors are usual.
        self._reference = slice(None, None, 1 + len(self._values) // _MAX_REFERENCE_SIZE)

    def fit_without(self, rows: Ints, *, is_trial: bool) -> tuple[None, Suspects]:
        """Fit to all samples but `rows`, and return no model and the suspects among all of them.

        Every fit here serves only to score the samples, so `is_trial` makes no difference.
        """
        weights = np.ones(len(self._values))
        weights[rows] = 0
        errors = self._train_errors(weights)
        errors = self._correct_by_neighbours(errors, is_trusted=weights > 0)
        return None, self._suspects(np.abs(errors) / self._spread)

    def _train_errors(self, weights: Floats) -> Floats:
        """Return each sample's value less a train's, or less the median in a single series."""
        if self._known.ndim == 1:
            return self._values - np.median(self._values)
        completion = complete_quietly(self.indices, self._values, self._options, weights)
        return self._values - completion.tensor.evaluate(self.indices, self._options.n_threads)

    def _correct_by_neighbours(self, errors: Floats, is_trusted: Flags) -> Floats:
        """Take off each error the median of its trusted neighbours' errors along one ordered mode.

        The mode is that which leaves the smallest errors. If none helps, they stay as they are.
        """
        trusted_errors = np.full(self._known.shape, np.nan)
        trusted_errors[self._known] = np.where(is_trusted, errors, np.nan)
        alternatives = [errors]
        for mode in self._layout.ordered_modes:
            spacing = self._layout.original_spacings[mode]
            medians = _median_of_neighbours(trusted_errors, mode, spacing)
            alternatives.append(errors - medians[self._known])
        return min(alternatives, key=robust_std)

    def _suspects(self, errors: Floats) -> Suspects:
        """Score absolute `errors`, in units of the spread, by what is usual at their levels."""
        reference = self._reference
        reference_errors = errors[reference]
        scale = LevelScale.fit(
            self.indices[reference],
            reference_errors,
            weights=np.ones(len(reference_errors)),
            min_size=NEGLIGIBLE_ERROR / GROSS_Z_SCORE,  # So a negligible error is never gross.
        )
        z_scores = scale.standardise(self.indices, errors, weights=None)
        # Suspects that crowd together bear each other out, and their indices say which are close.
        scored = ScoredSamples(errors, z_scores, locations=self.indices.astype(float))
        # `Suspects` requires this, though only `far_off_rows` reads it.
        robust_spread_ratio = robust_spread(self._values[reference]) / self._spread
        return Suspects.from_all_samples(scored, robust_spread_ratio, reference)


def _median_of_neighbours(array: Floats, mode: int, spacing: Floats) -> Floats:
    """Return for every entry the median of its neighbours along `mode`, not counting itself.

    Neighbours are the nearest levels by their `spacing`, wherever they are in the array. Those
    that are NaN do not count either, and the median of none is 0.
    """
    order = np.argsort(spacing)
    padding = [(0, 0)] * array.ndim
    padding[mode] = (_NEIGHBOUR_REACH, _NEIGHBOUR_REACH)
    padded = np.pad(array.take(order, axis=mode), padding, constant_values=np.nan)
    width = 2 * _NEIGHBOUR_REACH + 1
    all_but_centre = [place for place in range(width) if place != _NEIGHBOUR_REACH]
    neighbours = sliding_window_view(padded, width, axis=mode)[..., all_but_centre]

    # NaN is sorted to the end. The median is the mean of the two middle ones before it, which are
    # the same one if their number is odd.
    neighbours.sort(axis=-1)
    counts = np.sum(~np.isnan(neighbours), axis=-1, keepdims=True)
    middle_places = np.concatenate([(counts - 1) // 2, counts // 2], axis=-1)
    medians = np.take_along_axis(neighbours, middle_places, axis=-1).mean(axis=-1)
    original_order = np.argsort(order)
    return np.nan_to_num(medians).take(original_order, axis=mode)
