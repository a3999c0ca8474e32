"""`approximate` keeps to its budget, chooses its points well, and survives failed runs."""

import csv
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sktt
from sktt import DataWarning, TTCompletion, TTRegressor, approximate
from sktt.datasets import domino, inverse_norm

SHAPE = (8,) * 5
TEST = np.random.default_rng(0).integers(8, size=(3000, 5))
SPACE = {"x": (0, 2), "load": stats.norm(5, 1), "kind": ["=A1", "007", "plain, too"]}


def true_error(result, function, X=TEST):
    """Return the root mean square error at X, with each output in units of its spread."""
    truth = function(X)
    errors = (result.model.predict(X) - truth) / np.std(truth, axis=0)
    return np.sqrt(np.mean(errors**2))


def simulator(table):
    return np.sin(table["x"]) * table["load"] + np.vectorize(len)(table["kind"])


class Counted:
    """A function that records its points, and is interrupted once it has had enough of them."""

    def __init__(self, function, interrupt_after=np.inf):
        self.function = function
        self.interrupt_after = interrupt_after
        self.rows = []

    def __call__(self, X):
        if len(self.rows) >= self.interrupt_after:
            raise KeyboardInterrupt
        self.rows += pd.DataFrame(X).itertuples(index=False)
        return self.function(X)


@pytest.mark.parametrize("budget", [10, 77, 1500])
def test_the_budget_holds_and_nothing_is_asked_twice(budget, recwarn):
    function = Counted(inverse_norm)
    result = approximate(function, SHAPE, max_evals=budget, batch_size=50)
    assert len(function.rows) == len(set(function.rows)) == len(result.y) <= budget
    assert_array_equal(result.y, inverse_norm(result.X))
    assert isinstance(result.model, TTCompletion)


def test_chosen_entries_beat_random_ones(tmp_path):
    result = approximate(inverse_norm, SHAPE, max_evals=2000)
    at_random = TTCompletion().fit(TEST[:2000], inverse_norm(TEST[:2000]))
    error = true_error(result, inverse_norm)
    truth = inverse_norm(TEST)
    error_at_random = np.std(at_random.predict(TEST) - truth) / truth.std()
    assert error < 0.1 * error_at_random
    assert 0.2 < result.error / error < 5
    result.model.save(tmp_path / "model.npz")
    assert_array_equal(sktt.load(tmp_path / "model.npz").predict(TEST), result.model.predict(TEST))


def test_tol_ends_it_early(capsys):
    result = approximate(inverse_norm, SHAPE, max_evals=10_000, tol=1e-3, verbose=1)
    assert result.error < 1e-3
    assert len(result.y) < 3000
    assert "of 10000 evaluations" in capsys.readouterr().out


def test_noise_is_left_to_least_squares():
    rng = np.random.default_rng(0)
    result = approximate(lambda X: X.sum(axis=1) + rng.normal(size=len(X)), SHAPE, max_evals=3000)
    assert true_error(result, lambda X: X.sum(axis=1)) < 0.1


def test_a_tensor_smaller_than_the_budget():
    result = approximate(lambda X: 1.0 + X[:, 0] * X[:, 1], (4, 5), max_evals=1000)
    assert_allclose(
        result.model.tensor_train_.to_dense(), 1 + np.outer(range(4), range(5)), atol=1e-6
    )


def test_several_outputs():
    def function(X):
        return np.column_stack([inverse_norm(X), 1e9 * X.sum(axis=1)])

    assert true_error(approximate(function, SHAPE, max_evals=3000), function) < 1e-3
    result = approximate(
        lambda t: {"a": t.x, "b": t.x * t.z}, {"x": (0, 1), "z": (1, 2)}, max_evals=40
    )
    assert_allclose(result.model.argmax(output="b")[1], 2, atol=0.01)


