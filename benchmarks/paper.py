"""Every experiment of Grasedyck, Kluge and Krämer, with their figures beside ours.

Each trial is stored in benchmarks/results as it ends, so a run that was stopped resumes.
"""

import json
from functools import cache, partial

import matplotlib.pyplot as plt
import numpy as np
from common import RESULTS, Case, geometric_mean, run_sections

from sktt import TensorTrain, TTCompletion, plot
from sktt.datasets import domino, inverse_norm, karhunen_loeve_pde

# The paper's res_C, res_P and seconds: for ALS, then for ADF.
OVER_D = {
    5: (2.9e-3, 9.6e-4, 0.1, 2.9e-3, 9.6e-4, 0.1),
    6: (2.2e-3, 4.9e-4, 0.2, 2.2e-3, 4.9e-4, 0.1),
    7: (1.2e-3, 3.1e-4, 0.3, 1.2e-3, 3.1e-4, 0.2),
    8: (1.2e-3, 1.7e-4, 0.4, 1.2e-3, 1.7e-4, 0.3),
    13: (1.8e-4, 3.5e-5, 1.7, 1.8e-4, 3.5e-5, 1.0),
    21: (3.7e-5, 7.5e-6, 7.4, 3.7e-5, 7.4e-6, 4.0),
    34: (7.5e-6, 1.7e-6, 24.9, 7.4e-6, 1.7e-6, 14.0),
    55: (1.4e-6, 3.7e-7, 71.2, 1.4e-6, 3.7e-7, 42.5),
}
OVER_R = {
    2: (8.1e-3, 4.1e-3, 0.1, 8.1e-3, 4.1e-3, 0.1),
    3: (1.9e-3, 3.8e-4, 0.6, 1.9e-3, 3.8e-4, 0.4),
    4: (5.8e-4, 3.6e-5, 9.0, 5.7e-4, 3.6e-5, 4.9),
    5: (4.6e-4, 4.3e-6, 80.4, 5.0e-4, 4.1e-6, 50.1),
    6: (3.0e-4, 7.9e-7, 260.6, 2.9e-4, 8.7e-7, 131.3),
    7: (1.6e-4, 1.5e-7, 761.9, 1.5e-4, 2.1e-7, 284.1),
    8: (1.8e-4, 3.4e-8, 1964.9, 2.1e-4, 8.1e-8, 555.2),
}
OVER_N = {
    6: (9.2e-4, 2.5e-4, 0.2, 9.2e-4, 2.5e-4, 0.1),
    12: OVER_R[3],
    24: (3.4e-3, 4.4e-4, 1.5, 3.4e-3, 4.4e-4, 1.0),
    48: (3.9e-3, 5.5e-4, 4.5, 3.9e-3, 5.5e-4, 3.3),
}
OVER_DENSITY = {
    1: (4.7e-3, 4.2e-5, 1.8, 4.2e-3, 3.4e-5, 1.6),
    3: (2.8e-3, 1.7e-4, 0.7, 2.8e-3, 1.7e-4, 0.4),
    10: OVER_R[3],
    20: (2.0e-3, 5.7e-4, 0.8, 2.0e-3, 5.7e-4, 0.5),
    50: (1.4e-3, 7.2e-4, 1.1, 1.4e-3, 7.2e-4, 0.8),
}
DOMINO = {
    4: (3.5e-3, 3.1e-3, 0.6, 3.5e-3, 3.1e-3, 0.3),
    6: (9.6e-4, 8.1e-4, 6.8, 9.6e-4, 8.1e-4, 1.4),
    8: (1.9e-4, 1.4e-4, 64.7, 1.9e-4, 1.4e-4, 5.2),
    10: (6.3e-5, 4.9e-5, 133.4, 6.3e-5, 4.9e-5, 15.2),
    12: (2.4e-5, 1.5e-5, 466.7, 2.4e-5, 1.5e-5, 34.9),
    14: (7.8e-6, 4.6e-6, 1700.0, 7.9e-6, 4.6e-6, 94.6),
}
SOLVERS = "als", "adf"
STORE = RESULTS / "paper.jsonl"


def estimator(solver, rank, adf_eps=5e-4, **params):
    eps_stop = adf_eps * (3 if solver == "als" else 1)
    return TTCompletion(
        rank, solver=solver, alpha=0, eps_stop=eps_stop, **{"max_iter": 10**5} | params
    )


@cache
def stored():
    RESULTS.mkdir(exist_ok=True)
    STORE.touch()
    # A line without its end is a trial that was cut off.
    lines = STORE.read_text().split("\n")[:-1]
    STORE.write_text("".join(line + "\n" for line in lines))
    return dict(map(json.loads, lines))


