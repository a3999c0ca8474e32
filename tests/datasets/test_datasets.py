"""The test problems and the sampling by slices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import cumulative_trapezoid, trapezoid

from sktt import datasets


def test_slice_sampling():
    X = datasets.sample_slices((30, 40, 50, 60), 2, 5, random_state=0)
    # There are 5 * 2**2 = 20 samples for each of the 180 slices, less a few duplicates.
    assert 0.99 * 3600 < len(np.unique(X, axis=0)) == len(X) <= 3600
    assert min(np.bincount(column).min() for column in X.T) >= 20
    assert_array_equal(X, datasets.sample_slices((30, 40, 50, 60), 2, 5, random_state=0))


def test_formulas():
    assert_allclose(datasets.inverse_norm([[2, 3]]), 1 / 5)
    assert_allclose(datasets.domino([[0, 1, 3]]), 1 / 2)


@pytest.mark.parametrize("spectrum, powers", [("decaying", [1, 2, 3, 4]), ("gap", [1, 2, 5, 6])])
def test_spectra(spectrum, powers):
    train = datasets.random_tensor_train((12,) * 5, 4, spectrum=spectrum, random_state=0)
    assert_allclose(-np.log10(train.singular_values()), [powers] * 4, atol=0.01)


def test_noise_level():
    noise = datasets.add_noise(np.full(5000, 3.0), 0.1, random_state=0) - 3
    assert_allclose([noise.min(), noise.max()], [-0.3, 0.3], rtol=0.01)


def test_pde_converges_to_the_exact_solution():
    parameters, x = np.array([0.5, -1, 1]), np.linspace(-1, 1, 20_001)
    a = 1 + sum(np.sin(m * np.pi * x) * p / (1 + m) ** 2 for m, p in enumerate(parameters, 1))
    # The flux a u' has the slope -1, and the constant for which u is 0 at both ends.
    flux = trapezoid(x / a, x) / trapezoid(1 / a, x) - x
    exact = trapezoid(cumulative_trapezoid(flux / a, x, initial=0), x)
    coarse, fine = (datasets.karhunen_loeve_pde([parameters], None, n_nodes=n) for n in (49, 499))
    # The error goes with the square of the mesh width, and the fine mesh has a tenth of it.
    assert_allclose((coarse - exact) / (fine - exact), 100, rtol=0.02)
    assert_allclose(datasets.karhunen_loeve_pde([[3, 0, 4]], 5, n_nodes=49), coarse)
