"""Going on from an earlier fit, whose samples, levels and ranks may all have been different."""

from __future__ import annotations

from typing import Any

import numpy as np

from sktt._completion.base import BaseCompletion
from sktt._completion.reading import CompletionInput
from sktt._completion.reduction import Reduction
from sktt._input.names import require_same_columns
from sktt._utils.typing import Cores, Ints


class WarmStart:
    """What a new fit takes over from the fitted estimator `model`, which it only reads."""

    def __init__(self, model: BaseCompletion) -> None:
        self._model = model

    @property
    def order(self) -> Ints:
        """The mode order of the earlier train."""
        return self._model.order_

    def enlarge(
        self, column_sizes: tuple[int, ...], column_names: list[Any] | None
    ) -> tuple[int, ...]:
        """Return the number of levels that each column needs for both the old and new samples.

        `column_sizes` and `column_names` are those of the new samples. This raises a ValueError if
        they are not the columns of the earlier fit.
        """
        require_same_columns(self._model, column_names, len(column_sizes))
        # With several outputs, `shape_` ends in their number, which `zip` leaves out.
        return tuple(max(new, old) for new, old in zip(column_sizes, self._model.shape_))

    def solver_cores(self, reduction: Reduction, samples: CompletionInput) -> Cores:
        """Return the earlier train on the scale and the levels of the new fit's solvers."""
        model = self._model
        has_same_modes = len(model.shape_) == len(reduction.slice_counts)
        if not has_same_modes or model.n_outputs_ != samples.n_outputs:
            raise ValueError(
                "warm_start needs the same columns and outputs as before. Set warm_start=False."
            )
        if np.array_equal(reduction.order, model.order_):
            cores = model._cores()
        else:
            # A warm start never searches for an order, so the new one is that of X's columns.
            cores = model.tensor_train_._checked_cores()
        if samples.outputs is not None:
            cores = samples.outputs.to_entries(cores, reduction.order)
        return reduction.restrict(cores, model.slice_counts_)
