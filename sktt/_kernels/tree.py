"""The samples as a Gibbs sweep visits them.

Samples that share their first indices share their left product, and likewise from the right. So a
bond has a table for each side, with a row per index combination that occurs.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sktt._utils.typing import Ints

# Possible combinations per sample, up to which counting them is faster than sorting the samples.
_MOST_COUNTED = 16


class Step(NamedTuple):
    """From the table on one side of a core to the next, whose rows are sorted by its level."""

    #: Each new row's old one; where each level's rows begin; each sample's old and new row.
    parents: Ints
    starts: Ints
    before: Ints
    after: Ints
    n_parents: int


def steps(indices: Ints, shape: Sequence[int]) -> list[Step]:
    rows: Ints = np.zeros(len(indices), np.int32)
    found, n_rows = [], 1
    for levels, n in zip(indices.T, shape):
        own = levels.astype(np.int64) * n_rows + rows
        if n * n_rows <= _MOST_COUNTED * len(rows):
            is_taken = np.bincount(own) > 0
            keys, after = is_taken.nonzero()[0], is_taken.cumsum()[own] - 1
        else:
            keys, after = np.unique(own, return_inverse=True)
        starts = keys.searchsorted(np.arange(0, n * n_rows + 1, n_rows))
        found.append(
            Step((keys % n_rows).astype(np.int32), starts, rows, after.astype(np.int32), n_rows)
        )
        rows, n_rows = found[-1].after, len(keys)
    return found
