"""The entries, norms and truncations of a `TensorTrain`, and the checks of its cores."""

import naive
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from strategies import trains

from sktt import TensorTrain


@given(trains())
def test_agrees_with_the_dense_tensor(train):
    grid, dense = np.argwhere(np.ones(train.shape)), train.to_dense()
    assert_allclose(dense.ravel(), naive.evaluate(train.cores, grid), atol=1e-12)
    assert_allclose(train.evaluate(grid), dense.ravel(), atol=1e-12)
    assert_allclose(train.norm(), np.linalg.norm(dense))
    for bond, values in enumerate(train.singular_values()):
        expected = np.linalg.svd(dense.reshape(np.prod(train.shape[: bond + 1]), -1))[1]
        assert_allclose(values, np.pad(expected, (0, 5))[: train.ranks[bond]], atol=1e-11)
    for same in TensorTrain.from_dense(dense), train.round():
        assert_allclose(same.to_dense(), dense, atol=1e-11)
        assert all(new <= old for new, old in zip(same.ranks, train.ranks))


@given(trains(), st.floats(0.01, 0.9))
def test_truncation_keeps_its_promises(train, tol):
    dense = train.to_dense()
    for rounded in train.round(tol=tol), TensorTrain.from_dense(dense, tol=tol):
        assert naive.relative_error(rounded.to_dense(), dense) <= tol
    assert max(train.round(2).ranks, default=1) <= 2
    assert_allclose(
        train.round(2).to_dense(), TensorTrain.from_dense(dense, 2).to_dense(), atol=1e-9
    )


def test_norm_does_not_overflow_on_the_way():
    assert_allclose(TensorTrain([np.ones((1, 10, 1))] * 500).norm(), 1e250)
    assert_allclose(TensorTrain([np.full((1, 4, 1), 1e150)] * 2).norm(), 4e300)


def test_limits():
    train = TensorTrain([np.ones((1, 10, 1))] * 30)
    with pytest.raises(MemoryError, match="Use evaluate"):
        train.to_dense()
    with pytest.raises(ValueError, match="index 10 in column 0"):
        train.evaluate([[10] * 30])
    assert train.evaluate(np.empty((0, 30))).shape == (0,)


@pytest.mark.parametrize(
    "cores, message",
    [
        ([], "at least one core"),
        ([np.ones((1, 2))], "left rank, mode size"),
        ([np.ones((1, 0, 1))], "left rank, mode size"),
        ([np.ones((1, 2, 2)), np.ones((3, 2, 1))], "left rank 3 where 2"),
        ([np.ones((1, 2, 2))], "right rank 2"),
        ([np.full((1, 2, 1), np.nan)], "finite"),
        ([np.ones((1, 2, 1), complex)], "real numbers"),
    ],
)
def test_bad_cores_are_refused_also_when_swapped_in(cores, message):
    with pytest.raises(ValueError, match=message):
        TensorTrain(cores)
    train = TensorTrain([np.ones((1, 2, 1))])
    train.cores = cores
    with pytest.raises(ValueError, match=message):
        train.evaluate([[1]])
