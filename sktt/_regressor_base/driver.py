"""Run the one fit, or the several fits of ``robust=True``, that a call of `fit` consists of."""

from __future__ import annotations

import numpy as np

from sktt._fitting.gross_errors import (
    NOTABLE_ERROR,
    Suspects,
    far_off_rows,
    fit_without_gross_errors,
    warn_of_gross_errors,
)
from sktt._fitting.progress import Stages
from sktt._regressor_base.fit import SurrogateFit, fit_surrogate
from sktt._regressor_base.fitter import ComponentRegressor
from sktt._regressor_base.samples import TableSamples
from sktt._regressor_base.suspects import find_suspects, largest_error, sample_locations
from sktt._utils.typing import Floats, Ints


class SurrogateDriver:
    """Fits surrogates to some samples or to most of them, and reports on each fit.

    `stages` prints the progress, and passes each `SurrogateFit` on to the user's callbacks.
    """

    def __init__(
        self, regressor: ComponentRegressor, samples: TableSamples, seed: int, stages: Stages
    ) -> None:
        self._regressor = regressor
        self._samples = samples
        self._seed = seed
        self._stages = stages
        # The coordinates (n, d) that say which samples are neighbours, once a fit has given them.
        self._locations: Floats | None = None

    def run(self, *, robust: bool) -> tuple[SurrogateFit, Ints]:
        """Return the final fit, and the positions of the samples that it has left out as wrong."""
        if robust:
            return fit_without_gross_errors(self)  # This calls `fit_without` several times.
        no_rows = np.empty(0, np.intp)
        return self._fit(no_rows, is_trial=False), no_rows

    def fit_without(self, rows: Ints, *, is_trial: bool) -> tuple[SurrogateFit, Suspects]:
        """Fit without the samples at these positions, and find the suspects among all samples.

        A trial serves only to find the suspects, and may be cheap.
        """
        fit = self._fit(rows, is_trial=is_trial)
        if self._locations is None:
            # The locations of the first fit are kept. Later fits lack the suspects, and so may
            # ignore just those columns in which the suspects form a real peak.
            self._locations = sample_locations(self._samples, fit.surrogate)
        return fit, find_suspects(self._samples, fit, self._locations)

    def _fit(self, left_out_rows: Ints, *, is_trial: bool) -> SurrogateFit:
        """Fit without the samples at these positions, and announce the beginning and the end."""
        progress = self._stages.progress
        if len(left_out_rows) > 0:
            progress.say(f"Again, without {len(left_out_rows)} rows that are far off")
        samples = self._samples.without(left_out_rows)
        fit = fit_surrogate(self._regressor, samples, self._seed, self._stages, is_trial=is_trial)
        progress(f"done, with a validation error of {fit.relative_error:.3g}", 1)
        self._stages.end(lambda: fit)
        return fit


def warn_of_far_off_samples(samples: TableSamples, fit: SurrogateFit, table_rows: Ints) -> None:
    """Warn of samples that look like gross errors, after a fit that has not left any out.

    `table_rows` are the samples' rows in the user's table, by which the warning names them.
    """
    # Most fits have no error that is worth a warning, and are spared the cost of the error bars.
    if largest_error(samples, fit) > NOTABLE_ERROR:
        suspects = find_suspects(samples, fit, sample_locations(samples, fit.surrogate))
        warn_of_gross_errors(table_rows[far_off_rows(suspects)])
