"""Judge the candidates at the held-out entries, and stack them in each gap class.

The weights come from `stacking_weights`, with three things added for arrays:

- The held-out entries are weighted to stand for the real holes, class by class.
- The best baseline gives way to the other candidates only as far as their gain is beyond chance.
- Each class has weights of its own. These are shrunk towards those of all classes together, the
  more so the fewer gaps it has.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from sktt._array_filling.gaps import gap_classes
from sktt._array_filling.task import Candidate, FillTask
from sktt._fitting.stacking import stacking_weights
from sktt._tensor_train.algebra import root_mean_square
from sktt._utils.typing import Flags, Floats, Ints

# A class with this many held-out gaps gets weights halfway between its own and those of all.
_HALF_TRUSTED_GAPS = 5
# The held-out entries share this fraction of the holes evenly, on top of those of their own class.
# So a class that is held out, but has no real hole, still counts a little.
_EXTRA_HOLE_FRACTION = 0.01
# A running total of weights starts here, so that it can be divided by while they are all 0.
_TINY = 1e-300


class StackedValues(NamedTuple):
    """What the candidates say together at some entries. Both fields are vectors."""

    #: The mean over the candidates, by the stacking weights of each entry's class.
    mean: Floats
    #: The standard deviation among the candidates, by the same weights.
    disagreement: Floats


class _JudgedCandidate(NamedTuple):
    candidate: Candidate
    #: Its predictions less the values at the held-out entries.
    errors: Floats


class GapEnsemble:
    """The candidates so far, with their errors at the held-out entries.

    Parameters
    ----------
    task : FillTask
        The array and its held-out entries.
    held_out_gaps : ndarray of shape (n_held_out,)
        The number of the gap that each held-out entry lies in.
    hole_classes : ndarray of shape (n_holes,)
        The gap class of each real hole.
    """

    def __init__(self, task: FillTask, held_out_gaps: Ints, hole_classes: Ints) -> None:
        self.task = task
        self.held_out_gaps = held_out_gaps
        self.hole_classes = hole_classes
        self.held_out_classes = gap_classes(task.training, task.held_out, task.layout)
        self.held_out_values = task.values[task.held_out]
        #: The `rms_error` of each baseline, by its name.
        self.baseline_errors: dict[str, float] = {}

        self._n_classes = 1 + max(self.held_out_classes.max(), hole_classes.max())
        #: The factor on each held-out entry's error, which is the root of the entry's weight.
        self._error_factors = np.sqrt(self._entry_weights())
        #: The candidates in the order in which they came, and so the baselines first.
        self._members: list[_JudgedCandidate] = []

    def _entry_weights(self) -> Floats:
        """Return weights with a mean of 1 that make the held-out entries stand for the holes.

        Rare classes are held out more often than they occur, and count as much less.
        """
        n_holes = np.bincount(self.hole_classes, minlength=self._n_classes)
        n_held_out = np.bincount(self.held_out_classes, minlength=self._n_classes)
        n_extra = _EXTRA_HOLE_FRACTION * n_holes.sum() * n_held_out / n_held_out.sum()
        holes_per_entry = (n_holes + n_extra) / np.maximum(n_held_out, 1)
        weights = holes_per_entry[self.held_out_classes]
        return weights / weights.mean()

    def add(self, candidate: Candidate) -> None:
        """Let a candidate predict the held-out entries, and keep it with its errors."""
        predictions = candidate.predict_held_out()[self.task.held_out]
        self._members.append(_JudgedCandidate(candidate, predictions - self.held_out_values))

    def add_baseline(self, name: str, baseline: Candidate) -> None:
        """Add a candidate that the others have to beat. All baselines must come before those."""
        self.add(baseline)
        self.baseline_errors[name] = self.rms_error(baseline)

    def remove(self, candidate: Candidate) -> None:
        """Take a candidate that is no baseline out again."""
        self._members = [member for member in self._members if member.candidate is not candidate]

    def errors(self, candidate: Candidate) -> Floats:
        """Return the signed errors of a candidate that has been added, of shape (n_held_out,)."""
        return next(member.errors for member in self._members if member.candidate is candidate)

    def rms(self, errors: Floats) -> float:
        """Return the root mean square of held-out errors, weighted to stand for the holes."""
        return root_mean_square(self._error_factors * errors)

    def rms_error(self, candidate: Candidate) -> float:
        return self.rms(self.errors(candidate))

    def lowest_rms_error(self) -> float:
        return min(self.rms(member.errors) for member in self._members)

    def weighted_mean(self, candidates: list[Candidate]) -> Candidate:
        """Stack some candidates that have been added, with the same weights in all classes."""
        errors = np.array([self.errors(candidate) for candidate in candidates])
        weights = stacking_weights(errors * self._error_factors, groups=self.held_out_gaps)
        return WeightedMean(candidates, weights)

    def weights_by_class(self) -> Floats:
        """Return the stacking weights, of shape (n_candidates, n_classes). Each column sums to 1.

        A class that has no held-out entry gets the weights of all classes together.
        """
        errors = np.array([member.errors for member in self._members])
        overall = self._cautious_weights(errors, entries=slice(None))
        weights = np.repeat(overall[:, None], self._n_classes, axis=1)
        for gap_class in np.unique(self.held_out_classes):
            in_class = self.held_out_classes == gap_class
            own = self._cautious_weights(errors, entries=in_class)
            n_gaps = len(np.unique(self.held_out_gaps[in_class]))
            trust = n_gaps / (n_gaps + _HALF_TRUSTED_GAPS)
            weights[:, gap_class] += trust * (own - overall)
        return weights

    def _cautious_weights(self, all_errors: Floats, entries: Flags | slice) -> Floats:
        """Return a weight for each candidate, as judged at some of the held-out `entries`.

        `all_errors` has the shape (n_candidates, n_held_out). The candidates are stacked twice:
        first freely, and then that result against the best baseline, which is favoured in doubt.
        """
        errors = all_errors[:, entries] * self._error_factors[entries]
        _, gaps = np.unique(self.held_out_gaps[entries], return_inverse=True)

        n_baselines = len(self.baseline_errors)
        best_baseline = np.argmin(np.linalg.norm(errors[:n_baselines], axis=1))
        baseline_alone = np.zeros(len(errors))
        baseline_alone[best_baseline] = 1
        freely_stacked = stacking_weights(errors, groups=gaps)

        # The free stack's weight is lowered by its standard deviation over the bootstrap, and the
        # baseline, in row 0, gets the difference. So a gain that may be chance earns little.
        rivals = np.array([baseline_alone, freely_stacked])
        weights_of_rivals = stacking_weights(rivals @ errors, groups=gaps, safest=0)
        return weights_of_rivals @ rivals

    def stack_errors(self, weights: Floats) -> StackedValues:
        """Return the ensemble's errors at the held-out entries, for these `weights_by_class`."""
        errors = [member.errors for member in self._members]
        return _stack(zip(weights, errors), self.held_out_classes)

    def stack_at_holes(self, weights: Floats, holes: Flags) -> StackedValues:
        """Return the ensemble's values at the holes, for these `weights_by_class`.

        Only the candidates that have a weight in the class of some hole are asked to predict.
        """
        is_needed = weights[:, np.unique(self.hole_classes)].any(axis=1)
        predictions = (
            (weights[number], self._members[number].candidate.predict_holes()[holes])
            for number in np.flatnonzero(is_needed)
        )
        return _stack(predictions, self.hole_classes)


