"""The kernels that predict, against NumPy."""

import naive
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sktt._fitting.regression_samples import RegressionSamples
from sktt._gaussian_process.candidates import cheap_process
from sktt._gaussian_process.nodes import LabelNodes, LevelNodes, SmoothNodes
from sktt._input.interval import Interval
from sktt._kernels.series import CompiledSeries
from sktt._regressor.bases import Contrasts, Fourier, Polynomials, Spline

pytestmark = pytest.mark.usefixtures("vector_path")
SPAN, REACH, ORDER = Interval(1.0, 5.0), (0.5, 6.0), [3, 0, 4, 1, 2]
BASES = [
    (Polynomials.suited_to(np.linspace(1, 5, 9), Interval(*REACH), 7), 7),
    (Polynomials.suited_to(np.linspace(1, 5, 9), Interval(*REACH, True), 70), 70),
    (Spline.up_to(SPAN), 19),
    (Fourier.up_to(SPAN), 5),
    (Contrasts.for_levels(6), 3),
]


def twin(cores, points):
    rows = np.ones((len(points), 1))
    for core, (basis, size), k in zip(cores, BASES, ORDER):
        numbers = points[:, k] if isinstance(basis, Fourier) else np.clip(points[:, k], *REACH)
        rows = np.einsum("ia,ij,ajb->ib", rows, basis.values(numbers, size), core)
    return rows[:, 0]


@pytest.mark.parametrize("n", [1, 9, 49, 2000])
def test_series_and_its_gradient(n):
    rng = np.random.default_rng(0)
    cores = naive.random_cores([size for _, size in BASES], (1, 13, 2, 5), rng)
    cores[1] *= 0.7 ** np.arange(70)[:, None]
    points = rng.uniform(0, 6.5, (n, 5))
    points[:, 2] = rng.integers(7, size=n) + 0.5
    series = CompiledSeries(cores, [basis.compiled(size, REACH) for basis, size in BASES], ORDER)
    expected, found = twin(cores, points), series.values(points, 2)
    assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())
    assert_array_equal(series.values(np.asfortranarray(points), 1), found)
    assert_array_equal(series.values(points[-1:], 1), found[-1:])
    slopes = np.transpose(
        [(twin(cores, points + h) - twin(cores, points - h)) / 2e-6 for h in 1e-6 * np.eye(5)]
    )
    assert_allclose(series.gradients(points, 2), slopes, atol=1e-6 * np.abs(slopes).max())
    with pytest.raises(ValueError, match="Expected 5 columns"):
        series.values(points[:, :4], 1)


@pytest.mark.parametrize("n_samples", [5, 42, 120])
def test_posterior_variance(n_samples):
    rng = np.random.default_rng(0)
    nodes = [
        SmoothNodes(SPAN, REACH, 13),
        LabelNodes(4, False),
        LevelNodes(np.array([0, 0.1, 0.5, 0.6, 1]), True),
    ]
    points, new = (rng.uniform((1, 0, -1), 5, (n, 3)) for n in (n_samples, 350))
    points[:, 1], new[:, 1] = points[:, 1] * 0.8 // 1, new[:, 1] // 1
    values = np.sin(points.sum(axis=1)) / 3 + 0.5 + rng.normal(0, 0.01, n_samples)
    runs = RegressionSamples.from_rows(points, values, rng.uniform(0.5, 1, n_samples), 0)
    process = cheap_process(nodes, runs).conditioned_on(runs)
    covariance, noise = process.joint_covariance(new)
    assert_allclose(found := process.variance(new), np.diag(covariance) + noise, rtol=1e-8)
    assert_allclose(process.variance(new[:1]), found[:1], rtol=1e-8)
    assert_array_equal(process.variance(new[50:]), found[50:])
