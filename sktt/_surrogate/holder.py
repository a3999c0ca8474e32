"""What the estimators' methods for questions and choices need of them."""

from __future__ import annotations

from typing import Any

from sklearn.utils.validation import check_is_fitted

from sktt._input.names import require_same_columns
from sktt._input.parameters import check_n_threads
from sktt._input.table import Table
from sktt._surrogate.surrogate import Surrogate
from sktt._utils.typing import Seed


class SurrogateHolder:
    n_threads: int | None
    random_state: Seed
    _surrogate: Surrogate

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
