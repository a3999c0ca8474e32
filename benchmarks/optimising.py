"""Compare `suggest` with a Gaussian process, with Optuna's TPE and with chance.

A campaign looks for the best row of a measured table. It starts from five random rows, and adds
five at a time. Its regret is how far the best row that it has tried falls short of the best of all.

Each strategy takes the table's settings, its response, the numbers of the rows that have been tried
and a random generator, and returns the numbers of the next rows. It reads the response only at the
rows that have been tried.
"""

import argparse
from collections.abc import Callable
from functools import partial

import measured_tables
import numpy as np
import optuna
import pandas as pd
from common import add_data_option, cached_on_disk, in_parallel, run_sections
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from peer_processes import matern_posterior
from scipy.stats import norm

from sktt import BayesianTTRegressor

# The tables, each with the sign that makes its best response the highest.
_SIGNS = {"direct_arylation": 1, "dye_lasers": 1, "perovskites": -1, "crossed_barrel": 1}
_BATCH_SIZE = 5
# The numbers of experiments after which the regret is reported.
_CHECKPOINTS = 30, 50

Strategy = Callable[[pd.DataFrame, np.ndarray, list[int], np.random.Generator], list[int]]


def with_suggest(
    frame: pd.DataFrame, y: np.ndarray, tried: list[int], rng: np.random.Generator
) -> list[int]:
    model = BayesianTTRegressor().fit(frame.iloc[tried], y[tried])
    settings = model.suggest(_BATCH_SIZE, goal="max", candidates=frame, exclude=frame.iloc[tried])
    # `suggest` returns settings. Joining them with the table gives the numbers of their rows.
    numbered_rows = frame.reset_index()
    return pd.DataFrame(settings).merge(numbered_rows)["index"].tolist()


def with_process(
    frame: pd.DataFrame, y: np.ndarray, tried: list[int], rng: np.random.Generator
) -> list[int]:
    """Return the rows with the highest expected improvement under a Matérn process."""
    mean, std = matern_posterior(frame, tried, y[tried])
    z = (mean - y[tried].max()) / std
    improvements = std * (z * norm.cdf(z) + norm.pdf(z))
    improvements[tried] = -1
    return np.argsort(-improvements)[:_BATCH_SIZE].tolist()


def _optuna_space(sizes: np.ndarray, is_label: np.ndarray) -> dict[str, BaseDistribution]:
    space = {}
    for column, size in enumerate(sizes):
        if is_label[column]:
            space[str(column)] = CategoricalDistribution(range(size))
        else:
            space[str(column)] = IntDistribution(0, int(size) - 1)
    return space


def with_tpe(
    frame: pd.DataFrame, y: np.ndarray, tried: list[int], rng: np.random.Generator
) -> list[int]:
    """Return the rows that Optuna's TPE asks for.

    It may ask for a setting that has been tried or is not in the table. A nearest row that is still
    open then takes its place.
    """
    X = measured_tables.as_indices(frame)
    is_label = measured_tables.label_mask(frame)
    sizes = X.max(axis=0) + 1
    space = _optuna_space(sizes, is_label)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(
        n_startup_trials=_BATCH_SIZE, constant_liar=True, seed=int(rng.integers(2**31))
    )
    study = optuna.create_study(direction="maximize", sampler=sampler)
    for row in tried:
        setting = dict(zip(space, X[row].tolist()))
        study.add_trial(optuna.create_trial(params=setting, distributions=space, value=y[row]))

    batch = []
    for _ in range(_BATCH_SIZE):
        wanted = list(study.ask(space).params.values())
        steps = np.abs(X - wanted)
        distances = np.where(is_label, steps > 0, steps / sizes).sum(axis=1)
        distances += 1e-6 * rng.random(len(X))  # This breaks ties at random.
        distances[tried + batch] = np.inf
        batch.append(int(distances.argmin()))
    return batch


def by_chance(
    frame: pd.DataFrame, y: np.ndarray, tried: list[int], rng: np.random.Generator
) -> list[int]:
    untried = np.setdiff1d(np.arange(len(y)), tried)
    return rng.choice(untried, _BATCH_SIZE, replace=False).tolist()


def run_campaign(folder: str, name: str, strategy: Strategy, seed: int) -> list[float]:
    """Return the regret of one campaign at each checkpoint."""
    frame, y = measured_tables.load(folder, name)
    y = _SIGNS[name] * y
    rng = np.random.default_rng(seed)
    tried = rng.choice(len(y), _BATCH_SIZE, replace=False).tolist()
    while len(tried) < _CHECKPOINTS[-1]:
        tried += strategy(frame, y, tried, rng)
    return [y.max() - y[tried[:n_experiments]].max() for n_experiments in _CHECKPOINTS]


def regrets(folder: str, name: str, strategy: Strategy, seed: int) -> np.ndarray:
    """Return the regrets of a campaign. Those of the peers are computed only once."""
    campaign = partial(run_campaign, folder, name, strategy, seed)
    if strategy is with_suggest:
        return np.array(campaign())
    return cached_on_disk(f"{strategy.__name__}_{name}_{seed}", campaign)


def print_mean_regrets(strategy: Strategy, options: argparse.Namespace) -> None:
    """Print for each table the mean regrets over the seeds, with their standard errors."""
    for name in _SIGNS:
        campaigns = [(options.data, name, strategy, seed) for seed in range(*options.seeds)]
        by_seed = np.array(list(in_parallel(regrets, campaigns)))
        means = by_seed.mean(axis=0)
        standard_errors = by_seed.std(axis=0, ddof=1) / np.sqrt(len(by_seed))
        cells = [f"{mean:.3g} ± {error:.2g}" for mean, error in zip(means, standard_errors)]
        print(f"{name:17}", " / ".join(cells), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_option(parser)
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 50], help="a range")
    sections = {
        strategy.__name__: partial(print_mean_regrets, strategy)
        for strategy in (with_suggest, with_process, with_tpe, by_chance)
    }
    run_sections(parser, sections)
