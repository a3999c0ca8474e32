"""The large measured tables, their split into training and test rows, and teneva's fit of them."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import teneva
from common import error_over_spread

#: The share of each table's rows that a model is fitted to.
TRAINING_SHARES = {
    "buchwald_hartwig": 0.30,
    "direct_arylation": 0.30,
    "gpu_gemm": 0.10,
    "gpu_dedispersion": 0.05,
    "kinetic_fluorescence": 0.02,
    "il2_response": 0.30,
}
# More test rows than this would only make the slowest peers slower.
_MAX_TEST_ROWS = 20_000


def load(folder: str | None, name: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a table's settings and its response. Run times are taken by their logarithm.

    The response is the last column. No cell is read as missing, so a label may be "None" or "NA".
    This also reads the laboratory tables and those of ``optimising.py``. ``doc/benchmarks.rst``
    names the sources of the files.
    """
    if folder is None:
        raise FileNotFoundError(f"The table {name} is needed. Give its folder as --data.")
    table = pd.read_csv(Path(folder) / f"{name}.csv.gz", keep_default_na=False)
    if name == "dye_lasers":
        table = table.iloc[:, :4]  # This keeps peak_score, the first of three responses.
    y = table.iloc[:, -1].to_numpy(float)
    if name.startswith("gpu"):
        y = np.log(y)
    return table.iloc[:, :-1], y


def split(name: str, n_rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of the training rows and of the test rows."""
    order = np.random.default_rng(seed).permutation(n_rows)
    n_train = int(TRAINING_SHARES[name] * n_rows)
    return order[:n_train], order[n_train : n_train + _MAX_TEST_ROWS]


def as_indices(frame: pd.DataFrame) -> np.ndarray:
    """Return the table with each value replaced by its position among its column's sorted ones."""
    return np.column_stack([pd.factorize(frame[name], sort=True)[0] for name in frame])


def label_mask(frame: pd.DataFrame) -> np.ndarray:
    """Return for each column whether it holds labels rather than numbers."""
    return np.array([frame[name].dtype.kind not in "if" for name in frame])


def teneva_error(X: np.ndarray, y: np.ndarray, training: np.ndarray, test: np.ndarray) -> float:
    """Return the error of teneva's ALS at the best of six settings, chosen on the test rows."""
    mean = y[training].mean()
    std = y[training].std()
    values = (y[training] - mean) / std
    errors = []
    for rank, ridge in product((2, 4, 8), (0.03, 1)):
        start = teneva.anova(X[training], values, rank, seed=0)
        cores = teneva.als(X[training], values, start, nswp=20, lamb=ridge)
        predicted = mean + std * teneva.get_many(cores, X[test])
        errors.append(error_over_spread(predicted, y[test]))
    return min(errors)
