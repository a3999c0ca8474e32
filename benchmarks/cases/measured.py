"""The regressors on measured tables: large ones over grids, and small ones from laboratories."""

from functools import partial

import numpy as np
import tables

from cases.case import Case, Result, judged
from sktt import BayesianTTRegressor, TTRegressor

# The least error of boosting, extra trees, a Gaussian process and teneva, as `peers.py` prints it.
MEASURED = dict(zip(tables.TRAINING_SHARES, (0.323, 0.370, 0.176, 0.119, 0.0498, 0.225)))
# The rows that train, and the lower error of BoTorch's SingleTaskGP and of extra trees.
LABORATORY = {
    "agnp": (100, 0.284),
    "alkox": (100, 0.496),
    "benzylation": (45, 0.213),
    "fullerenes": (100, 0.154),
    "hplc": (300, 0.554),
    "oer_plate_3496": (200, 0.534),
    "p3ht": (100, 0.542),
    "photo_pce10": (200, 0.433),
    "redoxmers": (150, 0.663),
    "suzuki_i": (55, 0.325),
}


def on_split(kind, frame, y, training, test):
    return judged(kind(), frame.iloc[training], y[training], frame.iloc[test], y[test])


def on_measured(name, folder, seed):
    frame, y = tables.load(folder, name)
    return on_split(BayesianTTRegressor, frame, y, *tables.split(name, len(y), seed))


def on_laboratory(kind, name, folder, seed):
    """The mean over two splits."""
    frame, y = tables.load(f"{folder}/lab", name)
    orders = (np.random.default_rng(2 * seed + each).permutation(len(y)) for each in (0, 1))
    splits = (np.split(order, [LABORATORY[name][0]]) for order in orders)
    return Result(*np.mean([on_split(kind, frame, y, *each) for each in splits], axis=0))


KINDS = {
    "measured": [Case(name, peer, partial(on_measured, name)) for name, peer in MEASURED.items()],
    **{
        label: [
            Case(name, peer, partial(on_laboratory, kind, name))
            for name, (_, peer) in LABORATORY.items()
        ]
        for label, kind in (("lab", TTRegressor), ("lab-bayes", BayesianTTRegressor))
    },
}