def trial(key, make_case, rank, adf_eps=5e-4, **params):
    """res_C, res_P and seconds for ALS and then ADF, on the same samples."""
    key = repr(key)
    if key not in stored():
        case = make_case()
        runs = [case.run(estimator(solver, rank, adf_eps, **params)) for solver in SOLVERS]
        stored()[key] = np.ravel(runs).tolist()
        with STORE.open("a") as file:
            print(json.dumps([key, stored()[key]]), file=file)
    return stored()[key]


def n_trials(arguments, paper_seconds):
    if arguments.quick:
        return 3 if paper_seconds < 1 else int(paper_seconds < 10)
    return 20 if paper_seconds < 8 else 3 if paper_seconds < 70 else 1


def table(arguments, name, published, tensor, settings, adf_eps=5e-5, cheaper=1):
    print(f"| {name} | trials | ALS res_C | ALS res_P | ALS s | ADF res_C | ADF res_P | ADF s |")
    print("|---" * 8 + "|")
    for value, paper in published.items():
        d, n, rank, density = settings(value)
        runs = [
            trial(
                (tensor.__name__, d, n, rank, density, seed),
                partial(Case, tensor, d, n, rank, seed, density),
                rank,
                adf_eps,
            )
            for seed in range(n_trials(arguments, paper[2] / cheaper))
        ]
        if runs:
            formats = [".1e", ".1e", ".3g"] * 2
            cells = [f"{a:{f}} ({b:{f}})" for a, b, f in zip(geometric_mean(runs), paper, formats)]
            print(f"| {value} | {len(runs)} | {' | '.join(cells)} |", flush=True)


def over_d(arguments):
    table(arguments, "d", OVER_D, inverse_norm, lambda d: (d, 8, 3, 10))


def over_r(arguments):
    rows = {r: row for r, row in OVER_R.items() if r <= arguments.highest_rank}
    table(arguments, "r", rows, inverse_norm, lambda r: (7, 12, r, 10))


def over_n(arguments):
    table(arguments, "n", OVER_N, inverse_norm, lambda n: (7, n, 3, 10))


def over_density(arguments):
    table(arguments, "C_SD", OVER_DENSITY, inverse_norm, lambda c: (7, 12, 3, c))


def over_r_and_density(arguments):
    """The paper shows these as curves only."""
    for density in 3, 10, 20:
        for rank in range(2, 4 if arguments.quick else min(arguments.highest_rank, 8) + 1):
            case = partial(Case, inverse_norm, 7, 12, rank, 0, density)
            run = trial(("inverse_norm", 7, 12, rank, density, 0), case, rank, 5e-5)
            print(
                f"C_SD={density:2} r={rank}: res_C and res_P",
                "of ALS {:.1e} {:.1e}, of ADF {:.1e} {:.1e}".format(*run[:2], *run[3:5]),
            )


def domino_table(arguments):
    table(arguments, "r", DOMINO, domino, lambda r: (7, 15, r, 10), 5e-4, cheaper=2)


def save(figure, name):
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / f"paper_{name}.png", dpi=90)
    print(f"wrote {RESULTS.name}/paper_{name}.png")


def time_per_sweep(arguments):
    rank = 6 if arguments.quick else 14
    case, ranks = Case(domino, 7, 15, rank, 0), np.arange(1, rank + 1)
    figure, (counts, times) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    for solver in SOLVERS:
        history = estimator(solver, rank).fit(case.X, case.y).history_
        seconds = [np.median(np.diff(history["seconds"][history["rank"] == r])) for r in ranks]
        counts.plot(ranks, np.bincount(history["rank"])[1:], "o-", label=solver.upper())
        times.plot(ranks, 1e3 * np.array(seconds), "o-")
        print(f"{solver}: ms per sweep by rank:", " ".join(f"{1e3 * s:.0f}" for s in seconds))
    counts.set(xlabel="rank", ylabel="sweeps", ylim=0)
    times.set(xlabel="rank", ylabel="ms per sweep", ylim=0)
    counts.legend()
    save(figure, "sweeps")


def races(name, cases):
    """Residuals over time from the start, and over the last rank from one start that ALS gave."""
    figure, axes = plt.subplots(
        2, len(cases), figsize=(10, 5.5), layout="constrained", squeeze=False
    )
    for (rank, case), (whole, last) in zip(cases.items(), axes.T):
        for solver in SOLVERS:
            model = estimator(solver, rank)
            res_c, res_p, seconds = case.run(model)
            plot.convergence(model, x="seconds", label=solver.upper(), ax=whole).set_title(
                f"r = {rank}"
            )
            model = estimator("als", rank - 1, warm_start=True).fit(case.X, case.y)
            model.set_params(**estimator(solver, rank, warm_start=True).get_params())
            last_seconds = case.run(model)[2]
            plot.convergence(model, x="seconds", label=solver.upper(), ax=last)
            print(
                f"r={rank:2} {solver}: res_C {res_c:.1e}, res_P {res_p:.1e}, {seconds:.2f} s; "
                f"the last rank from ALS's start {last_seconds:.2f} s"
            )
    save(figure, name)


