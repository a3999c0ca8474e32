"""The regressors on test functions, on shapes that are hard for a train, and on real simulators."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import uqtestfuns

from cases.case import Case, Result, fit_and_test
from sktt import BayesianTTRegressor, TTRegressor

#: The Gaussian process's error on each test function from 100 samples, as ``peers.py`` writes it.
PROCESS_ERRORS = Path(__file__).with_name("process_errors.json")
#: The lower error of that process and of OpenTURNS' sparse chaos, by the number of samples.
BEST_PEER_ERRORS = {
    "Borehole": {100: 0.0049, 300: 0.0021},
    "WingWeight": {100: 0.012, 300: 0.0025},
    "Piston": {100: 0.068, 300: 0.024},
    "RobotArm": {100: 0.78, 300: 0.48},
    "Flood": {100: 0.0050, 300: 0.0011},
    "DampedOscillator": {100: 0.34, 300: 0.18},
    "UndampedOscillator": {100: 0.0014, 300: 0.00034},
    "Franke1": {100: 0.011, 300: 0.0023},
    "Welch20D": {100: 0.034, 300: 0.022},
    "Ishigami": {100: 0.023, 300: 0.00064},
}
#: In each real simulator's table, this many columns are inputs, and the others are outputs.
N_SIMULATOR_INPUTS = {"flyer_plate": 11, "b777_engine": 3}
_N_SIMULATOR_RUNS = 200
_N_TEST_SAMPLES = 3000

#: X and y for the fit, and then X and y for the test.
Split = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Shape(NamedTuple):
    """A function on [-1, 1]^d with a feature that trains find hard."""

    #: Takes the inputs as an array of shape (d, n_samples).
    function: Callable[[np.ndarray], np.ndarray]
    d: int
    n_samples: int
    #: The error of the Gaussian process, except that for "sparse" it is that of the lasso.
    peer_error: float


SHAPES = {
    "waves": Shape(lambda x: x[0] * np.sin(60 * x[0]), 1, 300, 2.6e-6),
    "bump": Shape(lambda x: np.exp(-12 * ((x[0] - 0.2) ** 2 + x[1] ** 2)), 2, 100, 0.032),
    "kink": Shape(lambda x: np.maximum(x[0] + x[1] / 2, x[2]), 4, 200, 0.049),
    "ridge": Shape(lambda x: np.tanh(np.linspace(-0.8, 0.8, 12) @ x), 12, 200, 0.18),
    "sparse": Shape(lambda x: np.sum(x[1:] * x[:-1], axis=0), 20, 300, 2e-15),
}


def function_samples(name: str, n_samples: int, seed: int = 0) -> Split:
    """Sample one of uqtestfuns' functions under the distribution of its inputs."""
    function = getattr(uqtestfuns, name)()
    # The training samples take the even seeds, so that they are never the test samples.
    X = function.prob_input.get_sample(n_samples, rng=2 * seed)
    X_test = function.prob_input.get_sample(_N_TEST_SAMPLES, rng=1)
    return X, function(X), X_test, function(X_test)


def simulator_samples(folder: str, name: str, seed: int = 0) -> Split:
    """Split the runs of a real simulator at random, with all of its outputs."""
    rows = pd.read_csv(f"{folder}/{name}.csv.gz").to_numpy(float)
    rows = rows[np.random.default_rng(seed).permutation(len(rows))]
    training, test = np.split(rows, [_N_SIMULATOR_RUNS])
    d = N_SIMULATOR_INPUTS[name]
    return training[:, :d], training[:, d:], test[:, :d], test[:, d:]


def fit_function(name: str, n_samples: int, _folder: str, seed: int) -> Result:
    return fit_and_test(TTRegressor(), *function_samples(name, n_samples, seed))


def fit_shape(name: str, _folder: str, seed: int) -> Result:
    shape = SHAPES[name]
    X = np.random.default_rng(2 * seed).uniform(-1, 1, (shape.n_samples, shape.d))
    X_test = np.random.default_rng(1).uniform(-1, 1, (_N_TEST_SAMPLES, shape.d))
    return fit_and_test(TTRegressor(), X, shape.function(X.T), X_test, shape.function(X_test.T))


def fit_simulator(
    estimator: type, name: str, outputs: int | slice, folder: str, seed: int
) -> Result:
    X, Y, X_test, Y_test = simulator_samples(folder, name, seed)
    return fit_and_test(estimator(), X, Y[:, outputs], X_test, Y_test[:, outputs])


def cases_from_100_samples() -> list[Case]:
    """Return a case for each test function, against the better peer where there are two."""
    cases = []
    for name, peer_error in json.loads(PROCESS_ERRORS.read_text()).items():
        if name in BEST_PEER_ERRORS:
            peer_error = min(peer_error, BEST_PEER_ERRORS[name][100])
        cases.append(Case(name, peer_error, partial(fit_function, name, 100)))
    return cases


def simulator_case(estimator: type, name: str, output: int, process_error: float) -> Case:
    return Case(f"{name} {output}", process_error, partial(fit_simulator, estimator, name, output))


def flyer_plate_cases(estimator: type) -> list[Case]:
    """Return a case for each of three of the flyer plate's 30 outputs."""
    return [
        simulator_case(estimator, "flyer_plate", output=3, process_error=0.270),
        simulator_case(estimator, "flyer_plate", output=15, process_error=0.207),
        simulator_case(estimator, "flyer_plate", output=27, process_error=0.357),
    ]


KINDS = {
    "functions": cases_from_100_samples(),
    "functions-300": [
        Case(name, errors[300], partial(fit_function, name, 300))
        for name, errors in BEST_PEER_ERRORS.items()
    ],
    "shapes": [
        Case(name, shape.peer_error, partial(fit_shape, name)) for name, shape in SHAPES.items()
    ],
    "runs": [
        *flyer_plate_cases(TTRegressor),
        simulator_case(TTRegressor, "b777_engine", output=0, process_error=0.0039),
        simulator_case(TTRegressor, "b777_engine", output=1, process_error=0.055),
        Case(
            "flyer_plate, all",
            0.354,
            partial(fit_simulator, TTRegressor, "flyer_plate", slice(None)),
        ),
    ],
    "runs-bayes": flyer_plate_cases(BayesianTTRegressor),
}
