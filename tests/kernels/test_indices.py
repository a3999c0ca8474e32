"""Sorting, counting and gathering indices, against NumPy."""

import naive
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sktt._kernels.indices import number_combinations, sort_by_key, take, tally_levels


@given(keys=st.lists(st.integers(0, 6)))
def test_counting(keys):
    keys = np.array(keys, np.int32)
    order, inverse, starts = sort_by_key(keys, 7)
    assert_array_equal(order, np.argsort(keys, kind="stable"))
    assert_array_equal(inverse, np.argsort(order))
    assert_array_equal(np.diff(starts), np.bincount(keys, minlength=7))
    totals, first = tally_levels(keys[:, None].copy(), None, [7])
    assert_array_equal(totals, np.diff(starts))
    assert list(first) == [list(keys).index(j) if j in keys else -1 for j in range(7)]


@given(n=st.integers(0, 3000), n_threads=st.integers(1, 3))
def test_gathering_and_numbering(n, n_threads):
    rng, shape = np.random.default_rng(n), (3, 7, 2, 5)
    X, order = naive.random_indices(shape, n, rng), rng.permutation(n).astype(np.int32)
    for array in X, X[:, 0].copy(), rng.normal(size=n):
        assert_array_equal(take(array, order, n_threads), array[order])
    expected = np.ravel_multi_index(X[:, [2, 1, 0]].T, (2, 7, 3))
    assert_array_equal(number_combinations(X, shape, range(2, -1, -1), n_threads), expected)
