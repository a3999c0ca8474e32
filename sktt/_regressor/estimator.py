"""A tensor train of basis functions for smooth simulators."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import starmap
from typing import Any

import numpy as np

from sktt._input import parameters as check
from sktt._input.levels import Categorical
from sktt._input.names import column_label
from sktt._kernels.threads import thread_count
from sktt._regressor.bases import Fourier, evaluate
from sktt._regressor.columns import Plan, per_column, plan_for
from sktt._regressor.surrogate import fit_surrogate
from sktt._tables.base import BaseTableRegressor
from sktt._tables.distributions import Domain
from sktt._tables.limit.process import MOST_ROWS, Limit
from sktt._tables.model import N_DRAWS, Version
from sktt._tables.runs import Runs, normalised
from sktt._tensor_train import algebra, coefficients
from sktt._tensor_train.ordering import in_natural_order
from sktt._tensor_train.search import largest_entries
from sktt._utils.random import fixed_seed
from sktt._utils.state import public
from sktt._utils.typing import Cores, Floats, Ints, Seed
from sktt._utils.warnings import UnseenValueWarning, warn

_GRID_POINTS, _ROWS_PER_BATCH = 256, 16384
# A mean this many times the spread is no natural zero, and would use up a given rank.
_LARGE_OFFSET = 1000
_MOST_FITTED_IN_FULL = 4


@public
class TTRegressor(BaseTableRegressor):
    """Approximate a function of many real parameters by a tensor train, with error bars.

    Each core is a sum of basis functions of its column. The fit starts from the train's limit of
    infinite rank, a Gaussian process, which does well from a few dozen samples. A train of finite
    rank then grows from it, and takes over as far as held-out samples favour it.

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
    is_categorical_ : ndarray of shape (d,)
        Which columns were taken as categorical.
    n_iter_ : int
        One for the limit, plus the Gauss-Newton steps over all finite ranks.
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
    _FITTED = (
        *BaseTableRegressor._FITTED,
        "_cores",
        "_bases",
        "_bounds",
        "_reach",
        "_scatter",
        "_uncertainty",
    )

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

    def _plans(self, points: Floats) -> list[Plan]:
        d, names, distinct = points.shape[1], self._names, np.unique(points, axis=0)
        settings = zip(
            per_column("basis", self.basis, "legendre", names, d),
            per_column("degree", self.degree, "auto", names, d),
            per_column("bounds", self.bounds, None, names, d),
        )
        return [
            plan_for(self._readers[k], distinct[:, k], column_label(names, k), d, *each)
            for k, each in enumerate(settings)
        ]

    def _shared_by(self, n_components: int, points: Floats, values: Floats, weights: Floats) -> Any:
        """Many components are limits alone, each a few steps from the leading one's kernel."""
        plans = self._plans(points)
        is_free = check.is_auto(self.rank) and not any(plan.is_restricted for plan in plans)
        if n_components <= _MOST_FITTED_IN_FULL or len(points) > MOST_ROWS or not is_free:
            return plans, None
        runs = Runs.of(points, normalised(values)[0], weights, fixed_seed(self.random_state))
        return plans, Limit.tuned([plan.nodes for plan in plans], runs)

    def _fit(self, points: Floats, values: Floats, weights: Floats, shared: Any) -> None:
        d = points.shape[1]
        ranks = None if check.is_auto(self.rank) else check.check_ranks(self.rank, d)
        runs = Runs.of(points, values, weights, fixed_seed(self.random_state))
        plans, kin = shared or (self._plans(points), None)
        # A given rank speaks of y as it is: a product has rank 1 only about its natural zero.
        keeps_zero = (
            ranks is not None and abs(self._offset) < _LARGE_OFFSET * abs(self._unit) * runs.spread
        )
        zero = -self._offset / self._unit if keeps_zero else 0.0
        found = fit_surrogate(
            plans, runs, ranks, zero, self._GROWS and not kin, kin, thread_count(self.n_threads)
        )
        self._offset = 0.0 if keeps_zero else self._offset + self._unit * found.series.offset
        self._cores, self.order_ = found.series.cores, found.series.order
        self._bases, self._uncertainty = [p.basis for p in found.series.plans], found.uncertainty
        self._bounds, self._reach = [p.bounds for p in plans], [p.reach for p in plans]
        self._scatter = float(runs.scatter.mean())
        self.validation_error_ = found.error / runs.spread if runs.spread else 0.0
        self.n_iter_, self.ranks_ = found.n_steps, algebra.inner_ranks(self._cores)
        self.levels_ = [reader.decode(self._levels(k)) for k, reader in enumerate(self._readers)]
        self.degrees_ = tuple(
            (size - 1) // (1 + isinstance(basis, Fourier))
            for size, basis in zip(self._sizes(), self._bases)
        )
        self.bounds_ = np.full((d, 2), np.nan)
        for k, (reader, bounds) in enumerate(zip(self._readers, self._bounds)):
            if bounds is not None and not isinstance(reader, Categorical):
                self.bounds_[k] = reader.in_seconds(np.array([bounds.low, bounds.high]))

    def _sizes(self) -> list[int]:
        return [self._cores[at].shape[1] for at in np.argsort(self.order_)]

    def _levels(self, k: int) -> Floats:
        reader = self._readers[k]
        if isinstance(reader, Categorical):
            return self._shown(k)
        centres = (2 * np.arange(_GRID_POINTS) + 1) / _GRID_POINTS - 1
        return self._domain(k).spread_over(centres, reader.is_whole)

    def _held(self, k: int, numbers: Floats) -> tuple[Floats, bool]:
        """The numbers within the column's reach, and whether any was beyond it."""
        reach = self._reach[k]
        if reach is not None and isinstance(self._bases[k], Fourier):
            period = self._bases[k].interval
            return period.values((np.clip(period.points(numbers), -1e15, 1e15) + 1) % 2 - 1), False
        if reach is None or (reach[0] <= numbers.min() and numbers.max() <= reach[1]):
            return numbers, False
        return np.clip(numbers, *reach), True

    def _warn_beyond(self, k: int) -> None:
        bounds = self._domain(k).bounds
        ends = self._readers[k].scalars(np.array([bounds.low, bounds.high]))
        low, high = (f"{end:.6g}" if isinstance(end, float) else end for end in ends)
        warn(
            f"X has values outside of ({low}, {high}) in {column_label(self._names, k)}. They get "
            "the prediction at the edge. To cover them, fit on samples from a wider range.",
            UnseenValueWarning,
        )

    def _within_reach(self, k: int, numbers: Floats) -> Floats:
        numbers, is_beyond = self._held(k, numbers)
        if is_beyond:
            self._warn_beyond(k)
        return numbers

    def _moments(self, points: Floats, with_variance: bool = False) -> tuple[Floats, Floats]:
        mean, variance = np.empty(len(points)), np.zeros(len(points))
        bases, beyond = [self._bases[k] for k in self.order_], np.zeros(points.shape[1], bool)
        for first in range(0, len(points), _ROWS_PER_BATCH):
            rows = slice(first, first + _ROWS_PER_BATCH)
            columns, flags = zip(*starmap(self._held, enumerate(points[rows].T.copy())))
            beyond |= flags
            ordered = [columns[k] for k in self.order_]
            mean[rows] = evaluate(bases, self._cores, ordered, thread_count(self.n_threads))
            if with_variance and self._unit:
                variance[rows] = self._variance(np.column_stack(columns))
        for k in np.flatnonzero(beyond).tolist():
            self._warn_beyond(k)
        return mean, variance

    def _variance(self, points: Floats) -> Floats:
        if self._uncertainty is None and np.isnan(self.validation_error_):
            raise ValueError(
                "This model was fitted by an earlier sktt, without error bars. Fit it again."
            )
        if self._uncertainty is None:  # all points had one mean, which their repeats scatter about
            return np.full(len(points), self._scatter)
        return self._uncertainty.variance(points)

    def _within_range(self, points: Floats) -> Floats:
        return np.column_stack([self._held(k, each)[0] for k, each in enumerate(points.T)])

    def _draws(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        points = self._within_range(points)
        mean, variance = self._moments(points, self._uncertainty is None)
        if self._uncertainty is None:
            return rng.normal(mean, 1e-9, (N_DRAWS, len(mean))), variance
        errors, noise = self._uncertainty.draws(points, N_DRAWS, rng)
        return mean + errors, noise

    def _covariance(self, points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        if self._uncertainty is None:
            return super()._covariance(points, rng)
        return self._uncertainty.covariance(self._within_range(points))

    def _train_on(self, grid: list[Floats]) -> Cores:
        ordered = in_natural_order(coefficients.as_index_train(self._cores), self.order_)
        return self._on(grid, coefficients.as_coefficients(ordered), np.sort(self.order_))

    def _domain(self, k: int) -> Domain:
        basis, bounds = self._bases[k], self._bounds[k]
        assert bounds is not None
        n_pieces, n_nodes = basis.pieces(self._sizes()[k])
        edges = basis.interval.values(np.linspace(-1, 1, n_pieces + 1)[1:-1])
        # The error bars have more functions than the train, and need some nodes of their own.
        return Domain(bounds, edges, max(n_nodes, 12 // n_pieces), basis.interval, 1e-6)

    def _on(self, grid: list[Floats], cores: Cores, order: Ints) -> Cores:
        return [
            self._bases[k].values(self._within_reach(k, grid[k]), core.shape[1]) @ core
            for k, core in zip(order, cores)
        ]

    def _versions(self, grid: list[Floats], with_spread: bool) -> Iterator[Version]:
        grid = [self._within_reach(k, each) for k, each in enumerate(grid)]
        cores = self._on(grid, self._cores, self.order_)
        yield Version(cores, self.order_, 1.0, 0.0)
        if with_spread and self._uncertainty is not None:
            frames = [basis.frame(len(basis.groups)) for basis in self._bases]
            errors = self._uncertainty.error_trains(frames, self.order_)
            for each in errors:
                yield Version(
                    algebra.add(cores, self._on(grid, each, self.order_)),
                    self.order_,
                    0.0,
                    1 / len(errors),
                )

    def _best(self, grid: list[Floats], count: int, sign: float) -> Ints:
        first, *rest = self._on(grid, self._cores, self.order_)
        return largest_entries([sign * first, *rest], count)[0][:, np.argsort(self.order_)]
