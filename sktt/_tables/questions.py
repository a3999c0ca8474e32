"""The questions that the table regressors answer, by column name and in the user's units."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from sktt._input.checks import check_number
from sktt._input.columns import Categorical, Table, by_position, objects, positions_of
from sktt._kernels.threads import serial_blas
from sktt._tensor_train.moments import Moments, probabilities
from sktt._utils.typing import Cores, Floats, Ints


class Questions:
    """A *grid* is a `Table` whose columns list each parameter's values, and differ in length."""

    _names: list[Any] | None
    _axes: list[Any]

    def _support(self, k: int, shown: bool) -> tuple[NDArray[Any], Floats]:
        """Values and weights for a uniform column: to integrate over, or to be `shown`."""
        raise NotImplementedError

    def _trains(self, grid: Table) -> Iterator[tuple[Cores, Ints]]:
        """The response on the grid with the order of its columns, once per posterior draw."""
        raise NotImplementedError

    def _best(self, grid: Table, k: int, sign: float) -> tuple[Ints, Floats, Floats]:
        """Positions in the grid, with their predictions and standard deviations."""
        raise NotImplementedError

    def _keys(self) -> list[Any]:
        return self._names or list(range(len(self._axes)))

    def _grid(self, columns: list[NDArray[Any]]) -> Table:
        labels = [f"column {key!r}" for key in self._keys()]
        grid = Table(columns, labels, self._names, [False] * len(columns))
        for axis, column, label in zip(self._axes, columns, labels):
            if isinstance(axis, Categorical):
                for unknown in column[axis.encode(column) == len(axis.levels)]:
                    raise ValueError(
                        f"{unknown!r} is not a level of {label}, which has {axis.levels}."
                    )
        return grid

    def _distribution(self, weights: Any, shown: list[int]) -> tuple[Table, list[Floats]]:
        check_is_fitted(self)
        given = by_position(weights, self._names, len(self._axes), "weights")
        columns, masses = [], []
        for k, key in enumerate(self._keys()):
            values, mass = self._support(k, k in shown or callable(given.get(k)))
            if callable(given.get(k)):
                mass = mass * np.array([given[k](value) for value in values])
            elif hasattr(given.get(k), "items"):
                chosen = dict(given[k].items())
                values, mass = objects(chosen), np.array(list(chosen.values()))
            elif k in given:
                raise ValueError(
                    f"The weights of column {key!r} must be a dict from its values to their "
                    "weights, or a function such as a density."
                )
            columns.append(values)
            masses.append(probabilities(mass, max(len(values), 1), f"column {key!r}"))
        return self._grid(columns), masses

    def _over_draws(
        self, grid: Table, masses: list[Floats], answer: Callable[[Moments, Ints], Any]
    ) -> tuple[Floats, Floats]:
        """`answer` also gets the core that stands for each column."""
        with serial_blas():
            answers = np.array(
                [
                    answer(Moments(cores, [masses[k] for k in order]), np.argsort(order))
                    for cores, order in self._trains(grid)
                ]
            )
        unit = np.abs(answers).max() or 1.0
        return answers.mean(axis=0), unit * (answers / unit).std(axis=0)

    def _scalar(self, weights: Any, answer: Callable[[Moments], float], return_std: bool) -> Any:
        mean, std = self._over_draws(*self._distribution(weights, []), lambda each, _: answer(each))
        return (float(mean), float(std)) if return_std else float(mean)

    def mean(self, weights: Mapping[Any, Any] | None = None, *, return_std: bool = False) -> Any:
        """Return the expected response when the parameters vary independently.

        Parameters
        ----------
        weights : dict by column name or position, default=None
            A column's distribution, up to a factor: a dict from values to weights, or a function
            of the value such as a density. Other columns are uniform over their levels or bounds.
        return_std : bool, default=False
            Whether to add the posterior standard deviation, which is 0 for `TTRegressor`.

        Returns
        -------
        float, or a pair of floats
        """
        return self._scalar(weights, Moments.mean, return_std)

    def var(self, weights: Mapping[Any, Any] | None = None, *, return_std: bool = False) -> Any:
        """Return the variance of the response, without noise, when the parameters vary.

        Parameters
        ----------
        weights : dict by column name or position, default=None
            As in :meth:`mean`.
        return_std : bool, default=False
            As in :meth:`mean`.

        Returns
        -------
        float, or a pair of floats
        """
        return self._scalar(weights, lambda each: np.square(each.std()), return_std)

    def marginal(self, columns: Any, weights: Mapping[Any, Any] | None = None) -> Bunch:
        """Return the expected response as a function of some columns.

        Parameters
        ----------
        columns : name or position, or a list of m of them
            The columns to keep.
        weights : dict by column name or position, default=None
            As in :meth:`mean`. For a kept column, a dict also picks the values to report.

        Returns
        -------
        Bunch
            `levels`: a list of m arrays with each column's values. `mean` and its posterior `std`:
            arrays of shape (len(levels[0]), ..., len(levels[m - 1])).
        """
        check_is_fitted(self)
        kept = positions_of(columns, self._names, len(self._axes), "columns")
        grid, masses = self._distribution(weights, kept)
        mean, std = self._over_draws(
            grid, masses, lambda each, at: each.marginal(at[kept].tolist())
        )
        return Bunch(levels=[grid.columns[k].copy() for k in kept], mean=mean, std=std)

    def sobol_indices(
        self,
        weights: Mapping[Any, Any] | None = None,
        *,
        pairs: bool = False,
        return_std: bool = False,
    ) -> Any:
        """Return the shares of the response's variance that each column accounts for.

        Parameters
        ----------
        weights : dict by column name or position, default=None
            As in :meth:`mean`.
        pairs : bool, default=False
            Whether to add the interactions of all pairs of columns.
        return_std : bool, default=False
            As in :meth:`mean`.

        Returns
        -------
        Bunch, or a pair of them
            `first_order` and `total`, dicts by column; if asked for, `pairs`, a dict by pairs of
            columns in the order of X.
        """

        def answer(moments: Moments, at: Ints) -> Floats:
            first, total, second = moments.sobol(pairs)
            return np.vstack([first[at], total[at], *(second[np.ix_(at, at)] if pairs else ())])

        results, tables = [], self._over_draws(*self._distribution(weights, []), answer)
        keys = self._keys()
        for first, total, *second in (table.tolist() for table in tables):
            results.append(Bunch(first_order=dict(zip(keys, first)), total=dict(zip(keys, total))))
            if pairs:
                couples = itertools.combinations(range(len(keys)), 2)
                results[-1]["pairs"] = {(keys[i], keys[j]): second[i][j] for i, j in couples}
        return tuple(results) if return_std else results[0]

    def argmax(
        self, k: int = 1, *, fixed: Mapping[Any, Any] | None = None, return_std: bool = False
    ) -> Any:
        """Return the parameter combinations with the highest prediction.

        The search runs over the levels, or 101 values across a `TTRegressor`'s bounds. On large
        grids it is a heuristic that may miss the best: see :meth:`TensorTrain.argmax`.

        Parameters
        ----------
        k : int, default=1
            How many.
        fixed : dict by column name or position, default=None
            Values to hold.
        return_std : bool, default=False
            Whether to add the standard deviation of a measurement there.

        Returns
        -------
        settings : list of k dicts by column
            Best first; ``pandas.DataFrame(settings)`` makes a table of them.
        values : ndarray of shape (k,)
            The predictions.
        std : ndarray of shape (k,)
            If asked for.
        """
        return self._extremes(k, fixed, 1.0)[: 2 + bool(return_std)]

    def argmin(
        self, k: int = 1, *, fixed: Mapping[Any, Any] | None = None, return_std: bool = False
    ) -> Any:
        """Return the parameter combinations with the lowest prediction.

        Parameters
        ----------
        k, fixed, return_std : object
            As in :meth:`argmax`.

        Returns
        -------
        tuple
            As from :meth:`argmax`.
        """
        return self._extremes(k, fixed, -1.0)[: 2 + bool(return_std)]

    def _extremes(
        self, k: int, fixed: Any, sign: float
    ) -> tuple[list[dict[Any, Any]], Floats, Floats]:
        check_is_fitted(self)
        k = check_number("k", k, 1, integer=True)
        held = by_position(fixed, self._names, len(self._axes), "fixed")
        columns = [
            objects([held[m]]) if m in held else self._support(m, True)[0]
            for m in range(len(self._axes))
        ]
        with serial_blas():
            positions, values, std = self._best(self._grid(columns), k, sign)
        rows = zip(*(column[at].tolist() for column, at in zip(columns, positions.T)))
        return [dict(zip(self._keys(), row)) for row in rows], values, std
