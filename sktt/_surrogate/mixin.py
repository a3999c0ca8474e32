"""An estimator's access to its surrogate, and the reading of new tables for it."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sktt._input.label_warnings import warn_if_unseen
from sktt._input.levels import Categorical
from sktt._input.names import require_same_columns
from sktt._input.parameters import check_n_threads
from sktt._input.table import Table, is_matrix_of_numbers
from sktt._surrogate.surrogate import Surrogate
from sktt._utils.typing import Floats, Seed


class SurrogateMixin:
    """The base of every class that adds methods of a fitted regressor, such as `argmax`."""

    # The estimator's parameters that these methods use.
    n_threads: int | None
    random_state: Seed
    #: The result of `fit`.
    _surrogate: Surrogate
    #: A sentence on how the regressor predicts for a label that `fit` has not seen. It becomes part
    #: of the warning about such labels.
    _UNSEEN_LABEL_NOTE: str

    def _fitted_surrogate(self) -> Surrogate:
        """Return the surrogate, or raise if the estimator is not fitted.

        This also checks `n_threads`, which the user may have changed since `fit`.
        """
        # scikit-learn's check takes longer than predicting one row, so it only words the error.
        if "_surrogate" not in vars(self):
            check_is_fitted(self, "_surrogate")
        check_n_threads(self.n_threads)
        return self._surrogate

    def _read_table(self, X: Any, *, allow_empty: bool = False) -> Table:
        """Read any kind of table, and raise unless it has the columns of `fit` in their order.

        Columns that `fit` dropped for being empty are dropped here too. With `allow_empty`, the
        table may have no rows.
        """
        columns = self._fitted_surrogate().columns
        table = Table.read(X, allow_empty=allow_empty, expected=columns.keys)
        if columns.dropped_names and table.names:
            kept = [k for k, name in enumerate(table.names) if name not in columns.dropped_names]
            table = table.select(kept)

        # This check follows scikit-learn, which compares names only if all of them are strings.
        require_same_columns(self, table.names, len(table.columns))
        are_both_named = table.names is not None and columns.names is not None
        if are_both_named and table.names != columns.names:
            raise ValueError(
                f"X has the columns {table.names}, but the model was fitted on {columns.names}. "
                "Give the same columns in the same order."
            )
        return table

    def _read_points(self, X: Any) -> Floats:
        """Return a table's rows as points (n, d), and warn of values that `fit` has not seen."""
        surrogate = self._fitted_surrogate()
        readers = surrogate.columns.readers

        # A bare array that needs neither a conversion nor a warning skips the reading by column,
        # which would take most of the time when there are few rows.
        if is_matrix_of_numbers(X, len(readers)) and surrogate.accepts_as_points(X):
            require_same_columns(self, None, len(readers))
            return X.astype(float, copy=False)

        table = self._read_table(X)
        points = np.empty((len(table), len(readers)), order="F")
        for k, (reader, column) in enumerate(zip(readers, table.columns)):
            points[:, k] = reader.encode(column)
            if isinstance(reader, Categorical):
                warn_if_unseen(column, reader, points[:, k], self._UNSEEN_LABEL_NOTE)
            else:
                surrogate.warn_if_beyond_reach(k, points[:, k])
        return points
