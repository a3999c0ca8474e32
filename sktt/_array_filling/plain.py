"""The plain ways to fill holes: means along modes, and straight lines between neighbours."""

from __future__ import annotations

import numpy as np

from sktt._array_filling.modes import all_but
from sktt._utils.memory import row_batches
from sktt._utils.typing import Flags, Floats

_BACKFITTING_ROUNDS = 8


def sum_of_means(values: Floats, known: Flags, terms: list[tuple[int, ...]]) -> Floats:
    """Each term is a mean along some modes, of what the others leave."""
    fitted = np.full(values.shape, values.mean(where=known))
    left = np.where(known, values - fitted, 0)
    counts = [np.maximum(known.sum(modes, keepdims=True), 1) for modes in terms]
    for modes, count in [*zip(terms, counts)] * (_BACKFITTING_ROUNDS if len(terms) > 2 else 1):
        means = left.sum(modes, keepdims=True) / count
        fitted += means
        np.subtract(left, means, out=left, where=known)
    return fitted


def straight_lines(values: Floats, known: Flags, k: int, spacing: Floats | None = None) -> Floats:
    """Along mode k, with level ends. A line without a known entry is 0."""
    n = values.shape[k]
    spacing = np.linspace(0, 1, n) if spacing is None else spacing
    order, filled = np.argsort(spacing), np.moveaxis(values, k, -1).copy()
    lines, seen = filled.reshape(-1, n), np.moveaxis(known, k, -1).reshape(-1, n)
    places = spacing[order]
    for rows in row_batches(len(lines), 1 + 2**16 // n):
        own, given = seen[rows][:, order], lines[rows][:, order]
        before = np.maximum.accumulate(np.where(own, np.arange(n), -1), axis=1)
        after = np.minimum.accumulate(np.where(own, np.arange(n), n)[:, ::-1], axis=1)[:, ::-1]
        before = np.where(before < 0, after % n, before)
        after = np.where(after == n, before, after)
        low, high = (np.take_along_axis(given, each, axis=1) for each in (before, after))
        widths = np.where(after == before, np.inf, places[after] - places[before])
        lines[rows, order] = low + (high - low) * (places - places[before]) / widths
    lines[~seen.any(axis=1)] = 0
    return np.moveaxis(filled, -1, k)


def interpolated(values: Floats, known: Flags, k: int, spacing: Floats) -> Floats:
    """Straight lines. A line without a known entry gets the means of the levels."""
    filled = straight_lines(values, known, k, spacing)
    if (empty := ~known.any(k, keepdims=True)).any():
        others = all_but(values.ndim, k)
        np.copyto(filled, sum_of_means(values, known, [others]), where=empty)
    return filled
