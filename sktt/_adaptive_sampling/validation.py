"""Estimate the error of a model at random samples that are held out of its fit.

The samples that a strategy chooses lie where the model is worst, or on a few fibres of a tensor, so
they say little about the error at a typical point. The held-out samples are drawn from the inputs'
distribution before any choice is made. Only the final model is fitted to them too.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from sktt._adaptive_sampling.ledger import Ledger
from sktt._input.outputs import means_and_spreads
from sktt._utils.typing import Floats
from sktt._utils.warnings import silenced_warnings

#: This is added to a scale that may be zero, before dividing by it.
TINY = 1e-300
# A `tol` up to this, such as the default, is taken to ask for the best model that the budget buys.
_MAX_NOMINAL_TOL = 1e-10
# A relative error is capped at this, so that the square of a wild prediction cannot overflow.
_MAX_RELATIVE_ERROR = 1e100


class Validator:
    """Holds the held-out samples, and scores models at them.

    `points` have been run already. `tol` is the error at which to stop. If `verbose` is not 0, each
    error that is measured is printed, which is the report of progress that the user sees.
    """

    def __init__(self, ledger: Ledger, points: Floats, tol: float, verbose: int) -> None:
        self.tol = tol
        self._ledger = ledger
        self._verbose = verbose
        values = ledger.request(points)
        has_value = ~np.isnan(values).all(axis=1)
        #: The held-out points whose runs have succeeded, of shape (n_points, n_inputs).
        self.points = points[has_value]
        #: Their outputs, of shape (n_points, n_outputs), with NaN for any that are missing.
        self._values = values[has_value]

    @property
    def expects_to_stop_early(self) -> bool:
        """Whether `tol` may well be reached, so that it pays to fit good models along the way."""
        return self.tol > _MAX_NOMINAL_TOL

    def error_of_model(self, model: Any) -> float:
        """Return the `error_of_predictions` of an estimator that has not seen these samples."""
        if not len(self.points):
            return np.nan
        with silenced_warnings():
            predictions = model.predict(self._ledger.space.as_table(self.points))
        return self.error_of_predictions(predictions)

    def error_of_predictions(self, predictions: Floats) -> float:
        """Return the root mean square error at `points`, each output in units of its spread.

        The spread is the standard deviation, or the size of an output that is constant. The result
        is NaN if an output has fewer than two values, which give no spread.
        """
        n_values_by_output = np.sum(~np.isnan(self._values), axis=0)
        if n_values_by_output.min() < 2:
            return np.nan
        _, spreads = means_and_spreads(self._values)
        sizes = np.nanmax(np.abs(self._values), axis=0) + TINY
        errors = predictions.reshape(self._values.shape) - self._values
        errors /= np.where(spreads > 0, spreads, sizes)
        capped_errors = np.minimum(np.abs(errors), _MAX_RELATIVE_ERROR)
        error = float(np.sqrt(np.nanmean(capped_errors**2)))
        if self._verbose:
            progress = f"{self._ledger.n_requested:7d} of {self._ledger.budget} evaluations"
            print(f"{progress}  error {error:.2e}", flush=True)
        return error
