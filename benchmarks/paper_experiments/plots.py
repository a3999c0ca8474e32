"""The paper's plots: the cost of sweeps, convergence over time, and when recovery succeeds."""

from argparse import Namespace
from functools import partial
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from common import save_figure
from paper_problem import RANDOM_TRAIN_SIZE, PaperProblem

from paper_experiments.trials import SOLVERS, paper_estimator, run_trial
from sktt import plot
from sktt.datasets import domino, karhunen_loeve_pde

# A fit that fails to recover a train may crawl for ever, so it is cut off after this many sweeps.
_MAX_SWEEPS_TO_RECOVER = 500


class RandomTrains(NamedTuple):
    """A family of random trains, and the res_C below which one counts as recovered."""

    #: How the singular values of each bond fall off, as in `random_tensor_train`.
    spectrum: str
    noise: float
    tolerance: float


_FAMILIES = {
    "flat": RandomTrains("flat", noise=0, tolerance=1e-6),
    "decaying": RandomTrains("decaying", noise=0, tolerance=1e-6),
    "noisy": RandomTrains("flat", noise=1e-4, tolerance=1e-3),
}


def time_per_sweep(options: Namespace) -> None:
    """Plot the number of sweeps at each rank, and the time of one, on the domino tensor."""
    final_rank = 6 if options.quick else 14
    problem = PaperProblem(domino, d=7, n=15, rank=final_rank, seed=0)
    ranks = np.arange(1, final_rank + 1)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    for solver in SOLVERS:
        history = paper_estimator(solver, final_rank).fit(problem.X, problem.y).history_
        n_sweeps = []
        milliseconds = []
        for rank in ranks:
            clock = history["seconds"][history["rank"] == rank]
            n_sweeps.append(len(clock))
            milliseconds.append(1e3 * np.median(np.diff(clock)))
        left.plot(ranks, n_sweeps, "o-", label=solver.upper())
        right.plot(ranks, milliseconds, "o-")
        print(f"{solver}: ms per sweep by rank:", " ".join(f"{ms:.0f}" for ms in milliseconds))
    left.set(xlabel="rank", ylabel="sweeps", ylim=0)
    right.set(xlabel="rank", ylabel="ms per sweep", ylim=0)
    left.legend()
    save_figure(figure, "paper_sweeps")


def _plot_races(name: str, problems_by_rank: dict[int, PaperProblem]) -> None:
    """Plot the residuals of ALS and ADF over time, with a column for each rank.

    The upper row has the whole fit. The lower row has the last rank alone, for which both solvers
    start from the train that ALS gives at the rank before.
    """
    figure, axes = plt.subplots(
        2, len(problems_by_rank), figsize=(10, 5.5), layout="constrained", squeeze=False
    )
    for (rank, problem), (upper, lower) in zip(problems_by_rank.items(), axes.T):
        for solver in SOLVERS:
            model = paper_estimator(solver, rank)
            whole = problem.fit(model)
            plot.convergence(model, x="seconds", label=solver.upper(), ax=upper)

            model = paper_estimator("als", rank - 1).fit(problem.X, problem.y)
            # This keeps the fitted train, and switches to the solver and the rank of the race.
            model.set_params(**paper_estimator(solver, rank, warm_start=True).get_params())
            last_rank = problem.fit(model)
            plot.convergence(model, x="seconds", label=solver.upper(), ax=lower)
            print(
                f"r={rank:2} {solver}: res_C {whole.res_c:.1e}, res_P {whole.res_p:.1e}, "
                f"{whole.seconds:.2f} s; the last rank from ALS's start {last_rank.seconds:.2f} s"
            )
        upper.set_title(f"r = {rank}")
    save_figure(figure, f"paper_{name}")


def domino_races(options: Namespace) -> None:
    ranks = [6] if options.quick else [6, 8, 10]
    problems = {rank: PaperProblem(domino, d=7, n=15, rank=rank, seed=0) for rank in ranks}
    _plot_races("domino", problems)


def pde(options: Namespace) -> None:
    ranks = [4] if options.quick else [4, 6, 8]
    problems = {
        rank: PaperProblem(karhunen_loeve_pde, d=5, n=100, rank=rank, seed=0, slice_density=6)
        for rank in ranks
    }
    _plot_races("pde", problems)


