"""The regressors on test functions, on shapes that are hard for a train, and on real simulators."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import uqtestfuns

from cases.case import Case, judged
from sktt import BayesianTTRegressor, TTRegressor

#: From 100 samples, as `peers.py` writes them.
PROCESS_ERRORS = Path(__file__).with_name("process_errors.json")
# From 100 and 300 samples, the lower error of the process and of OpenTURNS' sparse chaos.
BEST_PEERS = {
    "Borehole": (0.0049, 0.0021),
    "WingWeight": (0.012, 0.0025),
    "Piston": (0.068, 0.024),
    "RobotArm": (0.78, 0.48),
    "Flood": (0.0050, 0.0011),
    "DampedOscillator": (0.34, 0.18),
    "UndampedOscillator": (0.0014, 0.00034),
    "Franke1": (0.011, 0.0023),
    "Welch20D": (0.034, 0.022),
    "Ishigami": (0.023, 0.00064),
}
# The function of the columns, their number, the samples, and the error of the process or the lasso.
SHAPES = {
    "waves": (lambda x: x[0] * np.sin(60 * x[0]), 1, 300, 2.6e-6),
    "bump": (lambda x: np.exp(-12 * ((x[0] - 0.2) ** 2 + x[1] ** 2)), 2, 100, 0.032),
    "kink": (lambda x: np.maximum(x[0] + x[1] / 2, x[2]), 4, 200, 0.049),
    "ridge": (lambda x: np.tanh(np.linspace(-0.8, 0.8, 12) @ x), 12, 200, 0.18),
    "sparse": (lambda x: np.sum(x[1:] * x[:-1], axis=0), 20, 300, 2e-15),
}
# The table, its inputs, an output, and the error of the process.
RUNS = [
    ("flyer_plate", 11, 3, 0.270),
    ("flyer_plate", 11, 15, 0.207),
    ("flyer_plate", 11, 27, 0.357),
    ("b777_engine", 3, 0, 0.0039),
    ("b777_engine", 3, 1, 0.055),
]


def samples(name, n_samples, seed=0):
    function = getattr(uqtestfuns, name)()
    X = function.prob_input.get_sample(n_samples, rng=2 * seed)
    test = function.prob_input.get_sample(3000, rng=1)
    return X, function(X), test, function(test)


def on_function(name, n_samples, _, seed):
    return judged(TTRegressor(), *samples(name, n_samples, seed))


def on_shape(name, _, seed):
    function, d, n_samples, _ = SHAPES[name]
    X = np.random.default_rng(2 * seed).uniform(-1, 1, (n_samples, d))
    test = np.random.default_rng(1).uniform(-1, 1, (3000, d))
    return judged(TTRegressor(), X, function(X.T), test, function(test.T))


def runs(folder, name, d, seed=0):
    rows = pd.read_csv(f"{folder}/{name}.csv.gz").to_numpy(float)
    rows = rows[np.random.default_rng(seed).permutation(len(rows))]
    return rows[:200, :d], rows[:200, d:], rows[200:, :d], rows[200:, d:]


def on_runs(kind, name, d, output, folder, seed):
    X, Y, test, truth = runs(folder, name, d, seed)
    return judged(kind(), X, Y[:, output], test, truth[:, output])


KINDS = {
    "functions": [
        Case(name, min(error, BEST_PEERS.get(name, [error])[0]), partial(on_function, name, 100))
        for name, error in json.loads(PROCESS_ERRORS.read_text()).items()
    ],
    "functions-300": [
        Case(name, peers[1], partial(on_function, name, 300)) for name, peers in BEST_PEERS.items()
    ],
    "shapes": [Case(name, each[-1], partial(on_shape, name)) for name, each in SHAPES.items()],
    "runs": [
        *(Case(f"{r[0]} {r[2]}", peer, partial(on_runs, TTRegressor, *r)) for *r, peer in RUNS),
        Case("flyer_plate, all", 0.354, partial(on_runs, TTRegressor, *RUNS[0][:2], slice(None))),
    ],
    "runs-bayes": [
        Case(f"{r[0]} {r[2]}", peer, partial(on_runs, BayesianTTRegressor, *r))
        for *r, peer in RUNS[:3]
    ],
}
