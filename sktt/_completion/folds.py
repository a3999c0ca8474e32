"""The default folds of cross-validation on a grid."""

from __future__ import annotations

import numpy as np
from sklearn.model_selection import KFold

from sktt._utils.typing import Ints


def _stranded(indices: Ints, folds: Ints) -> Ints:
    """One row of each level that lies within a single fold, which would then test it unseen."""
    found = []
    for column in indices.T:
        _, first, levels = np.unique(column, return_index=True, return_inverse=True)
        found.append(first[np.bincount(levels, folds != folds[first][levels]) == 0])
    return np.concatenate(found)


def folds_that_keep_levels(indices: Ints, n_splits: int, seed: int) -> list[tuple[Ints, Ints]]:
    """Those of `KFold` if they will do, and else shuffled ones."""
    folds = np.empty(len(indices), np.intp)
    for number, (_, test) in enumerate(KFold(n_splits).split(indices)):
        folds[test] = number
    is_sorted = any(
        column[0] != column[-1] and ((steps := np.diff(column)).min() >= 0 or steps.max() <= 0)
        for column in indices.T
    )
    if is_sorted or len(_stranded(indices, folds)):
        folds = np.random.default_rng(seed).permutation(folds)
        spared = folds.copy()
        spared[_stranded(indices, folds)] = n_splits
        # R² needs two rows in every fold.
        if np.bincount(spared, minlength=n_splits)[:n_splits].min() >= 2:
            folds = spared
    return [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(n_splits)]
