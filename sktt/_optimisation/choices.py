"""The best settings by a fitted regressor, and the next ones to try."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sktt._input.parameters import check_number, check_option
from sktt._input.table import Table
from sktt._kernels.threads import threads_limited_to
from sktt._optimisation.failures import FailureClassifier
from sktt._optimisation.goals import Goal
from sktt._optimisation.optima import polished
from sktt._optimisation.space import Space
from sktt._optimisation.suggestions import Chooser, Tried, from_candidates, from_space
from sktt._surrogate import Surrogate
from sktt._surrogate.holder import SurrogateHolder
from sktt._surrogate.output import OutputModel
from sktt._utils.random import fixed_seed
from sktt._utils.typing import Floats

Where = Callable[[Any], Any]
# The best point of a grid need not lead to the best optimum, so the first few are all climbed from.
_CLIMBED = 6
_SAMPLED, _CLIMBS = 3000, 45
# Random settings that stand for the rows of a model whose format has not kept them.
_STAND_INS = 30


def _best_points(model: OutputModel | Goal, space: Space, count: int, sign: float) -> Floats:
    def score(points: Floats) -> Floats:
        return sign * model.mean(points)

    def best_of(points: Floats) -> Floats:
        return points[np.argsort(-score(points), kind="stable")]

    # 1. The best of the whole box, unless relations rule nearly all of it out.
    rng = np.random.default_rng(0)
    points: Floats = np.empty((0, len(space.grid)))
    if not len(space.relations):
        if isinstance(model, Goal):
            box = copy.copy(space)
            box.where = None
            model.finite_scores(sampled := box.sample(max(_SAMPLED, 2 * count), rng))
            points = best_of(sampled)[: max(count, _CLIMBED)]
            points[0] = box.climb(score, sampled, _CLIMBS, rng)[0]
        else:
            positions = model.best_indices(space.grid, max(count, _CLIMBED), sign)
            points = np.column_stack([values[at] for values, at in zip(space.grid, positions.T)])
        points[:_CLIMBED] = polished(score, points[:_CLIMBED], space.domains, space.whole)
        best = best_of(points)[:count]
        if len(points := space.feasible(best)) == count or space.where is None:
            return best

    # 2. A random search among the feasible points.
    points = np.vstack([points, space.sample(max(_SAMPLED, 2 * count), rng)])
    points = space.climb(score, points, _CLIMBS, rng)
    if len(points) < count:
        raise space.too_few(len(points), count)
    return points[:count]


def _to_suggest_for(
    surrogate: Surrogate, output: Any, sign: float, space: Space
) -> tuple[OutputModel | Goal, float]:
    """And `sign` times the best of its values so far."""
    if callable(output):
        goal, rng = Goal(surrogate, output, sign or 1.0), np.random.default_rng(0)
        seen = surrogate.measured.points if surrogate.measured else space.sample(_STAND_INS, rng)
        scores = goal.finite_scores(seen)
        unit = float(np.ptp(scores)) or 1.0
        return replace(goal, unit=unit), float(np.max(sign * scores)) / unit
    if not sign and output is None:
        return surrogate.pooled_output(), 0.0
    model = surrogate.output(at := surrogate.position_of(output))
    if not sign:
        return model, 0.0
    if surrogate.extent is None:
        raise ValueError("This model was fitted by an earlier sktt. Fit it again.")
    offsets, units, *_ = surrogate.output_map
    return model, sign * (surrogate.extent[int(sign > 0), at] - offsets[at]) / (units[at] or 1.0)


class Choices(SurrogateHolder):
    def argmax(
        self,
        k: int = 1,
        *,
        fixed: Mapping[Any, Any] | None = None,
        where: Where | None = None,
        output: Any = None,
        return_std: bool = False,
    ) -> Any:
        """Return the parameter combinations with the highest prediction.

        The search runs over the levels, or 101 values across a column's range, and then climbs from
        the best of these to the model's own optima. Integers and dates stay whole. Among very many
        combinations it is a heuristic that may miss the best: see :meth:`TensorTrain.argmax`.

        If all rows in `fit` obey a linear relation, as the parts of a blend do, the search keeps
        to it and says so once.

        Parameters
        ----------
        k : int, default=1
            How many.
        fixed : dict by column name or position, default=None
            Values to hold.
        where : callable, default=None
            A constraint: from a dict of columns, each an array, to a mask of the feasible rows.
            Beyond 20,000 combinations, a random search finds them and climbs among them.
        output : name, position or callable, default=None
            Which of several outputs; or a function from predictions, of shape (n,) or
            (n, n_outputs), to scores of shape (n,).
        return_std : bool, default=False
            Whether to add the standard deviation of a measurement there.

        Returns
        -------
        settings : list of k dicts by column
            Best first. `predict` takes them as they are.
        values : ndarray of shape (k,)
            The predictions, or their scores.
        std : ndarray of shape (k,)
            If asked for.
        """
        return self._extremes(k, fixed, where, output, 1.0, return_std)

    def argmin(
        self,
        k: int = 1,
        *,
        fixed: Mapping[Any, Any] | None = None,
        where: Where | None = None,
        output: Any = None,
        return_std: bool = False,
    ) -> Any:
        """Return the parameter combinations with the lowest prediction.

        Parameters
        ----------
        k, fixed, where, output, return_std : object
            As in :meth:`argmax`.

        Returns
        -------
        tuple
            As from :meth:`argmax`.
        """
        return self._extremes(k, fixed, where, output, -1.0, return_std)

    def _extremes(
        self, k: int, fixed: Any, where: Any, output: Any, sign: float, return_std: bool
    ) -> tuple[Any, ...]:
        surrogate, k = self._fitted(), check_number("k", k, 1, integer=True)
        space = Space(surrogate, fixed, where)
        with threads_limited_to(self.n_threads):
            if callable(output):
                points = _best_points(goal := Goal(surrogate, output, sign), space, k, sign)
                found = [
                    goal.mean(points),
                    *([np.sqrt(goal.mean_and_variance(points)[1])] if return_std else []),
                ]
            else:
                at = surrogate.position_of(output)
                points = _best_points(surrogate.output(at), space, k, sign)
                both = surrogate.mean_and_std(points) if return_std else [surrogate.mean(points)]
                found = [each[:, at] for each in both]
        surrogate.announce_relations()
        return surrogate.columns.settings(points), *found

    def _settings(self, given: Any, name: str) -> Table | None:
        if given is None or (isinstance(given, list | tuple) and not given):
            return None
        try:
            return self._table(given, True)
        except ValueError as error:
            raise ValueError(f"{name} must be a table with the columns of fit. {error}") from error

    def suggest(
        self,
        n: int = 1,
        *,
        goal: str = "learn",
        candidates: Any = None,
        exclude: Any = None,
        fixed: Mapping[Any, Any] | None = None,
        where: Where | None = None,
        output: Any = None,
        failed: Any = None,
    ) -> list[dict[Any, Any]]:
        """Return a batch of distinct settings to measure next.

        Parameters
        ----------
        n : int, default=1
            How many. Each allows for what those before it will show, so they are diverse.
        goal : {"learn", "max", "min"}, default="learn"
            To lower the model's uncertainty everywhere, or to improve on the best value measured.
        candidates : table of shape (n_candidates, d), default=None
            The settings to choose from, which may have labels that `fit` has not seen. None is
            the whole space of :meth:`argmax`, and the labels that a column's type declares.
            Candidates are taken as given, also where they break a relation.
        exclude : table of shape (n_rows, d), default=None
            Settings that are done or under way. None of them is proposed, and the batch allows
            for what they will show.
        fixed, where : object
            As in :meth:`argmax`.
        output : name, position or callable, default=None
            As in :meth:`argmax`. A function is applied to what the measurements may be, and not
            to their mean. To learn, None is all outputs.
        failed : table of shape (n_rows, d), default=None
            Settings that gave no result. The batch keeps away from where runs are likely to fail.

        Returns
        -------
        list of n dicts by column
            The most useful first.
        """
        surrogate, n = self._fitted(), check_number("n", n, 1, integer=True)
        check_option("goal", goal, ("learn", "max", "min"))
        sign, space = {"learn": 0, "max": 1, "min": -1}[goal], Space(surrogate, fixed, where)
        done = self._settings(exclude, "exclude")
        tried = Tried(surrogate.columns, done, self._settings(failed, "failed"))
        # The same call gives the same batch, and one after another experiment a fresh draw.
        rng = np.random.default_rng([fixed_seed(self.random_state), len(tried.keys)])
        with threads_limited_to(self.n_threads):
            model, best = _to_suggest_for(surrogate, output, sign, space)
            # A model of an earlier format has only `exclude` to show where runs work.
            worked = surrogate.measured.points if surrogate.measured else tried.pending
            is_mixed = len(worked) and len(tried.failed)
            failures = (
                FailureClassifier(worked, tried.failed, surrogate.columns.is_label)
                if is_mixed
                else None
            )
            chooser = Chooser(model, sign, best, rng, surrogate.measured, failures)
            if candidates is not None:
                return from_candidates(chooser, space, self._table(candidates, True), tried, n)
            batch = from_space(chooser, space.with_unused_labels(), tried, n)
        surrogate.announce_relations()
        return batch
