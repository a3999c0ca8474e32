"""The best settings by a fitted regressor, and the next ones to try."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sktt._input.parameters import check_number, check_option, is_integer
from sktt._input.table import Table
from sktt._kernels.threads import serial_blas
from sktt._tables.model import TableModel
from sktt._tables.optima import polished
from sktt._tables.space import Space, too_few
from sktt._tables.suggestions import Chooser, from_candidates, from_space
from sktt._utils.random import fixed_seed
from sktt._utils.typing import Floats, Seed

Where = Callable[[Any], Any]
# The best point of a grid need not lead to the best optimum, so the first few are all climbed from.
_CLIMBED = 6
_SAMPLED, _CLIMBS = 3000, 45


def _best_points(model: TableModel, space: Space, count: int, sign: float) -> Floats:
    def score(points: Floats) -> Floats:
        return sign * model._moments(points)[0]

    positions = model._best(space.grid, max(count, _CLIMBED), sign)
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


class Choices(TableModel):
    n_outputs_: int
    random_state: Seed
    _output_names: list[Any] | None
    #: The least and the largest value in `fit`, of shape (2, n_outputs).
    _extent: Floats | None

    def _whole(self) -> Any:
        raise NotImplementedError

    def _table(self, X: Any, allow_empty: bool = False) -> Table:
        raise NotImplementedError

    def _position_of(self, output: Any) -> int:
        names = self._output_names or []
        if output is None and self.n_outputs_ == 1:
            return 0
        if any(output == name for name in names):
            return names.index(output)
        if is_integer(output) and 0 <= output < self.n_outputs_:
            return int(output)
        known = f"one of {names[:20]} or " if names else ""
        raise ValueError(
            f"output must say which of the model's outputs is meant: {known}a position from 0 "
            f"to {self.n_outputs_ - 1}. Got {output!r}."
        )

    def _one(self, position: int) -> TableModel:
        return self if self.n_outputs_ == 1 else self._whole().one(position)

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
        check_is_fitted(self)
        k, model = check_number("k", k, 1, integer=True), self._one(self._position_of(output))
        with serial_blas():
            points = _best_points(
                model, Space(model, fixed, where), k, sign * (np.sign(model._unit) or 1)
            )
            mean, variance = model._moments(points, return_std)
        found = self._settings(points), model._offset + model._unit * mean
        return (*found, abs(model._unit) * np.sqrt(variance)) if return_std else found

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
            the whole space of :meth:`argmax`.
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
        check_is_fitted(self)
        n = check_number("n", n, 1, integer=True)
        check_option("goal", goal, ("learn", "max", "min"))
        is_for_all = goal == "learn" and output is None
        at = 0 if is_for_all else self._position_of(output)
        model = self._whole() if is_for_all else self._one(at)
        sign, best = 0.0, 0.0
        if goal != "learn":
            if self._extent is None:
                raise ValueError("This model was fitted by an earlier sktt. Fit it again.")
            sign = (1 if goal == "max" else -1) * (np.sign(model._unit) or 1)
            best = (
                sign * (self._extent[int(goal == "max"), at] - model._offset) / (model._unit or 1.0)
            )
        is_empty = exclude is None or (isinstance(exclude, list | tuple) and not exclude)
        done, space = None if is_empty else self._table(exclude, True), Space(model, fixed, where)
        # The same call gives the same batch, and one after another experiment a fresh draw.
        rng = np.random.default_rng([fixed_seed(self.random_state), len(done) if done else 0])
        with serial_blas():
            if candidates is None:
                return from_space(Chooser(model, sign, best, rng), space, done, n)
            return from_candidates(
                Chooser(model, sign, best, rng), space, self._table(candidates, True), done, n
            )
