"""`TTCompletion`, which holds the parameters and the fitted attributes of a completion.

The work is done by `complete_tensor` in `fit.py`, and prediction is in `base.py`.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sktt._completion.base import BaseCompletion
from sktt._completion.fit import complete_tensor, completion_from_train
from sktt._completion.options import CompletionOptions
from sktt._completion.result import FittedTensor
from sktt._completion.warm_start import WarmStart
from sktt._fitting.callbacks import (
    CallbackReporter,
    CallbackSupportMixin,
    reporting_to_callbacks,
    with_callbacks,
)
from sktt._utils.state import public
from sktt._utils.typing import Cores, Ints, Seed


@public
class TTCompletion(CallbackSupportMixin, BaseCompletion):
    """Complete a tensor from some of its entries by fitting a tensor train.

    ``TTCompletion(r, solver="als", alpha=0)`` and the same with ``"adf"`` are the algorithms
    of Grasedyck, Kluge and Krämer.

    Parameters
    ----------
    rank : "auto", int or sequence of d - 1 ints, default="auto"
        The rank of all bonds or of each. It is lowered where the shape allows no more. "auto"
        chooses one per bond from held-out samples, and then fits on all samples.
    max_rank : int, default=20
        The largest rank that "auto" may choose.
    shape : sequence of d ints, default=None
        The sizes of the modes. An index outside them is an error. By default they are read from X,
        and a larger index in `predict` counts as an unobserved level.
    solver : {"auto", "als", "adf", "gauss-newton"}, default="auto"
        ALS solves for one core at a time, ADF takes one gradient step per core, and Gauss-Newton
        moves all cores at once. "auto" starts with ADF, hurries through the lower ranks and
        changes solver when its cost model says that this pays.
    relaxation : {"slice", "block", "sor"}, default="slice"
        How ADF chooses the length of its steps. "slice" takes the best for each slice, "block" the
        best for each core, and "sor" searches for one that serves a whole sweep. With "sor", the
        solver "auto" means "adf", and `alpha` "auto" means 0.
    sweep : {"symmetric", "forward", "alternating"}, default="symmetric"
        The order in which a sweep updates the cores: from both ends to the middle, from first to
        last, or there and back.
    eps_stop : float, default=1.5e-3
        A rank is finished when the last five sweeps have lowered the residual by less than this
        fraction each, on average. ``solver="auto"`` looks at the last two.
    max_iter : int, default=2000
        The most sweeps or Gauss-Newton steps per rank.
    alpha : "auto" or float, default="auto"
        The strength of the regularisation. Singular values below about `alpha`, relative to the
        tensor's norm, are suppressed, and 0 means no regularisation. "auto" lowers it for as long
        as the error at held-out samples falls, so it vanishes on exact data and stays at the level
        of the noise otherwise.
    unobserved : {"mean", "zero", "error"}, default="mean"
        What happens to a level without a training sample. It gets the mean of its mode's observed
        slices or zero, both with a warning, or it raises an error.
    validation_fraction : float, default=0.1
        The fraction of the samples that is held out while `rank` or `alpha` is chosen. With 0, or
        too few samples, the residual decides, after a correction for the size of the model.
    warm_start : bool, default=False
        Whether to go on from the fitted train. The rank, the samples and the levels may all have
        changed.
    n_threads : int, default=None
        The number of threads. None or -1 means all cores. The result does not depend on it.
    random_state : int, RandomState or Generator, default=None
        Seeds the choice of the held-out samples. None is a fixed seed, so that fits are
        reproducible by default.
    verbose : int, default=0
        With 1 the progress is shown for each rank, and with 2 for each sweep.
    mode_order : {"given", "auto"}, default="given"
        The order of the modes along the train, on which its ranks depend. "auto" searches for one
        with low ranks, which takes about ten more fits.
    robust : bool, default=False
        Whether to leave out gross errors, such as failed runs. It takes several fits.

    Attributes
    ----------
    tensor_train_ : TensorTrain
        The fitted tensor, with the modes in the order of X's columns. Several outputs are one more
        mode, the last, which `rank` and the attributes below count too.
    order_ : ndarray of shape (d,)
        The modes in the order in which the model chains them.
    ranks_ : tuple of d - 1 ints
        The ranks along `order_`. If that is not the order of X's columns, the ranks of
        `tensor_train_` may be higher.
    shape_ : tuple of d ints
        The mode sizes of `tensor_train_`.
    alpha_ : float
        The strength of the regularisation in the final fit.
    n_iter_ : int
        The number of sweeps and Gauss-Newton steps, over all ranks.
    residual_ : float
        ``norm(y - predict(X)) / norm(y)`` on the training samples, without weights. Rows of
        weight zero and `outliers_` count too. Several outputs are first scaled to weigh alike.
    validation_error_ : float
        The root mean square error to expect at new samples, over the standard deviation of y. It
        comes from held-out samples. It is NaN if both `rank` and `alpha` are given, since none are
        held out then.
    history_ : dict of ndarrays of shape (n_sweeps,)
        The record of each sweep. Its keys are "rank" (the largest), "residual" (weighted, on the
        samples then in use), "seconds" since the start, "solver", "alpha", "validation" (the
        held-out error, or NaN where it was not measured) and "stop" (why the rank was left, or "").
    outliers_ : ndarray of shape (n_outliers,)
        The rows that `robust` has left out. Of several outputs, it leaves out only the wrong
        values in these rows.
    slice_counts_ : list of d ndarrays, the k-th of shape (n_k,)
        The number of training samples at each level.
    n_features_in_, n_outputs_ : int
        The numbers of columns of X and of y.
    feature_names_in_ : ndarray of shape (d,)
        The column names, if X had names that are all strings.

    See Also
    --------
    TTCompletionCV : Chooses the rank by cross-validation.
    TTRegressor : Takes real-valued inputs.
    BayesianTTRegressor : Takes noisy tables of strings and numbers.

    Examples
    --------
    >>> from sktt.datasets import domino, sample_slices
    >>> X = sample_slices((10,) * 5, rank=4, random_state=0)
    >>> model = TTCompletion(4).fit(X, domino(X))
    >>> model.ranks_
    (4, 4, 4, 4)
    >>> model.residual_ < 0.01
    True
    """

    def __init__(
        self,
        rank: int | Sequence[int] | str = "auto",
        *,
        max_rank: int = 20,
        shape: Sequence[int] | None = None,
        solver: str = "auto",
        relaxation: str = "slice",
        sweep: str = "symmetric",
        eps_stop: float = 1.5e-3,
        max_iter: int = 2000,
        alpha: float | str = "auto",
        unobserved: str = "mean",
        validation_fraction: float = 0.1,
        warm_start: bool = False,
        n_threads: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
        mode_order: str = "given",
        robust: bool = False,
    ) -> None:
        self.rank = rank
        self.max_rank = max_rank
        self.shape = shape
        self.solver = solver
        self.relaxation = relaxation
        self.sweep = sweep
        self.eps_stop = eps_stop
        self.max_iter = max_iter
        self.alpha = alpha
        self.unobserved = unobserved
        self.validation_fraction = validation_fraction
        self.warm_start = warm_start
        self.n_threads = n_threads
        self.random_state = random_state
        self.verbose = verbose
        self.mode_order = mode_order
        self.robust = robust

    @with_callbacks
    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the train to the known entries.

        Parameters
        ----------
        X : array-like of shape (n_samples, d)
            The indices, starting at 0, in any kind of table. The rows of a Dask array or frame
            stay on the workers.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The entries there. Among several outputs, NaN marks those that were not measured.
        sample_weight : array-like of shape (n_samples,), default=None
            The non-negative weights of the squared errors.

        Returns
        -------
        self
            The fitted estimator.
        """
        # The draft is a copy that replaces this estimator's state only if the fit succeeds.
        with (
            reporting_to_callbacks(self, X, y, sample_weight, "rank") as reporter,
            self._draft() as draft,
        ):
            options = CompletionOptions.from_estimator(draft)
            is_fitted = hasattr(draft, "shape_")
            warm_start = WarmStart(draft) if options.warm_start and is_fitted else None
            listener = _CallbackListener(draft, reporter)
            completion = complete_tensor(
                X, y, options, sample_weight, warm_start=warm_start, listener=listener
            )
            draft._set_completion(completion)
        return self


