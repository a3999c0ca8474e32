"""What the estimators' methods for questions and choices need of them."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sktt._input import text
from sktt._input.levels import Categorical
from sktt._input.names import require_same_columns
from sktt._input.parameters import check_n_threads
from sktt._input.table import Table, is_matrix_of_numbers
from sktt._surrogate.surrogate import Surrogate
from sktt._utils.typing import Floats, Seed


class SurrogateHolder:
    n_threads: int | None
    random_state: Seed
    _surrogate: Surrogate
    #: What becomes of a label that was not seen, for the warning.

    @property
    def _UNSEEN_LABEL_NOTE(self) -> str:  # SHIM
        return self._UNSEEN  # type: ignore[attr-defined]

    def _fitted(self) -> Surrogate:
        if "_surrogate" not in vars(self):  # scikit-learn's check takes longer than one prediction
            check_is_fitted(self, "_surrogate")
        check_n_threads(self.n_threads)
        return self._surrogate

    def _table(self, X: Any, allow_empty: bool = False) -> Table:
        """One with the columns of `fit`."""
        columns = self._fitted().columns
        table = Table.read(X, allow_empty=allow_empty, expected=columns.keys)
        if columns.left_out and table.names:
            table = table.only([k for k, n in enumerate(table.names) if n not in columns.left_out])
        require_same_columns(self, table.names, len(table.columns))
        # scikit-learn compares names only if all of them are strings.
        if None not in (table.names, columns.names) and table.names != columns.names:
            raise ValueError(
                f"X has the columns {table.names}, but the model was fitted on {columns.names}. "
                "Give the same columns in the same order."
            )
        return table

    def _read_points(self, X: Any) -> Floats:
        surrogate = self._fitted()
        readers = surrogate.columns.readers
        if is_matrix_of_numbers(X, len(readers)) and surrogate.takes_as_is(X):
            require_same_columns(self, None, len(readers))
            return X.astype(float, copy=False)
        table = self._table(X)
        points = np.empty((len(table), len(readers)), order="F")
        for k, (reader, column) in enumerate(zip(readers, table.columns)):
            points[:, k] = reader.encode(column)
            if isinstance(reader, Categorical):
                text.warn_if_unseen(column, reader, points[:, k], self._UNSEEN_LABEL_NOTE)
            else:
                surrogate.warn_if_beyond(k, points[:, k])
        return points

    _read = _read_points  # SHIM