def test_outputs_go_by_their_names(tmp_path):
    def run(names, budget):
        def function(table):
            return {name: table.x + "abc".index(name) for name in names}

        return approximate(function, {"x": (0, 1)}, max_evals=budget, log=tmp_path / "log.csv")

    run("ab", 12)
    with pytest.raises(ValueError, match="Return the same ones"):
        run("ca", 24)
    result = run("ba", 24)
    assert len(result.y) == 24
    assert_allclose(result.y, result.X.x[:, None] + [0, 1])


def test_named_inputs():
    result = approximate(simulator, SPACE, max_evals=90)
    rng = np.random.default_rng(0)
    test = {
        "x": rng.uniform(0, 2, 500),
        "load": rng.normal(5, 1, 500),
        "kind": rng.choice(SPACE["kind"], 500),
    }
    assert isinstance(result.model, TTRegressor)
    assert true_error(result, simulator, test) < 1e-3
    assert_allclose(result.y, simulator(result.X))


@pytest.mark.parametrize(
    "function, space, budget", [(inverse_norm, SHAPE, 600), (simulator, SPACE, 50)]
)
def test_a_rerun_resumes_from_the_log(function, space, budget, tmp_path):
    log = tmp_path / "log.csv"
    settings = {"max_evals": budget, "batch_size": 7}
    first = Counted(function, interrupt_after=0.7 * budget)
    second = Counted(function)
    with pytest.raises(KeyboardInterrupt):
        approximate(first, space, log=log, **settings)
    log.write_bytes(log.read_bytes()[:-5])  # The last run is torn, and so has to be repeated.
    result = approximate(second, space, log=log, **settings)
    assert set(first.rows) & set(second.rows) == {first.rows[-1]}
    assert len(pd.read_csv(log)) == len(result.y) <= budget
    assert_array_equal(result.y, approximate(function, space, **settings).y)
    from_log_alone = approximate(Counted(function, interrupt_after=0), space, log=log, **settings)
    assert len(from_log_alone.y) == len(result.y)


@pytest.mark.filterwarnings("ignore::sktt.PoorFitWarning")
def test_a_foreign_log_is_left_alone_and_labels_stay_text(tmp_path):
    log = tmp_path / "log.csv"
    approximate(simulator, SPACE, max_evals=12, log=log)
    before = log.read_bytes()
    _, *rows = csv.reader(log.read_text().splitlines())
    assert {row[2] for row in rows} == {"'=A1", "'007", "plain, too"}
    with pytest.raises(ValueError, match="not a log of this space"):
        approximate(simulator, SPACE | {"x": (0, 3)}, max_evals=12, log=log)
    assert log.read_bytes() == before
    log.write_text("notes without an end of line")
    with pytest.raises(ValueError, match="not a log of this space"):
        approximate(simulator, SPACE, max_evals=12, log=log)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_failures_are_recorded_and_reported(n_jobs, tmp_path):
    def fragile(index):
        if index[0] == index[1] == 2:
            raise ArithmeticError("diverged")
        return np.nan if index[0] == index[1] == 3 else float(index.sum())

    settings = {"max_evals": 600, "vectorized": False, "log": tmp_path / "log.csv"}
    with pytest.warns(DataWarning, match="failed at"):
        result = approximate(fragile, SHAPE, n_jobs=n_jobs, **settings)
    assert set(map(tuple, result.failed[:, :2])) == {(2, 2), (3, 3)}
    assert true_error(result, lambda X: X.sum(axis=1)) < 1e-6
    assert "ArithmeticError: diverged" in settings["log"].read_text()
    with pytest.warns(DataWarning, match="failed at"):
        approximate(Counted(None, interrupt_after=0), SHAPE, **settings)


def test_a_function_that_never_works(tmp_path):
    with pytest.raises(ZeroDivisionError):
        approximate(lambda X: 1 / 0, SHAPE, max_evals=100, log=tmp_path / "log.csv")
    assert not (tmp_path / "log.csv").read_text()
    with pytest.raises(ValueError, match="NaN or infinity at all"):
        approximate(lambda X: np.full(len(X), np.nan), SHAPE, max_evals=100)
    with pytest.raises(ValueError, match="vectorized=False"):
        approximate(np.sum, SHAPE, max_evals=100)


