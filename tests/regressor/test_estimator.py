import numpy as np
import pytest
from naive import relative_error
from numpy.testing import assert_allclose

from sktt import TTRegressor, datasets
from sktt._input.interval import Interval
from sktt._regressor import bases, evidence

X, TEST = np.random.default_rng(0).uniform(-1, 1, (2, 500, 3))
BOUNDS = [(-1, 1)] * 3


@pytest.mark.parametrize(
    "basis",
    [
        bases.Polynomials.suited_to(X[:, 0] ** 3, Interval(-2, 1), 30),
        bases.Polynomials.suited_to(np.exp(3 * X[:, 0]), Interval(0.01, 50, True), 30),
        bases.Fourier.up_to(Interval(2, 3)),
        bases.Spline.up_to(Interval(2, 3)),
        bases.Contrasts.for_levels(11),
    ],
    ids=lambda basis: type(basis).__name__,
)
@pytest.mark.parametrize("size", [1, 5, 11])
def test_bases_are_orthonormal_and_start_with_one(basis, size):
    nodes, weights = basis.quadrature_rule()
    values = basis.values(nodes, size)
    assert_allclose(values.T * weights @ values, np.eye(size), atol=1e-9)
    assert_allclose(values[:, 0], 1)


@pytest.mark.parametrize(
    "basis, function, tolerance",
    [
        ("legendre", lambda a, b, c: np.exp(a + b) + c**2, 1e-7),
        ("fourier", lambda a, b, c: np.sin(np.pi * (a + 2 * b)) + np.cos(3 * np.pi * c), 1e-7),
        ("spline", lambda a, b, c: np.abs(a - 0.5) ** 3 * b + c, 1e-7),
        (
            ["spline", "fourier", "legendre"],
            lambda a, b, c: np.abs(a) * np.cos(np.pi * b) + c,
            3e-3,
        ),
    ],
)
def test_each_basis_fits_its_kind(basis, function, tolerance):
    model = TTRegressor(basis=basis, bounds=BOUNDS).fit(X, function(*X.T))
    assert relative_error(model.predict(TEST), function(*TEST.T)) < tolerance


def test_fixed_degree_and_rank():
    model = TTRegressor(1, degree={0: 2, 1: 1, 2: 0}, bounds=BOUNDS).fit(X, X[:, 0] ** 2 * X[:, 1])
    assert (model.ranks_, model.degrees_) == ((1, 1), (2, 1, 0))
    assert_allclose(model.predict(TEST), TEST[:, 0] ** 2 * TEST[:, 1], atol=1e-8)


def test_noise_is_not_fitted():
    noisy = X.sum(axis=1) + np.random.default_rng(1).normal(0, 0.3, len(X))
    assert (
        relative_error(TTRegressor(bounds=BOUNDS).fit(X, noisy).predict(TEST), TEST.sum(axis=1))
        < 0.12
    )


def test_models_too_large_for_joint_steps(monkeypatch):
    monkeypatch.setattr(evidence, "MAX_JOINT_UNKNOWNS", 0)
    model = TTRegressor(bounds=BOUNDS).fit(X, np.sin(X.sum(axis=1)))
    assert relative_error(model.predict(TEST), np.sin(TEST.sum(axis=1))) < 1e-3


def test_positive_column_may_go_logarithmic():
    points = np.random.default_rng(0).uniform(1, 100, (600, 2))
    values = np.log(points[:, 0]) ** 2 * points[:, 1]
    model = TTRegressor(bounds=[(1, 100)] * 2).fit(points[:400], values[:400])
    assert relative_error(model.predict(points[400:]), values[400:]) < 1e-6


def test_outside_the_bounds():
    model = TTRegressor(bounds=BOUNDS).fit(X, X[:, 0] ** 3 + X[:, 1])
    with pytest.warns(UserWarning, match="outside of .-1, 1. in column 0"):
        assert_allclose(model.predict([[1e300, 0.5, 0], [-3, 0.5, 0]]), [1.5, -0.5], atol=1e-4)
    with pytest.raises(ValueError, match="Widen bounds"):
        TTRegressor(bounds={1: (0, 1)}).fit(X, X[:, 0])


