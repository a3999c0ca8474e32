"""The questions that the table regressors answer, by column name and in the user's units."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from sktt._fitting.advice import NO_BETTER_THAN_THE_MEAN
from sktt._input.names import positions_of
from sktt._kernels.threads import threads_limited_to
from sktt._sensitivity.answers import Answers
from sktt._sensitivity.dependent import FEWEST_ROWS, JointSample
from sktt._sensitivity.distributions import weighted_grid
from sktt._surrogate.holder import SurrogateHolder
from sktt._utils.typing import Floats
from sktt._utils.warnings import PoorFitWarning, warn


def _plain(values: Floats) -> Any:
    """Without the last axis if there is one output."""
    if values.shape[-1] > 1:
        return values
    return values[..., 0] if values.ndim > 1 else float(values[0])


class Questions(SurrogateHolder):
    validation_error_: float

    def _answers(self, weights: Any, kept: list[int], with_spread: bool) -> Answers:
        surrogate = self._fitted()
        grid, masses = weighted_grid(surrogate, weights, kept)
        surrogate.warn_if_dependent()
        return Answers(surrogate, grid, masses, with_spread)

    def _warn_if_noise(self) -> None:
        if self.validation_error_ > NO_BETTER_THAN_THE_MEAN:
            warn(
                "The model explains next to nothing: "
                f"its validation error is {self.validation_error_:.0%} "
                "of that of the mean. These are shares of fitted noise. Add samples or columns.",
                PoorFitWarning,
            )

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
        float or ndarray of shape (n_outputs,), or a pair of them
        """
        with threads_limited_to(self.n_threads):
            mean, std = map(_plain, self._answers(weights, [], return_std).marginal([]))
        return (mean, std) if return_std else mean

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
        float or ndarray of shape (n_outputs,), or a pair of them
        """
        with threads_limited_to(self.n_threads):
            found = self._answers(weights, [], return_std).variances()
        unit = self._fitted().output_map.unit
        with np.errstate(over="ignore"):
            variance, std = (_plain(unit * (unit * each[0])) for each in found)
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
            arrays of shape (len(levels[0]), ..., len(levels[m - 1])), and a last axis for
            several outputs.
        """
        known = self._fitted().columns
        kept = positions_of(columns, known.names, len(known), "columns")
        with threads_limited_to(self.n_threads):
            answers = self._answers(weights, kept, True)
            mean, std = map(_plain, answers.marginal(kept))
        levels = [known.readers[k].decode(answers.grid[k]) for k in kept]
        return Bunch(levels=levels, mean=mean, std=std)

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
            columns in the order of X. With several outputs their values have the shape
            (n_outputs,), and `aggregated` has the same dicts with the means over the outputs,
            weighted by their variances.
        """
        with threads_limited_to(self.n_threads):
            tables = self._answers(weights, [], return_std).variances(True, pairs)
        self._warn_if_noise()
        results = [self._by_column(table[1:], pairs) for table in tables]
        if len(unit := self._fitted().output_map.unit) > 1:
            shares = tables[0][0] * (unit / (unit.max() or 1.0)) ** 2
            for result, table in zip(results, tables):
                result["aggregated"] = self._by_column(
                    table[1:] @ shares[:, None] / (shares.sum() or 1.0), pairs
                )
        return tuple(results) if return_std else results[0]

    def shapley_effects(
        self,
        weights: Mapping[Any, Any] | None = None,
        *,
        joint: Any = None,
        return_std: bool = False,
    ) -> Any:
        """Return each column's share of the variance, with all that columns share split evenly.

        Unlike Sobol indices they sum to 1, and have a meaning for inputs that depend on each other.

        Parameters
        ----------
        weights : dict by column name or position, default=None
            For independent inputs, as in :meth:`mean`. The answer is then exact.
        joint : table of shape (n_rows, d), default=None
            For dependent inputs, rows from their joint distribution, such as those of `fit`. The
            answer is then an estimate, to about 0.02 from 2,000 rows.
        return_std : bool, default=False
            As in :meth:`mean`. It leaves out the error that comes from having few rows in `joint`.

        Returns
        -------
        dict by column, or a pair of them
            With several outputs its values have the shape (n_outputs,).
        """
        surrogate = self._fitted()
        if joint is not None and weights is not None:
            raise ValueError("weights and joint both give the inputs' distribution. Pass one.")
        if joint is not None and len(points := self._read_points(joint)) < FEWEST_ROWS:
            raise ValueError(
                f"joint has {len(points)} rows, too few to show a distribution. Give at least "
                f"{FEWEST_ROWS}, better 2,000."
            )
        with threads_limited_to(self.n_threads):
            if joint is None:
                tables = [each[1:] for each in self._answers(weights, [], return_std).shapley()]
            else:
                sample = JointSample(surrogate, points)
                tables = [sample.shares(), *([sample.deviations()] if return_std else [])]
        self._warn_if_noise()
        results = [dict(zip(surrogate.columns.keys, map(_plain, each))) for each in tables]
        return tuple(results) if return_std else results[0]

    def _by_column(self, rows: Floats, pairs: bool) -> Bunch:
        keys, shares = self._fitted().columns.keys, iter(map(_plain, rows))
        result = Bunch(first_order=dict(zip(keys, shares)), total=dict(zip(keys, shares)))
        if pairs:
            result["pairs"] = dict(zip(itertools.combinations(keys, 2), shares))
        return result
