"""Find gross errors: samples whose values are plainly wrong, such as failed runs and slipped signs.

This module knows no model. Its caller fits one, and describes each sample by two numbers:

- Its *error* is the distance between its value and the model, as a fraction of the *spread*, which
  is the standard deviation of the response.
- Its *z-score* is that distance in robust standard deviations of the errors that are usual where
  the sample lies. The caller says what is usual, such as a regressor's own error bar there.

A sample with a z-score above 2 is a *suspect*. It is a gross error if both numbers are far above
those of the other samples, unless its neighbours are off too: then the model has missed something
real, such as a narrow peak.

Wrong samples hide behind the harm that they do, since they pull the model towards themselves and
raise the errors of all others. So `fit_without_gross_errors` fits without the worst tenth, scores
every sample anew, and repeats this while it gains, as least trimmed squares does (Rousseeuw and Van
Driessen 2006). A fit that is not robust only warns, of the samples that `far_off_rows` finds.

A *row* is the number of a sample. Every threshold here trades wrong samples that are missed against
right ones that are left out, and none follows from theory.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import bdtrc, ndtri

from sktt._utils.typing import Flags, Floats, Ints
from sktt._utils.warnings import OutlierWarning, warn

_Model = TypeVar("_Model")
_Model_co = TypeVar("_Model_co", covariant=True)

#: A sample with a larger z-score is a suspect, and may be left out on trial. One normal error in
#: twenty is that large, so the bar is low: a trial does no harm.
SUSPECT_Z_SCORE = 2.0
#: A sample needs at least this z-score to be called wrong. Normal errors never come near it, which
#: leaves room for the longer tails of real ones.
GROSS_Z_SCORE = 8.0
# A sample that has been left out stays out while its z-score is above this and its error notable.
# The bar is lower than that for leaving it out, so that a borderline sample does not go in and out.
_STAY_OUT_Z_SCORE = GROSS_Z_SCORE / 2
# A sample that the trials have kept is left out by the final fit only above this z-score.
_BEYOND_DOUBT_Z_SCORE = 4 * GROSS_Z_SCORE

#: An error below this fraction of the spread is as good as none. Without such a floor, round-off
#: would have large z-scores in an exact fit.
NEGLIGIBLE_ERROR = 1e-6
# An error above this fraction of the spread is plain to see, and is reason enough to fit again.
_VISIBLE_ERROR = 0.05
#: An error above this fraction of the spread is worth a warning.
NOTABLE_ERROR = 0.3

# A trial leaves out at most this fraction of the samples. It has to cover the wrong ones, and yet
# leave enough for a good fit.
_TRIMMED_FRACTION = 0.1
# At most this fraction of the samples is called wrong. More would be a sign of a poor model.
_MAX_WRONG_FRACTION = 0.15
# Fewer samples than this cannot show what a typical error is, so none of them is called wrong.
_MIN_SAMPLES = 20
# The limit on the number of trials, each of which costs a fit.
_MAX_TRIALS = 5
# A trial that divides the typical error by more than this earns another.
_GAIN_FOR_ANOTHER_TRIAL = 1.5
# If the trials divide the typical error by more than this, the samples that they found were doing
# harm, and are left out even if none of their errors is visible.
_CLEAR_GAIN = 3.0

# Suspects confirm each other if so many would lie so close together with less than this chance.
_SIGNIFICANCE_LEVEL = 0.02
# That test looks at up to this many of a suspect's nearest fellow suspects.
_MAX_NEIGHBOURS = 6
# The test takes quadratic time. If more suspects than this are beyond the thresholds, it is skipped
# and all of them count as wrong. The samples are then so many that a model resolves whatever they
# agree on.
_MAX_TESTED_SUSPECTS = 2000
# A radius is widened by this factor, so that round-off cannot put the sample that set it outside.
_RADIUS_SLACK = 1 + 1e-9

# For a warning, the z-scores of right samples are taken to have a tail no longer than that of an
# exponential distribution with this mean.
_TAIL_MEAN = 1.25
# Fewer samples count as this many for the length of that tail, so that the bar for a warning is
# never below a z-score of 5.75.
_MIN_SAMPLES_FOR_TAIL = 100
# There is no warning if the typical error exceeds this fraction of the response's robust standard
# deviation. The model then explains little, and a long tail of errors is that of the values.
_MAX_UNEXPLAINED_FRACTION = 0.7
# A warning lists at most this many rows, to stay readable.
_MAX_LISTED_ROWS = 8

# Three quarters of a standard normal variable's values lie within this distance of zero.
_UPPER_QUARTILE_OF_ABSOLUTE_NORMAL = 1.15


def robust_std(errors: Floats) -> float:
    """Estimate the standard deviation of errors about zero, whatever the largest quarter are.

    The estimate is that of the normal distribution with the same upper quartile of absolute values.
    The more usual median would give zero as soon as half of the errors are zero.
    """
    return float(np.quantile(np.abs(errors), 0.75)) / _UPPER_QUARTILE_OF_ABSOLUTE_NORMAL


def robust_spread(values: Floats) -> float:
    """Return the `robust_std` of the values about their median."""
    return robust_std(values - np.median(values))


class ScoredSamples(NamedTuple):
    """How far some samples are off one fitted model."""

    #: The absolute errors as fractions of the spread, of shape (n,).
    errors: Floats
    #: The absolute errors in robust standard deviations, of shape (n,).
    z_scores: Floats
    #: Where the samples lie, of shape (n, d). Euclidean distances say which are neighbours.
    locations: Floats

    def take(self, rows: Ints | slice) -> ScoredSamples:
        return ScoredSamples(self.errors[rows], self.z_scores[rows], self.locations[rows])


class Suspects(NamedTuple):
    """The samples that are suspect under one fitted model, and what to compare them with.

    It need not hold every sample, so it stays small even if the samples are on many machines.
    """

    #: The rows whose z-scores exceed `SUSPECT_Z_SCORE`, of shape (n_suspects,).
    rows: Ints
    #: The scores of these rows, in the same order.
    scored: ScoredSamples
    #: The scores of all samples, or of a random or evenly spaced subset. They show what is typical,
    #: and how densely the samples lie.
    reference: ScoredSamples
    #: The number of all samples.
    n_samples: int
    #: The `robust_spread` of the response, as a fraction of its ordinary spread.
    robust_spread_ratio: float

    @classmethod
    def from_all_samples(
        cls, scored: ScoredSamples, robust_spread_ratio: float, reference_rows: slice = slice(None)
    ) -> Suspects:
        """Pick the suspects out of the scores of all samples, for a caller that has them in memory.

        `reference_rows` selects the `reference`. A caller with very many samples passes a slice
        with a step, so that the quantiles and the search for neighbours stay cheap.
        """
        rows = np.flatnonzero(scored.z_scores > SUSPECT_Z_SCORE)
        n_samples = len(scored.z_scores)
        reference = scored.take(reference_rows)
        return cls(rows, scored.take(rows), reference, n_samples, robust_spread_ratio)

    @property
    def typical_error(self) -> float:
        """The robust standard deviation of the errors of all samples."""
        return robust_std(self.reference.errors)

    def worst(self, fraction: float) -> Ints:
        """Return the positions in `rows` of the suspects with the largest z-scores, worst first.

        They are at most this `fraction` of all samples, and none if the samples are very few.
        """
        count = int(fraction * self.n_samples) if self.n_samples >= _MIN_SAMPLES else 0
        return np.argsort(-self.scored.z_scores, kind="stable")[:count]


class RobustFitter(Protocol[_Model_co]):
    """Fits a model to some of its samples, as `fit_without_gross_errors` needs it."""

    def fit_without(self, rows: Ints, *, is_trial: bool) -> tuple[_Model_co, Suspects]:
        """Fit without these rows, and return the model and the suspects among *all* samples.

        The model of a trial is thrown away and only scores the samples, so it may be a cheap one.
        """
        ...


def fit_without_gross_errors(fitter: RobustFitter[_Model]) -> tuple[_Model, Ints]:
    """Return a model that is fitted without the gross errors, and their rows in ascending order."""
    # 1. Fit all samples. That model is the result unless there is a good reason for another.
    full_model, first_suspects = fitter.fit_without(_no_rows(), is_trial=False)

    # 2. Expose the wrong samples by trials without the worst ones.
    wrong_rows, suspects = _run_trials(fitter, first_suspects)
    if not _is_worth_leaving_out(wrong_rows, suspects, first_suspects):
        return full_model, _no_rows()

    # 3. Fit properly without them. That model scores more sharply than those of the trials.
    model, suspects = fitter.fit_without(wrong_rows, is_trial=False)
    revised_rows = _revise_wrong_rows(wrong_rows, suspects)
    if np.array_equal(revised_rows, wrong_rows):
        return model, wrong_rows
    if len(revised_rows) == 0:
        return full_model, _no_rows()

    # 4. It has changed the verdict on some samples, so fit one last time.
    model, _ = fitter.fit_without(revised_rows, is_trial=False)
    return model, revised_rows


def _no_rows() -> Ints:
    return np.empty(0, np.intp)


def _run_trials(fitter: RobustFitter[_Model], suspects: Suspects) -> tuple[Ints, Suspects]:
    """Fit without the worst suspects and score all samples anew, for as long as that gains.

    Returns the rows that are gross errors under the last fit, and all suspects under that fit.
    """
    wrong_rows = _gross_error_rows(suspects)
    for _ in range(_MAX_TRIALS):
        trimmed_rows = np.sort(suspects.rows[suspects.worst(_TRIMMED_FRACTION)])
        if len(trimmed_rows) == 0:
            break
        previous_error = suspects.typical_error
        previous_rows = wrong_rows
        suspects = fitter.fit_without(trimmed_rows, is_trial=True)[1]
        wrong_rows = _gross_error_rows(suspects)

        is_settled = len(wrong_rows) > 0 and np.array_equal(wrong_rows, previous_rows)
        error_to_beat = previous_error / _GAIN_FOR_ANOTHER_TRIAL
        may_gain_more = NEGLIGIBLE_ERROR < suspects.typical_error < error_to_beat
        if is_settled or not may_gain_more:
            break
    return wrong_rows, suspects


def _is_worth_leaving_out(wrong_rows: Ints, suspects: Suspects, first_suspects: Suspects) -> bool:
    """Return whether one of the wrong rows is visibly off, or the trials have clearly gained.

    `suspects` are those of the last trial, and `first_suspects` those of the fit to all samples.
    """
    if len(wrong_rows) == 0:
        return False
    wrong_errors = suspects.scored.errors[np.isin(suspects.rows, wrong_rows)]
    if wrong_errors.max(initial=0) > _VISIBLE_ERROR:
        return True
    return suspects.typical_error < first_suspects.typical_error / _CLEAR_GAIN


def _revise_wrong_rows(left_out_rows: Ints, suspects: Suspects) -> Ints:
    """Return the rows to leave out, given the suspects under a proper fit without `left_out_rows`.

    A row that was left out is taken back unless it is still a gross error or still notably off.
    Any other row is added only if it is a gross error beyond doubt.
    """
    errors = suspects.scored.errors
    z_scores = suspects.scored.z_scores
    notably_off = suspects.rows[(z_scores > _STAY_OUT_Z_SCORE) & (errors > NOTABLE_ERROR)]
    still_off = np.intersect1d(left_out_rows, notably_off)

    beyond_doubt = suspects.rows[z_scores > _BEYOND_DOUBT_Z_SCORE]
    eligible = np.append(left_out_rows, beyond_doubt)
    gross = np.intersect1d(_gross_error_rows(suspects), eligible)
    return np.union1d(still_off, gross)


def _gross_error_rows(suspects: Suspects) -> Ints:
    """Return the rows of the suspects that are gross errors, in ascending order."""
    min_z_score = max(GROSS_Z_SCORE, _gross_threshold(suspects.reference.z_scores))

    # In order of magnitude, a wrong sample's error is nearer to the worst error than to the typical
    # one. The worst counts as one spread at most, or a huge error would hide all moderate ones.
    worst_error = min(suspects.scored.errors.max(initial=0), 1)
    halfway_error = np.sqrt(suspects.typical_error * worst_error)
    min_error = max(NEGLIGIBLE_ERROR, _gross_threshold(suspects.reference.errors), halfway_error)
    return _isolated_rows_beyond(suspects, min_z_score, min_error)


def _gross_threshold(magnitudes: Floats) -> float:
    """Return the size beyond which one of these absolute errors, or z-scores, is gross.

    The standard deviation is estimated twice, from the median and from the 85% quantile. These
    agree for normal errors, and the threshold is then `GROSS_Z_SCORE` times the second. If the
    second is the larger, the tail of the right samples is taken to go on growing beyond that
    quantile, and the threshold is multiplied by the ratio of the two, but at most by 2.

    The rule is a heuristic. No higher quantile is sure to lie among the right samples, since up to
    `_MAX_WRONG_FRACTION` of all may be wrong.
    """
    # The quantile q of a normal variable's absolute value is the variable's quantile (1 + q) / 2.
    normal_quantiles = ndtri([0.75, 0.925])
    central_std, tail_std = np.quantile(magnitudes, [0.5, 0.85]) / normal_quantiles
    if tail_std >= 2 * central_std:  # This also covers a median of zero.
        return float(GROSS_Z_SCORE * tail_std * 2)
    tail_factor = max(tail_std / central_std, 1)
    return float(GROSS_Z_SCORE * tail_std * tail_factor)


def _isolated_rows_beyond(suspects: Suspects, min_z_score: float, min_error: float) -> Ints:
    """Return the sorted rows that exceed both thresholds, and that no neighbours confirm."""
    scored = suspects.scored
    positions = suspects.worst(_MAX_WRONG_FRACTION)
    is_beyond = (scored.z_scores[positions] > min_z_score) & (scored.errors[positions] > min_error)
    positions = positions[is_beyond]
    if 0 < len(positions) <= _MAX_TESTED_SUSPECTS:
        positions = positions[~_are_confirmed_by_neighbours(suspects, positions)]
    return np.sort(suspects.rows[positions])


def _are_confirmed_by_neighbours(suspects: Suspects, positions: Ints) -> Flags:
    """Return, for the suspects at these positions, whether others crowd around each of them.

    Wrong samples are scattered at random, whereas those on a feature that the model has missed lie
    together. So a suspect is confirmed as real if it has more *peers* close by than chance would
    put there. Its peers are the suspects that are off by a comparable amount, itself included.
    """
    z_scores = suspects.scored.z_scores
    locations = suspects.scored.locations
    reference_tree = cKDTree(suspects.reference.locations)
    is_confirmed = np.zeros(len(positions), bool)
    for i, position in enumerate(positions):
        # A much smaller error, as on the flank of a peak, bears a sample out only so far. So a peer
        # must be at least halfway, in order of magnitude, from the least suspect to this one.
        min_peer_z_score = np.sqrt(SUSPECT_Z_SCORE * z_scores[position])
        peers = locations[z_scores > min_peer_z_score]
        chance = _chance_of_crowding(locations[position], peers, reference_tree, suspects.n_samples)
        # Any of the peers might have had such a crowd by chance: this is Bonferroni's correction.
        is_confirmed[i] = chance * len(peers) < _SIGNIFICANCE_LEVEL
    return is_confirmed


def _chance_of_crowding(
    location: Floats, peers: Floats, reference_tree: cKDTree, n_samples: int
) -> float:
    """Return the chance that peers would lie this close to a suspect, if they were scattered.

    `location` (d,) is that of the suspect, and is among the `peers` (n_peers, d). Take the ball
    around it that just holds its k nearest other peers. If peers were scattered at random over all
    samples, their number in the ball would be binomial. The result is the least chance of k or
    more, over k from 2 to `_MAX_NEIGHBOURS`. It is 1 if there are fewer than two other peers.

    `reference_tree` holds the locations of all `n_samples` samples, or of a subset like them.
    """
    distances = np.sort(np.linalg.norm(peers - location, axis=1))
    radii = distances[1 : 1 + _MAX_NEIGHBOURS] * _RADIUS_SLACK  # The nearest peer is itself.
    n_peers_inside = np.arange(1, len(radii) + 1)

    centres = np.tile(location, (len(radii), 1))
    n_reference_inside = reference_tree.query_ball_point(centres, radii, return_length=True)
    reference_fraction = reference_tree.n / n_samples
    # Scale the count up to all samples, and leave out the suspect itself. From a subset this is
    # only an estimate, which must not fall below the number of peers that are known to be inside.
    n_others_inside = np.round(n_reference_inside / reference_fraction) - 1
    n_others_inside = np.maximum(n_others_inside, n_peers_inside).astype(int)

    peer_rate = (len(peers) - 1) / n_samples
    # bdtrc(k - 1, n, p) is the probability of k or more successes in n trials.
    chances = bdtrc(n_peers_inside - 1, n_others_inside, peer_rate)
    return chances[1:].min(initial=1)  # A single peer close by confirms nothing.


def far_off_rows(suspects: Suspects) -> Ints:
    """Return the sorted rows to warn of, after an ordinary fit to all samples.

    That fit has followed the wrong samples part of the way, so their z-scores understate them. The
    bar is therefore not `GROSS_Z_SCORE`, but the end of an exponential tail: of n values with the
    mean m, about one exceeds ``m * log(n)``.
    """
    if suspects.typical_error > _MAX_UNEXPLAINED_FRACTION * suspects.robust_spread_ratio:
        return _no_rows()
    end_of_tail = _TAIL_MEAN * np.log(max(suspects.n_samples, _MIN_SAMPLES_FOR_TAIL))
    return _isolated_rows_beyond(suspects, end_of_tail, NOTABLE_ERROR)


def warn_of_gross_errors(rows: Ints) -> None:
    """Issue an `OutlierWarning` that names these rows of the user's table, if there are any."""
    if len(rows) == 0:
        return
    listed = ", ".join(str(row) for row in rows[:_MAX_LISTED_ROWS])
    if len(rows) > _MAX_LISTED_ROWS:
        listed += ", ..."
    noun = "row" if len(rows) == 1 else "rows"
    warn(
        f"y is far off the fit in {len(rows)} {noun}: {listed}. If they "
        "are wrong, as failed runs are, they spoil it. Mend them, or set robust=True to leave "
        "such rows out.",
        OutlierWarning,
    )
