"""The data that several sections time their fits on. Each function returns X and y."""

import numpy as np
import pandas as pd

from sktt.datasets import domino, random_tensor_train, sample_simulator


def noisy_cube(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return 400 of the 1,000 entries of a cube of rank 3, with 10% noise."""
    rng = np.random.default_rng(seed)
    shape = (10, 10, 10)
    all_indices = np.argwhere(np.ones(shape))
    X = all_indices[rng.permutation(1000)[:400]]
    y = random_tensor_train(shape, 3, random_state=seed).evaluate(X)
    return X, y + rng.normal(0, 0.1 * y.std(), 400)


def small_table(seed: int) -> tuple[pd.DataFrame, pd.Series]:
    """Return 50 noisy runs, with three columns of labels and two of integers."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.integers((4, 12, 4, 3, 3), size=(50, 5)))
    y = np.exp(np.sin(X + np.arange(5)).sum(axis=1) / 2) + rng.normal(0, 0.1, 50)
    return X.astype({0: str, 1: str, 2: str}), y


def simulator_runs(name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return 1,000 uniform samples of one of the simulators in `sktt.datasets`."""
    runs = sample_simulator(name, 1000, seed)
    return runs.data, runs.target


def uniform_domino_samples(n_samples: int, d: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return uniform samples of the domino tensor with `d` modes of size `n`."""
    X = np.random.default_rng(0).integers(n, size=(n_samples, d), dtype=np.int32)
    # Evaluating in parts keeps the temporaries out of the peak memory that is measured.
    y = np.concatenate([domino(part) for part in np.array_split(X, 20)])
    return X, y
