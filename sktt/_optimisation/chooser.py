"""Choose the batch that `suggest` returns, among any number of candidate points.

The rules in `batches.py` need the joint posterior of all points that they choose from, which is
affordable only for a few hundred. So the candidates are first narrowed down to a *pool*: those that
are safe and new, and among these the most promising ones together with some random others.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sktt._optimisation import batches
from sktt._optimisation.failures import (
    MIN_RELATIVE_CHANCE_TO_IMPROVE,
    MIN_RELATIVE_CHANCE_TO_LEARN,
    FailureClassifier,
)
from sktt._optimisation.scores import ScoreModel
from sktt._optimisation.settings import SettingSet
from sktt._optimisation.space import too_few_settings_error
from sktt._surrogate.model import N_DRAWS
from sktt._surrogate.output import OutputModel
from sktt._surrogate.sampled_settings import SampledSettings
from sktt._utils.typing import Flags, Floats, Ints

# The size of the pool for all but large batches. The cost of its covariance grows with the square.
_POOL_SIZE = 300
# The pool has at least so many points for each one of the batch, so that there is a choice.
_POOL_POINTS_PER_CHOICE = 2
# At most so many pending points join the pool in the joint posterior: the most promising ones.
_MAX_PENDING = 100
# A larger batch is refused. The time to choose one grows with the cube of its size.
_MAX_BATCH_SIZE = 2000


@dataclass(frozen=True)
class BatchChooser:
    """Chooses points to measure, either to *learn* the function or to *improve* on the best value.

    To learn is to lower the posterior variance everywhere. To improve is to raise the expected best
    of all measurements. *Pending* points are those of the user's `exclude` that have not failed.
    Their runs are under way or done, so they may include samples that the model was fitted to.
    """

    #: The function that is to be learnt or optimised.
    model: OutputModel | ScoreModel
    #: This is 0 to learn, 1 to improve upwards, and -1 to improve downwards.
    sign: float
    #: The highest `sign` times the value among the samples, in the units of `model`, in which the
    #: samples span a range of about 1. Samples that break `where` or `fixed` count too.
    best_so_far: float
    #: The source of the pool's random points, and of the posterior draws.
    rng: np.random.Generator
    #: The settings of the samples, or None for a model whose stored format did not keep them.
    sampled_settings: SampledSettings | None
    #: The model of where runs fail, or None if there is nothing to learn that from.
    failure_classifier: FailureClassifier | None

    @property
    def is_learning(self) -> bool:
        return self.sign == 0

    def choose(self, points: Floats, pending: Floats, count: int) -> Ints:
        """Return the positions of `count` of the `points` (n, d), the most useful first.

        The batch allows for what the `pending` points (n_pending, d) will show.
        """
        if len(points) < count:
            raise too_few_settings_error(len(points), count)
        if count > _MAX_BATCH_SIZE:
            raise ValueError(f"n must be at most {_MAX_BATCH_SIZE}, got {count}. Ask in rounds.")

        # 1. Narrow the pending points and the candidates down to an affordable number.
        kept_pending = pending
        if len(pending) > _MAX_PENDING:
            kept_pending = pending[np.argsort(-self.promise(pending))[:_MAX_PENDING]]
        eligible = self._eligible(points, count)
        pool_size = max(_POOL_SIZE, _POOL_POINTS_PER_CHOICE * count)
        pool = eligible[self._select_pool(points[eligible], pool_size)]

        # 2. Choose within the pool. The rules take the pending points first.
        n_pending = len(kept_pending)
        joint_points = np.vstack([kept_pending, points[pool]])
        if self.is_learning:
            joint_positions = self._choose_to_learn(joint_points, n_pending, count)
        else:
            joint_positions = self._choose_to_improve(joint_points, n_pending, count)
        chosen = pool[np.array(joint_positions) - n_pending]
        if len(chosen) == count:
            return chosen

        # 3. No further point can improve on these, so spend the rest of the batch on learning.
        learner = replace(self, sign=0)
        others = np.setdiff1d(np.arange(len(points)), chosen)
        pending = np.vstack([pending, points[chosen]])
        chosen_to_learn = others[learner.choose(points[others], pending, count - len(chosen))]
        return np.append(chosen, chosen_to_learn)

    def promise(self, points: Floats) -> Floats:
        """Return how useful each of the points (n, d) would be if it alone were measured.

        To learn, that is the variance of a measurement there, noise included. To improve, it is the
        logarithm of the expected improvement on the best value so far.
        """
        if self.is_learning:
            _, variance = self.model.mean_and_variance(points)
            return variance
        if isinstance(self.model, ScoreModel):  # A user's scores need not be normal.
            draws = self.sign * self.model.pointwise_draws(points)
            return batches.log_mean_improvement(draws, self.best_so_far)
        mean, variance = self.model.mean_and_variance(points)
        margins = self.sign * mean - self.best_so_far
        return batches.log_expected_improvement(margins, np.sqrt(variance) + batches.MIN_STD)

    def chances(self, points: Floats) -> Floats:
        """Return the probability that a run works at each of the points (n, d)."""
        if self.failure_classifier is None:
            return np.ones(len(points))
        return self.failure_classifier.chances(points)

    def min_safe_chance(self, chances: Floats) -> float:
        """Return the chance to work that makes a point safe, among points with these `chances`."""
        best_chance = chances.max(initial=0)
        if self.is_learning:
            return MIN_RELATIVE_CHANCE_TO_LEARN * best_chance
        return MIN_RELATIVE_CHANCE_TO_IMPROVE * best_chance

    def are_worth_a_run(self, points: Floats) -> Flags:
        """Return for each of the points (n, d) whether a run there can show something new.

        A sampled point is worth another run only if repeats have shown that there is noise. Until
        then the model merely guesses at noise, and the function may well be deterministic.
        """
        if self.sampled_settings is None or self.sampled_settings.shows_noise:
            return np.ones(len(points), bool)
        return ~SettingSet(self.sampled_settings.points).contains(points)

    def _eligible(self, points: Floats, count: int) -> Ints:
        """Return the positions of the points that are safe and worth a run, the safest first.

        If they are fewer than `count`, the safest of the others make up that number.
        """
        chances = self.chances(points)
        is_eligible = self.are_worth_a_run(points) & (chances >= self.min_safe_chance(chances))
        order = np.lexsort([-chances, ~is_eligible])  # The last key is the first to sort by.
        return order[: max(count, np.count_nonzero(is_eligible))]

    def _select_pool(self, points: Floats, size: int) -> Ints:
        """Return the positions of up to `size` points: the most promising, and random others.

        The random ones keep the pool varied, and stand for the whole space when the variance is
        summed. So they are three quarters of a pool to learn, and a third of one to improve.
        These shares are heuristic.
        """
        if len(points) <= size:
            return np.arange(len(points))
        # Shuffling first breaks ties at random.
        shuffled = self.rng.permutation(len(points))
        by_promise = shuffled[np.argsort(-self.promise(points[shuffled]), kind="stable")]
        n_promising = size // 4 if self.is_learning else size * 2 // 3
        promising = by_promise[:n_promising]
        others = shuffled[~np.isin(shuffled, promising)]
        return np.append(promising, others[: size - n_promising])

    def _choose_to_learn(self, points: Floats, n_pending: int, count: int) -> list[int]:
        """Return the positions of `count` points after the first `n_pending`, to learn the most."""
        # The variance is to fall at the points of the pool. The pending ones do not stand for any.
        weights = np.ones(len(points))
        weights[:n_pending] = 0
        covariance, noise_variance = self.model.covariance(points, self.rng)
        return batches.most_informative(covariance, noise_variance, n_pending, count, weights)

    def _choose_to_improve(self, points: Floats, n_pending: int, count: int) -> list[int]:
        """Return the positions of up to `count` points after the first `n_pending`, to improve."""
        draws, noise_variance = self.model.draws(points, self.rng)
        # What counts is the measurement, so the new points get noise. The pending ones do not: many
        # are samples already, whose noise `best_so_far` holds. The draws of a `ScoreModel` come
        # with noise at all points, and get none here.
        noise_stds = np.sqrt(noise_variance[n_pending:])
        draws[:, n_pending:] += self.rng.normal(0, noise_stds, (N_DRAWS, len(noise_stds)))
        return batches.most_promising(
            points, self.sign * draws, self.chances(points), self.best_so_far, n_pending, count
        )
