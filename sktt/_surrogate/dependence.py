"""Whether the columns of some rows clearly depend on each other."""

from __future__ import annotations

import itertools

import numpy as np
from scipy.special import chdtrc

from sktt._input.interval import Interval
from sktt._utils.typing import Floats, Ints

# A dependence is clear if chance would show it in any pair this seldom, and if it is this strong.
_CHANCE, _CORRELATION = 1e-4, 0.4
_MOST_LABELS = 50


def _bins(column: Floats) -> Ints:
    count = np.clip(1.2 * np.sqrt(len(column)), 6, 40)
    places = Interval.around(np.unique(column), column.min(), column.max()).points(column)
    return np.round((places + 1) / 2 * count).astype(int)


def _basis(codes: Ints, is_label: bool) -> Floats:
    terms = codes[:, None] == np.unique(codes)[1:] if is_label else codes[:, None]
    return np.linalg.qr(terms - terms.mean(axis=0))[0]


def dependent_pairs(points: Floats, is_label: list[bool]) -> list[tuple[int, int]]:
    """By Bartlett's test of their canonical correlations.

    It goes by which cells of a grid have rows, and not by how many: an adaptive design crowds some
    cells, but leaves none out of reach.
    """
    codes = {
        k: column.astype(int) if is_label[k] else _bins(column)
        for k, column in enumerate(points.T)
        if np.ptp(column) and not (is_label[k] and column.max() > _MOST_LABELS)
    }
    found, n_pairs = [], len(codes) * (len(codes) - 1) / 2
    bases = {k: _basis(each, is_label[k]) for k, each in codes.items()}
    for pair in itertools.combinations(codes, 2):
        first, second = (bases[k] for k in pair)
        if np.linalg.norm(first.T @ second) < _CORRELATION:
            continue
        if not all(is_label[k] for k in pair):
            cells = np.unique([codes[k] for k in pair], axis=1)
            first, second = (_basis(each, is_label[k]) for each, k in zip(cells, pair))
        squares = np.minimum(np.linalg.svd(first.T @ second, compute_uv=False) ** 2, 1 - 1e-4)
        (n, p), q = first.shape, second.shape[1]
        statistic = -(n - (p + q + 3) / 2) * np.log1p(-squares).sum()
        is_strong = squares[0] - (p + q) / n > _CORRELATION**2
        if is_strong and chdtrc(p * q, max(statistic, 0)) * n_pairs < _CHANCE:
            found.append(pair)
    return found
