"""One trial fits the same samples with the paper's ALS and its ADF. Finished trials are stored."""

import json
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from common import RESULTS
from paper_problem import FitFigures, PaperProblem

from sktt import TTCompletion

SOLVERS = "als", "adf"
#: The paper's `eps_stop` for ADF. Its experiments on the inverse norm use a tenth of it.
ADF_EPS_STOP = 5e-4
# The paper gives ALS three times the threshold of ADF.
_EPS_STOP_FACTORS = {"als": 3, "adf": 1}
# Each line is a JSON list of a trial's key and its six figures.
_STORE = RESULTS / "paper.jsonl"


def paper_estimator(
    solver: str,
    rank: int,
    adf_eps_stop: float = ADF_EPS_STOP,
    max_iter: int = 10**5,
    warm_start: bool = False,
) -> TTCompletion:
    """Return the paper's algorithm, which by default only its stopping rule ends."""
    eps_stop = adf_eps_stop * _EPS_STOP_FACTORS[solver]
    return TTCompletion(
        rank, solver=solver, alpha=0, eps_stop=eps_stop, max_iter=max_iter, warm_start=warm_start
    )


@cache
def _finished_trials() -> dict[str, list[float]]:
    """Read the stored trials by their keys, and drop a last line that was cut off."""
    RESULTS.mkdir(exist_ok=True)
    _STORE.touch()
    *whole_lines, _ = _STORE.read_text().split("\n")
    _STORE.write_text("".join(line + "\n" for line in whole_lines))
    return dict(json.loads(line) for line in whole_lines)


def run_trial(
    key: tuple[Any, ...], make_problem: Callable[[], PaperProblem], rank: int, **settings: Any
) -> tuple[FitFigures, FitFigures]:
    """Return the figures of ALS and of ADF, from the store if it has a trial with this key.

    The problem is made only if it is needed. `settings` go to `paper_estimator`. The store goes by
    the key alone, so delete ``results/paper.jsonl`` after a change of the settings or of sktt.
    """
    trials = _finished_trials()
    name = repr(key)
    if name not in trials:
        problem = make_problem()
        fits = [problem.fit(paper_estimator(solver, rank, **settings)) for solver in SOLVERS]
        trials[name] = np.ravel(fits).tolist()
        with _STORE.open("a") as file:
            print(json.dumps([name, trials[name]]), file=file)
    figures = trials[name]
    return FitFigures(*figures[:3]), FitFigures(*figures[3:])
