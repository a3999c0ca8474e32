"""Between the user's columns and a model's numbers."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sktt._input.column import Column
from sktt._input.levels import Categorical
from sktt._input.names import column_label
from sktt._input.quantity import Quantity
from sktt._utils.state import stored
from sktt._utils.typing import Floats


@stored("columns")
@dataclass(frozen=True)
class Columns:
    names: list[Any] | None
    readers: list[Categorical | Quantity]
    #: The names of those that were empty in `fit`.
    left_out: tuple[Any, ...] = ()

    def __len__(self) -> int:
        return len(self.readers)

    @property
    def keys(self) -> list[Any]:
        """Those of the dicts in answers."""
        return self.names or list(range(len(self)))

    @property
    def is_label(self) -> list[bool]:
        return [isinstance(each, Categorical) for each in self.readers]

    def label(self, k: int) -> str:
        return column_label(self.names, k)

    def encode(self, columns: Iterable[Column]) -> Floats:
        """The columns of a table as points, with no warning about unseen labels."""
        return np.column_stack([r.encode(c) for r, c in zip(self.readers, columns)]).astype(float)

    def as_seen(self, points: Floats) -> Floats:
        """To a model, all labels that it has not seen are one."""
        unseen = [len(r.levels) if isinstance(r, Categorical) else np.inf for r in self.readers]
        return np.minimum(points, unseen)

    def decoded(self, points: Floats) -> dict[Any, Any]:
        """Points as a dict of columns."""
        return dict(zip(self.keys, (r.decode(each) for r, each in zip(self.readers, points.T))))

    def settings(self, points: Floats) -> list[dict[Any, Any]]:
        """Points as a dict each."""
        rows = zip(*(reader.scalars(each) for reader, each in zip(self.readers, points.T)))
        return [dict(zip(self.keys, row)) for row in rows]

    encoded = encode  # SHIM
