"""The questions that the table regressors answer, by column name and in the user's units."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from sktt._fitting.advice import NO_BETTER_THAN_THE_MEAN
from sktt._input.column import Column
from sktt._input.levels import Categorical
from sktt._input.names import by_position, column_label, positions_of
from sktt._input.parameters import check_number
from sktt._input.quantity import Quantity
from sktt._input.text import nearest_label
from sktt._kernels.threads import serial_blas
from sktt._tables.distributions import Domain, discretised
from sktt._tables.optima import polished
from sktt._tensor_train.moments import Moments, probabilities
from sktt._utils.typing import Cores, Floats, Ints
from sktt._utils.warnings import PoorFitWarning, warn

# The best point of a grid need not lead to the best optimum, so the first few are all climbed from.
_CLIMBED = 6


class Version(NamedTuple):
    """One train that the response may be. Core k is that of column ``order[k]``."""

    cores: Cores
    order: Ints
    #: Its shares in an answer, and in the answer's variance.
    share: float
    spread_share: float


class Questions:
    """Models see numbers alone: level numbers for labels, and a response within about [0, 1].

    A *grid* is a list of each column's numbers, which differ in length.
    """

    _names: list[Any] | None
    _readers: list[Categorical | Quantity]
    _offset: float
    _unit: float
    validation_error_: float

    def _domain(self, k: int) -> Domain:
        raise NotImplementedError

    def _versions(self, grid: list[Floats], with_spread: bool) -> Iterator[Version]:
        raise NotImplementedError

    def _best(self, grid: list[Floats], count: int, sign: float) -> Ints:
        """Positions in the grid, best first."""
        raise NotImplementedError

    def _moments(self, points: Floats, with_variance: bool = False) -> tuple[Floats, Floats]:
        """The prediction at points (n, d) and, if asked for, the variance of a measurement."""
        raise NotImplementedError

    def _keys(self) -> list[Any]:
        return self._names or list(range(len(self._readers)))

    def _shown(self, k: int) -> Floats:
        reader = self._readers[k]
        if isinstance(reader, Categorical):
            return np.arange(len(reader.levels), dtype=float)
        return self._domain(k).shown(reader.is_whole)

    def _numbers(self, k: int, values: list[Any]) -> Floats:
        reader, column = self._readers[k], Column.read(values, column_label(self._names, k))
        numbers = reader.encode(column)
        if isinstance(reader, Categorical):
            for at in np.flatnonzero(numbers == len(reader.levels)):
                raise ValueError(
                    f"{values[at]!r} is not a level of {column.label}, which has "
                    f"{reader.scalars(self._shown(k)[:50])}.{nearest_label(values[at], reader)}"
                )
        return numbers.astype(float)

    def _distribution(self, k: int, weight: Any, is_kept: bool) -> tuple[Floats, Floats]:
        reader, label = self._readers[k], column_label(self._names, k)
        masses: Any = None
        if hasattr(weight, "items"):
            chosen = dict(weight.items())
            probabilities(masses := list(chosen.values()), max(len(chosen), 1), label)
            values = self._numbers(k, list(chosen))
        elif is_kept or (weight is None and isinstance(reader, Categorical)):
            values = self._shown(k)
        elif isinstance(reader, Quantity):
            values, masses = discretised(weight, self._domain(k), reader, label)
        elif callable(function := getattr(weight, "pmf", weight)):
            values = self._shown(k)
            masses = [function(level) for level in reader.scalars(values)]
        else:
            raise ValueError(
                f"The weights of {label} must be a dict from its values to their weights, or a "
                "function of the value."
            )
        return values, probabilities(masses, len(values), label)

    def _answer(
        self,
        weights: Any,
        question: Callable[[Moments, Ints], Any],
        with_spread: bool,
        kept: list[int] | None = None,
    ) -> tuple[Any, Any, tuple[Floats, ...]]:
        """The answer, its deviation and the grid. `question` also gets each column's core."""
        check_is_fitted(self)
        d = len(self._readers)
        given = by_position(weights, self._names, d, "weights")
        grid, masses = zip(
            *(self._distribution(k, given.get(k), k in (kept or ())) for k in range(d))
        )
        answers, shares = [], []
        with serial_blas():
            for cores, order, *share in self._versions(list(grid), with_spread):
                answers.append(
                    question(Moments(cores, [masses[k] for k in order]), np.argsort(order))
                )
                shares.append(share)
        in_mean, in_spread = np.transpose(shares)
        mean = np.tensordot(in_mean, answers, 1)
        return mean, np.sqrt(np.tensordot(in_spread, (answers - mean) ** 2, 1)), grid

    def mean(self, weights: Mapping[Any, Any] | None = None, *, return_std: bool = False) -> Any:
        """Return the expected response when the parameters vary independently.

        Parameters
        ----------
        weights : dict by column name or position, default=None
            A column's distribution, up to a factor: a dict from values to weights, a frozen SciPy
            distribution, or a function of the value such as a density. The last two count within
            the model's bounds. Other columns are uniform over their levels or bounds.
        return_std : bool, default=False
            Whether to add the posterior standard deviation.

        Returns
        -------
        float, or a pair of floats
        """
        mean, std, _ = self._answer(weights, lambda each, _: each.mean(), return_std)
        mean = float(self._offset + self._unit * mean)
        return (mean, float(abs(self._unit) * std)) if return_std else mean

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
        found = self._answer(weights, lambda each, _: np.square(each.std()), return_std)
        variance, std = (self._unit * (self._unit * float(each)) for each in found[:2])
        return (variance, std) if return_std else variance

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
        kept = positions_of(columns, self._names, len(self._readers), "columns")
        mean, std, grid = self._answer(
            weights, lambda each, at: each.marginal(at[kept].tolist()), True, kept
        )
        return Bunch(
            levels=[self._readers[k].decode(grid[k]) for k in kept],
            mean=self._offset + self._unit * mean,
            std=abs(self._unit) * std,
        )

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

        results, tables = [], self._answer(weights, answer, return_std)[:2]
        if self.validation_error_ > NO_BETTER_THAN_THE_MEAN:
            warn(
                f"The model explains next to nothing: its validation error is {self.validation_error_:.0%} "
                "of that of the mean. These are shares of fitted noise. Add samples or columns.",
                PoorFitWarning,
            )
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

        The search runs over the levels, or 101 values across a column's range, and then climbs from
        the best of these to the model's own optima. Integers and dates stay whole. Among very many
        combinations it is a heuristic that may miss the best: see :meth:`TensorTrain.argmax`.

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
            Best first. `predict` takes them as they are.
        values : ndarray of shape (k,)
            The predictions.
        std : ndarray of shape (k,)
            If asked for.
        """
        return self._extremes(k, fixed, 1.0, return_std)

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
        return self._extremes(k, fixed, -1.0, return_std)

    def _settings(self, points: Floats) -> list[dict[Any, Any]]:
        rows = zip(*(reader.scalars(each) for reader, each in zip(self._readers, points.T)))
        return [dict(zip(self._keys(), row)) for row in rows]

    def _between_grid_points(self, grid: list[Floats]) -> tuple[dict[int, Domain], list[int]]:
        """The columns that have values which the grid lacks, and those of them that are whole."""
        domains, whole = {}, []
        for k, reader in enumerate(self._readers):
            if isinstance(reader, Quantity) and len(grid[k]) > 1:
                domain = self._domain(k)
                if not (domain.is_listed or (reader.is_whole and np.diff(grid[k]).max() == 1)):
                    domains[k] = domain
                    whole += [k] * reader.is_whole
        return domains, whole

    def _extremes(self, k: int, fixed: Any, sign: float, return_std: bool) -> tuple[Any, ...]:
        check_is_fitted(self)
        k, d = check_number("k", k, 1, integer=True), len(self._readers)
        held, sign = by_position(fixed, self._names, d, "fixed"), sign * (np.sign(self._unit) or 1)
        grid = [self._numbers(m, [held[m]]) if m in held else self._shown(m) for m in range(d)]

        def score(points: Floats) -> Floats:
            return sign * self._moments(points)[0]

        with serial_blas():
            positions = self._best(grid, max(k, _CLIMBED), sign)
            points = np.column_stack([values[at] for values, at in zip(grid, positions.T)])
            points[:_CLIMBED] = polished(score, points[:_CLIMBED], *self._between_grid_points(grid))
            points = points[np.argsort(-score(points), kind="stable")[:k]]
            mean, variance = self._moments(points, return_std)
        found = self._settings(points), self._offset + self._unit * mean
        return (*found, abs(self._unit) * np.sqrt(variance)) if return_std else found
