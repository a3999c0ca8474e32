"""A surrogate of a function that sktt may call."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from sktt._adaptive_sampling.inputs import Inputs
from sktt._adaptive_sampling.judge import Judge
from sktt._adaptive_sampling.ledger import BudgetSpent, Ledger
from sktt._adaptive_sampling.log import open_log
from sktt._adaptive_sampling.on_grid import approximate_on_grid
from sktt._adaptive_sampling.on_table import approximate_on_table
from sktt._fitting.advice import warn_if_poor
from sktt._input import parameters as check
from sktt._utils.random import fixed_seed
from sktt._utils.typing import Floats, Seed
from sktt._utils.warnings import DataWarning, warn

_FEWEST_EVALS = 10
# The error speaks of all that works, so only points with under this share of a good chance go.
_WORTH_JUDGING = 0.4


def _first_counts(inputs: Inputs, budget: int) -> tuple[int, int]:
    """The samples that start the fit, and those that judge it."""
    d, n_levels = len(inputs.columns), max(inputs.shape)
    if inputs.names is None:
        return min(budget // 4, max(20, n_levels)), min(
            budget // 4, int(np.clip(0.08 * budget, 40, 2000))
        )
    start = max(5 * d + 10, 2 * n_levels, min(budget // 5, 100))
    return min(budget // 2, start), min(budget // 4, int(np.clip(0.1 * budget, 20, 300)))


def approximate(
    function: Callable[[Any], Any],
    space: Sequence[int] | Mapping[Any, Any],
    *,
    max_evals: int,
    tol: float = 1e-12,
    batch_size: int | None = None,
    vectorized: bool = True,
    log: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> Bunch:
    """Evaluate a function where a surrogate gains most, and return the surrogate.

    No point is evaluated twice. One where the function raises or returns NaN counts towards the
    budget, is reported in a warning and is left out. If the whole first batch fails, its error
    is raised.

    Parameters
    ----------
    function : callable
        Takes n points: for a shape an int array (n, d), and else a dict of arrays (n,) by name.
        Returns an array (n,) or (n, n_outputs), or a dict or frame of named outputs, which
        are matched by name between calls and with the log.
    space : sequence of d ints, or dict
        A tensor's shape; or by name a tuple ``(low, high)``, a SciPy distribution or a
        list of levels. The error is measured under these distributions, taken as independent.
    max_evals : int
        The most points to evaluate, with those in `log`; at least 10.
    tol : float, default=1e-12
        Stop once the estimated error is this low.
    batch_size : int, default=None
        The most points per batch; None is as many as are known to be needed. If a vectorized call
        raises or is interrupted, all of its points go with it.
    vectorized : bool, default=True
        If False, `function` takes one point, an int array (d,) or a dict of values.
    log : str or path-like, default=None
        A CSV file that each evaluation is appended to as it arrives. A rerun resumes from it,
        also after a spreadsheet has saved it. One call at a time can use it.
    n_jobs : int, default=None
        Calls to run at once, through joblib.
    random_state : int, RandomState or Generator, default=None
        Seeds the choice of points. None is a fixed seed, which a rerun needs to retrace its steps.
    verbose : int, default=0
        1 prints the error after each round.

    Returns
    -------
    Bunch
        `model`: a fitted :class:`TTCompletion` for a shape, else a :class:`TTRegressor`. `X` and
        `y`: the points with a value, as the function takes them, and those values. `failed`: the
        other points. `error`: the root mean square error over the standard deviation of y, at
        random points that were neither chosen adaptively nor fitted to.

    Examples
    --------
    >>> result = approximate(lambda X: 1 / (1 + X.sum(axis=1)), (10,) * 6, max_evals=3000, tol=1e-4)
    >>> bool(result.error < 1e-4), len(result.y) < 3000
    (True, True)
    """
    if not callable(function):
        raise TypeError(f"function must be callable, got {function!r}.")
    inputs, seed = Inputs.of(space), fixed_seed(random_state)
    budget = int(
        min(check.check_number("max_evals", max_evals, _FEWEST_EVALS, integer=True), inputs.size)
    )
    tol, verbose = check.check_number("tol", tol, 0), check.check_number("verbose", verbose, 0)
    check.check_flag("vectorized", vectorized)
    if batch_size is not None:
        check.check_number("batch_size", batch_size, 1, integer=True)
    with open_log(log, inputs) as opened:
        ledger = Ledger(
            function,
            inputs,
            budget,
            vectorized=vectorized,
            batch_size=batch_size,
            n_jobs=n_jobs,
            log=opened,
        )
        return _approximate(ledger, tol, seed, verbose)


def _approximate(ledger: Ledger, tol: float, seed: int, verbose: int) -> Bunch:
    inputs = ledger.inputs
    n_start, n_judged = _first_counts(inputs, ledger.budget)
    first, second, rng = (np.random.default_rng([seed, stream]) for stream in range(3))
    judged: Floats = np.empty((0, len(inputs.columns)))
    with suppress(BudgetSpent):
        ledger.values(inputs.hypercube(max(1, n_start), first))
        drawn = ledger.unasked(inputs.random(n_judged, second))
        ledger.values(judged := ledger.likely_to_work(drawn, 2, _WORTH_JUDGING))
    judge = Judge(ledger, ledger.known(judged), tol, verbose)
    model, error = (approximate_on_table if inputs.names else approximate_on_grid)(
        ledger, judge, rng, seed
    )
    if np.isfinite(error):
        model.validation_error_ = error
    points, values = ledger.rows()
    if ledger.failures:
        warn(
            f"The function failed at {len(ledger.failures)} of {len(ledger.found)} points, first "
            f"at {inputs.setting(ledger.failed()[0])}: {next(iter(ledger.failures.values()))}. "
            "They are in the result's `failed`, and the model only guesses there."
            + f"\n{ledger.trace}"
            * bool(ledger.trace),
            DataWarning,
        )
    warn_if_poor(model.validation_error_, "Raise max_evals.")
    return Bunch(
        model=model,
        X=inputs.table(points),
        y=values[:, 0] if values.shape[1] == 1 else values,
        failed=inputs.table(ledger.failed()),
        error=model.validation_error_,
    )
