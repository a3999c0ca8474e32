from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sktt._fitting.regression_samples import RegressionSamples, normalised
from sktt._gaussian_process.candidates import tune_product_processes
from sktt._gaussian_process.ensemble import ProcessEnsemble
from sktt._gaussian_process.evidence import Evidence
from sktt._gaussian_process.factors import Factor
from sktt._gaussian_process.nodes import LabelNodes, SmoothNodes
from sktt._gaussian_process.product_kernel import ProductCovariance, ProductKernel
from sktt._gaussian_process.radial import RadialCovariance, RadialProcess
from sktt._gaussian_process.rounding import round_to_train
from sktt._input.interval import Interval
from sktt._regressor.bases import Contrasts, Polynomials
from sktt._tensor_train.coefficients import left_products

rng = np.random.default_rng(0)
POINTS = np.column_stack([rng.uniform(size=(60, 2)), rng.integers(4, size=60)])
VALUES = np.exp(
    POINTS[:, 0] * POINTS[:, 2] / 2 + np.sin(3 * POINTS[:, 1]) + rng.normal(0, 0.02, 60)
)
RUNS = RegressionSamples.of(POINTS, normalised(VALUES, np.ones(60))[0], rng.uniform(0.5, 2, 60), 0)
NODES = [*[SmoothNodes(Interval(0, 1), (0, 1), 30)] * 2, LabelNodes(4, True)]


@pytest.fixture(scope="module")
def radial():
    return RadialProcess.tuned(NODES, RUNS)


@pytest.fixture(scope="module")
def product(radial):
    return tune_product_processes(NODES, RUNS, radial)[0]


def product_kernel():
    features = [nodes.features(column) for nodes, column in zip(NODES, RUNS.points.T)]
    kernel = partial(ProductCovariance, list(map(Factor, NODES, features)), features)
    return kernel, ProductKernel.first_guess(3).parameters + 0.2 * np.sin(np.arange(24))


def radial_kernel():
    coordinates = [
        RUNS.points[:, :1],
        RUNS.points[:, 1:2],
        np.eye(4)[RUNS.points[:, 2].astype(int)],
    ]
    return partial(RadialCovariance, coordinates), np.array([0, -0.5, 1, 0.3, -2, -4, 0.4])


@pytest.mark.parametrize("make", [product_kernel, radial_kernel])
def test_gradient_of_the_evidence(make):
    kernel, parameters = make()
    evidence, steps = partial(Evidence, kernel, RUNS), 1e-5 * np.eye(len(parameters))
    slopes = [(evidence(parameters + h).loss - evidence(parameters - h).loss) / 2e-5 for h in steps]
    assert_allclose(evidence(parameters).derivatives()[0], slopes, atol=1e-4)


@pytest.mark.parametrize("kind", ["product", "radial"])
def test_left_out_predictions_are_those_of_refits(kind, request):
    process, fields = request.getfixturevalue(kind), ("points", "values", "weights")
    for row in 0, 17, 59:
        others = {name: np.delete(getattr(process, name), row, axis=0) for name in fields}
        refit = replace(process, **others)
        if kind == "product":
            vars(refit)["_matrices"] = process._matrices
        assert_allclose(refit.mean(process.points[[row]]), process.left_out()[0][row], atol=1e-7)


def test_joint_covariance_has_the_variances_on_its_diagonal(product):
    points = POINTS[:10] * [0.9, 0.8, 1]
    covariance, noise = product.joint(points)
    assert_allclose(np.diag(covariance) + noise, product.variance(points), rtol=1e-6)


@pytest.mark.parametrize("order", [[0, 1, 2], [1, 2, 0]])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_the_train_holds_the_blend(product, radial, order, tolerance):
    blend = ProcessEnsemble([product, radial], np.array([0.9, 0.1]), product, RUNS)
    bases = [
        *(Polynomials.suited_to(POINTS[:, k], Interval(0, 1), 48) for k in (0, 1)),
        Contrasts.of(4),
    ]
    cores = round_to_train(
        blend, [b.frame(len(b.groups)) for b in bases], np.array(order), tolerance
    )
    features = [bases[k].values(POINTS[:, k], core.shape[1]) for k, core in zip(order, cores)]
    assert np.std(left_products(features, cores)[-1][:, 0] - blend.mean(POINTS)) < 2 * tolerance
