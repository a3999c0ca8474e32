"""The best settings by a fitted regressor, and the next ones to try."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sktt._choices.optima import polished
from sktt._choices.space import Space, too_few
from sktt._choices.suggestions import Chooser, from_candidates, from_space
from sktt._input.parameters import check_number, check_option
from sktt._kernels.threads import threads_limited_to
from sktt._surrogate.holder import SurrogateHolder
from sktt._surrogate.output import Output
from sktt._utils.random import fixed_seed
from sktt._utils.typing import Floats

Where = Callable[[Any], Any]
# The best point of a grid need not lead to the best optimum, so the first few are all climbed from.
_CLIMBED = 6
_SAMPLED, _CLIMBS = 3000, 45


def _best_points(model: Output, space: Space, count: int, sign: float) -> Floats:
    def score(points: Floats) -> Floats:
        return sign * model.mean(points)

    positions = model.best(space.grid, max(count, _CLIMBED), sign)
    points = np.column_stack([values[at] for values, at in zip(space.grid, positions.T)])
    points[:_CLIMBED] = polished(score, points[:_CLIMBED], space.domains, space.whole)
    points = points[np.argsort(-score(points), kind="stable")[:count]]
    if space.where is None or len(feasible := space.feasible(points)) == count:
        return points
    rng = np.random.default_rng(0)
    points = np.vstack([feasible, space.sample(max(_SAMPLED, 2 * count), rng)])
    points = space.climb(score, points, _CLIMBS, rng)
    if len(points) < count:
        raise too_few(len(points), count)
    return points[:count]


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

        Parameters
        ----------
        k : int, default=1
            How many.
        fixed : dict by column name or position, default=None
            Values to hold.
        where : callable, default=None
            A constraint: from a dict of columns, each an array, to a mask of the feasible rows.
            Beyond 20,000 combinations, a random search finds them and climbs among them.
        output : name or position, default=None
            Which of several outputs.
        return_std : bool, default=False
            Whether to add the standard deviation of a measurement there.

        Returns
        -------
        settings : list of k dicts by column
            Best first. `predict` takes them as they are.
        values : ndarray of shape (k,)
            The predictions.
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
        at = surrogate.position_of(output)
        with threads_limited_to(self.n_threads):
            points = _best_points(surrogate.output(at), Space(surrogate, fixed, where), k, sign)
            found = surrogate.mean_and_std(points) if return_std else [surrogate.mean(points)]
        return surrogate.columns.settings(points), *(each[:, at] for each in found)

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
        exclude : table of shape (n_rows, d), default=None
            Settings that are done or under way. None of them is proposed, and the batch allows
            for what they will show.
        fixed, where : object
            As in :meth:`argmax`.
        output : name or position, default=None
            Which of several outputs. To learn, None is all of them.

        Returns
        -------
        list of n dicts by column
            The most useful first.
        """
        surrogate, n = self._fitted(), check_number("n", n, 1, integer=True)
        check_option("goal", goal, ("learn", "max", "min"))
        is_for_all = goal == "learn" and output is None
        at = 0 if is_for_all else surrogate.position_of(output)
        model = surrogate.all_outputs() if is_for_all else surrogate.output(at)
        sign, best = {"learn": 0, "max": 1, "min": -1}[goal], 0.0
        if sign:
            if surrogate.extent is None:
                raise ValueError("This model was fitted by an earlier sktt. Fit it again.")
            offset, unit, *_ = surrogate.units
            best = sign * (surrogate.extent[int(sign > 0), at] - offset[at]) / (unit[at] or 1.0)
        is_empty = exclude is None or (isinstance(exclude, list | tuple) and not exclude)
        done, space = (
            None if is_empty else self._table(exclude, True),
            Space(surrogate, fixed, where),
        )
        # The same call gives the same batch, and one after another experiment a fresh draw.
        rng = np.random.default_rng([fixed_seed(self.random_state), len(done) if done else 0])
        chooser = Chooser(model, sign, best, rng, surrogate.measured)
        with threads_limited_to(self.n_threads):
            if candidates is None:
                return from_space(chooser, space.with_unused_labels(), done, n)
            return from_candidates(chooser, space, self._table(candidates, True), done, n)
