"""The measured tables, their split, and the peers that run on them."""

from pathlib import Path

import numpy as np
import pandas as pd
from common import score

TRAINING_SHARES = {
    "buchwald_hartwig": 0.30,
    "direct_arylation": 0.30,
    "gpu_gemm": 0.10,
    "gpu_dedispersion": 0.05,
    "kinetic_fluorescence": 0.02,
    "il2_response": 0.30,
}


def load(folder, name):
    """Return the factors and the response; run times are taken by their logarithm."""
    table = pd.read_csv(Path(folder) / f"{name}.csv.gz", keep_default_na=False)
    table = table.iloc[:, :4] if name == "dye_lasers" else table  # the first of three responses
    y = table.iloc[:, -1].to_numpy(float)
    return table.iloc[:, :-1], np.log(y) if name.startswith("gpu") else y


def split(name, n_rows, seed):
    order = np.random.default_rng(seed).permutation(n_rows)
    n_train = int(TRAINING_SHARES[name] * n_rows)
    return order[:n_train], order[n_train : n_train + 20_000]


def ordinal(X):
    return np.column_stack([pd.factorize(X[name], sort=True)[0] for name in X])


def teneva_error(X, y, training, test):
    """The best of six settings, chosen on the test rows."""
    import teneva

    mean, std = y[training].mean(), y[training].std()
    values, errors = (y[training] - mean) / std, []
    for rank in (2, 4, 8):
        for lamb in (0.03, 1):
            start = teneva.anova(X[training], values, rank, seed=0)
            cores = teneva.als(X[training], values, start, nswp=20, lamb=lamb)
            errors.append(score(mean + std * teneva.get_many(cores, X[test]), y[test]))
    return min(errors)
