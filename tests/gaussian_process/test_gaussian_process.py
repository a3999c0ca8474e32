"""The Gaussian processes' closed forms against direct computations, and their rounding."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sktt._fitting.regression_samples import RegressionSamples, normalise_response
from sktt._gaussian_process import rounding
from sktt._gaussian_process.candidates import tune_product_processes
from sktt._gaussian_process.ensemble import ProcessEnsemble
from sktt._gaussian_process.evidence import Evidence
from sktt._gaussian_process.nodes import LabelNodes, SmoothNodes
from sktt._gaussian_process.product_kernel import ProductKernel, ProductKernelFamily
from sktt._gaussian_process.quadrature_basis import sketch_features
from sktt._gaussian_process.radial import RadialKernelFamily, RadialProcess
from sktt._gaussian_process.rounding import round_to_train
from sktt._input.interval import Interval
from sktt._regressor.bases import Contrasts, Polynomials
from sktt._tensor_train.coefficients import left_products

# Sixty weighted samples of a skewed response, in two numeric columns and one with four labels.
rng = np.random.default_rng(0)
POINTS = np.column_stack([rng.uniform(size=(60, 2)), rng.integers(4, size=60)])
RESPONSE = np.exp(
    POINTS[:, 0] * POINTS[:, 2] / 2 + np.sin(3 * POINTS[:, 1]) + rng.normal(0, 0.02, 60)
)
VALUES = normalise_response(RESPONSE, np.ones(60))[0]
SAMPLES = RegressionSamples.from_rows(POINTS, VALUES, rng.uniform(0.5, 2, 60), 0)
NUMERIC_NODES = SmoothNodes(Interval(0, 1), reach=(0, 1), n_nodes=30)
NODES = [NUMERIC_NODES, NUMERIC_NODES, LabelNodes(4, ordered=True)]


@pytest.fixture(scope="module")
def radial():
    """The radial process, tuned on the samples."""
    return RadialProcess.tuned(NODES, SAMPLES)


@pytest.fixture(scope="module")
def product(radial):
    """The product process with a rough kernel and a warp, tuned on the samples."""
    return tune_product_processes(NODES, SAMPLES, radial)[0]


def product_family_and_parameters():
    """Return the product kernels at the samples, and parameters that are all different."""
    parameters = ProductKernel.first_guess(3).to_vector() + 0.2 * np.sin(np.arange(24))
    return ProductKernelFamily(NODES, SAMPLES.points), parameters


def radial_family_and_parameters():
    """Return the radial kernels at the samples, with one-hot labels, and some parameters."""
    one_hot = np.eye(4)[SAMPLES.points[:, 2].astype(int)]
    coordinates = [SAMPLES.points[:, :1], SAMPLES.points[:, 1:2], one_hot]
    return RadialKernelFamily(coordinates), np.array([0, -0.5, 1, 0.3, -2, -4, 0.4])


@pytest.mark.parametrize("make", [product_family_and_parameters, radial_family_and_parameters])
def test_gradient_of_the_evidence(make):
    family, parameters = make()

    def loss(change):
        return Evidence(family, SAMPLES, parameters + change).loss

    steps = 1e-5 * np.eye(len(parameters))
    central_differences = [(loss(step) - loss(-step)) / 2e-5 for step in steps]
    gradient, _ = Evidence(family, SAMPLES, parameters).gradient_and_information()
    assert_allclose(gradient, central_differences, atol=1e-4)


@pytest.mark.parametrize("kind", ["product", "radial"])
def test_left_out_predictions_are_those_of_refits(kind, request):
    process = request.getfixturevalue(kind)
    left_out_means = process.values - process.left_out_errors()
    for row in 0, 17, 59:
        refit = replace(
            process,
            points=np.delete(process.points, row, axis=0),
            values=np.delete(process.values, row),
            weights=np.delete(process.weights, row),
        )
        if kind == "product":
            # The column kernels would otherwise be centred anew, on the remaining samples.
            vars(refit)["_node_matrices"] = process._node_matrices
        assert_allclose(refit.mean(process.points[[row]]), left_out_means[row], atol=1e-7)


def test_joint_covariance_has_the_variances_on_its_diagonal(product):
    points = POINTS[:10] * [0.9, 0.8, 1]
    covariance, noise = product.joint_covariance(points)
    assert_allclose(np.diag(covariance) + noise, product.variance(points), rtol=1e-6)


@pytest.fixture
def bases():
    return [
        Polynomials.suited_to(POINTS[:, 0], Interval(0, 1), 48),
        Polynomials.suited_to(POINTS[:, 1], Interval(0, 1), 48),
        Contrasts.for_levels(4),
    ]


def test_rounding_ends_if_an_exact_sum_exceeds_the_highest_rank(product, bases, monkeypatch):
    # Without a warp the members are added exactly, so the sum has a higher rank than any of them.
    monkeypatch.setattr(rounding, "_MAX_AFFINE_STRENGTH", np.inf)
    monkeypatch.setattr(rounding, "_MAX_RANK", 3)
    monkeypatch.setattr(rounding, "_FIRST_N_RIGHT_POINTS", 4)
    attempts = []

    def counted_sketch(*args):
        attempts.append(args)
        assert len(attempts) < 50, "Rounding goes round in circles."
        return sketch_features(*args)

    monkeypatch.setattr(rounding, "sketch_features", counted_sketch)
    ensemble = ProcessEnsemble([product], np.ones(1), product, SAMPLES)
    with_rules = [basis.with_quadrature(len(basis.groups)) for basis in bases]
    cores = round_to_train(ensemble, with_rules, np.arange(3), 1e-5)
    assert max(core.shape[0] for core in cores) <= 4


@pytest.mark.parametrize("order", [[0, 1, 2], [1, 2, 0]])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_the_train_holds_the_ensemble(product, radial, bases, order, tolerance):
    ensemble = ProcessEnsemble([product, radial], np.array([0.9, 0.1]), product, SAMPLES)
    with_rules = [basis.with_quadrature(len(basis.groups)) for basis in bases]
    cores = round_to_train(ensemble, with_rules, np.array(order), tolerance)

    features = [bases[k].values(POINTS[:, k], core.shape[1]) for k, core in zip(order, cores)]
    train_values = left_products(features, cores)[-1][:, 0]
    assert np.std(train_values - ensemble.mean(POINTS)) < 2 * tolerance
