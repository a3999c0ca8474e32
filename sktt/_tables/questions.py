"""The questions that the table regressors answer, by column name and in the user's units."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from sktt._fitting.advice import NO_BETTER_THAN_THE_MEAN
from sktt._input.names import positions_of
from sktt._kernels.threads import serial_blas
from sktt._tables.model import TableModel
from sktt._utils.typing import Floats
from sktt._utils.warnings import PoorFitWarning, warn


def _plain(value: Any) -> Any:
    return value if np.ndim(value) else float(value)


class Questions(TableModel):
    n_outputs_: int

    def _whole(self) -> TableModel:
        """The model of all outputs."""
        raise NotImplementedError

    def _on_weights(
        self, weights: Any, kept: list[int]
    ) -> tuple[TableModel, list[Floats], list[Floats]]:
        check_is_fitted(self)
        return (model := self._whole()), *model._grid(weights, kept)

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
        model, grid, masses = self._on_weights(weights, [])
        with serial_blas():
            mean, std = map(_plain, model._marginal(grid, masses, [], return_std))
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
        model, grid, masses = self._on_weights(weights, [])
        with serial_blas():
            found = model._variances(grid, masses, False, False, return_std)
        with np.errstate(over="ignore"):
            variance, std = (_plain(model._unit * (model._unit * each[0])) for each in found)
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
        check_is_fitted(self)
        kept = positions_of(columns, self._names, len(self._readers), "columns")
        model, grid, masses = self._on_weights(weights, kept)
        with serial_blas():
            mean, std = model._marginal(grid, masses, kept, True)
        return Bunch(levels=[self._readers[k].decode(grid[k]) for k in kept], mean=mean, std=std)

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
        model, grid, masses = self._on_weights(weights, [])
        with serial_blas():
            tables = model._variances(grid, masses, True, pairs, return_std)
        if self.validation_error_ > NO_BETTER_THAN_THE_MEAN:
            warn(
                "The model explains next to nothing: "
                f"its validation error is {self.validation_error_:.0%} "
                "of that of the mean. These are shares of fitted noise. Add samples or columns.",
                PoorFitWarning,
            )
        results = [self._by_column(table[1:], pairs) for table in tables]
        if self.n_outputs_ > 1:
            shares = tables[0][0] * (model._unit / (model._unit.max() or 1.0)) ** 2
            for result, table in zip(results, tables):
                result["aggregated"] = self._by_column(
                    table[1:] @ shares / (shares.sum() or 1.0), pairs
                )
        return tuple(results) if return_std else results[0]

    def _by_column(self, rows: Floats, pairs: bool) -> Bunch:
        keys, shares = self._keys(), iter(map(_plain, rows))
        result = Bunch(first_order=dict(zip(keys, shares)), total=dict(zip(keys, shares)))
        if pairs:
            result["pairs"] = dict(zip(itertools.combinations(keys, 2), shares))
        return result
