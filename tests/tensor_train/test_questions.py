"""The moments and the extreme entries of a train, against those of its dense tensor."""

import itertools

import naive
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from strategies import trains

from sktt import TensorTrain
from sktt._tensor_train import search


def conditional_mean(dense, weights, kept):
    """Average over all modes but the `kept` ones. The averaged axes remain, with a length of 1."""
    for k, mode_weights in enumerate(weights):
        if k not in kept:
            probabilities = mode_weights / mode_weights.sum()
            dense = np.expand_dims(np.tensordot(dense, probabilities, (k, 0)), k)
    return dense


def variance(dense, weights, kept):
    """Return the variance of the conditional mean, which is the part that `kept` modes explain."""
    centred = conditional_mean(dense, weights, kept) - conditional_mean(dense, weights, ())
    return conditional_mean(np.broadcast_to(centred**2, dense.shape), weights, ()).item()


@given(trains())
def test_moments(train):
    dense, modes = train.to_dense(), set(range(len(train.shape)))
    weights = [np.random.default_rng(n).uniform(0.1, 1, n) for n in train.shape]
    whole = variance(dense, weights, modes)
    assert_allclose([train.mean(), train.var()], [dense.mean(), dense.var()], atol=1e-12)
    assert_allclose(train.mean(weights), conditional_mean(dense, weights, ()).item(), atol=1e-12)
    assert_allclose(train.var(dict(enumerate(weights))), whole, atol=1e-12)
    found = train.sobol_indices(weights, pairs=True)
    first = [variance(dense, weights, {k}) for k in modes]
    assert_allclose(found.first_order * whole, first, atol=1e-12)
    assert_allclose(
        found.total * whole,
        [whole - variance(dense, weights, modes - {k}) for k in modes],
        atol=1e-12,
    )
    for i, j in itertools.combinations(modes, 2):
        joint = variance(dense, weights, {i, j}) - first[i] - first[j]
        assert_allclose(found.pairs[[i, j], [j, i]] * whole, joint, atol=1e-12)
        expected = conditional_mean(dense, weights, {i, j}).reshape(train.shape[i], -1)
        assert_allclose(train.marginal([j, i], weights), expected.T, atol=1e-12)


def additive(terms, offset=0.0):
    """Return the train of rank 2 whose entry at i is ``offset + sum(terms[k][i[k]] for all k)``."""
    # Each slice is [[1, t], [0, 1]], and a product of such matrices adds up their corners t.
    cores = [
        np.array([[np.ones_like(t), t], [np.zeros_like(t), np.ones_like(t)]]).swapaxes(1, 2)
        for t in terms
    ]
    cores[0] = cores[0][:1] + offset * cores[0][1:]
    return TensorTrain([*cores[:-1], cores[-1][:, :, 1:]])


def test_a_hundred_modes_with_a_huge_mean():
    terms = np.random.default_rng(0).normal(size=(100, 10))
    train, parts = additive(terms, offset=1e9), terms.var(axis=1)
    assert_allclose(train.var(), parts.sum(), rtol=1e-6)
    found = train.sobol_indices(pairs=True)
    assert_allclose([found.first_order, found.total], [parts / parts.sum()] * 2, rtol=1e-5)
    assert found.pairs.max() < 1e-12
    indices, values = train.argmax(2)
    assert_array_equal(indices[0], terms.argmax(axis=1))
    # The second largest entry gives up the best level in the mode where that costs least.
    leads_of_best_levels = np.diff(np.sort(terms))[:, -1]
    assert_allclose(values[0] - values[1], leads_of_best_levels.min(), atol=1e-4)


@given(trains())
def test_extremes(train):
    dense = train.to_dense()
    indices, values = train.argmax(3)
    assert_allclose(values, np.sort(dense, axis=None)[::-1][:3])
    assert_allclose(dense[tuple(indices.T)], values)
    last = train.shape[0] - 1
    indices, values = train.argmin(2, fixed={0: last})
    assert_allclose(values, np.sort(dense[last], axis=None)[:2])
    assert_allclose(dense[tuple(indices.T)], values)


@pytest.mark.parametrize("seed", range(5))
def test_heuristic_search_finds_the_best_of_a_random_train(seed, monkeypatch):
    train = TensorTrain(naive.random_cores((7,) * 7, (4,) * 6, np.random.default_rng(seed)))
    exact = train.argmax(5)
    monkeypatch.setattr(search, "_MAX_EXHAUSTIVE_SIZE", 0)
    assert_array_equal(train.argmax(5)[0], exact[0])


def test_bad_questions():
    train = additive(np.ones((3, 2)))
    assert not train.sobol_indices().total.any()
    for call, message in (
        (lambda: train.mean([None, [1, -1], None]), "weights of mode 1"),
        (lambda: train.mean([None]), "each of the 3 modes"),
        (lambda: train.marginal([1, 1]), "none twice"),
        (lambda: train.marginal(3), "from 0 to 2"),
        (lambda: train.argmax(fixed={0: 2}), "fixed index of mode 0"),
        (lambda: train.argmax(0), "k must be"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
