"""A Bayesian tensor train for noisy tables."""

from __future__ import annotations

from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from sktt._bayesian.fit import fit_model
from sktt._bayesian.model import BayesianModel
from sktt._fitting.progress import Stages
from sktt._fitting.regression_samples import RegressionSamples, normalised
from sktt._input import parameters as check
from sktt._kernels.threads import threads_limited_to
from sktt._regressor_base.base import BaseTableRegressor
from sktt._regressor_base.fit import ComponentFit, FitComponent
from sktt._surrogate import Component
from sktt._surrogate.columns import Columns
from sktt._utils.memory import require_memory
from sktt._utils.random import fixed_seed, generator
from sktt._utils.state import public
from sktt._utils.typing import Floats, Seed

_TRIAL_CHAINS = 4


@public
class BayesianTTRegressor(BaseTableRegressor):
    """Predict noisy measurements from a table of parameters, with error bars and no tuning.

    Gibbs sampling over the cores of a tensor train, in several chains that each order the columns
    differently. It learns which levels of a column act alike and how smooth the response is along
    numeric ones, and whether the response has heavy tails, a logarithmic scale or a hard limit.
    The chains are stacked with Gaussian processes, as far as held-out rows favour these. That is
    mostly with few rows or many real columns.

    Parameters
    ----------
    rank : "auto" or int, default="auto"
        The rank. The prior keeps a high one from overfitting, so it only costs time. "auto" is up
        to 16, less for tables with few rows and many levels.
    n_chains : int, default=16
        Chains to average.
    n_iter : "auto" or int, default="auto"
        Sweeps per chain, of which 45% are discarded. "auto" is 24 to 200, by the table's size.
    categorical_features : "from_dtype", None or array-like, default="from_dtype"
        Which columns are unordered: those holding strings, categories or booleans; none; or those
        given by a mask, by names or by positions.
    n_threads : int, default=None
        Chains to run at once; None or -1 for all cores. They run on threads, or on the active
        joblib backend. The result depends on neither.
    random_state : int, RandomState or Generator, default=None
        Seeds the chains. None is a fixed seed: fits are reproducible by default.
    robust : bool, default=False
        Whether to leave out gross errors, such as failed runs. It takes several fits.
    verbose : int, default=0
        1 shows the stages of the fit.

    Attributes
    ----------
    validation_error_ : float
        The root mean square error to expect at new rows, over the standard deviation of y.
    levels_ : list of d ndarrays
        Each column's levels. A numeric column with more than 64 values, or with fewer than four
        rows per value, is binned to at most 48. A missing category is None.
    outliers_ : ndarray of shape (n_outliers,)
        The rows that `robust` has left out.
    is_categorical_ : ndarray of shape (d,)
        Which columns were taken as categorical.
    rank_ : int
        The rank used.
    n_iter_ : int
        Sweeps per chain.
    n_features_in_, n_outputs_ : int
        The numbers of columns of X, d, and of y.
    feature_names_in_ : ndarray of shape (d,)
        The column names, if X had names that are all strings.

    Notes
    -----
    `predict` gives the posterior mean. A number between or beyond the levels is interpolated, and a
    category that was not seen is drawn from the prior, with a warning; both widen the interval.

    `tensor_train_` is exact for up to 50,000 combinations of levels, and beyond that a rank-16 fit.

    The model stores at most 360 draws and at most 64 MiB of them, but at least one per chain. A
    draw takes up to ``4 * rank**2`` bytes per level. It also stores up to 3,000 training rows.

    Examples
    --------
    >>> X = [[metal, t] for metal in ("Pd", "Ni", "Cu") for t in (20, 40, 60, 80)]
    >>> y = [t * len(metal) / 4 + 10 * (metal == "Pd") for metal, t in X]
    >>> mean, std = BayesianTTRegressor().fit(X, y).predict([["Pd", 50]], return_std=True)
    >>> bool(abs(mean[0] - 35) < 2 * std[0])
    True
    """

    _UNSEEN = "They are drawn from the prior, with a wider interval."

    def __init__(
        self,
        rank: int | str = "auto",
        *,
        n_chains: int = 16,
        n_iter: int | str = "auto",
        categorical_features: Any = "from_dtype",
        n_threads: int | None = None,
        random_state: Seed = None,
        robust: bool = False,
        verbose: int = 0,
    ) -> None:
        self.rank = rank
        self.n_chains = n_chains
        self.n_iter = n_iter
        self.categorical_features = categorical_features
        self.n_threads = n_threads
        self.random_state = random_state
        self.robust = robust
        self.verbose = verbose

    def _fitter(
        self,
        columns: Columns,
        is_trial: bool,
        points: Floats,
        n_components: int,
        leading: Floats,
        weights: Floats,
    ) -> FitComponent:
        return partial(self._fit_component, columns, points, is_trial)

    def _fit_component(
        self,
        columns: Columns,
        points: Floats,
        is_trial: bool,
        values: Floats,
        weights: Floats,
        stages: Stages,
    ) -> ComponentFit:
        rank = check.check_number("rank", self.rank, 1, 65, integer=True, also=("auto",))
        n_chains = check.check_number("n_chains", self.n_chains, 1, integer=True)
        n_iter = check.check_number("n_iter", self.n_iter, 1, integer=True, also=("auto",))
        n_chains = min(n_chains, _TRIAL_CHAINS) if is_trial else n_chains
        rank, n_iter = (None if check.is_auto(each) else each for each in (rank, n_iter))
        values, offset, unit = normalised(values, weights)
        runs = RegressionSamples.of(points, values, weights, seed := fixed_seed(self.random_state))
        model, plan, error, left_out = fit_model(
            columns.readers,
            np.unique(points, axis=0),
            runs,
            n_chains,
            rank,
            n_iter,
            seed,
            stages,
        )
        return ComponentFit(
            Component(model, offset, unit),
            error / runs.spread if runs.spread else 0.0,
            {"rank_": plan.rank, "n_iter_": plan.n_sweeps},
            left_out,
        )

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Seed = 0) -> Floats:
        """Draw new measurements, noise included, jointly for all rows.

        Parameters
        ----------
        X : table of shape (n_rows, d)
            The same columns as in `fit`.
        n_samples : int, default=1
            The number of draws. Beyond those stored, they repeat with fresh noise.
        random_state : int, RandomState or Generator, default=0
            Seeds the choice of draws and the noise.

        Returns
        -------
        ndarray of shape (n_rows, n_samples) or (n_rows, n_outputs, n_samples)
        """
        n_samples = check.check_number("n_samples", n_samples, 1, integer=True)
        points, rng = self._read(X), generator(random_state)
        require_memory(
            32 * self.n_outputs_ * n_samples * (len(points) + 8), "This draw", "Lower n_samples."
        )
        models, units = cast(list[BayesianModel], self._surrogate.models), self._surrogate.units
        with threads_limited_to(self.n_threads):
            parts = np.stack([each.sample(points, n_samples, rng) for each in models], axis=-1)
            samples = rng.normal(self._surrogate.in_users_units(parts), units.unit * units.rest)
        return samples[..., 0] if self.n_outputs_ == 1 else samples.swapaxes(1, 2)
