"""Recurrences and Gauss rules, against the classical ones and against exact moments."""

import numpy as np
import pytest
from numpy.polynomial import hermite_e, legendre
from numpy.testing import assert_allclose

from sktt._utils.quadrature import gauss_rule, panel_rule, recurrence_coefficients


def points_and_widths(low, high, n_panels):
    """Return the nodes and weights of equal panels from `low` to `high`, as flat arrays."""
    edges = np.linspace(low, high, n_panels + 1)
    nodes, weights = panel_rule(edges[:-1], edges[1:])
    return nodes.ravel(), weights.ravel()


@pytest.mark.parametrize("degree", [0, 1, 8, 15])
def test_each_panel_integrates_polynomials_exactly(degree):
    starts = np.array([-1.0, 0.25, 2.0])
    ends = np.array([0.5, 1.0, 2.0])  # The last panel is empty.
    nodes, weights = panel_rule(starts, ends)
    exact = (ends ** (degree + 1) - starts ** (degree + 1)) / (degree + 1)
    assert_allclose(np.sum(weights * nodes**degree, axis=1), exact, rtol=1e-12)


def test_the_uniform_distribution_has_legendres_recurrence_and_rule():
    centres, scales = recurrence_coefficients(*points_and_widths(-1, 1, 3), size=8)
    degrees = np.arange(1, 8)
    assert_allclose(centres, np.zeros(8), atol=1e-14)
    assert_allclose(scales, degrees / np.sqrt(4 * degrees**2 - 1), rtol=1e-12)

    nodes, weights = gauss_rule(centres, scales)
    expected_nodes, expected_weights = legendre.leggauss(8)
    assert_allclose(nodes, expected_nodes, rtol=1e-12)
    assert_allclose(weights, expected_weights / 2, rtol=1e-12)


def test_the_normal_distribution_has_hermites_rule():
    points, widths = points_and_widths(-12, 12, 48)
    masses = widths * np.exp(-(points**2) / 2)
    nodes, weights = gauss_rule(*recurrence_coefficients(points, masses, size=6))
    expected_nodes, expected_weights = hermite_e.hermegauss(6)
    assert_allclose(nodes, expected_nodes, rtol=1e-10)
    assert_allclose(weights, expected_weights / expected_weights.sum(), rtol=1e-10)


@pytest.mark.parametrize("n_nodes", [1, 2, 5])
def test_a_gauss_rule_has_the_moments_of_a_skewed_distribution(n_nodes):
    points, masses = np.random.default_rng(0).exponential(size=(2, 200))
    # The rule is to ignore the scales that it has no centres for.
    centres, scales = recurrence_coefficients(points, masses, size=7)
    nodes, weights = gauss_rule(centres[:n_nodes], scales)
    assert len(nodes) == n_nodes
    for degree in range(2 * n_nodes):
        expected = np.average(points**degree, weights=masses)
        assert_allclose(weights @ nodes**degree, expected, rtol=1e-10)


def test_a_distribution_with_few_points_is_its_own_rule():
    points = np.array([3.0, -1.0, 3.0, 0.5, 7.0])
    masses = np.array([1.0, 2.0, 4.0, 3.0, 0.0])
    centres, scales = recurrence_coefficients(points, masses, size=10)
    assert (len(centres), len(scales)) == (3, 2)
    nodes, weights = gauss_rule(centres, scales)
    assert_allclose(nodes, [-1, 0.5, 3])
    assert_allclose(weights, [0.2, 0.3, 0.5])


def test_as_many_polynomials_as_points_stay_orthogonal():
    """A recurrence that is not orthogonalised against all earlier polynomials fails here."""
    points = np.linspace(-1, 1, 100)
    nodes, weights = gauss_rule(*recurrence_coefficients(points, np.ones(100), size=100))
    assert_allclose(nodes, points, atol=1e-12)
    assert_allclose(weights, 0.01, rtol=1e-9)


def test_points_far_from_zero_keep_their_recurrence():
    points = np.arange(20.0)
    shift = 2.0**40  # The shifted points are still exact.
    centres, scales = recurrence_coefficients(points, np.ones(20), size=6)
    far_centres, far_scales = recurrence_coefficients(points + shift, np.ones(20), size=6)
    assert_allclose(far_centres, centres + shift, rtol=1e-15)
    assert_allclose(far_scales, scales, rtol=1e-12)