def test_unseen_category_gets_the_mean():
    model = TTRegressor().fit([["a"], ["b"], ["c"]], [1.0, 2.0, 6.0])
    with pytest.warns(UserWarning, match="not seen in column 0, such as 'z'"):
        assert_allclose(model.predict([["z"]]), model.predict([["a"], ["b"], ["c"]]).mean())


@pytest.mark.parametrize(
    "name, low, high", [("borehole", 70, 72), ("piston", 0.46, 0.47), ("otl_circuit", 5.3, 5.32)]
)
def test_simulators_at_the_centre_of_their_domain(name, low, high):
    centre = datasets.sample_simulator(name, 1).bounds.mean(axis=1)
    assert low < getattr(datasets, name)([centre])[0] < high


def test_ishigami_sobol_indices():
    sample = datasets.sample_simulator("ishigami", 1000, random_state=0)
    model = TTRegressor(bounds=sample.bounds).fit(sample.data, sample.target)
    parts = np.array([(1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225])
    first, second, joint = parts / parts.sum()
    found = model.sobol_indices(pairs=True)
    assert_allclose([model.mean(), model.var()], [3.5, parts.sum()], rtol=1e-6)
    assert_allclose(list(found.first_order.values()), [first, second, 0], atol=1e-6)
    assert_allclose(list(found.total.values()), [first + joint, second, joint], atol=1e-6)
    assert_allclose([found.pairs[0, 1], found.pairs[0, 2]], [0, joint], atol=1e-6)
    assert_allclose(model.tensor_train_.sobol_indices().first_order, [first, second, 0], atol=1e-3)


def test_pde_expected_value():
    points = np.random.default_rng(0).uniform(-1, 1, (400, 5))
    model = TTRegressor(bounds=[(-1, 1)] * 5).fit(points, datasets.karhunen_loeve_pde(points, None))
    nodes, weights = np.polynomial.legendre.leggauss(5)
    grid = np.argwhere(np.ones((5,) * 5))
    expected = (weights[grid] / 2).prod(axis=1) @ datasets.karhunen_loeve_pde(nodes[grid], None)
    assert_allclose(model.mean(), expected, rtol=1e-5)


@pytest.mark.parametrize("n_samples", [30, 300])
@pytest.mark.parametrize("offset", [0, 3, 1e6])
def test_one_column_is_fitted_whatever_the_rank(n_samples, offset):
    # A train of one core has no bond, so its tuple of ranks is empty although a rank is given.
    column = X[:n_samples, :1]
    noise = 0.03 * np.random.default_rng(1).normal(size=n_samples)
    model = TTRegressor(rank=2, random_state=0).fit(
        column, offset + np.sin(2 * column[:, 0]) + noise
    )
    inside = 0.8 * TEST[:, :1]
    assert model.score(inside, offset + np.sin(2 * inside[:, 0])) > 0.99


@pytest.mark.parametrize("lowest, tolerance", [(1e-12, 1e-4), (1e-100, 1e-2), (0, 0.2)])
def test_sample_within_round_off_of_logarithmic_bounds_is_covered(lowest, tolerance):
    # The first sample misses the bounds by 1e-8 of their width, which is many decades. A zero rules
    # out the logarithmic scale, and the fit is then only rough.
    points = 1e-4 * 1e4 ** X[:200, :2]
    points[0, 0] = lowest
    model = TTRegressor(bounds=[(1e-8, 1)] * 2).fit(points, np.log(points + 1e-9).sum(axis=1))
    new_points = 1e-4 * 1e4 ** TEST[:, :2]
    expected = np.log(new_points + 1e-9).sum(axis=1)
    assert relative_error(model.predict(new_points), expected) < tolerance
