import pickle

import naive
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sktt import BayesianTTRegressor
from sktt._bayesian import posterior
from sktt._kernels.gibbs import draw_core
from sktt._kernels.layout import Layout
from sktt._kernels.samples import Samples

QUICK = {"rank": 4, "n_chains": 4, "n_iter": 60}


def table(n_rows, seed, doses=(0.01, 0.1, 1, 10, 100, 1000)):
    rng = np.random.default_rng(seed)
    columns = {"kind": list("abcde"), "dose": doses, "time": np.arange(8)}
    X = pd.DataFrame({name: rng.choice(levels, n_rows) for name, levels in columns.items()})
    strength = X.kind.map(dict(zip("abcde", [1, 2, -1, 0.5, 1.5])))
    clean = (strength * np.tanh(np.log10(X.dose) / 2) + np.sin(X.time / 2)).to_numpy(float)
    return X, clean + rng.normal(0, 0.1, n_rows), clean


@pytest.fixture(scope="module")
def model():
    return BayesianTTRegressor(**QUICK).fit(*table(200, 0)[:2])


@pytest.mark.parametrize("coupled", [False, True])
def test_slice_draws_match_the_conditional_normal(vector_path, coupled):
    rng, shape = np.random.default_rng(0), (3, 4, 5)
    X, cores = naive.random_indices(shape, 50, rng), naive.random_cores(shape, (3, 4), rng)
    samples = Samples(Layout(X, np.zeros(50), np.ones(50), shape, changing=True), 1)
    y, weights = rng.uniform(1, 2, (2, 50))
    samples.layout.update(y, weights)
    samples.load(cores)
    coupling = np.eye(4) + 0.3 * coupled
    precisions, normals = rng.uniform(1, 2, 12), rng.normal(size=(4, 12))
    prior_mean = np.eye(3, 4).ravel()
    deviations = samples.slices(1).reshape(4, 12) - prior_mean
    expected, design = deviations.copy(), naive.features(cores, X, 1)
    for j in range(4):
        rows = design.T * weights * (X[:, 1] == j)
        matrix = rows @ design + np.diag(coupling[j, j] * precisions)
        others = coupling[j] @ expected - coupling[j, j] * expected[j]
        mean = np.linalg.solve(matrix, rows @ (y - design @ prior_mean) - precisions * others)
        expected[j] = mean + np.linalg.solve(np.linalg.cholesky(matrix).T, normals[j])
    draw_core(samples, 1, deviations, coupling if coupled else None, precisions, normals)
    assert_allclose(deviations, expected, atol=1e-10)
    assert_allclose(samples.slices(1).reshape(4, 12), expected + prior_mean, atol=1e-10)


def test_denoises_and_covers(model):
    X, y, clean = table(2000, 1)
    mean, std = model.predict(X, return_std=True)
    assert np.std(mean - clean) < 0.08
    assert 0.85 < np.mean(np.abs(mean - y) < 1.645 * std) < 0.97


def test_interpolates_along_log_spaced_levels(model):
    X, _, clean = table(300, 1, doses=(0.03, 0.3, 3, 30))
    assert np.std(model.predict(X) - clean) < 0.08
    assert_allclose(model.predict(X[:3]), model.predict(X)[:3])


def test_what_was_not_seen_has_a_wider_interval(model):
    X = table(50, 1)[0]
    usual = model.predict(X, return_std=True)[1].mean()
    for unseen in X.assign(kind="new"), X.assign(time=30), X.assign(dose=-1.0):
        assert model.predict(unseen, return_std=True)[1].mean() > 1.5 * usual


def test_samples_follow_the_prediction(model):
    X = table(20, 1)[0]
    samples, (mean, std) = model.sample_y(X, 2000), model.predict(X, return_std=True)
    assert samples.shape == (20, 2000)
    assert_allclose(samples.mean(axis=1), mean, atol=0.02)
    assert_allclose(samples.std(axis=1), std, rtol=0.15)


def test_continuous_columns_are_binned():
    points = np.random.default_rng(0).uniform(size=(900, 2))
    values = np.sin(4 * points[:, 0]) * points[:, 1]
    model = BayesianTTRegressor(**QUICK).fit(points[:600], values[:600])
    assert all(8 <= len(levels) <= 48 for levels in model.levels_)
    assert model.score(points[600:], values[600:]) > 0.995


def test_exact_zeros_are_a_limit():
    (X, y, _), (test, truth, _) = table(200, 0), table(500, 1)
    model = BayesianTTRegressor(**QUICK).fit(X, np.maximum(y, 0))
    assert model.sample_y(test, 20).min() == 0
    assert model.predict(test, return_std=True)[1].min() > 1e-4
    assert model.score(test, np.maximum(truth, 0)) > 0.95


def test_outliers_and_heavy_tails():
    (X, y, _), (test, _, clean) = table(400, 0), table(500, 1)
    spoilt = y + 8 * (np.arange(400) % 40 == 0) * (-1) ** (np.arange(400) // 40)
    assert BayesianTTRegressor(**QUICK).fit(X, spoilt).score(test, clean) > 0.97
    skewed = BayesianTTRegressor(**QUICK).fit(X, np.exp(3 * y)).predict(test)
    assert np.median(np.abs(skewed / np.exp(3 * clean) - 1)) < 0.3


@pytest.mark.parametrize(
    "errors, expected",
    [((1, 1.2, 1.1), "p" * 10), ((1, 0.8, 0.5), "l" * 10), ((1, 0.89, 0.9), "pppppllttt")],
)
def test_likelihoods_share_the_chains_by_their_errors(errors, expected):
    assert "".join(posterior.share_out(10, list("ptl"), errors)) == expected


def test_the_default_effort_grows_with_the_rows():
    def plan(n_rows):
        return posterior.make_plan([10] * 5, n_rows, 16, None, None, np.random.default_rng(0))

    few, many = plan(50), plan(5000)
    assert 4 <= few.rank < many.rank <= 16
    assert 16 <= few.n_sweeps < many.n_sweeps <= 200


def test_stored_size_is_bounded(monkeypatch):
    monkeypatch.setattr(posterior, "MOST_BYTES", 30_000)
    assert len(pickle.dumps(BayesianTTRegressor(**QUICK).fit(*table(200, 0)[:2]))) < 30_000


def test_thousands_of_categories():
    labels = np.arange(3000) % 1000
    X = pd.DataFrame({"id": labels.astype(str), "x": np.arange(3000) // 1000})
    y = np.sin(labels) + X.x
    assert BayesianTTRegressor(2, n_chains=2, n_iter=40).fit(X, y).score(X, y) > 0.95