def domino_races(arguments):
    races(
        "domino", {r: Case(domino, 7, 15, r, 0) for r in ((6,) if arguments.quick else (6, 8, 10))}
    )


def pde(arguments):
    ranks = (4,) if arguments.quick else (4, 6, 8)
    races("pde", {r: Case(karhunen_loeve_pde, 5, 100, r, 0, slice_density=6) for r in ranks})


def gap(arguments):
    """The paper shows one trial that succeeded; so does the plot."""
    cases = [partial(Case.random, 5, 8, 10, s, "gap") for s in range(4 if arguments.quick else 20)]
    runs = np.array([trial(("gap", s), case, 8, max_iter=500) for s, case in enumerate(cases)])
    recovered = runs[:, [0, 3]] < 1e-6
    print("recovered by ALS {} and by ADF {} times".format(*recovered.sum(0)), f"of {len(runs)}")
    case = cases[np.argmax(recovered.all(axis=1))]()
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
    for solver, ax in zip(SOLVERS, axes):
        model = estimator(solver, 8)
        res_c, res_p, _ = case.run(model)
        ends = model.history_["residual"][model.history_["stop"] != ""]
        print(
            f"{solver}: res_C {res_c:.1e}; res_P by rank:", " ".join(f"{each:.0e}" for each in ends)
        )
        plot.convergence(model, x="seconds", label=solver.upper(), ax=ax)
    save(figure, "gap")


def phases(arguments):
    ranks = range(1, 5 if arguments.quick else 9)
    densities = 2 ** np.arange(1, 4 if arguments.quick else 9)
    trials = 1 if arguments.quick else arguments.phase_trials
    kinds = {
        "flat": ("flat", 0, 1e-6),
        "decaying": ("decaying", 0, 1e-6),
        "noisy": ("flat", 1e-4, 1e-3),
    }
    figure, axes = plt.subplots(
        3, 4, figsize=(10, 7), sharex=True, sharey=True, layout="constrained"
    )
    for (kind, (spectrum, noise, tolerance)), row in zip(kinds.items(), axes):
        for d, pair in zip((4, 5), row.reshape(2, 2)):
            counts = np.full((2, len(densities), len(ranks)), np.nan)
            for i, j in np.ndindex(counts.shape[1:]):
                setting = d, ranks[j], int(densities[i])
                if 12 * d * setting[2] * ranks[j] ** 2 <= arguments.phase_samples:
                    runs = [
                        trial(
                            (kind, *setting, s),
                            partial(Case.random, *setting, s, spectrum, noise),
                            ranks[j],
                            max_iter=500,
                        )
                        for s in range(trials)
                    ]
                    counts[:, i, j] = (np.array(runs)[:, [0, 3]] < tolerance).sum(axis=0)
            for solver, grid, ax in zip(SOLVERS, counts, pair):
                image = ax.imshow(grid, origin="lower", cmap="Blues", vmin=0, vmax=trials)
                ax.set(title=f"{kind}, d = {d}, {solver.upper()}", facecolor="lightgrey")
                ax.set_xticks(range(len(ranks)), ranks)
                ax.set_yticks(range(len(densities)), densities)
                print(
                    f"{kind} d={d} {solver}: {np.nansum(grid):.0f}",
                    f"of {trials * np.isfinite(grid).sum()}",
                )
    figure.supxlabel("rank")
    figure.supylabel("slice density")
    figure.colorbar(image, ax=axes, label=f"recovered, of {trials}; grey was not run", shrink=0.6)
    save(figure, "phases")


def near_best(_):
    dense = 1 / np.sqrt(sum(np.ix_(*[np.arange(1.0, 13) ** 2] * 7)))
    error = np.linalg.norm(TensorTrain.from_dense(dense, 3).to_dense() - dense) / np.linalg.norm(
        dense
    )
    print(f"TT-SVD of the inverse norm, d=7 n=12 r=3: {error:.2e} (1.34e-03)")


if __name__ == "__main__":
    sections = (
        *(over_d, over_r, over_n, over_density, over_r_and_density, near_best),
        *(domino_table, time_per_sweep, domino_races, gap, pde, phases),
    )
    run_sections(
        __doc__,
        {each.__name__: each for each in sections},
        ("--quick", {"action": "store_true", "help": "a few trials of the fast rows"}),
        ("--highest-rank", {"type": int, "default": 8, "help": "for the inverse norm"}),
        ("--phase-trials", {"type": int, "default": 20}),
        ("--phase-samples", {"type": int, "default": 10**6, "help": "skip cells with more"}),
    )
