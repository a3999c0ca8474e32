"""Sums in single precision against those in double, and where they must not be used."""

import naive
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sktt import TTCompletion
from sktt._completion.solvers import sweeps
from sktt._completion.solvers.samples import sort_keys
from sktt._kernels.layout import SampleLayout
from sktt._kernels.objective import Precision
from sktt._kernels.sample_objective import SampleObjective
from sktt.datasets import random_tensor_train

SHAPE = 3, 2, 9, 8, 2, 3


def loaded(rank, precision, scale=1.0, lightest=0.5):
    rng = np.random.default_rng(rank)
    X, y = naive.random_indices(SHAPE, 900, rng), rng.normal(size=900)
    weights = np.append(lightest, rng.uniform(0.5, 2, 899))
    cores = naive.random_cores(SHAPE, (rank, 2, rank, 3, rank), rng)
    cores[0], cores[-1] = cores[0] * scale, cores[-1] / scale
    samples = SampleObjective(SampleLayout(X, y, weights, SHAPE), 2)
    samples.load(cores)
    samples.allow(precision)
    return samples, cores, X, y, weights


def assert_close(found, expected):
    assert_allclose(found, expected, rtol=0, atol=2e-5 * np.abs(expected).max())


@pytest.mark.usefixtures("vector_path")
@pytest.mark.parametrize("precision", [Precision.SINGLE, Precision.SINGLE_BLOCKS])
@pytest.mark.parametrize("rank", [1, 2, 3, 4, 7, 8, 13, 16, 27])
def test_every_row_width(rank, precision):
    samples, cores, X, y, weights = loaded(rank, precision)
    for k in 0, 3, 5, 2, 1, 4:
        left, n, right = cores[k].shape
        rows, chosen = naive.features(cores, X, k), np.eye(n)[X[:, k]].T * weights
        grams = np.array([rows.T * each @ rows for each in chosen])
        blocks, gradient, _ = samples.normal_equations(k)
        assert_close(naive.unpack_blocks(blocks, left, right), grams)
        assert_close(gradient.reshape(n, -1), chosen * (y - naive.evaluate(cores, X)) @ rows)
        curvature, direction = np.empty(n), gradient.reshape(n, -1)
        samples.curvature(k, gradient.ravel(), curvature)
        assert_close(curvature, np.einsum("ja,jab,jb->j", direction, grams, direction))
    assert samples.precision == precision


@pytest.mark.parametrize("extreme", [{"scale": 1e60}, {"lightest": 1e-60}])
def test_what_single_precision_cannot_hold_is_summed_in_double(extreme):
    single, double = (loaded(3, p, **extreme)[0] for p in (Precision.SINGLE, Precision.DOUBLE))
    assert_array_equal(single.normal_equations(2)[1], double.normal_equations(2)[1])


@pytest.fixture(scope="module")
def exact():
    X = np.random.default_rng(0).integers(10, size=(12_000, 5))
    return X, random_tensor_train((10,) * 5, 3, random_state=0).evaluate(X)


def test_an_exact_tensor_is_still_found_to_double_precision(exact):
    assert TTCompletion(3, alpha=0).fit(*exact).residual_ < 1e-11


@pytest.mark.parametrize("solver, is_double", [("als", True), ("adf", True), ("auto", False)])
def test_the_papers_solvers_stay_in_double(exact, solver, is_double, monkeypatch):
    model = TTCompletion(2, solver=solver, alpha=0)
    usual = model.fit(*exact).residual_
    monkeypatch.setattr(sweeps.PrecisionRule, "precision", lambda *_: Precision.DOUBLE)
    assert (model.fit(*exact).residual_ == usual) == is_double


def test_keys_that_differ_in_their_low_bits_are_sorted():
    keys = np.random.default_rng(0).integers(40, size=500).astype(np.uint64) + np.uint64(2**63)
    found, order = sort_keys(keys)
    assert_array_equal(order, np.argsort(keys, kind="stable"))
    assert_array_equal(found, np.sort(keys))
