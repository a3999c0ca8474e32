"""The folds of `TTCompletionCV`.

A train knows nothing about a level that it has no sample of. If all rows of a level are test rows
of the same fold, the level is *stranded*: that fold would score a guess and not the fit. So the
default folds see to it that the training rows of each have every level.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from sklearn.model_selection import KFold, check_cv

from sktt._input.parameters import is_integer
from sktt._utils.random import fixed_seed
from sktt._utils.typing import Floats, Ints, Seed

#: The training rows and the test rows of one fold. Each is an array of row numbers or, if it comes
#: from the user, possibly a list or a mask.
FoldRows: TypeAlias = tuple[Any, Any]

# The number of folds for ``cv=None``, as in scikit-learn.
_DEFAULT_N_SPLITS = 5
# R², the default score, is undefined for fewer test rows than this.
_MIN_TEST_ROWS = 2


def make_folds(
    cv: Any, indices: Ints, X: Any, y: Floats, groups: Any, random_state: Seed
) -> list[FoldRows]:
    """Return the folds that the parameter `cv` stands for.

    A splitter of the user's gets `X`, `y` and `groups`. The default folds need only the `indices`,
    which are `X` as an array of shape (n_samples, d).
    """
    if cv is None or is_integer(cv):
        n_splits = _DEFAULT_N_SPLITS if cv is None else cv
        return _folds_that_keep_levels(indices, n_splits, fixed_seed(random_state))
    folds = list(check_cv(cv).split(X, y, groups))
    if not folds:
        raise ValueError("cv gave no splits. A generator is spent after one fit: pass a list.")
    return folds


def without_rows(folds: list[FoldRows], left_out: Ints, n_rows: int) -> list[FoldRows]:
    """Return the folds with the rows `left_out` in neither their training nor their test rows."""
    if len(left_out) == 0:
        return folds
    # Indexing this array turns a mask into row numbers.
    rows = np.arange(n_rows)
    return [
        (np.setdiff1d(rows[training], left_out), np.setdiff1d(rows[test], left_out))
        for training, test in folds
    ]


def require_rows_in_folds(folds: list[FoldRows]) -> None:
    """Raise a ValueError if a fold has nothing to fit or nothing to score."""
    if any(len(training) == 0 or len(test) == 0 for training, test in folds):
        raise ValueError("cv gave a split with no training or no test rows. Use fewer folds.")


def _folds_that_keep_levels(indices: Ints, n_splits: int, seed: int) -> list[FoldRows]:
    """Return `n_splits` folds of the rows of `indices`, which has the shape (n_samples, d).

    They are the consecutive blocks of scikit-learn's `KFold`, unless the rows are sorted or those
    blocks strand a level. Then the rows are shuffled, and if a level is still stranded, one of its
    rows is never tested.
    """
    # For each row, the number of the fold that tests it.
    fold_of_row: Ints = np.empty(len(indices), np.intp)
    for fold, (_, test_rows) in enumerate(KFold(n_splits).split(indices)):
        fold_of_row[test_rows] = fold

    # A block of sorted rows may hold nearly all of a level, even where it does not strand it.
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
    """Return the first row of each level whose rows are all tested by the same fold."""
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
