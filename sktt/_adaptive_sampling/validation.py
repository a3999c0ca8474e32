"""Random samples that no model is fitted to while it is judged, and a report of the progress."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from sktt._adaptive_sampling.ledger import Ledger
from sktt._input.outputs import means_and_spreads
from sktt._utils.typing import Floats


class Judge:
    def __init__(self, ledger: Ledger, points: Floats, tol: float, verbose: int) -> None:
        self.ledger, self.tol, self.verbose = ledger, tol, verbose
        values = ledger.values(points)
        has_value = ~np.isnan(values).all(axis=1)
        self.points, self.values = points[has_value], values[has_value]

    def error(self, predicted: Floats) -> float:
        """As `validation_error_`; NaN if there are too few samples to tell."""
        if np.sum(~np.isnan(self.values), axis=0).min() < 2:
            return np.nan
        spreads = means_and_spreads(self.values)[1]
        errors = predicted.reshape(self.values.shape) - self.values
        errors /= np.where(spreads > 0, spreads, np.nanmax(np.abs(self.values), axis=0) + 1e-300)
        error = float(np.sqrt(np.nanmean(np.minimum(np.abs(errors), 1e100) ** 2)))
        if self.verbose:
            done = len(self.ledger.asked)
            print(f"{done:7d} of {self.ledger.budget} evaluations  error {error:.2e}", flush=True)
        return error

    def error_of(self, model: Any) -> float:
        if not len(self.points):
            return np.nan
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return self.error(model.predict(self.ledger.inputs.table(self.points)))


def fit_quietly(model: Any, ledger: Ledger, points: Floats, values: Floats) -> Any:
    """The samples are sktt's own choice, so there is nothing to tell the user about them."""
    y = values[:, 0] if values.shape[1] == 1 else dict(zip(ledger.names or (), values.T))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return model.fit(ledger.inputs.table(points), y)
