"""A tensor train of basis functions for smooth simulators."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from sktt._fitting.progress import Stages
from sktt._fitting.regression_samples import RegressionSamples, normalised
from sktt._gaussian_process.posterior import MOST_ROWS
from sktt._input import parameters as check
from sktt._input.levels import Categorical
from sktt._kernels.threads import threads_limited_to
from sktt._regressor.bases import Fourier
from sktt._regressor.columns import ColumnPlan, per_column, plan_for
from sktt._regressor.fit import Fitted, Request, fit_series, make_blend
from sktt._regressor.model import SeriesModel
from sktt._regressor_base.base import BaseTableRegressor
from sktt._regressor_base.fit import ComponentFit, FitComponent
from sktt._surrogate import Component
from sktt._surrogate.columns import Columns
from sktt._tensor_train import algebra
from sktt._utils.random import fixed_seed
from sktt._utils.state import public
from sktt._utils.typing import Floats, Seed

_GRID_POINTS = 256
# A mean this many times the spread is no natural zero, and would use up a given rank.
_LARGE_OFFSET = 1000
_MOST_FITTED_IN_FULL = 4


def _attributes(model: SeriesModel, columns: Columns) -> dict[str, Any]:
    ranges = np.full((len(columns), 2), np.nan)
    for k, (reader, bounds) in enumerate(zip(columns.readers, model.bounds)):
        if bounds is not None and not isinstance(reader, Categorical):
            ranges[k] = reader.in_seconds(np.array([bounds.low, bounds.high]))
    degrees = tuple(
        (model.size(k) - 1) // (1 + isinstance(basis, Fourier))
        for k, basis in enumerate(model.bases)
    )
    ranks = algebra.inner_ranks(model.cores)
    return {"order_": model.order, "ranks_": ranks, "degrees_": degrees, "bounds_": ranges}


@public
class TTRegressor(BaseTableRegressor):
    """Approximate a function of many real parameters by a tensor train, with error bars.

    Each core is a sum of basis functions of its column. The fit stacks Gaussian processes, which
    do well from a few dozen samples, a sparse polynomial, and a train that grows in rank and
    degree. Their mean is rounded to one train.

    Parameters
    ----------
    rank : "auto", int or sequence of d - 1 ints, default="auto"
        The highest rank of all bonds or of each; directions that the samples do not support are
        dropped. "auto" takes what the accuracy needs, and may move columns that interact next to
        each other.
    basis : {"legendre", "spline", "fourier"}, or a sequence or dict of them, default="legendre"
        For all numeric columns or for each: polynomials, cubic splines (for kinks and local
        features), or sines and cosines with the bounds as their period. With ``degree="auto"``, the
        polynomials of a positive column may be taken in its logarithm, if that fits better.
    degree : "auto" or int, or a sequence or dict of them, default="auto"
        The polynomial degree, the highest frequency, or the number of splines less one (rounded
        up to 3, 4, 6, 10, 18, 34 or 66). Lowered if a column has too few values for it.
    bounds : array-like of shape (d, 2), or dict, default=None
        Each numeric column's range; by default that of the samples. The questions refer to it.
    categorical_features : "from_dtype", None or array-like, default="from_dtype"
        Which columns get a free slice per level: those holding strings, categories or booleans;
        none; or those given by a mask, by names or by positions.
    n_threads : int, default=None
        Threads to use; None or -1 for all cores. The result does not depend on it.
    random_state : int, RandomState or Generator, default=None
        Seeds which samples are held out. None is a fixed seed: fits are reproducible by default.
    robust : bool, default=False
        Whether to leave out gross errors, such as failed runs. It takes several fits.
    verbose : int, default=0
        1 shows the stages of the fit.

    Attributes
    ----------
    validation_error_ : float
        The root mean square error to expect at new samples, over the standard deviation of y.
    levels_ : list of d ndarrays
        The grid of `tensor_train_`: the categories, or the centres of 256 parts of the bounds.
        These are equal in the logarithm if the samples are, and whole for integers and dates.
    order_ : ndarray of shape (d,)
        The columns' positions in X, in the order that the model chains them.
    ranks_ : tuple of d - 1 ints
        The ranks along `order_`. `tensor_train_` has the order of X, where they may be higher.
    degrees_ : tuple of d ints
        The degrees; for a categorical column, its levels less one.
    bounds_ : ndarray of shape (d, 2)
        The ranges: in seconds for durations and for dates (since 1970), and NaN for categories.
    outliers_ : ndarray of shape (n_outliers,)
        The rows that `robust` has left out.
    is_categorical_ : ndarray of shape (d,)
        Which columns were taken as categorical.
    n_iter_ : int
        One for the Gaussian processes, plus the Gauss-Newton steps of the trains.
    n_features_in_, n_outputs_ : int
        The numbers of columns of X, d, and of y.
    feature_names_in_ : ndarray of shape (d,)
        The column names, if X had names that are all strings.

    Notes
    -----
    The model covers the tails of the samples' distribution, as far as their own extremes suggest.
    Further out, and beyond explicit `bounds`, it keeps the value at the edge and warns. A Fourier
    column repeats. A category that was not seen gets the mean of the others, with a warning.

    With several outputs, `validation_error_` is the root mean square over them. `order_`, `ranks_`,
    `degrees_` and `n_iter_` are those of their first component.

    For its error bars the model stores up to 3,000 of the training rows.

    Examples
    --------
    >>> from sktt.datasets import sample_simulator
    >>> train, test = (sample_simulator("ishigami", 100, seed) for seed in (0, 1))
    >>> model = TTRegressor(bounds=train.bounds).fit(train.data, train.target)
    >>> model.score(test.data, test.target) > 0.999
    True
    """

    _UNSEEN = "They get the mean of the others."
    _GROWS = True

    def __init__(
        self,
        rank: int | Sequence[int] | str = "auto",
        *,
        basis: Any = "legendre",
        degree: Any = "auto",
        bounds: Any = None,
        categorical_features: Any = "from_dtype",
        n_threads: int | None = None,
        random_state: Seed = None,
        robust: bool = False,
        verbose: int = 0,
    ) -> None:
        self.rank = rank
        self.basis = basis
        self.degree = degree
        self.bounds = bounds
        self.categorical_features = categorical_features
        self.n_threads = n_threads
        self.random_state = random_state
        self.robust = robust
        self.verbose = verbose

    def _plans(self, columns: Columns, points: Floats) -> list[ColumnPlan]:
        d, names, distinct = len(columns), columns.names, np.unique(points, axis=0)
        settings = zip(
            per_column("basis", self.basis, "legendre", names, d),
            per_column("degree", self.degree, "auto", names, d),
            per_column("bounds", self.bounds, None, names, d),
        )
        return [
            plan_for(columns.readers[k], distinct[:, k], columns.label(k), d, *each)
            for k, each in enumerate(settings)
        ]

    def _fitter(
        self,
        columns: Columns,
        is_trial: bool,
        points: Floats,
        n_components: int,
        leading: Floats,
        weights: Floats,
    ) -> FitComponent:
        """Many components grow no trains, and adapt the kernel of the leading one."""
        ranks = None if check.is_auto(self.rank) else check.check_ranks(self.rank, len(columns))
        grows = self._GROWS and not (is_trial and len(points) <= MOST_ROWS)
        request = Request(self._plans(columns, points), ranks, 0.0, grows)
        is_many = n_components > _MOST_FITTED_IN_FULL and len(points) <= MOST_ROWS
        if is_many and not request.is_restricted:
            values, seed = normalised(leading, weights)[0], fixed_seed(self.random_state)
            blend, plans = make_blend(request, RegressionSamples.of(points, values, weights, seed))
            request = replace(request, plans=plans, grows=False, related=blend.process)
        return partial(self._fit_component, columns, points, request)

    def _fit_component(
        self,
        columns: Columns,
        points: Floats,
        request: Request,
        values: Floats,
        weights: Floats,
        stages: Stages,
    ) -> ComponentFit:
        plans, ranks = request.plans, request.ranks
        values, offset, unit = normalised(values, weights)
        runs = RegressionSamples.of(points, values, weights, fixed_seed(self.random_state))
        # A given rank speaks of y as it is: a product has rank 1 only about its natural zero.
        keeps_zero = ranks is not None and abs(offset) < _LARGE_OFFSET * abs(unit) * runs.spread
        zero = -offset / unit if keeps_zero else 0.0

        def as_component(found: Fitted) -> ComponentFit:
            series = found.series
            model = SeriesModel(
                series.cores,
                series.order,
                [plan.basis for plan in series.plans],
                [plan.bounds for plan in plans],
                [plan.reach for plan in plans],
                found.uncertainty,
                float(runs.scatter.mean()),
            )
            left_out = found.left_out
            return ComponentFit(
                Component(model, 0.0 if keeps_zero else offset + unit * series.offset, unit),
                found.error / runs.spread if runs.spread else 0.0,
                {"n_iter_": found.n_steps, **_attributes(model, columns)},
                left_out and left_out._replace(means=left_out.means - series.offset),
            )

        return as_component(
            fit_series(replace(request, zero=zero), runs, stages.through(as_component))
        )

    def predict_gradient(self, X: ArrayLike) -> Floats:
        """Return the exact derivatives of the prediction by the columns.

        Parameters
        ----------
        X : table of shape (n_samples, d)
            As for `predict`.

        Returns
        -------
        ndarray of shape (n_samples, d) or (n_samples, n_outputs, d)
            In the units of y per unit of each column, or per second for dates and durations. NaN
            for a column of labels, and 0 where the model keeps its value at the edge.
        """
        points, surrogate = self._read(X), self._surrogate
        with threads_limited_to(self.n_threads):
            slopes = [each.gradient(points) for each in cast(list[SeriesModel], surrogate.models)]
        _, unit, mixing, _ = surrogate.units
        per_unit = np.array(
            [
                np.nan if isinstance(r, Categorical) else r.per_unit
                for r in surrogate.columns.readers
            ]
        )
        if surrogate.n_outputs == len(slopes) == 1:
            return slopes[0] * (unit * mixing[0] * per_unit)
        return (unit * mixing).T @ np.stack(slopes, axis=1) * per_unit

    def _levels(self, k: int) -> Floats:
        reader = self._surrogate.columns.readers[k]
        if isinstance(reader, Categorical):
            return self._surrogate.shown(k)
        centres = (2 * np.arange(_GRID_POINTS) + 1) / _GRID_POINTS - 1
        return self._surrogate.domain(k).spread_over(centres, reader.is_whole)
