import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sktt import BayesianTTRegressor
from sktt._bayesian import planning, sampling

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
    assert "".join(sampling.allocate_chains(10, list("ptl"), errors)) == expected


def test_the_default_effort_grows_with_the_rows():
    def plan(n_rows):
        return planning.plan_chains([10] * 5, n_rows, 16, None, None, np.random.default_rng(0))

    few, many = plan(50), plan(5000)
    assert 4 <= few.rank < many.rank <= 16
    assert 16 <= few.n_sweeps < many.n_sweeps <= 200


def test_stored_size_is_bounded(monkeypatch):
    monkeypatch.setattr(planning, "MAX_BYTES_OF_DRAWS", 30_000)
    chains = (
        BayesianTTRegressor(**QUICK).fit(*table(200, 0)[:2])._surrogate.models[0].posterior.chains
    )
    assert 10_000 < sum(each.nbytes for chain in chains for each in chain.deviations) <= 30_000


def test_thousands_of_categories():
    labels = np.arange(3000) % 1000
    X = pd.DataFrame({"id": labels.astype(str), "x": np.arange(3000) // 1000})
    y = np.sin(labels) + X.x
    assert BayesianTTRegressor(2, n_chains=2, n_iter=40).fit(X, y).score(X, y) > 0.95


@pytest.mark.parametrize("d", [8, 20])
def test_a_noisy_sum_of_many_real_columns_from_few_rows(d):
    rng = np.random.default_rng(d)
    X = rng.uniform(-1, 1, (600, d))
    y = X.sum(axis=1) + rng.normal(0, 0.1, 600)
    model = BayesianTTRegressor(n_chains=4).fit(X[:100], y[:100])
    assert model.score(X[100:], y[100:]) > 0.98
    assert_allclose(model.mean(), y.mean(), atol=0.4)
    assert_allclose(list(model.sobol_indices().total.values()), 1 / d, rtol=0.35)


def test_validation_error_is_near_the_test_error(model):
    X, y, _ = table(2000, 1)
    assert 0.7 < model.validation_error_ / (np.std(model.predict(X) - y) / y.std()) < 1.5


def test_a_pilot_without_any_error_keeps_all_chains():
    assert sampling.allocate_chains(4, ["default", "rival"], [0.0, 0.0]) == ["default"] * 4
