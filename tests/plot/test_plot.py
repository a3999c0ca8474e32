"""The plots, checked by the numbers and the text that they put on their axes."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV

from sktt import BayesianTTRegressor, TTCompletion, TTCompletionCV, TTRegressor, plot
from sktt.datasets import domino, sample_slices

matplotlib.use("agg")
matplotlib.rcParams["figure.max_open_warning"] = 0
X = pd.DataFrame(sample_slices((5, 6, 7), 2, 6, random_state=0), columns=list("abc"))
y = domino(X)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def model():
    return TTCompletionCV(3, cv=2, alpha=0).fit(X, y)


def test_convergence(model, ax):
    assert plot.convergence(model, ax=ax) is ax
    assert_allclose(ax.lines[0].get_ydata(), model.history_["residual"])
    assert [int(text.get_text()) for text in ax.texts] == list(range(1, model.rank_ + 1))


def test_error_by_rank(model):
    line = plot.error_by_rank(model).lines[0]
    assert_allclose(line.get_ydata(), 1 - model.cv_results_["mean_test_score"])


def test_singular_values(model, ax):
    values = model.tensor_train_.singular_values()[1]
    assert_allclose(plot.singular_values(model, ax=ax).lines[1].get_ydata(), values / values[0])


def test_slice_coverage(model, ax):
    points = plot.slice_coverage(model, ax=ax).collections[1].get_offsets()
    assert_allclose(points[:, 1], np.bincount(X.b) / model.rank_**2)


def test_sobol_bars(model, ax):
    indices = model.tensor_train_.sobol_indices()
    widths = [bar.get_width() for bar in plot.sobol_indices(model, ax=ax).patches]
    assert_allclose(widths, [*indices.first_order, *indices.total])
    assert [label.get_text() for label in ax.get_yticklabels()] == list("abc")


def test_main_effects(model, ax):
    lines = plot.main_effects(model.tensor_train_, ax=ax).lines
    assert_allclose(lines[2].get_ydata(), model.tensor_train_.marginal(2))


def test_bayesian_model_in_its_own_units(ax):
    table = X.assign(a=X.a.astype(str), b=10 * X.b)
    model = BayesianTTRegressor(2, n_chains=2, n_iter=10).fit(table, y)
    line = plot.main_effects(model, "b", ax=ax).lines[0]
    assert_allclose(line.get_xdata(), 10 * np.arange(6))
    assert len(plot.main_effects(model).get_legend().get_texts()) == 3
    sets_of_error_bars = plot.sobol_indices(model).collections
    assert len(sets_of_error_bars) == 2


def test_numbered_columns_are_not_taken_for_positions(ax):
    model = TTRegressor(2).fit(X.set_axis([2, 0, 1], axis=1), y)
    lines = plot.main_effects(model, ax=ax).lines
    assert [line.get_label() for line in lines] == ["2", "0", "1"]
    assert_allclose(lines[0].get_ydata(), model.marginal(2).mean)
    assert plot.main_effects(model, 2).lines[0].get_xdata().max() == X.a.max()


def test_wrong_model():
    with pytest.raises(TypeError, match="needs a model with cv_results_"):
        plot.error_by_rank(TTCompletion(1).fit(X, y))


def test_scikit_learn_progress_bar(capsys):
    callback = pytest.importorskip("sklearn.callback")
    TTCompletion(2).set_callbacks(callback.ProgressBar()).fit(X, y)
    assert "TTCompletion - fit" in capsys.readouterr().out


def drawn_texts(ax):
    """Draw the figure, which fails on bad mathematics, and return all text in it."""
    ax.figure.canvas.draw()
    return {text.get_text() for text in ax.figure.findobj(matplotlib.text.Text)}


def test_text_is_drawn_as_typed():
    names = ["cost_$_per_$", "_hidden", "c"]
    table = X.assign(a=X.a.map(lambda a: "$" * (a + 1))).set_axis(names, axis=1)
    regressor = TTRegressor(2).fit(table, y)
    completion = TTCompletion(2).fit(X.set_axis(names, axis=1), y)
    for ax in (
        plot.main_effects(regressor),
        plot.sobol_indices(regressor),
        plot.slice_coverage(completion),
    ):
        assert drawn_texts(ax) >= set(names)
    assert drawn_texts(plot.main_effects(regressor, names[0])) >= {"$$", names[0]}
    assert "cost_$_per_$ | _hidden" in drawn_texts(plot.singular_values(completion))


def test_ranks_of_a_random_search_are_sorted(ax):
    search = RandomizedSearchCV(TTCompletion(alpha=0), {"rank": [3, 1, 2]}, n_iter=3, cv=2)
    search.fit(X, y)
    assert list(plot.error_by_rank(search, ax=ax).lines[0].get_xdata()) == [1, 2, 3]


def test_columns_keep_their_scale():
    table = X.assign(a=10.0**X.a, b=pd.Timestamp("2024") + pd.to_timedelta(X.b, "D"))
    model = TTRegressor(2).fit(table, y)
    assert plot.main_effects(model, "a").get_xscale() == "log"
    assert plot.main_effects(model, "b").lines[0].get_xdata()[0] == np.datetime64("2024")


def test_parity(model, ax):
    dots = plot.parity(model, X, y, ax=ax).lines[0]
    assert_allclose(dots.get_xdata(), y)
    assert_allclose(dots.get_ydata(), model.predict(X))


def test_parity_has_90_percent_intervals():
    regressor = TTRegressor(1).fit(X, y)
    _, stds = regressor.predict(X, return_std=True)
    intervals = plot.parity(regressor, X, y).collections[0].get_segments()
    lengths = [top - bottom for (_, bottom), (_, top) in intervals]
    assert_allclose(lengths, 2 * 1.645 * stds)


def test_sensitivities_along_the_outputs(ax):
    # Column a accounts for all of the output 0.5, and for nothing of the output 0.1.
    model = TTRegressor().fit(X, pd.DataFrame({0.5: X.a, 0.1: X.b}))
    line_of_a = plot.sobol_indices_by_output(model, ax=ax).lines[0]
    assert_allclose(line_of_a.get_xydata(), [[0.1, 0], [0.5, 1]], atol=1e-6)
    assert len(plot.sobol_indices(model).patches) == 6
    effect_of_a = plot.main_effects(model, "a", output=0.5).lines[0]
    assert_allclose(effect_of_a.get_ydata(), range(5), atol=1e-6)


@pytest.fixture(scope="module")
def linear_fit():
    """Return a regressor of x0 + 2 x1, with the rows and the values that it was fitted to."""
    rows = np.random.default_rng(0).uniform(-1, 1, (60, 2))
    values = rows[:, 0] + 2 * rows[:, 1]
    return TTRegressor(bounds=[(-1, 1)] * 2).fit(rows, values), rows, values


def test_shapley_effects(linear_fit):
    regressor, _, _ = linear_fit
    for model in regressor, regressor.tensor_train_:
        widths = [bar.get_width() for bar in plot.shapley_effects(model).patches]
        assert widths == pytest.approx([0.2, 0.8], abs=1e-3)


def test_parity_marks_rows_that_are_far_off(linear_fit):
    regressor, rows, values = linear_fit
    observed = values.copy()
    observed[7] += 1
    crosses = plot.parity(regressor, rows, observed).lines[1]
    assert crosses.get_label() == "1 far off the fit"
    assert crosses.get_xdata() == observed[7]


def test_a_search_must_vary_the_rank_in_all_of_its_grids(ax):
    search = GridSearchCV(TTCompletion(2, alpha=0), [{"rank": [1, 2]}, {"solver": ["als"]}], cv=2)
    with pytest.raises(ValueError, match="in every grid"):
        plot.error_by_rank(search.fit(X, y), ax=ax)
