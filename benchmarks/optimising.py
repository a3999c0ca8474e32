"""`suggest` against a Gaussian process with expected improvement, Optuna's TPE and chance."""

import numpy as np
import optuna
import pandas as pd
import tables
from common import DATA_OPTION, in_parallel, remembered, run_sections
from processes import matern_process
from scipy.stats import norm

from sktt import BayesianTTRegressor

# With the sign that makes the best response the highest.
TABLES = {"direct_arylation": 1, "dye_lasers": 1, "perovskites": -1, "crossed_barrel": 1}
BATCH, LAST = 5, 50


def with_suggest(frame, y, done, rng):
    model = BayesianTTRegressor().fit(frame.iloc[done], y[done])
    batch = model.suggest(BATCH, goal="max", candidates=frame, exclude=frame.iloc[done])
    return pd.DataFrame(batch).merge(frame.reset_index())["index"].tolist()


def with_process(frame, y, done, rng):
    """The batch is the rows of the highest expected improvement."""
    mean, std = matern_process(frame, done, y[done])
    z = (mean - y[done].max()) / std
    gains = std * (z * norm.cdf(z) + norm.pdf(z))
    gains[done] = -1
    return np.argsort(-gains)[:BATCH].tolist()


def with_tpe(frame, y, done, rng):
    """A setting that is done or not in the table gives way to a nearest row that is open."""
    X = tables.ordinal(frame)
    is_label, sizes = np.array([frame[c].dtype.kind not in "if" for c in frame]), X.max(axis=0) + 1
    kinds = optuna.distributions
    space = {
        str(k): kinds.CategoricalDistribution(range(n))
        if label
        else kinds.IntDistribution(0, int(n) - 1)
        for k, (n, label) in enumerate(zip(sizes, is_label))
    }
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(
        n_startup_trials=BATCH, constant_liar=True, seed=int(rng.integers(2**31))
    )
    study, batch = optuna.create_study(direction="maximize", sampler=sampler), []
    for row in done:
        study.add_trial(
            optuna.create_trial(
                params=dict(zip(space, X[row].tolist())), distributions=space, value=y[row]
            )
        )
    for _ in range(BATCH):
        steps = np.abs(X - list(study.ask(space).params.values()))
        distances = np.where(is_label, steps > 0, steps / sizes).sum(axis=1) + 1e-6 * rng.random(
            len(X)
        )
        distances[done + batch] = np.inf
        batch.append(int(distances.argmin()))
    return batch


def by_chance(frame, y, done, rng):
    return rng.choice(np.setdiff1d(np.arange(len(y)), done), BATCH, replace=False).tolist()


def regrets(folder, name, method, seed):
    """After 30 and after 50 experiments."""
    frame, y = tables.load(folder, name)
    y, rng = TABLES[name] * y, np.random.default_rng(seed)

    def run():
        done = rng.choice(len(y), BATCH, replace=False).tolist()
        while len(done) < LAST:
            done += method(frame, y, done, rng)
        return [y.max() - y[done[:n]].max() for n in (30, LAST)]

    return run() if method is with_suggest else remembered(f"{method.__name__}_{name}_{seed}", run)


def section(method):
    def run(arguments):
        for name in TABLES:
            found = np.array(
                list(
                    in_parallel(
                        regrets,
                        ((arguments.data, name, method, seed) for seed in range(*arguments.seeds)),
                    )
                )
            )
            errors = found.std(axis=0, ddof=1) / np.sqrt(len(found))
            print(
                f"{name:17}",
                " / ".join(f"{m:.3g} ± {e:.2g}" for m, e in zip(found.mean(axis=0), errors)),
                flush=True,
            )

    return run


if __name__ == "__main__":
    methods = with_suggest, with_process, with_tpe, by_chance
    seeds = "--seeds", {"type": int, "nargs": 2, "default": [0, 50], "help": "a range"}
    run_sections(__doc__, {each.__name__: section(each) for each in methods}, DATA_OPTION, seeds)
