"""Measure how well the defaults of `TTCompletion` choose the ranks and the regularisation."""

import argparse
from functools import partial

import matplotlib.pyplot as plt
import measured_tables
import numpy as np
from common import (
    add_data_option,
    error_over_spread,
    geometric_mean,
    run_sections,
    save_figure,
    side_by_side,
    timed,
)
from paper_problem import FitFigures, PaperProblem
from sklearn.model_selection import GridSearchCV

from sktt import TTCompletion, TTCompletionCV
from sktt.datasets import domino, inverse_norm, random_tensor_train

# A train counts as recovered if res_C is below this, as in the paper.
_RECOVERED = 1e-6


def count_recoveries(d: int, rank: int, slice_density: int, n_trials: int) -> np.ndarray:
    """Return how many random trains the defaults recover, and the paper's ALS given the rank."""
    defaults = TTCompletion()
    # The paper has no regularisation, and this is its stopping threshold for ALS.
    paper_als = TTCompletion(rank, solver="als", alpha=0, eps_stop=15e-4)
    counts = np.zeros(2, int)
    for seed in range(n_trials):
        problem = PaperProblem.of_random_train(d, rank, slice_density, seed)
        counts += [problem.fit(model).res_c < _RECOVERED for model in (defaults, paper_als)]
    return counts


def recovery(_: argparse.Namespace) -> None:
    """Count recoveries in five settings in which samples are scarce."""
    totals = np.zeros(2, int)
    for setting in (4, 2, 4), (4, 4, 2), (5, 3, 8), (5, 3, 16), (5, 5, 4):
        counts = count_recoveries(*setting, n_trials=20)
        totals += counts
        print(f"d, r, C_SD = {setting}: defaults {counts[0]}, paper's ALS {counts[1]} of 20")
    print(f"all: defaults {totals[0]}, paper's ALS {totals[1]}")


def phases(_: argparse.Namespace) -> None:
    """Draw the manual's figure of recoveries by rank and slice density."""
    ranks = [2, 3, 4, 5]
    densities = [1, 2, 4, 8, 16]
    n_trials = 5
    figure, axes = plt.subplots(1, 4, figsize=(11, 3), sharey=True, layout="constrained")
    panels = iter(axes)
    for d in 4, 5:
        counts_by_model = np.empty((2, len(densities), len(ranks)), int)
        for row, density in enumerate(densities):
            for column, rank in enumerate(ranks):
                counts_by_model[:, row, column] = count_recoveries(d, rank, density, n_trials)
        for name, counts in zip(("defaults", "paper's ALS"), counts_by_model):
            ax = next(panels)
            image = ax.imshow(counts, origin="lower", cmap="Blues", vmin=0, vmax=n_trials)
            ax.set(title=f"d = {d}, {name}", xlabel="true rank")
            ax.set_xticks(range(len(ranks)), ranks)
            ax.set_yticks(range(len(densities)), densities)
            print(f"d = {d}, {name}: {counts.sum()} of {counts.size * n_trials}")
    axes[0].set_ylabel("slice density")
    figure.colorbar(image, label=f"recovered, of {n_trials}")
    save_figure(figure, "phases")


def mode_order(_: argparse.Namespace) -> None:
    """Count how often a train is recovered although its modes come shuffled."""
    n_recovered = 0
    for seed in range(20):
        train = random_tensor_train((8,) * 6, 3, random_state=seed)
        problem = PaperProblem(train.evaluate, d=6, n=8, rank=3, seed=seed, slice_density=32)
        shuffled = np.random.default_rng(seed).permutation(6)
        problem.X = problem.X[:, shuffled]
        problem.X_control = problem.X_control[:, shuffled]
        if problem.fit(TTCompletion(mode_order="auto")).res_c < _RECOVERED:
            n_recovered += 1
    print(f"shuffled modes: {n_recovered} of 20")


