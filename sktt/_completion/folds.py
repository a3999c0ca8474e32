"""The folds of `TTCompletionCV`.

A fold is a pair of arrays: the numbers of its training rows, and those of its test rows. A train
knows nothing about a level that it has no sample of. So the default folds see to it that the
training rows of each have every level.
"""

from __future__ import annotations

import numpy as np
from sklearn.model_selection import KFold

from sktt._utils.typing import Ints

# R², the default score, is undefined for fewer test rows than this.
_MIN_TEST_ROWS = 2


def folds_that_keep_levels(indices: Ints, n_splits: int, seed: int) -> list[tuple[Ints, Ints]]:
    """Return `n_splits` folds of the rows of `indices`, which has the shape (n_samples, d).

    They are the consecutive blocks of scikit-learn's `KFold`, unless the rows are sorted or one
    block has all rows of some level. Then the rows are shuffled, and if a level still lies within
    one fold's test rows, one of its rows is never tested.
    """
    fold_of_row = np.empty(len(indices), np.intp)
    for fold, (_, test_rows) in enumerate(KFold(n_splits).split(indices)):
        fold_of_row[test_rows] = fold

    is_sorted = any(_is_sorted(column) for column in indices.T)
    if is_sorted or len(_rows_of_stranded_levels(indices, fold_of_row)) > 0:
        fold_of_row = np.random.default_rng(seed).permutation(fold_of_row)
        fold_of_row = _spare_stranded_levels(indices, fold_of_row, n_splits)

    return [
        (np.flatnonzero(fold_of_row != fold), np.flatnonzero(fold_of_row == fold))
        for fold in range(n_splits)
    ]


def _is_sorted(column: Ints) -> bool:
    """Return whether a column only rises or only falls, without being constant."""
    if column[0] == column[-1]:
        return False
    steps = np.diff(column)
    return bool(steps.min() >= 0 or steps.max() <= 0)


def _rows_of_stranded_levels(indices: Ints, fold_of_row: Ints) -> Ints:
    """Return one row of each *stranded* level: one whose rows are all tested by the same fold."""
    rows = []
    for column in indices.T:
        _, first_rows, level_of_row = np.unique(column, return_index=True, return_inverse=True)
        first_fold_of_level = fold_of_row[first_rows]
        is_in_another_fold = fold_of_row != first_fold_of_level[level_of_row]
        n_in_other_folds = np.bincount(level_of_row[is_in_another_fold], minlength=len(first_rows))
        rows.append(first_rows[n_in_other_folds == 0])
    return np.concatenate(rows)


def _spare_stranded_levels(indices: Ints, fold_of_row: Ints, n_splits: int) -> Ints:
    """Keep a row of each stranded level for training, unless that leaves too few rows to test.

    Such a row gets the number `n_splits`, which no fold has.
    """
    spared = fold_of_row.copy()
    spared[_rows_of_stranded_levels(indices, fold_of_row)] = n_splits
    n_test_rows = np.bincount(spared, minlength=n_splits)[:n_splits]
    return spared if n_test_rows.min() >= _MIN_TEST_ROWS else fold_of_row