class _CallbackListener:
    """A `RankListener` that passes each rank of `model`'s fit on to scikit-learn's callbacks."""

    def __init__(self, model: TTCompletion, reporter: CallbackReporter) -> None:
        self.model = model
        self.reporter = reporter

    def rank_finished(self, make_tensor: Callable[[], FittedTensor]) -> bool:
        """Return whether a callback wants the fit to end here."""

        def attributes_so_far() -> dict[str, Any]:
            # From these, scikit-learn builds an estimator for a callback that asks for one. It can
            # predict, but `alpha_`, `residual_` and the like are missing or from an earlier fit.
            snapshot = copy.copy(self.model)
            snapshot.outliers_ = np.empty(0, np.intp)
            snapshot._set_tensor(make_tensor())
            return snapshot.__dict__

        return self.reporter.end_task(attributes_so_far)


def estimator_from_train(cores: Cores, X: Ints, y: Any, shape: Sequence[int]) -> TTCompletion:
    """Return a fitted estimator for a train that another method has found from these samples.

    `cores` are in the units of `y`, with the modes in the order of X's columns and several outputs
    as one more mode. `shape` has the sizes of X's columns.
    """
    model = TTCompletion(shape=shape)
    options = CompletionOptions.from_estimator(model)
    model._set_completion(completion_from_train(cores, X, y, options))
    return model
