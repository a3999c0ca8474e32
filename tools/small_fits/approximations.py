"""`approximate`, on grids and on named inputs, with the logs that it writes."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from sktt import approximate, datasets


def cross_interpolation() -> Any:
    return approximate(datasets.domino, (8,) * 5, max_evals=1500, tol=1e-6)


def noisy_grid() -> Any:
    rng = np.random.default_rng(0)

    def measure(X: np.ndarray) -> np.ndarray:
        return np.log1p(X.sum(axis=1)) + 0.05 * rng.normal(size=len(X))

    return approximate(measure, (7,) * 4, max_evals=600, random_state=1)


def grid_with_outputs_and_failures() -> Any:
    def measure(X: np.ndarray) -> np.ndarray:
        total = np.where((X[:, 0] == 1) & (X[:, 1] == 2), np.nan, X.sum(axis=1))
        return np.column_stack([np.sqrt(total), np.cos(total)])

    return approximate(measure, (6,) * 4, max_evals=400, batch_size=50)


def named_inputs_resumed_from_a_log() -> list[Any]:
    def simulate(point: dict[str, Any]) -> dict[str, float]:
        if point["load"] > 0.9:
            raise RuntimeError("the mesh has collapsed")
        return {"stress": np.exp(point["load"]) * len(point["alloy"]) + point["heat"] ** 2}

    space = {"load": (0.0, 1.0), "heat": stats.norm(1, 0.2), "alloy": ["steel", "tin"]}
    results = []
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "runs.csv"
        for max_evals in 30, 50:
            result = approximate(simulate, space, max_evals=max_evals, vectorized=False, log=log)
            results += [result, log.read_text(encoding="utf-8")]
    return results
