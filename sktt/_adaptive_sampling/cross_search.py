"""Run cross interpolation on the user's function, for as long as its error keeps falling.

`cross.py` has the method itself. This module presents the function to it as a tensor, scores the
train after each round, and decides when to stop.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sktt._adaptive_sampling.cross import CrossInterpolation
from sktt._adaptive_sampling.ledger import BudgetSpent, Ledger
from sktt._adaptive_sampling.validation import Validator
from sktt._completion.outputs import OutputMode
from sktt._kernels.threads import serial_blas
from sktt._tensor_train import TensorTrain
from sktt._utils.typing import Cores, Floats, Ints

# The next four constants say when the search has *stalled*, as it does on noise. Giving up early
# loses the accuracy of interpolation, and giving up late leaves few runs for least squares.
# A round has made progress if its error is below this share of that of the last one that did.
_PROGRESS_RATIO = 0.8
# A stall takes this many rounds without progress,
_PATIENCE = 4
# in which the number of runs has grown by this factor,
_MIN_GROWTH_FOR_STALL = 2
# to more than this share of the budget.
_MIN_BUDGET_SHARE_FOR_STALL = 0.4
# The search also ends after this many rounds in a row that add no pivot. One such round proves
# little, since its probes are random.
_MAX_ROUNDS_WITHOUT_PIVOT = 4
# The few held-out samples give only a rough error, and a later train has seen more of the tensor.
# So it is preferred unless its error is more than this many times the lowest so far.
_MAX_ERROR_RATIO_TO_BEST = 2


@dataclass(frozen=True)
class ScoredTrain:
    """A train of the function's values, with its error at the held-out samples."""

    #: Several outputs are a last mode. The values are in the user's units.
    cores: Cores
    #: NaN if there are too few held-out samples to tell.
    error: float


def search_by_cross(
    ledger: Ledger, validator: Validator, rng: np.random.Generator
) -> ScoredTrain | None:
    """Add pivots until the error is below `tol`, the search stalls, or the budget ends.

    A failed run on a fibre ends the search too. The result is None if there was not even a first
    train, because its fibres cost too much or hold a failed run. If too few samples are held out,
    every error is NaN. No round then counts as progress, and the last train is returned.
    """
    points, values = ledger.samples(excluding=validator.points, requested_only=True)
    if not len(points):  # A log of other points has used up the budget.
        points, values = ledger.samples()
    tensor = _FunctionTensor(ledger, values)
    cross = CrossInterpolation(tensor, tensor.index_of_largest(points, values), rng)

    chosen = None
    lowest_error = np.inf
    stall_detector = _StallDetector(ledger)
    n_rounds_without_pivot = 0
    with suppress(BudgetSpent):
        if not cross.begin():
            return None
        while not cross.has_missing_entries and n_rounds_without_pivot < _MAX_ROUNDS_WITHOUT_PIVOT:
            with serial_blas():
                cores = tensor.to_users_units(cross.cores())
                predictions = evaluate_train(cores, validator.points, ledger.n_outputs)
                error = validator.error_of_predictions(predictions)

            lowest_error = min(lowest_error, error)
            is_clearly_worse = error > _MAX_ERROR_RATIO_TO_BEST * lowest_error
            if not is_clearly_worse:
                chosen = ScoredTrain(cores, error)

            stall_detector.record_round(error)
            if error <= validator.tol or stall_detector.has_stalled():
                break
            has_grown = cross.grow()
            n_rounds_without_pivot = 0 if has_grown else n_rounds_without_pivot + 1
    return chosen


def evaluate_train(cores: Cores, points: Floats, n_outputs: int) -> Floats:
    """Return a train's values, of shape (n_points, n_outputs). Several outputs are a last mode."""
    indices = points.astype(int)
    if n_outputs > 1:
        outputs = np.tile(np.arange(n_outputs), len(points))
        indices = np.column_stack([np.repeat(indices, n_outputs, axis=0), outputs])
    return TensorTrain(cores).evaluate(indices).reshape(len(points), n_outputs)


class _FunctionTensor:
    """The user's function as the `EntrySource` of a cross interpolation.

    Several outputs are a last mode, all of whose entries come with one run. Each is divided by its
    root mean square in `first_values`, of shape (n_samples, n_outputs), so that all weigh alike.
    """

    def __init__(self, ledger: Ledger, first_values: Floats) -> None:
        self._ledger = ledger
        self._n_inputs = ledger.space.n_inputs
        self._has_output_mode = ledger.n_outputs > 1
        # The outputs are not centred, since `entries` only divides and an offset costs a rank.
        self._scaling = OutputMode.from_values(np.nan_to_num(first_values), may_centre=False)
        self.shape = ledger.space.shape
        if self._has_output_mode:
            self.shape += (ledger.n_outputs,)

    def entries(self, indices: Ints) -> Floats:
        values = self._ledger.request(self._points_of(indices))
        if not self._has_output_mode:
            return values[:, 0]
        outputs = indices[:, -1]
        return values[np.arange(len(values)), outputs] / self._scaling.divisors[outputs]

    def is_affordable(self, indices: Ints) -> bool:
        return self._ledger.cost(self._points_of(indices)) <= self._ledger.remaining_budget

    def index_of_largest(self, points: Floats, values: Floats) -> Ints:
        """Return the index of the largest entry among some samples.

        It makes a good first pivot, since the train of rank 1 divides by the entry there.
        """
        sizes = np.abs(values) / self._scaling.divisors
        row, output = np.unravel_index(np.nanargmax(sizes), sizes.shape)
        index = points[row].astype(int)
        return np.append(index, output) if self._has_output_mode else index

    def to_users_units(self, cores: Cores) -> Cores:
        """Undo the scaling of the outputs, in a train of this tensor's entries."""
        if not self._has_output_mode:
            return cores
        # The second argument is the order of the modes, which the cross never changes.
        return self._scaling.to_values(cores, np.arange(len(cores)))

    def _points_of(self, indices: Ints) -> Floats:
        return indices[:, : self._n_inputs].astype(float)


class _StallDetector:
    """Follows the error from round to round, and tells when more pivots no longer pay."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        # These two describe the last round that made progress.
        self._error_at_progress = np.inf
        self._n_runs_at_progress = 0
        self._n_rounds_since_progress = 0

    def record_round(self, error: float) -> None:
        if error < _PROGRESS_RATIO * self._error_at_progress:
            self._error_at_progress = error
            self._n_runs_at_progress = self._ledger.n_requested
            self._n_rounds_since_progress = 0
        else:
            self._n_rounds_since_progress += 1

    def has_stalled(self) -> bool:
        n_runs = self._ledger.n_requested
        return (
            self._n_rounds_since_progress >= _PATIENCE
            and n_runs > _MIN_GROWTH_FOR_STALL * self._n_runs_at_progress
            and n_runs > _MIN_BUDGET_SHARE_FOR_STALL * self._ledger.budget
        )
