"""The regressors on measured tables: large ones over grids, and small ones from laboratories."""

from functools import partial
from typing import NamedTuple

import measured_tables
import numpy as np
import pandas as pd

from cases.case import Case, Result, fit_and_test
from sktt import BayesianTTRegressor, TTRegressor

# The least error of boosting, extra trees, a Gaussian process and teneva, from ``peers.py``.
LARGE_TABLE_PEER_ERRORS = {
    "buchwald_hartwig": 0.323,
    "direct_arylation": 0.370,
    "gpu_gemm": 0.176,
    "gpu_dedispersion": 0.119,
    "kinetic_fluorescence": 0.0498,
    "il2_response": 0.225,
}


class LaboratoryTable(NamedTuple):
    n_training_rows: int
    #: The lower error of BoTorch's SingleTaskGP and of extra trees.
    peer_error: float


LABORATORY_TABLES = {
    "agnp": LaboratoryTable(100, 0.284),
    "alkox": LaboratoryTable(100, 0.496),
    "benzylation": LaboratoryTable(45, 0.213),
    "fullerenes": LaboratoryTable(100, 0.154),
    "hplc": LaboratoryTable(300, 0.554),
    "oer_plate_3496": LaboratoryTable(200, 0.534),
    "p3ht": LaboratoryTable(100, 0.542),
    "photo_pce10": LaboratoryTable(200, 0.433),
    "redoxmers": LaboratoryTable(150, 0.663),
    "suzuki_i": LaboratoryTable(55, 0.325),
}


def fit_split(
    estimator: type, frame: pd.DataFrame, y: np.ndarray, training: np.ndarray, test: np.ndarray
) -> Result:
    return fit_and_test(estimator(), frame.iloc[training], y[training], frame.iloc[test], y[test])


def fit_large_table(name: str, folder: str, seed: int) -> Result:
    frame, y = measured_tables.load(folder, name)
    training, test = measured_tables.split(name, len(y), seed)
    return fit_split(BayesianTTRegressor, frame, y, training, test)


def fit_laboratory_table(estimator: type, name: str, folder: str, seed: int) -> Result:
    """Return the mean result over two random splits, since one split of so few rows is noisy."""
    frame, y = measured_tables.load(f"{folder}/lab", name)
    results = []
    for split_seed in 2 * seed, 2 * seed + 1:
        order = np.random.default_rng(split_seed).permutation(len(y))
        training, test = np.split(order, [LABORATORY_TABLES[name].n_training_rows])
        results.append(fit_split(estimator, frame, y, training, test))
    return Result(*np.mean(results, axis=0))


def laboratory_cases(estimator: type) -> list[Case]:
    return [
        Case(name, table.peer_error, partial(fit_laboratory_table, estimator, name))
        for name, table in LABORATORY_TABLES.items()
    ]


KINDS = {
    "measured": [
        Case(name, peer_error, partial(fit_large_table, name))
        for name, peer_error in LARGE_TABLE_PEER_ERRORS.items()
    ],
    "lab": laboratory_cases(TTRegressor),
    "lab-bayes": laboratory_cases(BayesianTTRegressor),
}