def true_ranks(_: argparse.Namespace) -> None:
    """Count how often unequal ranks are found, and measure what not knowing them costs in noise."""
    ranks = (2, 5, 3, 4)
    n_found = 0
    error_ratios = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        train = random_tensor_train((12,) * 5, ranks, random_state=rng)
        X, X_control = rng.integers(12, size=(2, 20_000, 5))
        y = train.evaluate(X)
        if TTCompletion().fit(X, y).ranks_ == ranks:
            n_found += 1

        noisy = y + 0.01 * np.sqrt(np.mean(y**2)) * rng.normal(size=len(y))
        y_control = train.evaluate(X_control)
        errors_if_chosen = TTCompletion().fit(X, noisy).predict(X_control) - y_control
        errors_if_given = TTCompletion(ranks).fit(X, noisy).predict(X_control) - y_control
        error_ratios.append(np.linalg.norm(errors_if_chosen) / np.linalg.norm(errors_if_given))
    print(f"ranks {ranks} found exactly in {n_found} of 5")
    print(f"1% noise, error over that with the true ranks: at most {max(error_ratios):.2f}")


def mean_figures(problems: list[PaperProblem], model: TTCompletion) -> FitFigures:
    return FitFigures(*geometric_mean([problem.fit(model) for problem in problems]))


def smooth(_: argparse.Namespace) -> None:
    """Measure the defaults on the paper's two smooth tensors, which have no exact rank."""
    problems = [PaperProblem(domino, d=7, n=15, rank=8, seed=seed) for seed in range(3)]
    chosen = mean_figures(problems, TTCompletion())
    given = mean_figures(problems, TTCompletion(8))
    print(f"domino: res_C {chosen.res_c:.1e}")
    print(f"  {chosen.seconds:.2f} s, {chosen.seconds / given.seconds:.1f} times rank 8")

    problems = [PaperProblem(inverse_norm, d=7, n=12, rank=3, seed=seed) for seed in range(20)]
    chosen = mean_figures(problems, TTCompletion())
    print(f"inverse norm: res_C {chosen.res_c:.2e}, {chosen.seconds:.1f} s")


def measured(options: argparse.Namespace) -> None:
    """Compare the defaults with a tuned teneva on the large measured tables."""
    if options.data is None:
        print("skipped: give the folder of the tables as --data")
        return
    for name in measured_tables.TRAINING_SHARES:
        frame, y = measured_tables.load(options.data, name)
        X = measured_tables.as_indices(frame)
        training, test = measured_tables.split(name, len(y), seed=0)
        model, seconds = timed(TTCompletion().fit, X[training], y[training])
        ours = error_over_spread(model.predict(X[test]), y[test])
        peer = measured_tables.teneva_error(X, y, training, test)
        print(f"{name:21} {ours:.4f} in {seconds:.1f} s; teneva {peer:.4f}")


def cross_validation(_: argparse.Namespace) -> None:
    """Time `TTCompletionCV` beside a grid search over the same ranks."""
    problem = PaperProblem(domino, d=7, n=15, rank=8, seed=0)
    ranks = list(range(1, 11))
    path = TTCompletionCV(ranks)
    grid = GridSearchCV(TTCompletion(), {"rank": ranks})
    path_seconds, grid_seconds = side_by_side(
        partial(path.fit, problem.X, problem.y), partial(grid.fit, problem.X, problem.y)
    )
    path_error = problem.control_error(path.predict)
    grid_error = problem.control_error(grid.predict)
    print(f"TTCompletionCV {path_seconds:.1f} s, rank {path.rank_}, res_C {path_error:.2e}")
    print(f"GridSearchCV {grid_seconds:.1f} s, {grid.best_params_}, res_C {grid_error:.2e}")
    print(f"{grid_seconds / path_seconds:.2f} times faster")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_option(parser)
    sections = recovery, mode_order, true_ranks, smooth, measured, cross_validation, phases
    run_sections(parser, {section.__name__: section for section in sections})