def gap(options: Namespace) -> None:
    """Count the recoveries of trains whose singular values have a gap, and plot one of them.

    Like the paper, the plot shows a trial in which both solvers succeeded. If there is none, it
    shows the first trial.
    """
    rank = 8
    n_trials = 4 if options.quick else 20
    # The trains have 5 modes, and are sampled at a slice density of 10.
    make_problem = partial(PaperProblem.of_random_train, 5, rank, 10, spectrum="gap")
    is_recovered = np.empty((n_trials, len(SOLVERS)), bool)
    for seed in range(n_trials):
        fits = run_trial(
            ("gap", seed), partial(make_problem, seed), rank, max_iter=_MAX_SWEEPS_TO_RECOVER
        )
        is_recovered[seed] = [fit.res_c < 1e-6 for fit in fits]
    by_als, by_adf = is_recovered.sum(axis=0)
    print(f"recovered by ALS {by_als} and by ADF {by_adf} times of {n_trials}")

    first_success = int(np.argmax(is_recovered.all(axis=1)))
    problem = make_problem(first_success)
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
    for solver, ax in zip(SOLVERS, axes):
        model = paper_estimator(solver, rank)
        figures = problem.fit(model)
        ends_a_rank = model.history_["stop"] != ""
        by_rank = " ".join(f"{res_p:.0e}" for res_p in model.history_["residual"][ends_a_rank])
        print(f"{solver}: res_C {figures.res_c:.1e}; res_P by rank: {by_rank}")
        plot.convergence(model, x="seconds", label=solver.upper(), ax=ax)
    save_figure(figure, "paper_gap")


def _count_recoveries(name: str, d: int, rank: int, density: int, n_trials: int) -> np.ndarray:
    """Return how often ALS and ADF recover a train of the family with this name."""
    family = _FAMILIES[name]
    counts = np.zeros(len(SOLVERS))
    for seed in range(n_trials):
        make_problem = partial(
            PaperProblem.of_random_train, d, rank, density, seed, family.spectrum, family.noise
        )
        key = name, d, rank, density, seed
        fits = run_trial(key, make_problem, rank, max_iter=_MAX_SWEEPS_TO_RECOVER)
        counts += [fit.res_c < family.tolerance for fit in fits]
    return counts


def phases(options: Namespace) -> None:
    """Plot how often a random train is recovered, by rank and slice density."""
    if options.quick:
        ranks = [1, 2, 3, 4]
        densities = [2, 4, 8]
        n_trials = 1
    else:
        ranks = [1, 2, 3, 4, 5, 6, 7, 8]
        densities = [2, 4, 8, 16, 32, 64, 128, 256]
        n_trials = options.phase_trials

    def recoveries(name: str, d: int) -> np.ndarray:
        """Return counts of shape (solver, density, rank), which are NaN for cells too large."""
        counts = np.full((len(SOLVERS), len(densities), len(ranks)), np.nan)
        for row, density in enumerate(densities):
            for column, rank in enumerate(ranks):
                n_samples = d * RANDOM_TRAIN_SIZE * density * rank**2
                if n_samples <= options.phase_samples:
                    counts[:, row, column] = _count_recoveries(name, d, rank, density, n_trials)
        return counts

    figure, axes = plt.subplots(
        3, 4, figsize=(10, 7), sharex=True, sharey=True, layout="constrained"
    )
    panels = iter(axes.flat)
    for name in _FAMILIES:
        for d in 4, 5:
            for solver, counts in zip(SOLVERS, recoveries(name, d)):
                ax = next(panels)
                image = ax.imshow(counts, origin="lower", cmap="Blues", vmin=0, vmax=n_trials)
                ax.set(title=f"{name}, d = {d}, {solver.upper()}", facecolor="lightgrey")
                ax.set_xticks(range(len(ranks)), ranks)
                ax.set_yticks(range(len(densities)), densities)
                n_run = n_trials * np.isfinite(counts).sum()
                print(f"{name} d={d} {solver}: {np.nansum(counts):.0f} of {n_run}")
    figure.supxlabel("rank")
    figure.supylabel("slice density")
    label = f"recovered, of {n_trials}; grey was not run"
    figure.colorbar(image, ax=axes, label=label, shrink=0.6)
    save_figure(figure, "paper_phases")
