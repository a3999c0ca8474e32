"""`TTCompletion` and `TTCompletionCV`, with every solver and every automatic choice."""

from itertools import product
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd

from sktt import TTCompletion, TTCompletionCV, datasets


def _domino_samples(
    shape: tuple[int, ...] = (8,) * 5, rank: int = 3, noise: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return enough samples of the paper's domino tensor for a fit of this rank."""
    X = datasets.sample_slices(shape, rank, random_state=0)
    y = datasets.domino(X)
    return X, y + noise * y.std() * np.random.default_rng(0).normal(size=len(y))


def _fit(model: Any, X: Any, y: Any, sample_weight: Any = None) -> list[Any]:
    """Return the fitted model, with its predictions and its score."""
    model.fit(X, y, sample_weight=sample_weight)
    return [model, model.predict(X[:50]), model.score(X, y)]


def paper_algorithms() -> list[Any]:
    X, y = _domino_samples()
    methods = ("als", "slice"), ("adf", "slice"), ("adf", "block"), ("adf", "sor")
    sweeps = "symmetric", "forward", "alternating"
    results = []
    for (solver, relaxation), sweep in product(methods, sweeps):
        model = TTCompletion(
            3, solver=solver, relaxation=relaxation, sweep=sweep, alpha=0, max_iter=40
        )
        results.append(_fit(model, X, y))
    return results


def weights_and_penalties() -> list[Any]:
    X, y = _domino_samples((7, 3, 9, 2, 6, 5), noise=0.02)
    weights = np.random.default_rng(1).integers(0, 4, len(y))
    results = []
    for solver, alpha in product(("auto", "als", "adf", "gauss-newton"), (0, 0.01, "auto")):
        model = TTCompletion((2, 3, 4, 3, 2), solver=solver, alpha=alpha, max_iter=30)
        results.append(_fit(model, X, y, weights))
    return results


def ranks_of_every_width() -> list[Any]:
    """The kernels are specialised by rank, and choose their precision by the number of samples."""
    results = []
    for rank, solver in (1, "als"), (5, "gauss-newton"), (9, "auto"), (13, "als"), (18, "adf"):
        X, y = _domino_samples((6,) * 7, min(rank, 9))
        results.append(_fit(TTCompletion(rank, solver=solver, alpha=0, max_iter=8), X, y))
    return results


def defaults_on_exact_data() -> list[Any]:
    X, y = _domino_samples((10,) * 6, 5)
    train = datasets.random_tensor_train((10,) * 6, 3, random_state=0)
    return [_fit(TTCompletion(), X, y), _fit(TTCompletion(), X, train.evaluate(X))]


def defaults_on_noisy_data() -> list[Any]:
    few = _domino_samples(rank=1, noise=0.1)
    many = _domino_samples(rank=4, noise=0.01)
    return [
        _fit(TTCompletion(), *few),
        _fit(TTCompletion(random_state=3, max_rank=4), *many),
        _fit(TTCompletion(validation_fraction=0), *few),
        _fit(TTCompletion(alpha=0), *few),
    ]


def degenerate_data() -> list[Any]:
    X, y = _domino_samples(rank=2)
    noise = np.random.default_rng(0).normal(size=len(y))
    return [
        _fit(TTCompletion(), X, y + 1e6),
        _fit(TTCompletion(2), X, y + 1e6),
        _fit(TTCompletion(), X, np.ones_like(y)),
        _fit(TTCompletion(), X, noise),
        _fit(TTCompletion(), X[:7], y[:7]),
        _fit(TTCompletion(), X[:, :1], y),
        _fit(TTCompletion(5, alpha=0, max_iter=5), X[::4], y[::4]),
    ]


def unobserved_levels() -> list[Any]:
    X, y = _domino_samples()
    frame = pd.DataFrame(X, columns=list("abcde"))
    is_kept = X[:, 1] != 3
    results = []
    for unobserved in "mean", "zero":
        model = TTCompletion(3, unobserved=unobserved).fit(frame[is_kept], y[is_kept])
        results += [model, model.predict(frame[::20] + 1)]
    return results


def warm_start() -> list[Any]:
    X, y = _domino_samples()
    model = TTCompletion(2, warm_start=True).fit(X[::2], y[::2])
    return _fit(model.set_params(rank=4), X, y)


def mode_order_and_outputs() -> list[Any]:
    X = np.argwhere(np.ones((5, 5, 5, 5)))
    a, b, c, d = X.T
    y = np.sin(a * c) * np.cos(b * d)
    outputs = np.column_stack([y, 9 + 2 * y + a])
    outputs[::7, 1] = np.nan
    model = TTCompletion(mode_order="auto")
    return [_fit(model, X, y), model.tensor_train_, _fit(TTCompletion(), X, outputs)]


def gross_errors() -> list[Any]:
    X, y = _domino_samples(noise=0.001)
    y[::97] *= -1
    return [_fit(TTCompletion(3, robust=robust), X, y) for robust in (False, True)]


def cross_validation() -> list[Any]:
    X, y = _domino_samples(rank=2, noise=0.01)
    wrong = y.copy()
    wrong[::97] *= -1
    return [
        _fit(TTCompletionCV(3, eps_stop=[1e-2, 1e-3], cv=3), X, y),
        _fit(TTCompletionCV([1, 3], alpha=0, scoring="neg_mean_absolute_error"), X, y),
        _fit(TTCompletionCV(2, cv=2, robust=True), X, wrong),
    ]


def on_dask() -> list[Any]:
    X, y = _domino_samples(noise=0.001)
    lazy_X = da.from_array(X, chunks=(1500, -1))
    lazy_y = da.from_array(y, chunks=1500)
    with dask.config.set(scheduler="synchronous"):
        model = TTCompletion(2, max_iter=5).fit(lazy_X, lazy_y)
        return [model, model.predict(lazy_X).compute(), model.score(lazy_X, lazy_y)]
