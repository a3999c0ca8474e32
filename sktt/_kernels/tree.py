"""The samples as a Gibbs sweep visits them.

Samples that share their first indices share their left product, and likewise from the right. So a
bond has a table for each side, with a row per index combination that occurs.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sktt._utils.typing import Ints


class Step(NamedTuple):
    """From the table on one side of a core to the next, whose rows are sorted by its level."""

    #: Each new row's old one; where each level's rows begin; each sample's old and new row.
    parents: Ints
    starts: Ints
    before: Ints
    after: Ints


class Visit(NamedTuple):
    """One core's samples by level, and then by the row of their *near* side."""

    is_near_right: bool
    order: Ints
    starts: Ints
    near_rows: Ints
    far_rows: Ints
    #: By level: whether the matrix between its samples is cheaper than that between its unknowns.
    is_dual: Ints


def steps(indices: Ints, shape: Sequence[int]) -> list[Step]:
    found, rows, n_rows = [], np.zeros(len(indices), np.int32), 1
    for levels, n in zip(indices.T, shape):
        keys, after = np.unique(levels.astype(np.int64) * n_rows + rows, return_inverse=True)
        starts = np.searchsorted(keys, np.arange(n + 1) * n_rows)
        found.append(Step((keys % n_rows).astype(np.int32), starts, rows, after.astype(np.int32)))
        rows, n_rows = found[-1].after, len(keys)
    return found


def visit(levels: Ints, rightwards: Step, leftwards: Step, left: int, right: int) -> Visit:
    is_near_right = len(leftwards.parents) < len(rightwards.parents)
    near, far = (leftwards, rightwards) if is_near_right else (rightwards, leftwards)
    order = np.argsort(near.after, kind="stable").astype(np.int32)
    starts = np.searchsorted(levels[order], np.arange(len(near.starts)))
    counts, size = np.diff(starts).astype(float), left * right
    dual = counts**2 * (counts / 6 + (left + right) / 2 + 12) + 60 * counts
    gram = np.diff(near.starts) * ((left + 1) * (right + 1) * size / 4 + 60)
    primal = gram + size**2 * (size / 6 + 24)
    is_dual = (dual < primal).astype(np.int32)
    return Visit(is_near_right, order, starts, near.before[order], far.before[order], is_dual)
