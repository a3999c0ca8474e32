import numpy as np
import pytest
from numpy.testing import assert_allclose

from sktt._fitting.runs import Runs, normalised
from sktt._gaussian_process import tuning
from sktt._gaussian_process.factors import LabelNodes, SmoothNodes
from sktt._gaussian_process.process import Limit, _for_tuning
from sktt._gaussian_process.rounding import limit_as_train
from sktt._input.interval import Interval
from sktt._regressor.bases import Contrasts, Polynomials
from sktt._tensor_train.coefficients import left_products

rng = np.random.default_rng(0)
POINTS = np.column_stack([rng.uniform(size=(60, 2)), rng.integers(4, size=60)])
VALUES = np.exp(
    POINTS[:, 0] * POINTS[:, 2] / 2 + np.sin(3 * POINTS[:, 1]) + rng.normal(0, 0.02, 60)
)
RUNS = Runs.of(POINTS, normalised(VALUES, np.ones(60))[0], rng.uniform(0.5, 2, 60), 0)
NODES = [*[SmoothNodes(Interval(0, 1), (0, 1), 30)] * 2, LabelNodes(4, True)]


@pytest.fixture(scope="module")
def limit():
    return Limit.tuned(NODES, RUNS).given(RUNS)


def test_gradient_of_the_evidence():
    samples, _ = _for_tuning(NODES, RUNS)
    vector = tuning.Kernel.first_guess(3).vector + 0.2 * np.sin(np.arange(24))

    def evidence(vector):
        return tuning._Evidence(samples, tuning.Kernel.of(vector))

    steps = 1e-5 * np.eye(24)
    slopes = [(evidence(vector + h).loss - evidence(vector - h).loss) / 2e-5 for h in steps]
    assert_allclose(evidence(vector).derivatives()[0], slopes, atol=1e-4)


def test_left_out_predictions_are_those_of_refits(limit):
    process, fields = limit.members[0], ("points", "values", "weights")
    for row in 0, 17, 59:
        others = {name: np.delete(getattr(process, name), row, axis=0) for name in fields}
        refit = type(process)(process.nodes, process.kernel, process.warp, *others.values(), 59)
        vars(refit)["_matrices"] = process._matrices
        assert_allclose(refit.mean(process.points[[row]]), process.left_out()[0][row], atol=1e-7)


def test_joint_covariance_has_the_variances_on_its_diagonal(limit):
    points = POINTS[:10] * [0.9, 0.8, 1]
    covariance, noise = limit.members[0].joint(points)
    assert_allclose(np.diag(covariance) + noise, limit.members[0].variance(points), rtol=1e-6)


@pytest.mark.parametrize("order", [[0, 1, 2], [1, 2, 0]])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_the_train_holds_the_limit(limit, order, tolerance):
    bases = [
        *(Polynomials.suited_to(POINTS[:, k], Interval(0, 1), 48) for k in (0, 1)),
        Contrasts.of(4),
    ]
    cores = limit_as_train(
        limit, [b.frame(len(b.groups)) for b in bases], np.array(order), tolerance
    )
    features = [bases[k].values(POINTS[:, k], core.shape[1]) for k, core in zip(order, cores)]
    assert np.std(left_products(features, cores)[-1][:, 0] - limit.mean(POINTS)) < 2 * tolerance