class WeightedMean:
    """A candidate that is the mean of others. Those with a weight of 0 are never asked."""

    def __init__(self, candidates: list[Candidate], weights: Floats) -> None:
        self._terms = [
            (weight, candidate) for weight, candidate in zip(weights, candidates) if weight != 0
        ]

    def predict_held_out(self) -> Floats:
        terms = (weight * candidate.predict_held_out() for weight, candidate in self._terms)
        return reduce(np.add, terms)

    def predict_holes(self) -> Floats:
        terms = (weight * candidate.predict_holes() for weight, candidate in self._terms)
        return reduce(np.add, terms)


def _stack(weights_and_values: Iterable[tuple[Floats, Floats]], classes: Ints) -> StackedValues:
    """Return the weighted mean and standard deviation over the candidates, at some entries.

    Each candidate comes as its weights, of shape (n_classes,), and its values at the entries, whose
    gap `classes` are given. The mean and the variance are updated candidate by candidate, so that
    only one prediction at a time has to be in memory.
    """
    mean = np.zeros(len(classes))
    sum_of_squares = np.zeros(len(classes))
    total_weights: Floats = np.array(_TINY)
    for weights, values in weights_and_values:
        total_weights = total_weights + weights
        fractions = weights / total_weights
        departures = values - mean
        mean += fractions[classes] * departures
        sum_of_squares += (weights * (1 - fractions))[classes] * departures**2
    # The weights of each class sum to 1, so the sum of squares is the variance.
    return StackedValues(mean, disagreement=np.sqrt(sum_of_squares))
