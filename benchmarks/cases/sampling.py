"""`approximate` against teneva's cross approximation, and against random samples."""

from functools import partial
from typing import Any

import numpy as np
import uqtestfuns
from common import error_over_spread, timed
from paper_problem import Tensor

from cases.case import Case, Result
from cases.functions import BEST_PEER_ERRORS, function_samples
from sktt import approximate
from sktt.datasets import domino, inverse_norm


def as_random_state(seed: int) -> int | None:
    """Return None for seed 0, so that the reported figures are those of the default."""
    return None if seed == 0 else seed


def approximate_tensor(
    tensor: Tensor, d: int, n: int, max_evals: int, _folder: str, seed: int
) -> Result:
    """Approximate a tensor. The errors are relative to its norm, as in the paper."""
    result, seconds = timed(
        approximate, tensor, (n,) * d, max_evals=max_evals, random_state=as_random_state(seed)
    )
    X_test = np.random.default_rng(100).integers(n, size=(20_000, d))
    y_test = tensor(X_test)
    # Both errors below are relative to the standard deviation. This factor converts them.
    spread_over_norm = y_test.std() / np.sqrt(np.mean(y_test**2))
    error = spread_over_norm * error_over_spread(result.model.predict(X_test), y_test)
    return Result(error, seconds, expected=spread_over_norm * result.error)


class SciPyLikeMarginal:
    """A distribution of uqtestfuns, with the two methods of SciPy's that `approximate` needs."""

    def __init__(self, marginal: Any) -> None:
        self.marginal = marginal

    def ppf(self, probabilities: np.ndarray) -> np.ndarray:
        return self.marginal.icdf(probabilities)

    def support(self) -> tuple[float, float]:
        """Return the range if the distribution is uniform. Any other is passed off as unbounded.

        `approximate` takes a finite support as the bounds of the input.
        """
        if self.marginal.distribution == "uniform":
            return self.marginal.lower, self.marginal.upper
        return -np.inf, np.inf


def approximate_function(name: str, _folder: str, seed: int) -> Result:
    """Approximate one of uqtestfuns' functions from 300 evaluations."""
    function = getattr(uqtestfuns, name)()
    marginals = function.prob_input.marginals
    space = {f"x{k}": SciPyLikeMarginal(marginal) for k, marginal in enumerate(marginals)}

    def evaluate(columns: dict[str, np.ndarray]) -> np.ndarray:
        return function(np.column_stack(list(columns.values())))

    result, seconds = timed(
        approximate, evaluate, space, max_evals=300, random_state=as_random_state(seed)
    )
    # Only the test samples are used, and they do not depend on `n_samples`.
    _, _, X_test, y_test = function_samples(name, n_samples=10)
    predicted = result.model.predict(dict(zip(space, X_test.T)))
    return Result(error_over_spread(predicted, y_test), seconds, expected=result.error)


def tensor_case(
    tensor: Tensor, d: int, n: int, max_evals: int, cross: float, random: float
) -> Case:
    """Return a case against the errors of ``teneva.cross`` and of as many random samples."""
    name = f"{tensor.__name__} d={d} {max_evals}"
    return Case(name, min(cross, random), partial(approximate_tensor, tensor, d, n, max_evals))


KINDS = {
    "chosen-entries": [
        tensor_case(inverse_norm, d=7, n=12, max_evals=3_000, cross=1.2e-2, random=3.0e-3),
        tensor_case(inverse_norm, d=7, n=12, max_evals=10_000, cross=8.9e-6, random=1.9e-3),
        tensor_case(inverse_norm, d=7, n=12, max_evals=30_000, cross=2.0e-9, random=7.3e-4),
        tensor_case(inverse_norm, d=21, n=8, max_evals=10_000, cross=3.3e-4, random=6.1e-6),
        tensor_case(domino, d=7, n=15, max_evals=3_000, cross=4.7e-2, random=4.2e-3),
        tensor_case(domino, d=7, n=15, max_evals=10_000, cross=3.3e-3, random=1.2e-3),
        tensor_case(domino, d=7, n=15, max_evals=30_000, cross=2.3e-4, random=9.0e-5),
    ],
    # The peers have 300 random samples.
    "chosen-runs": [
        Case(name, errors[300], partial(approximate_function, name), is_quick=False)
        for name, errors in BEST_PEER_ERRORS.items()
    ],
}
