"""The simple ways to fill holes: means along modes, and straight lines between neighbours.

They are what a user would do by hand. The best of them is the fill unless other candidates do
clearly better. Messages call them "plain methods".
"""

from __future__ import annotations

import numpy as np

from sktt._array_filling.modes import other_modes
from sktt._array_filling.task import Candidate, FillTask, StatelessCandidate
from sktt._utils.memory import row_batches
from sktt._utils.typing import Flags, Floats

#: The name of the baseline that predicts one number for all entries.
OVERALL_MEAN = "the mean"

# With holes the terms of a sum of means are not orthogonal, so each is fitted this many times in
# turn. More rounds would come closer to least squares.
_BACKFITTING_ROUNDS = 8
# Lines are interpolated in batches of about this many entries, to keep the temporary arrays small.
_ENTRIES_PER_BATCH = 2**16

#: The modes along which one term of a sum of means is averaged, and so is constant.
Term = tuple[int, ...]


def baseline_candidates(task: FillTask) -> dict[str, Candidate]:
    """Return the baselines, under the names by which ``verbose=1`` reports the best of them."""
    shape = task.values.shape
    layout = task.layout
    baselines: dict[str, Candidate] = {OVERALL_MEAN: SumOfMeans(task, [], shape)}

    # In a matrix both lists have the same terms, and the dictionary keeps one of each.
    for term in _line_terms(len(shape)) + _slice_terms(len(shape)):
        noun = "mode" if len(term) == 1 else "modes"
        numbers = ", ".join(str(mode) for mode in term)
        baselines[f"means along {noun} {numbers}"] = SumOfMeans(task, [term], shape)

    for mode in range(len(shape)):
        baselines[f"straight lines along mode {mode}"] = StraightLines(task, mode)

    if layout.time_mode is not None and layout.period > 1:
        over_cycles = (layout.time_mode,)  # In the folded array, this mode counts the cycles.
        baselines["means over the periods"] = SumOfMeans(task, [over_cycles], layout.folded_shape)
    return baselines


def additive_model(task: FillTask) -> Candidate:
    """Return the sum of an effect of each level and of each line of the folded array.

    It is made of means, but is no baseline. The folded array must have at least two modes.
    """
    shape = task.layout.folded_shape
    return SumOfMeans(task, _slice_terms(len(shape)) + _line_terms(len(shape)), shape)


def _line_terms(n_modes: int) -> list[Term]:
    """Return the terms that average along one mode, and so have a mean for each line."""
    return [(mode,) for mode in range(n_modes)]


def _slice_terms(n_modes: int) -> list[Term]:
    """Return the terms that average along all modes but one, and so have a mean for each level."""
    if n_modes == 1:
        return []
    return [other_modes(n_modes, mode) for mode in range(n_modes)]


class SumOfMeans(StatelessCandidate):
    """Predicts by `sum_of_means`. The `terms` name modes of `shape`, which may be folded."""

    def __init__(self, task: FillTask, terms: list[Term], shape: tuple[int, ...]) -> None:
        super().__init__(task)
        self.terms = terms
        self.shape = shape

    def predict_from(self, known: Flags) -> Floats:
        values = self.task.values
        fitted = sum_of_means(values.reshape(self.shape), known.reshape(self.shape), self.terms)
        return fitted.reshape(values.shape)


class StraightLines(StatelessCandidate):
    """Interpolates along one mode. A line without a known entry gets the means of the levels."""

    def __init__(self, task: FillTask, mode: int) -> None:
        super().__init__(task)
        self.mode = mode

    def predict_from(self, known: Flags) -> Floats:
        values = self.task.values
        spacing = self.task.layout.spacings[self.mode]
        filled = interpolate_lines(values, known, self.mode, spacing)
        is_line_empty = ~known.any(self.mode, keepdims=True)
        if is_line_empty.any():
            level_means = sum_of_means(values, known, [other_modes(values.ndim, self.mode)])
            np.copyto(filled, level_means, where=is_line_empty)
        return filled


def sum_of_means(values: Floats, known: Flags, terms: list[Term]) -> Floats:
    """Fit the overall mean plus the `terms` to the known values, and return the whole array.

    This is backfitting: each term in turn takes the mean, along its modes, of what the others have
    left. Where a term has no known entry to average, it is 0.
    """
    fitted = np.full(values.shape, values.mean(where=known))
    residuals = np.where(known, values - fitted, 0)
    counts = [np.maximum(known.sum(term, keepdims=True), 1) for term in terms]
    n_rounds = _BACKFITTING_ROUNDS if len(terms) > 1 else 1
    for _ in range(n_rounds):
        for term, count in zip(terms, counts):
            means = residuals.sum(term, keepdims=True) / count
            fitted += means
            np.subtract(residuals, means, out=residuals, where=known)
    return fitted


def interpolate_lines(values: Floats, known: Flags, mode: int, spacing: Floats) -> Floats:
    """Return a new array with straight lines between the known entries along `mode`.

    As with `numpy.interp`, a line stays level before its first known entry and after its last. A
    line without a known entry is 0.
    """
    n_levels = values.shape[mode]
    filled = np.moveaxis(values, mode, -1).copy()
    lines = filled.reshape(-1, n_levels)  # A view, through which `filled` is written.
    known_by_line = np.moveaxis(known, mode, -1).reshape(-1, n_levels)
    order = np.argsort(spacing)
    for rows in row_batches(len(lines), 1 + _ENTRIES_PER_BATCH // n_levels):
        lines[rows, order] = _interpolate_rows(
            lines[rows][:, order], known_by_line[rows][:, order], spacing[order]
        )
    lines[~known_by_line.any(axis=1)] = 0
    return np.moveaxis(filled, -1, mode)


def _interpolate_rows(rows: Floats, known: Flags, coordinates: Floats) -> Floats:
    """Interpolate each row of a matrix, whose columns lie at the rising `coordinates`.

    The result for a row without a known entry is meaningless.
    """
    # For each entry, the column of the nearest known one on either side, which may be itself.
    n_columns = len(coordinates)
    columns = np.arange(n_columns)
    left = np.maximum.accumulate(np.where(known, columns, -1), axis=1)
    right = np.minimum.accumulate(np.where(known, columns, n_columns)[:, ::-1], axis=1)[:, ::-1]
    # Where one side has none, the other stands in. The modulo keeps an empty row within bounds.
    left = np.where(left < 0, right % n_columns, left)
    right = np.where(right == n_columns, left, right)

    left_values = np.take_along_axis(rows, left, axis=1)
    right_values = np.take_along_axis(rows, right, axis=1)
    widths = np.where(right == left, np.inf, coordinates[right] - coordinates[left])
    return left_values + (right_values - left_values) * (coordinates - coordinates[left]) / widths
