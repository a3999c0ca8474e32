"""Find pairs of columns that clearly depend on each other in the samples.

Means, marginals and Sobol indices take the columns as independent, so the user is warned if the
samples say otherwise. A false alarm on a sound design is the worse mistake, so a dependence must be
both strong and significant.

Each column spans a space of centred functions of the samples: a numeric one by the number of its
bin, and a column of labels by the indicators of its levels. The *canonical correlations* r of two
columns are the singular values of ``A.T @ B``, for orthonormal bases A and B of their spaces. With
n samples and spaces of dimensions p and q, Bartlett's statistic

    -(n - (p + q + 3) / 2) * sum(log(1 - r**2))

is about chi-squared with p * q degrees of freedom if the columns are independent.
"""

from __future__ import annotations

import itertools

import numpy as np
from scipy.special import chdtrc

from sktt._input.interval import Interval
from sktt._utils.typing import Floats, Ints

# The accepted probability that independent columns raise an alarm, over all pairs together.
_FALSE_ALARM_RATE = 1e-4
# Weaker correlations are not reported. Many samples would make even a harmless one significant.
_MIN_CORRELATION = 0.4
# Squared correlations are capped here, which keeps Bartlett's statistic finite for a perfect one.
_MAX_SQUARED_CORRELATION = 1 - 1e-4
# A column of labels is not tested if its level numbers go beyond this. Each level adds a function
# to the basis, which costs time and takes more samples to test.
_MAX_LEVEL_NUMBER = 50

# A numeric column of n samples gets about this many times sqrt(n) bins, so that two columns have
# about as many cells as there are samples.
_BINS_PER_ROOT_OF_SAMPLES = 1.2
# With fewer bins, even a perfect dependence would occupy too few cells to be significant.
_MIN_BINS = 6
# `dependent_pairs` counts each occupied cell once, so that a crowded region has no extra weight.
# With more bins than this, such a region would regain its weight by filling many small cells.
_MAX_BINS = 40


def dependent_pairs(points: Floats, is_label: list[bool]) -> list[tuple[int, int]]:
    """Return the pairs of columns of `points` (n, d) that clearly depend on each other.

    Two columns have to be correlated in the samples. Where one is numeric, they must also be so in
    the cells of a grid that hold samples, with each cell counted once. That clears an adaptive
    design, which crowds some cells but leaves none out of reach.
    """
    codes = _codes_of_testable_columns(points, is_label)
    bases = {k: _centred_basis(codes[k], is_label=is_label[k]) for k in codes}
    n_pairs = len(codes) * (len(codes) - 1) / 2

    pairs = []
    for j, k in itertools.combinations(codes, 2):
        first_basis = bases[j]
        second_basis = bases[k]
        # This norm bounds the largest canonical correlation, and rules out most pairs cheaply.
        if np.linalg.norm(first_basis.T @ second_basis) < _MIN_CORRELATION:
            continue
        if not (is_label[j] and is_label[k]):
            occupied_cells = np.unique([codes[j], codes[k]], axis=1)
            first_basis = _centred_basis(occupied_cells[0], is_label=is_label[j])
            second_basis = _centred_basis(occupied_cells[1], is_label=is_label[k])
        if _are_clearly_correlated(first_basis, second_basis, n_pairs):
            pairs.append((j, k))
    return pairs


def _codes_of_testable_columns(points: Floats, is_label: list[bool]) -> dict[int, Ints]:
    """Return each sample's level or bin by column, but for constants and columns of many labels."""
    codes = {}
    for k, column in enumerate(points.T):
        if np.ptp(column) == 0:
            continue
        if not is_label[k]:
            codes[k] = _bin_numbers(column)
        elif column.max() <= _MAX_LEVEL_NUMBER:
            codes[k] = column.astype(int)
    return codes


def _bin_numbers(column: Floats) -> Ints:
    """Return the bin of each value. Bins are even in the values, or in logarithms if those fit."""
    n_steps = np.clip(_BINS_PER_ROOT_OF_SAMPLES * np.sqrt(len(column)), _MIN_BINS, _MAX_BINS)
    interval = Interval.from_levels(np.unique(column), column.min(), column.max())
    shares_of_range = (interval.normalise(column) + 1) / 2
    return np.round(shares_of_range * n_steps).astype(int)


def _centred_basis(codes: Ints, *, is_label: bool) -> Floats:
    """Return an orthonormal basis (n, p) of the centred functions that stand for a column."""
    functions = codes[:, None]
    if is_label:
        # Once they are centred, the first level's indicator is a combination of the others.
        functions = codes[:, None] == np.unique(codes)[1:]
    basis, _ = np.linalg.qr(functions - functions.mean(axis=0))
    return basis


def _are_clearly_correlated(first_basis: Floats, second_basis: Floats, n_pairs: float) -> bool:
    """Return whether two spaces correlate strongly, and significantly among `n_pairs` tests."""
    n, p = first_basis.shape
    q = second_basis.shape[1]
    correlations = np.linalg.svd(first_basis.T @ second_basis, compute_uv=False)
    squares = np.minimum(correlations**2, _MAX_SQUARED_CORRELATION)

    # Chance alone makes the largest squared correlation about this large.
    square_by_chance = (p + q) / n
    is_strong = squares[0] - square_by_chance > _MIN_CORRELATION**2

    statistic = -(n - (p + q + 3) / 2) * np.log1p(-squares).sum()
    p_value = chdtrc(p * q, max(statistic, 0))
    return bool(is_strong and p_value * n_pairs < _FALSE_ALARM_RATE)
