import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from sktt import BayesianTTRegressor, TTCompletion, TTCompletionCV, TTRegressor, plot
from sktt.datasets import domino, sample_slices

matplotlib.use("agg")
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
    found = model.tensor_train_.sobol_indices()
    widths = [bar.get_width() for bar in plot.sobol_indices(model, ax=ax).patches]
    assert_allclose(widths, [*found.first_order, *found.total])
    assert [label.get_text() for label in ax.get_yticklabels()] == list("abc")


def test_main_effects(model, ax):
    lines = plot.main_effects(model.tensor_train_, ax=ax).lines
    assert_allclose(lines[2].get_ydata(), model.tensor_train_.marginal(2))


def test_bayesian_model_in_its_own_units(ax):
    model = BayesianTTRegressor(2, n_chains=2, n_iter=10).fit(
        X.assign(a=X.a.astype(str), b=10 * X.b), y
    )
    assert_allclose(plot.main_effects(model, "b", ax=ax).lines[0].get_xdata(), 10 * np.arange(6))
    assert len(plot.main_effects(model).get_legend().get_texts()) == 3
    assert len(plot.sobol_indices(model).collections) == 2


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
