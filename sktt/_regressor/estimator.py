"""A tensor train of basis functions for smooth simulators."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence, Set
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import gen_batches
from sklearn.utils.validation import check_is_fitted

from sktt._input import checks as check
from sktt._input.columns import Categorical, Table, by_position, distinct_levels, objects
from sktt._kernels.threads import serial_blas, thread_count
from sktt._regressor.bases import BASES, Contrasts, Fourier, LogLegendre
from sktt._regressor.design import as_coefficients, as_index_train, left_products
from sktt._regressor.growth import Column, Growth
from sktt._tables.axes import Interval
from sktt._tables.base import BaseTableRegressor
from sktt._tensor_train import algebra
from sktt._tensor_train.ordering import in_natural_order
from sktt._tensor_train.search import largest_entries
from sktt._tensor_train.train import TensorTrain
from sktt._utils.random import fixed_seed
from sktt._utils.state import public
from sktt._utils.typing import Cores, Floats, Ints, Seed
from sktt._utils.warnings import warn

_MOST_CATEGORIES = 1000
_SHOWN_POINTS, _GRID_POINTS = 101, 256


def _per_column(name: str, given: Any, default: Any, table: Table) -> list[Any]:
    """Spread one value, a sequence or a dict by column over the columns."""
    d = len(table.columns)
    if isinstance(given, Mapping):
        entries = by_position(given, table.names, d, name)
        return [entries.get(k, default) for k in range(d)]
    if isinstance(given, Set):
        raise ValueError(f"{name} is a set, which has no order. Give a list or a dict by column.")
    if isinstance(given, str) or not hasattr(given, "__len__"):
        return [given] * d
    if len(given) != d:
        raise ValueError(f"{name} has {len(given)} entries for {d} columns. Give one, or one each.")
    return list(given)


def _interval(values: Floats, levels: Floats, bounds: Any, label: str) -> Interval:
    if bounds is None:
        # New samples of the same range fall this little outside of what has been seen.
        margin = float(np.clip(10 / len(levels), 0.002, 0.02))
        return Interval(float(levels[0]), float(levels[-1]), margin)
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise ValueError(f"bounds for {label} must be a finite pair (low, high), got {bounds!r}.")
    interval = Interval(low, high, 1e-6)
    if np.abs(interval.points(values)).max() > interval.reach:
        raise ValueError(f"X has values outside of {(low, high)} in {label}. Widen bounds.")
    return interval


def _merge_repeats(
    points: Floats, values: Floats, weights: Floats, seed: int
) -> tuple[Floats, Floats, Floats]:
    """Distinct rows, in a random order that does not depend on the order they came in."""
    distinct, group = np.unique(points, axis=0, return_inverse=True)
    totals = np.bincount(group.ravel(), weights)
    order = np.random.default_rng(seed).permutation(len(distinct))
    means = np.bincount(group.ravel(), weights * values) / totals
    return distinct[order], means[order], np.asarray(totals[order], float)


@public
class TTRegressor(BaseTableRegressor):
    """Approximate a smooth function of many real parameters by a tensor train.

    Each core is a sum of basis functions of its column. Ranks and degrees grow for as long as
    held-out samples gain, and the regularisation is learnt from the evidence.

    Parameters
    ----------
    rank : "auto", int or sequence of d - 1 ints, default="auto"
        The highest rank of all bonds or of each; directions that the samples do not support are
        dropped. "auto" allows 20, and may move columns that interact next to each other.
    basis : {"legendre", "spline", "fourier"}, or a sequence or dict of them, default="legendre"
        For all numeric columns or for each: polynomials, cubic splines (for kinks and local
        features), or sines and cosines with the bounds as their period. With ``degree="auto"``, the
        polynomials of a positive column may be taken in its logarithm, if that fits better.
    degree : "auto" or int, or a sequence or dict of them, default="auto"
        The polynomial degree, the highest frequency, or the number of splines less one (rounded
        up to 3, 4, 6, 10, 18, 34 or 66). Lowered if a column has too few values for it.
    bounds : array-like of shape (d, 2), or dict, default=None
        Each numeric column's range; by default that of the samples. Sensitivities refer to it.
    categorical_features : "from_dtype", None or array-like, default="from_dtype"
        Which columns get a free slice per level: those holding strings, categories or booleans;
        none; or those given by a mask, by names or by positions.
    n_threads : int, default=None
        Threads to use; None or -1 for all cores. The result does not depend on it.
    random_state : int, RandomState or Generator, default=None
        Seeds which samples are held out. None is a fixed seed: fits are reproducible by default.

    Attributes
    ----------
    levels_ : list of d ndarrays
        The grid of `tensor_train_`: the categories, or the centres of 256 parts of the bounds.
    order_ : ndarray of shape (d,)
        The columns' positions in X, in the order that the model chains them.
    ranks_ : tuple of d - 1 ints
        The ranks along `order_`. `tensor_train_` has the order of X, where they may be higher.
    degrees_ : tuple of d ints
        The degrees; for a categorical column, its levels less one.
    bounds_ : ndarray of shape (d, 2)
        The ranges; NaN for a categorical column.
    is_categorical_ : ndarray of shape (d,)
        Which columns were taken as categorical.
    n_iter_ : int
        Gauss-Newton steps, over all ranks.
    n_features_in_ : int
        The number of columns, d.
    feature_names_in_ : ndarray of shape (d,)
        The column names, if X had names that are all strings.

    Notes
    -----
    The model does not extrapolate. Beyond `bounds` it keeps the value at the edge and warns; if the
    bounds came from the samples, the edge lies 0.2 to 2% of the range further out. A Fourier column
    repeats. A category that was not seen gets the mean of the others, with a warning.

    Examples
    --------
    >>> from sktt.datasets import sample_simulator
    >>> train, test = (sample_simulator("ishigami", 500, seed) for seed in (0, 1))
    >>> model = TTRegressor(bounds=train.bounds).fit(train.data, train.target)
    >>> model.score(test.data, test.target) > 0.9999
    True
    """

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
    ) -> None:
        self.rank = rank
        self.basis = basis
        self.degree = degree
        self.bounds = bounds
        self.categorical_features = categorical_features
        self.n_threads = n_threads
        self.random_state = random_state

    def _fit(self, table: Table, values: Floats, weights: Floats) -> None:
        choose_rank = check.is_auto(self.rank)
        ranks = check.check_ranks(20 if choose_rank else self.rank, len(table.columns))
        labelled, points = table.as_points(self.is_categorical_)
        unit = float(np.abs(values).max()) or 1.0
        points, values, weights = _merge_repeats(
            points, values / unit, weights, fixed_seed(self.random_state)
        )
        settings = zip(
            _per_column("basis", self.basis, "legendre", table),
            _per_column("degree", self.degree, "auto", table),
            _per_column("bounds", self.bounds, None, table),
        )
        axes, columns = zip(
            *map(self._describe, count(), labelled, points.T, table.labels, settings)
        )
        # A natural zero is kept, since products have low rank around it; a huge offset is not.
        mean, spread = float(values.mean()), float(values.std())
        offset = mean if abs(mean) > 1000 * spread else 0.0
        growth = Growth(
            list(columns),
            (values - offset) / (spread or 1.0),
            weights,
            thread_count(self.n_threads),
        )
        grown, self.n_iter_ = growth.run(ranks, may_reorder=choose_rank), growth.n_steps
        self.order_ = np.array([column.position for column in grown.columns])
        places = np.argsort(self.order_)
        self._axes, self._bases = list(axes), [grown.columns[k].basis for k in places]
        self._cores = [grown.cores[0] * (spread * unit), *grown.cores[1:]]
        self._offset = offset * unit
        centres = (2 * np.arange(_GRID_POINTS) + 1) / _GRID_POINTS - 1
        self.levels_ = [
            a.values(centres) if isinstance(a, Interval) else objects(a.levels) for a in axes
        ]
        self.ranks_ = algebra.inner_ranks(self._cores)
        self.degrees_ = tuple(
            (self._cores[k].shape[1] - 1) // (1 + isinstance(basis, Fourier))
            for k, basis in zip(places, self._bases)
        )
        self.bounds_ = np.array(
            [(a.low, a.high) if isinstance(a, Interval) else (np.nan, np.nan) for a in axes]
        )

    @staticmethod
    def _describe(
        k: int,
        labelled: Categorical | None,
        values: Floats,
        label: str,
        settings: tuple[Any, Any, Any],
    ) -> tuple[Categorical | Interval, Column]:
        if labelled is not None:
            n_levels = len(labelled.levels)
            if n_levels > _MOST_CATEGORIES:
                raise ValueError(
                    f"X has {n_levels} categories in {label}, and TTRegressor takes at most "
                    f"{_MOST_CATEGORIES}. Merge rare ones, or use BayesianTTRegressor."
                )
            return labelled, Column(k, values, Contrasts(n_levels), n_levels, True)
        name, degree, bounds = settings
        check.check_option("basis", name, list(BASES))
        degree = check.check_number("degree", degree, 0, 200, integer=True, also=("auto",))
        levels, fixed = distinct_levels(values), not check.is_auto(degree)
        interval = _interval(values, levels, bounds, label)
        basis, rival = BASES[name](degree) if fixed else BASES[name](), None
        if (
            name == "legendre"
            and not fixed
            and 0 < 1.5 * interval.low < interval.high < 1e8 * interval.low
        ):
            rival = LogLegendre(interval.high / interval.low)
        most = min(len(basis.groups), len(levels))
        return interval, Column(k, interval.points(values), basis, most, fixed, rival)

    def _points(self, table: Table, k: int) -> Floats:
        axis, label = self._axes[k], table.labels[k]
        if isinstance(axis, Categorical):
            codes = axis.encode(table.columns[k])
            unseen = table.columns[k][codes == len(axis.levels)]
            if len(unseen):
                message = f"X has categories that were not seen in {label}, such as {unseen[0]!r}."
                warn(f"{message} They get the mean of the others.")
            return codes.astype(float)
        points = axis.points(table.numbers(k))
        if isinstance(self._bases[k], Fourier):
            return (np.clip(points, -1e15, 1e15) + 1) % 2 - 1
        if np.abs(points).max() > axis.reach:
            warn(
                f"X has values outside of ({axis.low:.6g}, {axis.high:.6g}) in {label}. They get "
                "the prediction at the edge. To cover them, fit on samples from a wider range."
            )
        return np.clip(points, -axis.reach, axis.reach)

    def predict(self, X: ArrayLike) -> Floats:
        """Evaluate the surrogate.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, d)
            The same columns as in `fit`.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._predict(self._read(X))

    def _predict(self, table: Table) -> Floats:
        points = [self._points(table, k) for k in range(len(self._axes))]
        result = np.empty(len(table))
        with serial_blas():
            for rows in gen_batches(len(table), 4096):
                features = [
                    self._bases[k].values(points[k][rows], core.shape[1])
                    for k, core in zip(self.order_, self._cores)
                ]
                result[rows] = left_products(features, self._cores)[-1][:, 0]
        return result + self._offset

    @cached_property
    def tensor_train_(self) -> TensorTrain:
        """The surrogate on the grid `levels_`, as a :class:`TensorTrain`."""
        check_is_fitted(self)
        with serial_blas():
            ordered = in_natural_order(as_index_train(self._cores), self.order_)
        return TensorTrain(
            self._on(self._grid(self.levels_), as_coefficients(ordered), np.sort(self.order_))
        )

    def _support(self, k: int, shown: bool) -> tuple[NDArray[Any], Floats]:
        axis = self._axes[k]
        if isinstance(axis, Categorical):
            return objects(axis.levels), np.ones(len(axis.levels))
        if axis.low == axis.high:
            return np.array([axis.low]), np.ones(1)
        if shown:
            simpson = np.array([1.0, *np.resize([4, 2], _SHOWN_POINTS - 2), 1])
            return np.linspace(axis.low, axis.high, _SHOWN_POINTS), simpson
        nodes, weights = self._bases[k].quadrature(self._cores[np.argsort(self.order_)[k]].shape[1])
        return axis.values(nodes), weights

    def _on(self, grid: Table, cores: Cores, order: Ints) -> Cores:
        cores = [
            self._bases[k].values(self._points(grid, k), core.shape[1]) @ core
            for k, core in zip(order, cores)
        ]
        if not self._offset:
            return cores
        return algebra.add(cores, algebra.constant_train([c.shape[1] for c in cores], self._offset))

    def _trains(self, grid: Table) -> Iterator[tuple[Cores, Ints]]:
        yield self._on(grid, self._cores, self.order_), self.order_

    def _best(self, grid: Table, k: int, sign: float) -> tuple[Ints, Floats, Floats]:
        first, *rest = self._on(grid, self._cores, self.order_)
        positions, values = largest_entries([sign * first, *rest], k)
        return positions[:, np.argsort(self.order_)], sign * values, np.zeros_like(values)
