"""A Bayesian tensor train for noisy tables."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import check_is_fitted

from sktt._bayesian.grid import PosteriorGrid, as_train
from sktt._bayesian.level_prior import LevelPrior
from sktt._bayesian.posterior import Queries, make_plan, sample_posterior
from sktt._fitting.samples import Rows
from sktt._input import checks as check
from sktt._input.columns import Categorical, Table, objects
from sktt._kernels.threads import serial_blas, thread_count
from sktt._tables.axes import Ordered
from sktt._tables.base import BaseTableRegressor
from sktt._tensor_train.train import TensorTrain
from sktt._utils.memory import require_memory
from sktt._utils.random import fixed_seed, generator
from sktt._utils.state import public
from sktt._utils.typing import Cores, Floats, Ints, Seed


@public
class BayesianTTRegressor(BaseTableRegressor):
    """Predict noisy measurements from a table of parameters, with error bars and no tuning.

    Gibbs sampling over the cores of a tensor train, in several chains that each order the columns
    differently. It learns which levels of a column act alike and how smooth the response is along
    numeric ones, and whether the response has heavy tails, a logarithmic scale or a hard limit.

    Parameters
    ----------
    rank : "auto" or int, default="auto"
        The rank. The prior keeps a high one from overfitting, so it only costs time. "auto" is up
        to 16, less for tables with few rows and many levels.
    n_chains : int, default=16
        Chains to average.
    n_iter : "auto" or int, default="auto"
        Sweeps per chain, of which 35% are discarded. "auto" is 16 to 200, by the table's size.
    categorical_features : "from_dtype", None or array-like, default="from_dtype"
        Which columns are unordered: those holding strings, categories or booleans; none; or those
        given by a mask, by names or by positions.
    n_threads : int, default=None
        Chains to run at once; None or -1 for all cores. They run on threads, or on the active
        joblib backend. The result depends on neither.
    random_state : int, RandomState or Generator, default=None
        Seeds the chains. None is a fixed seed: fits are reproducible by default.

    Attributes
    ----------
    levels_ : list of d ndarrays
        Each column's levels. A numeric column with more than 64 values, or with fewer than four
        rows per value, is binned to at most 48. A missing category is None.
    is_categorical_ : ndarray of shape (d,)
        Which columns were taken as categorical.
    rank_ : int
        The rank used.
    n_iter_ : int
        Sweeps per chain.
    n_features_in_ : int
        The number of columns, d.
    feature_names_in_ : ndarray of shape (d,)
        The column names, if X had names that are all strings.

    Notes
    -----
    The model stores at most 360 draws and at most 64 MiB of them, but at least one per chain. A
    draw takes up to ``4 * rank**2`` bytes per level. It stores no training rows.

    Examples
    --------
    >>> X = [[metal, t] for metal in ("Pd", "Ni", "Cu") for t in (20, 40, 60, 80)]
    >>> y = [t * len(metal) / 4 + 10 * (metal == "Pd") for metal, t in X]
    >>> mean, std = BayesianTTRegressor().fit(X, y).predict([["Pd", 50]], return_std=True)
    >>> bool(abs(mean[0] - 35) < 2 * std[0])
    True
    """

    def __init__(
        self,
        rank: int | str = "auto",
        *,
        n_chains: int = 16,
        n_iter: int | str = "auto",
        categorical_features: Any = "from_dtype",
        n_threads: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.rank = rank
        self.n_chains = n_chains
        self.n_iter = n_iter
        self.categorical_features = categorical_features
        self.n_threads = n_threads
        self.random_state = random_state

    def _fit(self, table: Table, values: Floats, weights: Floats) -> None:
        rank = check.check_number("rank", self.rank, 1, 65, integer=True, also=("auto",))
        n_chains = check.check_number("n_chains", self.n_chains, 1, integer=True)
        n_iter = check.check_number("n_iter", self.n_iter, 1, integer=True, also=("auto",))
        labelled, points = table.as_points(self.is_categorical_)
        n_distinct = len(np.unique(points, axis=0))
        self._axes = [
            axis or Ordered(column, n_distinct) for axis, column in zip(labelled, points.T)
        ]
        self.levels_ = [
            a.levels if isinstance(a, Ordered) else objects(a.levels) for a in self._axes
        ]
        codes = np.column_stack(
            [a.nearest(c) if isinstance(a, Ordered) else c for a, c in zip(self._axes, points.T)]
        ).astype(np.int32, order="C")
        priors = [
            LevelPrior(len(axis.levels), axis.spacings() if isinstance(axis, Ordered) else [])
            for axis in self._axes
        ]
        seed, self._unit = fixed_seed(self.random_state), float(np.abs(values).max()) or 1.0
        merged = Rows(codes, values, weights, codes.max(axis=0)).to_shard(seed, self._unit, 1.0)
        assert merged.weights is not None
        total, scatter, _ = merged.totals()
        self._scatter = scatter / total
        rank, n_iter = (None if check.is_auto(each) else each for each in (rank, n_iter))
        shape = [prior.n_levels for prior in priors]
        plan = make_plan(
            shape, len(merged.values), n_chains, rank, n_iter, np.random.default_rng(seed)
        )
        self._posterior = sample_posterior(
            merged.indices,
            merged.values,
            merged.weights / merged.weights.mean(),
            priors,
            plan,
            seed,
            thread_count(self.n_threads),
        )
        self.rank_, self.n_iter_ = plan.rank, plan.n_sweeps

    def _locate(self, table: Table) -> tuple[list[Ints], list[Floats | None]]:
        codes, positions = zip(
            *(
                (axis.encode(table.columns[k]), None)
                if isinstance(axis, Categorical)
                else axis.locate(table.numbers(k))
                for k, axis in enumerate(self._axes)
            )
        )
        return list(codes), list(positions)

    def _queries(self, table: Table) -> Queries:
        codes, positions = self._locate(table)
        return Queries(np.column_stack(codes), positions)

    @overload
    def predict(self, X: ArrayLike, return_std: Literal[False] = False) -> Floats: ...
    @overload
    def predict(self, X: ArrayLike, return_std: Literal[True]) -> tuple[Floats, Floats]: ...
    def predict(self, X: ArrayLike, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """Predict the posterior mean.

        A number between or beyond the levels is interpolated, and a category that was not seen is
        drawn from the prior; both widen the interval.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, d)
            The same columns as in `fit`.
        return_std : bool, default=False
            Whether to return the standard deviation too.

        Returns
        -------
        mean : ndarray of shape (n_samples,)
            The prediction.
        std : ndarray of shape (n_samples,)
            That of a new measurement: the model's uncertainty and the noise together.
        """
        queries = self._queries(self._read(X))
        with serial_blas():
            mean, variance = self._posterior.moments(queries, thread_count(self.n_threads))
        if return_std:
            return self._unit * mean, self._unit * np.sqrt(variance + self._scatter)
        return self._unit * mean

    def _predict(self, table: Table) -> Floats:
        return self._posterior.moments(self._queries(table), 1)[0]

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Seed = 0) -> Floats:
        """Draw new measurements, noise included, jointly for all rows.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, d)
            The same columns as in `fit`.
        n_samples : int, default=1
            The number of draws. Beyond those stored, they repeat with fresh noise.
        random_state : int, RandomState or Generator, default=0
            Seeds the choice of draws and the noise.

        Returns
        -------
        ndarray of shape (n_rows, n_samples)
        """
        n_samples = check.check_number("n_samples", n_samples, 1, integer=True)
        queries, rng = self._queries(self._read(X)), generator(random_state)
        require_memory(24 * n_samples * (len(queries.codes) + 8), "This draw", "Lower n_samples.")
        chosen = np.resize(rng.permutation(len(self._posterior.draws)), n_samples)
        samples = []
        with serial_blas():
            for draw, latent in self._posterior.latent(
                queries, thread_count(self.n_threads), chosen
            ):
                noise = np.hypot(draw.noise, draw.likelihood.latent_size(np.sqrt(self._scatter)))
                samples.append(draw.likelihood.to_values(rng.normal(latent, noise)))
        return self._unit * np.column_stack(samples)

    @cached_property
    def tensor_train_(self) -> TensorTrain:
        """The posterior mean on the grid `levels_`, as a :class:`TensorTrain`.

        Made on first use: exact for up to 50,000 combinations, and beyond that a rank-16 fit.
        """
        check_is_fitted(self)
        grid = self._on(self._grid(self.levels_))
        with serial_blas():
            return as_train(lambda X: self._unit * grid.moments(X)[0], grid.shape, grid.n_threads)

    def _on(self, grid: Table) -> PosteriorGrid:
        return PosteriorGrid(self._posterior, *self._locate(grid), thread_count(self.n_threads))

    def _support(self, k: int, shown: bool) -> tuple[NDArray[Any], Floats]:
        return self.levels_[k], np.ones(len(self.levels_[k]))

    def _trains(self, grid: Table) -> Iterator[tuple[Cores, Ints]]:
        for (first, *rest), order in self._on(grid).trains():
            yield [self._unit * first, *rest], order

    def _best(self, grid: Table, k: int, sign: float) -> tuple[Ints, Floats, Floats]:
        positions, mean, variance = self._on(grid).best(k, sign)
        return positions, self._unit * mean, self._unit * np.sqrt(variance + self._scatter)
