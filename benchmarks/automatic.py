"""How well the defaults choose rank and regularisation."""

from functools import partial

import numpy as np
import tables
from common import (
    DATA_OPTION,
    RESULTS,
    Case,
    geometric_mean,
    run_sections,
    score,
    side_by_side,
    timed,
)
from sklearn.model_selection import GridSearchCV

from sktt import TTCompletion, TTCompletionCV
from sktt.datasets import domino, inverse_norm, random_tensor_train


def recoveries(d, rank, density, trials):
    """Successes of the defaults, and of the paper's ALS given the rank."""
    models = TTCompletion(), TTCompletion(rank, solver="als", alpha=0, eps_stop=15e-4)
    cases = (Case.random(d, rank, density, seed) for seed in range(trials))
    return np.sum([[case.run(model)[0] < 1e-6 for model in models] for case in cases], axis=0)


def recovery(_):
    total = 0
    for setting in (4, 2, 4), (4, 4, 2), (5, 3, 8), (5, 3, 16), (5, 5, 4):
        counts = recoveries(*setting, trials=20)
        total = total + counts
        print(f"d, r, C_SD = {setting}: defaults {counts[0]}, paper's ALS {counts[1]} of 20")
    print(f"all: defaults {total[0]}, paper's ALS {total[1]}")


def phases(_):
    import matplotlib.pyplot as plt

    ranks, densities, trials = range(2, 6), (1, 2, 4, 8, 16), 5
    figure, axes = plt.subplots(1, 4, figsize=(11, 3), sharey=True, layout="constrained")
    for d, pair in zip((4, 5), axes.reshape(2, 2)):
        counts = np.array([[recoveries(d, r, c, trials) for r in ranks] for c in densities])
        for ax, grid, name in zip(pair, counts.transpose(2, 0, 1), ("defaults", "paper's ALS")):
            image = ax.imshow(grid, origin="lower", cmap="Blues", vmin=0, vmax=trials)
            ax.set(title=f"d = {d}, {name}", xlabel="true rank")
            ax.set_xticks(range(len(ranks)), ranks)
            ax.set_yticks(range(len(densities)), densities)
            print(f"d = {d}, {name}: {grid.sum()} of {grid.size * trials}")
    axes[0].set_ylabel("slice density")
    figure.colorbar(image, label=f"recovered, of {trials}")
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "phases.png", dpi=90)


def mode_order(_):
    found = 0
    for seed in range(20):
        case = Case(random_tensor_train((8,) * 6, 3, random_state=seed).evaluate, 6, 8, 3, seed, 32)
        shuffle = np.random.default_rng(seed).permutation(6)
        case.X, case.control = case.X[:, shuffle], case.control[:, shuffle]
        found += case.run(TTCompletion(mode_order="auto"))[0] < 1e-6
    print(f"shuffled modes: {found} of 20")


def true_ranks(_):
    ranks, found, ratios = (2, 5, 3, 4), 0, []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        train = random_tensor_train((12,) * 5, ranks, random_state=rng)
        X, control = rng.integers(12, size=(2, 20_000, 5))
        y, truth = train.evaluate(X), train.evaluate(control)
        found += TTCompletion().fit(X, y).ranks_ == ranks
        noisy = y + 0.01 * np.sqrt(np.mean(y**2)) * rng.normal(size=len(y))
        chosen, given = (
            np.linalg.norm(TTCompletion(rank).fit(X, noisy).predict(control) - truth)
            for rank in ("auto", ranks)
        )
        ratios.append(chosen / given)
    print(f"ranks {ranks} found exactly in {found} of 5")
    print(f"1% noise, error over that with the true ranks: at most {max(ratios):.2f}")


def smooth(_):
    cases = [Case(domino, 7, 15, 8, seed) for seed in range(3)]
    chosen, given = (
        geometric_mean([case.run(TTCompletion(rank)) for case in cases]) for rank in ("auto", 8)
    )
    ratio = chosen[2] / given[2]
    print(f"domino: res_C {chosen[0]:.1e}")
    print(f"  {chosen[2]:.2f} s, {ratio:.1f} times rank 8")
    runs = [Case(inverse_norm, 7, 12, 3, seed).run(TTCompletion()) for seed in range(20)]
    error, _, seconds = geometric_mean(runs)
    print(f"inverse norm: res_C {error:.2e}, {seconds:.1f} s")


def measured(arguments):
    for name in tables.TRAINING_SHARES if arguments.data else ():
        X, y = tables.load(arguments.data, name)
        X, (training, test) = tables.ordinal(X), tables.split(name, len(y), 0)
        model, seconds = timed(TTCompletion().fit, X[training], y[training])
        ours = score(model.predict(X[test]), y[test])
        peer = tables.teneva_error(X, y, training, test)
        print(f"{name:21} {ours:.4f} in {seconds:.1f} s; teneva {peer:.4f}")


def cross_validation(_):
    case, ranks = Case(domino, 7, 15, 8, 0), list(range(1, 11))
    path, grid = TTCompletionCV(ranks), GridSearchCV(TTCompletion(), {"rank": ranks})
    ours, theirs = side_by_side(*(partial(each.fit, case.X, case.y) for each in (path, grid)))
    print(f"TTCompletionCV {ours:.1f} s, rank {path.rank_}, res_C {case.error(path.predict):.2e}")
    print(f"GridSearchCV {theirs:.1f} s, {grid.best_params_}, res_C {case.error(grid.predict):.2e}")
    print(f"{theirs / ours:.2f} times faster")


if __name__ == "__main__":
    sections = recovery, mode_order, true_ranks, smooth, measured, cross_validation, phases
    run_sections(__doc__, {each.__name__: each for each in sections}, DATA_OPTION)