@pytest.mark.parametrize(
    "space",
    [5, {}, (3, 0), {"x": (1, 0)}, {"x": ("a", "b")}, {"x": []}, {"x": stats.gamma}, {"x": 3}],
)
def test_a_bad_space_is_named(space):
    with pytest.raises(ValueError, match="space|'x'"):
        approximate(np.sum, space, max_evals=100)


def test_a_series_of_outputs_goes_by_its_names():
    def function(setting):
        outputs = pd.Series({"low": setting.x, "high": setting.x + 5})
        return outputs if setting.x < 0.5 else outputs[::-1]

    result = approximate(function, {"x": (0, 1)}, max_evals=12, vectorized=False)
    assert_allclose(np.sort(result.y), result.X.x[:, None] + [0, 5])
    assert np.ptp(np.diff(result.y)) < 1e-9


def test_distributions_give_their_own_values():
    space = {
        "shifted": stats.poisson(1, loc=0.5),
        "listed": stats.rv_discrete(values=([0.1, 2.5, 3], [0.3, 0.3, 0.4])),
        "new": stats.Normal(mu=0, sigma=1) if hasattr(stats, "Normal") else stats.norm(),
    }
    result = approximate(lambda t: t.shifted + t.listed + t.new, space, max_evals=60)
    assert set(result.X.shifted % 1) == {0.5}
    assert set(result.X.listed) == {0.1, 2.5, 3}
    assert result.model.mean(space) == pytest.approx(1.5 + 1.98, abs=0.1)


def test_an_error_that_cannot_travel_is_a_failure_like_any_other(tmp_path):
    class Diverged(Exception):
        def __init__(self, step, size):
            super().__init__(f"{size} at step {step}")

    def fragile(setting):
        if setting.x > 0.8:
            raise Diverged(3, 1e9)
        return setting.x

    settings = {"max_evals": 20, "vectorized": False, "log": tmp_path / "log.csv", "n_jobs": 2}
    with pytest.warns(DataWarning, match="(?s)Traceback.*in fragile"):
        approximate(fragile, {"x": (0, 1)}, **settings)
    assert re.search(r"at step 3 \(\S+, line \d+, fragile", settings["log"].read_text())


def test_masked_results_are_failures():
    with pytest.warns(DataWarning, match="failed at"):
        result = approximate(lambda X: np.ma.masked_equal(X.sum(axis=1), 9), (6,) * 3, max_evals=90)
    assert set(result.failed.sum(axis=1)) == {9}
    assert 9 not in result.y


def test_least_squares_on_a_cross_is_checked_against_the_cross():
    result = approximate(domino, (12,) * 6, max_evals=8000, tol=0, random_state=0)
    test = np.random.default_rng(0).integers(12, size=(50_000, 6))
    truth = domino(test)
    assert np.std(result.model.predict(test) - truth) < 4e-4 * truth.std()


def test_a_train_from_cross_interpolation_keeps_the_names_of_the_outputs():
    def of_rank_two(X):
        return {"sum": X.sum(axis=1), "product": X[:, 0] * X[:, 1]}

    model = approximate(of_rank_two, (8,) * 6, max_evals=3000).model
    assert model.n_iter_ == 0  # The train is exact, so no fit has polished it.
    with pytest.raises(ValueError, match="earlier they were"):
        model.score(TEST[:, [0, 1, 2, 3, 4, 0]], {"product": TEST[:, 0], "other": TEST[:, 1]})
    X = np.random.default_rng(0).integers(8, size=(50, 6))
    in_reverse = dict(reversed(of_rank_two(X).items()))
    assert model.score(X, in_reverse) > 0.999
